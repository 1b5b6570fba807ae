"""Continuous conic models on Clarabel."""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from powerforms.errors import InputError
from powerforms.runtime import work
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.engine import Job, Outcome


class Clarabel:
    """A conic engine that runs Clarabel. `matrix` has the conic model's rows and then the bounds."""

    def __init__(
        self, matrix: sp.csr_array, conic: Conic, tolerance: float, refine: bool, regularisation: float
    ) -> None:
        self._matrix, self._conic, self._tolerance = matrix, conic, tolerance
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
        orders = conic.cones.psd
        self._size = matrix.nnz + int(((orders * (orders + 1) // 2) ** 2).sum())

    def run(self, job: Job, clock: Clock) -> Outcome:
        """Solve the job, and return the status with the primal and dual points."""
        try:
            answer = self._answer(job, clock)
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # how Rust reports a failed eigendecomposition
                raise
            self._solver = None
            return Outcome()
        status, x, dual = str(answer.status).removeprefix("Almost"), np.array(answer.x), np.array(answer.z)
        if status in ("Solved", "DualInfeasible"):
            return Outcome("solved" if status == "Solved" else "unbounded", x, dual)
        return Outcome("nearly feasible" if answer.r_prim < 1e-5 else "unsolved", x, dual)

    def _answer(self, job: Job, clock: Clock) -> Any:
        if self._solver is None or not self._solver.is_data_update_allowed():
            own = self._conic.cones
            cones = [
                clarabel.ZeroConeT(own.zero),
                clarabel.NonnegativeConeT(own.nonneg),
                *map(clarabel.SecondOrderConeT, own.soc.tolist()),
                *map(clarabel.PSDTriangleConeT, own.psd.tolist()),
                clarabel.NonnegativeConeT(len(job.limit) - len(self._conic.b)),
            ]
            nothing = sp.csc_array((len(job.c), len(job.c)))
            self._solver = clarabel.DefaultSolver(
                nothing, job.c, self._matrix.tocsc(), job.limit, cones, self._settings
            )
        else:
            self._solver.update(q=job.c.tolist(), b=job.limit.tolist())

        def will_do(state: Any) -> bool:
            work.CLARABEL_ITERATION.charge(self._size)
            close = state.gap_abs < job.precision and max(state.res_primal, state.res_dual) < 1e-3 * job.precision
            return close or clock.expired

        self._solver.set_termination_callback(will_do)
        return self._solver.solve()
