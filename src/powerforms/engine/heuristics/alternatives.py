"""The best plans that take one action each."""

import numpy as np

from powerforms.engine.heuristics.ac_model import VerifiedPlan
from powerforms.engine.heuristics.starts import Start, solve_from
from powerforms.engine.heuristics.trials import Trials
from powerforms.runtime.clock import Clock
from powerforms.runtime.shipping import Shared


def first_plan(source: Shared, clock: Clock) -> VerifiedPlan | None:
    ac = source.get()
    ac.clock = clock
    return solve_from(ac, Start())[0]


def best_single_actions(
    source: Shared, first: VerifiedPlan | None, most: int, number: int, count: int, clock: Clock
) -> list[VerifiedPlan]:
    """Among one of `count` parts of the actions, by estimated saving. Each is cheaper than the `first` plan."""
    ac, plans = source.get(), list[VerifiedPlan]()
    if ac.switching is None:
        return plans
    ac.clock, trials, switching = clock, Trials(ac), ac.switching
    groups, given = switching.free_groups, first and trials.of(first.result)
    if given:
        groups = groups[np.argsort(-trials.estimated_savings(given)[groups], kind="stable")]
    for group in groups[number::count]:
        if clock.expired or not switching.allows(closed := switching.flipped(switching.start, [group])):
            continue
        cutoff = plans[-1].result.value if len(plans) == most else given.penalised_cost if given else np.inf
        trial = trials.screen(closed, given.result, cutoff) if given else trials.solve(closed)
        if trial.penalised_cost < cutoff and (plan := ac.plan(trial.result)):
            plans = sorted([*plans, plan], key=lambda other: other.value)[:most]
    return plans
