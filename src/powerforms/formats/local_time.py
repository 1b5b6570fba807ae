"""Turn what local clocks show into elapsed time, also on the days when the clocks change.

A wall time is what the clock shows, and an instant is the same in UTC. Both count seconds from the day with ordinal 0.
"""

import datetime
import re
from collections.abc import Iterable
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from powerforms.formats.time_cells import DAY, HOUR, MINUTE

# By zone: the abbreviations of its standard time and summer time, and the hours that the former is ahead of UTC.
_ZONES = {
    "Europe/Brussels": ("CET", "CEST", 1),
    "Europe/London": ("GMT", "BST", 0),
    "Europe/Lisbon": ("WET", "WEST", 0),
    "Europe/Athens": ("EET", "EEST", 2),
    "America/New_York": ("EST", "EDT", -5),
    "America/Chicago": ("CST", "CDT", -6),
    "America/Denver": ("MST", "MDT", -7),
    "America/Los_Angeles": ("PST", "PDT", -8),
    "Australia/Sydney": ("AEST", "AEDT", 10),
}
_HOURS_AHEAD = {"": 0, "Z": 0, "UTC": 0, "MEZ": 1, "MESZ": 2}
_HOURS_AHEAD |= {standard: ahead for standard, _, ahead in _ZONES.values()}
_HOURS_AHEAD |= {summer: ahead + 1 for _, summer, ahead in _ZONES.values()}


def usual_zones() -> list[ZoneInfo]:
    """Return the zones whose clock changes are recognised in a table that names none."""
    return [ZoneInfo(name) for name in _ZONES]


def zone_named(text: str) -> ZoneInfo | None:
    """Return the zone that a text names, as "CET/CEST" or "Europe/Berlin" does."""
    for name in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_/]+", text):
        try:
            return ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            continue
    words = set(re.findall(r"[A-Z]+", text.upper()))
    return next((ZoneInfo(name) for name, (standard, summer, _) in _ZONES.items() if {standard, summer} <= words), None)


def stated_offset(zone: str) -> int | None:
    """Return the seconds that "+01:00", "UTC+1" or "CEST" is ahead of UTC, or None if that is unknown."""
    found = re.fullmatch(r"([A-Z]*)(?:([+-])(\d{1,2}):?(\d\d)?)?(?:\[.*\])?", zone)
    if found is None or not (found[1] or found[2]):
        return None
    if found[2]:
        return int(found[2] + "1") * (HOUR * int(found[3]) + MINUTE * int(found[4] or 0))
    return HOUR * _HOURS_AHEAD[found[1]] if found[1] in _HOURS_AHEAD else None


def as_datetime(wall: int) -> datetime.datetime:
    """Convert a wall time in seconds to a datetime."""
    return datetime.datetime.min + datetime.timedelta(seconds=int(wall) - DAY)


def instants_of(wall: int, zone: ZoneInfo) -> list[int]:
    """Return when the clocks show this time: never in the hour that they skip, and twice in the one they repeat."""
    first, second = (_offset(wall, zone, fold) for fold in (0, 1))
    return [] if first < second else sorted({wall - first, wall - second})


def instants_at_end(wall: int, zone: ZoneInfo) -> list[int]:
    """Return when a period that ends at this time could end. The change itself may be written by either clock."""
    return sorted({*instants_of(wall, zone), *(instant + 1 for instant in instants_of(wall - 1, zone))})


def seconds_in_day(day: int, zone: ZoneInfo) -> int:
    """Return the length of the day with this ordinal, which differs from 24 hours when the clocks change."""
    return DAY + _offset(DAY * day, zone) - _offset(DAY * (day + 1), zone)


def changes_clocks(days: Iterable[int], zone: ZoneInfo) -> bool:
    """Return whether the clocks of the zone change on any of these days."""
    return any(seconds_in_day(day, zone) != DAY for day in days)


def _offset(wall: int, zone: ZoneInfo, fold: int = 0) -> int:
    offset = zone.utcoffset(as_datetime(wall).replace(fold=fold))
    return round(offset.total_seconds()) if offset else 0
