"""Array types and the few array helpers that every layer uses."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[Any]


def selection(index: Array, size: int) -> sp.csr_array:
    """The matrix `S` with `S @ x == x[index]`. Its transpose adds entries into their places."""
    return sp.csr_array((np.ones(len(index)), (np.arange(len(index)), index)), shape=(len(index), size))


def reduce_by(operation: np.ufunc, index: Array, values: Array, size: int, initial: complex) -> Array:
    """Combine `values` that share an `index`, for instance with `np.minimum`."""
    result = np.full(size, initial, dtype=np.result_type(values, initial))
    operation.at(result, index, values)
    return result


def labels(values: Any) -> Array:
    """An object array of plain Python ids."""
    return np.array(values.tolist() if isinstance(values, np.ndarray) else list(values), dtype=object)


def with_short_indices(matrix: sp.sparray) -> sp.csr_array:
    """Some of SciPy's graph routines take no 64-bit indices before version 1.17."""
    matrix = sp.csr_array(matrix)
    return sp.csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


def counting(counts: Array) -> Array:
    """0 to n - 1 for each n, one after another."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def pairings(starts: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Each entry of row `first[k]` with each of row `second[k]`, for rows that begin at `starts`: k, and the two."""
    counts = np.diff(starts).astype(int)
    sizes = counts[first] * counts[second]
    which = np.repeat(np.arange(len(first)), sizes)
    left, right = np.divmod(counting(sizes), counts[second][which])
    return which, left + starts[first][which], right + starts[second][which]
