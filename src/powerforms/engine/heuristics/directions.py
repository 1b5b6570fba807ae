"""Branch and bound over pairs of variables of which at most one may be positive, such as charge and discharge.

The AC model has no integer variable for such a pair, since its optimum seldom uses both. Where it does, one of the two
is held at zero.
"""

import heapq
import itertools
from collections.abc import Callable

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.point import TOLERANCE
from powerforms.solvers.program import Result

# The branching after the first dive is limited in its number of solves, and in their total number of columns.
_MOST_SOLVES = 200
_MOST_COLUMNS = 100_000
_LEAST_GAIN = 1e-7  # A node must promise to save this fraction of the cost.

Solve = Callable[[Array, Result], Result]  # It solves with these columns held at zero, from this start.


def overlap(pairs: Array, result: Result) -> Array:
    """Return the smaller value of each pair, or 0 where that is within the tolerance. `pairs` has two rows."""
    assert result.x is not None
    smaller = result.x[pairs].min(axis=0)
    return smaller * (smaller > TOLERANCE)


def one_way(pairs: Array, root: Result, solve: Solve) -> Result:
    """Return the best point found that uses no pair in both directions."""
    assert root.x is not None
    best = _dive(pairs, root, solve)
    order = itertools.count()
    waiting = [(root.value, next(order), np.arange(0), root)]
    for _ in range(min(_MOST_SOLVES, _MOST_COLUMNS // len(root.x)) // 2):
        if not waiting or waiting[0][0] + _LEAST_GAIN * abs(waiting[0][0]) >= best.value:
            break
        _, _, held, parent = heapq.heappop(waiting)
        for column in pairs[:, overlap(pairs, parent).argmax()]:
            more = np.r_[held, column]
            child = solve(more, parent)
            if child.x is not None and overlap(pairs, child).any():
                heapq.heappush(waiting, (child.value, next(order), more, child))
            elif child.value < best.value:
                best = child
    return best


def _dive(pairs: Array, result: Result, solve: Solve) -> Result:
    """Hold the smaller variable of every pair in use at zero, and solve again until no pair overlaps."""
    held = np.arange(0)
    while result.x is not None and overlap(pairs, result).any():
        values = result.x[pairs]
        smaller = np.where(values[0] < values[1], *pairs)
        held = np.union1d(held, smaller[values.max(axis=0) > TOLERANCE])
        result = solve(held, result)
    return result
