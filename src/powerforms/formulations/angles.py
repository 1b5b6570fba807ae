"""Bus angles in a convex model."""

import cvxpy as cp
import numpy as np

from powerforms.formulations.base import variable_angles
from powerforms.formulations.on_off import between, switched
from powerforms.formulations.pairs import branch_angle_limits
from powerforms.model.model import Model


def variable_pair_angles(model: Model) -> cp.Variable:
    """Create and return the bus angles, bounded by the longest possible path of closed pairs from a reference bus."""
    pairs = model.pairs
    widths = np.sort(np.maximum(abs(pairs.angle_min), abs(pairs.angle_max)))[::-1]
    return variable_angles(model, widths[: len(model.network.buses) - 1].sum())


def add_angles(model: Model) -> None:
    """Set `va`, and `angle` = y (va_i - va_j) within the limits of each closed pair and circuit.

    y angle_min ≤ angle ≤ y angle_max, and the rest of the difference lies within (1 - y) times the big-M values
    (Hijazi et al., (27)). A switchable circuit of a wider pair adds z limit + (y - z) pair limit.
    """
    pairs = model.pairs
    model.va = variable_pair_angles(model)
    limits, drift = (pairs.angle_min, pairs.angle_max), (pairs.open_min, pairs.open_max)
    difference = model.va[pairs.from_bus] - model.va[pairs.to_bus]
    model.angle = switched(model, "on/off angle", difference, pairs.status, pairs.switchable, limits, drift)
    at = np.flatnonzero(~pairs.switchable)
    model.add("angle limits", *between(difference[at], (limits[0][at], limits[1][at]), pairs.status[at]))

    low, high = branch_angle_limits(model.network)
    forward, pair = pairs.direction > 0, pairs.of_branch
    for sign, own, shared in (
        (-1, np.where(forward, low, -high), limits[0]),
        (1, np.where(forward, high, -low), limits[1]),
    ):
        at = np.flatnonzero(model.switchable & (sign * own < sign * shared[pair]))
        limit = cp.multiply(own[at] - shared[pair[at]], model.z[at]) + cp.multiply(shared, pairs.status)[pair[at]]
        model.add("angle limits", sign * model.angle[pair[at]] <= sign * limit)
