"""Continuous conic models on Clarabel, with a bound that holds however the solver ends."""

from typing import Any

import attrs
import clarabel
import numpy as np
import scipy.sparse as sp

from powerforms.arrays import Array, selection
from powerforms.clock import Clock
from powerforms.errors import InputError
from powerforms.solvers.conic import HUGE, Conic
from powerforms.solvers.program import Result

_REACH = 100  # how far past its value, in multiples of 1 + |value|, a variable without any bound is taken to range
# Iterative refinement and static regularisation. The first takes half the time, and nearly always serves.
_ATTEMPTS = ((False, 1e-7), (True, 1e-8), (True, 1e-6))
_SOLVED = ("Solved", "AlmostSolved")


def solve(conic: Conic, bounds: tuple[Array, Array] | None = None, seconds: float = np.inf) -> Result:
    """Solve accurately with integrality relaxed, optionally within narrower `bounds`."""
    clock, best = Clock(seconds), Result()
    if bounds is not None:
        conic = conic.within(*bounds)
    for refine, regularisation in _ATTEMPTS:
        result = Workspace(conic, 1e-8, refine, regularisation).solve(None, None, clock)
        if best.x is None or (result.x is not None and result.bound > best.bound):
            best = attrs.evolve(result, bound=max(result.bound, best.bound))
        accurate = best.x is not None and best.value - best.bound <= 3e-6 * max(1, abs(best.value))
        if accurate or best.status == "infeasible" or best.unbounded or clock.expired:
            break
    return best


class Workspace:
    """Sets Clarabel up once for a model, then solves it for other objectives, and for narrower finite bounds.

    Huge limits are left out for as long as no solution reaches them.
    """

    def __init__(self, conic: Conic, tolerance: float, refine: bool = False, regularisation: float = 1e-7) -> None:
        self.conic, self._accuracy = conic, (tolerance, refine, regularisation)
        self._setup = _Setup(conic.moderate, *self._accuracy)

    def solve(self, bounds: tuple[Array, Array] | None, objective: Array | None, clock: Clock) -> Result:
        used = self._setup.conic
        if used is self.conic:
            return self._setup.solve(bounds, objective, clock)
        lower, upper = bounds or (self.conic.lower, self.conic.upper)
        open_ended = np.where(np.isinf(used.lower), -np.inf, lower), np.where(np.isinf(used.upper), np.inf, upper)
        result = self._setup.solve(open_ended, objective, clock)
        if not (result.unbounded or (result.x is not None and abs(result.x).max() >= HUGE)):
            return result
        self._setup = _Setup(self.conic, *self._accuracy)
        return self._setup.solve(bounds, objective, clock)


class _Setup:
    def __init__(self, conic: Conic, tolerance: float, refine: bool, regularisation: float) -> None:
        self.conic = conic
        fixed = conic.lower == conic.upper
        self._x, self._free = np.where(fixed, conic.lower, 0.0), np.flatnonzero(~fixed)
        self._below, self._above = (np.flatnonzero(np.isfinite(side) & ~fixed) for side in (conic.lower, conic.upper))
        self._limit = conic.b - conic.a @ self._x
        self._settings = settings = clarabel.DefaultSettings()
        settings.verbose = conic.tuning.verbose
        settings.chordal_decomposition_enable = settings.presolve_enable = False
        settings.max_threads = 1
        settings.direct_solve_method = "faer" if conic.cones.psd.max(initial=0) > 12 else "qdldl"
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        settings.iterative_refinement_enable = refine
        settings.static_regularization_constant = regularisation
        for name, value in conic.tuning.options.items():
            try:
                setattr(settings, name, value)
            except (AttributeError, TypeError, OverflowError):
                raise InputError(f"clarabel has no option {name} that takes {value!r}") from None
        self._solver: Any = None

    def solve(self, bounds: tuple[Array, Array] | None, objective: Array | None, clock: Clock) -> Result:
        conic = self.conic
        lower, upper = bounds or (conic.lower, conic.upper)
        lower, upper = np.maximum(lower, conic.lower), np.minimum(upper, conic.upper)
        if (lower > upper).any():
            return Result(bound=np.inf)
        c, offset = (conic.c, conic.offset) if objective is None else (objective, 0.0)
        scale = (abs(c[self._free]).max(initial=0) or 1.0) / 10
        try:
            answer = self._run(
                c[self._free] / scale, np.r_[self._limit, -lower[self._below], upper[self._above]], clock
            )
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # how Rust reports a failed eigendecomposition
                raise
            self._solver = None
            return Result()
        x, dual = self._x.copy(), np.array(answer.z)[: len(conic.b)] * scale
        x[self._free] = answer.x
        if not (np.isfinite(dual).all() and np.isfinite(x).all()):
            return Result()
        if str(answer.status) in ("DualInfeasible", "AlmostDualInfeasible"):
            return Result(unbounded=True)
        dual = conic.cones.project_dual(dual)
        solved = str(answer.status) in _SOLVED
        size = np.full(len(c), max(_REACH, abs(conic.b).max(initial=0)))  # a row may ask for a value that is far out
        if not solved and dual_bound(conic, np.zeros(len(c)), dual, lower, upper, size)[0] > 0:
            return Result(bound=np.inf)
        bound, reduced = dual_bound(conic, c, dual, lower, upper, x)
        if objective is None and bound < 0 <= dual_bound(conic, c, 0 * dual, lower, upper, x)[0]:
            bound, reduced = 0.0, c  # the box proves it exactly, and no relative gap closes near zero otherwise
        value = float(c @ x)
        if not solved and not (answer.r_prim < 1e-5 and abs(value - bound) < 1e-3 * max(scale, abs(value))):
            return Result(bound=bound + offset)
        return Result(x, value + offset, bound + offset, dual, reduced)

    def _run(self, c: Array, limit: Array, clock: Clock) -> Any:
        if self._solver is None or not self._solver.is_data_update_allowed():
            conic, size = self.conic, len(self.conic.c)
            matrix = sp.vstack([conic.a, -selection(self._below, size), selection(self._above, size)], format="csc")
            cones = [
                clarabel.ZeroConeT(conic.cones.zero),
                clarabel.NonnegativeConeT(conic.cones.nonneg),
                *map(clarabel.SecondOrderConeT, conic.cones.soc.tolist()),
                *map(clarabel.PSDTriangleConeT, conic.cones.psd.tolist()),
                clarabel.NonnegativeConeT(len(self._below) + len(self._above)),
            ]
            nothing = sp.csc_array((len(c), len(c)))
            self._solver = clarabel.DefaultSolver(nothing, c, matrix[:, self._free], limit, cones, self._settings)
        else:
            self._solver.update(q=c.tolist(), b=limit.tolist())
        self._solver.set_termination_callback(lambda _: clock.expired)
        return self._solver.solve()


def dual_bound(conic: Conic, c: Array, dual: Array, lower: Array, upper: Array, x: Array) -> tuple[float, Array]:
    """A lower bound on `c @ x` from any point of the dual cone, and the reduced costs behind it.

    Every feasible x has `dual @ (b - a x) ≥ 0`, so `c x ≥ (c + aᵀ dual) x - b @ dual`, and the right side is at
    least its minimum over the box. Whatever accuracy the solver reached, the bound holds; a poor dual makes it weak.
    """
    reach = _REACH * (1 + abs(x))
    lower, upper = np.maximum(lower, conic.box[0]), np.minimum(upper, conic.box[1])
    reduced = c + conic.transposed[0] @ dual
    magnitude = abs(c) + conic.transposed[1] @ abs(dual)
    worst = np.where(reduced > 0, lower, upper)
    endless = np.isinf(worst)
    if endless.any():
        # No box holds these variables. That is harmless only where their reduced costs are as good as zero.
        if (abs(reduced) > 1e-5 * (magnitude + (abs(c).max() or abs(dual).max(initial=0))))[endless].any():
            return -np.inf, reduced
        worst = np.where(endless, x + np.sign(worst) * reach, worst)
    rounding = 16 * np.finfo(float).eps * (abs(conic.b) @ abs(dual) + magnitude @ abs(worst))
    return float(reduced @ worst - conic.b @ dual - rounding), reduced
