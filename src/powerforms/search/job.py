"""The search for plans as a job: a first solve, then one walk for each worker, then a last tidying."""

import functools
import math
from collections.abc import Callable

from powerforms.arrays import Array
from powerforms.clock import Clock
from powerforms.modelling.values import Snapshot
from powerforms.parallel import Shared
from powerforms.scheduling import Task
from powerforms.search.ac_model import Bench, Plan
from powerforms.search.walk import Walk
from powerforms.solution import relative_gap
from powerforms.solvers.program import Result

MakeWalk = Callable[[int, Result], Walk]  # from a seed and the first solution


class Search:
    """`bench` is the compiled AC model, or a `Shared` recipe for it. `best` is the best verified plan so far."""

    def __init__(self, bench: Bench | Shared, make_walk: MakeWalk, clock: Clock, walks: int, seed: int) -> None:
        self.best: Plan | None = None
        self.first: Plan | None = None  # at the starting values of the integer variables
        self.started = False  # whether the first solve has ended
        self.bound = math.inf  # a proven bound on the cost, if one is being sought
        self.on_change: Callable[[], None] = lambda: None
        self._bench, self._make_walk, self._clock = bench, make_walk, clock
        self._seeds = [seed * 1000 + number for number in range(walks)]
        self._idle_walks: list[Walk] = []
        self._hints: list[Array] = []
        self._busy = self._size = self._barren = 0  # tasks out; integer variables; solves since the last real gain
        self._pace = 0.0  # seconds a solve
        self._exhausted = False
        self._tidied: Plan | None = None

    @property
    def share(self) -> float:
        """Falls as the search stops finding gains, but not while both the saving and the gap are wide.

        Where switching saves much, local optima differ much, and a wide gap leaves room for a better one.
        """
        room = 0.0
        if self.best and self.first:
            room = min(relative_gap(self.first.value, self.best.value), relative_gap(self.best.value, self.bound))
        return max(0.05, min(1.0, 10 * (self._size + 10) / (self._barren + 1)), min(3.0, (room / 0.03) ** 2))

    @property
    def cost(self) -> float | None:
        return self.best.value if self.best else None

    @property
    def outcome(self) -> tuple[Snapshot | None, float | None]:
        """The best plan's point, and the cost at the starting values of the integer variables."""
        return self.best.snapshot if self.best else None, self.first.value if self.first else None

    @property
    def is_tidy(self) -> bool:
        return self.best is self._tidied or not self._size

    def wind_up(self) -> None:
        """Search no further, but tidy the best plan."""
        self._exhausted = True

    def suggest(self, integers: Array) -> None:
        """Have a walk start from these values of the integer variables, which need not be whole."""
        self._hints = [*self._hints[-3:], integers]
        self._barren = min(self._barren, self._patience - 2 * self._size)

    def offer(self, plan: Plan | None) -> None:
        if plan is None or (self.best and plan.value >= self.best.value):
            return
        if not self.best or plan.value < self.best.value - 2e-5 * abs(plan.value):
            self._barren = 0
        self.best = plan
        self.on_change()

    @property
    def _patience(self) -> int:
        return 100 * (self._size + 10)

    def next_task(self) -> Task | None:
        if not self.started:
            return None if self._busy else self._task(self._take_first, _first, self._clock.left)
        if not self._size:
            return None
        changed = (self.best.integers != self.first.integers).sum() if self.best and self.first else 0
        reserve = min(1.5 * self._pace * changed + 0.1, 0.1 * self._clock.limit)
        if self._exhausted or self._barren > self._patience or self._clock.left <= reserve:
            if self.is_tidy or self._busy:
                return None
            return self._task(self._take_tidied, _tidy, self._walk(0), self.best, self._clock.left)
        if self._seeds:
            self._idle_walks.append(self._walk(self._seeds.pop(0)))
        if not self._idle_walks:
            return None
        walk = self._idle_walks.pop(0)
        walk.hints, self._hints = walk.hints + self._hints, []
        if self.best:
            walk.adopt(self.best)
        seconds = min(max(0.4, 8 * self._pace), max(self._clock.left - reserve, 0))
        return self._task(functools.partial(self._take_slice, walk), _advance, walk, seconds, self._clock.left)

    def _walk(self, seed: int) -> Walk:
        return self._make_walk(seed, self.first.result if self.first else Result())

    def _task(self, take: Callable, function: Callable, *arguments: object) -> Task:
        def done(result: object) -> None:
            self._busy -= 1
            take(result)

        self._busy += 1
        return Task((function, self._bench, *arguments), done)

    def _take_first(self, result: tuple[Plan | None, int] | None) -> None:
        if result:
            self.started, (self.first, self._size) = True, result
            self._tidied = self.first
            self.offer(self.first)

    def _take_slice(self, before: Walk, result: tuple[Walk, Plan | None, int, float] | None) -> None:
        walk, plan, solves, seconds = result or (before, None, 0, 0.0)
        self._barren += solves
        self._pace = seconds / solves if solves else self._pace
        self._exhausted |= walk.exhausted
        self._idle_walks.append(walk)
        self.offer(plan)

    def _take_tidied(self, plan: Plan | None) -> None:
        self.best = self._tidied = plan or self.best
        self.on_change()


def _ready(bench: Bench | Shared, seconds: float) -> Bench:
    clock = Clock(seconds)
    ready = bench.get() if isinstance(bench, Shared) else bench
    ready.clock = clock
    return ready


def _first(source: Bench | Shared, seconds: float) -> tuple[Plan | None, int]:
    bench = _ready(source, seconds)
    free = int((bench.lower < bench.upper).sum())
    if free:  # leave time for other values, should these be infeasible
        bench.clock.limit *= 0.8
    return bench.plan(bench.solve(bench.nonlinear.start[bench.integers])), free


def _advance(
    source: Bench | Shared, walk: Walk, seconds: float, deadline: float
) -> tuple[Walk, Plan | None, int, float]:
    bench = _ready(source, deadline)
    clock, before, known = Clock(seconds), bench.solves, walk.best
    while not (clock.expired or bench.clock.expired or walk.exhausted):
        walk.step(bench)
    plan = bench.plan(walk.best) if walk.best is not known else None
    if plan is None:
        walk.best = known
    return walk, plan, bench.solves - before, clock.elapsed


def _tidy(source: Bench | Shared, walk: Walk, plan: Plan, seconds: float) -> Plan:
    return walk.tidy(_ready(source, seconds), plan)
