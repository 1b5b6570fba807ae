"""What an outage cuts off from the grid's sources."""

from collections.abc import Sequence

import attrs
import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.network import graph
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.units import Units


def sources(network: Network) -> Array:
    """Mark the bus of each slack that the source names, and one bus of every other island as given."""
    units, found = Units.of(network), np.zeros(len(network.buses), bool)
    found[network.generators.bus[units.slacks(units.running)]] = True
    first = np.unique(units.island, return_index=True)[1]
    found[first[np.bincount(units.island, found) == 0]] = True
    return found


def lost_sources(network: Network, outage: Outage, fed: Array) -> Array:
    """Return which of the buses `fed`, which are sources, the outage takes out or leaves without a named slack."""
    lost = np.isin(fed, outage.buses)
    named, bus = Units.of(network).named, network.generators.bus
    if named[list(outage.generators)].any():
        left = np.setdiff1d(np.flatnonzero(named), outage.generators)
        lost |= np.isin(fed, bus[named]) & ~np.isin(fed, bus[left])
    return lost


def bridges_in(network: Network, closed: Array) -> Array:
    """Mark each closed branch whose loss would split an island, even if both parts have a source."""
    branches, found = network.branches, np.zeros(len(closed), bool)
    found[closed] = graph.bridges(len(network.buses), branches.from_bus[closed], branches.to_bus[closed])
    return found


def cut_labels(network: Network, closed: Array) -> Array:
    """Return the labels of `graph.cut_labels` with all sources tied together, and -1 at open branches."""
    branches, node, fed = network.branches, np.arange(len(network.buses)), sources(network)
    node[fed] = fed.argmax()
    labels = np.full(len(closed), -1)
    labels[closed] = graph.cut_labels(len(node), node[branches.from_bus[closed]], node[branches.to_bus[closed]])
    return labels


def splits(network: Network, closed: Array, outages: Sequence[Outage]) -> Array:
    """Return, for each outage, whether it cuts off from every source a bus that is not itself lost."""
    is_bridge, found, dependants = (cut_labels(network, closed) == 0).tolist(), np.zeros(len(outages), bool), None
    for number, outage in enumerate(outages):
        opened = outage.opened
        if len(opened) > 1 or outage.buses or (opened and outage.generators):
            dependants = dependants or Dependants(network, closed)
            found[number] = dependants.cut_off_by(outage).any()
        elif opened:
            found[number] = is_bridge[opened[0]]
    return found


class Dependants:
    """For one topology: which buses each bridge, or any other outage, would cut off.

    They are cut off from the slacks that the source names, or else from the island's largest meshed part.
    """

    def __init__(self, network: Network, closed: Array) -> None:
        buses, tail, head = len(network.buses), network.branches.from_bus, network.branches.to_bus
        self._network, self._closed, self._sources, at = network, closed, sources(network), np.flatnonzero(closed)
        self.bridges = cut_labels(network, closed) == 0
        _, part = graph.islands(buses, tail[closed & ~self.bridges], head[closed & ~self.bridges])
        _, self._island = graph.islands(buses, tail[at], head[at])
        rank = 1.0 * self._sources
        if not network.given.slacks:
            alone = np.bincount(self._island, self._sources)[self._island] < 2
            rank = np.bincount(part)[part] * alone + 0.5 * self._sources
        highest = rank == reduce_by(np.maximum, self._island, rank, buses, 0)[self._island]
        self._forest = graph.Forest(buses, tail[at], head[at], highest)
        self._roots = (self._forest.parent < 0) | (highest & self._sources)
        self._above = np.r_[at, -1][self._forest.edge]  # per bus: the branch towards the root

    def behind_each(self, values: Array) -> Array:
        """Return, for each branch, the sum of the values of the buses that its loss cuts off."""
        totals = np.zeros(len(self.bridges) + 1)
        totals[self._above] = self._forest.gathered(values)
        return totals[:-1] * self.bridges

    def behind_any(self, bridges: Array) -> Array:
        """Return, for each bus, whether the loss of one of these bridges cuts it off."""
        cut = np.r_[bridges & self.bridges, False][self._above]
        for bus, parent in zip(self._forest.order, self._forest.parent[self._forest.order], strict=True):
            cut[bus] |= parent >= 0 and cut[parent]
        return cut

    def cut_off_by(self, outage: Outage) -> Array:
        """Mark the buses that the outage cuts off, without those that it takes out itself.

        An island that loses all its sources keeps its largest part.
        """
        network, left, alive = self._network, self._closed.copy(), np.ones(len(self._island), bool)
        left[outage.opened] = alive[list(outage.buses)] = False
        _, part = graph.islands(len(alive), network.branches.from_bus[left], network.branches.to_bus[left])
        named, roots = Units.of(network).named.copy(), self._roots & alive
        roots[network.generators.bus[named]] = named[list(outage.generators)] = False
        roots[network.generators.bus[named]] = True
        largest = np.argsort(-np.bincount(part, alive)[part], kind="stable")
        largest = largest[np.unique(self._island[largest], return_index=True)[1]]
        roots[largest[np.bincount(self._island, roots) == 0]] = True
        return alive & (np.bincount(part, roots)[part] == 0)

    def with_all_cut_off(self, outage: Outage) -> Outage:
        """Return the outage that also takes whatever this one cuts off, and so splits nothing."""
        branches, dead = self._network.branches, self.cut_off_by(outage)
        dead[list(outage.buses)] = True
        shares = dict(zip(outage.branches, outage.shares, strict=True))
        shares |= dict.fromkeys(np.flatnonzero(dead[branches.from_bus] | dead[branches.to_bus]).tolist(), 1.0)
        generators = {*outage.generators, *np.flatnonzero(dead[self._network.generators.bus]).tolist()}
        return attrs.evolve(
            outage,
            branches=tuple(shares),
            shares=tuple(shares.values()),
            generators=tuple(sorted(generators)),
            buses=tuple(np.flatnonzero(dead).tolist()),
        )
