"""The derivatives of a smooth model at a point, and its KKT matrix with one symbolic LDLᵀ factorisation."""

from typing import Any

import casadi as ca
import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from powerforms.arrays import Array
from powerforms.solvers.nonlinear import Nonlinear

_REGULARISATION = 1e-8  # QDLDL does not pivot, so no diagonal entry may be zero
_SCALAR_BELOW = 3000  # columns; CasADi's scalar graphs evaluate faster, but take long to build


class KKT:
    """Set `x` and the duals `y` in place, then `evaluate`. The objective is divided by `scale`."""

    def __init__(self, model: Nonlinear) -> None:
        columns, rows = len(model.lower), len(model.equal)
        gradient = ca.Function("gradient", [model.x], [ca.gradient(model.f, model.x)])
        self.equal, self.scale = model.equal, abs(gradient(model.start).full()).max() or 1.0
        f, duals = model.f / self.scale, ca.MX.sym("duals", rows)
        hessian, slope = ca.hessian(f + ca.dot(duals, model.g), model.x)
        outputs = [f, model.g, ca.densify(slope), ca.triu(hessian), ca.jacobian(model.g, model.x)]
        function = ca.Function("kkt", [model.x, duals], outputs)
        self._function = function.expand() if columns < _SCALAR_BELOW else function
        self._buffer, self.evaluate = self._function.buffer()
        self.x, self.y = np.zeros(columns), np.zeros(rows)
        results = [np.zeros(output.nnz()) for output in outputs]
        self.value, self.g, self.slope, self._hessian, self._jacobian = results  # `slope` is the Lagrangian's
        for index, array in enumerate((self.x, self.y)):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(results):
            self._buffer.set_res(index, array.data)

        # The upper triangle of [[H, Jᵀ], [J, 0]], with a full diagonal, and where each evaluated number goes in it.
        size = columns + rows
        (h_row, h_column), (j_row, j_column) = (np.array(part.sparsity().get_triplet(), int) for part in outputs[3:])
        self._row, self._column = np.r_[h_row, j_column], np.r_[h_column, j_row + columns]
        keys, place = np.unique(
            np.r_[self._column * size + self._row, np.arange(size) * (size + 1)], return_inverse=True
        )
        self._place, self._diagonal = place[:-size], place[-size:]
        self._upper = sp.csc_matrix((np.zeros(len(keys)), (keys % size, keys // size)), (size, size))
        self._lower = self._upper.T
        self._lower.data = self._upper.data  # the transpose, in the same memory
        self._shift = _REGULARISATION * np.r_[np.ones(columns), -np.ones(rows)]
        self._upper.data[self._diagonal] = self._shift
        self._factors = qdldl.Solver(self._upper, upper=True)
        self._kept = np.ones(len(self._row))
        self._border: Any = None

    def hold(self, fixed: Array, idle: Array) -> None:
        """Leave the rows and columns of these variables and constraints empty."""
        live = ~np.r_[fixed, idle]
        self._kept = 1.0 * (live[self._row] & live[self._column])

    def factorise(self, diagonal: Array, curvature: float) -> None:
        data = self._upper.data
        data[:] = 0
        data[self._place] = self._kept * np.concatenate([self._hessian, self._jacobian])
        data[self._diagonal] += diagonal + self._shift
        data[self._diagonal[: len(self.x)]] += curvature
        self._factors.update(self._upper, upper=True)

    def is_convex(self) -> bool:
        """Whether the factorised Hessian is positive definite on the null space of the constraints."""
        return bool((self._factors.factors()[1] > 0).sum() == len(self.x))

    def border(self, columns: Array, rows: Array, diagonal: Array) -> None:
        """Make the matrix [[K, Gᵀ], [G, -diagonal]], for dense rows G over some columns, by a Schur complement."""
        self._border = None
        if len(rows):
            unit, solved = np.zeros(self._upper.shape[0]), []
            for row in rows:
                unit[columns] = row
                solved.append(self._factors.solve(unit))
            across = np.array(solved)
            complement = lapack.dgetrf(rows @ across[:, columns].T + np.diag(diagonal))[:2]
            self._border = columns, rows, diagonal, across, complement

    def solve(self, right: Array, refine: bool) -> Array:
        step = self._solve_once(right)
        return step + self._solve_once(right - self._times(step)) if refine else step

    def _solve_once(self, right: Array) -> Array:
        if self._border is None:
            return self._factors.solve(right)
        columns, rows, _, across, complement = self._border
        inner = self._factors.solve(right[: -len(rows)])
        outer = lapack.dgetrs(*complement, rows @ inner[columns] - right[-len(rows) :])[0]
        return np.concatenate([inner - outer @ across, outer])

    def _times(self, step: Array) -> Array:
        """The product with the matrix, without its regularisation."""
        inner, outer = step[: len(self._shift)], step[len(self._shift) :]
        product = self._upper @ inner + self._lower @ inner - (self._upper.data[self._diagonal] + self._shift) * inner
        if self._border is None:
            return product
        columns, rows, diagonal, _, _ = self._border
        product[columns] += outer @ rows
        return np.concatenate([product, rows @ inner[columns] - diagonal * outer])
