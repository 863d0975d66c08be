"""One step of the Poisson leap or of the jump process itself, with conditioned hazards."""

import math

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.kernels import events
from skm_infer.codegen.kernels.densities import log_poisson
from skm_infer.codegen.kernels.frame import Frame, Moment, Rates, Step, Vector, total
from skm_infer.codegen.kernels.gaussian import Quadratic, Weight
from skm_infer.codegen.kernels.particles import Block
from skm_infer.codegen.kernels.poisson import may_be_positive, poisson_quantile
from skm_infer.codegen.tracing.program import Cells
from skm_infer.codegen.tracing.special import log
from skm_infer.codegen.tracing.values import (
    INTEGER,
    MASK,
    Number,
    any_lane,
    dot,
    from_bits,
    is_finite,
    maximum,
    nearest,
    negate,
    sqrt,
    to_bits,
    where,
)
from skm_infer.network.model import TIME

# A conditioned hazard of zero would rule out paths that the model allows, and bias the estimate.
_SMALLEST_FACTOR = 0.1
# Hazards are held between jumps, so they lag as exact data near. This makes up for some of that;
# at 1 the weights would have infinite variance.
_HASTE = 0.3


def leap(block: Block, step: Step, rates: Rates, innovations: Vector) -> None:
    """Poisson counts by inversion, so that they move little when the innovations do."""
    frame, x = block.frame, block.state.values
    means = [hazard * step.dt for hazard in rates.hazards]
    factors = _factors(frame, block.lookahead.psi_before(step, x, rates, step.dt))
    counts = Cells(frame.program, [0] * len(means))
    ratios = Cells(frame.program, [m * (f - 1) for m, f in zip(means, factors, strict=True)])
    for j, (mean, factor, z) in enumerate(zip(means, factors, innovations, strict=True)):
        proposed = mean * where(block.is_blind, 1, factor)
        with frame.program.when(any_lane(may_be_positive(proposed, z))):
            counts[j].value = poisson_quantile(proposed, z)
            ratios[j].value -= counts[j].value * log(factor)
    if frame.shape.exact_weights.any():
        with frame.program.when(step.is_last & block.node.flag("has_pivots")):
            _solve_for_counts(block, _fired(frame, x, counts.values), means, counts, ratios)
    block.weigh_guidance(Weight(sum(ratios.values)))
    block.state.values = _fired(frame, x, counts.values)


def jump(block: Block, step: Step, seeds: Vector) -> None:
    """Gillespie's direct method on the conditioned hazards, which are held between jumps."""
    frame, program = block.frame, block.frame.program
    uniforms = _Uniforms(frame, seeds)
    left = program.cell(step.dt)
    going = program.cell(block.log_weight.value > -math.inf, MASK)
    rounds = program.cell(0, INTEGER, varying=False)
    limit = frame.count(Slot.JUMP_LIMIT)
    if any(condition.has(TIME) for condition in frame.system.conditions):  # such as t > 5, at 5
        block.fire_triggered(_Hazards(frame, block.state.values, step, step.dt).moment(0))
    for _ in program.repeat(lambda: any_lane(going.value) & (rounds.value < limit)):
        x, horizon = block.state.values, _horizon(frame, step, left.value)
        hazards = _Hazards(frame, x, step, left.value)
        horizon = _until_event(frame, step, hazards.moment(0), horizon)
        rates = hazards.averaged(horizon)
        psi = block.lookahead.psi_before(step, x, rates, left.value)
        factors = _factors(frame, psi, one_by_one=True)
        guided = [hazard * f for hazard, f in zip(rates.hazards, factors, strict=True)]
        proposed = events.choose(block.is_blind, rates.hazards, guided)

        wait = -log(uniforms.next()) / abs(sum(proposed))  # -0.0 would turn time back
        fires = going.value & (wait < horizon)
        elapsed = where(fires, wait, where(going.value, horizon, 0))
        chosen = _choose(proposed, uniforms.next(), fires)
        if any(factor != 1 for factor in factors):
            surplus = where(going.value, (sum(guided) - sum(rates.hazards)) * elapsed, 0)
            block.weigh_guidance(Weight(surplus - log(where(fires, dot(chosen, factors), 1))))
        if hazards.vary:
            surplus = (sum(rates.hazards) - sum(hazards.averaged(elapsed).hazards)) * elapsed
            ratio = dot(chosen, hazards.after(elapsed).hazards) / dot(chosen, rates.hazards)
            block.weigh(Weight(where(going.value, surplus, 0) + log(where(fires, ratio, 1))))

        block.state.values = _fired(frame, x, chosen)
        left.value -= elapsed
        block.fire_triggered(hazards.moment(elapsed))
        going.value &= left.value > 0
        rounds.value += 1
    block.weigh(Weight(where(going.value, math.nan, 0)))


def _factors(frame: Frame, psi: Quadratic | None, one_by_one: bool = False) -> Vector:
    """What each hazard is multiplied by, in place of psi(x + S_j) / psi(x).

    The conditioned hazard's factor, 1 + S_j . gradient, is exact for a reaction that only
    counts. One that others can undo is never ruled out by the data, so it is damped more
    gently, by the exact tilt for a balanced pair of opposite reactions. When jumps come one by
    one, psi's curvature also holds back those that would leave its peak with no time to return.
    """
    if psi is None:
        return [1] * frame.shape.reactions
    changes = frame.shape.changes[frame.shape.is_active]
    moves_both_ways = (changes > 0).any(axis=1) & (changes < 0).any(axis=1)
    gradient, factors = psi.gradient.column(), []
    for j, change in enumerate(zip(*frame.system.changes, strict=True)):
        gain = dot(change, gradient)
        factor, least = 1 + gain, _SMALLEST_FACTOR
        if moves_both_ways[changes[:, j] != 0].all():
            factor, least = gain + where(gain > 0, 1, sqrt(1 + gain * gain)), 5 * least
            if one_by_one:
                least = 2 * _SMALLEST_FACTOR
                moved = [(i, x) for i, x in enumerate(change) if x]
                curvature = sum(x * y * psi.precision[i, k] for i, x in moved for k, y in moved)
                pull = maximum(gain, 0)
                factor = (factor + _HASTE * pull) / (1 + maximum(curvature - 2 * pull, 0))
        factors.append(where(is_finite(factor), maximum(factor, least), 1))
    return factors


def _fired(frame: Frame, x: Vector, counts: Vector) -> Vector:
    return total(x, [dot(changes, counts) for changes in frame.system.changes])


def _solve_for_counts(block: Block, x: Vector, means: Vector, counts: Cells, ratios: Cells) -> None:
    """Exact data fix some reactions' counts once the others are drawn: no need to hit them."""
    frame, node, shape = block.frame, block.node, block.frame.shape
    columns = [c for c in frame.system.exact_columns if shape.exact_weights[c].any()]
    exact = [frame.system.exact_columns[column] for column in columns]
    reached = frame.evaluate(exact, x, events.moment_of(node))
    gaps = [node["means"][column] - value for column, value in zip(columns, reached, strict=True)]
    for j, mean in enumerate(means):
        row = frame.row(Slot.PIVOTS, node.index * shape.reactions + j, shape.columns)
        row = [row[column] for column in columns]
        with frame.program.when(dot(row, row) > 0):
            count = nearest(counts[j].value + dot(row, gaps))
            counts[j].value = count
            ratios[j].value = 0
            block.weigh(Weight(where(count < 0, -math.inf, log_poisson(maximum(count, 0), mean))))


def _horizon(frame: Frame, step: Step, left: Number) -> Number:
    """How long hazards are held at most. Those that must hit exact data grow as it nears."""
    if not frame.system.exact_columns:
        return left
    return where(step.is_last & (left > step.dt * (1 / 32)), 0.5 * left, left)


def _until_event(frame: Frame, step: Step, now: Moment, horizon: Number) -> Number:
    """The horizon, cut to end just past an event whose time a parameter or an input gives."""
    times = [event.time for event in frame.system.triggered if event.time is not None]
    for time in frame.evaluate(times, [], now):
        wait = time - now.time + 4e-9 * step.dt
        horizon = where((time > now.time) & (wait < horizon), wait, horizon)
    return horizon


def _choose(hazards: Vector, uniform: Number, fires: Number) -> Vector:
    """1 for the reaction that fires, and 0 for the others."""
    level, reached, pending, chosen = uniform * sum(hazards), 0, fires, []
    for hazard in hazards:
        reached += hazard
        hit = pending & (level < reached)
        chosen.append(where(hit, 1, 0))
        pending &= negate(hit)
    return chosen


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


class _Uniforms:
    """A SplitMix64 stream for each lane, seeded by the bits of two innovations."""

    def __init__(self, frame: Frame, seeds: Vector) -> None:
        seed = self._mix(to_bits(seeds[0])) ^ to_bits(seeds[1])
        self._counter = frame.program.cell(self._mix(seed), INTEGER)

    def next(self) -> Number:
        """Strictly between 0 and 1."""
        self._counter.value += 0x9E3779B97F4A7C15 - 2**64
        one_to_two = from_bits((self._mix(self._counter.value) >> 12) | 0x3FF0000000000000)
        return one_to_two - (1 - 2.0**-53)

    @staticmethod
    def _mix(bits: Number) -> Number:
        bits = (bits ^ (bits >> 30)) * (0xBF58476D1CE4E5B9 - 2**64)
        bits = (bits ^ (bits >> 27)) * (0x94D049BB133111EB - 2**64)
        return bits ^ (bits >> 31)
