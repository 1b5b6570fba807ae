"""The search for plans with splits: a large neighbourhood search that needs no model of all assignments.

Each round undoes a few actions of the best plan, and then adds splits greedily. Candidates are ranked by a linear
estimate, and the best are solved, many to a model. Now and then the usual search chooses among lines and the
best splits seen so far together.
"""

import logging
from collections.abc import Callable, Generator
from typing import Any

import attrs
import numpy as np

from powerforms.engine.heuristics.job import FirstSolve, Search
from powerforms.engine.heuristics.preventive import preventive_clock
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.splits import tasks
from powerforms.engine.heuristics.splits.plans import SplitModels, SplitPlan
from powerforms.engine.heuristics.splits.ranking import Choice
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.statistics import Statistics, timed
from powerforms.engine.verify import VerifiedPlan
from powerforms.model.plan import Splits
from powerforms.model.values import Guess
from powerforms.network.busbars import Assignment
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Batches, Call, Job, Task
from powerforms.runtime.shipping import Shared

log = logging.getLogger("powerforms")

Phases = Generator[Job, None, Any]

_BATCHES, _BATCH = 3, 6  # models at each step, and the splits that are solved in each
_KEPT = 4  # plans that a step leads to
_COUPLERS = 12  # offered to the usual search, beside those of the plan
_JOINT_SHARE = 0.12  # of the time limit, for one such search
_STEP_SHARE = 0.06  # and for the solves of one step
_STUCK_SHARE = 0.3  # after which one that has begun is given up
_FINISHING_SHARE = 0.2  # at most, for the worths
_HORIZON = 600.0  # seconds that stand for a longer limit
_PATIENCE = 12  # rounds without a gain, and as many more for each action of the best plan
_LEAST_SOLVES = 4  # first solves that must fit the time without remedies, or no split is tried in it
_NOISE = 0.6  # log-normal, on the estimates after the first round


class SplitSearch:
    """The job that searches for splits. Each phase is a generator, which yields the jobs that it waits for."""

    share = 1.0

    def __init__(self, models: SplitModels, clock: Clock, workers: int, seed: int, start: SplitPlan | None) -> None:
        self.best: SplitPlan | None = start
        self.as_given: float | None = None
        self.first: FirstSolve | None = None
        self.worths: dict[int, float] = {}  # of the best plan's actions, in the model that it was found in
        self.latest: Search | None = None
        self.bound = np.inf  # a proven bound on the cost, if one is being sought
        self.statistics = Statistics()
        self._heuristic = "first solve"  # what the statistics count the present phase as
        self.is_finished = False
        self.on_change: Callable[[], None] = lambda: None
        self._clock, self._workers, self._seed = clock, workers, seed
        self._random, self._lines = np.random.default_rng(seed), len(models.spec.problem.network.branches)
        self._use(models)
        self._is_wound_up = False
        self._running = 0  # tasks
        self._lines_are_free = True
        self._topologies = 1  # more if the periods may differ
        self._phases = self._all_phases()
        self._job: Job | None = next(self._phases)

    def _use(self, models: SplitModels) -> None:
        """Search in these models from now on, and forget what was learnt in the others."""
        self._models, self._shared = models, Shared(attrs.evolve, models)
        self._steps: dict[tuple, _Step] = {}  # by the key of the plan
        self._full: set[tuple[int, int, int]] = set()  # numbers of splits, closings and openings that leave no room
        self._settled: set[tuple] = set()
        self._drawn: set[Choice] = set()  # offered to the usual search, while no plan without actions is known
        self._solved = 0  # candidates
        self._known: dict[tuple, SplitPlan | None] = {}
        self._savings: dict[Choice, float] = {}  # the most that each split has saved

    @property
    def started(self) -> bool:
        """Whether the first AC solve has ended."""
        return self.first is not None

    @property
    def verified_best(self) -> VerifiedPlan | None:
        """The best plan, in the model that it was found in."""
        return self.best.found if self.best else None

    @property
    def cost_as_given(self) -> float | None:
        """The cost of the best plan that keeps the topology as given."""
        return self.as_given

    def log_outcome(self) -> None:
        """Log nothing more, as each phase has logged its own end."""

    @property
    def is_urgent(self) -> bool:
        """Whether the bound must wait, because there is no first plan yet or the best one is being finished."""
        return not self.started or self._is_ending

    def suggest(self, guess: Guess, whole: bool) -> None:
        """Ignore a relaxation's solution, since the bound's models have other switches."""

    def wind_up(self) -> None:
        """Search no further, but finish the best plan."""
        self._is_wound_up = True

    def next_task(self) -> Task | None:
        """Return the next task, or None while the present phase waits for its results or once all phases are over."""
        while self._job is not None:
            if isinstance(self._job, Search) and self._is_ending:
                self._job.wind_up()
            if task := self._job.next_task():
                return self._counted(task)
            if self._running:
                return None
            self._job = next(self._phases, None)
        self.is_finished = True
        return None

    def _counted(self, task: Task) -> Task:
        def done(reply: tuple[Any, float] | None) -> None:
            result, seconds = reply or (None, 0.0)
            self._running -= 1
            self.statistics.add_call(name, seconds)
            task.done(result)

        self._running += 1
        name = self._heuristic
        return Task((timed, *task.call), done)

    @property
    def _is_ending(self) -> bool:
        return self._is_wound_up or self._seconds_left <= 0

    @property
    def _seconds_left(self) -> float:
        """The time that is left, less what is needed to find the worth of each action."""
        solves = 8 + 2 * min(len(self.best.actions) if self.best else 0, 10)
        needed = 1.5 + solves * (self.first.seconds if self.first else 0)
        return self._clock.left - min(needed, _FINISHING_SHARE * self._clock.limit)

    def _part(self, share: float, solves: float) -> Clock:
        """Return a clock for this share of the time limit, or for so many solves if those take longer."""
        seconds = max(share * min(self._clock.limit, _HORIZON), solves * (self.first.seconds if self.first else 0))
        return Clock(max(min(seconds, 0.8 * self._seconds_left + 0.2), 0))

    def offer(self, plan: SplitPlan | None) -> None:
        """Keep a plan if it beats the best one. Each action must save a little."""

        def cost(found: SplitPlan) -> float:
            return found.value + SEARCH.least_saving * abs(found.value) * len(found.actions)

        if plan and (self.best is None or cost(plan) < cost(self.best)):
            self.statistics.add_gain(self._heuristic, self.best.value - plan.value if self.best else np.inf)
            self.best, self.worths = plan, {}
            self.on_change()

    def _all_phases(self) -> Phases:
        if self._models.preventive and self.best is None:
            yield from self._without_remedies(self._models.preventive)
            if self.best and self._is_ending:
                return
        given = yield from self._usual({}, None, self._clock, is_last=True)
        if given is None and self.best is None:
            given = yield from self._usual({}, None, self._part(_JOINT_SHARE, 10))
        yield from self._rounds(given)
        yield from self._finishing()

    def _without_remedies(self, preventive: SplitModels) -> Phases:
        """Search without corrective actions first. Then give the best plan the dispatch that they allow."""
        models, clock = self._models, self._clock
        self._use(preventive)
        given = yield from self._usual({}, None, clock, is_last=True)
        if given and self.first:
            self._clock = preventive_clock(clock, self.first.seconds)
            if self._clock.limit > _LEAST_SOLVES * self.first.seconds:
                yield from self._rounds(given)
                yield from self._finishing()
        self._use(models)
        self._clock = clock
        if not self._is_wound_up:
            self.worths = {}
        if self.best and not self._is_wound_up:
            log.info("Split search: continuing with corrective actions.")
            self._heuristic = "secure dispatch"
            source = models.source(models.spec_with(self.best.couplers))
            self.offer((yield from _call((tasks.add_corrective_actions, source, self.best, clock))))

    def _rounds(self, given: SplitPlan | None) -> Phases:
        """Add splits greedily, search among lines and couplers, and undo a few actions, until the gains end."""
        base = given or self.best
        rounds = stalled_iterations = 0
        joint_seconds = 0.0
        while not self._is_ending and (stalled_iterations < self._patience or self._has_untried(base, given)):
            solved, before = self._solved, self.best
            plan = (yield from self._greedy(base, noise=_NOISE if rounds else 0.0)) if base else None
            is_due = joint_seconds < (0.5 if self._lines_are_free else 0.15) * self._clock.elapsed
            if not self._is_ending and (plan is None or is_due or solved == self._solved):
                begun = self._clock.elapsed
                yield from self._joint(plan if rounds % 2 or solved == self._solved else self.best)
                if self.as_given is None and self.best and self.best.splits and not self._is_ending:
                    yield from self._joint(None)  # a split that the grid cannot do without is never undone
                joint_seconds += self._clock.elapsed - begun
            has_gained = self.best is not before and (
                before is None
                or self.best is None
                or self.best.value < before.value - SEARCH.progress * abs(before.value)
            )
            rounds += 1
            stalled_iterations = 0 if has_gained else stalled_iterations + 1
            base = self.best and (yield from self._loosened(self.best, stalled_iterations))
        log.info("Split search ended after %d rounds.", rounds)

    @property
    def _patience(self) -> int:
        return _PATIENCE * (1 + min(len(self.best.actions) if self.best else 3, 3))

    def _has_untried(self, base: SplitPlan | None, given: SplitPlan | None) -> bool:
        """Return whether a round would begin at the grid as given, with an untried split that promises a saving."""
        step = self._steps.get(base.key()) if base and given and base.key() == given.key() else None
        return step is not None and any(saving > 0 for each, saving in step.estimates.items() if each not in step.tried)

    def _finishing(self) -> Phases:
        """Undo the useless actions of the best plan and value the others, in a model with only its own couplers."""
        while self.best and (self.best.couplers or self.best.actions):
            tidied = yield from self._usual(self.best.splits, self.best, self._clock, is_last=True)
            if tidied is None or tidied.value > self.best.value + SEARCH.progress * abs(self.best.value):
                return
            assert self.latest is not None
            is_dearer = tidied.value > self.best.value + SEARCH.least_saving * abs(tidied.value)
            if is_dearer and tidied.key() == self.best.key():  # a new solve may miss the corrective actions
                self.worths = _worths_in(self.best, tidied, self.latest.worths, self._lines)
                return
            self.best, self.worths = tidied, self.latest.worths
            self.on_change()
            if tidied.couplers == tidied.splits:
                return

    def _joint(self, start: SplitPlan | None) -> Phases:
        """Search among the lines and a choice of couplers together.

        Skip couplers among which such a search has already finished, and a single coupler that leaves no choice.
        """
        couplers = self._couplers(start)
        key = tuple(sorted(couplers.items()))
        has_choices = self._lines_are_free or len(couplers) * self._topologies > 1
        if key not in self._settled and (has_choices or self.as_given is None):
            yield from self._usual(couplers, start, clock := self._part(_JOINT_SHARE, 30))
            if clock.left > clock.limit / 4:
                self._settled.add(key)

    def _usual(self, couplers: Splits, start: SplitPlan | None, clock: Clock, is_last: bool = False) -> Phases:
        """Run the usual search among the lines and these couplers. If `is_last`, only tidy and value its start."""
        self._heuristic = "search among lines and couplers"
        if is_last:
            self._heuristic = "undoing useless actions" if start else "first solve"
        spec = self._models.spec_with(couplers)
        network, source, switching = spec.problem.network, self._models.source(spec), Switching.of(spec.build())
        assert switching is not None
        self._lines_are_free = bool((switching.free_groups < self._lines).any())
        self._topologies = len(switching.parts)
        search = Search(source, switching, clock, self._workers, self._seed + int(self._random.integers(1000)))
        search.on_change = lambda: self.offer(SplitPlan.verified(search.best, network) if search.best else None)
        self.latest = search
        if start is not None:
            search.offer((yield from _call((tasks.verify_in_model, source, start, self._clock))))
        if is_last:
            search.wind_up()
            search.first = self.first if search.best else None
        yield search
        if search.as_given and (self.as_given is None or not couplers or search.as_given.value < self.as_given):
            self.as_given = search.as_given.value
        if self.first is None or (start is None and not couplers and search.best):
            self.first = search.first
        self._is_wound_up |= bool(self.first and self.first.unbounded)
        return search.best and SplitPlan.verified(search.best, network)

    def _couplers(self, start: SplitPlan | None) -> Splits:
        """Choose couplers: the plan's own, the splits that have saved most, and random ones where those are few."""
        chosen, random = dict(start.splits if start else {}), self._random
        most = len(chosen) + _COUPLERS
        for at, moved in sorted(self._savings, key=lambda key: -self._savings[key] * random.lognormal(0, _NOISE)):
            if len(chosen) < most and (len(self._models.stations) > _COUPLERS or random.random() < 0.5):
                chosen.setdefault(at, moved)
        for at in random.permutation(list(self._models.stations)).tolist():
            if len(chosen) < most and at not in chosen:
                station = self._models.stations[at]
                drawn = [(at, tuple(row)) for row in random.permutation(station.assignments(random)).tolist()]
                new_first = (moved for _, moved in sorted(drawn, key=self._drawn.__contains__))
                if (drawn_first := next(filter(station.allows, new_first), None)) is not None:
                    chosen[at] = drawn_first
        if self.as_given is None:
            self._drawn.update(chosen.items())
        return chosen

    def _loosened(self, plan: SplitPlan, stalled_iterations: int) -> Phases:
        """Undo a few random actions of the plan. The longer the search has stalled, the more are undone."""
        actions, random = list(plan.actions), self._random
        undoes_any = self._counts(plan) in self._full or random.random() < 0.8
        count = min(len(actions), int(random.integers(1, 2 + stalled_iterations // 2))) if undoes_any else 0
        weights = np.array([3.0 if kind == "split" else 1.0 for kind, _ in actions])
        if not count:
            return plan
        undone = [actions[at] for at in random.choice(len(actions), count, replace=False, p=weights / weights.sum())]
        splits = {at: moved for at, moved in plan.splits.items() if ("split", at) not in undone}
        key = plan.key(without=undone)
        if key not in self._known and not self._is_ending:
            self._heuristic = "undoing random actions"
            source, clock = self._models.source(self._models.spec_with(splits)), self._part(_STUCK_SHARE, 10)
            self._known[key] = yield from _call((tasks.undo_actions, source, plan, undone, clock))
            self.offer(self._known[key])
        return self._known.get(key) or plan

    def _greedy(self, plan: SplitPlan, noise: float) -> Phases:
        """Add splits while any pays. With `noise`, the first need not be the best."""
        while not self._is_ending and self._counts(plan) not in self._full:
            step = self._steps.setdefault(plan.key(), _Step())
            yield from self._propose(plan, step, noise)
            yield from self._screen(plan, step, self._batches(step, noise))
            if not step.found:
                break
            gains = [(plan.value - each.value) * self._random.lognormal(0, noise) for each in step.found]
            plan = step.found[int(np.argmax(gains))]
            log.info("Split search: a cost of %.8g with %d splits.", plan.value, len(plan.splits))
        return plan

    def _counts(self, plan: SplitPlan) -> tuple[int, int, int]:
        return plan.count("split"), plan.count("close"), plan.count("open")

    def _propose(self, plan: SplitPlan, step: "_Step", noise: float) -> Phases:
        """Estimate the savings of further splits that could be added to the plan."""
        seed = int(self._random.integers(2**31))
        clock = self._part(_STEP_SHARE / 2, 2)
        size = min(self._workers, 4)
        self._heuristic = "split ranking"
        arguments = self._shared, plan, set(step.estimates), seed, noise
        for found in (yield from _calls([(tasks.propose_splits, *arguments, (at, size), clock) for at in range(size)])):
            step.estimates |= found or {}

    def _batches(self, step: "_Step", noise: float) -> list[dict[int, Assignment]]:
        """Return batches of the most promising untried splits. A batch has at most one for each bus."""
        untried = [choice for choice in step.estimates if choice not in step.tried]
        untried.sort(key=lambda choice: -step.estimates[choice] * self._random.lognormal(0, noise / 2))
        batches: list[dict[int, Assignment]] = [{} for _ in range(max(_BATCHES, self._workers))]
        for at, moved in untried:
            if (batch := next((each for each in batches if at not in each and len(each) < _BATCH), None)) is not None:
                batch[at] = moved
        return [batch for batch in batches if batch]

    def _screen(self, plan: SplitPlan, step: "_Step", batches: list[dict[int, Assignment]]) -> Phases:
        """Solve the plan with each of these splits in AC, and record what they save."""
        cutoff = plan.value - SEARCH.least_saving * abs(plan.value)
        clocks = self._part(_STEP_SHARE, 12), self._part(_STUCK_SHARE, 30)
        self._heuristic = "greedy splits"
        first, further = tasks.screen_splits, tasks.screen_splits_in_turn
        sources = [self._models.source(self._models.spec_with({**plan.splits, **batch})) for batch in batches]
        calls = [
            (first if number < self._workers else further, source, plan, list(batch), cutoff, *clocks)
            for number, (source, batch) in enumerate(zip(sources, batches, strict=True))
        ]
        for batch, reply in zip(batches, (yield from _calls(calls)), strict=True):
            costs, best = reply or ({}, None)
            if costs is None:
                self._full.add(self._counts(plan))
            for at, cost in (costs or {}).items():
                step.tried.add(choice := (at, batch[at]))
                self._solved += 1
                if cost < cutoff:
                    self._savings[choice] = max(self._savings.get(choice, 0), plan.value - cost)
            step.found = sorted([*step.found, *filter(None, [best])], key=lambda each: each.value)[:_KEPT]
            self.offer(best)


@attrs.define
class _Step:
    """What is known of the splits that could be added to one plan."""

    estimates: dict[Choice, float] = attrs.Factory(dict)
    tried: set[Choice] = attrs.Factory(set)
    found: list[SplitPlan] = attrs.Factory(list)  # the best of those that pay


def _worths_in(plan: SplitPlan, twin: SplitPlan, worths: dict[int, float], lines: int) -> dict[int, float]:
    """Return a plan's worths from those of a more expensive `twin`, which takes the same actions in another model."""
    own = list(plan.couplers)
    rows = [*range(lines), *(lines + own.index(at) for at in twin.couplers)]
    found = {}
    for place, worth in worths.items():
        topology, row = divmod(place, len(rows))
        found[topology * (lines + len(own)) + rows[row]] = worth + twin.value - plan.value
    return found


def _calls(calls: list[Call]) -> Phases:
    """Run these side by side, and return their results."""
    results: list[Any] = [None] * len(calls)

    def steps() -> Any:
        results[:] = yield calls

    if calls:
        yield Batches(steps())
    return results


def _call(call: Call) -> Phases:
    return (yield from _calls([call]))[0]
