"""The search for plans, as a job that hands out short tasks. It is a parallel multistart local search.

Its phases, of which the first that has work gets the next free worker:

1. The first solve, of the grid as given.
2. The completion of a plan that a solve has left unfinished.
3. Multistart: solves from other voltages, and from the relaxation's points.
4. Local search over the integer variables, until that stops gaining or the time is nearly up.
5. Finishing: useless actions are undone, and the others valued. A better plan has to be finished again.
"""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import attrs

from powerforms.engine.heuristics import finishing
from powerforms.engine.heuristics.ac_model import AFRESH, ACModel, VerifiedPlan
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.searches import LocalSearches
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.starts import USUAL, Multistart, Start, solve_from
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.statistics import Statistics, timed
from powerforms.model.values import Guess
from powerforms.results.solution import relative_gap
from powerforms.runtime.clock import Clock, limit_name
from powerforms.runtime.scheduling import Task
from powerforms.runtime.shipping import Shared

log = logging.getLogger("powerforms")


@attrs.frozen
class FirstSolve:
    plan: VerifiedPlan | None
    free_integers: int
    seconds: float
    unbounded: bool
    faults: dict[str, float]  # of a point that the solver found and the check refused
    timed_out: bool

    @property
    def failure(self) -> str:
        if self.unbounded:
            return "the cost falls without end"
        if self.timed_out:
            return f"the {limit_name()} ran out"
        return f"its point violates {', '.join(self.faults)}" if self.faults else "no feasible point was found"


@attrs.frozen
class _Advance:
    """What one task of a local search has done."""

    search: LocalSearch
    plan: VerifiedPlan | None = None  # if it has found a better one
    solves: int = 0
    seconds: float = 0.0
    statistics: Statistics = attrs.Factory(Statistics)


@attrs.define
class _Finishing:
    plan: VerifiedPlan | None = None
    steps: list[Callable[[], Task | None]] = attrs.Factory(list)  # each may find that there is no time for it


class Search:
    """`source` is the compiled AC model, or a `Shared` call that makes it. `best` is the best verified plan so far."""

    def __init__(
        self, source: ACModel | Shared, switching: Switching | None, clock: Clock, workers: int, seed: int
    ) -> None:
        self.best: VerifiedPlan | None = None
        self.as_given: VerifiedPlan | None = None  # the best plan with the topology as given
        self.first: FirstSolve | None = None
        self.worths: dict[int, float] = {}  # of the best plan's actions, by position in the status vector
        self.bound = math.inf  # a proven bound on the cost, if one is being sought
        self.on_change: Callable[[], None] = lambda: None
        self.statistics = Statistics()
        self._source, self._switching, self._clock = source, switching, clock
        self._multistart, self._searches, self._finishing = (
            Multistart(),
            LocalSearches(switching, workers, seed),
            _Finishing(),
        )
        self._running: list[Callable] = []  # what the tasks that are under way do
        self._resumed: list[VerifiedPlan] = []
        self._wound_up = False

    @property
    def started(self) -> bool:
        return self.first is not None

    @property
    def cost(self) -> float | None:
        return self.best.value if self.best else None

    @property
    def verified_best(self) -> VerifiedPlan | None:
        """The best plan, which this search keeps in the form that `verify` gives it."""
        return self.best

    @property
    def cost_as_given(self) -> float | None:
        """The cost of the best plan that keeps the topology as given."""
        return self.as_given.value if self.as_given and self.first else None

    @property
    def is_urgent(self) -> bool:
        """In the first two phases, all else waits for a plan."""
        return not self.started or _resume in self._running or self._unfinished is not None

    @property
    def is_finished(self) -> bool:
        is_valued = self.best is self._finishing.plan and not self._finishing.steps and not self._running
        return not self.is_urgent and (is_valued or not self._actions_of(self.best))

    @property
    def share(self) -> float:
        """Falls as the search stops finding gains, but not while both the saving and the gap are wide.

        Where switching saves much, local optima differ much, and a wide gap leaves room for a better one. With few
        actions they are soon all seen.
        """
        if self._is_ending:
            return SEARCH.finishing_claim
        if self.best and self._searches.is_rechecking:
            return SEARCH.rechecking_claim
        room, (least, most) = 0.0, SEARCH.claim_range
        if self.best and self.as_given and self._switching and self._switching.most_actions > SEARCH.few_actions:
            room = min(relative_gap(self.as_given.value, self.best.value), relative_gap(self.best.value, self.bound))
        return max(least, self._searches.claim, min(most, (room / SEARCH.wide_gap) ** 2))

    def wind_up(self) -> None:
        """Search no further, but finish the best plan."""
        self._wound_up = True

    def try_the_usual_starts(self) -> None:
        self._multistart.waiting = [*map(Start, reversed(USUAL))]

    def suggest(self, guess: Guess, whole: bool) -> None:
        """Start from a relaxation's point. `whole` says that its integer variables, if any, have whole values."""
        self._searches.suggest(guess)
        if whole or (guess.points and self._switching):
            self._multistart.add(Start(guess, as_given=not whole))

    def offer(self, plan: VerifiedPlan | None, least_gain: float = 0.0) -> None:
        if plan is None:
            return
        if self._switching and not self._actions_of(plan) and _beats(plan, self.as_given, least_gain):
            self.as_given = plan
        if _beats(plan, self.best, least_gain):
            if _beats(plan, self.best, SEARCH.progress):
                self._searches.solves_since_progress = 0
            self.best, self.worths = plan, {}
            self.on_change()

    def next_task(self) -> Task | None:
        if solve_first in self._running or _resume in self._running:
            return None
        if self.first is None:
            return self._task("first solve", self._take_first, solve_first)
        if plan := self._unfinished:
            self._resumed.append(plan)
            return self._task("secure dispatch", functools.partial(self._take_resumed, plan), _resume, plan)
        if self._is_ending:
            return self._finishing_task(self.first)
        return self._multistart_task(self.first) or self._local_search_task() or self._finishing_task(self.first)

    def log_outcome(self) -> None:
        searches = self._searches
        if searches.free_integers:
            reason = "nothing was left to try" if searches.is_exhausted else "it was stopped"
            if not (searches.is_exhausted or searches.has_patience):
                reason = "it had stopped gaining"
            elif not (searches.is_exhausted or self._wound_up) and self._is_ending:
                reason = "the time was up"
            solves = f"{searches.solves} AC solve{'s' * (searches.solves != 1)}"
            log.info("Search ended after %s, as %s: %s.", solves, reason, self._in_words(self.best))

    # 1. The first solve

    def _take_first(self, first: FirstSolve | None) -> None:
        if first is None:
            return
        log.info("AC solve of the grid as given: %s.", self._in_words(first.plan) if first.plan else first.failure)
        self.first, self._searches.free_integers = first, first.free_integers
        self._wound_up |= first.unbounded
        self.offer(first.plan)
        if first.plan is None and not self._multistart.waiting:
            self._multistart.add(Start(USUAL[0]))

    # 2. Completion

    @property
    def _unfinished(self) -> VerifiedPlan | None:
        unfinished = (plan for plan in (self.best, self.as_given) if plan and plan.unfinished)
        return next((plan for plan in unfinished if plan not in self._resumed), None)

    def _take_resumed(self, before: VerifiedPlan, plan: VerifiedPlan | None) -> None:
        """It takes the place of the unfinished one even at the same cost."""
        log.info("Went on with the unfinished solve: %s.", self._in_words(plan) if plan else "no better point")
        self.offer(plan)
        if plan and plan.value <= before.value and not plan.unfinished:
            self.best, self.as_given = (plan if kept is before else kept for kept in (self.best, self.as_given))
            self.on_change()
        self._resumed = [kept for kept in self._resumed if kept in (self.best, self.as_given)]

    # 3. Multistart

    def _multistart_task(self, first: FirstSolve) -> Task | None:
        start = self._multistart.next_start(self._clock, first.seconds, is_all_there_is=not first.free_integers)
        return self._start_task(start, first) if start else None

    def _start_task(self, start: Start, first: FirstSolve) -> Task:
        def take(result: tuple[VerifiedPlan | None, float] | None) -> None:
            (plan, seconds), before = result or (None, 0.0), (self.best, self.as_given)
            self._multistart.seconds += seconds
            self.offer(plan, SEARCH.least_saving)
            if isinstance(start.guess, str) or (self.best, self.as_given) != before:
                log.info("AC solve from %s: %s.", start.name, self._in_words(plan))

        self._multistart.made += 1
        seconds = SEARCH.start_seconds + SEARCH.start_solves * first.seconds if self.best else math.inf
        name = f"start from {start.guess}" if isinstance(start.guess, str) else "start from another solution"
        return self._task(name, take, _solve_from, start, seconds)

    # 4. Local search

    def _local_search_task(self) -> Task | None:
        if (search := self._searches.next_search(self.as_given, self.best)) is None:
            return None

        def take(result: _Advance | None) -> None:
            advance, before = result or _Advance(search), self.cost
            self._searches.take_back(advance.search, advance.solves, advance.seconds)
            self.offer(advance.plan)
            self.statistics.merge(advance.statistics, _gain(before, self.cost))

        (shortest, longest), (solves, further) = SEARCH.task_seconds, SEARCH.task_solves
        room, pace = max(self._clock.left - self._finishing_seconds, 0), self._searches.solve_seconds
        seconds = min(max(shortest, solves * pace), longest + further * pace, room)
        return self._task(None, take, _advance, search, seconds, room)

    # 5. Finishing

    @property
    def _is_ending(self) -> bool:
        return self._wound_up or self._clock.left <= self._finishing_seconds

    @property
    def _finishing_seconds(self) -> float:
        actions, limit, (alone, shared) = self._actions_of(self.best), self._clock.limit, SEARCH.finishing_solves
        seconds = self._searches.solve_seconds * actions * (alone + shared / self._searches.size)
        if actions and self.first:
            wait = SEARCH.wait_seconds + SEARCH.wait_solves * self.first.seconds
            seconds += SEARCH.finishing_seconds + min(wait, SEARCH.wait_share * limit)
        return min(seconds, SEARCH.finishing_share * limit)

    def _finishing_task(self, first: FirstSolve) -> Task | None:
        """The steps run one at a time, since each may change the plan, but for the last ones, which value it."""
        if self.best and self._actions_of(self.best) and self.best is not self._finishing.plan and not self._running:
            self._finishing = _Finishing(self.best, self._finishing_steps(self.best, first))
        steps = self._finishing.steps if self.best is self._finishing.plan else []
        while steps and (not self._running or len(steps) < self._searches.size):
            if task := steps.pop(0)():
                return task
        return None

    def _finishing_steps(self, plan: VerifiedPlan, first: FirstSolve) -> list[Callable[[], Task | None]]:
        """A saving is only as good as the cost that it is measured from, so the grid as given gets its other starts."""
        starts = [Start(plan.values.as_guess()), *(start for start in self._multistart.waiting if start.as_given)]
        self._multistart.waiting = []

        def can_spare_a_solve() -> bool:
            in_rest, in_limit = SEARCH.spare_solves
            return in_rest * first.seconds < self._clock.left and in_limit * first.seconds < self._clock.limit

        def solve_as_given(start: Start) -> Task | None:
            return self._start_task(start, first) if can_spare_a_solve() else None

        def value(number: int) -> Task:
            take = functools.partial(self._take_worths, self.best)
            return self._task("worths of the actions", take, finishing.worths, self.best, (number, self._searches.size))

        return [
            lambda: self._task(
                "undoing useless actions", self._take_tidied, finishing.tidied, plan, can_spare_a_solve()
            ),
            *(functools.partial(solve_as_given, start) for start in starts),
            *(functools.partial(value, number) for number in range(self._searches.size)),
        ]

    def _take_tidied(self, plan: VerifiedPlan | None) -> None:
        if plan and self.best is self._finishing.plan:
            undone = self._actions_of(self.best) - self._actions_of(plan)
            found = f"{undone} of the actions saved nothing, and went" if undone else "no action was found useless"
            log.info("Finishing: %s; the plan has %s.", found, self._in_words(plan))
            self.offer(plan)
            self.best = self._finishing.plan = plan  # even if it is dearer by a trifle
            self.on_change()

    def _take_worths(self, plan: VerifiedPlan | None, worths: dict[int, float] | None) -> None:
        if plan is self.best:
            self.worths |= worths or {}

    def _task(self, name: str | None, take: Callable[[Any], None], function: Callable, *arguments: object) -> Task:
        """Make a task that calls `function` with the AC model and the arguments, in a worker.

        `take` gets the result, or None if the task failed. The statistics count the task under its `name`, if it has
        one.
        """

        def done(reply: tuple[object, float] | None) -> None:
            (result, seconds), before = reply or (None, 0.0), self.cost
            self._running.remove(function)
            take(result)
            if name is not None:
                self.statistics.add_call(name, seconds)
                self.statistics.add_gain(name, _gain(before, self.cost))

        self._running.append(function)
        return Task((timed, _with_model, self._source, self._clock, function, *arguments), done)

    def _actions_of(self, plan: VerifiedPlan | None) -> int:
        switching = self._switching
        return int(((plan.integers[switching.columns] > 0.5) != switching.start).sum()) if switching and plan else 0

    def _in_words(self, plan: VerifiedPlan | None) -> str:
        if plan is None:
            return "no feasible point was found"
        actions = self._actions_of(plan)
        return f"a cost of {plan.value:.8g}" + (f" with {actions} action{'s' * (actions > 1)}" if actions else "")


def _gain(before: float | None, after: float | None) -> float:
    """Return the fall in cost, which is infinite for a first plan."""
    if after is None:
        return 0.0
    return math.inf if before is None else before - after


def _beats(plan: VerifiedPlan, other: VerifiedPlan | None, share: float) -> bool:
    return other is None or plan.value < other.value - share * abs(plan.value)


# What the workers do


def _with_model(source: ACModel | Shared, clock: Clock, function: Callable, *arguments: object) -> object:
    ac = source.get() if isinstance(source, Shared) else source
    ac.clock = Clock(clock.left)
    return function(ac, *arguments)


def solve_first(ac: ACModel) -> FirstSolve:
    """From the optimum of the intact grid. Where that leads to nothing better, the plan is the baseline."""
    free, baseline = int((ac.lower < ac.upper).sum()), ac.plan_at_baseline() if ac.may_start_at_baseline else None
    if free:
        ac.clock.limit *= SEARCH.first_solve_share
    plan, result = solve_from(ac, Start())
    if baseline and (plan is None or _beats(baseline, plan, SEARCH.progress)):
        plan = attrs.evolve(baseline, progress=AFRESH)
    return FirstSolve(plan, free, ac.clock.elapsed, result.unbounded, ac.faults, plan is None and ac.clock.expired)


def _resume(ac: ACModel, plan: VerifiedPlan) -> VerifiedPlan | None:
    return ac.resume(plan)


def _solve_from(ac: ACModel, start: Start, seconds: float) -> tuple[VerifiedPlan | None, float]:
    ac.clock.limit = min(ac.clock.limit, seconds)
    return solve_from(ac, start)[0], ac.clock.elapsed


def _advance(ac: ACModel, search: LocalSearch, seconds: float, room: float) -> _Advance:
    """Search for about `seconds`. A step that is still under way after `room` seconds is cut short."""
    clock, pause, statistics = ac.clock, Clock(seconds), Statistics()
    solves_before, known = ac.solves, search.best
    ac.clock = Clock(min(room, clock.left))
    while not (pause.expired or ac.clock.expired or search.phase is Phase.EXHAUSTED):
        before = search.best.value
        _, step_seconds = timed(search.step, ac)
        statistics.add_call(search.heuristic, step_seconds)
        statistics.add_gain(search.heuristic, before - search.best.value)
    ac.clock = clock
    plan = ac.plan(search.best) if search.best is not known else None
    if plan is None:
        search.best = known
    return _Advance(search, plan, ac.solves - solves_before, pause.elapsed, statistics)
