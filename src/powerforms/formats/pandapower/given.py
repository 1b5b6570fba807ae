"""How a pandapower net is run at present: what `runpp` would take from it."""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, labels
from powerforms.formats.pandapower.checks import numbers
from powerforms.formats.pandapower.internals import FLEXIBLE, marked
from powerforms.network.given import Given, Id, by_id

_TERMINALS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "switch": ("bus", "element"),
}


def read_given(net: Any, with_angles: bool) -> Given:
    def ids(table: str, end: str = "") -> Array:
        return labels(f"{table}:{label}{end}" for label in net[table].index)

    dispatch, setpoint, names, terminals = (
        dict[Id, complex](),
        dict[Id, float](),
        dict[Id, str](),
        dict[Id, tuple[Id, Id]](),
    )
    for table, sign in {"gen": 1, **FLEXIBLE}.items():
        power = (numbers(net, table, "p_mw") + 1j * numbers(net, table, "q_mvar", 0)) * numbers(
            net, table, "scaling", 1
        )
        dispatch |= by_id(ids(table), sign * power / net.sn_mva)
    for table in ("ext_grid", "gen", "xward"):
        setpoint |= by_id(ids(table), numbers(net, table, "vm_pu"))
    sent = numbers(net, "dcline", "p_mw")
    received = abs(sent) * (1 - numbers(net, "dcline", "loss_percent") / 100) - numbers(net, "dcline", "loss_mw")
    for end, sends in (("from", sent > 0), ("to", sent <= 0)):
        dispatch |= by_id(ids("dcline", f":{end}"), np.where(sends, -abs(sent), received) / net.sn_mva + 0j)
        setpoint |= by_id(ids("dcline", f":{end}"), numbers(net, "dcline", f"vm_{end}_pu"))
    for table, columns in _TERMINALS.items():
        named = zip(ids(table), net[table].get("name", [None] * len(net[table])), strict=True)
        names |= {label: str(name) for label, name in named if pd.notna(name) and str(name).strip()}
        ends = zip(ids(table), *(net[table][column].tolist() for column in columns), strict=True)
        terminals |= {label: (f"bus:{near}", f"bus:{far}") for label, near, far in ends}
    slacks = by_id(ids("ext_grid"), with_angles * np.radians(numbers(net, "ext_grid", "va_degree")))
    earlier = net.res_bus.reindex(net.bus.index, columns=["vm_pu", "va_degree"]).to_numpy(float).T
    return Given(
        voltage=by_id(ids("bus"), earlier[0] * np.exp(1j * np.radians(earlier[1])), earlier[0] > 0),
        dispatch=dispatch,
        voltage_setpoint=setpoint,
        regulating=frozenset(setpoint),
        slacks=slacks | dict.fromkeys(ids("gen")[marked(net.gen, "slack")], 0.0),
        names=names,
        terminals=terminals,
    )
