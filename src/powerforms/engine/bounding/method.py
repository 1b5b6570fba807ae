"""The interface between a run and its bounding methods."""

from collections.abc import Callable
from typing import Any, Protocol

from powerforms.engine.bounding.lifting import Miss
from powerforms.engine.statistics import Statistics, timed
from powerforms.model.values import Guess
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Steps

_ROOT = "root relaxation"
_NAMES = {  # The name in the statistics, for each function that a task calls.
    "solve_root": _ROOT,
    "probe": "bound tightening",
    "grow": "branching",
    "violated_outages": "contingency states",
    "bounds_for_all_states": "contingency states",
    "_solve": "branching on regions",
    "_timed_bound": "branching on regions",
    "cone_bound": "cone relaxation of the splits",
    "first_bound": "branching on the one action",
}


class Incumbent(Protocol):
    """The best plan of a run, which gives the bound its cutoff."""

    @property
    def best(self) -> Any:
        """The best plan so far, with a `value` and its `binding` contingencies, or None."""

    @property
    def started(self) -> bool:
        """Whether the first AC solve has ended."""

    def suggest(self, guess: Guess, whole: bool) -> None:
        """Pass a relaxation's solution to the heuristics. `whole` says that its integers have whole values."""


class BoundingMethod(Protocol):
    """A way to prove a lower bound, in short tasks."""

    @property
    def spec(self) -> ModelSpec:
        """The problem that `bound` holds for. It has no heuristic restrictions."""

    @property
    def bound(self) -> float:
        """What has been proven so far."""

    @property
    def share(self) -> float:
        """The scheduling weight of the method, which is at most 1."""

    def steps(self) -> Steps:
        """Yield batches of calls, and receive their results."""

    def miss_of(self, plan: Any, clock: Clock) -> Miss | None:
        """Lift a plan into the method's relaxation, and return the constraint that cuts it off, if any does."""


def measured(steps: Steps, bound: Callable[[], float], statistics: Statistics) -> Steps:
    """Pass on the batches of a bounding method, and record their seconds and the rise of the bound after each.

    Tightening and further states change the relaxation, and the next root solve shows what they gained. So the rise
    after a root solve counts for the method before it.
    """
    results = None
    credited = _ROOT
    proven = bound()
    while True:
        try:
            calls = steps.send(results)  # type: ignore[arg-type]
        except StopIteration:
            calls = None
        if (now := bound()) > proven:
            statistics.add_gain(credited, now - proven)
            proven = now
        if calls is None:
            return
        names = [_NAMES.get(function.__name__, function.__name__) for function, *_ in calls]
        credited = next((name for name in names if name != _ROOT), credited)
        replies = yield [(timed, *call) for call in calls]
        results = [reply[0] if reply else None for reply in replies]
        for name, reply in zip(names, replies, strict=True):
            statistics.add_call(name, reply[1] if reply else 0.0)
