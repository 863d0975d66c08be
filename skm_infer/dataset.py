"""Data as inference sees them: numbers, in the order of a network's columns and inputs."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from skm_infer.errors import Source

RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

# A censored cell, such as <20, is known only to lie beyond a limit. For each column's position and
# relation that a table has, the (rows,) limits, NaN elsewhere. Experiments share the same keys.
Censored = Mapping[tuple[int, str], np.ndarray]


def date_after(first: str, days: float) -> str | None:
    """The ISO date so many days after another, to the second, if the calendar reaches that far."""
    try:
        moment = datetime.fromisoformat(first) + timedelta(seconds=round(days * 86_400))
    except OverflowError:
        return None
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def of_rows(censored: Censored, rows: np.ndarray | list[int]) -> Censored:
    """The limits in some of the rows."""
    return {key: limits[rows] for key, limits in censored.items()}


def with_limits(values: np.ndarray, censored: Censored) -> np.ndarray:
    """(rows, columns) values, with each censored cell's limit filled in."""
    filled = values.copy()
    for (column, _), limits in censored.items():
        filled[:, column] = np.fmin(filled[:, column], limits)
    return filled


@dataclass(frozen=True, eq=False)
class Experiment:
    """One independent series. Rows are sorted by time; replicates share a time."""

    name: str
    start: float  # when the initial state holds; at most times[0]
    times: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, columns), NaN where missing or censored
    inputs: np.ndarray  # (rows, inputs), no gaps; the first row also holds from `start`
    lines: np.ndarray  # (rows,) each row's line in the file
    censored: Censored = field(default_factory=dict)
    row_inputs: tuple[int, ...] = ()  # the inputs, such as error bars, that differ within a time
    labels: Mapping[str, str] = field(default_factory=dict)  # in each group that parameters name
    copies: int = 1  # the identical experiments that it stands for, in `Dataset.merged`

    @property
    def is_present(self) -> np.ndarray:
        """(rows, columns) whether a cell holds a value, measured or censored."""
        return ~np.isnan(with_limits(self.values, self.censored))

    @property
    def cells(self) -> np.ndarray:
        """The values, a column of limits for each key of `censored`, and the `row_inputs`.

        A row without a value or a limit is NaN throughout.
        """
        own = self.inputs[:, list(self.row_inputs)]
        own = np.where(self.is_present.any(axis=1, keepdims=True), own, np.nan)
        return np.column_stack([self.values, *self.censored.values(), own])

    @property
    def last_inputs(self) -> np.ndarray:
        """(columns, inputs) the last row's; of `row_inputs`, those of each column's last value."""
        rows = len(self.times) - 1 - self.is_present[::-1].argmax(axis=0)
        is_own = np.isin(np.arange(self.inputs.shape[1]), self.row_inputs)
        return np.where(is_own, self.inputs[rows], self.inputs[-1])

    def censored_alike(self, values: np.ndarray) -> "Experiment":
        """The experiment with other (rows, columns) values, censored beyond the same limits.

        A cell keeps its own limit. The others of its column take the outermost one, unless a
        value was measured beyond that, which shows that it did not hold for all.
        """
        values, censored = values.copy(), {}
        for (column, relation), own in self.censored.items():
            is_beyond = RELATIONS[relation]
            usual = (np.fmin if "<" in relation else np.fmax).reduce(own)
            is_common = not is_beyond(self.values[:, column], usual).any()
            limits = np.where(np.isnan(own) & is_common, usual, own)
            hidden = is_beyond(values[:, column], limits)
            censored[column, relation] = np.where(hidden, limits, np.nan)
            values[hidden, column] = np.nan
        return replace(self, values=values, censored=censored)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Every experiment of one table."""

    file: str
    columns: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    time_label: str = "time"
    first_date: str | None = None  # the ISO date of time 0, if the table gave dates

    @cached_property
    def kinds(self) -> np.ndarray:
        """(experiments,) each one's position in `merged`."""
        seen: dict[tuple, int] = {}
        contents = (
            (e.start, e.times.tobytes(), e.values.tobytes(), e.inputs.tobytes(), *limits)
            for e in self.experiments
            for limits in [e.censored and map(np.ndarray.tobytes, e.censored.values())]
        )
        return np.array([seen.setdefault(content, len(seen)) for content in contents])

    @cached_property
    def merged(self) -> "Dataset":
        """With the first of identical experiments for them all. An exact likelihood needs no more.

        A particle filter does, since a power of an unbiased estimate is biased.
        """
        _, firsts, counts = np.unique(self.kinds, return_index=True, return_counts=True)
        pairs = zip(firsts.tolist(), counts.tolist(), strict=True)
        distinct = (replace(self.experiments[k], copies=count) for k, count in pairs)
        return self if counts.max() == 1 else replace(self, experiments=tuple(distinct))

    def cell(self, line: int, columns: list[int]) -> Source:
        """The place of some of a row's cells, for a message. Columns count as in `cells`."""
        headings = [*self.columns, *(self.columns[k] for k, _ in self.experiments[0].censored)]
        names = " and ".join(f"'{headings[k]}'" for k in columns if k < len(headings))
        return Source(self.file, line, element=f"column {names}" if names else None)
