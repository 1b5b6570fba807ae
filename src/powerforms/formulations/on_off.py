"""On/off forms of bounds, products and cones. At status 1 each is the plain constraint."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.solvers.program import Program

Range = tuple[Array, Array]


def between(x: cp.Expression, limits: Range, status: cp.Expression) -> list[cp.Constraint]:
    """Return the constraints status · lower ≤ x ≤ status · upper."""
    return [x >= cp.multiply(limits[0], status), x <= cp.multiply(limits[1], status)]


def switched(
    program: Program, name: str, x: cp.Expression, status: cp.Expression, free: Array, on: Range, off: Range
) -> cp.Expression:
    """Return an expression for status · x, where x lies in `on` at status 1 and in `off` at status 0.

    Where `free`, it is a new variable u with u ∈ status · on and x - u ∈ (1 - status) · off: the convex hull of
    the disjunction (Hijazi et al., (25) and (34)). Elsewhere the status is 1, and it is x itself.
    """
    if not free.any():
        return x
    at = np.flatnonzero(free)
    share = program.variable(name, len(at))
    program.add(
        name,
        *between(share, (on[0][at], on[1][at]), status[at]),
        *between(x[at] - share, (off[0][at], off[1][at]), 1 - status[at]),
    )
    return replaced(x, at, share)


def replaced(x: cp.Expression, at: Array, entries: cp.Expression) -> cp.Expression:
    """Return x with `entries` in place of its entries at the positions `at`."""
    if not len(at):
        return x
    return cp.multiply(1.0 * ~np.isin(np.arange(x.size), at), x) + selection(at, x.size).T @ entries


def mccormick(
    product: cp.Expression, x: cp.Expression, x_range: Range, y: cp.Expression, y_range: Range, status: cp.Expression
) -> list[cp.Constraint]:
    """Return the McCormick envelope of product = x y (Hijazi et al., (35)).

    Its four inequalities state the known sign of (x - a)(y - b) at each corner (a, b) of the ranges.
    """

    def plane(a: Array, b: Array) -> cp.Expression:
        return cp.multiply(b, x) + cp.multiply(a, y) - cp.multiply(a * b, status)

    (x_low, x_high), (y_low, y_high) = x_range, y_range
    return [
        product >= plane(x_low, y_low),
        product >= plane(x_high, y_high),
        product <= plane(x_low, y_high),
        product <= plane(x_high, y_low),
    ]


def rotated_cone(a: cp.Expression, b: cp.Expression, *terms: cp.Expression) -> cp.Constraint:
    """Return the constraint Σ term² ≤ a b with a, b ≥ 0, entry by entry."""
    return cp.SOC(a + b, cp.vstack([a - b, *(2 * term for term in terms)]), axis=0)
