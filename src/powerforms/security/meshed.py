"""The shape of a topology in which no outage cuts a bus off from every source."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.connection import lost_sources, sources
from powerforms.powerflow.units import Units


class Meshed:
    """The requirement that no outage split a topology.

    It is judged on a graph with one more node, the root, and an edge from each source to it. It takes a connected
    topology for granted, which another shape sees to. An island that loses all its sources must stay in one piece, as
    in `Dependants.cut_off_by`.
    """

    def __init__(self, network: Network, outages: Sequence[Outage]) -> None:
        branches, fed = network.branches, np.flatnonzero(sources(network))
        self._root, self._count, self._given = len(network.buses), len(branches), network.closed_as_given
        self._tail, self._head = np.r_[branches.from_bus, fed], np.r_[branches.to_bus, np.full(len(fed), self._root)]
        self._single = np.zeros(len(self._tail), bool)  # the branches that are an outage on their own
        self._groups: list[Outage] = []
        self._island = Units.of(network).island
        self._feeding: dict[Outage, list[int]] = {}  # the edges to the root that an outage takes with its sources
        self._orphans: dict[Outage, Array] = {}  # the islands that it leaves with buses but without a source
        for outage in outages:
            if not outage.opened:
                continue
            if (outage.buses or outage.generators) and (lost := lost_sources(network, outage, fed)).any():
                self._feeding[outage] = (self._count + np.flatnonzero(lost)).tolist()
                left = np.delete(self._island, list(outage.buses))
                self._orphans[outage] = np.setdiff1d(left, self._island[fed[~lost]])
            if len(outage.opened) == 1 and not outage.buses and outage not in self._feeding:
                self._single[outage.opened] = True
            else:
                self._groups.append(outage)

    def holds(self, closed: Array) -> bool:
        """Return whether no outage splits this topology."""
        return not self._splitting(closed)

    def is_possible(self, closed: Array, usable: Array) -> bool:
        """Return whether any topology between the two can hold. A spare branch is an outage only if it closes."""
        return not any((closed | self._given)[outage.opened].all() for outage in self._splitting(usable))

    def narrowed(self, closed: Array, usable: Array) -> tuple[Array, Array]:
        """Fix what follows: of two branches that form a cut, each must be closed if the other is an outage."""
        if not self.is_possible(closed, usable):
            return np.ones_like(closed), np.zeros_like(usable)
        _, cut = np.unique(self._labels(usable), return_inverse=True)
        partners = np.bincount(cut, self._single, len(cut))[cut] - self._single
        return closed | (usable & (partners > 0)[: self._count]), usable

    def cuts(self, closed: Array) -> tuple[sp.csr_array, Array]:
        """Return Σ z ≥ 1 over the other branches that leave a part which an outage cuts off.

        For an outage that counts only once a branch is closed, the right side is that branch's z.
        """
        rows, floors = [], []
        for outage in self._splitting(closed):
            left = self._in_use(closed)
            left[self._edges(outage)] = False
            _, part = graph.islands(self._root + 1, self._tail[left], self._head[left])
            spare = [] if self._given[outage.opened].any() else [at for at in outage.opened if closed[at]][:1]
            for cut_off in self._parts_cut_off(outage, part):
                row = 1.0 * ((part[self._tail] == cut_off) != (part[self._head] == cut_off))[: self._count]
                row[outage.opened] = 0
                row[spare] = -1
                rows.append(row)
                floors.append(1.0 - len(spare))
        return sp.csr_array(np.reshape(rows, (len(rows), self._count))), np.array(floors)

    def small_cuts(self) -> tuple[sp.csr_array, Array]:
        """Return Σ z ≥ 2 over the branches of any bus, and of any two neighbours, if all of them are outages.

        Bridges do not count: they stay closed, and are no way round. A source feeds its bus like one more branch,
        which is no outage.
        """
        at = np.flatnonzero((self._labels(np.ones(self._count, bool)) != 0) & (self._tail != self._head))
        tail, head, shape = self._tail[at], self._head[at], (self._root + 1, len(self._tail))
        signed = sp.csr_array((np.repeat([1.0, -1.0], len(at)), (np.r_[tail, head], np.r_[at, at])), shape)
        first = np.unique(graph.first_parallel(self._root + 1, tail, head))
        matrix = abs(sp.vstack([signed, signed[tail[first]] + signed[head[first]]], format="csr"))
        kept = np.flatnonzero((matrix @ ~self._single == 0) & (matrix.sum(axis=1) > 0))
        return matrix[kept][:, : self._count], np.full(len(kept), 2.0)

    def _parts_cut_off(self, outage: Outage, part: Array) -> Array:
        """Return the parts without a source, except one that is all that is left of its island."""
        left, island = (np.delete(values, list(outage.buses)) for values in (part[: self._root], self._island))
        pieces = [np.unique(left[island == orphan]) for orphan in self._orphans.get(outage, ())]
        return np.setdiff1d(left, [part[self._root], *(piece[0] for piece in pieces if len(piece) == 1)])

    def _splitting(self, closed: Array) -> list[Outage]:
        """Return the outages that split a topology.

        A set of edges makes as many new parts as its cut labels have linear dependencies.
        """
        labels = self._labels(closed)
        found = [Outage(branch, (branch,)) for branch in np.flatnonzero(self._single & (labels == 0)).tolist()]
        for outage in self._groups:
            lost = [label for label in labels[self._edges(outage)].tolist() if label >= 0]
            if len(lost) - _rank(lost) > len(outage.buses) + len(self._orphans.get(outage, ())):
                found.append(outage)
        return found

    def _edges(self, outage: Outage) -> list[int]:
        """Return the edges that an outage takes. A source that is lost takes its edge to the root with it."""
        return [*outage.opened, *self._feeding.get(outage, ())]

    def _in_use(self, closed: Array) -> Array:
        return np.r_[closed, np.ones(len(self._tail) - self._count, bool)]

    def _labels(self, closed: Array) -> Array:
        """Return the labels of `graph.cut_labels`, and -1 at open branches."""
        used, labels = self._in_use(closed), np.full(len(self._tail), -1)
        labels[used] = graph.cut_labels(self._root + 1, self._tail[used], self._head[used])
        return labels


def _rank(vectors: list[int]) -> int:
    """Return the rank of bit vectors, modulo 2."""
    basis: list[int] = []
    for vector in vectors:
        for other in basis:
            vector = min(vector, vector ^ other)
        if vector:
            basis.append(vector)
    return len(basis)
