"""Share a pool between jobs that each hand out short tasks, until the time is up."""

import concurrent.futures as cf
from collections.abc import Callable, Generator
from typing import Any, Protocol

import attrs

from powerforms.basics.notes import Note
from powerforms.errors import InputError, one_line
from powerforms.runtime import work
from powerforms.runtime.clock import Clock, interrupted
from powerforms.runtime.parallel import Pool

_MAX_FAILURES = 4

Call = tuple[Any, ...]  # a function, then its arguments
Steps = Generator[list[Call], list[Any], None]


@attrs.frozen
class Task:
    """A call to run on the pool, and the callback that receives its result."""

    call: Call
    done: Callable[[Any], None]  # gets the result, or None if the task failed


class Job(Protocol):
    """A source of short tasks that shares a pool with other jobs."""

    @property
    def share(self) -> float:
        """How much of the pool's time the job deserves now, relative to the others."""

    @property
    def is_urgent(self) -> bool:
        """Whether it gets the next free worker, whatever its share."""

    def next_task(self) -> Task | None:
        """Return the next task, or None if there is nothing to do at present."""


class Batches:
    """A job written as a generator that yields lists of calls and is sent their results.

    It may yield an empty list to wait for other jobs.
    """

    is_urgent = False

    def __init__(self, steps: Steps, share: Callable[[], float] = lambda: 1.0) -> None:
        self._steps, self._share = steps, share
        self._waiting: list[tuple[int, Call]] = []
        self._results: Any = None
        self._missing = 0
        self.finished = 0  # tasks

    @property
    def share(self) -> float:
        """The job's present scheduling weight, relative to the others."""
        return self._share()

    def next_task(self) -> Task | None:
        """Return the next call of the current batch as a task, or None if there is none to hand out."""
        if not self._missing:
            self._advance()
        if not self._waiting:
            return None
        index, call = self._waiting.pop(0)

        def done(result: Any) -> None:
            self._results[index] = result
            self._missing, self.finished = self._missing - 1, self.finished + 1
            if not self._missing:
                self._advance()

        return Task(call, done)

    def conclude(self) -> None:
        """Hand the generator what has come back of an unfinished batch."""
        if self._missing:
            self._advance()

    def _advance(self) -> None:
        try:
            calls = self._steps.send(self._results)
        except StopIteration:
            calls = []
        self._waiting, self._results, self._missing = list(enumerate(calls)), [None] * len(calls), len(calls)


def run_jobs(pool: Pool, jobs: list[Job], clock: Clock, stop: Callable[[], bool]) -> list[str]:
    """Run the jobs' tasks until `stop()`, until no job has work, or until just after the clock expires.

    Return notes on the tasks that failed.
    """
    running: dict[cf.Future, tuple[int, Task, float]] = {}
    owed, failures, notes = [0.0] * len(jobs), [0] * len(jobs), []
    grace = 0.5 + 0.03 * min(clock.limit, 1e4)

    def start_one() -> bool:
        now = clock.elapsed
        load = [
            owed[at] + sum((now - since + 0.1) for job, _, since in running.values() if job == at) / jobs[at].share
            for at in range(len(jobs))
        ]
        for at in sorted(range(len(jobs)), key=lambda at: (not jobs[at].is_urgent, load[at])):
            if failures[at] < _MAX_FAILURES and (task := jobs[at].next_task()):
                work.TASK.charge()
                running[pool.submit(work.measured, work.meter_for_task(), *task.call)] = at, task, now
                for other in range(len(jobs)):  # a job saves up little while it has nothing to do
                    owed[other] = max(owed[other], owed[at] - 3)
                return True
        return False

    while not stop() and not interrupted.is_set() and clock.elapsed < clock.limit + grace:
        while len(running) < pool.size and not clock.expired and start_one():
            pass
        if not running:
            break
        for future in cf.wait(running, timeout=0.1, return_when=cf.FIRST_COMPLETED).done:
            at, task, since = running.pop(future)
            error = cf.CancelledError() if future.cancelled() else future.exception()
            result, seconds = (None, clock.elapsed - since) if error else future.result()
            if not error:
                work.charge(seconds)
            owed[at] += seconds / jobs[at].share
            if isinstance(error, InputError):
                raise error
            failures[at] = failures[at] + 1 if error else 0
            if error:
                notes.append(
                    Note(
                        f"A task failed, and the run went on without it: {one_line(error).partition('. ')[0]}",
                        "task_failed",
                    )
                )
            task.done(result)
    return list(dict.fromkeys(notes))
