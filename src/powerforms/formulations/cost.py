"""The dispatch cost as a CVXPY expression: as it is for a local solver, and with cones for a convex one."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.errors import InputError
from powerforms.formulations.on_off import rotated_cone
from powerforms.model.model import Model


def injections(model: Model) -> cp.Expression:
    """Return [pg, qg], or pg alone in a formulation without reactive power."""
    return cp.hstack([model.pg, model.qg]) if hasattr(model, "qg") else model.pg


def smooth_cost(model: Model) -> cp.Expression:
    """Return the dispatch cost with its polynomial terms as given, for a local solver."""
    x, polynomial = injections(model), model.network.costs.polynomial
    total = _linear_cost(model, x)
    for degree in range(2, polynomial.shape[1]):
        if len(at := np.flatnonzero(polynomial[:, degree])):
            total += polynomial[at, degree] @ cp.power(x[at], degree)
    return total


def conic_cost(model: Model) -> cp.Expression:
    """Return the dispatch cost in conic form, in which each power of x is a variable t ≥ (x / scale)^k.

    A cost that may be nonconvex is refused.
    """
    x, costs = injections(model), model.network.costs
    lower, upper = (side[: x.size] for side in _limits(model))
    fixed = lower == upper
    total = _linear_cost(model, x, with_floor=True)
    for degree in range(2, costs.polynomial.shape[1]):
        coefficient = costs.polynomial[: x.size, degree]
        total += coefficient[fixed] @ lower[fixed] ** degree
        at = np.flatnonzero((coefficient != 0) & ~fixed)
        side = np.where((degree % 2 == 1) & (upper[at] <= 0), -1, 1)
        convex = (side * coefficient[at] > 0) & ((degree % 2 == 0) | (lower[at] >= 0) | (upper[at] <= 0))
        if model.declared.any_cost and not convex.all():
            total += cp.sum(model.variable(f"any cost of degree {degree}", 1))
            at, side = at[convex], side[convex]
        elif not convex.all():
            raise InputError(
                f"{costs.origin[at[~convex][0]]}: the cost's term of degree {degree} is not convex, "
                "so no bound can be proven; only the AC formulation takes it"
            )
        if len(at):
            reach = np.maximum(abs(lower[at]), abs(upper[at]))
            typical = max(abs(model.network.buses.load).sum(), 1e-3)
            scale = np.minimum(reach, typical)
            power = model.variable(f"cost power {degree}", len(at), upper=(reach / scale) ** degree)
            scaled = cp.multiply(side / scale, x[at])
            if degree > 2:
                scaled = cp.abs(scaled)  # CVXPY's higher powers would hold x to x ≥ 0
            model.add("cost", rotated_cone(power, np.ones(len(at)), scaled) if degree == 2 else scaled**degree <= power)
            total += (side * coefficient[at] * scale**degree) @ power
    return total


def _linear_cost(model: Model, x: cp.Expression, with_floor: bool = False) -> cp.Expression:
    """Return the constant and linear terms of the cost, plus an epigraph variable for each piecewise-linear curve."""
    costs = model.network.costs
    costs.check_curves()
    total = float(costs.constant + costs.polynomial[: x.size, 0].sum()) + costs.polynomial[: x.size, 1] @ x
    used = costs.piece_entry < x.size
    if used.any():
        entry, slope, intercept = costs.piece_entry[used], costs.piece_slope[used], costs.piece_intercept[used]
        _, curve = np.unique(entry, return_inverse=True)
        count, scale = curve.max() + 1, abs(slope).max() or 1.0
        lower, upper = _limits(model)
        furthest = np.where(slope > 0, upper[entry], np.where(slope < 0, lower[entry], 0))
        ceiling = reduce_by(np.maximum, curve, slope * furthest + intercept, count, -np.inf)
        floor = _floors(curve, slope, intercept) if with_floor else -np.inf
        height = model.variable("piecewise cost", count, floor / scale, ceiling / scale + 1)
        model.add("cost", height[curve] >= cp.multiply(slope / scale, x[entry]) + intercept / scale)
        total += scale * cp.sum(height)
    return total


def _floors(curve: Array, slope: Array, intercept: Array) -> Array:
    """Return a lower bound on each piecewise-linear curve, or -inf if the curve is monotone.

    A curve that falls and then rises lies above the point where its first and last lines cross.
    """
    order, sizes = np.lexsort((slope, curve)), np.bincount(curve)
    first, last = order[sizes.cumsum() - sizes], order[sizes.cumsum() - 1]
    crossing, turns = slope[last] * intercept[first] - slope[first] * intercept[last], slope[first] * slope[last] < 0
    return np.divide(crossing, slope[last] - slope[first], out=np.full(len(sizes), -np.inf), where=turns)


def _limits(model: Model) -> tuple[Array, Array]:
    generators = model.network.generators
    return np.r_[generators.p_min, generators.q_min], np.r_[generators.p_max, generators.q_max]
