"""Check what the solve of a relaxation has proven against an AC plan."""

import numpy as np

from powerforms.engine.bounding.lifting import Miss
from powerforms.engine.bounding.plan_check import checked_bound, miss_of_plan
from powerforms.engine.findings import Findings
from powerforms.engine.heuristics.secure_model import compile_ac, fallback_plan
from powerforms.engine.heuristics.starts import Start, solve_from
from powerforms.engine.verify import VerifiedPlan
from powerforms.errors import InputError
from powerforms.formulations.own_hooks import has_own
from powerforms.model.model import Model
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock

_LEAST_SECONDS = 2.0  # The search for a plan gets as long as the relaxation took, and at least this long.


def with_bound_checked(spec: ModelSpec, model: Model | None, found: Findings, clock: Clock) -> Findings:
    """Drop a bound that a plan disproves. Before an infeasible relaxation counts as a proof, look for a plan.

    `model` is the relaxation as it was solved, or None if the spec's plans cannot be lifted into it.
    """
    if spec.problem.formulation.kind != "relaxation" or found.bound.restrictions:
        return found
    # The AC plan then has a different objective.
    if found.model_bound < np.inf and has_own(spec.problem.formulation, "cost"):
        return found
    plan = _first_plan(spec, clock) if found.model_bound == np.inf else found.ac_plan
    if plan is None or (spec.problem.bounds is not None and plan.value >= spec.problem.bounds.cutoff):
        return found

    def find_miss(time: Clock) -> Miss | None:
        return None if model is None else miss_of_plan(spec, plan, time, model)

    return found.with_checked(checked_bound(found.bound.value, plan, find_miss, clock))


def _first_plan(spec: ModelSpec, clock: Clock) -> VerifiedPlan | None:
    """Solve the AC model once, with the topology as given, and return its plan or None."""
    spec = spec.in_ac()
    try:
        ac = compile_ac(spec)
    except InputError:  # The problem is written for convex models only.
        return None
    ac.clock = Clock(min(clock.left, max(_LEAST_SECONDS, clock.elapsed)))
    return solve_from(ac, Start())[0] or fallback_plan(spec)
