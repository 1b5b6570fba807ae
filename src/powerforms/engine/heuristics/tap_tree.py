"""A short branch and bound over the whole steps of taps and shunts, for periods that pay for the steps between them."""

from typing import Any

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.solvers.program import Result

_NEARLY_WHOLE = 0.02  # steps
_LEAST_GAIN = 1e-7  # as a share of the cost


class TapTree:
    """Search depth first, with the cost of the continuous taps as the bound of a node.

    Each node fixes one more tap. Its positions are tried outwards from the continuous one, and a direction ends at the
    first position that cannot beat the incumbent. That is exact if the cost is convex in the positions.
    """

    def __init__(self, ac: Any, held: Array, incumbent: Result, most_solves: int, clock: Clock) -> None:
        self._ac, self._taps = ac, ac.taps
        self._held, self._incumbent = held, incumbent
        self._solves_left, self._clock = most_solves, clock

    def search(self, relaxed: Result) -> tuple[Array, Result]:
        """Return the best positions that the budget finds from the continuous solution, and their solution."""
        self._branch(np.where(self._taps.whole, np.nan, self._held), relaxed)
        return self._held, self._incumbent

    def _branch(self, held: Array, node: Result) -> None:
        assert node.x is not None
        free = np.flatnonzero(self._taps.whole & np.isnan(held))
        if not len(free):
            self._held, self._incumbent = held, node
            return
        moves = node.x[self._taps.moves]
        distance = abs(moves - moves.round())
        if distance[free].max() < _NEARLY_WHOLE:
            whole = np.where(self._taps.whole, moves.round(), held)
            if (leaf := self._solved(whole, node)) is not None:
                self._held, self._incumbent = whole, leaf
                return
        at = free[distance[free].argmax()]
        column, nearest = self._taps.moves[at], moves[at].round()
        lower, upper = self._ac.nonlinear.lower[column], self._ac.nonlinear.upper[column]
        outwards = 1 if nearest >= moves[at] else -1
        for position, step in ((nearest, outwards), (nearest - outwards, -outwards)):
            while lower <= position <= upper:
                fixed = np.where(np.arange(len(held)) == at, position, held)
                if (child := self._solved(fixed, node)) is None:
                    break
                self._branch(fixed, child)
                position += step

    def _solved(self, held: Array, warm: Result) -> Result | None:
        """Solve a node. Return None if it cannot beat the incumbent, or if the budget is spent."""
        if self._solves_left <= 0 or self._clock.expired:
            return None
        assert warm.x is not None
        self._solves_left -= 1
        cutoff = self._incumbent.value - _LEAST_GAIN * abs(self._incumbent.value)
        with self._ac.holding(held):
            found = self._ac.screen(warm.x[self._ac.integers], None, warm, cutoff)
        return found if found.x is not None and found.value < cutoff else None
