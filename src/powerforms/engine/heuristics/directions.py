"""Branch and bound over pairs of variables of which at most one may be positive, such as charge and discharge.

The AC model holds no integer for them, since its optimum seldom uses both. Where it does, one is held at zero.
"""

import heapq
import itertools
from collections.abc import Callable

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.point import TOLERANCE
from powerforms.solvers.program import Result

_MOST_SOLVES, _MOST_COLUMNS = 200, 100_000  # for the branching after the first dive: solves, and their sizes in all
_LEAST_GAIN = 1e-7  # a share of the value

Solve = Callable[[Array, Result], Result]  # with these columns held at zero, from this start


def overlap(pairs: Array, result: Result) -> Array:
    """Per pair, given as two rows of columns: the smaller of its values, where that is above the tolerance."""
    assert result.x is not None
    smaller = result.x[pairs].min(axis=0)
    return smaller * (smaller > TOLERANCE)


def one_way(pairs: Array, root: Result, solve: Solve) -> Result:
    """The best point found that uses no pair both ways."""
    assert root.x is not None
    best, order = _dive(pairs, root, solve), itertools.count()
    waiting = [(root.value, next(order), np.arange(0), root)]
    for _ in range(min(_MOST_SOLVES, _MOST_COLUMNS // len(root.x)) // 2):
        if not waiting or waiting[0][0] + _LEAST_GAIN * abs(waiting[0][0]) >= best.value:
            break
        _, _, held, parent = heapq.heappop(waiting)
        for column in pairs[:, overlap(pairs, parent).argmax()]:
            child = solve(more := np.r_[held, column], parent)
            if child.x is not None and overlap(pairs, child).any():
                heapq.heappush(waiting, (child.value, next(order), more, child))
            elif child.value < best.value:
                best = child
    return best


def _dive(pairs: Array, result: Result, solve: Solve) -> Result:
    """Every pair that is in use keeps its larger side."""
    held = np.arange(0)
    while result.x is not None and overlap(pairs, result).any():
        values = result.x[pairs]
        smaller = np.where(values[0] < values[1], *pairs)
        held = np.union1d(held, smaller[values.max(axis=0) > TOLERANCE])
        result = solve(held, result)
    return result
