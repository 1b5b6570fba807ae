"""The lines of a summary that differ from one period or state to the next."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from powerforms.errors import some

Fact = tuple[str, str]

_LINES = 24  # so that an hourly day is shown whole
_ITEMS = 4  # on one line


def states_in_words(solution: Any, names: Iterable[Any]) -> str:
    """Return words such as "period 3" or "periods 3, 4". A name that is not text stands for the main state."""
    listed = [name if isinstance(name, str) and name else "main" for name in dict.fromkeys(names)]
    noun = "period" if len(solution.periods) else "state"
    return f"{noun}{'s' if len(listed) > 1 else ''} {some(listed, 6)}"


def table_lines(
    solution: Any, label: str, rows: pd.DataFrame, in_words: Callable[[Any], str], most: int
) -> Iterator[Fact]:
    """List a table from `in_all_states`: a line for each state, or, without states, for each of the first rows."""
    items: dict[Any, list[str]] = {}
    for row in rows.itertuples():
        items.setdefault(row.state if isinstance(row.state, str) else None, []).append(in_words(row))
    if rows.state.notna().any() and solution.states:
        return lines_by_state(solution, label, items)
    lines = [text for texts in items.values() for text in texts]
    rest = [f"and {len(lines) - most} more"] if len(lines) > most else []
    return _labelled(label, lines[:most] + rest)


def lines_by_state(solution: Any, label: str, items: Mapping[Any, Sequence[str]]) -> Iterator[Fact]:
    """List the items of each state on one line. States that have the same items share a line."""
    alike: dict[tuple[str, ...], list[Any]] = {}
    for name, texts in items.items():
        if texts:
            alike.setdefault(tuple(texts), []).append(name)
    groups, lines = list(alike.items()), []
    for texts, names in groups[:_LINES]:
        rest = f"; and {len(texts) - _ITEMS} more" if len(texts) > _ITEMS else ""
        lines.append(f"in {states_in_words(solution, names)}: {'; '.join(texts[:_ITEMS])}{rest}")
    if left := [name for _, names in groups[_LINES:] for name in names]:
        lines.append(f"and more in {states_in_words(solution, left)}")
    return _labelled(label, lines)


def _labelled(label: str, lines: Sequence[str]) -> Iterator[Fact]:
    return (("" if place else label, line) for place, line in enumerate(lines))
