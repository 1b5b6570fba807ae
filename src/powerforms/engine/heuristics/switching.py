"""Which topologies a model allows, read from its status variables, its integer constraints and its shapes."""

import functools
from collections.abc import Iterator, Mapping

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.model.bounds import side_by_side
from powerforms.model.grids import integer_rules
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.data import Branches
from powerforms.network.point import Point
from powerforms.network.shapes import Radial, Shape
from powerforms.solvers.compilers.expressions import spans
from powerforms.solvers.compilers.linear_rules import Rules, bounds_of


@attrs.frozen(eq=False)
class TopologySlice:
    """One of a model's topologies, within the status vector of all."""

    branches: slice
    states: tuple[str, ...]  # The names of the states that share it.
    shapes: tuple[Shape, ...]

    @property
    def is_radial(self) -> bool:
        """Whether this topology must be radial."""
        return any(isinstance(shape, Radial) for shape in self.shapes)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Switching:
    """The allowed topologies of a model, side by side as the islands of one grid with one status vector.

    A group is a set of branches that flip together, and is identified by its first branch. An integer column that
    always equals a status, or its complement, follows that group. The remaining columns are the "others".
    """

    buses: int
    branches: Branches
    parts: tuple[TopologySlice, ...]
    rules: Rules
    start: Array  # For each branch, whether it is closed initially.
    fixed: Array  # For each branch, whether it must stay as in `start`.
    group: Array  # For each branch, its group.
    columns: Array  # For each branch, the position of its status among the integer columns.
    lower: Array  # The bounds of each integer column.
    upper: Array
    leader: Array  # For each integer column, the group that it follows, or -1.
    inverted: Array  # For each integer column, whether it is 1 while that group's first branch is open.
    in_sequence: bool = False  # Whether the parts follow each other in time, so that changes between them count.
    periods: int = 0  # The number of periods that share a single topology.

    @classmethod
    def of(cls, model: Model) -> "Switching | None":
        """Read the allowed topologies from a model, or return None if it has no status variables."""
        topologies = [topology for topology in model.declared.topologies if topology.status.size]
        if not topologies:
            return None
        network = side_by_side([topology.grids[0] for topology in topologies])
        slices = spans({topology.status.id: topology.status.size for topology in topologies})
        rules, place = integer_rules(model)
        columns = np.r_[tuple(place[topology.status.id] for topology in topologies)]
        lower, upper, start = bounds_of(model, model.integer_variables())
        low, high = rules.narrowed(lower, upper)
        if (low <= high).all():
            lower, upper = low, high
        leader, inverted = _ties(rules, columns, (lower == 0) & (upper == 1))
        first = start.clip(lower, upper)[columns] > 0.5
        return cls(
            buses=len(network.buses),
            branches=network.branches,
            parts=tuple(
                TopologySlice(slices[item.status.id], tuple(grid.name for grid in item.grids), tuple(item.shapes))
                for item in topologies
            ),
            rules=rules,
            start=first[leader[columns]] ^ inverted[columns],
            fixed=lower[columns] >= upper[columns],
            group=leader[columns],
            columns=columns,
            lower=lower,
            upper=upper,
            leader=leader,
            inverted=inverted,
            in_sequence=len(topologies) > 1 and model.declared.sequence == [item.status.id for item in topologies],
            periods=len(model.declared.schedule.states) if model.declared.schedule and len(topologies) == 1 else 0,
        )

    @functools.cached_property
    def free_groups(self) -> Array:
        """The groups that may flip."""
        return np.unique(self.group[~self.fixed])

    @functools.cached_property
    def others(self) -> Array:
        """A mask of the integer columns that are free and follow no status."""
        return (self.leader < 0) & (self.lower < self.upper)

    def closed_in(self, points: Mapping[str, Point]) -> Array:
        """Return the status vector of operating points, which are given by the name of their state."""
        return np.concatenate([points[part.states[0]].closed for part in self.parts])

    def within(self, area: Array, closed: Array) -> "Switching":
        """Return the topologies that agree with `closed` outside an area."""
        return attrs.evolve(self, start=np.where(area, self.start, closed), fixed=self.fixed | ~area)

    def allows(self, closed: Array) -> bool:
        """Return whether this topology satisfies the fixed statuses, the integer constraints and the shapes."""
        if (closed != self.start)[self.fixed].any():
            return False
        lower, upper = self.integer_bounds(closed, closed)
        if self.others.any():
            obeyed = (lower <= upper).all()
        else:
            obeyed = (lower[self.columns] == closed).all() and (self.rules.excess(lower) <= 0).all()
        return bool(obeyed) and all(shape.holds(closed[at]) for at, shape in self._shapes)

    def is_possible(self, closed: Array, usable: Array) -> bool:
        """Return False only if no allowed topology has all `closed` branches and none but `usable` ones."""
        lower, upper = self.rules.narrowed(*self.integer_bounds(closed, usable))
        possible = (shape.is_possible(closed[at], usable[at]) for at, shape in self._shapes)
        return bool((lower <= upper).all()) and all(possible)

    @property
    def _shapes(self) -> list[tuple[slice, Shape]]:
        return [(part.branches, shape) for part in self.parts for shape in part.shapes]

    def integer_bounds(self, closed: Array, usable: Array) -> tuple[Array, Array]:
        """Return the bounds of all integer columns, given those of each group's first branch."""
        low, high = closed[self.leader], usable[self.leader]
        lower = np.where(self.leader < 0, self.lower, np.where(self.inverted, high == 0, low))
        upper = np.where(self.leader < 0, self.upper, np.where(self.inverted, low == 0, high))
        return self.rules.narrowed(lower, upper) if self.others.any() else (lower, upper)

    def flipped(self, closed: Array, groups: Array | list[int]) -> Array:
        """Return the topology with these groups flipped."""
        marked = np.zeros(len(closed), bool)
        marked[groups] = True
        return closed ^ marked[self.group]

    def actions_in(self, closed: Array) -> Array:
        """Return the free groups whose status differs from the initial one."""
        return self.free_groups[(closed != self.start)[self.free_groups]]

    def is_full(self, closed: Array) -> bool:
        """Return whether a limit on the number of actions is reached, so that a new action must replace another."""
        counts = ~self.rules.equal & (np.diff(self.rules.matrix.indptr) > max(2, len(self.free_groups) / 2))
        return bool(counts.any() and (self.rules.excess(self.integer_bounds(closed, closed)[0])[counts] > -0.5).any())

    @functools.cached_property
    def most_actions(self) -> float:
        """The maximum number of actions under the constraints that count every flip.

        It is infinite if there is no such constraint, or if the model has other free integers.
        """
        if self.others.any() or not len(self.free_groups):
            return np.inf
        first = self.integer_bounds(self.start, self.start)[0]
        follows = np.flatnonzero(self.leader >= 0)
        flips = sp.csr_array((1 - 2 * first[follows], (follows, self.leader[follows])), (len(first), len(self.group)))
        rises = (self.rules.matrix @ flips)[:, self.free_groups]
        rows = np.flatnonzero((rises > 0).sum(axis=1) == len(self.free_groups))
        slack = (self.rules.limit - self.rules.matrix @ first)[rows] + 1e-6
        return float(np.floor(slack / rises[rows].toarray().min(axis=1)).min(initial=np.inf))

    def topologies(self, closed: Array | None = None, after: int = -1, actions: int = 0) -> Iterator[Array | None]:
        """Yield every allowed topology, with a None for each dead end so that the caller has a chance to stop."""
        closed = self.start if closed is None else closed
        yield closed if self.allows(closed) else None
        if actions >= self.most_actions:
            return
        for group in self.free_groups[self.free_groups > after]:
            child = self.flipped(closed, [group])
            undecided = ~self.fixed & (self.group > group)
            if actions + 1 == self.most_actions or self.is_possible(child & ~undecided, child | undecided):
                yield from self.topologies(child, group, actions + 1)
            else:
                yield None


def _ties(rules: Rules, columns: Array, binary: Array) -> tuple[Array, Array]:
    """Return the first branch that each integer column is tied to, and whether it is tied inversely.

    The ties are the constraints x - y = 0 and x + y = 1 between binary columns.
    """
    count, starts = len(binary), rules.matrix.indptr
    rows = np.flatnonzero(rules.equal & (np.diff(starts) == 2))
    (x, y), (a, b) = (
        np.array([part[starts[rows]], part[starts[rows] + 1]]) for part in (rules.matrix.indices, rules.matrix.data)
    )
    opposite = (a == b) & (rules.limit[rows] == a)
    tied = (opposite | ((a == -b) & (rules.limit[rows] == 0))) & binary[x] & binary[y]
    x, y = x[tied], y[tied]
    branch = np.full(count, -1)
    branch[columns] = np.arange(len(columns))
    group, roots = graph.rooted_islands(x, y, branch >= 0)
    return branch[roots][group], graph.potentials(count, x, y, 1.0 * opposite[tied], roots) % 2 == 1
