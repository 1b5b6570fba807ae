"""A conic model as the interior-point method wants it, and its Newton system with one symbolic factorisation.

Each cone is eliminated into the block of the variables. A general solver keeps the cones' rows in its matrix, and
takes a Hermitian matrix as a real one of twice the order, which together make it several times as slow here.
"""

import numpy as np
import qdldl
import scipy.sparse as sp

from powerforms.basics.arrays import Array, counting, pairings, reduce_by, selection
from powerforms.runtime import work
from powerforms.solvers.compilers.conic import Conic, triangle
from powerforms.solvers.methods.cone_scaling import Hermitian, Linear, Scaling, SecondOrder

LONG = 24  # a row with more entries stays in the matrix, where it causes no fill
_EVENING = 0.35  # a cone is divided by this power of its largest entry; in full, flows would hardly count at the start
_ON_VARIABLES, _ON_ROWS, _RELATIVE = 1e-9, 1e-8, 1e-15  # regularisation, as QDLDL does not pivot


class NormalEquations:
    """Minimise c x with `a` x + s = b, over the free columns. The first `equalities` rows have s = 0.

    These rows are `rows @` those of the conic model followed by its bounds, so its dual is `rows.T @` this one's.
    """

    def __init__(self, matrix: sp.csr_array, conic: Conic) -> None:
        """Scale the rows and analyse the matrix. `matrix` has the conic model's rows and then the bounds."""
        cones, total = conic.cones, matrix.shape[0]
        counts = np.diff(matrix.indptr)
        linear = np.r_[cones.zero + np.arange(cones.nonneg), np.arange(len(conic.b), total)]
        equal = np.flatnonzero(counts[: cones.zero])
        long, short = linear[counts[linear] > LONG], linear[(counts[linear] > 0) & (counts[linear] <= LONG)]
        parts = [selection(np.r_[equal, long, short], total)]
        widths = [np.ones(parts[0].shape[0], int)]
        second_order = [rows[counts[rows].any(axis=1)] for rows in cones.soc_rows]
        second_order = [rows for rows in second_order if len(rows)]
        for rows in second_order:
            parts.append(selection(rows.ravel(), total))
            widths.append(np.full(len(rows), rows.shape[1]))
        for rows in cones.psd_rows:
            parts.append(_as_hermitian(rows, conic, total))
            widths.append(np.full(len(rows), parts[-1].shape[0] // len(rows)))
        rows_of, width = sp.vstack(parts, format="csr"), np.concatenate(widths)
        cone = np.repeat(np.arange(len(width)), width)
        unscaled = sp.csr_array(rows_of @ matrix)
        largest = reduce_by(np.maximum, np.repeat(cone, np.diff(unscaled.indptr)), abs(unscaled.data), len(width), 0)
        scale = sp.diags_array(1 / np.where(largest > 0, largest, 1)[cone] ** _EVENING)
        self.rows, self.a = sp.csr_array(scale @ rows_of), sp.csr_array(scale @ unscaled)
        self.transposed, self.equalities = self.a.T.tocsr(), len(equal)
        self._kept = len(equal) + len(long)

        ends = np.cumsum([part.shape[0] for part in parts]).tolist()
        self.spans = list(map(slice, [len(equal), *ends[:-1]], ends))
        self.cones: list[Scaling] = [Linear(len(long) + len(short))]
        self.cones += [SecondOrder(*rows.shape) for rows in second_order]
        block_row, block_column = _blocks(width)
        first = np.r_[0, np.cumsum(width[cone])]
        self.scaling = sp.csr_array((np.ones(len(block_row)), block_column, first), (len(cone), len(cone)))
        self._scaling_transposed = self.scaling.T
        self._scaling_transposed.data = self.scaling.data

        # Where each weight goes in the upper triangle, and with what factor.
        span = slice(self._kept, first[ends[len(second_order)]])
        weight, row, column, factor = _products(self.a, block_row[span], block_column[span])
        terms, weights = [(weight + len(long), row, column, factor)], span.stop - len(equal)
        for rows, count in zip(self.spans[len(self.cones) :], map(len, cones.psd_rows), strict=True):
            blocks, own = _dense_blocks(self.a[rows], count)
            self.cones.append(Hermitian(blocks))
            left, right = np.broadcast_arrays(own[:, :, None], own[:, None])
            at = np.flatnonzero((left <= right) & (left >= 0))
            terms.append((weights + at, left.ravel()[at], right.ravel()[at], np.ones(len(at))))
            weights += left.size
        self._assemble(weights, *map(np.concatenate, zip(*terms, strict=True)))
        self.unit = np.concatenate([np.zeros(len(equal)), *(item.unit for item in self.cones)])
        self.degree = sum(item.degree for item in self.cones)

    def _assemble(self, weights: int, weight: Array, row: Array, column: Array, factor: Array) -> None:
        free = self.a.shape[1]
        size, kept = free + self._kept, self.a[: self._kept].tocoo()
        beside = (kept.row.astype(int) + free) * size + kept.col
        keys, place = np.unique(np.r_[column * size + row, beside, np.arange(size) * (size + 1)], return_inverse=True)
        self._map = sp.csr_array((factor, (place[: len(row)], weight)), (len(keys), weights))
        self._constant = np.bincount(place[len(row) : -size], kept.data, len(keys)) + 0.0
        self._diagonal = place[-size:]
        self._constant[self._diagonal] = np.r_[np.full(free, _ON_VARIABLES), np.full(self._kept, -_ON_ROWS)]
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._upper = sp.csc_matrix((np.zeros(len(keys)), keys % size, starts), (size, size))
        self._upper.data[self._diagonal] = 1
        self._factors = qdldl.Solver(self._upper, upper=True)
        self._eliminated = 1.0 * (np.arange(self.a.shape[0]) >= self._kept)

    def factorise(self, slack: Array, dual: Array) -> Array:
        """Scale the cones for this point, factorise the matrix, and return the point's centre."""
        work.CONIC_ITERATION.charge(self._map.nnz)
        weights = [item.update(slack[span], dual[span]) for item, span in zip(self.cones, self.spans, strict=True)]
        self.scaling.data[self.equalities :] = np.concatenate([item.matrix for item in self.cones])
        data, free = self._constant + self._map @ np.concatenate(weights), self.a.shape[1]
        data[self._diagonal[free + self.equalities :]] -= 1 / weights[0][: self._kept - self.equalities]
        data[self._diagonal[:free]] *= 1 + _RELATIVE
        self._upper.data[:] = data
        self._factors.update(self._upper, upper=True)
        return np.concatenate([np.zeros(self.equalities), *(item.centre for item in self.cones)])

    def unscaled(self, dual: Array) -> Array:
        """Convert a dual vector from the scaled space, by multiplying it with Sᵀ."""
        return self._scaling_transposed @ dual

    def solve(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return x and z with (S a)ᵀ z = first and S a x - z = second. The equalities lack the term in z."""
        free, kept, scale = len(first), self._kept, self.scaling.data[: self._kept]
        right = first + self.transposed @ self.unscaled(self._eliminated * second)
        step = self._factors.solve(np.concatenate([right, second[:kept] / scale]))
        dual = self.scaling @ (self.a @ step[:free]) - second
        dual[:kept] = step[free:] / scale
        return step[:free], dual


def _as_hermitian(rows: Array, conic: Conic, total: int) -> sp.csr_array:
    """Return the map from packed real matrices to Re M + Im M.

    M has half their order if they are all of the form [[R, -I], [I, R]].
    """
    row, column, scale = triangle(rows.shape[1])
    order = row[-1] + 1
    entry = np.zeros((order, order), int)
    entry[row, column] = entry[column, row] = np.arange(len(row))

    def block(entries: Array) -> sp.csr_array:
        factors = np.tile(1 / scale[entries].ravel(), len(rows))
        return sp.csr_array((factors, rows[:, entries].ravel(), np.arange(len(factors) + 1)), (len(factors), total))

    if order % 2 == 0:
        half = order // 2
        (a, b), (c, d) = ([block(entry[i : i + half, j : j + half]) for j in (0, half)] for i in (0, half))
        apart = sp.vstack([a - d, b + c], format="csr")[:, : len(conic.b)]
        if abs((apart @ conic.a).data).max(initial=0) < 1e-9 and abs(apart @ conic.b).max() < 1e-9:
            return (a + d + c - b) / 2
    return block(entry)


def _blocks(width: Array) -> tuple[Array, Array]:
    """Return the row and the column of each entry of a block-diagonal matrix, row by row."""
    per_row = np.repeat(width, width)
    row = np.repeat(np.arange(len(per_row)), per_row)
    return row, np.repeat(np.cumsum(width) - width, width)[row] + counting(per_row)


def _products(a: sp.csr_array, first: Array, second: Array) -> tuple[Array, Array, Array, Array]:
    """Return the upper triangle of each product a[first]ᵀ a[second], as product number, row, column and value."""
    which, left, right = pairings(a.indptr, first, second)
    upper = a.indices[left] <= a.indices[right]
    left, right = left[upper], right[upper]
    return which[upper], a.indices[left].astype(int), a.indices[right].astype(int), a.data[left] * a.data[right]


def _dense_blocks(a: sp.csr_array, count: int) -> tuple[Array, Array]:
    """Return each cone's rows over its own columns, and those columns, padded with -1."""
    entries, width = a.tocoo(), a.shape[0] // count
    cone, row = np.divmod(entries.row.astype(int), width)
    keys, place = np.unique(cone * a.shape[1] + entries.col, return_inverse=True)
    owner, column = np.divmod(keys, a.shape[1])
    local = counting(np.bincount(owner, minlength=count))
    own = np.full((count, local.max(initial=0) + 1), -1)
    own[owner, local] = column
    blocks = np.zeros((count, width, own.shape[1]))
    blocks[cone, row, local[place]] = entries.data
    return blocks, own
