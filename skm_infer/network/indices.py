"""Names with labels, such as `contact[child,adult]`: the members of an indexed family.

A network is always written out, so a member is a name like any other. Its indices are kept only
to read tables by them, and to write the model as it was meant.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

Indices = Mapping[str, tuple[str, ...]]  # each index's labels, by its name

_MEMBER = re.compile(r"([^\[\]]*[^\[\]\s])\s*\[([^\[\]]+)\]")


def member(family: str, labels: Iterable[str]) -> str:
    """The name that a family has for some labels."""
    return f"{family}[{','.join(labels)}]"


def split_member(name: str) -> tuple[str, tuple[str, ...]]:
    """A name's family and labels. A plain name is its own family, and has none."""
    found = _MEMBER.fullmatch(name)
    if found is None:
        return name, ()
    return found[1], tuple(label.strip() for label in found[2].split(","))


def families(names: Iterable[str]) -> dict[str, list[tuple[str, ...]]]:
    """The labels of each family's members, in the order given. Plain names are left out."""
    found: dict[str, list[tuple[str, ...]]] = {}
    for family, labels in map(split_member, names):
        if labels:
            found.setdefault(family, []).append(labels)
    return found


def indices_with(indices: Indices, labels: Iterable[str]) -> list[str]:
    """The indices that have all these labels, the smallest first."""
    wanted = set(labels)
    fitting = (name for name, own in indices.items() if wanted.issubset(own))
    return sorted(fitting, key=lambda name: len(indices[name]))


def meant_by(typed: str, known: Sequence[str]) -> list[str]:
    """The names that a flag means: one however it is spaced, or all the members of a family."""
    if typed in known:
        return [typed]
    family, labels = split_member(typed)
    members = ((name, *split_member(name)) for name in known)
    return [name for name, stem, own in members if stem == family and labels in ((), own)]
