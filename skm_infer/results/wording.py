"""A summary in words, for the terminal, the report and the notebook alike."""

from dataclasses import dataclass
from typing import Any

from skm_infer.results.text import aligned, settings_lines, short

Summary = dict[str, Any]

HEADINGS = {
    **{"mean": "mean", "sd": "sd", "q5": "5%", "q50": "median", "q95": "95%"},
    **{"ess_bulk": "ESS", "ess_tail": "tail ESS", "r_hat": "R-hat"},
}
_ROUGH_ESS = 400
MOST_DERIVED_ROWS = 12  # an SBML model may have hundreds of assignment rules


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
    return Verdict("good", "The chains converged, and no check found a fault.", detail, advice)


def parameter_rows(summary: Summary) -> list[list[str]]:
    """Each parameter's name, then its entries under `HEADINGS`."""
    return [_row(*item) for item in summary["parameters"].items()]


def derived_rows(summary: Summary) -> list[list[str]]:
    """Likewise for the derived quantities, with those last that the fit leaves constant."""
    items = summary.get("derived", {}).items()
    return [_row(*item) for item in sorted(items, key=lambda item: item[1]["sd"] == 0)]


def evidence_text(summary: Summary) -> str:
    """The log evidence with its standard error, or the reason that there is none."""
    evidence = summary["log_evidence"]
    if evidence["value"] is None:
        return f"not available: {evidence.get('reason', 'it could not be estimated')}"
    return f"{evidence['value']:.2f} (standard error {short(evidence['se'], 2)})"


def summary_text(summary: Summary) -> str:
    """What `fit` prints."""
    judged = verdict(summary)
    blocks = [
        "\n".join(f"assumed: {assumption}" for assumption in summary["assumed"]),
        settings_lines(summary["settings"], summary["choices"]),
        "\n".join(f"checked: {check}" for check in summary.get("checked", ())),
        _table(summary),
        f"log evidence: {evidence_text(summary)}",
        f"{judged.headline}\n{judged.detail}",
    ]
    return "\n\n".join(filter(None, blocks))


def _table(summary: Summary) -> str:
    rows, derived = (
        [["parameter", *HEADINGS.values()], *parameter_rows(summary)],
        derived_rows(summary),
    )
    if derived:
        rows += [[""] * len(rows[0]), ["derived", *HEADINGS.values()], *derived[:MOST_DERIVED_ROWS]]
    left_out = len(derived) - MOST_DERIVED_ROWS
    return aligned(rows) + (f"\nand {left_out} more, in the report" if left_out > 0 else "")


def _row(name: str, statistics: dict[str, float | None]) -> list[str]:
    return [name, *(_entry(key, statistics[key]) for key in HEADINGS)]


def _entry(key: str, value: float | None) -> str:
    if value is None:
        return short(value)
    if key == "r_hat":
        return f"{value:.3f}"
    if key.startswith("ess"):
        return f"{value:.0f}"
    return f"{value:#.4g}" if abs(value) < 999.9 else short(value)
