"""Which topologies a switching problem allows."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.point import splits


@attrs.frozen(eq=False, kw_only=True)
class Switching:
    network: Network
    closed: Array  # per branch: must stay closed
    opened: Array  # per branch: must be open
    unit: Array  # per branch: the first of the branches that it switches together with
    max_open: int

    @functools.cached_property
    def free_units(self) -> Array:
        return np.unique(self.unit[~self.closed & ~self.opened])

    def within(self, region: Array, closed: Array) -> "Switching":
        """The topologies that agree with `closed` outside a region."""
        return attrs.evolve(self, closed=self.closed | (closed & ~region), opened=self.opened | (~closed & ~region))

    def allows(self, closed: Array) -> bool:
        fixed = closed[self.closed].all() and not closed[self.opened].any() and (closed == closed[self.unit]).all()
        return bool(fixed and (~closed).sum() <= self.max_open and not splits(self.network, closed))

    def flipped(self, closed: Array, units: Array | list[int]) -> Array:
        return closed ^ np.isin(self.unit, units)

    def topologies(self, closed: Array | None = None, after: int = -1) -> Iterator[Array]:
        """Every allowed topology, each after one that differs from it in a single unit."""
        closed = ~self.opened if closed is None else closed
        yield closed
        for unit in self.free_units[self.free_units > after]:
            if self.allows(child := self.flipped(closed, [unit])):
                yield from self.topologies(child, unit)

    def propagate(self, lower: Array, upper: Array) -> Array:
        """New lower bounds on the status, with bridges closed. If the grid has come apart, they cross the upper."""
        usable, branches = upper > 0.5, self.network.branches
        if splits(self.network, usable):
            return np.ones_like(lower)
        cut = graph.bridges(len(self.network.buses), branches.from_bus[usable], branches.to_bus[usable])
        return np.maximum(lower, np.isin(np.arange(len(lower)), np.flatnonzero(usable)[cut]))
