"""When there is no solution: is that proven, and which limits would have to give?"""

from typing import Any

import attrs
import numpy as np

from powerforms.clock import Clock, interruptible
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.formulations.soc import SOC
from powerforms.network.costs import total_injection
from powerforms.problems.base import Problem
from powerforms.problems.opf import OPF
from powerforms.solution import Solution
from powerforms.studies.least_violation import LeastViolation, least_violations


def diagnose(network: Any, *, time_limit: float | None = None) -> Solution:
    """Solve the AC-OPF. If that fails, try to prove it infeasible, and list the limits that would have to give."""
    return explained(OPF(network), Clock(time_limit))


def explained(problem: Problem, clock: Clock, **options: Any) -> Solution:
    """The problem's solution, with a diagnosis if there is none."""
    with interruptible():
        solution = problem.solve(time_limit=0.6 * clock.left if clock.limit < np.inf else None, **options)
        return with_diagnosis(problem, solution, clock)


def with_diagnosis(problem: Problem, solution: Solution, clock: Clock) -> Solution:
    """If the solution has no point, add the limits that would have to give, and a proof if one is found."""
    if solution.objective is not None or solution.status == "interrupted":
        return solution
    network, begun = problem.posed_network(), clock.elapsed
    if solution.status != "infeasible":
        convex = attrs.evolve(problem.network, costs=total_injection(len(network.generators), network.base_mva))
        posed = attrs.evolve(problem, network=convex, bounds=None)._unrestricted()
        # SOC alone copes best with near-zero impedances. The semidefinite model is slow beyond a few hundred buses.
        for formulation in (Arctangent(), SOC(), ArctangentSDP())[: 2 + (len(network.buses) <= 500)]:
            relaxed = attrs.evolve(posed, formulation=formulation)
            if (
                not clock.expired
                and relaxed.solve(time_limit=clock.left / 4, gap=0.99, workers=1).status == "infeasible"
            ):
                solution = attrs.evolve(solution, status="infeasible", lower_bound=None, notes=list(network.notes))
                break
    found = least_violations(LeastViolation(network, free_reactive=problem._places_reactive_power), clock)
    return attrs.evolve(solution, violations=found, seconds=solution.seconds + clock.elapsed - begun)
