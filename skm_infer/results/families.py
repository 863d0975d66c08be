"""Names such as `make[12]` and `contact[child,adult]`, gathered into families."""

import re
from collections.abc import Iterable, Mapping

from skm_infer.network.indices import indices_with
from skm_infer.network.model import Network

Axes = Mapping[str, tuple[str, ...]]  # for each family, the indices or the group of its labels

MOST_LISTED = 12  # members; a larger family is summed up, and not shown one by one
_MEMBER = re.compile(r"([^\[]+(?:\[[^\]]*\](?=\[))?)\[(.*)\]", re.DOTALL)


def split_name(name: str) -> tuple[str, str | None]:
    """A name's family and label. A group's labels come from a table, and may hold anything."""
    found = _MEMBER.fullmatch(name)
    return (found[1], found[2]) if found else (name, None)


def families(names: Iterable[str]) -> dict[str, dict[str, int]]:
    """For each family, its members' positions by their labels. Plain names are left out."""
    found: dict[str, dict[str, int]] = {}
    for position, name in enumerate(names):
        family, label = split_name(name)
        if label is not None:
            found.setdefault(family, {})[label] = position
    return found


def axes_of(network: Network, names: Iterable[str]) -> Axes:
    """The indices over which each family runs, for the families whose labels all have one."""
    axes = {}
    for family, members in families(names).items():
        places = zip(*(label.split(",") for label in members), strict=False)
        fitting = [indices_with(network.indices, labels) for labels in places]
        if all(fitting):
            axes[family] = tuple(each[0] for each in fitting)
    return axes


def large_families(names: Iterable[str], most: int = MOST_LISTED) -> dict[str, dict[str, int]]:
    """The families with more than `most` members."""
    return {family: own for family, own in families(names).items() if len(own) > most}


def listed(names: Iterable[str], most: int = MOST_LISTED) -> list[int]:
    """The positions of the names outside `large_families`, with each family's members together."""
    names = list(names)
    first = {k: next(iter(own.values())) for own in families(names).values() for k in own.values()}
    hidden = {k for own in large_families(names, most).values() for k in own.values()}
    return sorted((k for k in range(len(names)) if k not in hidden), key=lambda k: first.get(k, k))
