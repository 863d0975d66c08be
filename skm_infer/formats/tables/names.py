"""Which heading of a table answers to which name in a model."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from skm_infer.errors import InputError, Source, listed
from skm_infer.formats.tables.cells import quoted
from skm_infer.formats.text import plain_characters
from skm_infer.network.indices import split_member

Key = TypeVar("Key")

TIME_NAMES = (  # in order of preference
    *("time", "t", "day", "week", "month", "year", "date", "times", "days", "weeks", "months"),
    *("years", "dates", "datetime", "timestamp", "hour", "hours", "minutes", "seconds"),
)
GROUP_NAME = "experiment"


def folded(name: str) -> str:
    """A name without regard to letter case, or to spaces and dots in place of underscores."""
    return re.sub(r"[\s._]+", "_", unicodedata.normalize("NFKC", _exact(name)).casefold())


def without_unit(heading: str) -> str:
    """`folded`, and without a closing "(mM)" or "[h]"."""
    return folded(re.sub(r"(?<=\S)\s?(?:\([^()]*\)|\[[^\[\]]*\])$", "", heading))


def label_key(text: str) -> str:
    """What is left of a label, or of a name with labels, however a program has respelt it.

    R writes `cases[0-4]` as cases.0.4. and the heading 1 as X1. A number may be 01 or 1.0.
    """
    key = re.sub(r"(?<=.)[\W_]+|^[^-\w]+", "_", folded(re.sub(r"(?<=\d)\.0+$", "", text)))
    return re.sub(r"^x(?=[0-9])|^x?0+(?=[0-9])", "", key.strip("_"))


def match_names(
    names: Iterable[str], headings: Mapping[Key, str], source: Source
) -> dict[str, Key]:
    """The key of the heading that each name answers to, for the names that have one.

    Exact matches are made first, then those that differ in case, then those with a unit. A name
    with labels, such as `cases[child]`, also answers to cases_child and cases.child.
    """
    names = list(dict.fromkeys(names))
    matched: dict[str, Key] = {}
    for of_name, of_heading in (
        (_exact, _exact),
        (folded, folded),
        (_with_labels, label_key),
        (folded, without_unit),
        (_with_labels, lambda heading: label_key(without_unit(heading))),
    ):
        taken = set(matched.values())
        free = _index((key for key in headings if key not in taken), headings.get, of_heading)
        seeking = _index((name for name in names if name not in matched), str, of_name)
        for spelling, rivals in seeking.items():
            keys = free.get(spelling, [])
            if keys and len(keys) + len(rivals) > 2:
                raise _ambiguous(rivals, [headings[key] for key in keys], source)
            if keys:
                matched[rivals[0]] = keys[0]
    return {name: matched[name] for name in names if name in matched}


def _with_labels(name: str) -> str:
    return label_key(name) if split_member(name)[1] else f"\0{name}"


def _exact(name: str) -> str:
    return plain_characters(name).strip()


def _index(
    keys: Iterable[Key], text_of: Callable, spell: Callable[[str], str]
) -> dict[str, list[Key]]:
    index: dict[str, list[Key]] = {}
    for key in keys:
        index.setdefault(spell(text_of(key)), []).append(key)
    return index


def _ambiguous(names: Sequence[str], headings: Sequence[str], source: Source) -> InputError:
    if len(headings) > 1:
        return InputError(
            f"more than one column could be '{names[0]}': {listed(map(quoted, headings))}",
            f"Give the name '{names[0]}' to one column alone. "
            "Replicates go in rows of their own, with the same time.",
            source,
        )
    return InputError(
        f"the column {quoted(headings[0])} could be any of {listed(map(quoted, names))}",
        "Spell it exactly as the model does.",
        source,
    )
