"""Which buses are at their reactive limits, in the linearised grid after each of some outages."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from powerforms.basics.arrays import Array
from powerforms.powerflow.power_flow import switched

_MAX_ROUNDS = 6  # in one step; the next step goes on from there


class Stiffness:
    """dQ/d|V| among the buses that hold their voltage, in the intact grid. `rows[j]` is what moving bus j does.

    A row is worked out by `compute` when it is first needed, since most buses never meet a limit.
    """

    def __init__(self, count: int, compute: Callable[[Array], Array]) -> None:
        self.rows, self._known, self._compute = np.zeros((count, count)), np.zeros(count, bool), compute

    def times(self, moves: Array) -> Array:
        """Return the change of the reactive powers for each row of moves of the held voltages."""
        moved = np.asarray(moves.any(axis=0))
        self.learn(moved)
        return moves @ self.rows if moved.mean() > 0.3 else moves[:, moved] @ self.rows[moved]

    def learn(self, wanted: Array) -> None:
        """Work out those of the wanted rows that are not known yet."""
        new = np.flatnonzero(wanted & ~self._known)
        for first in range(0, len(new), 64):
            self.rows[new[first : first + 64]] = self._compute(new[first : first + 64])
        self._known[new] = True


class ReactiveLimits:
    """Moving the held voltages by t gives the reactive powers q + t (stiffness + `cause` `effect`).

    Each bus either reaches its setpoint within its limits, or is at a limit on that side of its setpoint. This linear
    complementarity problem is solved by switching all the buses that break it, and solving for those at a limit.
    All arrays have a row for each outage.
    """

    def __init__(
        self, stiffness: Stiffness, cause: Array, effect: Array, q_min: Array, q_max: Array, side: Array
    ) -> None:
        self._stiffness, self._cause, self._effect = stiffness, cause, effect
        self._q_min, self._q_max = q_min, q_max
        self.side = np.where(q_min == q_max, 1, side).astype(np.int8)
        self._factors: list[tuple[bytes, Array, Any, Any] | None] = [None] * len(side)

    def moves(self, outages: Array, reactive: Array, to_setpoint: Array) -> Array:
        """Return t for these outages, given q and the t that would bring each bus to its setpoint."""
        found, open_rows = np.empty_like(reactive), np.arange(len(outages))
        for _ in range(_MAX_ROUNDS):
            which, q, gap = outages[open_rows], reactive[open_rows], to_setpoint[open_rows]
            side, q_min, q_max = self.side[which], self._q_min[which], self._q_max[which]
            released = side != 0
            moves = np.where(released, 0, gap)
            if moves.any():
                q = q + self._change(which, moves)
            if released.any():
                self._stiffness.learn(released.any(axis=0))
                lacking, further = np.where(side > 0, q_max, q_min) - q, np.zeros_like(q)
                for row in np.flatnonzero(released.any(axis=1)).tolist():
                    at, factors, pivots = self._factorised(which[row], released[row])
                    further[row, at] = dgetrs(factors, pivots, lacking[row, at])[0]
                q, moves = q + self._change(which, further), moves + further
            found[open_rows] = moves
            self.side[which] = wanted = switched(side, q, moves - gap, q_min, q_max)
            open_rows = open_rows[(wanted != side).any(axis=1)]
            if not len(open_rows):
                break
        return found

    def missed(self, outages: Array, reactive: Array, to_setpoint: Array) -> Array:
        """Return by how much each outage's state breaks the complementarity, in per unit of power."""
        wanted = (reactive + 10 * to_setpoint).clip(self._q_min[outages], self._q_max[outages])
        return abs(wanted - reactive).max(axis=1)

    def _change(self, outages: Array, moves: Array) -> Array:
        return self._stiffness.times(moves) + (moves[:, None] @ self._cause[outages] @ self._effect[outages])[:, 0]

    def _factorised(self, outage: int, released: Array) -> tuple[Array, Any, Any]:
        known, key = self._factors[outage], released.tobytes()
        if known is None or known[0] != key:
            at = released.nonzero()[0]
            matrix = self._cause[outage, at] @ self._effect[outage].take(at, 1)
            matrix += self._stiffness.rows.take(at, 0).take(at, 1)
            factors, pivots, _ = dgetrf(matrix.T, overwrite_a=True)
            self._factors[outage] = known = key, at, factors, pivots
        return known[1:]
