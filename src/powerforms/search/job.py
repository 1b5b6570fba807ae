"""The search for plans as a job: a first solve, then walks and other starts, then the finishing of the best plan."""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs

from powerforms.modelling.values import Guess
from powerforms.results.solution import relative_gap
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Task
from powerforms.runtime.shipping import Shared
from powerforms.search import finishing
from powerforms.search.ac_model import ACModel, Plan
from powerforms.search.dive_walk import DiveWalk
from powerforms.search.exchange_walk import ExchangeWalk
from powerforms.search.pilot import MOST_ACTIONS
from powerforms.search.starts import USUAL, Start, solve_from
from powerforms.search.switch_walk import SwitchWalk
from powerforms.search.switching import Switching
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result

_GAIN = 2e-5  # the share of the cost that counts as progress
_OTHER_OPTIMUM = 1e-6  # a start must gain this share to count as having found another local optimum
_KEPT = 4  # hints, and starts, that wait their turn
_FOR_STARTS = 0.03, 0.1  # the shares of the time limit, and of the time so far, that other starts may take
_A_START = 2.0, 3  # the most that one may take: seconds, and multiples of the first solve
_FOR_CHECKING = 0.1  # of the pool, against the bound's 1
_FOR_FINISHING = 0.15  # the most of the time limit that is kept for it
_UNDER_WAY = 1.5  # seconds that it may have to wait for tasks that have begun


@attrs.frozen
class FirstSolve:
    plan: Plan | None
    free_integers: int
    seconds: float
    unbounded: bool
    faults: dict[str, float]  # of a point that the solver found and the check refused
    timed_out: bool


class Search:
    """`source` is the compiled AC model, or a `Shared` call that makes it. `best` is the best verified plan so far."""

    def __init__(
        self, source: ACModel | Shared, switching: Switching | None, clock: Clock, walks: int, seed: int
    ) -> None:
        self.best: Plan | None = None
        self.as_given: Plan | None = None  # the best plan with the topology as given
        self.first: FirstSolve | None = None
        self.worths: dict[int, float] = {}  # of the best plan's actions, by position in the status vector
        self.bound = math.inf  # a proven bound on the cost, if one is being sought
        self.on_change: Callable[[], None] = lambda: None
        self._source, self._switching, self._clock, self._seed = source, switching, clock, seed
        self._walks, self._new_walks = walks, list(range(walks))
        self._idle_walks: list[Walk] = []
        self._hints: list[Guess] = []
        self._starts: list[Start] = []
        self._busy = self._size = self._solves_since_gain = self._starts_made = self._checking = 0
        self._pace = self._spent_on_starts = 0.0  # seconds
        self._wound_up = self._resuming = False
        self._resumed: list[Plan] = []
        self._finished: Plan | None = None  # the plan that `_finishing` belongs to
        self._finishing: list[Callable[[], Task | None]] = []

    @property
    def started(self) -> bool:
        return self.first is not None

    @property
    def share(self) -> float:
        """Falls as the search stops finding gains, but not while both the saving and the gap are wide.

        Where switching saves much, local optima differ much, and a wide gap leaves room for a better one. With few
        actions they are soon all seen.
        """
        room = 0.0
        if self.best and self.as_given and self._switching and self._switching.most_actions > MOST_ACTIONS:
            room = min(relative_gap(self.as_given.value, self.best.value), relative_gap(self.best.value, self.bound))
        ending = self._wound_up or self._clock.left <= self._reserve
        if self.best and not ending and self._checking >= self._walks:
            return _FOR_CHECKING
        return max(
            0.05,
            min(1.0, 10 * (self._size + 10) / (self._solves_since_gain + 1)),
            min(3.0, (room / 0.03) ** 2),
            100 * ending,
        )

    @property
    def is_urgent(self) -> bool:
        return not self.started or self._resuming or self._unfinished is not None

    @property
    def _unfinished(self) -> Plan | None:
        plans = (plan for plan in (self.best, self.as_given) if plan and plan not in self._resumed)
        return next((plan for plan in plans if getattr(plan, "unfinished", False)), None)

    def _take_resumed(self, before: Plan, plan: Plan | None) -> None:
        self._resuming = False
        self.offer(plan)

    @property
    def cost(self) -> float | None:
        return self.best.value if self.best else None

    @property
    def is_finished(self) -> bool:
        done = not self._actions or (self.best is self._finished and not self._finishing and not self._busy)
        return done and not self.is_urgent

    def wind_up(self) -> None:
        """Search no further, but finish the best plan."""
        self._wound_up = True

    def try_the_usual_starts(self) -> None:
        self._starts = [*map(Start, reversed(USUAL))]

    def suggest(self, guess: Guess, whole: bool) -> None:
        """Start from a relaxation's point. `whole` says that its integer variables, if any, have whole values."""
        if self._size and guess.variables:
            self._hints = [*self._hints[1 - _KEPT :], guess]
            self._solves_since_gain = min(self._solves_since_gain, self._patience - 2 * self._size)
        if whole or (guess.points and self._switching):
            usual = [start for start in self._starts if isinstance(start.guess, str)]
            self._starts = [*usual, *self._starts[len(usual) :][1 - _KEPT :], Start(guess, as_given=not whole)]

    def offer(self, plan: Plan | None, least_gain: float = 0.0) -> None:
        def beats(other: Plan | None, share: float) -> bool:
            return plan is not None and (other is None or plan.value < other.value - share * abs(plan.value))

        if plan and self._switching and not self._actions_of(plan) and beats(self.as_given, least_gain):
            self.as_given = plan
        if beats(self.best, least_gain):
            self._solves_since_gain *= not beats(self.best, _GAIN)
            self.best, self.worths = plan, {}
            self.on_change()

    def next_task(self) -> Task | None:
        if not self.started:
            return None if self._busy else self._task(self._take_first, _first)
        if self._resuming:
            return None
        if plan := self._unfinished:
            self._resuming, self._resumed = True, [*self._resumed[-1:], plan]
            return self._task(functools.partial(self._take_resumed, plan), _finish, _resume, plan)
        ending = self._wound_up or self._clock.left <= self._reserve
        if not ending and self._starts and self._can_afford_a_start():
            return self._start(self._starts.pop())
        if not ending and self._size and self._solves_since_gain <= self._patience and (task := self._slice()):
            return task
        if self._actions and self.best is not self._finished and not self._busy:
            self._plan_the_finishing()
        while (
            self._finishing and self.best is self._finished and not (self._busy and len(self._finishing) >= self._walks)
        ):
            if task := self._finishing.pop(0)():
                return task
        return None

    @property
    def _patience(self) -> int:
        return 100 * (self._size + 10)

    @property
    def _actions(self) -> int:
        return self._actions_of(self.best) if self.best else 0

    def _actions_of(self, plan: Plan) -> int:
        switching = self._switching
        return int(((plan.integers[switching.columns] > 0.5) != switching.start).sum()) if switching else 0

    @property
    def _reserve(self) -> float:
        """The seconds that finishing takes."""
        seconds = self._pace * self._actions * (1.5 + 3 / self._walks)
        if self._actions and self.first:
            seconds += 0.3 + min(_UNDER_WAY + 5 * self.first.seconds, 0.03 * self._clock.limit)
        return min(seconds, _FOR_FINISHING * self._clock.limit)

    def _can_afford_a_start(self) -> bool:
        assert self.first is not None
        if not self._size and self._starts_made <= len(USUAL):  # there is nothing else to search
            return self.first.seconds < self._clock.left / 2
        budget = _FOR_STARTS[0] * min(self._clock.limit, 600) + _FOR_STARTS[1] * self._clock.elapsed
        return self._spent_on_starts + self.first.seconds <= budget

    def _start(self, start: Start) -> Task:
        """Once there is a plan, a start that does not converge soon is given up: Ipopt may wander for long."""
        assert self.first is not None
        self._starts_made += 1
        seconds = _A_START[0] + _A_START[1] * self.first.seconds if self.best else math.inf
        return self._task(self._take_start, _restart, start, seconds)

    def _slice(self) -> Task | None:
        if self._new_walks:
            self._idle_walks.append(self._walk(self._new_walks.pop(0)))
        if not self._idle_walks:
            return None
        walk = self._idle_walks.pop(0)
        walk.hints, self._hints = walk.hints + self._hints, []
        if self.best:
            walk.adopt(self.best)
        room = max(self._clock.left - self._reserve, 0)
        seconds = min(max(0.4, 8 * self._pace), 3 + 2 * self._pace, room)
        return self._task(functools.partial(self._take_slice, walk, walk.is_checking), _advance, walk, seconds, room)

    def _walk(self, number: int) -> Walk:
        seed = self._seed * 1000 + number
        if self._switching is None or not len(self._switching.free_units):
            return DiveWalk(seed)
        radial = any(part.is_radial for part in self._switching.parts)
        return (ExchangeWalk if radial else SwitchWalk)(
            seed, self._switching, self.as_given.result if self.as_given else Result(), number, self._walks
        )

    def _plan_the_finishing(self) -> None:
        """A saving is only as good as the cost that it is measured from, so the grid as given gets its other starts."""
        assert self.best is not None and self.first is not None
        starts = [Start(self.best.values.as_guess()), *(start for start in self._starts if start.as_given)]
        self._finished, self._starts, cost = self.best, [], self.first.seconds

        def can_spare_a_solve() -> bool:
            return 4 * cost < self._clock.left and 20 * cost < self._clock.limit

        def restart(start: Start) -> Task | None:
            return self._start(start) if can_spare_a_solve() else None

        def appraise(number: int) -> Task:
            take = functools.partial(self._take_worths, self.best)
            return self._task(take, _finish, finishing.worths, self.best, number, self._walks)

        self._finishing = [
            lambda: self._task(self._take_tidied, _finish, finishing.tidied, self.best, can_spare_a_solve()),
            *(functools.partial(restart, start) for start in starts),
            *(functools.partial(appraise, number) for number in range(self._walks)),
        ]

    def _task(self, take: Callable, function: Callable, *arguments: object) -> Task:
        def done(result: object) -> None:
            self._busy -= 1
            take(result)

        self._busy += 1
        return Task((function, self._source, self._clock, *arguments), done)

    def _take_first(self, first: FirstSolve | None) -> None:
        if first:
            self.first, self._size = first, first.free_integers
            self._wound_up |= first.unbounded
            self.offer(first.plan)
            if first.plan is None and not self._starts:
                self._starts = [Start(USUAL[0])]

    def _take_start(self, result: tuple[Plan | None, float] | None) -> None:
        plan, seconds = result or (None, 0.0)
        self._spent_on_starts += seconds
        self.offer(plan, _OTHER_OPTIMUM)

    def _take_slice(
        self, before: Walk, was_checking: bool, result: tuple[Walk, Plan | None, int, float] | None
    ) -> None:
        walk, plan, solves, seconds = result or (before, None, 0, 0.0)
        self._solves_since_gain += solves
        self._checking += walk.is_checking - was_checking
        self._pace = seconds / solves if solves else self._pace
        if not walk.exhausted:
            self._idle_walks.append(walk)
        self.offer(plan)

    def _take_tidied(self, plan: Plan | None) -> None:
        if plan and self.best is self._finished:
            self.offer(plan)
            self.best = self._finished = plan  # even if it is dearer by a trifle
            self.on_change()

    def _take_worths(self, plan: Plan | None, worths: dict[int, float] | None) -> None:
        if plan is self.best:
            self.worths |= worths or {}


def _ready(source: ACModel | Shared, clock: Clock, share: float = 1.0) -> ACModel:
    ac = source.get() if isinstance(source, Shared) else source
    ac.clock = Clock(share * clock.left)
    return ac


def _first(source: ACModel | Shared, clock: Clock) -> FirstSolve:
    ac = _ready(source, clock)
    free = int((ac.lower < ac.upper).sum())
    if free:  # leave time for other values, should these be infeasible
        ac.clock.limit *= 0.8
    plan, result = solve_from(ac, Start())
    return FirstSolve(plan, free, ac.clock.elapsed, result.unbounded, ac.faults, plan is None and ac.clock.expired)


def _restart(source: ACModel | Shared, clock: Clock, start: Start, seconds: float) -> tuple[Plan | None, float]:
    ac = _ready(source, clock)
    ac.clock.limit = min(ac.clock.limit, seconds)
    return solve_from(ac, start)[0], ac.clock.elapsed


def _advance(
    source: ACModel | Shared, clock: Clock, walk: Walk, seconds: float, room: float
) -> tuple[Walk, Plan | None, int, float]:
    """Walk for about `seconds`. A step that is still under way after `room` seconds is cut short."""
    ac = _ready(source, clock)
    pause, before, known, ac.clock = Clock(seconds), ac.solves, walk.best, Clock(min(room, clock.left))
    while not (pause.expired or ac.clock.expired or walk.exhausted):
        walk.step(ac)
    ac.clock = clock
    plan = ac.plan(walk.best) if walk.best is not known else None
    if plan is None:
        walk.best = known
    return walk, plan, ac.solves - before, pause.elapsed


def _resume(ac: Any, plan: Plan) -> Plan | None:
    return ac.resume(plan)


def _finish(source: ACModel | Shared, clock: Clock, step: Callable, *arguments: object) -> object:
    return step(_ready(source, clock), *arguments)
