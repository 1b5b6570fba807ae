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


@attrs.frozen(eq=False, kw_only=True, slots=False)
class GivenOperation:
    """How the source runs the grid at present: its setpoints, and who regulates."""

    voltage: Mapping[Id, complex] = attrs.Factory(dict)  # of a bus, in an earlier solution
    references: frozenset[Id] = frozenset()  # the buses that the source calls reference buses
    dispatch: Mapping[Id, complex] = attrs.Factory(dict)  # of a generator, as an injection
    voltage_setpoint: Mapping[Id, float] = attrs.Factory(dict)  # of a generator
    regulating: frozenset[Id] | None = None  # the generators that hold their voltage; None leaves it to our rule
    # The angle of each generator that takes up the losses; None leaves it to our rule.
    slacks: Mapping[Id, float] | None = None
    holders: Mapping[Id, str] = attrs.Factory(dict)  # of a bus whose voltage is fixed: the setting that fixes it
    moved_from: Mapping[Id, float] = attrs.Factory(dict)  # of a generator, where the costs measure redispatch
    load_factor: float = 1.0  # by which `with_load` has scaled the source's loads
    regulators: OnDemand = attrs.Factory(OnDemand)  # called, it returns the tap changers and the switched shunts
    shunt_steps: Mapping[Id, int] = attrs.Factory(dict)  # of the shunts that have been switched since they were read


@attrs.frozen(eq=False, kw_only=True, slots=False)
class GivenNames:
    """The source's names for its elements, and how those elements map to the rows of the network."""

    names: Mapping[Id, str] = attrs.Factory(dict)  # of branches
    bus_names: Mapping[Id, str] = attrs.Factory(dict)  # by the ids of the listing
    unit_names: Mapping[Id, str] = attrs.Factory(dict)  # of generators and fixed units
    terminals: Mapping[Id, tuple[Id, Id]] = attrs.Factory(dict)  # of a branch, where the network has fused buses
    unit_buses: Mapping[Id, Id] = attrs.Factory(dict)  # of every generator in the source's order, if buses have numbers
    parts: Mapping[Id, tuple[Id, ...]] = attrs.Factory(dict)  # a three-winding transformer's legs, a DC line's ends
    circuits: Mapping[Id, int] = attrs.Factory(dict)  # of a branch that stands for several identical ones
    units: frozenset[Id] | None = None  # the generators that are generating units; None for those with a number as id
    # The bus and the injection of each unit that is not dispatched, and so counts in the load of its bus.
    fixed_units: Mapping[Id, tuple[Id, complex]] = attrs.Factory(dict)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class GivenOverTime:
    """What a problem with periods or unit commitment needs."""

    # The bus and the power of each fixed load that has an id.
    loads: Mapping[Id, tuple[Id, complex]] = attrs.Factory(dict)
    storage: Mapping[Id, Store] = attrs.Factory(dict)  # of generators
    hours: float = 1.0  # the usual length of a period
    startup_cost: Mapping[Id, float] = attrs.Factory(dict)  # of generators
    # Of a generator whose limits were widened so that it can be off: (p_min, p_max, q_min, q_max) while it is on.
    running_limits: Mapping[Id, tuple[float, float, float, float]] = attrs.Factory(dict)
    linked: bool = False  # the network is that of one period


@attrs.frozen(eq=False, kw_only=True, slots=False)
class GivenResponse:
    """The limits after a contingency, and how the units respond to it."""

    emergency_from: Mapping[Id, float] = attrs.Factory(dict)  # the ratings of a branch after an outage
    emergency_to: Mapping[Id, float] = attrs.Factory(dict)
    emergency_vm_min: Mapping[Id, float] = attrs.Factory(dict)  # the voltage limits of a bus after an outage
    emergency_vm_max: Mapping[Id, float] = attrs.Factory(dict)
    off: frozenset[Id] = frozenset()  # generators that are connected, but not started at the source's setpoints
    # Generators at 0 MW that the source's own power flow leaves out of a shared slack. In a plan they take a share.
    unloaded: frozenset[Id] = frozenset()
    undispatched: frozenset[Id] = frozenset()  # generators whose equal limits are their setpoint, not their capacity
    load_buses: frozenset[Id] = frozenset()  # at which no unit holds the voltage, such as MATPOWER's type 1
    slack_weights: Mapping[Id, float] = attrs.Factory(dict)  # of generators, where the source has its own
    enforce_q_limits: bool = False  # the source's own power flow options
    shared_slack: bool = False


@attrs.frozen(eq=False, kw_only=True, slots=False)
class GivenSwitching:
    """The branches and switches that a plan could operate, whether or not the network holds them."""

    out_of_service: tuple[Id, ...] = ()  # the branches that a plan could close
    reviving: frozenset[Id] = frozenset()  # of those, the ones that lead to buses which are left out
    construction_cost: Mapping[Id, float] = attrs.Factory(dict)  # of the candidates for expansion
    open_couplers: frozenset[Id] = frozenset()  # switches between buses, which are decisions only where named
    closed_couplers: frozenset[Id] = frozenset()
    with_switch: frozenset[Id] = frozenset()  # the branches that have a switch
    idle: Mapping[Id, tuple[complex, complex]] = attrs.Factory(dict)  # what an open branch still draws at either end
    # The next three are set when the closable branches are added. These are the branches that are open as given.
    open: frozenset[Id] = frozenset()
    anchors: frozenset[Id] = frozenset()  # buses that may each have an island of their own
    radial: bool = False  # the anchors are exactly the sources


@attrs.frozen(eq=False, kw_only=True, slots=False)
class GivenStations:
    """The layout of the substations, for busbar splits."""

    switchgear: Any = None  # a `Switchgear`, where the source tells a bus's elements and switches apart
    busbars: Any = None  # a tuple of `Busbars`, once an engine has settled which second busbars there are
    stations: Any = ()  # each further `Station` of the grid as given that a corrective action may split


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Given(GivenOperation, GivenNames, GivenOverTime, GivenResponse, GivenSwitching, GivenStations):
    """All that a source says besides the optimal power flow problem. A new field goes into the part for its topic.

    Everything is stored by id, so that it still fits when a user adds or drops rows of the network's tables. The parts
    are base classes, because the fingerprints in stored results are made from one flat list of field names.
    """

    caveats: tuple[Caveat, ...] = ()  # notes that are shown only with the studies that they concern


def looked_up(values: Mapping[Id, Any], ids: Array, default: Any) -> Array:
    """Return the value of each id, or its entry of `default` where it has none."""
    fallback = np.broadcast_to(default, len(ids))
    return np.array(
        [values.get(label, other) for label, other in zip(ids, fallback.tolist(), strict=True)], fallback.dtype
    )


def among(members: Any, ids: Array) -> Array:
    """Return a mask of the ids that are among the members."""
    return np.array([label in members for label in ids], bool) if members else np.zeros(len(ids), bool)


def by_id(ids: Array, values: Array, where: Array | None = None) -> dict[Id, Any]:
    """Return the values by id, leaving out those that are NaN or outside the mask `where`."""
    kept = (values == values) if where is None else where & (values == values)
    return dict(zip(ids[kept].tolist(), values[kept].tolist(), strict=True))
