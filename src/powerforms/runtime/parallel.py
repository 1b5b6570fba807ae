"""One way to run work elsewhere: on this machine's cores, or on any executor, a Dask cluster included."""

import concurrent.futures as cf
import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import loky
import numpy as np
from loky.backend import resource_tracker

from powerforms.errors import InputError
from powerforms.runtime import work
from powerforms.runtime.environment import FOR_WORKERS

_local = threading.local()
_forked: dict[int, Any] = {}  # by size: an executor whose workers are copies of this process


class Pool:
    """A pool that runs tasks on `executor`, or on `workers` local processes, by default one for each core.

    With one worker, tasks run in this process.

    `executor` is a `concurrent.futures.Executor` or a Dask client. Local workers start with the first task, are
    replaced if they die, and stay for the next pool.
    """

    def __init__(self, executor: Any = None, workers: int | None = None) -> None:
        if workers is not None and (not isinstance(workers, int) or workers < 1):
            raise InputError(f"the number of workers must be 1 or more, not {workers!r}")
        if hasattr(executor, "get_executor"):
            workers = workers or sum(executor.nthreads().values()) or 1
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError("an executor is a concurrent.futures.Executor or a Dask client")
        is_worker = multiprocessing.current_process().daemon or getattr(_local, "in_task", False)
        self.size = workers or getattr(executor, "_max_workers", None) or (1 if is_worker else loky.cpu_count())
        self._given = executor
        self._own: Any = None
        self._pending: set[cf.Future] = set()

    @property
    def is_inline(self) -> bool:
        """Whether tasks run in this process."""
        return self._given is None and self.size == 1

    def __enter__(self) -> Self:
        self._outer, _local.pool = getattr(_local, "pool", None), self
        return self

    def __exit__(self, *_: object) -> None:
        """Stop whatever still runs."""
        _local.pool = self._outer
        if self._own is not None and any(not future.done() for future in self._pending):
            self._own.shutdown(wait=True, kill_workers=True)
        else:
            for future in self._pending:
                future.cancel()

    def warm_up(self, fork: bool = False) -> None:
        """Start the local workers now, so that they import while this process does something else.

        With `fork` they are copies of this process, and need import nothing. That takes `can_fork()`.
        """
        if self._given is None and not self.is_inline:
            if fork:
                context = multiprocessing.get_context("fork")
                _forked[self.size] = loky.ProcessPoolExecutor(self.size, context=context, initializer=_prepare_worker)
            for _ in range(self.size):
                self.submit(int)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> cf.Future:
        """Start a task, and return its future. Any error is set on the future instead of being raised."""
        future: cf.Future = cf.Future()
        try:
            if self.is_inline:
                future.set_result(_run(function, *arguments))
            elif self._given is not None:
                future = self._given.submit(_run, function, *arguments)
            else:
                with _ctrl_c_held_back():
                    future = self._submit_locally(function, *arguments)
        except Exception as error:
            future.set_exception(error)
        self._pending = {other for other in self._pending if not other.done()} | {future}
        return future

    def _submit_locally(self, *call: Any) -> cf.Future:
        if self.size in _forked:
            self._own = _forked[self.size]
            with contextlib.suppress(RuntimeError):  # one has died, or they were stopped
                return self._own.submit(_run, *call)
            del _forked[self.size]
        self._own = loky.get_reusable_executor(self.size, timeout=120, initializer=_prepare_worker, env=FOR_WORKERS)
        return self._own.submit(_run, *call)

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple]) -> list[Any]:
        """Return the results in order. A task whose worker dies is run again in this process."""
        futures = [(self.submit(work.measured, work.meter_for_task(), function, *task), task) for task in tasks]
        results = []
        for future, task in futures:
            result, spent = (function(*task), 0.0) if future.exception() else future.result()
            work.charge(spent)
            results.append(result)
        return results


def can_fork() -> bool:
    """Return whether a fork of this process is safe and fit to be a worker. Only our own command may fork."""
    alone = sys.platform == "linux" and threading.active_count() == 1
    return alone and all(os.environ.get(name) == value for name, value in FOR_WORKERS.items())


def active_pool() -> Pool:
    """Return the pool of the solve in progress, for code that was not given one. Within a task it is inline."""
    pool = None if getattr(_local, "in_task", False) else getattr(_local, "pool", None)
    return pool or Pool(workers=1)


@contextlib.contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Block Ctrl-C within the block. A worker that starts there inherits this, so its imports cannot be broken."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        for tracker in (resource_tracker, importlib.import_module("multiprocessing.resource_tracker")):
            tracker.ensure_running()  # starting one lifts the block
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    outer, _local.in_task = getattr(_local, "in_task", False), True
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    finally:
        _local.in_task = outer


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    os.dup2(2, 1)  # the parent's standard output may be JSON
    threading.Thread(target=_leave_with, args=(os.getppid(),), daemon=True).start()
    __import__("cvxpy"), __import__("pandas")  # the slow imports of every task


def _leave_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
