"""The last steps with a plan: undo the actions that save nothing, and find what each of the others is worth."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.search.ac_model import ACModel, Plan
from powerforms.search.trials import Trials


def tidied(ac: ACModel, plan: Plan, polish: bool) -> Plan:
    """The likeliest actions go first. `polish` adds the last digits, which a screening solve leaves."""
    trials, before = Trials(ac, np.random.default_rng(0)), None
    while plan is not before:
        before, trial = plan, trials.of(plan.result)
        units = acting_units(trials, trial.closed)
        for unit in units[np.argsort(-trials.promise(trial)[units])]:
            if ac.clock.expired:
                return plan
            if trials.switching.allows(closed := trials.switching.flipped(trial.closed, [unit])):
                other = trials.screen(closed, trial.result, trial.merit)
                if other.merit < trial.merit and (better := ac.plan(other.result)):
                    plan, trial = better, other
    exact = ac.plan(ac.solve(plan.integers, warm=plan.result)) if polish else None
    return exact if exact and exact.value < plan.value else plan


def worths(ac: ACModel, plan: Plan, number: int, count: int) -> dict[int, float]:
    """By branch, for one of `count` shares of the actions: the rise in cost if it alone is undone, where known."""
    trials, found = Trials(ac, np.random.default_rng(0)), dict[int, float]()
    switching, closed = trials.switching, trials.of(plan.result).closed
    units = acting_units(trials, closed)[number::count].tolist()
    for careful in (False, True):
        for unit in units:
            if unit in found or ac.clock.expired or not switching.allows(other := switching.flipped(closed, [unit])):
                continue
            trial = trials.solve(other) if careful else trials.screen(other, plan.result)
            if trial.feasible:
                found[unit] = trial.result.value - plan.result.value
    return {branch: found[unit] for branch, unit in enumerate(switching.unit.tolist()) if unit in found}


def acting_units(trials: Trials, closed: Array) -> Array:
    units = trials.switching.free_units
    return units[(closed != trials.switching.start)[units]]
