"""The one reader of times: from the columns that say when the periods are, to their names and lengths.

A column is understood by its head and by what its cells hold. Columns that belong together, such as a date and its
hour, are joined. All columns that could give the length of a period must agree. What can be read in two ways is
refused.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats import local_time
from powerforms.formats.spreadsheet import Number
from powerforms.formats.time_cells import (
    DAY,
    HOUR,
    MINUTE,
    WEEKDAY,
    Moment,
    Stamp,
    day_number,
    duration_seconds,
    looks_like_a_time,
    month_number,
    read_stamps,
    unit_seconds,
)
from powerforms.formats.time_heads import TimeHead, read_time_head
from powerforms.formats.time_steps import Axis, Times, dated_times, day_orders, differ, times_of_day

_NUMBER = re.compile(r"(-?\d{1,18}(?:[.,]\d+)?(?:[eE]-?\d\d?)?) ?([a-z]*)")
_HOURS_AND_MINUTES = re.compile(r"(?:[01]?\d|2[0-4])?[0-5]\d|[05]")
_OTHER_UNITS_OF_TIME = re.compile(r"m|ms|ns|us|µs|w|a|y|years?|months?|jahre?|monate?|wochen?|tage?", re.IGNORECASE)
_SERIALS = 25_569, 73_051  # the years 1970 to 2099, as a spreadsheet counts days
_SERIAL_ZERO = datetime.datetime(1899, 12, 30)
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_LONGEST_HOURS = 1e6


class TimeColumn(NamedTuple):
    """The header and the cells of a column that may say when the periods are."""

    head: str  # empty for an index without a name
    cells: list[str]
    is_index: bool = False


@attrs.frozen(eq=False)
class _Column:
    """A column as it is understood, or several that were joined."""

    heads: tuple[str, ...]
    meaning: TimeHead
    kind: Literal["stamps", "dates", "clocks", "numbers", "names"]
    labels: list[str]
    stamps: list[Stamp] = attrs.Factory(list)
    numbers: Array = attrs.Factory(lambda: np.zeros(0))
    is_padded: bool = False  # its numbers are written with four digits, as in 0015

    @property
    def seconds(self) -> Array:
        return self.numbers * (self.meaning.unit or np.nan)


def read_times(columns: Sequence[TimeColumn], source: str, places: Sequence[str] | None = None) -> Times:
    """Return the names and lengths of the periods. A gap, a repeat and any doubt raise an `InputError`.

    `places` says for messages where each row is in `source`. Only with `places` may there be no column.
    """
    places = places or [f"{source}, row {at}" for at in range(len(columns[0].cells))]
    known, parsed = None, []
    for column in columns:
        meaning = read_time_head(column.head) or TimeHead()
        _check_no_minutes_and_seconds(column, meaning, places)
        if meaning.role == "length" and not column.is_index:
            known = Axis((column.head,), places, known).lasting(_stated_hours(column, meaning, places), ())
        else:
            parsed.append((column.is_index, _parse(column, meaning, places)))
    own = [column for is_index, column in parsed if not is_index]
    index = [column for is_index, column in parsed if is_index and (not own or _tells_time(column))]
    times = _read(own + index, places, known)
    if own and index:  # the index gives the length, but a column that can name the periods does so
        try:
            return attrs.evolve(times, names=_read(own, places, None).names)
        except InputError:
            return times
    return times


def is_skipped_by_the_clocks(cell: str) -> bool:
    """Return whether the time lies in the hour that is skipped when summer time begins."""
    (stamp,) = read_stamps([cell])
    if stamp is None:
        return False
    days = filter(None, (day_number(stamp.start.date, day_first) for day_first in (True, False)))
    walls = [DAY * day + stamp.start.seconds for day in days]
    return any(not local_time.instants_of(wall, zone) for wall in walls for zone in local_time.usual_zones())


def _check_no_minutes_and_seconds(column: TimeColumn, meaning: TimeHead, places: Sequence[str]) -> None:
    """Refuse a cell such as 15:00 under a head which suggests that it is 15 minutes, and not 15 hours."""
    says_so = re.search(r"(?<![:\w])m+(?:in)?:s", column.head, re.IGNORECASE)
    if says_so or meaning.unit == MINUTE:
        for cell, place in zip(column.cells, places, strict=True):
            found = re.fullmatch(r"(\d+):\d\d(?:[.,]\d+)?", cell)
            if found and (says_so or (meaning.role == "length" and int(found[1]))):
                raise InputError(
                    f"{place}, column {column.head!r}: {cell!r} may be minutes and seconds; write it as hh:mm:ss"
                )


def _tells_time(column: _Column) -> bool:
    return column.kind not in ("numbers", "names") or column.meaning != TimeHead()


def _stated_hours(column: TimeColumn, meaning: TimeHead, places: Sequence[str]) -> Array:
    hours = np.zeros(len(places))
    for at, (cell, place) in enumerate(zip(column.cells, places, strict=True)):
        text = _with_its_unit(cell)
        seconds = duration_seconds(text)
        number = re.fullmatch(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?", text)
        if seconds is None and number:
            if meaning.unit is None or np.isnan(meaning.unit):
                raise InputError(
                    f"{place}: the unit of {column.head!r} is unclear; head it 'hours' or 'duration (min)'"
                )
            hours[at] = float(text.replace(",", ".")) * (meaning.unit / HOUR)
        elif seconds is None:
            raise InputError(f"{place}, column {column.head!r}: {text!r} is no length of time")
        else:
            hours[at] = seconds / HOUR
        if not 0 < hours[at] <= _LONGEST_HOURS:
            raise InputError(
                f"{place}: {column.head!r} is a period's length, and must be positive, up to {_LONGEST_HOURS:,.0f} h"
            )
    steps = np.diff(hours)
    if len(hours) > 3 and (np.allclose(steps, 1 if meaning.unit == HOUR else hours[0])):
        raise InputError(f"{places[0]}: {column.head!r} is a period's length; call a column that counts them 'hour'")
    return hours


def _with_its_unit(cell: str) -> str:
    """Add the unit that a workbook's number format shows."""
    return f"{cell} {cell.unit}" if isinstance(cell, Number) and cell.unit else " ".join(cell.split())


def _is_only_decorated(cell: str) -> bool:
    """Return whether a workbook shows a number with a text that is no unit of time, as in "HE 1" or "1 Uhr"."""
    return isinstance(cell, Number) and not unit_seconds(cell.unit) and not _OTHER_UNITS_OF_TIME.fullmatch(cell.unit)


def _parse(column: TimeColumn, meaning: TimeHead, places: Sequence[str]) -> _Column:
    """Find out whether a column holds numbers, times or names. It must not mix them."""
    cells = [str(cell) if _is_only_decorated(cell) else _with_its_unit(cell) for cell in column.cells]
    heads = (column.head,)
    if meaning.role == "length":  # an index called "hours" counts them
        meaning = TimeHead(unit=meaning.unit, is_count=meaning.unit == HOUR)
    for cell, place in zip(cells, places, strict=True):
        if cell in ("", "nan", "NaT", "None", "<NA>"):
            raise InputError(f"{place}: the period has no time")
    if meaning.role == "month" and all(map(month_number, cells)):
        return _Column(heads, meaning, "numbers", cells, numbers=np.array(list(map(month_number, cells)), float))
    found = [_NUMBER.fullmatch(cell) for cell in cells]
    if found[0] and not found[0][2] and None in found:
        at = found.index(None)
        raise InputError(f"{places[at]}: {cells[at]!r} is no number like those of the periods before it")
    matches = [match for match in found if match]
    units = {match[2] for match in matches}
    if len(matches) == len(cells) and len(units) == 1 and (units == {""} or unit_seconds(*units)):
        numbers = np.array([float(match[1].replace(",", ".")) for match in matches])
        if unit := unit_seconds(*units):
            if meaning.unit not in (None, unit):
                raise InputError(f"{places[0]}: {cells[0]!r} has another unit than its head {column.head!r}")
            meaning = meaning._replace(unit=unit)
        elif dates := _dates_in_numbers(cells, numbers, column.head, meaning):
            return _parse(TimeColumn(column.head, dates), meaning, places)
        elif meaning.unit is None and re.fullmatch("date|datum", column.head, re.IGNORECASE):
            meaning = meaning._replace(unit=np.nan)
        is_text = unit and not isinstance(column.cells[0], Number)
        labels = cells if is_text else [f"{number:.15g}" for number in numbers]
        is_padded = all(len(cell) == 4 for cell in cells)
        return _Column(heads, meaning, "numbers", labels, numbers=numbers, is_padded=is_padded)
    stamps = read_stamps(cells)
    if not any(stamps) and not any(map(looks_like_a_time, cells)):
        return _Column(heads, meaning, "names", cells)
    return _column_of_times(heads, meaning, cells, stamps, places)


def _dates_in_numbers(cells: list[str], numbers: Array, head: str, meaning: TimeHead) -> list[str] | None:
    """Recognise a spreadsheet's day numbers, and dates such as 20300621."""
    if meaning.unit not in (None, DAY) or meaning.role != "time":
        return None
    is_date = (numbers % 1).any() or re.search("date|datum", head, re.IGNORECASE)
    if is_date and _SERIALS[0] < numbers.min() and numbers.max() < _SERIALS[1]:
        return [str(_SERIAL_ZERO + datetime.timedelta(seconds=round(DAY * number))) for number in numbers]
    if len(set(map(len, cells))) == 1 and len(cells[0]) >= 8 and all(stamps := read_stamps(cells)):
        moments = [stamp.start for stamp in stamps if stamp]
        return [str(local_time.as_datetime(DAY * (day_number(day, True) or 0) + time)) for day, time, *_ in moments]
    return None


def _column_of_times(
    heads: tuple[str, ...], meaning: TimeHead, cells: list[str], found: list[Stamp | None], places: Sequence[str]
) -> _Column:
    if any(stamp and not stamp.start.date for stamp in found):
        for at, cell in enumerate(cells):  # a workbook gives a time of 24:00 or more as a day in January 1900
            if cell.startswith("1900-01-") and (seconds := duration_seconds(cell)):
                found[at] = Stamp(Moment("", round(seconds)))
    first = found[0]
    stamps = []
    for cell, stamp, place in zip(cells, found, places, strict=True):
        if not (stamp and first and (not stamp.start.date, not stamp.end) == (not first.start.date, not first.end)):
            likeness = " like the others" if any(found) else ""
            raise InputError(f"{place}: {cell!r} is no time{likeness}; write it as 2030-06-21 14:00")
        stamps.append(stamp)
    if not stamps[0].start.date:
        return _Column(heads, meaning, "clocks", cells, stamps)
    is_timed = any(stamp.start.seconds or stamp.end for stamp in stamps)
    return _Column(heads, meaning, "stamps" if is_timed else "dates", cells, stamps)


def _read(columns: list[_Column], places: Sequence[str], known: Times | None) -> Times:
    columns = _with_date_of_parts(columns, places)
    if any(column.kind == "dates" for column in columns):
        columns = [_as_clocks(column) if _holds_clocks_without_colon(column) else column for column in columns]
    columns = _with_spans(_with_clocks_dated(columns))
    timed = [column for column in columns if column.kind in ("stamps", "clocks")]
    dates = [column for column in columns if column.kind == "dates"]
    numbers = [column for column in columns if column.kind == "numbers"]
    if timed:
        return _by_stamps(timed, dates + numbers, places, known)
    if dates:
        is_divided = len(set(dates[0].labels)) < len(places)
        if is_divided and not numbers and len(columns) > len(dates):  # such as a date with its night and its day
            return _by_labels(columns, places, known)
        return _by_dates(dates, numbers, places, known)
    if counts := [column for column in numbers if not np.isnan(column.seconds).any()]:
        return _by_counts(counts, places, known)
    return _by_labels(columns, places, known)


def _holds_clocks_without_colon(column: _Column) -> bool:
    """Return whether the numbers are times of day such as 0015 or 2330, and not a count."""
    if column.kind != "numbers" or column.meaning.role != "time" or column.meaning.unit not in (None, HOUR):
        return False
    if not re.search("time|zeit|hour|hr|stunde", column.heads[0], re.IGNORECASE) or len(column.labels) < 2:
        return False
    if not all(map(_HOURS_AND_MINUTES.fullmatch, column.labels)) or (column.numbers % 5).any():
        return False
    is_hourly = column.numbers.any() and not (column.numbers % 100).any()
    return bool(is_hourly or column.is_padded)


def _as_clocks(column: _Column) -> _Column:
    stamps = [Stamp(Moment("", int(HOUR * (number // 100) + MINUTE * (number % 100)))) for number in column.numbers]
    return attrs.evolve(column, kind="clocks", stamps=stamps)


def _with_date_of_parts(columns: list[_Column], places: Sequence[str]) -> list[_Column]:
    """Join the columns for year, month and day. Without a day, each row must have its own month."""
    numbers = [column for column in columns if column.kind == "numbers"]
    year = next((column for column in numbers if column.meaning.role == "year"), None)
    month = next((column for column in numbers if column.meaning.role == "month"), None)
    day = next((column for column in numbers if column.meaning.unit == DAY), None)
    if year is None or month is None:
        return columns
    parts = [year, month, day] if day else [year, month]
    rows = zip(year.numbers, month.numbers, day.numbers if day else np.ones(len(places)), strict=True)
    texts = ["{:04g}-{:02g}-{:02g}".format(*row) for row in rows]
    if day is None and (len(set(texts)) < len(texts) or len(texts) == 1):
        return columns
    heads = tuple(part.heads[0] for part in parts)
    date = _column_of_times(heads, TimeHead(), texts, read_stamps(texts), places)
    return [date, *(column for column in columns if column not in parts)]


def _with_clocks_dated(columns: list[_Column]) -> list[_Column]:
    """Join each column of times of day with the column of dates, or of day numbers, that it belongs to."""
    dates = [column for column in columns if column.kind == "dates"]
    days = [column for column in columns if column.kind == "numbers" and column.meaning.unit == DAY]
    joined, used = [], []
    for column in columns:
        if column.kind == "clocks" and dates:
            same_side = [date for date in dates if date.meaning.is_end == column.meaning.is_end]
            date = (same_side or dates)[0]
            stamps = [
                Stamp(clock.start._replace(date=day.start.date), clock.end)
                for day, clock in zip(date.stamps, column.stamps, strict=True)
            ]
            if not same_side and column.meaning.is_end and _has_start(columns):
                joined.append(column)  # it takes its date from the start
                continue
            used.append(date)
            column = attrs.evolve(column, heads=date.heads + column.heads, kind="stamps", stamps=stamps)
        elif column.kind == "clocks" and days and not column.stamps[0].end and not column.meaning.is_end:
            elapsed = days[0].seconds - days[0].seconds[0]
            stamps = [
                Stamp(clock.start._replace(seconds=clock.start.seconds + round(before)))
                for before, clock in zip(elapsed, column.stamps, strict=True)
            ]
            used.append(days[0])
            column = attrs.evolve(column, heads=days[0].heads + column.heads, stamps=stamps)
        joined.append(column)
    return [column for column in joined if column not in used]


def _has_start(columns: list[_Column]) -> bool:
    return any(column.kind in ("stamps", "clocks") and not column.meaning.is_end for column in columns)


def _with_spans(columns: list[_Column]) -> list[_Column]:
    """Join each column of ends with a column of starts, in their order."""
    timed = [column for column in columns if column.stamps and not column.stamps[0].end]
    starts = [column for column in timed if not column.meaning.is_end]
    ends = [column for column in timed if column.meaning.is_end]
    for start, end in zip(starts, ends, strict=False):
        if start.kind != "clocks" or end.kind == "clocks":
            stamps = [Stamp(first.start, last.start) for first, last in zip(start.stamps, end.stamps, strict=True)]
            kind: Literal["clocks", "stamps"] = "clocks" if start.kind == "clocks" else "stamps"
            span = attrs.evolve(start, heads=start.heads + end.heads, kind=kind, stamps=stamps)
            columns = [span if column is start else column for column in columns if column is not end]
    return columns


def _by_stamps(timed: list[_Column], others: list[_Column], places: Sequence[str], known: Times | None) -> Times:
    """Read each column of times, spans first. The first dated one names the periods."""
    readings: dict[_Column, Times] = {}
    for column in sorted(timed, key=lambda column: (column.kind == "clocks", column.stamps[0].end is None)):
        if column.kind == "clocks" and any(_repeats_the_clock(column, other) for other in readings):
            continue
        axis = Axis(column.heads, places, known, column.meaning.is_end)
        readings[column] = (times_of_day if column.kind == "clocks" else dated_times)(column.stamps, axis)
        if readings[column].has_hours:
            known = readings[column]
    main = min(readings, key=lambda column: (column.kind == "clocks", timed.index(column)))
    for column in others:
        if known is not None and not any(_repeats_the_clock(column, other) for other in readings):
            _check_beside_stamps(column, Axis(column.heads, places, known, None))
    times = readings[main]
    return times if known is None else attrs.evolve(times, hours=known.hours, timed_by=known.timed_by)


def _repeats_the_clock(column: _Column, timed: _Column) -> bool:
    """Return whether a column only repeats the time of day, hour or minute of the stamps, perhaps in another zone."""
    shown = np.array([stamp.start.seconds for stamp in timed.stamps])
    if column.kind == "clocks" and column.stamps[0].end is None:
        ahead = (np.array([stamp.start.seconds for stamp in column.stamps]) - shown) % DAY
    elif column.kind == "numbers" and column.meaning.unit == HOUR:
        ahead = (column.seconds - shown // HOUR * HOUR) % DAY
    elif column.kind == "numbers" and column.meaning.unit == MINUTE:
        ahead = (column.seconds - shown) % HOUR
    else:
        return False
    return len(set(ahead)) == 1


def _check_beside_stamps(column: _Column, axis: Axis) -> None:
    """Refuse dates, or numbers with a unit of time, that run at another pace than the time stamps."""
    assert axis.known is not None and axis.known.hours is not None
    unit = DAY if column.kind == "dates" else column.meaning.unit
    if unit is None or np.isnan(unit):
        return
    if unit < DAY:
        steps = np.diff(column.seconds) % DAY if column.seconds.max() <= DAY else np.diff(column.seconds)
        if differ(steps, HOUR * axis.known.hours[:-1]).any():
            axis.stepped(column.seconds, column.labels)
        return
    changes = sum(column.labels[at] != column.labels[at - 1] for at in range(1, len(column.labels)))
    if changes > np.ceil((axis.known.hours[:-1].sum() * HOUR + HOUR) / unit):
        raise InputError(
            f"{axis.places[0]}: more time passes by {axis.subject} than by {axis.known.timed_by}; the two must agree"
        )


def _by_dates(dates: list[_Column], numbers: list[_Column], places: Sequence[str], known: Times | None) -> Times:
    """Read dates that have no time of day. An hour, or the number of the period in its day, may stand beside them."""
    date = dates[0]
    if hours := _summed([column for column in numbers if (column.meaning.unit or DAY) < DAY]):
        hour = hours[0]
        stamps = [
            Stamp(Moment(day.start.date, round(seconds)))
            for day, seconds in zip(date.stamps, np.clip(hour.seconds, -DAY, 400 * DAY), strict=True)
        ]
        axis = Axis(date.heads + hour.heads, places, known, hour.meaning.is_end or None)
        if len(set(date.labels)) == len(places) > 1 and (np.diff(hour.numbers) == 1).all():
            raise InputError(f"{places[1]}: {axis.subject} both go up in every row, so either could give the length")
        try:
            times = dated_times(stamps, axis)
        except InputError:
            if hour.meaning.unit != HOUR or _periods_in_a_day(date, hour, axis) != 24:
                raise
            times = _numbered_in_days(date, hour, axis)
        for other in hours[1:] if times.has_hours else ():
            _check_beside_stamps(other, Axis(other.heads, places, times, None))
        return times
    counters = [column for column in numbers if column.meaning.role == "time" and column.meaning.unit is None]
    is_daily = len(set(date.labels)) == len(places)
    for counter in sorted(counters, key=lambda column: len(set(column.labels))):
        axis = Axis(date.heads + counter.heads, places, known)
        if not is_daily or (np.diff(counter.numbers) < 0).any():
            return _numbered_in_days(date, counter, axis)
    return _by_stamps(dates, [], places, known)


def _days(date: _Column, axis: Axis) -> Array:
    """Return the ordinal of each date, in the order of day and month that keeps the days together."""
    texts = [stamp.start.date for stamp in date.stamps]
    day_first = day_orders(texts, axis)[0]
    return np.array([day_number(text, day_first) for text in texts])


def _numbered_in_days(date: _Column, counter: _Column, axis: Axis) -> Times:
    """Read periods that are numbered within their days, as in RTS-GMLC and in settlement data."""
    days = _days(date, axis)
    word = "hour" if counter.meaning.unit == HOUR else "period"
    names = [
        f"{datetime.date.fromordinal(day)} {word} {label}" for day, label in zip(days, counter.labels, strict=True)
    ]
    axis.check_order(pd.factorize(np.array(names))[0], names)
    for at in np.flatnonzero(~_follows(days, counter.numbers))[:1]:
        raise InputError(f"{axis.places[at + 1]}: {names[at + 1]} does not follow on {names[at]}")
    count = _periods_in_a_day(date, counter, axis)
    if count and days[0] != days[-1]:
        return axis.lasting(np.full(len(days), 24 / count), names)
    if axis.known is not None:
        return attrs.evolve(axis.known, names=tuple(names))
    if count is None:
        return Times(tuple(names), np.full(len(days), np.nan), axis.subject)
    return Times(tuple(names), None, f"{axis.subject}, taking a day to have {count} periods", 24 / count)


def _follows(days: Array, numbers: Array) -> Array:
    """Return for each row but the first whether its number goes on from the row before, or starts the next day."""
    counts_on, passed = np.diff(numbers) == 1, np.diff(days)
    return (counts_on & (passed == 0)) | ((passed == 1) & (counts_on | (numbers[1:] == min(numbers.min(), 1))))


def _periods_in_a_day(date: _Column, counter: _Column, axis: Axis) -> int | None:
    """Return into how many periods the days are divided, if the numbers show that.

    A day that ends within the table shows it. A single day is taken to be whole, or in hours if its numbers allow that.
    """
    days, numbers = _days(date, axis), counter.numbers
    if not _follows(days, numbers).all():
        return None
    distinct, sizes = np.unique(days, return_counts=True)
    if len(distinct) == 1 or (np.diff(numbers) < 0).any():
        sizes[0] += int(np.clip(numbers[0] - min(numbers.min(), 1), 0, DAY))  # the first day may begin late
    zones = local_time.usual_zones()
    shares = [{1.0, *(local_time.seconds_in_day(int(day), zone) / DAY for zone in zones)} for day in distinct]
    for count in _PERIODS_IN_A_DAY:
        is_whole = [size in {round(count * each) for each in share} for size, share in zip(sizes, shares, strict=True)]
        last_fits = sizes[-1] <= round(count * max(shares[-1]))
        if all(is_whole[:-1]) and last_fits and (len(distinct) > 1 or is_whole[0] or count == 24):
            return count
    return None


def _summed(columns: list[_Column]) -> list[_Column]:
    """Join counts of which one runs within the other, such as hours and their minutes."""
    joined = list[_Column]()
    for column in sorted(columns, key=lambda column: -(column.meaning.unit or 0)):
        last = joined[-1] if joined else None
        if last is None or not _runs_within(column, last):
            joined.append(column)
            continue
        labels = [f"{outer} {inner}" for outer, inner in zip(last.labels, column.labels, strict=True)]
        numbers = (last.seconds + column.seconds) / (column.meaning.unit or 1)
        joined[-1] = _Column(last.heads + column.heads, column.meaning, "numbers", labels, numbers=numbers)
    return joined


def _runs_within(inner: _Column, outer: _Column) -> bool:
    """Return whether one count runs within another, as minutes do within hours.

    Two columns that both rise in every row are alternatives instead, and must agree.
    """
    if inner.meaning.unit == outer.meaning.unit or inner.seconds.max() > (outer.meaning.unit or 0):
        return False
    return len(inner.numbers) == 1 or any(np.diff(outer.numbers) == 0) or any(np.diff(inner.numbers) <= 0)


def _by_counts(columns: list[_Column], places: Sequence[str], known: Times | None) -> Times:
    """Read numbers whose head or cells show a unit of time."""
    ends = [column for column in columns if column.meaning.is_end]
    starts = _summed([column for column in columns if column not in ends])
    if starts and ends:
        axis = Axis(starts[-1].heads + ends[0].heads, places, known)
        known = axis.spanned(starts[-1].seconds, ends[0].seconds - starts[-1].seconds, starts[-1].labels)
    *others, column = starts or ends
    seconds = column.seconds
    if column.meaning.unit == HOUR and 0 <= seconds.min() <= seconds.max() <= DAY and len(set(seconds)) == len(seconds):
        seconds = seconds + DAY * np.r_[0, np.diff(seconds) < -DAY / 2].cumsum()  # the hours may pass midnight
    axis = Axis(column.heads, places, known, column.meaning.is_end or None)
    times = axis.stepped(seconds, column.labels)
    for other in others if times.has_hours else ():
        _check_beside_stamps(other, Axis(other.heads, places, times, None))
    if known is not None or not column.meaning.is_count or others or len(column.heads) > 1:
        return times
    # People put "hour" above any running number, so the option `hours` may say otherwise.
    if _holds_clocks_without_colon(column):  # 100 may be 01:00
        return Times(times.names, np.full(len(places), np.nan), axis.subject)
    hours = (column.meaning.unit or HOUR) / HOUR if times.hours is None else float(times.hours[0])
    counts_by_one = (np.diff(column.numbers) == 1).all()
    return Times(times.names, None if counts_by_one else np.full(len(places), np.nan), axis.subject, hours)


def _by_labels(columns: list[_Column], places: Sequence[str], known: Times | None) -> Times:
    """Read running numbers or names, which give no length. Where they hint at one, the option `hours` must state it."""
    if not columns:
        names = [str(number) for number in range(len(places))]
        return Times(tuple(names)) if known is None else attrs.evolve(known, names=tuple(names))
    axis = Axis(tuple(head for column in columns for head in column.heads), places)
    names = [" ".join(labels) for labels in zip(*(column.labels for column in columns), strict=True)]
    if len(columns) == 1 and columns[0].kind == "numbers":
        numbers, meaning = columns[0].numbers, columns[0].meaning
        axis.check_order(numbers, names)
        if known is None:
            axis.stepped(HOUR * numbers, names)
        is_unclear = (np.diff(numbers) != 1).any() or meaning.unit is not None or meaning.role != "time"
    else:
        axis.check_order(pd.factorize(np.array(names))[0], names)
        is_unclear = all(map(_hints_at_a_length, names))
    if known is not None:
        return attrs.evolve(known, names=tuple(names))
    return Times(tuple(names), np.full(len(names), np.nan) if is_unclear else None, axis.subject)


def _hints_at_a_length(name: str) -> bool:
    """Return whether a name is like 0-4, 2030-01, January, Monday or week 3."""
    first_word = re.split(r"[\W\d_]", name)[0]
    is_numbered = re.match(r"[(\[]?\d|(?:day|week|month|year|[ck]w)[ _-]?\d|w\d\d$", name, re.IGNORECASE)
    return bool(is_numbered or month_number(first_word) or WEEKDAY.fullmatch(first_word))
