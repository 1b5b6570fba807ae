"""The tables that give a transformer's ratio and impedance at each tap position, and a shunt's power at each step.

pandapower's own look-up has two traps. It invents values for a position that has no row, and it gives all
transformers that share a table the values of one of them, whatever their own positions are.
"""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.formats.pandapower.columns import in_use, marked, numbers

TRANSFORMERS = ("trafo", "trafo3w")


def tabulated(net: Any, table: str) -> Array:
    """Return a mask of the transformers or shunts that take their values from a characteristic table."""
    return marked(net[table], "step_dependency_table" if table == "shunt" else "tap_dependency_table")


def listed_steps(net: Any, table: str) -> dict[float, set[float]]:
    """Return, for each characteristic, the positions for which it has one clear row."""
    rows = net.get(_table_name(table))
    found = defaultdict[float, set[float]](set)
    if rows is None:
        return found
    if table != "shunt":  # pandapower copes with a repeated row of a transformer, but not with one of a shunt
        rows = rows.drop_duplicates()
    keys = rows[["id_characteristic", "step"]].to_numpy(float, na_value=np.nan)
    for (characteristic, step), count in Counter(map(tuple, keys.tolist())).items():
        if count == 1:
            found[characteristic].add(step)
    return found


def check_characteristics(net: Any) -> None:
    """Refuse an element whose present position pandapower would not look up correctly."""
    for table, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
        checked = tabulated(net, table)
        if not checked.any():
            continue
        used = in_use(net, table)
        # One shunt without a row spoils the look-up of all shunts, even if it is out of service.
        checked &= used.any() if table == "shunt" else used
        steps = listed_steps(net, table)
        ids, positions = numbers(net, table, "id_characteristic_table"), numbers(net, table, column)
        for row in np.flatnonzero(checked):
            if positions[row] not in steps[ids[row]]:
                raise InputError(
                    f"{table}:{net[table].index[row]}: {_table_name(table)} needs exactly one row for its "
                    f"id_characteristic_table {ids[row]:g} and its {column} {positions[row]:g}"
                )
        if table == "shunt":
            for row in np.flatnonzero(~tabulated(net, table)):
                if steps[ids[row]]:
                    raise InputError(
                        f"shunt:{net.shunt.index[row]}: it has an id_characteristic_table but no "
                        "step_dependency_table, which pandapower misreads when other shunts use a table; "
                        "set both or neither"
                    )


def shunt_powers(net: Any, row: int, steps: Array) -> Array:
    """Return the MVA that the shunt in this row draws at its rated voltage, at each step. NaN marks a missing row."""
    shunt = net.shunt.iloc[row]
    if not tabulated(net, "shunt")[row]:
        return complex(shunt.p_mw, shunt.q_mvar) * steps
    rows = net.shunt_characteristic_table
    rows = rows[rows.id_characteristic == shunt.id_characteristic_table].drop_duplicates("step", keep=False)
    powers = rows[["p_mw", "q_mvar"]].to_numpy(float, na_value=0.0) @ [1, 1j]  # as in runpp, an empty cell is zero
    return pd.Series(powers, rows.step.astype(float)).reindex(steps).to_numpy(complex)


def separate_shared_tables(net: Any) -> None:
    """Give transformers that share a table, and stand at different positions, a copy of that table for each position.

    pandapower then reads each of them at its own position. A net without such transformers stays as it is.
    """
    for table in TRANSFORMERS:
        for characteristic, groups in _sharing(net, table).items():
            for indices in groups[1:]:
                rows = net.trafo_characteristic_table
                taken = [numbers(net, name, "id_characteristic_table", 0) for name in TRANSFORMERS]
                unused = int(np.concatenate([rows.id_characteristic.dropna().to_numpy(float), *taken]).max()) + 1
                copied = rows[rows.id_characteristic == characteristic].assign(id_characteristic=unused)
                net["trafo_characteristic_table"] = pd.concat([rows, copied.astype(rows.dtypes)], ignore_index=True)
                net[table].loc[indices, "id_characteristic_table"] = unused


def notes_on_shared_tables(net: Any) -> list[str]:
    """Warn that `runpp` gives other results than we do for the net as it stands."""
    ids = [
        f"{table}:{index}"
        for table in TRANSFORMERS
        for groups in _sharing(net, table).values()
        for indices in groups
        for index in indices
    ]
    if not ids:
        return []
    return [
        f"These transformers share a characteristic table and stand at different tap positions: {some(ids)}. Each is "
        "read at its own position, whereas runpp gives them all the values of one. apply_plan gives them separate "
        "copies of the table, so that runpp agrees."
    ]


def _sharing(net: Any, table: str) -> dict[float, list[list[int]]]:
    """Return, for each characteristic that is used at several positions, its transformers grouped by position."""
    uses_table = tabulated(net, table)
    if not uses_table.any() or "trafo_characteristic_table" not in net:
        return {}
    ids, positions = numbers(net, table, "id_characteristic_table"), numbers(net, table, "tap_pos")
    groups = defaultdict[float, dict[float, list[int]]](dict)
    for row in np.flatnonzero(uses_table & np.isfinite(ids + positions)):
        groups[ids[row]].setdefault(positions[row], []).append(net[table].index[row])
    return {key: list(by_position.values()) for key, by_position in groups.items() if len(by_position) > 1}


def _table_name(table: str) -> str:
    return "shunt_characteristic_table" if table == "shunt" else "trafo_characteristic_table"
