"""What a source says besides the optimisation problem: how the grid is run at present, and what things are called."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.caveats import Caveat
from powerforms.network.regulation import OnDemand
from powerforms.network.storage import Store

Id = int | str


@attrs.frozen(eq=False, kw_only=True)
class Given:
    """All is by id, so that it still fits when a user adds or drops rows of the network's tables."""

    voltage: Mapping[Id, complex] = attrs.Factory(dict)  # of a bus, in an earlier solution
    references: frozenset[Id] = frozenset()  # the buses that the source calls so
    dispatch: Mapping[Id, complex] = attrs.Factory(dict)  # of a generator, as an injection
    voltage_setpoint: Mapping[Id, float] = attrs.Factory(dict)  # of a generator
    # The generators that hold their voltage, and the angles of those that take up losses. None leaves it to our rule.
    regulating: frozenset[Id] | None = None
    slacks: Mapping[Id, float] | None = None
    emergency_from: Mapping[Id, float] = attrs.Factory(dict)  # the ratings of a branch after an outage
    emergency_to: Mapping[Id, float] = attrs.Factory(dict)
    holders: Mapping[Id, str] = attrs.Factory(dict)  # of a bus whose voltage is pinned: the setting that pins it
    names: Mapping[Id, str] = attrs.Factory(dict)  # of branches
    bus_names: Mapping[Id, str] = attrs.Factory(dict)  # by the ids of the listing
    terminals: Mapping[Id, tuple[Id, Id]] = attrs.Factory(dict)  # of a branch, where the network has fused buses
    moved_from: Mapping[Id, float] = attrs.Factory(dict)  # of a generator, where the costs measure redispatch
    load_factor: float = 1.0  # by which `with_load` has scaled the source's loads
    caveats: tuple[Caveat, ...] = ()  # notes that are shown only with the studies that they concern

    # What a problem with periods or commitment needs.
    loads: Mapping[Id, tuple[Id, complex]] = attrs.Factory(dict)  # fixed ones with an id: the bus, and what they draw
    storage: Mapping[Id, Store] = attrs.Factory(dict)  # of generators
    hours: float = 1.0  # the usual length of a period
    startup_cost: Mapping[Id, float] = attrs.Factory(dict)  # of generators
    # Of a generator whose limits were widened so that it can be off: (p_min, p_max, q_min, q_max) while it is on.
    running_limits: Mapping[Id, tuple[float, float, float, float]] = attrs.Factory(dict)
    linked: bool = False  # the network is that of a period

    regulators: OnDemand = attrs.Factory(OnDemand)  # called, it gives the tap changers and the switched shunts
    shunt_steps: Mapping[Id, int] = attrs.Factory(dict)  # of those that have been switched since they were read

    # What an outage takes out, and how the grid responds to it.
    parts: Mapping[Id, tuple[Id, ...]] = attrs.Factory(dict)  # a three-winding transformer's legs, a DC line's ends
    circuits: Mapping[Id, int] = attrs.Factory(dict)  # of a branch that stands for several alike
    units: frozenset[Id] | None = None  # the generators that are generating units; None for those with a number as id
    # Units that are not dispatched, and so count in the load of their bus: that bus, and the power that they inject.
    fixed_units: Mapping[Id, tuple[Id, complex]] = attrs.Factory(dict)
    unit_names: Mapping[Id, str] = attrs.Factory(dict)  # of generators and fixed units
    unit_buses: Mapping[Id, Id] = attrs.Factory(dict)  # of every generator in the source's order, if buses have numbers
    off: frozenset[Id] = frozenset()  # generators that are connected, and not started at the source's setpoints
    # Generators at 0 MW that the source's own power flow leaves out of a shared slack. In a plan they take a share.
    unloaded: frozenset[Id] = frozenset()
    undispatched: frozenset[Id] = frozenset()  # generators whose equal limits are their setpoint, not their capacity
    load_buses: frozenset[Id] = frozenset()  # at which no unit holds the voltage, such as MATPOWER's type 1
    emergency_vm_min: Mapping[Id, float] = attrs.Factory(dict)  # the limits of a bus after an outage
    emergency_vm_max: Mapping[Id, float] = attrs.Factory(dict)
    slack_weights: Mapping[Id, float] = attrs.Factory(dict)  # of generators, where the source has its own
    enforce_q_limits: bool = False  # the source's own power flow options
    shared_slack: bool = False

    # Of branches, whether or not the network holds them.
    out_of_service: tuple[Id, ...] = ()  # those that a plan could close
    reviving: frozenset[Id] = frozenset()  # of those, the ones that lead to buses which are left out
    construction_cost: Mapping[Id, float] = attrs.Factory(dict)  # of the candidates for expansion
    open_couplers: frozenset[Id] = frozenset()  # switches between buses, which are decisions only where named
    closed_couplers: frozenset[Id] = frozenset()
    with_switch: frozenset[Id] = frozenset()
    idle: Mapping[Id, tuple[complex, complex]] = attrs.Factory(dict)  # while open: what it still draws at either end

    switchgear: Any = None  # a `Switchgear`, where the source tells a bus's elements and switches apart
    busbars: Any = None  # a tuple of `Busbars`, once an engine has settled which second busbars there are
    stations: Any = ()  # beside those: each `Station` of the grid as given that a remedy may split

    # Set when branches that may close are taken in.
    open: frozenset[Id] = frozenset()  # the network's branches that are open as given
    anchors: frozenset[Id] = frozenset()  # buses that may each have an island of their own
    radial: bool = False  # the anchors are the sources, all of them


def looked_up(values: Mapping[Id, Any], ids: Array, default: Any) -> Array:
    """The value of each id, or its entry of `default`."""
    fallback = np.broadcast_to(default, len(ids))
    return np.array(
        [values.get(label, other) for label, other in zip(ids, fallback.tolist(), strict=True)], fallback.dtype
    )


def among(members: Any, ids: Array) -> Array:
    return np.array([label in members for label in ids], bool) if members else np.zeros(len(ids), bool)


def by_id(ids: Array, values: Array, where: Array | None = None) -> dict[Id, Any]:
    """Without the entries that are NaN."""
    kept = (values == values) if where is None else where & (values == values)
    return dict(zip(ids[kept].tolist(), values[kept].tolist(), strict=True))
