"""The lower bound, by branch and reduce: spatial branch and bound with optimisation-based bound tightening.

A subproblem goes through these phases:

1. The root solve, of its continuous relaxation. Then, if outages cost much, states for the worst of them.
2. Where one action is allowed: branching on which it is.
3. With free integers: tightening and branching in turn, and the strong relaxation if that stalls. Where a few
   actions are allowed, branching on regions may come first. Each leaf that still holds the bound becomes a subproblem.
4. Without: the strong relaxation, tightening, and at last a split of one range, which gives two subproblems.

It departs from the textbook in that it does not tighten at each node. A model with narrower ranges has to be built
anew, while one with other integer bounds has not, so all nodes of a tree share one model.
"""

from collections.abc import Generator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.bounding.choice import Relaxation
from powerforms.engine.bounding.context import Context
from powerforms.engine.bounding.lifting import Miss
from powerforms.engine.bounding.method import Incumbent
from powerforms.engine.bounding.one_action import action_by_action, can_afford_each_action
from powerforms.engine.bounding.plan_check import miss_of_plan
from powerforms.engine.bounding.regions import can_afford_regions, region_by_region
from powerforms.engine.bounding.settings import BOUND
from powerforms.engine.bounding.subproblem import Subproblem, bounds_for_all_states, grow, violated_outages
from powerforms.engine.bounding.tightening import has_time_for_rounds, tighten
from powerforms.engine.verify import VerifiedPlan
from powerforms.model.values import Guess
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Call, Steps
from powerforms.solvers.accuracy import NEGLIGIBLE, is_zero
from powerforms.solvers.methods.branching import Tree


class Bounding:
    """Works on the subproblem with the least bound, one batch of tasks at a time.

    Points dearer than the cutoff, just under the best plan's cost, are discarded throughout. So the bound on the
    whole problem is the least of the subproblems' bounds and the cutoff.
    """

    def __init__(self, relaxation: Relaxation, search: Incumbent, clock: Clock, gap: float, workers: int) -> None:
        self._relaxation, self._search, self._clock, self._gap = relaxation, search, clock, gap
        self._context = Context(relaxation, search, clock, workers, relaxation.widest.cutoff)
        self._problems: dict[Subproblem, Steps] = {}
        self._add(Subproblem(relaxation.widest, -np.inf))

    @property
    def spec(self) -> ModelSpec:
        """The problem that the bound holds for."""
        return self._relaxation.spec

    @property
    def bound(self) -> float:
        """It never falls, so a plan below it shows an error."""
        context = self._context
        least = min([context.cutoff, *(problem.bound for problem in self._problems)])
        context.proven = max(context.proven, float(np.ceil(least - 1e-6)) if context.whole_objective else least)
        return context.proven

    @property
    def share(self) -> float:
        """Little, on a grid so large that the time holds too few solves, unless tightening is paying."""
        solves = min(self._clock.limit, BOUND.horizon) / (self._context.solve_seconds + 1e-9)
        needed = BOUND.solves_a_branch * len(self._relaxation.widest.closed) + 1
        return float(np.clip(solves / needed, max(self._context.tightening_claim, BOUND.least_claim), 1))

    def root_spec(self, cost: float) -> ModelSpec:
        """Return the root relaxation with all that the bound has used. It must hold each plan of this `cost`."""
        relaxation, context = self._relaxation, self._context
        return relaxation.spec.varied(
            formulation=relaxation.strong if context.has_used_strong else relaxation.light,
            bounds=relaxation.widest if cost < relaxation.widest.cutoff else None,
            outages=tuple(context.outages_used),
        )

    def miss_of(self, plan: VerifiedPlan, clock: Clock) -> Miss | None:
        """Lift a plan into the root relaxation, and return the constraint that cuts it off, if any does."""
        return miss_of_plan(self.root_spec(plan.value), plan, clock)

    def steps(self) -> Steps:
        replies: dict[Subproblem, Any] = {}
        while not self._clock.expired:
            self._lower_cutoff()
            problem = min(self._problems, key=lambda other: other.bound)
            if not self._context.is_open(problem):
                return
            try:
                calls = self._problems[problem].send(replies.setdefault(problem, None))
                replies[problem] = (yield calls) if calls or not self._search.started else []
            except StopIteration:
                if self._context.is_open(problem) and min(other.bound for other in self._problems) >= problem.bound:
                    self._context.announce("nothing that fits the time can raise it further")
                    return

    def _add(self, problem: Subproblem) -> None:
        self._problems[problem] = self._phases(problem)

    def _lower_cutoff(self) -> None:
        context = self._context
        if best := self._search.best:
            wanted = best.value - BOUND.cutoff_share * self._gap * abs(best.value)
            if is_zero(best.value):
                wanted = -NEGLIGIBLE
            context.cutoff = min(context.cutoff, np.ceil(wanted) - 0.5 if context.whole_objective else wanted)

    def _phases(self, problem: Subproblem) -> Steps:
        context = self._context
        context.announce("solving the convex relaxation")
        yield from context.solve_root(problem)
        while not self._search.started:  # its plan gives the cutoff
            yield []
        yield from self._states_first(problem)
        if problem.root.has_choices and can_afford_each_action(context, problem):
            yield from action_by_action(context, problem, self._add)
        if not problem.root.has_choices:
            yield from self._with_integers_fixed(problem)
        elif has_time_for_rounds(context, problem):
            yield from self._with_free_integers(problem)

    def _states_first(self, problem: Subproblem) -> Steps:
        """Where outages make up most of the cost, their states do more for the bound than anything else."""
        tries = BOUND.vain_state_rounds if self._relaxation.secure else 0
        while tries and (best := self._search.best) and best.value - problem.bound > BOUND.wide_gap * abs(best.value):
            before = problem.bound
            if not (yield from self._add_states(problem, BOUND.first_state_solves)):
                return
            tries -= problem.bound - before <= BOUND.rising * min(best.value - before, abs(before))

    def _with_free_integers(self, problem: Subproblem) -> Steps:
        tree: Tree | None = problem.new_tree() if self._relaxation.exact_at_leaves else None
        if tree is None and not self._relaxation.secure:
            tree = yield from self._small_tree(problem)
        if tree is None:
            if can_afford_regions(self._context, problem):
                yield from region_by_region(self._context, problem)
            tree = yield from self._tighten_and_branch(problem)
        while self._context.is_open(problem) and (tree.nodes or tree.leaves):
            if tree.nodes and not _leaf_leads(tree):
                yield from self._branch(problem, tree, np.inf)
            else:
                self._split_off_best_leaf(problem, tree)
                yield []

    def _with_integers_fixed(self, problem: Subproblem) -> Steps:
        context = self._context
        if context.strengthen(problem, BOUND.strong_root_solves):
            yield from context.solve_root(problem)
        has_grown = yield from self._add_states(problem, BOUND.leaf_state_solves)
        while has_grown and problem.strong:
            has_grown = yield from self._add_states(problem, BOUND.leaf_state_solves)
        yield from tighten(context, problem, context.left)
        if problem.root.error is not None and context.is_open(problem) and has_time_for_rounds(context, problem):
            context.announce("splitting the ranges of angles and voltages")
            for half in problem.halves():
                self._add(half)
            problem.bound = np.inf

    def _small_tree(self, problem: Subproblem) -> Generator[list[Call], list[Any], Tree | None]:
        """A finished tree, if a little tightening and branching give one."""
        context = self._context
        for seconds in BOUND.trial_seconds:
            holds_enough = BOUND.trial_solves * context.solve_seconds < seconds * context.workers
            if holds_enough and BOUND.trials_left * seconds < context.left:
                yield from tighten(context, problem, seconds)
                yield from self._branch(problem, tree := problem.new_tree(), seconds / 2, may_overrun=True)
                if _is_finished(tree):
                    return tree
        return None

    def _tighten_and_branch(self, problem: Subproblem) -> Generator[list[Call], list[Any], Tree]:
        """A tree is begun anew where the model has changed enough. Returns the one to go on with."""
        context = self._context
        for turn, (tightening_share, branching_share) in enumerate(BOUND.turns):
            has_grown = yield from self._add_states(problem, BOUND.tree_state_solves)
            if problem.root.guess:
                self._search.suggest(problem.root.guess, whole=False)
            has_narrowed = yield from tighten(context, problem, tightening_share * context.left)
            if turn == 0 or has_grown or has_narrowed:
                tree = problem.new_tree()
            has_stalled = yield from self._branch(problem, tree, branching_share * context.left)
            if _is_finished(tree) and not self._relaxation.secure:
                return tree
        if has_stalled and context.strengthen(problem, BOUND.strong_tree_solves):
            return (yield from self._try_strong_tree(problem, tree))
        return tree

    def _try_strong_tree(self, problem: Subproblem, light: Tree) -> Generator[list[Call], list[Any], Tree]:
        """Start again with the strong relaxation, and go back to the light tree unless that catches up in time."""
        context = self._context
        yield from context.solve_root(problem)
        strong, seconds = problem.new_tree(), BOUND.strong_tree_share * context.left / BOUND.strong_tree_checks
        goal = light.bound - BOUND.caught_up * (context.cutoff - light.bound)
        for remaining in reversed(range(BOUND.strong_tree_checks)):
            before = max(strong.bound, problem.root.bound)
            yield from self._branch(problem, strong, seconds)
            if strong.bound + remaining * max(strong.bound - before, 0) < goal:
                break
        problem.strong = strong.bound >= goal
        if not problem.strong:
            context.announce("going on without the semidefinite constraints, which are too slow here")
        return strong if problem.strong else light

    def _add_states(self, problem: Subproblem, solves: int) -> Generator[list[Call], list[Any], bool]:
        """Take on the outages that bind in the best plan, or that the relaxed point violates, if `solves` still fit."""
        context = self._context
        growth = (1 + BOUND.new_states / (1 + len(problem.outages))) ** BOUND.state_power
        affordable = context.can_afford(solves * growth * problem.root.seconds)
        if not (self._relaxation.secure and affordable and problem.root.guess and context.is_open(problem)):
            return False
        (violated,) = yield [(violated_outages, context.source(problem), problem.root.guess)]
        binding = self._search.best.binding if self._search.best else ()
        wanted = [outage for outage in binding if outage in (violated or ())] + (violated or [])
        new = [outage for outage in dict.fromkeys(wanted) if outage not in problem.outages][: BOUND.new_states]
        if not new:
            return False
        context.announce("adding the power flows after the worst outages")
        larger = attrs.evolve(problem, outages=(*problem.outages, *new))
        (bounds,) = yield [(bounds_for_all_states, context.source(larger))]
        if bounds is None:
            return False
        problem.bounds, problem.outages, problem.pseudocosts, problem.queue = bounds, larger.outages, None, None
        yield from context.solve_root(problem)
        return True

    def _branch(
        self, problem: Subproblem, tree: Tree, seconds: float, may_overrun: bool = False
    ) -> Generator[list[Call], list[Any], bool]:
        """Grow the tree, if it `may_overrun` for longer while it nears its end. Returns whether it has stalled."""
        context, clock, is_near_end = self._context, Clock(seconds), False
        source, progress = context.source(problem), [(0.0, tree.bound)]  # (seconds, bound) after each batch
        while tree.nodes and (is_near_end or not clock.expired) and context.is_open(problem):
            context.announce("branching on the integer variables, such as the status of the branches")
            if _leaf_leads(tree):
                self._suggest(problem, min(tree.leaves).values, whole=True)
                return True
            parts = tree.take(context.workers, max(1, int(BOUND.node_seconds / problem.root.seconds)))
            length = min(BOUND.branching_seconds, seconds / 2)
            if len(parts) < context.workers:
                length = BOUND.ramp_up_seconds
            grown = yield [(grow, source, part, context.cutoff, length, self._clock) for part in parts]
            tree.join([new or old for new, old in zip(grown, parts, strict=True)])
            problem.bound, problem.pseudocosts = max(problem.bound, tree.bound), tree.pseudocosts
            progress.append((clock.elapsed, tree.bound))
            if len(progress) % BOUND.guess_every == 0 and tree.nodes:
                self._suggest(problem, tree.nodes[0].values, whole=False)
            later_rise = tree.bound - progress[len(progress) // 2 - 1][1]
            is_near_end = may_overrun and later_rise > context.cutoff - tree.bound
            has_another_way = seconds < np.inf and context.can_afford_strong(problem, BOUND.strong_tree_solves)
            if has_another_way and _has_stalled(tree, progress, context.cutoff):
                return True
        return not tree.nodes

    def _split_off_best_leaf(self, problem: Subproblem, tree: Tree) -> None:
        """As a subproblem of its own, where tightening starts again with its integers fixed."""
        self._context.announce("taking the cheapest topologies one by one")
        root, leaf = problem.root, min(tree.leaves)
        self._suggest(problem, leaf.values, whole=True)
        tree.leaves = [other for other in tree.leaves if other is not leaf]
        varies = root.status >= 0
        bounds = attrs.evolve(
            problem.bounds,
            closed=problem.bounds.closed | (varies & (leaf.lower[root.status] > 0.5)),
            opened=problem.bounds.opened | (varies & (leaf.upper[root.status] < 0.5)),
            integers={name: (leaf.lower[span], leaf.upper[span]) for name, span in root.own.items()},
        )
        self._add(single := Subproblem(bounds, max(problem.bound, leaf.bound), outages=problem.outages))
        self._context.strengthen(single, BOUND.strong_root_solves)
        problem.bound = max(problem.bound, tree.bound)

    def _suggest(self, problem: Subproblem, integers: Array | None, whole: bool) -> None:
        if integers is not None:
            self._search.suggest(Guess(problem.root.named(integers)), whole)


def _is_finished(tree: Tree) -> bool:
    return not tree.nodes and len(tree.leaves) <= BOUND.few_leaves


def _leaf_leads(tree: Tree) -> bool:
    return bool(tree.leaves) and min(tree.leaves).bound <= tree.nodes[0].bound


def _has_stalled(tree: Tree, progress: list[tuple[float, float]], cutoff: float) -> bool:
    solves_a_column, batches = BOUND.stalled_after
    halfway = next(bound for seconds, bound in progress if seconds >= progress[-1][0] / 2)
    is_long = tree.solves > solves_a_column * tree.pseudocosts.shape[-1] and len(progress) > batches
    return is_long and tree.bound - halfway < BOUND.stalled * (cutoff - halfway)
