"""A verified plan and a proven bound, pursued side by side."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from powerforms.bounds.bounding import Bounding
from powerforms.clock import Clock, interruptible
from powerforms.files import PathLike
from powerforms.formulations.ac_polar import ACPolar
from powerforms.parallel import Pool, Shared
from powerforms.problems.base import Problem, check_gap, instantiate
from powerforms.scheduling import Batches, run_jobs
from powerforms.search.job import Search
from powerforms.solution import Solution, relative_gap
from powerforms.studies.diagnose import with_diagnosis
from powerforms.studies.saved_plan import plan_from

Progress = Callable[[float, float | None, float | None], None]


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
    **options: Any,
) -> Solution:
    """An AC-feasible plan, a proven lower bound, and the gap between them.

    `problem` is a class such as `OTS`, which gets `network` and `options`, or an instance, whose formulation is
    ignored. The run ends at `gap`, after `time_limit` seconds, on Ctrl-C, or when neither side can improve, and
    returns the best that it has verified and proven by then.

    `start` is an earlier result or its file. Its plan is checked against the network; its bound is not taken over.
    `progress` is called now and then with the seconds elapsed, the best cost and the bound.
    """
    clock = Clock(time_limit)
    check_gap(gap)
    with interruptible(), Pool(executor, workers) as pool:
        pool.warm_up()
        exact = attrs.evolve(instantiate(problem, network, options), formulation=ACPolar())
        exact.build()  # an error in the problem shows here, and not in a worker
        search = Search(Shared(exact._bench), exact._walk, clock, pool.size, seed)
        if start is not None:
            search.offer(plan_from(exact, start, clock))
        bounding = Bounding(exact._unrestricted(), search, clock, gap, pool.size)
        history: list[list[float | None]] = []

        def state() -> tuple[float | None, float]:
            cost = search.cost
            return cost, bounding.bound if cost is None else min(cost, bounding.bound)

        def finished() -> bool:
            cost, bound = state()
            search.bound = bound
            now = [cost, bound if np.isfinite(bound) else None]
            if now != (history[-1][1:] if history else [None, None]):
                history.append([round(clock.elapsed, 3), *now])
            if progress:
                progress(clock.elapsed, *now)
            if cost is not None and relative_gap(cost, bound) <= gap and search.started:
                search.wind_up()
                return search.is_tidy
            return bound == np.inf

        notes = run_jobs(pool, [search, Batches(bounding.steps(), lambda: bounding.share)], clock, finished)
        finished()
        (best, at_start), bound = search.outcome, state()[1]
        if best is None and bound < np.inf:
            notes.append("No feasible point was found, and none was proven not to exist.")
        fields = exact._extra_fields(best, at_start)
        solution = exact._unrestricted()._solution(best, bound, gap, clock, notes, history=history, **fields)
        return with_diagnosis(exact, solution, Clock(clock.left + 0.04 * clock.limit))
