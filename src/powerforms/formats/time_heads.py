"""What the head of a column says about time."""

import re
from typing import Literal, NamedTuple

from powerforms.formats.time_cells import DAY, HOUR, MINUTE, WEEK, unit_seconds
from powerforms.network.period_units import read_unit

_LONGEST_HEAD = 80  # characters
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# A head about time has one of these words. They are matched without the spaces between them.
_CORE = (
    "date|datum|time|uhrzeit|zeitstempel|zeitpunkt|zeitraum|zeit|stamp|step|periode|period|snapshot|interval|slot|mtu"
    "|isp|index|utc|gmt|start|year|jahr|month|monat|week|day|tag|hour|hr|stunde|minute|#"
)
# It may also have these, which on their own could be the name of a load.
_QUALIFIERS = (
    "beginning|begin|beginn|anfang|from|von|ending|ende|end|to|bis|until|local|delivery|settlement|trading|operating"
    "|of|the|number|num|no|nr|id|cest|cet|eest|eet|west|wet|bst|[ecmp][sdp]t"
)
_WORD = f"(?:{_CORE}|{_QUALIFIERS})"
_TIME = re.compile(f"(?:{_QUALIFIERS})*(?:{_CORE}){_WORD}*|unnamed\\d+|level\\d|no|nr|")
_SIDE_ALONE = re.compile("begin|beginn|anfang|from|von|ende?|to|bis|until")
_END = re.compile(r"ende?(?!ing)|(?<!t)ending|^to|to$|bis|until")
_LENGTH = re.compile(r"(?:(?:period|step|interval) )?(duration|length|dauer|resolution|dt|delta t)(?: in)?(?: (\w+))?")
_COUNTED = {r"minute": MINUTE, r"hour|hr|stunde": HOUR, r"day|tag": DAY, r"week": WEEK}


class TimeHead(NamedTuple):
    """The meaning of the header of a column that is about time."""

    role: Literal["time", "length", "year", "month"] = "time"
    unit: float | None = None  # the seconds that 1 stands for, if the column holds numbers; NaN if that is unknown
    is_end: bool = False  # the column says when a period ends
    is_count: bool = False  # the head is a word such as "hour", which people also put above any running number
    needs_times: bool = False  # the head is about time only if its cells are times, like "from"


def read_time_head(head: str) -> TimeHead | None:
    """Return what the head says, or None if it is not about time."""
    if len(head) > _LONGEST_HEAD:
        return None
    brackets = [text.strip() for text in _BRACKETS.findall(head)]
    if any(read_unit(text) for text in brackets if text != "-"):  # such as "T (MW)"
        return None
    words = re.findall(r"[^\W_]+|#", _BRACKETS.sub(" ", head).lower())
    unit = next(filter(None, map(unit_seconds, brackets)), None)
    if unit is None and any(re.fullmatch(r"m|ms|ns|us|µs|w|a|y|years?|months?", text.lower()) for text in brackets):
        unit = float("nan")
    if length := _length_head(" ".join(words), unit):
        return length
    if len(words) > 1 and words[-1] not in ("hour", "day", "minute", "week") and unit_seconds(words[-1]):
        unit = unit_seconds(words.pop())  # as in "time_min" and "time in s"
        words = words[:-1] if words[-1] == "in" else words
    text = "".join("time" if word == "t" else word for word in words)
    is_end = bool(_END.search(text))
    if _SIDE_ALONE.fullmatch(text):
        return TimeHead(unit=unit, is_end=is_end, needs_times=unit is None)
    if not _TIME.fullmatch(text) or (not text and unit is None and head.strip()):
        return None
    if unit is not None:
        return TimeHead(unit=unit, is_end=is_end)
    subject = re.sub(r"of(?:the)?(?:day|week|month|year)$", "", text)
    for pattern, seconds in _COUNTED.items():
        if re.search(pattern, subject):
            return TimeHead(unit=seconds, is_end=is_end, is_count=seconds >= HOUR)
    if re.search("month|monat", subject):
        return TimeHead("month")
    return TimeHead("year") if re.search("year|jahr", subject) else TimeHead(is_end=is_end)


def _length_head(text: str, unit: float | None) -> TimeHead | None:
    if text in ("hours", "minutes", "seconds", "days"):
        own = unit_seconds(text)
        return TimeHead("length", own if unit in (None, own) else float("nan"))
    found = _LENGTH.fullmatch(text)
    if found is None or (found[2] and not unit_seconds(found[2])):
        return None
    if found[2]:
        unit = unit_seconds(found[2])
    return TimeHead("length", HOUR if unit is None and text == "duration" else unit)
