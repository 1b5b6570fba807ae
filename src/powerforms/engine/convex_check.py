"""Check what the solve of a relaxation has proven against an AC plan."""

import numpy as np

from powerforms.engine.bounding.lifting import Miss
from powerforms.engine.bounding.plan_check import checked_bound, miss_of_plan
from powerforms.engine.findings import Findings
from powerforms.engine.heuristics.ac_model import VerifiedPlan
from powerforms.engine.heuristics.secure_model import compile_ac, fallback_plan
from powerforms.engine.heuristics.starts import Start, solve_from
from powerforms.errors import InputError
from powerforms.formulations.own_hooks import has_own
from powerforms.model.model import Model
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock

_LEAST_SECONDS = 2.0  # for the search for a plan, which otherwise gets as long as the relaxation has taken


def with_bound_checked(spec: ModelSpec, model: Model | None, found: Findings, clock: Clock) -> Findings:
    """Drop a bound that a plan disproves. Before an infeasible relaxation counts as a proof, look for a plan.

    `model` is the relaxation as it was solved, or None if plans of the spec cannot be lifted into that.
    """
    if spec.problem.formulation.kind != "relaxation" or found.bound.restrictions:
        return found
    if found.model_bound < np.inf and has_own(spec.problem.formulation, "cost"):  # the AC plan has another objective
        return found
    plan = _first_plan(spec, clock) if found.model_bound == np.inf else found.ac_plan
    if plan is None or (spec.problem.bounds is not None and plan.value >= spec.problem.bounds.cutoff):
        return found

    def find_miss(time: Clock) -> Miss | None:
        return None if model is None else miss_of_plan(spec, plan, time, model)

    return found.with_checked(checked_bound(found.bound.value, plan, find_miss, clock))


def _first_plan(spec: ModelSpec, clock: Clock) -> VerifiedPlan | None:
    """Solve the AC model once, with the topology as given."""
    spec = spec.in_ac()
    try:
        ac = compile_ac(spec)
    except InputError:  # the problem is written for convex models alone
        return None
    ac.clock = Clock(min(clock.left, max(_LEAST_SECONDS, clock.elapsed)))
    return solve_from(ac, Start())[0] or fallback_plan(spec)
