"""Check what the solve of a relaxation has proven against an AC plan."""

import numpy as np

from powerforms.bounding.lifting import Miss
from powerforms.bounding.plan_check import checked_bound, miss_of_plan
from powerforms.driver.findings import Findings
from powerforms.errors import InputError
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.model import Model
from powerforms.formulations.own_hooks import has_own
from powerforms.modelling.recipe import Recipe
from powerforms.runtime.clock import Clock
from powerforms.search.ac_model import Plan
from powerforms.search.secure_model import compile_ac, fallback_plan
from powerforms.search.starts import Start, solve_from

_LEAST_SECONDS = 2.0  # for the search for a plan, which otherwise gets as long as the relaxation has taken


def with_bound_checked(recipe: Recipe, model: Model | None, found: Findings, clock: Clock) -> Findings:
    """Drop a bound that a plan disproves. Before an infeasible relaxation counts as a proof, look for a plan.

    `model` is the relaxation as it was solved, or None if plans of the recipe cannot be lifted into that.
    """
    if recipe.problem.formulation.kind != "relaxation" or found.restricted:
        return found
    if found.bound < np.inf and has_own(recipe.problem.formulation, "cost"):  # the AC plan has another objective
        return found
    plan = _first_plan(recipe, clock) if found.bound == np.inf else found.ac_plan
    if plan is None or (recipe.problem.bounds is not None and plan.value >= recipe.problem.bounds.cutoff):
        return found

    def find_miss(time: Clock) -> Miss | None:
        return None if model is None else miss_of_plan(recipe, plan, time, model)

    return found.with_checked(checked_bound(found.bound, plan, find_miss, clock))


def _first_plan(recipe: Recipe, clock: Clock) -> Plan | None:
    """Solve the AC model once, with the topology as given."""
    recipe = recipe.varied(formulation=ACPolar(), bounds=None, restricted=False, reduced=False)
    try:
        ac = compile_ac(recipe)
    except InputError:  # the problem is written for convex models alone
        return None
    ac.clock = Clock(min(clock.left, max(_LEAST_SECONDS, clock.elapsed)))
    return solve_from(ac, Start())[0] or fallback_plan(recipe)
