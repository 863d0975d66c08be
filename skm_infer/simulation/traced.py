"""A dynamics' own traced step, as the simulators' engine calls it. It needs no other simulator."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy

from skm_infer import limits
from skm_infer.codegen.calling import Binding, aligned_zeros
from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.compiler import TracedModel
from skm_infer.codegen.frame import Frame, Moment, Node, Step
from skm_infer.codegen.simulation_program import counted_reactions
from skm_infer.dynamics.base import Dynamics, Simulator
from skm_infer.dynamics.lookahead import Lookahead
from skm_infer.dynamics.particles import Block
from skm_infer.errors import InputError
from skm_infer.network.algebra import noisy_reactions
from skm_infer.network.model import FiringCount, Law, Network, Observation
from skm_infer.simulation.plan import Plan, rows_of
from skm_infer.tracing.values import LANES, is_finite, lane, where

_ANY_PRIOR = Law("normal", (sympy.S.Zero, sympy.S.One))  # marks a parameter that runs supply


class TracedStep:
    """It reads the engine's vector of values, extended by some parameters and the step's length."""

    def __init__(self, plan: Plan, noiseless: bool) -> None:
        if len(plan.network.states) > limits.MAX_FITTED_STATES:
            is_own = plan.dynamics.simulator is Simulator.TRACED
            having = "" if is_own else " with noisy rates or bursts"
            raise InputError(
                f"the model has {len(plan.network.states):,} states, and the {plan.dynamics.name} "
                f"dynamics take at most {limits.MAX_FITTED_STATES}{having}",
                "Use --dynamics " + ("ode." if noisy_reactions(plan.network) else "exact or ode."),
            )
        pairs = zip(plan.network.parameters, plan.parameters.T, strict=True)
        self._supplied = [p.prior is not None or (given != p.value).any() for p, given in pairs]
        self._plan, self._model = plan, _model(plan.network, tuple(self._supplied))
        self._noiseless = noiseless
        self.innovations = aligned_zeros(
            (plan.dynamics.innovations(self._model.structure), LANES), np.float32
        )

    @property
    def stops(self) -> np.ndarray:
        """The times at which a hazard jumps, if no step may span one."""
        plan, times = self._plan, self._model.structure.switch_times
        return times[
            (plan.start < times) & (times < plan.times[-1]) & plan.dynamics.stops_at_switches
        ]

    def extended(self, starts: np.ndarray, runs: range) -> np.ndarray:
        """The runs' first values, with what the step reads after them."""
        given = rows_of(self._plan.parameters, runs)[:, self._supplied]
        return np.hstack([starts, np.resize(given, (len(runs), given.shape[1])), starts[:, :1]])

    def bind(self, values: np.ndarray) -> Binding:
        """To a vector of values. A call's argument is the place of the step's length in it."""
        entries: dict[Slot, np.ndarray | int] = {
            Slot.PARAMETERS: values[-1 - sum(self._supplied) :],
            Slot.PARTICLES: values,
            Slot.NODES: np.zeros(1, self._model.structure.node_type),
            Slot.INNOVATIONS: self.innovations,
            Slot.COUNT: LANES,
            Slot.JUMP_LIMIT: limits.MAX_RUN_STEPS,
        }
        code = self._model.compile(take_step, self._plan.dynamics, self._noiseless)
        return Binding(code, entries)


def take_step(frame: Frame, dynamics: Dynamics, noiseless: bool) -> None:
    """Move the states and counters. If they would not be finite, make the length NaN instead."""
    structure, values = frame.structure, frame.array(Slot.PARTICLES)
    first = frame.argument - frame.argument
    block = Block(Lookahead(frame, Node(frame, first)), first, dynamics)
    places = np.argsort(structure.positions).tolist()
    block.state.values = before = [values[place] for place in places]
    *inputs, time = (values[structure.states + k] for k in range(structure.inputs + 1))
    length = values[frame.argument]
    step = Step(Moment(time, inputs), length, first, first, first + 1)
    if noiseless:
        block.state.values = dynamics.linearised(frame, before, step).mean
    else:
        block.advance(step)
    after = [lane(x, 0) for x in block.state.values]
    is_sound = is_finite(sum(after))
    for place, new, old in zip(places, after, before, strict=True):
        values[place] = where(is_sound, new, old)
    values[frame.argument] = where(is_sound, length, math.nan)


@lru_cache(maxsize=16)
def _model(network: Network, supplied: tuple[bool, ...]) -> TracedModel:
    """The network's motion alone: the engine sees to its start, its events and its observations."""
    counted = sympy.Add(*map(FiringCount, counted_reactions(network)))
    pairs = zip(network.parameters, supplied, strict=True)
    bare = replace(
        network,
        species=tuple(replace(species, initial=sympy.S.Zero) for species in network.species),
        parameters=tuple(replace(p, prior=_ANY_PRIOR) if varies else p for p, varies in pairs),
        events=(),
        observations=(Observation(("counted",), Law("normal", (counted, sympy.S.One))),),
    )
    return TracedModel(bare)
