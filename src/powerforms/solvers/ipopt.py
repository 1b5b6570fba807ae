"""Local solutions of nonconvex models, on the Ipopt that CasADi ships. Integrality is ignored."""

from typing import Any

import attrs
import casadi as ca
import numpy as np

from powerforms.arrays import Array, selection
from powerforms.clock import Clock
from powerforms.solvers.nonlinear import Nonlinear, sparse
from powerforms.solvers.program import Result

_COMMON = {
    "print_level": 0,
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
}
_MODES: dict[str, dict[str, Any]] = {
    "cold": {"expect_infeasible_problem": "yes", "mu_init": 1.0, "mu_linear_decrease_factor": 0.1},
    "careful": {"mu_strategy": "adaptive"},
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


class Ipopt:
    """Differentiates a model once, then solves it for any bounds and starting point."""

    def __init__(self, model: Nonlinear) -> None:
        self.model = model
        self._solvers: dict[str, Any] = {}
        self._derivatives: dict[str, Any] = {}
        self._watch = _Watch()

    def solve(
        self, bounds: tuple[Array, Array] | None = None, warm: Result | None = None, seconds: float = np.inf
    ) -> Result:
        """Go on from `warm` if it is given. Otherwise start cold, and try other settings if that fails."""
        lower, upper = bounds or (self.model.lower, self.model.upper)
        if (lower > upper).any():
            return Result()
        self._watch.clock = Clock(seconds)
        data = {"lbx": lower, "ubx": upper, "lbg": np.where(self.model.equal, 0, -np.inf), "ubg": 0}
        if warm is not None and warm.x is not None and warm.reduced is not None:
            return self._run("warm", x0=warm.x.clip(lower, upper), lam_g0=warm.duals, lam_x0=-warm.reduced, **data)
        result = self._run("cold", x0=self.model.start.clip(lower, upper), **data)
        hopeless = self._solvers["cold"].stats()["return_status"] == "Infeasible_Problem_Detected"
        if result.x is None and not hopeless and not self._watch.clock.expired:
            result = self._run("careful", x0=self.model.start.clip(lower, upper), **data)
        return result

    def _run(self, mode: str, **data: Any) -> Result:
        solver = self._solver(mode)
        answer = solver(**data)
        missed = np.where(self.model.equal, abs(answer["g"].full().ravel()), answer["g"].full().ravel())
        # The last resort keeps a feasible point even if it is not stationary, as rounding may not let it be.
        if not (solver.stats()["success"] or (mode == "careful" and missed.max(initial=0) <= 1e-6)):
            return Result()
        x, duals, multipliers = (answer[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        x = np.where(data["lbx"] == data["ubx"], data["lbx"], x)
        return Result(x, float(answer["f"]), duals=duals, reduced=-multipliers)

    def _solver(self, mode: str) -> Any:
        if mode not in self._solvers:
            options = {
                "ipopt": _COMMON | _MODES[mode],
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "iteration_callback": self._watch,
                **self._derivatives,
            }
            model = {"x": self.model.x, "f": self.model.f, "g": self.model.g}
            solver = self._solvers[mode] = ca.nlpsol("ac", "ipopt", model, options)
            names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
            self._derivatives = {option: solver.get_function(name) for option, name in names.items()}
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
