"""Take up the plan of an earlier result, once it has been checked against the network."""

import numpy as np

from powerforms.clock import Clock
from powerforms.errors import InputError
from powerforms.files import PathLike
from powerforms.problems.base import Problem
from powerforms.search.ac_model import Plan
from powerforms.solution import Solution
from powerforms.solution_tables import point_of


def plan_from(problem: Problem, start: Solution | PathLike, clock: Clock) -> Plan | None:
    """Only the point is read. Its cost is worked out again, and the file's own claims count for nothing."""
    solution = start if isinstance(start, Solution) else Solution.load(start)
    bench = problem._bench()
    model, nonlinear = bench.model, bench.nonlinear
    point = point_of(model.network, solution)
    if broken := point.violations(model.network):
        found = ", ".join(f"{kind} by {value:.3g}" for kind, value in broken.items())
        raise InputError(f"the saved result is no feasible point of {model.network.name}: it violates {found}")
    if not (problem._switching.allows(point.closed) if problem._switching else point.closed.all()):
        raise InputError("the saved result opens branches that this problem does not allow to open")
    model_values = {id(item): value for item, value in problem.formulation.lift(model, point)}
    placed = solution.devices.reindex(model.network.buses.id, fill_value=0)
    named = {
        "z": point.closed,
        "device q": np.imag(point.extra),
        "capacitors": placed.capacitors,
        "inductors": placed.inductors,
    }
    x = nonlinear.start.copy()
    for name, variable in model.variables.items():
        if variable.size and (id(variable) in model_values or name in named):
            x[nonlinear.columns[variable.id]] = model_values.get(id(variable), named.get(name))
    bench.clock = clock
    return bench.plan_near(x)
