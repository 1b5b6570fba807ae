"""Search for a verified plan and prove a lower bound in one run."""

from collections.abc import Mapping
from typing import Any, Unpack

import attrs

from powerforms.basics.files import PathLike
from powerforms.engine.routing import check_gap, cost_as_given, search_space, working
from powerforms.engine.run import Progress, Run
from powerforms.errors import warn_of_no_effect
from powerforms.formats.load import NetworkSource
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation, as_formulation
from powerforms.formulations.own_hooks import ignored_hooks
from powerforms.problems.base import Problem, instantiate
from powerforms.problems.options import BuiltInOptions
from powerforms.problems.own_options import with_own_options
from powerforms.reductions.spec import ModelSpec
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock, DefaultSeconds, limited
from powerforms.solvers.program import Tuning
from powerforms.studies.diagnose import with_diagnosis
from powerforms.studies.saved_plan import plan_from


@with_own_options
def certify(
    problem: type[Problem] | Problem,
    network: NetworkSource | None = None,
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
    **options: Unpack[BuiltInOptions],
) -> Solution:
    """Find an AC-feasible plan and a proven lower bound, and narrow the gap between them.

    The run ends at `gap`, at its limit, on Ctrl-C, or when neither side can improve. It returns the best that it has
    verified and proven by then.

    Parameters
    ----------
    problem : class or Problem
        A class such as `OTS`, which gets `network` and `options`, or a problem object.
    network : Network, path, str, pandapower net, pypowsybl network or dict, optional
        The grid, as anything that `powerforms.load` takes. Leave it out with a problem object.
    time_limit : float, optional
        Seconds of wall clock. The default is 60, or no limit if `work_limit` is given.
    work_limit : float, optional
        A limit in units of counted work, each about a second. With one worker, the run then repeats exactly.
    gap : float, default 0.001
        The relative gap between the plan and the bound at which to stop.
    start : Solution or path, optional
        An earlier result to continue from. Its plan is checked against the network, and its bound is not reused.
    progress : callable, optional
        A function that is called regularly with the seconds elapsed, the best cost and the bound.
    seed : int, default 0
        The seed of the search.
    workers : int, optional
        The most processes to use. The default is one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the tasks, in place of local processes.
    formulation : Formulation, optional
        An exact formulation for the search, or a relaxation for the bound, in place of the automatic choice.
    solver_options : dict, optional
        Options for Ipopt.
    verbose : bool, default False
        Whether Ipopt prints its log.
    **options
        The options of the problem.

    Returns
    -------
    Solution
        The plan, with its `objective`, the `lower_bound` and the `gap`. Without a plan, it has a diagnosis.

    Examples
    --------
    >>> import powerforms as pf
    >>> solution = pf.certify(pf.OTS, "pglib_opf_case5_pjm", max_open=1, work_limit=1, workers=1)
    >>> solution.open_branches, solution.lower_bound <= solution.objective
    ([5], True)
    """
    tuning = Tuning(solver_options, bool(verbose))
    check_gap(gap)
    with limited(time_limit, work_limit) as clock:
        with working(executor, workers) as pool:
            pool.warm_up()
            stated = instantiate(problem, network, dict(options))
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
    """Return the formulation for the search, the user's relaxation for the bound or None, and notes on the choice."""
    if chosen is not None and chosen.kind == "exact":
        return chosen, None, []
    if chosen is not None and chosen.kind != "approximation":
        return ACPolar(), chosen, [f"The bound is from {type(chosen).__name__}."]
    unused = chosen or problem.formulation
    if type(unused) is ACPolar:
        return ACPolar(), None, []
    if unused.kind == "approximation":
        advice = "it gives neither a plan nor a bound"
    else:
        advice = "pass it as formulation= to use it"
    return ACPolar(), None, [f"certify did not use {type(unused).__name__}: {advice}."]
