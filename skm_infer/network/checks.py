"""Whether a network makes sense, whatever it was read from."""

import math
from collections.abc import Iterable
from functools import partial

import sympy

from skm_infer import limits
from skm_infer.errors import InputError, Source, suggest
from skm_infer.network.arithmetic import BadExpression, extent, substitute, too_deep
from skm_infer.network.distribution_checks import check_distribution, check_mvnormal, check_prior
from skm_infer.network.hierarchy import check_hierarchy
from skm_infer.network.model import (
    FIRST,
    TIME,
    Definition,
    Event,
    FiringCount,
    Law,
    Network,
    Observation,
    Parameter,
    Reaction,
    Species,
    Variable,
    symbol,
)
from skm_infer.network.usage import parts, point_at

_PARAMETERS = frozenset({"a fixed parameter", "an estimated parameter"})
_KNOWN_AT_START = _PARAMETERS | {"an input"}
_DYNAMIC = _KNOWN_AT_START | {"a species", "a variable", "the time"}
_OBSERVABLE = _DYNAMIC | {"a count of firings"}

_RATE_REMEDY = (
    "A rate constant is finite and never negative. The reaction's sides say which way "
    "counts change."
)
_COUNT_REMEDY = (
    "Firings are counted up to a data row, so only observations can use them. For a running "
    "total that rates and events can use, add a species to the reaction's products."
)


def check(network: Network) -> None:
    """Raise `InputError` at the first fault. Afterwards `network.inline` is safe to call."""
    check_size(network)
    _check_unique(network)
    scope = _Scope(network)
    for parameter in network.parameters:
        _check_parameter(parameter, scope)
    check_hierarchy(network)
    for state in network.states:
        _check_state(state, scope)
    species = {species.name for species in network.species}
    for reaction in network.reactions:
        _check_sides(reaction, species)
        _check_rate(reaction, scope)
        _check_noise(reaction, scope)
        _check_bursts(reaction, scope)
    _check_start(network, scope)
    for event in network.events:
        _check_event(event, scope)
    for observation in network.observations:
        _check_observation(observation, scope)


def check_size(network: Network) -> None:
    """Refuse a network that has too many of anything."""
    for kind, items, limit in (
        ("species and variables", network.states, limits.MAX_STATES),
        ("reactions", network.reactions, limits.MAX_REACTIONS),
        ("parameters", network.parameters, limits.MAX_PARAMETERS),
        ("definitions", network.definitions, limits.MAX_DEFINITIONS),
        ("events", network.events, limits.MAX_EVENTS),
        ("observations", network.observations, limits.MAX_COLUMNS),
    ):
        if len(items) > limit:
            raise InputError(
                f"the model has {len(items):,} {kind}, and the limit is {limit:,}",
                "Reduce the model.",
                items[limit].source,
            )


def check_initial_count(species: Species) -> None:
    """Refuse a negative count from a user. `check` does not, since SBML allows such amounts."""
    initial = species.initial
    if isinstance(initial, sympy.Expr) and initial.is_number and initial.is_negative:
        raise InputError(
            f"the initial count of '{species.name}' is negative: {float(initial):g}",
            "Give a count of 0 or more. A quantity that may be negative is an 'sde' variable.",
            species.source,
        )


class _Scope:
    """What each name of a network stands for."""

    def __init__(self, network: Network) -> None:
        self.fixed = {
            symbol(p.name): symbol(p.name) if p.is_date else sympy.Float(p.value)
            for p in network.parameters
            if p.prior is None and p.value is not None
        }
        self.kinds = {
            TIME: "the time",
            FIRST: "the time of the first row",
            **{symbol(species.name): "a species" for species in network.species},
            **{symbol(variable.name): "a variable" for variable in network.variables},
            **{symbol(p.name): "an estimated parameter" for p in network.parameters},
            **dict.fromkeys(self.fixed, "a fixed parameter"),
            **{symbol(name): "an input" for name in network.inputs},
        }
        self.reactions = {reaction.name for reaction in network.reactions}
        self.size = 0
        self.written_out: dict[sympy.Symbol, sympy.Basic] = {}
        for definition in network.definitions:
            allowed = _DYNAMIC if definition.reported else _OBSERVABLE
            self.written_out[symbol(definition.name)] = self.require(
                definition.expression, allowed, f"'{definition.name}'", definition.source
            )

    def require(
        self,
        expression: sympy.Basic,
        allowed: frozenset[str],
        subject: str,
        source: Source | None,
        remedy: str = _COUNT_REMEDY,
    ) -> sympy.Basic:
        """The expression written out, provided that it depends only on the `allowed` kinds."""
        written = self._write_out(expression, source)
        for used in sorted(written.free_symbols, key=lambda used: used.name):
            if isinstance(used, FiringCount) and used.reaction in self.reactions:
                self.kinds[used] = "a count of firings"
            if used not in self.kinds:
                known = (known.name for known in (*self.kinds, *self.written_out))
                raise InputError(
                    f"{subject} uses '{used.name}', which is not defined",
                    f"{suggest(used.name, known)}Declare it, or correct the name.",
                    point_at(source, used.name),
                )
            if (kind := self.kinds[used]) not in allowed:
                named = kind if used in (TIME, FIRST) else f"'{used.name}', which is {kind}"
                place = point_at(source, "t" if used == TIME else used.name)
                raise InputError(f"{subject} cannot depend on {named}", remedy, place)
        return written

    def value(self, expression: sympy.Expr, source: Source | None) -> float | None:
        """The value of an expression of fixed parameters; None for any other."""
        try:
            value = substitute(substitute(expression, self.written_out), self.fixed)
        except BadExpression as error:
            raise error.at(source, "with the fixed parameters' values, ") from None
        return float(value) if value.is_number else None

    def require_not_negative(
        self, expression: sympy.Expr, subject: str, source: Source | None, remedy: str
    ) -> None:
        value = self.value(expression, source)
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"{subject} is {value:g}", remedy, source)

    def _write_out(self, expression: sympy.Basic, source: Source | None) -> sympy.Basic:
        context = ""
        try:
            extent(expression)
            context = "with its definitions written out, "
            written = substitute(expression, self.written_out)
            self.size += extent(written).size
        except BadExpression as error:
            raise error.at(source, context) from None
        except RecursionError:
            raise too_deep().at(source, context) from None
        if self.size > limits.MAX_NETWORK_SIZE:
            raise InputError(
                f"the model's expressions have more than {limits.MAX_NETWORK_SIZE:,} parts "
                "together, which is the limit",
                "Reduce the model. A definition counts in full wherever it is used.",
                source,
            )
        return written


def _check_unique(network: Network) -> None:
    named: list[Species | Variable | Parameter | Definition]
    named = [*network.states, *network.parameters, *network.definitions]
    inputs = [(name, None) for name in network.inputs]
    _check_distinct("the name", inputs + [(item.name, item.source) for item in named])
    _check_distinct("the reaction name", ((r.name, r.source) for r in network.reactions))
    observed = ((name, o.source) for o in network.observations for name in o.columns)
    _check_distinct("the observed column", observed)


def _check_distinct(kind: str, places: Iterable[tuple[str, Source | None]]) -> None:
    first: dict[str, Source | None] = {}
    for name, source in places:
        if name in first:
            earlier = first[name]
            where = f", first on line {earlier.line}" if earlier and earlier.line else ""
            cause = f"{kind} '{name}' is given twice{where}"
            raise InputError(cause, "Rename or remove one of the two.", source)
        first[name] = source


def _check_parameter(parameter: Parameter, scope: _Scope) -> None:
    remedy = "Give a prior numbers, or expressions of other parameters."
    for argument in parts(parameter.prior):
        subject = f"the prior of '{parameter.name}'"
        scope.require(argument, _PARAMETERS, subject, parameter.source, remedy)
    check_prior(parameter, partial(scope.value, source=parameter.source))


def _check_state(state: Species | Variable, scope: _Scope) -> None:
    remedy = (
        "Use numbers, parameters and inputs. Two initial values can share a parameter: "
        "species I = I0, S = 763 - I0."
    )
    for part in parts(state.initial):
        subject = f"the initial value of '{state.name}'"
        scope.require(part, _KNOWN_AT_START, subject, state.source, remedy)
    if isinstance(state.initial, Law):
        check_distribution(state.initial, partial(scope.value, source=state.source), state.source)
    if isinstance(state, Variable):
        scope.require(state.drift, _DYNAMIC, f"the drift of '{state.name}'", state.source)
        scope.require(state.noise, _DYNAMIC, f"the noise of '{state.name}'", state.source)


def _check_sides(reaction: Reaction, species: set[str]) -> None:
    for name in reaction.participants:
        if name not in species:
            raise InputError(
                f"reaction '{reaction.name}' changes '{name}', which is not a species",
                "Rename one of the two, or take it out of the reaction.",
                point_at(reaction.source, name),
            )
    for name, coefficient in reaction.reactants + reaction.products:
        if not abs(coefficient) <= limits.MAX_COEFFICIENT:
            raise InputError(
                f"the coefficient of '{name}' is past the limit of {limits.MAX_COEFFICIENT:,}",
                "Count that species in larger units.",
                reaction.source,
            )
    for name, order in reaction.reactants if reaction.mass_action else ():
        if not 0 <= order <= limits.MAX_ORDER or order != int(order):
            raise InputError(
                f"mass action needs a whole number of each reactant, at most {limits.MAX_ORDER}, "
                f"but '{name}' has {order:g}",
                "Correct the coefficient, or give the whole hazard after '@'.",
                reaction.source,
            )


def _check_rate(reaction: Reaction, scope: _Scope) -> None:
    subject = f"the rate of '{reaction.name}'"
    scope.require(reaction.rate, _DYNAMIC, subject, reaction.source)
    if reaction.mass_action:
        scope.require_not_negative(reaction.rate, subject, reaction.source, _RATE_REMEDY)


def _check_start(network: Network, scope: _Scope) -> None:
    if isinstance(network.start, sympy.Expr):
        allowed = _PARAMETERS | {scope.kinds[FIRST]}
        remedy = (
            "Give a number, a date or a parameter, or count back from the data: start first - 7"
        )
        scope.require(network.start, allowed, "the start", network.start_source, remedy)


def _check_bursts(reaction: Reaction, scope: _Scope) -> None:
    _check_distinct("a burst of", ((name, reaction.source) for name, _ in reaction.bursts))
    for name, mean in reaction.bursts:
        subject = f"the mean burst of '{name}'"
        scope.require(mean, _DYNAMIC, subject, reaction.source)
        scope.require_not_negative(mean, subject, reaction.source, "Give a mean of 0 or more.")


def _check_noise(reaction: Reaction, scope: _Scope) -> None:
    subject = f"the noise of '{reaction.name}'"
    remedy = "Give a number that is 0 or more, or an expression in parameters and inputs."
    scope.require(reaction.noise, _KNOWN_AT_START, subject, reaction.source, remedy)
    scope.require_not_negative(reaction.noise, subject, reaction.source, remedy)


def _check_event(event: Event, scope: _Scope) -> None:
    for time in (*parts(event.time), *parts(event.every), *parts(event.until)):
        remedy = "Give 'at' a number or parameters. For a condition, write: when X > 30: ..."
        scope.require(time, _KNOWN_AT_START, "the time of an event", event.source, remedy)
    period = None if event.every is None else scope.value(event.every, event.source)
    if period is not None and not 0 < period < math.inf:
        cause = f"this event repeats every {period:g}"
        raise InputError(cause, "Give it a period above 0.", point_at(event.source, "every"))
    for condition in parts(event.condition):
        scope.require(condition, _DYNAMIC, "the condition of an event", event.source)
    _check_distinct("the value of", ((name, event.source) for name, _ in event.assignments))
    for name, value in event.assignments:
        if scope.kinds.get(symbol(name)) not in ("a species", "a variable"):
            states = (s.name for s, kind in scope.kinds.items() if kind not in _KNOWN_AT_START)
            raise InputError(
                f"an event sets '{name}', which is not a species or a variable",
                f"{suggest(name, states)}For a quantity that only events change, declare it "
                f"as: sde {name} = VALUE",
                point_at(event.source, name),
            )
        scope.require(value, _DYNAMIC, f"the new value of '{name}'", event.source)
    for name, law in event.draws:
        for argument in law.arguments:
            scope.require(argument, _DYNAMIC, f"the new value of '{name}'", event.source)
        check_distribution(law, partial(scope.value, source=event.source), event.source)


def _check_observation(observation: Observation, scope: _Scope) -> None:
    law, source = observation.distribution, observation.source
    for argument in law.arguments:
        scope.require(argument, _OBSERVABLE, "an observation", source)
    evaluate = partial(scope.value, source=source)
    if law.family == "mvnormal":
        check_mvnormal(law, len(observation.columns), evaluate, source)
    elif len(observation.columns) != 1:
        raise InputError(
            "only mvnormal observes several columns together",
            "Give each column an 'observe' line of its own.",
            source,
        )
    elif law.family != "exact":
        check_distribution(law, evaluate, source)
