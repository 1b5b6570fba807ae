"""What a plan switches from one period to the next, in words."""

import itertools
from collections.abc import Iterator
from typing import Any

from powerforms.network.actions import from_row
from powerforms.presentation.scene import called
from powerforms.results.columns import as_rows
from powerforms.results.solution import Solution, StateTables


def changes_between(result: Solution) -> list[tuple[str, str]]:
    """By period: what is done at its start. It is empty if all periods have the same topology, taps and shunts."""
    if result.periods.empty or not result.states:
        return []
    names = list(result.periods.index)
    states = [result.states[name] for name in names]
    first, switched = states[0], states[0].branch.index.isin([*states[0].open_branches, *states[0].closed_branches])
    branch = first.branch.assign(closed=first.branch.closed.astype(bool) ^ switched)
    as_given = StateTables(first.bus, first.gen, branch)
    words = ["; ".join(_changes(*pair)) for pair in itertools.pairwise([as_given, *states])]
    return [(name, text) for name, text in zip(names, words, strict=True) if text and any(words[1:])]


def _changes(before: StateTables, after: StateTables) -> Iterator[str]:
    closed = after.branch.closed.astype(bool)
    for label, closes in closed[closed != before.branch.closed].sort_values(ascending=False).items():
        yield f"{'close' if closes else 'open'} {called('branch', label)}"
    for table in ("taps", "shunts"):
        old, new = (
            {row["id"]: str(from_row({"action": table[:-1], **_whole(row)})) for row in as_rows(getattr(state, table))}
            for state in (before, after)
        )
        yield from (words for label, words in new.items() if words != old.get(label))
        yield from (f"{table[:-1]} {label} back to where it was as given" for label in old if label not in new)


def _whole(row: dict[str, Any]) -> dict[str, Any]:
    return row | {key: int(row[key]) for key in ("position", "step") if row.get(key) is not None}
