"""The derivatives of a smooth model at a point, and its KKT matrix with one symbolic LDLᵀ factorisation."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from powerforms.basics.arrays import Array, reduce_by
from powerforms.runtime import work
from powerforms.solvers.compilers.nonlinear import Nonlinear

# QDLDL does not pivot, so no diagonal entry may be zero. A small pivot beside a large admittance y leaves rounding
# errors of y² / pivot, which drown the true curvature unless the pivot grows with y².
_LEAST_PIVOT, _MOST_PIVOT, _PIVOT_A_SQUARE = 1e-7, 1e-5, 1e-11
# The pivot also softens its row, by its product with the change of the dual. Where prices are high, that would make
# the solve creep, so it shrinks with them, up to this factor. The true curvature grows with them too.
_MOST_PRICE = 1e3
# Added curvature goes to the variables that are multiplied by others, and this share of it to the rest. A grid is
# nonconvex in its voltages, and often in one place alone; damping all its flows for that would stall the solve.
_FOR_OTHERS = 1e-3


def scale_of(model: Nonlinear) -> float:
    """Return the largest marginal cost at the starting point, and leave the derivatives evaluated there."""
    model.derivatives.values(model.start)
    return abs(model.derivatives.gradient(np.r_[1, np.zeros(len(model.equal))])).max() or 1.0


class KKT:
    """The KKT system of a model. Set `x` and the duals `y` in place, and then call `evaluate`.

    The objective is divided by `scale`.

    The linear rows where `absent` is true get no place in the matrix, and every solve must omit them.
    """

    def __init__(self, model: Nonlinear, absent: Array | None = None) -> None:
        columns, rows = len(model.lower), len(model.equal)
        self._model, self.equal = model.derivatives, model.equal
        self.scale = scale_of(model)
        self.x, self._weights = np.zeros(columns), np.r_[1 / self.scale, np.zeros(rows)]
        self.y = self._weights[1:]

        # The upper triangle of [[H, Jᵀ], [J, 0]], with a full diagonal, and where each evaluated number goes in it.
        size = columns + rows
        (h_row, h_column), (j_row, j_column) = self._model.hessian_at, self._model.jacobian_at
        present = np.r_[False, np.ones(rows, bool) if absent is None else ~absent]  # the first output is the objective
        self._in_rows = np.flatnonzero(present[j_row])
        self._row = np.r_[h_row, j_column[self._in_rows]]
        self._column = np.r_[h_column, j_row[self._in_rows] - 1 + columns]
        keys, place = np.unique(
            np.r_[self._column * size + self._row, np.arange(size) * (size + 1)], return_inverse=True
        )
        self._place, self._diagonal = place[:-size], place[-size:]
        self._upper = sp.csc_matrix((np.zeros(len(keys)), (keys % size, keys // size)), (size, size))
        self._lower = self._upper.T
        self._lower.data = self._upper.data  # the transpose, in the same memory
        self._pivots = np.clip(_PIVOT_A_SQUARE * self._largest_nearby() ** 2, _LEAST_PIVOT, _MOST_PIVOT)
        self._shift = np.r_[np.full(columns, _LEAST_PIVOT), -self._pivots]
        self._upper.data[self._diagonal] = self._shift
        self._factors = qdldl.Solver(self._upper, upper=True)
        self._kept = np.ones(len(self._row))
        self._curved = np.full(columns, _FOR_OTHERS)
        self._curved[h_row[h_row != h_column]] = self._curved[h_column[h_row != h_column]] = 1
        self._border: Any = None

    def _largest_nearby(self) -> Array:
        """Return, for each row, the largest derivative in any equation that shares a variable with it."""
        (row, column), derivatives = self._model.jacobian_at, abs(np.nan_to_num(self._model.jacobian()))
        at = self._in_rows[self.equal[row[self._in_rows] - 1]]
        row, column = row[at] - 1, column[at]
        own = reduce_by(np.maximum, row, derivatives[at], len(self.y), 0)
        return reduce_by(np.maximum, row, reduce_by(np.maximum, column, own[row], len(self.x), 0)[column], len(own), 0)

    def evaluate(self) -> None:
        """Set `value`, the rows `g`, and the `gradient` of the Lagrangian."""
        values = self._model.values(self.x)
        self.value, self.g, self.gradient = values[0] / self.scale, values[1:], self._model.gradient(self._weights)
        self._entries: Array | None = None

    def hold(self, fixed: Array, omitted: Array) -> None:
        """Leave the rows and columns of these variables and constraints empty."""
        live = ~np.r_[fixed, omitted]
        self._kept = 1.0 * (live[self._row] & live[self._column])

    def factorise(self, diagonal: Array, curvature: float) -> None:
        """Factorise the matrix, with `diagonal` added to its diagonal and `curvature` to that of the Hessian."""
        if self._entries is None:
            jacobian = self._model.jacobian()[self._in_rows]
            self._entries = self._kept * np.concatenate([self._model.hessian(), jacobian])
        data = self._upper.data
        work.KKT_FACTORISATION.charge(len(data))
        self._shift[len(self.x) :] = -self._pivots / np.clip(abs(self.y), 1, _MOST_PRICE)
        data[self._diagonal] = 0
        data[self._place] = self._entries
        data[self._diagonal] += diagonal + self._shift
        data[self._diagonal[: len(self.x)]] += curvature * self._curved
        self._factors.update(self._upper, upper=True)

    def is_convex(self) -> bool:
        """Return whether the factorised Hessian is positive definite on the null space of the constraints."""
        return bool((self._factors.factors()[1] > 0).sum() == len(self.x))

    def border(self, columns: Array, rows: Array, diagonal: Array) -> None:
        """Make the matrix [[K, Gᵀ], [G, -diagonal]], for dense rows G over some columns, by a Schur complement."""
        self._border = None
        if len(rows):
            work.KKT_SOLVE.charge(len(self._upper.data), steps=len(rows))
            unit, solved = np.zeros(self._upper.shape[0]), []
            for row in rows:
                unit[columns] = row
                solved.append(self._factors.solve(unit))
            across = np.array(solved)
            complement = lapack.dgetrf(rows @ across[:, columns].T + np.diag(diagonal))[:2]
            self._border = columns, rows, diagonal, across, complement

    def solve(self, right: Array, refine: bool) -> Array:
        """Solve the factorised system for a right side, with one step of iterative refinement if `refine`."""
        step = self._solve_once(right)
        return step + self._solve_once(right - self._times(step)) if refine else step

    def _solve_once(self, right: Array) -> Array:
        work.KKT_SOLVE.charge(len(self._upper.data))
        if self._border is None:
            return self._factors.solve(right)
        columns, rows, _, across, complement = self._border
        inner = self._factors.solve(right[: -len(rows)])
        outer = lapack.dgetrs(*complement, rows @ inner[columns] - right[-len(rows) :])[0]
        return np.concatenate([inner - outer @ across, outer])

    def _times(self, step: Array) -> Array:
        """Return the product of the matrix, without its regularisation, and a step."""
        inner, outer = step[: len(self._shift)], step[len(self._shift) :]
        product = self._upper @ inner + self._lower @ inner - (self._upper.data[self._diagonal] + self._shift) * inner
        if self._border is None:
            return product
        columns, rows, diagonal, _, _ = self._border
        product[columns] += outer @ rows
        return np.concatenate([product, rows @ inner[columns] - diagonal * outer])
