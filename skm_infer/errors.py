"""The one error that users are meant to see: where, why, and what to do."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


@dataclass(frozen=True)
class Source:
    """A place in a user's file. Lines and columns count from 1."""

    file: str
    line: int | None = None
    column: int | None = None
    text: str | None = None  # the whole offending line
    element: str | None = None  # in place of a column: "reaction 'R1'", "column 'cases'"

    def __str__(self) -> str:
        parts = [self.file]
        if self.line is not None:
            parts.append(f"line {self.line}")
        if self.column is not None:
            parts.append(f"column {self.column}")
        if self.element is not None:
            parts.append(self.element)
        return ", ".join(parts)

    def excerpt(self, width: int = 100) -> list[str]:
        """The offending text, cut to `width`, with a caret under the column."""
        if self.text is None:
            return []
        offset = max(0, (self.column or 1) - width // 2) if len(self.text) > width else 0
        shown = "".join(c if c.isprintable() else " " for c in self.text[offset : offset + width])
        if self.column is None:
            return [shown]
        return [shown, " " * (self.column - 1 - offset) + "^"]


class InputError(ValueError):
    """A model, table or setting that cannot be used. The command line exits with status 2."""

    def __init__(self, cause: str, remedy: str, source: Source | None = None) -> None:
        super().__init__(cause, remedy, source)
        self.cause = cause
        self.remedy = remedy
        self.source = source

    def __str__(self) -> str:
        if self.source is None:
            return f"{self.cause}\n{self.remedy}"
        excerpt = [f"    {line}" for line in self.source.excerpt()]
        return "\n".join([f"{self.source}: {self.cause}", *excerpt, self.remedy])


def suggest(name: str, known: Iterable[str]) -> str:
    """ "Did you mean 'beta'? " for a near miss, else nothing: made to open a remedy."""
    by_folded = {candidate.casefold(): candidate for candidate in known if candidate != name}
    close = get_close_matches(name.casefold(), by_folded, n=1)
    return f"Did you mean '{by_folded[close[0]]}'? " if close else ""


def listed(items: Iterable[object], most: int = 12) -> str:
    """Items for a message, cut short if there are many: "a, b and 12 more"."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
