"""The elements and switches of a pypowsybl network's voltage levels."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.formats.powsybl.bays import Bays
from powerforms.formats.powsybl.tables import Tables
from powerforms.formats.powsybl.two_ports import BASE_MVA
from powerforms.formats.powsybl.units import automata, lcc_draws
from powerforms.formats.powsybl.voltage_control import UNITS
from powerforms.network.actions import Split
from powerforms.network.given import Id
from powerforms.network.switchgear import Switch, Switchgear, Terminal

_ENDS = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": ""}


def switchgear_of(
    tables: Tables, bays: Bays, ports: pd.DataFrame, lumped: Array, kv: pd.Series, named: Collection[Id]
) -> Switchgear:
    """Return the terminals and switches of a network. A node is one of a node-breaker level, or else a bus.

    `lumped` is what either end of each branch adds to the shunt of its bus. The `named` switches are branches.
    """
    buses, switches = tables["bus_breaker_view_buses"], tables["switches"]
    plain = buses.index[~buses.voltage_level_id.isin({node.level for node in bays.nodes.values()})]
    switches = switches[switches.bus_breaker_bus1_id.isin(plain)]
    links = [
        Switch(each.Index, each.bus_breaker_bus1_id, each.bus_breaker_bus2_id, not each.open, True)
        for each in switches.itertuples()
    ]
    terminals = []
    for end, shunts in zip(("near", "far"), lumped.tolist(), strict=True):
        columns = ports[end], ports[f"{end}_owner"], ports[f"{end}_side"]
        for label, bus, owner, side, shunt in zip(ports.index, *map(list, columns), shunts, strict=True):
            if side:
                terminals.append(Terminal(label, "branches", bays.nodes.get((owner, _ENDS[side]), bus), shunt=shunt))

    def add(table: str, kind: str, load: Any = 0j, shunt: Any = 0j) -> None:
        if tables[table].empty:
            return
        rows = tables[table].assign(load=load, shunt=shunt)
        for row in rows.itertuples():
            node = bays.nodes.get((row.Index, ""), row.bus_breaker_bus_id)
            terminals.append(Terminal(row.Index, kind, node, row.load * row.connected, row.shunt * row.connected))

    loads, shunts = tables["loads"], tables["shunt_compensators"]
    compensators, converters = tables["static_var_compensators"], tables["lcc_converter_stations"]

    def per_unit(table: pd.DataFrame, siemens: pd.Series) -> pd.Series:
        return siemens * table.bus_breaker_bus_id.map(kv).fillna(0.0) ** 2 / BASE_MVA

    fixed_part = 1j * automata(tables).b0.astype(float).reindex(compensators.index, fill_value=0.0)
    for table in UNITS:
        add(table, "gens", shunt=per_unit(compensators, fixed_part) if table == "static_var_compensators" else 0j)
    add("lcc_converter_stations", "loads", load=lcc_draws(tables, converters) / BASE_MVA)
    add("loads", "loads", load=(loads.p0 + 1j * loads.q0) / BASE_MVA)
    add("shunt_compensators", "shunts", shunt=per_unit(shunts, shunts.g + 1j * shunts.b))
    bus_of: dict[Any, Id] = {bus: bus for bus in plain}
    bus_of.update(bays.buses)
    return Switchgear(
        terminals=terminals,
        switches=[switch for switch in (*bays.switches, *links) if switch.id not in named],
        bus_of=bus_of,
        levels=buses.voltage_level_id.to_dict(),
        sections=dict(bays.sections.items()),
        obstacles=_obstacles(tables, plain),
    )


def _obstacles(tables: Tables, plain: pd.Index) -> dict[Id, str]:
    """Return why buses cannot be split, where the source is the cause. `plain` are those of bus-breaker levels."""
    buses, switches = tables["bus_breaker_view_buses"], tables["switches"]
    alone = plain.difference([*switches.bus_breaker_bus1_id, *switches.bus_breaker_bus2_id])
    injecting = buses.index[(buses[["fictitious_p0", "fictitious_q0"]].fillna(0) != 0).any(axis=1)]
    reasons: dict[Id, str] = dict.fromkeys(injecting, "it has a fictitious injection, which belongs to no feeder")
    return reasons | dict.fromkeys(
        alone, "it has no switches that could part it, as its level has no node-breaker detail"
    )


def is_split(net: Any, split: Split) -> bool:
    """Return whether the network's switches stand as this split leaves them."""
    is_open = net.get_switches(attributes=["open"]).open
    wanted = dict.fromkeys(split.close_switches, False) | dict.fromkeys(split.open_switches, True)
    return all(is_open.get(label) == state for label, state in wanted.items())


def join_bus(net: Any, split: Split) -> None:
    """Undo a split."""
    for label in split.open_switches:
        net.update_switches(id=label, open=False)
    for label in split.close_switches:
        net.update_switches(id=label, open=True)


def split_bus(net: Any, split: Split) -> None:
    """Operate the switches of a split."""
    for label in split.close_switches:
        net.update_switches(id=label, open=False)
    for label in split.open_switches:
        net.update_switches(id=label, open=True)
