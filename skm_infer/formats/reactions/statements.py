"""From the tree of one line to the statements that it makes."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import sympy
from lark import Token, Tree

from skm_infer.distributions.families import MODIFIERS
from skm_infer.errors import InputError, suggest
from skm_infer.formats.reactions.expressions import Expressions
from skm_infer.formats.reactions.syntax import Line, branches, spell, unquote
from skm_infer.network.checks import check_initial_count
from skm_infer.network.dates import as_day, day_number, written_date
from skm_infer.network.distribution_checks import as_far_as_known, signature
from skm_infer.network.indices import member, split_member
from skm_infer.network.laws import typical_value
from skm_infer.network.model import (
    Definition,
    Event,
    Law,
    Observation,
    Parameter,
    Reaction,
    Species,
    Statement,
    Variable,
)

FRACTIONAL = "a coefficient is not a whole number"
EVENT_OPTIONS = ("fires_at_start", "uses_trigger_values", "not_persistent")

# Arithmetic that was surely meant as a date, such as 2021-3-29 or 29/03/2021
MISSPELT_DATE = re.compile(
    r"(?<![\w.])(?!\d{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01]))"
    r"(?:(?:19|20)\d\d([-/])[0-3]?\d\1[0-3]?\d|[0-3]?\d([-/])[0-3]?\d\2(?:19|20)\d\d)(?![\w.])"
)

_DECLARING = ("term", "burst", "species", "parameter", "definition", "input", "variable")


@dataclass(frozen=True)
class Input(Statement):
    """A name on an `input` line."""

    name: str


@dataclass(frozen=True)
class Start(Statement):
    """A `start` line."""

    time: float | sympy.Expr | None  # None for `start steady`


def declared_names(line: Line, tree: Tree) -> Iterator[str]:
    """The names to which a line gives a meaning, the species of a reaction among them."""
    sides = [child for child in branches(tree) if isinstance(child, Tree) and child.data == "side"]
    for item in [term for side in sides for term in branches(side)] or branches(tree):
        if isinstance(item, Tree) and item.data in _DECLARING:
            yield line.name(_without_group(branches(item)[-(item.data in ("term", "burst"))])[0])


def _without_group(name: Token | Tree) -> tuple[Token, Token | None]:
    return (name, None) if isinstance(name, Token) else tuple(branches(name))


def one_way(reaction: str, way: str) -> str:
    """The name of one direction of a reversible reaction."""
    family, labels = split_member(reaction)
    return member(f"{family}_{way}", labels) if labels else f"{reaction}_{way}"


class Statements:
    """Reads one line. Unnamed reactions come out with the name ""."""

    def __init__(self, line: Line, declared: Collection[str]) -> None:
        self.line = line
        self.expressions = Expressions(line, declared)

    def read(self, tree: Tree) -> list[Statement]:
        """The line's statements. An import makes none: it is read before all else."""
        if tree.data == "reaction":
            return list(self._reactions(*branches(tree)))
        if (item := branches(tree)[0]).data == "timed_event":
            return list(self._timed_events(*branches(item)))
        items = (item for item in branches(tree) if item.data != "import_")
        return [getattr(self, f"_{item.data}")(*branches(item)) for item in items]

    def _fail(self, place: Tree | Token, cause: str, remedy: str) -> InputError:
        return InputError(cause, remedy, self.line.at(place))

    # Reactions

    def _reactions(
        self, label: Token | None, left: Tree, arrow: Token, right: Tree, law: Tree, options: Tree
    ) -> Iterator[Reaction]:
        name = self.line.name(label) if label else ""
        before, after = self._side(left), self._side(right)
        directions, bursts = [(name, before, after)], self._bursts(right)
        if self._bursts(left) or (bursts and arrow.type == "BOTH_WAYS"):
            remedy = "Write it after a one-way arrow: 0 -> geometric(b) P : k"
            raise self._fail(arrow, "a burst can be made, but not used up", remedy)
        if arrow.type == "BOTH_WAYS":
            forward, reverse = (name and one_way(name, way) for way in ("forward", "reverse"))
            directions = [(forward, before, after), (reverse, after, before)]
        if len(branches(law)) != len(directions):
            raise self._fail(
                law,
                f"'{arrow}' takes {'two rates' if len(directions) == 2 else 'one rate'}, "
                f"not {len(branches(law))}",
                "Write 'A -> B : k' or 'A <-> B : k_forward, k_reverse'. Numbers have a decimal "
                "point, not a comma.",
            )
        chosen = self._options(options, ("noise", "only_ode"))
        noise = self.expressions.number(chosen["noise"]) if "noise" in chosen else sympy.S.Zero
        reason = None
        if "only_ode" in chosen:
            remark = chosen["only_ode"]
            reason = unquote(branches(remark)[0]) if remark else "it is marked only_ode"
        if reason is None and any(number != int(number) for _, number in before + after):
            reason = FRACTIONAL
        source = self.line.at(len(self.line.text) - len(self.line.text.lstrip()) + 1)
        for (name, used, made), rate in zip(directions, branches(law), strict=True):
            value = self.expressions.number(rate)
            is_constant = law.data == "constants"
            yield Reaction(
                name, used, made, value, is_constant, reason, noise, bursts, source=source
            )

    def _bursts(self, side: Tree) -> tuple[tuple[str, sympy.Expr], ...]:
        found = []
        for family, *means, name in (branches(t) for t in branches(side) if t.data == "burst"):
            if family != "geometric" or len(means) != 1:
                cause = "a coefficient is a number, or geometric(MEAN) for a burst"
                raise self._fail(family, cause, "Write it as: 0 -> geometric(b) P : k")
            found.append((self.line.name(name), self.expressions.number(means[0])))
        return tuple(found)

    def _side(self, side: Tree) -> tuple[tuple[str, float], ...]:
        totals: dict[str, float] = {}
        for term in branches(side):
            number = branches(term)[0]
            if term.data == "term":
                coefficient = float(number or 1)
                if not 0 < coefficient < math.inf:
                    cause = "a coefficient must be above 0 and finite"
                    raise self._fail(term, cause, "Correct it, or leave the species out.")
                species = self.line.name(branches(term)[1])
                totals[species] = totals.get(species, 0) + coefficient
            elif number.type == "COEFFICIENT" and float(number) != 0:
                cause = f"the coefficient {number[:20]} has no species after it"
                raise self._fail(term, cause, "Add the species, or write 0 for nothing.")
        return tuple((name, int(n) if n == int(n) else n) for name, n in totals.items())

    # One method for each other kind of statement in the grammar.

    def _species(self, name: Token, initial: Tree | None = None) -> Species:
        value = None if initial is None else self._value_or_distribution(initial)
        species = Species(self.line.name(name), value, source=self.line.at(name))
        check_initial_count(species)
        return species

    def _parameter(self, head: Token | Tree, value: Tree | None, prior: Tree | None) -> Parameter:
        name, group = _without_group(head)
        remedy = f"For an expression of other names, write: let {spell(self.line.name(name))} = ..."
        number, is_date = (None, False) if value is None else self._constant(value, remedy)
        return Parameter(
            self.line.name(name),
            number,
            None if prior is None else self._distribution(*branches(prior)),
            is_date=is_date,
            group=group and self.line.name(group),
            source=self.line.at(name),
        )

    def _definition(self, name: Token, value: Tree, options: Tree | None) -> Definition:
        reported = "reported" in self._options(options, ("reported",))
        expression = self.expressions.number(value)
        return Definition(self.line.name(name), expression, reported, source=self.line.at(name))

    def _input(self, name: Token) -> Input:
        return Input(self.line.name(name), source=self.line.at(name))

    def _variable(self, name: Token, initial: Tree, *motions: Tree) -> Variable:
        value = self._value_or_distribution(initial)
        terms: dict[str, sympy.Expr] = {}
        for motion in motions:
            if motion.data in terms:
                raise self._fail(motion, f"the {motion.data} is given twice", "Keep one of them.")
            terms[str(motion.data)] = self.expressions.number(branches(motion)[0])
        return Variable(self.line.name(name), value, **terms, source=self.line.at(name))

    def _start(self, time: Tree) -> Start:
        if (value := self.expressions.start(time)) is None:
            return Start(None, source=self.line.at(time))
        if value.has(sympy.oo, -sympy.oo, sympy.nan) or MISSPELT_DATE.search(self.line.code):
            remedy = "Write a number on the data's scale, or a date as in: start 2021-03-01"
            raise self._fail(time, "the start must be a finite number or a date", remedy)
        return Start(float(value) if value.is_number else value, source=self.line.at(time))

    def _timed_events(
        self,
        times: Tree,
        every: Tree | None,
        until: Tree | None,
        assignments: Tree,
        options: Tree | None,
    ) -> Iterator[Event]:
        """One for each time in the list."""
        if until is not None and every is None:
            remedy = "Write it as: at 10 every 24 until 240: ..."
            raise self._fail(until, "'until' ends a repetition, and there is none", remedy)
        trees = {"every": every, "until": until}
        repeats = {word: self.expressions.number(tree) for word, tree in trees.items() if tree}
        event, seen = self._event(times, assignments, options, **repeats), set()
        for tree in branches(times):
            if tree.data in ("comparison", "negated", "conjunction", "disjunction"):
                raise self._fail(tree, "'at' takes a time", "For a condition, write 'when'.")
            if re.search(r"\d,$", self.line.text[: (self.line.at(tree).column or 1) - 1]):
                self._require_list(times, tree)
            if (time := self.expressions.number(tree)) in seen:
                raise self._fail(tree, "this time is listed twice", "Keep one of the two.")
            seen.add(time)
            yield replace(event, time=time, source=self.line.at(tree))

    def _require_list(self, times: Tree, second: Tree) -> None:
        """`at 0,24,48` is a list, but `at 2,5` may have a decimal comma."""
        if len(branches(times)) == 2 and all(tree.data == "number" for tree in branches(times)):
            remedy = "Write one time with a decimal point, as in 2.5, or two with a blank: 2, 5."
            raise self._fail(second, "this could be one time or two", remedy)

    def _triggered_event(self, test: Tree, assignments: Tree, options: Tree | None) -> Event:
        if test.data == "number":
            raise self._fail(test, "'when' takes a condition", "For a time, write 'at'.")
        return self._event(test, assignments, options, condition=self.expressions.test(test))

    def _observation(self, columns: Tree, law: Tree) -> Observation:
        names = tuple(map(self.line.name, branches(columns)))
        if law.data != "distribution":
            distribution = Law("exact", (self.expressions.number(law),))
        elif branches(law)[0] == "mvnormal":
            distribution = self._mvnormal(law, len(names))
        else:
            distribution = self._distribution(*branches(law))
        return Observation(names, distribution, source=self.line.at(columns))

    # Their parts

    def _event(
        self, head: Tree, assignments: Tree, options: Tree | None, **trigger: sympy.Basic
    ) -> Event:
        chosen = self._options(options, EVENT_OPTIONS)
        pairs = (branches(assignment) for assignment in branches(assignments))
        given = [(self.line.name(name), self._value_or_distribution(to)) for name, to in pairs]
        draws = tuple((name, law) for name, law in given if isinstance(law, Law))
        for _, law in draws:
            as_far_as_known(law, lambda _: None, self.line.at(assignments))
        return Event(
            tuple((name, typical_value(to) if isinstance(to, Law) else to) for name, to in given),
            draws=draws,
            **trigger,
            fires_at_start="fires_at_start" in chosen,
            uses_trigger_values="uses_trigger_values" in chosen,
            persistent="not_persistent" not in chosen,
            source=self.line.at(head),
        )

    def _constant(self, tree: Tree, remedy: str) -> tuple[float, bool]:
        """A parameter's value, and whether it is a date."""
        value = self.expressions.number(tree)
        days = {x: day_number(date) for x in value.free_symbols if (date := written_date(x.name))}
        if days and (day := as_day(value, days, set(days))) is not None:
            return day, True
        if not value.is_number:
            raise self._fail(tree, "a parameter's value must be a number or a date", remedy)
        return float(value), False

    def _value_or_distribution(self, tree: Tree) -> sympy.Expr | Law:
        if tree.data == "distribution":
            return self._distribution(*branches(tree))
        return self.expressions.number(tree)

    def _distribution(self, family: Token, *arguments: Tree) -> Law:
        if family in ("mvnormal", "exact") or any(tree.data == "vector" for tree in arguments):
            raise self._fail(
                family,
                f"this use of '{family}' is not a distribution of one value",
                f"{suggest(family, ['mvnormal'])}Only mvnormal takes lists, and only on an "
                "'observe' line. For a value without error, write '=' in place of '~'.",
            )
        if family in MODIFIERS:
            return self._modified(family, arguments)
        return Law(str(family), tuple(map(self.expressions.number, arguments)))

    def _modified(self, family: Token, arguments: tuple[Tree, ...]) -> Law:
        modifier, remedy = MODIFIERS[family], f"Write it as {signature(family)}."
        lacking = 1 + len(modifier.ranges()) - len(arguments)
        if lacking not in (0, len(modifier.omitted)) or arguments[0].data != "call":
            cause = f"{family} takes a distribution, and then its {' and '.join(modifier.ranges())}"
            raise self._fail(family, cause, remedy)
        self.expressions.check_extent(arguments[0])
        inner = self._distribution(*branches(arguments[0]))
        own = [*map(self.expressions.limit, arguments[1:]), *modifier.omitted[:lacking]]
        return Law(f"{family} {inner.family}", (*inner.arguments, *map(sympy.S, own)))

    def _mvnormal(self, law: Tree, size: int) -> Law:
        def is_list(tree: Tree, of_lists: bool = False) -> bool:
            fits = is_list if of_lists else lambda entry: entry.data != "vector"
            whole = tree.data == "vector" and len(branches(tree)) == size
            return whole and all(map(fits, branches(tree)))

        _, *arguments = branches(law)
        if len(arguments) != 2 or not is_list(arguments[0]) or not is_list(arguments[1], True):
            raise self._fail(
                law,
                f"mvnormal needs a list of {size} means and a {size} by {size} covariance here, "
                "to match the columns named",
                "Write it as: observe (a, b) ~ mvnormal([A, B], [[4, 1], [1, 9]])",
            )
        rows = [arguments[0], *branches(arguments[1])]
        entries = (self.expressions.number(entry) for row in rows for entry in branches(row))
        return Law("mvnormal", tuple(entries))

    def _options(self, options: Tree | None, known: tuple[str, ...]) -> dict[str, Tree]:
        """Each option given, with what follows it: the size of a noise, or any quoted remark."""
        chosen = {}
        for name, value in (branches(option) for option in branches(options)) if options else ():
            if name not in known:
                remedy = f"{suggest(name, known)}This line can take: {', '.join(known)}."
                raise self._fail(name, f"there is no option called '{name}' here", remedy)
            if name in chosen:
                raise self._fail(name, f"'{name}' is given twice", "Keep one of them.")
            if name == "noise" and value is None:
                raise self._fail(name, "the noise has no size", "Write it as: [noise 0.1]")
            is_remark = value and value.data == "reference" and branches(value)[0].type == "QUOTED"
            if name != "noise" and value and not is_remark:
                cause = f"the option '{name}' takes no value"
                raise self._fail(value, cause, "Part options with commas.")
            chosen[str(name)] = value
        return chosen
