"""Separate points from the convex hull of given vertices, with one linear program that is built once."""

import highspy
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime import work
from powerforms.solvers.adapters.highs import linear_program

_STRICT = 1e3  # the price of missing a coordinate that must be zero


class Polytope:
    """The hull of the columns of `vertices`, cut down to where all but the first `size` coordinates are zero."""

    def __init__(self, vertices: Array, size: int) -> None:
        self._vertices, self._size = vertices, size
        rows, count = vertices.shape
        price = np.where(np.arange(rows) < size, 1.0, _STRICT)
        matrix = np.block([[vertices, np.eye(rows), -np.eye(rows)], [np.ones(count), np.zeros(2 * rows)]])
        target, cost = np.r_[np.zeros(rows), 1], np.r_[np.zeros(count), price, price]
        self._program = linear_program(cost, matrix, (target, target), (0 * cost, np.full(len(cost), np.inf)))
        self._program.setOptionValue("presolve", "off")

    def facet_towards(self, point: Array) -> tuple[Array, float] | None:
        """Return a cut (a, b) with a @ x ≤ b on the polytope, or None if the linear program fails.

        a @ point - b is the point's distance from the polytope in the 1-norm. The duals give the direction. b is then
        computed from the vertices, so it does not depend on their accuracy.
        """
        self._program.changeRowsBounds(self._size, np.arange(self._size, dtype=np.int32), point, point)
        work.LINEAR_PROGRAM.charge(self._vertices.size)
        self._program.run()
        if self._program.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        duals = np.array(self._program.getSolution().row_dual)[:-1]
        return duals[: self._size], (duals @ self._vertices).max()
