"""A search for any problem with integer variables: round them one at a time, then free a part and round again."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.search.ac_model import ACModel
from powerforms.search.rounding import rounded
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result


class DiveWalk(Walk):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._root = Result()  # with integrality relaxed
        self._home: Array | None = None  # a point as good as the best

    def step(self, ac: ACModel) -> None:
        if self._root.x is None:
            self._root = ac.solve(ac.lower, ac.upper)
            self.exhausted = self._root.x is None and not ac.clock.expired
            return
        lower, upper = ac.lower.copy(), ac.upper.copy()
        if self.best.x is not None and (self._home is None or self.random.random() < 0.02):
            self._home = self.best.x[ac.integers]
        if self.hints:
            lower = np.floor(ac.vector(self.hints.pop())[ac.integers] + 0.1).clip(lower, upper)
        elif self._home is not None and self.random.random() < 0.95:
            kept = self.random.random(len(lower)) > self.random.uniform(0.05, 0.6)
            lower[kept] = self._home[kept]
        cutoff = self.best.value + 1e-3 * abs(min(self.best.value, 1e300))
        result = rounded(ac, lower, upper, self._root, cutoff, self.random, careful=self.best.x is None)
        if result.x is not None and result.value <= self.best.value + 1e-6 * abs(result.value):
            self._home = result.x[ac.integers]
            self.best = min(self.best, result, key=lambda found: found.value)
