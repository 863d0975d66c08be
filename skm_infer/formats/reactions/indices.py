"""`index` lines, and the arithmetic of their labels in subscripts and after `if`."""

import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import total_ordering
from itertools import pairwise, product
from math import prod
from typing import Any

from lark import Token, Tree

from skm_infer import limits
from skm_infer.errors import InputError, listed, suggest
from skm_infer.formats.reactions.syntax import Line, branches, unquote
from skm_infer.network.indices import Indices

_WHOLE = re.compile("0|-?[1-9][0-9]{0,17}")
_OPERATIONS: dict[str, Callable] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne, "mod": operator.mod},
    "abs": abs,
    "min": min,
    "max": max,
}


@total_ordering
@dataclass(frozen=True)
class Word:
    """A label that is not a number. It has the order of its index, where that is known."""

    text: str
    among: tuple[str, ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        return self.text

    def __lt__(self, other: "Word") -> bool:
        order = max(self.among, other.among, key=len)
        return order.index(self.text) < order.index(other.text)

    def __add__(self, places: int) -> "Label":
        position = self.among.index(self.text) + places
        if not 0 <= position < len(self.among):
            return Word(f"{self.text} {places:+d}")
        return label_of(self.among[position], self.among)

    def __sub__(self, places: int) -> "Label":
        return self + -places


Label = int | Word
Scope = Mapping[str, tuple[Label, str]]  # each variable of a `for`: its label, and its index


def label_of(text: str, among: tuple[str, ...] = ()) -> Label:
    return int(text) if _WHOLE.fullmatch(text) else Word(text, among)


def read_indices(lines: Iterable[Line], imported: Indices) -> dict[str, tuple[str, ...]]:
    """The indices that some `index` lines declare, after those of an imported model."""
    own: dict[str, tuple[str, ...]] = {}
    for line in lines:
        token, *items = branches(branches(line.parse())[0])
        if (name := line.name(token)) in own:
            cause = f"the index '{name}' is declared twice"
            raise InputError(cause, "Keep one of the two.", line.at(token))
        labels: dict[str, None] = {}
        for item in items:
            for label in _labels(line, item, len(labels)):
                if label in labels:
                    cause = f"the index '{name}' has the label '{label}' twice"
                    raise InputError(cause, "Give each label once.", line.at(item))
                labels[label] = None
        own[name] = tuple(labels)
    return {**imported, **own}


def _labels(line: Line, item: Token, before: int) -> list[str]:
    span = range(1)
    if item.type == "RANGE":
        first, last = map(int, item.split(".."))
        if not (span := range(first, last + 1)):
            raise InputError("this range is empty", "Write it upwards, as in 1..4.", line.at(item))
    if before + len(span) > limits.MAX_LABELS:
        cause = f"the index has more labels than the limit of {limits.MAX_LABELS:,}"
        raise InputError(cause, "Join some of its groups.", line.at(item))
    if item.type == "RANGE":
        return list(map(str, span))
    label = line.name(item).strip()
    if re.search(r"[][,]|\.\.", label):
        raise InputError(
            "a label cannot hold a comma, a square bracket or '..'",
            "Write labels such as child or 0-4, or a range of whole numbers such as 1..4.",
            line.at(item),
        )
    return [label]


class Labels:
    """Evaluates what one line says about labels."""

    def __init__(self, line: Line, indices: Indices, known: frozenset[str]) -> None:
        self.line, self.indices, self.known = line, indices, known

    def loops(self, loops: Tree) -> list[tuple[str, str]]:
        """The variables of a `for`, each with its index."""
        found: dict[str, str] = {}
        for *variables, token in (branches(t) for t in branches(loops) if t.data == "loop"):
            if (index := unquote(token)) not in self.indices:
                remedy = f"{suggest(index, self.indices)}Declare it: index {token} = young, old"
                raise InputError(f"there is no index '{index}'", remedy, self.line.at(token))
            for variable in variables:
                if variable in found or variable in self.known:
                    cause = f"'{variable}' is already a label, or a variable of this 'for'"
                    raise InputError(cause, "Choose another letter.", self.line.at(variable))
                found[str(variable)] = index
        return list(found.items())

    def count(self, loops: Tree) -> int:
        """How many combinations of labels a `for` runs through, before any `if`."""
        return prod(len(self.indices[index]) for _, index in self.loops(loops))

    def scopes(self, loops: Tree | None, outer: Scope) -> Iterator[Scope]:
        """`outer` with each combination of labels that passes the `if`."""
        tests = [t for t in branches(loops) if t.data != "loop"] if loops else []
        for scope in self.combinations(self.loops(loops) if loops else [], outer):
            if all(self.value(test, scope) for test in tests):
                yield scope

    def combinations(self, variables: list[tuple[str, str]], outer: Scope) -> Iterator[Scope]:
        choices = (
            [(variable, (label_of(t, self.indices[index]), index)) for t in self.indices[index]]
            for variable, index in variables
        )
        return ({**outer, **dict(chosen)} for chosen in product(*choices))

    def value(self, tree: Tree, scope: Scope) -> Any:
        """A label, a number or a truth value."""
        parts = branches(tree)
        try:
            match tree.data:
                case "number":
                    return int(parts[0]) if _WHOLE.fullmatch(parts[0]) else float(parts[0])
                case "reference":
                    return self._named(parts[0], scope)
                case "signed":
                    return _OPERATIONS[parts[0]](0, self.value(parts[1], scope))
                case "sum" | "product":
                    result = self.value(parts[0], scope)
                    for sign, operand in zip(parts[1::2], parts[2::2], strict=True):
                        result = _OPERATIONS[sign](result, self.value(operand, scope))
                    return result
                case "comparison":
                    sides = pairwise(self.value(side, scope) for side in parts[::2])
                    links = zip(parts[1::2], sides, strict=True)
                    return all(_OPERATIONS[sign](*pair) for sign, pair in links)
                case "negated":
                    return not self.value(parts[1], scope)
                case "conjunction" | "disjunction":
                    tests = (self.value(test, scope) for test in parts)
                    return all(tests) if tree.data == "conjunction" else any(tests)
                case "call" if parts[0] in _OPERATIONS:
                    return _OPERATIONS[parts[0]](*(self.value(part, scope) for part in parts[1:]))
        except InputError:
            raise
        except (ArithmeticError, AttributeError, TypeError, ValueError):
            pass
        raise InputError(
            "this cannot be worked out from labels",
            "Labels can be compared and added to. Whole-number labels also take *, /, mod, abs, "
            "min and max.",
            self.line.with_labels(scope).at(tree),
        )

    def _named(self, token: Token, scope: Scope) -> Label:
        name = unquote(token)
        if name in scope:
            return scope[name][0]
        if name in self.known or not self.indices:
            owners = (labels for labels in self.indices.values() if name in labels)
            return label_of(name, next(owners, ()))
        if name in self.indices:
            cause = f"'{name}' is a whole index, and one label is needed here"
            remedy = f"Write a variable in its place, and end the line with: for a in {name}"
        else:
            cause = f"'{name}' is neither a label nor a variable of a 'for'"
            remedy = (
                f"{suggest(name, [*self.known, *scope])}For every label, end the line with: "
                f"for {name} in {next(iter(self.indices))}. The labels are "
                f"{listed(label for labels in self.indices.values() for label in labels)}."
            )
        raise InputError(cause, remedy, self.line.at(token))
