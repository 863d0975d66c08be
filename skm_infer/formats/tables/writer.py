"""CSV that a spreadsheet opens without running any of it."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

# Apostrophes already in front of such text earn one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write rows as they come. Numbers keep every digit; None and NaN become NA."""
    writer = csv.writer(stream, lineterminator="\n")
    # Unquoted, such names would pass for a comment or for another separator's cells.
    misleading = any(re.search(r"[#;\t|\r]", name) for name in header)
    quoting_writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
    (quoting_writer if misleading else writer).writerow(map(safe_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def safe_cell(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def original_cell(text: str) -> str:
    """The inverse of `safe_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text, 1) else text


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return safe_cell(value)
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "NA"
    return str(value).removesuffix(".0")
