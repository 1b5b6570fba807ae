"""The trust region of a successive linearisation: how far each variable may move in one step."""

import numpy as np

from powerforms.basics.arrays import Array

_FINEST = 1e-6  # the solver needs some room
_DAMPING, _RECOVERY, _MOST_DAMPED = 0.5, 1.4, 1e-3


class MoveLimits:
    """A variable may move by `radius` times its own damping, as a share of its range. A share of 1 is no limit."""

    def __init__(self, ranges: Array, radius: float = 1.0) -> None:
        self.radius = radius
        self.were_met = False  # by the last step
        self._ranges, self._damping, self._last = ranges, np.ones(len(ranges)), np.zeros(len(ranges))

    def reach(self, columns: Array) -> Array:
        """Return how far each variable may move. Only those at `columns` are limited."""
        reach, share = np.full(len(self._ranges), np.inf), np.maximum(self.radius * self._damping[columns], _FINEST)
        reach[columns] = np.where(share < 1, share * self._ranges[columns], np.inf)
        return reach

    def stiffness(self, columns: Array, cost: float) -> Array:
        """Return the weights of a proximal term in which a move as far as the radius has this cost."""
        return 2 * cost / (self.radius * self._ranges[columns]) ** 2

    @property
    def last_length(self) -> float:
        """The length of the last step, as the radius that would just have allowed it."""
        return min(float(abs(self._last / self._damping).max(initial=0)), 1.0)

    def record(self, columns: Array, step: Array, damp: bool) -> None:
        """Note a step, and damp the variables that have turned back.

        A variable that swings to and fro has its optimum in between, which no linear constraint can show.
        """
        self.were_met = bool((abs(step) > 0.98 * self.reach(columns)[columns]).any())
        move = np.zeros(len(self._ranges))
        move[columns] = step / self._ranges[columns]
        if damp:
            noticed = abs(move) > np.maximum(0.3 * abs(self._last), 0.01 * abs(move).max(initial=0) * self._damping)
            damped = _DAMPING * np.minimum(self._damping, abs(move) / self.radius)
            recovered = np.minimum(_RECOVERY * self._damping, 1)
            self._damping = np.where((move * self._last < 0) & noticed, damped, recovered).clip(min=_MOST_DAMPED)
        self._last = move

    def widen(self, factor: float) -> None:
        """Multiply the radius by `factor`, up to 1."""
        self.radius = min(factor * self.radius, 1.0)

    def shrink(self, factor: float) -> None:
        """Set the radius to a share of the last step."""
        self.radius = max(factor * min(self.last_length or 1, self.radius), _FINEST)
