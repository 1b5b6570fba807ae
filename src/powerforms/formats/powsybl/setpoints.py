"""A plan in the terms of a pypowsybl network: the units' targets, the loads, and the voltage at each terminal."""

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, reduce_by
from powerforms.formats.changes import Changes, refuse_edit
from powerforms.formats.powsybl.tables import Tables
from powerforms.formats.powsybl.units import sharing_targets, units_of

INJECTIONS = (
    "loads",
    "generators",
    "batteries",
    "shunt_compensators",
    "static_var_compensators",
    "vsc_converter_stations",
    "lcc_converter_stations",
)
_BRANCHES = {"lines": "12", "2_windings_transformers": "12", "3_windings_transformers": "123"}


def nominal_kv(tables: Tables) -> pd.Series:
    """Return the nominal voltage of each node: a bus of the bus-breaker view, or the far end of a boundary line."""
    kv = tables["bus_breaker_view_buses"].voltage_level_id.map(tables["voltage_levels"].nominal_v)
    return pd.concat([kv, tables["boundary_lines"].bus_breaker_bus_id.map(kv)]).astype(float)


def node_voltages(changes: Changes) -> pd.Series:
    """Return the complex voltage in per unit of each node that the plan supplies."""
    position = node_positions(changes)
    return pd.Series(changes.point.voltage[position], position.index)


def node_positions(changes: Changes) -> pd.Series:
    """Return the position among the network's buses of each node that the plan supplies."""
    buses, listing = changes.network.buses, changes.network.listing
    position = pd.Series(np.r_[listing.position, : len(buses)], np.r_[listing.id, buses.id])
    return position[(position >= 0) & ~position.index.duplicated()]


def terminal_nodes(tables: Tables) -> pd.DataFrame:
    """Return the `node` of each terminal, its `element` by our id, and its `equipment` by the library's."""
    parts = [(tables[kind].bus_breaker_bus_id, "") for kind in (*INJECTIONS, "boundary_lines")]
    parts += [(tables[kind][f"bus_breaker_bus{side}_id"], side) for kind in _BRANCHES for side in _BRANCHES[kind]]
    ties, legs = tables["tie_lines"], set(tables["3_windings_transformers"].index)
    whole = {half: label for end in "12" for label, half in ties[f"boundary_line{end}_id"].items()}
    rows = [
        (terminal_name(label, side), node, f"{label}:{side}" if label in legs else whole.get(label, label), label)
        for nodes, side in parts
        for label, node in nodes.items()
    ]
    return pd.DataFrame(rows, columns=["name", "node", "element", "equipment"]).set_index("name").rename_axis(None)


def terminal_voltages(tables: Tables, changes: Changes) -> pd.DataFrame:
    """Return the `element` and the planned `voltage` of each terminal at a node that the plan supplies."""
    terminals = terminal_nodes(tables)
    voltage = node_voltages(changes).reindex(terminals.node)
    return terminals[["element"]].assign(voltage=voltage.to_numpy()).dropna()


def has_load(tables: Tables, changes: Changes) -> Array:
    """Mark each bus of the plan's network at which a load is connected."""
    loads = tables["loads"][tables["loads"].connected.astype(bool)]
    positions = node_positions(changes).reindex(loads.bus_breaker_bus_id, fill_value=-1)
    return np.isin(np.arange(len(changes.network.buses)), positions)


def terminal_name(element: str, side: str) -> str:
    """Return the name of a terminal, from the id of its element and its side."""
    return f"{element} (side {side})" if side else element


def unit_targets(tables: Tables, changes: Changes) -> pd.DataFrame:
    """Return the targets that the plan gives each unit.

    The columns are `kind`, `regulating`, the injected `p` and `q`, the voltage target as `vm` and `kv`, the voltage
    `own_kv` of the unit's own bus, and `made_local`.

    Units at several buses that regulate one bus would share its reactive power by a key, and not as in the plan. Those
    units, and any whose regulated bus is de-energised, are made to regulate their own bus.
    """
    network, point, kv = changes.network, changes.point, nominal_kv(tables)
    units = units_of(tables, kv).loc[network.generators.id]
    at, of = network.generators.bus, units.regulated.map(node_positions(changes)).fillna(-1).to_numpy(int)
    links = pd.DataFrame({"at": at, "of": of}, units.index)[units.regulating]
    shared = links.groupby("of")["at"].transform("nunique").gt(1) | links.groupby("at")["of"].transform("nunique").gt(1)
    made_local = units.index.isin(links.index[(shared | links.of.lt(0)) & (links["at"] != links.of)])
    own = made_local | (of < 0)
    vm, power = point.vm[np.where(own, at, of)], network.base_mva * point.generation
    return units[["kind", "regulating"]].assign(
        p=sharing_targets(units, power.real, ~units.index.isin(changes.solution.units_off)),
        q=power.imag,
        vm=vm,
        kv=vm * units.node.where(own, units.regulated).map(kv).to_numpy(float),
        own_kv=point.vm[at] * units.node.map(kv).to_numpy(float),
        made_local=made_local,
    )


def added_loads(tables: Tables, changes: Changes) -> pd.DataFrame:
    """Return the `kind` of each load or boundary line that changes, and the complex MVA `added` to it.

    The loads of a bus share its change in proportion to their size.
    """
    network = changes.network
    added = network.base_mva * np.broadcast_to(changes.added_load, len(network.buses))
    loads, lines = (tables[kind][tables[kind].connected.astype(bool)] for kind in ("loads", "boundary_lines"))
    lines = lines[~lines.paired.astype(bool)]
    rows = pd.DataFrame(
        {
            "kind": ["loads"] * len(loads) + ["boundary_lines"] * len(lines),
            "bus": node_positions(changes).reindex([*loads.bus_breaker_bus_id, *lines.index], fill_value=-1).to_numpy(),
            **{column: np.r_[loads[column], lines[column]].astype(float) for column in ("p0", "q0")},
        },
        [*loads.index, *lines.index],
    )
    stated = changes.solution.loads  # a period has the power of each load
    named = (stated.p_mw - rows.p0[stated.index] + 1j * (stated.q_mvar - rows.q0[stated.index])).astype(complex)
    if len(named) and np.ndim(changes.added_load):
        added = added - reduce_by(np.add, rows.bus[named.index].to_numpy(), named.to_numpy(), len(added), 0)
        added *= abs(added) > 1e-7
    named, everyone = named.reindex(rows.index, fill_value=0j), rows
    rows = rows[rows.bus.isin(np.flatnonzero(added))]
    unserved = np.setdiff1d(np.flatnonzero(added), rows.bus)
    refuse_edit(network, "load at other buses", network.buses.id[unserved])
    size = rows[["p0", "q0"]].abs() + 1e-12
    share = size / size.groupby(rows.bus).transform("sum")
    shared = added.real[rows.bus] * share.p0 + 1j * added.imag[rows.bus] * share.q0
    changed = everyone.assign(added=named + shared.reindex(named.index, fill_value=0j))
    return changed[changed.index.isin(rows.index) | (named != 0)]
