"""A limit on the switchings between periods."""

from collections.abc import Sequence
from itertools import pairwise

import cvxpy as cp

from powerforms.solvers.program import Program


def count_changes(program: Program, statuses: Sequence[cp.Expression], name: str = "changes") -> cp.Expression:
    """Return Σ change, with change = |z_t - z_t-1| for each entry of these binary vectors.

    All four sides of that are stated, so that a search which chooses the statuses has chosen the changes too.
    """
    counts = [cp.Constant(0.0)]
    for number, (before, now) in enumerate(pairwise(statuses), 1):
        change = program.variable(f"{name} {number}", now.size, 0, 1, integer=True)
        step, both = now - before, now + before
        program.add(name, change >= step, change >= -step, change <= both, change <= 2 - both)
        counts += [cp.sum(change)] if now.size else []
    return cp.sum(cp.hstack(counts))
