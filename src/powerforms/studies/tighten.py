"""Optimisation-based bound tightening."""

import logging
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from powerforms.basics.validators import as_tuple
from powerforms.engine.bounding.narrowing import (
    narrowing_share,
    probe_all,
    range_targets,
    status_targets,
    widest_bounds,
)
from powerforms.engine.bounding.prober import Prober, Target
from powerforms.engine.bounding.settings import BOUND
from powerforms.engine.routing import working
from powerforms.errors import InputError
from powerforms.model.bounds import Bounds
from powerforms.network import graph
from powerforms.problems.base import Problem
from powerforms.reductions.couplers import exact_statement
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock, limited
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Batches, Steps, run_jobs
from powerforms.runtime.shipping import Shared

log = logging.getLogger("powerforms")

_KINDS = {"voltage": "voltage", "angle": "angle", "status": "open", "cycles": "cycle"}


def tighten(
    problem: Problem,
    *,
    cutoff: float | None = None,
    rounds: int = 10,
    targets: Iterable[str] = ("voltage", "angle", "status", "cycles"),
    time_limit: float | None = None,
    work_limit: float | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Bounds:
    """Tighten the limits of a problem to the ranges that its relaxation allows at a cost of at most `cutoff`.

    This is optimisation-based bound tightening (OBBT). Each round minimises and maximises every voltage magnitude, and
    every angle difference given that its branch is closed. It also finds the branches that must stay closed or open,
    and the short cycles that cannot be all closed. The rounds end early when one narrows the ranges by less than 0.5%.

    Parameters
    ----------
    problem : Problem
        A problem whose formulation is a relaxation, such as `OPF(network, SOC())`.
    cutoff : float, optional
        The greatest cost of interest, usually that of a known plan. By default the bounds hold at any cost.
    rounds : int, default 10
        The most rounds to run.
    targets : list of {"voltage", "angle", "status", "cycles"}, optional
        What to tighten. The default is all four.
    time_limit : float, optional
        Seconds of wall clock. By default there is no limit.
    work_limit : float, optional
        A limit in units of counted work, each about a second. With one worker, the run then repeats exactly.
    workers : int, optional
        The most processes to use. The default is one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the tasks, in place of local processes.

    Returns
    -------
    Bounds
        The tightened limits, to be passed to the problem as `bounds=`. They are valid even if the run stopped early.

    Examples
    --------
    >>> import powerforms as pf
    >>> problem = pf.OPF("pglib_opf_case3_lmbd", pf.SOC())
    >>> bounds = pf.tighten(problem, rounds=1, targets=["voltage"], workers=1)
    >>> bool((bounds.vm_min >= problem.network.buses.vm_min).all())
    True
    """
    kinds = as_tuple(targets if isinstance(targets, str) else list(targets))
    if not isinstance(problem, Problem) or problem.formulation.kind != "relaxation":
        raise InputError("tightening needs a problem with a relaxation, such as powerforms.OPF(net, powerforms.SOC())")
    if not set(kinds) <= set(_KINDS):
        raise InputError(f"the targets are drawn from {', '.join(_KINDS)}, not {kinds}")
    if cutoff is not None and not cutoff > -np.inf:
        raise InputError(f"the cutoff must be a cost, not {cutoff!r}")
    if not isinstance(rounds, int) or rounds < 0:
        raise InputError(f"rounds must be a whole number, zero or more, not {rounds!r}")
    with limited(time_limit, work_limit) as clock, working(executor, workers) as pool:
        bounds, notes = _in_rounds(problem, cutoff, rounds, kinds, pool, clock)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return bounds


def _in_rounds(
    problem: Problem, cutoff: float | None, rounds: int, kinds: tuple[str, ...], pool: Pool, clock: Clock
) -> tuple[Bounds, list[str]]:
    """Return the tightened bounds, and notes on any tasks that failed."""
    spec = ModelSpec(problem)
    model = spec.declare()
    if model.declared.splittable:
        spec = exact_statement(spec, model)
        model = spec.declare()
    bounds = widest_bounds(spec.problem, spec.complete(model), np.inf if cutoff is None else float(cutoff))

    def steps() -> Steps:
        nonlocal bounds
        for number in range(1, rounds + 1):
            before = bounds
            candidates = status_targets(bounds) + range_targets(bounds) + _cycle_targets(bounds)
            wanted = {_KINDS[kind] for kind in kinds}
            targets = [target for target in candidates if target.kind in wanted]
            if bounds.empty or not targets:
                return
            source = Shared(Prober, spec.varied(bounds=bounds))
            bounds = yield from probe_all(source, bounds, targets, pool.size, clock)
            narrower = narrowing_share(before, bounds)
            found = "no point is that cheap" if bounds.empty else f"the ranges are {narrower:.1%} narrower"
            log.info("Tightening, round %d: %s.", number, found)
            if narrower < BOUND.last_round:
                return

    job = Batches(steps())
    notes = run_jobs(pool, [job], clock, lambda: False)
    job.conclude()
    return bounds, notes


def _cycle_targets(bounds: Bounds) -> list[Target]:
    """Return the cycles of three or four branches that have more than one switchable branch.

    If a cycle has only one, tightening that branch's angle difference already shows whether it can close.
    """
    usable = np.flatnonzero(~bounds.opened)
    ends = bounds.network.branches.from_bus[usable], bounds.network.branches.to_bus[usable]
    cycles = [usable[cycle] for length in (3, 4) for cycle in graph.short_cycles(*ends, length)[1]]
    targets = [Target("cycle", tuple(sorted(cycle.tolist()))) for cycle in cycles if (~bounds.closed[cycle]).sum() > 1]
    return [target for target in targets if target.index not in bounds.broken_cycles]
