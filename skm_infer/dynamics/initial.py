"""The initial state, as a function of one standard normal for each uncertain state."""

from collections.abc import Callable

from skm_infer.codegen.frame import Frame, Node, Vector
from skm_infer.distributions.poisson_quantile import poisson_quantile
from skm_infer.dynamics import events
from skm_infer.network.model import Law
from skm_infer.tracing.matrices import Matrix
from skm_infer.tracing.program import SCIPY_PREFIX, external
from skm_infer.tracing.special import exp, log, normal_cdf
from skm_infer.tracing.values import (
    Number,
    Value,
    any_lane,
    floor,
    is_varying,
    maximum,
    nearest,
    where,
)


class Start:
    """The initial state of the experiment that begins at a node."""

    def __init__(self, frame: Frame, node: Node) -> None:
        self._frame, self._moment = frame, events.moment_of(node)

    def state(self, z: Vector, whole: bool = False) -> Vector:
        """Species are at least 0, and whole if `whole`, but for constants that do not react."""
        system, x = self._frame.system, self._unbounded(z)
        for i, initial in enumerate(system.initials):
            is_constant = not isinstance(initial, Law) and initial.is_number
            if whole and system.is_species[i] and (system.reacts[i] or not is_constant):
                x[i] = nearest(x[i])
        return self._frame.at_least(x, 0)

    def linearised(self, about: Vector) -> tuple[Vector, Matrix]:
        """m and G such that the state is near m + G z, for z near a point.

        The slopes are secants, wide enough to span the steps of a discrete distribution.
        """
        frame = self._frame
        low, high = (self._unbounded([z + offset for z in about]) for offset in (-0.5, 0.5))
        mean = list(low)
        noise = [[0] * len(frame.system.uncertain) for _ in mean]
        for j, i in enumerate(frame.system.uncertain):
            noise[i][j] = high[i] - low[i]
            mean[i] = 0.5 * (low[i] + high[i]) - noise[i][j] * about[j]
        return mean, frame.algebra.matrix(noise)

    def _unbounded(self, z: Vector) -> Vector:
        frame, normals = self._frame, iter(z)
        x = []
        for initial in frame.system.initials:
            if isinstance(initial, Law):
                arguments = frame.evaluate(initial.arguments, [], self._moment)
                x.append(_QUANTILES[initial.family](next(normals), *arguments))
            else:
                x += frame.evaluate([initial], [], self._moment)
        return x


def _scipy(name: str, *arguments: Number) -> Number:
    return external(SCIPY_PREFIX + name, *arguments)


def _count_quantile(z: Value, above: Number, cdf: Callable[..., Number], *given: Number) -> Number:
    """The least count whose `cdf(count, *given)` reaches that of z, by bisection up to a bound."""
    program, level = z.program, normal_cdf(z)
    varying = is_varying(z, *given)
    low, high = program.cell(-1, varying=varying), program.cell(above, varying=varying)
    for _ in program.loop(0, 48):
        with program.when(any_lane(high.value - low.value > 1)):
            middle = maximum(floor(0.5 * (low.value + high.value)), 0)
            reached = cdf(middle, *given) >= level
            low.value = where(reached, low.value, middle)
            high.value = where(reached, middle, high.value)
    return high.value


def _binomial(z: Value, trials: Number, chance: Number) -> Number:
    def cdf(k: Number, n: Number, p: Number) -> Number:
        return where(k >= n, 1, _scipy("betainc", n - k, k + 1, 1 - p))

    trials = nearest(trials)
    return _count_quantile(z, trials, cdf, trials, chance)


def _negative_binomial(z: Value, mean: Number, size: Number) -> Number:
    def cdf(k: Number, n: Number, p: Number) -> Number:
        return _scipy("betainc", n, k + 1, p)

    above = floor(100 * (1 + mean + mean / size))
    return _count_quantile(z, above, cdf, size, size / (size + mean))


_QUANTILES: dict[str, Callable[..., Number]] = {
    "normal": lambda z, mean, sd: mean + sd * z,
    "lognormal": lambda z, log_mean, log_sd: exp(log_mean + log_sd * z),
    "halfnormal": lambda z, sd: -sd * _scipy("ndtri", 0.5 * normal_cdf(-z)),
    "student_t": lambda z, df, mean, scale: mean + scale * _scipy("stdtrit", df, normal_cdf(z)),
    "exponential": lambda z, rate: -log(normal_cdf(-z)) / rate,
    "gamma": lambda z, structure, rate: _scipy("gammainccinv", structure, normal_cdf(-z)) / rate,
    "beta": lambda z, a, b: _scipy("betaincinv", a, b, normal_cdf(z)),
    "uniform": lambda z, a, b: a + (b - a) * normal_cdf(z),
    "loguniform": lambda z, a, b: a * exp(log(b / a) * normal_cdf(z)),
    "poisson": lambda z, mean: poisson_quantile(mean, z),
    "binomial": _binomial,
    "negbinomial": _negative_binomial,
}
