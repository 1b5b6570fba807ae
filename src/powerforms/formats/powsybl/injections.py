"""State what a plan's levers inject as loads of a pypowsybl network."""

from typing import Any

import pandas as pd

from powerforms.errors import InputError
from powerforms.formats.changes import Changes
from powerforms.formats.powsybl.setpoints import node_positions, terminal_nodes
from powerforms.formats.powsybl.tables import Tables

_ID = "powerforms_levers_of_plan_"  # and a number, since a plan may build on the network that an earlier one has left
_BREAKER = "_breaker"


def add_injections(net: Any, tables: Tables, changes: Changes, planned: pd.DataFrame) -> None:
    """Add a load that draws the opposite of what the levers inject at each bus.

    The plan's switching must be done already. `planned` has the terminals that are in service after it.
    """
    number, buses = max(_plan_numbers(net), default=0) + 1, tables["bus_breaker_view_buses"]
    for bus, power in changes.injected_by_bus.items():
        if bus not in buses.index:
            raise InputError(f"the levers' injection at {bus} cannot be written, since that is no bus of a substation")
        label, level = f"{_ID}{number}_at_{bus}", buses.voltage_level_id[bus]
        load = {"id": label, "voltage_level_id": level, "p0": -power.real, "q0": -power.imag}
        if net.get_voltage_levels(attributes=["topology_kind"]).topology_kind[level] == "BUS_BREAKER":
            net.create_loads(**load, bus_id=bus)
            continue
        nodes = net.get_node_breaker_topology(level).nodes.connectable_id
        live = nodes.index[nodes == _live_element_at(net, tables, changes, planned, bus)]
        ends = {"node1": int(live[0]), "node2": int(nodes.index.max()) + 1}
        net.create_switches(id=label + _BREAKER, voltage_level_id=level, kind="BREAKER", open=False, **ends)
        net.create_loads(**load, node=ends["node2"])


def earlier_injections(net: Any) -> list[list[Any]]:
    """Return the loads that `add_injections` has added, as one list for each plan, the latest first."""
    numbers = _plan_numbers(net)
    return [list(numbers.index[numbers == number]) for number in sorted(set(numbers), reverse=True)]


def remove_injections(net: Any, elements: list[Any]) -> None:
    """Remove loads that `earlier_injections` has listed, with their breakers."""
    breakers = net.get_switches(attributes=[]).index.intersection([label + _BREAKER for label in elements])
    net.remove_elements([*elements, *breakers])


def _plan_numbers(net: Any) -> pd.Series:
    """Return the number in the id of each load that stands for levers."""
    ids = net.get_loads(attributes=[]).index.to_series().astype(str)
    return ids.str.extract(rf"^{_ID}(\d+)_at_", expand=False).dropna().astype(int)


def _live_element_at(net: Any, tables: Tables, changes: Changes, planned: pd.DataFrame, bus: Any) -> str:
    """Return a busbar section at this bus of a node-breaker level, or else any element that is in service there."""
    position, level_of = node_positions(changes), tables["bus_breaker_view_buses"].voltage_level_id
    nodes = level_of.index[level_of == level_of[bus]].intersection(position.index[position == position[bus]])
    supplied = net.get_busbar_sections(attributes=["bus_id"]).bus_id.isin(planned.bus)
    sections = tables["busbar_sections"].bus_breaker_bus_id.isin(nodes) & supplied
    terminals = terminal_nodes(tables)
    others = terminals.equipment[terminals.node.isin(nodes) & terminals.index.isin(planned.index)]
    if not (elements := [*sections.index[sections], *others]):
        raise InputError(f"the levers' injection at {bus} cannot be written, since nothing is in service there")
    return elements[0]
