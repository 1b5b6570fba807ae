"""Integer models with linear and second-order cone constraints, on SCIP."""

import numpy as np
import pyscipopt

from powerforms.errors import InputError
from powerforms.runtime import work
from powerforms.runtime.clock import Clock, interrupted
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.program import Result

_EVENTS = (
    pyscipopt.SCIP_EVENTTYPE.PRESOLVEROUND,
    pyscipopt.SCIP_EVENTTYPE.ROWADDEDLP,
    pyscipopt.SCIP_EVENTTYPE.LPEVENT,
    pyscipopt.SCIP_EVENTTYPE.NODESOLVED,
)


class _Watch(pyscipopt.Eventhdlr):
    """An event handler that charges SCIP's work as it goes, and interrupts it when the clock runs out."""

    def __init__(self, clock: Clock, nonzeros: int) -> None:
        self._clock, self._nonzeros = clock, nonzeros
        self._charged = 0  # simplex iterations
        self.has_stopped = False

    def eventinit(self) -> None:
        for kind in _EVENTS:
            self.model.catchEvent(kind, self)

    def eventexec(self, event: pyscipopt.scip.Event) -> None:
        work.INTEGER_SOLVER_EVENT.charge(self._nonzeros)
        if self.model.getStage() == pyscipopt.SCIP_STAGE.SOLVING:
            iterations = self.model.getNLPIterations()
            work.SIMPLEX_ITERATION.charge(self._nonzeros, steps=max(iterations - self._charged, 0))
            self._charged = iterations
        if self._clock.expired and self.model.getStage() != pyscipopt.SCIP_STAGE.INITSOLVE:
            self.has_stopped = True
            self.model.interruptSolve()


def solve(conic: Conic, seconds: float, gap: float, start: Result) -> Result:
    """Solve the model to a relative `gap`, and return the best point and the bound. `start` is a known point."""
    clock, model = Clock(seconds), pyscipopt.Model()
    model.hideOutput(not conic.tuning.verbose)
    kinds = np.where(np.isin(np.arange(len(conic.c)), conic.integers), "I", "C")
    x = [
        model.addVar(vtype=kind, lb=None if low == -np.inf else low, ub=None if high == np.inf else high, obj=cost)
        for kind, low, high, cost in zip(kinds.tolist(), conic.lower, conic.upper, conic.c, strict=True)
    ]
    model.addObjoffset(conic.offset)

    def row(number: int) -> pyscipopt.Expr:
        span = slice(*conic.a.indptr[number : number + 2])
        return pyscipopt.quicksum(
            value * x[at] for at, value in zip(conic.a.indices[span], conic.a.data[span], strict=True)
        )

    for number in range(conic.cones.zero + conic.cones.nonneg):
        model.addCons(row(number) == conic.b[number] if number < conic.cones.zero else row(number) <= conic.b[number])
    for rows in (rows for block in conic.cones.soc_rows for rows in block):
        head, *body = (model.addVar(lb=0 if number == rows[0] else None) for number in rows)
        for slack, number in zip((head, *body), rows, strict=True):
            model.addCons(row(number) + slack == conic.b[number])
        model.addCons(pyscipopt.sqrt(pyscipopt.quicksum(slack * slack for slack in body)) <= head)
    model.setParams({"limits/gap": gap, "limits/time": min(clock.wall_seconds_left, 1e20), "nlp/disable": True})
    model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
    model.setParams({"propagating/obbt/freq": -1, "separating/aggregation/freq": -1, "separating/gomory/freq": -1})
    if start.x is not None:
        hint = model.createPartialSol()
        for column in conic.integers:
            model.setSolVal(hint, x[column], start.x[column])
        model.addSol(hint)
    for name, value in conic.tuning.options.items():
        try:
            model.setParam(name, value)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"scip has no option {name} that takes {value!r}") from None
    watch = _Watch(clock, conic.a.nnz)
    if clock.counts_work:
        model.includeEventhdlr(watch, "work", "Charges the work, and stops at the work limit")
    model.optimize()
    if model.getStatus() == "unbounded":
        return Result(unbounded=True)
    if model.getStatus() == "userinterrupt" and not watch.has_stopped:
        interrupted.set()
    bound = model.getDualbound()
    bound = np.inf if model.getStatus() == "infeasible" else -np.inf if model.isInfinity(abs(bound)) else bound
    if not model.getNSols():
        return Result(bound=bound)
    return Result(np.array([model.getVal(variable) for variable in x]), model.getObjVal(), bound)
