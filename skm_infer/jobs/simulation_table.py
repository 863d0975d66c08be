"""The table that `simulate` gives, made in blocks wherever the runs are made."""

from dataclasses import dataclass, field

import numpy as np

from skm_infer.dynamics.base import Simulator
from skm_infer.jobs.notices import log
from skm_infer.network.dates import date_text
from skm_infer.results.charts import Band, Line, Mark, Panel, Points, spread
from skm_infer.simulation.columns import column_names, column_values, measurable
from skm_infer.simulation.moments import Moments
from skm_infer.simulation.plan import Plan
from skm_infer.simulation.run import as_paths, simulate_block

_PLOTTED_RUNS = 20
_PLOTTED_TIMES = 2_000
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class Table:
    """What is wanted of a plan's runs."""

    plan: Plan
    observe: bool
    summary: bool
    wants_text: bool
    wants_values: bool
    wants_plot: bool

    @property
    def names(self) -> list[str]:
        """The columns after the run and the time."""
        return column_names(self.plan.network, self.observe)

    @property
    def numbers_runs(self) -> bool:
        """Whether the first column says which run a row belongs to."""
        return not self.summary and (not self.observe or self.plan.runs > 1)

    @property
    def times(self) -> np.ndarray:
        """The rows' times, as dates if the table is data for a model that has dates."""
        plan = self.plan
        if plan.origin is None or not self.observe:
            return plan.times
        return np.array([date_text(plan.origin + time) for time in plan.times.tolist()])

    @property
    def header(self) -> list[str]:
        """Every column. The model's names come first: a species may be called 'time'."""
        names = self.names
        if self.summary:
            names = [f"{name}-{moment}" for name in names for moment in ("mean", "sd")]
        leading = ["experiment" if self.observe else "run"] if self.numbers_runs else []
        is_dated = self.observe and self.plan.origin is not None
        for own in reversed([*leading, "date" if is_dated else "time"]):
            while own in names:
                own += "_"
            names = [own, *names]
        return names


@dataclass(frozen=True, eq=False)
class Block:
    """Some runs, reduced to what their table needs."""

    runs: range
    text: str
    values: np.ndarray | None  # (runs, times, columns)
    moments: Moments | None
    plotted: np.ndarray  # (a few runs, a few times, columns)
    lowest: np.ndarray  # (species,)
    has_gaps: np.ndarray  # (columns,)


def make_block(table: Table, runs: range, cancelled: np.ndarray | None = None) -> Block:
    """Simulate some runs. Setting `cancelled[0]` abandons them."""
    plan = table.plan
    paths = as_paths(plan.network, simulate_block(plan, runs, cancelled))
    values = column_values(plan, runs, paths, table.observe)
    labels = [f"{run + 1}," if table.numbers_runs else "" for run in runs]
    plotted = values[: max(0, _PLOTTED_RUNS - runs.start) if table.wants_plot else 0]
    is_undefined = np.isnan(values).any(axis=0)
    if table.observe:
        is_undefined[:, : len(plan.network.columns)] &= measurable(
            plan.network, plan.times, plan.start
        )
    return Block(
        runs,
        csv_rows(labels, table.times, values) if table.wants_text and not table.summary else "",
        values if table.wants_values and not table.summary else None,
        Moments.of(values) if table.summary or table.wants_plot else None,
        plotted[:, spread(len(plan.times), _PLOTTED_TIMES)],
        paths.states[..., : len(plan.network.species)].min(axis=(0, 1)),
        is_undefined.any(axis=0),
    )


def csv_rows(labels: list[str], times: np.ndarray, values: np.ndarray) -> str:
    """(runs, times, columns) as `write_csv` would spell them, at many times its speed."""
    is_whole = np.abs(values).max(initial=0) < 1e15 and (values == np.rint(values)).all()
    numbers = values.astype(np.int64) if is_whole else values + 0.0
    cells = (",%d" if is_whole else ",%r") * values.shape[-1] + "\n"
    rows = [str(time).removesuffix(".0") + cells for time in times.tolist()]
    text = "".join(
        (label + label.join(rows[k : k + _ROWS_AT_ONCE]))
        % tuple(run[k : k + _ROWS_AT_ONCE].ravel().tolist())
        for label, run in zip(labels, numbers, strict=True)
        for k in range(0, len(rows), _ROWS_AT_ONCE)
    )
    return text if is_whole else text.replace(".0,", ",").replace(".0\n", "\n").replace("nan", "NA")


@dataclass(eq=False)
class Totals:
    """What is kept of the blocks, taken in order."""

    table: Table
    moments: Moments | None = None
    values: list[np.ndarray] = field(default_factory=list)
    plotted: list[np.ndarray] = field(default_factory=list)
    lowest: np.ndarray | float = 0.0
    has_gaps: np.ndarray | bool = False

    def add(self, block: Block) -> None:
        """Take in the next block."""
        if block.moments is not None:
            self.moments = block.moments if self.moments is None else self.moments + block.moments
        self.values += [] if block.values is None else [block.values]
        self.plotted += list(block.plotted)
        self.lowest = np.minimum(self.lowest, block.lowest)
        self.has_gaps = self.has_gaps | block.has_gaps

    def summary(self, is_random: bool) -> np.ndarray:
        """(times, each column's mean and sd)."""
        assert self.moments is not None
        mean = self.moments.mean
        sd = self.moments.sd if is_random else np.zeros_like(mean)
        return np.stack([mean, sd], axis=-1).reshape(len(mean), -1)

    def warn(self) -> None:
        """Mention counts under 0 and cells without a value."""
        plan, lowest = self.table.plan, np.atleast_1d(self.lowest)
        if plan.dynamics.is_stochastic and lowest.min(initial=0.0) <= -1:
            cause = "a reaction can fire without it, or an event takes too much"
            log.warning(
                "'%s' falls to %g: %s",
                *(plan.network.species[lowest.argmin()].name, lowest.min()),
                cause
                if plan.dynamics.simulator is Simulator.JUMPS
                else "try a smaller --dt, or --dynamics exact",
            )
        if names := [self.table.names[k] for k in np.flatnonzero(self.has_gaps)]:
            log.warning("some values of %s are undefined, and are given as NA", ", ".join(names))

    def panels(self) -> list[Panel]:
        """A panel for each column: the first few runs, or one sd about the mean, and the mean."""
        assert self.moments is not None
        table, shown = self.table, spread(len(self.table.plan.times), _PLOTTED_TIMES)
        times, mean, sd = table.plan.times[shown], self.moments.mean[shown], self.moments.sd[shown]
        opacity = 1.0 if table.plan.runs == 1 else 0.25
        panels = []
        for k, name in enumerate(table.names):
            marks: list[Mark]
            if table.summary:
                marks = [Band(times, mean[:, k] - sd[:, k], mean[:, k] + sd[:, k])]
            elif table.observe:
                marks = [Points(times, run[:, k], opacity=opacity) for run in self.plotted]
            else:
                marks = [Line(times, run[:, k], opacity=opacity, width=0.8) for run in self.plotted]
            if table.summary or not table.observe or table.plan.runs > 1:
                marks.append(Line(times, mean[:, k]))
            panels.append(Panel(name, tuple(marks), x_label="time"))
        return panels
