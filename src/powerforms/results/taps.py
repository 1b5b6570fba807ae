"""The tables `taps` and `shunts` of a result, which list those that have moved."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from powerforms.errors import InputError
from powerforms.network.data import Network
from powerforms.network.regulation import Setting, with_positions
from powerforms.results.columns import from_rows
from powerforms.results.names import Names
from powerforms.results.state_lines import lines_by_state, table_lines
from powerforms.results.wording import Fact

_SHOWN = 6


def tables_of_setting(setting: Setting | None) -> dict[str, pd.DataFrame]:
    """Return the tables `taps` and `shunts` for the positions of a plan."""
    if setting is None:
        return {}
    keys = "id", "position", "ratio", "shift_degree"
    taps = [dict(zip(keys, (label, *tap), strict=True)) for label, tap in setting.taps.items()]
    shunts = [{"id": label, "step": step} for label, step in setting.shunts.items()]
    return {"taps": from_rows("taps", taps), "shunts": from_rows("shunts", shunts)}


def at_taps_of(network: Network, tables: Any) -> Network:
    """Return the grid with the taps and the shunts of a result, or of one of its states."""
    if tables.taps.empty and tables.shunts.empty:
        return network
    try:
        taps = dict(zip(tables.taps.index, map(tuple, tables.taps.to_numpy(float)), strict=True))
        return with_positions(network, taps, tables.shunts.step.to_dict())
    except (InputError, ValueError, TypeError) as error:
        raise InputError(f"the taps and shunts of the result do not fit {network.name}: {error}") from None


def tap_facts(solution: Any) -> Iterator[Fact]:
    """List the taps and shunts that move, for the summary."""
    names = Names(solution)

    def tap(row: Any) -> str:
        position = "" if math.isnan(row.position) else f"position {row.position:.0f}, "
        name = names.in_brackets("branch", row.Index)
        return f"{row.Index}{name}: {position}ratio {row.ratio:.5g}, shift {row.shift_degree:.4g}°"

    def shunt(row: Any) -> str:
        return f"{row.Index}: step {row.step:.0f}"

    yield from _moves(solution, "Taps to move", "taps", tap)
    yield from _moves(solution, "Shunts to switch", "shunts", shunt)


def _moves(solution: Any, label: str, key: str, in_words: Callable[[Any], str]) -> Iterator[Fact]:
    """List the table `taps` or `shunts`. With periods, add each return to the given position, which has no row."""
    if solution.periods.empty or not solution.states:
        return table_lines(solution, label, solution.in_all_states(key), in_words, _SHOWN)
    tables = {name: getattr(solution.states[name], key) for name in solution.periods.index}
    items = {name: [in_words(row) for row in rows.itertuples()] for name, rows in tables.items()}
    for before, name in itertools.pairwise(tables):
        returning = tables[before].index.difference(tables[name].index, sort=False)
        items[name] += [f"{element}: back to where it was as given" for element in returning]
    return lines_by_state(solution, label, items)
