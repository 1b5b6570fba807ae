"""The best plans that take one action each."""

import numpy as np

from powerforms.engine.heuristics.starts import Start, solve_from
from powerforms.engine.heuristics.trials import Trials
from powerforms.engine.verify import VerifiedPlan
from powerforms.runtime.clock import Clock
from powerforms.runtime.shipping import Shared


def first_plan(source: Shared, clock: Clock) -> VerifiedPlan | None:
    """Solve the problem before any switching, and return its verified plan or None."""
    ac = source.get()
    ac.clock = clock
    return solve_from(ac, Start())[0]


def best_single_actions(
    source: Shared, first: VerifiedPlan | None, most: int, number: int, count: int, clock: Clock
) -> list[VerifiedPlan]:
    """Return up to `most` of the cheapest plans with one action, each cheaper than the `first` plan.

    The actions are ranked by estimated saving and divided among `count` tasks, of which this is task `number`.
    """
    ac = source.get()
    plans: list[VerifiedPlan] = []
    if ac.switching is None:
        return plans
    ac.clock = clock
    trials = Trials(ac)
    switching = ac.switching
    groups = switching.free_groups
    given = trials.of(first.result) if first else None
    if given:
        groups = groups[np.argsort(-trials.estimated_savings(given)[groups], kind="stable")]
    for group in groups[number::count]:
        if clock.expired or not switching.allows(closed := switching.flipped(switching.start, [group])):
            continue
        cutoff = given.penalised_cost if given else np.inf
        if len(plans) == most:
            cutoff = plans[-1].result.value
        trial = trials.screen(closed, given.result, cutoff) if given else trials.solve(closed)
        if trial.penalised_cost < cutoff and (plan := ac.plan(trial.result)):
            plans = sorted([*plans, plan], key=lambda other: other.value)[:most]
    return plans
