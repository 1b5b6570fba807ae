"""The column that says when each period begins: time stamps, times of day, running numbers or plain names."""

import re
import warnings

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError

_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?", re.IGNORECASE)
_DATED = re.compile(r"\d[-./]\d+[-./]\d|\d:\d\d|\d[ -][A-Za-z]{3,9}[ -]\d|[A-Za-z]{3,9}\.? \d+, \d{4}|\d{8}T\d")
_SPAN = re.compile(
    rf"((?:.*[ T])?({_CLOCK.pattern}))\s*(?:[-–]|to)\s*(?:.*[ T])?(?P<end>{_CLOCK.pattern})", re.IGNORECASE
)
_SERIALS = 25_569, 73_051  # the years 1970 to 2099, as a spreadsheet counts days
_SLACK = 1.5 / 3600  # hours; a spreadsheet's times are rounded to seconds


def names_and_hours(stamps: list[str], places: list[str], stated: Array | None) -> tuple[tuple[str, ...], Array | None]:
    """The names of the periods, and their lengths if those are `stated` or follow. A gap or a repeat is refused.

    The lengths are NaN where numbers go up by other steps than 1, as those could be of any unit.
    """
    stamps = [" ".join(stamp.split()) for stamp in stamps]
    for stamp, place in zip(stamps, places, strict=True):
        if stamp in ("", "nan", "NaT", "None"):
            raise InputError(f"{place}: the period has no time")
    stamps, stated = _beginnings(stamps, stated)
    is_number = [bool(re.fullmatch(r"-?\d+(?:[.,]\d+)?", stamp)) for stamp in stamps]
    if is_number[0] and not all(is_number):
        at = is_number.index(False)
        raise InputError(f"{places[at]}: {stamps[at]!r} is no number like those of the periods before it")
    if all(is_number):
        counts = np.array([float(stamp.replace(",", ".")) for stamp in stamps])
        if not (_SERIALS[0] < counts.min() < _SERIALS[1] and (counts % 1).any()):
            names = [f"{count:.15g}" for count in counts]
            step = _steps(counts, names, places, None, is_even=stated is None)
            return tuple(names), stated if step in (None, 1) else np.full(len(names), np.nan)
        stamps = [str(date) for date in pd.to_datetime(counts, unit="D", origin="1899-12-30").round("s")]
    if all(_CLOCK.fullmatch(stamp) for stamp in stamps):
        names, times = _times_of_day(stamps)
    elif any(_DATED.search(stamp) for stamp in stamps):
        names, times = _dates(stamps, places)
    else:
        _steps(pd.factorize(np.array(stamps))[0], stamps, places, None, is_even=False)
        is_unclear = stated is None and all(stamp[0].isdecimal() for stamp in stamps)  # such as 0-4, or 2030-01
        return tuple(stamps), np.full(len(stamps), np.nan) if is_unclear else stated
    step = _steps(times, names, places, stated, is_even=stated is None)
    return tuple(names), stated if stated is not None or step is None else np.full(
        len(names), round(step * 3600) / 3600
    )


def _beginnings(stamps: list[str], stated: Array | None) -> tuple[list[str], Array | None]:
    """Of spans such as 00:00-00:15, with their lengths. An offset from UTC looks alike, but stays from row to row."""
    spans = [span for stamp in stamps if (span := _SPAN.fullmatch(stamp))]
    if len(spans) < len(stamps):
        return stamps, stated
    begin, end = (np.array([_seconds(span[part]) for span in spans]) for part in (2, "end"))
    if _CLOCK.fullmatch(spans[0][1]) is None and (len(spans) == 1 or not np.diff(end).all()):
        return stamps, stated
    return [span[1].strip() for span in spans], (24 - (begin - end) / 3600 % 24) if stated is None else stated


def _steps(times: Array, names: list[str], places: list[str], stated: Array | None, is_even: bool) -> float | None:
    """The step that they all have."""
    for at in np.flatnonzero(pd.Index(times).duplicated())[:1]:
        raise InputError(f"{places[at]}: the time {names[at]} is repeated")
    steps = np.diff(times)
    for at in np.flatnonzero(steps < 0)[:1]:
        raise InputError(f"{places[at + 1]}: {names[at + 1]} comes after {names[at]}; put the periods in order")
    if not len(steps) or not (is_even or stated is not None):
        return None
    wanted = steps.min() if stated is None else stated[:-1]
    for at in np.flatnonzero(abs(steps - wanted) > _SLACK)[:1]:
        advice = "; periods of unequal length need a column 'hours'" if stated is None else ", by their lengths"
        kind = "a gap" if (steps - wanted)[at] > 0 else "an overlap"
        raise InputError(f"{places[at + 1]}: there is {kind} between {names[at]} and {names[at + 1]}{advice}")
    return float(steps.mean())


def _seconds(stamp: str) -> int:
    days, hour, minute, second, half = _CLOCK.fullmatch(stamp).groups("")  # type: ignore[union-attr]
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return 86400 * int(days or 0) + 3600 * hours + 60 * int(minute) + int(second or 0)


def _times_of_day(stamps: list[str]) -> tuple[list[str], Array]:
    """They may pass midnight once."""
    seconds = list(map(_seconds, stamps))
    times = np.array(seconds) / 3600
    names = [f"{each // 3600:02}:{each // 60 % 60:02}" + f":{each % 60:02}" * bool(each % 60) for each in seconds]
    if len(set(names)) == len(names):
        times += 24 * np.r_[0, np.diff(times) < -12].cumsum()
    return names, times


def _dates(stamps: list[str], places: list[str]) -> tuple[list[str], Array]:
    """Where day and month could be either way round, the reading with the shorter span holds, or else the usual one."""
    is_iso = bool(re.match(r"\d{4}", stamps[0]))
    orders = [False] if is_iso else [True, False] if "/" not in stamps[0] else [False, True]
    readings = [[_date(stamp, day_first) for stamp in stamps] for day_first in orders]
    for stamp, place, date in zip(stamps, places, readings[0], strict=True):
        if date is None or (date.tz is None) != (readings[0][0].tz is None):  # type: ignore[union-attr]
            raise InputError(f"{place}: {stamp!r} is no time like the others; write it as 2030-06-21 14:00")
    spans = [[(date - dates[0]).total_seconds() / 3600 for date in dates] for dates in readings if None not in dates]  # type: ignore[operator]
    best = int(np.argmin([np.ptp(span) for span in spans]))
    dates: list = readings[best]
    form = "%Y-%m-%d %H:%M" + ":%S" * any(date.round("s").second for date in dates)
    names = [date.round("s").strftime(form) for date in dates]
    if len(set(names)) < len(set(spans[best])):  # the clocks go back
        names = [date.strftime(f"{form}%z") for date in dates]
    return names, np.array(spans[best])


def _date(stamp: str, day_first: bool) -> pd.Timestamp | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            text, is_midnight = re.subn(r"(?<=[ T])24:00", "00:00", stamp)
            date = pd.to_datetime(text, dayfirst=day_first) + pd.Timedelta(days=is_midnight)
    except (ValueError, OverflowError):
        return None
    return None if pd.isna(date) else date
