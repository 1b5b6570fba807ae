"""Separate a point from the extreme-point polytope of a cycle, with one linear program for each cycle."""

import highspy
import numpy as np

from powerforms.arrays import Array
from powerforms.formulations.cycles import Identities
from powerforms.formulations.vertices import box_vertices
from powerforms.parallel import Shared
from powerforms.solvers.highs import linear_program

_VIOLATED = 2e-5  # the distance from the polytope, in half widths of the box, that is worth a cut


class Separator:
    """Builds a cycle's program when it is first needed. Later calls change its right-hand side alone."""

    def __init__(self, identities: Identities) -> None:
        self._identities = identities
        self._middle = (identities.lower + identities.upper) / 2
        self._half = np.maximum((identities.upper - identities.lower) / 2, 1e-6)
        size = self._half.shape[1]
        self._corners = box_vertices(-np.ones((1, size)), np.ones((1, size)))[0]
        self._programs: dict[int, tuple[highspy.Highs, Array]] = {}

    def cut(self, cycle: int, point: Array) -> tuple[Array, float] | None:
        """(a, b) with a @ x ≤ b wherever the identities hold, and a @ point > b.

        The duals give the direction. b is then worked out from the vertices, so it does not rest on their accuracy.
        """
        if cycle not in self._programs:
            self._programs[cycle] = self._build(cycle)
        program, vertices = self._programs[cycle]
        scaled, size = (point - self._middle[cycle]) / self._half[cycle], len(point)
        program.changeRowsBounds(size, np.arange(size, dtype=np.int32), scaled, scaled)
        program.run()
        if program.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        duals = np.array(program.getSolution().row_dual)[:-1]
        limit = (duals @ vertices).max()
        if duals[:size] @ scaled - limit < _VIOLATED:
            return None
        slope = duals[:size] / self._half[cycle]
        return slope, limit + slope @ self._middle[cycle]

    def _build(self, cycle: int) -> tuple[highspy.Highs, Array]:
        """The least 1-norm distance to Σ λ vertex, with Σ λ residual = 0 (at a high price if missed) and Σ λ = 1."""
        residuals = self._identities.residuals(self._middle[cycle] + self._half[cycle] * self._corners)
        vertices = np.c_[self._corners, residuals / np.maximum(abs(residuals).max(axis=0), 1e-12)].T
        rows, count = vertices.shape
        price = np.where(np.arange(rows) < self._corners.shape[1], 1.0, 1e3)
        matrix = np.block([[vertices, np.eye(rows), -np.eye(rows)], [np.ones(count), np.zeros(2 * rows)]])
        target, cost = np.r_[np.zeros(rows), 1], np.r_[np.zeros(count), price, price]
        program = linear_program(cost, matrix, (target, target), (np.zeros(len(cost)), np.full(len(cost), np.inf)))
        program.setOptionValue("presolve", "off")
        return program, vertices


def separate_cycles(source: Separator | Shared, cycles: Array, points: Array) -> list[tuple[int, Array, float]]:
    separator = source.get() if isinstance(source, Shared) else source
    cuts = ((cycle, separator.cut(cycle, point)) for cycle, point in zip(cycles.tolist(), points, strict=True))
    return [(cycle, *cut) for cycle, cut in cuts if cut is not None]
