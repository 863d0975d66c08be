"""A reaction network as frozen values. Reaction files and SBML both give a `Network`.

Expressions are sympy's, over `symbol(name)`, `TIME` and `FiringCount`. They may name
definitions; `Network.inline` writes those out. A species' symbol is always its amount.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import sympy

from skm_infer.errors import Source
from skm_infer.network.indices import Indices

TIME = sympy.Symbol("time()", real=True)  # the brackets keep it apart from every user's name
# The time of an experiment's first row, for `start`. Reading a file drops any word joiner.
FIRST = sympy.Symbol("first\N{WORD JOINER}()", real=True)
INTERNAL_NAME = re.compile(r"time\(\)|count\(.*\)")  # of `TIME` and `FiringCount`


def symbol(name: str) -> sympy.Symbol:
    """The symbol of a species, variable, parameter, input or definition."""
    return sympy.Symbol(name, real=True)


def number(value: float) -> sympy.Number:
    """A sympy number, whole if it can be."""
    is_whole = float(value).is_integer() and abs(value) < 2**53
    return sympy.Integer(int(value)) if is_whole else sympy.Float(float(value))


class FiringCount(sympy.Symbol):
    """How often a reaction has fired before a data row. For observations only.

    That is in the last `span` of time, since the start if the span is infinite, and since the
    previous row if there is none.
    """

    __slots__ = ("reaction", "span")
    reaction: str
    span: float | None

    def __new__(cls, reaction: str, span: float | None = None) -> "FiringCount":
        self = sympy.Symbol.__xnew__(cls, cls._form(span).format(reaction), real=True)
        self.reaction, self.span = reaction, span
        return self

    def __getnewargs_ex__(self) -> tuple[tuple, dict]:
        return (self.reaction, self.span), {}

    def _hashable_content(self) -> tuple:
        return (*super()._hashable_content(), self.reaction)

    @staticmethod
    def _form(span: float | None) -> str:
        if span is None or span == math.inf:
            return "total({})" if span else "count({})"
        return f"count({{}}, {repr(float(span)).removesuffix('.0')})"

    def text(self, spell: Callable[[str], str]) -> str:
        """As the reaction language writes it."""
        return self._form(self.span).format(spell(self.reaction))

    @property
    def has_own_span(self) -> bool:
        """Whether it covers a span of a stated length."""
        return self.span is not None and self.span < math.inf


@dataclass(frozen=True)
class Law:
    """A family of the reaction language, with its arguments in the documented order.

    `distributions/families.py` says how a modified family, such as "truncated normal", is named.
    Observations have two more families. "exact" has one argument, the observed quantity.
    "mvnormal" over p columns has the p means, then the covariance row by row.
    """

    family: str
    arguments: tuple[sympy.Expr, ...]


@dataclass(frozen=True, kw_only=True)
class Statement:
    """Something that a file says, and where it says it."""

    source: Source | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Species(Statement):
    """A count that reactions change. `initial` is in parameters and inputs; None if not given."""

    name: str
    initial: sympy.Expr | Law | None = None


@dataclass(frozen=True)
class Variable(Statement):
    """A real-valued state, dx = drift dt + noise dW: an `sde` line or an SBML rate rule.

    A quantity that only events change has neither drift nor noise.
    """

    name: str
    initial: sympy.Expr | Law
    drift: sympy.Expr = sympy.S.Zero
    noise: sympy.Expr = sympy.S.Zero


@dataclass(frozen=True)
class Parameter(Statement):
    """Fixed if it has only a value, estimated if it has a prior, undeclared if it has neither.

    A value that `is_date` counts days from 1970, until `network/dates.py` sets the calendar.
    With a `group`, which is "experiment" or a column of the data, each label has its own estimate.
    """

    name: str
    value: float | None = None
    prior: Law | None = None
    is_date: bool = False
    group: str | None = None


@dataclass(frozen=True)
class Definition(Statement):
    """A named expression. Simulations print the `reported` ones, such as SBML assignment rules."""

    name: str
    expression: sympy.Expr
    reported: bool = False


@dataclass(frozen=True)
class Reaction(Statement):
    """`rate` is the mass-action constant if `mass_action`, else the whole hazard.

    Each side pairs distinct species with their coefficients. A reaction that has a meaning
    only as a net rate says why in `only_ode`, and the stochastic dynamics refuse it. With
    `noise` s, the hazard over a step is multiplied by a gamma of mean 1 and variance s^2 / dt.
    A firing also makes a geometric number of each species in `bursts`, of the mean beside it.
    """

    name: str
    reactants: tuple[tuple[str, float], ...]
    products: tuple[tuple[str, float], ...]
    rate: sympy.Expr
    mass_action: bool
    only_ode: str | None = None
    noise: sympy.Expr = sympy.S.Zero
    bursts: tuple[tuple[str, sympy.Expr], ...] = ()

    def with_rates(self, change: Callable[[sympy.Expr], sympy.Expr]) -> "Reaction":
        """With its rate and the means of its bursts changed."""
        bursts = tuple((name, change(mean)) for name, mean in self.bursts)
        return replace(self, rate=change(self.rate), bursts=bursts)

    @property
    def changed(self) -> set[str]:
        """The species whose counts a firing changes."""
        return {name for name, _ in {*self.reactants} ^ {*self.products} | {*self.bursts}}

    @property
    def participants(self) -> list[str]:
        """The species on either side."""
        return [name for name, _ in (*self.reactants, *self.products, *self.bursts)]


@dataclass(frozen=True)
class Event(Statement):
    """Simultaneous assignments to states, made at `time` or when `condition` turns true.

    Events of one instant fire in the order written, before any observation of that instant.
    A condition that already holds at the start fires there only if `fires_at_start`.
    `uses_trigger_values` and `persistent` are SBML's, and matter only when events share an
    instant. With `every`, an event repeats from `time` on, up to and including `until`.
    The states in `draws` are given random values. `assignments` then holds their typical ones,
    which is what the ODE and every linearisation take. `network/events.py` gives the full meaning.
    """

    assignments: tuple[tuple[str, sympy.Expr], ...]
    time: sympy.Expr | None = None
    condition: sympy.logic.boolalg.Boolean | None = None
    fires_at_start: bool = False
    uses_trigger_values: bool = False
    persistent: bool = True
    every: sympy.Expr | None = None
    until: sympy.Expr | None = None
    draws: tuple[tuple[str, Law], ...] = ()


@dataclass(frozen=True)
class Observation(Statement):
    """What data columns measure: one column, or several under "mvnormal"."""

    columns: tuple[str, ...]
    distribution: Law


@dataclass(frozen=True)
class Location:
    """Where an SBML species lies. Its concentration is count / (`count_scale` * compartment)."""

    species: str
    compartment: str
    count_scale: float
    id_is_concentration: bool  # in the file's own formulas


@dataclass(frozen=True)
class Network:
    """A whole model. `assumed` lists the defaults that were applied in making it."""

    species: tuple[Species, ...]
    reactions: tuple[Reaction, ...]
    parameters: tuple[Parameter, ...] = ()
    variables: tuple[Variable, ...] = ()
    definitions: tuple[Definition, ...] = ()  # each names only those before it
    inputs: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    observations: tuple[Observation, ...] = ()
    start: float | sympy.Expr | None = None  # an expression is in parameters and `FIRST`
    censored: tuple[tuple[int, str], ...] = ()  # once bound, the keys of `Experiment.censored`
    row_inputs: tuple[str, ...] = ()  # once bound, those that differ between rows of one time
    indices: Indices = field(default_factory=dict, compare=False)
    locations: tuple[Location, ...] = field(default=(), compare=False)
    is_steady: bool = False  # the state at the start is drawn from the stationary law
    start_source: Source | None = field(default=None, compare=False)
    sbml_file: str | None = field(default=None, compare=False)  # if read directly, not imported
    assumed: tuple[str, ...] = field(default=(), compare=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)

    @property
    def states(self) -> tuple[Species | Variable, ...]:
        """The state vector: species, then variables."""
        return self.species + self.variables

    @property
    def names(self) -> tuple[str, ...]:
        """All that an expression can name: the states, parameters, definitions and inputs."""
        declared = (*self.states, *self.parameters, *self.definitions)
        return (*(item.name for item in declared), *self.inputs)

    @property
    def columns(self) -> tuple[str, ...]:
        """The observed columns, in the order of the observations."""
        return tuple(name for observation in self.observations for name in observation.columns)

    @cached_property
    def counters(self) -> dict[FiringCount, list[int]]:
        """The firings that are observed, in the order of the reactions, and each one's columns."""
        found: dict[FiringCount, list[int]] = {}
        for observation in self.observations:
            law = observation.distribution
            for x in set().union(*(self.inline(part).atoms(FiringCount) for part in law.arguments)):
                found.setdefault(x, []).extend(map(self.columns.index, observation.columns))
        order = {reaction.name: j for j, reaction in enumerate(self.reactions)}
        return {x: found[x] for x in sorted(found, key=lambda x: (order[x.reaction], x.span or 0))}

    def noting(self, assumed: Iterable[str] = (), warnings: Iterable[str] = ()) -> "Network":
        """The network with more to tell the user."""
        return replace(
            self, assumed=(*self.assumed, *assumed), warnings=(*self.warnings, *warnings)
        )

    def inline(self, expression: sympy.Basic) -> sympy.Basic:
        """The expression with every definition written out."""
        return expression.xreplace(self._written_out)

    @cached_property
    def _written_out(self) -> dict[sympy.Symbol, sympy.Expr]:
        written: dict[sympy.Symbol, sympy.Expr] = {}
        for definition in self.definitions:
            written[symbol(definition.name)] = definition.expression.xreplace(written)
        return written
