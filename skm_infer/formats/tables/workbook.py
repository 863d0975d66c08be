"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from skm_infer.errors import InputError, Source, listed, suggest
from skm_infer.formats.tables.cells import Cell, Notes, Row, Table, check_size, native_cell, quoted
from skm_infer.formats.tables.layout import arrange
from skm_infer.formats.tables.names import folded, without_unit
from skm_infer.limits import MAX_WORKBOOK_BYTES

_LONGEST_DURATION = 1_000  # days; a larger number is a date that shows only its time of day

_Sheets = tuple[dict[str, list[Row]], datetime]


def is_workbook(content: bytes) -> bool:
    """Whether a file is a zip archive, as xlsx files are whatever they are called."""
    return content.startswith(b"PK\x03\x04")


def read_workbook(
    content: bytes, file: str, names: Collection[str], sheet: str | None, notes: Notes
) -> Table:
    """The table on `sheet`, or else on the one sheet that holds any of the model's `names`."""
    sheets, epoch = sheets_of(content, file, sheet)
    if len(sheets) > 1:
        title = _choose_sheet(sheets, names, file)
        notes.assumed.append(f"the data are on the sheet {quoted(title)}; --sheet names another")
        sheets = {title: sheets[title]}
    table = arrange(file, next(iter(sheets.values()), []), names, notes)
    return replace(table, serial_epoch=epoch)


def sheets_of(content: bytes, file: str, sheet: str | None) -> _Sheets:
    """Each sheet's rows, and the day from which the workbook numbers its dates."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's, about styles and extensions
            return _read_sheets(content, file, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            "this is not an xlsx workbook, or it is damaged",
            "Save it again, as xlsx or CSV.",
            Source(file),
        ) from error


def _read_sheets(content: bytes, file: str, sheet: str | None) -> _Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"unzipped, the workbook passes the limit of {MAX_WORKBOOK_BYTES // 2**20} MiB",
                "Save the sheet with the data alone, as CSV.",
                Source(file),
            )
    results, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    if sheet is None:
        titles = [page.title for page in results.worksheets if page.sheet_state == "visible"]
    else:
        titles = [_named_sheet([page.title for page in results.worksheets], str(sheet), file)]
    sheets = {
        title: _padded(file, _rows(file, results[title], formulas[title])) for title in titles
    }
    return {title: rows for title, rows in sheets.items() if rows}, results.epoch


def _named_sheet(titles: list[str], sheet: str, file: str) -> str:
    by_name = {str(position): title for position, title in enumerate(titles, 1)}
    by_name |= {folded(title): title for title in titles}
    if sheet in titles or folded(sheet) in by_name:
        return sheet if sheet in titles else by_name[folded(sheet)]
    raise InputError(
        f"there is no sheet called '{sheet}'",
        f"{suggest(sheet, titles)}The sheets are {listed(map(quoted, titles))}.",
        Source(file),
    )


def _choose_sheet(sheets: dict[str, list[Row]], names: Collection[str], file: str) -> str:
    wanted = set(map(folded, names))
    fitting = [
        title
        for title, rows in sheets.items()
        if any(
            without_unit(text) in wanted
            for text in {cell for row in rows for cell in row.cells if isinstance(cell, str)}
        )
    ]
    if len(fitting) != 1:
        raise InputError(
            f"the data could be on any of the sheets {listed(map(quoted, fitting or sheets))}",
            "Choose one with --sheet NAME.",
            Source(file),
        )
    return fitting[0]


def _rows(file: str, results: Any, formulas: Any) -> Iterator[Row]:
    results.reset_dimensions()  # some programs record a wrong size
    formulas.reset_dimensions()
    count = 0
    for line, (shown, typed) in enumerate(zip(results.rows, formulas.rows, strict=True), 1):
        cells = [_cell(*pair) for pair in zip(shown, typed, strict=True)]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            count += 1
            check_size(file, count, len(cells))
            is_comment = shown[0].data_type == "s" and str(cells[0]).startswith("# ")
            yield Row(line, [str(cells[0])[2:], *cells[1:]] if is_comment else cells, is_comment)


def _cell(shown: Any, typed: Any) -> Cell:
    # A formula that was never worked out must be a bad cell, not a missing one.
    if typed.data_type == "f" and shown.value is None and shown.data_type == "n":
        return typed.value if isinstance(typed.value, str) else "="
    if isinstance(shown.value, datetime) and not re.search("[dy]", shown.number_format, re.I):
        from openpyxl.utils.datetime import to_excel

        # Under a format such as h:mm, openpyxl makes 25 hours a date just after the epoch.
        if (days := to_excel(shown.value, shown.parent.parent.epoch)) < _LONGEST_DURATION:
            return native_cell(timedelta(milliseconds=round(86_400_000 * days)))
    return native_cell(shown.value)


def _padded(file: str, rows: Iterator[Row]) -> list[Row]:
    ragged = list(rows)
    width = max((len(row.cells) for row in ragged), default=0)
    check_size(file, len(ragged), width)
    for row in ragged:
        row.cells.extend([""] * (width - len(row.cells)))
    return ragged
