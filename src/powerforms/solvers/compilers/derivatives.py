"""The values and the sparse derivatives of a tape, by the chain rule.

The patterns follow from the tape's matrices, in time proportional to their size. A general tool has to discover and
colour them, which on 10,000 buses takes longer than the solve.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, counting, pairings
from powerforms.solvers.compilers.tape import Kind, Stage, Tape

Triple = tuple[Array, Array | float, Array | float]  # a value, its first and its second derivative

_FUNCTIONS: dict[Kind, Callable[[Array], Triple]] = {
    "sin": lambda a: (value := np.sin(a), np.cos(a), -value),
    "cos": lambda a: (value := np.cos(a), -np.sin(a), -value),
    "tan": lambda a: (value := np.tan(a), 1 + value**2, 2 * value * (1 + value**2)),
    "exp": lambda a: (value := np.exp(a), value, value),
    "log": lambda a: (np.log(a), 1 / a, -1 / a**2),
    "abs": lambda a: (abs(a), np.sign(a), 0.0),
    0.0: lambda a: (np.ones(len(a)), 0.0, 0.0),
    2.0: lambda a: (a * a, 2 * a, 2.0),
}


class Derivatives:
    """The values, Jacobian, gradient and Hessian of a tape.

    Call `values` first, as the other methods work at its point. Both sparsity patterns are in column-major order.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape, width = tape, tape.outputs.shape[1]
        self._values = np.ones(width)
        # The derivatives of all values in x, as a matrix that grows stage by stage.
        starts, columns = np.r_[np.arange(tape.size + 1), tape.size], np.arange(tape.size)
        self._steps: list[_Step] = []
        for stage in tape.stages:
            self._steps.append(step := _Step(stage, starts, columns, tape.size))
            starts, columns = np.r_[starts, starts[-1] + step.ends], np.r_[columns, step.columns]
        self._derivatives = np.ones(len(columns))
        row, column, chain = _chained(tape.outputs, starts, columns, tape.size)
        order = np.argsort(column, kind="stable")
        self.jacobian_at, self._chain = (row[order], column[order]), chain[order]
        self._backward = tape.outputs.T.tocsr()
        keys = np.concatenate([np.arange(0), *(step.keys for step in self._steps)])
        keys, self._place = np.unique(keys, return_inverse=True)
        self.hessian_at = keys % tape.size, keys // tape.size  # the upper triangle

    def values(self, x: Array) -> Array:
        """Evaluate the tape at x, and return its outputs."""
        self._values[: self.tape.size] = x
        for step in self._steps:
            step.evaluate(self._values)
        return self.tape.outputs @ self._values

    def jacobian(self) -> Array:
        """Return the entries of the Jacobian, in the order of `jacobian_at`."""
        for step in self._steps:
            step.differentiate(self._derivatives)
        return self._chain @ self._derivatives

    def gradient(self, weights: Array) -> Array:
        """Return the gradient of `weights @ outputs`."""
        self._worth = self._backward @ weights
        for step in reversed(self._steps):
            self._worth += step.backward @ (self._worth[step.owner] * step.derivative)
        return self._worth[: self.tape.size]

    def hessian(self) -> Array:
        """Return the entries of the Hessian of the sum last given to `gradient`. Call `jacobian` first too."""
        terms = np.concatenate([np.zeros(0), *(step.curvatures(self._worth) for step in self._steps)])
        return np.bincount(self._place, terms, len(self.hessian_at[0])) + 0.0


class _Step:
    """One stage, with the patterns of its arguments and results."""

    def __init__(self, stage: Stage, starts: Array, columns: Array, size: int) -> None:
        self._stage, self.backward = stage, stage.matrix.T.tocsr()
        count = stage.span.stop - stage.span.start
        unary = count - stage.products
        result = np.r_[np.arange(count), np.arange(unary, count)]  # of each argument
        self.owner, self.derivative, self._curvature = stage.span.start + result, np.zeros(len(result)), np.ones(count)
        self._factors = slice(unary, count), slice(count, len(result))
        row, column, chain = _chained(stage.matrix, starts, columns, size)
        order = np.argsort(result[row], kind="stable")
        self._row, self.columns, self._chain = row[order], column[order], chain[order]
        self.ends = np.bincount(result[row], minlength=count).cumsum()
        self._own = slice(len(columns), len(columns) + len(row))

        partner = np.r_[np.arange(unary), np.arange(count, len(result))]
        node, left, right = pairings(np.searchsorted(row, np.arange(len(result) + 1)), np.arange(count), partner)
        kept = (node >= unary) | (left <= right)
        node, left, right, place = node[kept], left[kept], right[kept], np.argsort(order)
        self.keys = np.maximum(column[left], column[right]) * size + np.minimum(column[left], column[right])
        self._pairs = node, place[left], place[right], 1.0 + ((node >= unary) & (column[left] == column[right]))

    def evaluate(self, values: Array) -> None:
        arguments, results, (first, second) = self._stage.matrix @ values, values[self._stage.span], self._factors
        for kind, at in self._stage.functions:
            known = _FUNCTIONS.get(kind)
            results[at], self.derivative[at], self._curvature[at] = (
                known(arguments[at]) if known else _power(arguments[at], float(kind))
            )
        results[first] = arguments[first] * arguments[second]
        self.derivative[first], self.derivative[second] = arguments[second], arguments[first]

    def differentiate(self, derivatives: Array) -> None:
        self._inner = self._chain @ derivatives[: self._own.start]
        derivatives[self._own] = self.derivative[self._row] * self._inner

    def curvatures(self, worth: Array) -> Array:
        node, left, right, factor = self._pairs
        return (worth[self._stage.span] * self._curvature)[node] * self._inner[left] * self._inner[right] * factor


def _power(a: Array, power: float) -> Triple:
    return a**power, power * a ** (power - 1), power * (power - 1) * a ** (power - 2)


def _chained(matrix: sp.csr_array, starts: Array, columns: Array, size: int) -> tuple[Array, Array, sp.csr_array]:
    """Return the pattern of `matrix @ derivatives` by rows, and the map from the derivatives' entries to its own."""
    entries = matrix.tocoo()
    counts = np.diff(starts)[entries.col]
    link = np.repeat(np.arange(entries.nnz), counts)
    source = starts[entries.col][link] + counting(counts)
    keys, place = np.unique(entries.row.astype(int)[link] * size + columns[source], return_inverse=True)
    return keys // size, keys % size, sp.csr_array((entries.data[link], (place, source)), (len(keys), len(columns)))
