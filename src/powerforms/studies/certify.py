"""A verified plan and a proven bound, pursued side by side."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.basics.files import PathLike
from powerforms.engine.bounding.bounding import Bounding
from powerforms.engine.bounding.choice import relaxation_for
from powerforms.engine.bounding.lifting import Miss
from powerforms.engine.bounding.plan_check import checked_bound, credible, miss_of_plan, seconds_to_set_aside
from powerforms.engine.findings import Findings, solution_of
from powerforms.engine.heuristics.preventive import search_for
from powerforms.engine.heuristics.secure_model import compile_ac, fallback_plan
from powerforms.engine.routing import check_gap, cost_as_given, working
from powerforms.engine.secure import with_baseline
from powerforms.engine.splitting import search_splits, split_models
from powerforms.errors import warn_of_no_effect
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation, as_formulation
from powerforms.formulations.own_hooks import ignored_hooks
from powerforms.levers.splitting import NeedsBusbars
from powerforms.problems.base import Problem, instantiate
from powerforms.reductions.spec import ModelSpec
from powerforms.results.solution import Solution, relative_gap
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Batches, run_jobs
from powerforms.runtime.shipping import Shared
from powerforms.solvers.program import Tuning
from powerforms.studies.diagnose import with_diagnosis
from powerforms.studies.saved_plan import plan_from
from powerforms.studies.saved_splits import split_plan_from

log = logging.getLogger("powerforms")

Progress = Callable[[float, float | None, float | None], None]

_BEFORE_DIAGNOSIS = 0.75  # the share of the time after which a search without any plan gives up


def certify(
    problem: type[Problem] | Problem,
    network: Any = None,
    *,
    time_limit: float | None = 60,
    gap: float = 1e-3,
    start: Solution | PathLike | None = None,
    progress: Progress | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Any = None,
    formulation: Formulation | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
    **options: Any,
) -> Solution:
    """An AC-feasible plan, a proven lower bound, and the gap between them.

    `problem` is a class such as `OTS`, which gets `network` and `options`, or an instance. The run ends at `gap`,
    after `time_limit` seconds, on Ctrl-C, or when neither side can improve, and returns the best that it has
    verified and proven by then.

    `start` is an earlier result or its file. Its plan is checked against the network; its bound is not taken over.
    `progress` is called now and then with the seconds elapsed, the best cost and the bound. An exact `formulation`
    finds the plan, and a relaxation the bound, in place of our own choice. `solver_options` and `verbose` go to Ipopt.
    """
    clock, tuning = Clock(time_limit), Tuning(solver_options, bool(verbose))
    check_gap(gap)
    with working(executor, workers) as pool:
        pool.warm_up()
        stated = instantiate(problem, network, options)
        exact, chosen, notes = _formulations(stated, formulation and as_formulation(formulation))
        warn_of_no_effect(ignored_hooks(exact), stacklevel=2)
        spec = ModelSpec(attrs.evolve(stated, formulation=exact))
        try:
            model = spec.build()  # an error in the problem shows here, and not in a worker
        except NeedsBusbars as needed:
            models = split_models(spec, needed.stations, tuning, clock)
            saved = None if start is None else split_plan_from(models, start, clock, notes)
            split = search_splits(models, pool, clock, seed, gap=gap, relaxation=chosen, start=saved, progress=progress)
            split = attrs.evolve(split, notes=[*split.notes, *notes])
            return with_diagnosis(spec, split, Clock(clock.left))
        spec = with_baseline(spec, model, clock)
        as_given = cost_as_given(spec, model, clock)
        notes += as_given.notes
        search = search_for(spec, model, tuning, Shared(compile_ac, spec, tuning), clock, pool.size, seed)
        search.try_the_usual_starts()
        if start is not None:
            search.offer(plan_from(spec, start, clock, notes))
        relaxation = relaxation_for(spec, model, chosen)
        bounding = Bounding(relaxation, search, clock, gap, pool.size)
        history: list[list[float | None]] = []

        def finished() -> bool:
            cost, search.bound = search.cost, credible(bounding.bound, search.best)
            now = [cost, search.bound if np.isfinite(search.bound) else None]
            if now != (history[-1][1:] if history else [None, None]):
                history.append([round(clock.elapsed, 3), *now])
            if progress:
                progress(clock.elapsed, *now)
            if search.first is None:
                return False
            if cost is None:
                return (
                    search.bound == np.inf or search.first.unbounded or clock.elapsed > _BEFORE_DIAGNOSIS * clock.limit
                )
            if relative_gap(cost, search.bound) <= gap:
                search.wind_up()
                return search.is_finished
            return False

        def find_miss(time: Clock) -> Miss | None:
            assert search.best is not None
            return miss_of_plan(bounding.root_spec(search.best.value), search.best, time)

        with clock.ending_early(seconds_to_set_aside((grid.posed for grid in model.declared.grids), clock)):
            notes += run_jobs(pool, [search, Batches(bounding.steps(), lambda: bounding.share)], clock, finished)
        search.log_outcome()
        if search.best is None:
            search.offer(fallback_plan(spec))
        finished()
        checked = checked_bound(bounding.bound, search.best, find_miss, clock)
        log.info("Bound ended: %s.", _in_words(checked.value))
        found = Findings.of_search(
            search, clock, notes, history, bound=checked.value, gap=gap, as_given=as_given.as_given
        ).with_checked(checked)
        solution = solution_of(attrs.evolve(spec, problem=relaxation.spec.problem), model, found, clock)
    return with_diagnosis(spec, solution, Clock(clock.left), model)


def _formulations(problem: Problem, chosen: Formulation | None) -> tuple[Formulation, Formulation | None, list[str]]:
    """The one for the plan, the one for the bound if the user has chosen it, and a note on one that is not used."""
    if chosen is not None and chosen.kind != "approximation":
        return (
            (chosen, None, [])
            if chosen.kind == "exact"
            else (ACPolar(), chosen, [f"The bound is from {type(chosen).__name__}."])
        )
    unused = chosen or problem.formulation
    advice = (
        "it gives neither a plan nor a bound" if unused.kind == "approximation" else "pass it as formulation= to use it"
    )
    return ACPolar(), None, [f"certify did not use {type(unused).__name__}: {advice}."] * (type(unused) is not ACPolar)


def _in_words(bound: float) -> str:
    if np.isfinite(bound):
        return f"no plan costs less than {bound:.8g}"
    return "no plan exists" if bound > 0 else "none was proven"
