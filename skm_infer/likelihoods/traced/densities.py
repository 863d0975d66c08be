"""The true density of a row of data. Weights use this, whatever the proposal assumed."""

import math
from dataclasses import replace

from skm_infer.codegen.frame import Frame, Moment, Vector
from skm_infer.codegen.system import Measurement
from skm_infer.distributions.families import of_counts
from skm_infer.tracing.matrices import Algebra, Factor
from skm_infer.tracing.special import LOG_TWO_PI, log
from skm_infer.tracing.values import Number, dot, is_finite, is_varying, where


def log_density(frame: Frame, x: Vector, moment: Moment, row: Vector, whole: bool) -> Number:
    """Missing cells count for nothing. If `whole`, species are whole numbers.

    The row is one of `Experiment.cells`: the values, the limits of censored cells, and any inputs
    that the row has for itself.
    """
    system, moment, result = frame.system, moment_of_row(frame, moment, row), 0
    for measurement in system.measurements:
        values = [row[column] for column in measurement.columns]
        if measurement.family == "mvnormal":
            result += _multivariate_normal(values, frame.evaluate(measurement.arguments, x, moment))
        else:
            term = _log_chance(frame, measurement, x, moment, values[0], whole)
            result += where(is_finite(values[0]), term, 0)
    for measurement in system.censored:
        limit = row[measurement.columns[0]]
        term = frame.program.cell(0, varying=is_varying(*x, *frame.parameters))
        with frame.program.when(is_finite(limit)):  # a tail costs far more than a density
            term.value = _log_chance(frame, measurement, x, moment, limit, whole)
        result += term.value
    return result


def moment_of_row(frame: Frame, moment: Moment, row: Vector) -> Moment:
    """The moment with the row's own inputs, such as its error bars, which close the row."""
    network, inputs = frame.system.network, list(moment.inputs)
    for name, value in zip(network.row_inputs[::-1], row[::-1], strict=False):
        k = network.inputs.index(name)
        inputs[k] = where(is_finite(value), value, inputs[k])
    return replace(moment, inputs=inputs)


def _log_chance(
    frame: Frame, measurement: Measurement, x: Vector, moment: Moment, y: Number, whole: bool
) -> Number:
    """The log density of a value, or the log probability of lying beyond a limit."""
    arguments, relation = frame.evaluate(measurement.arguments, x, moment), measurement.relation
    if measurement.family != "exact":
        noise = of_counts(measurement.family, arguments)
        return noise.log_density(y) if relation == "=" else noise.log_tail(y, relation)
    # A move that aimed at an exact value has that value's density in its own weight.
    slopes = frame.jacobian(frame.system.slopes(measurement.means), x, moment)[0]
    unit = sum(map(abs, slopes))  # whatever the column's scale, one molecule must matter
    tolerance = where(unit < 1e-3, 1e-4 * unit, 1e-7) + (1e-12 if whole else 1e-7) * abs(y)
    gap = y - arguments[0] if "<" in relation else arguments[0] - y
    holds = (abs(gap) <= tolerance) & ("=" in relation) | (gap > tolerance) & (relation != "=")
    return where(holds, 0, -math.inf)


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
