"""Continuous conic models on Clarabel, with a bound that holds however the solver ends."""

import attrs
import clarabel
import numpy as np
import scipy.sparse as sp

from powerforms.arrays import Array, selection
from powerforms.clock import Clock, interrupted
from powerforms.solvers.conic import Conic
from powerforms.solvers.program import Result

_REACH = 100  # how far past its value, in multiples of 1 + |value|, a variable without any bound is taken to range
# Iterative refinement and static regularisation. The first takes half the time, and nearly always serves.
_ATTEMPTS = ((False, 1e-7), (True, 1e-8), (True, 1e-6))
_SOLVED = ("Solved", "AlmostSolved")


def solve(
    conic: Conic,
    bounds: tuple[Array, Array] | None = None,
    objective: Array | None = None,
    seconds: float = np.inf,
    tolerance: float = 1e-8,
) -> Result:
    """Solve with integrality relaxed, optionally within narrower `bounds` or for another `objective`."""
    clock = Clock(seconds)
    best = Result()
    for refine, regularisation in _ATTEMPTS:
        result = _attempt(conic, bounds, objective, clock.left, tolerance, refine, regularisation)
        if best.x is None or (result.x is not None and result.bound > best.bound):
            best = attrs.evolve(result, bound=max(result.bound, best.bound))
        accurate = best.x is not None and best.value - best.bound <= 300 * tolerance * max(1, abs(best.value))
        if accurate or best.status == "infeasible" or clock.expired or (tolerance > 1e-7 and best.bound > -np.inf):
            break
    return best


def _attempt(
    conic: Conic,
    bounds: tuple[Array, Array] | None,
    objective: Array | None,
    seconds: float,
    tolerance: float,
    refine: bool,
    regularisation: float,
) -> Result:
    lower, upper = bounds or (conic.lower, conic.upper)
    if (lower > upper).any():
        return Result(bound=np.inf)
    c, offset = (conic.c, conic.offset) if objective is None else (objective, 0.0)
    fixed = lower == upper
    x = np.where(fixed, lower, 0.0)
    free, size = np.flatnonzero(~fixed), (~fixed).sum()
    below, above = np.flatnonzero(np.isfinite(lower[free])), np.flatnonzero(np.isfinite(upper[free]))
    matrix = sp.vstack([conic.a[:, free], -selection(below, size), selection(above, size)], format="csc")
    limit = np.r_[conic.b - conic.a @ x, -lower[free][below], upper[free][above]]
    cones = [
        clarabel.ZeroConeT(conic.cones.zero),
        clarabel.NonnegativeConeT(conic.cones.nonneg),
        *map(clarabel.SecondOrderConeT, conic.cones.soc.tolist()),
        *map(clarabel.PSDTriangleConeT, conic.cones.psd.tolist()),
        clarabel.NonnegativeConeT(len(below) + len(above)),
    ]
    scale = (abs(c[free]).max(initial=0) or 1.0) / 10
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = settings.presolve_enable = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.time_limit = seconds
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.iterative_refinement_enable = refine
    settings.static_regularization_constant = regularisation
    try:
        solver = clarabel.DefaultSolver(sp.csc_array((size, size)), c[free] / scale, matrix, limit, cones, settings)
        solver.set_termination_callback(lambda _: interrupted.is_set())
        answer = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how Rust reports a failed eigendecomposition
            raise
        return Result()
    x[free] = answer.x
    dual = np.array(answer.z)[: len(conic.b)] * scale
    if not (np.isfinite(dual).all() and np.isfinite(x).all()):
        return Result()
    dual = conic.cones.project_dual(dual)
    solved = str(answer.status) in _SOLVED
    if not solved and dual_bound(conic, np.zeros(len(c)), dual, lower, upper, _REACH + 0 * x)[0] > 0:
        return Result(bound=np.inf)
    bound, reduced = dual_bound(conic, c, dual, lower, upper, x)
    value = float(c @ x)
    if not solved and not (answer.r_prim < 1e-5 and abs(value - bound) < 1e-3 * max(scale, abs(value))):
        return Result(bound=bound + offset, duals=dual, reduced=reduced)
    return Result(x, value + offset, bound + offset, dual, reduced)


def dual_bound(conic: Conic, c: Array, dual: Array, lower: Array, upper: Array, x: Array) -> tuple[float, Array]:
    """A lower bound on `c @ x` from any point of the dual cone, and the reduced costs behind it.

    Every feasible x has `dual @ (b - a x) ≥ 0`, so `c x ≥ (c + aᵀ dual) x - b @ dual`, and the right side is at
    least its minimum over the box. Whatever accuracy the solver reached, the bound holds; a poor dual makes it weak.
    """
    reach = _REACH * (1 + abs(x))
    lower, upper = np.maximum(lower, conic.box[0]), np.minimum(upper, conic.box[1])
    reduced = c + dual @ conic.a
    worst = np.where(reduced > 0, lower, upper)
    worst = np.where(np.isinf(worst), x + np.sign(worst) * reach, worst)
    rounding = 16 * np.finfo(float).eps * (abs(conic.b) @ abs(dual) + (abs(c) + abs(dual) @ abs(conic.a)) @ abs(worst))
    return float(reduced @ worst - conic.b @ dual - rounding), reduced
