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
    """A topology with the result of its AC solve, and its number of actions."""

    closed: Array
    result: Result
    actions: int
    elastic: bool = False  # Whether the result is of the elastic model, in which power balance may be violated.

    @property
    def feasible(self) -> bool:
        """Whether the solve found a point of the ordinary model."""
        return self.result.x is not None and not self.elastic

    @property
    def penalised_cost(self) -> float:
        """The cost, with a small penalty on each action."""
        return self.result.value + SEARCH.least_saving * abs(min(self.result.value, 1e300)) * self.actions


class Trials:
    """Solves an AC model by topology. Given the `best` cost known, it screens costlier topologies less accurately."""

    def __init__(self, ac: ACModel, random: np.random.Generator | None = None, best: float | None = None) -> None:
        assert ac.switching is not None
        self.ac = ac
        self.switching = ac.switching
        self.random = random or np.random.default_rng(0)
        self._best = best

    def of(self, result: Result) -> Trial:
        """Return an existing result as a trial."""
        return self._trial(self.status(result) > 0.5, result)

    def status(self, result: Result) -> Array:
        """Return the status vector of a result, which may be fractional."""
        assert result.x is not None
        return result.x[self.ac.integers[self.switching.columns]]

    def status_in(self, guess: Guess) -> Array:
        """Return the status vector of a guess, which may be fractional."""
        return self.status(Result(self.ac.vector(guess)))

    def count_a_move(self) -> None:
        """Count a move as a solve, so that a search with nothing new to try still reaches its limit."""
        self.ac.solves += 1

    def screen(self, closed: Array, warm: Result, cutoff: float = np.inf, elastic: bool = False) -> Trial:
        """Solve a topology quickly. The result has no point if its cost appears to exceed `cutoff`."""
        ac = self.ac.elastic() if elastic else self.ac
        bounds = self.switching.integer_bounds(closed, closed)
        best = None if elastic else self._best
        return self._trial(closed, rounding.screened(ac, *bounds, warm, cutoff, self.random, best), elastic)

    def solve(self, closed: Array, start: Result | None = None, elastic: bool = False) -> Trial:
        """Solve a topology to full accuracy, falling back on Ipopt if the quick solver fails."""
        ac = self.ac.elastic() if elastic else self.ac
        bounds = self.switching.integer_bounds(closed, closed)
        return self._trial(closed, rounding.solved(ac, *bounds, start, self.random), elastic)

    def relaxed(self, closed: Array, usable: Array, warm: Result, cutoff: float = np.inf) -> Result:
        """Solve quickly, with each status relaxed to lie anywhere between `closed` and `usable`."""
        return self.ac.screen(*self.switching.integer_bounds(closed, usable), warm, cutoff)

    def rerounded(self, trial: Trial) -> Result:
        """Solve the trial's topology again, with a random part of the other integers freed and rounded afresh."""
        assert trial.result.x is not None
        lower, upper = self.switching.integer_bounds(trial.closed, trial.closed)
        kept = self.random.random(len(lower)) > self.random.uniform(*SEARCH.reround_share)
        lower[kept] = upper[kept] = trial.result.x[self.ac.integers][kept]
        return rounding.rounded(self.ac, lower, upper, trial.result, trial.penalised_cost, self.random, careful=False)

    def estimated_savings(self, trial: Trial) -> Array:
        """Return what flipping each group would save if the cost were linear in its status."""
        assert trial.result.x is not None and trial.result.reduced is not None
        switching = self.switching
        columns = self.ac.integers[switching.leader >= 0]
        saved = trial.result.reduced[columns] * np.where(trial.result.x[columns] > 0.5, 1, -1)
        size = len(trial.closed)
        leader = switching.leader[switching.leader >= 0]
        return np.bincount(leader, saved, size) - np.bincount(switching.group, self._penalty_of_a_flip(trial), size)

    def realised_savings(self, before: Trial, after: Trial) -> Array | None:
        """Estimate what each group's flip saved between two trials, even if the second solve stopped early.

        Return None if the second solve left no duals.
        """
        result = after.result if after.result.x is not None else after.result.last
        leader = self.switching.leader
        if result is None or result.duals is None:
            return None
        rises = (self.ac.elastic() if after.elastic else self.ac).cost_change_by_integer(before.result, result)
        by_group = np.bincount(leader[leader >= 0], rises[leader >= 0], len(after.closed))
        return -np.nan_to_num(by_group) - self._penalty_of_a_flip(before)

    def _penalty_of_a_flip(self, trial: Trial) -> Array:
        """Return the change in the action penalty if each branch flips. It is negative if the flip undoes an action."""
        return SEARCH.least_saving * abs(trial.result.value) * np.where(trial.closed == self.switching.start, 1, -1)

    def _trial(self, closed: Array, result: Result, elastic: bool = False) -> Trial:
        return Trial(closed, result, int((closed != self.switching.start).sum()), elastic)
