"""Complete enumeration: solve every allowed value of the integer variables, where there are few.

Each solve is local, so this proves nothing.
"""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics import rounding
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.trials import Trials
from powerforms.model.grids import integer_rules
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.linear_rules import Rules
from powerforms.solvers.program import Result

Choice = tuple[Array, Array]  # the bounds of the integer columns; what they leave free is rounded
Item = TypeVar("Item")


class TooMany(Exception):
    """The list would be too long to solve."""


class Enumeration:
    """One worker's part of the list, from its end, in three passes. It is `complete` if the list leaves nothing out.

    The quick solver first gives up on whatever looks dear, which finds good plans soon. That is only a guess, so it
    then solves those to the end, and the careful one takes what it fails on.
    """

    def __init__(self, choices: list[Choice], complete: bool) -> None:
        self.complete = complete
        self._untried, self._dear, self._failed = choices, list[Choice](), list[Choice]()

    @classmethod
    def of(cls, ac: ACModel, start: Result, place: tuple[int, int]) -> "Enumeration":
        """Each topology, with any other integers rounded. After those, each value of all integers, if they are few."""
        clock, mine = Clock(min(SEARCH.listing_seconds, ac.clock.left)), slice(place[0], None, place[1])
        try:
            topologies = _topologies(ac, start, clock)
        except TooMany:
            return cls([], complete=False)
        try:
            return cls(_assignments(ac, topologies, clock)[mine] + topologies[mine], complete=True)
        except TooMany:
            return cls(topologies[mine] if len(topologies) > 1 else [], complete=False)

    @property
    def has_next(self) -> bool:
        return bool(self._untried or self._dear or self._failed)

    @property
    def is_rechecking(self) -> bool:
        return self.complete and not self._untried

    def step(self, ac: ACModel, best: Result, random: np.random.Generator) -> Result:
        if not (self._untried or self._dear):
            return rounding.solved(ac, *self._failed.pop(0), None, random)
        first_pass = bool(self._untried)
        choice = self._untried.pop() if first_pass else self._dear.pop(0)
        if best.x is None:
            return rounding.solved(ac, *choice, None, random)
        cutoff = best.value + SEARCH.first_pass_margin * abs(best.value) if first_pass else np.inf
        result = rounding.screened(ac, *choice, best, cutoff, random)
        is_covered = self.complete and (choice[0] < choice[1]).any()  # its values are in the list one by one
        if result.x is None and not is_covered:
            (self._dear if first_pass and result.estimate > -np.inf else self._failed).append(choice)
        return result


def _topologies(ac: ACModel, start: Result, clock: Clock) -> list[Choice]:
    """The greatest estimated saving comes last."""
    if (switching := ac.switching) is None:
        return [(ac.lower, ac.upper)]
    if len(switching.free_groups) >= (SEARCH.most_topologies if switching.most_actions <= 1 else SEARCH.most_choices):
        raise TooMany
    listed = _listed(switching.topologies(), SEARCH.most_topologies, clock)
    if start.x is not None:
        trials = Trials(ac)
        estimates = trials.estimated_savings(trials.of(start))
        listed.sort(key=lambda closed: estimates[closed != switching.start].sum())
    return [switching.integer_bounds(closed, closed) for closed in listed]


def _assignments(ac: ACModel, topologies: list[Choice], clock: Clock) -> list[Choice]:
    """Every whole value of the integers that these leave free."""
    undecided = [(lower, upper) for lower, upper in topologies if (lower < upper).any()]
    if any((lower < upper).sum() >= SEARCH.most_choices or np.isinf(upper - lower).any() for lower, upper in undecided):
        raise TooMany
    most = min(SEARCH.most_assignments, SEARCH.most_columns // len(ac.nonlinear.lower))
    return _listed(_bisected(integer_rules(ac.model)[0], undecided), most, clock)[::-1] if undecided else []


def _bisected(rules: Rules, waiting: list[Choice]) -> Iterator[Choice | None]:
    while waiting:
        lower, upper = waiting.pop()
        lower, upper = rules.narrowed(np.ceil(lower), np.floor(upper))
        yield (lower, upper) if (lower == upper).all() else None
        if (lower <= upper).all() and (lower < upper).any():
            column, raised, capped = np.argmax(lower < upper), lower.copy(), upper.copy()
            capped[column] = (lower[column] + upper[column]) // 2
            raised[column] = capped[column] + 1
            waiting += [(lower, capped), (raised, upper)]


def _listed(items: Iterator[Item | None], most: int, clock: Clock) -> list[Item]:
    """A None among the items is a step that found nothing, at which the clock can be read."""
    listed: list[Item] = []
    for item in items:
        if item is not None:
            listed.append(item)
        if len(listed) > most or clock.expired:
            raise TooMany
    return listed
