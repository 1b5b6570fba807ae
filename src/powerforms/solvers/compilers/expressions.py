"""What both translations of CVXPY's expression trees need. Entries are numbered in column-major order."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.errors import InputError

# The atoms that only move or repeat the entries of their arguments.
MOVES = frozenset(
    ["index", "special_index", "Promote", "broadcast_to", "reshape", "transpose", "Hstack", "Vstack", "Concatenate"]
)


def real(value: Any) -> Any:
    """Return the real value of a dense or sparse constant. Refuse one that is unset, complex or NaN."""
    if value is None:
        raise InputError("the model holds a CVXPY parameter without a value")
    entries = value.data if sp.issparse(value) else np.asarray(value)
    if np.iscomplexobj(entries) and entries.imag.any():
        raise InputError("the model holds a complex number: state the real and the imaginary part separately")
    if np.isnan(entries).any():
        raise InputError("the model holds a number that is infinite or NaN")
    return value.real if np.iscomplexobj(entries) else value


def flat(value: Any) -> Array:
    """Return a constant as a dense real vector, in column-major order."""
    return np.ravel(np.asarray(real(value.toarray() if sp.issparse(value) else value), float), order="F")


def positions(node: cp.Expression, first: int = 0) -> Array:
    """Return the number of each entry of an expression, counted from `first`, in the expression's shape."""
    return np.arange(first, first + node.size).reshape(node.shape, order="F")


def moved_positions(node: cp.Expression) -> Array:
    """Return the position of each entry of a rearranging atom among the concatenated entries of its arguments."""
    firsts = np.cumsum([0, *(argument.size for argument in node.args)])
    return flat(
        node.numeric([positions(argument, first) for argument, first in zip(node.args, firsts, strict=False)])
    ).astype(int)


def broadcast_positions(argument: cp.Expression, node: cp.Expression) -> Array:
    """Return, for each entry of `node`, the entry of `argument` that is broadcast to it."""
    return np.broadcast_to(positions(argument), node.shape).ravel(order="F")


def spans(sizes: dict[int, int]) -> dict[int, slice]:
    """Return consecutive slices of the given sizes, under the same keys."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {key: slice(end - size, end) for (key, size), end in zip(sizes.items(), ends, strict=True)}
