"""Find the table among a file's rows: past titles, comments and units, and short of totals."""

from collections.abc import Collection, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from skm_infer.errors import InputError, Source
from skm_infer.formats.tables.cells import (
    Cell,
    Notes,
    Row,
    Table,
    as_text,
    check_size,
    heading_date,
    is_missing,
    is_value,
    lines_named,
    quoted,
)
from skm_infer.formats.tables.names import GROUP_NAME, TIME_NAMES, folded, without_unit

ROWS_SEARCHED = 300  # for the header, comments apart
_SUMMARIES = frozenset(["total", "totals", "grand_total", "sum", "mean", "average"])


class Header(NamedTuple):
    """A row that could be the header. The greatest is the likeliest."""

    names_known: int
    heads_data: bool
    width: int
    earliness: int

    @property
    def position(self) -> int:
        """Its index among the rows."""
        return -self.earliness


def find_header(rows: Sequence[Row], names: Collection[str]) -> Header | None:
    """The row of words that best matches the model's `names` and the usual headings."""
    known = {*map(folded, names), *TIME_NAMES, GROUP_NAME}
    candidates = []
    live = islice((i for i, row in enumerate(rows) if not row.is_comment), ROWS_SEARCHED)
    positions = list(live)
    first_data = next((i for i in positions if _has_value(rows[i])), 0)
    if first_data > 0 and rows[first_data - 1].is_comment:  # as NumPy's savetxt writes it
        above = [i for i in positions if i < first_data and len(rows[i].cells) > 1]
        positions += [] if above else [first_data - 1]
    for i in positions:
        words = [cell for cell in rows[i].cells if isinstance(cell, str) and cell]
        found = known.intersection(map(without_unit, words))
        below = (row for row in rows[i + 1 : i + 20] if not row.is_comment)
        first = next(below, None)
        heads_data = first is not None and _has_value(first)
        if _has_value(rows[i]) and (len(found) < 2 or found.isdisjoint(TIME_NAMES)):
            data = first if heads_data else next(below, None)  # past a row of units
            if data is None or not _has_values_for_headings(rows[i], data):
                continue
            found, words = found or {"date"}, [as_text(cell) for cell in rows[i].cells]
        candidates.append(Header(len(found), heads_data, len(words), -i))
    return max(candidates, default=None)


def arrange(
    file: str, rows: list[Row], names: Collection[str], notes: Notes, separator: str | None = None
) -> Table:
    """The table in `rows`, which hold no blank ones. Whatever is left out goes into `notes`."""
    if all(row.is_comment for row in rows):
        raise InputError("there is no table in it", "Check that it was saved whole.", Source(file))
    found = find_header(rows, names)
    if found is None:
        raise InputError(
            "no row names the columns",
            "Put a header above the data, such as `time,X`.",
            Source(file, rows[0].line),
        )
    best = rows[found.position]  # perhaps a repeat, where tables were stacked
    position = next(i for i, row in enumerate(rows) if row._replace(line=best.line) == best)
    head, below = rows[position], rows[position + 1 :]
    repeats = tuple(row.line for row in below if row.cells == head.cells and not row.is_comment)
    body = [row for row in below if not row.is_comment and row.cells != head.cells]
    _mention([row for row in rows[:position] if not row.is_comment], "a title", notes)
    commented = [row for row in below if row.is_comment and len(row.cells) == len(head.cells)]
    _mention([row for row in commented if _has_value(row)], "commented out", notes)
    body = _without_footer(_without_units(body, notes), names, notes)

    header = [as_text(cell) for cell in head.cells]
    if header[0] == "#":  # heads the rows' numbers
        header[0] = ""
    if _has_row_names(head, body, separator):
        header.insert(0, "")
        notes.assumed.append(
            "the header is one cell short, so each row's first cell is its name, as R writes "
            "them; give that column a heading if it holds data"
        )
    check_size(file, len(body), len(header))
    _check_widths(file, head, len(header), body, separator, notes)
    columns = [
        [row.cells[j] if j < len(row.cells) else "" for row in body] for j in range(len(header))
    ]
    return Table(file, header, columns, [row.line for row in body], head.line, separator, repeats)


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _has_values_for_headings(row: Row, below: Row) -> bool:
    """Whether a row is like `region,1 Mar 2020,2 Mar 2020` or `time,1,2`, with data below."""
    values = [j for j, cell in enumerate(row.cells) if is_value(cell) or heading_date(cell)]
    if len(values) < 2 or len(below.cells) <= values[-1]:
        return False
    if without_unit(as_text(row.cells[0])) in TIME_NAMES and is_value(below.cells[0]):
        return True
    under = [below.cells[j] for j in values]
    is_dated = all(heading_date(row.cells[j]) for j in values) and not any(map(heading_date, under))
    return is_dated and (any(map(is_value, under)) or all(map(is_missing, under)))


def _is_prose(row: Row) -> bool:
    """Whether a row has neither a value, nor a mistyped or a censored one."""
    texts = (as_text(cell).lstrip("<>=≤≥ ") for cell in row.cells if cell)
    return not _has_value(row) and not any(x[:1].isdigit() and "/" not in x for x in texts)


def _mention(rows: Sequence[Row], reason: str, notes: Notes) -> None:
    if rows:
        opening = next(cell for cell in rows[0].cells if cell != "")
        lines = lines_named([row.line for row in rows])
        notes.warnings.append(f"skipped {lines} of the table as {reason}: {quoted(opening)}")


def _without_units(body: list[Row], notes: Notes) -> list[Row]:
    if len(body) > 1 and _is_prose(body[0]) and any(map(_has_value, body[1:ROWS_SEARCHED])):
        _mention(body[:1], "part of the header", notes)
        return body[1:]
    return body


def _without_footer(body: list[Row], names: Collection[str], notes: Notes) -> list[Row]:
    # A word that labels other rows too, or that the model uses, marks no summary.
    firsts = [as_text(row.cells[0]) for row in body]
    summaries = _SUMMARIES.difference(map(folded, names))
    end = len(body)
    while end > 1:
        label = firsts[end - 1]
        is_summary = folded(label.rstrip(":")) in summaries and firsts.count(label) == 1
        if not (is_summary or _is_prose(body[end - 1])):
            break
        end -= 1
    if not any(map(_has_value, body[:end])):
        return body
    _mention(body[end:], "a total or a note", notes)
    return body[:end]


def _has_row_names(head: Row, body: Sequence[Row], separator: str | None) -> bool:
    """R's write.table gives its row names no heading."""
    if not body or any(len(row.cells) != len(head.cells) + 1 for row in body):
        return False
    firsts = [row.cells[0] for row in body]
    if all(row.cells[-1] == "" for row in body) or len(set(firsts)) < len(firsts):
        return False
    if all(row.is_quoted for row in body) or not any(map(is_value, firsts)):
        return True
    # Rows such as 1,12,5 might instead hold a time and a number with a decimal comma.
    numbered = firsts == [str(number) for number in range(1, len(body) + 1)]
    return numbered and (separator != "," or _could_be_times([row.cells[1] for row in body]))


def _could_be_times(cells: Sequence[Cell]) -> bool:
    if not all(as_text(cell).isdecimal() for cell in cells):
        return True
    numbers = [float(cell) for cell in cells]
    return all(earlier <= later for earlier, later in pairwise(numbers)) or numbers[0] <= 1


def _check_widths(
    file: str, head: Row, width: int, body: Sequence[Row], separator: str | None, notes: Notes
) -> None:
    named = max((j + 1 for j, cell in enumerate(head.cells) if cell != ""), default=0)
    named += width - len(head.cells)
    # With commas, a cell under a trailing separator may be the rest of a number.
    room = named if separator == "," else width
    for row in body:
        extra = [cell for cell in row.cells[room:] if not is_missing(cell)]
        if extra and (len(row.cells) > width or any(map(is_value, extra))):
            raise InputError(
                f"the cell {quoted(extra[0])} has no heading: line {head.line} names "
                f"{named} column{'s' * (named != 1)}",
                "Name every column, and put quotation marks round a cell that holds the "
                "separator, such as a number with a comma in it.",
                Source(file, row.line),
            )
    short = [row for row in body if len(row.cells) < named and _has_value(row)]
    if short and separator == " ":
        raise InputError(
            f"this row has {len(short[0].cells)} cells where the header has {named}",
            "Write NA for a missing value, or separate the cells by commas or tabs.",
            Source(file, short[0].line),
        )
    if short:
        lines = lines_named([row.line for row in short])
        notes.warnings.append(f"the table is short of cells on {lines}; the last count as missing")
