"""The lower bound, by branch and reduce: spatial branch and bound with optimisation-based bound tightening.

A subproblem goes through these phases:

1. Its continuous relaxation is solved (the root solve). If contingencies account for much of the cost, the
   post-contingency states of the worst ones are added to the model.
2. If only one switching action is allowed, the method branches on which action that is.
3. While integer variables are free, bound tightening and branching alternate, and the strong relaxation is tried if
   they stall. If a few actions are allowed, branching on regions may come first. Each leaf that still determines the
   bound becomes a subproblem of its own.
4. Once all integer variables are fixed, the method moves to the strong relaxation, tightens the bounds, and finally
   bisects one range, which gives two subproblems.

Unlike the textbook method, it does not tighten at each node. Narrower ranges require a new model, whereas other bounds
on the integer variables do not, so all nodes of a tree share one model.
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
    """Branch and reduce, which works on the subproblem with the lowest bound, one batch of tasks at a time.

    Points that cost more than the cutoff, which lies just below the incumbent's cost, are discarded throughout. So the
    bound on the whole problem is the minimum of the subproblems' bounds and the cutoff.
    """

    def __init__(self, relaxation: Relaxation, search: Incumbent, clock: Clock, gap: float, workers: int) -> None:
        self._relaxation = relaxation
        self._search = search
        self._clock = clock
        self._gap = gap
        self._context = Context(relaxation, search, clock, workers, relaxation.widest.cutoff)
        self._problems: dict[Subproblem, Steps] = {}
        self._add(Subproblem(relaxation.widest, -np.inf))

    @property
    def spec(self) -> ModelSpec:
        """The problem that the bound holds for."""
        return self._relaxation.spec

    @property
    def bound(self) -> float:
        """The lower bound proven so far. It never decreases, so a plan below it reveals an error."""
        context = self._context
        least = min([context.cutoff, *(problem.bound for problem in self._problems)])
        context.proven = max(context.proven, float(np.ceil(least - 1e-6)) if context.whole_objective else least)
        return context.proven

    @property
    def share(self) -> float:
        """The scheduling weight of the bound, which is at most 1.

        It is low on a grid so large that few solves fit in the time limit, unless tightening is raising the bound.
        """
        solves = min(self._clock.limit, BOUND.horizon) / (self._context.solve_seconds + 1e-9)
        needed = BOUND.solves_per_branch * len(self._relaxation.widest.closed) + 1
        return float(np.clip(solves / needed, max(self._context.tightening_weight, BOUND.min_weight), 1))

    def root_spec(self, cost: float) -> ModelSpec:
        """Return the root relaxation, with every contingency state and the strongest formulation used so far.

        Every plan of this `cost` must be feasible in it.
        """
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
        """Yield the tasks of the subproblem with the lowest bound, until the gap closes or no progress is possible."""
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
                    self._context.announce("no method that fits in the remaining time can raise it further")
                    return

    def _add(self, problem: Subproblem) -> None:
        self._problems[problem] = self._phases(problem)

    def _lower_cutoff(self) -> None:
        """Move the cutoff to just below the incumbent's cost, by most of the target gap."""
        context = self._context
        if best := self._search.best:
            wanted = best.value - BOUND.cutoff_share * self._gap * abs(best.value)
            if is_zero(best.value):
                wanted = -NEGLIGIBLE
            context.cutoff = min(context.cutoff, np.ceil(wanted) - 0.5 if context.whole_objective else wanted)

    def _phases(self, problem: Subproblem) -> Steps:
        """Take one subproblem through the phases that the module's docstring lists."""
        context = self._context
        context.announce("solving the convex relaxation")
        yield from context.solve_root(problem)
        while not self._search.started:  # The first plan gives the cutoff.
            yield []
        yield from self._states_first(problem)
        if problem.root.has_choices and can_afford_each_action(context, problem):
            yield from action_by_action(context, problem, self._add)
        if not problem.root.has_choices:
            yield from self._with_integers_fixed(problem)
        elif has_time_for_rounds(context, problem):
            yield from self._with_free_integers(problem)

    def _states_first(self, problem: Subproblem) -> Steps:
        """Add contingency states before anything else, for as long as the gap is wide.

        Where contingencies account for most of the cost, their states raise the bound more than any other method.
        """
        tries = BOUND.stalled_state_rounds if self._relaxation.secure else 0
        while tries and (best := self._search.best) and best.value - problem.bound > BOUND.wide_gap * abs(best.value):
            before = problem.bound
            if not (yield from self._add_states(problem, BOUND.first_state_solves)):
                return
            if problem.bound - before <= BOUND.rising * min(best.value - before, abs(before)):
                tries -= 1

    def _with_free_integers(self, problem: Subproblem) -> Steps:
        """Branch on the integer variables, and turn each leaf that determines the bound into a subproblem."""
        tree: Tree | None = problem.new_tree() if self._relaxation.exact_at_leaves else None
        if tree is None and not self._relaxation.secure:
            tree = yield from self._small_tree(problem)
        if tree is None:
            if can_afford_regions(self._context, problem):
                yield from region_by_region(self._context, problem)
            tree = yield from self._tighten_and_branch(problem)
        while self._context.is_open(problem) and (tree.nodes or tree.leaves):
            if tree.nodes and not _leaf_has_lowest_bound(tree):
                yield from self._branch(problem, tree, np.inf)
            else:
                self._split_off_best_leaf(problem, tree)
                yield []

    def _with_integers_fixed(self, problem: Subproblem) -> Steps:
        """Strengthen and tighten a subproblem without free integers, and bisect a range if it is still open."""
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
        """Try short rounds of tightening and branching. Return the tree if they finish it, and None otherwise."""
        context = self._context
        for seconds in BOUND.trial_seconds:
            fits_enough_solves = BOUND.trial_solves * context.solve_seconds < seconds * context.workers
            if fits_enough_solves and BOUND.trials_left * seconds < context.left:
                yield from tighten(context, problem, seconds)
                tree = problem.new_tree()
                yield from self._branch(problem, tree, seconds / 2, may_overrun=True)
                if _is_finished(tree):
                    return tree
        return None

    def _tighten_and_branch(self, problem: Subproblem) -> Generator[list[Call], list[Any], Tree]:
        """Alternate tightening and branching, and return the tree to continue with.

        The tree is restarted whenever the model has changed enough.
        """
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
        """Restart with the strong relaxation. Return its tree if that catches up in time, and the light one if not."""
        context = self._context
        yield from context.solve_root(problem)
        strong = problem.new_tree()
        seconds = BOUND.strong_tree_share * context.left / BOUND.strong_tree_checks
        goal = light.bound - BOUND.caught_up * (context.cutoff - light.bound)
        for remaining in reversed(range(BOUND.strong_tree_checks)):
            before = max(strong.bound, problem.root.bound)
            yield from self._branch(problem, strong, seconds)
            if strong.bound + remaining * max(strong.bound - before, 0) < goal:
                break
        problem.strong = strong.bound >= goal
        if not problem.strong:
            context.announce("continuing without the semidefinite constraints, which are too slow here")
        return strong if problem.strong else light

    def _add_states(self, problem: Subproblem, solves: int) -> Generator[list[Call], list[Any], bool]:
        """Add states for contingencies that the relaxed solution violates, and return whether any were added.

        Those that also bind in the incumbent come first. Nothing is added unless `solves` solves of the larger model
        fit in the remaining time.
        """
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
        problem.bounds = bounds
        problem.outages = larger.outages
        problem.pseudocosts = None
        problem.queue = None
        yield from context.solve_root(problem)
        return True

    def _branch(
        self, problem: Subproblem, tree: Tree, seconds: float, may_overrun: bool = False
    ) -> Generator[list[Call], list[Any], bool]:
        """Grow the tree for about `seconds`, and return whether branching has stalled or run out of nodes.

        With `may_overrun`, it continues past that time while the tree is close to finishing.
        """
        context = self._context
        clock = Clock(seconds)
        is_near_end = False
        source = context.source(problem)
        progress = [(0.0, tree.bound)]  # (seconds, bound) after each batch
        while tree.nodes and (is_near_end or not clock.expired) and context.is_open(problem):
            context.announce("branching on the integer variables, such as the status of the branches")
            if _leaf_has_lowest_bound(tree):
                self._suggest(problem, min(tree.leaves).values, whole=True)
                return True
            parts = tree.take(context.workers, max(1, int(BOUND.node_seconds / problem.root.seconds)))
            length = min(BOUND.branching_seconds, seconds / 2)
            if len(parts) < context.workers:
                length = BOUND.ramp_up_seconds
            grown = yield [(grow, source, part, context.cutoff, length, self._clock) for part in parts]
            tree.join([new or old for new, old in zip(grown, parts, strict=True)])
            problem.bound = max(problem.bound, tree.bound)
            problem.pseudocosts = tree.pseudocosts
            progress.append((clock.elapsed, tree.bound))
            if len(progress) % BOUND.guess_every == 0 and tree.nodes:
                self._suggest(problem, tree.nodes[0].values, whole=False)
            later_rise = tree.bound - progress[len(progress) // 2 - 1][1]
            is_near_end = may_overrun and later_rise > context.cutoff - tree.bound
            can_switch_to_strong = seconds < np.inf and context.can_afford_strong(problem, BOUND.strong_tree_solves)
            if can_switch_to_strong and _has_stalled(tree, progress, context.cutoff):
                return True
        return not tree.nodes

    def _split_off_best_leaf(self, problem: Subproblem, tree: Tree) -> None:
        """Turn the leaf with the lowest bound into a subproblem, where tightening restarts with its integers fixed."""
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
        single = Subproblem(bounds, max(problem.bound, leaf.bound), outages=problem.outages)
        self._add(single)
        self._context.strengthen(single, BOUND.strong_root_solves)
        problem.bound = max(problem.bound, tree.bound)

    def _suggest(self, problem: Subproblem, integers: Array | None, whole: bool) -> None:
        """Pass the integer values of a node to the heuristics, as a starting point."""
        if integers is not None:
            self._search.suggest(Guess(problem.root.named(integers)), whole)


def _is_finished(tree: Tree) -> bool:
    """Return whether the tree has no open nodes, and few enough leaves to take them one by one."""
    return not tree.nodes and len(tree.leaves) <= BOUND.few_leaves


def _leaf_has_lowest_bound(tree: Tree) -> bool:
    """Return whether a leaf, rather than an open node, has the lowest bound of the tree."""
    return bool(tree.leaves) and min(tree.leaves).bound <= tree.nodes[0].bound


def _has_stalled(tree: Tree, progress: list[tuple[float, float]], cutoff: float) -> bool:
    """Return whether a long run of branching has closed little of the gap in its second half."""
    solves_per_column, batches = BOUND.stalled_after
    halfway = next(bound for seconds, bound in progress if seconds >= progress[-1][0] / 2)
    is_long = tree.solves > solves_per_column * tree.pseudocosts.shape[-1] and len(progress) > batches
    return is_long and tree.bound - halfway < BOUND.stalled * (cutoff - halfway)
