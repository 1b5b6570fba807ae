"""What each heuristic and each bounding method of a run has cost, and what it has gained."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import attrs


@attrs.define
class Tally:
    """The totals of one method. The seconds are wall time, added up over the workers, and decide nothing."""

    calls: int = 0
    seconds: float = 0.0
    improvements: int = 0
    gain: float = 0.0  # This is in the unit of the objective. The first plan and the first bound add nothing.


class Statistics:
    """A tally for each method, by its name."""

    def __init__(self) -> None:
        self._tallies = defaultdict[str, Tally](Tally)

    def add_call(self, name: str, seconds: float) -> None:
        """Count one call of a method."""
        self._tallies[name].calls += 1
        self._tallies[name].seconds += seconds

    def add_gain(self, name: str, gain: float) -> None:
        """Count an improvement if the gain is positive. The gain is infinite for a first plan or a first bound."""
        if gain > 0:
            self._tallies[name].improvements += 1
            self._tallies[name].gain += gain if math.isfinite(gain) else 0.0

    def merge(self, other: "Statistics", gain: float = math.inf) -> None:
        """Add the tallies of a task, of whose gains only `gain` in all has reached the best plan.

        Another worker may have found the rest in the meantime.
        """
        reported = sum(tally.gain for tally in other._tallies.values())
        share = min(max(gain, 0.0) / reported, 1.0) if reported else 0.0
        for name, tally in other._tallies.items():
            own = self._tallies[name]
            own.calls += tally.calls
            own.seconds += tally.seconds
            if gain > 0:
                own.improvements += tally.improvements
                own.gain += share * tally.gain

    def as_dict(self) -> dict[str, dict[str, float]]:
        """Return the tallies as plain data."""
        return {
            name: attrs.asdict(tally) | {"seconds": round(tally.seconds, 4), "gain": float(tally.gain)}
            for name, tally in self._tallies.items()
        }


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a function, and return its result with the seconds that it took."""
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started
