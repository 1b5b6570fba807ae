"""Check a lower bound against a verified plan before the bound is reported.

Every plan is feasible in a valid relaxation, at no more than the plan's cost. A bound below the plan's cost can still
be wrong, because the cutoff discards everything that costs more than the plan. So the plan itself is lifted into the
root relaxation, together with its power flows after the contingencies that have a state there.
"""

from collections.abc import Callable, Iterable

import attrs
import numpy as np

from powerforms.basics.notes import Note
from powerforms.engine.bounding.cutting import CuttingPlanes
from powerforms.engine.bounding.lifting import Lifted, Miss, cut_off_by, lift
from powerforms.engine.verify import VerifiedPlan
from powerforms.formulations.base import separates
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.reductions.spec import ModelSpec
from powerforms.results.wording import number
from powerforms.runtime.clock import Clock
from powerforms.security.baseline import Uninterrupted
from powerforms.solvers.accuracy import cost_error
from powerforms.solvers.methods.least_miss import Undecided

_SOLVER_ERROR = 1e-5  # The fraction of a cost by which two solvers may disagree.
_TOLERANCE = 1e-4  # A verified plan may itself violate a constraint by 1e-5.
_SECONDS_PER_BRANCH = 3e-4  # The duration of the check, for each branch of each state.
_SHARE_OF_TIME = 0.1  # The largest fraction of a time limit that is set aside for the check.
_LEAST_SECONDS = 5.0  # The check may always take this long, whatever the time limit.

UNCHECKED: str = Note(
    "The check of the bound against the plan did not finish. The bound rests on the relaxation alone.",
    "bound_unchecked",
)


@attrs.frozen
class CheckedBound:
    """A bound after its check against the plan, with the notes that the check has for the user."""

    value: float  # This is minus infinity if the bound was dropped.
    notes: list[str] = attrs.Factory(list)


def credible(bound: float, plan: VerifiedPlan | None) -> float:
    """Return the bound, or minus infinity if it lies above the plan by more than the solvers' tolerances explain.

    A plan may miss its equations by a tolerance, and so undercut a true bound by that much at its prices.
    """
    if plan is None or bound <= plan.value:
        return bound
    price = max(np.nan_to_num(abs(grid.prices)).max() for grid in plan.values.grids.values())
    return plan.value if bound - plan.value <= _SOLVER_ERROR * abs(plan.value) + cost_error(price + 1) else -np.inf


def seconds_to_set_aside(states: Iterable[Network], clock: Clock) -> float:
    """Return how much earlier than its time limit a run must end in order to check its bound."""
    branches = sum(len(network.branches) for network in states)
    return min(_SECONDS_PER_BRANCH * branches, _SHARE_OF_TIME * clock.limit)


def checked_bound(
    bound: float, plan: VerifiedPlan | None, find_miss: Callable[[Clock], Miss | None], clock: Clock
) -> CheckedBound:
    """Keep the bound unless the plan disproves it. `find_miss` lifts the plan into the relaxations behind the bound."""
    if plan is None or bound == -np.inf:
        return CheckedBound(bound)
    kept = credible(bound, plan)
    notes = []
    try:
        miss = find_miss(Uninterrupted(max(_LEAST_SECONDS, _SHARE_OF_TIME * clock.elapsed)))
    except Undecided:
        miss, notes = None, [UNCHECKED]
    if miss is None and kept > -np.inf:
        return CheckedBound(kept, notes)
    if miss is not None:
        reason = (
            f"the constraint group {miss.group!r} of the relaxation cuts off a verified plan, by {miss.violation:.3g}"
        )
    elif bound == np.inf:
        reason = "the relaxation is infeasible, although a plan has been verified"
    else:
        reason = f"at {number(bound)} it is above a verified plan"
    note = Note(
        f"The bound was dropped: {reason}. That is an error, in the problem's or the formulation's class or in "
        "powerforms.",
        "bound_dropped",
    )
    return CheckedBound(-np.inf, [note])


def miss_of_plan(spec: ModelSpec, plan: VerifiedPlan, clock: Clock, model: Model | None = None) -> Miss | None:
    """Lift a plan into the spec's relaxation, or into a `model` of it that already has its cuts and states."""
    model = model or with_cuts(spec, clock)
    points = {name: grid.point for name, grid in plan.values.grids.items()}
    return miss_of(model, lift(model, points, spec.baseline), plan.value, clock)


def miss_of(model: Model, lifted: Lifted, cost: float, clock: Clock) -> Miss | None:
    """Return the constraint group that cuts off a lifted plan of this cost, or None, at the check's tolerance."""
    return cut_off_by(model, lifted, _TOLERANCE, clock, cost=cost)


def with_cuts(spec: ModelSpec, clock: Clock) -> Model:
    """Build the relaxation, and let a formulation that separates cuts add them as it does for the bound."""
    model = spec.build()
    if separates(model.declared.formulation):
        planes = CuttingPlanes(model, Clock(clock.left / 2))
        planes.at(planes.start)
    return model
