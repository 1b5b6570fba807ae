"""Give stations a second busbar. The rows of the network keep their places, and all that is new follows them.

A closed coupler joins the two busbars, so that the grid is electrically the one given, and opening it is the split.
A feeder whose busbar is left to the solver gets a node of its own, with a selector switch to either busbar.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array, labels, reduce_by
from powerforms.errors import InputError
from powerforms.network.data import Branches, Network
from powerforms.network.given import Id, among
from powerforms.network.periods import loads_of
from powerforms.network.regulation import OnDemand, Regulators
from powerforms.network.stations import KINDS, Feeder, Station, Stations, moved_ids
from powerforms.network.switchgear import Renaming

Assignment = tuple[bool, ...]
_BY_BUS = ("voltage", "holders", "emergency_vm_min", "emergency_vm_max")
_MOST_SUBSETS = 256  # of the idle loads and shunts of a station, that are tried as its feeders


@attrs.frozen(eq=False)
class Busbars:
    """The two busbars of a station, by the rows of its switches."""

    station: Station
    moved: Assignment | None  # None where the selectors decide
    buses: tuple[Id, Id]
    coupler: int
    selectors: Array  # [to the first busbar, to the second] for each feeder but the first, or empty
    renaming: Renaming | None = None  # where the split changes the ids of the source's buses
    ids_before: tuple[Id, ...] = ()  # in the network as given: the bus's own id, and then those that were listed at it
    listed_before: int = 0  # the length of that network's listing


def with_couplers(network: Network, stations: Iterable[tuple[Station, Assignment | None]]) -> Network:
    """Return the network with a second busbar and a coupler at each station, listed in `given.busbars`.

    A station whose assignment is None gets selector switches. Loads and switched shunts keep their ids wherever they
    move, so that periods and steps follow them.

    Where a split renames buses, the listing has the ids from before and from after it. An id that is among both has
    its meaning after the split.
    """
    if network.given.switchgear is None:  # its loads are known by the buses that they stand at now
        network = attrs.evolve(network, given=attrs.evolve(network.given, loads=loads_of(network)))
    draft, busbars = _Draft(network), []
    for stated, moved in stations:
        station = stated.at_present(network)
        if moved and (renaming := _renaming(station, moved)):
            second, ids = draft.add_renamed_busbar(station, moved, renaming)
        else:
            renaming = None
            second, ids = draft.add_busbar(station, moved or (False,) * len(station.feeders))
        coupler, selectors = draft.add_switch(f"coupler of {ids[0]}", station.at, second), []
        if moved is None:
            draft.set_limits(station.at, station.limits(station.feeders[:1]))
            for number, feeder in enumerate(station.feeders[1:]):
                node = draft.add_bus(station, f"feeder {number} of {ids[0]}", [feeder])
                selectors += [
                    draft.add_switch(f"selector {number}{side} of {ids[0]}", node, bar, closed=side == "a")
                    for side, bar in (("a", station.at), ("b", second))
                ]
        rows, listing = np.array(selectors, int).reshape(-1, 2).T, network.listing
        before = (network.buses.id[station.at], *listing.id[listing.position == station.at])
        busbars.append(Busbars(stated, moved, ids, coupler, rows, renaming, before, len(listing)))
    return draft.network(busbars=tuple(busbars), switchgear=None)


def without_couplers(network: Network) -> Network:
    """Return a network from `with_couplers`, or a period's of it, without the added buses and switches."""
    if not (busbars := network.given.busbars):
        return network
    buses, listing, given = network.buses, network.listing, network.given
    parent, switches = parent_buses(network), station_switches(network)
    count = len(buses) - sum(1 + each.selectors.shape[1] for each in busbars)
    ids, position = buses.id[:count].copy(), listing.position[: busbars[0].listed_before].copy()
    position[np.isin(np.r_[parent, -1][position], [each.station.at for each in busbars])] = -1
    row_of = {label: row for row, label in enumerate(listing.id)}
    for each in busbars:
        ids[each.station.at] = each.ids_before[0]
        position[[row_of[label] for label in each.ids_before[1:]]] = each.station.at
    old_id = dict(zip(buses.id, ids[parent], strict=True))
    joined = attrs.evolve(
        buses.rows(np.arange(count)),
        id=ids,
        load=reduce_by(np.add, parent, buses.load, count, 0),
        shunt=reduce_by(np.add, parent, buses.shunt, count, 0),
        vm_min=reduce_by(np.maximum, parent, buses.vm_min, count, 0),
        vm_max=reduce_by(np.minimum, parent, buses.vm_max, count, np.inf),
    )
    lines, added = network.branches.rows(~switches), frozenset(network.branches.id[switches])
    given = attrs.evolve(
        given,
        **{name: getattr(given, name) - added for name in ("open", "open_couplers", "closed_couplers")},
        loads={label: (old_id.get(bus, bus), power) for label, (bus, power) in given.loads.items()},
        fixed_units={label: (old_id.get(bus, bus), power) for label, (bus, power) in given.fixed_units.items()},
        anchors=frozenset(old_id.get(bus, bus) for bus in given.anchors),
        regulators=OnDemand(functools.partial(_with_shunts_at, given.regulators, {}, old_id), travels=True),
        busbars=(),
    )
    return attrs.evolve(
        network,
        buses=joined,
        branches=attrs.evolve(lines, from_bus=parent[lines.from_bus], to_bus=parent[lines.to_bus]),
        generators=attrs.evolve(network.generators, bus=parent[network.generators.bus]),
        listing=attrs.evolve(listing.rows(np.arange(len(position))), position=position),
        given=given,
    )


def with_splits(network: Network, splits: Sequence[Any], rename: bool = True) -> Network:
    """Return the network with these `Split` actions carried out, whichever branches are open.

    The buses get the ids that the source gives them afterwards, provided that a split names its busbars by those.
    Without `rename` they keep their ids, as in the results of earlier releases.
    """
    draft = _Draft(network)
    for split, (station, moved) in zip(splits, assignments_of(network, splits), strict=True):
        renaming = _renaming(station, moved) if rename else None
        if renaming and (split.bus, split.new_bus) == (renaming.first[0], renaming.second[0]):
            draft.add_renamed_busbar(station, moved, renaming)
            draft.drop_ids(renaming.vanished)
        else:
            draft.add_busbar(station, moved, split.new_bus)
    return draft.network()


def _renaming(station: Station, moved: Assignment) -> Renaming | None:
    if station.yard is None or not any(moved):
        return None
    return station.yard.renaming({feeder.node for feeder in station.those(moved)})


def _station_of(stations: Stations, split: Any) -> Station:
    """Return the station that a split is made in.

    The id of a busbar may be one that only the split creates. The branches that move then lead to the station.
    """
    branches = stations.network.branches
    rows = among({*split.branches}, branches.id)
    for at in np.unique([branches.from_bus[rows], branches.to_bus[rows]]).tolist() if split.open_switches else ():
        found = stations.at(at)
        if isinstance(found, Station) and found.yard and found.yard.could_have_bus(split.bus):
            return found
    return stations.named([split.bus])[0]


def assignments_of(network: Network, splits: Sequence[Any]) -> list[tuple[Station, Assignment]]:
    """Return the station and the assignment of each `Split` action."""
    named = [label for split in splits for label in (*split.loads, *split.shunts)]
    stations = Stations(network, named)
    return [_as_operated(_station_of(stations, split), split, network) for split in splits]


def _as_operated(station: Station, split: Any, network: Network) -> tuple[Station, Assignment]:
    """Return the station with the feeders that it had when the split was planned, and the split's assignment.

    A load or a shunt that draws nothing now was a feeder if it draws power in another period, or was free to switch. It
    then had a say in which switches to operate, so those show whether it was one.
    """

    def has_same_switches(candidate: Station, moved: Assignment) -> bool:
        operations = candidate.operations(moved)
        return ({*operations.opened}, {*operations.closed}) == ({*split.open_switches}, {*split.close_switches})

    moved = assignment_in(station, split, network)
    gear = network.given.switchgear
    if gear is None or not split.open_switches or has_same_switches(station, moved):
        return station, moved
    whole = Stations(network, [each.id for each in gear.terminals if each.kind in ("loads", "shunts")]).at(station.at)
    counted = [each.id for feeder in station.feeders for each in feeder.terminals]
    feeders = whole.feeders if isinstance(whole, Station) else ()
    idle = [each.id for feeder in feeders for each in feeder.terminals if each.id not in counted]
    subsets = (subset for size in range(len(idle), 0, -1) for subset in itertools.combinations(idle, size))
    for subset in itertools.islice(subsets, _MOST_SUBSETS):
        if isinstance(other := Stations(network, [*counted, *subset]).at(station.at), Station):
            with contextlib.suppress(InputError):
                if has_same_switches(other, assignment := assignment_in(other, split, network)):
                    return other, assignment
    return station, moved


def assignment_in(station: Station, split: Any, network: Network) -> Assignment:
    """Return the feeders that a `Split` action moves. Refuse one that the station does not allow."""
    named = {(kind, str(label)) for kind in KINDS for label in getattr(split, kind)}
    own = [{(each.kind, str(each.id)) for each in feeder.terminals} for feeder in station.feeders]
    moved = tuple(bool(ids & named) for ids in own)
    if set().union(*itertools.compress(own, moved)) != named or len({*moved}) < 2 or not station.allows(moved):
        raise InputError(f"{network.name} does not allow this: {split}")
    return moved


def selected_splits(network: Network, statuses: Sequence[Array]) -> list[tuple[Station, Assignment]]:
    """Return the stations with selectors whose coupler is open in any of these statuses, with their assignments."""
    return [
        (each.station, (False, *statuses[0][each.selectors[1]].tolist()))
        for each in network.given.busbars
        if any(not closed[each.coupler] for closed in statuses)
    ]


def station_switches(network: Network) -> Array:
    """Return a mask of the branches that is True at the couplers and selectors."""
    mask = np.zeros(len(network.branches), bool)
    for busbars in network.given.busbars or ():
        mask[busbars.coupler] = mask[busbars.selectors] = True
    return mask


def parent_buses(network: Network) -> Array:
    """Return, for each bus, the position of the bus of the network as given that it is part of."""
    parent, branches = np.arange(len(network.buses)), network.branches
    for each in network.given.busbars or ():
        parent[branches.to_bus[each.coupler]] = each.station.at
        parent[branches.from_bus[each.selectors[0]]] = each.station.at
    return parent


def _with_shunts_at(regulators: OnDemand, buses: Mapping[Id, Id], renamed: Mapping[Id, Id]) -> Regulators:
    """Return the regulators with these shunts at other `buses`, and with the others' buses `renamed`."""
    known = regulators()
    shunts = {
        label: attrs.evolve(shunt, bus=buses.get(label, renamed.get(shunt.bus, shunt.bus)))
        for label, shunt in known.shunts.items()
    }
    return attrs.evolve(known, shunts=shunts)


class _Draft:
    """A network to which busbars and switches are being added."""

    def __init__(self, network: Network) -> None:
        self._network, given = network, network.given
        self._buses = {name: column.tolist() for name, column in attrs.asdict(network.buses, recurse=False).items()}
        self._listing = dict(zip(network.listing.id.tolist(), network.listing.position.tolist(), strict=True))
        self._ends = np.array([network.branches.from_bus, network.branches.to_bus])
        self._unit_buses = network.generators.bus.copy()
        self._row = {label: row for row, label in enumerate(network.branches.id.tolist())}
        self._switches: list[tuple[str, int, int, bool]] = []
        self._parents: dict[Id, Id] = {}  # of each new id of a bus
        self._terminals, self._fixed_units = dict(given.terminals), dict(given.fixed_units)
        self._loads, self._parts = dict(given.loads), dict(given.parts)
        self._renamed: dict[Id, Id] = {}
        self._shunt_buses: dict[Id, Id] = {}  # the new bus of each shunt that moves
        self._first_busbars: dict[Id, Id] = {}  # by each id that a station had: the id of its first busbar

    def add_busbar(self, station: Station, moved: Assignment, new_bus: Id | None = None) -> tuple[int, tuple[Id, Id]]:
        """Add a second busbar, and return its position and the ids of both busbars.

        The ids are those of the source's own buses, where a yard has any.
        """
        old, nodes = self._buses["id"][station.at], station.operations(moved).moved if any(moved) else frozenset()
        going = [bus for bus, own in station.nodes.items() if own <= nodes]
        first = next(bus for bus in station.nodes if bus not in going) if old in going else old
        if new_bus is not None and new_bus not in going and new_bus in self._listing:
            raise InputError(f"{self._network.name} already has a bus {new_bus}")
        new_bus = new_bus if new_bus is not None else going[0] if going else self._unused_id(old)
        second = self._part(station, moved, first, new_bus)
        self._listing |= dict.fromkeys(going, second)
        return second, (first, new_bus)

    def add_renamed_busbar(self, station: Station, moved: Assignment, renaming: Renaming) -> tuple[int, tuple[Id, Id]]:
        """Add a busbar as `add_busbar` does, and list each bus by the id that the source gives it after the split."""
        ids, old = (renaming.first[0], renaming.second[0]), self._buses["id"][station.at]
        second = self._part(station, moved, *ids)
        self._listing |= dict.fromkeys(renaming.after.values(), -1)
        self._listing |= dict.fromkeys(renaming.first, station.at) | dict.fromkeys(renaming.second, second)
        self._parents |= dict.fromkeys((*renaming.first, *renaming.second), old)
        gear = self._network.given.switchgear
        for section, node in gear.sections.items() if gear else ():
            if node in renaming.after:
                self._parts[section] = (renaming.after[node],)
        return second, ids

    def drop_ids(self, ids: Iterable[Id]) -> None:
        for label in ids:
            self._listing.pop(label, None)

    def _part(self, station: Station, moved: Assignment, first: Id, new_bus: Id) -> int:
        """Move the feeders to a new bus, and return its position."""
        old = self._buses["id"][station.at]
        for powers in (self._fixed_units, self._loads):  # those of 0 MW are no feeders, and stay
            powers |= {label: (first, power) for label, (bus, power) in powers.items() if bus == old}
        listing = self._network.listing
        self._first_busbars |= dict.fromkeys(listing.id[listing.position == station.at].tolist(), first)
        second = self.add_bus(station, new_bus, station.those(moved))
        self._buses["id"][station.at], self._parents[first], self._renamed[old] = first, old, first
        staying = station.those(not moves for moves in moved)
        self.set_limits(station.at, station.limits(staying))
        self._place_fixed_units(staying, first)
        return second

    def add_bus(self, station: Station, label: Id, feeders: list[Feeder]) -> int:
        buses, at, new, network = self._buses, station.at, len(self._buses["id"]), self._network
        load, shunt = sum((each.load for each in feeders), 0j), sum((each.shunt for each in feeders), 0j)
        own = {"id": label, "load": load, "shunt": shunt, "va_fixed": np.nan}
        for name, column in buses.items():
            column.append(own.get(name, column[at]))
        buses["load"][at] -= load
        buses["shunt"][at] -= shunt
        self.set_limits(new, station.limits(feeders))
        self._listing[label], self._parents[label], ids = new, network.buses.id[at], moved_ids(feeders)
        for row in (self._row[branch] for branch in ids["branches"] if branch in self._row):
            as_given = network.buses.id[[network.branches.from_bus[row], network.branches.to_bus[row]]]
            self._terminals.setdefault(network.branches.id[row], tuple(as_given.tolist()))
            self._ends[self._ends[:, row] == at, row] = new
        self._unit_buses[among({*ids["gens"]}, network.generators.id) & (self._unit_buses == at)] = new
        self._place_fixed_units(feeders, label)
        self._shunt_buses |= dict.fromkeys(ids["shunts"], label)
        return new

    def add_switch(self, label: str, one: int, two: int, closed: bool = True) -> int:
        self._switches.append((label, one, two, closed))
        return len(self._row) + len(self._switches) - 1

    def set_limits(self, at: int, limits: tuple[float, float]) -> None:
        self._buses["vm_min"][at], self._buses["vm_max"][at] = limits

    def _place_fixed_units(self, feeders: list[Feeder], bus: Id) -> None:
        terminals = [each for feeder in feeders for each in feeder.terminals]
        # A number names a load only among the loads. Branches and generators have the same numbers.
        placed = {each.id for each in terminals if each.kind == "loads" or isinstance(each.id, str)}
        for powers in (self._fixed_units, self._loads):
            for label in placed & powers.keys():
                powers[label] = bus, powers[label][1]

    def _unused_id(self, bus: Id) -> Id:
        """Return the next free bus number, in the source's own form."""
        if not isinstance(bus, str):
            return max(label for label in self._listing if not isinstance(label, str)) + 1
        names: Iterator[str] = (f"{bus}#{count}" for count in itertools.count(2))
        if bus.startswith("bus:"):
            last = max(int(str(label)[4:]) for label in self._listing if str(label).startswith("bus:"))
            names = iter([f"bus:{last + 1}"])
        return next(name for name in names if name not in self._listing)

    def network(self, **stated: Any) -> Network:
        network, given, parents = self._network, self._network.given, self._parents
        columns = {name: labels(own) if name == "id" else np.array(own) for name, own in self._buses.items()}
        branches = attrs.evolve(network.branches, from_bus=self._ends[0], to_bus=self._ends[1])
        if self._switches:
            ids, one, two, _ = zip(*self._switches, strict=True)
            added = Branches.switches(labels(ids), np.array(one), np.array(two), np.full(len(ids), np.inf), False)
            branches = Branches.joined([branches, added])
        place = dict(zip(network.listing.id.tolist(), network.listing.coordinates.tolist(), strict=True))
        place = {new: place.get(old, complex(np.nan)) for new, old in parents.items()} | place
        for name in _BY_BUS:
            values = getattr(given, name)
            stated[name] = {**values, **{new: values[old] for new, old in parents.items() if old in values}}
        for name in ("load_buses", "references"):
            members = getattr(given, name)
            stated[name] = members | {new for new, old in parents.items() if old in members}
        if parents:
            read = functools.partial(_with_shunts_at, given.regulators, self._shunt_buses, self._first_busbars)
            stated["regulators"] = OnDemand(read, travels=True)
        given = attrs.evolve(
            given,
            **stated,
            terminals=self._terminals,
            fixed_units=self._fixed_units,
            loads=self._loads,
            parts=self._parts,
            anchors=frozenset(self._renamed.get(bus, bus) for bus in given.anchors),
            closed_couplers=given.closed_couplers | {switch[0] for switch in self._switches if switch[3]},
            open_couplers=given.open_couplers | {switch[0] for switch in self._switches if not switch[3]},
            open=given.open | {switch[0] for switch in self._switches if not switch[3]},
        )
        listing = type(network.listing)(
            labels(self._listing), np.array([*self._listing.values()]), np.array([place[bus] for bus in self._listing])
        )
        return attrs.evolve(
            network,
            buses=attrs.evolve(network.buses, **columns),
            branches=branches,
            generators=attrs.evolve(network.generators, bus=self._unit_buses),
            listing=listing,
            given=given,
        )
