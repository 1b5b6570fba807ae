"""Where one action is all that is allowed: branch on which it is.

The on/off relaxation spreads one opening thinly over many lines, and so frees every loop. With its topology fixed, a
model has no such slack. So the actions that the relaxation makes most use of become subproblems, and one
solve bounds all that are left. It often discards them together.
"""

from collections.abc import Callable

import attrs
import numpy as np

from powerforms.bounding.choice import OneAction
from powerforms.bounding.context import Context
from powerforms.bounding.prober import Prober
from powerforms.bounding.settings import BOUND
from powerforms.bounding.subproblem import Subproblem, first_bound, solve_root
from powerforms.bounding.tightening import tighten
from powerforms.runtime.scheduling import Steps
from powerforms.runtime.shipping import Shared


def can_afford_each_action(context: Context, problem: Subproblem) -> bool:
    """With outages, each topology would need states of its own."""
    seconds = BOUND.action_solves * problem.bounds.free_lines * context.solve_seconds
    return bool(context.relaxation.one_action) and not context.relaxation.secure and context.can_afford(seconds)


def action_by_action(context: Context, problem: Subproblem, add: Callable[[Subproblem], None]) -> Steps:
    """The subproblem ends as the topology without any action, unless it is discarded first."""
    one_action = context.relaxation.one_action
    assert one_action is not None
    seconds = BOUND.action_tightening_solves * problem.bounds.free_lines * context.solve_seconds
    yield from tighten(context, problem, min(BOUND.action_tightening_share * context.left, seconds))
    if context.strengthen(problem, BOUND.strong_action_solves * problem.bounds.free_lines):
        yield from context.solve_root(problem)
    while context.is_open(problem) and problem.root.has_choices and problem.bounds.free_lines:
        context.announce("branching on which the one action is")
        leaves, rest = _split(one_action, problem, BOUND.actions_a_worker * context.workers)
        calls = [
            (
                first_bound,
                Shared(Prober, context.recipe(leaf, problem.strong), family="relaxation"),
                context.cutoff,
                context.clock,
            )
            for leaf in leaves
        ]
        root, *bounds = yield [(solve_root, context.source(rest), context.clock), *calls]
        for leaf, bound in zip(leaves, bounds, strict=True):
            leaf.bound = max(leaf.bound, -np.inf if bound is None else bound)
            if context.is_open(leaf):
                add(leaf)
        problem.bounds, problem.queue = rest.bounds, None
        yield from context.solve_root(problem, root)


def _split(one_action: OneAction, problem: Subproblem, count: int) -> tuple[list[Subproblem], Subproblem]:
    """A subproblem for each of the `count` likeliest actions, and the rest, in which none of those is taken."""
    switching, position, bounds, root = one_action.switching, one_action.position, problem.bounds, problem.root
    free, start = ~bounds.closed & ~bounds.opened, switching.start[position]
    groups = np.unique(switching.group[position[free]])
    if root.integers is not None:
        moved = np.zeros(len(switching.start))
        moved[position[position >= 0]] = abs(root.integers[root.status] - start)[position >= 0]
        groups = groups[np.argsort(-moved[groups])]
    leaves = []
    for group in groups[:count]:
        status = switching.flipped(switching.start, [group])
        closed = np.where(position >= 0, status[position], bounds.closed)
        if switching.allows(status) and not (bounds.closed & ~closed | bounds.opened & closed).any():
            leaves.append(Subproblem(attrs.evolve(bounds, closed=closed, opened=~closed), problem.bound))
    settled = free & np.isin(switching.group[position], groups[:count])
    rest = attrs.evolve(bounds, closed=bounds.closed | settled & start, opened=bounds.opened | settled & ~start)
    return leaves, attrs.evolve(problem, bounds=rest)
