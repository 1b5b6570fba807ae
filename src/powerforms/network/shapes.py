"""Conditions on a topology as a graph. Each serves the search, the branching and the final check alike."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.network.data import Network


class Shape(Protocol):
    def holds(self, closed: Array) -> bool: ...

    def is_possible(self, closed: Array, usable: Array) -> bool:
        """False only if it fails for every topology that has the `closed` branches and none but `usable` ones."""

    def narrowed(self, closed: Array, usable: Array) -> tuple[Array, Array]:
        """The same two masks with what follows from them. Some branch is closed but not usable if nothing is left."""

    def cuts(self, closed: Array) -> tuple[sp.csr_array, Array]:
        """Valid rows `matrix @ z ≥ floor`, of which this topology breaks one unless it holds."""


class Connected:
    """No island of the grid splits, except between its anchors."""

    def __init__(self, network: Network) -> None:
        self._buses, self._tail, self._head = len(network.buses), network.branches.from_bus, network.branches.to_bus
        self._ties = network.ties
        self._islands = self._parts(np.ones(len(self._tail), bool))[0]

    def holds(self, closed: Array) -> bool:
        return self._parts(closed)[0] == self._islands

    def is_possible(self, closed: Array, usable: Array) -> bool:
        return self.holds(usable)

    def narrowed(self, closed: Array, usable: Array) -> tuple[Array, Array]:
        """A bridge must be closed."""
        if not self.holds(usable):
            return np.ones_like(closed), np.zeros_like(usable)
        return closed | (self._labels(usable) == 0), usable

    def cuts(self, closed: Array) -> tuple[sp.csr_array, Array]:
        """Σ z ≥ 1 over the branches that leave each part."""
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
        """Those of `graph.cut_labels`, and -1 at open branches."""
        labels = np.full(len(closed), -1)
        labels[closed] = graph.cut_labels(self._buses, *self._edges(closed))[: closed.sum()]
        return labels


class Radial(Connected):
    """Each bus hangs on exactly one anchor, by one path."""

    def holds(self, closed: Array) -> bool:
        return super().holds(closed) and self._has_no_loop(closed)

    def is_possible(self, closed: Array, usable: Array) -> bool:
        return super().holds(usable) and self._has_no_loop(closed)

    def narrowed(self, closed: Array, usable: Array) -> tuple[Array, Array]:
        """A bridge must be closed, and a branch that would close a loop must be open."""
        while self.is_possible(closed, usable):
            part = self._parts(closed)[1]
            fewer = usable & (closed | (part[self._tail] != part[self._head]))
            more = closed | (self._labels(fewer) == 0)
            if (more == closed).all() and (fewer == usable).all():
                return closed, usable
            closed, usable = more, fewer
        return np.ones_like(closed), np.zeros_like(usable)

    def on_loops(self, closed: Array) -> Array:
        return self._labels(closed) > 0

    def _has_no_loop(self, closed: Array) -> bool:
        return bool(closed.sum() + len(self._ties[0]) == self._buses - self._parts(closed)[0])
