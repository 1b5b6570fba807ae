"""Linear and second-order cone models, integer or not, on Gurobi."""

import numpy as np

from powerforms.errors import InputError, import_extra
from powerforms.runtime import work
from powerforms.runtime.clock import Clock, interrupted
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.program import Result


class Refused(Exception):
    """Gurobi is installed, but its licence does not take the model."""


def solve(conic: Conic, seconds: float, gap: float, start: Result) -> Result:
    """Solve the model. Gurobi's own deterministic work units are about a second too, and are taken as they are."""
    clock = Clock(seconds)
    gp = import_extra("gurobipy", "gurobi")
    try:
        with (
            gp.Env(params={"OutputFlag": int(conic.tuning.verbose)}) as environment,
            gp.Model(env=environment) as model,
        ):
            kinds = np.where(np.isin(np.arange(len(conic.c)), conic.integers), "I", "C")
            x = model.addMVar(len(conic.c), conic.lower, conic.upper, conic.c, kinds)
            model.ObjCon = conic.offset
            linear = conic.cones.zero + conic.cones.nonneg
            senses = np.where(np.arange(linear) < conic.cones.zero, "=", "<")
            model.addMConstr(conic.a[:linear], x, senses, conic.b[:linear])
            for rows in conic.cones.soc_rows:
                slack = model.addMVar(rows.shape, lb=np.where(np.arange(rows.shape[1]) == 0, 0, -np.inf))
                model.addConstr(conic.a[rows.ravel()] @ x + slack.reshape(-1) == conic.b[rows.ravel()])
                model.addConstr((slack[:, 1:] * slack[:, 1:]).sum(axis=1) <= slack[:, 0] * slack[:, 0])
            if start.x is not None:
                x[conic.integers].Start = start.x[conic.integers]
            model.Params.TimeLimit, model.Params.MIPGap, model.Params.DualReductions = seconds, gap, 0
            if clock.counts_work:
                model.Params.TimeLimit, model.Params.WorkLimit = clock.wall_seconds_left, seconds
            for name, value in conic.tuning.options.items():
                try:
                    setattr(model.Params, name, value)
                except (AttributeError, TypeError, ValueError, gp.GurobiError):
                    raise InputError(f"gurobi has no option {name} that takes {value!r}") from None
            model.optimize()
            work.CONIC_SETUP.charge(conic.a.nnz)
            work.charge(model.Work)
            if model.Status == gp.GRB.UNBOUNDED:
                return Result(unbounded=True)
            if model.Status == gp.GRB.INTERRUPTED:
                interrupted.set()
            if model.Status == gp.GRB.INFEASIBLE:
                return Result(bound=np.inf)
            trusted = model.Status in (gp.GRB.OPTIMAL, gp.GRB.TIME_LIMIT, gp.GRB.WORK_LIMIT) and hasattr(
                model, "ObjBound"
            )
            bound = model.ObjBound if trusted and abs(model.ObjBound) < 1e90 else -np.inf
            return Result(x.X, model.ObjVal, bound) if model.SolCount else Result(bound=bound)
    except gp.GurobiError as error:
        raise Refused(str(error).partition(";")[0]) from error
