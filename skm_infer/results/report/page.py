"""The report: one HTML file that needs no network and runs no script."""

import re
from functools import cache
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from skm_infer.dataset import with_limits
from skm_infer.formats.description import describe_text
from skm_infer.results import parameter_views, views, wording
from skm_infer.results.charts import Panel
from skm_infer.results.exports import MOST_CSV_MEMBERS
from skm_infer.results.misfit import coverage, worst_observations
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
    network, rows = study.network, posterior.rows
    page = _environment().get_template("report.html")
    return page.render(
        _overview(summary, record),
        posterior=posterior,
        dataset=study.dataset,
        observation_count=np.sum(~np.isnan(with_limits(rows.observed, rows.censored))),
        members=wording.member_tables(summary),
        families=_gallery(parameter_views.family_panels(posterior, study)),
        reported=_gallery(views.reported_panels(posterior, study)),
        check=wording.check_text({"model_check": coverage(posterior)}),
        one_step=_gallery(views.one_step_panels(posterior, study)),
        data=_gallery(views.data_panels(posterior, study)),
        states=_gallery(views.state_panels(posterior, study)),
        marginals=_gallery(parameter_views.marginal_panels(posterior, priors_of(network))),
        pairs=_gallery(parameter_views.pair_panels(posterior)),
        traces=_gallery(parameter_views.trace_panels(posterior, summary["parameters"])),
        most_traces=parameter_views.MOST_TRACES,
        most_in_csv=MOST_CSV_MEMBERS,
        most_experiments=views.MOST_EXPERIMENTS,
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
        "tables": wording.tables(summary),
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
