"""MATPOWER's tables for a solved network of another format. They have exactly its power flow."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.formats.changes import Changes
from powerforms.formats.matpower.columns import COLUMNS
from powerforms.network import graph
from powerforms.network.given import Id, among, looked_up
from powerforms.powerflow.operation import single_slack

_UNLIMITED_MW = 1e5  # not every tool reads Inf


def converted(changes: Changes, nominal_kv: Mapping[Id, float]) -> dict[str, Array]:
    """Return MATPOWER's tables for a solved network.

    Buses that closed switches join become one. Any admittance that does not fit a branch's π model becomes a bus shunt.
    """
    network, point, base = changes.network, changes.point, changes.network.base_mva
    buses, units, given, every = network.buses, network.generators, network.given, network.branches
    joining = point.closed & every.ideal
    count, node = graph.islands(len(buses), every.from_bus[joining], every.to_bus[joining])
    first = np.unique(node, return_index=True)[1]

    def total(at: Array, values: Array) -> Array:
        return base * reduce_by(np.add, node[at], values, count, 0j)

    lines, closed, idle = every.rows(~every.ideal), point.closed[~every.ideal], network.idle[:, ~every.ideal]
    kept = node[lines.from_bus] != node[lines.to_bus]
    near, far = lines.y_ff * lines.tap**2 - lines.series, lines.y_tt - lines.series
    charging, z = (near + far).imag, 1 / lines.series
    uneven = [(near - 0.5j * charging) / lines.tap**2, far - 0.5j * charging]
    rest = np.where(closed, np.where(kept, uneven, [lines.y_ff + lines.y_ft, lines.y_tt + lines.y_tf]), idle)
    own = np.arange(len(buses))
    shunt = total(own, buses.shunt + 1j * np.asarray(point.extra).imag / np.maximum(point.vm, 1e-9) ** 2)
    load, shunt = total(own, buses.load), shunt + total(lines.from_bus, rest[0]) + total(lines.to_bus, rest[1])

    kind = np.ones(count)
    kind[node[units.bus[among(given.regulating, units.id)]]] = 2
    kind[node[units.bus[single_slack(network)]]] = 3
    bus = _table(
        "bus",
        13,
        BUS_I=np.arange(1, count + 1),
        BUS_TYPE=kind,
        **{"PD": load.real, "QD": load.imag, "GS": shunt.real, "BS": shunt.imag, "BUS_AREA": 1, "ZONE": 1},
        VM=point.vm[first],
        VA=np.degrees(point.va[first]),
        BASE_KV=looked_up(nominal_kv, buses.id[first], 1.0),
        VMAX=reduce_by(np.minimum, node, buses.vm_max, count, np.inf),
        VMIN=reduce_by(np.maximum, node, buses.vm_min, count, 0.0),
    )
    limits = {"PMIN": units.p_min, "PMAX": units.p_max, "QMIN": units.q_min, "QMAX": units.q_max}
    gen = _table(
        "gen",
        21,
        GEN_BUS=node[units.bus] + 1,
        PG=base * point.generation.real,
        QG=base * point.generation.imag,
        VG=point.vm[units.bus],
        MBASE=base,
        GEN_STATUS=1,
        **{name: (base * limit).clip(-_UNLIMITED_MW, _UNLIMITED_MW) for name, limit in limits.items()},
    )
    emergency = [looked_up(stated, lines.id, np.inf) for stated in (given.emergency_from, given.emergency_to)]
    branch = _table(
        "branch",
        13,
        F_BUS=node[lines.from_bus] + 1,
        T_BUS=node[lines.to_bus] + 1,
        **{"BR_R": z.real, "BR_X": z.imag, "BR_B": charging, "BR_STATUS": closed, "ANGMIN": -360, "ANGMAX": 360},
        RATE_A=np.nan_to_num(base * np.minimum(lines.rating_from, lines.rating_to), posinf=0),
        RATE_C=np.nan_to_num(base * np.minimum(*emergency), posinf=0),
        TAP=np.where((lines.tap == 1) & (lines.shift == 0), 0, lines.tap),
        SHIFT=np.degrees(lines.shift),
    )
    names = np.array([str(label) for label in buses.id[first]], object)[:, None]
    return {"bus": bus, "gen": gen, "branch": branch[kept], "bus_name": names}


def _table(name: str, width: int, **columns: Any) -> Array:
    table = np.zeros((len(next(iter(columns.values()))), width))
    for column, values in columns.items():
        table[:, COLUMNS[name].index(column)] = values
    return table
