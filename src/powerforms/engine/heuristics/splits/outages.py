"""The flows after each outage in the linear model of the split ranking, so that it favours splits that are secure."""

import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.limits.rows import LOADING_MARGIN
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.powerflow.distribution_factors import LinearFlow, flows_after
from powerforms.security.scope import Scope

MOST_BRANCHES = 1000  # its matrices are dense


class LinearGrid(LinearFlow):
    """The AC flows around a point, as linear in the angles. A branch carries its `stiffness` times its angle.

    `turning` and `returning` are the derivatives of the complex powers at both ends. A switch counts as very stiff.
    """

    def __init__(self, network: Network, point: Point) -> None:
        branches = network.branches
        near, far = point.flows(network)
        self.turning = 1j * (near - branches.y_ff.conj() * point.vm[branches.from_bus] ** 2)
        self.returning = -1j * (far - branches.y_tt.conj() * point.vm[branches.to_bus] ** 2)
        stiffness = np.maximum(abs(self.turning.real - self.returning.real) / 2, 0.05 * abs(branches.y_ft))
        self.stiffness = np.where(branches.ideal, 10 * stiffness.max(), stiffness) * point.closed
        self.active, self.reactive = (near - far).real / 2, np.maximum(abs(near.imag), abs(far.imag))
        super().__init__(network, self.stiffness)

    def by_injection(self, buses: Array) -> Array:
        """Return the change of each branch's angle, with a column for an injection at each of these buses."""
        return self.angles(selection(buses, self.incidence.shape[1]).T.toarray())


class LinearOutages:
    """`allowed` has the most active power of each branch, with a column for each outage of a single branch.

    It is never less than the plan itself has, which is secure: that makes up for much of this model's error.
    """

    def __init__(self, grid: LinearGrid, scope: Scope, baseline: Point | None) -> None:
        count = len(scope.network.branches)
        single = [outage.opened[0] for outage in scope.outages if len(outage.opened) == 1]
        self._grid, self._lost = grid, np.array([row for row in single if grid.stiffness[row]], int)
        self._by_shift = grid.flows_by_shift(self._lost)
        lodf, self._is_bridge = grid.lodf(self._lost, self._by_shift)
        rating = np.r_[scope.limits.ratings.min(axis=0), np.full(len(grid.active) - count, np.inf)]
        room = np.sqrt((rating**2 - grid.reactive**2).clip(min=0))
        self.allowed = np.maximum(room[:, None], abs(flows_after(grid.active, lodf, self._lost)))
        if baseline is not None:
            given = LinearGrid(scope.network, baseline)
            before = abs(flows_after(given.active, given.lodf(self._lost)[0], self._lost))
            self.allowed[:count] = np.maximum(self.allowed[:count], before + LOADING_MARGIN * rating[:count, None])

    def factors_with(self, turned: Array, stiffness: float) -> Array | None:
        """Return the LODF once a coupler opens, or None if that leaves a new bridge.

        A radian across the coupler changes the angles of the branches by `turned`.
        """
        flows = self._grid.stiffness * turned
        lodf, is_bridge = self._grid.lodf(self._lost, self._by_shift - np.outer(flows, flows[self._lost]) / stiffness)
        return None if (is_bridge & ~self._is_bridge).any() else lodf

    def broken_rows(self, factors: Array, angles: Array, x: Array, most: int) -> tuple[Array, Array, Array]:
        """Return the limits that a change of the angles by `angles @ x` breaks most: a matrix in x, and its bounds."""
        grid = self._grid
        if not len(self._lost):
            return angles[:0], np.zeros(0), np.zeros(0)
        excess = abs(flows_after(grid.active + grid.stiffness * (angles @ x), factors, self._lost)) - self.allowed
        worst = excess.argmax(axis=1)
        rows = np.argsort(-excess[np.arange(len(worst)), worst])[:most]
        rows = rows[excess[rows, worst[rows]] > 1e-4]
        columns, lost = worst[rows], self._lost[worst[rows]]
        share, allowed = factors[rows, columns], self.allowed[rows, columns]
        matrix = grid.stiffness[rows, None] * angles[rows] + (share * grid.stiffness[lost])[:, None] * angles[lost]
        now = grid.active[rows] + share * grid.active[lost]
        return matrix, -allowed - now, allowed - now
