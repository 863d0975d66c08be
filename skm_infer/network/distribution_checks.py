"""Whether a distribution's arguments fit its family, as far as they are known."""

from collections.abc import Callable

import numpy as np
import sympy

from skm_infer.distributions.families import FAMILIES, Family
from skm_infer.errors import InputError, Source, suggest
from skm_infer.network.model import Law, Parameter
from skm_infer.network.usage import point_at

Evaluate = Callable[[sympy.Expr], float | None]  # None for what is not a constant


def signature(family: Family) -> str:
    """Such as "gamma(shape, rate)"."""
    return f"{family.name}({', '.join(family.arguments)})"


def check_distribution(law: Law, evaluate: Evaluate, source: Source | None) -> None:
    """Refuse an unknown family, a wrong number of arguments, or one out of its range."""
    source = point_at(source, law.family)
    family = _family(law, source)
    values = [evaluate(argument) for argument in law.arguments]
    for (name, allowed), value in zip(family.ranges.items(), values, strict=True):
        if value is not None and not allowed.holds(value):
            exact = value == 0 and name in ("sd", "log_sd", "scale")
            raise InputError(
                f"the {name} of {signature(family)} must be {allowed.words}, but is {value:g}",
                "For a value without error, write '=' and the value in place of '~ ...'."
                if exact
                else "Correct it, and check the order of the arguments.",
                source,
            )
    lower, upper = values[0], values[-1]
    if family.support == "interval" and lower is not None and upper is not None and lower >= upper:
        raise InputError(
            f"{signature(family)} needs a below b, but they are {lower:g} and {upper:g}",
            "Give the lower end first.",
            source,
        )


def check_prior(parameter: Parameter, evaluate: Evaluate) -> None:
    """Refuse a bad or discrete prior, or a value that it rules out. Its arguments are constant."""
    if (prior := parameter.prior) is None:
        return
    check_distribution(prior, evaluate, parameter.source)
    family = FAMILIES[prior.family]
    if family.discrete:
        raise InputError(
            f"the prior of '{parameter.name}' is {family.name}, but priors must be continuous",
            "Use a family such as lognormal, gamma or uniform. An uncertain initial count may be "
            "discrete: species X ~ poisson(50).",
            point_at(parameter.source, family.name),
        )
    lower, upper = family.bounds(*map(evaluate, prior.arguments))
    # The ends are allowed: simulating with a rate set to 0 is a fair question to ask.
    if parameter.value is not None and not lower <= parameter.value <= upper:
        raise InputError(
            f"the value {parameter.value:g} of '{parameter.name}' lies outside its "
            f"{family.name} prior, which runs from {lower:g} to {upper:g}",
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


def _family(law: Law, source: Source | None) -> Family:
    if law.family not in FAMILIES:
        raise InputError(
            f"there is no distribution called '{law.family}'",
            f"{suggest(law.family, FAMILIES)}The families are {', '.join(FAMILIES)}.",
            source,
        )
    family = FAMILIES[law.family]
    if len(law.arguments) != (wanted := len(family.arguments)):
        raise InputError(
            f"{family.name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(law.arguments)}",
            f"Write it as {signature(family)}.",
            source,
        )
    return family


def _positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
