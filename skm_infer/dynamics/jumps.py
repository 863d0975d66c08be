"""What the dynamics that count molecules share: conditioned hazards, and Euler steps of sdes."""

from abc import abstractmethod

from skm_infer.codegen.frame import Frame, Rates, Step, Vector, total
from skm_infer.dynamics.base import Dynamics
from skm_infer.dynamics.gaussian import Quadratic
from skm_infer.dynamics.particles import Block
from skm_infer.tracing.values import (
    dot,
    is_finite,
    maximum,
    sqrt,
    where,
)

# A conditioned hazard of zero would rule out paths that the model allows, and bias the estimate.
_SMALLEST_FACTOR = 0.1
# Hazards are held between jumps, so they lag as exact data near. This makes up for some of that;
# at 1 the weights would have infinite variance.
_HASTE = 0.3


class Jumps(Dynamics):
    """Reactions fire a whole number of times. The other states then take an Euler step."""

    is_discrete = True

    @abstractmethod
    def fire_reactions(self, block: Block, step: Step, rates: Rates, innovations: Vector) -> None:
        """Trace the step's reactions. `rates` are those at its beginning."""

    def step(self, block: Block, step: Step) -> None:
        frame, system = block.frame, block.frame.system
        rates, innovations = frame.rates(block.state.values, step.begins), block.innovations(step)
        noisy = [system.position[state] for state in system.in_order(system.noises)]
        self.fire_reactions(block, step, rates, innovations[len(noisy) :])
        pairs = zip(block.state.values, rates.own_drift, strict=True)
        block.state.values = mean = [here + drift * step.dt for here, drift in pairs]
        if noisy:
            scales = [noise * sqrt(step.dt) for noise in rates.noises]
            spread = [[scale * (i == k) for k in noisy] for i, scale in enumerate(scales)]
            noise = frame.algebra.matrix(spread)
            block.diffuse(step, rates, mean, noise, innovations[: len(noisy)])


def hazard_factors(
    frame: Frame, psi: Quadratic | None, rates: Rates, one_by_one: bool = False
) -> Vector:
    """What each hazard is multiplied by, in place of psi(x + S_j) / psi(x).

    The conditioned hazard's factor, 1 + S_j . gradient, is exact for a reaction that only
    counts. One that others can undo is never ruled out by the data, so it is damped more
    gently, by the exact tilt for a balanced pair of opposite reactions, and psi's curvature holds
    it back where it would leave the peak with no time to return.
    """
    if psi is None:
        return [1] * frame.structure.reactions
    changes = frame.structure.changes[frame.structure.is_active]
    moves_both_ways = (changes > 0).any(axis=1) & (changes < 0).any(axis=1)
    gradient, factors = psi.gradient.column(), []
    for j, (change, _) in enumerate(rates.shocks):
        gain = dot(change, gradient)
        factor, least = 1 + gain, _SMALLEST_FACTOR
        own = [j, *(burst.flow for burst in frame.system.bursts if burst.reaction == j)]
        if moves_both_ways[changes[:, own].any(axis=1)].all():
            pull, least = maximum(gain, 0), 2 * _SMALLEST_FACTOR
            factor = gain + where(gain > 0, 1, sqrt(1 + gain * gain)) + _HASTE * one_by_one * pull
            factor /= 1 + maximum(psi.curvature(list(change)) - 2 * pull, 0)
        factors.append(where(is_finite(factor), maximum(factor, least), 1))
    return factors


def after_firing(frame: Frame, x: Vector, counts: Vector) -> Vector:
    return total(x, [dot(changes, counts) for changes in frame.system.changes])
