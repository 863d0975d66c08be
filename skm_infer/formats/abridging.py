"""Keeps the description of an indexed model about as short as its file."""

import re
from itertools import product

from skm_infer.formats.reactions.printing import number
from skm_infer.formats.reactions.syntax import spell
from skm_infer.network.indices import families, indices_with, member
from skm_infer.network.model import Network

_MOST_ALIKE = 4  # lines that are all shown
_SHOWN = 2  # of more
_VARYING = re.compile(r"\[[^][]*\]|(?<=\bR)\d+|\s+")  # labels, reactions' numbers, and padding


def with_arrays(network: Network, lines: list[str]) -> list[str]:
    """The `param` lines, with each fixed vector or matrix as one statement."""
    fixed = {p.name: p.value for p in network.parameters if p.prior is None and p.value is not None}
    for family, members in families(fixed).items():
        axes = [indices_with(network.indices, labels)[:1] for labels in zip(*members, strict=False)]
        if len(axes) > 2 or not all(axes):
            continue
        labels = [network.indices[index] for (index,) in axes]
        if sorted(members) != sorted(product(*labels)):
            continue
        rows = [
            [number(fixed[member(family, (*row, label))]) for label in labels[-1]]
            for row in product(*labels[:-1])
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        written = [f"[{', '.join(map(str.rjust, row, widths))}]" for row in rows]
        head = f"param {spell(family)}[{', '.join(spell(index) for (index,) in axes)}] = "
        array = [head + written[0]]
        if len(axes) == 2:
            array = [head + "[", *(f"  {row}," for row in written[:-1]), f"  {written[-1]}]"]
        own = {f"param {spell(member(family, each))}" for each in members}
        places = {i for i, line in enumerate(lines) if line.partition(" = ")[0] in own}
        rest = [line for i, line in enumerate(lines) if i not in places]
        first = min(places, default=0)
        lines = [*rest[:first], *array, *rest[first:]]
    return lines


def abridged(lines: list[str]) -> list[str]:
    """Of many lines that differ only in their labels, the first few and a count of the rest."""
    alike: dict[object, list[str]] = {}
    for place, line in enumerate(lines):
        shape = _VARYING.sub("", line) if re.search(r"\w\[", line) else place
        alike.setdefault(shape, []).append(line)
    for group in alike.values():
        if len(group) > _MOST_ALIKE:
            group[_SHOWN:] = [f"  ... and {len(group) - _SHOWN} more with other labels"]
    return [line for group in alike.values() for line in group]
