"""A verified plan and a proven bound, pursued side by side."""

from collections.abc import Mapping
from typing import Any

import attrs

from powerforms.basics.files import PathLike
from powerforms.engine.routing import check_gap, cost_as_given, search_space, working
from powerforms.engine.run import Progress, Run
from powerforms.errors import warn_of_no_effect
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation, as_formulation
from powerforms.formulations.own_hooks import ignored_hooks
from powerforms.problems.base import Problem, instantiate
from powerforms.reductions.spec import ModelSpec
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock, DefaultSeconds, limited
from powerforms.solvers.program import Tuning
from powerforms.studies.diagnose import with_diagnosis
from powerforms.studies.saved_plan import plan_from


def certify(
    problem: type[Problem] | Problem,
    network: Any = None,
    *,
    time_limit: float | None = DefaultSeconds(60),
    work_limit: float | None = None,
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
    tuning = Tuning(solver_options, bool(verbose))
    check_gap(gap)
    with limited(time_limit, work_limit) as clock:
        with working(executor, workers) as pool:
            pool.warm_up()
            stated = instantiate(problem, network, options)
            exact, chosen, notes = _formulations(stated, formulation and as_formulation(formulation))
            warn_of_no_effect(ignored_hooks(exact), stacklevel=2)
            spec = ModelSpec(attrs.evolve(stated, formulation=exact))
            space = search_space(spec, tuning, clock)
            as_given = cost_as_given(space, clock)
            notes += as_given.notes
            saved = None if start is None else plan_from(space, start, clock, notes)
            run = Run(space, clock, pool, seed=seed, gap=gap, start=saved, relaxation=chosen, progress=progress)
            found = run.execute()
            found = attrs.evolve(found, as_given=as_given.as_given, notes=[*notes, *found.notes])
            solution = space.solution(found, run.best, clock)
        return with_diagnosis(spec.varied(baseline=space.spec.baseline), solution, Clock(clock.left), space.model)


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
