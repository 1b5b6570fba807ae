"""Tighten a region in short rounds, each followed by a solve that shows where to go on."""

import itertools
from collections.abc import Generator
from typing import Any

import attrs
import numpy as np

from powerforms.bounding.agenda import Agenda, Question
from powerforms.bounding.bench import STRONG_COST, Bench
from powerforms.bounding.narrowing import joined, narrowed, narrowing_share
from powerforms.bounding.prober import probe
from powerforms.bounding.region import Region
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Call

Answer = Generator[list[Call], list[Any], bool]

_ROUND_SECONDS, _ROUND_SOLVES = 0.5, 4  # a round takes the sum, in solves of the region's relaxation
_LEAST_ROUNDS = 4  # that must fit the time limit
_TASK_SECONDS, _MOST_TASKS = 0.15, 8  # for each worker in a round
_PAID = 0.04  # the share by which the ranges must narrow to be worth a new tree
_RISING = 0.05  # a round that closes this share of the distance to the cutoff earns another


def has_time_for_rounds(bench: Bench, region: Region) -> bool:
    return region.strong or _LEAST_ROUNDS * _ROUND_SOLVES * region.survey.seconds < bench.clock.limit


def tighten(bench: Bench, region: Region, seconds: float) -> Answer:
    """For longer than `seconds` while the bound rises fast. Returns whether it paid."""
    clock, first = Clock(seconds), region.bounds
    while bench.is_open(region) and has_time_for_rounds(bench, region):
        if region.bounds.cutoff != bench.cutoff:
            region.bounds = attrs.evolve(region.bounds, cutoff=bench.cutoff)
        before, found = region.bounds, region.survey
        light = max(found.seconds / (STRONG_COST if region.strong else 1), 1e-4)
        agenda = region.agenda = region.agenda or Agenda(before, found.columns, light, STRONG_COST)
        length = min(_ROUND_SECONDS + _ROUND_SOLVES * found.seconds, bench.left - 2 * found.seconds)
        if length <= 0 or not (questions := agenda.choose(before, found.error, bench.workers * length, region.strong)):
            break
        chunks, deadline = _chunks(questions, bench.workers), Clock(max(bench.left - 1.5 * found.seconds, 0))
        replies = yield [
            (probe, bench.source(region, chunk[0].strong), [question.target for question in chunk], deadline)
            for chunk in chunks
        ]
        questions, (answers, taken) = [*itertools.chain(*chunks)], joined(chunks, replies)
        region.bounds = narrowed(before, [question.target for question in questions], answers)
        if region.bounds.empty:
            region.bound = np.inf
            return True
        agenda.learn(questions, taken, before, region.bounds)
        yield from bench.survey(region)
        rising = np.isfinite(found.bound) and region.survey.bound - found.bound > _RISING * (bench.cutoff - found.bound)
        bench.momentum = 1.0 if rising else bench.momentum / 2
        if clock.expired and not rising:
            break
    return narrowing_share(first, region.bounds) > _PAID


def _chunks(questions: list[Question], workers: int) -> list[list[Question]]:
    """Of about equal length, with the small solves last, so that the workers end together."""
    questions = questions[::-1]
    seconds = np.array([question.seconds for question in questions])
    count = workers * int(np.clip(seconds.sum() / workers / _TASK_SECONDS, 1, _MOST_TASKS))
    task = (seconds.cumsum() - seconds) * count // seconds.sum()
    groups = itertools.groupby(zip(task, questions, strict=True), lambda item: (item[0], item[1].strong))
    return [[question for _, question in group] for _, group in groups]
