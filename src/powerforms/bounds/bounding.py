"""Raise the lower bound: tighten, branch on the integers, strengthen, and branch on what is left."""

from collections.abc import Generator
from typing import Any

import itertools
import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.bounds.agenda import Agenda
from powerforms.bounds.focus import halves
from powerforms.bounds.narrowing import joined, narrowed, narrowing_share
from powerforms.bounds.prober import Prober, probe
from powerforms.bounds.region import Region, Survey, bounds_for_all_states, first_bound, grow, survey, violated_outages
from powerforms.clock import Clock
from powerforms.formulations.base import Formulation
from powerforms.modelling.bounds import Bounds
from powerforms.modelling.recipe import Recipe
from powerforms.modelling.values import Guess
from powerforms.scheduling import Call, Steps
from powerforms.search.job import Search
from powerforms.search.switching import Switching
from powerforms.shipping import Shared
from powerforms.solution import NEGLIGIBLE
from powerforms.solvers.branching import Tree

Answer = Generator[list[Call], list[Any], bool]

_HORIZON = 3600  # seconds that stand for no time limit, where shares of the time are dealt out
_AIM = 0.9  # the cutoff lies this share of the wanted gap under the best plan
_SOLVES_A_BRANCH = 8  # with fewer in the time limit, the bound cannot move much
_LEAST_SHARE = 0.1  # of the pool, against the search's 1

# Shares of the time left. With integers: (tightening, branching), twice over.
_PHASES = (0.2, 0.12), (0.3, 1.0)
_RACE = 0.4  # for the strong tree to catch up with the light one
_CAUGHT_UP = 0.5  # it has, if it is behind by less than this share of what the light one lacks

_STRONG_COST = 5  # about how many light solves a semidefinite one takes
_TREE_SOLVES, _SURVEY_SOLVES = 100, 2  # strong solves that must fit the time, for a tree and for one bound

_STALLED = 0.02  # a round of tightening that narrows the ranges by less than this share ends the rounds
_RISING = 0.05  # unless it closes this share of the distance to the cutoff
_ROUND = 0.5, 4  # a round takes these seconds and so many solves of the region's relaxation
_LEAST_ROUNDS = 4  # that must fit the time limit
_TASK_SECONDS = 0.25

_BEFORE_ACTIONS = 0.04
_ACTIONS_A_WORKER = 10

_NODE_SECONDS = 0.15  # a task gets as many nodes as are solved once in this time
_GROW_SECONDS, _SEED_SECONDS = 0.4, 0.05  # a task's length, and that while there are too few nodes for all workers
_HINT_EVERY = 10  # rounds of branching
_FLAT = 0.03  # branching has stalled if its later half closed less than this share of the distance to the cutoff
_FLAT_AFTER = 10, 4  # solves for each integer column, and rounds

_NEW_STATES = 2  # outages that a region takes on at a time
_STATE_COST = 1.5  # a solve's time grows with this power of the number of states
_STATE_SOLVES = 800, 20  # solves that must still fit the time then, with integers to branch on and without

V = 0

@attrs.frozen(eq=False)
class Relaxation:
    """What to bound with. The recipe is without heuristic restrictions."""

    recipe: Recipe
    widest: Bounds
    light: Formulation
    strong: Formulation | None  # for when the light one stalls
    secure: bool = False  # there are limits after outages
    exact_at_leaves: bool = False  # then branching is all that it takes
    one_action: Switching | None = None  # if no more than one is allowed


class Bounding:
    """Works on the region with the least bound, one batch of tasks at a time.

    Points dearer than the cutoff, just under the best plan's cost, are discarded throughout. So the bound on the
    whole problem is the least of the regions' bounds and the cutoff.
    """

    def __init__(self, relaxation: Relaxation, search: Search, clock: Clock, gap: float, workers: int) -> None:
        self._relaxation, self._search, self._clock, self._gap, self._workers = relaxation, search, clock, gap, workers
        root = Region(relaxation.widest, -np.inf)
        self._regions = {root: self._improve(root)}
        self._cutoff = root.bounds.cutoff
        self._proven = -np.inf  # the most that has been proven at any time, with a cutoff or without
        self._whole = False
        self._momentum = 1.0  # halves with each round of tightening that leaves the bound where it was
        self._pace = 0.0  # seconds a light solve
        self._latest: dict[bool, tuple[tuple, Shared]] = {}

    @property
    def bound(self) -> float:
        """It never falls, so a plan below it shows an error."""
        least = min([self._cutoff, *(region.bound for region in self._regions)])
        self._proven = max(self._proven, float(np.ceil(least - 1e-6)) if self._whole else least)
        return self._proven

    @property
    def share(self) -> float:
        """Little, on a grid so large that the time holds too few solves, unless tightening is paying."""
        solves = min(self._clock.limit, _HORIZON) / (self._pace + 1e-9)
        needed = _SOLVES_A_BRANCH * len(self._relaxation.widest.closed) + 1
        return float(np.clip(solves / needed, max(self._momentum, _LEAST_SHARE), 1))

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
            wanted = best.value - _AIM * self._gap * abs(best.value) if abs(best.value) > NEGLIGIBLE else -NEGLIGIBLE
            self._cutoff = min(self._cutoff, np.ceil(wanted) - 0.5 if self._whole else wanted)

    def _improve(self, region: Region) -> Steps:
        yield from self._survey(region)
        while not self._search.started:
            yield []
        if region.survey.has_choices and self._can_afford_each_action(region):
            yield from self._action_by_action(region)
        if not region.survey.has_choices:
            yield from self._without_choices(region)
            return
        tree, stuck = self._new_tree(region) if self._relaxation.exact_at_leaves else None, False
        for tighten_share, branch_share in () if tree else _PHASES:
            grown = yield from self._add_states(region, _STATE_SOLVES[0])
            if region.survey.guess:
                self._search.suggest(region.survey.guess, whole=False)
            if (yield from self._tighten(region, tighten_share * self._left)) or grown or tree is None:
                tree = self._new_tree(region)
            stuck = yield from self._branch(region, tree, branch_share * self._left)
        assert tree is not None
        if stuck and self._strengthen(region, _TREE_SOLVES):
            tree = yield from self._race(region, tree)
        while region.bound < self._cutoff:
            if tree.nodes and not _leaf_leads(tree):
                yield from self._branch(region, tree, np.inf)
            elif tree.leaves:
                self._hand_over(region, tree)
                yield []
            else:
                return

    def _can_afford_each_action(self, region: Region) -> bool:
        switching = self._relaxation.one_action
        if switching is None or self._relaxation.secure:
            return False
        return region.bounds.free_lines * self._pace < self._workers * self._left

    def _action_by_action(self, region: Region) -> Steps:
        """Split off the actions that the relaxation makes most use of, each as a topology of its own.

        One solve bounds all that are left, and often discards them together.
        """
        switching = self._relaxation.one_action
        assert switching is not None
        yield from self._tighten(region, _BEFORE_ACTIONS * self._left)
        if self._strengthen(region, region.bounds.free_lines // _STRONG_COST):
            yield from self._survey(region)
        while region.bound < self._cutoff and region.survey.has_choices:
            bounds, found = region.bounds, region.survey
            units = np.unique(switching.unit[~bounds.closed & ~bounds.opened])
            if found.integers is not None:
                use = abs(found.integers[found.status] - switching.start)[units]
                units = units[np.argsort(-use)]
            units = units[: _ACTIONS_A_WORKER * self._workers]
            topologies = [switching.flipped(switching.start, [unit]) for unit in units]
            leaves = [
                Region(attrs.evolve(bounds, closed=closed, opened=~closed), region.bound)
                for closed in topologies
                if switching.allows(closed) and not (bounds.closed & ~closed | bounds.opened & closed).any()
            ]
            split = np.isin(switching.unit, units)
            closed, opened = bounds.closed | split & switching.start, bounds.opened | split & ~switching.start
            rest = attrs.evolve(region, bounds=attrs.evolve(bounds, closed=closed, opened=opened))
            calls = [(first_bound, Shared(Prober, self._recipe(leaf, region.strong)), self._cutoff, self._clock) for leaf in leaves]
            found, *values = yield [(survey, self._source(rest), self._clock), *calls]
            for leaf, value in zip(leaves, values, strict=True):
                leaf.bound = max(leaf.bound, -np.inf if value is None else value)
                if leaf.bound < self._cutoff:
                    self._add(leaf)
            region.bounds, region.agenda = rest.bounds, None
            yield from self._survey(region, found)
            if V: print(f"{self._clock.elapsed:.1f} {region.bound:.1f}", region.bounds.free_lines, found.seconds, np.sort(values)[:3])

    def _race(self, region: Region, light: Tree) -> Generator[list[Call], list[Any], Tree]:
        """Start again with the strong relaxation, and go back to the light tree unless that catches up in time."""
        yield from self._survey(region)
        strong = self._new_tree(region)
        yield from self._branch(region, strong, _RACE * self._left)
        region.strong = strong.bound >= light.bound - _CAUGHT_UP * (self._cutoff - light.bound)
        return strong if region.strong else light

    def _without_choices(self, region: Region) -> Steps:
        """All integers are fixed. Try the strong relaxation, tighten, and at last split a range."""
        if self._strengthen(region, _SURVEY_SOLVES + 1):
            yield from self._survey(region)
        while (yield from self._add_states(region, _STATE_SOLVES[1])) and region.strong:
            pass
        yield from self._tighten(region, self._left)
        if region.survey.error is not None and region.bound < self._cutoff and self._has_time_for_rounds(region):
            for bounds in halves(region.bounds, region.survey):
                self._add(Region(bounds, region.bound, region.strong, region.outages))
            region.bound = np.inf

    def _survey(self, region: Region, found: Survey | None = None) -> Steps:
        while found is None:  # its worker died
            (found,) = yield [(survey, self._source(region), self._clock)]
        region.survey, region.bound, self._whole = found, max(region.bound, found.bound), found.whole
        if region.bounds is self._relaxation.widest:
            self._proven = max(self._proven, min(found.bound, region.bounds.cutoff))
        self._pace = self._pace if region.strong or region.outages else found.seconds
        if found.guess and not found.has_choices and region.bound < self._cutoff:
            self._search.suggest(found.guess, whole=True)

    def _add_states(self, region: Region, solves: int) -> Answer:
        """Take on the outages that bind in the best plan, or that the relaxed point violates, if `solves` still fit."""
        growth = (1 + _NEW_STATES / (1 + len(region.outages))) ** _STATE_COST
        affordable = solves * growth * region.survey.seconds < self._workers * self._left
        if not (self._relaxation.secure and affordable and region.survey.guess and region.bound < self._cutoff):
            return False
        (violated,) = yield [(violated_outages, self._source(region), region.survey.guess)]
        binding = self._search.best.binding if self._search.best else ()
        wanted = [outage for outage in binding if outage in (violated or ())] + (violated or [])
        new = [outage for outage in dict.fromkeys(wanted) if outage not in region.outages][:_NEW_STATES]
        if not new:
            return False
        larger = attrs.evolve(region, outages=(*region.outages, *new))
        (bounds,) = yield [(bounds_for_all_states, self._source(larger))]
        if bounds is None:
            return False
        region.bounds, region.outages, region.gains, region.agenda = bounds, larger.outages, None, None
        yield from self._survey(region)
        return True

    def _tighten(self, region: Region, seconds: float) -> Answer:
        """Rounds of tightening, for longer than `seconds` while the bound rises fast. Returns whether they paid."""
        clock, first = Clock(seconds), region.bounds
        while region.bound < self._cutoff and self._has_time_for_rounds(region):
            if region.bounds.cutoff != self._cutoff:
                region.bounds = attrs.evolve(region.bounds, cutoff=self._cutoff)
            before, last, found = region.bounds, region.survey.bound, region.survey
            light = found.seconds / (_STRONG_COST if region.strong else 1)
            agenda = region.agenda = region.agenda or Agenda(before, found.columns, max(light, 1e-4))
            length = min(_ROUND[0] + _ROUND[1] * found.seconds, self._left - 1.5 * found.seconds)
            if length <= 0 or not (questions := agenda.choose(before, found.error, self._workers * length, region.strong)):
                break
            task = np.cumsum([question.seconds for question in questions]) // max(_TASK_SECONDS, length / 8)
            task = task if task[-1] >= self._workers else np.arange(len(task)) * self._workers // len(task)
            groups = itertools.groupby(zip(task, questions, strict=True), lambda item: (item[0], item[1].strong))
            chunks = [(strong, [question.target for _, question in group]) for (_, strong), group in groups]
            calls = [(probe, self._source(region, strong), chunk, self._clock) for strong, chunk in chunks]
            answers, taken = joined([chunk for _, chunk in chunks], (yield calls))
            region.bounds = narrowed(before, [question.target for question in questions], answers)
            progress = agenda.learn(questions, taken, before, region.bounds)
            if V: print(f"{self._clock.elapsed:.1f} {last:.1f} prog {progress:.3f}", np.bincount([q.place[0] for q in questions]), agenda._seconds.round(3), region.bounds.free_lines)
            if region.bounds.empty:
                region.bound = np.inf
                return True
            yield from self._survey(region)
            rising = np.isfinite(last) and region.survey.bound - last > _RISING * (self._cutoff - last)
            self._momentum = 1.0 if rising else self._momentum / 2
            if not rising and clock.expired:
                break
        return narrowing_share(first, region.bounds) > 2 * _STALLED

    def _has_time_for_rounds(self, region: Region) -> bool:
        return region.strong or _LEAST_ROUNDS * _ROUND[1] * region.survey.seconds < self._clock.limit

    def _branch(self, region: Region, tree: Tree, seconds: float) -> Answer:
        """Grow the tree. Returns True if branching has stopped raising its bound."""
        clock, source, marks = Clock(seconds), self._source(region), [(0.0, tree.bound)]
        while tree.nodes and not clock.expired and region.bound < self._cutoff:
            if _leaf_leads(tree):
                self._suggest(region, min(tree.leaves).values, whole=True)
                return True
            parts = tree.take(self._workers, max(1, int(_NODE_SECONDS / region.survey.seconds)))
            pause = _SEED_SECONDS if len(parts) < self._workers else _GROW_SECONDS
            grown = yield [(grow, source, part, self._cutoff, pause, self._clock) for part in parts]
            tree.join([new or old for new, old in zip(grown, parts, strict=True)])
            region.bound, region.gains = max(region.bound, tree.bound), tree.gains
            marks.append((clock.elapsed, tree.bound))
            if len(marks) % _HINT_EVERY == 0 and tree.nodes:
                self._suggest(region, tree.nodes[0].values, whole=False)
            earlier = next(bound for when, bound in marks if when >= clock.elapsed / 2)
            long = tree.solves > _FLAT_AFTER[0] * len(tree.gains[0, 0]) and len(marks) > _FLAT_AFTER[1]
            flat = long and tree.bound - earlier < _FLAT * (self._cutoff - earlier)
            if flat and seconds < np.inf and self._can_afford_strong(region, _TREE_SOLVES):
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
        self._add(Region(bounds, max(region.bound, leaf.bound), outages=region.outages))
        region.bound = max(region.bound, tree.bound)

    def _suggest(self, region: Region, integers: Array | None, whole: bool) -> None:
        if integers is not None:
            self._search.suggest(Guess(region.survey.named(integers)), whole)

    def _new_tree(self, region: Region) -> Tree:
        root = region.survey.root
        return Tree(
            list(root.nodes), root.gains if region.gains is None else region.gains / np.maximum(region.gains[1], 1)
        )

    def _can_afford_strong(self, region: Region, solves: int) -> bool:
        seconds = solves * _STRONG_COST * self._pace * (1 + len(region.outages)) ** _STATE_COST
        return bool(self._relaxation.strong) and not region.strong and seconds < self._workers * self._left

    def _strengthen(self, region: Region, solves: int) -> bool:
        affordable = self._can_afford_strong(region, solves) and region.bound < self._cutoff
        region.strong |= affordable
        return affordable

    def _add(self, region: Region) -> None:
        self._regions[region] = self._improve(region)

    def _source(self, region: Region, strong: bool | None = None) -> Shared:
        """The same object for the same model, so that the workers do not build it again."""
        key, strong = (region.bounds, region.outages), region.strong if strong is None else strong
        if strong not in self._latest or self._latest[strong][0] != key:
            self._latest[strong] = key, Shared(Prober, self._recipe(region, strong))
        return self._latest[strong][1]

    def _recipe(self, region: Region, strong: bool) -> Recipe:
        formulation = self._relaxation.strong if strong else self._relaxation.light
        return self._relaxation.recipe.varied(
            formulation=formulation, bounds=region.bounds, outages=region.outages, reduced=True
        )

    @property
    def _left(self) -> float:
        return min(self._clock.left, _HORIZON)


def _leaf_leads(tree: Tree) -> bool:
    return bool(tree.leaves) and min(tree.leaves).bound <= tree.nodes[0].bound
