"""Counted work, which stands in for time where a run must be repeatable.

The numerical kernels charge each step to the meter of the run, at a price that depends only on the step's size. One
unit of work is about a second on one core. Without a work limit there is no meter, and charging does nothing.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Meter:
    """The work that a run has done, and the wall-clock deadline of a run that has a time limit as well."""

    def __init__(self, spent: float = 0.0, seconds: float = math.inf) -> None:
        self.spent = spent
        self._deadline = time.monotonic() + seconds

    def __reduce__(self) -> tuple[type, tuple[float, float]]:
        """Send the seconds that are left, because another machine's clock reads differently."""
        return Meter, (self.spent, self.seconds_left)

    @property
    def seconds_left(self) -> float:
        """The wall-clock time until the deadline."""
        return max(0.0, self._deadline - time.monotonic())

    @property
    def is_overdue(self) -> bool:
        """Whether the deadline has passed."""
        return self._deadline < math.inf and self.seconds_left == 0

    def copy(self) -> "Meter":
        """Return a meter that goes on from this reading, for a task that may run elsewhere."""
        return Meter(self.spent, self.seconds_left)


_meter: contextvars.ContextVar[Meter | None] = contextvars.ContextVar("meter", default=None)


def current_meter() -> Meter | None:
    """Return the meter of the run in progress, or None if the run has no work limit."""
    return _meter.get()


def meter_for_task() -> Meter | None:
    """Return a copy of the current meter to send with a task, or None if the run has no work limit."""
    meter = _meter.get()
    return None if meter is None else meter.copy()


def charge(units: float) -> None:
    """Add work to the current meter, if there is one."""
    if (meter := _meter.get()) is not None:
        meter.spent += units


@contextlib.contextmanager
def counting(seconds: float = math.inf) -> Iterator[None]:
    """Count the work inside, with a deadline after `seconds`. An enclosing run is charged for it too."""
    outer = _meter.get()
    meter = Meter(0.0, seconds) if outer is None else Meter(outer.spent, min(seconds, outer.seconds_left))
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)
        if outer is not None:
            outer.spent = meter.spent


@contextlib.contextmanager
def free_of_charge() -> Iterator[None]:
    """Leave the work inside off the meter, for bookkeeping that must not change how far a run gets."""
    token = _meter.set(meter_for_task())
    try:
        yield
    finally:
        _meter.reset(token)


def measured(meter: Meter | None, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Run a task, and return its result with the work that it added to `meter`, or else with its seconds."""
    token = _meter.set(meter)
    try:
        before = time.monotonic() if meter is None else meter.spent
        result = function(*arguments)
        return result, (time.monotonic() if meter is None else meter.spent) - before
    finally:
        _meter.reset(token)


class Price(NamedTuple):
    """The work of one step of a kernel, in millionths of a unit: a fixed part, and a part for each unit of size."""

    fixed: float
    by_size: float = 0.0

    def units(self, size: float = 0) -> float:
        """Return the work of one step of this size."""
        return 1e-6 * (self.fixed + self.by_size * float(size))

    def charge(self, size: float = 0, steps: float = 1) -> None:
        """Charge the current meter for some steps of this size."""
        charge(steps * self.units(size))


# Each price includes the Python code that usually surrounds the step. The size is the number of nonzeros in the
# step's matrix unless a comment names another.
TASK = Price(1000)
SEARCH_STEP = Price(1000)
TOPOLOGY_DRAW = Price(250, 0.01)  # by branches times periods
CONSTRAINT_GROUP = Price(2000, 5)  # to state and compile it; by rows
KKT_FACTORISATION = Price(450, 0.09)
KKT_SOLVE = Price(25, 0.015)
IPOPT_ITERATION = Price(1200, 0.35)
CONIC_SETUP = Price(1500, 0.5)
CONIC_SOLVE = Price(500, 0.3)  # apart from its iterations
CONIC_ITERATION = Price(700, 0.1)  # of our own method
CLARABEL_ITERATION = Price(80, 0.1)  # the nonzeros include the dense block of each semidefinite cone
LINEAR_PROGRAM = Price(1000, 0.5)  # a small one, solved whole
SIMPLEX_ITERATION = Price(40, 0.02)  # with its share of the cuts and heuristics of an integer solver
INTEGER_SOLVER_EVENT = Price(20, 0.005)  # a call back from SCIP
POWER_FLOW_SETUP = Price(1000, 1)  # by buses
POWER_FLOW_FACTORISATION = Price(1100, 0.2)
OUTAGE_BATCH_STEP = Price(700, 0.1)  # by buses times outages
