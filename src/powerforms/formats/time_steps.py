"""The names and lengths of periods that follow from one column of time stamps.

Periods follow each other without a gap. They are equally long, unless spans, the calendar or another column say
otherwise.
"""

import calendar
import datetime
import re
from collections.abc import Iterator, Sequence
from zoneinfo import ZoneInfo

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats import local_time
from powerforms.formats.time_cells import DAY, HOUR, MINUTE, Moment, Stamp, day_number

_ROUNDING = 1.5  # seconds, since a spreadsheet's times are rounded to seconds


@attrs.frozen(eq=False)
class Times:
    """When the periods are. `Periods` explains the fields."""

    names: tuple[str, ...]
    hours: Array | None = None
    timed_by: str = ""
    counted_hours: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def has_hours(self) -> bool:
        """Whether the length of every period is known."""
        return self.hours is not None and not np.isnan(self.hours).any()


@attrs.frozen(eq=False)
class Axis:
    """The columns that are being read, and the checks on the times that they hold."""

    heads: tuple[str, ...]
    places: Sequence[str]  # of each row, for messages
    known: Times | None = None  # lengths that other columns gave, with which these must agree
    marks_ends: bool | None = False  # whether a time is the end of its period; None if it may be either

    @property
    def subject(self) -> str:
        """The names of the columns, as a phrase for a message."""
        named = [repr(head) if head else "the index" for head in dict.fromkeys(self.heads)]
        listed = " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))
        if "" in self.heads:
            return listed
        return f"the columns {listed}" if len(named) > 1 else f"the column {listed}"

    def check_order(self, times: Array, names: Sequence[str]) -> None:
        """Raise an error if a time is repeated or out of order."""
        for at in np.flatnonzero(pd.Index(times).duplicated())[:1]:
            raise InputError(f"{self.places[at]}: the time {names[at]} is repeated")
        for at in np.flatnonzero(np.diff(times) < 0)[:1]:
            raise InputError(
                f"{self.places[at + 1]}: {names[at + 1]} comes after {names[at]}; put the periods in order"
            )

    def stepped(self, seconds: Array, names: Sequence[str]) -> Times:
        """Take the step between the times as the length of each period."""
        self.check_order(seconds, names)
        steps = np.diff(seconds)
        if self.known is not None and self.known.hours is not None:
            to_starts, to_ends = HOUR * self.known.hours[:-1], HOUR * self.known.hours[1:]
            is_end = self.marks_ends or (self.marks_ends is None and not differ(steps, to_ends).any())
            advice = f" in {self.subject}, by the lengths from {self.known.timed_by}; the two must agree"
            self._check_steps(steps, to_ends if is_end else to_starts, names, advice)
            return Times(tuple(names), self.known.hours, self.known.timed_by)
        if not len(steps):
            return Times(tuple(names))
        self._check_steps(steps, steps.min(), names, "; periods of unequal length need a column 'hours'")
        step = float(steps.mean())
        return Times(tuple(names), np.full(len(names), (round(step) or step) / HOUR), self.subject)

    def spanned(self, starts: Array, lengths: Array, names: Sequence[str]) -> Times:
        """Take lengths in seconds that the times themselves state."""
        self.check_order(starts, names)
        for at in np.flatnonzero(lengths <= 0)[:1]:
            raise InputError(f"{self.places[at]}: the period {names[at]} does not end after it begins")
        for last in (1, MINUTE):  # an end such as 00:14:59 or 00:14 names the last second or minute of the period
            if not ((starts + lengths + last) % (5 * MINUTE)).any() and (np.diff(starts) == lengths[:-1] + last).all():
                lengths = lengths + last * (len(starts) > 1)
        self._check_steps(np.diff(starts), lengths[:-1], names, ", by their lengths")
        return self.lasting(lengths / HOUR, names)

    def lasting(self, hours: Array, names: Sequence[str]) -> Times:
        """Take these lengths, unless other columns gave different ones."""
        if self.known is None or self.known.hours is None:
            return Times(tuple(names), hours, self.subject)
        for at in np.flatnonzero(differ(HOUR * hours, HOUR * self.known.hours))[:1]:
            raise InputError(
                f"{self.places[at]}: the period lasts {hours[at]:g} h by {self.subject}, but "
                f"{self.known.hours[at]:g} h by {self.known.timed_by}; the two must agree"
            )
        return Times(tuple(names), self.known.hours, self.known.timed_by)

    def _check_steps(self, steps: Array, wanted: Array, names: Sequence[str], advice: str) -> None:
        for at in np.flatnonzero(differ(steps, wanted))[:1]:
            kind = "a gap" if (steps - wanted)[at] > 0 else "an overlap"
            raise InputError(f"{self.places[at + 1]}: there is {kind} between {names[at]} and {names[at + 1]}{advice}")


def differ(seconds: Array, wanted: Array) -> Array:
    """Return where the lengths in seconds differ from the wanted ones by more than rounding."""
    return abs(seconds - wanted) > np.minimum(_ROUNDING, abs(wanted) / 10)


def times_of_day(stamps: list[Stamp], axis: Axis) -> Times:
    """Read times without a date. They may pass midnight once."""
    if len({stamp.start.zone for stamp in stamps}) > 1:
        raise InputError(f"{axis.places[0]}: the times of {axis.subject} are in several zones; give each its date")
    starts = np.array([stamp.start.seconds for stamp in stamps])
    names = [f"{each // HOUR:02}:{each // 60 % 60:02}" + (f":{each % 60:02}" if each % 60 else "") for each in starts]
    ends = np.array([stamp.end.seconds for stamp in stamps if stamp.end])
    if len(set(names)) == len(names):
        passes_midnight = np.diff(starts) < (0 if len(ends) or axis.known else -DAY / 2)
        starts = starts + DAY * np.r_[0, passes_midnight].cumsum()
    if not len(ends):
        return axis.stepped(starts, names)
    return axis.spanned(starts, np.where(ends > starts, ends - starts, DAY - (starts - ends) % DAY), names)


def day_orders(dates: list[str], axis: Axis) -> list[bool]:
    """Return the values of `day_first` under which all dates exist and differ, the likeliest first."""
    heads, distinct = " ".join(axis.heads).lower(), list(dict.fromkeys(dates))
    if re.search(r"mm\W?dd\W?yy", heads):
        orders = [False]
    elif re.search(r"dd\W?mm\W?yy|mtu|cest|eest|datum", heads):
        orders = [True]
    elif re.search(r"\d\. ?\d+\.", dates[0]):  # with points, the day comes first wherever it can
        orders = [all(day_number(date, True) for date in distinct)]
    else:
        orders = [False, True] if "/" in dates[0] else [True, False]
    failures, readings = [], dict[tuple, bool]()
    for day_first in orders:
        days = [day_number(date, day_first) for date in distinct]
        if None in days:
            failures.append(days.index(None))
        else:
            readings.setdefault(tuple(days), day_first)
    if not readings:
        date = distinct[max(failures)]
        raise InputError(
            f"{axis.places[dates.index(date) % len(axis.places)]}: {date!r} has its day and month the wrong way round "
            "for this column; write it as 2030-06-21"
        )
    return [readings[days] for days in sorted(readings, key=lambda days: max(days) - min(days))]


def dated_times(stamps: list[Stamp], axis: Axis) -> Times:
    """Read time stamps. If day and month could be either way round, both ways must give the same lengths."""
    dates = [stamp.start.date for stamp in stamps]
    dates += [stamp.end.date or stamp.start.date for stamp in stamps if stamp.end]
    readings, errors = [], []
    for day_first in day_orders(dates, axis):
        try:
            readings.append(_in_local_time(stamps, day_first, axis))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    times, other = readings[0], readings[-1]
    if times.hours is not None and other.hours is not None and not np.array_equal(times.hours, other.hours):
        at = max(1, int(np.argmax(np.array(times.names) != np.array(other.names)))) % len(stamps)
        raise InputError(
            f"{axis.places[at]}: {dates[at]!r} could have its day or its month first, and the length of the periods "
            "depends on that; write the dates as 2030-06-21"
        )
    if times.hours is not None and times.hours.min() >= 365 * 24 and not re.search(r"\d{4}", dates[0]):
        raise InputError(f"{axis.places[0]}: {dates[0]!r} could have its year first or last; write it as 2030-06-21")
    if times.names != other.names:
        note = f"The date {dates[0]} is read as {times.names[0][:10]}, though day and month could be either way round."
        return attrs.evolve(times, notes=(*times.notes, note))
    return times


def _in_local_time(stamps: list[Stamp], day_first: bool, axis: Axis) -> Times:
    """Take the first way of setting the clocks under which the periods follow each other."""
    walls = [_wall(stamp.start, day_first) for stamp in stamps]
    ends = _end_walls(stamps, walls, day_first)
    stated = [moment.zone for stamp in stamps for moment in stamp if moment and moment.zone]
    offsets = {zone: local_time.stated_offset(zone) for zone in stated}
    if unknown := [zone for zone, offset in offsets.items() if offset is None]:
        if len(offsets) > 1:
            raise InputError(f"{axis.places[0]}: the time zone {unknown[0]!r} is unknown; write an offset like +01:00")
        offsets = {unknown[0]: 0}  # it is the same in all rows, so it has no bearing on the lengths
    errors = []
    for zone, is_inferred in _zones(axis, list(offsets), walls):
        for shift, fold in _settings(zone, axis):
            clocks = _Clocks(axis, zone, offsets)
            try:
                times = clocks.times(stamps, walls, ends, shift, fold)
            except InputError as error:
                errors.append(error)
                continue
            if is_inferred:
                note = f"The times are read as local time, with the clock changes of {zone}."
                return attrs.evolve(times, notes=(note,))
            return times
    raise errors[0]


def _zones(axis: Axis, stated: list[str], walls: list[int]) -> Iterator[tuple[ZoneInfo | None, bool]]:
    """Yield each zone to try, and whether it is only inferred. None stands for clocks that do not change."""
    heads = " ".join(axis.heads)
    if named := local_time.zone_named(" ".join([heads, *stated])):
        yield named, False
        return
    yield None, False
    if not stated and not re.search("utc|gmt", heads, re.IGNORECASE):
        days = {wall // DAY for wall in walls}
        yield from ((zone, True) for zone in local_time.usual_zones() if local_time.changes_clocks(days, zone))


def _settings(zone: ZoneInfo | None, axis: Axis) -> list[tuple[int, int]]:
    """Return the pairs of `shift` and `fold` to try; `_Clocks.times` explains them."""
    if zone is None:
        return [(0, 0)]
    shifts = [0] if axis.marks_ends is False else [0, 1]
    return [(shift, fold) for shift in shifts for fold in (0, 1)]


def _wall(moment: Moment, day_first: bool) -> int:
    return DAY * (day_number(moment.date, day_first) or 0) + moment.seconds


def _end_walls(stamps: list[Stamp], walls: list[int], day_first: bool) -> list[int]:
    ends = []
    for (start, end), wall in zip(stamps, walls, strict=True):
        if end is None:
            return []
        if end.date:
            ends.append(_wall(end, day_first))
        else:
            ends.append(wall - start.seconds + end.seconds)
    if not any(stamp.end and stamp.end.has_clock for stamp in stamps):
        # A span of whole days includes its last day, unless the next span begins on that day.
        return ends if len(ends) > 1 and ends[0] == walls[1] else [end + DAY for end in ends]
    return ends


@attrs.frozen
class _Clocks:
    """One way of turning wall times into instants. An offset that a cell states goes before the zone."""

    axis: Axis
    zone: ZoneInfo | None
    offsets: dict[str, int | None]

    def times(self, stamps: list[Stamp], walls: list[int], ends: list[int], shift: int, fold: int) -> Times:
        """Return the periods as these clocks show them.

        With `shift` 1, a time is read by the clock of the second before it, as the end of a period is. With `fold` 1,
        a first time that occurs twice is the later one.
        """
        starts = list[int]()
        for at, (stamp, wall) in enumerate(zip(stamps, walls, strict=True)):
            possible = [instant + shift for instant in self._instants(wall - shift, stamp.start, at)]
            if not possible:
                raise InputError(
                    f"{self.axis.places[at]}: the clocks of {self.zone} skip {local_time.as_datetime(wall)}"
                )
            later = [instant for instant in possible if instant > starts[-1]] if starts else possible[fold:]
            starts.append((later or possible)[0])
        names = _names(walls, starts)
        if ends:
            last = [self._end(stamp, ends[at], starts, at) for at, stamp in enumerate(stamps)]
            return self.axis.spanned(np.array(starts), np.subtract(last, starts), names)
        if self.axis.known is None and (lengths := self._calendar_lengths(walls, starts)) is not None:
            self.axis.check_order(np.array(starts), names)
            return self.axis.lasting(lengths / HOUR, names)
        return self.axis.stepped(np.array(starts), names)

    def _instants(self, wall: int, moment: Moment, at: int) -> list[int]:
        if moment.zone:
            return [wall - (self.offsets[moment.zone] or 0)]
        if self.zone is not None:
            return local_time.instants_of(wall, self.zone)
        if self.offsets:
            raise InputError(f"{self.axis.places[at]}: this time has no offset from UTC, though others have one")
        return [wall]

    def _end(self, stamp: Stamp, wall: int, starts: list[int], at: int) -> int:
        """Return the instant at which a span ends. An end without a date may be on the next day."""
        assert stamp.end is not None
        possible = []
        for each in [wall] if stamp.end.date else [wall, wall + DAY]:
            if self.zone is not None and not stamp.end.zone:
                possible += local_time.instants_at_end(each, self.zone)
            else:
                possible += self._instants(each, stamp.end if stamp.end.zone else stamp.start, at)
        if at + 1 < len(starts) and starts[at + 1] in possible:
            return starts[at + 1]
        return min((instant for instant in possible if instant > starts[at]), default=starts[at])

    def _calendar_lengths(self, walls: list[int], starts: list[int]) -> Array | None:
        """Return the lengths of months, or of days and blocks of hours, which vary when the clocks change."""
        steps = np.diff(walls)
        if not len(steps) or steps.min() <= HOUR:
            return None
        if months := _month_bounds(walls, self.axis.marks_ends):
            bounds, labelled = months
        elif self.offsets and steps[0] < DAY and len(set(np.diff(starts))) == 1:
            return None  # such stamps step in elapsed time, as pandas' do, even if the clocks change in the last period
        elif (steps == steps[0]).all() and (self.zone or self.offsets):
            labelled = 1 if self.axis.marks_ends else 0
            bounds = [walls[0] + int(steps[0]) * (number - labelled) for number in range(len(walls) + 1)]
        else:
            return None
        offsets = np.subtract(walls, starts).tolist()
        offsets = [offsets[0], *offsets] if labelled else [*offsets, offsets[-1]]
        outer = 0 if labelled else -1
        if self.zone is not None and (instants := local_time.instants_of(bounds[outer], self.zone)):
            offsets[outer] = bounds[outer] - instants[0]
        return np.diff(np.subtract(bounds, offsets))


def _month_bounds(walls: list[int], marks_ends: bool | None) -> tuple[list[int], int] | None:
    """Return the bounds of periods of whole months, and 1 if the times stand at their ends, or else 0."""
    dates = [local_time.as_datetime(wall) for wall in walls]
    months = [12 * date.year + date.month - 1 for date in dates]
    step = months[1] - months[0]
    if step <= 0 or set(np.diff(months)) != {step} or len({wall % DAY for wall in walls}) > 1:
        return None
    if all(date.day == 1 for date in dates):
        labelled = 1 if marks_ends else 0
        first = months[0] - labelled * step
    elif all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates):
        labelled = 1
        first = months[0] + 1 - step
    else:
        return None
    bounds = [divmod(first + step * number, 12) for number in range(len(walls) + 1)]
    return [DAY * datetime.date(year, month + 1, 1).toordinal() for year, month in bounds], labelled


def _names(walls: list[int], starts: list[int]) -> list[str]:
    """Name the periods by the clock. Where it shows a time twice, all names get their offset from UTC."""
    form = "%Y-%m-%d %H:%M:%S" if any(wall % 60 for wall in walls) else "%Y-%m-%d %H:%M"
    dates = [local_time.as_datetime(wall) for wall in walls]
    if len(set(walls)) < len(set(starts)):
        zones = [datetime.timezone(datetime.timedelta(seconds=int(ahead))) for ahead in np.subtract(walls, starts)]
        return [date.replace(tzinfo=zone).strftime(f"{form}%z") for date, zone in zip(dates, zones, strict=True)]
    return [date.strftime(form) for date in dates]
