"""A small interior-point method for trying many neighbours of a known solution.

A plan search makes thousands of solves that differ in a few bounds. Ipopt analyses its linear system anew for each,
and cannot give up on one that is plainly too dear. This method keeps one symbolic factorisation and stops early. It
has no line search and no restoration phase, so a failure proves nothing, and Ipopt remains the solver of record.
"""

import casadi as ca
import numpy as np
import qdldl
import scipy.sparse as sp

from powerforms.arrays import Array
from powerforms.clock import Clock
from powerforms.solvers.nonlinear import Nonlinear
from powerforms.solvers.program import Result

_PUSH = 0.05  # how far a warm start is moved off its bounds
_CENTRING = 3e-3  # the least product of gap and price at the start, in units of the largest marginal cost
_REGULARISATION = 1e-8
_TOLERANCE = 1e-7
_MAX_ITERATIONS = 40
_SCALAR_BELOW = 3000  # columns; CasADi's scalar graphs evaluate faster, but take long to build


class Newton:
    """Mehrotra's predictor and corrector on the KKT conditions, with LDLᵀ factors from QDLDL."""

    def __init__(self, model: Nonlinear) -> None:
        self.model = model
        columns, rows = len(model.lower), len(model.equal)
        duals = ca.MX.sym("duals", rows)
        gradient = ca.gradient(model.f, model.x)
        self.scale = abs(ca.Function("gradient", [model.x], [gradient])(model.start).full()).max() or 1.0
        f = model.f / self.scale
        hessian, slope = ca.hessian(f + ca.dot(duals, model.g), model.x)
        hessian, jacobian = ca.triu(hessian), ca.jacobian(model.g, model.x)
        outputs = [f, model.g, ca.densify(slope), hessian, jacobian]
        function = ca.Function("kkt", [model.x, duals], outputs)
        self._function = function.expand() if columns < _SCALAR_BELOW else function
        self._buffer, self._evaluate = self._function.buffer()
        self._x, self._y = np.zeros(columns), np.zeros(rows)
        self._outputs = [np.zeros(output.nnz()) for output in outputs]
        for index, array in enumerate((self._x, self._y)):
            self._buffer.set_arg(index, memoryview(array))
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, memoryview(array))

        # The upper triangle of [[H, Jᵀ], [J, 0]], with a full diagonal, and where each evaluated number goes in it.
        size = columns + rows
        (h_row, h_column), (j_row, j_column) = (np.array(part.sparsity().get_triplet(), int) for part in outputs[3:])
        self._row, self._column = np.r_[h_row, j_column], np.r_[h_column, j_row + columns]
        keys, place = np.unique(
            np.r_[self._column * size + self._row, np.arange(size) * (size + 1)], return_inverse=True
        )
        self._place, self._diagonal = place[:-size], place[-size:]
        self._matrix = sp.csc_matrix((np.zeros(len(keys)), (keys % size, keys // size)), (size, size))
        self._lower = sp.csr_matrix((self._matrix.data, self._matrix.indices, self._matrix.indptr), (size, size))
        self._lower.data = self._matrix.data  # the transpose, in the same memory
        self._sign = np.r_[np.ones(columns), -np.ones(rows)]
        self._matrix.data[self._diagonal] = self._sign
        self._factors = qdldl.Solver(self._matrix, upper=True)

    def solve(self, bounds: tuple[Array, Array], warm: Result, cutoff: float, clock: Clock) -> Result:
        """Go on from `warm`. Give up once the value seems sure to end above `cutoff`."""
        with np.errstate(all="ignore"):
            return self._iterate(*bounds, warm, cutoff / self.scale, clock)

    def _iterate(self, lower: Array, upper: Array, warm: Result, cutoff: float, clock: Clock) -> Result:
        assert warm.x is not None and warm.duals is not None and warm.reduced is not None
        x, y, columns = self._x, self._y, len(lower)
        value, g, slope, hessian, jacobian = self._outputs
        fixed = lower == upper
        below, above = np.flatnonzero(np.isfinite(lower) & ~fixed), np.flatnonzero(np.isfinite(upper) & ~fixed)
        bounded, side = np.r_[below, above], np.r_[np.ones(len(below)), -np.ones(len(above))]
        loose, count = np.flatnonzero(~self.model.equal), len(bounded)
        live = np.r_[~fixed, np.ones(len(y), bool)]
        kept = 1.0 * (live[self._row] & live[self._column])

        # Every bound and inequality has a gap and a price, both kept positive.
        push = _PUSH * np.minimum(1, upper - lower)
        x[:], y[:] = np.clip(warm.x, lower + push, upper - push), warm.duals / self.scale
        self._evaluate()
        gap = np.r_[side * (x[bounded] - np.r_[lower[below], upper[above]]), np.maximum(-g[loose], _PUSH)]
        price = np.maximum(np.r_[side * warm.reduced[bounded] / self.scale, y[loose]], _CENTRING / np.maximum(gap, 0.1))
        y[loose] = price[count:]
        too_dear = 0
        for _ in range(_MAX_ITERATIONS):
            self._evaluate()
            dual_residual = ~fixed * (slope - np.bincount(bounded, side * price[:count], columns))
            residual = g.copy()
            residual[loose] += gap[count:]
            duality_gap, infeasibility = gap @ price, abs(residual).max()
            if not np.isfinite(duality_gap + infeasibility):
                break
            size = max(abs(value[0]), 1e-2)
            if (
                infeasibility < 1e-7
                and duality_gap < _TOLERANCE * size
                and abs(dual_residual).max() < 1e-4 * max(1, abs(y).max())
            ):
                return Result(x.copy(), value[0] * self.scale, duals=y * self.scale, reduced=slope * self.scale)
            too_dear = too_dear + 1 if value[0] + y @ residual - duality_gap > cutoff else 0
            if too_dear >= 3 or abs(y).max() > 1e9 or clock.expired:
                break

            diagonal = np.concatenate(
                [np.bincount(bounded, price[:count] / gap[:count], columns) + fixed, np.zeros(len(y))]
            )
            diagonal[columns + loose] = -gap[count:] / price[count:]
            self._factorise(kept * np.concatenate([hessian, jacobian]), diagonal)

            def direction(target: Array, refine: int) -> tuple[Array, Array, Array]:
                """The step that moves each product of gap and price by `target`."""
                right = -np.concatenate(
                    [dual_residual - np.bincount(bounded, side * target[:count] / gap[:count], columns), residual]
                )
                right[columns + loose] -= target[count:] / price[count:]
                step = self._solve(right, refine)
                moved, priced = side * step[bounded], step[columns + loose]
                return (
                    step,
                    np.concatenate([moved, (target[count:] - gap[count:] * priced) / price[count:]]),
                    np.concatenate([(target[:count] - price[:count] * moved) / gap[:count], priced]),
                )

            _, d_gap, d_price = direction(-gap * price, 0)
            forward, backward = _room(gap, d_gap), _room(price, d_price)
            reached = (gap + forward * d_gap) @ (price + backward * d_price)
            centre = max(min((reached / duality_gap) ** 2, 0.5) * duality_gap, 0.1 * _TOLERANCE * size) / len(gap)
            step, d_gap, d_price = direction(centre - gap * price - forward * backward * d_gap * d_price, 1)
            forward, backward = 0.995 * _room(gap, d_gap), 0.995 * _room(price, d_price)
            x += forward * step[:columns]
            y += backward * step[columns:]
            gap += forward * d_gap
            price += backward * d_price
        return Result()

    def _factorise(self, entries: Array, diagonal: Array) -> None:
        data = self._matrix.data
        data[:] = 0
        data[self._place] = entries
        data[self._diagonal] += diagonal + _REGULARISATION * self._sign
        self._factors.update(self._matrix, upper=True)

    def _solve(self, right: Array, refine: int) -> Array:
        step = self._factors.solve(right)
        for _ in range(refine):
            doubled = self._matrix.data[self._diagonal] + _REGULARISATION * self._sign
            step += self._factors.solve(right - self._matrix @ step - self._lower @ step + doubled * step)
        return step


def _room(values: Array, change: Array) -> float:
    """The longest step, up to 1, that keeps the values from going negative."""
    return 1 / max(1.0, (-change / values).max(initial=0))
