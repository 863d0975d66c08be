"""Whether a distribution's arguments fit its family, as far as they are known."""

import math
from collections.abc import Callable

import numpy as np
import sympy

from skm_infer.distributions.base import Distribution
from skm_infer.distributions.families import FAMILIES, MODIFIERS, distribution
from skm_infer.distributions.ranges import SCALE
from skm_infer.errors import InputError, Source, suggest
from skm_infer.network.model import Law, Parameter
from skm_infer.network.usage import point_at

Evaluate = Callable[[sympy.Expr], float | None]  # None for what is not a constant


def signature(name: str) -> str:
    """Such as "gamma(shape, rate)"."""
    inner = ["DISTRIBUTION"] if name in MODIFIERS else []
    return f"{name}({', '.join([*inner, *FAMILIES[name].ranges()])})"


def as_far_as_known(law: Law, evaluate: Evaluate, source: Source | None = None) -> Distribution:
    """With NaN for each argument that is not constant. Refuses a law that is not well formed."""
    *modifiers, name = layers = law.family.split(" ")
    if name not in FAMILIES or not MODIFIERS.keys() >= {*modifiers}:
        raise InputError(
            f"there is no distribution called '{name}'",
            f"{suggest(name, FAMILIES)}The families are {', '.join(FAMILIES)}.",
            point_at(source, name),
        )
    if name in MODIFIERS or len({*layers}) < len(layers):
        raise InputError(
            f"{layers[0]} takes a distribution of another family as its first argument",
            f"Write it as {signature(layers[0])}.",
            point_at(source, layers[0]),
        )
    given = len(law.arguments) - sum(len(FAMILIES[each].ranges()) for each in modifiers)
    if given != (wanted := len(FAMILIES[name].ranges())):
        raise InputError(
            f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {given}",
            f"Write it as {signature(name)}.",
            point_at(source, name),
        )
    values = map(evaluate, law.arguments)
    return distribution(law.family, [math.nan if value is None else value for value in values])


def check_distribution(law: Law, evaluate: Evaluate, source: Source | None) -> Distribution:
    """Refuse an unknown family, a wrong number of arguments, or one out of its range."""
    known = as_far_as_known(law, evaluate, source)
    for layer in reversed(known.layers):
        _check_layer(layer, point_at(source, layer.name))
    return known


def _check_layer(known: Distribution, source: Source | None) -> None:
    for name, allowed in known.ranges().items():
        if not math.isnan(value := getattr(known, name)) and not allowed.holds(value):
            raise InputError(
                f"the {name} of {signature(known.name)} must be {allowed.words}, but is {value:g}",
                "For a value without error, write '=' and the value in place of '~ ...'."
                if allowed is SCALE and value == 0
                else "Correct it, and check the order of the arguments.",
                source,
            )
    if known.adds_zeros and not known.is_discrete:
        raise InputError(
            f"{known.name} takes a distribution of counts, and {known.layers[-1].name} is not one",
            "Use a family such as poisson or negbinomial. For values too small to measure, "
            "write the detection limit in the table, as in <20.",
            source,
        )
    low, high = known.bounds
    if low > high if known.is_discrete else low >= high:
        raise InputError(
            f"{signature(known.name)} needs its lower end below its upper end, "
            f"but they are {low:g} and {high:g}",
            "Give the lower end first.",
            source,
        )
    if len(known.layers) > 1 and not np.isnan(known.arguments).any() and not known.can_draw():
        raise InputError(
            f"{known.text('{:g}'.format)} leaves no values that are likely enough to compute with",
            "Move the limits towards the bulk of the distribution.",
            source,
        )


def check_prior(parameter: Parameter, evaluate: Evaluate) -> None:
    """Refuse a bad or discrete prior, or a value that it rules out, as far as is known."""
    if (prior := parameter.prior) is None:
        return
    known = check_distribution(prior, evaluate, parameter.source)
    if known.is_discrete:
        raise InputError(
            f"the prior of '{parameter.name}' is {prior.family}, but priors must be continuous",
            "Use a family such as lognormal, gamma or uniform. An uncertain initial count may be "
            "discrete: species X ~ poisson(50).",
            point_at(parameter.source, known.name),
        )
    lower, upper = known.bounds
    # The ends are allowed: simulating with a rate set to 0 is a fair question to ask.
    if (
        parameter.value is not None
        and not parameter.is_date
        and (parameter.value < lower or parameter.value > upper)
    ):
        raise InputError(
            f"the value {parameter.value:g} of '{parameter.name}' lies outside its "
            f"{prior.family} prior, which runs from {lower:g} to {upper:g}",
            f"Change the value or the prior: param {parameter.name} = VALUE ~ PRIOR.",
            parameter.source,
        )


def check_mvnormal(law: Law, columns: int, evaluate: Evaluate, source: Source | None) -> None:
    """Refuse a covariance that is misshapen, not symmetric or not positive definite."""
    source = point_at(source, "mvnormal")
    if len(law.arguments) != columns + columns**2:
        raise InputError(
            f"mvnormal over {columns} columns needs as many means and a square covariance",
            "Write it as: observe (a, b) ~ mvnormal([A, B], [[4, 1], [1, 9]])",
            source,
        )
    written = law.arguments[columns:]
    values = np.array([evaluate(entry) for entry in written], dtype=float).reshape(columns, -1)
    for i, j in zip(*np.triu_indices(columns, 1), strict=True):
        if written[i * columns + j] != written[j * columns + i] and values[i, j] != values[j, i]:
            raise InputError(
                f"the covariance is not symmetric: row {i + 1}, column {j + 1} differs from "
                f"row {j + 1}, column {i + 1}",
                "Write the same expression in both places.",
                source,
            )
    known = not np.isnan(values).any()
    if (values.diagonal() <= 0).any() or (known and not _positive_definite(values)):
        raise InputError(
            "the covariance is not positive definite",
            "Its diagonal holds variances, above 0, and the correlations must lie strictly "
            "between -1 and 1. Give a column without error its own line: observe a = A.",
            source,
        )


def _positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
