"""A convex model as matrices, compiled once and then solved with changing numbers."""

import functools
from collections.abc import Iterator

import attrs
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, reduce_by, selection
from powerforms.solvers.program import Result, Tuning

HUGE = 1e5  # a limit from here on stands for none, and would spoil a solver's scaling


@attrs.frozen(eq=False)
class Cones:
    """The cones of a model's rows, in order: equalities, inequalities, second-order cones, semidefinite cones.

    A semidefinite block is its upper triangle by columns, with off-diagonal entries times √2.
    """

    zero: int
    nonneg: int
    soc: Array
    psd: Array

    @property
    def first_psd(self) -> int:
        """The first row of the semidefinite cones."""
        return self.zero + self.nonneg + int(self.soc.sum())

    @functools.cached_property
    def soc_rows(self) -> list[Array]:
        """The rows of the second-order cones: a matrix for each size, with one cone in each line."""
        return list(_blocks(self.zero + self.nonneg, self.soc))

    @functools.cached_property
    def psd_rows(self) -> list[Array]:
        """The rows of the semidefinite cones: a matrix for each size, with one cone in each line."""
        return list(_blocks(self.first_psd, self.psd * (self.psd + 1) // 2))

    def project_dual(self, dual: Array) -> Array:
        """Return a point of the dual cone near `dual`. All cones but that of the equalities are self-dual."""
        dual = dual.copy()
        linear = slice(self.zero, self.zero + self.nonneg)
        dual[linear] = np.maximum(dual[linear], 0)
        for rows in self.soc_rows:
            dual[rows[:, 0]] = np.maximum(dual[rows[:, 0]], np.linalg.norm(dual[rows[:, 1:]], axis=1))
        for rows in self.psd_rows:
            row, column, _ = triangle(rows.shape[1])
            lowest = np.linalg.eigvalsh(unpack(dual[rows]))[:, :1]
            dual[rows[:, row == column]] -= np.minimum(lowest, 0)
        return dual


def triangle(entries: int) -> tuple[Array, Array, Array]:
    """Return the row, the column and the scale of each entry of a packed symmetric matrix."""
    row, column = np.tril_indices(int(np.sqrt(2 * entries)))
    return row, column, np.where(row == column, 1, np.sqrt(2))


def unpack(packed: Array) -> Array:
    """Return the symmetric matrices whose packed triangles are the rows of `packed`."""
    row, column, scale = triangle(packed.shape[1])
    matrices = np.zeros((len(packed), row[-1] + 1, row[-1] + 1))
    matrices[:, row, column] = matrices[:, column, row] = packed / scale
    return matrices


def _blocks(first: int, sizes: Array) -> Iterator[Array]:
    starts = first + np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        yield starts[sizes == size, None] + np.arange(size)


@attrs.frozen(eq=False, slots=False)
class Conic:
    """Minimise `c @ x + offset` subject to `b - a @ x` in the cones and `lower ≤ x ≤ upper`."""

    c: Array
    offset: float
    a: sp.csr_array
    b: Array
    cones: Cones
    lower: Array
    upper: Array
    integers: Array  # columns, in the order in which the variables were made
    columns: dict[int, slice]  # by id of the CVXPY variable
    rows: dict[int, slice]  # by id of the CVXPY constraint
    tuning: Tuning = attrs.Factory(Tuning)

    def dual_of(self, constraint: cp.Constraint, result: Result) -> Array:
        """Return a constraint's duals: a number for each row or second-order cone, or each semidefinite matrix."""
        assert result.duals is not None
        duals = result.duals[self.rows[constraint.id]]
        if isinstance(constraint, cp.PSD):
            size = constraint.expr.shape[-1]
            return unpack(duals.reshape(-1, size * (size + 1) // 2)).ravel()
        return duals.reshape(constraint.args[0].size, -1)[:, 0] if isinstance(constraint, cp.SOC) else duals

    @functools.cached_property
    def moderate(self) -> "Conic":
        """A relaxation without the huge bounds and inequalities. It is this very model if there are none."""
        rows = np.zeros(len(self.b), bool)
        linear = slice(self.cones.zero, self.cones.zero + self.cones.nonneg)
        rows[linear] = self.b[linear] >= HUGE
        if rows.any():
            rows &= self.b >= HUGE * abs(self.a).sum(axis=1)
        below, above = (np.isfinite(side) & (side >= HUGE) for side in (-self.lower, self.upper))
        below[self.integers] = above[self.integers] = False
        if not (rows.any() or below.any() or above.any()):
            return self
        return attrs.evolve(
            self,
            a=sp.csr_array(sp.diags_array(1.0 * ~rows) @ self.a),
            b=np.where(rows, 1, self.b),
            lower=np.where(below, -np.inf, self.lower),
            upper=np.where(above, np.inf, self.upper),
        )

    def with_inequalities(self, matrix: sp.sparray, limit: Array) -> "Conic":
        """Return the model with `matrix @ x ≤ limit` added. The rows of the equalities keep their numbers."""
        at = self.cones.zero + self.cones.nonneg
        narrower = attrs.evolve(
            self,
            a=sp.vstack([self.a[:at], matrix, self.a[at:]], format="csr"),
            b=np.r_[self.b[:at], limit, self.b[at:]],
            cones=attrs.evolve(self.cones, nonneg=self.cones.nonneg + len(limit)),
        )
        if "box" in self.__dict__ and np.isfinite(self.box).all():  # it still holds
            narrower.__dict__["box"] = self.box
        return narrower

    def with_cutoff(self, cutoff: float) -> "Conic":
        """Return the model with `c @ x + offset ≤ cutoff` added, if the cutoff is finite."""
        if cutoff == np.inf or self.offset == -np.inf:
            return self
        scale = abs(self.c).max() or 1.0
        return self.with_inequalities(sp.csr_array(self.c[None] / scale), np.array([(cutoff - self.offset) / scale]))

    def within(self, lower: Array, upper: Array) -> "Conic":
        """Return the model with its bounds narrowed to these."""
        narrower = attrs.evolve(self, lower=np.maximum(lower, self.lower), upper=np.minimum(upper, self.upper))
        narrower.__dict__.update(box=self.box, transposed=self.transposed)  # both still hold
        return narrower

    def bounds_with(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the bounds of all columns, with those of the integer columns replaced."""
        low, high = self.lower.copy(), self.upper.copy()
        low[self.integers], high[self.integers] = lower, upper
        return low, high

    @functools.cached_property
    def transposed(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The matrices aᵀ and |a|ᵀ."""
        return self.a.T.tocsr(), abs(self.a).T.tocsr()

    @functools.cached_property
    def whole_objective(self) -> bool:
        """Whether the objective is a whole number at every integer point."""
        terms = np.r_[self.c, self.offset]
        return bool(self.c.any() and not np.delete(self.c, self.integers).any() and (terms == terms.round()).all())

    @functools.cached_property
    def box(self) -> tuple[Array, Array]:
        """Bounds that the constraints imply for the variables that have none, by interval arithmetic."""
        zero, linear, size = self.cones.zero, self.cones.zero + self.cones.nonneg, len(self.b)
        weights = [selection(np.arange(linear), size), -selection(np.arange(zero), size)]
        for rows in self.cones.soc_rows:  # head ≥ |entry| and, from the first two entries, head ≥ 0
            heads = selection(np.repeat(rows[:, 0], rows.shape[1] - 1), size)
            weights += [heads + sign * selection(rows[:, 1:].ravel(), size) for sign in (1, -1)]
        combination = sp.vstack(weights, format="csr")
        implied = (combination @ self.a).tocoo()
        implied.eliminate_zeros()
        row, column, value, limit = implied.row, implied.col, implied.data, combination @ self.b
        lower, upper = self.lower, self.upper
        while True:
            least = value * np.where(value > 0, lower[column], upper[column])
            open_ended = np.isinf(least)
            least[open_ended] = 0
            others_finite = np.bincount(row, open_ended, len(limit))[row] == open_ended
            found = (limit[row] - np.bincount(row, least, len(limit))[row] + least) / value
            found += np.sign(value) * 1e-6 * (1 + abs(found))  # room for rounding
            above, below = others_finite & (value > 0), others_finite & (value < 0)
            new_upper = reduce_by(np.minimum, column[above], found[above], len(upper), np.inf)
            new_lower = reduce_by(np.maximum, column[below], found[below], len(lower), -np.inf)
            if not ((np.isinf(lower) & np.isfinite(new_lower)) | (np.isinf(upper) & np.isfinite(new_upper))).any():
                return lower, upper
            lower, upper = np.where(np.isinf(lower), new_lower, lower), np.where(np.isinf(upper), new_upper, upper)
