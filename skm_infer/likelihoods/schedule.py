"""The time grid: every experiment's data, events and steps, laid out for the kernels."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from skm_infer import limits
from skm_infer.codegen.compiled import Structure
from skm_infer.dataset import Dataset, Experiment
from skm_infer.dynamics.base import Dynamics, Target
from skm_infer.errors import InputError
from skm_infer.groups import Layout
from skm_infer.timetable import occurrences, snapped


@dataclass(frozen=True, eq=False)
class Schedule:
    """The experiments follow one another in each array."""

    target: Target
    nodes: np.ndarray  # of `Structure.node_type`
    values: np.ndarray  # (rows, columns)
    lines: np.ndarray  # (rows,) in the data file
    innovation_rows: int  # that the steps and initial states use
    is_random: bool  # whether the model's own paths use any
    layout: Layout | None = None  # if points are its vectors; else all experiments share them whole

    def sources(self, parameters: int) -> np.ndarray:
        """(experiments, the model's parameters) where in a point each finds its values."""
        if self.layout is None:
            return np.tile(np.arange(parameters), (len(self.bounds) - 1, 1))
        return self.layout.sources

    @property
    def units(self) -> np.ndarray:
        """(nodes,) labels, equal where nodes have the same parameters."""
        if self.layout is None:
            return np.zeros(len(self.nodes), int)
        return np.repeat(self.layout.unit_of, np.diff(self.bounds))

    @property
    def dynamics(self) -> Dynamics:
        return self.target.dynamics

    @property
    def dt(self) -> float:
        return self.target.dt

    @property
    def bounds(self) -> np.ndarray:
        """(experiments + 1,) each experiment's first node, and then the number of nodes."""
        return np.append(np.flatnonzero(self.nodes["is_start"]), len(self.nodes))

    @cached_property
    def copies(self) -> np.ndarray:
        """(experiments,) how many of the table's each one stands for."""
        return self.nodes["copies"][self.bounds[:-1]]

    @property
    def is_merged(self) -> bool:
        """Whether it was built from `Dataset.merged`, and is the shorter for it."""
        return bool(self.copies.max() > 1)

    @property
    def points(self) -> int:
        """With one to spare, so that a kernel may look past the last node."""
        return int(self.nodes["last_point"][-1]) + 2

    @property
    def steps(self) -> np.ndarray:
        """How many lead to each node."""
        return self.nodes["last_point"] - self.nodes["first_point"]

    @property
    def step_points(self) -> np.ndarray:
        """The points at which a step ends."""
        return np.delete(np.arange(self.points - 1), self.nodes["first_point"])

    @property
    def reported(self) -> np.ndarray:
        """The nodes at which paths are kept: the data times, and starts that are not steady."""
        is_start = (self.nodes["is_start"] > 0) & (self.target.relaxation == 0)
        return np.flatnonzero(is_start | (self.nodes["end_row"] > self.nodes["first_row"]))

    def part(self, chosen: np.ndarray) -> "Schedule":
        """Of the units whose (nodes,) are chosen. It reads the whole parameter vector."""
        assert self.layout is not None
        nodes, steps = self.nodes[chosen], self.steps[chosen]
        nodes["last_point"] = np.cumsum(steps + 1) - 1
        nodes["first_point"] = nodes["last_point"] - steps
        used = np.diff(self.nodes["first_innovation"], append=self.innovation_rows)[chosen]
        nodes["first_innovation"] = np.cumsum(used) - used
        nodes["target"] = np.cumsum(chosen)[nodes["target"]] - 1
        rows = np.repeat(chosen, np.diff(self.nodes["first_row"], append=len(self.values)))
        for name in ("first_row", "end_row"):
            nodes[name] = np.append(0, np.cumsum(rows))[nodes[name]]
        layout = replace(self.layout, sources=self.layout.sources[chosen[self.bounds[:-1]]])
        data = self.values[rows], self.lines[rows]
        return Schedule(self.target, nodes, *data, int(used.sum()), self.is_random, layout)


def build_schedule(structure: Structure, dataset: Dataset, target: Target) -> Schedule:
    """The span between two nodes is cut into equal steps of at most dt."""
    if refusal := start_refusal(structure, dataset, whole=True):  # which holds under any dynamics
        raise refusal
    dynamics, dt = target.dynamics, target.dt
    stops = dynamics.stops_at_switches and len(structure.switch_times) > 0
    nodes, values, lines = _laid_out(structure, dataset, stops, target.relaxation)
    nodes = nodes.copy()

    is_start = nodes["is_start"] > 0
    gaps = np.where(is_start, 0, np.diff(nodes["time"], prepend=0))
    needed = np.maximum(np.ceil(gaps / dt - 1e-9), 1)
    if needed.sum() > most_steps(structure):
        raise InputError(
            f"a step of {dt:g} cuts the data into {needed.sum():,.0f} steps, and the limit for "
            f"this model is {most_steps(structure):,}",
            "Use a larger --dt.",
        )
    steps = needed.astype(np.int64)
    nodes["dt"] = gaps / steps
    nodes["last_point"] = np.cumsum(steps + 1) - 1
    nodes["first_point"] = nodes["last_point"] - steps
    rows = np.where(is_start, structure.uncertain_states, steps * dynamics.innovations(structure))
    rows += structure.draws * dynamics.is_stochastic
    is_random = bool(rows.any())
    rows += structure.has_defensive_particles
    nodes["first_innovation"] = np.cumsum(rows) - rows
    nodes["target"] = _bridge_targets(structure, nodes)
    return Schedule(target, nodes, values, lines, int(rows.sum()), is_random)


def start_refusal(structure: Structure, dataset: Dataset, whole: bool) -> InputError | None:
    """No particle can be drawn onto an exact value. If `whole`, rounding lets a species be."""
    unreachable = structure.continuous_starts[:, ~(structure.is_species & whole)].any(axis=1)
    for experiment in dataset.experiments if unreachable.any() and not structure.is_steady else ():
        at_start = experiment.times == experiment.start
        for row, column in np.argwhere(np.isfinite(experiment.cells[at_start]) & unreachable):
            return InputError(
                "this value is observed without error at the start, where the model draws it "
                "from a continuous distribution",
                "Give the state this value in place of the distribution, leave the cell empty, "
                "or give the column noise: 'observe y ~ normal(..., sd)'.",
                dataset.cell(int(experiment.lines[row]), [column]),
            )
    return None


def most_steps(structure: Structure) -> int:
    return min(limits.MAX_STEPS, limits.MAX_GUIDE_SIZE // max(structure.states, 1) ** 2)


@lru_cache(maxsize=2)
def _laid_out(
    structure: Structure, dataset: Dataset, stops_at_switches: bool, relaxation: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes without their steps, the values and the lines. Tuning tries dozens of steps."""
    parts, first_row = [], 0
    for experiment in dataset.experiments:
        nodes = _nodes(structure, experiment, stops_at_switches, relaxation, first_row)
        parts.append((nodes, experiment.cells.astype(float), experiment.lines))
        first_row += len(experiment.times)
    nodes, values, lines = map(np.concatenate, zip(*parts, strict=True))
    return nodes, values, lines


def _nodes(
    structure: Structure,
    experiment: Experiment,
    stops_at_switches: bool,
    relaxation: float,
    first_row: int,
) -> np.ndarray:
    row_times = experiment.times
    times = np.unique([experiment.start, *row_times])
    event_times = [occurrences(timings, times) for timings in structure.timings]
    resets = [each.resets(experiment, times) for each in structure.counters]
    cuts = [
        *np.concatenate([[], *event_times, *resets]),
        *(snapped(structure.switch_times, times) if stops_at_switches else ()),
    ]
    times = np.unique([*times, *(t for t in cuts if times[0] < t < times[-1])])
    if relaxation:
        times = np.append(times[0] - relaxation, times)

    nodes = np.zeros(len(times), structure.node_type)
    nodes["copies"] = experiment.copies
    begins, ends = (np.searchsorted(row_times, times, side) for side in ("left", "right"))
    nodes["time"] = times
    for name, lists in ("fires", event_times), ("resets_counts", resets):
        for k, listed in enumerate(lists):
            nodes[name][:, k] = np.isin(times, listed)
    nodes["first_row"], nodes["end_row"] = first_row + begins, first_row + ends
    nodes["resets_counts"][1:2] += relaxation > 0  # nothing is counted before the first row
    nodes["is_start"][0] = nodes["is_end"][-1] = 1
    nodes["inputs"] = experiment.inputs[np.maximum(ends - 1, 0)]

    owners, cells = np.searchsorted(times, row_times), experiment.cells
    positives = np.zeros(nodes["means"].shape)
    np.add.at(positives, owners, cells > 0)
    # An extra zero among replicates would drag their mean far from where the others put it.
    is_extra = structure.has_extra_zeros & (cells == 0) & (positives[owners] > 0)
    present = np.isfinite(cells) & ~is_extra
    np.add.at(nodes["replicates"], owners, present)
    np.add.at(nodes["means"], owners, np.where(present, cells, 0))
    nodes["means"] /= np.maximum(nodes["replicates"], 1)
    return nodes


def _bridge_targets(structure: Structure, nodes: np.ndarray) -> np.ndarray:
    """The next node with data, unless the state is changed by hand on the way."""
    stops = nodes["replicates"].any(axis=1) | nodes["fires"].any(axis=1)
    stops |= (nodes["is_start"] | nodes["is_end"]) > 0
    stops |= nodes["resets_counts"].any(axis=1)
    candidates = np.flatnonzero(stops)
    return candidates[np.searchsorted(candidates, np.arange(len(nodes)))]
