"""A bound that holds however a conic solver ends."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.solvers.compilers.conic import HUGE, Conic

REACH = 100  # how far past its value, in multiples of 1 + |value|, a variable without any bound is taken to range


def dual_bound(
    conic: Conic, c: Array, dual: Array, lower: Array, upper: Array, x: Array, solved: bool = False
) -> tuple[float, Array]:
    """Return a lower bound on `c @ x` from any point of the dual cone, and the reduced costs behind it.

    Every feasible x has `dual @ (b - a x) ≥ 0`, so `c x ≥ (c + aᵀ dual) x - b @ dual`, and the right side is at
    least its minimum over the box. Whatever accuracy the solver reached, the bound holds; a poor dual makes it weak.
    Where `x` is `solved`, a huge limit that interval arithmetic has given to an unlimited variable counts as none.
    For such variables alone, the bound rests on `REACH`.
    """
    reach = REACH * (1 + abs(x))
    reduced = c + conic.transposed[0] @ dual
    magnitude = abs(c) + conic.transposed[1] @ abs(dual)
    worst = np.where(reduced > 0, np.maximum(lower, conic.box[0]), np.minimum(upper, conic.box[1]))
    endless = np.isinf(worst)
    huge = solved & (abs(worst) > np.maximum(HUGE, abs(x) + reach)) & np.isinf(np.where(reduced > 0, lower, upper))
    if endless.any() or huge.any():
        # No box holds these variables. That is harmless only where their reduced costs are as good as zero.
        harmless = abs(reduced) <= 1e-5 * (magnitude + (abs(c).max() or abs(dual).max(initial=0)))
        if not harmless[endless].all():
            return -np.inf, reduced
        worst = np.where(endless | (huge & harmless), x + np.sign(worst) * reach, worst)
    rounding = 16 * np.finfo(float).eps * (abs(conic.b) @ abs(dual) + magnitude @ abs(worst))
    return float(reduced @ worst - conic.b @ dual - rounding), reduced


def proves_infeasible(conic: Conic, dual: Array, lower: Array, upper: Array) -> bool:
    """Return whether a point of the dual cone is a Farkas certificate that no x within the bounds is feasible."""
    size = np.full(len(lower), max(REACH, abs(conic.b).max(initial=0)))  # a row may ask for a value that is far out
    return dual_bound(conic, np.zeros(len(lower)), dual, lower, upper, size)[0] > 0
