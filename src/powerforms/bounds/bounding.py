"""Raise the lower bound: tighten, branch on the integers, strengthen, and branch on what is left."""

from collections import Counter
from collections.abc import Generator
from typing import Any

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.bounds.focus import halves, most_useful
from powerforms.bounds.narrowing import narrowing_share, range_targets, status_targets, tightening, widest_bounds
from powerforms.bounds.prober import Prober, Target
from powerforms.bounds.region import Region, grow, survey
from powerforms.clock import Clock
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.parallel import Shared
from powerforms.problems.base import Problem
from powerforms.scheduling import Call, Steps
from powerforms.search.job import Search
from powerforms.solution import NEGLIGIBLE
from powerforms.solvers.branching import Tree

_STRONG_COST = 6  # about how many light solves a semidefinite one takes
_STALLED = 0.02  # a round of tightening that narrows the ranges by less than this share ends the rounds


class Bounding:
    """Works on the region with the least bound, one batch of tasks at a time.

    Points dearer than the cutoff, just under the best plan's cost, are discarded throughout. So the bound on the
    whole problem is the least of the regions' bounds and the cutoff.
    """

    def __init__(self, problem: Problem, search: Search, clock: Clock, gap: float, workers: int) -> None:
        self._problem, self._search, self._clock, self._gap, self._workers = problem, search, clock, gap, workers
        root = Region(widest_bounds(problem, np.inf), -np.inf)
        self._regions = {root: self._improve(root)}
        self._widest, self._cutoff = root.bounds, root.bounds.cutoff
        self._outright = -np.inf  # proven without a cutoff of our own
        self._whole = False
        self._momentum = 1.0  # halves with each round of tightening that leaves the bound where it was
        self._pace = 0.0  # seconds a light solve

    @property
    def bound(self) -> float:
        least = min([self._cutoff, *(region.bound for region in self._regions)])
        return max(self._outright, float(np.ceil(least - 1e-6)) if self._whole else least)

    @property
    def share(self) -> float:
        """Little, on a grid so large that the time holds too few solves, unless tightening is paying."""
        solves = min(self._clock.limit, 3600) / (self._pace + 1e-9)
        return float(np.clip(solves / (8 * len(self._problem.network.branches) + 1), max(self._momentum, 0.1), 1))

    def steps(self) -> Steps:
        replies: dict[Region, Any] = {}
        while not self._clock.expired:
            self._lower_cutoff()
            region = min(self._regions, key=lambda other: other.bound)
            if region.bound >= self._cutoff:
                return
            try:
                calls = self._regions[region].send(replies.setdefault(region, None))
                replies[region] = (yield calls) if calls or not self._search.started else []
            except StopIteration:
                if region.bound < self._cutoff and min(other.bound for other in self._regions) >= region.bound:
                    return  # nothing more can be done for it, and it holds the bound

    def _lower_cutoff(self) -> None:
        if best := self._search.best:
            wanted = best.value - 0.9 * self._gap * abs(best.value) if abs(best.value) > NEGLIGIBLE else -NEGLIGIBLE
            self._cutoff = min(self._cutoff, np.ceil(wanted) - 0.5 if self._whole else wanted)

    def _improve(self, region: Region) -> Steps:
        yield from self._survey(region)
        while not self._search.started:
            yield []
        if not self._has_choices(region):
            yield from self._without_choices(region)
            return
        tree = None
        for tighten_share, branch_share in ((0.2, 0.12), (0.3, 1.0)):
            self._suggest(region, region.survey.integers)
            if (yield from self._tighten(region, tighten_share * self._left)) or tree is None:
                tree = self._new_tree(region)
            stuck = yield from self._branch(region, tree, branch_share * self._left)
        assert tree is not None
        if stuck and self._strengthen(region, 100):
            tree = yield from self._race(region, tree)
        while region.bound < self._cutoff:
            if tree.nodes and not _leaf_leads(tree):
                yield from self._branch(region, tree, np.inf)
            elif tree.leaves and self._hand_over(region, tree):
                yield []
            else:
                return

    def _race(self, region: Region, light: Tree) -> Generator[list[Call], list[Any], Tree]:
        """Start again with the strong relaxation, and go back to the light tree unless that catches up in time."""
        yield from self._survey(region)
        strong = self._new_tree(region)
        yield from self._branch(region, strong, 0.4 * self._left)
        region.strong = strong.bound >= light.bound - 0.5 * (self._cutoff - light.bound)
        return strong if region.strong else light

    def _without_choices(self, region: Region) -> Steps:
        """All integers are fixed. Try the strong relaxation, tighten, and at last split a range."""
        light = not region.strong
        if self._strengthen(region, 3):
            yield from self._survey(region)
        if light:
            region.strong = False
            yield from self._tighten(region, 0.6 * self._left)
            if self._strengthen(region, 2):
                yield from self._survey(region)
        yield from self._tighten(region, self._left)
        if region.survey.error is not None and region.bound < self._cutoff:
            for bounds in halves(region.bounds, region.survey):
                self._add(Region(bounds, region.bound, region.strong))
            region.bound = np.inf

    def _survey(self, region: Region) -> Steps:
        found = None
        while found is None:  # its worker died
            (found,) = yield [(survey, self._source(region), self._clock)]
        region.survey, region.bound, self._whole = found, max(region.bound, found.bound), found.whole
        if region.bounds is self._widest:
            self._outright = max(self._outright, min(found.bound, region.bounds.cutoff))
        self._pace = self._pace if region.strong else found.seconds

    def _tighten(self, region: Region, seconds: float) -> Generator[list[Call], list[Any], bool]:
        """Rounds of tightening, for longer than `seconds` while the bound rises fast. Returns whether they paid."""
        clock, first, asked = Clock(seconds), region.bounds, Counter[Target]()
        while region.bound < self._cutoff:
            region.bounds = attrs.evolve(region.bounds, cutoff=self._cutoff)
            before, last = region.bounds, region.survey.bound
            targets = status_targets(before) + range_targets(before)
            affordable = int(self._workers * min(seconds, self._left) / max(region.survey.seconds, 1e-4))
            complete = len(targets) <= affordable
            if not complete:
                targets = most_useful(targets, before, region.survey, asked)[: int(np.clip(affordable // 4, 12, 50))]
            asked.update(targets)
            source = self._source(region)
            region.bounds = yield from tightening(source, before, targets, self._workers, self._clock)
            if region.bounds.empty:
                region.bound = np.inf
                return True
            yield from self._survey(region)
            rising = np.isfinite(last) and region.survey.bound - last > 0.05 * (self._cutoff - last)
            self._momentum = 1.0 if rising else self._momentum / 2
            if not rising and (clock.expired or (complete and narrowing_share(before, region.bounds) < _STALLED)):
                break
        return narrowing_share(first, region.bounds) > 2 * _STALLED

    def _branch(self, region: Region, tree: Tree, seconds: float) -> Generator[list[Call], list[Any], bool]:
        """Grow the tree. Returns True if branching has stopped raising its bound."""
        clock, source, marks = Clock(seconds), self._source(region), [(0.0, tree.bound)]
        while tree.nodes and not clock.expired and region.bound < self._cutoff:
            if _leaf_leads(tree):
                self._suggest(region, min(tree.leaves).values)
                return True
            parts = tree.take(self._workers, max(1, int(0.15 / region.survey.seconds)))
            pause = 0.05 if len(parts) < self._workers else 0.4
            grown = yield [(grow, source, part, self._cutoff, pause, self._clock) for part in parts]
            tree.join([new or old for new, old in zip(grown, parts, strict=True)])
            region.bound, region.gains = max(region.bound, tree.bound), tree.gains
            marks.append((clock.elapsed, tree.bound))
            if len(marks) % 10 == 0 and tree.nodes:
                self._suggest(region, tree.nodes[0].values)
            earlier = next(bound for when, bound in marks if when >= clock.elapsed / 2)
            flat = tree.solves > 10 * len(tree.gains[0, 0]) and tree.bound - earlier < 0.03 * (self._cutoff - earlier)
            if flat and len(marks) > 4 and seconds < np.inf and self._can_afford_strong(region, 100):
                return True
        return not tree.nodes

    def _hand_over(self, region: Region, tree: Tree) -> bool:
        """Make the best leaf a region of its own, where tightening starts again with its switches set."""
        own, leaf = region.survey.status_columns, min(tree.leaves)
        if self._problem._switching is None:
            return False
        self._suggest(region, leaf.values)
        tree.leaves = [other for other in tree.leaves if other is not leaf]
        closed, opened = leaf.lower[own] > 0.5, leaf.upper[own] < 0.5
        bounds = attrs.evolve(region.bounds, closed=region.bounds.closed | closed, opened=region.bounds.opened | opened)
        self._add(Region(bounds, max(region.bound, leaf.bound)))
        region.bound = max(region.bound, tree.bound)
        return True

    def _suggest(self, region: Region, values: Array | None) -> None:
        if values is not None:
            own = region.survey.status_columns
            self._search.suggest(values[own] if self._problem._switching else values)

    def _new_tree(self, region: Region) -> Tree:
        root = region.survey.root
        return Tree(
            list(root.nodes), root.gains if region.gains is None else region.gains / np.maximum(region.gains[1], 1)
        )

    def _has_choices(self, region: Region) -> bool:
        node, own = region.survey.root.nodes[0], region.survey.status_columns
        return bool((node.lower < node.upper)[own if self._problem._switching else slice(None)].any())

    def _can_afford_strong(self, region: Region, solves: int) -> bool:
        return not region.strong and solves * _STRONG_COST * self._pace < self._workers * self._left

    def _strengthen(self, region: Region, solves: int) -> bool:
        affordable = self._can_afford_strong(region, solves) and region.bound < self._cutoff
        region.strong |= affordable
        return affordable

    def _add(self, region: Region) -> None:
        self._regions[region] = self._improve(region)

    def _source(self, region: Region) -> Shared:
        formulation = ArctangentSDP() if region.strong else Arctangent()
        return Shared(Prober, attrs.evolve(self._problem, formulation=formulation, bounds=region.bounds), True)

    @property
    def _left(self) -> float:
        return min(self._clock.left, 3600)


def _leaf_leads(tree: Tree) -> bool:
    return bool(tree.leaves) and min(tree.leaves).bound <= tree.nodes[0].bound
