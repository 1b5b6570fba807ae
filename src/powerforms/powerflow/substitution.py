"""Solves with one sparse matrix for many right-hand sides at a time."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from powerforms.basics.arrays import Array

_DENSE = 300  # unknowns; up to here, a product with the inverse is the quickest
_WORTH_PREPARING = 150  # right-hand sides, after which the time to prepare has been spent anyway


class Substitution:
    """Forward and backward substitution in LU factors, for many right-hand sides at once.

    SuperLU takes the right-hand sides one by one. Here the unknowns stand in levels, each of which depends only on
    those before, so that a level is one sparse product for all of them. The last levels are thin and nearly full, and
    are taken together by their dense inverse.
    """

    def __init__(self, factors: SuperLU, transposed: bool = False) -> None:
        self._factors, self._transposed, self._served = factors, transposed, 0
        self._inverse: Array | None = None
        self._levels: list[tuple[slice, sp.csr_array, sp.csr_array]] = []

    def solve(self, right: Array) -> Array:
        """Return the solution for each column of `right`."""
        size = len(right)
        self._served += right.shape[1]
        if self._inverse is None and self._served > min(size / 2, _WORTH_PREPARING):
            self._inverse = self._one_by_one(np.eye(size)) if size <= _DENSE else self._prepared()
        if self._inverse is None or (size > _DENSE and right.shape[1] < 4):
            return self._one_by_one(right)
        if size <= _DENSE:
            return self._inverse @ right
        work = right.take(self._into, 0)
        for rows, lower, _ in self._levels[1:]:
            work[rows] -= lower @ work
        last = self._levels[-1][0]
        work[last] = self._inverse @ work[last]
        for rows, _, upper in self._levels[-2::-1]:
            work[rows] = upper @ work
        return work.take(self._out_of, 0)

    def _one_by_one(self, right: Array) -> Array:
        return np.ascontiguousarray(self._factors.solve(right, "T" if self._transposed else "N"))

    def _prepared(self) -> Array:
        """Sort the factors into levels, and return the inverse of the last."""
        lower, upper, size = sp.csr_array(self._factors.L), sp.csr_array(self._factors.U), self._factors.shape[0]
        rows, columns = self._factors.perm_r, self._factors.perm_c
        if self._transposed:
            pivots, rows, columns = upper.diagonal(), columns, rows
            lower, upper = (upper.T @ sp.diags_array(1 / pivots)).tocsr(), (sp.diags_array(pivots) @ lower.T).tocsr()
        needs = (sp.tril(abs(lower) + abs(upper).T, -1, "csr") != 0).astype(float)
        waiting, level = np.ones(size, bool), np.zeros(size, int)
        while True:
            ready, left = waiting & (needs @ waiting == 0), waiting.sum()
            # A level costs a call, and saves its rows and columns of the dense inverse.
            if level.any() and (ready.sum() == left or ready.sum() * left < 3000):
                break
            waiting &= ~ready
            level += waiting
            if not waiting.any():
                break
        order = np.argsort(level, kind="stable")
        lower, upper = sp.csr_array(lower[order][:, order]), sp.csr_array(upper[order][:, order])
        self._into = np.argsort(rows)[order]
        self._out_of = np.argsort(order)[columns]
        edges = np.searchsorted(level[order], np.arange(level.max() + 2)).tolist()
        earlier = sp.tril(lower, -1, "csr") @ sp.diags_array(1.0 * (np.arange(size) < edges[-2]))
        backward = sp.diags_array(1 / upper.diagonal()) @ (sp.eye_array(size) - sp.triu(upper, 1, "csr"))
        earlier, backward = sp.csr_array(earlier), sp.csr_array(backward)
        for start, stop in itertools.pairwise(edges):
            self._levels.append((slice(start, stop), earlier[start:stop], backward[start:stop]))
        last = self._levels[-1][0]
        return np.linalg.inv((lower[last, last] @ upper[last, last]).toarray())
