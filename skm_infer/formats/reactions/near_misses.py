"""Typing slips that would otherwise quietly make a new parameter or species.

Models are full of names one letter apart (k1 and k2, K and k, mRNA and tRNA), so likeness
alone only earns a warning. A refusal needs a second sign, such as a declaration left unused.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, islice

from skm_infer.errors import InputError, Source, listed, suggest
from skm_infer.formats.reactions.syntax import spell
from skm_infer.network.indices import families, split_member
from skm_infer.network.laws import centres
from skm_infer.network.model import Network, Observation, symbol
from skm_infer.network.usage import point_at, used_names

_MOST_COMPARED = 200  # difflib is slow, and may be asked about thousands of names
_OFTEN_MEANT = {
    "time": "Time is written t.",
    "Time": "Time is written t.",
    "e": "For a power of Euler's number, write exp(x).",
    "π": "The number is written pi.",
    "not": "To negate a test, write not (...).",
    "inf": "Infinity is not a value that a parameter can take.",
}


def check_names(
    network: Network, undeclared: Mapping[str, Source], own: Collection[str]
) -> list[str]:
    """Refuse what is surely a slip, and return warnings of what may be one.

    `undeclared` holds the names that became parameters by default, and `own` all the names
    that the file itself, rather than its import, brings in or declares.
    """
    for observation in network.observations:
        _check_observes_something(network, observation, undeclared)
    used = used_names(network)
    return [
        *_unused_declarations(network, undeclared, own, used),
        *_new_parameters(network, undeclared),
        *_look_alike_species(network, own, used),
    ]


def unused_notice(name: str) -> str:
    """The words by which a warning says that a name is idle."""
    return f"nothing in the model uses '{name}'"


class _Neighbours:
    """Finds the names that are one slip from a name, letter case aside, without trying all."""

    def __init__(self, names: Iterable[str]) -> None:
        self.by_key: dict[str, list[str]] = defaultdict(list)
        for name in names:
            for key in _keys(name):
                self.by_key[key].append(name)

    def of(self, name: str) -> Iterator[tuple[str, str]]:
        """Each neighbour with its `_slip`."""
        if not name.rstrip("0123456789")[2:] and len(name) > 3:
            return  # k101 has hundreds of neighbours, and none of them is telling
        for other in dict.fromkeys(o for key in _keys(name) for o in self.by_key.get(key, ())):
            if other != name and (slip := _slip(name, other)):
                yield other, slip


def _keys(name: str) -> list[str]:
    folded = name.casefold()
    return [folded, *(folded[:i] + folded[i + 1 :] for i in range(len(folded)))]


def _slip(first: str, second: str) -> str | None:
    """How two names differ: "case", "swap", "gap" or "letter" inside them, or at an "end"."""
    (first, labels), (second, other_labels) = split_member(first), split_member(second)
    if labels != other_labels:
        return None
    short, long = sorted((first.casefold(), second.casefold()), key=len)
    if short == long:
        return "case"
    if len(long) < 4 or re.sub(r"\d", "", short) == re.sub(r"\d", "", long):
        return None
    at = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    inside = 0 < at < len(long) - 1
    if short[at:] == long[at + 1 :]:
        return "gap" if inside else "end"
    if short[at + 1 :] == long[at + 1 :]:
        return "letter" if inside else "end"
    return "swap" if short[at:] == long[at + 1 : at + 2] + long[at] + long[at + 2 :] else None


def _refusal(name: str, hint: str, source: Source | None) -> InputError:
    remedy = f"{hint}If it is a new parameter, declare it: param {spell(name)}"
    return InputError(f"'{name}' is not declared", remedy, source)


def _check_observes_something(
    network: Network, observation: Observation, undeclared: Mapping[str, Source]
) -> None:
    """An observed quantity made of new parameters and no state is a misspelt state."""
    law = observation.distribution
    parameters = {symbol(parameter.name) for parameter in network.parameters}
    for quantity in centres(law, len(observation.columns)):
        everything = (quantity,) if law.family == "mvnormal" else law.arguments
        if not all(network.inline(part).free_symbols <= parameters for part in everything):
            continue
        for name in sorted({s.name for s in network.inline(quantity).free_symbols} & {*undeclared}):
            known = [*(s.name for s in network.states), *(d.name for d in network.definitions)]
            hint = suggest(name, known) or f"The species are {listed(known)}. "
            if any(reaction.name == name for reaction in network.reactions):
                hint = f"For the firings of that reaction, write count({spell(name)}). "
            raise _refusal(name, hint, undeclared[name])


def _unused_declarations(
    network: Network, undeclared: Mapping[str, Source], own: Collection[str], used: set[str]
) -> Iterator[str]:
    imported = [parameter.name for parameter in network.parameters if parameter.name not in own]
    neighbours = _Neighbours([*undeclared, *imported])
    estimated = {p.name for p in network.parameters if p.prior is not None or p.value is None}
    sources = {p.name: p.source for p in network.parameters}
    sources |= {d.name: d.source for d in network.definitions}
    in_use = families(used)  # a matrix need not be used whole
    for name in (*sources, *network.inputs):
        is_spare = split_member(name)[0] in in_use and name not in estimated
        if name in used or name not in own or is_spare:
            continue
        place = sources.get(name)
        for other, _ in neighbours.of(name) if name not in undeclared else ():
            use = undeclared.get(other)
            raise InputError(
                f"'{name}' is declared but never used, while '{other}' "
                + (f"on line {use.line} is used but never declared" if use else "is imported"),
                f"Did you mean '{other}'? Spell the two alike, or declare both.",
                place or use,
            )
        hint = suggest(name, islice(chain(undeclared, imported), _MOST_COMPARED))
        if name in estimated:
            yield (
                f"{place}: {unused_notice(name)}, so its posterior will be its prior. {hint}"
            ).rstrip()
        elif hint or imported:  # beside an import, this is an override that missed
            yield f"{place or 'input'}: {unused_notice(name)}. {hint}".rstrip()


def _new_parameters(network: Network, undeclared: Mapping[str, Source]) -> Iterator[str]:
    changing = {item.name for item in (*network.states, *network.definitions)} | {*network.inputs}
    neighbours = _Neighbours([*sorted(changing), *(p.name for p in network.parameters)])
    whole_constants = {reaction.rate for reaction in network.reactions if reaction.mass_action}
    for name, source in undeclared.items():
        hint, length = _OFTEN_MEANT.get(name), len(split_member(name)[0])
        for other, slip in neighbours.of(name):
            if other in changing and symbol(name) not in whole_constants:
                if slip != "end" and length > 2:
                    raise _refusal(name, f"Did you mean '{other}'? ", source)
                doubtful = length > 1
            elif other in undeclared:
                doubtful = slip in ("swap", "gap") and _after(source, undeclared[other])
            else:
                doubtful = slip in ("swap", "gap", "letter") or (slip == "case" and length > 2)
            hint = f"Did you mean '{other}'?" if doubtful else hint
        if hint:
            yield (
                f"{source}: '{name}' is taken as a new parameter. {hint} "
                f"To confirm it, add: param {spell(name)}"
            )


def _after(first: Source, second: Source) -> bool:
    return (first.line or 0, first.column or 0) > (second.line or 0, second.column or 0)


def _look_alike_species(network: Network, own: Collection[str], used: set[str]) -> Iterator[str]:
    reacting = {name for r in network.reactions for name in r.participants}
    assigned = {name for event in network.events for name, _ in event.assignments}
    species = {one.name: one for one in network.species}
    order = {name: i for i, name in enumerate(species)}
    neighbours = _Neighbours(name for name in species if name in reacting)
    for name in filter(own.__contains__, species):
        source = species[name].source
        if name not in reacting and name not in used and name not in assigned:
            for other, _ in neighbours.of(name):
                if species[other].initial is None or other not in own:
                    raise InputError(
                        f"species '{name}' takes part in nothing",
                        f"Did you mean '{other}'? Correct the name, or remove the declaration.",
                        source,
                    )
            yield f"{source}: species '{name}' takes part in nothing."
        elif species[name].initial is None:
            for other, slip in neighbours.of(name):
                settled = species[other].initial is not None or order[other] < order[name]
                is_long = len(split_member(name)[0]) > 2
                if settled and (slip in ("swap", "gap") or (slip == "case" and is_long)):
                    yield (
                        f"{point_at(source, name)}: '{name}' is taken as a new species. "
                        f"Did you mean '{other}'?"
                    )
