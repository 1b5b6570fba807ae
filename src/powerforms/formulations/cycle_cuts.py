"""Separate a point from the extreme-point polytope of a cycle, with one linear program for each cycle."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.cycles import Identities
from powerforms.formulations.vertices import box_vertices
from powerforms.runtime.shipping import Shared
from powerforms.solvers.methods.polytope import Polytope

_VIOLATED = 2e-5  # the distance from the polytope, in half widths of the box, that is worth a cut


class Separator:
    """A generator of cuts for cycles, which builds each cycle's polytope when it is first needed."""

    def __init__(self, identities: Identities) -> None:
        self._identities = identities
        self._middle = (identities.lower + identities.upper) / 2
        self._half = np.maximum((identities.upper - identities.lower) / 2, 1e-6)
        size = self._half.shape[1]
        self._corners = box_vertices(-np.ones((1, size)), np.ones((1, size)))[0]
        self._polytopes: dict[int, Polytope] = {}

    def cut(self, cycle: int, point: Array) -> tuple[Array, float] | None:
        """Return a cut (a, b) with a @ x ≤ b wherever the identities hold and a @ point > b, or else None."""
        middle, half = self._middle[cycle], self._half[cycle]
        if cycle not in self._polytopes:
            residuals = self._identities.residuals(middle + half * self._corners)
            vertices = np.c_[self._corners, residuals / np.maximum(abs(residuals).max(axis=0), 1e-12)].T
            self._polytopes[cycle] = Polytope(vertices, len(point))
        scaled = (point - middle) / half
        facet = self._polytopes[cycle].facet_towards(scaled)
        if facet is None or facet[0] @ scaled - facet[1] < _VIOLATED:
            return None
        slope = facet[0] / half
        return slope, facet[1] + slope @ middle


def separate_cycles(source: Separator | Shared, cycles: Array, points: Array) -> list[tuple[int, Array, float]]:
    """Return (cycle, a, b) for each cycle whose point violates a cut a @ x ≤ b."""
    separator = source.get() if isinstance(source, Shared) else source
    cuts = ((cycle, separator.cut(cycle, point)) for cycle, point in zip(cycles.tolist(), points, strict=True))
    return [(cycle, *cut) for cycle, cut in cuts if cut is not None]
