"""Greedy search with one step of lookahead: begin with each of the best single actions, and go on greedily.

It is for problems that allow few actions. A descent takes the first flip that pays, and one that pays little can use
up the limit. Unlike the textbook's rollout, it looks ahead at the first action only.
"""

import numpy as np

from powerforms.search.settings import SEARCH
from powerforms.search.trials import Trial, Trials


class Lookahead:
    """One solve a step. Each worker takes its part of the beginnings."""

    def __init__(self, place: tuple[int, int]) -> None:
        self._mine = slice(place[0], SEARCH.lookahead_beginnings * place[1], place[1])
        self._is_first_action = True
        self._beginnings: list[Trial] = []
        self._untried: list[int] = []  # the flips to try from the topology that it stands at
        self._cheaper: list[Trial] = []  # the best of those tried

    @property
    def has_next(self) -> bool:
        return bool(self._untried)

    def begin(self, trials: Trials, start: Trial) -> None:
        self._stand_at(trials, start)

    def step(self, trials: Trials) -> Trial:
        here = self._here
        closed = trials.switching.flipped(here.closed, [self._untried.pop(0)])
        trial = trials.screen(closed, here.result, here.penalised_cost)
        if trial.penalised_cost < here.penalised_cost:
            ranked = sorted([*self._cheaper, trial], key=lambda other: other.penalised_cost)
            self._cheaper = ranked[: self._mine.stop if self._is_first_action else 1]
        if not self._untried:
            self._move_on(trials)
        return trial

    def _move_on(self, trials: Trials) -> None:
        """Take the best of the flips just tried, or else the next beginning."""
        if self._is_first_action:
            self._beginnings, self._is_first_action = self._cheaper[self._mine], False
        elif self._cheaper:
            self._stand_at(trials, self._cheaper[0])
        while self._beginnings and not self._untried:
            self._stand_at(trials, self._beginnings.pop(0))

    def _stand_at(self, trials: Trials, trial: Trial) -> None:
        self._here = trial
        self._cheaper = []
        switching, estimates = trials.switching, trials.estimated_savings(trial)
        if trial.actions >= switching.most_actions:
            return
        groups = switching.free_groups[((trial.closed == switching.start) & (estimates > 0))[switching.free_groups]]
        count = SEARCH.lookahead_flips[0 if self._is_first_action else 1]
        for group in groups[np.argsort(-estimates[groups])]:
            if len(self._untried) < count and switching.allows(switching.flipped(trial.closed, [group])):
                self._untried.append(group)
