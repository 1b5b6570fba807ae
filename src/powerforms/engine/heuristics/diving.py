"""Large neighbourhood search for any problem with integer variables: free some of them, and round them by a dive.

The others keep their current values as lower bounds only, so that a dive may add equipment anywhere.
"""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.rounding import rounded
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.solvers.program import Result


class DivingSearch(LocalSearch):
    """A local search in which each step is one dive from the continuous optimum."""

    def _begin(self, ac: ACModel) -> Phase:
        self._relaxed = Result()  # The optimum without integrality, where each dive starts.
        self._current: Array | None = None  # Integer values that are as good as the best.
        return Phase.DIVES

    def _move(self, ac: ACModel) -> None:
        if self._relaxed.x is not None:
            self._dive(ac)
            return
        self._relaxed = ac.solve(ac.lower, ac.upper)
        if self._relaxed.x is None and not ac.clock.expired:
            self._enter(Phase.EXHAUSTED)

    def _dive(self, ac: ACModel) -> None:
        """Choose lower bounds from a relaxation's solution or the current point, and round the rest."""
        random, best = self.random, self.best
        lower = ac.lower.copy()
        # Under unit commitment the first plan has all units on, so none of its values is worth keeping.
        schedule = ac.model.declared.schedule
        is_afresh = self._current is None and schedule is not None and len(schedule.committed) > 0
        if best.x is not None and (self._current is None or random.random() < SEARCH.diving_return_chance):
            self._current = best.x[ac.integers]
        if self.guesses:
            lower = np.floor(ac.vector(self.guesses.pop())[ac.integers] + SEARCH.guess_round_up).clip(lower, ac.upper)
        elif not is_afresh and self._current is not None and random.random() < 1 - SEARCH.free_dive_chance:
            kept = random.random(len(lower)) > random.uniform(*SEARCH.freed_share)
            lower[kept] = self._current[kept]
        cutoff = np.inf if best.x is None else best.value + SEARCH.diving_margin * abs(best.value)
        result = rounded(ac, lower, ac.upper, self._relaxed, cutoff, random, careful=best.x is None)
        if result.x is not None and result.value <= best.value + SEARCH.least_saving * abs(result.value):
            self._current = result.x[ac.integers]
            self._record(ac, result)
