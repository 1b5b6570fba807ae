"""What the breakers of a node-breaker grid can do for each branch."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import attrs

from powerforms.network.switchgear import NumberedNode as Node
from powerforms.network.switchgear import Switch

_ENDS = {
    "lines": "12",
    "2_windings_transformers": "12",
    "3_windings_transformers": "123",
    **dict.fromkeys(("boundary_lines", "busbar_sections", "loads", "generators", "batteries"), ("",)),
    **dict.fromkeys(("shunt_compensators", "static_var_compensators"), ("",)),
    **dict.fromkeys(("vsc_converter_stations", "lcc_converter_stations"), ("",)),
}
_BRANCHES = "lines", "2_windings_transformers", "boundary_lines"


@attrs.frozen
class _Link:
    to: Node
    closed: bool = True
    breaker: bool = False
    retained: bool = False


@attrs.frozen
class Bays:
    """The switches of a grid's node-breaker levels, and what they allow for each branch."""

    # Branches with an end that no breakers cut off, or only together with other equipment.
    without_breaker: frozenset[str] = frozenset()
    # By branch and end ("1", "2", or "" for a boundary line): the bus that closing the bay's breaker would join it to.
    behind_breaker: dict[tuple[str, str], str] = attrs.Factory(dict)
    switches: tuple[Switch, ...] = ()
    nodes: dict[tuple[str, str], Node] = attrs.Factory(dict)  # of each end of all equipment but busbars
    buses: dict[Node, str] = attrs.Factory(dict)  # of the bus-breaker view, at retained switches and connected ends
    sections: dict[str, Node] = attrs.Factory(dict)  # of each busbar section

    @classmethod
    def of(cls, net: Any) -> "Bays":
        """Read the bays of a pypowsybl network. They are empty if it has no node-breaker level."""
        levels = net.get_voltage_levels(attributes=["topology_kind"]).query("topology_kind == 'NODE_BREAKER'").index
        if not len(levels):
            return cls()
        station, without, behind = _Stations(net, set(levels)), set(), {}
        for (label, end), (node, connected) in station.branch_ends.items():
            if any(other != node and other in station.equipment for other in station.reach(node, breakers=False)):
                without.add(label)
            if not connected and (bus := station.bus_behind_breaker(node)):
                behind[label, end] = bus
        return cls(frozenset(without), behind, tuple(station.switches), station.nodes, station.live, station.sections)


class _Stations:
    """The graph of nodes and switches."""

    def __init__(self, net: Any, levels: set[str]) -> None:
        self.links: dict[Node, list[_Link]] = defaultdict(list)
        self.bus: dict[Node, str] = {}  # of the bus-breaker view, where it is known
        self.equipment: dict[Node, str] = {}  # its kind
        self.branch_ends: dict[tuple[str, str], tuple[Node, bool]] = {}
        self.switches: list[Switch] = []
        self.nodes: dict[tuple[str, str], Node] = {}
        self.live: dict[Node, str] = {}
        self.sections: dict[str, Node] = {}
        self._taken = set(net.get_identifiables(attributes=[]).index)
        for switch in net.get_switches(all_attributes=True).itertuples():
            if switch.voltage_level_id in levels:
                one, two = (self._node(switch.voltage_level_id, number) for number in (switch.node1, switch.node2))
                self._join(
                    one, two, not switch.open, switch.kind == "BREAKER" and not switch.fictitious, switch.retained
                )
                if not (switch.fictitious and switch.open):
                    label = None if switch.fictitious else switch.Index
                    self.switches.append(
                        Switch(label, one, two, not switch.open, switch.kind == "BREAKER", switch.retained)
                    )
                if switch.retained:
                    self.bus |= {one: switch.bus_breaker_bus1_id, two: switch.bus_breaker_bus2_id}
        self.live |= self.bus
        for level in sorted(levels):
            for wire in net.get_node_breaker_topology(level).internal_connections.itertuples():
                one, two = self._node(level, wire.node1), self._node(level, wire.node2)
                self._join(one, two)
                self.switches.append(Switch(None, one, two))
        for kind, ends in _ENDS.items():
            for end in ends:
                columns = [f"voltage_level{end}_id", f"node{end}", f"bus_breaker_bus{end}_id", f"connected{end}"]
                table = getattr(net, f"get_{kind}")(attributes=columns)[columns]
                rows = table[table[columns[0]].isin(levels)]
                for label, level, number, bus, connected in rows.itertuples(name=None):
                    node = self._node(level, number)
                    self.equipment[node], self.bus[node] = kind, bus
                    if connected:
                        self.live[node] = bus
                    if kind == "busbar_sections":
                        self.sections[label] = node
                    else:
                        self.nodes[label, end] = node
                    if kind in _BRANCHES:
                        self.branch_ends[label, end] = node, connected

    def _node(self, level: str, number: int) -> Node:
        """Return a node, with the id that a bus would have if this were its lowest node.

        The library names a bus after its level and its lowest node, and adds a count if an element has that id.
        """
        plain = f"{level}_{number}"
        names = itertools.chain([plain], (f"{plain}#{count}" for count in itertools.count()))
        return Node(level, int(number), next(name for name in names if name not in self._taken))

    def _join(self, one: Node, two: Node, *state: bool) -> None:
        self.links[one].append(_Link(two, *state))
        self.links[two].append(_Link(one, *state))

    def reach(self, start: Node, breakers: bool = True, retained: bool = True) -> Iterator[Node]:
        """Yield the nodes that closed switches join to `start`, nearest first.

        `breakers` and `retained` say whether switches of those kinds may be crossed.
        """
        queue, seen = [start], {start}
        for node in queue:
            yield node
            for link in self.links[node]:
                passable = link.closed and (breakers or not link.breaker) and (retained or not link.retained)
                if passable and link.to not in seen:
                    seen.add(link.to)
                    queue.append(link.to)

    def bus_behind_breaker(self, start: Node) -> str | None:
        """Return the bus from which one open breaker separates the node, or None unless there is exactly one."""
        beyond = [
            link.to for node in self.reach(start) for link in self.links[node] if link.breaker and not link.closed
        ]
        buses = {
            next((self.bus[near] for near in self.reach(node, retained=False) if self.bus.get(near)), None)
            for node in beyond
            if any(self.equipment.get(other) == "busbar_sections" for other in self.reach(node))
        }
        return buses.pop() if len(buses) == 1 else None
