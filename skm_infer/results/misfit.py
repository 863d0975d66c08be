"""Whether the data follow their one-step-ahead predictions, and where they do so worst.

If the model is true, the normal scores of the observations' ranks are independent standard
normals. The tests ask whether their sums over windows of 1, 4, 16, ... times agree with that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc, ndtri

from skm_infer.dataset import Dataset
from skm_infer.results.posterior import ONE_STEP, Posterior
from skm_infer.results.text import quoted, time_text

_LEVEL = 0.02  # the most that a true model risks a warning, shared equally among the tests
_WINDOW_RATIO = 4
_OUTSIDE = 0.1  # the tail probability at the edge of a 90% band
_PIT, _TAIL, _MEAN_SQUARE = map(ONE_STEP.index, ("pit", "tail", "mean_square"))


@dataclass(frozen=True)
class Misfit:
    """An observation beside its one-step-ahead prediction."""

    experiment: str
    time: float
    column: str
    observed: float
    relation: str  # such as "<" for a censored cell, else empty
    low: float  # the 5% point
    median: float
    high: float  # the 95% point
    tail: float  # the two-sided share of predictions at least as far out


def worst_observations(posterior: Posterior, most: int = 10) -> list[Misfit]:
    """Ordered by tail probability, and beyond the last prediction by distance in band widths."""
    ranked = []
    for series in posterior.series:
        assert series.one_step is not None
        low, _, median, _, high, _, tail, _ = np.moveaxis(series.one_step, -1, 0)
        observed, relations = series.observed.copy(), np.full(tail.shape, "", dtype=object)
        for (column, relation), limits in series.censored.items():
            cells = ~np.isnan(limits), column
            observed[cells], relations[cells] = limits[cells[0]], relation
        with np.errstate(all="ignore"):
            distance = np.nan_to_num(np.abs(observed - median) / (high - low))
        rows, columns = np.nonzero(~np.isnan(tail))
        for k in np.lexsort((-distance[rows, columns], tail[rows, columns]))[:most]:
            cell = rows[k], columns[k]
            place = series.name, float(series.data_times[cell[0]]), posterior.columns[cell[1]]
            numbers = (float(values[cell]) for values in (low, median, high, tail))
            misfit = Misfit(*place, float(observed[cell]), relations[cell], *numbers)
            ranked.append(((tail[cell], -distance[cell]), misfit))
    return [misfit for _, misfit in sorted(ranked, key=lambda entry: entry[0])[:most]]


def misfit_warning(posterior: Posterior, dataset: Dataset) -> str | None:
    """A warning that describes the column which fits worst, if any fails a test."""
    tests = [
        (chance, column, fault)
        for index, column in enumerate(posterior.columns)
        for chance, fault in _Scores(posterior, index, dataset).tests()
    ]
    failed = sorted(test for test in tests if test[0] < _LEVEL / len(tests))
    if not failed:
        return None
    _, worst, fault = failed[0]
    others = dict.fromkeys(column for _, column, _ in failed if column != worst)
    also = f" (nor in {quoted(others)})" if others else ""
    return f"the model does not follow the data in '{worst}'{also}: {fault}"


def coverage(posterior: Posterior) -> dict[str, int]:
    """How many experiments and values were checked, and how many lie within their 90% bands."""
    checked = [s.one_step for s in posterior.series if s.one_step is not None and s.is_checked]
    tails = np.concatenate([np.zeros(0), *(each[..., _TAIL].ravel() for each in checked)])
    values, within = int(np.sum(tails > 0)), int(np.sum(tails > _OUTSIDE))
    return {"experiments": len(checked), "values": values, "within_90": within}


class _Scores:
    """One column's normal scores, by experiment and then by time.

    Replicates share a state and so are not independent. Their scores are averaged, which can
    only make the tests more cautious.
    """

    def __init__(self, posterior: Posterior, column: int, dataset: Dataset) -> None:
        self._dataset, series = dataset, posterior.series
        cells = np.concatenate([s.one_step[:, column] for s in series if s.one_step is not None])
        owners = np.repeat(np.arange(len(series)), [len(each.data_times) for each in series])
        places = np.column_stack([owners, np.concatenate([each.data_times for each in series])])
        is_scored = ~np.isnan(cells[:, _PIT])
        self._cells = cells = cells[is_scored]
        self._places, group, counts = np.unique(
            places[is_scored], axis=0, return_inverse=True, return_counts=True
        )
        scores = ndtri(cells[:, _PIT])
        self._means, self._squares, self._own_squares = (
            np.bincount(group.ravel(), values) / counts
            for values in (scores, scores**2, cells[:, _MEAN_SQUARE])
        )

    def tests(self) -> Iterator[tuple[float, str]]:
        """Each test's p-value, and what its failure means."""
        count, cells = len(self._places), self._cells
        if not count:
            return
        outside = np.sum(cells[:, _TAIL] <= _OUTSIDE)
        yield (
            gammaincc(count / 2, self._squares.sum() / 2),
            f"{outside} of {len(cells)} values lie outside the 90% bands that it predicts from "
            "earlier rows. Look for more noise than is stated, a missing reaction or a wrong "
            "initial count.",
        )
        # Pooling the draws widens the predictions, so this test uses each draw's own scores.
        yield (
            gammainc(count / 2, self._own_squares.sum() / 2),
            "they vary much less than it predicts from earlier rows. Look for less noise than is "
            "stated, for larger counts than the model has, or for smoothed or averaged data.",
        )
        orders = [np.arange(count)]
        if (np.diff(self._places[:, 1]) < 0).any():  # a bias that experiments share at some time
            orders.append(np.argsort(self._places[:, 1], kind="stable"))
        for order in orders:
            window = _WINDOW_RATIO
            while window <= count:
                yield self._run_test(order, window)
                window *= _WINDOW_RATIO

    def _run_test(self, order: np.ndarray, window: int) -> tuple[float, str]:
        """The moving sums' squares add up to a quadratic form, near a scaled chi-square."""
        count, lags = len(order), np.arange(1 - window, window)
        sums = np.convolve(self._means[order], np.ones(window))
        scale = np.sum((count - abs(lags)) * (1 - abs(lags) / window) ** 2) / count
        chance = gammaincc(count / scale / 2, np.sum(sums**2) / window / scale / 2)
        last = int(np.argmax(abs(sums)))
        side = "above" if sums[last] > 0 else "below"
        return chance, (
            f"they stray in runs from what it predicts from earlier rows, most of all {side} it "
            f"{self._where(order[max(last + 1 - window, 0) : last + 1])}. Look for a rate that "
            "changes with time, a missing reaction or a wrong initial count."
        )

    def _where(self, indices: np.ndarray) -> str:
        dataset, (owners, times) = self._dataset, self._places[indices].T
        first, last = (time_text(time, dataset.first_date) for time in (times.min(), times.max()))
        unit = "" if dataset.first_date else "time "
        span = f"at {unit}{first}" if first == last else f"from {unit}{first} to {last}"
        names = [dataset.experiments[int(owner)].name for owner in np.unique(owners)]
        is_few = len(names) <= 2 and len(names) < len(dataset.experiments)
        return f"{span} in {quoted(names)}" if is_few else span
