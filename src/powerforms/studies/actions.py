"""How much the first few switching actions give."""

from typing import Any, Unpack

import attrs
import numpy as np
import pandas as pd

from powerforms.engine.findings import Findings, solution_of
from powerforms.engine.heuristics.alternatives import best_single_actions, first_plan
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.heuristics.splits.alternatives import best_single_splits
from powerforms.engine.heuristics.splits.plans import SplitPlan
from powerforms.engine.routing import check_gap, search_space, working
from powerforms.engine.splitting import SplitSpace
from powerforms.engine.verify import VerifiedPlan
from powerforms.errors import InputError
from powerforms.formats.load import NetworkSource
from powerforms.formulations.base import Formulation
from powerforms.problems.options import SwitchingOptions
from powerforms.problems.ots import OTS
from powerforms.reductions.spec import ModelSpec
from powerforms.results.actions import splits_in_any_state
from powerforms.results.solution import Solution, relative_gap
from powerforms.runtime.clock import (
    Clock,
    DefaultSeconds,
    interrupted,
    limited,
    time_limit_in_force,
)
from powerforms.runtime.parallel import Pool
from powerforms.runtime.progress import progress_bar
from powerforms.runtime.scheduling import Batches, Steps, run_jobs
from powerforms.runtime.shipping import Shared
from powerforms.solvers.program import Tuning
from powerforms.studies.certify import certify

COLUMNS = [
    "actions",
    "rank",
    "status",
    "objective",
    "saving",
    "lower_bound",
    "gap",
    "open_branches",
    "closed_branches",
    "seconds",
    "split_buses",
]
ALTERNATIVES = 10


class _SweepOptions(SwitchingOptions, total=False):
    formulation: Formulation | type[Formulation]


def sweep_actions(
    network: NetworkSource,
    max_open: int = 5,
    *,
    time_limit: float | None = DefaultSeconds(60),
    work_limit: float | None = None,
    gap: float = 1e-3,
    seed: int = 0,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
    **options: Unpack[_SweepOptions],
) -> pd.DataFrame:
    """Certify the best plan with at most 0, 1, ... `max_open` switching actions.

    Parameters
    ----------
    network : Network, path, str, pandapower net, pypowsybl network or dict
        The grid, as anything that `powerforms.load` takes.
    max_open : int, default 5
        The number of actions of the last plan. With `closable` or `splittable`, closings and splits count too.
    time_limit : float, optional
        Seconds of wall clock for each plan. The default is 60, or no limit if `work_limit` is given.
    work_limit : float, optional
        A limit in units of counted work, each about a second. With one worker, the run then repeats exactly.
    gap : float, default 0.001
        The relative gap between a plan and its bound at which to stop.
    seed : int, default 0
        The seed of the search.
    progress : bool, default True
        Whether to show a progress bar.
    workers : int, optional
        The most processes to use. The default is one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the tasks, in place of local processes.
    **options
        Further options of `OTS`, such as `security`.

    Returns
    -------
    DataFrame
        A row with `rank` 1 for each number of actions. The row of the best single action is followed by the next best
        single actions that save anything, up to rank 10. With `splittable`, the last column is `split_buses`.

    Examples
    --------
    >>> import powerforms as pf
    >>> table = pf.sweep_actions("pglib_opf_case5_pjm", 1, work_limit=1, workers=1, progress=False)
    >>> table[table["rank"] == 1].actions.tolist()
    [0, 1]
    """
    running = {
        "time_limit": time_limit,
        "work_limit": work_limit,
        "gap": gap,
        "seed": seed,
        "workers": workers,
        "executor": executor,
    }
    return swept_actions(network, max_open, progress=progress, **running, **options)[0]


def swept_actions(
    network: Any,
    max_open: int = 5,
    *,
    time_limit: float | None,
    work_limit: float | None = None,
    gap: float = 1e-3,
    seed: int,
    progress: bool = True,
    workers: int | None,
    executor: Any,
    **options: Any,
) -> tuple[pd.DataFrame, Solution]:
    """Return the table of `sweep_actions`, and the last result that has a plan, if any has."""
    time_limit = time_limit_in_force(time_limit, work_limit)
    check_gap(gap)
    if not isinstance(max_open, int) or max_open < 0:
        raise InputError(f"max_open must be a whole number, zero or more, not {max_open!r}")
    problem = OTS(network, **options)
    best: list[Solution] = []
    singles: list[Solution] = []
    may_split = problem.splittable is not None
    with working(executor, workers) as pool:
        for count in progress_bar(range(max_open + 1), wanted=progress, unit="plan"):
            name = "max_actions" if problem.network.given.open or may_split else "max_open"
            stated = getattr(problem, name)
            restricted = attrs.evolve(problem, **{name: count if stated is None else min(count, stated)})
            with limited(time_limit, work_limit) as clock:
                if count == 1:
                    singles = _single_actions(restricted, pool, Clock(clock.left / 2))
                plans = [plan for plan in (*best, *singles[:1]) if plan.objective is not None]
                start = min(plans, key=lambda plan: plan.objective or 0, default=None)
                settings = {"gap": gap, "seed": seed, "workers": workers, "executor": executor}
                found = certify(restricted, time_limit=clock.left, start=start, **settings)
            best.append(attrs.evolve(found, seconds=clock.wall_seconds))
            if interrupted.is_set():
                break
    table = _table(best, singles)
    table = table if may_split else table.drop(columns="split_buses")
    return table, next((plan for plan in reversed(best) if plan.objective is not None), best[-1])


def _single_actions(problem: OTS, pool: Pool, clock: Clock) -> list[Solution]:
    """Return the cheapest plans that take one action each. Of the splits of one bus, only the best is listed."""
    space = search_space(ModelSpec(problem), Tuning(), clock)
    source: Shared = Shared(compile_ac, space.spec)
    switchings: list[VerifiedPlan] = []
    splits: list[SplitPlan] = []

    def steps() -> Steps:
        (first,) = yield [(first_plan, source, clock)]
        share = Clock(clock.left / 2) if isinstance(space, SplitSpace) else clock
        found = yield [
            (best_single_actions, source, first, ALTERNATIVES, number, pool.size, share) for number in range(pool.size)
        ]
        switchings.extend(plan for part in found for plan in part or ())
        if first and isinstance(space, SplitSpace):
            yield from best_single_splits(space.models, space.start_from(first, space.spec), splits, clock)

    job = Batches(steps())
    run_jobs(pool, [job], clock, lambda: False)
    job.conclude()
    solutions = []
    plans: list[VerifiedPlan | SplitPlan] = [*switchings, *splits]
    for plan in sorted(plans, key=lambda plan: plan.value)[:ALTERNATIVES]:
        if isinstance(plan, SplitPlan):
            solutions.append(space.solution(Findings(values=plan.found.values), plan, clock))
        else:
            solutions.append(solution_of(space.spec, space.model, Findings(values=plan.values), clock))
    return solutions


def _in_any_period(plan: Solution, key: str) -> str:
    """Return the ids that a plan lists under this key in any of its periods, separated by spaces."""
    ids = (label for tables in (plan, *plan.states.values()) for label in getattr(tables, key))
    return " ".join(map(str, dict.fromkeys(ids)))


def _table(best: list[Solution], singles: list[Solution]) -> pd.DataFrame:
    """Return the table with the best plan for each number of actions, and the alternatives for a single action."""
    given = best[0].objective
    rows = []
    bounds = [-np.inf if plan.lower_bound is None else plan.lower_bound for plan in best]
    for count, plan in enumerate(best):
        bound = max(bounds[count:])  # a lower bound for more actions is also valid for fewer
        others = [other for other in singles if count == 1 and not other.actions.action.equals(plan.actions.action)]
        for rank, each in enumerate([plan, *others][:ALTERNATIVES], 1):
            cost = each.objective
            proven = rank == 1 and bound > -np.inf
            rows.append(
                {
                    "actions": count,
                    "rank": rank,
                    "status": each.status,
                    "objective": cost,
                    "saving": None if given is None or cost is None else given - cost,
                    "lower_bound": bound if proven else None,
                    "gap": relative_gap(cost, bound) if proven and cost is not None else None,
                    "open_branches": _in_any_period(each, "open_branches"),
                    "closed_branches": _in_any_period(each, "closed_branches"),
                    "seconds": each.seconds if rank == 1 else None,
                    "split_buses": " ".join(str(split.bus) for split in splits_in_any_state(each)),
                }
            )
    table = pd.DataFrame(rows, columns=COLUMNS)
    return table.astype(dict.fromkeys(("objective", "saving", "lower_bound", "gap", "seconds"), float))
