"""A compiled model, as the filters and samplers see it: sizes, priors and machine code.

Every kernel is a C function `void kernel(int64 *table, int64 argument)`. The table holds the
addresses of the arrays named by `Slot`, and a few counts. States are in the kernels' own order.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import TYPE_CHECKING, Protocol

import numpy as np

from skm_infer.distributions.prior import Prior
from skm_infer.errors import InputError
from skm_infer.timetable import Counter, Timing

if TYPE_CHECKING:
    from skm_infer.codegen.lattice import Lattice
    from skm_infer.codegen.relaxation import Relaxation


class Slot(IntEnum):
    """The entries of a kernel's table. A point is one end of a step; n counts the states."""

    PARAMETERS = 0  # (parameters,) on the natural scale; (blocks, parameters, LANES) for `kalman`
    NODES = auto()  # (nodes,) of `Structure.node_type`
    VALUES = auto()  # (rows, columns) the data as in `Experiment.cells`, NaN where missing
    REFERENCE = auto()  # (points, n) the path about which proposals are linearised
    GUIDE = auto()  # (points, 2 n + n * n) the guide's gradient, widening and precision
    # Where steps are split, a row is twice as long, and ends with the guide before the split.
    TEMPERING = auto()  # (1,) the power to which a filter raises its psi
    HAZARDS = auto()  # (points, reactions) along the reference path
    PIVOTS = auto()  # (nodes, reactions, columns) firings that close a gap to exact data
    PARTICLES = auto()  # (`Structure.particle_rows`, width)
    INNOVATIONS = auto()  # (rows, the count in whole blocks) single-precision standard normals
    WEIGHTS = auto()  # (width,) for resampling, the largest being 1; log-likelihoods for `kalman`
    TOTALS = auto()  # (len(Total),)
    SCRATCH = auto()  # (`MachineCode.scratch`,) zeros before first use, and one kernel's own
    WIDTH = auto()  # the room for particles, a multiple of LANES
    COUNT = auto()  # the particles in use
    JUMP_LIMIT = auto()  # jumps in one step after which an exact particle counts as exploded


class Total(IntEnum):
    """What `advance` reports about the weights, and the guide's passes about themselves."""

    LOG_LARGEST = 0
    SUM = auto()
    SUM_OF_SQUARES = auto()
    NOT_A_NUMBER = auto()  # positive if some weight was NaN, and so was taken as 0
    GUIDE_FAILS = auto()  # positive if the bridge would do better; only ever under jumps
    MOVED = auto()  # the largest relative change that a sweep made in the reference


class Arrival(IntEnum):
    """What `pinned_bridge` reports about a node. The states begin at `STATE`."""

    LOG_WEIGHT = 0
    HAS_MOVED = auto()  # positive if the next bridge now starts from somewhere else
    STATE = auto()


@dataclass(frozen=True)
class MachineCode:
    """Machine code, and the room that it needs."""

    address: int
    scratch: int


@dataclass(frozen=True, eq=False)
class Structure:
    """What the backend needs to know of a model's structure."""

    state_names: tuple[str, ...]  # the network's states, then the counted reactions
    positions: np.ndarray  # (n,) where each of those stands in the kernels' order
    is_species: np.ndarray  # (n,)
    is_active: np.ndarray  # (n,) whether the state can affect an observation
    changes: np.ndarray  # (n, reactions)
    rank: int  # of the diffusion matrix: the CLE's innovations a step
    bursts: tuple[int, ...]  # the reaction that makes each. The last reactions are their mean flows
    draws: int  # random assignments in events; a node has an innovation for each, after all others
    noisy_reactions: int
    noisy_variables: int
    drifting_variables: int  # those that move with no noise of their own
    uncertain_states: int  # those drawn at the start
    inputs: int
    triggers: int  # events that a condition fires
    has_unshared_events: bool  # some of them at times that differ from particle to particle
    is_steady: bool  # experiments start from the stationary law
    splits_steps: bool  # at a time that a condition names
    has_defensive_particles: bool  # each node then has one more innovation, to pick them
    has_normal_errors: bool  # nearly, and no cell is censored
    counters: tuple[Counter, ...]  # the last of `state_names`
    timings: tuple[tuple[Timing, ...], ...]  # when each timed event fires
    switch_times: np.ndarray  # fixed times at which a hazard or a condition jumps
    varies_between_jumps: bool  # so that even the exact dynamics depend on the step
    is_exact: np.ndarray  # (columns,) observed without error
    has_extra_zeros: np.ndarray  # (columns,) a 0 may say nothing of the state
    continuous_starts: np.ndarray  # (columns, n) the continuous draws that exact columns measure
    exact_weights: np.ndarray  # (columns, n) for exact columns that are fixed sums, else zeros

    def turnovers(self, states: np.ndarray, hazards: np.ndarray) -> np.ndarray:
        """At each point of a path, how often in a unit of time its busiest species is replaced."""
        return (np.abs(hazards) @ np.abs(self.changes.T) / (np.abs(states) + 1)).max(1, initial=0)

    @property
    def states(self) -> int:
        return len(self.state_names)

    @property
    def reactions(self) -> int:
        return self.changes.shape[1]

    @property
    def is_jump(self) -> np.ndarray:
        """(reactions,) false for the mean flows of bursts."""
        return np.arange(self.reactions) < self.reactions - len(self.bursts)

    @property
    def is_seen(self) -> np.ndarray:
        """(reactions,) whether a firing changes a state that can affect an observation."""
        changes = self.changes[self.is_active].any(axis=0)
        np.logical_or.at(changes, list(self.bursts), changes[~self.is_jump])
        return changes & self.is_jump

    @property
    def columns(self) -> int:
        """The observed ones, one for each kind of censored cell, and the rows' own inputs."""
        return len(self.is_exact)

    @property
    def particle_rows(self) -> int:
        """The states, each trigger's last truth value, the log weight and the log lookahead."""
        return self.states + self.triggers + 2

    @property
    def noise_basis(self) -> np.ndarray:
        """(n, rank): how noise moves every state, given how it moves the leading ones."""
        followers = self.changes[self.rank :] @ np.linalg.pinv(self.changes[: self.rank])
        return np.vstack([np.eye(self.rank), followers.round(14)])

    @property
    def node_type(self) -> np.dtype:
        """A node is a time at which something happens, with the equal steps that lead to it.

        Its points run from `first_point`, the state as the previous node left it, to
        `last_point`, the state on arrival. The first node of an experiment has one step of no
        length; its first point holds the standard normals that give the initial state.
        """
        whole = ("first_point", "last_point", "first_row", "end_row", "first_innovation")
        flags = ("is_start", "is_end", "has_pivots")
        return np.dtype(
            [
                *((name, np.int64) for name in (*whole, *flags)),
                ("target", np.int64),  # the node whose observation a bridge aims at
                ("copies", float),  # as in `Experiment`
                ("time", float),
                ("dt", float),
                ("inputs", float, (self.inputs,)),  # from this node on
                ("fires", float, (len(self.timings),)),
                ("resets_counts", float, (len(self.counters),)),  # on leaving
                ("means", float, (self.columns,)),  # over the replicates
                ("replicates", float, (self.columns,)),
            ]
        )


class CompiledModel(Protocol):
    """Kernels are compiled when first asked for."""

    @property
    def structure(self) -> Structure: ...

    @property
    def priors(self) -> tuple[Prior, ...]: ...

    @property
    def lattice(self) -> "Lattice": ...

    @property
    def relaxation(self) -> "Relaxation": ...

    @property
    def compile_seconds(self) -> float: ...

    def refusal(
        self, dynamics: str, is_discrete: bool, require: Callable[..., None]
    ) -> InputError | None:
        """Why the model cannot be fitted under stochastic dynamics of this name and kind.

        `require(network)` raises their own objections.
        """

    def pinning_refusal(self) -> InputError | None:
        """Why its paths cannot be pinned at the nodes, as `mcmc/pinned.py` describes, if so."""

    def compile(self, algorithm: Callable[..., None], *options: Hashable) -> MachineCode:
        """The machine code of `algorithm(frame, *options)`, traced for this model once."""


def independent_rows(matrix: np.ndarray, preferred: Iterable[int]) -> list[int]:
    """A largest set of linearly independent rows, taken greedily in the order given."""
    basis, chosen = np.zeros((0, matrix.shape[1])), []
    for i in preferred:
        rest = matrix[i] - basis.T @ (basis @ matrix[i])
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(matrix[i]):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            chosen.append(int(i))
    return chosen
