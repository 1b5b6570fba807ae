"""Solve the AC model for a topology. Any further integer variables are relaxed, and then rounded."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.search.ac_model import ACModel
from powerforms.search.rounding import rounded
from powerforms.solvers.program import Result

WORTHWHILE = 1e-6  # the share of the cost that an action must save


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
    def merit(self) -> float:
        """The cost, with a surcharge on each action."""
        return self.result.value + WORTHWHILE * abs(min(self.result.value, 1e300)) * self.actions


class Trials:
    """A view of an AC model that switches."""

    def __init__(self, ac: ACModel, random: np.random.Generator) -> None:
        assert ac.switching is not None
        self.ac, self.switching, self._random = ac, ac.switching, random

    def of(self, result: Result) -> Trial:
        return self._trial(self.status(result) > 0.5, result)

    def status(self, result: Result) -> Array:
        assert result.x is not None
        return result.x[self.ac.integers[self.switching.columns]]

    def screen(self, closed: Array, warm: Result, cutoff: float = np.inf, elastic: bool = False) -> Trial:
        ac, (lower, upper) = self.ac.elastic() if elastic else self.ac, self.switching.integer_bounds(closed, closed)
        if (lower == upper).all():
            return self._trial(closed, ac.screen(lower, None, warm, cutoff), elastic)
        return self._trial(closed, rounded(ac, lower, upper, warm, cutoff, self._random, careful=False), elastic)

    def solve(self, closed: Array, start: Result | None = None, elastic: bool = False) -> Trial:
        """To the last digits, and with Ipopt if need be."""
        ac, (lower, upper) = self.ac.elastic() if elastic else self.ac, self.switching.integer_bounds(closed, closed)
        if (lower == upper).all():
            return self._trial(closed, ac.solve(lower, warm=start), elastic)
        result = ac.solve(lower, upper, start)
        if result.x is not None:
            result = rounded(ac, lower, upper, result, np.inf, self._random, careful=True)
        return self._trial(closed, result, elastic)

    def relaxed(self, closed: Array, usable: Array, warm: Result, cutoff: float = np.inf) -> Result:
        """With the status anywhere between the two masks."""
        return self.ac.screen(*self.switching.integer_bounds(closed, usable), warm, cutoff)

    def shaken(self, trial: Trial) -> Trial:
        """The same topology, with some of the further integers chosen anew."""
        assert trial.result.x is not None
        lower, upper = self.switching.integer_bounds(trial.closed, trial.closed)
        kept = self._random.random(len(lower)) > self._random.uniform(0.2, 1)
        lower[kept] = upper[kept] = trial.result.x[self.ac.integers][kept]
        return self._trial(
            trial.closed, rounded(self.ac, lower, upper, trial.result, trial.merit, self._random, careful=False)
        )

    def promise(self, trial: Trial) -> Array:
        """Per unit: what a flip would save if the cost were linear in the status."""
        assert trial.result.x is not None and trial.result.reduced is not None
        switching, columns = self.switching, self.ac.integers[self.switching.leader >= 0]
        saved = trial.result.reduced[columns] * np.where(trial.result.x[columns] > 0.5, 1, -1)
        surcharge = WORTHWHILE * abs(trial.result.value) * np.where(trial.closed == switching.start, 1, -1)
        size = len(trial.closed)
        return np.bincount(switching.leader[switching.leader >= 0], saved, size) - np.bincount(
            switching.unit, surcharge, size
        )

    def savings(self, before: Trial, after: Trial) -> Array | None:
        """Per unit: about what its flip between the two has saved, even if the second solve gave up."""
        result, leader = after.result if after.result.x is not None else after.result.last, self.switching.leader
        if result is None or result.duals is None:
            return None
        rises = (self.ac.elastic() if after.elastic else self.ac).shares_of_change(before.result, result)
        surcharge = WORTHWHILE * abs(before.result.value) * np.where(before.closed == self.switching.start, 1, -1)
        return -np.nan_to_num(np.bincount(leader[leader >= 0], rises[leader >= 0], len(after.closed))) - surcharge

    def _trial(self, closed: Array, result: Result, elastic: bool = False) -> Trial:
        return Trial(closed, result, int((closed != self.switching.start).sum()), elastic)
