"""Optimisation-based bound tightening: minimise and maximise each quantity over the relaxation, under the cutoff.

Unlike in the textbook method, a round is short and takes only the most useful limits. The root solve after it shows
where to continue.
"""

import itertools
from collections.abc import Generator
from typing import Any

import attrs
import numpy as np

from powerforms.engine.bounding.context import Context
from powerforms.engine.bounding.narrowing import joined, narrowed, narrowing_share
from powerforms.engine.bounding.priorities import Request, TighteningQueue
from powerforms.engine.bounding.prober import probe
from powerforms.engine.bounding.settings import BOUND
from powerforms.engine.bounding.subproblem import Subproblem
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Call


def has_time_for_rounds(context: Context, problem: Subproblem) -> bool:
    """Return whether enough rounds of tightening fit in the time limit. A strong subproblem always qualifies."""
    return problem.strong or BOUND.least_rounds * BOUND.round_solves * problem.root.seconds < context.clock.limit


def tighten(context: Context, problem: Subproblem, seconds: float) -> Generator[list[Call], list[Any], bool]:
    """Tighten for about `seconds`, and return whether the ranges have narrowed enough to restart the tree.

    It continues past that time for as long as the bound rises fast.
    """
    clock = Clock(seconds)
    first = problem.bounds
    while context.is_open(problem) and has_time_for_rounds(context, problem):
        before = problem.root.bound
        if not (yield from _round(context, problem)):
            break
        if problem.bounds.empty:
            problem.bound = np.inf
            return True
        yield from context.solve_root(problem)
        is_rising = np.isfinite(before) and problem.root.bound - before > BOUND.rising * (context.cutoff - before)
        context.tightening_weight = 1.0 if is_rising else context.tightening_weight / 2
        if clock.expired and not is_rising:
            break
    return narrowing_share(first, problem.bounds) > BOUND.worth_a_new_tree


def _round(context: Context, problem: Subproblem) -> Generator[list[Call], list[Any], bool]:
    """Run one round of tightening. Return False if there is no time or no promising limit left."""
    if problem.bounds.cutoff != context.cutoff:
        problem.bounds = attrs.evolve(problem.bounds, cutoff=context.cutoff)
    before, root = problem.bounds, problem.root
    if problem.queue is None:
        light_seconds = max(root.seconds / (BOUND.strong_cost if problem.strong else 1), 1e-4)
        problem.queue = TighteningQueue(before, root.columns, light_seconds)
    planned, latest = (context.left - solves * root.seconds for solves in BOUND.reserved_solves)
    length = min(BOUND.round_seconds + BOUND.round_solves * root.seconds, planned)
    requests = problem.queue.choose(before, root.error, context.workers * length, problem.strong) if length > 0 else []
    if not requests:
        return False
    context.announce("tightening the ranges of voltages and angles")
    chunks = _chunks(requests, context.workers)
    deadline = Clock(max(latest, 0))
    replies = yield [
        (probe, context.source(problem, chunk[0].strong), [request.target for request in chunk], deadline)
        for chunk in chunks
    ]
    requests = list(itertools.chain(*chunks))
    answers, seconds = joined(chunks, replies)
    problem.bounds = narrowed(before, [request.target for request in requests], answers)
    problem.queue.learn(requests, seconds, before, problem.bounds)
    return True


def _chunks(requests: list[Request], workers: int) -> list[list[Request]]:
    """Divide the requests into tasks of about equal duration, small solves last, so that workers finish together."""
    requests = requests[::-1]
    seconds = np.array([request.seconds for request in requests])
    count = workers * int(np.clip(seconds.sum() / workers / BOUND.probing_seconds, 1, BOUND.tasks_per_worker))
    task = (seconds.cumsum() - seconds) * count // seconds.sum()
    groups = itertools.groupby(zip(task, requests, strict=True), lambda item: (item[0], item[1].strong))
    return [[request for _, request in group] for _, group in groups]
