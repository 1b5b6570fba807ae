"""Local solutions of nonconvex models, on the Ipopt that CasADi ships. Integrality is ignored."""

import functools
from typing import Any

import attrs
import casadi as ca
import numpy as np
import scipy.sparse as sp

from powerforms.arrays import Array, selection
from powerforms.clock import Clock
from powerforms.errors import InputError
from powerforms.solvers.conic import HUGE
from powerforms.solvers.nonlinear import Nonlinear, sparse
from powerforms.solvers.program import Result, Tuning

_TRACE = 1e-8
_ENDLESS = 1e10  # iterates beyond this are taken to diverge

_COMMON = {
    "sb": "yes",
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-9,
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 50,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
    "max_iter": 500,
    "diverging_iterates_tol": _ENDLESS,
}
_MODES: dict[str, dict[str, Any]] = {
    "cold": {"expect_infeasible_problem": "yes", "mu_init": 1.0, "mu_linear_decrease_factor": 0.1},
    "careful": {"mu_strategy": "adaptive"},
    "near": {"expect_infeasible_problem": "yes", "mu_init": 1e-2, "bound_push": 1e-3, "max_iter": 200},
    "warm": {
        "warm_start_init_point": "yes",
        "mu_init": 1e-3,
        "warm_start_bound_push": 1e-3,
        "warm_start_slack_bound_push": 1e-3,
        "warm_start_mult_bound_push": 1e-3,
        "max_iter": 150,
    },
}


def with_slacks(model: Nonlinear, rows: Array, penalty: float) -> Nonlinear:
    """Let `rows` be missed either way at `penalty` a unit. The slacks are the last columns."""
    count = len(rows)
    slack = ca.MX.sym("slack", 2 * count)
    return attrs.evolve(
        model,
        x=ca.vertcat(model.x, slack),
        f=model.f + penalty * ca.sum1(slack),
        g=model.g + ca.mtimes(sparse(selection(rows, len(model.equal)).T), slack[:count] - slack[count:]),
        lower=np.r_[model.lower, np.zeros(2 * count)],
        upper=np.r_[model.upper, np.full(2 * count, np.inf)],
        start=np.r_[model.start, np.zeros(2 * count)],
    )


def with_rows(model: Nonlinear, matrix: Array, limit: Array, penalty: float) -> Nonlinear:
    """Add `matrix @ x ≤ limit` as the last rows, to be missed at `penalty` a unit. The slacks are the last columns."""
    count = len(limit)
    slack = ca.MX.sym("slack", count)
    return attrs.evolve(
        model,
        x=ca.vertcat(model.x, slack),
        f=model.f + penalty * ca.sum1(slack),
        g=ca.vertcat(model.g, ca.mtimes(sparse(matrix), model.x) - limit - slack),
        equal=np.r_[model.equal, np.zeros(count, bool)],
        lower=np.r_[model.lower, np.zeros(count)],
        upper=np.r_[model.upper, np.full(count, np.inf)],
        start=np.r_[model.start, np.zeros(count)],
    )


class Ipopt:
    """Differentiates a model once, then solves it for any bounds and starting point."""

    def __init__(self, model: Nonlinear, tuning: Tuning | None = None) -> None:
        self.model, self._tuning = model, tuning or Tuning()
        self._solvers: dict[str, Any] = {}
        self._watch = _Watch()

    def solve(
        self,
        bounds: tuple[Array, Array] | None = None,
        warm: Result | None = None,
        seconds: float = np.inf,
        idle: Array | None = None,
    ) -> Result:
        """Go on from `warm`, which may be a bare point. Without one start cold, and try other settings if that fails.

        The rows at `idle` are left out.
        """
        lower, upper = bounds or (self.model.lower, self.model.upper)
        if (lower > upper).any() or seconds <= 0:
            return Result()
        self._watch.clock = Clock(seconds)
        floor, ceiling = np.where(self.model.equal, 0, -np.inf), np.zeros(len(self.model.equal))
        if idle is not None:
            floor[idle], ceiling[idle] = -np.inf, np.inf
        data = {"lbx": lower, "ubx": upper, "lbg": floor, "ubg": ceiling}
        if warm is not None and warm.x is not None:
            if warm.reduced is None:
                return self._run("near", x0=warm.x.clip(lower, upper), **data)
            duals = None if warm.duals is None else warm.duals[: len(floor)]  # without those of any rows added since
            return self._run("warm", x0=warm.x.clip(lower, upper), lam_g0=duals, lam_x0=-warm.reduced, **data)
        result = self._run("cold", x0=self.model.start.clip(lower, upper), **data)
        hopeless = self._solvers["cold"].stats()["return_status"] == "Infeasible_Problem_Detected"
        if result.x is None and not (hopeless or result.unbounded or self._watch.clock.expired):
            result = self._run("careful", x0=self.model.start.clip(lower, upper), **data)
        return result

    def _run(self, mode: str, **data: Any) -> Result:
        solver = self._solver(mode)
        try:
            answer = solver(**data)
        except RuntimeError as error:
            raise self._refusal() from error
        if solver.stats()["return_status"] == "Invalid_Option":
            raise self._refusal()
        x, g, duals, multipliers = (answer[key].full().ravel() for key in ("x", "g", "lam_g", "lam_x"))
        missed = np.maximum(g - data["ubg"], data["lbg"] - g).max(initial=0)
        running_off = (
            not solver.stats()["success"] and (abs(x) > _ENDLESS**0.5)[data["ubx"] - data["lbx"] == np.inf].any()
        )
        if running_off or solver.stats()["return_status"] == "Diverging_Iterates":
            return Result(unbounded=float(answer["f"]) < -(_ENDLESS**0.5) and missed < 1e-6 * _ENDLESS)
        # The last resort keeps a feasible point even if it is not stationary, as rounding may not let it be.
        if not (solver.stats()["success"] or (mode == "careful" and missed <= 1e-6)):
            return Result()
        x = np.where(data["lbx"] == data["ubx"], data["lbx"], x)
        return Result(x, float(answer["f"]), duals=duals, reduced=-multipliers)

    @functools.cached_property
    def _derivatives(self) -> dict[str, Any]:
        """A variable that has neither limits nor curvature gets a trace of it, in the Hessian alone.

        Two such variables may trade against each other at no cost, and Newton's step along that is any size.
        """
        model, none = self.model, ca.MX.sym("none", 0)
        weight, duals = ca.MX.sym("weight"), ca.MX.sym("duals", len(model.equal))
        hessian = ca.triu(ca.hessian(weight * model.f + ca.dot(duals, model.g), model.x)[0])
        row, column = np.array(hessian.sparsity().get_triplet(), int).reshape(2, -1)
        flat = model.upper - model.lower > HUGE
        flat[row[row == column]] = False
        trace = sp.diags_array(_TRACE * flat, format="csc")
        trace.eliminate_zeros()
        return {
            "grad_f": ca.Function("nlp_grad_f", [model.x, none], [model.f, ca.densify(ca.gradient(model.f, model.x))]),
            "jac_g": ca.Function("nlp_jac_g", [model.x, none], [model.g, ca.jacobian(model.g, model.x)]),
            "hess_lag": ca.Function("nlp_hess_l", [model.x, none, weight, duals], [hessian + sparse(trace)]),
        }

    def _refusal(self) -> Exception:
        if not self._tuning.options:
            return RuntimeError("Ipopt could not be started")
        return InputError(f"ipopt does not take the options {self._tuning.options}")

    def _solver(self, mode: str) -> Any:
        if mode not in self._solvers:
            options = {
                "ipopt": _COMMON | _MODES[mode] | {"print_level": 5 * self._tuning.verbose} | self._tuning.options,
                "inputs_check": False,  # it warns of more equations than variables, which fixed ones explain
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "iteration_callback": self._watch,
                **self._derivatives,
            }
            model = {"x": self.model.x, "f": self.model.f, "g": self.model.g}
            try:
                self._solvers[mode] = ca.nlpsol("ac", "ipopt", model, options)
            except RuntimeError as error:
                raise self._refusal() from error
        return self._solvers[mode]


class _Watch(ca.Callback):
    """Stops Ipopt when the clock runs out. Its own time limit cannot change once the solver is built."""

    def __init__(self) -> None:
        super().__init__()
        self.clock = Clock()
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self.clock.expired)]
