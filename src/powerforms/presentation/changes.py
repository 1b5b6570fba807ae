"""What a plan switches from one period to the next, in words."""

import itertools
from collections.abc import Iterator
from typing import Any

import pandas as pd

from powerforms.network.actions import bare, from_row
from powerforms.presentation.scene import called
from powerforms.results.actions import splits_in
from powerforms.results.columns import as_rows
from powerforms.results.solution import Solution, StateTables


def changes_between(result: Solution) -> list[tuple[str, str]]:
    """Return each period's name with what is switched at its start.

    The list is empty if all periods have the same topology, taps and shunts.
    """
    if result.periods.empty or not result.states:
        return []
    names = list(result.periods.index)
    states = [result.states[name] for name in names]
    first = states[0]
    is_switched = first.branch.index.isin([*first.open_branches, *first.closed_branches])
    closed_as_given = first.branch.closed.astype(bool) ^ is_switched
    as_given = StateTables(first.bus, first.gen, first.branch.assign(closed=closed_as_given))
    words = ["; ".join(_changes(*pair)) for pair in itertools.pairwise([as_given, *states])]
    if not any(words[1:]):
        return []
    return [(name, text) for name, text in zip(names, words, strict=True) if text]


def _changes(before: StateTables, after: StateTables) -> Iterator[str]:
    """Describe each branch, tap and shunt that differs between two states."""
    closed = after.branch.closed.astype(bool)
    for label, closes in closed[closed != before.branch.closed].sort_values(ascending=False).items():
        yield f"{'close' if closes else 'open'} {called('branch', label)}"
    earlier, later = splits_in(before), splits_in(after)
    yield from (f"join bus {bare(each.new_bus)} to bus {bare(each.bus)} again" for each in earlier if each not in later)
    yield from (str(each) for each in later if each not in earlier)
    for kind, old_rows, new_rows in (("tap", before.taps, after.taps), ("shunt", before.shunts, after.shunts)):
        old = _settings_in_words(kind, old_rows)
        new = _settings_in_words(kind, new_rows)
        yield from (words for label, words in new.items() if words != old.get(label))
        yield from (f"{kind} {label} back to where it was as given" for label in old if label not in new)


def _settings_in_words(kind: str, rows: pd.DataFrame) -> dict[Any, str]:
    return {row["id"]: str(from_row({"action": kind, **_whole(row)})) for row in as_rows(rows)}


def _whole(row: dict[str, Any]) -> dict[str, Any]:
    """Return the row with its tap position or shunt step as an integer."""
    return row | {key: int(row[key]) for key in ("position", "step") if row.get(key) is not None}
