"""Budgets of time or of counted work, and Ctrl-C as a budget that has run out."""

import contextlib
import math
import numbers
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from powerforms.errors import InputError
from powerforms.runtime import work

interrupted = threading.Event()

_AFTER_DEADLINE = 3.0  # the most work for a clock that starts after the time limit, as when a run winds up


class DefaultSeconds(int):
    """A time limit that the user did not give. It does not apply to a run with a work limit."""


def check_limit(limit: float | None) -> float:
    """Return a time limit as a number, which is infinite for None."""
    if limit is not None and not (isinstance(limit, numbers.Real) and float(limit) >= 0):
        raise InputError(f"the time limit must be a number of seconds, not {limit!r}")
    return math.inf if limit is None else float(limit)


def check_work_limit(limit: float | None) -> None:
    """Raise an InputError unless the work limit is None or a finite number, zero or more."""
    is_number = isinstance(limit, numbers.Real) and not isinstance(limit, bool)
    if limit is not None and not (is_number and 0 <= float(limit) < math.inf):
        raise InputError(f"the work limit must be a finite number of work units, zero or more, not {limit!r}")


def time_limit_in_force(time_limit: float | None, work_limit: float | None) -> float | None:
    """Check both limits, and return the time limit, or None if it is a default that the work limit replaces."""
    check_limit(time_limit)
    check_work_limit(work_limit)
    return None if work_limit is not None and isinstance(time_limit, DefaultSeconds) else time_limit


@contextlib.contextmanager
def limited(time_limit: float | None, work_limit: float | None) -> Iterator["Clock"]:
    """Yield the clock of a run with these limits.

    With a work limit, every clock that is made inside counts work instead of seconds. That includes the clock of a
    nested call with `time_limit=clock.left`, so such a call needs no work limit of its own.
    """
    time_limit = time_limit_in_force(time_limit, work_limit)
    if work_limit is None:
        yield Clock(time_limit)
    else:
        with work.counting(check_limit(time_limit)):
            yield Clock(0 if limit_name() == "time limit" else work_limit)


def limit_name() -> str:
    """Return "time limit" or "work limit", whichever ends the run in progress."""
    meter = work.current_meter()
    return "time limit" if meter is None or meter.is_overdue else "work limit"


class Clock:
    """A count of the seconds since its creation, or of the units of work in a run that counts them.

    The count may have a limit. If a run that counts work also has a time limit, all the clocks that have a limit and
    are running at that moment expire.
    """

    def __init__(self, limit: float | None = None) -> None:
        self.limit = check_limit(limit)
        self._wall_start = time.monotonic()
        self._meter = work.current_meter()
        self._work_start = 0.0 if self._meter is None else self._meter.spent
        self._began_in_time = self._meter is not None and not self._meter.is_overdue

    def __reduce__(self) -> tuple[Any, ...]:
        """Send another process the time that is left. A task's meter goes on from the run's, so work needs no shift."""
        if self._meter is None:
            return _wall_clock, (self.left,)
        return Clock, (), vars(self)

    @property
    def counts_work(self) -> bool:
        """Whether `limit`, `elapsed` and `left` are units of work."""
        return self._meter is not None

    @property
    def wall_seconds(self) -> float:
        """The real time since the clock was made. It is for reports, and no decision may depend on it."""
        return time.monotonic() - self._wall_start

    @property
    def elapsed(self) -> float:
        """The seconds, or the units of work, that have been spent since the clock was made."""
        if self._meter is None:
            return self.wall_seconds
        return max(0.0, (work.current_meter() or self._meter).spent - self._work_start)

    @property
    def left(self) -> float:
        """The seconds or units of work that remain. Ctrl-C and the run's deadline cut them short."""
        if interrupted.is_set():
            return 0.0
        limit = self.limit
        if self.counts_work and limit < math.inf and self.wall_seconds_left == 0:
            limit = 0.0 if self._began_in_time else min(limit, _AFTER_DEADLINE)
        return max(0.0, limit - self.elapsed)

    @property
    def wall_seconds_left(self) -> float:
        """The time limit to give a solver library. Under a work limit alone, it is infinite."""
        if self._meter is None:
            return self.left
        return (work.current_meter() or self._meter).seconds_left

    @property
    def expired(self) -> bool:
        """Whether the budget is used up."""
        return self.left == 0

    @contextlib.contextmanager
    def ending_early(self, seconds: float) -> Iterator[None]:
        """Lower the limit by so many seconds within the block, which leaves them for the work that follows."""
        limit = self.limit
        self.limit -= seconds
        try:
            yield
        finally:
            self.limit = limit


def _wall_clock(seconds: float) -> Clock:
    """Return a clock that counts seconds, even in a thread that counts work."""
    clock = Clock(seconds)
    clock._meter, clock._began_in_time = None, False
    return clock


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let a first Ctrl-C within the block expire every clock, so that work ends with its result.

    A second Ctrl-C raises `KeyboardInterrupt`.
    """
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
