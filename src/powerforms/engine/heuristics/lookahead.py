"""Greedy search with one step of lookahead: start with each of the best single actions, and continue greedily.

It is for problems that allow few actions. A descent takes the first flip that saves anything, and flips that save
little can use up the limit. Unlike the textbook's rollout, it looks ahead at the first action only. Parallel circuits
are also tried together, since one of them alone often saves little.
"""

import numpy as np

from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.trials import Trial, Trials
from powerforms.network import graph


class Lookahead:
    """The greedy search, at one solve per step. Each worker takes its part of the first actions."""

    def __init__(self, place: tuple[int, int]) -> None:
        self._mine = slice(place[0], SEARCH.lookahead_starts * place[1], place[1])
        self._is_first_action = True
        self._starting_points: list[Trial] = []
        self._untried: list[list[int]] = []  # The flips to try from the current topology.
        self._cheaper: list[Trial] = []  # The best of the single flips tried.
        self._together: Trial | None = None  # The best of the joint flips of parallel circuits.
        self._joint_starts_left = SEARCH.lookahead_starts  # How many more joint flips may become starting points.

    @property
    def has_next(self) -> bool:
        """Whether any flip remains to be tried."""
        return bool(self._untried)

    def begin(self, trials: Trials, start: Trial) -> None:
        """Start the search at the topology of `start`."""
        self._move_to(trials, start)

    def step(self, trials: Trials) -> Trial:
        """Solve the next flip, and return its trial."""
        here = self._here
        flips = self._untried.pop(0)
        trial = trials.screen(trials.switching.flipped(here.closed, flips), here.result, here.penalised_cost)
        if len(flips) > 1:
            if trial.penalised_cost < (self._together or here).penalised_cost:
                self._together = trial
        elif trial.penalised_cost < here.penalised_cost:
            ranked = sorted([*self._cheaper, trial], key=lambda other: other.penalised_cost)
            self._cheaper = ranked[: self._mine.stop if self._is_first_action else 1]
        if not self._untried:
            self._move_on(trials)
        return trial

    def _move_on(self, trials: Trials) -> None:
        """Move to the best of the flips just tried, or else to the next starting point."""
        together, cheaper, is_first = self._together, self._cheaper, self._is_first_action
        if is_first:
            self._starting_points = cheaper[self._mine]
            self._is_first_action = False
        if (
            together
            and self._joint_starts_left
            and together.penalised_cost < (cheaper or [self._here])[0].penalised_cost
        ):
            self._starting_points.append(together)
            self._joint_starts_left -= 1
        if cheaper and not is_first:
            self._move_to(trials, cheaper[0])
        while self._starting_points and not self._untried:
            self._move_to(trials, self._starting_points.pop(0))

    def _move_to(self, trials: Trials, trial: Trial) -> None:
        """Make the trial the current topology, and queue its most promising flips."""
        self._here = trial
        self._cheaper = []
        self._together = None
        switching = trials.switching
        estimates = trials.estimated_savings(trial)
        if trial.actions >= switching.most_actions:
            return
        groups = switching.free_groups[((trial.closed == switching.start) & (estimates > 0))[switching.free_groups]]
        first_count, later_count = SEARCH.lookahead_flips
        count = first_count if self._is_first_action else later_count
        branches = switching.branches
        ranked = groups[np.argsort(-estimates[groups])]
        corridor = graph.first_parallel(switching.buses, branches.from_bus, branches.to_bus)[ranked]
        singles = 0
        for at, group in enumerate(ranked.tolist()):
            if singles < count and switching.allows(switching.flipped(trial.closed, [group])):
                self._untried.append([group])
                singles += 1
                circuits = ranked[corridor == corridor[at]].tolist()
                is_new = len(circuits) > 1 and circuits[0] == group
                if is_new and switching.allows(switching.flipped(trial.closed, circuits)):
                    self._untried.append(circuits)
