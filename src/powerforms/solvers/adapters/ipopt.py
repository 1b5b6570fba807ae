"""Local solutions of nonconvex models, on the Ipopt that CasADi ships. Integrality is ignored."""

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.runtime import work
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.conic import HUGE
from powerforms.solvers.compilers.nonlinear import Nonlinear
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


class Ipopt:
    """A local solver that runs Ipopt on one model, for any bounds and starting point."""

    def __init__(self, model: Nonlinear, tuning: Tuning | None = None) -> None:
        self.model, self._tuning = model, tuning or Tuning()
        self._solvers: dict[str, Any] = {}
        self._deadline = _Deadline(len(model.derivatives.jacobian_at[0]) + len(model.derivatives.hessian_at[0]))

    def solve(
        self,
        bounds: tuple[Array, Array] | None = None,
        warm: Result | None = None,
        seconds: float = np.inf,
        omitted: Array | None = None,
    ) -> Result:
        """Return a local optimum, or an empty result if none is found.

        The solve starts from `warm`, which may be a point without duals. Otherwise it starts cold, and tries other
        settings if that fails. The rows at `omitted` are left out.
        """
        lower, upper = bounds or (self.model.lower, self.model.upper)
        if (lower > upper).any() or seconds <= 0:
            return Result()
        self._deadline.clock = Clock(seconds)
        floor, ceiling = np.where(self.model.equal, 0, -np.inf), np.zeros(len(self.model.equal))
        if omitted is not None:
            floor[omitted], ceiling[omitted] = -np.inf, np.inf
        data = {"lbx": lower, "ubx": upper, "lbg": floor, "ubg": ceiling}
        if warm is not None and warm.x is not None:
            if warm.reduced is None:
                return self._run("near", x0=warm.x.clip(lower, upper), **data)
            duals = None if warm.duals is None else warm.duals[: len(floor)]  # without those of any rows added since
            return self._run("warm", x0=warm.x.clip(lower, upper), lam_g0=duals, lam_x0=-warm.reduced, **data)
        result = self._run("cold", x0=self.model.start.clip(lower, upper), **data)
        hopeless = self._solvers["cold"].stats()["return_status"] == "Infeasible_Problem_Detected"
        if result.x is None and not (hopeless or result.unbounded or self._deadline.clock.expired):
            result = self._run("careful", x0=self.model.start.clip(lower, upper), **data)
        return result

    def _run(self, mode: str, **data: Any) -> Result:
        solver = self._solver(mode)
        try:
            answer = solver(**data)
        except RuntimeError as error:
            raise self._refusal() from error
        status, success = map(solver.stats().get, ("return_status", "success"))
        if status == "Invalid_Option":
            raise self._refusal()
        x, g, duals, multipliers = (answer[key].full().ravel() for key in ("x", "g", "lam_g", "lam_x"))
        missed = np.maximum(g - data["ubg"], data["lbg"] - g).max(initial=0)
        running_off = not success and (abs(x) > _ENDLESS**0.5)[data["ubx"] - data["lbx"] == np.inf].any()
        if running_off or status == "Diverging_Iterates":
            return Result(unbounded=float(answer["f"]) < -(_ENDLESS**0.5) and missed < 1e-6 * _ENDLESS)
        # The last resort keeps a feasible point even if it is not stationary, as rounding may not let it be.
        if not (success or (mode == "careful" and missed <= 1e-6)):
            return Result()
        x = np.where(data["lbx"] == data["ubx"], data["lbx"], x)
        return Result(x, float(answer["f"]), duals=duals, reduced=-multipliers)

    @functools.cached_property
    def _functions(self) -> dict[str, Any]:
        """The CasADi callbacks for the model's values, gradient, Jacobian and Hessian.

        A variable that has neither limits nor curvature gets a trace of curvature, in the Hessian alone. Two such
        variables may trade against each other at no cost, and the Newton step along that direction is arbitrary.
        """
        model, found = self.model, self.model.derivatives
        size, rows = len(model.lower), len(model.equal)
        (row, column), (h_row, h_column) = found.jacobian_at, found.hessian_at
        in_g, flat = row > 0, model.upper - model.lower > HUGE
        flat[h_row[h_row == h_column]] = False
        h_row, h_column = np.r_[h_row, np.flatnonzero(flat)], np.r_[h_column, np.flatnonzero(flat)]
        order, trace = np.lexsort((h_row, h_column)), np.full(flat.sum(), _TRACE)

        def values(x: Array, _: Array) -> list[Array]:
            return np.split(found.values(x), [1])

        def gradient(x: Array, _: Array) -> list[Array]:
            return [found.values(x)[:1], found.gradient(np.r_[1, np.zeros(rows)])]

        def jacobian(x: Array, _: Array) -> list[Array]:
            return [found.values(x)[1:], found.jacobian()[in_g]]

        def hessian(x: Array, _: Array, weight: Array, duals: Array) -> list[Array]:
            found.values(x), found.jacobian(), found.gradient(np.r_[weight, duals])
            return [np.r_[found.hessian(), trace][order]]

        x, none, one, g = (ca.Sparsity.dense(count, 1) for count in (size, 0, 1, rows))
        return {
            "model": _Function(values, [x, none], [one, g]),
            "grad_f": _Function(gradient, [x, none], [one, x]),
            "jac_g": _Function(jacobian, [x, none], [g, _pattern(row[in_g] - 1, column[in_g], rows, size)]),
            "hess_lag": _Function(hessian, [x, none, one, g], [_pattern(h_row[order], h_column[order], size, size)]),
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
                "iteration_callback": self._deadline,
                **self._functions,
            }
            x = ca.MX.sym("x", len(self.model.lower))
            f, g = options.pop("model")(x, ca.DM(0, 1))
            model = {"x": x, "f": f, "g": g}
            try:
                self._solvers[mode] = ca.nlpsol("ac", "ipopt", model, options)
            except RuntimeError as error:
                raise self._refusal() from error
        return self._solvers[mode]


def _pattern(row: Array, column: Array, rows: int, columns: int) -> Any:
    return ca.Sparsity(rows, columns, np.searchsorted(column, np.arange(columns + 1)).tolist(), row.tolist())


class _Function(ca.Callback):
    """A Python function of arrays, which reads and writes CasADi's own memory."""

    def __init__(self, function: Callable[..., list[Array]], inputs: list[Any], outputs: list[Any]) -> None:
        super().__init__()
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self.construct(function.__name__, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, given: list[Any], wanted: list[Any]) -> int:
        pairs = zip(given, self._inputs, strict=True)
        arguments = [np.frombuffer(item) if item else np.zeros(shape.nnz()) for item, shape in pairs]
        for memory, result in zip(wanted, self._function(*arguments), strict=True):
            if memory:
                np.frombuffer(memory)[:] = result
        return 0


class _Deadline(ca.Callback):
    """A callback that charges each iteration, and stops Ipopt when the clock runs out.

    Ipopt's own limits are fixed once it is built.
    """

    def __init__(self, nonzeros: int) -> None:
        super().__init__()
        self._nonzeros = nonzeros
        self.clock = Clock()
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        work.IPOPT_ITERATION.charge(self._nonzeros)
        return [int(self.clock.expired)]
