"""A finite set of states for each stage, and the master equation solved on those sets."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skm_infer import limits
from skm_infer.codegen.calling import KERNEL, Binding, aligned_zeros, padded
from skm_infer.codegen.compiled import CompiledModel, Slot
from skm_infer.likelihoods.master import traced_model, traced_products, traced_steady
from skm_infer.likelihoods.master.backward import find_ranges
from skm_infer.likelihoods.master.forward import FINISHED, TOO_DEAR, forward
from skm_infer.likelihoods.master.stages import ARRIVE, DRAW, LEAVE, MOVE, SWITCH, WEIGH, Tree
from skm_infer.likelihoods.master.task import LOW, STRIDE, TASK, WIDTH
from skm_infer.likelihoods.master.work import GROUP, STAGE, Work
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.tracing.values import LANES

TOLERANCE = 1e-4  # what larger sets may add to a log-likelihood

_LARGEST_MATRIX = 1_000  # cells; one squaring then takes some 30 ms
_MATRIX_ROOM = 10_000_000  # numbers in the matrices that are kept for a whole evaluation
_QUARTERS = [1 / 4, 1 / 3, 1 / 2, 1]  # a survey looks at each move after these shares of the rest
_LEFT_OUT = 1e-5  # the posterior probability, at most, of all the cells that a survey leaves out
_WIDENING = 0.25  # of a range, added on each side
_LEAST_WIDENING = 3
_DEEPENING = 9.0
_DENSITY, _COUNT_DENSITY = 4.0, 9.0  # nanoseconds for a row of data in a cell, and more for a count


@dataclass(frozen=True)
class Solution:
    """One evaluation. The log-likelihood is minus infinity unless it was finished."""

    log_likelihood: float
    cost: float  # infinite if it would have passed the budget or the limits
    strays: np.ndarray  # as in `Work`
    is_dense: np.ndarray  # (groups,) whether a dense matrix was used
    flaw: int  # as in `TASK`
    leak: float  # the largest share of the probability that a stage's box lost; 1 if none can tell


@dataclass(frozen=True, eq=False)
class Projection:
    """Each stage's set is a box: the coordinates' ranges. Paths that leave the boxes are lost."""

    model: CompiledModel
    schedule: Schedule
    tree: Tree
    ranges: np.ndarray  # (stages, 2, states) the least and the greatest of each
    coordinates: tuple[int, ...]
    depth: float  # each series leaves out a probability of at most exp(-depth)

    @cached_property
    def corners(self) -> np.ndarray:
        """(stages, 2, coordinates). Data are weighed in the box in which they are predicted."""
        tree = self.tree
        owners = np.where(tree.kinds == WEIGH, tree.parents, np.arange(len(tree.kinds)))
        return self.ranges[owners][..., list(self.coordinates)]

    @cached_property
    def sizes(self) -> np.ndarray:
        return _sizes(self.corners)

    @property
    def is_within_limits(self) -> bool:
        most, in_all = limits.MAX_PROJECTED_STATES, limits.MAX_PROJECTED_CELLS
        return bool(self.sizes.max() <= most and self.sizes.sum() + self._band <= in_all)

    def solve(self, point: np.ndarray, budget: float, like: Solution | None = None) -> Solution:
        """Solve at a point. Given `like`, use dense matrices wherever that solution did.

        That makes the two comparable, since a dense matrix also counts the paths that leave a box
        and come back.
        """
        if not self.is_within_limits:
            return Solution(-math.inf, math.inf, np.zeros(0), np.zeros(0, bool), 0, 1.0)
        work, _alive = self.workspace(self.by_node(point), budget)
        work.groups["is_forced"] = like.is_dense if like else False
        outcome, task = forward(work, self.depth), work.task[0]
        value = work.stages["log_likelihood"] @ self._ends if outcome == FINISHED else -math.inf
        cost = math.inf if outcome == TOO_DEAR else task["spent"]
        is_dense = work.groups["is_dense"] > 0
        done = work.stages[: outcome + 1] if outcome >= 0 else work.stages
        leak = 1 if self._band else 1 - done["mass"][done["kind"] != WEIGH].min()
        return Solution(float(value), float(cost), work.strays, is_dense, int(task["flaw"]), leak)

    def surveyed(self, point: np.ndarray, whole: Solution) -> np.ndarray | None:
        """Ranges that hold nearly all the paths that fit the data at a point.

        There are none if the boxes are too small, and a dense matrix made up for it in `whole`.
        """
        tree, owners = self.tree.split([MOVE] * len(_QUARTERS), _QUARTERS)
        finer = replace(self, tree=tree, ranges=self.ranges[owners])
        work, _alive = finer.workspace(self.by_node(point), math.inf)
        if forward(work, self.depth) != FINISHED:
            return None
        if work.stages["log_likelihood"] @ finer._ends < whole.log_likelihood - TOLERANCE:
            return None
        ranges = np.empty_like(finer.ranges)
        ranges[:, 0], ranges[:, 1] = math.inf, -math.inf
        least = _LEFT_OUT / self.sizes.sum()
        # A stationary law is normalised within its box, which must hold it whatever the data.
        ends = finer._ends + finer._ends.sum() * finer._settles
        find_ranges(work, self.depth, ends, least, np.zeros(len(work.masses)), ranges)
        moves = tree.kinds == MOVE
        ranges[moves] = hull(ranges[moves], ranges[tree.parents[moves]])
        return np.rint(_hulls(ranges, owners, len(self.ranges)))

    def widened(self, strays: np.ndarray) -> "Projection":
        """Larger sets: with room on every side, and from each stage on for what strayed there."""
        lattice, ranges = self.model.lattice, self.ranges
        least = np.maximum(np.abs(lattice.jumps).max(axis=0, initial=0), _LEAST_WIDENING)
        room = np.maximum(np.ceil(_WIDENING * (ranges[:, 1] - ranges[:, 0])), least)
        wider = ranges + room[:, None] * [[-1], [1]]
        wider = hull(ranges, np.clip(wider, lattice.floors, lattice.ceilings(self.coordinates)))
        boxes, signs = wider[..., list(self.coordinates)], np.array([[-1], [1]])
        beyond = np.where(signs * strays > signs * boxes, signs * strays, -math.inf)
        boxes = hull(boxes, signs * np.maximum.accumulate(np.rint(beyond)))
        wider[..., list(self.coordinates)] = boxes
        return replace(self, ranges=wider, depth=self.depth + _DEEPENING)

    def by_node(self, point: np.ndarray) -> np.ndarray:
        """(nodes, parameters) the values that hold at each; one row if it serves all."""
        return np.array(point, float)[self._sources]

    @cached_property
    def _sources(self) -> np.ndarray:
        sources = self.schedule.sources(len(self.model.priors))
        is_shared = not self.schedule.units.any()
        return sources[:1] if is_shared else np.repeat(sources, np.diff(self.schedule.bounds), 0)

    def workspace(self, parameters: np.ndarray, budget: float) -> tuple[Work, list]:
        """The arrays for one thread, and the objects that must stay alive while they are used."""
        lattice, structure, stages = self.model.lattice, self.model.structure, self._stages.copy()
        groups, boxes, matrix_room = self._groups
        states, dimensions, jumps = structure.states, len(self.coordinates), len(lattice.jumps)
        room = padded(int(max(stages["size"].max(), groups["size"].max(initial=0))))
        links = jumps * room if lattice.diverts else 0
        code, alive = self._code(parameters)
        strays = np.empty((len(stages), 2, dimensions))
        strays[:, 0], strays[:, 1] = math.inf, -math.inf
        work = Work(
            code=code,
            task=np.zeros(1, TASK),
            stages=stages,
            groups=groups.copy(),
            boxes=np.concatenate([boxes, np.zeros((1, 3, dimensions), int)]),
            coordinates=np.array(self.coordinates, int),
            basis=np.ascontiguousarray(lattice.basis(self.coordinates)),
            jumps=np.vstack([lattice.jumps, np.zeros(states)]),
            shifts=np.zeros(jumps, int),
            switches=np.zeros(len(lattice.switch_times)),
            offsets=np.zeros((len(stages), states)),
            strays=strays,
            masses=aligned_zeros((cells := int(stages["place"][-1]) + room,)),
            densities=aligned_zeros((cells * lattice.has_fixed_densities,)),
            rates=aligned_zeros((jumps + 2, max(3 * room, links))),
            links=np.zeros((3, links), int),
            vectors=aligned_zeros((5, 3 * room)),
            matrices=aligned_zeros((matrix_room,)),
            listed=np.zeros((states, room)),
            targets=np.zeros(room),
        )
        steps = np.ascontiguousarray(lattice.jumps[:, list(self.coordinates)], int)
        arrays = {"basis": work.basis, "steps": steps, "shifts": work.shifts, "cells": work.targets}
        arrays |= {"coordinates": work.coordinates, "link_rates": work.rates[-1]}
        arrays |= {"link_sources": work.links[0], "link_targets": work.links[1]}
        arrays |= {"bursting": work.vectors[-1, room:]}
        for name, array in arrays.items():
            work.task[name] = array.ctypes.data
        work.task["parameters_a_node"] = parameters.shape[1] if len(parameters) > 1 else 0
        work.task["budget"], work.task["bursts"] = budget, len(structure.bursts)
        return work, [*alive, steps]

    def _code(self, parameters: np.ndarray) -> tuple[np.ndarray, list[Binding]]:
        """The traced code, in the order of `Work.code`. Only what the model needs is compiled."""
        lattice, kinds, dimensions = self.model.lattice, self.tree.kinds, len(self.coordinates)
        goes_on = lattice.diverts or lattice.has_bystanders or np.isin(kinds, [SWITCH, LEAVE]).any()
        wanted: list[Any] = [
            (traced_model.tabulate_rates, dimensions, lattice.jump_of, lattice.diverts),
            (traced_model.weigh_by_data, dimensions),
            self.model.structure.uncertain_states and (traced_model.initial_masses, dimensions),
            (traced_model.list_cells, dimensions),
            (traced_model.initial_states, dimensions),
            (kinds == ARRIVE).any() and (traced_model.arrive, dimensions),
            goes_on and (traced_model.go_on, dimensions),
            lattice.switch_times and (traced_model.list_switches, lattice.switch_times),
            lattice.has_bystanders and (traced_model.list_hazards,),
            (traced_products.poisson_series, len(lattice.jumps), lattice.diverts),
            (traced_products.square_matrix,),
            (traced_products.apply_matrix,),
            self._band and (traced_steady.settle, len(lattice.jumps)),
            (kinds >= DRAW).any() and (traced_model.draw, dimensions),
        ]
        entries: dict[Slot, np.ndarray | int] = {
            Slot.PARAMETERS: parameters,
            Slot.NODES: self.schedule.nodes,
            Slot.VALUES: self.schedule.values,
        }
        code, bindings = np.zeros((len(wanted), KERNEL + 1), np.int64), []
        for row, request in zip(code, wanted, strict=True):
            if request:
                bindings.append(Binding(self.model.compile(*request), entries))
                row[:] = bindings[-1].table
        return code, bindings

    @cached_property
    def _ends(self) -> np.ndarray:
        """How many experiments end at each stage."""
        lasts = self.tree.shown[self.schedule.bounds[1:] - 1]
        return np.bincount(lasts, self.schedule.copies, len(self.ranges))

    @cached_property
    def _settles(self) -> np.ndarray:
        """Whether each stage is a move from a start to the stationary law."""
        is_first = self.schedule.nodes["is_start"][self.tree.nodes - 1] > 0
        return (self.tree.kinds == MOVE) & is_first & (self.schedule.target.relaxation > 0)

    @cached_property
    def _band(self) -> float:
        """The most numbers that solving for a stationary law takes."""
        lattice, sizes = self.model.lattice, self.sizes[self._settles]
        widths = np.diff(self.corners[self._settles], axis=1)[:, 0] + 1
        strides = sizes[:, None] / np.cumprod(widths, axis=1)
        shifts = np.abs(strides @ lattice.jumps[:, list(self.coordinates)].T)
        is_full = lattice.diverts or self.model.structure.bursts
        reach = sizes if is_full else shifts.max(axis=1, initial=0)
        return float((sizes * (2 * reach + 1 + LANES)).max(initial=0))

    @cached_property
    def _stages(self) -> np.ndarray:
        tree, nodes = self.tree, self.schedule.nodes[self.tree.nodes]
        stages, rooms = np.zeros(len(nodes), STAGE), padded(self.sizes.astype(int))
        for name in ("kind", "parent", "node", "regime", "group", "share"):
            stages[name] = getattr(tree, f"{name}s")
        stages["previous"], stages["node_time"] = tree.previous, nodes["time"]
        a_row = _DENSITY + _COUNT_DENSITY * self.model.lattice.counts_observed
        stages["weighing"] = a_row * (nodes["end_row"] - nodes["first_row"]) * self.sizes
        stages["settles"] = self._settles
        stages["unit"] = self.schedule.units[tree.nodes]
        stages["size"], stages["place"] = self.sizes, rooms.cumsum() - rooms
        return stages

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The groups, the boxes of the stages and then of the groups, and the matrices' room."""
        moves = self.tree.kinds == MOVE
        members, corners = self.tree.groups[moves], self.corners[moves]
        groups = np.zeros(members.max(initial=-1) + 1, GROUP)
        hulls = _hulls(corners, members, len(groups))
        sizes, counts = _sizes(hulls), np.bincount(members, minlength=len(groups))
        is_timed = np.bincount(members, ~self._settles[moves], len(groups)) > 0
        groups["size"] = np.where(is_timed & (sizes <= _LARGEST_MATRIX), sizes, 0)
        rooms = padded(groups["size"]) ** 2
        spare = int(rooms.max(initial=0))
        shared = max(spare, padded(int(self._band)))
        is_kept = (counts > 1) & (np.cumsum(rooms * (counts > 1)) <= _MATRIX_ROOM)
        groups["place"] = is_kept * (shared + np.cumsum(rooms * is_kept) - rooms)
        groups["moves"] = np.where(is_kept, counts, 1)
        groups["cells"] = np.bincount(members, self.sizes[moves]) * groups["moves"] / counts

        # Two cells matter to each other only if they share a box, and a jump leads that way.
        boxes, jumps = _boxes(hulls), self.model.lattice.jumps[:, list(self.coordinates)]
        spans = (corners[:, 1] - corners[:, 0]) * boxes[members, STRIDE]
        for side, sign in (("below", -1), ("above", 1)):
            reach = np.ceil(spans @ (sign * jumps > 0).any(axis=0) / LANES)
            np.maximum.at(groups[side], members, reach.astype(int))
            if self.model.lattice.diverts:
                groups[side] = groups["size"]
        every = np.concatenate([_boxes(self.corners), boxes])
        return groups, every, shared + spare + int(rooms @ is_kept)


def hull(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The least ranges (any number, 2, states) that hold both of these."""
    return np.stack([np.minimum(a[:, 0], b[:, 0]), np.maximum(a[:, 1], b[:, 1])], axis=1)


def _hulls(ranges: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """For each label, the least range that holds all those with that label."""
    order = np.argsort(labels, kind="stable")
    firsts = np.searchsorted(labels[order], np.arange(count))
    ends = (
        np.minimum.reduceat(ranges[order, 0], firsts),
        np.maximum.reduceat(ranges[order, 1], firsts),
    )
    return np.stack(ends, axis=1)


def _sizes(corners: np.ndarray) -> np.ndarray:
    return (corners[:, 1] - corners[:, 0] + 1).prod(axis=1)


def _boxes(corners: np.ndarray) -> np.ndarray:
    boxes = np.empty((len(corners), 3, corners.shape[2]), int)
    boxes[:, LOW], boxes[:, WIDTH] = corners[:, 0], corners[:, 1] - corners[:, 0] + 1
    boxes[:, STRIDE] = np.cumprod(boxes[:, WIDTH, ::-1], axis=1)[:, ::-1] // boxes[:, WIDTH]
    return boxes
