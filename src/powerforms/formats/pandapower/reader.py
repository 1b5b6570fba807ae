"""From a pandapower net to a `Network`: the physics as `runpp` has it, the limits as `runopp` means them."""

import functools
import json
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array, labels, reduce_by
from powerforms.errors import InputError, some
from powerforms.formats.pandapower.characteristics import check_characteristics, notes_on_shared_tables
from powerforms.formats.pandapower.checks import check_net, find_net
from powerforms.formats.pandapower.columns import marked, numbers, refuse
from powerforms.formats.pandapower.dispatch import read_dispatch
from powerforms.formats.pandapower.given import WINDINGS, notes_on_options, read_given
from powerforms.formats.pandapower.injections import notes_on_injections
from powerforms.formats.pandapower.internals import FLEXIBLE, Converted, working_copy
from powerforms.formats.pandapower.options import model_options
from powerforms.formats.pandapower.stations import switchgear_of
from powerforms.formats.pandapower.switches import describe_switching, idle_admittances, operate
from powerforms.formats.pandapower.taps import read_regulators
from powerforms.formats.pandapower.unused import caveats_on_unused, notes_on_unused
from powerforms.network import graph
from powerforms.network.assemble import VOLTAGE_CEILING, complete
from powerforms.network.choices import check_unchanged
from powerforms.network.data import Branches, Buses, BusListing, Network
from powerforms.network.given import Id, among, by_id
from powerforms.network.regulation import OnDemand

SWITCHABLE = ("line", "trafo", "impedance")
_RATED = ("line", "trafo", "trafo3w")
_LOADING_AFTER_OUTAGE = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")  # pandapower reads both


def read_pandapower(source: Any, flow_limit: str, keywords: dict[str, Any]) -> Network:
    """Convert a pandapower net to a network. `keywords` override the net's own power flow options."""
    net, name = find_net(source)
    try:
        options = model_options(net, keywords)
        check_net(net, name, options)
        with np.errstate(all="ignore"):
            network = _network(net, name, options, flow_limit)
        given = network.given
        if not (given.out_of_service or given.open_couplers or given.closed_couplers):
            return network
        return attrs.evolve(network, source=PandapowerSource(working_copy(net), flow_limit, options, network))
    except (KeyError, AttributeError, TypeError, IndexError) as error:
        raise InputError(
            f"{name}: a table or column of the net is missing or damaged ({type(error).__name__}: {error})"
        ) from error


@attrs.frozen(eq=False)
class PandapowerSource:
    """The net as it was when `network` was read from it."""

    net: Any
    flow_limit: str
    options: dict[str, Any]
    network: Network

    def __reduce__(self) -> tuple:
        """Pickle as None: a worker's network has all its branches, so the worker need not import pandapower."""
        return type(None), ()

    def widened(self, network: Network, closable: set[Id], couplers: set[str]) -> Network:
        """Read again, with these branches closed and these switches kept apart from their buses."""
        check_unchanged(network, self.network)
        net, named = (
            working_copy(self.net),
            sorted({*couplers, *closable} & {*network.given.closed_couplers, *network.given.open_couplers}, key=str),
        )
        rows = [int(str(label).split(":")[1]) for label in named]
        ideal = labels(
            label
            for label, z in zip(
                named, numbers(net, "switch", "z_ohm", 0)[net.switch.index.get_indexer(rows)], strict=True
            )
            if z <= 0
        )
        operate(net, (), closable)
        net.switch.loc[[row for row, label in zip(rows, named, strict=True) if label in ideal], "z_ohm"] = (
            1.0  # only to keep them apart
        )
        wider = _network(net, network.name, self.options, self.flow_limit)
        branches = wider.branches
        if lost := sorted({*closable, *named} - {*branches.id}, key=str):
            raise InputError(f"{some(lost)}: cut off from every slack, even when closed")
        at = among({*ideal}, branches.id)
        if len(bypassed := branches.id[at & (branches.from_bus == branches.to_bus)]):
            raise InputError(f"{some(bypassed)}: other closed switches join the same buses; name those too")
        switches = Branches.switches(
            branches.id[at],
            branches.from_bus[at],
            branches.to_bus[at],
            _switch_ratings(net, branches.id[at]),
            self.flow_limit == "current",
        )
        branches = attrs.evolve(branches, switchable=branches.switchable | among({*named}, branches.id))
        branches = Branches.joined([branches.rows(~at), switches])
        given = attrs.evolve(
            wider.given,
            **{
                name: getattr(network.given, name)
                for name in ("out_of_service", "reviving", "open_couplers", "closed_couplers")
            },
            idle=idle_admittances(self.net, branches, closable),
            open=frozenset(closable),
        )
        return attrs.evolve(wider, branches=branches, given=given, source=self).with_load(network.given.load_factor)


def _switch_ratings(net: Any, ids: Array) -> Array:
    rows = net.switch.index.get_indexer([int(label.split(":")[1]) for label in ids])
    mva = numbers(net, "switch", "in_ka")[rows] * np.sqrt(3) * net.bus.vn_kv[net.switch.bus.iloc[rows]].to_numpy()
    return np.where(mva > 0, mva / net.sn_mva, np.inf)


def _network(net: Any, name: str, options: dict[str, Any], flow_limit: str) -> Network:
    check_characteristics(net)
    converted = Converted(net, options)
    generators, costs, couplings, notes = read_dispatch(net, converted)
    position = converted.position(net.bus.index)
    listed = labels(f"bus:{index}" for index in net.bus.index)
    if len(cut_off := listed[(position < 0) & net.bus.in_service.to_numpy(bool)]):
        notes.append(f"Left out {len(cut_off)} buses that are cut off from every slack: {some(cut_off)}.")
    if "controller" in net and marked(net.controller, "in_service").any():
        notes.append("Controllers are not run: taps and steps stay as they are, unless a plan moves them.")
    (buses, holders), (branches, emergency) = (
        _buses(net, converted, listed, position),
        _branches(net, converted, flow_limit),
    )
    given = describe_switching(net, converted, read_given(net, converted, buses.id))
    notes += [*notes_on_options(net, converted.options), *_note_on_unrated(branches)]
    notes += [*notes_on_shared_tables(net), *notes_on_unused(net), *notes_on_injections(net)]
    low, high = _voltage_limits_after_outage(net, buses, position, among(holders, buses.id))
    given = attrs.evolve(given, idle=idle_admittances(net, branches.rows(~among({*given.out_of_service}, branches.id))))
    draft = Network(
        name=name,
        base_mva=float(net.sn_mva),
        buses=_with_one_reference(buses, branches),
        generators=generators,
        branches=branches,
        costs=costs,
        couplings=couplings,
        listing=BusListing(
            listed, position, np.array([_coordinates(geo) for geo in net.bus.get("geo", listed)], complex)
        ),
        notes=tuple(notes),
        given=attrs.evolve(
            given,
            holders=holders,
            caveats=caveats_on_unused(net),
            regulators=OnDemand(functools.partial(read_regulators, converted)),
            switchgear=switchgear_of(net, converted.options),
            emergency_from=emergency[0],
            emergency_to=emergency[1],
            emergency_vm_min=low,
            emergency_vm_max=high,
        ),
    )
    return complete(draft)


def _note_on_unrated(branches: Branches) -> list[str]:
    unrated = branches.id[np.isinf(branches.rating_from) & np.isinf(branches.rating_to)]
    named = list(dict.fromkeys(":".join(label.split(":")[:2]) for label in unrated if label.split(":")[0] in _RATED))
    return [
        f"The loading of {len(named)} branches is neither limited nor checked, as they have no max_loading_percent "
        f"or no rated current: {some(named, 5)}."
    ] * bool(named)


def _voltage_limits_after_outage(net: Any, buses: Buses, position: Array, pinned: Array) -> list[dict[Id, float]]:
    """Return the lower and the upper voltage limits after an outage, by bus, where they differ from the usual ones.

    They are the buses' own limits, as in pandapower.contingency. A unit's limits and its setpoint bind only the intact
    grid.
    """
    live, limits = position >= 0, []
    for side, pick, widen, usual, none in (
        ("min", np.fmax, np.fmin, buses.vm_min, 0.0),
        ("max", np.fmin, np.fmax, buses.vm_max, np.inf),
    ):
        special = numbers(net, "bus", f"{side}_vm_nminus1_pu")
        own = np.where(np.isnan(special), numbers(net, "bus", f"{side}_vm_pu"), special)
        limit = reduce_by(pick, position[live], own[live], len(buses), none)
        limit = np.where(limit == np.inf, VOLTAGE_CEILING, limit)
        limits.append(np.where(pinned, widen(limit, usual), limit))
    for at in np.flatnonzero(limits[0] > limits[1]):
        raise InputError(
            f"{buses.id[at]}: after an outage no voltage meets {limits[0][at]:g} to {limits[1][at]:g} pu; "
            "see min_vm_nminus1_pu and max_vm_nminus1_pu"
        )
    return [
        by_id(buses.id, limit, limit != usual)
        for limit, usual in zip(limits, (buses.vm_min, buses.vm_max), strict=True)
    ]


def _with_one_reference(buses: Buses, branches: Branches) -> Buses:
    """Return the buses with the angle fixed only at the first slack of each island, as in `runopp`."""
    _, roots = graph.rooted_islands(branches.from_bus, branches.to_bus, ~np.isnan(buses.va_fixed))
    return attrs.evolve(buses, va_fixed=np.where(np.isin(np.arange(len(buses)), roots), buses.va_fixed, np.nan))


def _buses(net: Any, converted: Converted, listed: Array, position: Array) -> tuple[Buses, dict[Id, str]]:
    """Return the buses, and for each bus whose voltage is fixed the setting that fixes it."""
    count, live = converted.buses, position >= 0
    ids = labels(f"inner node {number}" for number in range(count))
    ids[position[live][::-1]] = listed[live][::-1]
    for table in FLEXIBLE:
        fixed = net[table].in_service.to_numpy(bool) & ~marked(net[table], "controllable")
        power = (numbers(net, table, "p_mw") + numbers(net, table, "q_mvar")) * numbers(net, table, "scaling")
        refuse(table, net[table].index, fixed & ~np.isfinite(power), "p_mw, q_mvar or scaling is not a number")
    for bus in ids[~np.isfinite(converted.load + converted.shunt)]:
        raise InputError(f"{bus}: the power of an element at this bus is not a number")

    def active(table: str) -> tuple[Array, Array]:
        at = converted.position(net[table].bus)
        return at, (at >= 0) & net[table].in_service.to_numpy(bool)

    (gen_at, gen_on), (grid_at, grid_on) = active("gen"), active("ext_grid")
    limited = np.r_[position[live], gen_at[gen_on]]
    lower, upper = (
        reduce_by(
            pick, limited, np.r_[numbers(net, "bus", column)[live], numbers(net, "gen", column)[gen_on]], count, np.nan
        )
        for pick, column in ((np.fmax, "min_vm_pu"), (np.fmin, "max_vm_pu"))
    )
    lower, upper = np.where(np.isnan(lower), 0, lower), np.where(np.isnan(upper), VOLTAGE_CEILING, upper)

    inner = converted.inner_positions("xward")
    pins = [
        ("ext_grid", grid_at, grid_on & ~marked(net.ext_grid, "controllable")),
        ("gen", gen_at, gen_on & ~marked(net.gen, "controllable", True)),
        ("xward", inner, (inner >= 0) & net.xward.in_service.to_numpy(bool)),
    ]
    pinned = _setpoints(net, pins, "vm_pu", count)
    lower, upper = np.where(np.isnan(pinned), lower, pinned), np.where(np.isnan(pinned), upper, pinned)
    for at in np.flatnonzero((lower > upper) | (upper <= 0) | np.isinf(lower)):
        raise InputError(
            f"{ids[at]}: no voltage meets min_vm_pu {lower[at]:g} and max_vm_pu {upper[at]:g}, "
            "the limits of this bus, of the buses fused with it and of its generators"
        )
    angle = np.radians(_setpoints(net, [("ext_grid", grid_at, grid_on)], "va_degree", count))
    angle *= bool(converted.options["calculate_voltage_angles"])
    slack = gen_at[gen_on & marked(net.gen, "slack")]
    angle[slack] = np.nan_to_num(angle[slack])
    holders = {
        ids[bus]: f"{table}.vm_pu of {table} {label}"
        for table, at, holds in reversed(pins)
        for bus, label in zip(at[holds], net[table].index[holds], strict=True)
    }
    return Buses(
        id=ids,
        vm_min=lower,
        vm_max=upper,
        load=converted.load,
        shunt=converted.shunt,
        va_fixed=angle,
        va_start=np.zeros(count),
    ), holders


def _setpoints(net: Any, holders: list[tuple[str, Array, Array]], column: str, count: int) -> Array:
    """Return the value at which elements hold each bus, or NaN. Refuse different values at one bus."""
    held = np.full(count, np.nan)
    for table, at, holds in holders:
        value = numbers(net, table, column)
        refuse(table, net[table].index, holds & ~np.isfinite(value), f"{column} is not a number")
        np.fmax.at(held, at[holds], value[holds])
    for table, at, holds in holders:
        differs = holds & (abs(numbers(net, table, column) - held[at]) > 1e-9)
        refuse(table, net[table].index, differs, f"another element holds the same bus at a different {column}")
    return held


def _branches(net: Any, converted: Converted, flow_limit: str) -> tuple[Branches, list[dict[Id, float]]]:
    """Return the branches, and their ratings after an outage at the from and at the to ends."""
    used, size = converted.in_use, len(converted.in_use)
    ids, switchable, rating = np.empty(size, object), np.zeros(size, bool), np.full((2, size), np.inf)
    emergency, current = np.full((2, size), np.nan), np.zeros(size, bool)
    bus_kv = converted.base_kv[np.array([converted.from_bus, converted.to_bus])]
    for table, (rows, index) in converted.branch_rows().items():
        windings = WINDINGS if table == "trafo3w" else ("",)
        ids[rows] = [f"{table}:{label}{winding}" for winding in windings for label in index]
        switchable[rows] = table in SWITCHABLE
        limited = "power" if table.startswith("trafo") and converted.options["trafo_loading"] == "power" else flow_limit
        current[rows] = limited == "current"
        rating[:, rows] = _rating_mva(net, table, bus_kv[:, rows], limited, "max_loading_percent") / net.sn_mva
        for column in net[table].columns.intersection(_LOADING_AFTER_OUTAGE) if table in _RATED else ():
            refuse(table, index, numbers(net, table, column) < 0, f"{column} is negative")
            stated = _rating_mva(net, table, bus_kv[:, rows], limited, column) / net.sn_mva
            emergency[:, rows] = np.fmin(emergency[:, rows], np.where(stated > 0, stated, np.nan))
    for label in ids[used & ~converted.sound]:
        raise InputError(f"{label}: its impedance is zero, or one of its parameters is not a number")
    for label in ids[used & (rating < 0).any(axis=0)]:
        raise InputError(f"{label}: its loading limit is negative")
    rating = np.where(rating > 0, rating, np.inf)[:, used]
    return Branches(
        id=ids[used],
        from_bus=converted.from_bus[used],
        to_bus=converted.to_bus[used],
        **converted.admittances(),
        tap=converted.tap[used],
        shift=converted.shift[used],
        rating_from=rating[0],
        rating_to=rating[1],
        limits_current=current[used],
        angle_min=np.full(used.sum(), -np.inf),
        angle_max=np.full(used.sum(), np.inf),
        angle_assumed=np.zeros(used.sum(), bool),
        switchable=switchable[used],
    ), [by_id(ids, side, used & (side > 0)) for side in emergency]


def _rating_mva(net: Any, table: str, bus_kv: Array, flow_limit: str, percent: str) -> Array | float:
    """Return the limits at the [from, to] ends as powers at the buses' nominal voltages. NaN and zero mean none."""

    def column(name: str) -> Array:
        return numbers(net, table, name)

    def winding(side: str, kv: Array) -> Array:
        """Return the factor that refers a winding's rated power to the bus's nominal voltage.

        A transformer's rated current is its power divided by the winding's rated voltage.
        """
        return kv / column(f"vn_{side}_kv") if flow_limit == "current" else np.ones_like(kv)

    if table == "impedance":
        return column("sn_mva")
    if table not in _RATED:
        return np.inf
    share = column(percent) / 100
    if table == "line":
        return share * column("max_i_ka") * column("df") * column("parallel") * np.sqrt(3) * bus_kv
    if table == "trafo":
        return (
            share
            * column("sn_mva")
            * column("df")
            * column("parallel")
            * np.array([winding("hv", bus_kv[0]), winding("lv", bus_kv[1])])
        )
    rating, bus_kv = np.full((2, 3, len(share)), np.nan), bus_kv.reshape(2, 3, -1)
    for run, (side, end) in enumerate((("hv", 0), ("mv", 1), ("lv", 1))):  # at the terminals, not at the star point
        rating[end, run] = share * column(f"sn_{side}_mva") * winding(side, bus_kv[end, run])
    return rating.reshape(2, -1)


def _coordinates(geo: Any) -> complex:
    try:
        return complex(*json.loads(geo)["coordinates"][:2])
    except (TypeError, ValueError, KeyError):
        return complex(np.nan)
