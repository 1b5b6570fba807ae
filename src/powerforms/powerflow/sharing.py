"""A shared slack: how an island's imbalance is spread over its units, each of which stops at its limits."""

import numpy as np

from powerforms.basics.arrays import Array

_FAR = 1e6  # per unit: an imbalance that no power flow has


class Sharing:
    """Unit i moves by clip(weight_i shift, down_i, up_i). The sum of these is piecewise linear in the shift.

    `units` are the generators of one island that take a share. One that is beyond a limit goes no further.
    """

    def __init__(self, down: Array, up: Array, shares: Array, units: Array, reference: int) -> None:
        self.units, self.reference, self.weight = units, reference, shares[units]
        self._down = down[units].clip(-_FAR, 0)
        self._up = up[units].clip(0, _FAR)
        self._corners = np.unique(np.r_[self._down / self.weight, 0, self._up / self.weight])
        self._totals = np.zeros(len(self._corners))
        for room, sign in ((self._up, 1), (-self._down, -1)):
            order, far = np.argsort(room / self.weight), (sign * self._corners).clip(0)
            stopped = np.searchsorted((room / self.weight)[order], far, "right")
            moving = np.r_[np.cumsum(self.weight[order][::-1])[::-1], 0]
            self._totals += sign * (np.r_[0, np.cumsum(room[order])][stopped] + moving[stopped] * far)

    def shifts(self, totals: Array, lost: Array | None = None) -> Array:
        """Return the shift that gives each total, or comes nearest. Each column of `lost` marks the units lost."""
        shifts = np.interp(totals, self._totals, self._corners)
        for column in () if lost is None else np.flatnonzero(lost.any(axis=0)):
            gone = np.flatnonzero(lost[:, column])  # type: ignore[index]
            theirs = (self.weight[gone, None] * self._corners).clip(self._down[gone, None], self._up[gone, None])
            shifts[column] = np.interp(totals[column], self._totals - theirs.sum(axis=0), self._corners)
        return shifts

    def moves(self, shifts: Array) -> Array:
        """Return the move of each unit, with a column for each shift."""
        return (self.weight[:, None] * shifts).clip(self._down[:, None], self._up[:, None])

    def moving(self, shift: float) -> Array:
        """Mark the units that have not stopped. Without a shift, those are the units that can rise."""
        wanted = self.weight * shift
        return wanted < self._up if shift >= 0 else wanted > self._down
