"""From relaxed integer variables to whole ones, one at a time."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.search.ac_model import ACModel
from powerforms.solvers.program import Result

_WHOLE = 1e-4


def rounded(
    ac: ACModel, lower: Array, upper: Array, warm: Result, cutoff: float, random: np.random.Generator, *, careful: bool
) -> Result:
    """Raise a lower bound to a fractional value's ceiling, or failing that the reverse, until all are whole.

    `careful` is for when no plan is known: Ipopt then steps in wherever the quick solver fails.
    """

    def attempt(lower: Array, upper: Array, warm: Result) -> Result:
        result = ac.screen(lower, upper, warm, cutoff)
        return ac.solve(lower, upper, warm) if result.x is None and careful else result

    result, noise = attempt(lower, upper, warm), random.choice([0.05, 0.3, 1.0])
    while result.x is not None and result.value <= cutoff and not ac.clock.expired:
        values = result.x[ac.integers]
        part = values - np.floor(values + _WHOLE)
        if part.max() <= _WHOLE:
            fixed = ac.screen(values.round(), None, result)
            return fixed if fixed.x is not None else ac.solve(values.round(), warm=result)
        column = np.argmax(np.where(part > _WHOLE, part * random.lognormal(0, noise, len(part)), 0))
        raised, capped = lower.copy(), upper.copy()
        raised[column], capped[column] = np.ceil(values[column]), np.floor(values[column])
        sides, before = [(raised, upper), (lower, capped)], result
        if not careful and part[column] < random.uniform(0, 0.6):
            sides.reverse()
        for lower, upper in sides:
            result = attempt(lower, upper, before)
            if result.x is not None and result.value <= cutoff:
                break
    return Result()
