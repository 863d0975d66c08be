"""The observations that the fitted model explains worst."""

from dataclasses import dataclass

import numpy as np

from skm_infer.dataset import RELATIONS, with_limits
from skm_infer.results.posterior import Posterior, Series, pooled, quantiles


@dataclass(frozen=True)
class Misfit:
    """An observation beside its predictive distribution."""

    experiment: str
    time: float
    column: str
    observed: float  # or the limit of a censored cell
    low: float  # the 5% point
    median: float
    high: float  # the 95% point
    tail: float  # the two-sided share of predictions at least as far out
    resolution: float  # the smallest share above 0 that the draws could give
    relation: str  # such as "<" if the cell is censored, else ""


def worst_observations(posterior: Posterior, most: int = 10) -> list[Misfit]:
    """Ordered by tail probability, and beyond the last draw by distance in standard deviations."""
    ranked = []
    for series in posterior.series:
        predicted = pooled(series.predicted)
        observed = with_limits(series.observed, series.censored)
        tail, distance = _departures(series)
        rows, columns = np.nonzero(~np.isnan(tail))
        for k in np.lexsort((-distance[rows, columns], tail[rows, columns]))[:most]:
            cell = rows[k], columns[k]
            low, _, median, _, high = quantiles(predicted[:, *cell]).tolist()
            place = series.name, float(series.data_times[cell[0]]), posterior.columns[cell[1]]
            shares = float(tail[cell]), 2 / len(predicted)
            relation = _relation(series, *cell)
            misfit = Misfit(*place, float(observed[cell]), low, median, high, *shares, relation)
            ranked.append(((tail[cell], -distance[cell]), misfit))
    return [misfit for _, misfit in sorted(ranked, key=lambda entry: entry[0])[:most]]


def outside_bands(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """For each column, how many observations lie outside their 90% band, and out of how many."""
    tails = np.concatenate([_departures(series)[0] for series in posterior.series])
    return (tails < 0.1).sum(axis=0), (~np.isnan(tails)).sum(axis=0)


def _relation(series: Series, row: int, column: int) -> str:
    found = (key for key, limits in series.censored.items() if not np.isnan(limits[row]))
    return next((relation for k, relation in found if k == column), "")


def _departures(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """(rows, columns) two-sided tail shares, NaN where there is none, and distances in sds."""
    predicted, observed = pooled(series.predicted), with_limits(series.observed, series.censored)
    tail = np.minimum((predicted <= observed).mean(axis=0), (predicted >= observed).mean(axis=0))
    for (column, relation), limits in series.censored.items():  # only one side can contradict it
        share = RELATIONS[relation](predicted[..., column], limits).mean(axis=0)
        tail[:, column] = np.where(np.isnan(limits), tail[:, column], share)
    with np.errstate(all="ignore"):
        offset, sd = np.abs(observed - predicted.mean(axis=0)), predicted.std(axis=0)
        distance = offset / sd
    # What holds by construction, such as an exact initial count, is no evidence of fit.
    is_void = np.isnan(distance) | (offset + sd <= 1e-9 * np.abs(observed))
    return np.where(is_void, np.nan, np.minimum(1, 2 * tail)), distance
