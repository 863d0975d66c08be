"""The jump process itself."""

import math

import numpy as np

from skm_infer.codegen.compiled import Slot, Structure
from skm_infer.codegen.frame import Frame, Moment, Rates, Step, Vector, difference, total
from skm_infer.dynamics import events
from skm_infer.dynamics.base import Simulator
from skm_infer.dynamics.bursts import with_single_bursts
from skm_infer.dynamics.gaussian import Weight
from skm_infer.dynamics.jumps import Jumps, after_firing, hazard_factors
from skm_infer.dynamics.lna import LocalStep
from skm_infer.dynamics.particles import Block
from skm_infer.dynamics.triggers import next_switch
from skm_infer.dynamics.uniforms import Uniforms
from skm_infer.network.algebra import require_steady_rates
from skm_infer.network.model import Network
from skm_infer.network.switches import END_MARGIN
from skm_infer.tracing.program import Program
from skm_infer.tracing.special import log
from skm_infer.tracing.values import (
    INTEGER,
    MASK,
    Number,
    any_lane,
    dot,
    maximum,
    minimum,
    negate,
    where,
)

_FAR = 1e50  # from 1, for a product that must not overflow


class JumpProcess(Jumps):
    """One reaction at a time. A step only renews the lookahead, unless something else moves."""

    name = "exact"
    simulator = Simulator.JUMPS
    linearised = LocalStep
    innovations_are_seeds = True
    stops_at_switches = True

    def innovations(self, structure: Structure) -> int:
        return structure.noisy_variables + 2  # two seed the step's stream of uniforms

    def require(self, network: Network) -> None:
        super().require(network)
        require_steady_rates(network)

    def depends_on_step(self, structure: Structure) -> bool:
        return structure.varies_between_jumps

    def costs(self, structure: Structure, jumps: np.ndarray, lookahead: float) -> np.ndarray:
        rounds = 1.2 + jumps + 1.5 * np.sqrt(jumps)  # a block waits for its busiest lane
        return rounds * (35 + 3 * structure.reactions + lookahead)

    def fire_reactions(self, block: Block, step: Step, rates: Rates, innovations: Vector) -> None:
        """Gillespie's direct method on the conditioned hazards, which are held between jumps."""
        frame, program = block.frame, block.frame.program
        uniforms = Uniforms(frame, innovations)
        left, watch = program.cell(step.dt), _Watch(block, step, rates)
        going = program.cell(block.log_weight.value > -math.inf, MASK)
        rounds = program.cell(0, INTEGER, varying=False)
        limit, guidance = frame.count(Slot.JUMP_LIMIT), _Product(program)
        for _ in program.repeat(lambda: any_lane(going.value) & (rounds.value < limit)):
            x, horizon = block.state.values, _horizon(frame, step, left.value)
            hazards = _Hazards(frame, x, step, left.value)
            horizon = watch.until_switch(left.value, horizon)
            rates = hazards.averaged(horizon)
            psi = block.lookahead.psi_before(step, x, rates, left.value)
            factors = hazard_factors(frame, psi, rates, one_by_one=True)
            own = _of_jumps(frame, rates)
            guided = [hazard * f for hazard, f in zip(own, factors, strict=True)]
            proposed = events.choose(block.is_defensive, own, guided)

            exponential = -log(uniforms.next())
            rate = abs(sum(proposed))  # -0.0 would turn time back
            fires = going.value & (exponential < rate * horizon)
            elapsed = where(fires, exponential / rate, where(going.value, horizon, 0))
            chosen = _choose(proposed, uniforms.next(), fires)
            if any(factor != 1 for factor in factors):
                surplus = where(going.value, (sum(guided) - sum(own)) * elapsed, 0)
                block.weigh_guidance(Weight(surplus))
                guidance.times(where(fires, dot(chosen, factors), 1))
            if hazards.vary:
                surplus = (sum(own) - sum(_of_jumps(frame, hazards.averaged(elapsed)))) * elapsed
                ratio = dot(chosen, hazards.after(elapsed).hazards) / dot(chosen, rates.hazards)
                block.weigh(Weight(where(going.value, surplus, 0) + log(where(fires, ratio, 1))))

            if frame.system.bursts:
                moment = hazards.moment(elapsed if hazards.vary else 0)
                chosen = with_single_bursts(block, chosen, moment, psi, uniforms)
            block.state.values = after_firing(frame, x, chosen)
            left.value -= elapsed
            watch.test(left.value)
            going.value &= left.value > 0
            rounds.value += 1
        block.weigh_guidance(Weight(-guidance.log()))
        block.weigh(Weight(where(going.value, math.nan, 0)))


def _of_jumps(frame: Frame, rates: Rates) -> Vector:
    """The hazards, with 0 for the flows of bursts."""
    return [
        h if jumps else 0 for h, jumps in zip(rates.hazards, frame.structure.is_jump, strict=True)
    ]


def _horizon(frame: Frame, step: Step, left: Number) -> Number:
    """How long hazards are held at most. Those that must hit exact data grow as it nears."""
    if not frame.system.exact_columns:
        return left
    return where(step.is_last & (left > step.dt * (1 / 32)), 0.5 * left, left)


def _choose(hazards: Vector, uniform: Number, fires: Number) -> Vector:
    """1 for the reaction that fires, and 0 for the others."""
    level, reached, pending, chosen = uniform * sum(hazards), 0, True, []
    for hazard in hazards:
        reached += hazard
        chosen.append(where((level < reached) & pending & fires, 1, 0))
        pending &= negate(level < reached)
    return chosen


class _Product:
    """A running product. A log of every factor would add a tenth to a jump's time."""

    def __init__(self, program: Program) -> None:
        self._program, self._log, self._rest = program, program.cell(0), program.cell(1)

    def times(self, factor: Number) -> None:
        self._rest.value = rest = self._rest.value * factor
        with self._program.when(any_lane((rest > _FAR) | (rest < 1 / _FAR))):
            self._log.value, self._rest.value = self.log(), 1

    def log(self) -> Number:
        return self._log.value + log(self._rest.value)


class _Watch:
    """Events' conditions between jumps, at some time `left` before the end of a step.

    Variables move only once the step's jumps are done, so clocks are put forward for a test.
    """

    def __init__(self, block: Block, step: Step, rates: Rates) -> None:
        self._block, self._step, system = block, step, block.frame.system
        pairs = zip(system.states, rates.own_drift, strict=True)
        self._speeds = [drift if x in system.settled.clocks else 0 for x, drift in pairs]

    def until_switch(self, left: Number, horizon: Number) -> Number:
        """The horizon, cut at any switch that an event has brought into the step."""
        frame, end = self._block.frame, self._step.ends.time
        if not any(switch.has(*frame.system.states) for switch in frame.system.settled.foreseen):
            return horizon
        x = total(self._block.state.values, self._lead(end - left))
        stop = next_switch(frame, x, self._step.between(end - left, end))
        return where(stop < end, minimum(horizon, stop - (end - left)), horizon)

    def test(self, left: Number) -> None:
        """Short of the step's end, whose own events come later."""
        block, step, end = self._block, self._step, self._step.ends.time
        if block.frame.system.triggered:
            time = maximum(end - maximum(left, END_MARGIN * abs(end)), step.begins.time)
            block.state.values = total(block.state.values, self._lead(time))
            block.triggers.fire(Moment(time, step.begins.inputs), jumped=True)
            block.state.values = difference(block.state.values, self._lead(time))

    def _lead(self, time: Number) -> Vector:
        return [speed * (time - self._step.begins.time) for speed in self._speeds]


class _Hazards:
    """The hazards at a fixed state, from `left` before the end of a step onwards."""

    def __init__(self, frame: Frame, x: Vector, step: Step, left: Number) -> None:
        self._frame, self._x, self._step, self._left = frame, x, step, left
        self.vary = frame.system.varies_with_time(frame.system.hazards)

    def moment(self, wait: Number) -> Moment:
        """Just inside the step, so that a switch at either end counts on the right side."""
        step = self._step
        into = (step.dt - self._left + wait) * (1 - 2e-9) + 1e-9 * step.dt
        return Moment(step.begins.time + into, step.begins.inputs)

    def after(self, wait: Number) -> Rates:
        return self._frame.rates(self._x, self.moment(wait if self.vary else 0))

    def averaged(self, duration: Number) -> Rates:
        """By Simpson's rule, if they vary."""
        first = self.after(0)
        if not self.vary:
            return first
        later = (self.after(0.5 * duration).hazards, self.after(duration).hazards)
        hazards = [dot(h, (1 / 6, 4 / 6, 1 / 6)) for h in zip(first.hazards, *later, strict=True)]
        return Rates(first.system, hazards, first.own_drift, first.noises)
