"""Writes out a file's `for`, `sum`, subscripts and vectors, so that only plain lines are left."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from math import prod
from typing import Any

from lark import Token, Tree

from skm_infer import limits
from skm_infer.errors import InputError, Source, listed
from skm_infer.formats.reactions.arrays import Arrays, is_array
from skm_infer.formats.reactions.indices import Labels, Scope, Word
from skm_infer.formats.reactions.syntax import Line, branches, quote, unquote
from skm_infer.network.arithmetic import too_deep
from skm_infer.network.indices import Indices, families, member, split_member

_DECLARATIONS = ("species", "parameter", "definition", "input", "variable", "observation")
_OVER_AN_INDEX = ("sum", "min", "max")
_MOST = {
    "reaction": limits.MAX_REACTIONS,
    "species": limits.MAX_STATES,
    "variable": limits.MAX_STATES,
    "parameter": limits.MAX_PARAMETERS,
    "definition": limits.MAX_DEFINITIONS,
    "input": limits.MAX_COLUMNS,
    "observation": limits.MAX_COLUMNS,
    "event": limits.MAX_EVENTS,
}


class Expansion:
    """The copies that a file's lines stand for. A member of a family becomes a quoted name."""

    def __init__(self, indices: Indices, arrays: Arrays) -> None:
        self._indices, self._arrays = indices, arrays
        self._known = frozenset(label for labels in indices.values() for label in labels)
        self._members: set[str] = set()
        self._strays: dict[str, InputError] = {}  # made by counting past the end of an index
        self._as_numbers: dict[str, Source] = {}  # the variables that expressions use
        self._subscripted: dict[str, Source] = {}

    def lines(self, parsed: Sequence[tuple[Line, Tree]]) -> list[tuple[Line, Tree]]:
        """Each copy, with a line that knows its labels. Nothing is built past the limits."""
        totals: Counter[str] = Counter()
        for line, tree in parsed:
            self._measure(self._labels(line), tree, totals)
        copies = [copy for line, tree in parsed for copy in self._copies(self._labels(line), tree)]
        for name in (name for name in self._strays if name not in self._members):
            raise self._strays[name]
        return copies

    def check_names(self, declared: Collection[str], undeclared: dict[str, Source]) -> None:
        """Refuse the slips with indices that would otherwise quietly make a new parameter."""
        for variable in (name for name in self._as_numbers if name in declared):
            cause = f"'{variable}' is both a variable of this 'for' and a name in the model"
            raise InputError(cause, "Choose another letter.", self._as_numbers[variable])
        stated, used = families(declared), families(self._subscripted)
        for name, source in undeclared.items():
            family, labels = split_member(name)
            if name in used and self._indices:
                cause = f"'{name}' has no subscript here, but has one elsewhere"
                remedy = f"Write a member, such as {member(name, used[name][0])}, or a sum(...)."
            elif name not in self._subscripted:
                continue
            elif not self._indices:
                cause = f"'{name}' has a subscript, but the file declares no index"
                remedy = (
                    f"Write {family} alone here. Only its 'param' line can name a group."
                    if family in declared
                    else "Declare one, as in 'index age = young, old'. If this is meant as an "
                    "option, check its spelling."
                )
            elif family in stated:
                cause = f"'{name}' is not declared, though others of its family are"
                others = listed((member(family, own) for own in stated[family]), 6)
                remedy = f"There are {others}. Correct the subscript, or declare this one too."
            elif family in declared:
                cause = f"'{family}' is declared without a subscript"
                remedy = f"Write {family} alone here, or declare {member(family, labels)}."
            else:
                continue
            raise InputError(cause, remedy, source)

    def _labels(self, line: Line) -> Labels:
        return Labels(line, self._indices, self._known)

    # How much a line stands for

    def _measure(self, labels: Labels, tree: Tree, totals: Counter[str]) -> None:
        body, loops = _without_loops(tree)
        self._add(labels, totals, "combinations of labels", labels.count(loops) if loops else 0)
        copies = sum(1 for _ in labels.scopes(loops, {}))
        bound = dict(labels.loops(loops)) if loops else {}
        for item in _items(body):
            own = prod(len(self._indices[index]) for _, index in self._own_loops(item, bound))
            kind = "event" if item.data.endswith("event") else str(item.data)
            self._add(labels, totals, kind, copies * own)
            if loops or own > 1 or any(item.find_data("over")):
                entries = self._size(labels, item, 0) // (own if is_array(item) else 1)
                self._add(labels, totals, "parts", copies * own * entries)

    def _add(self, labels: Labels, totals: Counter[str], kind: str, count: int) -> None:
        totals[kind] += count
        if count > 1 and totals[kind] > (most := _MOST.get(kind, limits.MAX_EXPANSION)):
            what = f"'{kind}' statements" if kind in _MOST else kind
            raise InputError(
                f"written out, the model has {totals[kind]:,} {what} by this line, past the "
                f"limit of {most:,}",
                "Use fewer labels or indices, or put a sum that recurs in a 'let'.",
                labels.line.at(1),
            )

    def _size(self, labels: Labels, tree: Any, depth: int) -> int:
        if not isinstance(tree, Tree) or tree.data == "subscripted":
            return 0
        if depth > 3 * limits.MAX_NESTING:
            raise too_deep().at(labels.line.at(1))
        if tree.data == "over":
            return labels.count(tree.children[2]) * self._size(labels, tree.children[1], depth + 1)
        return 1 + sum(self._size(labels, child, depth + 1) for child in tree.children)

    # The copies

    def _copies(self, labels: Labels, tree: Tree) -> Iterator[tuple[Line, Tree]]:
        body, loops = _without_loops(tree)
        if not loops and not any(t.data in ("subscripted", "over") for t in body.iter_subtrees()):
            yield labels.line, body
            return
        for outer in labels.scopes(loops, {}):
            for item in _items(body):
                for scope in labels.combinations(self._own_loops(item, outer), outer):
                    copy = self._item(labels, item, scope)
                    whole = copy if item is body else Tree(body.data, [copy])
                    yield labels.line.with_labels(scope), whole

    def _own_loops(self, item: Tree, bound: Collection[str]) -> list[tuple[str, str]]:
        """The loops that need no `for`: `param N[age]` runs over `age`, its own variable."""
        variables = [v for v in self._axes(item) if v not in bound]
        return [(v, v.rstrip("'")) for v in variables if v.rstrip("'") in self._indices]

    def _axes(self, item: Tree) -> list[str]:
        """The plain subscripts of the name declared. An index that recurs takes a prime."""
        axes: list[str] = []
        for subscript in branches(name)[1:] if (name := _declared(item)) else ():
            axis = unquote(subscript.children[0]) if subscript.data == "reference" else ""
            while axis in axes and axis.rstrip("'") in self._indices:
                axis += "'"
            axes.append(axis)
        return axes

    def _item(self, labels: Labels, item: Tree, scope: Scope) -> Tree:
        if (name := _declared(item)) is None:
            return self._written(labels, item, scope)
        family, *subscripts = branches(name)
        axes = self._axes(item)
        pairs = zip(axes, subscripts, strict=True)
        own = [_leaf("reference", quote(a), family) if a in scope else s for a, s in pairs]
        token = self._member(labels, Tree(name.data, [family, *own]), scope)
        first, *rest = branches(item)
        if is_array(item):
            chosen = [(scope[a][1], str(scope[a][0])) for a in axes if a in scope]
            entry = self._arrays.entry(labels.line, unquote(family), rest[0], chosen)
            rest[0] = entry if isinstance(entry, Tree) else _leaf("number", entry, family)
        named = token if first is name else Tree(first.data, [token, *first.children[1:]])
        return Tree(item.data, [named, *(self._written(labels, part, scope) for part in rest)])

    def _written(self, labels: Labels, tree: Any, scope: Scope) -> Any:
        if not isinstance(tree, Tree):
            return tree
        parts, line = branches(tree), labels.line
        match tree.data:
            case "subscripted":
                return self._member(labels, tree, scope)
            case "over":
                return self._over(labels, tree, scope)
            case "comparison" if any(_is_word(side, scope) for side in parts[::2]):
                return _leaf("number", str(int(labels.value(tree, scope))), parts[1])
            case "reference" if _is_word(tree, scope):
                cause = f"'{parts[0]}' stands for a label that is not a number"
                remedy = "Use it in a subscript or a comparison, or choose another letter."
                raise InputError(cause, remedy, line.with_labels(scope).at(tree))
            case "reference" if parts[0] in scope:
                self._as_numbers.setdefault(str(parts[0]), line.at(tree))
                return _leaf("number", str(scope[parts[0]][0]), parts[0])
        return Tree(tree.data, [self._written(labels, part, scope) for part in parts])

    def _over(self, labels: Labels, tree: Tree, scope: Scope) -> Tree:
        function, body, loops = branches(tree)
        terms = [self._written(labels, body, inner) for inner in labels.scopes(loops, scope)]
        if function not in _OVER_AN_INDEX or not (terms or function == "sum"):
            raise InputError(
                f"{function}() cannot run over {'an index' if terms else 'no labels at all'}",
                f"'for' can stand in {listed(_OVER_AN_INDEX)}: sum(I[b] for b in age)",
                labels.line.with_labels(scope).at(function),
            )
        if len(terms) < 2:
            return terms[0] if terms else _leaf("number", "0", function)
        if function != "sum":
            return Tree("call", [function, *terms])
        return Tree(
            "sum", [part for term in terms for part in (function.update(value="+"), term)][1:]
        )

    def _member(self, labels: Labels, tree: Tree, scope: Scope) -> Token:
        family, *subscripts = branches(tree)
        values = [labels.value(subscript, scope) for subscript in subscripts]
        texts = [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in values]
        name, source = member(unquote(family), texts), labels.line.with_labels(scope).at(family)
        self._subscripted.setdefault(name, source)
        for subscript, text in zip(subscripts, texts, strict=True):
            own = {scope[t][1] for t in subscript.scan_values(lambda token: token in scope)}
            if own and not any(text in self._indices[index] for index in own):
                self._strays.setdefault(name, self._no_label(name, text, min(own), source))
                break
            if self._indices and text not in self._known:
                raise self._no_label(name, text, next(iter(self._indices)), source)
        else:
            self._members.add(name)
        return family.update("QUOTED", quote(name))

    def _no_label(self, name: str, label: str, index: str, source: Source) -> InputError:
        return InputError(
            f"there is no '{name}', since '{label}' is not one of its labels",
            f"The index '{index}' has {listed(self._indices[index])}. An 'if' leaves a copy out, "
            "as in: for k in stage if k < 4",
            source,
        )


def _without_loops(tree: Tree) -> tuple[Tree, Tree | None]:
    last = tree.children[-1]
    if isinstance(last, Tree) and last.data == "loops":
        return Tree(tree.data, tree.children[:-1]), last
    return tree, None


def _items(body: Tree) -> list[Tree]:
    return branches(body) if body.data == "statement" else [body]


def _declared(item: Tree) -> Tree | None:
    """The name that an item declares, if it has a subscript."""
    name = branches(item)[0] if item.data in _DECLARATIONS else None
    wrappers = ("columns", 1), ("grouped", 2)  # a single column, and a name with its group
    if isinstance(name, Tree) and (name.data, len(name.children)) in wrappers:
        name = name.children[0]
    return name if isinstance(name, Tree) and name.data == "subscripted" else None


def _is_word(tree: Tree, scope: Scope) -> bool:
    name = tree.children[0] if tree.data == "reference" else None
    return isinstance(name, Token) and name in scope and isinstance(scope[name][0], Word)


def _leaf(kind: str, text: str, place: Token) -> Tree:
    return Tree(kind, [place.update(value=text)])
