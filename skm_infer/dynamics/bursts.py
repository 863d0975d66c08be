"""The sizes of geometric bursts, under the dynamics that count molecules."""

import math

from skm_infer.codegen.frame import Frame, Moment, Vector
from skm_infer.dynamics.gaussian import Quadratic, Weight
from skm_infer.dynamics.particles import Block
from skm_infer.dynamics.rate_noise import INNOVATIONS, log_gamma_draw
from skm_infer.dynamics.uniforms import Uniforms
from skm_infer.tracing.special import exp, log, log1p
from skm_infer.tracing.values import Number, any_lane, floor, is_finite, maximum, minimum, where

_TILTS = (0.6, 4.0)  # of a guided burst's mean; at a half, the weights would have infinite variance


def with_single_bursts(
    block: Block, chosen: Vector, moment: Moment, psi: Quadratic | None, uniforms: Uniforms
) -> Vector:
    """`chosen` has a 1 for the reaction that fires. Its flows are given the bursts' sizes.

    A size is drawn geometric, about its mean given psi were it normal, and weighed for that.
    """
    frame, counts = block.frame, list(chosen)
    bursts = frame.system.bursts
    means = frame.evaluate([burst.mean for burst in bursts], block.state.values, moment)
    for burst, mean in zip(bursts, means, strict=True):
        fires, uniform = (chosen[burst.reaction] > 0) & (mean > 0), uniforms.next()
        size, ratio = frame.program.cell(0), frame.program.cell(0)
        with frame.program.when(any_lane(fires)):
            tilt = 1 if psi is None else _tilt(psi, burst.position, mean)
            decay = log1p(1 / (mean * where(block.is_defensive, 1, tilt)))
            size.value = drawn = where(fires, floor(-log(uniform) / decay), 0)
            if psi is not None:
                at_zero = log1p(mean * tilt) - log1p(mean)
                ratio.value = where(fires, at_zero + drawn * (at_zero - log(tilt)), 0)
        block.weigh_guidance(Weight(ratio.value))
        counts[burst.flow] = where(is_finite(mean), size.value, math.nan)
    return counts


def flow_means(frame: Frame, x: Vector, moment: Moment, counts: Vector, z: Vector) -> Vector:
    """For each burst, given its reaction's count n: the molecules are Poisson with this mean.

    A sum of n geometric numbers is negative binomial, which is Poisson with a gamma mean.
    """
    bursts, found = frame.system.bursts, []
    means = frame.evaluate([burst.mean for burst in bursts], x, moment)
    for k, (burst, mean) in enumerate(zip(bursts, means, strict=True)):
        count, gamma = counts[burst.reaction], frame.program.cell(0)
        with frame.program.when(any_lane(count > 0)):
            own = z[INNOVATIONS * k :][:INNOVATIONS]
            gamma.value = where(count > 0, exp(log_gamma_draw(frame, maximum(count, 1), own)), 0)
        found.append(mean * gamma.value)
    return found


def _tilt(psi: Quadratic, position: int, mean: Number) -> Number:
    slope, curvature = psi.gradient[position, 0], maximum(psi.precision[position, position], 0)
    tilt = 1 + (1 + mean) * (slope - curvature * mean) / (1 + curvature * mean * (1 + mean))
    return where(is_finite(tilt), minimum(maximum(tilt, _TILTS[0]), _TILTS[1]), 1)
