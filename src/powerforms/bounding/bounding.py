"""Raise the lower bound: tighten, branch on the integers, strengthen, and branch on what is left."""

from collections.abc import Generator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.bounding.bench import HORIZON, STATE_COST, Bench
from powerforms.bounding.choice import Relaxation
from powerforms.bounding.focus import halves
from powerforms.bounding.one_action import action_by_action, can_afford_each_action
from powerforms.bounding.region import Region, bounds_for_all_states, grow, violated_outages
from powerforms.bounding.rounds import Answer, has_time_for_rounds, tighten
from powerforms.modelling.values import Guess
from powerforms.results.solution import NEGLIGIBLE
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Call, Steps
from powerforms.search.job import Search
from powerforms.solvers.methods.branching import Tree

_AIM = 0.9  # the cutoff lies this share of the wanted gap under the best plan
_SOLVES_A_BRANCH = 8  # with fewer in the time limit, the bound cannot move much
_LEAST_SHARE = 0.1  # of the pool, against the search's 1

# Shares of the time left. With integers: (tightening, branching), twice over.
_PHASES = (0.2, 0.08), (0.2, 1.0)
_TRIALS = 0.4, 1.5  # seconds of each before those, in case the tree is small
_TRIAL_SOLVES = 25  # that must fit a trial
_FEW_LEAVES = 8  # it is quicker to take so many one by one than to tighten further for a new tree
_RACE, _LEGS = 0.4, 4  # for the strong tree to catch up with the light one; it gives up after a leg that is too slow
_CAUGHT_UP = 0.5  # it has, if it is behind by less than this share of what the light one lacks

_TREE_SOLVES, _SURVEY_SOLVES = 100, 2  # strong solves that must fit the time, for a tree and for one bound

_NODE_SECONDS = 0.15  # a task gets as many nodes as are solved once in this time
_GROW_SECONDS, _SEED_SECONDS = 0.4, 0.05  # a task's length, and that while there are too few nodes for all workers
_HINT_EVERY = 10  # rounds of branching
_FLAT = 0.03  # branching has stalled if its later half closed less than this share of the distance to the cutoff
_FLAT_AFTER = 10, 4  # solves for each integer column, and rounds

_NEW_STATES = 2  # outages that a region takes on at a time
_STATE_SOLVES = 800, 20  # solves that must still fit the time then, with integers to branch on and without


class Bounding:
    """Works on the region with the least bound, one batch of tasks at a time.

    Points dearer than the cutoff, just under the best plan's cost, are discarded throughout. So the bound on the
    whole problem is the least of the regions' bounds and the cutoff.
    """

    def __init__(self, relaxation: Relaxation, search: Search, clock: Clock, gap: float, workers: int) -> None:
        self._relaxation, self._search, self._clock, self._gap = relaxation, search, clock, gap
        root = Region(relaxation.widest, -np.inf)
        self._bench = Bench(relaxation, search, clock, workers, root.bounds.cutoff)
        self._regions = {root: self._improve(root)}

    @property
    def bound(self) -> float:
        """It never falls, so a plan below it shows an error."""
        bench = self._bench
        least = min([bench.cutoff, *(region.bound for region in self._regions)])
        bench.proven = max(bench.proven, float(np.ceil(least - 1e-6)) if bench.whole else least)
        return bench.proven

    @property
    def share(self) -> float:
        """Little, on a grid so large that the time holds too few solves, unless tightening is paying."""
        solves = min(self._clock.limit, HORIZON) / (self._bench.pace + 1e-9)
        needed = _SOLVES_A_BRANCH * len(self._relaxation.widest.closed) + 1
        return float(np.clip(solves / needed, max(self._bench.momentum, _LEAST_SHARE), 1))

    def steps(self) -> Steps:
        replies: dict[Region, Any] = {}
        while not self._clock.expired:
            self._lower_cutoff()
            region = min(self._regions, key=lambda other: other.bound)
            if region.bound >= self._bench.cutoff:
                return
            try:
                calls = self._regions[region].send(replies.setdefault(region, None))
                replies[region] = (yield calls) if calls or not self._search.started else []
            except StopIteration:
                if self._bench.is_open(region) and min(other.bound for other in self._regions) >= region.bound:
                    return  # nothing more can be done for it, and it holds the bound

    def _lower_cutoff(self) -> None:
        bench = self._bench
        if best := self._search.best:
            wanted = best.value - _AIM * self._gap * abs(best.value) if abs(best.value) > NEGLIGIBLE else -NEGLIGIBLE
            bench.cutoff = min(bench.cutoff, np.ceil(wanted) - 0.5 if bench.whole else wanted)

    def _improve(self, region: Region) -> Steps:
        bench = self._bench
        yield from bench.survey(region)
        while not self._search.started:
            yield []
        if region.survey.has_choices and can_afford_each_action(bench, region):
            yield from action_by_action(bench, region, self._add)
        if not region.survey.has_choices:
            yield from self._without_choices(region)
            return
        if not has_time_for_rounds(bench, region):
            return
        tree, stuck = self._new_tree(region) if self._relaxation.exact_at_leaves else None, False
        for seconds in () if tree or self._relaxation.secure else _TRIALS:
            if _TRIAL_SOLVES * bench.pace < seconds * bench.workers and 15 * seconds < bench.left:
                yield from tighten(bench, region, seconds)
                yield from self._branch(region, trial := self._new_tree(region), seconds / 2, hopeful=True)
                if _is_finished(trial):
                    tree = trial
                    break
        for tighten_share, branch_share in () if tree else _PHASES:
            grown = yield from self._add_states(region, _STATE_SOLVES[0])
            if region.survey.guess:
                self._search.suggest(region.survey.guess, whole=False)
            if (yield from tighten(bench, region, tighten_share * bench.left)) or grown or tree is None:
                tree = self._new_tree(region)
            stuck = yield from self._branch(region, tree, branch_share * bench.left)
            if _is_finished(tree) and not self._relaxation.secure:
                stuck = False
                break
        assert tree is not None
        if stuck and bench.strengthen(region, _TREE_SOLVES):
            tree = yield from self._race(region, tree)
        while bench.is_open(region):
            if tree.nodes and not _leaf_leads(tree):
                yield from self._branch(region, tree, np.inf)
            elif tree.leaves:
                self._hand_over(region, tree)
                yield []
            else:
                return

    def _race(self, region: Region, light: Tree) -> Generator[list[Call], list[Any], Tree]:
        """Start again with the strong relaxation, and go back to the light tree unless that catches up in time."""
        bench = self._bench
        yield from bench.survey(region)
        strong = self._new_tree(region)
        leg, goal = _RACE * bench.left / _LEGS, light.bound - _CAUGHT_UP * (bench.cutoff - light.bound)
        for remaining in reversed(range(_LEGS)):
            before = max(strong.bound, region.survey.bound)
            yield from self._branch(region, strong, leg)
            if strong.bound + remaining * max(strong.bound - before, 0) < goal:
                break
        region.strong = strong.bound >= goal
        return strong if region.strong else light

    def _without_choices(self, region: Region) -> Steps:
        """All integers are fixed. Try the strong relaxation, tighten, and at last split a range."""
        bench = self._bench
        if bench.strengthen(region, _SURVEY_SOLVES + 1):
            yield from bench.survey(region)
        while (yield from self._add_states(region, _STATE_SOLVES[1])) and region.strong:
            pass
        yield from tighten(bench, region, bench.left)
        if region.survey.error is not None and bench.is_open(region) and has_time_for_rounds(bench, region):
            for bounds in halves(region.bounds, region.survey):
                self._add(Region(bounds, region.bound, region.strong, region.outages))
            region.bound = np.inf

    def _add_states(self, region: Region, solves: int) -> Answer:
        """Take on the outages that bind in the best plan, or that the relaxed point violates, if `solves` still fit."""
        bench = self._bench
        growth = (1 + _NEW_STATES / (1 + len(region.outages))) ** STATE_COST
        affordable = solves * growth * region.survey.seconds < bench.workers * bench.left
        if not (self._relaxation.secure and affordable and region.survey.guess and bench.is_open(region)):
            return False
        (violated,) = yield [(violated_outages, bench.source(region), region.survey.guess)]
        binding = self._search.best.binding if self._search.best else ()
        wanted = [outage for outage in binding if outage in (violated or ())] + (violated or [])
        new = [outage for outage in dict.fromkeys(wanted) if outage not in region.outages][:_NEW_STATES]
        if not new:
            return False
        larger = attrs.evolve(region, outages=(*region.outages, *new))
        (bounds,) = yield [(bounds_for_all_states, bench.source(larger))]
        if bounds is None:
            return False
        region.bounds, region.outages, region.gains, region.agenda = bounds, larger.outages, None, None
        yield from bench.survey(region)
        return True

    def _branch(self, region: Region, tree: Tree, seconds: float, hopeful: bool = False) -> Answer:
        """Grow the tree, if `hopeful` for longer while it nears its end. Returns whether its bound has stalled."""
        bench = self._bench
        clock, source, marks = Clock(seconds), bench.source(region), [(0.0, tree.bound)]
        nearing = False
        while tree.nodes and (nearing or not clock.expired) and bench.is_open(region):
            if _leaf_leads(tree):
                self._suggest(region, min(tree.leaves).values, whole=True)
                return True
            parts = tree.take(bench.workers, max(1, int(_NODE_SECONDS / region.survey.seconds)))
            pause = _SEED_SECONDS if len(parts) < bench.workers else min(_GROW_SECONDS, seconds / 2)
            grown = yield [(grow, source, part, bench.cutoff, pause, self._clock) for part in parts]
            tree.join([new or old for new, old in zip(grown, parts, strict=True)])
            region.bound, region.gains = max(region.bound, tree.bound), tree.gains
            marks.append((clock.elapsed, tree.bound))
            if len(marks) % _HINT_EVERY == 0 and tree.nodes:
                self._suggest(region, tree.nodes[0].values, whole=False)
            earlier = next(bound for when, bound in marks if when >= clock.elapsed / 2)
            nearing = hopeful and tree.bound - marks[len(marks) // 2 - 1][1] > bench.cutoff - tree.bound
            long = tree.solves > _FLAT_AFTER[0] * len(tree.gains[0, 0]) and len(marks) > _FLAT_AFTER[1]
            flat = long and tree.bound - earlier < _FLAT * (bench.cutoff - earlier)
            if flat and seconds < np.inf and bench.can_afford_strong(region, _TREE_SOLVES):
                return True
        return not tree.nodes

    def _hand_over(self, region: Region, tree: Tree) -> None:
        """Make the best leaf a region of its own, where tightening starts again with its integers set."""
        found, leaf = region.survey, min(tree.leaves)
        self._suggest(region, leaf.values, whole=True)
        tree.leaves = [other for other in tree.leaves if other is not leaf]
        varies = found.status >= 0
        bounds = attrs.evolve(
            region.bounds,
            closed=region.bounds.closed | (varies & (leaf.lower[found.status] > 0.5)),
            opened=region.bounds.opened | (varies & (leaf.upper[found.status] < 0.5)),
            integers={name: (leaf.lower[span], leaf.upper[span]) for name, span in found.own.items()},
        )
        self._add(single := Region(bounds, max(region.bound, leaf.bound), outages=region.outages))
        self._bench.strengthen(single, _SURVEY_SOLVES + 1)
        region.bound = max(region.bound, tree.bound)

    def _suggest(self, region: Region, integers: Array | None, whole: bool) -> None:
        if integers is not None:
            self._search.suggest(Guess(region.survey.named(integers)), whole)

    def _new_tree(self, region: Region) -> Tree:
        root = region.survey.root
        return Tree(
            list(root.nodes), root.gains if region.gains is None else region.gains / np.maximum(region.gains[1], 1)
        )

    def _add(self, region: Region) -> None:
        self._regions[region] = self._improve(region)


def _is_finished(tree: Tree) -> bool:
    return not tree.nodes and len(tree.leaves) <= _FEW_LEAVES


def _leaf_leads(tree: Tree) -> bool:
    return bool(tree.leaves) and min(tree.leaves).bound <= tree.nodes[0].bound
