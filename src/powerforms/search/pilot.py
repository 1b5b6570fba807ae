"""Where few actions are allowed: begin with each of the best single ones, and go on greedily.

A descent takes the first flip that pays, and one that pays little can use up the limit. The best plan often begins
with the second or third best single action.
"""

import numpy as np

from powerforms.search.trials import Trial, Trials

MOST_ACTIONS = 10
_SINGLES, _FURTHER = 40, 20  # flips tried at the first step and at later ones, by their promise
_BEGINNINGS = 3  # for each walk


class Pilot:
    """One solve a step. Walk `number` of `count` takes its share of the beginnings."""

    def __init__(self, trials: Trials, start: Trial, number: int, count: int) -> None:
        self._share: slice | None = slice(number, _BEGINNINGS * count, count)
        self._beginnings: list[Trial] = []
        self._stand_at(trials, start, _SINGLES)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def step(self, trials: Trials) -> Trial:
        here, found = self._here, self._found
        closed = trials.switching.flipped(here.closed, [self._waiting.pop(0)])
        trial = trials.screen(closed, here.result, here.merit)
        if trial.merit < here.merit:
            found.append(trial)
            found.sort(key=lambda other: other.merit)
            del found[self._share.stop if self._share else 1 :]
        if not self._waiting:
            if self._share:
                self._beginnings, self._share, found = found[self._share], None, []
            if found:
                self._stand_at(trials, found[0], _FURTHER)
            while self._beginnings and not self._waiting:
                self._stand_at(trials, self._beginnings.pop(0), _FURTHER)
        return trial

    def _stand_at(self, trials: Trials, trial: Trial, count: int) -> None:
        switching, promise = trials.switching, trials.promise(trial)
        units = switching.free_units[((trial.closed == switching.start) & (promise > 0))[switching.free_units]]
        self._here, self._found, self._waiting = trial, list[Trial](), list[int]()
        for unit in units[np.argsort(-promise[units])] if trial.actions < switching.most_actions else ():
            if len(self._waiting) < count and switching.allows(switching.flipped(trial.closed, [unit])):
                self._waiting.append(unit)
