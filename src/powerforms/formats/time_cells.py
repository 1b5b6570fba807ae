"""Read one cell as a date, a time of day, a span between two of those, or a duration.

The forms are listed here, because general parsers make a date of almost any text, and fill in today for what it lacks.
"""

import datetime
import functools
import re
from typing import NamedTuple

MINUTE, HOUR, DAY, WEEK = 60, 3600, 86_400, 604_800  # in seconds

_LONGEST_CELL = 120  # characters
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,4}):(?P<minute>[0-5]\d|0)(?::(?P<second>(?:[0-5]\d|0)(?:[.,]\d+)?))?(?![\d:])"
    r"(?: ?(?P<half>[ap])\.?m\b\.?| ?(?:h|uhr)\b)?",
    re.IGNORECASE,
)
_ELAPSED_DAYS = re.compile(r"(\d{1,5}) days?", re.IGNORECASE)
_ZONE = re.compile(r"(?:\(?[A-Z]{1,5})?(?: ?[+-][01]?\d(?::?[0-5]\d)?)?\)?(?:\[[\w/]+\])?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)?(\d\d)?(Z|[+-][\d:]+)?)?")
_BARE_HOUR = re.compile(r"(\d+[-./]\d+[-./]\d+[ T]\d{1,2}|.*\d{4},? \d{1,2}(?= ?[ap]m))( ?[ap]m)?", re.IGNORECASE)
_HOUR_WITHOUT_COLON = re.compile(r"(\d+[-./]\d+[-./]\d+[ T]\d\d)(?:h(\d\d)?|(\d\d)(\d\d)?|(?=Z))(Z|[+-][\d:]+)?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-./ ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_BETWEEN = re.compile(r" (?:-|to|bis) | ?[–—] ?|(?<=[\dZ])/(?=\d{4}-)", re.IGNORECASE)
_TIGHT_SPAN = re.compile(r"(.*\d:\d\d(?: ?[ap]m)?) ?- ?(\d{1,2}:\d\d(?::\d\d)?(?: ?[ap]m)?)", re.IGNORECASE)
_LIKE_A_TIME = re.compile(r"\d[-./]\d+[-./]\d|\d:\d\d|\d{8}T\d")
_MONTHS = "january february march april may june july august september october november december"
WEEKDAY = re.compile(r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b", re.IGNORECASE)

_UNITS = {
    r"s|secs?|seconds?": 1,
    r"mins?|minutes?|minuten": MINUTE,
    r"h|hrs?|hours?|std|stunden?": HOUR,
    r"d|days?": DAY,
    r"weeks?": WEEK,
}
_ISO_DURATION = re.compile(r"P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?")


class Moment(NamedTuple):
    """A time of day or a date with a time, as a cell states it."""

    date: str  # as written, since day and month may be either way round; empty for a time of day
    seconds: int  # after midnight
    zone: str = ""  # an offset from UTC or an abbreviation, as written
    has_clock: bool = True


class Stamp(NamedTuple):
    """A moment, or a span between two moments."""

    start: Moment
    end: Moment | None = None  # of a span


def read_stamps(cells: list[str]) -> list[Stamp | None]:
    """Read a column. A cell that is neither a time nor a span gives None."""
    cells = [cell if len(cell) <= _LONGEST_CELL else "" for cell in cells]
    has_tight_spans = _has_tight_spans(cells)
    return [_stamp(cell, has_tight_spans) for cell in cells]


def looks_like_a_time(cell: str) -> bool:
    """Return whether the cell was meant as a time, even if it cannot be read."""
    cell = cell[:_LONGEST_CELL]
    day_and_month = re.fullmatch(r"\d{1,2}[ -](\w+)|(\w+)\.? \d{1,2}", cell)
    if day_and_month and month_number(day_and_month[1] or day_and_month[2]):
        return True
    return bool(_LIKE_A_TIME.search(cell))


def _has_tight_spans(cells: list[str]) -> bool:
    """Return whether cells such as 2030-06-21 04:00-05:00 are spans, and not times with an offset from UTC.

    An offset stays the same from row to row.
    """
    found = [_TIGHT_SPAN.fullmatch(cell) for cell in cells]
    ends = [match[2] for match in found if match]
    if not ends or found[0] is None:
        return False
    first = _moment(found[0][1])
    if first is None or not first.date:
        return True
    if re.search(r":\d\d:\d\d", found[0][1]) and ends[0].count(":") == 1:
        return False
    if len(ends) == 1:
        return not re.fullmatch(r"(?:0\d|1[012]):00|0[239]:30", ends[0])
    return all(ends[at] != ends[at - 1] for at in range(1, len(ends)))


def _stamp(cell: str, has_tight_spans: bool) -> Stamp | None:
    parts = _BETWEEN.split(cell)
    if len(parts) == 1 and has_tight_spans and (span := _TIGHT_SPAN.fullmatch(cell)):
        parts = [span[1], span[2]]
    start = _moment(parts[0])
    if start is None or len(parts) > 2:
        return None
    if len(parts) == 1:
        return Stamp(start)
    end = _moment(parts[1])
    if end is None or (end.date and not start.date):
        return None
    if end.has_clock and not start.has_clock and not end.date:  # the dash only parts a date from its time
        return Stamp(Moment(start.date, end.seconds, end.zone))
    return Stamp(start, end)


def _moment(text: str) -> Moment | None:
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hours, minutes, second, zone = compact.groups("")
        text = f"{year}-{month}-{day}"
        if hours:
            text += f" {hours}:{minutes or '00'}:{second or '00'}{zone}"
    elif joined := _HOUR_WITHOUT_COLON.fullmatch(text):  # such as 14h30, 1430 or 14Z after a date
        text = f"{joined[1]}:{joined[2] or joined[3] or '00'}:{joined[4] or '00'}{joined[5] or ''}"
    elif bare := _BARE_HOUR.fullmatch(text):
        text = f"{bare[1]}:00{bare[2] or ''}"
    clock = _CLOCK.search(text)
    if clock is None:
        return Moment(text, 0, has_clock=False) if _is_date(text) else None
    hour = int(clock["hour"])
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    seconds = HOUR * hour + MINUTE * int(clock["minute"]) + round(float((clock["second"] or "0").replace(",", ".")))
    before = re.sub(r"(?<=\d)(?:t|[-/]|,? at)$", "", text[: clock.start()].rstrip(" ,T_"))
    after = re.sub("^z$", "Z", text[clock.end() :].strip(" ,"))
    if not after and (days := _ELAPSED_DAYS.fullmatch(before)):
        return Moment("", DAY * int(days[1]) + seconds)
    if not before and not after:
        return Moment("", seconds)
    if not before and re.fullmatch(r"Z|UTC|GMT|[A-Z]{1,3}[ESD]T|\+\d\d:\d\d", after):
        return Moment("", seconds, after)
    if before and (late := re.fullmatch(r"(?:(\S+) )?(\d{4})", after)):  # as in "Fri Jun 21 14:00:00 UTC 2030"
        before, after = f"{before} {late[2]}", late[1] or ""
    date, zone = (before, after) if before else (after.removesuffix(" UTC"), "")
    if not _is_date(date) or not _ZONE.fullmatch(zone) or seconds > DAY:
        return None
    return Moment(date, seconds, re.sub(r"[() ]", "", zone))


def _is_date(text: str) -> bool:
    return day_number(text, True) is not None or day_number(text, False) is not None


@functools.lru_cache(maxsize=4096)
def day_number(date: str, day_first: bool) -> int | None:
    """Return the ordinal of a date, or None if it is none. `day_first` decides a date such as 01/02/2030."""
    date = WEEKDAY.sub("", date).strip(" ,.")
    date = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", date)
    if numeric := _NUMERIC_DATE.fullmatch(date):
        first, _, second, third = numeric.groups()
        if len(first) == 4:
            year, month, day = first, int(second), third
        elif day_first:
            year, month, day = third, int(second), first
        else:
            year, month, day = third, int(first), second
    else:
        words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b(?: of)?", "", date))
        numbers = [word for word in words if word.isdecimal()]
        if len(words) != 3 or len(numbers) != 2:
            return None
        month = max(month_number(word) or 0 for word in words)
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    if len(year) == 2:
        year = ("20" if int(year) < 69 else "19") + year
    if len(year) != 4 or not 1800 < int(year) < 9000 or len(day) > 2:
        return None
    try:
        return datetime.date(int(year), month, int(day)).toordinal()
    except ValueError:
        return None


def month_number(word: str) -> int | None:
    """Return the number of a month from its English name, which may be shortened to three letters."""
    if len(word) < 3:
        return None
    return next((number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(word.lower())), None)


def unit_seconds(unit: str) -> float | None:
    """Return the length of a unit of time, such as "h" or "15 min", or None if it is none."""
    found = re.fullmatch(r"(\d+(?:[.,]\d+)?)? ?-?([a-z]+)\.?", unit.strip().lower())
    if found is None:
        return None
    count = float((found[1] or "1").replace(",", "."))
    return next((count * size for words, size in _UNITS.items() if re.fullmatch(words, found[2])), None)


def duration_seconds(cell: str) -> float | None:
    """Read a duration that shows its unit, such as "15 min", "PT15M" or "00:15"."""
    if (iso := _ISO_DURATION.fullmatch(cell)) and any(iso.groups()):
        return sum(int(count) * size for count, size in zip(iso.groups("0"), (DAY, HOUR, MINUTE, 1), strict=True))
    if days := re.fullmatch(r"1900-01-(\d\d)[ T](.*)", cell):  # how a workbook gives a time of 24:00 or more
        cell = f"{days[1]} days {days[2]}"
    if moment := _moment(cell[:_LONGEST_CELL]):
        return None if moment.date else moment.seconds
    return unit_seconds(cell) if cell[:1].isdecimal() else None
