"""The report: one HTML file that needs no network and runs no script."""

import re
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup, escape

from skm_infer.formats.description import describe_text
from skm_infer.results import views, wording
from skm_infer.results.charts import Panel
from skm_infer.results.misfit import worst_observations
from skm_infer.results.posterior import Posterior
from skm_infer.results.priors import priors_of
from skm_infer.results.record import Record
from skm_infer.results.report.svg import draw
from skm_infer.results.text import short, time_text
from skm_infer.study.binding import Study

_MOST_PANELS = 600  # in one section: a browser lays so many out in about a second
_OPEN_PANELS = 30  # the rest are folded away


def render_report(
    summary: wording.Summary, posterior: Posterior, study: Study, record: Record
) -> str:
    """The whole page."""
    label, network = study.dataset.time_label, study.network
    page = _environment().get_template("report.html")
    return page.render(
        _overview(summary, record),
        posterior=posterior,
        dataset=study.dataset,
        observation_count=sum(int(each.is_present.sum()) for each in study.dataset.experiments),
        one_step=_gallery(views.one_step_panels(posterior, label)),
        checked=sum(series.is_checked for series in posterior.series),
        reported=_gallery(views.reported_panels(posterior, label)),
        data=_gallery(views.data_panels(posterior, label)),
        states=_gallery(views.state_panels(posterior, label)),
        marginals=_gallery(views.marginal_panels(posterior, priors_of(network))),
        pairs=_gallery(views.pair_panels(posterior)),
        traces=_gallery(views.trace_panels(posterior)),
        most_traces=views.MOST_TRACES,
        misfits=worst_observations(posterior),
        equations=describe_text(network),
    )


def render_notebook_view(summary: wording.Summary, record: Record) -> str:
    """The verdict and the table, as a fragment that takes on a notebook's own style."""
    return _environment().get_template("notebook.html").render(_overview(summary, record))


def _overview(summary: wording.Summary, record: Record) -> dict[str, Any]:
    return {
        "summary": summary,
        "record": record,
        "verdict": wording.verdict(summary),
        "headings": wording.HEADINGS.values(),
        "rows": wording.parameter_rows(summary),
        "derived": wording.derived_rows(summary),
        "most_derived": wording.MOST_DERIVED_ROWS,
        "evidence": wording.evidence_text(summary),
    }


def _gallery(panels: list[Panel]) -> dict[str, Any]:
    drawings = [draw(panel) for panel in panels[:_MOST_PANELS]]
    return {
        "open": drawings[:_OPEN_PANELS],
        "folded": drawings[_OPEN_PANELS:],
        "left_out": len(panels) - len(drawings),
    }


def _prose(text: str) -> Markup:
    """A message as a sentence, with what stands between backticks set as code."""
    first_word = text.partition(" ")[0]
    if first_word in ("the", "a", "an", "posterior", "these", "this", "some", "each"):
        text = text[0].upper() + text[1:]
    pieces = re.split(r"`([^`]*)`", text)
    code = Markup("<code>{}</code>")
    return Markup().join(code.format(p) if i % 2 else escape(p) for i, p in enumerate(pieces))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("skm_infer.results.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(short=short, time=time_text, prose=_prose)
    return environment
