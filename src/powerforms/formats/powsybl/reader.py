"""From a pypowsybl network to a `Network`: the physics as its load flow has it."""

import copy
import functools
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, labels, reduce_by
from powerforms.errors import InputError, some
from powerforms.formats.powsybl import files, psse, remote_control
from powerforms.formats.powsybl.assumptions import equipment_notes, outage_caveats
from powerforms.formats.powsybl.bays import Bays
from powerforms.formats.powsybl.limits import ratings
from powerforms.formats.powsybl.psse import Supplement
from powerforms.formats.powsybl.stations import switchgear_of
from powerforms.formats.powsybl.stored_state import missed_state
from powerforms.formats.powsybl.tables import Tables, in_steady_order, read_tables
from powerforms.formats.powsybl.taps import read_regulators
from powerforms.formats.powsybl.two_ports import BASE_MVA, inner_nodes, two_ports
from powerforms.formats.powsybl.units import (
    GENERATING,
    automata,
    capability_curves,
    fixed_admittances,
    fixed_draws,
    keep_to_curves,
    not_started,
    slack_weights,
    units_of,
    unloaded,
)
from powerforms.network import graph
from powerforms.network.assemble import check_size, complete
from powerforms.network.caveats import Caveat
from powerforms.network.choices import check_unchanged
from powerforms.network.costs import NO_COSTS, CostTable
from powerforms.network.data import Branches, Buses, BusListing, Couplings, Generators, Network
from powerforms.network.given import Given, Id, by_id
from powerforms.network.regulation import OnDemand

ASSUMED_BAND = 0.9, 1.1
_MARGIN = 1e-4  # per unit


def read_powsybl(source: Any, flow_limit: str) -> Network:
    """Convert a pypowsybl network, or the file or folder at a path, to a network."""
    if isinstance(source, Path):
        members, name = files.members_of(source), source.stem or source.resolve().name
        fresh = functools.partial(_loaded, members, str(source))
        net, extra = psse.load(members, str(source))
    else:
        members, name, fresh = {}, source.name or source.id, functools.partial(copy.deepcopy, source)
        net, extra = source, Supplement()
    with files.refusals(name):
        tables = in_steady_order(read_tables(net, name), net, members) if members else read_tables(net, name)
        origin = PowsyblSource(name, tables, extra, flow_limit, fresh, members, Bays.of(net))
    network = origin.network()
    missed = missed_state(network, tables) if members else []  # one in memory may have changed since its load flow
    notes = list(missed)
    remote = remote_control.remote_units(tables, network)
    if len(remote) and (missed or not members or not remote_control.stored_voltages_meet_targets(tables, remote)):
        held = remote_control.solved_voltages(net if members else files.copy_of(net), network, tables, remote)
        origin = attrs.evolve(origin, held_voltages=held)
        notes += remote_control.unsolved_notes([label for label in remote.index if label not in held])
    origin = attrs.evolve(origin, supplement=attrs.evolve(extra, notes=(*notes, *extra.notes)))
    given = attrs.evolve(network.given, voltage_setpoint={**network.given.voltage_setpoint, **origin.held_voltages})
    return attrs.evolve(network, notes=(*notes, *network.notes), given=given, source=origin)


def _loaded(members: dict[str, bytes], name: str) -> Any:
    return psse.load(members, name)[0]


@attrs.frozen(eq=False)
class PowsyblSource:
    """The pypowsybl grid that a network was read from, as a copy of its tables and files."""

    name: str
    tables: Tables
    supplement: Supplement
    flow_limit: str
    fresh: Callable[[], Any]  # gives a pypowsybl network to change and to save
    members: dict[str, bytes]  # the files that it was read from
    bays: Bays
    held_voltages: Mapping[Id, float] = attrs.Factory(dict)  # by unit: at its own bus, where it regulates another

    def __reduce__(self) -> tuple:
        """Pickle as None, since a worker's network already has all its branches."""
        return type(None), ()

    def network(self, closable: Collection[Id] = (), couplers: Collection[Id] = ()) -> Network:
        """Convert the source to a network that includes these closable branches and bus couplers."""
        return attrs.evolve(complete(_Conversion(self, closable, couplers).network()), source=self)

    def after(self, change: Callable[[Any], None]) -> "PowsyblSource":
        """Return the source as it is after `change` has operated switches in it."""
        change(net := self.fresh())
        tables = read_tables(net, self.name)
        return attrs.evolve(self, tables=tables, fresh=functools.partial(copy.deepcopy, net), bays=Bays.of(net))

    def widened(self, network: Network, closable: set[Id], couplers: set[str]) -> Network:
        """Return the network converted again, with these closable branches and bus couplers included."""
        check_unchanged(network, self.network())
        switches = self.tables["switches"]
        if len(hidden := switches.index[switches.index.isin([*closable, *couplers]) & ~switches.retained.astype(bool)]):
            raise InputError(f"{some(hidden)}: only a retained switch can be a decision; set retained=True in the grid")
        return self.network(closable, couplers).with_load(network.given.load_factor)


class _Conversion:
    """The conversion of a source's tables to a network.

    A node is a bus of the bus-breaker view, or an internal node. Closed switches fuse nodes, unless they are named as
    couplers.
    """

    def __init__(self, source: PowsyblSource, closable: Collection[Id], couplers: Collection[Id]) -> None:
        self.source, self.tables, self.closable, self.notes = (
            source,
            source.tables,
            closable,
            list(source.supplement.notes),
        )
        self.caveats = list(source.supplement.caveats)
        self.listed = self.tables["bus_breaker_view_buses"]
        check_size(len(self.listed), source.name)
        self.levels = self.tables["voltage_levels"].loc[self.listed.voltage_level_id].set_axis(self.listed.index)
        self.kv = pd.concat([self.levels.nominal_v, inner_nodes(self.tables, self.levels.nominal_v)])
        if not len(self.listed) or not self.kv.index.is_unique:
            raise InputError(f"{source.name}: it has no bus, or an element has the id of a bus")
        self.ports, switches = two_ports(self.tables, self.kv, source.bays), self.tables["switches"]
        switches = switches.rename(columns={"bus_breaker_bus1_id": "near", "bus_breaker_bus2_id": "far"})
        self.switches = switches[switches.near.isin(self.kv.index) & switches.far.isin(self.kv.index)].astype(
            {"open": bool}
        )
        self.named = self.switches.index.isin([*closable, *couplers])
        self.on = (self.ports.near_on & self.ports.far_on & self.ports.known).to_numpy(bool)
        self.position = pd.Series(self._positions(), self.kv.index)
        self.count = int(self.position.max()) + 1

    def _positions(self) -> Array:
        """Return the position of each node's bus, or -1 outside the main part, which is all that the library solves."""
        stations = pd.concat([self.tables[f"{kind}_converter_stations"].bus_breaker_bus_id for kind in ("vsc", "lcc")])
        direct = self.tables["hvdc_lines"].query("connected1 and connected2")
        direct = pd.DataFrame(
            {"near": direct.converter_station1_id.map(stations), "far": direct.converter_station2_id.map(stations)}
        )

        def parts(*links: pd.DataFrame) -> Array:
            ends = (np.concatenate([self.kv.index.get_indexer(link[end]) for link in links]) for end in ("near", "far"))
            return graph.islands(len(self.kv), *ends)[1]

        part = parts(self.ports[self.on], self.switches[~self.switches.open], direct)
        live, fused = part == np.bincount(part).argmax(), parts(self.switches[~self.switches.open & ~self.named])
        position = np.full(len(part), -1)
        position[live] = np.unique(fused[live], return_inverse=True)[1]
        return position

    def at(self, nodes: Any) -> Array:
        return np.r_[self.position.to_numpy(), -1][self.kv.index.get_indexer(nodes)]

    def total(self, nodes: Any, values: Any) -> Array:
        """Sum the values at these nodes by bus, omitting the nodes that are left out."""
        return reduce_by(np.add, self.at(nodes), np.asarray(values, complex), self.count + 1, 0)[:-1]

    def network(self) -> Network:
        low, high = self._voltage_limits()
        emergency = self._emergency_limits()
        self._keep_on_standby(low, high, emergency)
        units = units_of(self.tables, self.kv * np.r_[low, 1][self.position])
        running = units[units.connected & (self.at(units.node) >= 0)].copy()
        if kept := keep_to_curves(self.tables, running):
            self.notes.append(
                f"Assumed for these units: their active power stays on their reactive curve. {some(kept)}."
            )
        curves, dented = capability_curves(self.tables, running, BASE_MVA)
        if dented:
            self.notes.append(
                f"Assumed for these units, whose reactive curve has a dent: a convex part of it. {some(dented)}."
            )
        couplings = Couplings.of(curves, len(running))
        widest = np.fmin(low, emergency[0]), np.fmax(high, emergency[1])
        generators, (branches, shunt, given) = self._generators(running), self._branches(np.array(widest))
        shunts, draws = fixed_admittances(self.tables), fixed_draws(self.tables)
        shunt += self.total(shunts.index, shunts * self.kv.reindex(shunts.index).to_numpy() ** 2 / BASE_MVA)
        live, position = self.position[self.position >= 0], self.position[self.listed.index].to_numpy()
        ids = labels(live.index[np.unique(live, return_index=True)[1]])
        load = self.total(draws.index, draws) / BASE_MVA
        if len(odd := ids[~np.isfinite(load + shunt)]):
            raise InputError(f"{some(odd)}: the power of an element at this bus is not a number")
        reference = np.isin(
            np.arange(self.count), position[self.listed.bus_id.isin(self.tables["slack"].bus_id).to_numpy()]
        )
        self._note_assumptions(running, position)
        given = attrs.evolve(
            self._with_setpoints(given, units, ids, reference),
            parts=self._parts(),
            regulators=OnDemand(functools.partial(read_regulators, self.source, self.kv)),
            loads=self._fixed_loads(ids),
            slack_weights=slack_weights(self.tables, running).to_dict(),
            unloaded=frozenset(unloaded(self.tables, units.loc[running.index])),
            caveats=tuple(self.caveats),
            emergency_vm_min=by_id(ids, emergency[0]),
            emergency_vm_max=by_id(ids, emergency[1]),
        )
        fixed = self._one_in_each_island(reference, branches, ids)
        angle = np.where(fixed, np.angle([given.voltage.get(label, 1) for label in ids]), np.nan)
        costs, priced = (
            CostTable(len(running), BASE_MVA),
            np.flatnonzero(running.kind.isin(GENERATING)),
        )
        costs.add_polynomials(priced, np.tile([0.0, 1.0], (len(priced), 1)), [""] * len(priced))
        return Network(
            name=self.source.name,
            base_mva=BASE_MVA,
            buses=Buses(
                id=ids, vm_min=low, vm_max=high, load=load, shunt=shunt, va_fixed=angle, va_start=np.zeros(self.count)
            ),
            generators=generators,
            branches=branches,
            costs=costs.costs(),
            couplings=couplings,
            listing=BusListing(labels(self.listed.index), position, np.full(len(position), np.nan, complex)),
            notes=tuple(self.notes),
            given=given,
        )

    def _one_in_each_island(self, reference: Array, branches: Branches, ids: Array) -> Array:
        """Return a mask of the buses whose angle is fixed. The load flow has one slack bus in each island.

        A merged model has a slack terminal for each of its parts, and a coupler that may open divides a slack bus.
        """
        island, roots = graph.rooted_islands(branches.from_bus, branches.to_bus, reference)
        fixed = reference & np.isin(np.arange(self.count), roots)
        slack_buses = self.listed.bus_id[self.listed.bus_id.isin(self.tables["slack"].bus_id)]
        stated = self.at(slack_buses.drop_duplicates().index)
        stated = stated[stated >= 0]
        if len(crowded := stated[np.bincount(island[stated])[island[stated]] > 1]):
            self.notes.append(
                f"These slack buses share an island: {some(ids[crowded])}. As in pypowsybl's load flow, only one bus "
                "of an island has its angle fixed."
            )
        return fixed

    def _voltage_limits(self) -> tuple[Array, Array]:
        """Return the lower and upper voltage limit of each bus, and note where they are assumed.

        An internal node has no limits of its own, and gets a wide band.
        """
        stated, at = self.source.supplement.voltage_limits, self.at(self.listed.index)
        limits, lacking = [], np.zeros(self.count + 1, bool)
        for side, (column, pick, widest) in enumerate((("low", np.fmax, 0.5), ("high", np.fmin, 1.5))):
            own = (self.levels[f"{column}_voltage_limit"] / self.levels.nominal_v).to_numpy(float)
            own = np.where(np.isnan(own), [stated.get(label, (np.nan,) * 2)[side] for label in self.listed.index], own)
            found, real = reduce_by(pick, at, own, self.count + 1, np.nan), np.isin(np.arange(self.count + 1), at)
            lacking |= real & np.isnan(found)
            limits.append(np.where(np.isnan(found), np.where(real, ASSUMED_BAND[side], widest), found)[:-1])
        if count := lacking[:-1].sum():
            self.notes.append(
                f"Assumed for {count} buses without voltage limits: {ASSUMED_BAND[0]} to {ASSUMED_BAND[1]} pu."
            )
        if len(odd := self.listed.index[np.r_[limits[0] > limits[1], False][at]]):
            raise InputError(f"{some(odd)}: the lowest voltage allowed is above the highest")
        return limits[0], limits[1]

    def _emergency_limits(self) -> Array:
        """Return the [lower, upper] voltage limits of each bus after an outage, with NaN where the source has none."""
        stated = self.source.supplement.emergency_limits
        at, bands = self.at(list(stated)), np.array(list(stated.values()), float).reshape(-1, 2).T
        picks = zip((np.fmax, np.fmin), bands, strict=True)
        return np.array([reduce_by(pick, at, band, self.count + 1, np.nan)[:-1] for pick, band in picks])

    def _keep_on_standby(self, low: Array, high: Array, emergency: Array) -> None:
        """Narrow the voltage limits in place to just within the thresholds of the compensators on standby.

        Beyond its thresholds, such a compensator would start to regulate.
        """
        waiting = automata(self.tables).query("standby")
        watched = waiting.regulated_bus_breaker_bus_id
        for unit, bus, kv in zip(waiting.itertuples(), self.at(watched), watched.map(self.kv), strict=True):
            if bus >= 0:
                emergency[:, bus] = np.where(np.isnan(emergency[:, bus]), [low[bus], high[bus]], emergency[:, bus])
                low[bus] = max(low[bus], unit.low_voltage_threshold / kv + _MARGIN)
                high[bus] = min(high[bus], unit.high_voltage_threshold / kv - _MARGIN)
                if low[bus] > high[bus]:
                    raise InputError(f"{unit.Index}: the thresholds of its standby lie outside the voltage limits")

    def _parts(self) -> dict[Id, tuple[Id, ...]]:
        """Return the parts that are lost with each element that is not itself a branch, unit or bus of the network."""
        tables, parts = self.tables, dict[Id, tuple[Id, ...]]()
        parts |= {label: tuple(f"{label}:{leg}" for leg in "123") for label in tables["3_windings_transformers"].index}
        for number, buses in self.source.supplement.buses.items():
            if buses and buses != (f"B{number}",):  # a PSS/E bus within a substation
                parts[f"B{number}"] = buses
        parts |= self.source.supplement.parts
        for line in tables["hvdc_lines"].itertuples():
            parts[line.Index] = line.converter_station1_id, line.converter_station2_id
        for tie in tables["tie_lines"].itertuples():
            parts |= dict.fromkeys((tie.boundary_line1_id, tie.boundary_line2_id), (tie.Index,))
        return parts | {label: (bus,) for label, bus in tables["busbar_sections"].bus_breaker_bus_id.items() if bus}

    def _generators(self, units: pd.DataFrame) -> Generators:
        if len(odd := units.index[(units.min_p > units.max_p) | (units.min_q > units.max_q)]):
            raise InputError(f"{some(odd)}: the least power is above the greatest")
        limits = {
            f"{part}_{side}": units[f"{side}_{part}"].to_numpy(float) / BASE_MVA
            for part in "pq"
            for side in ("min", "max")
        }
        return Generators(id=labels(units.index), bus=self.at(units.node), **limits, sign=np.ones(len(units)))

    def _branches(self, band: Array) -> tuple[Branches, Array, Given]:
        """Return the branches, the bus shunts of energised elements that become no branch, and the branch data by id.

        `band` has the lower and the upper voltage limit of each bus.
        """
        ports, switches = self.ports, self.switches
        ids, ends = labels(ports.index), np.array([self.at(ports.near), self.at(ports.far)])
        attached, ideal, free = (
            (ends >= 0).all(axis=0),
            ports.ideal.to_numpy(bool),
            (ports.switchable & ~ports.ideal).to_numpy(bool),
        )
        spare = attached & ~self.on & free
        used = attached & (self.on | (spare & ports.index.isin(self.closable)))
        y = {name: ports[name].to_numpy(complex) for name in ("y_ff", "y_ft", "y_tf", "y_tt")}
        hanging = ports[["near_on", "far_on"]].to_numpy(bool).T & ~self.on
        idle = hanging * (np.array([y["y_ff"], y["y_tt"]]) - y["y_ft"] * y["y_tf"] / np.array([y["y_tt"], y["y_ff"]]))
        loop = used & (ends[0] == ends[1])  # closed switches join its ends
        own = np.where(ideal, [ports.y_near, ports.y_far], [y["y_ff"] + y["y_ft"], y["y_tt"] + y["y_tf"]])
        lumped = np.where(used, own * (ideal | loop) * self.on, np.nan_to_num(idle))
        shunt = self.total(ports.near, lumped[0]) + self.total(ports.far, lumped[1])

        by_current = self.source.flow_limit == "current"
        band = np.c_[band, [1, 1]][:, ends] if by_current else np.ones((2, *ends.shape))
        rated = ratings(self.tables["limits"], ports, BASE_MVA, band, used)
        self.notes += rated.notes
        if not any(name.endswith((".raw", ".rawx")) for name in self.source.members):  # PSS/E states no durations
            self.caveats += [Caveat("outages", text) for text in rated.outage_notes]
        if len(padded := ids[used & ports.padded.to_numpy(bool)]):
            self.notes.append(
                f"Assumed for these branches, which transform and have no impedance: 1e-5 pu. {some(padded)}."
            )
        temporary, rating = rated.temporary, np.nan_to_num(rated.permanent, nan=np.inf)
        unlimited, limits_current = np.full(len(ids), np.inf), rated.current & by_current
        lines = Branches(
            id=ids,
            from_bus=ends[0],
            to_bus=ends[1],
            **y,
            tap=ports.tap.to_numpy(float),
            shift=ports["shift"].to_numpy(float),
            rating_from=rating[0],
            rating_to=rating[1],
            limits_current=limits_current,
            angle_min=-unlimited,
            angle_max=unlimited,
            angle_assumed=np.zeros(len(ids), bool),
            switchable=free,
        )
        at = used & ideal & ~loop
        short = Branches.switches(ids[at], ends[0, at], ends[1, at], rating.min(axis=0)[at], False)
        short = attrs.evolve(short, limits_current=limits_current[at], switchable=free[at])
        across = np.array([self.at(switches.near), self.at(switches.far)])
        live, named = (across >= 0).all(axis=0), labels(switches.index[self.named])
        if len(bypassed := switches.index[self.named & (across[0] == across[1])]):
            raise InputError(f"{some(bypassed)}: other closed switches join the same buses; name those too")
        near, far = across[:, self.named]
        chosen = Branches.switches(named, near, far, np.full(len(named), np.inf), False)
        every = pd.concat([ports[["name", "near", "far"]], switches[["name", "near", "far"]]])
        hidden = (
            self.tables["switches"].drop(switches.index).astype({"open": bool})
        )  # `widened` says why it refuses them
        breakerless = self.source.bays.without_breaker
        stuck = ports.index[ports.near_owner.isin(breakerless) | ports.far_owner.isin(breakerless)]
        given = Given(
            emergency_from=by_id(ids, temporary[0]),
            emergency_to=by_id(ids, temporary[1]),
            bus_names={label: name.strip() for label, name in self.listed["name"].items() if name.strip()},
            names={label: name.strip() for label, name in every["name"].items() if name.strip()},
            terminals=dict(zip(every.index, zip(every.near, every.far, strict=True), strict=True)),
            out_of_service=tuple(ids[spare & (ends[0] != ends[1])]),
            open_couplers=frozenset([*switches.index[live & switches.open], *hidden.index[hidden.open]]),
            closed_couplers=frozenset([*switches.index[live & ~switches.open], *hidden.index[~hidden.open]]),
            with_switch=frozenset(every.index).difference(stuck, ports.index[~ports.switchable.astype(bool)]),
            idle={ids[row]: (idle[0, row], idle[1, row]) for row in np.flatnonzero(used & hanging.any(axis=0))},
            open=frozenset(self.closable),
            switchgear=switchgear_of(self.tables, self.source.bays, ports, lumped, self.kv, {*named}),
        )
        return Branches.joined([lines.rows(used & ~ideal & ~loop), short, chosen]), shunt, given

    def _fixed_loads(self, ids: Array) -> dict[Any, tuple[Any, complex]]:
        loads = self.tables["loads"]
        at = self.at(loads.bus_breaker_bus_id)
        on, drawn = loads.connected.to_numpy(bool) & (at >= 0), (loads.p0 + 1j * loads.q0).to_numpy(complex) / BASE_MVA
        return dict(zip(loads.index[on], zip(ids[at[on]], drawn[on].tolist(), strict=True), strict=True))

    def _with_setpoints(self, given: Given, units: pd.DataFrame, ids: Array, reference: Array) -> Given:
        """Return `given` with the stored voltages, and the units' names and setpoints.

        A unit that regulates another bus holds its own instead, at the voltage that meets its target or the stored one.
        """
        voltage = self.listed.v_mag / self.levels.nominal_v * np.exp(1j * np.radians(self.listed.v_angle))
        voltage = voltage.reindex(ids).to_numpy(complex)
        own = abs(np.r_[voltage, np.nan])[self.at(units.node)]
        remote = (self.at(units.regulated) != self.at(units.node)) & (own > 0)
        setpoint = np.where(remote, own, units.target_v.to_numpy(float) / units.regulated.map(self.kv).to_numpy(float))
        power = np.nan_to_num(units.target_p.to_numpy(float)) + 1j * np.nan_to_num(units.target_q.to_numpy(float))
        regulating = (units.regulating & (units.max_q > units.min_q)).to_numpy(bool)
        off = not_started(self.tables)
        # Where the units of a bus have different targets, the load flow follows the first.
        holding = regulating & units.connected.to_numpy(bool) & ~units.index.isin(off)
        setpoint[holding] = pd.Series(setpoint[holding]).groupby(self.at(units.node)[holding]).transform("first")
        names = {label: name.strip() for kind in GENERATING for label, name in self.tables[kind]["name"].items()}
        return attrs.evolve(
            given,
            units=frozenset(names),
            unit_names={label: name for label, name in names.items() if name},
            off=frozenset(off),
            voltage=by_id(ids, voltage, abs(voltage) > 0),
            references=frozenset(ids[reference]),
            dispatch=by_id(labels(units.index), power / BASE_MVA),
            voltage_setpoint={**by_id(labels(units.index), setpoint), **self.source.held_voltages},
            regulating=frozenset(units.index[regulating]),
        )

    def _note_assumptions(self, units: pd.DataFrame, position: Array) -> None:
        remote = units.index[units.regulating & (self.at(units.regulated) != self.at(units.node))]
        cut_off = self.listed.index[(position < 0) & (self.listed.bus_id != "")]
        self.notes += [*equipment_notes(self.tables, units, remote, cut_off), NO_COSTS]
        self.caveats += outage_caveats(self.tables, units, remote, self.kv)
