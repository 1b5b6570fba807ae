"""Fractional diving: from relaxed integer variables to whole ones, one at a time, with no backtracking."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.solvers.program import Result

_WHOLE = 1e-4  # a value this near a whole number is one


def screened(
    ac: ACModel,
    lower: Array,
    upper: Array,
    warm: Result,
    cutoff: float,
    random: np.random.Generator,
    best: float | None = None,
) -> Result:
    """`ACModel.screen`, with whole values for the integers that the bounds leave free."""
    if (lower == upper).all():
        return ac.screen(lower, None, warm, cutoff, best)
    return rounded(ac, lower, upper, warm, cutoff, random, careful=False)


def solved(ac: ACModel, lower: Array, upper: Array, start: Result | None, random: np.random.Generator) -> Result:
    """`ACModel.solve`, likewise."""
    if (lower == upper).all():
        return ac.solve(lower, warm=start)
    relaxed = ac.solve(lower, upper, start)
    return relaxed if relaxed.x is None else rounded(ac, lower, upper, relaxed, np.inf, random, careful=True)


def rounded(
    ac: ACModel, lower: Array, upper: Array, warm: Result, cutoff: float, random: np.random.Generator, *, careful: bool
) -> Result:
    """Raise a lower bound to a fractional value's ceiling, or failing that the reverse, until all are whole.

    `careful` is for when no plan is known: Ipopt then steps in wherever the quick solver fails.
    """

    def attempt(lower: Array, upper: Array, warm: Result) -> Result:
        result = ac.screen(lower, upper, warm, cutoff)
        return ac.solve(lower, upper, warm) if result.x is None and careful else result

    result, noise = attempt(lower, upper, warm), random.choice(SEARCH.rounding_noise)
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
        if not careful and part[column] < random.uniform(0, SEARCH.round_down_below):
            sides.reverse()
        for lower, upper in sides:
            result = attempt(lower, upper, before)
            if result.x is not None and result.value <= cutoff:
                break
    return Result()
