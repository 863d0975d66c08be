"""Whether the data follow their one-step-ahead predictions, and where they do so worst.

If the model is true, the normal scores of the observations' ranks are independent standard
normals. The tests ask whether their sums over windows of time agree with that: windows of a fifth
of the series, which show a rate that has changed, then ever shorter ones, and single values.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, kolmogorov, ndtr, ndtri

from skm_infer.dataset import Dataset, with_limits
from skm_infer.results.posterior import ONE_STEP, QUANTILES, Posterior
from skm_infer.results.text import quoted, short, time_text

# The most that a true model risks a warning, over all the columns. Fitting absorbs much of any slow
# drift, which makes the test of the longest runs cautious, so that one is given most of the risk.
_LONG_RUN_LEVEL, _OTHER_LEVEL = 0.025, 0.01
_WINDOWS = 5  # of the longest kind, in a series
_WINDOW_RATIO, _SHORTEST_WINDOW = 4, 3
_OUTSIDE = 0.1  # the tail probability at the edge of a 90% band
_MIN, _MAX, _PIT, _TAIL, _MEAN_SQUARE = range(len(QUANTILES), len(ONE_STEP))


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
    series = posterior.series
    cells, observed = _checks_and_values(posterior)
    places = [(each, row) for each in series for row in range(len(each.data_times))]
    low, _, median, _, high, *_, tail, _ = np.moveaxis(cells, -1, 0)
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(np.abs(observed - median) / (high - low))
    rows, columns = np.nonzero(~np.isnan(tail))
    worst = []
    for k in np.lexsort((-distance[rows, columns], tail[rows, columns]))[:most]:
        cell, (own, row) = (rows[k], columns[k]), places[rows[k]]
        limits = own.censored.items()
        signs = [sign for (j, sign), at in limits if j == cell[1] and not np.isnan(at[row])]
        place = own.name, float(own.data_times[row]), posterior.columns[cell[1]]
        numbers = (float(values[cell]) for values in (low, median, high, tail))
        worst.append(Misfit(*place, float(observed[cell]), "".join(signs), *numbers))
    return worst


def misfit_warning(posterior: Posterior, dataset: Dataset) -> str | None:
    """A warning that describes the column which fits worst, if any fails a test."""
    tests = [
        (test, column)
        for index, column in enumerate(posterior.columns)
        for test in _Scores(posterior, index, dataset).tests()
    ]
    counts = Counter(test.level for test, _ in tests)
    failed = sorted(
        (test.chance, column, test.fault)
        for test, column in tests
        if test.chance < test.level / counts[test.level]
    )
    if not failed:
        return _slip_warning(posterior, dataset)
    _, worst, fault = failed[0]
    others = dict.fromkeys(column for _, column, _ in failed if column != worst)
    also = f" (nor in {quoted(others)})" if others else ""
    return f"the model does not follow the data in '{worst}'{also}: {fault}"


def _slip_warning(posterior: Posterior, dataset: Dataset) -> str | None:
    """A warning of one value far beyond the range of its predictions, which no rank can show."""
    for series in posterior.series:
        assert series.one_step is not None
        least, most = series.one_step[..., _MIN], series.one_step[..., _MAX]
        excess = np.maximum(least - series.observed, series.observed - most)
        for row, column in np.argwhere((most > least) & (excess > most - least + 1e-9 * abs(most))):
            value, time = series.observed[row, column], series.data_times[row]
            owner = f" in '{series.name}'" * (len(posterior.series) > 1)
            return (
                f"the model does not follow the data in '{posterior.columns[column]}': "
                f"{short(value, 6)} at time {time_text(time, dataset.first_date)}{owner} lies far "
                f"beyond all its predictions, {short(least[row, column])} to "
                f"{short(most[row, column])}. Look for a typing slip, or an event that it lacks."
            )
    return None


def coverage(posterior: Posterior) -> dict[str, int]:
    """How many values were compared with predictions, lie in their 90% bands, or were left out."""
    (cells, observed), rows = _checks_and_values(posterior), posterior.rows
    tails, reached = cells[..., _TAIL], ~np.isnan(observed + cells[..., 0])
    present = ~np.isnan(with_limits(rows.observed, rows.censored))
    return {
        "values": int(np.sum(tails > 0)),
        "within_90": int(np.sum(tails > _OUTSIDE)),
        "unchecked": int(present.sum() - reached.sum()),
    }


def _checks_and_values(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Every series end to end: (rows, columns, `ONE_STEP`), and the (rows, columns) data."""
    return (
        np.concatenate([each.one_step for each in posterior.series if each.one_step is not None]),
        np.concatenate([with_limits(each.observed, each.censored) for each in posterior.series]),
    )


class _Test(NamedTuple):
    chance: float  # the p-value
    fault: str  # what a failure means
    level: float = _OTHER_LEVEL  # which it shares equally with the others of that level


class _Scores:
    """One column's normal scores, by experiment and then by time.

    Replicates share a state and so are not independent. Their scores are averaged, which can
    only make the tests more cautious. The experiments are shuffled, as a table may be sorted by
    their outcomes.
    """

    def __init__(self, posterior: Posterior, column: int, dataset: Dataset) -> None:
        order = np.random.default_rng(0).permutation(len(posterior.series))
        self._series = series = [posterior.series[k] for k in order]
        self._first_date, self._are_snapshots = dataset.first_date, posterior.has_snapshots
        cells = np.concatenate([s.one_step[:, column] for s in series if s.one_step is not None])
        owners = np.repeat(np.arange(len(series)), [len(each.data_times) for each in series])
        places = np.column_stack([owners, np.concatenate([each.data_times for each in series])])
        is_scored = ~np.isnan(cells[:, _PIT])
        self._cells = cells = cells[is_scored]
        self._places, firsts, group, counts = np.unique(
            places[is_scored], axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        scores = ndtri(cells[:, _PIT])
        self._firsts = scores[firsts]
        self._means, self._squares, self._own_squares = (
            np.bincount(group.ravel(), values) / counts
            for values in (scores, scores**2, cells[:, _MEAN_SQUARE])
        )

    def tests(self) -> Iterator[_Test]:
        count, cells = len(self._places), self._cells
        if not count:
            return
        outside = np.sum(cells[:, _TAIL] <= _OUTSIDE)
        predicts = "it predicts" if self._are_snapshots else "it predicts from earlier rows"
        yield _Test(
            gammaincc(count / 2, self._squares.sum() / 2),
            f"{outside} of {len(cells)} values lie outside the 90% bands that {predicts}. Look "
            "for more noise than is stated, a missing reaction or a wrong initial count.",
        )
        # Pooling the draws widens the predictions, so this test uses each draw's own scores.
        yield _Test(
            gammainc(count / 2, self._own_squares.sum() / 2),
            f"they vary much less than {predicts}. Look for less noise than is stated, for larger "
            "counts than the model has, or for smoothed or averaged data.",
        )
        if self._are_snapshots:
            yield _Test(
                self._shape_test(),
                "their histogram has another shape than it predicts. Look for bursts, a further "
                "state of the gene, or cells of several kinds.",
            )
        orders = [np.arange(count)]
        if (np.diff(self._places[:, 1]) < 0).any():  # a bias that experiments share at some time
            orders.append(np.argsort(self._places[:, 1], kind="stable"))
        for order in orders:
            window, level = count // _WINDOWS, _LONG_RUN_LEVEL
            while window >= _SHORTEST_WINDOW:
                yield _Test(*self._run_test(order, window, predicts), level)
                window, level = window // _WINDOW_RATIO, _OTHER_LEVEL

    def _shape_test(self) -> float:
        """Kolmogorov and Smirnov's, on standardised scores, which makes it cautious."""
        scores = np.sort(self._firsts - self._firsts.mean())
        gaps = ndtr(scores / (scores.std() or 1)) - (np.arange(len(scores)) + 0.5) / len(scores)
        return kolmogorov(np.sqrt(len(scores)) * abs(gaps).max())

    def _run_test(self, order: np.ndarray, window: int, predicts: str) -> tuple[float, str]:
        """The moving sums' squares add up to a quadratic form, near a scaled chi-square."""
        count, lags = len(order), np.arange(1 - window, window)
        totals = np.pad(self._means[order], (window, window - 1)).cumsum()
        sums = totals[window:] - totals[:-window]
        scale = np.sum((count - abs(lags)) * (1 - abs(lags) / window) ** 2) / count
        chance = gammaincc(count / scale / 2, np.sum(sums**2) / window / scale / 2)
        last = int(np.argmax(abs(sums)))
        side = "above" if sums[last] > 0 else "below"
        return chance, (
            f"they stray in runs from what {predicts}, most of all {side} it "
            f"{self._where(order[max(last + 1 - window, 0) : last + 1])}. Look for a rate that "
            "changes with time, a missing reaction or a wrong initial count."
        )

    def _where(self, indices: np.ndarray) -> str:
        owners, times = self._places[indices].T
        first, last = (time_text(time, self._first_date) for time in (times.min(), times.max()))
        unit = "" if self._first_date else "time "
        span = f"at {unit}{first}" if first == last else f"from {unit}{first} to {last}"
        names = [self._series[int(owner)].name for owner in np.unique(owners)]
        is_few = len(names) <= 2 and len(names) < len(self._series)
        return f"{span} in {quoted(names)}" if is_few else span
