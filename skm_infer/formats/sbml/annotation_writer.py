"""Writes the annotation that `annotation` describes and reads."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import sympy

from skm_infer.formats.sbml.ids import Ids
from skm_infer.formats.sbml.markup import ANNOTATION_NAMESPACE, element, mathml
from skm_infer.network.algebra import burst_flow, rates
from skm_infer.network.distribution_checks import as_far_as_known
from skm_infer.network.laws import typical_value
from skm_infer.network.model import FIRST, Event, Law, Network, Reaction


def central_value(initial: sympy.Expr | Law) -> sympy.Expr:
    """The initial value that other tools see."""
    if not isinstance(initial, Law):
        return initial
    known = as_far_as_known(initial, lambda x: float(x) if x.is_number else None)
    if len(known.layers) > 1 and known.can_draw():  # the centre is the unmodified distribution's
        return sympy.Float(float(known.quantile(0.5)))
    return typical_value(initial)


def annotation(
    network: Network,
    ids: Ids,
    repeats: dict[str, Event],
    dates: dict[str, float],
    bursting: list[Reaction],
) -> Element:
    """`repeats` are as `next_times` gives them, and `dates` the day from which each is counted.

    The `bursting` reactions are as they were before `with_burst_flows`.
    """
    entries = [
        _entry("compartment", id=ids.compartment),
        _start(network, ids),
        *(_entry("date", id=ids.quantities[name], origin=repr(day)) for name, day in dates.items()),
        *(_repeat(name, event, ids) for name, event in repeats.items()),
        *_names(ids),
        *(
            _entry("index", *(_entry("label", text=label) for label in labels), id=name)
            for name, labels in network.indices.items()
        ),
        *_quantities(network, ids),
        *_dynamics(network, ids),
        *_chance(network, ids, bursting),
        *_observations(network, ids),
    ]
    return element(
        "annotation", _entry("inference", *entries, **{"xmlns:skm": ANNOTATION_NAMESPACE})
    )


def _entry(tag: str, /, *children: Element, **attributes: str | None) -> Element:
    return element(f"skm:{tag}", *children, **attributes)


def _start(network: Network, ids: Ids) -> Element:
    if network.is_steady:
        return _entry("start", steady="true")
    if isinstance(start := network.start, sympy.Expr):
        return _entry("start", mathml(start, ids.symbols), first=ids.symbols[FIRST])
    return _entry("start", time=None if start is None else repr(float(start)))


def _repeat(name: str, event: Event, ids: Ids) -> Element:
    timing = (part for part in (event.time, event.every, event.until) if part is not None)
    return _entry(
        "repeat", *(mathml(part, ids.symbols) for part in timing), id=ids.quantities[name]
    )


def _distribution(distribution: Law, ids: Ids) -> Element:
    arguments = (mathml(argument, ids.symbols) for argument in distribution.arguments)
    return _entry("distribution", *arguments, family=distribution.family)


def _names(ids: Ids) -> Iterator[Element]:
    for name, id_ in (*ids.quantities.items(), *ids.reactions.items()):
        if name != id_:
            yield _entry("name", id=id_, text=name)


def _quantities(network: Network, ids: Ids) -> Iterator[Element]:
    for parameter in network.parameters:
        prior = [] if parameter.prior is None else [_distribution(parameter.prior, ids)]
        yield _entry("parameter", *prior, id=ids.quantities[parameter.name], group=parameter.group)
    for name in network.inputs:
        yield _entry("input", id=ids.quantities[name])
    for definition in network.definitions:
        if not definition.reported:
            yield _entry("definition", id=ids.quantities[definition.name])
    for state in network.states:
        if isinstance(state.initial, Law):
            parts = (
                _distribution(state.initial, ids),
                mathml(central_value(state.initial), ids.symbols),
            )
            yield _entry("initial", *parts, id=ids.quantities[state.name])


def _dynamics(network: Network, ids: Ids) -> Iterator[Element]:
    for variable in network.variables:
        if variable.noise != 0:
            noise = mathml(variable.noise, ids.symbols)
            yield _entry("noise", noise, id=ids.quantities[variable.name])
    for reaction, law in zip(network.reactions, laws(network), strict=True):
        yield _entry(
            "reaction",
            mathml(law, ids.symbols),
            id=ids.reactions[reaction.name],
            massAction="true" if reaction.mass_action else None,
            onlyOde=reaction.only_ode,
        )
        if reaction.noise != 0:
            noise = mathml(reaction.noise, ids.symbols)
            yield _entry("rateNoise", noise, id=ids.reactions[reaction.name])
    for event, id_ in zip(network.events, ids.events, strict=True):
        yield _entry("event", id=id_, kind="condition" if event.time is None else "timed")


def _chance(network: Network, ids: Ids, bursting: list[Reaction]) -> Iterator[Element]:
    for reaction in bursting:
        for name, mean in reaction.bursts:
            yield _entry(
                "burst",
                mathml(mean, ids.symbols),
                id=ids.reactions[reaction.name],
                species=ids.quantities[name],
                flow=ids.reactions[burst_flow(reaction, name, mean).name],
            )
    for k, event in enumerate(network.events):
        for name, law in event.draws:
            yield _entry("draw", _distribution(law, ids), id=ids.quantities[name], event=str(k))


def laws(network: Network) -> list[sympy.Expr]:
    """Each reaction's whole hazard, with definitions still named."""
    return rates(Network(network.species, network.reactions))


def _observations(network: Network, ids: Ids) -> Iterator[Element]:
    for x, id_ in ids.counts.items():
        span = None if x.span is None else repr(x.span)
        yield _entry("count", id=id_, reaction=ids.reactions[x.reaction], span=span)
    for observation in network.observations:
        columns = (_entry("column", name=name) for name in observation.columns)
        yield _entry("observation", *columns, _distribution(observation.distribution, ids))
