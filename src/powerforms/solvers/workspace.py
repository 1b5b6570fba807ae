"""Solve a continuous conic model, once or many times, and check the bound that comes with the answer."""

import functools

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, selection
from powerforms.runtime import work
from powerforms.runtime.clock import Clock
from powerforms.solvers.adapters.clarabel import Clarabel
from powerforms.solvers.compilers.conic import HUGE, Conic
from powerforms.solvers.engine import Engine, Job
from powerforms.solvers.methods.interior import Interior
from powerforms.solvers.methods.safe_bound import dual_bound, proves_infeasible
from powerforms.solvers.program import Result

# Iterative refinement and static regularisation. The first takes half the time, and nearly always serves.
_ATTEMPTS = ((False, 1e-7), (True, 1e-8), (True, 1e-6))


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
    """A solver that is set up once for a model, and then solves it for other objectives and narrower bounds.

    Only those bounds that are finite in the model can be narrowed.

    The solver is Clarabel. If `quick`, our own method goes first on the models that suit it. Huge limits are left
    out for as long as no solution reaches them.
    """

    def __init__(
        self, conic: Conic, tolerance: float, refine: bool = False, regularisation: float = 1e-7, *, quick: bool = False
    ) -> None:
        self.conic, self._settings = conic, (tolerance, refine, regularisation, quick)
        self._setup = _Setup(conic.moderate, *self._settings)

    def solve(
        self,
        bounds: tuple[Array, Array] | None,
        objective: Array | None,
        clock: Clock,
        *,
        precision: float = 0.0,
        enough: float = np.inf,
    ) -> Result:
        """Solve for these bounds and this objective, where None stands for the model's own.

        The solve may stop once the bound is within `precision` of the optimum, or has reached `enough`.
        """
        used, (lower, upper) = self._setup.conic, bounds or (self.conic.lower, self.conic.upper)
        if used is not self.conic:
            wider = np.where(np.isinf(used.lower), -np.inf, lower), np.where(np.isinf(used.upper), np.inf, upper)
            result = self._setup.solve(*wider, objective, precision, enough, clock)
            if not (result.unbounded or (result.x is not None and abs(result.x).max() >= HUGE)):
                return result
            self._setup = _Setup(self.conic, *self._settings)
        return self._setup.solve(lower, upper, objective, precision, enough, clock)


class _Setup:
    """The engines for one model. They see only the free columns, with their bounds as further rows."""

    def __init__(self, conic: Conic, tolerance: float, refine: bool, regularisation: float, quick: bool) -> None:
        self.conic, self._accuracy = conic, (tolerance, refine, regularisation)
        work.CONIC_SETUP.charge(conic.a.nnz)
        fixed, size = conic.lower == conic.upper, len(conic.c)
        self._x, self._free = np.where(fixed, conic.lower, 0.0), np.flatnonzero(~fixed)
        self._below, self._above = (np.flatnonzero(np.isfinite(side) & ~fixed) for side in (conic.lower, conic.upper))
        self._limit = conic.b - conic.a @ self._x
        rows = conic.a, -selection(self._below, size), selection(self._above, size)
        self._matrix = sp.vstack(rows, format="csr")[:, self._free]
        constant, cones = np.diff(self._matrix.indptr)[: len(conic.b)] == 0, conic.cones
        short = np.r_[abs(self._limit[: cones.zero]), -self._limit[cones.zero : cones.zero + cones.nonneg]]
        self._broken = bool((short[constant[: len(short)]] > 1e-3).any())  # by the fixed columns alone
        self._quick = Interior(self._matrix, conic, tolerance) if quick and Interior.suits(conic) else None

    @functools.cached_property
    def _clarabel(self) -> Clarabel:
        return Clarabel(self._matrix, self.conic, *self._accuracy)

    def solve(
        self, lower: Array, upper: Array, objective: Array | None, precision: float, enough: float, clock: Clock
    ) -> Result:
        conic, free = self.conic, self._free
        work.CONIC_SOLVE.charge(conic.a.nnz)
        lower, upper = np.maximum(lower, conic.lower), np.minimum(upper, conic.upper)
        if (lower > upper).any() or self._broken:
            return Result(bound=np.inf)
        c, offset = (conic.c, conic.offset) if objective is None else (objective, 0.0)
        scale = (abs(c[free]).max(initial=0) or 1.0) / 10
        limit = np.r_[self._limit, -lower[self._below], upper[self._above]]
        box = np.maximum(lower, conic.box[0])[free], np.minimum(upper, conic.box[1])[free]
        job = Job(c[free] / scale, (offset + c @ self._x) / scale, limit, box, precision / scale, enough / scale)

        def checked(engine: Engine) -> Result:
            outcome = engine.run(job, clock)
            if not (np.isfinite(outcome.dual).all() and np.isfinite(outcome.x).all()):
                return Result()
            if outcome.status == "unbounded":
                return Result(unbounded=True)
            x, dual = self._x.copy(), conic.cones.project_dual(outcome.dual[: len(conic.b)] * scale)
            x[free], solved = outcome.x, outcome.status == "solved"
            if not solved and proves_infeasible(conic, dual, lower, upper):
                return Result(bound=np.inf)
            (bound, reduced), value = dual_bound(conic, c, dual, lower, upper, x, solved), float(c @ x)
            if objective is None and bound < 0 and _is_never_negative(c, *conic.box, lower, upper):
                bound, reduced = 0.0, c  # exact: the bound of the duals y = 0, which needs no margin
            near = abs(value - bound) < max(1e-3 * max(scale, abs(value)), 3 * precision)
            if not (solved or (near and outcome.status == "nearly feasible")):
                return Result(bound=bound + offset)
            return Result(x, value + offset, bound + offset, dual, reduced)

        first = checked(self._quick or self._clarabel)
        settled = first.x is not None or first.bound >= enough
        if self._quick is None or settled or clock.expired:
            return first
        second = checked(self._clarabel)
        return second if second.bound >= first.bound or second.unbounded else first


def _is_never_negative(c: Array, low: Array, high: Array, lower: Array, upper: Array) -> bool:
    return bool((np.maximum(low, lower)[c > 0] >= 0).all() and (np.minimum(high, upper)[c < 0] <= 0).all())
