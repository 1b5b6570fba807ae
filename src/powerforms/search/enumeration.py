"""Solve every allowed topology, where there are few."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.search.trials import Trial, Trials
from powerforms.solvers.program import Result

MOST = 400  # topologies
_UNITS = 40  # with more, the list is sure to be too long, unless only one may flip
_SECONDS = 1.0  # for listing; a few hundred topologies take less
_DEAR = 0.05  # this share above the best plan


class Enumeration:
    """One of `count` equal shares of the list, in three passes.

    The quick solver first gives up on whatever looks dear, which finds good plans soon. That is only a guess, so it
    then solves those to the end, and the careful one takes what it fails on.
    """

    def __init__(self, topologies: list[Array]) -> None:
        self._quick, self._dear, self._careful = topologies, list[Array](), list[Array]()

    @classmethod
    def of(cls, trials: Trials, start: Result, number: int, count: int) -> "Enumeration | None":
        switching, listed, clock = trials.switching, [], Clock(min(_SECONDS, trials.ac.clock.left))
        if len(switching.free_units) >= (MOST if switching.most_actions <= 1 else _UNITS):
            return None
        for closed in switching.topologies():
            listed += [] if closed is None else [closed]
            if len(listed) > MOST or clock.expired:
                return None
        if start.x is not None:
            promise = trials.promise(trials.of(start))
            listed.sort(key=lambda closed: promise[closed != switching.start].sum())
        return cls(listed[number::count])

    @property
    def is_checking(self) -> bool:
        """The later passes are slow, and seldom find anything."""
        return not self._quick

    def __bool__(self) -> bool:
        return bool(self._quick or self._dear or self._careful)

    def step(self, trials: Trials, best: Result) -> Trial:
        if not (self._quick or self._dear):
            return trials.solve(self._careful.pop(0))
        hasty = bool(self._quick)
        closed = self._quick.pop() if hasty else self._dear.pop(0)
        if best.x is None:
            return trials.solve(closed)
        trial = trials.screen(closed, best, best.value + _DEAR * abs(best.value) if hasty else np.inf)
        if trial.result.x is None:
            (self._dear if hasty and trial.result.estimate > -np.inf else self._careful).append(closed)
        return trial
