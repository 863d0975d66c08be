"""The charts of a posterior."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from skm_infer.dataset import with_limits
from skm_infer.distributions.prior import Prior
from skm_infer.results.charts import (
    BLUE,
    GREEN,
    ORANGE,
    PALETTE,
    PINK,
    Line,
    Panel,
    Points,
    bars,
    fan,
    spread,
)
from skm_infer.results.posterior import QUANTILES, Posterior, Series, pooled, quantiles

MOST_PAIRS = 15
MOST_TRACES = 8
_MOST_TIMES = 400  # a panel is no wider in pixels
_MOST_DATA_POINTS = 5_000
_BINS = 36
_LOG_SCALE_RATIO = 30


def data_panels(posterior: Posterior, time_label: str) -> list[Panel]:
    """The data over the predictive bands: a panel for each column in each experiment."""
    panels = []
    for series in posterior.series:
        rows = spread(len(series.data_times), _MOST_TIMES)
        bands = quantiles(pooled(series.predicted[:, :, rows]))
        panels += _over_bands(posterior, series, rows, bands, time_label)
    return panels


def one_step_panels(posterior: Posterior, time_label: str) -> list[Panel]:
    """The data over what the earlier rows predict, in the experiments that were checked."""
    panels = []
    for series in posterior.series:
        if series.one_step is not None and series.is_checked:
            rows = spread(len(series.data_times), _MOST_TIMES)
            bands = np.moveaxis(series.one_step[rows, :, : len(QUANTILES)], -1, 0)
            panels += _over_bands(posterior, series, rows, bands, time_label)
    return panels


def data_points(
    series: Series, column: int, rows: np.ndarray | slice = slice(None)
) -> list[Points]:
    """A column's measured values, and in another colour the limits of its censored cells."""
    times = series.data_times[rows]
    limits = (each[rows] for (k, _), each in series.censored.items() if k == column)
    return [Points(times, series.observed[rows, column]), *(Points(times, y, PINK) for y in limits)]


def state_panels(posterior: Posterior, time_label: str) -> list[Panel]:
    """The smoothed states, hidden ones too: a panel for each in each experiment."""
    return _path_panels(posterior, "states", posterior.state_names, time_label)


def reported_panels(posterior: Posterior, time_label: str) -> list[Panel]:
    """The reported `let`s: histograms of the derived ones, then bands of those that vary."""
    panels = []
    for name, draws in zip(posterior.derived_names, pooled(posterior.derived).T, strict=True):
        draws = draws[np.isfinite(draws)]
        if len(draws) and draws.max() > draws.min():
            panels.append(_histogram(name, draws))
    return panels + _path_panels(posterior, "varying", posterior.varying_names, time_label)


def marginal_panels(posterior: Posterior, priors: dict[str, Prior]) -> list[Panel]:
    """Each parameter's histogram under its prior's density, on one scale."""
    draws = pooled(posterior.draws)
    return [_histogram(name, draws[:, i], priors[name]) for i, name in enumerate(posterior.names)]


def pair_panels(posterior: Posterior) -> list[Panel]:
    """Scatter plots of the `MOST_PAIRS` pairs of parameters that depend most on each other."""
    draws, names = pooled(posterior.draws), posterior.names
    if len(names) < 2 or len(draws) < 3:
        return []
    ranks = draws[spread(len(draws), 4000)].argsort(axis=0).argsort(axis=0)
    correlation = np.corrcoef(ranks.T)
    pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda p: -abs(correlation[p]))
    shown = draws[spread(len(draws), 600)]
    return [
        Panel(
            f"rank correlation {correlation[i, j]:.2f}",
            (Points(shown[:, i], shown[:, j], BLUE, opacity=0.4, width=3),),
            names[i],
            names[j],
            x_log=_wants_log(shown[:, i]),
            y_log=_wants_log(shown[:, j]),
        )
        for i, j in pairs[:MOST_PAIRS]
    ]


def trace_panels(posterior: Posterior) -> list[Panel]:
    """Each parameter, and the likelihood estimate, along the first `MOST_TRACES` chains."""
    traced: Sequence[tuple[str, np.ndarray]] = [
        *zip(posterior.names, np.moveaxis(posterior.draws, -1, 0), strict=True),
        ("log-likelihood estimate", posterior.log_likelihood),
    ]
    draws = spread(posterior.draws.shape[1], 200)
    panels = []
    for name, chains in traced:
        shown = chains[:MOST_TRACES, draws]
        colours = itertools.cycle(PALETTE)
        lines = tuple(Line(draws, chain, next(colours), 0.7, 0.8) for chain in shown)
        panels.append(Panel(name, lines, "draw", y_log=_wants_log(shown)))
    return panels


def _over_bands(
    posterior: Posterior, series: Series, rows: np.ndarray, bands: np.ndarray, time_label: str
) -> Iterator[Panel]:
    """Each column's data, over the (quantiles, rows, columns) `bands`."""
    dots = spread(len(series.data_times), _MOST_DATA_POINTS)
    cells = with_limits(series.observed, series.censored)
    for index, column in enumerate(posterior.columns):
        if not np.isnan(cells[:, index]).all():
            data = data_points(series, index, dots)
            marks = (*fan(series.data_times[rows], bands[..., index]), *data)
            yield Panel(_title(column, series, posterior), marks, time_label)


def _path_panels(
    posterior: Posterior, field: str, names: Sequence[str], time_label: str
) -> list[Panel]:
    panels = []
    for series in posterior.series if names else ():
        points = spread(len(series.path_times), _MOST_TIMES)
        bands = quantiles(pooled(getattr(series, field)[:, :, points]))
        for index, name in enumerate(names):
            marks = fan(series.path_times[points], bands[..., index], GREEN)
            panels.append(Panel(_title(name, series, posterior), marks, time_label))
    return panels


def _histogram(name: str, draws: np.ndarray, prior: Prior | None = None) -> Panel:
    is_log = _wants_log(draws)
    values = np.log(draws) if is_log else draws
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    margin = 0.15 * (high - low) or 0.01 * abs(low) or 1.0
    grid = np.linspace(low - margin, high + margin, _BINS + 1)
    heights = np.histogram(values, grid)[0] / (len(values) * (grid[1] - grid[0]))
    fine = np.linspace(grid[0], grid[-1], 120)
    with np.errstate(all="ignore"):
        edges, x = (np.exp(grid), np.exp(fine)) if is_log else (grid, fine)
        if prior is None:
            return Panel(name, (bars(edges, heights),), x_log=is_log, y_ticks=False)
        density = prior.density(x) * (x if is_log else 1)
    # A prior may have a pole, which would flatten the histogram.
    density[density > 1.5 * heights.max()] = np.nan
    marks = (bars(edges, heights), Line(x, density, ORANGE, width=2))
    return Panel(name, marks, f"prior {prior}", x_log=is_log, y_ticks=False)


def _wants_log(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() / _LOG_SCALE_RATIO > values.min())


def _title(name: str, series: Series, posterior: Posterior) -> str:
    return name if len(posterior.series) == 1 else f"{name} · {series.name}"
