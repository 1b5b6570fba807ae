"""Descent by flips, ranked by the sensitivity of the cost to each branch's status."""

from collections.abc import Sequence

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.search.moves import around
from powerforms.search.switching import Switching
from powerforms.search.trials import Trial, Trials
from powerforms.solvers.program import Result

_UNITS_A_FLIP = 200  # a batch has one flip for so many
_LEEWAY = 1e-3  # a batch that is dearer by less than this share is solved to the end, to see which flips pay
_WASTE = 0.2  # the share of its savings that the bad flips of an accepted batch may cost


@attrs.frozen(eq=False)
class Course:
    """How one descent is to go."""

    switching: Switching  # the topologies that it may visit
    noise: float = 0.7  # in the ranking of flips
    afresh: bool = False  # forget which flips have just failed
    thorough: bool = False  # pass over no flip that promises anything
    joint: Sequence[Array] = ()  # groups of units to try together, before any single flip
    held: Sequence[int] = ()  # units that may not flip back until nothing else pays
    target: float = np.inf  # the merit that the descent must reach to be of use
    least: float = 0.0  # flips that promise less are not tried


class Descent:
    """Moves `current` downhill, one solve a step. From an infeasible topology it first descends to feasibility."""

    def __init__(self, switching: Switching, random: np.random.Generator) -> None:
        self.current: Trial | None = None
        self.course = Course(switching)
        self._random = random
        self._held: list[int] = []
        self._joint: list[Array] = []
        self._seen: dict[tuple[bytes, bool], float] = {}  # a floor on the merit of each topology tried
        self._refused = np.zeros(len(switching.unit))  # per unit: the promise of its last flip that failed
        self._failures = np.zeros((2, len(switching.unit)))  # how often closing, and opening, has failed lately
        self._batch: list[int] = []  # what is left of flips that did not pay together
        self._repairs = 0  # solves left for reaching feasibility

    def begin(self, trial: Trial, course: Course) -> None:
        self.current, self.course = trial if trial.result.x is not None else None, course
        self._held, self._joint, self._batch = list(course.held), list(course.joint), []
        self._refused *= not course.afresh

    def jump(
        self, trials: Trials, closed: Array, warm: Result | None, cutoff: float, repairs: int, course: Course
    ) -> None:
        """Begin at a topology. If it seems infeasible, allow `repairs` solves to mend it. `current` may end as None."""
        self._seen.setdefault(_key(closed, False), -np.inf)
        trial = self._try(trials, closed, warm, cutoff) if warm else Trial(closed, Result(), 0)
        if not trial.feasible and repairs:
            if warm:
                trial = trials.screen(closed, trials.ac.to_elastic(warm), elastic=True)
            else:
                trial = trials.solve(closed, elastic=True)
            trial, self._refused[:] = self._if_balanced(trials, trial), 0
        self.begin(trial, course)
        self._repairs = repairs

    def follow(self, better: Trial) -> None:
        """Go on from another walk's plan, and try there first the flips that this one has made."""
        assert self.current is not None
        switching, own = self.course.switching, self.current.closed
        made = np.unique(switching.unit[(own != better.closed) & (own != switching.start)]).tolist()
        waiting = [unit for unit in self._batch if own[unit] == better.closed[unit]]
        self.current, self._batch = better, made + waiting

    def end(self) -> None:
        self.current = None

    def is_new(self, closed: Array) -> bool:
        return _key(closed, False) not in self._seen

    def step(self, trials: Trials) -> bool:
        """False at a local optimum."""
        current, switching = self.current, self.course.switching
        assert current is not None
        self._repairs -= current.elastic
        if current.elastic and self._repairs < 0:
            return False
        if self._joint:
            closed = switching.flipped(current.closed, self._joint.pop())
            if self._is_worth_trying(closed, current):
                self._accept(trials, self._try(trials, closed, current.result, current.merit, current.elastic))
            return True
        promise = trials.promise(current)
        if self._batch and not switching.allows(switching.flipped(current.closed, self._batch)):
            self._learn(np.array([self._batch.pop()]), current, promise, paid=False)
            return True
        chosen, self._batch = np.array(self._batch or self._most_promising(current, promise), int), []
        if not len(chosen):
            released, self._held = bool(self._held), []
            return released and not current.elastic
        cutoff = current.merit + _LEEWAY * abs(current.merit) * (len(chosen) > 1)
        trial = self._try(trials, switching.flipped(current.closed, chosen), current.result, cutoff, current.elastic)
        if len(chosen) > 1:
            self._sift(trials, trial, chosen, promise)
        else:
            self._learn(chosen, current, promise, paid=self._accept(trials, trial))
        return True

    def _sift(self, trials: Trials, trial: Trial, chosen: Array, promise: Array) -> None:
        """Take a batch that pays, or keep for another try those of its flips that seem to."""
        current = self.current
        assert current is not None
        savings = trials.savings(current, trial)
        saved = np.zeros(len(chosen)) if savings is None else savings[chosen]
        # A solve that gave up has prices that show the worst flips alone.
        bad = saved < (0 if trial.result.x is not None else 0.05 * min(saved.min(), 0))
        if -saved[bad].sum() <= _WASTE * saved[~bad].sum() and self._accept(trials, trial):
            self._learn(chosen[~bad], current, promise, paid=True)
            self._refused[chosen[~bad]] = trials.promise(trial)[chosen[~bad]].clip(min=0)
            return
        self._learn(chosen[bad], current, promise, paid=False)
        better_half = chosen[np.argsort(-saved, kind="stable")[: len(chosen) // 2]]
        self._batch = (chosen[~bad] if bad.any() else better_half).tolist()

    def _learn(self, units: Array, before: Trial, promise: Array, paid: bool) -> None:
        if not before.elastic:
            flips = 1 * before.closed[units], units
            self._failures[flips] = 0.3 * self._failures[flips] if paid else self._failures[flips] + 1
        if not paid:
            self._refused[units] = promise[units]

    def _most_promising(self, current: Trial, promise: Array) -> list[int]:
        """A batch of flips that do not touch.

        One that has just failed must promise more than it did then. One that keeps failing, from whatever topology,
        is tried ever more rarely.
        """
        course, switching, branches = self.course, self.course.switching, self.course.switching.branches
        choosy = not (course.thorough or current.elastic)
        units = np.setdiff1d(switching.free_units, self._held)
        if switching.is_full(current.closed):
            units = units[(current.closed != switching.start)[units]]
        least = max(0.1 * (current.merit - course.target), course.least) if choosy else 0.0
        units = units[promise[units] > np.maximum(1.3 * self._refused[units], least)]
        rank = (
            promise[units] / (1 + 3 * (self._refused[units] > 0)) * self._random.lognormal(0, course.noise, len(units))
        )
        closed, chosen, touched = current.closed, list[int](), set[int]()
        most = 1 + len(switching.free_units) // (_UNITS_A_FLIP * (4 if course.thorough else 1))
        for unit in units[np.argsort(-rank)]:
            ends, other = {branches.from_bus[unit], branches.to_bus[unit]}, switching.flipped(closed, [unit])
            if ends & touched:
                continue
            passed_over = choosy and self._random.random() * self._failures[int(closed[unit]), unit] > 1.5
            if passed_over or not self._is_worth_trying(other, current):
                self._refused[unit] = promise[unit]
                continue
            closed, touched = other, touched | ends
            chosen.append(unit)
            if len(chosen) >= most or switching.is_full(closed):
                break
        return chosen

    def _is_worth_trying(self, closed: Array, current: Trial) -> bool:
        unseen = self._seen.get(_key(closed, current.elastic), -np.inf) < current.merit
        return unseen and self.course.switching.allows(closed)

    def _try(self, trials: Trials, closed: Array, warm: Result, cutoff: float, elastic: bool = False) -> Trial:
        trial = trials.screen(closed, warm, cutoff, elastic)
        self._seen[_key(closed, elastic)] = cutoff if trial.result.x is None else trial.merit
        return trial

    def _accept(self, trials: Trials, trial: Trial) -> bool:
        assert self.current is not None
        if not trial.merit < self.current.merit:
            return False
        self._refused[around(self.course.switching, trial.closed != self.current.closed, 1)] = 0
        self.current = self._if_balanced(trials, trial)
        return True

    def _if_balanced(self, trials: Trials, trial: Trial) -> Trial:
        """An elastic trial that misses nothing is a feasible one."""
        result = trials.ac.from_elastic(trial.result) if trial.elastic else None
        if result is None:
            return trial
        self._refused[:] = 0
        return trials.of(result)


def _key(closed: Array, elastic: bool) -> tuple[bytes, bool]:
    return np.packbits(closed).tobytes(), elastic
