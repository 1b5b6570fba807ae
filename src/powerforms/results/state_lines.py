"""The lines of a summary that differ from one period or state to the next."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from powerforms.errors import some
from powerforms.results.wording import Fact, labelled, rows_left_out

_LINES_SHOWN = 24  # so that an hourly day is shown whole
_ITEMS_ON_A_LINE = 4


def states_in_words(solution: Any, names: Iterable[Any]) -> str:
    """Return words such as "period 3" or "periods 3, 4". A name that is not text stands for the main state."""
    listed = [name if isinstance(name, str) and name else "main" for name in dict.fromkeys(names)]
    noun = "period" if len(solution.periods) else "state"
    if len(listed) > 1:
        noun += "s"
    return f"{noun} {some(listed, 6)}"


def table_lines(
    solution: Any, label: str, rows: pd.DataFrame, in_words: Callable[[Any], str], most: int
) -> Iterator[Fact]:
    """List a table that has a column `state`: one line for each state, or without states the first `most` rows."""
    items: dict[Any, list[str]] = {}
    for row in rows.itertuples():
        state = row.state if isinstance(row.state, str) else None
        items.setdefault(state, []).append(in_words(row))
    if rows.state.notna().any() and solution.states:
        yield from lines_by_state(solution, label, items)
    else:
        lines = [text for texts in items.values() for text in texts]
        yield from labelled(label, lines[:most])
        yield from rows_left_out(len(lines), most)


def lines_by_state(solution: Any, label: str, items: Mapping[Any, Sequence[str]]) -> Iterator[Fact]:
    """List the items of each state on one line. States that have the same items share a line."""
    states_by_items: dict[tuple[str, ...], list[Any]] = {}
    for name, texts in items.items():
        if texts:
            states_by_items.setdefault(tuple(texts), []).append(name)
    order = {name: place for place, name in enumerate(solution.states)}
    groups = [(texts, sorted(names, key=lambda name: order.get(name, -1))) for texts, names in states_by_items.items()]
    lines = []
    for texts, names in groups[:_LINES_SHOWN]:
        line = f"in {states_in_words(solution, names)}: {'; '.join(texts[:_ITEMS_ON_A_LINE])}"
        if len(texts) > _ITEMS_ON_A_LINE:
            line += f"; and {len(texts) - _ITEMS_ON_A_LINE} more"
        lines.append(line)
    if left_out := [name for _, names in groups[_LINES_SHOWN:] for name in names]:
        lines.append(f"and more in {states_in_words(solution, left_out)}")
    return labelled(label, lines)
