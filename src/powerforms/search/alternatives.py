"""The best plans that take one action each."""

import numpy as np

from powerforms.runtime.clock import Clock
from powerforms.runtime.shipping import Shared
from powerforms.search.ac_model import Plan
from powerforms.search.starts import Start, solve_from
from powerforms.search.trials import Trials


def first_plan(source: Shared, clock: Clock) -> Plan | None:
    ac = source.get()
    ac.clock = clock
    return solve_from(ac, Start())[0]


def best_single_actions(
    source: Shared, first: Plan | None, most: int, number: int, count: int, clock: Clock
) -> list[Plan]:
    """Among one of `count` shares of the actions, the most promising first. Each is cheaper than the `first` plan."""
    ac, plans = source.get(), list[Plan]()
    if ac.switching is None:
        return plans
    ac.clock, trials, switching = clock, Trials(ac, np.random.default_rng(0)), ac.switching
    units, given = switching.free_units, first and trials.of(first.result)
    if given:
        units = units[np.argsort(-trials.promise(given)[units], kind="stable")]
    for unit in units[number::count]:
        if clock.expired or not switching.allows(closed := switching.flipped(switching.start, [unit])):
            continue
        cutoff = plans[-1].result.value if len(plans) == most else given.merit if given else np.inf
        trial = trials.screen(closed, given.result, cutoff) if given else trials.solve(closed)
        if trial.merit < cutoff and (plan := ac.plan(trial.result)):
            plans = sorted([*plans, plan], key=lambda other: other.value)[:most]
    return plans
