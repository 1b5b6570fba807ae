"""Descent by flips, ranked by the sensitivity of the cost to each branch's status."""

from collections.abc import Sequence

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.search.ac_model import Bench
from powerforms.search.moves import around
from powerforms.search.switching import Switching
from powerforms.solvers.program import Result

WORTHWHILE = 1e-6  # the share of the cost that an opening must save


@attrs.frozen(eq=False)
class Trial:
    closed: Array
    result: Result
    elastic: bool = False  # the result is of the model in which power balance may be missed

    @classmethod
    def of(cls, bench: Bench, result: Result) -> "Trial":
        assert result.x is not None
        return cls(result.x[bench.integers] > 0.5, result)

    @property
    def feasible(self) -> bool:
        return self.result.x is not None and not self.elastic

    @property
    def merit(self) -> float:
        """The cost, with a surcharge on each opening."""
        return self.result.value + WORTHWHILE * abs(min(self.result.value, 1e300)) * (~self.closed).sum()


class Descent:
    """Moves `current` downhill, one solve a step. From an infeasible topology it first descends to feasibility."""

    def __init__(self, switching: Switching, random: np.random.Generator, noise: float) -> None:
        self.switching, self.random, self.noise = switching, random, noise
        self.current: Trial | None = None
        self.held: list[int] = []  # units that may not flip back until nothing else pays
        self.target = np.inf  # the merit that the descent must reach to be of use
        self.least = 0.0  # flips that promise less are not tried
        self._joint: list[Array] = []  # groups of units to try together, before any single flip
        self._seen: dict[tuple[bytes, bool], float] = {}  # a floor on the merit of each topology tried
        self._refused = np.zeros(len(switching.unit))  # per unit: the promise of its last flip that failed
        self._failures = np.zeros(
            (2, len(switching.unit))
        )  # how often closing, and opening, each unit has failed lately
        self._thorough = False
        self._batch = 1
        self._repairs = 0  # solves left for reaching feasibility

    def begin(self, trial: Trial, afresh: bool = False, thorough: bool = False, joint: Sequence[Array] = ()) -> None:
        """`afresh` forgets which flips have just failed, and `thorough` passes over none that promises anything."""
        self.current, self.held, self._joint, self._thorough = trial, [], list(joint), thorough
        self.target, self.least = np.inf, 0.0
        self._refused *= not afresh

    def jump(self, bench: Bench, closed: Array, warm: Result | None, cutoff: float, repairs: int) -> None:
        """Go to a topology. If it seems infeasible, allow `repairs` solves to mend it. `current` may end as None."""
        self._seen.setdefault(_key(closed, False), -np.inf)
        trial = self._try(bench, closed, Trial(closed, warm), cutoff) if warm else Trial(closed, Result())
        if not trial.feasible and repairs:
            elastic = bench.elastic()
            result = elastic.screen(1.0 * closed, None, bench.loosened(warm)) if warm else elastic.solve(1.0 * closed)
            trial = self._firmed(bench, Trial(closed, result, elastic=True))
            self._refused[:] = 0
        self.begin(trial)
        self.current, self._repairs = trial if trial.result.x is not None else None, repairs

    def is_new(self, closed: Array) -> bool:
        return _key(closed, False) not in self._seen

    def step(self, bench: Bench) -> bool:
        """False at a local optimum."""
        current = self.current
        assert current is not None
        self._repairs -= current.elastic
        if current.elastic and self._repairs < 0:
            return False
        if self._joint:
            closed = self.switching.flipped(current.closed, self._joint.pop())
            if self._is_worth_trying(closed, current):
                self._accept(bench, self._try(bench, closed, current, current.merit))
            return True
        promise = self.promise(bench, current)
        closed, chosen = self._most_promising(current, promise)
        if not chosen:
            released, self.held = bool(self.held), []
            return released and not current.elastic
        paid = self._accept(bench, self._try(bench, closed, current, current.merit))
        if not current.elastic and (paid or len(chosen) == 1):
            flips = 1 * current.closed[chosen], chosen
            self._failures[flips] = 0.3 * self._failures[flips] if paid else self._failures[flips] + 1
        if paid:
            self._batch = min(2 * len(chosen), 1 + len(self.switching.free_units) // 200)
        elif len(chosen) > 1:
            self._batch = len(chosen) // 2
        else:
            self._refused[chosen] = promise[chosen]
        return True

    def promise(self, bench: Bench, trial: Trial) -> Array:
        """Per unit: what a flip would save if the cost were linear in the status."""
        assert trial.result.reduced is not None
        slope = trial.result.reduced[bench.integers] - WORTHWHILE * abs(trial.result.value)
        return np.bincount(self.switching.unit, np.where(trial.closed, slope, -slope), len(slope))

    def _most_promising(self, current: Trial, promise: Array) -> tuple[Array, list[int]]:
        """A batch of flips that do not touch.

        One that has just failed must promise more than it did then. One that keeps failing, from whatever topology,
        is tried ever more rarely.
        """
        switching, branches, choosy = (
            self.switching,
            self.switching.network.branches,
            not (self._thorough or current.elastic),
        )
        units = np.setdiff1d(switching.free_units, self.held)
        least = max(0.1 * (current.merit - self.target), self.least) if choosy else 0.0
        units = units[promise[units] > np.maximum(1.3 * self._refused[units], least)]
        rank = promise[units] / (1 + 3 * (self._refused[units] > 0)) * self.random.lognormal(0, self.noise, len(units))
        closed, chosen, touched = current.closed, list[int](), set[int]()
        for unit in units[np.argsort(-rank)]:
            ends, other = {branches.from_bus[unit], branches.to_bus[unit]}, switching.flipped(closed, [unit])
            if ends & touched:
                continue
            passed_over = choosy and self.random.random() * self._failures[int(closed[unit]), unit] > 1.5
            if passed_over or not self._is_worth_trying(other, current):
                self._refused[unit] = promise[unit]
                continue
            closed, touched = other, touched | ends
            chosen.append(unit)
            if len(chosen) >= self._batch:
                break
        return closed, chosen

    def _is_worth_trying(self, closed: Array, current: Trial) -> bool:
        return self._seen.get(_key(closed, current.elastic), -np.inf) < current.merit and self.switching.allows(closed)

    def _try(self, bench: Bench, closed: Array, near: Trial, cutoff: float) -> Trial:
        result = (bench.elastic() if near.elastic else bench).screen(1.0 * closed, None, near.result, cutoff)
        trial = Trial(closed, result, near.elastic)
        self._seen[_key(closed, near.elastic)] = cutoff if result.x is None else trial.merit
        return trial

    def _accept(self, bench: Bench, trial: Trial) -> bool:
        assert self.current is not None
        if not trial.merit < self.current.merit:
            return False
        self._refused[around(self.switching, trial.closed != self.current.closed, 1)] = 0
        self.current = self._firmed(bench, trial)
        return True

    def _firmed(self, bench: Bench, trial: Trial) -> Trial:
        """An elastic trial that misses no balance is a feasible one."""
        firm = bench.firmed(trial.result) if trial.elastic else None
        if firm is None:
            return trial
        self._refused[:] = 0
        return Trial(trial.closed, firm)


def _key(closed: Array, elastic: bool) -> tuple[bytes, bool]:
    return np.packbits(closed).tobytes(), elastic
