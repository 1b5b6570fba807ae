"""The last steps with a plan: undo the actions that save nothing, and find what each of the others is worth.

`undo_useless` and `worths_by` serve any model. The other two functions apply them to the AC model.
"""

from collections.abc import Callable

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trials
from powerforms.engine.verify import VerifiedPlan
from powerforms.runtime.clock import Clock


def undo_useless(
    switching: Switching,
    closed: Array,
    clock: Clock,
    adopt: Callable[[Array], bool],
    ranked: Callable[[Array], Array] = lambda groups: groups,
) -> Array:
    """Undo one action after another until none can be undone, and return the resulting topology.

    `adopt` solves a topology and returns whether it has accepted it. `ranked` orders the actions to try.
    """
    has_changed = True
    while has_changed:
        has_changed = False
        for group in ranked(switching.actions_in(closed)):
            other = switching.flipped(closed, [group])
            if not clock.expired and switching.allows(other) and adopt(other):
                closed, has_changed = other, True
    return closed


def worths_by(switching: Switching, closed: Array, groups: Array, rise: Callable[[Array], float]) -> dict[int, float]:
    """Return the `rise` in cost when each action alone is undone, by position in the status vector, if finite."""
    found: dict[int, float] = {}
    for group in groups:
        other = switching.flipped(closed, [group])
        if not switching.allows(other):
            continue
        worth = rise(other)
        if np.isfinite(worth):
            found |= dict.fromkeys(np.flatnonzero(switching.group == group).tolist(), worth)
    return found


def tidied(ac: ACModel, plan: VerifiedPlan, polish: bool) -> VerifiedPlan:
    """Return the plan without its useless actions, trying the likeliest first.

    With `polish`, it is then solved to full accuracy, which screening does not reach.
    """
    trials = Trials(ac)

    def adopt(closed: Array) -> bool:
        nonlocal plan
        cost = trials.of(plan.result).penalised_cost
        trial = trials.screen(closed, plan.result, cost)
        better = ac.plan(trial.result) if trial.penalised_cost < cost else None
        plan = better or plan
        return better is not None

    def ranked(groups: Array) -> Array:
        return groups[np.argsort(-trials.estimated_savings(trials.of(plan.result))[groups])]

    undo_useless(trials.switching, trials.of(plan.result).closed, ac.clock, adopt, ranked)
    exact = ac.plan(ac.solve(plan.integers, warm=plan.result)) if polish and not ac.clock.expired else None
    return exact if exact and exact.value < plan.value else plan


def worths(ac: ACModel, plan: VerifiedPlan, place: tuple[int, int]) -> dict[int, float]:
    """Return the worth of one worker's part of the actions. The careful solver takes over if the quick one fails."""
    trials = Trials(ac)
    switching, closed = trials.switching, trials.of(plan.result).closed

    def quickly(other: Array) -> float:
        return np.inf if ac.clock.expired else trials.screen(other, plan.result).result.value - plan.result.value

    def carefully(other: Array) -> float:
        return np.inf if ac.clock.expired else trials.solve(other).result.value - plan.result.value

    groups = switching.actions_in(closed)[place[0] :: place[1]]
    found = worths_by(switching, closed, groups, quickly)
    return found | worths_by(switching, closed, np.setdiff1d(groups, list(found)), carefully)
