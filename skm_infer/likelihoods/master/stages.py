"""The schedule as a tree of stages, in which experiments share all that they have in common.

A stage turns its parent's distribution of the state into its own. Experiments follow the same
stages until their parameters, starts, inputs, times or data differ, so identical ones cost nothing
more.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.likelihoods.schedule import Schedule

START = 0  # draw the initial state
MOVE = 1  # let reactions fire up to a node, or to a switch on the way whose time is not fixed
SWITCH = 2  # fire what such a switch sets off
ARRIVE = 3  # fire a node's events
WEIGH = 4  # by its data
LEAVE = 5  # reset the counters, and fire the events whose conditions hold just after it
DRAW = 6  # and upwards, by its number: make a random assignment, between ARRIVE and WEIGH

# The fields of a node that do not bear on what happens to the state there.
_UNUSED = {"first_point", "last_point", "first_row", "end_row", "first_innovation", "is_end"}
_UNUSED |= {"has_pivots", "target", "dt", "means", "replicates", "inputs", "copies"}
_GAP_BITS = 36  # gaps that agree this far differ by the rounding of the times alone


@dataclass(frozen=True, eq=False)
class Tree:
    """A parent comes before its children, and the stages of one unit lie together."""

    kinds: np.ndarray  # (stages,)
    parents: np.ndarray  # (stages,) -1 for a start
    previous: np.ndarray  # (stages,) the parent, or the stage from which a chain of moves leaves
    nodes: np.ndarray  # (stages,) where the stage takes place or leads, in one of its experiments
    shares: np.ndarray  # (stages,) of the time to the node or switch, that a move takes
    regimes: np.ndarray  # (stages,) labels for the inputs and fixed switches that a move is under
    groups: np.ndarray  # (stages,) and for those together with its gap; -1 for other stages
    shown: np.ndarray  # (nodes,) the stage whose state a path reports

    def split(self, kinds: list[int], shares: list[float]) -> tuple["Tree", np.ndarray]:
        """The tree with these stages in place of each move, and where each new stage is from."""
        is_move = self.kinds == MOVE
        counts = np.where(is_move, len(kinds), 1)
        owners, last = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - 1
        parents = np.arange(len(owners)) - 1
        parents[last - counts + 1] = np.where(self.parents < 0, -1, last[self.parents])
        copied = [each[owners] for each in (self.nodes, self.shares, self.regimes, self.groups)]
        copied.append(last[self.shown])
        tree = Tree(self.kinds[owners], parents, parents, *copied)
        tree.kinds[is_move[owners]] = np.tile(kinds, is_move.sum())
        tree.shares[is_move[owners]] = np.tile(shares, is_move.sum())
        return tree, owners


def build_tree(model: CompiledModel, schedule: Schedule) -> Tree:
    """The schedule's stages. Moves that leave one stage are chained, from shortest to longest.

    They are not if there are bystanders, whose paths are drawn from node to node.
    """
    lattice, nodes = model.lattice, schedule.nodes
    kinds, previous, places, shown = _shared_stages(model, schedule)
    times, parents = nodes["time"][places], previous.copy()
    if not lattice.has_bystanders:
        moves = np.flatnonzero(kinds == MOVE)
        moves = moves[np.lexsort((times[moves], parents[moves]))]
        has_shorter = parents[moves[1:]] == parents[moves[:-1]]
        parents[moves[1:][has_shorter]] = moves[:-1][has_shorter]

    is_move, gaps = kinds == MOVE, times - times[parents]
    switches = np.searchsorted(model.structure.switch_times, times - 0.5 * gaps)
    units = schedule.units[places]
    regimes = _labels(switches, units, nodes["inputs"][places - 1][:, lattice.is_driving])
    fractions, exponents = np.frexp(gaps[is_move])
    groups = np.full(len(kinds), -1)
    groups[is_move] = _labels(regimes[is_move], np.rint(fractions * 2**_GAP_BITS) * 2.0**exponents)

    order = np.lexsort((times, units))
    renamed = np.argsort(order)
    parents, previous = (np.where(old < 0, -1, renamed[old]) for old in (parents, previous))
    by_stage = (kinds, parents, previous, places, np.ones(len(kinds)), regimes, groups)
    tree = Tree(*[*(each[order] for each in by_stage), renamed[shown]])
    pattern = [MOVE, *[SWITCH, MOVE] * len(lattice.switch_times)]
    return tree.split(pattern, [1] * len(pattern))[0] if lattice.switch_times else tree


def _shared_stages(model: CompiledModel, schedule: Schedule) -> tuple[np.ndarray, ...]:
    """Each distinct stage's kind, parent and node; and each node's shown stage."""
    structure, nodes = model.structure, schedule.nodes
    fields = [nodes[name] for name in nodes.dtype.names or () if name not in _UNUSED]
    settings = _labels(
        *fields, schedule.units, nodes["inputs"][:, model.lattice.is_driving]
    ).tolist()
    inputs, rows = (
        _labels(nodes["time"], nodes["inputs"]).tolist(),
        _labels(schedule.values).tolist(),
    )
    arrives: Any = nodes["fires"].any(axis=1) | (structure.triggers > 0)
    resets = nodes["resets_counts"].any(axis=1)
    leaves = (resets | (structure.triggers > 0)) & (nodes["is_end"] == 0)
    columns = [nodes[name].tolist() for name in ("time", "is_start", "first_row", "end_row")]

    known: dict[tuple, int] = {}
    found: list[tuple[int, int, int]] = []
    shown, here = [], -1

    def follow(kind: int, parent: int, node: int, key: object) -> int:
        stage = known.setdefault((kind, parent, key), len(found))
        if stage == len(found):
            found.append((kind, parent, node))
        return stage

    for node, (time, is_start, first, end) in enumerate(zip(*columns, strict=True)):
        setting = settings[node]
        here = follow(START, -1, node, setting) if is_start else follow(MOVE, here, node, time)
        if arrives[node]:
            here = follow(ARRIVE, here, node, setting)
        for number, event in enumerate(model.lattice.drawing_events):
            if nodes["fires"][node, event]:
                here = follow(DRAW + number, here, node, setting)
        if end > first:
            here = follow(WEIGH, here, node, (setting, inputs[node], *rows[first:end]))
        shown.append(here)
        if leaves[node]:
            here = follow(LEAVE, here, node, setting)
    return *np.array(found).T, np.array(shown)


def _labels(*columns: np.ndarray) -> np.ndarray:
    """0, 1, 2 and so on, such that rows have the same label if they agree bit for bit."""
    table = np.ascontiguousarray(np.column_stack(columns), float)
    return np.unique(table.view(f"V{8 * table.shape[1]}").ravel(), return_inverse=True)[1]
