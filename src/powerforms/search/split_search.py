"""The search for plans with splits: a large neighbourhood search that no model of all assignments is needed for.

Each round undoes a few actions of the best plan, and then adds splits greedily. Candidates are ranked by a linear
estimate, and the best are solved, many to a model. Now and then the usual search chooses among lines and the
best splits seen so far together.
"""

import logging
import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from powerforms.modelling.values import Guess
from powerforms.network.busbars import Assignment
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Batches, Call, Job, Task
from powerforms.search import split_plans
from powerforms.search.job import FirstSolve, Search
from powerforms.search.settings import SEARCH
from powerforms.search.split_plans import SplitModels, SplitPlan, Splits
from powerforms.search.split_ranking import SplitRanking
from powerforms.search.switching import Switching

log = logging.getLogger("powerforms")

Phases = Generator[Job, None, Any]

_RANKED = 60  # stations, at each step
_CANDIDATES = 36  # solved at each step,
_AT_A_BUS = 6  # of which so many may share a bus: each of those takes another model
_COUPLERS = 12  # offered to the usual search, beside those of the plan
_JOINT_SHARE = 0.12  # of the time limit, for one such search
_STEP_SHARE = 0.06  # and for the solves of one step
_HORIZON = 600.0  # seconds that stand for a longer limit
_PATIENCE = 12  # rounds without a gain, and as many more for each action of the best plan
_NOISE = 0.6  # log-normal, on the estimates after the first round


class SplitSearch:
    """A job that runs one phase after another."""

    share = 1.0

    def __init__(self, models: SplitModels, clock: Clock, workers: int, seed: int, start: SplitPlan | None) -> None:
        self.best: SplitPlan | None = start
        self.as_given: float | None = None
        self.first: FirstSolve | None = None
        self.worths: dict[int, float] = {}  # of the best plan's actions, in the model that it was found in
        self.latest: Search | None = None
        self.is_finished = False
        self.on_change: Callable[[], None] = lambda: None
        self._models, self._clock, self._workers, self._seed = models, clock, workers, seed
        self._random, self._given = np.random.default_rng(seed), models.recipe.problem.network.closed_as_given
        self._tried: dict[tuple, dict[tuple[int, Assignment], float]] = {}  # the costs, by the plan that they add to
        self._known: dict[tuple, SplitPlan | None] = {}
        self._savings: dict[tuple[int, Assignment], float] = {}  # the most that each split has saved
        self._is_wound_up, self._running, self._lines_are_free = False, 0, True
        self._phases = self._all_phases()
        self._job: Job | None = next(self._phases)

    @property
    def started(self) -> bool:
        return self.first is not None

    @property
    def is_urgent(self) -> bool:
        return not self.started or self._is_ending

    def suggest(self, guess: Guess, whole: bool) -> None:
        """The bound's models have other switches, so their points are of no use here."""

    def wind_up(self) -> None:
        self._is_wound_up = True

    def next_task(self) -> Task | None:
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
        def done(result: Any) -> None:
            self._running -= 1
            task.done(result)

        self._running += 1
        return Task(task.call, done)

    @property
    def _is_ending(self) -> bool:
        """Time is kept for the worth of each action."""
        solves = 4 + 2 * min(len(self._actions(self.best)), 10) if self.best else 0
        needed = 1.0 + solves * (self.first.seconds if self.first else 0) / self._workers
        return self._is_wound_up or self._clock.left <= min(needed, 0.2 * self._clock.limit)

    def _part(self, share: float, solves: float) -> Clock:
        """So much of the time, but enough for a few solves."""
        seconds = max(share * min(self._clock.limit, _HORIZON), solves * (self.first.seconds if self.first else 0))
        return Clock(min(seconds, 0.8 * self._clock.left))

    def _actions(self, plan: SplitPlan) -> list[tuple[str, int]]:
        changed = np.flatnonzero(plan.lines != self._given).tolist()
        return [*(("split", at) for at in plan.splits), *(("line", row) for row in changed)]

    def _offer(self, plan: SplitPlan | None) -> None:
        def cost(found: SplitPlan) -> float:
            return found.value + SEARCH.least_saving * abs(found.value) * len(self._actions(found))

        if plan and (self.best is None or cost(plan) < cost(self.best)):
            self.best, self.worths = plan, {}
            self.on_change()

    def _all_phases(self) -> Phases:
        given = yield from self._usual({}, None, self._clock, is_last=True)
        if given is None and self.best is None:
            given = yield from self._usual({}, None, self._part(_JOINT_SHARE, 10))
        base, rounds, idle, joint_seconds = given or self.best, 0, 0, 0.0
        while not self._is_ending and idle < _PATIENCE * (
            1 + min(len(self._actions(self.best)) if self.best else 3, 3)
        ):
            before, plan = self.best, base and (yield from self._greedy(base, noise=_NOISE * (rounds > 0)))
            is_due = joint_seconds < (0.5 if self._lines_are_free else 0.15) * self._clock.elapsed
            if not self._is_ending and (plan is None or is_due):
                begun, start = self._clock.elapsed, plan if rounds % 2 else self.best
                yield from self._usual(self._couplers(start), start, self._part(_JOINT_SHARE, 30))
                joint_seconds += self._clock.elapsed - begun
            has_gained = self.best is not before and (
                before is None
                or self.best is None
                or self.best.value < before.value - SEARCH.progress * abs(before.value)
            )
            rounds, idle = rounds + 1, 0 if has_gained else idle + 1
            base = self.best and (yield from self._loosened(self.best, idle))
        log.info("Split search ended after %d rounds.", rounds)
        while self.best and (self.best.couplers or self._actions(self.best)):
            tidied = yield from self._usual(self.best.splits, self.best, self._clock, is_last=True)
            if tidied is None or tidied.value > self.best.value + SEARCH.progress * abs(self.best.value):
                return
            assert self.latest is not None
            self.best, self.worths = tidied, self.latest.worths
            if tidied.couplers == tidied.splits:
                return

    def _usual(self, couplers: Splits, start: SplitPlan | None, clock: Clock, is_last: bool = False) -> Phases:
        """The search among lines and these couplers. If it `is_last`, it only tidies and values its first plan."""
        network = self._models.network(couplers)
        source, switching = self._models.source(network), Switching.of(self._models.on(network).build())
        assert switching is not None
        self._lines_are_free = bool((switching.free_groups < len(self._given)).any())
        search = Search(source, switching, clock, self._workers, self._seed + int(self._random.integers(1000)))

        self.latest, search.on_change = (
            search,
            lambda: self._offer(SplitPlan.of(search.best, network) if search.best else None),
        )
        if start is not None:
            search.offer((yield from _call((split_plans.realised, source, start, self._clock))))
        if is_last:
            search.wind_up()
            search.first = self.first if search.best else None
        yield search
        if search.as_given and (self.as_given is None or not couplers or search.as_given.value < self.as_given):
            self.as_given = search.as_given.value
        self.first = self.first or search.first
        self._is_wound_up |= bool(self.first and self.first.unbounded)
        return search.best and SplitPlan.of(search.best, network)

    def _couplers(self, start: SplitPlan | None) -> Splits:
        """The plan's own, the splits that have saved most, and random ones where those are few."""
        chosen, random = dict(start.splits if start else {}), self._random
        most = len(chosen) + _COUPLERS
        for at, moved in sorted(self._savings, key=lambda key: -self._savings[key] * random.lognormal(0, _NOISE)):
            if len(chosen) < most and (len(self._models.stations) > _COUPLERS or random.random() < 0.5):
                chosen.setdefault(at, moved)
        for at in random.permutation(list(self._models.stations)).tolist():
            if len(chosen) < most and at not in chosen:
                station = self._models.stations[at]
                drawn = filter(station.allows, random.permutation(station.assignments(random)))
                if (drawn_first := next(drawn, None)) is not None:
                    chosen[at] = tuple(drawn_first.tolist())
        return chosen

    def _loosened(self, plan: SplitPlan, idle: int) -> Phases:
        """The plan without a few of its actions: more, the longer nothing has been gained."""
        actions, random = self._actions(plan), self._random
        is_full = self._tried.get(plan.key) == {} or random.random() < 0.8
        count = min(len(actions), int(random.integers(1, 2 + idle // 2))) if is_full else 0
        weights = np.array([3.0 if kind == "split" else 1.0 for kind, _ in actions])
        if not count:
            return plan
        undone = [actions[at] for at in random.choice(len(actions), count, replace=False, p=weights / weights.sum())]
        splits = {at: moved for at, moved in plan.splits.items() if ("split", at) not in undone}
        lines = np.where(
            np.isin(np.arange(len(plan.lines)), [r for k, r in undone if k == "line"]), self._given, plan.lines
        )
        key = lines.tobytes(), *sorted(splits.items())
        if key not in self._known and not self._is_ending:
            source = self._models.source(self._models.network(splits))
            self._known[key] = yield from _call((split_plans.resolved, source, plan, lines, self._part(_STEP_SHARE, 5)))
            self._offer(self._known[key])
        return self._known.get(key) or plan

    def _greedy(self, plan: SplitPlan, noise: float) -> Phases:
        """Add splits while any pays. With `noise`, the first need not be the best."""
        while not self._is_ending and self._tried.get(plan.key) != {}:
            tried, clock = self._tried.setdefault(plan.key, {}), self._part(_STEP_SHARE, 8)
            cutoff = plan.value - SEARCH.least_saving * abs(plan.value)
            batches = self._batches(plan, tried, noise)
            sources = [self._models.source(self._models.network({**plan.splits, **batch})) for batch in batches]
            calls = [
                (split_plans.screened, source, plan, list(batch), cutoff, clock)
                for source, batch in zip(sources, batches, strict=True)
            ]
            found, is_full = list[SplitPlan](), False
            for batch, reply in zip(batches, (yield from _calls(calls)), strict=True):
                costs, best = reply or ({}, None)
                is_full |= costs is None
                tried |= {(at, batch[at]): cost for at, cost in (costs or {}).items()}
                found += [best] if best else []
                self._offer(best)
            for split, cost in tried.items():
                if cost < cutoff:
                    self._savings[split] = max(self._savings.get(split, 0), plan.value - cost)
            if not tried and not is_full:
                del self._tried[plan.key]
            if not found:
                break
            plan = min(found, key=lambda each: (each.value - plan.value) * self._random.lognormal(0, noise / 2))
            log.info("Split search: a cost of %.8g with %d splits.", plan.value, len(plan.splits))
        return plan

    def _batches(self, plan: SplitPlan, tried: dict, noise: float) -> list[dict[int, Assignment]]:
        """The most promising splits that have not been tried on this plan. A batch has at most one for each bus."""
        random, ranking = self._random, SplitRanking(self._models.network(plan.splits), plan.values)
        stations = [station for at, station in self._models.stations.items() if at not in plan.splits]
        stations.sort(key=lambda station: -ranking.promise(station) * random.lognormal(0, noise))
        depth, listed = max(_AT_A_BUS, math.ceil(_CANDIDATES / 2 / max(len(stations), 1))), []
        for station in stations[:_RANKED]:
            ranked = ranking.ranked(station, station.assignments(random))
            ranked.sort(key=lambda pair: -pair[0] * random.lognormal(0, noise))
            new = (pair for pair in ranked if (station.at, pair[1]) not in tried and station.allows(pair[1]))
            for place, (saving, moved) in zip(range(depth), new, strict=False):
                listed.append(
                    (saving * random.lognormal(0, noise) * 0.85 ** (place * np.sign(saving)), station.at, moved)
                )
        batches: list[dict[int, Assignment]] = []
        for _, at, moved in sorted(listed, reverse=True)[:_CANDIDATES]:
            batch = next((batch for batch in batches if at not in batch and len(batch) < _COUPLERS), None)
            if batch is None:
                batches.append(batch := {})
            batch[at] = moved
        return batches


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
