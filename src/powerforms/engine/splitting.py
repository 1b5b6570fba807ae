"""Solve a problem whose buses may be split, on networks that each have a few second busbars."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.engine.bounding.method import BoundingMethod, Incumbent
from powerforms.engine.bounding.splits import is_ours, split_bounding_methods
from powerforms.engine.convex import priced_in_ac, solve_convex
from powerforms.engine.convex_check import with_bound_checked
from powerforms.engine.findings import Findings, solution_of
from powerforms.engine.heuristics.secure_model import fallback_plan
from powerforms.engine.heuristics.splits.plans import SplitModels, SplitPlan, Splits
from powerforms.engine.heuristics.splits.search import SplitSearch
from powerforms.engine.secure import with_baseline
from powerforms.errors import InputError, some
from powerforms.formulations.base import Formulation
from powerforms.network.busbars import Assignment, with_couplers
from powerforms.network.caveats import Caveat
from powerforms.network.stations import Station, split_notes
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.standard import WithoutCorrectiveActions
from powerforms.reductions.symmetry import OrderedCircuits
from powerforms.results.solution import Solution
from powerforms.results.splits import with_splits_for_couplers
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.security.scope import Scope
from powerforms.solvers.program import Tuning

_FOR_ASSIGNMENTS = 0.8  # of the time of a convex solve; the rest tidies and values its plan


def split_models(spec: ModelSpec, stations: list[Station], tuning: Tuning, clock: Clock) -> SplitModels:
    """Refuses what cannot be combined with splits."""
    if spec.problem.bounds is not None:
        raise InputError("bounds from tighten do not hold once a bus is split: leave out bounds or splittable")
    if not isinstance(getattr(spec.problem, "splittable", None), tuple):  # no list names the buses
        network = spec.problem.network
        caveats = (*network.given.caveats, *(Caveat("splits", note) for note in split_notes(network)))
        spec = spec.varied(network=attrs.evolve(network, given=attrs.evolve(network.given, caveats=caveats)))
    unsplit = spec.varied(network=with_couplers(spec.problem.network, []))
    model = unsplit.build()
    declared = model.declared
    if declared.is_radial:
        raise InputError("a radial grid has no bus to split: leave out radial or splittable")
    if len(declared.posed_grids) > 1 or declared.main_grid.name:
        raise InputError("splittable does not work with several periods or states")
    if declared.security.level != "none":
        scope, at = Scope.of(declared.main_grid), {station.at for station in stations}
        if faults := [outage.id for outage in scope.outages if at.intersection(outage.buses)]:
            raise InputError(f"the outages {some(faults)} take out a bus that may be split: leave it out of splittable")
    if declared.security.corrective_actions:
        network = spec.problem.network
        spec = spec.varied(network=attrs.evolve(network, given=attrs.evolve(network.given, stations=stations)))
    stepped = declared.main_grid.adjustable.buses if declared.main_grid.adjustable else ()
    if shared := [unsplit.problem.network.buses.id[each.at] for each in stations if each.at in stepped]:
        raise InputError(
            f"{some(shared)}: a bus with a switched shunt cannot be split: leave it out of splittable or shunts"
        )
    units, stores = declared.main_grid.posed.generators, declared.main_grid.posed.given.storage
    lossy = [
        label
        for label, bus in zip(units.id, units.bus, strict=True)
        if label in stores and (stores[label].r or stores[label].x) and any(each.at == bus for each in stations)
    ]
    if lossy:
        raise InputError(f"the losses of {some(lossy)} depend on the voltage: leave its bus out of splittable")
    spec = attrs.evolve(spec, baseline=with_baseline(unsplit, model, clock).baseline)
    limited = Scope.of(declared.main_grid) if declared.security.level in ("no-worse", "strict") else None
    models = SplitModels(spec, {station.at: station for station in stations}, tuning, limited, bool(declared.taps))
    if not declared.security.has_remedies:
        return models
    preventive = attrs.evolve(models, spec=spec.reduced_by(WithoutCorrectiveActions()))
    return attrs.evolve(models, scope=None if declared.security.corrective_actions else limited, preventive=preventive)


class SplitSpace:
    """The plans of a problem whose buses may be split. Each model of the search holds the couplers of a few splits."""

    has_choices = True

    def __init__(self, models: SplitModels) -> None:
        self.models = models
        self.spec = self._spec_with({})
        self.model = self.spec.build()
        self._notes: list[str] = []

    def search(self, clock: Clock, pool: Pool, seed: int, start: Any, is_thorough: bool) -> SplitSearch:
        """Set up the large neighbourhood search."""
        return SplitSearch(self.models, clock, pool.size, seed, start)

    def fallback_plan(self) -> SplitPlan | None:
        """Verify the baseline, which is a plan under "best-effort"."""
        plan = fallback_plan(self.spec, self.model)
        return SplitPlan.of(plan, self.spec.problem.network) if plan else None

    def bounding_methods(
        self, incumbent: Incumbent, clock: Clock, gap: float, workers: int, chosen: Formulation | None
    ) -> list[BoundingMethod]:
        """Set up the relaxations that hold every split."""
        return split_bounding_methods(self.models, incumbent, clock, gap, workers, chosen, self._notes)

    def solve_convex(self, solver: str | None, gap: float, clock: Clock) -> tuple[Findings, Splits]:
        """Solve the model with a binary for each feeder, and then value its splits in a model with their couplers."""
        models, name = self.models, type(self.spec.problem.formulation).__name__
        if not is_ours(models.spec.problem):
            raise InputError(f"a problem of your own can split buses in AC or in certify, not in a solve with {name}")
        if any(station.yard for station in models.stations.values()):
            raise InputError(f"node-breaker stations can be split in AC or in certify, not in a solve with {name}")
        whole_spec = self._spec_with(dict.fromkeys(models.stations))
        whole_model, network = whole_spec.reduced_by(OrderedCircuits()).build(), whole_spec.problem.network
        security = whole_model.declared.security
        if security.level == "best-effort" or security.corrective_actions:
            raise InputError(
                f"with 'best-effort' or remedies, buses can be split in AC or in certify, not in a solve with {name}"
            )
        share = Clock(_FOR_ASSIGNMENTS * clock.left)
        found = whole = solve_convex(whole_spec, whole_model, solver, gap, models.tuning, share)
        closed = whole.values.point.closed if whole.values else network.closed_as_given
        splits = {
            each.station.at: (False, *closed[each.selectors[1]].tolist())
            for each in network.given.busbars
            if not closed[each.coupler]
        }
        spec = self._spec_with(splits)
        if whole.values:
            model = spec.reduced_by(OrderedCircuits()).build()
            found = priced_in_ac(spec, model, solve_convex(spec, model, solver, gap, models.tuning, clock), clock)
            bound = min(whole.model_bound, found.values.objective if found.values else np.inf)
            found = found.with_model_bound(bound, whole_spec, whole_model)
        return with_bound_checked(spec, None, found, clock), splits

    def solution(self, found: Findings, plan: SplitPlan | Splits | None, clock: Clock) -> Solution:
        """Describe the findings in the model that has the plan's couplers, with a split for each open one."""
        spec = self._spec_with(plan.couplers if isinstance(plan, SplitPlan) else plan or {})
        model = spec.build()
        solution = solution_of(spec, model, attrs.evolve(found, notes=[*found.notes, *self._notes]), clock)
        return with_splits_for_couplers(solution, model.declared.main_grid.posed)

    def _spec_with(self, splits: Mapping[int, Assignment | None]) -> ModelSpec:
        return self.models.on(self.models.network(splits))
