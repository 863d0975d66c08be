"""The schedule as a tree of stages, in which experiments share all that they have in common.

A stage turns its parent's distribution of the state into its own. Experiments follow the same
stages until their starts, inputs, times or data differ, so identical ones cost nothing more.
"""

from dataclasses import dataclass

import numpy as np

from skm_infer.codegen.compiled import Structure
from skm_infer.likelihoods.schedule import Schedule

# Draw the initial state; let reactions fire up to a node; fire its events; weigh by its data;
# reset the counters, and fire the events whose conditions hold just after it.
START, MOVE, ARRIVE, WEIGH, LEAVE = range(5)

_BOOKKEEPING = {"first_point", "last_point", "first_row", "end_row", "first_innovation"}
_BOOKKEEPING |= {"is_end", "has_pivots", "target", "dt", "means", "replicates"}
_GAP_BITS = 36  # gaps that agree this far differ by the rounding of the times alone


@dataclass(frozen=True, eq=False)
class Tree:
    """A parent comes before its children."""

    kinds: np.ndarray  # (stages,)
    parents: np.ndarray  # (stages,) -1 for a start
    previous: np.ndarray  # (stages,) the parent, or the stage from which a chain of moves leaves
    nodes: np.ndarray  # (stages,) where the stage takes place, in one of its experiments
    gaps: np.ndarray  # (stages,) how long a move lasts
    regimes: np.ndarray  # (stages,) moves in the same regime have the same hazards
    groups: np.ndarray  # (stages,) and in the same group the same gap too; -1 for other stages
    shown: np.ndarray  # (nodes,) the stage whose state a path reports

    def split(self, parts: int) -> tuple["Tree", np.ndarray]:
        """The tree with each move cut into equal parts, and the stage that each new one is from."""
        counts = np.where(self.kinds == MOVE, parts, 1)
        owners, last = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - 1
        parents = np.arange(len(owners)) - 1
        parents[last - counts + 1] = np.where(self.parents < 0, -1, last[self.parents])
        kinds, nodes, gaps, regimes, groups = (
            each[owners] for each in (self.kinds, self.nodes, self.gaps, self.regimes, self.groups)
        )
        tree = Tree(kinds, parents, parents, nodes, gaps / parts, regimes, groups, last[self.shown])
        return tree, owners


def build_tree(structure: Structure, schedule: Schedule, chained: bool) -> Tree:
    """If `chained`, of the moves that leave one stage each goes on from the next shorter one."""
    nodes = schedule.nodes
    fields = [nodes[name] for name in nodes.dtype.names or () if name not in _BOOKKEEPING]
    settings, rows = _labels(*fields).tolist(), _labels(schedule.values).tolist()
    arrives = nodes["fires"].any(axis=1) | (structure.triggers > 0)
    resets = nodes["resets_counts"].reshape(len(nodes), -1).any(axis=1) & structure.counts_firings
    leaves = (resets | (structure.triggers > 0)) & (nodes["is_end"] == 0)
    columns = (*(nodes[name] for name in ("time", "is_start", "first_row", "end_row")), arrives)

    known: dict[tuple, int] = {}
    found: list[tuple[int, int, int]] = []
    shown, here = [], -1

    def follow(kind: int, parent: int, node: int, key: object) -> int:
        stage = known.setdefault((kind, parent, key), len(found))
        if stage == len(found):
            found.append((kind, parent, node))
        return stage

    for node, (time, is_start, first, end, has_events) in enumerate(zip(*columns, strict=True)):
        setting = settings[node]
        here = follow(START, -1, node, setting) if is_start else follow(MOVE, here, node, time)
        if has_events:
            here = follow(ARRIVE, here, node, setting)
        if end > first:
            here = follow(WEIGH, here, node, (setting, *rows[first:end]))
        shown.append(here)
        if leaves[node]:
            here = follow(LEAVE, here, node, setting)

    kinds, previous, places = np.array(found).T
    times, parents = nodes["time"][places], previous.copy()
    if chained:
        moves = np.flatnonzero(kinds == MOVE)
        moves = moves[np.lexsort((times[moves], parents[moves]))]
        has_shorter = parents[moves[1:]] == parents[moves[:-1]]
        parents[moves[1:][has_shorter]] = moves[:-1][has_shorter]
    order = np.argsort(times, kind="stable")
    renamed = np.argsort(order)
    parents, previous = (np.where(old < 0, -1, renamed[old])[order] for old in (parents, previous))
    kinds, places = kinds[order], places[order]
    grouping = _group(structure, nodes, kinds, parents, places)
    return Tree(kinds, parents, previous, places, *grouping, renamed[shown])


def _group(
    structure: Structure,
    nodes: np.ndarray,
    kinds: np.ndarray,
    parents: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stages' gaps, regimes and groups."""
    is_move, times = kinds == MOVE, nodes["time"][places]
    gaps = np.where(is_move, times - times[parents], 0)
    # The totals of conservation laws are set at a start, and only timed events change them.
    sets_totals = (kinds == START) | ((kinds == ARRIVE) & nodes["fires"][places].any(axis=1))
    origins = np.where(sets_totals, np.arange(len(kinds)), parents)
    while (origins != origins[origins]).any():
        origins = origins[origins]
    switches = np.searchsorted(structure.switch_times, times - 0.5 * gaps)
    regimes = _labels(origins, switches, nodes["inputs"][places - 1])
    fractions, exponents = np.frexp(gaps)
    groups = np.full(len(kinds), -1)
    keys = (regimes, np.rint(fractions * 2.0**_GAP_BITS) * 2.0**exponents)
    groups[is_move] = _labels(*(key[is_move] for key in keys))
    return gaps, regimes, groups


def _labels(*columns: np.ndarray) -> np.ndarray:
    """0, 1, 2 and so on, such that rows have the same label if they agree bit for bit."""
    table = np.ascontiguousarray(np.column_stack(columns), float)
    return np.unique(table.view(f"V{8 * table.shape[1]}").ravel(), return_inverse=True)[1]
