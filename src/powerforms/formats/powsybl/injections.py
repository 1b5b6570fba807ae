"""State what a plan's levers inject as loads of a pypowsybl network."""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import InputError
from powerforms.formats.changes import Changes
from powerforms.formats.powsybl.assumptions import LEVER_LOAD
from powerforms.formats.powsybl.setpoints import node_positions, terminal_nodes
from powerforms.formats.powsybl.tables import Tables
from powerforms.network import graph

_BREAKER = "_breaker"


def add_injections(net: Any, tables: Tables, changes: Changes, planned: pd.DataFrame) -> None:
    """Add a load that draws the opposite of what the levers inject at each bus.

    The plan's switching must be done already. `planned` has the terminals that are in service after it.
    """
    number, buses = max(_plan_numbers(net), default=0) + 1, tables["bus_breaker_view_buses"]
    for bus, power in changes.injected_by_bus.items():
        if bus not in buses.index:
            raise InputError(f"the levers' injection at {bus} cannot be written, since that is no bus of a substation")
        label, level = f"{LEVER_LOAD}{number}_at_{bus}", buses.voltage_level_id[bus]
        # The load flow gives a fictitious load no share of the slack.
        load = {"id": label, "voltage_level_id": level, "type": "FICTITIOUS", "p0": 0.0, "q0": 0.0}
        if net.get_voltage_levels(attributes=["topology_kind"]).topology_kind[level] == "BUS_BREAKER":
            net.create_loads(**load, bus_id=bus)
        else:
            topology = net.get_node_breaker_topology(level)
            hub = _hub_node(topology, _live_element_at(net, tables, changes, planned, bus), changes)
            ends = {"node1": hub, "node2": int(topology.nodes.index.max()) + 1}
            net.create_switches(id=label + _BREAKER, voltage_level_id=level, kind="BREAKER", open=False, **ends)
            net.create_loads(**load, node=ends["node2"])
        net.update_loads(id=label, p0=-power.real, q0=-power.imag)  # a new load is in all variants, but this is not


def earlier_injections(net: Any) -> list[list[Any]]:
    """Return the loads that `add_injections` has added, as one list for each plan, the latest first."""
    numbers = _plan_numbers(net)
    return [list(numbers.index[numbers == number]) for number in sorted(set(numbers), reverse=True)]


def remove_injections(net: Any, elements: list[Any]) -> None:
    """Remove loads that `earlier_injections` has listed, with their breakers.

    A load that another variant of the network still uses is only set to zero in the working variant.
    """
    zeros = [0.0] * len(elements)
    net.update_loads(id=elements, p0=zeros, q0=zeros)
    if unused := _zero_in_all_variants(net, elements):
        breakers = net.get_switches(attributes=[]).index.intersection([label + _BREAKER for label in unused])
        net.remove_elements([*unused, *breakers])


def _zero_in_all_variants(net: Any, loads: list[Any]) -> list[Any]:
    """Return those of the loads that draw no power in any variant of the network."""
    working = net.get_working_variant_id()
    try:
        for variant in net.get_variant_ids():
            net.set_working_variant(variant)
            powers = net.get_loads(attributes=["p0", "q0"]).loc[loads]
            loads = list(powers.index[(powers == 0).all(axis=1)])
    finally:
        net.set_working_variant(working)
    return loads


def _plan_numbers(net: Any) -> pd.Series:
    """Return the number in the id of each load that stands for levers."""
    ids = net.get_loads(attributes=[]).index.to_series().astype(str)
    return ids.str.extract(rf"^{LEVER_LOAD}(\d+)_at_", expand=False).dropna().astype(int)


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


def _hub_node(topology: Any, element: str, changes: Changes) -> int:
    """Return the node of a busbar section, or else the node of the element's bus at which most closed switches meet.

    The node of a feeder lies behind its breaker, so a load there would be lost together with that feeder.
    """
    nodes = topology.nodes
    start = int(np.flatnonzero(nodes.connectable_id == element)[0])
    if nodes.connectable_type.iloc[start] == "BUSBAR_SECTION":
        return int(nodes.index[start])
    switches = topology.switches
    switches = switches[~switches.open.astype(bool) & ~switches.index.isin(changes.network.branches.id)]
    wires, links = (
        np.array([nodes.index.get_indexer(table.node1), nodes.index.get_indexer(table.node2)])
        for table in (topology.internal_connections, switches)
    )
    wired = graph.islands(len(nodes), *wires)[1]
    joined = graph.islands(len(nodes), *np.hstack([wires, links]))[1]
    meeting = np.bincount(wired[links.ravel()], minlength=len(nodes))[wired]
    return int(nodes.index[np.where(joined == joined[start], meeting, -1).argmax()])
