"""Wall-clock budgets, and Ctrl-C as a budget that has run out."""

import contextlib
import math
import numbers
import signal
import threading
import time
from collections.abc import Iterator

from powerforms.errors import InputError

interrupted = threading.Event()


def check_limit(limit: float | None) -> float:
    if limit is not None and not (isinstance(limit, numbers.Real) and float(limit) >= 0):
        raise InputError(f"the time limit must be a number of seconds, not {limit!r}")
    return math.inf if limit is None else float(limit)


class Clock:
    """Counts the seconds since it was made, against an optional limit."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit = check_limit(limit)
        self._start = time.monotonic()

    def __reduce__(self) -> tuple[type, tuple[float]]:
        """Another process gets the time that is left when the clock is sent."""
        return Clock, (self.left,)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def left(self) -> float:
        return 0.0 if interrupted.is_set() else max(0.0, self.limit - self.elapsed)

    @property
    def expired(self) -> bool:
        return self.left == 0

    @contextlib.contextmanager
    def ending_early(self, seconds: float) -> Iterator[None]:
        """Inside, the limit is lower by so many seconds, which are then left for the work that follows."""
        limit = self.limit
        self.limit -= seconds
        try:
            yield
        finally:
            self.limit = limit


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Inside, a first Ctrl-C makes every clock expire, so that work winds down with its result. A second raises."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handle(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupted.clear()
