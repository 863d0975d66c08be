"""The charts of a posterior along time: the data, their predictions and the paths."""

from collections.abc import Iterator, Sequence

import numpy as np

from skm_infer.dataset import with_limits
from skm_infer.results import histograms
from skm_infer.results.charts import GREEN, PALETTE, PINK, Band, Line, Panel, Points, fan, spread
from skm_infer.results.families import families, listed
from skm_infer.results.parameter_views import derived_panels
from skm_infer.results.posterior import (
    MANY_EXPERIMENTS,
    QUANTILES,
    Posterior,
    Series,
    pooled,
    quantiles,
)
from skm_infer.study.binding import Study

MOST_EXPERIMENTS = 100  # that get charts of their own
_MOST_TIMES = 400  # a panel is no wider in pixels
_MOST_BAND_POINTS = 8_000  # over all the experiments, whose panels are then small
_MOST_DATA_POINTS = 5_000


def data_panels(posterior: Posterior, study: Study) -> list[Panel]:
    """The data over the predictive bands: a panel for each column in each experiment."""
    if posterior.has_snapshots:
        return histograms.observed_panels(posterior, study)
    panels: list[Panel] = []
    for series in _shown(posterior):
        rows = _drawn(series.data_times, posterior)
        bands = quantiles(pooled(series.predicted[:, :, rows]))
        panels += _over_bands(posterior, series, rows, bands, study.dataset.time_label)
    return panels


def one_step_panels(posterior: Posterior, study: Study) -> list[Panel]:
    """The data over what the earlier rows predict, after the ranks of all in a population."""
    panels = histograms.rank_panels(posterior) if len(posterior.series) >= MANY_EXPERIMENTS else []
    for series in () if posterior.has_snapshots else _shown(posterior):
        if series.one_step is not None and series.is_checked:
            rows = _drawn(series.data_times, posterior)
            bands = np.moveaxis(series.one_step[rows, :, : len(QUANTILES)], -1, 0)
            panels += _over_bands(posterior, series, rows, bands, study.dataset.time_label)
    return panels


def data_points(
    series: Series, column: int, rows: np.ndarray | slice = slice(None)
) -> list[Points]:
    """A column's measured values, and in another colour the limits of its censored cells."""
    times = series.data_times[rows]
    limits = (each[rows] for (k, _), each in series.censored.items() if k == column)
    return [Points(times, series.observed[rows, column]), *(Points(times, y, PINK) for y in limits)]


def state_panels(posterior: Posterior, study: Study) -> list[Panel]:
    """The smoothed states, hidden ones too: a panel for each, or each family, in an experiment."""
    return _path_panels(posterior, "states", posterior.state_names, study)


def reported_panels(posterior: Posterior, study: Study) -> list[Panel]:
    """The reported `let`s: the derived ones, then bands of those that vary."""
    varying = _path_panels(posterior, "varying", posterior.varying_names, study)
    return derived_panels(posterior) + varying


def _shown(posterior: Posterior) -> list[Series]:
    """The experiments to draw. If there are too many, they come from those that were checked."""
    series: Sequence[Series] = posterior.series
    if len(series) > MOST_EXPERIMENTS:
        series = [each for each in series if each.is_checked] or series
    return [series[k] for k in spread(len(series), MOST_EXPERIMENTS)]


def _drawn(times: np.ndarray, posterior: Posterior) -> np.ndarray:
    each = _MOST_BAND_POINTS // min(len(posterior.series), MOST_EXPERIMENTS)
    return spread(len(times), min(each, _MOST_TIMES))


def _over_bands(
    posterior: Posterior, series: Series, rows: np.ndarray, bands: np.ndarray, time_label: str
) -> Iterator[Panel]:
    """Each column's data, over the (quantiles, rows, columns) `bands`."""
    dots, columns = spread(len(series.data_times), _MOST_DATA_POINTS), posterior.columns
    cells = with_limits(series.observed, series.censored)
    for index in listed(columns, most=len(columns)):
        if not np.isnan(cells[:, index]).all():
            data = data_points(series, index, dots)
            marks = (*fan(series.data_times[rows], bands[..., index]), *data)
            yield Panel(_title(columns[index], series, posterior), marks, time_label)


def _path_panels(
    posterior: Posterior, field: str, names: Sequence[str], study: Study
) -> list[Panel]:
    if posterior.has_snapshots:
        return histograms.hidden_panels(posterior, study, field, names)
    panels, label, overlays = [], study.dataset.time_label, _overlays(names)
    for series in _shown(posterior) if names else ():
        points = _drawn(series.path_times, posterior)
        bands = quantiles(pooled(getattr(series, field)[:, :, points]))
        times = series.path_times[points]
        _blank_part_spans(bands, times, series, names, study)
        for name, members in overlays:
            title = _title(name, series, posterior)
            if len(members) == 1:
                panels.append(Panel(title, fan(times, bands[..., members[0][1]], GREEN), label))
                continue
            own = [
                (bands[..., k], colour) for (_, k), colour in zip(members, PALETTE, strict=False)
            ]
            marks = [Band(times, q[0], q[-1], colour, 0.16) for q, colour in own]
            lines = [Line(times, q[2], colour) for q, colour in own]
            legend = tuple(zip((text for text, _ in members), PALETTE, strict=False))
            panels.append(Panel(title, (*marks, *lines), label, legend=legend))
    return panels


def _blank_part_spans(
    bands: np.ndarray, times: np.ndarray, series: Series, names: Sequence[str], study: Study
) -> None:
    """A count over a span is whole only at its own rows. At the others it would draw a saw."""
    is_present = ~np.isnan(with_limits(series.observed, series.censored))
    for x, columns in study.network.counters.items():
        if x.has_own_span and x.name in names:
            ends = series.data_times[is_present[:, columns].any(axis=1)]
            bands[:, ~np.isin(times, ends), names.index(x.name)] = np.nan


def _overlays(names: Sequence[str]) -> list[tuple[str, list[tuple[str, int]]]]:
    """Each panel's title and its (label, position) pairs. A family shares panels, by colour."""
    panels = {k: (name, [("", k)]) for k, name in enumerate(names)}
    for family, own in families(names).items():
        members = list(own.items())
        for first in range(0, len(members), len(PALETTE)):
            if len(part := members[first : first + len(PALETTE)]) > 1:
                panels[part[0][1]] = family, part
                for _, k in part[1:]:
                    del panels[k]
    return list(panels.values())


def _title(name: str, series: Series, posterior: Posterior) -> str:
    return name if len(posterior.series) == 1 else f"{name} · {series.name}"
