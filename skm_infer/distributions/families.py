"""The families of the reaction language, by name.

A modified family is named by its layers, outermost first, as in "truncated normal", and its
arguments are those of all the layers in the order in which they are written. The observations
"exact" and "mvnormal" are not distributions of one value, and are not here.
"""

from collections.abc import Sequence

from skm_infer.distributions import bounded, counts  # noqa: F401  (their classes enter FAMILIES)
from skm_infer.distributions.base import FAMILIES, Distribution
from skm_infer.distributions.modifiers import Modifier
from skm_infer.distributions.ranges import Range
from skm_infer.tracing.values import Number

__all__ = ["FAMILIES", "MODIFIERS", "distribution", "of_counts"]

MODIFIERS = {name: family for name, family in FAMILIES.items() if issubclass(family, Modifier)}


def distribution(family: str, arguments: Sequence[Number]) -> Distribution:
    """The member of a family with these arguments."""
    name, _, inner = family.partition(" ")
    if not inner:
        return FAMILIES[name](*arguments)
    own = len(FAMILIES[name].ranges())
    return MODIFIERS[name](distribution(inner, arguments[:-own]), *arguments[-own:])


def of_counts(family: str, arguments: Sequence[Number]) -> Distribution:
    """The same for arguments that come from a path, whose counts may be negative or fractional."""
    return distribution(family, arguments).changed(Range.as_count)
