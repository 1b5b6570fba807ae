"""The identities that hold around cycles of three and four pairs. Guo, Nagarajan and Bodur."""

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.envelopes import COSINE, value_range
from powerforms.formulations.lifted import squared_range
from powerforms.formulations.qc import angle_range, product_ranges
from powerforms.model.model import Model
from powerforms.network import graph

# With X_k the complex quantity on edge k, taken the way round: (a, b, c, d) says X_a X_b = conj(X_c X_d).
# In a triangle, X_d is the real factor at the bus between a and b: 1 for E = c + js, and w for W.
_TRIANGLE = ((0, 1, 2, 1), (1, 2, 0, 2), (2, 0, 1, 0))
_SQUARE = {"cs": ((0, 2, 1, 3), (0, 1, 2, 3), (1, 2, 3, 0)), "w": ((0, 2, 1, 3),)}


@attrs.frozen(eq=False)
class Identities:
    """The identities `x @ quadratic[r] @ x + linear[r] @ x == 0` that hold on each cycle, for x within a box."""

    lower: Array  # [cycle, coordinate]
    upper: Array
    quadratic: Array
    linear: Array

    def residuals(self, x: Array) -> Array:
        """Return the left side of each identity at x, which is zero where the identity holds."""
        return np.einsum("...a,rab,...b->...r", x, self.quadratic, x, optimize=True) + x @ self.linear.T


@attrs.frozen(eq=False)
class Cycles:
    """All cycles of one length, in one space. Coordinate k of cycle c is `sign[c, k] * source[entry[c, k]]`."""

    name: str
    edges: Array  # [cycle, position] → pair
    source: cp.Expression
    entry: Array
    sign: Array
    identities: Identities

    def coordinate(self, k: int) -> cp.Expression:
        """Return coordinate k of every cycle."""
        return cp.multiply(self.sign[:, k], self.source[self.entry[:, k]])

    @property
    def open_range(self) -> tuple[Array, Array]:
        """The box widened to zero, where the coordinates of an open pair lie."""
        on_edge = np.arange(self.entry.shape[1]) < 2 * self.edges.shape[1]
        lower, upper = self.identities.lower, self.identities.upper
        return np.where(on_edge, np.minimum(lower, 0), lower), np.where(on_edge, np.maximum(upper, 0), upper)


def find_cycles(model: Model, lengths: tuple[int, ...], spaces: tuple[str, ...]) -> list[Cycles]:
    """Return the cycles of the grid with their identities, as one group for each length and space."""
    pairs, found = model.pairs, []
    for length in lengths:
        nodes, edges = graph.short_cycles(pairs.from_bus, pairs.to_bus, length)
        for space in spaces if len(edges) else ():
            if space == "cs":
                parts = [model.cos, model.sin]
                ranges = [value_range(angle_range(model), phase) for phase in (COSINE, 0)]
            else:
                parts = [model.wr, model.wi, model.w]
                ranges = [*product_ranges(model, model.pair_products), squared_range(model, np.arange(model.w.size))]
            with_buses = space == "w" and length == 3
            entry = np.hstack([edges, edges + len(pairs), *([nodes + 2 * len(pairs)] if with_buses else [])])
            sign = np.ones(entry.shape)
            sign[:, length : 2 * length] = np.where(pairs.from_bus[edges] == nodes, 1, -1)
            ends = sign * np.concatenate(ranges, axis=1)[:, entry]
            identities = Identities(ends.min(axis=0), ends.max(axis=0), *_coefficients(length, space, entry.shape[1]))
            found.append(Cycles(f"{length}-cycles in {space}", edges, cp.hstack(parts), entry, sign, identities))
    return found


def _coefficients(length: int, space: str, size: int) -> tuple[Array, Array]:
    """Return the quadratic and linear coefficients of the real and the imaginary part of each identity.

    The coordinates are the real parts, then the imaginary parts, then the buses.
    """
    unit = np.eye(size)
    edge = unit[:length] + 1j * unit[length : 2 * length]
    quadratic, linear = [], []
    for a, b, c, d in _TRIANGLE if length == 3 else _SQUARE[space]:
        if length == 3 and space == "cs":
            quadratic.append(np.outer(edge[a], edge[b]))
            linear.append(-edge[c].conj())
        else:
            quadratic.append(
                np.outer(edge[a], edge[b]) - np.outer(edge[c], unit[6 + d] if length == 3 else edge[d]).conj()
            )
            linear.append(np.zeros(size))
    return np.r_[np.real(quadratic), np.imag(quadratic)], np.r_[np.real(linear), np.imag(linear)]
