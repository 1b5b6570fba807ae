"""The tables of a `Solution`: their columns, and their rows in JSON."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = {
    "bus": ["vm_pu", "va_degree", "lam_p", "lam_q"],
    "gen": ["p_mw", "q_mvar"],
    "branch": ["closed", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading_percent"],
    "devices": ["capacitors", "inductors", "q_mvar"],
    "violations": ["element", "limit", "value", "needed", "unit"],
    "actions": ["action", "from_bus", "to_bus", "name", "worth", "state"],
    "taps": ["position", "ratio", "shift_degree"],
    "shunts": ["step"],
    "splits": ["bus", "new_bus", "branches", "gens", "loads", "shunts", "open_switches", "close_switches"],
    "redispatch": ["setpoint_mw", "p_mw", "move_mw"],
    "voltage_setpoints": ["setpoint_pu", "vm_pu"],
    "steps": [
        "step",
        "action",
        "loading_percent",
        "loading_branch",
        "vm_min_pu",
        "vm_max_pu",
        "angle_degree",
        "objective",
        "breaks_limits",
    ],
    "outages_passed_over": ["reason"],
    "names": ["element", "name"],
    "periods": ["hours", "load_mw", "cost"],
    "storage": ["p_mw", "q_mvar", "charge_mw", "discharge_mw", "start_mwh", "energy_mwh", "soc_percent", "state"],
    "loads": ["p_mw", "q_mvar"],
    "offers": ["min_p_mw", "max_p_mw", "price"],
    "remaining": ["outage", "element", "limit", "value", "allowed", "unit", "state"],
    "remedies": ["open_branches", "closed_branches", "splits", "taps", "redispatch", "state"],  # lists, but the last
    "levers": ["lever", "value", "given", "unit", "outage", "state"],
    "limits": ["limit", "value", "lower", "upper", "worst", "worst_outage", "unit", "state"],
}
# Columns in which a gap must not turn ids into floats.
_IDS = {"remaining": "element", "steps": "loading_branch", "levers": "outage", "limits": "worst_outage"}


def table(name: str, ids: Any = (), columns: Any = None) -> pd.DataFrame:
    return _empty(name).copy() if columns is None and not len(ids) else _made(name, ids, columns)


@functools.cache
def _empty(name: str) -> pd.DataFrame:
    """Most tables of a result are empty, and pandas copies one ten times as fast as it makes one."""
    return _made(name, (), None)


def _made(name: str, ids: Any, columns: Any) -> pd.DataFrame:
    data = dict(zip(COLUMNS[name], columns, strict=True)) if columns is not None else None
    if data and (key := _IDS.get(name)):
        data[key] = np.array(data[key], object)
    if name in ("remaining", "splits"):  # its rows have no id
        return pd.DataFrame(data, columns=COLUMNS[name])
    return pd.DataFrame(data, index=pd.Index(list(ids), name="id"), columns=COLUMNS[name])


def as_rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    rows = (frame.reset_index() if frame.index.name else frame).to_dict("records")
    return [{key: None if pd.isna(value) is True else value for key, value in row.items()} for row in rows]


def from_rows(name: str, rows: list[dict[str, Any]]) -> pd.DataFrame:
    """The actions in files of earlier releases name no state, and the table then has no such column."""
    lacking = ["state"] if name == "actions" and rows and "state" not in rows[0] else []
    rows = [dict.fromkeys(lacking) | row for row in rows]
    if name == "splits":  # those without switches may be written by hand
        rows = [{"open_switches": [], "close_switches": []} | row for row in rows]
    values = [[math.nan if row[key] is None else row[key] for row in rows] for key in COLUMNS[name]]
    frame = table(name, [row["id"] for row in rows if name not in ("remaining", "splits")], values if rows else None)
    return frame.drop(columns=lacking)
