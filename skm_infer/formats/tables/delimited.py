"""Text files whose cells are separated by commas, semicolons, tabs, bars or blanks."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from skm_infer.errors import InputError, Source
from skm_infer.formats.tables.cells import Cell, Notes, Row, Table, check_size, is_value, text_cell
from skm_infer.formats.tables.layout import ROWS_SEARCHED, arrange, find_header
from skm_infer.formats.text import decode
from skm_infer.limits import MAX_TABLE_COLUMNS

_SEPARATORS = ("\t", ";", ",", "|", " ")  # a tie goes to the earlier
_COMMENT = re.compile(r"\s*(?:#+(?!#|N/A|[A-Z/0]+[!?]|(?<!##)[,;\t]\S)|//|```)")  # #N/A is a cell
_REMARK = re.compile(r"(?<=[0-9A])\s+#")  # after a number or NA
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


def read_delimited(
    content: bytes, file: str, names: Collection[str], encoding: str | None, notes: Notes
) -> Table:
    """The table in a text file. `names` are those that the model may look for."""
    decoded = decode(content, file, encoding, names)
    if decoded.guess:
        notes.assumed.append(
            f"the table is not UTF-8 and is read as {decoded.guess}; --encoding names another"
        )
    lines, separator = _lines(decoded.text, file)
    separator = separator or max(_SEPARATORS, key=lambda mark: _fitness(file, lines, mark, names))
    table = arrange(file, _all_rows(file, lines, separator), names, notes, separator)
    return replace(table, code_page=decoded.guess)


def splittings(content: bytes, file: str, names: Collection[str]) -> list[tuple[str, list[Row]]]:
    """A text file's rows under each separator that it may have, for a table without a header."""
    lines, declared = _lines(decode(content, file, names=names).text, file)
    marks = [mark for mark in _SEPARATORS if any(mark in line for line in lines)]
    found, errors = [], []
    for separator in [declared] if declared else [*marks, "\x1f"]:  # the last splits nothing
        try:
            found.append((separator, _all_rows(file, lines, separator)))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def _lines(text: str, file: str) -> tuple[list[str], str | None]:
    """The lines, and the separator if the file declares one."""
    if re.match(r"\s*<(?:!doctype|html|\?xml|sbml)", text, re.IGNORECASE):
        raise InputError(
            "this is a web page or an XML file, not a table",
            "Give the model first and the data second, saved as CSV or xlsx.",
            Source(file),
        )
    check_size(file, text.count("\n") - 1, 1)
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE):  # Excel's hint
        return ["", *lines[1:]], declared[1]
    return lines, None


def _all_rows(file: str, lines: Sequence[str], separator: str) -> list[Row]:
    rows, cell_count = [], 0
    for row in _rows(file, lines, separator):
        rows.append(row)
        cell_count += len(row.cells)
        check_size(file, len(rows) - 1, 0 if row.is_comment else len(row.cells), cell_count)
    return rows


def _fitness(
    file: str, lines: Sequence[str], separator: str, names: Collection[str]
) -> tuple[bool, bool, int, int]:
    """How well a separator makes a table of the first lines."""
    rows, live = [], 0
    try:
        for row in _rows(file, lines, separator):
            rows.append(row)
            live += not row.is_comment
            if live == ROWS_SEARCHED:
                break
    except InputError:
        pass  # judged on the rows before the fault, which is reported if this separator wins
    header = find_header(rows, names)
    if header is None or len(rows[header.position].cells) < 2:
        return False, False, 0, 0
    body = [row.cells for row in rows[header.position + 1 :] if not row.is_comment]
    split = [cells for cells in body if len(cells) > 1]
    values = sum(is_value(cell) for cells in split for cell in cells)
    # Blanks also split titles and dates, so they win only where nothing else will do.
    convincing = separator != " " and header.names_known > 0
    return 2 * len(split) >= len(body), convincing, header.names_known, values


def _rows(file: str, lines: Sequence[str], separator: str) -> Iterator[Row]:
    """Each record that is not blank. A quoted cell may run over several lines."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        comment = _COMMENT.match(line)
        if comment:
            texts = _split(line[comment.end() :].replace('"', ""), separator)
        elif '"' in line and separator != " " and line.count(separator) < MAX_TABLE_COLUMNS:
            following = (later for _, later in numbered)
            texts = _split_quoted(chain([line], following), separator, Source(file, number))
        else:
            texts = _split(line, separator)
        cells: list[Cell] = [text_cell(text) for text in texts]
        if "#" in line and not comment and not (line.startswith('"') and line.endswith('"')):
            cells = _without_remark(cells, separator)
        if any(cells):
            yield Row(number, cells, bool(comment), line.lstrip().startswith('"'))


def _split(line: str, separator: str) -> list[str]:
    if separator != " ":
        return line.split(separator, MAX_TABLE_COLUMNS)
    if '"' not in line:
        return line.split(None, MAX_TABLE_COLUMNS)
    return [bare or inside.replace('""', '"') for inside, bare in _WORD.findall(line)]


def _split_quoted(lines: Iterator[str], separator: str, source: Source) -> list[str]:
    """One record, consuming as many lines as it takes."""
    ended = chain((f"{line}\n" for line in lines), ["\0"])  # the text itself holds no NUL
    try:
        cells = next(csv.reader(ended, delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError):
        cells = ["\0"]
    # Two stray marks, such as dittos, would otherwise swallow the rows between them.
    swallowed = any(
        part.count(separator) >= max(1, len(cells) - 1)
        and any(map(is_value, part.split(separator)))
        for cell in cells
        for part in cell.split("\n")[1:]
    )
    if swallowed or "\0" in cells[-1]:
        raise InputError(
            "a quotation mark opens on this line and is not closed", "Close or delete it.", source
        )
    return cells


def _without_remark(cells: list[Cell], separator: str) -> list[Cell]:
    """The cells up to a `# remark` that follows a value."""
    for j, cell in enumerate(map(str, cells)):
        if cell == "#" and separator == " " and j > 0:
            return cells[:j]
        value, *remark = _REMARK.split(cell, maxsplit=1)
        if remark and (value == "NA" or is_value(value)):
            return [*cells[:j], value]
    return cells
