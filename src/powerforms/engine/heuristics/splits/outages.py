"""The flows after each outage in the linear model of the split ranking, so that it favours splits that are secure."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from powerforms.basics.arrays import Array, selection
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.security.criterion import LOADING_MARGIN
from powerforms.security.scope import Scope

MOST_BRANCHES = 1000  # its matrices are dense
_BRIDGE = 1e-6  # of a branch's own stiffness: what the rest of the grid offers beside it


class LinearGrid:
    """A branch carries its `stiffness` times its angle. An ideal one counts as very stiff."""

    def __init__(self, network: Network, point: Point) -> None:
        branches, count = network.branches, len(network.buses)
        tail, head = branches.from_bus, branches.to_bus
        near, far = point.flows(network)
        self.turning = 1j * (near - branches.y_ff.conj() * point.vm[tail] ** 2)  # the slopes of both, by the angle
        self.returning = -1j * (far - branches.y_tt.conj() * point.vm[head] ** 2)
        stiffness = np.maximum(abs(self.turning.real - self.returning.real) / 2, 0.05 * abs(branches.y_ft))
        self.stiffness = np.where(branches.ideal, 10 * stiffness.max(), stiffness) * point.closed
        self.active, self.reactive = (near - far).real / 2, np.maximum(abs(near.imag), abs(far.imag))
        self.incidence = sp.csr_array(selection(tail, count) - selection(head, count))
        roots = graph.rooted_islands(tail[point.closed], head[point.closed], np.zeros(count, bool))[1]
        self._weighted = sp.csr_array(sp.diags_array(self.stiffness) @ self.incidence)
        grounded = self.incidence.T @ self._weighted + sp.diags_array(1.0 * np.isin(np.arange(count), roots))
        self._factors = splu(sp.csc_array(grounded))

    def by_injection(self, buses: Array) -> Array:
        """The change in each branch's angle, with a column for each bus."""
        return self.incidence @ self._factors.solve(selection(buses, self.incidence.shape[1]).T.toarray())

    def by_shift(self, rows: Array) -> Array:
        """The same, with a column for a phase shift in each of these branches."""
        shifts = -self.incidence @ self._factors.solve(self._weighted[rows].toarray().T)
        shifts[rows, np.arange(len(rows))] += 1
        return shifts


class LinearOutages:
    """`allowed` has the most active power of each branch, with a column for each outage of a single branch.

    It is never less than the plan itself has, which is secure: that makes up for much of this model's error.
    """

    def __init__(self, grid: LinearGrid, scope: Scope, baseline: Point | None) -> None:
        count = len(scope.network.branches)
        single = [outage.opened[0] for outage in scope.outages if len(outage.opened) == 1]
        self._grid, self._lost = grid, np.array([row for row in single if grid.stiffness[row]], int)
        self._by_shift = grid.stiffness[:, None] * grid.by_shift(self._lost)
        rating = np.r_[scope.limits.ratings.min(axis=0), np.full(len(grid.active) - count, np.inf)]
        own = _after(grid.active, self._factors(self._by_shift)[0], self._lost)
        room = np.sqrt((rating**2 - grid.reactive**2).clip(min=0))
        self.allowed = np.maximum(room[:, None], abs(own))
        if baseline is not None:
            given = LinearGrid(scope.network, baseline)
            shifts = given.stiffness[:, None] * given.by_shift(self._lost)
            before = abs(_after(given.active, self._factors(shifts)[0], self._lost))
            self.allowed[:count] = np.maximum(self.allowed[:count], before + LOADING_MARGIN * rating[:count, None])

    def _factors(self, by_shift: Array) -> tuple[Array, Array]:
        """The line outage distribution factors, and whether each outage would cut the grid in two."""
        own = by_shift[self._lost, np.arange(len(self._lost))]
        is_bridge = own <= _BRIDGE * self._grid.stiffness[self._lost]
        return -by_shift / np.where(is_bridge, np.inf, own), is_bridge

    def factors_with(self, turned: Array, stiffness: float) -> Array | None:
        """Once a coupler opens, across which a radian changes the angles by `turned`. None if that leaves a bridge."""
        flows = self._grid.stiffness * turned
        factors, is_bridge = self._factors(self._by_shift - np.outer(flows, flows[self._lost]) / stiffness)
        return None if (is_bridge & ~self._factors(self._by_shift)[1]).any() else factors

    def broken_rows(self, factors: Array, angles: Array, x: Array, most: int) -> tuple[Array, Array, Array]:
        """The limits that are broken most where the angles change by `angles @ x`: a matrix in x, and its bounds."""
        grid = self._grid
        if not len(self._lost):
            return angles[:0], np.zeros(0), np.zeros(0)
        excess = abs(_after(grid.active + grid.stiffness * (angles @ x), factors, self._lost)) - self.allowed
        worst = excess.argmax(axis=1)
        rows = np.argsort(-excess[np.arange(len(worst)), worst])[:most]
        rows = rows[excess[rows, worst[rows]] > 1e-4]
        columns, lost = worst[rows], self._lost[worst[rows]]
        share, allowed = factors[rows, columns], self.allowed[rows, columns]
        matrix = grid.stiffness[rows, None] * angles[rows] + (share * grid.stiffness[lost])[:, None] * angles[lost]
        now = grid.active[rows] + share * grid.active[lost]
        return matrix, -allowed - now, allowed - now


def _after(active: Array, factors: Array, lost: Array) -> Array:
    return active[:, None] + factors * active[lost]
