"""Solve a problem whose buses may be split, on networks that each have a few second busbars."""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

from powerforms.engine.bounding.plan_check import checked_bound, credible, seconds_to_set_aside
from powerforms.engine.bounding.splits import SplitBounding, is_ours
from powerforms.engine.convex import priced_in_ac, solve_convex
from powerforms.engine.convex_check import with_bound_checked
from powerforms.engine.exact import SEARCH_SECONDS
from powerforms.engine.findings import Findings, solution_of, violated_before
from powerforms.engine.heuristics.ac_model import VerifiedPlan
from powerforms.engine.heuristics.secure_model import compile_ac, fallback_plan
from powerforms.engine.heuristics.splits.plans import SplitModels, SplitPlan
from powerforms.engine.heuristics.splits.search import SplitSearch
from powerforms.engine.heuristics.starts import Start, solve_from
from powerforms.engine.secure import with_baseline
from powerforms.errors import InputError, some
from powerforms.formulations.base import Formulation
from powerforms.model.model import Model
from powerforms.network.busbars import with_couplers
from powerforms.network.caveats import Caveat
from powerforms.network.stations import Station, split_notes
from powerforms.reductions.spec import ModelSpec
from powerforms.results.solution import Solution, relative_gap
from powerforms.results.splits import with_splits_for_couplers
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Job, run_jobs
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
    preventive = attrs.evolve(models, spec=spec.varied(remedied=False))
    return attrs.evolve(models, scope=None if declared.security.corrective_actions else limited, preventive=preventive)


def solve_splitting(
    models: SplitModels, pool: Pool, clock: Clock, solver: str | None, gap: float, seed: int
) -> Solution:
    """In the problem's own formulation."""
    if models.spec.problem.formulation.kind != "exact":
        return solve_with_selectors(models, solver, gap, clock)
    if solver not in (None, "ipopt"):
        raise InputError(f"the solver for the AC model is ipopt, not {solver!r}")
    return search_splits(models, pool, clock, seed)


def search_splits(
    models: SplitModels,
    pool: Pool,
    clock: Clock,
    seed: int,
    *,
    gap: float | None = None,
    relaxation: Formulation | None = None,
    start: SplitPlan | None = None,
    progress: Callable[[float, float | None, float | None], None] | None = None,
) -> Solution:
    """The best plan in AC. With a `gap`, a bound is sought beside it."""
    if gap is None and clock.limit == np.inf:
        clock.limit = SEARCH_SECONDS
    with_taps_as_given = _cost_with_taps_as_given(models, clock)
    search = SplitSearch(models, clock, pool.size, seed, start)
    bounding = None if gap is None else SplitBounding(models, search, clock, gap, pool.size, relaxation)
    history: list[list[float | None]] = []

    def bound() -> float:
        return credible(bounding.bound if bounding else -np.inf, search.best.found if search.best else None)

    def finished() -> bool:
        now = [search.best.value if search.best else None, bound() if np.isfinite(bound()) else None]
        if now != (history[-1][1:] if history else [None, None]):
            history.append([round(clock.elapsed, 3), *now])
        if progress:
            progress(clock.elapsed, *now)
        if search.best and gap is not None and relative_gap(search.best.value, bound()) <= gap:
            search.wind_up()
            return search.is_finished
        return search.started and bound() == np.inf

    jobs: list[Job] = [search, *(bounding.jobs() if bounding else ())]
    spare = seconds_to_set_aside([models.spec.problem.network], clock) if bounding else 0.0
    with clock.ending_early(spare):
        notes = run_jobs(pool, jobs, clock, finished)
    finished()
    notes += bounding.notes if bounding else []
    proof: dict[str, Any] = {} if gap is None else {"bound": bound(), "gap": gap}
    fallback = None if search.best else fallback_plan(models.on(models.network({})))
    spec, model, found = _findings(models, search, fallback, clock, notes, history, proof)
    if bounding and (best := search.best):
        found = found.with_checked(checked_bound(bounding.bound, best.found, partial(bounding.miss_of, best), clock))
    elif bounding:
        found = found.with_checked(checked_bound(bounding.bound, fallback, lambda _: None, clock))
    return _reported(spec, model, attrs.evolve(found, as_given=with_taps_as_given), clock)


def _cost_with_taps_as_given(models: SplitModels, clock: Clock) -> float | None:
    """Where taps may move, the search's own plan without actions is not the grid as given."""
    if not models.moves_taps:
        return None
    ac = compile_ac(models.on(models.network({})).varied(as_given=True))
    ac.clock = Clock(clock.left / 8)
    plan = solve_from(ac, Start())[0]
    return plan.value if plan else None


def _findings(
    models: SplitModels,
    search: SplitSearch,
    fallback: VerifiedPlan | None,
    clock: Clock,
    notes: list[str],
    history: list,
    proof: dict[str, Any],
) -> tuple[ModelSpec, Model, Findings]:
    """On the model in which the best plan was found."""
    best, latest = search.best, search.latest
    spec = models.on(models.network(best.couplers if best else {}))
    values = best.whole if best else fallback.values if fallback else None
    if values is None and latest is not None:
        latest.first = search.first
        notes = Findings.of_search(latest, clock, notes, history, **proof).notes
    fields = {"history": history, "all_closed": search.as_given, **violated_before(search.first)}
    found = Findings(values=values, bounded=bool(proof), worths=search.worths, notes=notes, fields=fields, **proof)
    return spec, spec.build(), found


def solve_with_selectors(models: SplitModels, solver: str | None, gap: float, clock: Clock) -> Solution:
    """In a convex formulation, with a binary for each feeder of each station."""
    name = type(models.spec.problem.formulation).__name__
    if not is_ours(models.spec.problem):
        raise InputError(f"a problem of your own can split buses in AC or in certify, not in a solve with {name}")
    if any(station.yard for station in models.stations.values()):
        raise InputError(f"node-breaker stations can be split in AC or in certify, not in a solve with {name}")
    spec = models.on(network := models.network(dict.fromkeys(models.stations)))
    model = spec.varied(reduced=True).build()
    if model.declared.security.level == "best-effort" or model.declared.security.corrective_actions:
        raise InputError(
            f"with 'best-effort' or remedies, buses can be split in AC or in certify, not in a solve with {name}"
        )
    whole = solve_convex(spec, model, solver, gap, models.tuning, Clock(_FOR_ASSIGNMENTS * clock.left))
    closed = whole.values.point.closed if whole.values else network.closed_as_given
    splits = {
        each.station.at: (False, *closed[each.selectors[1]].tolist())
        for each in network.given.busbars
        if not closed[each.coupler]
    }
    spec = models.on(models.network(splits))
    model = spec.varied(reduced=True).build()
    found = whole
    if whole.values:
        found = priced_in_ac(spec, model, solve_convex(spec, model, solver, gap, models.tuning, clock), clock)
        found = attrs.evolve(found, bound=min(whole.bound, found.values.objective if found.values else np.inf))
    return _reported(spec, model, with_bound_checked(spec, None, found, clock), clock)


def _reported(spec: ModelSpec, model: Model, found: Findings, clock: Clock) -> Solution:
    return with_splits_for_couplers(solution_of(spec, model, found, clock), model.declared.main_grid.posed)
