"""The true density of a row of data. Weights use this, whatever the proposal assumed."""

import math
from collections.abc import Callable

from skm_infer.codegen.frame import Frame, Moment, Vector
from skm_infer.distributions.poisson_quantile import log_poisson
from skm_infer.tracing.matrices import Algebra, Factor
from skm_infer.tracing.special import (
    LOG_TWO_PI,
    log,
    log1p,
    log_gamma,
    log_rising,
    times_log,
)
from skm_infer.tracing.values import Number, dot, is_finite, maximum, nearest, where


def log_density(frame: Frame, x: Vector, moment: Moment, row: Vector, whole: bool) -> Number:
    """Missing cells count for nothing. If `whole`, species are whole numbers."""
    result = 0
    for measurement in frame.system.measurements:
        arguments = frame.evaluate(measurement.arguments, x, moment)
        values = [row[column] for column in measurement.columns]
        if measurement.family == "mvnormal":
            result += _multivariate_normal(values, arguments)
            continue
        if measurement.family == "exact":  # a move that aimed at it has its density in its weight
            slopes = frame.jacobian(frame.system.slopes(measurement.means), x, moment)[0]
            unit = sum(map(abs, slopes))  # whatever the column's scale, one molecule must matter
            tolerance = where(unit < 1e-3, 1e-4 * unit, 1e-7)
            tolerance += (1e-12 if whole else 1e-7) * abs(values[0])
            term = where(abs(arguments[0] - values[0]) <= tolerance, 0, -math.inf)
        else:
            term = _FAMILIES[measurement.family](values[0], *arguments)
        result += where(is_finite(values[0]), term, 0)
    return result


def factor_present(covariance: Vector, present: Vector) -> Factor:
    """The Cholesky factor of a covariance, given row by row, with I where cells are missing."""
    size, algebra = len(present), Algebra()
    rows = [
        [where(present[i] & present[j], covariance[i * size + j], int(i == j)) for j in range(size)]
        for i in range(size)
    ]
    return algebra.cholesky(algebra.matrix(rows))


def _multivariate_normal(values: Vector, arguments: Vector) -> Number:
    size, algebra = len(values), Algebra()
    present = [is_finite(value) for value in values]
    factor = factor_present(arguments[size:], present)
    gaps = [where(present[i], values[i] - arguments[i], 0) for i in range(size)]
    whitened = algebra.solve(factor, algebra.vector(gaps)).column()
    constant = sum(where(is_present, LOG_TWO_PI, 0) for is_present in present)
    return log(math.prod(factor.reciprocals.column())) - 0.5 * (dot(whitened, whitened) + constant)


def _normal(y: Number, mean: Number, sd: Number) -> Number:
    z = (y - mean) * (1 / sd)
    return -0.5 * (z * z) - (log(sd) + LOG_TWO_PI / 2)


def _lognormal(y: Number, log_mean: Number, log_sd: Number) -> Number:
    return _normal(log(y), log_mean, log_sd) - log(y)


def _student_t(y: Number, df: Number, mean: Number, scale: Number) -> Number:
    z = (y - mean) / scale
    constant = log_rising(0.5 * df, 0.5) - log(scale) - LOG_TWO_PI / 2
    return constant - 0.5 * (df + 1) * log1p(z * z / df)


def _negative_binomial(y: Number, mean: Number, size: Number) -> Number:
    mean = maximum(mean, 0)
    constant = log_rising(size, y) - log_gamma(y + 1)
    return constant + times_log(y, mean) - (y + size) * log1p(mean / size)


def _binomial(y: Number, trials: Number, chance: Number) -> Number:
    trials = nearest(maximum(trials, 0))
    failures = maximum(trials - y, 0)
    ways = log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(failures + 1)
    result = ways + times_log(y, chance) + times_log(failures, 1 - chance)
    return where(y > trials, -math.inf, where((chance < 0) | (chance > 1), math.nan, result))


_FAMILIES: dict[str, Callable[..., Number]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "student_t": _student_t,
    "poisson": log_poisson,
    "negbinomial": _negative_binomial,
    "binomial": _binomial,
}
