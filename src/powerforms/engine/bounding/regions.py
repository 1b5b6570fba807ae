"""Branching on the number of actions in each region, for problems that allow a few actions.

The on/off relaxation spreads the openings thinly over many lines, and so relaxes Kirchhoff's voltage law in every loop.
Fixing one line hardly changes that. A region without an action has all its lines fixed, so the strong relaxation
applies there in full. And the fewer actions a region has, the shorter are the detours that limit the angle across an
open line.
"""

import heapq
from collections.abc import Generator
from typing import Any

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from powerforms.basics.arrays import Array, selection
from powerforms.engine.bounding.choice import FewActions, Region
from powerforms.engine.bounding.context import Context
from powerforms.engine.bounding.detours import with_detour_limits
from powerforms.engine.bounding.narrowing import probe_all, range_targets, status_targets
from powerforms.engine.bounding.prober import Prober
from powerforms.engine.bounding.settings import BOUND
from powerforms.engine.bounding.subproblem import Subproblem, first_bound
from powerforms.engine.bounding.tightening import tighten
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Call, Steps
from powerforms.runtime.shipping import Shared
from powerforms.solvers.methods.branching import TOLERANCE, rounded_bound
from powerforms.solvers.workspace import Workspace


@attrs.frozen(order=True)
class _Node:
    """A node of the tree, which allows a number of actions in each of its regions and none outside them."""

    bound: float
    regions: list[Region] = attrs.field(order=False)
    moved: Array = attrs.field(order=False)  # For each status, how far the relaxed solution is from the start.


def can_afford_regions(context: Context, problem: Subproblem) -> bool:
    """Return whether the problem allows a few actions, and there is time to branch on regions.

    Problems with contingencies are excluded, because each node would need its own contingency states.
    """
    few = context.relaxation.few_actions
    suits = few is not None and few.switching.most_actions > 1 and not context.relaxation.secure
    suits = suits and context.is_open(problem)
    return suits and problem.root.integers is not None and context.can_afford_strong(problem, BOUND.region_solves)


def region_by_region(context: Context, problem: Subproblem) -> Steps:
    """Tighten every line and branch on regions, if a trial shows that this beats ordinary branching."""
    few = context.relaxation.few_actions
    assert few is not None
    if not (yield from _beats_the_light_tree(context, few, problem)):
        return
    yield from _tighten_every_line(context, problem)
    if context.is_open(problem) and problem.bounds.free_lines:
        yield from _branch(context, few, problem)


def _tighten_every_line(context: Context, problem: Subproblem) -> Steps:
    """Probe the status and tighten the angle of every line, and then run the usual tightening.

    Any line may lie on a detour, so its relaxation error at the root does not matter here.
    """
    for_every_line, as_usual = BOUND.region_tightening_shares
    columns = BOUND.region_probing_columns
    problem.bounds = bounds = attrs.evolve(problem.bounds, cutoff=context.cutoff)
    part = columns if BOUND.neighbourhood_gain * columns < problem.root.columns else 0
    wanted = status_targets(bounds) + [target for target in range_targets(bounds) if target.kind == "angle"]
    targets = [attrs.evolve(target, part=part) for target in sorted(wanted, key=lambda target: target.index)]
    clock = Clock(for_every_line * context.left)
    problem.bounds = yield from probe_all(context.source(problem), bounds, targets, context.workers, clock)
    if problem.bounds.empty:
        problem.bound = np.inf
        return
    yield from context.solve_root(problem)
    yield from tighten(context, problem, as_usual * context.left)


def _branch(context: Context, few: FewActions, problem: Subproblem) -> Steps:
    """Branch on regions in best-first order.

    It stops if it does not soon exceed the known bound, or once the best node's regions cannot be divided further.
    """
    if problem.root.integers is None:
        return
    context.announce("branching on how many actions each region gets")
    source = Shared(attrs.evolve, context.spec(problem, True))
    trial = Clock(BOUND.region_trial * context.left)
    at_root = few.moved(problem.root.integers[problem.root.status])
    known = problem.bound
    nodes = [_Node(problem.root.bound, [(few.free_groups(problem.bounds), int(few.switching.most_actions))], at_root)]
    while nodes and context.is_open(problem) and (problem.bound > known or not trial.expired):
        children = list[_Node]()
        while nodes and len(children) < 2 * context.workers and (split := _children(few, nodes[0], at_root)):
            children += split
            heapq.heappop(nodes)
        if not children:
            return
        replies = yield [(_solve, source, few, child.regions, context.cutoff, context.clock) for child in children]
        for child, reply in zip(children, replies, strict=True):
            bound, moved = reply or (-np.inf, None)
            if (bound := max(bound, child.bound)) < context.cutoff:
                heapq.heappush(nodes, _Node(bound, child.regions, child.moved if moved is None else moved))
        problem.bound = max(problem.bound, min(nodes[0].bound if nodes else np.inf, context.cutoff))


def _beats_the_light_tree(context: Context, few: FewActions, problem: Subproblem) -> Generator[list[Call], Any, bool]:
    """Return whether fixing every line gains far more in the strong relaxation than in the light one.

    The strong relaxation must also be fast enough for the remaining time.
    """
    widest, clock = Subproblem(context.relaxation.widest, -np.inf), context.clock
    as_given = Subproblem(few.without_actions(widest.bounds, few.free_groups(widest.bounds)), -np.inf)
    specs = context.spec(as_given, True), context.spec(as_given, False), context.spec(widest, False)
    replies = yield [(_timed_bound, Shared(Prober, spec), clock) for spec in specs]
    if None in replies:
        return False
    (strong, seconds), (light, _), (root, _) = replies
    return light - root < BOUND.light_gain * (strong - root) and context.can_afford(BOUND.region_solves * seconds)


def _timed_bound(source: Shared, clock: Clock) -> tuple[float, float]:
    """Return an approximate bound from a relaxation, and the seconds that it took."""
    begun = clock.elapsed
    return first_bound(source, np.inf, clock), clock.elapsed - begun


def _children(few: FewActions, node: _Node, at_root: Array) -> list[_Node]:
    """Halve the region that the root solution uses most, and return a node for each way to divide its actions."""
    weight = _with_floor(at_root)
    uses = [weight[groups].sum() if len(groups) > count else 0.0 for groups, count in node.regions]
    if not any(uses):
        return []
    at = int(np.argmax(uses))
    groups, count = node.regions[at]
    others = node.regions[:at] + node.regions[at + 1 :]
    halves = _halves(few, groups, _with_floor(node.moved[groups]))
    ways = (zip(halves, (first, count - first), strict=True) for first in range(count + 1))
    return [attrs.evolve(node, regions=[*others, *(region for region in way if region[1])]) for way in ways]


def _with_floor(moved: Array) -> Array:
    """Return each line's use relative to the mean, plus a floor so that unused lines count too."""
    return moved / max(moved.mean(), 1e-12) + BOUND.least_use


def _halves(few: FewActions, groups: Array, weight: Array) -> list[Array]:
    """Divide the groups into two halves of equal weight, each around one of two branches that lie far apart."""
    branches, buses = few.switching.branches, few.switching.buses
    grid = selection(branches.from_bus, buses).T @ selection(branches.to_bus, buses)
    ends = np.array([branches.from_bus[groups], branches.to_bus[groups]])

    def distance_from(at: np.integer) -> Array:
        steps = csgraph.dijkstra(sp.csr_matrix(grid), directed=False, indices=ends[:, at], unweighted=True)
        return steps.clip(max=buses).sum(axis=0)[ends].sum(axis=0)

    near = distance_from(np.argmax(distance_from(np.argmax(weight))))
    order = np.argsort(near - distance_from(np.argmax(near)), kind="stable")
    cut = np.searchsorted(weight[order].cumsum(), weight.sum() / 2) + 1
    return np.split(groups[order], [min(cut, len(groups) - 1)])


def _solve(
    source: Shared, few: FewActions, regions: list[Region], cutoff: float, clock: Clock
) -> tuple[float, Array | None]:
    """Return a node's bound, and how far each status has moved in its solution.

    The model is rebuilt for each node, because fixed lines make it tighter.
    """
    spec = source.get()
    free = np.concatenate([groups for groups, _ in regions])
    settled = np.setdiff1d(few.switching.free_groups, free)
    bounds = with_detour_limits(few.without_actions(spec.problem.bounds, settled), few, regions, clock)
    prober = Prober(spec.varied(bounds=bounds))
    conic, start = prober.conic, few.switching.start
    columns = np.concatenate(
        [state.z if len(state.z) else np.zeros(state.state.z.size, int) for state in prober.states]
    )
    column = np.zeros(len(start), int)
    varies = few.position >= 0
    column[few.position[varies]] = columns[varies]
    # `away @ x + start` is 1 where an action is taken, and 0 elsewhere.
    away = sp.diags_array(1.0 - 2 * start) @ selection(column, len(conic.c))
    members = sp.csr_array(np.array([np.bincount(groups, minlength=len(start)) for groups, _ in regions], float))
    limited = conic.with_inequalities(members @ away, np.array([count for _, count in regions]) - members @ start)
    precision = BOUND.rough_precision * abs(cutoff) if cutoff < np.inf else 0
    result = Workspace(limited, TOLERANCE, quick=True).solve(None, None, clock, precision=precision, enough=cutoff)
    return rounded_bound(conic, result.bound), None if result.x is None else (away @ result.x + start).clip(min=0)
