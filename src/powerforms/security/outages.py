"""Which outages count, and what hangs on a branch whose loss would split the grid."""

from collections.abc import Iterable

import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.errors import InputError
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.power_flow import Roles


def bridges_in(network: Network, closed: Array) -> Array:
    """True at each closed branch whose loss would split an island."""
    branches, found = network.branches, np.zeros(len(closed), bool)
    found[closed] = graph.bridges(len(network.buses), branches.from_bus[closed], branches.to_bus[closed])
    return found


def can_fail(network: Network) -> Array:
    """Every branch but the switches between buses, and the inner impedances of elements."""
    return ~network.branches.ideal & np.array(
        [not str(label).startswith(("switch:", "xward:")) for label in network.branches.id], bool
    )


def listed_outages(network: Network, ids: Iterable[Id] | None) -> tuple[Array, Array]:
    """The positions of the outages that split nothing in the grid as given, and of those named that do."""
    closed = network.closed_as_given
    wanted = closed & (can_fail(network) if ids is None else network.branch_mask(ids))
    for label in network.branches.id[wanted & network.branches.ideal]:
        raise InputError(f"{label} is a switch between buses, and its opening is not modelled as an outage")
    splitting = bridges_in(network, closed)
    return np.flatnonzero(wanted & ~splitting), np.flatnonzero(wanted & splitting & (ids is not None))


class Dependants:
    """For one topology: which buses each bridge would cut off.

    They are cut off from a slack that the source names, or else from the island's largest meshed part.
    """

    def __init__(self, network: Network, closed: Array) -> None:
        buses, tail, head, at = (
            len(network.buses),
            network.branches.from_bus,
            network.branches.to_bus,
            np.flatnonzero(closed),
        )
        self.bridges, slack = bridges_in(network, closed), Roles.of(network).slack
        _, part = graph.islands(buses, tail[closed & ~self.bridges], head[closed & ~self.bridges])
        _, island = graph.islands(buses, tail[at], head[at])
        rank = 1.0 * slack if network.given.slacks else np.bincount(part)[part] + 0.5 * slack
        self._forest = graph.Forest(
            buses, tail[at], head[at], rank == reduce_by(np.maximum, island, rank, buses, 0)[island]
        )
        self._above = np.r_[at, -1][self._forest.edge]  # per bus: the branch towards the root
        if network.given.slacks:  # a part with a slack of its own stays supplied
            self._above[self._forest.gathered(1 * slack) > 0] = -1

    def behind_each(self, values: Array) -> Array:
        """Per branch: the sum of the values of the buses that its loss cuts off."""
        totals = np.zeros(len(self.bridges) + 1)
        totals[self._above] = self._forest.gathered(values)
        return totals[:-1] * self.bridges

    def behind_any(self, bridges: Array) -> Array:
        """Per bus: whether the loss of one of these bridges cuts it off."""
        cut = np.r_[bridges, False][self._above]
        for bus, parent in zip(self._forest.order, self._forest.parent[self._forest.order], strict=True):
            cut[bus] |= parent >= 0 and cut[parent]
        return cut
