"""The lines of a summary on the levers and limits that were given in `levers=` and `limits=`."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from powerforms.results.state_lines import table_lines
from powerforms.results.wording import Fact, number

_ROWS_SHOWN = 10


def lever_facts(solution: Any) -> Iterator[Fact]:
    """List what the levers do in the intact grid. Their corrective moves are listed with the remedies."""
    levers = solution.levers
    return table_lines(solution, "Levers", levers[levers.outage.isna()], _lever_in_words, _ROWS_SHOWN)


def lever_move_in_words(move: dict[str, Any]) -> str:
    """Describe an entry of the column `levers` of a remedy, from the plan's setting and to four digits."""
    ends = move["value"] - move["move"], move["value"]
    decimals = 3 - math.floor(math.log10(max(map(abs, ends)) or 1))
    decimals = max(decimals, 1 - math.floor(math.log10(abs(move["move"]) or 1)), 0)  # a small move must still show
    before, after = (f"{round(value, decimals) + 0.0:.10g}" for value in ends)
    return f"set {_subject(move['lever'], move['id'])} to {value_in_words(after, move['unit'])} (from {before})"


def limit_facts(solution: Any) -> Iterator[Fact]:
    """List the value of each limit, those with the least margin first."""
    return table_lines(solution, "Limits", tightest_first(solution.limits), _limit_in_words, _ROWS_SHOWN)


def tightest_first(limits: pd.DataFrame) -> pd.DataFrame:
    """Sort the table `limits` by the margin to the nearer limit, as a share of that limit."""

    def margin(row: Any) -> float:
        margins = [
            sign * (limit - value) / (abs(limit) or 1)
            for sign, limit in ((-1, row.lower), (1, row.upper))
            for value in (row.value, row.worst)
            if _is_finite(limit) and _is_finite(value)
        ]
        return min(margins, default=math.inf)

    margins = [margin(row) for row in limits.itertuples()]
    return limits.iloc[sorted(range(len(limits)), key=margins.__getitem__)]


def allowed_range(lower: float | None, upper: float | None) -> str:
    """Return words such as "-50 to 300" or "at most 300", or nothing if there is no finite limit."""
    if _is_finite(lower) and _is_finite(upper):
        return f"{value_in_words(lower)} to {value_in_words(upper)}"
    if _is_finite(upper):
        return f"at most {value_in_words(upper)}"
    if _is_finite(lower):
        return f"at least {value_in_words(lower)}"
    return ""


def value_in_words(value: Any, unit: Any = None) -> str:
    """Return a value with its unit, or nothing if the value is missing. A lever's setting may be text."""
    if pd.isna(value):
        return ""
    text = value if isinstance(value, str) else number(value)
    return f"{text} {unit}" if isinstance(unit, str) and unit else text


def _lever_in_words(row: Any) -> str:
    text = f"{_subject(row.lever, row.Index)}:"
    if pd.notna(row.given):
        text += f" from {value_in_words(row.given)} to"
    return f"{text} {value_in_words(row.value, row.unit)}"


def _limit_in_words(row: Any) -> str:
    text = f"{_subject(row.limit, row.Index)}: {value_in_words(row.value, row.unit) or 'no value'}"
    if allowed := allowed_range(row.lower, row.upper):
        text += f" (allowed: {allowed})"
    if pd.notna(row.worst):
        text += f", at worst {value_in_words(row.worst, row.unit)}"
    if pd.notna(row.worst_outage):
        text += f" after the loss of {row.worst_outage}"
    return text


def _subject(name: str, label: Any) -> str:
    """Name a lever or a limit, and its element unless that has the same name."""
    return name if label == name else f"{name} {label}"


def _is_finite(value: Any) -> bool:
    return pd.notna(value) and math.isfinite(value)
