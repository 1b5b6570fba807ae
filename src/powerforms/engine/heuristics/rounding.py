"""Fractional diving: round relaxed integer variables one at a time, without backtracking."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.solvers.program import Result

_WHOLE = 1e-4  # A value this close to an integer counts as integral.


def screened(
    ac: ACModel,
    lower: Array,
    upper: Array,
    warm: Result,
    cutoff: float,
    random: np.random.Generator,
    best: float | None = None,
) -> Result:
    """Call `ACModel.screen`, and round the integer variables that the bounds leave free."""
    if (lower == upper).all():
        return ac.screen(lower, None, warm, cutoff, best)
    return rounded(ac, lower, upper, warm, cutoff, random, careful=False)


def solved(ac: ACModel, lower: Array, upper: Array, start: Result | None, random: np.random.Generator) -> Result:
    """Call `ACModel.solve`, and round the integer variables that the bounds leave free."""
    if (lower == upper).all():
        return ac.solve(lower, warm=start)
    relaxed = ac.solve(lower, upper, start)
    return relaxed if relaxed.x is None else rounded(ac, lower, upper, relaxed, np.inf, random, careful=True)


def rounded(
    ac: ACModel, lower: Array, upper: Array, warm: Result, cutoff: float, random: np.random.Generator, *, careful: bool
) -> Result:
    """Round one fractional variable after another, and return the result, which is empty if the dive fails.

    A variable is usually rounded up first, and down if that fails. `careful` is for when no plan is known: Ipopt then
    takes over wherever the quick solver fails.
    """

    def attempt(lower: Array, upper: Array, warm: Result) -> Result:
        result = ac.screen(lower, upper, warm, cutoff)
        return ac.solve(lower, upper, warm) if result.x is None and careful else result

    result = attempt(lower, upper, warm)
    noise = random.choice(SEARCH.rounding_noise)
    while result.x is not None and result.value <= cutoff and not ac.clock.expired:
        values = result.x[ac.integers]
        fraction = values - np.floor(values + _WHOLE)
        if fraction.max() <= _WHOLE:
            fixed = ac.screen(values.round(), None, result)
            return fixed if fixed.x is not None else ac.solve(values.round(), warm=result)
        column = np.argmax(np.where(fraction > _WHOLE, fraction * random.lognormal(0, noise, len(fraction)), 0))
        raised, capped = lower.copy(), upper.copy()
        raised[column], capped[column] = np.ceil(values[column]), np.floor(values[column])
        sides = [(raised, upper), (lower, capped)]
        before = result
        if not careful and fraction[column] < random.uniform(0, SEARCH.round_down_below):
            sides.reverse()
        for lower, upper in sides:
            result = attempt(lower, upper, before)
            if result.x is not None and result.value <= cutoff:
                break
    return Result()
