"""One date or duration, in any of its common spellings."""

import re
from datetime import UTC, datetime, timedelta, timezone

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
CLOCK = re.compile(
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r" ?(?P<half>am|pm)? ?(?P<zone>z|utc|gmt|[-+][01][0-9](?::?[0-5][0-9])?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_ORDINAL = re.compile(r"(?<=[0-9])(?:st|nd|rd|th)\b| of\b")
_WEEK = re.compile(r"([0-9]{4})[- ]?w([0-9]{1,2})(?:-?([1-7]))?")
_DURATION = re.compile(  # as spreadsheets, Python and pandas write one
    r"(?:(?P<days>-?[0-9]{1,9}) days?,? ?)?"
    r"(?:(?P<sign>[-+]?)(?P<h>[0-9]{1,9}):(?P<m>[0-5][0-9]):(?P<s>[0-5][0-9](?:[.,][0-9]+)?))?"
)
_LONGEST_DATE = 60


def duration_seconds(text: str) -> float | None:
    """The length of "1:30:00" or "2 days 01:30:00", or None if the text is not a duration."""
    found = _DURATION.fullmatch(text)
    if not text or found is None:
        return None
    days, hours, minutes, seconds = (
        float((found[field] or "0").replace(",", ".")) for field in ("days", "h", "m", "s")
    )
    clock = 3600 * hours + 60 * minutes + seconds
    return 86400 * days + (-clock if found["sign"] == "-" else clock)


def duration_text(duration: timedelta) -> str:
    """A spelling that `duration_seconds` reads, and that cannot pass for a time of day."""
    return f"{duration.days} days {duration - timedelta(duration.days)}"


def is_date(text: str) -> bool:
    """Whether the text is a date under some order of its fields."""
    return any(parse_date(text, order) for order in ("ymd", "dmy", "mdy"))


def parse_date(text: str, order: str, pivot: int = 69) -> datetime | None:
    """The date, or None. `order` matters only where the spelling leaves it open.

    Two-digit years from `pivot` up are of the 1900s. A month stands for its first day, and an
    ISO week for its Monday.
    """
    if len(text) > _LONGEST_DATE:
        return None
    clock = CLOCK.search(text)
    day = text[: clock.start()].rstrip(" ,T") if clock else text
    try:
        date = _parse_day(_ORDINAL.sub("", _WEEKDAY.sub("", day.lower())), order, pivot)
        return _at_clock(date, clock) if clock else date
    except (ValueError, OverflowError):
        return None


def _parse_day(text: str, order: str, pivot: int) -> datetime:
    if week := _WEEK.fullmatch(text):
        return datetime.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
    if re.fullmatch(r"(?:1[89]|20)[0-9]{6}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.search(r"[^-/., 0-9a-z年月日]|^-", text):
        raise ValueError(text)
    fields = re.findall(r"[0-9]+|[a-z]+", text)
    named = dict(zip(_field_order(fields, order, text), fields, strict=True))
    if len(named["y"]) not in (2, 4):
        raise ValueError(text)
    year = int(named["y"])
    if len(named["y"]) == 2:
        year += 1900 if year >= pivot else 2000
    return datetime(year, _month(named["m"]), int(named.get("d", 1)))


def _field_order(fields: list[str], order: str, text: str) -> str:
    shape = "".join("m" if f.isalpha() else "y" if len(f) == 4 else "?" for f in fields)
    if shape in ("ym", "my") or (shape in ("y?", "?y") and re.search("[-/年]", text)):
        return shape.replace("?", "m")
    fixed = {"y??": "ymd", "ym?": "ymd", "?my": "dmy", "m?y": "mdy", "m??": "mdy"}
    if shape in fixed:
        return fixed[shape]
    if shape == "?m?":
        return "ymd" if order == "ymd" else "dmy"
    if shape == "???" or (shape == "??y" and order != "ymd"):
        return order
    raise ValueError(text)


def _month(field: str) -> int:
    if field.isdigit():
        return int(field)
    (number,) = (
        i for i, name in enumerate(_MONTHS, 1) if len(field) > 2 and name.startswith(field)
    )
    return number


def _at_clock(date: datetime, clock: re.Match[str]) -> datetime:
    hour = int(clock["hour"])
    if hour > (12 if clock["half"] else 24):
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    seconds = float((clock["second"] or "0").replace(",", "."))
    date += timedelta(hours=hour, minutes=int(clock["minute"]), seconds=seconds)
    zone = clock["zone"]
    if zone is None or zone.isalpha():
        return date.replace(tzinfo=UTC if zone else None)
    offset = timedelta(hours=int(zone[1:3]), minutes=int(zone[3:].lstrip(":") or 0))
    return date.replace(tzinfo=timezone(-offset if zone[0] == "-" else offset))
