"""Convex combinations of the vertices of many boxes at once."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array


def box_vertices(lower: Array, upper: Array) -> Array:
    """Return the vertices, of shape (boxes, 2^d, d), of boxes whose limits have the shape (boxes, d)."""
    dimension = lower.shape[1]
    at_upper = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    return np.where(at_upper, upper[:, None], lower[:, None])


def weighted(values: Array, weights: cp.Expression) -> cp.Expression:
    """Return Σ_v values[box, v] · weight[box, v] for each box, where `weights` holds one box after another."""
    boxes, count = values.shape
    layout = values.ravel(), np.arange(boxes * count), np.arange(boxes + 1) * count
    return sp.csr_array(layout, shape=(boxes, boxes * count)) @ weights
