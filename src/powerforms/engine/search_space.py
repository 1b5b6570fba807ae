"""The plans that a run chooses among, with the heuristics and the bounding methods that suit them."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import attrs

from powerforms.engine.bounding.bounding import Bounding
from powerforms.engine.bounding.choice import relaxation_for
from powerforms.engine.bounding.method import BoundingMethod, Incumbent
from powerforms.engine.convex import priced_in_ac, solve_convex
from powerforms.engine.convex_check import with_bound_checked
from powerforms.engine.findings import Findings, solution_of
from powerforms.engine.heuristics.job import FirstSolve, Search
from powerforms.engine.heuristics.preventive import search_for
from powerforms.engine.heuristics.secure_model import compile_ac, fallback_plan
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.statistics import Statistics
from powerforms.engine.verify import VerifiedPlan
from powerforms.formulations.base import Formulation
from powerforms.model.model import Model
from powerforms.model.values import Guess
from powerforms.network.actions import Split
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.standard import AnyCost, GridAsGiven
from powerforms.results.solution import Solution
from powerforms.results.splits import with_splits_for_couplers
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Job
from powerforms.runtime.shipping import Shared
from powerforms.solvers.program import Tuning


class PlanSearch(Job, Protocol):
    """A job that schedules the heuristics of a run."""

    first: FirstSolve | None  # This is None until the first AC solve has ended.
    bound: float  # The run's bound, which shows how much better a plan could still be.
    worths: dict[int, float]  # The worth of each action of the best plan, by its position in the model's status vector.
    statistics: Statistics
    on_change: Callable[[], None]  # This is called whenever the best plan changes.

    @property
    def best(self) -> Any:
        """The best plan so far, or None."""

    @property
    def verified_best(self) -> VerifiedPlan | None:
        """The same plan, as `verify` has returned it."""

    @property
    def cost_as_given(self) -> float | None:
        """The cost of the best plan that keeps the topology as given."""

    @property
    def is_finished(self) -> bool:
        """Whether the best plan's useless actions have been undone, and the worths of the others found."""

    def offer(self, plan: Any) -> None:
        """Take a plan from elsewhere, if it is better than the best."""

    def suggest(self, guess: Guess, whole: bool) -> None:
        """Take a relaxation's solution as a starting point."""

    def wind_up(self) -> None:
        """Search no further, but finish the best plan."""

    def log_outcome(self) -> None:
        """Log why the search has ended."""


class SearchSpace(Protocol):
    """All plans of a problem."""

    @property
    def spec(self) -> ModelSpec:
        """The specification of `model`, with its baseline."""

    @property
    def model(self) -> Model:
        """The problem's model on the grid as given."""

    @property
    def has_choices(self) -> bool:
        """Whether there are integer choices to search among."""

    def search(self, clock: Clock, pool: Pool, seed: int, start: Any, is_thorough: bool) -> PlanSearch:
        """Set up the heuristics. A search that `is_thorough` also tries other starting voltages."""

    def spec_for(self, splits: Sequence[Split]) -> ModelSpec:
        """Return the specification of a model that can hold a plan with these splits."""

    def start_from(self, plan: VerifiedPlan, spec: ModelSpec) -> Any:
        """Return a plan that was verified in such a model, in the form that `search` takes as a start."""

    def fallback_plan(self) -> Any:
        """Return a plan that needs no search, if the problem has one."""

    def bounding_methods(
        self, incumbent: Incumbent, clock: Clock, gap: float, workers: int, chosen: Formulation | None
    ) -> list[BoundingMethod]:
        """Set up the methods that bound all plans of the space, with the `chosen` relaxation if there is one."""

    def solve_convex(self, solver: str | None, gap: float, clock: Clock) -> tuple[Findings, Any]:
        """Solve the problem in its own convex formulation. Return the findings, and the plan for `solution`."""

    def solution(self, found: Findings, plan: Any, clock: Clock) -> Solution:
        """Describe the findings in the ids and units of the source."""


@attrs.frozen(eq=False)
class OneModel:
    """The plans of a problem that one model holds in full.

    If the model `is_given` by the user, it may have terms that the spec does not know of. It then cannot be rebuilt in
    a worker, so all work on it stays in this process.
    """

    spec: ModelSpec
    model: Model
    tuning: Tuning
    is_given: bool = False

    @property
    def has_choices(self) -> bool:
        """Whether the model has integer variables."""
        self.model.all_variables()  # This registers any that the user has made with CVXPY alone.
        return bool(self.model.integer_variables())

    def search(self, clock: Clock, pool: Pool, seed: int, start: Any, is_thorough: bool) -> PlanSearch:
        """Set up the multistart local search."""
        spec, model, tuning = self.spec, self.model, self.tuning
        source = compile_ac(spec, tuning, model) if pool.is_inline else Shared(compile_ac, spec, tuning)
        if self.is_given:
            search = Search(source, Switching.of(model), clock, pool.size, seed)
        else:
            search = search_for(spec, model, tuning, source, clock, pool.size, seed)
        if is_thorough:
            search.try_the_usual_starts()
        search.offer(start)
        return search

    def spec_for(self, splits: Sequence[Split]) -> ModelSpec:
        """Return the specification of the one model."""
        return self.spec

    def start_from(self, plan: VerifiedPlan, spec: ModelSpec) -> VerifiedPlan:
        """Return the plan as it is."""
        return plan

    def fallback_plan(self) -> VerifiedPlan | None:
        """Verify the baseline, which is a plan under "best-effort"."""
        return fallback_plan(self.spec, self.model)

    def bounding_methods(
        self, incumbent: Incumbent, clock: Clock, gap: float, workers: int, chosen: Formulation | None
    ) -> list[BoundingMethod]:
        """Set up branch and reduce."""
        return [Bounding(relaxation_for(self.spec, self.model, chosen), incumbent, clock, gap, workers)]

    def solve_convex(self, solver: str | None, gap: float, clock: Clock) -> tuple[Findings, None]:
        """Solve the model, price its topology in AC, and check its bound against that plan."""
        spec, model = self.spec, self.model
        found = solve_convex(spec, model, solver, gap, self.tuning, clock)
        if self.is_given or spec.has(AnyCost, GridAsGiven):
            return found, None
        return with_bound_checked(spec, model, priced_in_ac(spec, model, found, clock), clock), None

    def solution(self, found: Findings, plan: Any, clock: Clock) -> Solution:
        """Describe the findings, and leave the values of an AC plan in the model's variables."""
        if self.model.declared.formulation.kind == "exact":
            for name, variable in self.model.keyed_variables().items():
                variable.save_value(found.values.variables[name] if found.values else None)
        solution = solution_of(self.spec, self.model, found, clock)
        if self.is_given:  # `build` may have stated its splits by selector switches.
            return with_splits_for_couplers(solution, self.model.declared.main_grid.posed)
        return solution
