"""Where corrective actions are allowed, the search first looks for a plan that needs none.

Such a preventive plan is found many times sooner, and is feasible for the whole problem too. The search with corrective
actions continues from it in short steps, so that each step has few actions to find. Short steps may stop too early, so
the grid as given is then also solved from its optimum without security constraints.
"""

import logging

import attrs

from powerforms.engine.heuristics.ac_model import AFRESH, ACModel
from powerforms.engine.heuristics.job import FirstSolve, Search, solve_first
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.model.model import Model
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.standard import WithoutCorrectiveActions
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Task
from powerforms.runtime.shipping import Shared
from powerforms.solvers.program import Tuning

log = logging.getLogger("powerforms")


def search_for(
    spec: ModelSpec, model: Model, tuning: Tuning, source: ACModel | Shared, clock: Clock, workers: int, seed: int
) -> Search:
    """Return the search that suits the problem. `source` is the compiled `model`, or builds it in a worker."""
    arguments = Switching.of(model), clock, workers, seed
    preventive = WithoutCorrectiveActions()
    if not preventive.accepts(model):
        return Search(source, *arguments)
    return PreventiveFirst(Shared(compile_ac, spec.reduced_by(preventive), tuning), source, *arguments)


def preventive_clock(clock: Clock, solve_seconds: float) -> Clock:
    """Return the clock of the preventive search, given the duration of its first solve."""
    return Clock(min(SEARCH.preventive_share * clock.left, SEARCH.preventive_solves * solve_seconds))


class PreventiveFirst(Search):
    """A search that starts on the model without corrective actions, and then moves to the whole model."""

    def __init__(
        self,
        preventive: Shared,
        whole: ACModel | Shared,
        switching: Switching | None,
        clock: Clock,
        workers: int,
        seed: int,
    ) -> None:
        super().__init__(preventive, switching, clock, workers, seed)
        self._whole: ACModel | Shared | None = whole  # This becomes None once the search has moved to it.
        self._whole_clock = clock
        self._is_cold_solve_due = False

    def next_task(self) -> Task | None:
        """Return the next task, moving to the whole model once the preventive search is over."""
        if self._whole is None:
            if self._is_cold_solve_due and not (self.is_urgent or self._running or self._is_ending):
                self._is_cold_solve_due = False
                return self._task("cold start with corrective actions", self._take_cold_solve, solve_first)
            return super().next_task()
        if self.first and self._clock is self._whole_clock:
            self._clock = preventive_clock(self._whole_clock, self.first.seconds)
        has_a_start = self.first is None and self.best is not None
        is_over = has_a_start or (self.first is not None and (self.best is None or self._clock.expired))
        task = None if is_over else super().next_task()
        if task or self._running:
            return task
        self._allow_corrective_actions(self._whole)
        return self.next_task()

    def _take_cold_solve(self, solve: FirstSolve | None) -> None:
        self.offer(solve.plan if solve else None, SEARCH.least_saving)

    def _allow_corrective_actions(self, whole: ACModel | Shared) -> None:
        """Move the search to the whole model, where it continues from the best preventive plan."""
        self._source = whole
        self._clock = self._whole_clock
        self._whole = None
        self._searches.start_over()
        if self.first is None or self._wound_up:
            return
        log.info("Search: continuing with corrective actions.")
        if self.best is None:
            self.first = None
            return
        best = attrs.evolve(self.best, progress=AFRESH)
        if self.as_given is self.best:
            self.as_given = best
        self.best = best
        self.worths = {}
        self._is_cold_solve_due = True
