"""The buses that can be split, and what can move to their second busbar."""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.left_out import left_out_notes
from powerforms.network.periods import drawn_by
from powerforms.network.switchgear import Node, Operations, Switch, Terminal, Yard

KINDS = ("branches", "gens", "loads", "shunts")
_LISTED = 10  # feeders, up to which every assignment is listed
_DRAWN = 512  # assignments, where there are more


@attrs.frozen
class Feeder:
    """Elements that move together."""

    terminals: tuple[Terminal, ...]
    circuits: tuple[int, ...]  # the rows of its branches, without those that lead nowhere
    node: Node = None  # in its yard

    def ids(self, kind: str) -> list[Id]:
        """Return the ids of its elements of one kind."""
        return [terminal.id for terminal in self.terminals if terminal.kind == kind]

    @property
    def load(self) -> complex:
        """The power that its fixed loads and units draw."""
        return sum((terminal.load for terminal in self.terminals), 0j)

    @property
    def shunt(self) -> complex:
        """The admittance of its shunts."""
        return sum((terminal.shunt for terminal in self.terminals), 0j)


@attrs.frozen(eq=False)
class Station:
    """A bus that can be split. An assignment is a mask of the feeders that move, and the first one never does."""

    at: int  # among the network's buses
    feeders: tuple[Feeder, ...]
    vm_min: float  # of a busbar, unless one of its elements demands more
    vm_max: float
    yard: Yard | None = None
    nodes: dict[Id, set[Node]] = attrs.Factory(dict)  # of each of the source's buses in the yard

    def assignments(self, random: np.random.Generator) -> Array:
        """Return the assignments that leave two branches on either side, one in each row.

        A large station gives a sample. Whether the switches can make an assignment is checked by `allows`.
        """
        size = len(self.feeders)
        if size <= _LISTED:
            rows = (np.arange(0, 2**size, 2)[:, None] >> np.arange(size)) % 2 == 1
        else:
            rows = random.random((_DRAWN, size)) < random.uniform(0.1, 0.5, (_DRAWN, 1))
            rows = np.unique(rows ^ rows[:, :1], axis=0)
        circuits = np.array([len(feeder.circuits) for feeder in self.feeders])
        return rows[(rows @ circuits >= 2) & (~rows @ circuits >= 2)]

    def at_present(self, network: Network) -> "Station":
        """Return the station with the loads and shunts that it has in another period, or at other steps."""
        buses, own = network.buses, [terminal for feeder in self.feeders for terminal in feeder.terminals]
        names = {terminal.id for terminal in own if isinstance(terminal.id, str)}
        drawn: dict[Id, complex] = {}
        if names:
            drawn = {label: power for label, (_, power) in drawn_by(network).items() if label in names}
        total = sum((drawn.get(terminal.id, terminal.load) for terminal in own), 0j)
        if not (network.given.linked or _are_equal(total, buses.load[self.at])):
            drawn = {}  # the bus's load was edited, and its elements' were not

        def present(terminal: Terminal) -> Terminal:
            is_whole_load = terminal.kind == "loads" and terminal.id == buses.id[self.at]
            load = buses.load[self.at] if is_whole_load else drawn.get(terminal.id, terminal.load)
            terminal = _at_present_step(network, terminal)
            return terminal if abs(load - terminal.load) < 1e-12 else terminal._replace(load=load)

        feeders = (attrs.evolve(feeder, terminals=tuple(map(present, feeder.terminals))) for feeder in self.feeders)
        return attrs.evolve(self, feeders=tuple(feeders))

    def forbidden_assignments(self) -> list[tuple[bool, ...]] | None:
        """Return the assignments that the switches cannot make, or None if there are too many to list."""
        if self.yard is None:
            return []
        if len(self.feeders) > _LISTED:
            return None
        return _forbidden_assignments(self)

    def allows(self, moved: Iterable[bool]) -> bool:
        """Return whether the station's switches can make this assignment."""
        return self.yard is None or self.yard.allows({feeder.node for feeder in self.those(moved)})

    def operations(self, moved: Iterable[bool]) -> Operations:
        """Return the switching operations that make this assignment."""
        if self.yard is None:
            return Operations((), (), frozenset())
        return self.yard.operations({feeder.node for feeder in self.those(moved)})

    def those(self, moved: Iterable[bool]) -> list[Feeder]:
        """Return the feeders that a mask marks."""
        return [feeder for feeder, moves in zip(self.feeders, moved, strict=True) if moves]

    def limits(self, feeders: Iterable[Feeder]) -> tuple[float, float]:
        """Return the voltage limits of a busbar that has these feeders."""
        terminals = [terminal for feeder in feeders for terminal in feeder.terminals]
        return (
            max([self.vm_min, *(terminal.vm_min for terminal in terminals)]),
            min([self.vm_max, *(terminal.vm_max for terminal in terminals)]),
        )


@functools.lru_cache(maxsize=64)
def _forbidden_assignments(station: Station) -> list[tuple[bool, ...]]:
    listed = station.assignments(np.random.default_rng(0)).tolist()
    return [tuple(moved) for moved in listed if not station.allows(moved)]


class Stations:
    """The stations of one network. Each is worked out when it is first asked for.

    A load or a shunt that draws nothing is no feeder, unless its id is in `varying`. That names the elements which may
    draw power in another period, or at another step.
    """

    def __init__(self, network: Network, varying: Collection[Id] = ()) -> None:
        self._varying = {str(label) for label in varying}
        self._known: dict[int, Station | str] = {}
        self.network, self._gear, branches = network, network.given.switchgear, network.branches
        listing = network.listing
        self._position = dict(zip(listing.id.tolist(), listing.position.tolist(), strict=True))
        self._is_listed = np.isin(np.arange(len(network.buses)), listing.position)
        self._spare = {*network.given.out_of_service}
        self._ends = np.array([branches.from_bus, branches.to_bus])
        degree = np.bincount(self._ends.ravel(), minlength=len(network.buses))
        self._is_circuit = ((degree > 1) | self._is_listed)[self._ends].all(axis=0)
        if self._gear is not None and not self._gear.may_add_busbars:  # a boundary line ends at an inner node
            self._is_circuit[:] = True
        self._circuits = np.bincount(self._ends[:, self._is_circuit].ravel(), minlength=len(network.buses))

    def named(self, splittable: Any) -> list[Station]:
        """Return the stations at these buses, or all that can be split. Refuse a named bus that cannot."""
        if isinstance(splittable, str):
            found = map(self.at, np.flatnonzero(self._is_listed & (self._circuits >= 4)).tolist())
            return [station for station in found if isinstance(station, Station)]
        stations: dict[int, Station] = {}
        for label in splittable:
            found_here = [self.at(at) if at >= 0 else "it is out of service" for at in self._positions_of(label)]
            if not (usable := {each.at: each for each in found_here if isinstance(each, Station)}):
                raise InputError(f"bus {str(label).removeprefix('bus:')} cannot be split: {found_here[0]}")
            stations |= usable
        return [stations[at] for at in sorted(stations)]

    def left_out(self) -> dict[Id, str]:
        """Return the reason for each bus in service that cannot be split, by its id."""
        reasons = {}
        for at in np.flatnonzero(self._is_listed).tolist():
            found = self.at(at) if self._circuits[at] >= 4 else "it has fewer than four branches"
            if isinstance(found, str):
                reasons[self.network.buses.id[at]] = found
        return reasons

    def count(self) -> int:
        """Return how many buses can be split."""
        if self._gear is None:
            return int(((self._circuits >= 4) & (self._obstacles == "")).sum())
        return len(self.named("all"))

    def at(self, at: int) -> Station | str:
        """Return the station at this position among the buses, or the reason why the bus cannot be split."""
        if at not in self._known:
            self._known[at] = self._station_at(at)
        return self._known[at]

    def notes(self) -> list[str]:
        """Return notes on the buses that `splittable="all"` leaves out."""
        return left_out_notes("These buses cannot be split", "splittable", self.left_out())

    def _station_at(self, at: int) -> Station | str:
        if (count := self._circuits[at]) < 4:
            return f"it has {count} branch{'es' * int(count != 1)}, and each of two busbars needs two"
        if self._obstacles[at]:
            return self._obstacles[at]
        network, rows = self.network, np.flatnonzero((self._ends == at).any(axis=0))
        units = network.generators.id[network.generators.bus == at].tolist()
        wanted = [("branches", label) for label in network.branches.id[rows].tolist()]
        wanted += [("gens", label) for label in units]
        terminals = self._plain_terminals(at, wanted) if self._gear is None else self._terminals(at, wanted)
        if isinstance(terminals, str):
            return terminals
        row_of = {network.branches.id[row]: row for row in rows[self._is_circuit[rows]].tolist()}

        def feeder(members: Iterable[Terminal], node: Node = None) -> Feeder:
            own = tuple(members)
            circuits = [row_of[each.id] for each in own if each.kind == "branches" and each.id in row_of]
            return Feeder(own, tuple(circuits), node)

        yard, nodes = None, dict[Id, set[Node]]()
        if switches := self._switches.get(at) if self._gear else None:
            by_node = _grouped(terminals, lambda terminal: terminal.node)
            yard = Yard(switches, {node: len(feeder(own).circuits) for node, own in by_node.items()})
            feeders = [feeder((t for node in own for t in by_node[node]), key) for key, own in yard.groups.items()]
            for node in (node for node in self._nodes[at] if node in self._gear.bus_of):
                nodes.setdefault(self._gear.bus_of[node], set()).add(node)
        elif self._gear is None or self._gear.may_add_busbars:
            key = (lambda terminal: terminal[:2]) if self._gear is None else (lambda terminal: terminal.id)
            feeders = [feeder(own) for own in _grouped(terminals, key).values()]
        else:
            return "it has no switches that could part it"
        feeders.sort(key=lambda each: not self._slacks.intersection(each.ids("gens")))
        station = Station(at, tuple(feeders), *self._limits(at, terminals), yard, nodes)
        if not any(map(station.allows, station.assignments(np.random.default_rng(0)))):
            return "its switches cannot make two busbars with two branches each"
        return station

    def _positions_of(self, label: Id) -> list[int]:
        """Return the position of a bus, or the positions of the buses in a voltage level."""
        text = str(label).strip()
        if text not in self._directory:
            shown = self.network.listing.id[0]
            raise InputError(f"{self.network.name} has no bus {label} to split; ids look like {shown}")
        return sorted(self._directory[text], reverse=True)

    @functools.cached_property
    def _directory(self) -> dict[str, set[int]]:
        found, position = defaultdict(set), self._position
        for bus, level in self._gear.levels.items() if self._gear else ():
            found[str(level).strip()].add(position.get(bus, -1))
        sections = {label: parts[0] for label, parts in self.network.given.parts.items() if parts[0] in position}
        for label, bus in (sections | {bus: bus for bus in position}).items():
            found |= dict.fromkeys((str(label).strip(), str(label).removeprefix("bus:")), {position[bus]})  # noqa: RUF024
        return dict(found)

    @functools.cached_property
    def _obstacles(self) -> Array:
        """For each bus, the reason that rules out a split, or an empty text."""
        buses, branches = self.network.buses, self.network.branches
        found = np.full(len(buses), "", object)
        island, fixed = graph.islands(len(buses), *self._ends)[1], ~np.isnan(buses.va_fixed)
        found[fixed & (np.bincount(island, fixed)[island] > 1)] = "it is one of several buses whose angle is fixed"
        for row in np.flatnonzero(branches.ideal | (branches.from_bus == branches.to_bus)):
            what = "has no impedance" if branches.ideal[row] else "has both its ends there"
            found[self._ends[:, row]] = f"its branch {branches.id[row]} {what}"
        for bus, reason in self._gear.obstacles.items() if self._gear else ():
            if self._position.get(bus, -1) >= 0:
                found[self._position[bus]] = reason
        return found

    @functools.cached_property
    def _slacks(self) -> set[Id]:
        """The slack units. They stay at the first busbar, which keeps the reference angle."""
        network, units = self.network, self.network.generators
        at_reference = ~np.isnan(network.buses.va_fixed)[units.bus] & (units.p_max > units.p_min)
        return {*(network.given.slacks or units.id[at_reference])}

    def _plain_terminals(self, at: int, wanted: list[tuple[str, Id]]) -> list[Terminal]:
        """Return the terminals of a bus whose source knows only one load and one shunt there, both with its id."""
        buses = self.network.buses
        terminals = [Terminal(label, kind, at) for kind, label in wanted]
        if buses.load[at] or str(buses.id[at]) in self._varying:
            terminals.append(Terminal(buses.id[at], "loads", at, load=buses.load[at]))
        if buses.shunt[at]:
            terminals.append(Terminal(buses.id[at], "shunts", at, shunt=buses.shunt[at]))
        return terminals

    def _terminals(self, at: int, wanted: list[tuple[str, Id]]) -> list[Terminal] | str:
        """Return the source's terminals at a bus with their present powers, or the reason why they do not add up."""
        network, present = self.network, set(wanted)
        found = []
        for terminal in self._at_bus.get(at, ()):
            each = _at_present_step(network, terminal)
            if each.kind == "loads" and ("gens", each.id) in present:
                each = each._replace(kind="gens")
            draws_power = each.load or each.shunt or self._drawn.get(each.id)
            may_draw_power = each.id in network.given.fixed_units or str(each.id) in self._varying
            if (each.kind, each.id) in present or draws_power or may_draw_power:
                found.append(each)
        ends = [each.id for each in self._at_bus.get(at, ()) if each.kind == "branches"]
        if loops := [label for label in dict.fromkeys(ends) if ends.count(label) > 1 and label not in self._spare]:
            return f"its branch {loops[0]} has both its ends there"
        if lacking := [label for kind, label in wanted if (kind, label) not in {each[1::-1] for each in found}]:
            return f"its switches do not connect {some(lacking)} at present"
        loads = self._present_loads(at, found)
        if loads is None or not _are_equal(sum(each.shunt for each in found), network.buses.shunt[at]):
            return "its load or its shunt is not the sum of elements that can be moved"
        return [each._replace(load=load) for each, load in zip(found, loads, strict=True)]

    def _present_loads(self, at: int, terminals: list[Terminal]) -> list[complex] | None:
        """Return what each terminal draws now, or None if that cannot be told.

        A period sets each load by its id. Any other edit of the bus's load is taken to scale all its elements alike.
        """
        total, common_factor = self.network.buses.load[at], self.network.given.load_factor
        as_read = sum(each.load for each in terminals)
        factor = (total / as_read).real if as_read else common_factor
        scaled = [factor * each.load for each in terminals]
        by_id = [self._drawn.get(each.id, common_factor * each.load) for each in terminals]
        if _are_equal(sum(by_id), total) and not _are_equal(by_id, scaled):
            return by_id
        return scaled if _are_equal(sum(scaled), total) else None

    @functools.cached_property
    def _drawn(self) -> dict[Id, complex]:
        return {label: power for label, (_, power) in drawn_by(self.network).items()}

    def _limits(self, at: int, terminals: list[Terminal]) -> tuple[float, float]:
        """Return the voltage limits of the source's buses, unless the network's have been changed since."""
        buses, stated = self.network.buses, self._gear.limits if self._gear else {}
        now = float(buses.vm_min[at]), float(buses.vm_max[at])
        own = [stated[bus] for bus in self.network.listing.id[self.network.listing.position == at] if bus in stated]
        if not own:
            return now
        low, high = max(low for low, _ in own), min(high for _, high in own)
        least, most = max(each.vm_min for each in terminals), min(each.vm_max for each in terminals)
        if least == most == now[0] == now[1]:  # a setpoint holds, even outside the limits
            return min(low, least), max(high, most)
        return (low, high) if (max(low, least), min(high, most)) == now else now

    @functools.cached_property
    def _parts(self) -> tuple[dict[Node, int], dict[int, int]]:
        """The part that closed switches join each node to, and the bus of each part that is energised."""
        gear = self._gear
        nodes = [*gear.bus_of, *(each.node for each in gear.terminals), *(n for s in gear.switches for n in s[1:3])]
        number = {node: at for at, node in enumerate(dict.fromkeys(nodes))}
        ends = np.array([(number[s.one], number[s.two]) for s in gear.switches if s.closed], int).reshape(-1, 2)
        part = dict(zip(number, graph.islands(len(number), *ends.T)[1].tolist(), strict=True))
        buses = ((part[node], self._position.get(bus, -1)) for node, bus in gear.bus_of.items())
        return part, {key: at for key, at in buses if at >= 0}

    @functools.cached_property
    def _nodes(self) -> dict[int, list[Node]]:
        part, bus = self._parts
        return _grouped(part, lambda node: bus.get(part[node], -1))

    @functools.cached_property
    def _at_bus(self) -> dict[int, list[Terminal]]:
        part, bus = self._parts
        return _grouped(self._gear.terminals, lambda terminal: bus.get(part[terminal.node], -1))

    @functools.cached_property
    def _switches(self) -> dict[int, list[Switch]]:
        """The switches of each bus. A spare busbar without equipment serves the first bus that can reach it."""
        part, owner = self._parts[0], dict(self._parts[1])
        occupied = {part[terminal.node] for terminal in self._gear.terminals}
        near = defaultdict(list)
        for switch in (each for each in self._gear.switches if not each.closed):
            near[part[switch.one]].append(part[switch.two])
            near[part[switch.two]].append(part[switch.one])
        for start in sorted(owner, key=lambda key: -self._circuits[owner[key]]):
            for key in (reached := [start]):
                spare = [other for other in dict.fromkeys(near[key]) if other not in owner and other not in occupied]
                owner |= dict.fromkeys(spare, owner[start])
                reached += spare
        within = (s for s in self._gear.switches if owner.get(part[s.one], -1) == owner.get(part[s.two], -2))
        return _grouped(within, lambda switch: owner[part[switch.one]])


def split_notes(network: Network) -> list[str]:
    """Return notes on the buses that `splittable="all"` leaves out, for a network without second busbars."""
    return Stations(network).notes()


def _at_present_step(network: Network, terminal: Terminal) -> Terminal:
    """Return the terminal with the admittance that it has now, if it is a shunt that has been switched."""
    if terminal.kind != "shunts" or terminal.id not in network.given.shunt_steps:
        return terminal
    steps = network.given.regulators().shunts[terminal.id]
    return terminal._replace(shunt=complex(steps.admittances[network.given.shunt_steps[terminal.id] - steps.lowest]))


def _are_equal(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, 1e-9, 1e-10))


def _grouped(items: Iterable[Any], key: Any) -> dict[Any, list[Any]]:
    found = defaultdict(list)
    for item in items:
        found[key(item)].append(item)
    return dict(found)


def moved_ids(feeders: Iterable[Feeder]) -> dict[str, list[Id]]:
    """Return the ids of the elements of these feeders, by kind."""
    own = list(feeders)
    return {kind: list(dict.fromkeys(label for feeder in own for label in feeder.ids(kind))) for kind in KINDS}
