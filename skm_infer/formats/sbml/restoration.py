"""Puts back what the annotation of an exported file keeps, where later edits allow."""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import sympy

from skm_infer.errors import InputError
from skm_infer.formats.sbml.annotation import Annotation, Entry
from skm_infer.formats.sbml.arithmetic import same
from skm_infer.formats.sbml.quantities import AtStart, Running
from skm_infer.formats.sbml.repeats import with_repeat
from skm_infer.network.algebra import burst_flow
from skm_infer.network.distribution_checks import as_far_as_known
from skm_infer.network.laws import typical_value
from skm_infer.network.model import (
    FIRST,
    Definition,
    FiringCount,
    Law,
    Network,
    Observation,
    Parameter,
    Reaction,
    Species,
    Variable,
)

Named = TypeVar("Named", Species, Variable, Parameter, Definition, Reaction)


class _Outdated(Exception):
    """An entry no longer fits the SBML around it."""


def restore(network: Network, annotation: Annotation, running: Running, start: AtStart) -> Network:
    """The network with priors, inputs, noise, uncertain initial states, observations and start."""
    parts = _Parts(network, annotation, running, start)

    def ignore(what: str, entry: Entry, reason: object) -> None:
        name = ", ".join(_columns(entry)) or running.index.name(entry.id)
        running.index.document.warnings.append(
            f"{what} '{name}' in the file's annotation is ignored: {reason}"
        )

    steps: dict[str, tuple[str, Callable[[Entry], None]]] = {
        "parameter": ("the prior of", parts.prior),
        "date": ("the date", parts.date),
        "input": ("the input", parts.input),
        "definition": ("the definition", parts.definition),
        "noise": ("the noise of", parts.noise),
        "rateNoise": ("the noise on the rate of", parts.rate_noise),
        "burst": ("a burst of", parts.burst),
        "draw": ("the random value of", parts.draw),
        "initial": ("the initial distribution of", parts.initial),
        "observation": ("the observation of", parts.observation),
    }
    for tag, (what, step) in steps.items():
        for entry in annotation.entries(tag):
            try:
                step(entry)
            except _Outdated as reason:
                ignore(what, entry, reason)
    network = replace(
        network,
        species=tuple(parts.species.values()),
        variables=tuple(parts.variables.values()),
        parameters=tuple(parts.parameters.values()),
        definitions=tuple(parts.definitions.values()),
        reactions=tuple(parts.reactions.values()),
        events=tuple(parts.events.values()),
        inputs=tuple(parts.inputs),
        observations=tuple(parts.observations),
        start=_start_time(annotation, running),
        is_steady=any(entry.get("steady") for entry in annotation.entries("start")),
        indices={
            entry.id: labels
            for entry in annotation.entries("index")
            if (labels := tuple(filter(None, (each.get("text") for each in entry.children()))))
        },
    )
    for entry in annotation.entries("repeat"):
        try:
            network = parts.repeat(entry, network)
        except _Outdated as reason:
            ignore("the period of the event that is timed by", entry, reason)
    return network


class _Parts:
    def __init__(
        self, network: Network, annotation: Annotation, running: Running, start: AtStart
    ) -> None:
        self.running = running
        self.start = start
        self.species = {item.name: item for item in network.species}
        self.variables = {item.name: item for item in network.variables}
        self.parameters = {item.name: item for item in network.parameters}
        self.definitions = {item.name: item for item in network.definitions}
        self.reactions = {item.name: item for item in network.reactions}
        self.events = {str(k): event for k, event in enumerate(network.events)}
        self.inputs: list[str] = []
        self.observations: list[Observation] = []
        self.counts = _counts(network, annotation, running)

    def prior(self, entry: Entry) -> None:
        prior = self._distribution(entry) if entry.children("distribution") else None
        if (group := entry.get("group")) or prior:
            parameter = self._find(self.parameters, entry, "a constant parameter")
            self.parameters[parameter.name] = replace(parameter, prior=prior, group=group)

    def date(self, entry: Entry) -> None:
        parameter = self._find(self.parameters, entry, "a constant parameter")
        if parameter.value is None:
            raise _Outdated("its value has been removed since")
        day = parameter.value + _time(entry, entry.get("origin") or "")
        self.parameters[parameter.name] = replace(parameter, value=day, is_date=True)

    def input(self, entry: Entry) -> None:
        parameter = self._find(self.parameters, entry, "a constant parameter")
        if parameter.value is not None:
            raise _Outdated("it has been given a value since")
        self.inputs.append(self.parameters.pop(parameter.name).name)

    def definition(self, entry: Entry) -> None:
        name = self.running.index.name(entry.id)
        if name in self.definitions:
            self.definitions[name] = replace(self.definitions[name], reported=False)

    def noise(self, entry: Entry) -> None:
        variable = self._find(self.variables, entry, "changed by a rate rule")
        noise = self._formula(entry, self.running) * self.running.unit(entry.id)
        self.variables[variable.name] = replace(variable, noise=noise)

    def rate_noise(self, entry: Entry) -> None:
        reaction = self._find(self.reactions, entry, "a reaction that runs one way")
        self.reactions[reaction.name] = replace(reaction, noise=self._formula(entry, self.running))

    def burst(self, entry: Entry) -> None:
        reaction = self._find(self.reactions, entry, "a reaction that runs one way")
        species, name = (
            self.running.index.name(entry.get(key) or "") for key in ("species", "flow")
        )
        mean, flow = self._formula(entry, self.running), self.reactions.get(name)
        expected = burst_flow(reaction, species, mean)
        if flow is None or self.running.scale != 1:
            raise _Outdated("its mean flow has been removed or rescaled")
        sides = ([dict(each.reactants), dict(each.products)] for each in (flow, expected))
        if not operator.eq(*sides) or not same(flow.rate, expected.rate):
            raise _Outdated("it or its mean flow has been edited since")
        del self.reactions[name]
        self.reactions[reaction.name] = replace(
            reaction, bursts=(*reaction.bursts, (species, mean))
        )

    def draw(self, entry: Entry) -> None:
        name, place = self.running.index.name(entry.id), entry.get("event") or ""
        law, event = self._distribution(entry), self.events.get(place)
        as_far_as_known(law, lambda _: None, entry.source)
        value = None if event is None else dict(event.assignments).get(name)
        if event is None or value is None or not same(value, typical_value(law)):
            raise _Outdated("its event has been edited since")
        self.events[place] = replace(event, draws=(*event.draws, (name, law)))

    def initial(self, entry: Entry) -> None:
        is_species = self.running.index.name(entry.id) in self.species
        states: dict = self.species if is_species else self.variables
        state = self._find(states, entry, "a species or a variable")
        central = self._formula(entry, self.start) * self.start.unit(entry.id)
        if state.initial is None or not same(state.initial, central):
            raise _Outdated("its initial value has been edited since")
        if self.running.unit(entry.id) != 1:
            raise InputError(
                f"'{state.name}' starts from a distribution of counts, which cannot be rescaled",
                "Leave out --count-scale: this model's amounts are counts already.",
                entry.source,
            )
        states[state.name] = replace(state, initial=self._distribution(entry))

    def observation(self, entry: Entry) -> None:
        distribution = self._distribution(entry)
        self.observations.append(Observation(_columns(entry), distribution, source=entry.source))

    def repeat(self, entry: Entry, network: Network) -> Network:
        """This comes last, on the whole network, since nothing else may use the event's clock."""
        timing = self._formulas(entry, self.running)
        if len(timing) not in (2, 3):
            raise entry.damaged("the entry should hold two or three formulas")
        if (found := with_repeat(network, self.running.index.name(entry.id), timing)) is None:
            raise _Outdated("the event has been edited since, and fires as the SBML itself says")
        return found

    def _find(self, table: dict[str, Named], entry: Entry, kind: str) -> Named:
        name = self.running.index.name(entry.id)
        if name not in table:
            raise _Outdated(f"it is no longer {kind}")
        return table[name]

    def _formula(self, entry: Entry, meanings: Running) -> sympy.Expr:
        formulas = self._formulas(entry, meanings)
        if len(formulas) != 1:
            raise entry.damaged("the entry should hold one formula")
        return formulas[0]

    def _formulas(self, entry: Entry, meanings: Running) -> list[sympy.Expr]:
        try:
            return entry.formulas(meanings, self.counts)
        except InputError as error:
            raise _Outdated(error.cause) from None

    def _distribution(self, entry: Entry) -> Law:
        found = entry.children("distribution")
        if len(found) != 1:
            raise entry.damaged("the entry should hold one distribution")
        arguments = self._formulas(found[0], self.running)
        return Law(found[0].get("family") or "", tuple(arguments))


def _columns(entry: Entry) -> tuple[str, ...]:
    return tuple(column.get("name") or "" for column in entry.children("column"))


def _counts(network: Network, annotation: Annotation, running: Running) -> dict[str, sympy.Expr]:
    """The firings that observations may name, in the file's units."""
    reactions = {reaction.name for reaction in network.reactions}
    return {
        entry.id: FiringCount(name, _span(entry)) / running.scale
        for entry in annotation.entries("count")
        if (name := running.index.name(entry.get("reaction") or "")) in reactions
    }


def _span(entry: Entry) -> float | None:
    if (text := entry.get("span")) in (None, "inf"):
        return None if text is None else math.inf
    if (span := _time(entry, text or "")) <= 0:
        raise entry.damaged(f"'{text}' is not a span of time")
    return span


def _start_time(annotation: Annotation, running: Running) -> float | sympy.Expr | None:
    for entry in annotation.entries("start"):
        for formula in entry.formulas(running, {entry.get("first") or "": FIRST}):
            return formula
        return None if (text := entry.get("time")) is None else _time(entry, text)
    return 0.0


def _time(entry: Entry, text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise entry.damaged(f"'{text}' is not a time")
