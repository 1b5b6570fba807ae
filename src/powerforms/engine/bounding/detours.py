"""How far the angles at the ends of an open branch can drift apart, where only a few actions are allowed.

Some path of closed branches joins its ends, and the angle limits along that path add up. With any number of openings
that path may wind through the whole grid. With few, the limit is the length of the shortest such path, in the
worst case over the other openings.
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

_STAYS = -1  # in place of the group of a branch that cannot open


def with_detour_limits(bounds: Bounds, few: FewActions, regions: list[Region], clock: Clock) -> Bounds:
    """For the points whose actions are within the regions' counts. A branch gets none once the time is up."""
    detours, branches = _Detours(bounds, few, regions), bounds.network.branches
    low, high = bounds.open_min.copy(), bounds.open_max.copy()
    crowded = [group for groups, count in regions if count > BOUND.detour_actions for group in groups]
    for at in np.flatnonzero(~bounds.closed & ~np.isin(few.switching.group[few.position], crowded)):
        if clock.expired:
            break
        tail, head, group = int(branches.from_bus[at]), int(branches.to_bus[at]), detours.opened_by[at]
        taken = frozenset([group] if group != _STAYS else [])
        if (forward := detours.longest(tail, head, taken)) < math.inf:  # or the way back would fail too
            low[at], high[at] = max(low[at], -detours.longest(head, tail, taken)), min(high[at], forward)
    return attrs.evolve(bounds, open_min=low, open_max=high)


class _Detours:
    """The branches that are closed unless an action opens them. An arc i → j is as long as va_i - va_j can be."""

    def __init__(self, bounds: Bounds, few: FewActions, regions: list[Region]) -> None:
        switching, branches = few.switching, bounds.network.branches
        self._switching, self._counts = switching, [count for _, count in regions]
        self._region = {group: at for at, (groups, _) in enumerate(regions) for group in groups.tolist()}
        group = switching.group[few.position]
        may_open = ~bounds.closed & ~bounds.opened & switching.start[few.position] & np.isin(group, list(self._region))
        self.opened_by: list[int] = np.where(may_open, group, _STAYS).tolist()
        self._arcs: list[list[tuple[int, float, int]]] = [[] for _ in bounds.vm_min]
        for at in np.flatnonzero(bounds.closed | may_open):
            tail, head = int(branches.from_bus[at]), int(branches.to_bus[at])
            self._arcs[tail].append((head, max(float(bounds.angle_max[at]), 0.0), self.opened_by[at]))
            self._arcs[head].append((tail, max(-float(bounds.angle_min[at]), 0.0), self.opened_by[at]))
        self._is_possible = functools.cache(self._may_be_taken)

    def longest(self, source: int, target: int, taken: frozenset[int]) -> float:
        """The greatest shortest path that further actions can leave, or infinity if that is too hard to find.

        Further actions either spare the shortest path, or have a first branch on it that they open. If no allowed
        topology has the actions `taken`, it may be minus infinity: an empty range, as the branch is never open.
        """
        longest, waiting = -math.inf, [(taken, frozenset([_STAYS]))]
        for _ in range(BOUND.detour_paths):
            taken, spared = waiting.pop()
            length, path = self._shortest(source, target, taken)
            if length < math.inf:
                longest = max(longest, length)
            elif self._is_possible(taken):  # as a closing may join the two sides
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
        """Its length, and the groups that would open its branches. It stops at the target, unlike scipy's."""
        reached, waiting = set[int](), [(0.0, source, tuple[int, ...]())]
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
        switching = self._switching
        closed = switching.flipped(switching.start, list(groups))
        undecided = ~switching.fixed & (closed == switching.start) & (len(groups) < switching.most_actions)
        return switching.is_possible(closed & ~undecided, closed | undecided)
