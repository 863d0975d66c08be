"""A summary in words, for the terminal, the report and the notebook alike."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skm_infer.results.families import large_families, listed
from skm_infer.results.text import aligned, settings_lines, short

Summary = dict[str, Any]

HEADINGS = {
    **{"mean": "mean", "sd": "sd", "q5": "5%", "q50": "median", "q95": "95%"},
    **{"ess_bulk": "ESS", "ess_tail": "tail ESS", "r_hat": "R-hat"},
}
_ROUGH_ESS = 400
_RANGE_HEADINGS = ["count", "least", "5%", "middle", "95%", "greatest", "least ESS", "R-hat"]
_MOST_DERIVED_ROWS = 12  # an SBML model may have hundreds of assignment rules


@dataclass(frozen=True)
class Table:
    """Estimates as text. A row begins with a name, and those after the first `most` are folded."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    most: int


@dataclass(frozen=True)
class Verdict:
    """Whether to believe a run, and what to do next."""

    level: str  # good, caution or bad
    headline: str
    detail: str
    advice: str


def verdict(summary: Summary) -> Verdict:
    """Judge a run by its convergence and its warnings."""
    if not summary["converged"]:
        return Verdict(
            "bad",
            "Do not use these results yet: the chains have not converged.",
            summary["reason"] or "",
            "`skm-infer resume RUN` samples on from here, given a higher limit to stop at.",
        )
    rows = summary["parameters"].values()
    least = min((row["ess_bulk"] or 0 for row in rows), default=0)
    detail = (
        f"Every parameter has at least {least:,.0f} effective draws, and R-hat is at most "
        f"{max((row['r_hat'] or 1 for row in rows), default=1):.3f}."
    )
    if least < _ROUGH_ESS:
        detail += " So few draws place the ends of the intervals only roughly."
    if summary["warnings"]:
        headline = "The chains converged, but with warnings."
        return Verdict("caution", headline, detail, "Settle each warning before using the results.")
    advice = "That vouches for the computation. Now check that the model follows the data."
    if summary.get("model_check", {}).get("values"):
        detail += " The data agree with the model's predictions."
        advice = "Another model may fit as well: read the assumptions, and `compare` any rivals."
    return Verdict("good", "The chains converged, and no check found a fault.", detail, advice)


def tables(summary: Summary) -> list[Table]:
    """The parameters, the derived quantities with the constant ones last, and large families."""
    parameters, derived = summary["parameters"], summary.get("derived", {})
    derived = dict(sorted(derived.items(), key=lambda item: item[1]["sd"] == 0))
    every = parameters | derived
    statistics = list(every.values())
    ranges = [
        _range_row(family, [statistics[k] for k in own.values()])
        for family, own in large_families(every).items()
    ]
    found = [
        Table("parameter", [*HEADINGS.values()], _listed_rows(parameters), len(parameters)),
        Table("derived", [*HEADINGS.values()], _listed_rows(derived), _MOST_DERIVED_ROWS),
        Table("medians of", _RANGE_HEADINGS, ranges, len(ranges)),
    ]
    return [table for table in found if table.rows]


def member_tables(summary: Summary) -> list[Table]:
    """A table of every member, for each large family."""
    every = list((summary["parameters"] | summary.get("derived", {})).items())
    return [
        Table(family, [*HEADINGS.values()], [_row(*every[k]) for k in own.values()], len(own))
        for family, own in large_families(name for name, _ in every).items()
    ]


def check_text(summary: Summary) -> str:
    """The extent and the outcome of the model check."""
    check = summary["model_check"]
    if not check["values"]:
        return "no value could be compared with its prediction"
    part = f"; {check['unchecked']:,} more were left out to save time" * (check["unchecked"] > 0)
    return f"{check['within_90']:,} of {check['values']:,} values lie in their 90% bands{part}"


def evidence_text(summary: Summary) -> str:
    """The log evidence with its standard error, or the reason that there is none."""
    evidence = summary["log_evidence"]
    if evidence["value"] is None:
        return f"not available: {evidence.get('reason', 'it could not be estimated')}"
    return f"{evidence['value']:.2f} (standard error {short(evidence['se'], 2)})"


def summary_text(summary: Summary, with_assumptions: bool = True) -> str:
    """What `fit` prints."""
    judged = verdict(summary)
    blocks = [
        "\n".join(
            f"assumed: {assumption}" for assumption in summary["assumed"] if with_assumptions
        ),
        settings_lines(summary["settings"], summary["choices"]),
        "\n".join(f"checked: {check}" for check in summary.get("checked", ())),
        _tables_text(summary),
        f"log evidence: {evidence_text(summary)}"
        + (f"\nmodel check: {check_text(summary)}" if "model_check" in summary else ""),
        f"{judged.headline}\n{judged.detail}",
    ]
    return "\n\n".join(filter(None, blocks))


def _tables_text(summary: Summary) -> str:
    """The tables of estimates, with their columns lined up."""
    rows: list[list[str]] = []
    left_out = 0
    for table in tables(summary):
        blank = [[""] * len(rows[0])] if rows else []
        rows += [*blank, [table.title, *table.headings], *table.rows[: table.most]]
        left_out += len(table.rows[table.most :])
    return aligned(rows) + f"\nand {left_out} more derived, in the report" * (left_out > 0)


def _listed_rows(table: dict[str, dict]) -> list[list[str]]:
    items = list(table.items())
    return [_row(*items[k]) for k in listed(table)]


def _range_row(family: str, members: list[dict]) -> list[str]:
    """How the members' medians are spread, and their worst diagnostics."""
    medians, sizes, r_hats = (
        np.array([row[key] for row in members], float) for key in ("q50", "ess_bulk", "r_hat")
    )
    spread = [_entry("q50", x) for x in np.quantile(medians, [0, 0.05, 0.5, 0.95, 1])]
    worst = _entry("ess", np.fmin.reduce(sizes)), _entry("r_hat", np.fmax.reduce(r_hats))
    return [family, str(len(members)), *spread, *worst]


def _row(name: str, statistics: dict[str, float | None]) -> list[str]:
    return [name, *(_entry(key, statistics[key]) for key in HEADINGS)]


def _entry(key: str, value: float | None) -> str:
    if value is None or math.isnan(value):
        return short(value)
    if key == "r_hat":
        return f"{value:.3f}"
    if key.startswith("ess"):
        return f"{value:.0f}"
    return f"{value:#.4g}" if abs(value) < 999.9 else short(value)
