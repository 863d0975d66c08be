"""Bayes factors between runs on the same data."""

import math
import os
from typing import Any

import numpy as np

from skm_infer.errors import InputError
from skm_infer.jobs.notices import warn
from skm_infer.jobs.run import Run, as_run
from skm_infer.results.files import plain
from skm_infer.results.posterior import Posterior
from skm_infer.results.text import aligned, quoted, short

# Kass and Raftery's (1995) scale, by the least Bayes factor of each grade.
_GRADES = ((150, "very strong"), (20, "strong"), (3, "positive"))


class Comparison:
    """Runs in order of their evidence. `print` gives the table, and `to_dict` its numbers."""

    def __init__(self, rows: list[dict[str, Any]], warnings: list[str]) -> None:
        self._rows = rows
        self._warnings = warnings

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        found = {"best": self._rows[0]["run"], "verdict": self._verdict(), "runs": self._rows}
        return plain(found | {"warnings": self._warnings})

    def __str__(self) -> str:
        header = ["run", "log evidence", "se", "log Bayes factor", "se", "probability"]
        body = [
            [
                row["run"],
                *(f"{row[key]:.2f}" for key in ("log_evidence", "se")),
                *(f"{row[key]:.2f}" for key in ("log_bayes_factor", "log_bayes_factor_se")),
                short(row["probability"], 3),
            ]
            for row in self._rows
        ]
        note = "Bayes factors are against the first run; probabilities take equal prior odds."
        return f"{aligned([header, *body])}\n\n{note}\n{self._verdict()}"

    __repr__ = __str__

    def _verdict(self) -> str:
        best, second = self._rows[:2]
        lead = -second["log_bayes_factor"]
        grade = next((word for least, word in _GRADES if lead >= math.log(least)), None)
        if grade is None or lead < 2 * second["log_bayes_factor_se"]:
            return f"The data do not choose between {best['run']} and {second['run']}."
        factor = short(math.exp(lead), 3) if lead < 700 else "over 1e300"
        return (
            f"The evidence for {best['run']} over {second['run']} is {grade}: "
            f"a Bayes factor of {factor}."
        )


def compare(*runs: Run | str | os.PathLike) -> Comparison:
    """Compare two or more runs, or run folders, that were fitted to the same data."""
    if len(runs) == 1 and isinstance(runs[0], list | tuple):
        return compare(*runs[0])
    if len(runs) < 2:
        raise InputError("a comparison needs two runs or more", "Fit another model to the data.")
    named = [
        (f"run {position}" if isinstance(run, Run) else str(run), as_run(run))
        for position, run in enumerate(runs, 1)
    ]
    for name, run in named:
        _require_same_data(named[0][0], named[0][1]._posterior, name, run._posterior)
    summaries = [(name, run.to_dict()) for name, run in named]
    for name, summary in summaries:
        _require_evidence(name, summary["log_evidence"])
    warnings = [text for name, summary in summaries for text in _doubts(name, summary)]
    if len({summary["settings"]["dynamics"] for _, summary in summaries}) > 1:
        warnings.append("the runs use different dynamics, so the factors compare those as well")
    warn(warnings)
    return Comparison(_ranked([(name, s["log_evidence"]) for name, s in summaries]), warnings)


def _ranked(evidences: list[tuple[str, dict]]) -> list[dict[str, Any]]:
    ordered = sorted(evidences, key=lambda entry: -entry[1]["value"])
    best = ordered[0][1]
    total = sum(math.exp(each["value"] - best["value"]) for _, each in ordered)
    return [
        {
            "run": name,
            "log_evidence": each["value"],
            "se": each["se"],
            "log_bayes_factor": each["value"] - best["value"],
            "log_bayes_factor_se": 0.0 if each is best else math.hypot(each["se"], best["se"]),
            "bayes_factor": math.exp(each["value"] - best["value"]),
            "probability": math.exp(each["value"] - best["value"]) / total,
        }
        for name, each in ordered
    ]


def _require_evidence(name: str, evidence: dict) -> None:
    if evidence["value"] is None or evidence["se"] is None:
        raise InputError(
            f"{name} has no reliable evidence: {evidence.get('reason', 'it is not finite')}",
            "Fit it again as that suggests, or leave it out of the comparison.",
        )


def _doubts(name: str, summary: dict) -> list[str]:
    doubts = []
    if summary.get("vague_priors"):
        doubts.append(
            f"{name} has vague priors, as the default is, on {quoted(summary['vague_priors'])}. "
            "Their arbitrary width counts against a model; state the priors that you believe "
            "before you rely on a Bayes factor."
        )
    if not summary["converged"]:
        doubts.append(f"{name} has not converged, so its evidence may miss part of the posterior")
    return doubts


def _require_same_data(first_name: str, first: Posterior, name: str, other: Posterior) -> None:
    """The same numbers must have counted, however their files were saved or ordered."""
    ours, theirs = _counted_values(first), _counted_values(other)
    differing = sorted(key for key in ours | theirs if ours.get(key) != theirs.get(key))
    if not differing:
        return
    time, folded = differing[0]
    column = next(each for each in first.columns + other.columns if each.casefold() == folded)
    remedy = "A Bayes factor needs the same observations in every run."
    if differing[0] not in ours.keys() & theirs.keys():
        remedy += (
            " Every model must observe the same columns, and a first row that supplies a default "
            "initial count does not count as data: state the initial counts in each model."
        )
    raise InputError(
        f"{first_name} and {name} were fitted to different data, "
        f"first in column '{column}' at time {time:g}",
        remedy,
    )


def _counted_values(posterior: Posterior) -> dict[tuple[float, str], list[tuple[str, float]]]:
    """By time and column. How the rows are grouped into experiments is a model's own affair."""
    found: dict[tuple[float, str], list[tuple[str, float]]] = {}
    rows = posterior.rows
    measured = {(k, "="): values for k, values in enumerate(rows.observed.T)}
    for (column, relation), values in {**measured, **rows.censored}.items():
        for row in np.flatnonzero(~np.isnan(values)):
            key = (float(rows.times[row]), posterior.columns[column].casefold())
            found.setdefault(key, []).append((relation, float(values[row])))
    return {key: sorted(values) for key, values in found.items()}
