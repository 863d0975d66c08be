"""An observation's likelihood, approximated by a Gaussian in its distribution's centre."""

from typing import NamedTuple

from skm_infer.tracing.special import LOG_TWO_PI, exp, log, normal_cdf
from skm_infer.tracing.values import Number, maximum, minimum, sqrt

# Standard deviations inside a censoring limit, beyond which the probability is 1 to rounding, and
# outside it, beyond which the limit acts as a measured value.
_FAR_INSIDE, _FAR_OUTSIDE = 8.0, -20.0
_TRUSTS = (0.05, 2.0)  # the least and the most by which a moving scale multiplies a precision
_TINY = 1e-300


class Linearised(NamedTuple):
    """The likelihood is near scale * exp(-(residual - weight * d)^2 / 2) if the centre moves by d.

    It shapes proposals and the search for a start. No weight of a particle depends on it.
    """

    weight: Number
    residual: Number
    scale: Number

    @classmethod
    def normal(cls, residual: Number, variance: Number) -> "Linearised":
        """That of normal noise."""
        weight = 1 / sqrt(variance)
        return cls(weight, weight * residual, weight)

    @property
    def likelihood(self) -> Number:
        """Where the centre has not moved."""
        return self.scale * exp(-0.5 * (self.residual * self.residual))

    def tail(self, is_upper: bool, blur: Number) -> "Linearised":
        """For a value known only to lie above or below this one: a Laplace approximation.

        With little noise that likelihood is a step, whose curvature at one point says nothing of
        its width. So the variance `blur`, which the centre itself is likely to have, is added.
        """
        sign, shrink = -1 if is_upper else 1, 1 / sqrt(1 + self.weight * self.weight * blur)
        depth = minimum(sign * self.residual * shrink, _FAR_INSIDE)
        z = maximum(depth, _FAR_OUTSIDE)
        log_chance = log(normal_cdf(z))
        slope = exp(-0.5 * (z * z + LOG_TWO_PI) - log_chance)
        root_curvature = sqrt(slope * (slope + z))
        residual = slope / root_curvature
        return Linearised(
            self.weight * shrink * root_curvature,
            sign * (depth - z - residual),
            exp(log_chance + 0.5 * (residual * residual)),
        )

    def with_moving_scale(self, rate: Number) -> "Linearised":
        """With the true slope, where the log of the noise's scale rises with the centre at a rate.

        A value far below the centre then says much less than a fixed scale would have it say.
        """
        factor = 1 + rate * self.residual / self.weight
        root = sqrt(minimum(maximum(factor, _TRUSTS[0]), _TRUSTS[1]))
        weight = self.weight * root
        return Linearised(weight, self.residual * root - rate / weight, self.scale)

    def mixed(self, likelihood: Number, chance: Number) -> "Linearised":
        """For chance + (1 - chance) * likelihood, with the value and the slope of that mixture."""
        own = (1 - chance) * likelihood
        total = maximum(chance + own, _TINY)
        root_share = sqrt(own / total)
        residual = root_share * self.residual
        scale = total * exp(0.5 * (residual * residual))
        return Linearised(root_share * self.weight, residual, scale)
