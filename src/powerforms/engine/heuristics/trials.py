"""Solve the AC model for a topology. Any other integer variables are relaxed, and then rounded."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics import rounding
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.model.values import Guess
from powerforms.solvers.program import Result


@attrs.frozen(eq=False)
class Trial:
    closed: Array
    result: Result
    actions: int
    elastic: bool = False  # the result is of the model in which power balance may be missed

    @property
    def feasible(self) -> bool:
        return self.result.x is not None and not self.elastic

    @property
    def penalised_cost(self) -> float:
        """The cost, with a small penalty on each action."""
        return self.result.value + SEARCH.least_saving * abs(min(self.result.value, 1e300)) * self.actions


class Trials:
    """A view of an AC model that switches. Given the `best` cost known, it screens in haste."""

    def __init__(self, ac: ACModel, random: np.random.Generator | None = None, best: float | None = None) -> None:
        assert ac.switching is not None
        self.ac, self.switching, self.random = ac, ac.switching, random or np.random.default_rng(0)
        self._best = best

    def of(self, result: Result) -> Trial:
        return self._trial(self.status(result) > 0.5, result)

    def status(self, result: Result) -> Array:
        assert result.x is not None
        return result.x[self.ac.integers[self.switching.columns]]

    def status_in(self, guess: Guess) -> Array:
        return self.status(Result(self.ac.vector(guess)))

    def count_a_move(self) -> None:
        """As a solve, so that a search with nothing new to try still runs out of patience."""
        self.ac.solves += 1

    def screen(self, closed: Array, warm: Result, cutoff: float = np.inf, elastic: bool = False) -> Trial:
        """Quickly, and without a point if the cost seems to lie above `cutoff`."""
        ac, bounds = self.ac.elastic() if elastic else self.ac, self.switching.integer_bounds(closed, closed)
        best = None if elastic else self._best
        return self._trial(closed, rounding.screened(ac, *bounds, warm, cutoff, self.random, best), elastic)

    def solve(self, closed: Array, start: Result | None = None, elastic: bool = False) -> Trial:
        """To the last digits, and with Ipopt if need be."""
        ac, bounds = self.ac.elastic() if elastic else self.ac, self.switching.integer_bounds(closed, closed)
        return self._trial(closed, rounding.solved(ac, *bounds, start, self.random), elastic)

    def relaxed(self, closed: Array, usable: Array, warm: Result, cutoff: float = np.inf) -> Result:
        """With the status anywhere between the two masks."""
        return self.ac.screen(*self.switching.integer_bounds(closed, usable), warm, cutoff)

    def rerounded(self, trial: Trial) -> Result:
        """The same topology, with some of the other integers chosen anew."""
        assert trial.result.x is not None
        lower, upper = self.switching.integer_bounds(trial.closed, trial.closed)
        kept = self.random.random(len(lower)) > self.random.uniform(*SEARCH.reround_share)
        lower[kept] = upper[kept] = trial.result.x[self.ac.integers][kept]
        return rounding.rounded(self.ac, lower, upper, trial.result, trial.penalised_cost, self.random, careful=False)

    def estimated_savings(self, trial: Trial) -> Array:
        """Per group: what a flip would save if the cost were linear in the status."""
        assert trial.result.x is not None and trial.result.reduced is not None
        switching, columns = self.switching, self.ac.integers[self.switching.leader >= 0]
        saved = trial.result.reduced[columns] * np.where(trial.result.x[columns] > 0.5, 1, -1)
        size, leader = len(trial.closed), switching.leader[switching.leader >= 0]
        return np.bincount(leader, saved, size) - np.bincount(switching.group, self._penalty_of_a_flip(trial), size)

    def realised_savings(self, before: Trial, after: Trial) -> Array | None:
        """Per group: about what its flip between the two has saved, even if the second solve gave up."""
        result, leader = after.result if after.result.x is not None else after.result.last, self.switching.leader
        if result is None or result.duals is None:
            return None
        rises = (self.ac.elastic() if after.elastic else self.ac).cost_change_by_integer(before.result, result)
        by_group = np.bincount(leader[leader >= 0], rises[leader >= 0], len(after.closed))
        return -np.nan_to_num(by_group) - self._penalty_of_a_flip(before)

    def _penalty_of_a_flip(self, trial: Trial) -> Array:
        """Per branch. It is negative where the flip undoes an action."""
        return SEARCH.least_saving * abs(trial.result.value) * np.where(trial.closed == self.switching.start, 1, -1)

    def _trial(self, closed: Array, result: Result, elastic: bool = False) -> Trial:
        return Trial(closed, result, int((closed != self.switching.start).sum()), elastic)
