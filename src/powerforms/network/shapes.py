"""Conditions on a topology as a graph. Each serves the search, the branching and the final check alike."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.network.data import Network


class Shape(Protocol):
    """A condition on the graph of the closed branches."""

    def holds(self, closed: Array) -> bool:
        """Return whether the topology with these closed branches meets the condition."""

    def is_possible(self, closed: Array, usable: Array) -> bool:
        """Return False only if no topology with the `closed` branches and only `usable` ones meets the condition."""

    def narrowed(self, closed: Array, usable: Array) -> tuple[Array, Array]:
        """Return the masks `closed` and `usable`, tightened by what the condition implies.

        If no topology is left, some branch of the result is closed but not usable.
        """

    def cuts(self, closed: Array) -> tuple[sp.csr_array, Array]:
        """Return valid rows `matrix @ z ≥ floor`, of which this topology violates one unless it meets the condition."""


class Connected:
    """The condition that no island of the grid splits, except between its anchors."""

    def __init__(self, network: Network) -> None:
        self._buses, self._tail, self._head = len(network.buses), network.branches.from_bus, network.branches.to_bus
        self._ties = network.ties
        self._islands = self._parts(np.ones(len(self._tail), bool))[0]

    def holds(self, closed: Array) -> bool:
        """Return whether the closed branches keep every island connected."""
        return self._parts(closed)[0] == self._islands

    def is_possible(self, closed: Array, usable: Array) -> bool:
        """Return whether closing all usable branches would keep every island connected."""
        return self.holds(usable)

    def narrowed(self, closed: Array, usable: Array) -> tuple[Array, Array]:
        """Return the masks `closed` and `usable`, with every bridge among the usable branches closed."""
        if not self.holds(usable):
            return np.ones_like(closed), np.zeros_like(usable)
        return closed | (self._labels(usable) == 0), usable

    def cuts(self, closed: Array) -> tuple[sp.csr_array, Array]:
        """Return the rows Σ z ≥ 1, each over the branches that leave one connected part of this topology."""
        part = self._parts(closed)[1]
        at = np.flatnonzero(part[self._tail] != part[self._head])
        sides, row = np.unique(np.r_[part[self._tail[at]], part[self._head[at]]], return_inverse=True)
        matrix = sp.csr_array((np.ones(len(row)), (row, np.r_[at, at])), (len(sides), len(self._tail)))
        return matrix, np.ones(len(sides))

    def _parts(self, closed: Array) -> tuple[int, Array]:
        return graph.islands(self._buses, *self._edges(closed))

    def _edges(self, closed: Array) -> tuple[Array, Array]:
        return np.concatenate([self._tail[closed], self._ties[0]]), np.concatenate([self._head[closed], self._ties[1]])

    def _labels(self, closed: Array) -> Array:
        """Return the labels of `graph.cut_labels` for the closed branches, and -1 for the open ones."""
        labels = np.full(len(closed), -1)
        labels[closed] = graph.cut_labels(self._buses, *self._edges(closed))[: closed.sum()]
        return labels


class Radial(Connected):
    """The condition that the network is radial: each bus is connected to exactly one anchor, by one path."""

    def holds(self, closed: Array) -> bool:
        """Return whether the closed branches form a radial network."""
        return super().holds(closed) and self._has_no_loop(closed)

    def is_possible(self, closed: Array, usable: Array) -> bool:
        """Return whether the usable branches connect the grid, and the closed ones form no loop."""
        return super().holds(usable) and self._has_no_loop(closed)

    def narrowed(self, closed: Array, usable: Array) -> tuple[Array, Array]:
        """Return the masks `closed` and `usable`, with bridges closed and branches that would form a loop ruled out."""
        while self.is_possible(closed, usable):
            part = self._parts(closed)[1]
            fewer = usable & (closed | (part[self._tail] != part[self._head]))
            more = closed | (self._labels(fewer) == 0)
            if (more == closed).all() and (fewer == usable).all():
                return closed, usable
            closed, usable = more, fewer
        return np.ones_like(closed), np.zeros_like(usable)

    def on_loops(self, closed: Array) -> Array:
        """Return a mask of the closed branches that lie on a loop, or on a path between two anchors."""
        return self._labels(closed) > 0

    def _has_no_loop(self, closed: Array) -> bool:
        return bool(closed.sum() + len(self._ties[0]) == self._buses - self._parts(closed)[0])
