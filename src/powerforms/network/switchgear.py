"""What stands in a source's stations, and which splits the switches of a node-breaker station can make."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import attrs
import networkx as nx

Node = Hashable
Id = int | str

_COMPARED = 64  # ways to make one split, of which that with the fewest operations is taken


class NumberedNode(NamedTuple):
    """A node of a source that names each bus after its lowest node, so that operating a switch can rename buses."""

    level: str
    number: int
    bus_id: str  # of a bus whose lowest node is this one


class Terminal(NamedTuple):
    """Where an element is connected. `kind` is "branches", "gens", "loads" or "shunts"."""

    id: Id
    kind: str
    node: Node
    load: complex = 0j  # its part of its bus's load
    shunt: complex = 0j  # and of its bus's shunt
    vm_min: float = 0.0  # what it demands of its busbar
    vm_max: float = float("inf")


class Switch(NamedTuple):
    """A switch or a permanent connection between two nodes."""

    id: Id | None  # None for a permanent connection
    one: Node
    two: Node
    closed: bool = True
    breaker: bool = False
    retained: bool = False  # the source counts its two sides as two buses, even while it is closed


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Switchgear:
    """The terminals and switches of all stations of a source."""

    terminals: Sequence[Terminal]  # also of elements that are disconnected, whose nodes must stay dead
    switches: Sequence[Switch]
    bus_of: Mapping[Node, Id]  # the source's bus that a node belongs to, where that is known
    limits: Mapping[Id, tuple[float, float]] = attrs.Factory(dict)  # of such a bus, without those of its elements
    levels: Mapping[Id, Id] = attrs.Factory(dict)  # the voltage level of such a bus
    sections: Mapping[Id, Node] = attrs.Factory(dict)  # the node of each busbar section
    obstacles: Mapping[Id, str] = attrs.Factory(dict)  # why one of the source's buses cannot be split
    may_add_busbars: bool = False  # at a bus without switches


class Operations(NamedTuple):
    """The switching operations that make a split."""

    opened: tuple[Id, ...]  # the breakers last
    closed: tuple[Id, ...]
    moved: frozenset[Node]  # the nodes of the second busbar


class Renaming(NamedTuple):
    """The ids of the source's buses in a yard, before and after a split."""

    before: tuple[Id, ...]
    live_before: tuple[Id, ...]
    after: Mapping[Node, Id]  # by node
    first: tuple[Id, ...]  # the buses that make up the first busbar
    second: tuple[Id, ...]  # those of the second; any others are dead

    @property
    def vanished(self) -> list[Id]:
        """The ids that no bus has after the split."""
        return [bus for bus in self.before if bus not in self.after.values()]


class _Link(NamedTuple):
    """Switches in series."""

    one: Node
    two: Node
    switches: tuple[Switch, ...]

    @property
    def to_close(self) -> list[Switch]:
        return [switch for switch in self.switches if not switch.closed]


class Yard:
    """The switches of one bus, open or closed, and of the spare busbars next to it.

    A split is possible if its two sets of elements lie in two connected parts that share no node. The graph is first
    reduced to the nodes that matter for that. `groups` are the nodes whose elements cannot be parted, by the node
    that stands for them. `circuits` counts the branches at each node that has any element.
    """

    def __init__(self, switches: Sequence[Switch], circuits: Mapping[Node, int]) -> None:
        self._switches, joined = switches, nx.utils.UnionFind()
        for switch in switches:
            if switch.id is None:
                joined.union(switch.one, switch.two)
        self.groups: dict[Node, list[Node]] = {}
        for node in circuits:
            self.groups.setdefault(joined[node], []).append(node)
        links = [_Link(joined[each.one], joined[each.two], (each,)) for each in switches]
        self._links = self._reduced([link for link in links if link.one != link.two], circuits)
        self._near: dict[Node, set[Node]] = defaultdict(set)
        for link in self._links:
            self._near[link.one].add(link.two)
            self._near[link.two].add(link.one)
        self._free = [node for node in self._near if node not in self.groups]

    def _reduced(self, links: list[_Link], circuits: Mapping[Node, int]) -> list[_Link]:
        """Merge each dead end with under two branches into its neighbour, and switches in series into one link."""
        at: dict[Node, list[_Link]] = defaultdict(list)
        for link in links:
            at[link.one].append(link)
            at[link.two].append(link)
        waiting = list(at)
        while waiting:
            own = at.get(node := waiting.pop(), [])
            near = list(dict.fromkeys(link.two if link.one == node else link.one for link in own))
            in_series = len(own) == len(near) == 2 and node not in self.groups
            if not (in_series or (len(near) == 1 and sum(circuits[each] for each in self.groups.get(node, ())) < 2)):
                continue
            del at[node]
            through = [_Link(near[0], near[1], own[0].switches + own[1].switches)] if in_series else []
            for other in near:
                at[other] = [link for link in at[other] if link not in own] + through
            if node in self.groups:
                self.groups.setdefault(near[0], []).extend(self.groups.pop(node))
            waiting += near
        return list(dict.fromkeys(link for own in at.values() for link in own))

    def could_have_bus(self, label: Id) -> bool:
        """Return whether some state of the switches makes a bus with this id."""
        nodes = (node for switch in self._switches for node in (switch.one, switch.two))
        return any(isinstance(node, NumberedNode) and node.bus_id == label for node in nodes)

    def allows(self, moved: set[Node]) -> bool:
        """Return whether these groups can form a busbar, and the rest another."""
        return next(self._sides(moved, self.groups.keys() - moved, self._free), None) is not None

    def operations(self, moved: set[Node]) -> Operations:
        """Return the fewest switching operations that put these groups on a busbar of their own."""
        ways = islice(self._sides(moved, self.groups.keys() - moved, self._free), _COMPARED)
        opened, closed = min(map(self._operated, ways), key=lambda way: len(way[0]) + len(way[1]))
        after = [each for each in self._switches if each in closed or (each.closed and each not in opened)]
        start = self.groups[next(iter(moved))][0]
        ids = (_ids(sorted(opened, key=lambda switch: switch.breaker)), _ids(closed))
        return Operations(*ids, _reached(after, start))

    def renaming(self, moved: set[Node]) -> Renaming | None:
        """Return what the source calls the buses once these groups have moved, or None if its ids never change."""
        if not isinstance(self._switches[0].one, NumberedNode):
            return None
        operations = self.operations(moved)
        closed = [
            switch
            for switch in self._switches
            if switch.id in operations.closed or (switch.closed and switch.id not in operations.opened)
        ]
        as_given = [switch for switch in self._switches if switch.closed]
        start = next(nodes[0] for group, nodes in self.groups.items() if group not in moved)
        before, after = self._bus_ids(as_given), self._bus_ids(closed)
        return Renaming(
            before=_in_order(before, before),
            live_before=_in_order(before, _reached(as_given, start)),
            after=after,
            first=_in_order(after, _reached(closed, start)),
            second=_in_order(after, operations.moved),
        )

    def _bus_ids(self, closed: list[Switch]) -> dict[Node, Id]:
        """Return the id of each node's bus while these switches are closed."""
        graph = nx.Graph((switch.one, switch.two) for switch in closed if not switch.retained)
        graph.add_nodes_from(node for switch in self._switches for node in (switch.one, switch.two))
        ids: dict[Node, Id] = {}
        for nodes in sorted(nx.connected_components(graph), key=min):
            ids |= dict.fromkeys(nodes, min(nodes).bus_id)
        return ids

    def _sides(self, moved: set[Node], kept: set[Node], free: list[Node]) -> Iterator[set[Node]]:
        """Yield each way to share out the free nodes, as the nodes that move."""
        if not (self._joins(moved, free) and self._joins(kept, free)):
            return
        if not free:
            yield moved
            return
        yield from self._sides(moved, kept | {free[0]}, free[1:])
        yield from self._sides(moved | {free[0]}, kept, free[1:])

    def _joins(self, side: set[Node], free: list[Node]) -> bool:
        needed = side & self.groups.keys()
        reached = [next(iter(needed))]
        left = {*side, *free} - {*reached}
        for node in reached:
            reached += self._near[node] & left
            left -= self._near[node]
        return not needed & left

    def _operated(self, moved: set[Node]) -> tuple[list[Switch], list[Switch]]:
        """Return the switches to open, and those to close."""
        across = [link for link in self._links if (link.one in moved) != (link.two in moved)]
        opened = [max(link.switches, key=lambda switch: switch.breaker) for link in across if not link.to_close]
        within = sorted((link for link in self._links if link not in across), key=lambda link: -len(link.to_close))
        for link in [link for link in within if link.to_close]:
            if self._parts(rest := [other for other in within if other != link]) == 2:
                within = rest
        return opened, [switch for link in within for switch in link.to_close]

    def _parts(self, links: list[_Link]) -> int:
        joined = nx.utils.UnionFind()
        for link in links:
            joined.union(link.one, link.two)
        return len({joined[node] for node in self.groups})


def _reached(closed: Iterable[Switch], start: Node) -> frozenset[Node]:
    graph = nx.Graph((switch.one, switch.two) for switch in closed)
    graph.add_node(start)
    return frozenset(nx.node_connected_component(graph, start))


def _in_order(bus_ids: Mapping[Node, Id], nodes: Collection[Node]) -> tuple[Id, ...]:
    return tuple(dict.fromkeys(bus for node, bus in bus_ids.items() if node in nodes))


def _ids(switches: Iterable[Switch]) -> tuple[Id, ...]:
    return tuple(switch.id for switch in switches if switch.id is not None)
