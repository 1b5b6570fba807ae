"""Complete enumeration: solve every allowed value of the integer variables, where there are few.

Each solve finds a local optimum only, so the enumeration proves nothing.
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

Choice = tuple[Array, Array]  # The bounds of the integer columns. Whatever they leave free is rounded.
Item = TypeVar("Item")


class TooMany(Exception):
    """The list would be too long to solve."""


class Enumeration:
    """One worker's part of the list of choices, which it solves from the end in three passes.

    In the first pass, the quick solver stops early on whatever looks expensive, which finds good plans soon. That is
    only an estimate, so the second pass solves those choices to the end. In the third, the careful solver takes those
    on which the quick one failed. `complete` says that the list leaves nothing out.
    """

    def __init__(self, choices: list[Choice], complete: bool) -> None:
        self.complete = complete
        self._untried = choices
        self._expensive: list[Choice] = []
        self._failed: list[Choice] = []

    @classmethod
    def of(cls, ac: ACModel, start: Result, place: tuple[int, int]) -> "Enumeration":
        """List each topology, with any other integers to be rounded, and then all integer values if they are few.

        The worker is number `place[0]` of `place[1]`. The list is empty if there are too many topologies.
        """
        clock = Clock(min(SEARCH.listing_seconds, ac.clock.left))
        mine = slice(place[0], None, place[1])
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
        """Whether any choice remains to be solved."""
        return bool(self._untried or self._expensive or self._failed)

    @property
    def is_rechecking(self) -> bool:
        """Whether the first pass over a complete list has ended."""
        return self.complete and not self._untried

    def step(self, ac: ACModel, best: Result, random: np.random.Generator) -> Result:
        """Solve the next choice, and return its result."""
        if not (self._untried or self._expensive):
            return rounding.solved(ac, *self._failed.pop(0), None, random)
        first_pass = bool(self._untried)
        choice = self._untried.pop() if first_pass else self._expensive.pop(0)
        if best.x is None:
            return rounding.solved(ac, *choice, None, random)
        cutoff = best.value + SEARCH.first_pass_margin * abs(best.value) if first_pass else np.inf
        result = rounding.screened(ac, *choice, best, cutoff, random)
        # Its integer values are also in the list one by one.
        is_covered = self.complete and (choice[0] < choice[1]).any()
        if result.x is None and not is_covered:
            if first_pass and result.estimate > -np.inf:
                self._expensive.append(choice)
            else:
                self._failed.append(choice)
        return result


def _topologies(ac: ACModel, start: Result, clock: Clock) -> list[Choice]:
    """List the allowed topologies, with the largest estimated saving last. Raise `TooMany` if there are too many."""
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
    """List every assignment of the integers that these topologies leave free, or raise `TooMany`."""
    undecided = [(lower, upper) for lower, upper in topologies if (lower < upper).any()]
    if any((lower < upper).sum() >= SEARCH.most_choices or np.isinf(upper - lower).any() for lower, upper in undecided):
        raise TooMany
    most = min(SEARCH.most_assignments, SEARCH.most_columns // len(ac.nonlinear.lower))
    return _listed(_bisected(integer_rules(ac.model)[0], undecided), most, clock)[::-1] if undecided else []


def _bisected(rules: Rules, waiting: list[Choice]) -> Iterator[Choice | None]:
    """Yield every integer point that the rules allow, by bisection, with a None for each other node."""
    while waiting:
        lower, upper = waiting.pop()
        lower, upper = rules.narrowed(np.ceil(lower), np.floor(upper))
        yield (lower, upper) if (lower == upper).all() else None
        if (lower <= upper).all() and (lower < upper).any():
            column = np.argmax(lower < upper)
            raised, capped = lower.copy(), upper.copy()
            capped[column] = (lower[column] + upper[column]) // 2
            raised[column] = capped[column] + 1
            waiting += [(lower, capped), (raised, upper)]


def _listed(items: Iterator[Item | None], most: int, clock: Clock) -> list[Item]:
    """Collect the items, and raise `TooMany` if there are more than `most` or the time runs out.

    A None among the items is a step that found nothing. It only gives a chance to check the clock.
    """
    listed: list[Item] = []
    for item in items:
        if item is not None:
            listed.append(item)
        if len(listed) > most or clock.expired:
            raise TooMany
    return listed
