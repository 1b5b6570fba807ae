"""One run of the heuristics and the bounding methods, which owns the best plan, the bound, the history and the budget.

Two rules hold here for every problem. A plan becomes the incumbent only if it has passed `verify`, in a model whose
plans are plans of the posed problem. A bound counts only as far as `carry_back` allows, and is checked against the
incumbent before it is reported.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from powerforms.engine.bounding.lifting import Miss
from powerforms.engine.bounding.method import BoundingMethod, measured
from powerforms.engine.bounding.plan_check import checked_bound, credible, seconds_to_set_aside
from powerforms.engine.findings import Findings, violated_before, why_no_plan
from powerforms.engine.search_space import PlanSearch, SearchSpace
from powerforms.engine.statistics import Statistics
from powerforms.engine.verify import VerifiedPlan
from powerforms.formulations.base import Formulation
from powerforms.model.values import Guess
from powerforms.reductions.carry_back import Bound, carry_back
from powerforms.results.solution import relative_gap
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Batches, Job, run_jobs

log = logging.getLogger("powerforms")

Progress = Callable[[float, float | None, float | None], None]  # It receives the seconds, the best cost and the bound.

# A certifying run without any plan stops after this share of its budget, to leave time for the diagnosis.
_BEFORE_DIAGNOSIS = 0.75


class Run:
    """Search a space for plans. With a `gap`, prove a bound at the same time, and stop once the two are that close.

    `start` is a verified plan of the space, and `relaxation` the user's own choice for the bound.
    """

    def __init__(
        self,
        space: SearchSpace,
        clock: Clock,
        pool: Pool,
        *,
        seed: int = 0,
        gap: float | None = None,
        start: Any = None,
        relaxation: Formulation | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._space = space
        self._clock = clock
        self._pool = pool
        self._gap = gap
        self._progress = progress
        self.best: Any = None  # The incumbent, in the search's own representation.
        self._verified: VerifiedPlan | None = None  # The incumbent as it was verified.
        self._history: list[list[float | None]] = []
        self._bounding_statistics = Statistics()
        self._search: PlanSearch = space.search(clock, pool, seed, start, is_thorough=gap is not None)
        self._search.on_change = self._accept_best_plan
        self._methods: list[BoundingMethod] = []
        if gap is not None:
            self._methods = space.bounding_methods(self, clock, gap, pool.size, relaxation)
        self._accept_best_plan()

    @property
    def started(self) -> bool:
        """Whether the first AC solve has ended."""
        return self._search.first is not None

    def suggest(self, guess: Guess, whole: bool) -> None:
        """Pass a relaxation's solution to the heuristics."""
        self._search.suggest(guess, whole)

    def execute(self) -> Findings:
        """Work until the gap is met, the budget is spent or nothing is left to try, and return what was found."""
        search, clock = self._search, self._clock
        networks = [grid.posed for grid in self._space.model.declared.grids]
        with clock.ending_early(seconds_to_set_aside(networks, clock) if self._methods else 0.0):
            notes = run_jobs(self._pool, [search, *map(self._job_of, self._methods)], clock, self._is_over)
        search.log_outcome()
        if self.best is None:
            search.offer(self._space.fallback_plan())
        self._record()
        found = self._findings(notes)
        if not self._methods:
            return found
        checked = checked_bound(found.bound.value, self._verified, self._miss_of_best_plan, clock)
        log.info("Bound ended: %s.", _in_words(checked.value))
        return found.with_checked(checked)

    def _accept_best_plan(self) -> None:
        """Make the search's best plan the incumbent, after checking that it is a verified plan of the problem."""
        verified = self._search.verified_best
        if verified is None:
            return
        posed = {type(reduction) for reduction in self._space.spec.reductions}
        further = [reduction for reduction in verified.reductions if type(reduction) not in posed]
        if not (verified.values.verified and all(reduction.kind.keeps_plans for reduction in further)):
            raise AssertionError("a heuristic has offered a point that is no verified plan of the posed problem")
        self.best = self._search.best
        self._verified = verified
        self._record()

    @property
    def _cost(self) -> float | None:
        return None if self._verified is None else self._verified.value

    @property
    def _bound(self) -> Bound:
        bounds = [carry_back(method.bound, method.spec) for method in self._methods]
        return max(bounds, key=lambda bound: bound.value, default=Bound())

    def _record(self) -> float:
        """Add a row to the history if the cost or the bound has changed, and return the bound."""
        bound = credible(self._bound.value, self._verified)
        now = [self._cost, bound if np.isfinite(bound) else None]
        if now != (self._history[-1][1:] if self._history else [None, None]):
            self._history.append([round(self._clock.wall_seconds, 3), *now])
        return bound

    def _is_over(self) -> bool:
        """Report progress, and return whether a certifying run may stop. Start finishing once the gap is met."""
        if self._gap is None:
            return False
        search, clock, cost = self._search, self._clock, self._cost
        search.bound = bound = self._record()
        if self._progress:
            self._progress(clock.wall_seconds, cost, bound if np.isfinite(bound) else None)
        if search.first is None:
            return False
        if cost is None:
            return bound == np.inf or search.first.unbounded or clock.elapsed > _BEFORE_DIAGNOSIS * clock.limit
        if relative_gap(cost, bound) > self._gap:
            return False
        search.wind_up()
        return search.is_finished

    def _job_of(self, method: BoundingMethod) -> Job:
        """Wrap a bounding method as a job for the scheduler, which records its statistics."""
        steps = measured(method.steps(), lambda: method.bound, self._bounding_statistics)
        return Batches(steps, lambda: method.share)

    def _miss_of_best_plan(self, clock: Clock) -> Miss | None:
        """Return the first constraint by which a method that has given a bound cuts off the incumbent."""
        misses = (method.miss_of(self.best, clock) for method in self._methods if method.bound > -np.inf)
        return next(filter(None, misses), None)

    def _findings(self, notes: list[str]) -> Findings:
        """Collect the incumbent, the bound, the history and the statistics."""
        search, bound = self._search, self._bound
        if self._verified is None and bound.value != np.inf:
            notes = [*notes, *why_no_plan(search.first, self._clock)]
        statistics = {"heuristics": search.statistics.as_dict(), "bounding": self._bounding_statistics.as_dict()}
        return Findings(
            values=self._verified.values if self._verified else None,
            bound=bound,
            is_certified=bool(self._methods),
            gap=self._gap or 0.0,
            worths=search.worths,
            notes=notes,
            fields={
                "history": self._history,
                "all_closed": search.cost_as_given,
                "statistics": statistics,
                **violated_before(search.first),
            },
        )


def _in_words(bound: float) -> str:
    """Describe a bound for the log."""
    if np.isfinite(bound):
        return f"no plan costs less than {bound:.8g}"
    return "no plan exists" if bound > 0 else "none was proven"
