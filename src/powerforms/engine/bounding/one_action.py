"""Branching on the action, for problems that allow only one.

The on/off relaxation spreads one opening thinly over many lines, and so relaxes Kirchhoff's voltage law in every loop.
A model with a fixed topology has no such slack. So the actions that the relaxation uses most become subproblems, and
one solve bounds all the remaining ones. That solve often discards them together.
"""

from collections.abc import Callable

import attrs
import numpy as np

from powerforms.engine.bounding.choice import FewActions
from powerforms.engine.bounding.context import Context
from powerforms.engine.bounding.prober import Prober
from powerforms.engine.bounding.settings import BOUND
from powerforms.engine.bounding.subproblem import Subproblem, first_bound, solve_root
from powerforms.engine.bounding.tightening import tighten
from powerforms.runtime.scheduling import Steps
from powerforms.runtime.shipping import Shared


def can_afford_each_action(context: Context, problem: Subproblem) -> bool:
    """Return whether the problem allows exactly one action, and there is time to branch on it.

    Problems with contingencies are excluded, because each topology would need its own contingency states.
    """
    seconds = BOUND.action_solves * problem.bounds.free_lines * context.solve_seconds
    few = context.relaxation.few_actions
    is_one = few is not None and few.switching.most_actions == 1
    return is_one and not context.relaxation.secure and context.can_afford(seconds)


def action_by_action(context: Context, problem: Subproblem, add: Callable[[Subproblem], None]) -> Steps:
    """Split off a subproblem for each action, and pass those that remain open to `add`.

    `problem` ends as the topology without any action, unless it is discarded first.
    """
    few = context.relaxation.few_actions
    assert few is not None
    seconds = BOUND.action_tightening_solves * problem.bounds.free_lines * context.solve_seconds
    yield from tighten(context, problem, min(BOUND.action_tightening_share * context.left, seconds))
    if context.strengthen(problem, BOUND.strong_action_solves * problem.bounds.free_lines):
        yield from context.solve_root(problem)
    while context.is_open(problem) and problem.root.has_choices and problem.bounds.free_lines:
        context.announce("branching on the choice of the one action")
        leaves, rest = _split(few, problem, BOUND.actions_per_worker * context.workers)
        calls = [
            (
                first_bound,
                Shared(Prober, context.spec(leaf, problem.strong), family="relaxation"),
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
        problem.bounds = rest.bounds
        problem.queue = None
        yield from context.solve_root(problem, root)


def _split(few: FewActions, problem: Subproblem, count: int) -> tuple[list[Subproblem], Subproblem]:
    """Return a subproblem for each of the `count` likeliest actions, and one in which none of those is taken."""
    switching, position = few.switching, few.position
    bounds, root = problem.bounds, problem.root
    groups = few.free_groups(bounds)
    if root.integers is not None:
        groups = groups[np.argsort(-few.moved(root.integers[root.status])[groups])]
    leaves = []
    for group in groups[:count]:
        status = switching.flipped(switching.start, [group])
        closed = np.where(position >= 0, status[position], bounds.closed)
        if switching.allows(status) and not (bounds.closed & ~closed | bounds.opened & closed).any():
            leaves.append(Subproblem(attrs.evolve(bounds, closed=closed, opened=~closed), problem.bound))
    return leaves, attrs.evolve(problem, bounds=few.without_actions(bounds, groups[:count]))
