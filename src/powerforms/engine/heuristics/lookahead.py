"""Greedy search with one step of lookahead: begin with each of the best single actions, and go on greedily.

It is for problems that allow few actions. A descent takes the first flip that pays, and one that pays little can use
up the limit. Unlike the textbook's rollout, it looks ahead at the first action only. Parallel circuits are also
tried together, since one of them alone often saves little.
"""

import numpy as np

from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.trials import Trial, Trials
from powerforms.network import graph


class Lookahead:
    """One solve a step. Each worker takes its part of the beginnings."""

    def __init__(self, place: tuple[int, int]) -> None:
        self._mine = slice(place[0], SEARCH.lookahead_beginnings * place[1], place[1])
        self._is_first_action = True
        self._beginnings: list[Trial] = []
        self._untried: list[list[int]] = []  # the flips to try from the topology that it stands at
        self._cheaper: list[Trial] = []  # the best of the single ones tried
        self._together: Trial | None = None  # and of those of parallel circuits
        self._detours = SEARCH.lookahead_beginnings  # how many more of these may become beginnings

    @property
    def has_next(self) -> bool:
        return bool(self._untried)

    def begin(self, trials: Trials, start: Trial) -> None:
        self._stand_at(trials, start)

    def step(self, trials: Trials) -> Trial:
        here = self._here
        flips = self._untried.pop(0)
        trial = trials.screen(trials.switching.flipped(here.closed, flips), here.result, here.penalised_cost)
        if len(flips) > 1:
            self._together = trial if trial.penalised_cost < (self._together or here).penalised_cost else self._together
        elif trial.penalised_cost < here.penalised_cost:
            ranked = sorted([*self._cheaper, trial], key=lambda other: other.penalised_cost)
            self._cheaper = ranked[: self._mine.stop if self._is_first_action else 1]
        if not self._untried:
            self._move_on(trials)
        return trial

    def _move_on(self, trials: Trials) -> None:
        """Take the best of the flips just tried, or else the next beginning."""
        together, cheaper, is_first = self._together, self._cheaper, self._is_first_action
        if is_first:
            self._beginnings, self._is_first_action = cheaper[self._mine], False
        if together and self._detours and together.penalised_cost < (cheaper or [self._here])[0].penalised_cost:
            self._beginnings, self._detours = [*self._beginnings, together], self._detours - 1
        if cheaper and not is_first:
            self._stand_at(trials, cheaper[0])
        while self._beginnings and not self._untried:
            self._stand_at(trials, self._beginnings.pop(0))

    def _stand_at(self, trials: Trials, trial: Trial) -> None:
        self._here = trial
        self._cheaper, self._together = [], None
        switching, estimates = trials.switching, trials.estimated_savings(trial)
        if trial.actions >= switching.most_actions:
            return
        groups = switching.free_groups[((trial.closed == switching.start) & (estimates > 0))[switching.free_groups]]
        count = SEARCH.lookahead_flips[0 if self._is_first_action else 1]
        branches, ranked = switching.branches, groups[np.argsort(-estimates[groups])]
        corridor = graph.first_parallel(switching.buses, branches.from_bus, branches.to_bus)[ranked]
        singles = 0
        for at, group in enumerate(ranked.tolist()):
            if singles < count and switching.allows(switching.flipped(trial.closed, [group])):
                self._untried.append([group])
                singles, circuits = singles + 1, ranked[corridor == corridor[at]].tolist()
                is_new = len(circuits) > 1 and circuits[0] == group
                if is_new and switching.allows(switching.flipped(trial.closed, circuits)):
                    self._untried.append(circuits)
