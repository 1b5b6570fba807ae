"""A search for any problem with integer variables: round them one at a time, then free a part and round again."""

import numpy as np

from powerforms.arrays import Array
from powerforms.search.ac_model import Bench
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result

_WHOLE = 1e-4


class DiveWalk(Walk):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._root = Result()  # with integrality relaxed
        self._home: Array | None = None  # a point as good as the best

    def step(self, bench: Bench) -> None:
        if self._root.x is None:
            self._root = bench.solve(bench.lower, bench.upper)
            self.exhausted = self._root.x is None and not bench.clock.expired
            return
        lower = bench.lower.copy()
        if self.best.x is not None and (self._home is None or self.random.random() < 0.02):
            self._home = self.best.x[bench.integers]
        if self.hints:
            lower = np.maximum(lower, np.floor(self.hints.pop() + 0.1))
        elif self._home is not None and self.random.random() < 0.95:
            kept = self.random.random(len(lower)) > self.random.uniform(0.05, 0.6)
            lower[kept] = self._home[kept]
        result = self._dive(bench, lower, bench.upper.copy())
        if result.x is not None and result.value <= self.best.value + 1e-6 * abs(result.value):
            self._home = result.x[bench.integers]
            self.best = min(self.best, result, key=lambda found: found.value)

    def _dive(self, bench: Bench, lower: Array, upper: Array) -> Result:
        """Raise a lower bound to a fractional value's ceiling, or failing that the reverse, until all are whole."""
        cutoff = self.best.value + 1e-3 * abs(min(self.best.value, 1e300))
        result = bench.screen(lower, upper, self._root, cutoff)
        if result.x is None and self.best.x is None:
            result = bench.solve(lower, upper, self._root)
        noise = self.random.choice([0.05, 0.3, 1.0])
        while result.x is not None and result.value <= cutoff and not bench.clock.expired:
            values = result.x[bench.integers]
            part = values - np.floor(values + _WHOLE)
            if part.max() <= _WHOLE:
                fixed = bench.screen(values.round(), None, result)
                return fixed if fixed.x is not None else bench.solve(values.round(), warm=result)
            column = np.argmax(np.where(part > _WHOLE, part * self.random.lognormal(0, noise, len(part)), 0))
            raised, capped = lower.copy(), upper.copy()
            raised[column], capped[column] = np.ceil(values[column]), np.floor(values[column])
            sides = [(raised, upper), (lower, capped)]
            if self.best.x is not None and part[column] < self.random.uniform(0, 0.6):
                sides.reverse()
            for lower, upper in sides:
                attempt = bench.screen(lower, upper, result, cutoff)
                if attempt.x is None and self.best.x is None:
                    attempt = bench.solve(lower, upper, result)
                if attempt.value <= cutoff and attempt.x is not None:
                    break
            result = attempt
        return Result()
