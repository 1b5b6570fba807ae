"""The elements and switches at the buses of a pandapower net, and the splitting of a bus in it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from powerforms.formats.pandapower.characteristics import shunt_powers, tabulated
from powerforms.formats.pandapower.columns import marked, numbers
from powerforms.formats.pandapower.given import setpoints
from powerforms.formats.pandapower.internals import FLEXIBLE
from powerforms.formats.pandapower.loads import OTHER_LOADS, constant_power
from powerforms.network.actions import Split
from powerforms.network.assemble import VOLTAGE_CEILING
from powerforms.network.stations import KINDS
from powerforms.network.switchgear import Switch, Switchgear, Terminal

# By table: the columns that name a bus, each with the ending of the id that stands there.
_BRANCHES = {
    "line": {"from_bus": "", "to_bus": ""},
    "impedance": {"from_bus": "", "to_bus": ""},
    "trafo": {"hv_bus": "", "lv_bus": ""},
    "trafo3w": {"hv_bus": ":hv", "mv_bus": ":mv", "lv_bus": ":lv"},
    "xward": {"bus": ""},
}
_ENDS = _BRANCHES | {"dcline": {"from_bus": ":from", "to_bus": ":to"}, "switch": {"bus": "", "element": ""}}
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_SECOND_BUSBAR = ", second busbar"  # ends the name of a bus that a split has added


def switchgear_of(net: Any, options: dict[str, Any]) -> Switchgear:
    """Return the terminals and switches of a net. A node is the index of a bus."""
    alive = net.bus.index[marked(net.bus, "in_service", True)]
    couplers = net.switch[(net.switch.et == "b") & net.switch.bus.isin(alive) & net.switch.element.isin(alive)]
    closed, terminals, switches = marked(couplers, "closed"), list(_terminals(net, options)), []
    impedance = couplers.get("z_ohm", pd.Series(0.0, couplers.index)).to_numpy(float) > 0
    kinds = couplers.get("type", pd.Series(None, couplers.index))
    for index, one, two, is_closed, is_branch, kind in zip(
        couplers.index, couplers.bus.tolist(), couplers.element.tolist(), closed, impedance, kinds, strict=True
    ):
        if is_branch:
            terminals += [Terminal(f"switch:{index}", "branches", bus) for bus in (one, two)]
        else:
            switches.append(Switch(f"switch:{index}", one, two, bool(is_closed), str(kind) == "CB"))
    ids = [f"bus:{index}" for index in net.bus.index]
    limits = numbers(net, "bus", "min_vm_pu", 0).tolist(), numbers(net, "bus", "max_vm_pu", VOLTAGE_CEILING).tolist()
    return Switchgear(
        terminals=terminals,
        switches=switches,
        bus_of=dict(zip(net.bus.index.tolist(), ids, strict=True)),
        limits=dict(zip(ids, zip(*limits, strict=True), strict=True)),
        may_add_busbars=True,
    )


def _terminals(net: Any, options: dict[str, Any]) -> Iterator[Terminal]:
    def at(table: str, kind: str, column: str = "bus", ending: str = "", **values: Any) -> Iterator[Terminal]:
        if not len(net[table]):
            return
        on = marked(net[table], "in_service", True) | (kind == "branches")  # a plan may close a branch
        stated: dict[str, Any] = {"load": 0j, "shunt": 0j, "vm_min": 0.0, "vm_max": np.inf} | values
        own = [np.broadcast_to(column_values, len(on))[on] for column_values in stated.values()]
        for index, bus, *rest in zip(
            net[table].index[on], net[table][column].to_numpy()[on].tolist(), *map(list, own), strict=True
        ):
            yield Terminal(f"{table}:{index}{ending}", kind, bus, *rest)

    def power(table: str, p: str, q: str) -> Any:
        return (numbers(net, table, p, 0) + 1j * numbers(net, table, q, 0)) / net.sn_mva

    for table, columns in _BRANCHES.items():
        for column, ending in columns.items():
            yield from at(table, "branches", column, ending)
    for column, ending in _ENDS["dcline"].items():
        yield from at("dcline", "gens", column, ending)
    for table, free in (("ext_grid", False), ("gen", True)):
        pinned, setpoint = ~marked(net[table], "controllable", free), numbers(net, table, "vm_pu")
        low, high = (numbers(net, table, f"{side}_vm_pu", none) for side, none in (("min", 0), ("max", np.inf)))
        if table != "gen":
            low[:], high[:] = 0, np.inf
        yield from at(table, "gens", vm_min=np.where(pinned, setpoint, low), vm_max=np.where(pinned, setpoint, high))
    for table, sign in FLEXIBLE.items():
        drawn = np.where(marked(net[table], "controllable"), 0, -sign * setpoints(net, table, options) / net.sn_mva)
        yield from at(table, "gens" if sign > 0 else "loads", load=drawn)
    for table in OTHER_LOADS:
        impedance = power(table, "pz_mw", "qz_mvar").conj()  # only wards have one
        yield from at(table, "loads", load=constant_power(net, table) / net.sn_mva, shunt=impedance)
    yield from at("asymmetric_sgen", "gens", load=-constant_power(net, "asymmetric_sgen") / net.sn_mva)
    kv = net.bus.vn_kv.reindex(net.shunt.bus).to_numpy(float)
    ratio = np.nan_to_num(kv / numbers(net, "shunt", "vn_kv"), nan=1.0) ** 2
    steps = numbers(net, "shunt", "step")
    drawn = power("shunt", "p_mw", "q_mvar") * steps
    for row in np.flatnonzero(tabulated(net, "shunt") & marked(net.shunt, "in_service", True)):
        drawn[row] = shunt_powers(net, int(row), steps[[row]])[0] / net.sn_mva
    yield from at("shunt", "shunts", shunt=drawn.conj() * ratio)


def split_bus(net: Any, split: Split) -> None:
    """Operate the switches of a split. A bus that has none gets a second busbar, and the elements move there."""
    if split.open_switches:
        for state, ids in ((True, split.close_switches), (False, split.open_switches)):
            net.switch.loc[[_index(label) for label in ids], "closed"] = state
        return
    old, new = _index(split.bus), _index(split.new_bus)
    net["bus"] = pd.concat([net.bus, net.bus.loc[[old]].set_axis([new])])
    name = net.bus.at[old, "name"]
    net.bus["name"] = net.bus["name"].astype(object)
    net.bus.at[new, "name"] = f"{old if pd.isna(name) else name}{_SECOND_BUSBAR}"
    _move_elements(net, split, old, new)


def is_split(net: Any, split: Split) -> bool:
    """Return whether `split_bus` has made this split in the net."""
    if not split.open_switches:
        return str(net.bus["name"].get(_index(split.new_bus))).endswith(_SECOND_BUSBAR)
    wanted = dict.fromkeys(split.close_switches, True) | dict.fromkeys(split.open_switches, False)
    return all(net.switch.closed.get(_index(label)) == state for label, state in wanted.items())


def join_bus(net: Any, split: Split) -> None:
    """Undo a split that `split_bus` has made."""
    if split.open_switches:
        for state, ids in ((True, split.open_switches), (False, split.close_switches)):
            net.switch.loc[[_index(label) for label in ids], "closed"] = state
        return
    new = _index(split.new_bus)
    _move_elements(net, split, new, _index(split.bus))
    for table in ("bus", "res_bus"):
        net[table] = net[table].drop(new, errors="ignore")


def _move_elements(net: Any, split: Split, old: int, new: int) -> None:
    for label in dict.fromkeys(str(label) for kind in KINDS for label in getattr(split, kind)):
        table, index = label.split(":")[0], _index(label)
        for column, ending in _ENDS.get(table, {"bus": ""}).items():
            if label.endswith(ending) and net[table].at[index, column] == old:
                net[table].at[index, column] = new
        own = (net.switch.et == _SWITCHED.get(table)) & (net.switch.element == index) & (net.switch.bus == old)
        net.switch.loc[own, "bus"] = new


def _index(label: Any) -> int:
    return int(str(label).split(":")[1])
