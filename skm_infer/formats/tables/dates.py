"""A column of dates, whose cells settle between them whether the day comes first."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from skm_infer.errors import InputError
from skm_infer.formats.tables.cells import Notes, Table, quoted
from skm_infer.formats.tables.date_spellings import is_date, parse_date

ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def read_dates(
    table: Table, column: int, texts: Sequence[str], order: str | None, notes: Notes
) -> list[datetime]:
    """A column's dates, in the one order of day, month and year that suits them all."""
    distinct = list(dict.fromkeys(texts))
    readings = {each: _read_all(distinct, each) for each in ([order] if order else ORDER_NAMES)}
    whole = {each: dates for each, dates in readings.items() if len(dates) == len(distinct)}
    if not whole:
        bad = distinct[max(map(len, readings.values()))]
        raise InputError(
            f"{quoted(bad)} is not a date" + " in the same order as the others" * is_date(bad),
            "Write dates as 2020-01-31" + (", or check --date-order." if order else "."),
            table.place(texts.index(bad), column),
        )
    # 22/01/20 is rarely year first: only if that draws the dates closer together.
    if "ymd" in whole and any(_span(dates) < _span(whole["ymd"]) for dates in whole.values()):
        del whole["ymd"]
    (chosen, dates), *others = whole.items()
    for other, rival in others:
        if rival != dates:
            i = next(i for i, date in enumerate(dates) if date != rival[i])
            raise InputError(
                f"{quoted(distinct[i])} could be {dates[i]:%Y-%m-%d} or {rival[i]:%Y-%m-%d}",
                f"Say which: --date-order {chosen} ({ORDER_NAMES[chosen]}) or "
                f"--date-order {other} ({ORDER_NAMES[other]}).",
                table.place(texts.index(distinct[i]), column),
            )
    if order is None and not others:
        notes.assumed.append(
            f"dates are written {ORDER_NAMES[chosen]}; --date-order names another order"
        )
    by_text = dict(zip(distinct, dates, strict=True))
    return _comparable([by_text[text] for text in texts], table, column)


def _read_all(texts: Sequence[str], order: str) -> list[datetime]:
    """The dates up to the first that cannot be read."""
    dates = _read_until_fault(texts, order, pivot=69)
    if _span(dates) > timedelta(days=50 * 365):  # two-digit years may run through 68 and 69
        earlier = _read_until_fault(texts, order, pivot=0)
        if len(earlier) == len(dates) and _span(earlier) < _span(dates):
            return earlier
    return dates


def _read_until_fault(texts: Sequence[str], order: str, pivot: int) -> list[datetime]:
    dates = []
    for text in texts:
        date = parse_date(text, order, pivot)
        if date is None:
            break
        dates.append(date)
    return dates


def _span(dates: Sequence[datetime]) -> timedelta:
    local = [date.replace(tzinfo=None) for date in dates] or [datetime.min]
    return max(local) - min(local)


def _comparable(dates: list[datetime], table: Table, column: int) -> list[datetime]:
    for row, date in enumerate(dates):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise InputError(
                "some of the dates have a time zone and some have none",
                "Give it in every row or in none.",
                table.place(row, column),
            )
    return dates
