"""The tables `taps` and `shunts` of a result, which list those that have moved."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from powerforms.errors import InputError
from powerforms.network.data import Network
from powerforms.network.regulation import Setting, with_positions
from powerforms.results.columns import from_rows

_SHOWN = 6


def tables_of_setting(setting: Setting | None) -> dict[str, pd.DataFrame]:
    if setting is None:
        return {}
    keys = "id", "position", "ratio", "shift_degree"
    taps = [dict(zip(keys, (label, *tap), strict=True)) for label, tap in setting.taps.items()]
    shunts = [{"id": label, "step": step} for label, step in setting.shunts.items()]
    return {"taps": from_rows("taps", taps), "shunts": from_rows("shunts", shunts)}


def at_taps_of(network: Network, tables: Any) -> Network:
    """The grid with the taps and the shunts of a result, or of one of its states."""
    if tables.taps.empty and tables.shunts.empty:
        return network
    try:
        taps = dict(zip(tables.taps.index, map(tuple, tables.taps.to_numpy(float)), strict=True))
        return with_positions(network, taps, tables.shunts.step.to_dict())
    except (InputError, ValueError, TypeError) as error:
        raise InputError(f"the taps and shunts of the result do not fit {network.name}: {error}") from None


def what_moves(solution: Any) -> Iterator[tuple[str, str]]:
    """For the summary."""
    taps = [
        f"{row.Index}: {'' if math.isnan(row.position) else f'position {row.position:.0f}, '}"
        f"ratio {row.ratio:.5g}, shift {row.shift_degree:.4g}°"
        for row in solution.taps.itertuples()
    ]
    shunts = [f"{label}: step {step:.0f}" for label, step in solution.shunts.step.items()]
    for label, lines in (("Taps to move", taps), ("Shunts to switch", shunts)):
        lines = lines[:_SHOWN] + [f"and {len(lines) - _SHOWN} more"] * (len(lines) > _SHOWN)
        yield from (("" if place else label, line) for place, line in enumerate(lines))
