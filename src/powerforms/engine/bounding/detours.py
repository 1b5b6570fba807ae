"""Limits on the angle difference across an open branch, for problems that allow only a few actions.

Some path of closed branches (a detour) joins the ends of the branch, and the angle limits along that path add up. With
any number of openings, the path may wind through the whole grid. With few, the limit is the length of the shortest
path, in the worst case over the other openings.
"""

import functools
import heapq
import math
from collections import Counter

import attrs
import numpy as np

from powerforms.engine.bounding.choice import FewActions, Region
from powerforms.engine.bounding.settings import BOUND
from powerforms.model.bounds import Bounds
from powerforms.runtime.clock import Clock

_NEVER_OPENS = -1  # This replaces the group of a branch that cannot open.


def with_detour_limits(bounds: Bounds, few: FewActions, regions: list[Region], clock: Clock) -> Bounds:
    """Return the bounds with tighter angle limits across open branches.

    They hold for the topologies that respect each region's number of actions. Once the time is up, the remaining
    branches keep their limits.
    """
    detours = _Detours(bounds, few, regions)
    branches = bounds.network.branches
    low, high = bounds.open_min.copy(), bounds.open_max.copy()
    crowded = [group for groups, count in regions if count > BOUND.detour_actions for group in groups]
    for at in np.flatnonzero(~bounds.closed & ~np.isin(few.switching.group[few.position], crowded)):
        if clock.expired:
            break
        tail, head, group = int(branches.from_bus[at]), int(branches.to_bus[at]), detours.opened_by[at]
        taken = frozenset([group] if group != _NEVER_OPENS else [])
        forward = detours.longest(tail, head, taken)
        if forward < math.inf:  # Otherwise the search in the opposite direction would fail too.
            low[at] = max(low[at], -detours.longest(head, tail, taken))
            high[at] = min(high[at], forward)
    return attrs.evolve(bounds, open_min=low, open_max=high)


class _Detours:
    """The graph of the branches that are closed unless an action opens them.

    The length of the arc i → j is the upper limit of va_i - va_j.
    """

    def __init__(self, bounds: Bounds, few: FewActions, regions: list[Region]) -> None:
        switching, branches = few.switching, bounds.network.branches
        self._switching = switching
        self._counts = [count for _, count in regions]
        self._region = {group: at for at, (groups, _) in enumerate(regions) for group in groups.tolist()}
        group = switching.group[few.position]
        may_open = ~bounds.closed & ~bounds.opened & switching.start[few.position] & np.isin(group, list(self._region))
        self.opened_by: list[int] = np.where(may_open, group, _NEVER_OPENS).tolist()
        self._arcs: list[list[tuple[int, float, int]]] = [[] for _ in bounds.vm_min]
        for at in np.flatnonzero(bounds.closed | may_open):
            tail, head = int(branches.from_bus[at]), int(branches.to_bus[at])
            self._arcs[tail].append((head, max(float(bounds.angle_max[at]), 0.0), self.opened_by[at]))
            self._arcs[head].append((tail, max(-float(bounds.angle_min[at]), 0.0), self.opened_by[at]))
        self._is_possible = functools.cache(self._may_be_taken)

    def longest(self, source: int, target: int, taken: frozenset[int]) -> float:
        """Return the length of the shortest path in the worst case over further actions.

        Further actions either spare the shortest path or open a first branch on it, and the search enumerates these
        cases. It returns infinity if that takes too many paths. If no allowed topology includes the actions `taken`, it
        may return minus infinity. That gives an empty range, which is right because the branch is never open.
        """
        longest = -math.inf
        waiting = [(taken, frozenset([_NEVER_OPENS]))]
        for _ in range(BOUND.detour_paths):
            taken, spared = waiting.pop()
            length, path = self._shortest(source, target, taken)
            if length < math.inf:
                longest = max(longest, length)
            elif self._is_possible(taken):  # Closing a branch may reconnect the two sides.
                break
            used = Counter(self._region[group] for group in taken)
            for group in path:
                if group not in spared and used[self._region[group]] < self._counts[self._region[group]]:
                    waiting.append((taken | {group}, spared))
                spared |= {group}
            if not waiting:
                return longest
        return math.inf

    def _shortest(self, source: int, target: int, taken: frozenset[int]) -> tuple[float, tuple[int, ...]]:
        """Return the length of the shortest path, and the groups that would open its branches.

        This is Dijkstra's algorithm. Unlike SciPy's, it stops at the target.
        """
        reached: set[int] = set()
        waiting: list[tuple[float, int, tuple[int, ...]]] = [(0.0, source, ())]
        while waiting:
            length, bus, path = heapq.heappop(waiting)
            if bus == target:
                return length, path
            if bus not in reached:
                reached.add(bus)
                for other, step, group in self._arcs[bus]:
                    if other not in reached and group not in taken:
                        heapq.heappush(waiting, (length + step, other, (*path, group)))
        return math.inf, ()

    def _may_be_taken(self, groups: frozenset[int]) -> bool:
        """Return whether an allowed topology may include the actions of all these groups."""
        switching = self._switching
        closed = switching.flipped(switching.start, list(groups))
        undecided = ~switching.fixed & (closed == switching.start) & (len(groups) < switching.most_actions)
        return switching.is_possible(closed & ~undecided, closed | undecided)
