"""The master equation as a `Likelihood`, and the choice of the states on which to solve it.

On any finite sets the result is a lower bound, short by the posterior probability of the paths
that leave them. The sets are grown until wider ones add nothing, and cut back to where that
posterior lies (after Munsky and Khammash 2006, whose bound is on the prior probability).
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skm_infer import limits
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError, Source
from skm_infer.likelihoods.base import BROKEN, DEATH_NODE, Routines, Terms
from skm_infer.likelihoods.master.backward import draw_cells
from skm_infer.likelihoods.master.bystanders import ROOM, Reactions, add_bystanders
from skm_infer.likelihoods.master.forward import FINISHED, TOO_DEAR, UNEVEN, forward
from skm_infer.likelihoods.master.projection import TOLERANCE, Projection, Solution, hull
from skm_infer.likelihoods.master.sketch import sketch
from skm_infer.likelihoods.master.stages import MOVE, WEIGH, Tree, build_tree
from skm_infer.likelihoods.master.task import FRACTION, NO_HAZARD
from skm_infer.likelihoods.master.work import Work
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.slices import Divisible
from skm_infer.likelihoods.streams import Purpose, new_stream

_DEPTH = 18.0  # to begin with
_CALL, _NODE = 15e3, 200.0  # nanoseconds in Python for an evaluation, and for a node of a path
_DEARER = 10.0  # a point may cost this many times the limit, and a proposal the dearest point
_LEAST_BUDGET = 3e6  # nanoseconds that any proposal may cost
_WIDER = 10.0  # times the cost, at most, of the wider sets that a check uses
_SEARCHES = 4  # widenings that find no path at all, before the data count as impossible
_NO_LEAK = 1e-7
_MOST_WIDENINGS = 40  # by when any range has passed the limits, or met its floor and ceiling
_FLAWS = {
    FRACTION: "a state that differs between paths is given a value that is not a whole number",
    NO_HAZARD: "a rate is not a finite number in a state that can be reached",
}
_REMEDY = "Leave out --filter fsp, and a particle filter will be used."


class _Thread(NamedTuple):
    work: Work
    parameters: np.ndarray
    room: np.ndarray  # for `add_bystanders`


@dataclass(frozen=True, eq=False)
class MasterEquation(Divisible):
    """`project` makes one. The first four fields are those of its `Projection`."""

    tree: Tree
    ranges: np.ndarray
    coordinates: tuple[int, ...]
    depth: float
    point: np.ndarray  # a typical one
    typical_cost: float
    budget: float  # parameters at which an evaluation would cost more have a likelihood of 0

    @property
    def settings(self) -> dict[str, Any]:
        return {"filter": "fsp", "particles": None}

    @property
    def cost(self) -> float:
        return self.typical_cost

    @cached_property
    def path_cost(self) -> float:
        """The cost of a path, found by drawing one. That also compiles the code before sampling."""
        terms, nodes = Terms.of(self), len(self.schedule.nodes)
        terms.parameters[:], path = self.point, np.zeros((nodes, self.model.structure.states))
        with self.workspace(np.zeros(0), with_paths=True) as thread:
            self._draw_path(thread, terms, new_stream(0, Purpose.PILOT), path)
            return _CALL + _NODE * nodes + float(thread.work.task[0]["spent"])

    @property
    def states(self) -> int:
        """The size of the largest set."""
        return int(self._projection.sizes.max())

    @property
    def routines(self) -> Routines:
        return Routines(self._evaluate, self._draw_path)

    @contextmanager
    def workspace(self, auxiliary: np.ndarray, with_paths: bool) -> Iterator[_Thread]:
        parameters = self._projection.by_node(self.point)
        work, _alive = self._projection.workspace(parameters, self.budget)
        yield _Thread(
            work, parameters, np.empty(ROOM * (with_paths and self.model.lattice.has_bystanders))
        )

    def part(self, nodes: np.ndarray) -> "MasterEquation":
        """Each unit keeps its stages, in their order, and its share of the budget."""
        schedule, ranges = self.schedule.part(nodes), self.ranges[nodes[self.tree.nodes]]
        own, every = (max(each.units.max() + 1, UNEVEN) for each in (schedule, self.schedule))
        costs = {"typical_cost": self.cost * nodes.mean(), "budget": self.budget * own / every}
        tree = build_tree(self.model, schedule)
        return replace(self, schedule=schedule, tree=tree, ranges=ranges, **costs)

    def truncation_error(self, points: np.ndarray) -> np.ndarray:
        """What wider sets and longer series add to the log-likelihood at each point.

        It is infinite where the evaluation, or that on the wider sets, is too dear to finish.
        """
        return np.array([self._error(point) for point in points])

    def _error(self, point: np.ndarray) -> float:
        projection, error = self._projection, 0.0
        found = projection.solve(point, self.budget)
        while found.cost < math.inf:
            projection = projection.widened(found.strays)
            before, found = found, projection.solve(point, _WIDER * self.budget, found)
            error += (gain := _gain(before, found))
            if found.cost < math.inf and gain <= max(10 * TOLERANCE, 0.1 * error):
                return error
        return math.inf

    @cached_property
    def _projection(self) -> Projection:
        fields = (self.tree, self.ranges, self.coordinates, self.depth)
        return Projection(self.model, self.schedule, *fields)

    @cached_property
    def _last_nodes(self) -> np.ndarray:
        return self.schedule.bounds[1:] - 1

    @cached_property
    def _last_stages(self) -> np.ndarray:
        return self.tree.shown[self._last_nodes]

    def _solve(self, thread: _Thread, parameters: np.ndarray) -> int:
        thread.parameters[:] = self._projection.by_node(parameters)
        return forward(thread.work, self.depth)

    def _evaluate(self, thread: _Thread, terms: Terms, rho: float, stream: np.ndarray) -> float:
        outcome, work = self._solve(thread, terms.parameters), thread.work
        found = work.stages["log_likelihood"][self._last_stages] * self.schedule.copies
        if outcome not in (FINISHED, TOO_DEAR):
            terms.notes[DEATH_NODE] = self.tree.nodes[outcome]
        terms.notes[BROKEN] += bool(work.task[0]["broken"] or work.task[0]["flaw"])
        terms.values[1 - terms.kept, np.arange(len(found))] = found
        return float(found.sum())

    def _draw_path(
        self, thread: _Thread, terms: Terms, stream: np.ndarray, path: np.ndarray
    ) -> None:
        work, lasts = thread.work, self._last_nodes
        if self._solve(thread, terms.parameters) != FINISHED:
            path[:] = math.nan
            return
        lists = np.full((4, max(len(work.stages), len(lasts))), -1)
        arrivals = np.zeros((len(path), len(work.switches) + 1), int)
        work.task["budget"] = math.inf
        draw_cells(work, self.depth, self.tree.shown, lasts, stream, lists, path, arrivals)
        if (lattice := self.model.lattice).has_bystanders:
            changes = np.ascontiguousarray(self.model.structure.changes.T)
            given = (np.array(lattice.jump_of, int), np.zeros(len(changes)), lattice.is_bystander)
            reactions, shown = Reactions(changes, *given), self.tree.shown
            add_bystanders(work, self.depth, reactions, shown, arrivals, thread.room, stream, path)
        work.task["budget"] = self.budget


def project(
    model: CompiledModel,
    dataset: Dataset,
    schedule: Schedule,
    points: np.ndarray,
    most_cost: float = math.inf,
) -> MasterEquation:
    """The likelihood on sets that suffice at all the `points`, the most typical of them first.

    It refuses a model past the limits, or whose evaluation would cost over `most_cost` nanoseconds.
    """
    if obstacle := model.lattice.obstacle or model.lattice.clash(schedule.nodes["fires"]):
        raise _refusal(obstacle)
    allowed = min(most_cost, limits.MAX_PROJECTED_SECONDS * 1e9)
    guess = sketch(model, schedule, points[0])
    if guess.size > limits.MAX_PROJECTED_STATES or guess.cost > allowed:
        raise _too_large(guess.size, allowed, dataset)

    tree = build_tree(model, schedule)
    ranges = np.repeat(guess.states[tree.nodes, None], 2, axis=1)
    moves, weighed = tree.kinds == MOVE, tree.kinds == WEIGH
    for end, extreme in enumerate((np.minimum, np.maximum)):  # experiments may share a move
        extreme.at(ranges[:, end], tree.parents[weighed], ranges[weighed, end])
    ranges[moves] = hull(ranges[moves], ranges[tree.parents[moves]])
    projection = Projection(model, schedule, tree, ranges, _narrowest(model, ranges), _DEPTH)
    is_settled, costs = False, []
    for point in points:
        limit = allowed * (_DEARER if is_settled else 1)
        projection, found = _cover(projection, point, is_settled, limit, dataset)
        is_settled |= found.log_likelihood > -math.inf
        costs.append(found.cost)
    cost = _CALL + projection.solve(points[0], allowed).cost
    if cost > allowed:
        raise _too_large(projection.sizes.max(), allowed, dataset)
    budget = max(_DEARER * max(cost, *costs), _LEAST_BUDGET)
    fields = (projection.ranges, projection.coordinates, projection.depth)
    return MasterEquation(model, schedule, tree, *fields, points[0], cost, budget)


def _cover(
    projection: Projection, point: np.ndarray, is_settled: bool, limit: float, dataset: Dataset
) -> tuple[Projection, Solution]:
    """Sets that are large enough at a point. Once `is_settled`, they are only ever added to."""

    def solve(trial: Projection, like: Solution | None = None) -> Solution:
        found = trial.solve(point, _WIDER * limit, like)
        if found.cost == math.inf:
            raise _too_large(trial.sizes.max(), limit, dataset)
        if found.flaw and not is_settled:
            raise _refusal(_FLAWS[found.flaw])
        return found

    given, first = projection, solve(projection)
    found, is_cut, searches = first, is_settled, 0
    for _ in range(_MOST_WIDENINGS):
        wide = projection.widened(found.strays)
        full = solve(wide, found)
        if full.log_likelihood == -math.inf:
            searches += is_settled or full.leak < _NO_LEAK
            if searches == _SEARCHES:
                break
            projection, found = wide, full
            continue
        if is_cut and _gain(found, full) < TOLERANCE:
            return projection, found
        ranges = wide.surveyed(point, full)
        if ranges is None:
            projection, found, is_cut = wide, full, is_settled
            continue
        if is_settled:
            cut = replace(given, ranges=hull(given.ranges, ranges))
        else:
            cut = replace(given, ranges=ranges, coordinates=_narrowest(given.model, ranges))
        # A survey sees neither what the series leave out, nor what comes and goes very quickly.
        for projection in (cut, replace(cut, depth=wide.depth), wide):
            found, is_cut = solve(projection), True
            if _gain(found, full) < TOLERANCE / 2:
                break
        if found.cost > 2 * limit:
            raise _too_large(projection.sizes.max(), limit, dataset)
    return (given, first) if is_settled else (projection, found)


def _narrowest(model: CompiledModel, ranges: np.ndarray) -> tuple[int, ...]:
    """The coordinates that give the smallest boxes: the widest first, which keeps bands thin."""
    chosen = model.lattice.coordinates((ranges[:, 1] - ranges[:, 0]).mean(axis=0))
    return tuple(sorted(chosen, key=lambda i: -np.ptp(ranges[..., i])))


def _gain(narrow: Solution, wide: Solution) -> float:
    """How much wider sets change the log-likelihood, either way: small boxes can also gain."""
    is_same = wide.log_likelihood == narrow.log_likelihood
    return 0.0 if is_same else abs(wide.log_likelihood - narrow.log_likelihood)


def _refusal(cause: str) -> InputError:
    return InputError(f"the master equation cannot be used: {cause}", _REMEDY)


def _too_large(states: float, allowed: float, dataset: Dataset) -> InputError:
    count = f"{states:,.0f}" if states < 1e12 else f"{states:.0e}"
    if states > limits.MAX_PROJECTED_STATES:
        why = f"and the limit is {limits.MAX_PROJECTED_STATES:,}"
    else:
        why = f"and one likelihood would take over {allowed / 1e9:.2g} seconds or too much memory"
    return InputError(
        f"the master equation needs {count} states or more for these data, {why}",
        _REMEDY,
        Source(dataset.file),
    )
