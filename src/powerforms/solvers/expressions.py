"""What both translations of CVXPY's expression trees need. Entries are numbered in column-major order."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.arrays import Array

# The atoms that only move or repeat the entries of their arguments.
MOVES = frozenset(
    ["index", "special_index", "Promote", "broadcast_to", "reshape", "transpose", "Hstack", "Vstack", "Concatenate"]
)


def flat(value: Any) -> Array:
    return np.ravel(np.asarray(value.toarray() if sp.issparse(value) else value, float), order="F")


def positions(node: cp.Expression, first: int = 0) -> Array:
    return np.arange(first, first + node.size).reshape(node.shape, order="F")


def moved_positions(node: cp.Expression) -> Array:
    """Where each entry of a moving atom stands among the entries of its arguments, one after another."""
    firsts = np.cumsum([0, *(argument.size for argument in node.args)])
    return flat(
        node.numeric([positions(argument, first) for argument, first in zip(node.args, firsts, strict=False)])
    ).astype(int)


def broadcast_positions(argument: cp.Expression, node: cp.Expression) -> Array:
    return np.broadcast_to(positions(argument), node.shape).ravel(order="F")


def spans(sizes: dict[int, int]) -> dict[int, slice]:
    """Consecutive slices of the given sizes."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {key: slice(end - size, end) for (key, size), end in zip(sizes.items(), ends, strict=True)}
