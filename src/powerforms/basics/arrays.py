"""Array types and the few array helpers that every layer uses."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[Any]


def selection(index: Array, size: int) -> sp.csr_array:
    """Return the matrix `S` with `S @ x == x[index]`. Its transpose adds entries into their places."""
    return sp.csr_array((np.ones(len(index)), (np.arange(len(index)), index)), shape=(len(index), size))


def reduce_by(operation: np.ufunc, index: Array, values: Array, size: int, initial: complex) -> Array:
    """Combine `values` that share an `index`, for instance with `np.minimum`."""
    result = np.full(size, initial, dtype=np.result_type(values, initial))
    operation.at(result, index, values)
    return result


def labels(values: Any) -> Array:
    """Return the values as an object array of plain Python ids."""
    return np.array(values.tolist() if isinstance(values, np.ndarray) else list(values), dtype=object)


def with_short_indices(matrix: sp.sparray) -> sp.csr_array:
    """Return the matrix with 32-bit indices, which some of SciPy's graph routines need before version 1.17."""
    matrix = sp.csr_array(matrix)
    return sp.csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


def counting(counts: Array) -> Array:
    """Return the numbers 0 to n - 1 for each count n, concatenated."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def pairings(starts: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Pair each entry of row `first[k]` with each entry of row `second[k]`, for rows that begin at `starts`.

    Return k and the positions of the two entries, for every pair.
    """
    counts = np.diff(starts).astype(int)
    sizes = counts[first] * counts[second]
    which = np.repeat(np.arange(len(first)), sizes)
    left, right = np.divmod(counting(sizes), counts[second][which])
    return which, left + starts[first][which], right + starts[second][which]
