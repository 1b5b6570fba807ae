"""Choose a solver for a convex model."""

import importlib
import importlib.util

import attrs

from powerforms.basics.notes import Note
from powerforms.errors import InputError
from powerforms.runtime.clock import Clock
from powerforms.solvers import workspace
from powerforms.solvers.adapters import gurobi
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.methods import branching
from powerforms.solvers.program import Result, Tuning

SOLVERS = ("clarabel", "gurobi", "highs", "scip")


def solve(
    conic: Conic, solver: str | None, seconds: float, gap: float, start: Result, tuning: Tuning
) -> tuple[Result, list[str]]:
    """Solve a convex model, and return the result with notes on any change of solver.

    `start` is a known integer point, or an empty result.
    """
    conic = attrs.evolve(conic, tuning=tuning) if tuning.options or tuning.verbose else conic
    clock, notes = Clock(seconds), list[str]()
    integer, semidefinite = len(conic.integers) > 0, len(conic.cones.psd) > 0
    if solver not in (None, *SOLVERS):
        raise InputError(f"the solver for a convex model is one of {', '.join(SOLVERS)}, not {solver!r}")
    if semidefinite and solver in ("gurobi", "scip"):
        raise InputError(f"{solver} takes no semidefinite constraints: use clarabel or highs")
    result = None
    may_choose = solver is None and integer and not semidefinite and not tuning.options
    if solver == "gurobi" or (may_choose and importlib.util.find_spec("gurobipy")):
        try:
            result = gurobi.solve(conic, clock.left, gap, start)
        except gurobi.Refused as refusal:
            notes = (
                [Note(f"Gurobi refused the model ({refusal}), so an open solver took it.", "solver_changed")]
                if solver
                else []
            )
            solver, conic = None, attrs.evolve(conic, tuning=Tuning(verbose=tuning.verbose))
    if result is None:
        solver = solver or ("highs" if integer and not semidefinite and not len(conic.cones.soc) else "clarabel")
        if solver != "clarabel":
            result = importlib.import_module(f"powerforms.solvers.adapters.{solver}").solve(
                conic, clock.left, gap, start
            )
        elif integer:
            result = branching.solve(conic, clock.left, gap, start)
        else:
            result = workspace.solve(conic, seconds=clock.left)
    best = min(result, start, key=lambda point: point.value)
    # An integer solver that calls the model infeasible, although a point is known, has proven nothing.
    bound = -float("inf") if result.status == "infeasible" and best.x is not None else result.bound
    return attrs.evolve(
        best, bound=min(branching.rounded_bound(conic, bound), best.value), unbounded=result.unbounded
    ), notes
