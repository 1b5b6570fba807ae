"""The search for plans: a parallel multistart local search, as a job that hands out short tasks.

The next free worker goes to the first of these phases that has work:

1. The first solve, of the grid as given.
2. The completion of a plan that a solve has left unfinished.
3. Multistart, which solves from other voltages and from the relaxation's solutions.
4. Local search over the integer variables, until it stalls or the time is nearly up.
5. Finishing, which undoes useless actions and finds the worth of the others. A better plan is finished again.
"""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import attrs

from powerforms.engine.heuristics import finishing
from powerforms.engine.heuristics.ac_model import AFRESH, ACModel
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.searches import LocalSearches
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.starts import USUAL, Multistart, Start, solve_from
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.statistics import Statistics, timed
from powerforms.engine.verify import VerifiedPlan
from powerforms.model.values import Guess
from powerforms.results.solution import relative_gap
from powerforms.runtime.clock import Clock, limit_name
from powerforms.runtime.scheduling import Task
from powerforms.runtime.shipping import Shared

log = logging.getLogger("powerforms")


@attrs.frozen
class FirstSolve:
    """The outcome of the first AC solve, of the grid as given."""

    plan: VerifiedPlan | None
    free_integers: int
    seconds: float
    unbounded: bool
    faults: dict[str, float]  # The violations of a point that the solver found and the AC check rejected.
    timed_out: bool

    @property
    def failure(self) -> str:
        """Why the solve gave no plan, for the log."""
        if self.unbounded:
            return "the cost falls without end"
        if self.timed_out:
            return f"the {limit_name()} ran out"
        return f"its point violates {', '.join(self.faults)}" if self.faults else "no feasible point was found"


@attrs.frozen
class _Advance:
    """What one task of a local search has done."""

    search: LocalSearch
    plan: VerifiedPlan | None = None  # This is set only if the task found a better plan.
    solves: int = 0
    seconds: float = 0.0
    statistics: Statistics = attrs.Factory(Statistics)


@attrs.define
class _Finishing:
    """The plan that is being finished, and the steps that remain."""

    plan: VerifiedPlan | None = None
    # Each step returns its task, or None if there is no time for it.
    steps: list[Callable[[], Task | None]] = attrs.Factory(list)


class Search:
    """The scheduler of the heuristics on one AC model.

    `source` is the compiled model, or a `Shared` call that builds it. `best` is the best verified plan so far.
    """

    def __init__(
        self, source: ACModel | Shared, switching: Switching | None, clock: Clock, workers: int, seed: int
    ) -> None:
        self.best: VerifiedPlan | None = None
        self.as_given: VerifiedPlan | None = None  # The best plan with the topology as given.
        self.first: FirstSolve | None = None
        # The worth of each action of the best plan, by position in the status vector.
        self.worths: dict[int, float] = {}
        self.bound = math.inf  # The proven bound on the cost, if the run computes one.
        self.on_change: Callable[[], None] = lambda: None
        self.statistics = Statistics()
        self._source = source
        self._switching = switching
        self._clock = clock
        self._multistart = Multistart()
        self._searches = LocalSearches(switching, workers, seed)
        self._finishing = _Finishing()
        self._running: list[Callable] = []  # The functions of the tasks that are under way.
        self._resumed: list[VerifiedPlan] = []
        self._wound_up = False

    @property
    def started(self) -> bool:
        """Whether the first AC solve has ended."""
        return self.first is not None

    @property
    def cost(self) -> float | None:
        """The cost of the best plan, or None."""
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
        """Whether the search is in its first two phases, during which all other work waits for a plan."""
        return not self.started or _resume in self._running or self._unfinished is not None

    @property
    def is_finished(self) -> bool:
        """Whether the best plan's useless actions have been undone, and the worths of the others found."""
        is_valued = self.best is self._finishing.plan and not self._finishing.steps and not self._running
        return not self.is_urgent and (is_valued or not self._actions_of(self.best))

    @property
    def share(self) -> float:
        """The scheduling weight of the search. The bound has weight 1.

        It falls as the search stops finding gains, but not while both the saving and the gap are large. Where switching
        saves much, local optima differ much, and a wide gap means that a better one may exist. This does not apply with
        few actions, where the local optima are soon all seen.
        """
        if self._is_ending:
            return SEARCH.finishing_weight
        if self.best and self._searches.is_rechecking:
            return SEARCH.rechecking_weight
        potential = 0.0
        least, most = SEARCH.weight_range
        if self.best and self.as_given and self._switching and self._switching.most_actions > SEARCH.few_actions:
            potential = min(
                relative_gap(self.as_given.value, self.best.value), relative_gap(self.best.value, self.bound)
            )
        return max(least, self._searches.weight, min(most, (potential / SEARCH.wide_gap) ** 2))

    def wind_up(self) -> None:
        """Search no further, but finish the best plan."""
        self._wound_up = True

    def try_the_usual_starts(self) -> None:
        """Queue solves from the source's voltages, the lowest voltages and the highest ones."""
        self._multistart.waiting = [*map(Start, reversed(USUAL))]

    def suggest(self, guess: Guess, whole: bool) -> None:
        """Queue a relaxation's solution as a start. `whole` says that its integer variables, if any, are integral."""
        self._searches.suggest(guess)
        if whole or (guess.points and self._switching):
            self._multistart.add(Start(guess, as_given=not whole))

    def offer(self, plan: VerifiedPlan | None, least_gain: float = 0.0) -> None:
        """Take a plan as the best one if it is cheaper by more than the fraction `least_gain`."""
        if plan is None:
            return
        if self._switching and not self._actions_of(plan) and _beats(plan, self.as_given, least_gain):
            self.as_given = plan
        if _beats(plan, self.best, least_gain):
            if _beats(plan, self.best, SEARCH.progress):
                self._searches.solves_since_progress = 0
            self.best = plan
            self.worths = {}
            self.on_change()

    def next_task(self) -> Task | None:
        """Return the next task of the first phase that has work, or None."""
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
        """Log why the search over the integer variables has ended, and its best plan."""
        searches = self._searches
        if searches.free_integers:
            reason = "nothing was left to try" if searches.is_exhausted else "it was stopped"
            if not (searches.is_exhausted or searches.has_patience):
                reason = "it had stalled"
            elif not (searches.is_exhausted or self._wound_up) and self._is_ending:
                reason = "the time was up"
            solves = "1 AC solve" if searches.solves == 1 else f"{searches.solves} AC solves"
            log.info("Search ended after %s, as %s: %s.", solves, reason, self._in_words(self.best))

    # 1. The first solve

    def _take_first(self, first: FirstSolve | None) -> None:
        """Record the first solve. If it found no plan, queue a start from the source's voltages."""
        if first is None:
            return
        log.info("AC solve of the grid as given: %s.", self._in_words(first.plan) if first.plan else first.failure)
        self.first = first
        self._searches.free_integers = first.free_integers
        self._wound_up |= first.unbounded
        self.offer(first.plan)
        if first.plan is None and not self._multistart.waiting:
            self._multistart.add(Start(USUAL[0]))

    # 2. Completion

    @property
    def _unfinished(self) -> VerifiedPlan | None:
        """A plan whose solve has paused and has not been resumed yet, or None."""
        unfinished = (plan for plan in (self.best, self.as_given) if plan and plan.unfinished)
        return next((plan for plan in unfinished if plan not in self._resumed), None)

    def _take_resumed(self, before: VerifiedPlan, plan: VerifiedPlan | None) -> None:
        """Record a resumed solve. A finished plan replaces the unfinished one even at the same cost."""
        log.info("Resumed the unfinished solve: %s.", self._in_words(plan) if plan else "no better point")
        self.offer(plan)
        if plan and plan.value <= before.value and not plan.unfinished:
            if self.best is before:
                self.best = plan
            if self.as_given is before:
                self.as_given = plan
            self.on_change()
        self._resumed = [kept for kept in self._resumed if kept in (self.best, self.as_given)]

    # 3. Multistart

    def _multistart_task(self, first: FirstSolve) -> Task | None:
        start = self._multistart.next_start(self._clock, first.seconds, is_all_there_is=not first.free_integers)
        return self._start_task(start, first) if start else None

    def _start_task(self, start: Start, first: FirstSolve) -> Task:
        def take(result: tuple[VerifiedPlan | None, float] | None) -> None:
            plan, seconds = result or (None, 0.0)
            before = (self.best, self.as_given)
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
        """Return a task that advances the next local search for a short time, or None if none is waiting."""
        if (search := self._searches.next_search(self.as_given, self.best)) is None:
            return None

        def take(result: _Advance | None) -> None:
            advance = result or _Advance(search)
            before = self.cost
            self._searches.take_back(advance.search, advance.solves, advance.seconds)
            self.offer(advance.plan)
            self.statistics.merge(advance.statistics, _gain(before, self.cost))

        shortest, longest = SEARCH.task_seconds
        solves, further = SEARCH.task_solves
        available = max(self._clock.left - self._finishing_seconds, 0)
        pace = self._searches.solve_seconds
        seconds = min(max(shortest, solves * pace), longest + further * pace, available)
        return self._task(None, take, _advance, search, seconds, available)

    # 5. Finishing

    @property
    def _is_ending(self) -> bool:
        """Whether the search has been told to stop, or only the time for finishing is left."""
        return self._wound_up or self._clock.left <= self._finishing_seconds

    @property
    def _finishing_seconds(self) -> float:
        """The time to reserve for finishing the best plan."""
        actions = self._actions_of(self.best)
        limit = self._clock.limit
        alone, shared = SEARCH.finishing_solves
        seconds = self._searches.solve_seconds * actions * (alone + shared / self._searches.size)
        if actions and self.first:
            wait = SEARCH.wait_seconds + SEARCH.wait_solves * self.first.seconds
            seconds += SEARCH.finishing_seconds + min(wait, SEARCH.wait_share * limit)
        return min(seconds, SEARCH.finishing_share * limit)

    def _finishing_task(self, first: FirstSolve) -> Task | None:
        """Return the next finishing task, or None.

        The steps run one at a time, since each may change the plan. Only the last ones, which find the worths of its
        actions, run in parallel.
        """
        if self.best and self._actions_of(self.best) and self.best is not self._finishing.plan and not self._running:
            self._finishing = _Finishing(self.best, self._finishing_steps(self.best, first))
        steps = self._finishing.steps if self.best is self._finishing.plan else []
        while steps and (not self._running or len(steps) < self._searches.size):
            if task := steps.pop(0)():
                return task
        return None

    def _finishing_steps(self, plan: VerifiedPlan, first: FirstSolve) -> list[Callable[[], Task | None]]:
        """Return the steps that finish a plan.

        They include further starts for the grid as given, because a saving is only as reliable as the cost that it is
        measured from.
        """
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
        """Replace the plan that is being finished by the one without its useless actions."""
        if plan and self.best is self._finishing.plan:
            undone = self._actions_of(self.best) - self._actions_of(plan)
            found = f"undid {undone} of the actions, which saved nothing" if undone else "no action was found useless"
            log.info("Finishing: %s; the plan has %s.", found, self._in_words(plan))
            self.offer(plan)
            self.best = self._finishing.plan = plan  # This applies even if it is marginally more expensive.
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
            result, seconds = reply or (None, 0.0)
            before = self.cost
            self._running.remove(function)
            take(result)
            if name is not None:
                self.statistics.add_call(name, seconds)
                self.statistics.add_gain(name, _gain(before, self.cost))

        self._running.append(function)
        return Task((timed, _with_model, self._source, self._clock, function, *arguments), done)

    def _actions_of(self, plan: VerifiedPlan | None) -> int:
        """Return the number of branches that a plan switches."""
        switching = self._switching
        return int(((plan.integers[switching.columns] > 0.5) != switching.start).sum()) if switching and plan else 0

    def _in_words(self, plan: VerifiedPlan | None) -> str:
        """Describe a plan for the log."""
        if plan is None:
            return "no feasible point was found"
        actions = self._actions_of(plan)
        if not actions:
            return f"a cost of {plan.value:.8g}"
        return f"a cost of {plan.value:.8g} with {actions} {'action' if actions == 1 else 'actions'}"


def _gain(before: float | None, after: float | None) -> float:
    """Return the fall in cost, which is infinite for a first plan."""
    if after is None:
        return 0.0
    return math.inf if before is None else before - after


def _beats(plan: VerifiedPlan, other: VerifiedPlan | None, share: float) -> bool:
    """Return whether a plan is cheaper than another by more than this share of its cost."""
    return other is None or plan.value < other.value - share * abs(plan.value)


# What the workers do


def _with_model(source: ACModel | Shared, clock: Clock, function: Callable, *arguments: object) -> object:
    """Call a function with the worker's AC model, whose clock is set to the remaining time."""
    ac = source.get() if isinstance(source, Shared) else source
    ac.clock = Clock(clock.left)
    return function(ac, *arguments)


def solve_first(ac: ACModel) -> FirstSolve:
    """Solve the grid as given, starting from the intact grid's optimum. The baseline is the plan if it is better."""
    free = int((ac.lower < ac.upper).sum())
    baseline = ac.plan_at_baseline() if ac.may_start_at_baseline else None
    if free:
        ac.clock.limit *= SEARCH.first_solve_share
    plan, result = solve_from(ac, Start())
    if baseline and (plan is None or _beats(baseline, plan, SEARCH.progress)):
        plan = attrs.evolve(baseline, progress=AFRESH)
    return FirstSolve(plan, free, ac.clock.elapsed, result.unbounded, ac.faults, plan is None and ac.clock.expired)


def _resume(ac: ACModel, plan: VerifiedPlan) -> VerifiedPlan | None:
    return ac.resume(plan)


def _solve_from(ac: ACModel, start: Start, seconds: float) -> tuple[VerifiedPlan | None, float]:
    """Solve from a start within `seconds`, and return the plan or None with the time that it took."""
    ac.clock.limit = min(ac.clock.limit, seconds)
    return solve_from(ac, start)[0], ac.clock.elapsed


def _advance(ac: ACModel, search: LocalSearch, seconds: float, deadline: float) -> _Advance:
    """Search for about `seconds`. A step that is still under way after `deadline` seconds is cut short."""
    clock = ac.clock
    pause = Clock(seconds)
    statistics = Statistics()
    solves_before = ac.solves
    known = search.best
    ac.clock = Clock(min(deadline, clock.left))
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
