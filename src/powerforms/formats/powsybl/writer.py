"""Write a verified solution into a pypowsybl network, as switch states and setpoints."""

import secrets
from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import InputError, some
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.formats.powsybl.tables import Tables
from powerforms.formats.powsybl.units import units_of
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.results.solution import Solution


def write_plan(net: Any, source: PowsyblSource, network: Network, solution: Solution, point: Point) -> None:
    """The switching is tried on a variant first, so that a refusal leaves the network as it was."""
    if len(solution.devices):
        raise InputError("placed devices cannot be written into a pypowsybl network")
    per_unit, net.per_unit, working, trial = net.per_unit, False, net.get_working_variant_id(), secrets.token_hex(8)
    try:
        with files.refusals(f"{network.name}: pypowsybl refuses the plan"):
            net.clone_variant(working, trial)
            try:
                net.set_working_variant(trial)
                _switch(net, source.tables, solution)
            finally:
                net.set_working_variant(working)
                net.remove_variant(trial)
            _set_points(net, source.tables, network, solution, point)
            _switch(net, source.tables, solution)
            _set_voltages(net, source.tables, solution)
    finally:
        net.per_unit = per_unit


def _switch(net: Any, tables: Tables, solution: Solution) -> None:
    for state, labels in ((False, solution.open_branches), (True, solution.closed_branches)):
        ids = pd.Index(labels, dtype=object)
        if len(switches := ids.intersection(tables["switches"].index)):
            net.update_switches(pd.DataFrame({"open": not state}, switches.rename("id")))
        if len(branches := ids.difference(switches)):
            net.update_branches(pd.DataFrame({"connected1": state, "connected2": state}, branches.rename("id")))
            now = net.get_branches(id=list(branches), attributes=["connected1", "connected2"])
            if len(stuck := now.index[(now != state).any(axis=1)]):
                raise InputError(
                    f"{some(stuck)}: there is no breaker at both ends to operate; leave it out of switchable"
                )


def _set_points(net: Any, tables: Tables, network: Network, solution: Solution, point: Point) -> None:
    buses = tables["bus_breaker_view_buses"]
    nominal = buses.voltage_level_id.map(tables["voltage_levels"].nominal_v)
    units = units_of(tables, nominal).loc[network.generators.id]
    lines = tables["boundary_lines"].bus_breaker_bus_id.map(nominal)
    own = point.vm[network.generators.bus] * units.node.map(pd.concat([nominal, lines]))
    far = units.regulated.map(solution.bus.vm_pu * nominal)
    # Units at several buses that regulate one would share its reactive power by a key, and not as in the plan.
    place = pd.Series(network.listing.position, network.listing.id)
    links = pd.DataFrame({"at": network.generators.bus, "of": units.regulated.map(place).to_numpy()}, units.index)[
        units.regulating
    ]
    shared = links.groupby("of")["at"].transform("nunique").gt(1) | links.groupby("at")["of"].transform("nunique").gt(1)
    local = units.index.isin(links.index[(shared | links.of.lt(0)) & (links["at"] != links.of)])
    values = pd.DataFrame(
        {
            "target_p": solution.gen.p_mw,
            "target_q": solution.gen.q_mvar,
            "target_v": far.where(far.notna() & ~local, own),
        }
    )
    for kind, rows in values.rename_axis("id").groupby(units.kind.to_numpy()):
        if kind == "static_var_compensators":
            rows["target_q"] *= -1
        dropped = ["target_v"] if kind == "batteries" else [] if kind == "generators" else ["target_p"]
        update = getattr(net, f"update_{kind}")
        if len(moved := rows.index.intersection(units.index[local])):
            update(pd.DataFrame({"regulated_element_id": moved}, moved.rename("id")))
        update(rows.drop(columns=dropped))


def _set_voltages(net: Any, tables: Tables, solution: Solution) -> None:
    """As the state that an export holds, and a start for the load flow."""
    buses = (
        net.get_bus_breaker_view_buses(attributes=["bus_id", "voltage_level_id"])
        .join(solution.bus)
        .dropna(subset="vm_pu")
    )
    buses = buses[buses.bus_id != ""].drop_duplicates("bus_id")
    kv = buses.vm_pu * buses.voltage_level_id.map(tables["voltage_levels"].nominal_v)
    net.update_buses(id=list(buses.bus_id), v_mag=np.array(kv), v_angle=np.array(buses.va_degree))
