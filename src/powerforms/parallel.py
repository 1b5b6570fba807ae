"""One way to run work elsewhere: on this machine's cores, or on any executor, a Dask cluster included."""

import concurrent.futures as cf
import hashlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, Self

import cloudpickle
import loky

from powerforms.errors import InputError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# Workers hold compiled models on purpose, which loky would take for a leak and restart them over.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e12"}
_CACHED = 5
_local = threading.local()


class Shared:
    """A recipe that many tasks carry. Each worker follows it once, and keeps what it built."""

    def __init__(self, build: Callable[..., Any], *arguments: Any) -> None:
        self._recipe = cloudpickle.dumps((build, arguments))
        self._key = hashlib.sha256(self._recipe).digest()
        self._path = [os.path.abspath(folder) for folder in sys.path]  # noqa: PTH100

    def get(self) -> Any:
        cache = _local.__dict__.setdefault("cache", OrderedDict())
        if self._key not in cache:
            if multiprocessing.parent_process():  # a worker may be older than the folder of a user's module
                sys.path += [folder for folder in self._path if folder not in sys.path]
            build, arguments = cloudpickle.loads(self._recipe)
            cache[self._key] = build(*arguments)
        cache.move_to_end(self._key)
        if len(cache) > _CACHED:
            cache.popitem(last=False)
        return cache[self._key]


class Pool:
    """Runs tasks on `executor`, or on `workers` local processes (default: one a core). One worker is this process.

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
        return self._given is None and self.size == 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Stop whatever still runs."""
        if self._own is not None and any(not future.done() for future in self._pending):
            self._own.shutdown(wait=True, kill_workers=True)
        else:
            for future in self._pending:
                future.cancel()

    def warm_up(self) -> None:
        """Start the local workers now, so that they import while this process does something else."""
        if self._given is None and not self.is_inline:
            for _ in range(self.size):
                self.submit(int)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> cf.Future:
        future: cf.Future = cf.Future()
        try:
            if self.is_inline:
                future.set_result(_run(function, *arguments))
            else:
                future = self._executor().submit(_run, function, *arguments)
        except Exception as error:
            future.set_exception(error)
        self._pending = {other for other in self._pending if not other.done()} | {future}
        return future

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple]) -> list[Any]:
        """The results in order. A task whose worker dies is run again in this process."""
        futures = [(self.submit(function, *task), task) for task in tasks]
        return [function(*task) if future.exception() else future.result() for future, task in futures]

    def _executor(self) -> Any:
        if self._given is not None:
            return self._given
        self._own = loky.get_reusable_executor(self.size, timeout=120, initializer=_prepare_worker, env=_ENVIRONMENT)
        return self._own


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    outer, _local.in_task = getattr(_local, "in_task", False), True
    try:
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
