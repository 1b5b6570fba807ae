"""Solve a problem whose buses may be split, on networks that each have a few second busbars."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from powerforms.engine.bounding.method import BoundingMethod, Incumbent
from powerforms.engine.bounding.splits import split_bounding_methods
from powerforms.engine.convex import priced_in_ac, solve_convex
from powerforms.engine.convex_check import with_bound_checked
from powerforms.engine.findings import Findings, solution_of
from powerforms.engine.heuristics.secure_model import fallback_plan
from powerforms.engine.heuristics.splits.plans import SplitModels, SplitPlan, UnsplitState
from powerforms.engine.heuristics.splits.search import SplitSearch
from powerforms.engine.secure import with_baseline
from powerforms.engine.verify import VerifiedPlan
from powerforms.errors import InputError
from powerforms.formulations.base import Formulation
from powerforms.model.model import Model
from powerforms.model.plan import Splits
from powerforms.network.actions import Split
from powerforms.network.busbars import assignment_in, assignments_of, selected_splits
from powerforms.reductions.couplers import Couplers, RelaxedSelectors, Selectors, stations_of
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.standard import WithoutCorrectiveActions
from powerforms.reductions.symmetry import OrderedCircuits
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.security.scope import Scope
from powerforms.solvers.program import Tuning

# The choice of splits gets this share of a convex solve's time. The rest is for tidying and pricing the plan.
_FOR_ASSIGNMENTS = 0.8


class SplitSpace:
    """The plans of a problem whose buses may be split. Each model of the search holds the couplers of a few splits.

    `posed` is what `spec.declare` returns. The space's own `spec` and `model` have no couplers at all.
    """

    has_choices = True

    def __init__(self, spec: ModelSpec, posed: Model, tuning: Tuning, clock: Clock) -> None:
        self._posed = posed
        self._notes: list[str] = []
        no_couplers = Couplers(notes=tuple(posed.declared.splittable.notes))
        no_couplers.require(posed)
        stations = stations_of(posed)
        security = posed.declared.security
        if spec.problem.bounds is not None:  # This refuses bounds that were found for other data.
            spec.reduced_by(RelaxedSelectors.of(stations)).declare()
        if security.corrective_actions:
            network = spec.problem.network
            spec = spec.varied(network=attrs.evolve(network, given=attrs.evolve(network.given, stations=stations)))
        unsplit = spec.reduced_by(no_couplers)
        self.model = unsplit.build()
        self.spec = with_baseline(unsplit, self.model, clock)
        has_limits = security.level in ("no-worse", "strict")
        states = {
            grid.name: UnsplitState(grid.posed, grid.adjustable, Scope.of(grid) if has_limits else None)
            for grid in self.model.declared.posed_grids
        }
        by_position = {station.at: station for station in stations}
        models = SplitModels(spec.varied(baseline=self.spec.baseline), by_position, states, tuning, no_couplers.notes)
        self.models = _with_preventive_models(models, security.corrective_actions) if security.has_remedies else models

    def search(self, clock: Clock, pool: Pool, seed: int, start: Any, is_thorough: bool) -> SplitSearch:
        """Set up the large neighbourhood search."""
        return SplitSearch(self.models, clock, pool.size, seed, start)

    def spec_for(self, splits: Sequence[Split]) -> ModelSpec:
        """Return the specification of the model that has a coupler for each of these splits, in their order."""
        network, stations = self.models.spec.problem.network, self.models.stations
        positions = [station.at for station, _ in assignments_of(network, splits)]
        if not stations.keys() >= {*positions}:
            raise InputError("the saved result splits a bus that this problem does not allow to be split")
        if len({*positions}) < len(positions):
            raise InputError("the saved result splits one bus in two ways, but a station has only one arrangement")
        pairs = zip(positions, splits, strict=True)
        return self.models.spec_with({at: assignment_in(stations[at], split, network) for at, split in pairs})

    def start_from(self, plan: VerifiedPlan, spec: ModelSpec) -> SplitPlan:
        """Return the plan in the form that fits every model of the search."""
        return SplitPlan.verified(plan, spec.problem.network)

    def fallback_plan(self) -> SplitPlan | None:
        """Verify the baseline, which is a plan under "best-effort"."""
        plan = fallback_plan(self.spec, self.model)
        return self.start_from(plan, self.spec) if plan else None

    def bounding_methods(
        self, incumbent: Incumbent, clock: Clock, gap: float, workers: int, chosen: Formulation | None
    ) -> list[BoundingMethod]:
        """Set up the relaxations that hold every split."""
        return split_bounding_methods(self.models, self._posed, incumbent, clock, gap, workers, chosen, self._notes)

    def solve_convex(self, solver: str | None, gap: float, clock: Clock) -> tuple[Findings, Splits]:
        """Solve the model with a binary for each feeder, and then value its splits in a model with their couplers."""
        models, selectors = self.models, Selectors.of(self.models.stations.values())
        selectors.require(self._posed)
        whole_spec = models.reduced_by(selectors)
        whole_model = whole_spec.reduced_by(OrderedCircuits()).build()
        share = Clock(_FOR_ASSIGNMENTS * clock.left)
        found = whole = solve_convex(whole_spec, whole_model, solver, gap, models.tuning, share)
        statuses = [grid.point.closed for grid in whole.values.grids.values()] if whole.values else []
        splits = {station.at: moved for station, moved in selected_splits(whole_spec.problem.network, statuses)}
        spec = models.spec_with(splits)
        if whole.values:
            model = spec.reduced_by(OrderedCircuits()).build()
            found = priced_in_ac(spec, model, solve_convex(spec, model, solver, gap, models.tuning, clock), clock)
            bound = min(whole.model_bound, found.values.objective if found.values else np.inf)
            found = found.with_model_bound(bound, whole_spec, whole_model)
        return with_bound_checked(spec, None, found, clock), splits

    def solution(self, found: Findings, plan: SplitPlan | Splits | None, clock: Clock) -> Solution:
        """Describe the findings in the model that has the plan's couplers, with a split for each open one."""
        splits = plan.couplers if isinstance(plan, SplitPlan) else plan or {}
        spec = self.models.spec_with(splits)
        model = spec.build()
        # The only bound that is still added is that of a copper plate, which no choice of couplers restricts.
        spec = spec.varied(reductions=self.models.spec.reductions, bounds=self.models.spec.problem.bounds)
        solution = solution_of(spec, model, attrs.evolve(found, notes=[*found.notes, *self._notes]), clock)
        return self.models.couplers(splits).invert((solution, model.declared.main_grid.posed))


def _with_preventive_models(models: SplitModels, corrective_actions: int | None) -> SplitModels:
    """Add the models without corrective actions. Where those may switch, the ranking ignores the contingencies."""
    preventive = attrs.evolve(models, spec=models.spec.reduced_by(WithoutCorrectiveActions()))
    states = models.states
    if corrective_actions:
        states = {name: attrs.evolve(state, scope=None) for name, state in states.items()}
    return attrs.evolve(models, states=states, preventive=preventive)
