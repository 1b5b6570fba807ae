"""What `Problem.solve` hands over to."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from powerforms.clock import Clock, interruptible
from powerforms.errors import InputError
from powerforms.formulations.model import Model
from powerforms.modelling.recipe import Recipe
from powerforms.parallel import Pool
from powerforms.solution import Solution
from powerforms.solvers.program import Tuning
from powerforms.solving.convex import priced_in_ac, solve_convex
from powerforms.solving.exact import solve_exact, with_baseline
from powerforms.solving.wording import Findings, solution_of


def check_gap(gap: float) -> None:
    if not (isinstance(gap, int | float) and 0 <= gap < 1):
        raise InputError(f"the gap is a fraction from 0 up to 1, such as 0.001, not {gap!r}")


@contextlib.contextmanager
def working(executor: Any = None, workers: int | None = None) -> Iterator[Pool]:
    """Around any long call: a pool, Ctrl-C as the end of time, and no warnings from the numbers of a failing solve."""
    with interruptible(), np.errstate(all="ignore"), Pool(executor, workers) as pool:
        yield pool


def solve(
    recipe: Recipe,
    clock: Clock,
    *,
    model: Model | None = None,
    solver: str | None = None,
    gap: float = 1e-4,
    seed: int = 0,
    tuning: Tuning | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Solution:
    """The model itself says how it is to be solved, and what its value means."""
    check_gap(gap)
    if model is not None and not (isinstance(model, Model) and model.declared.grids):
        raise InputError("model is what problem.build() returns")
    given, tuning, bounds = model is not None, tuning or Tuning(), recipe.problem.bounds
    with working(executor, workers) as pool:
        model = model or recipe.varied(reduced=recipe.problem.formulation.kind != "exact").build()
        recipe = with_baseline(recipe, model, clock)
        if bounds is not None and bounds.empty:
            found = Findings(bound=np.inf, restricted=bool(model.declared.restrictions))
        elif model.declared.formulation.kind != "exact":
            found = solve_convex(recipe, model, solver, gap, tuning, clock)
            if not (given or recipe.any_cost):  # what a user added to the model would be missing in AC
                found = priced_in_ac(recipe, model, found, clock)
        elif solver in (None, "ipopt"):
            found = solve_exact(recipe, model, None if given else pool, seed, tuning, clock)
        else:
            raise InputError(f"the solver for the AC model is ipopt, not {solver!r}")
        return solution_of(recipe, model, found, clock)
