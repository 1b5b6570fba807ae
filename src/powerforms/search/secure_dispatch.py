"""The security-constrained dispatch of one topology, by successive linearisation with constraint generation.

It is the textbook iteration of contingency analysis and optimal power flow (Alsac and Stott), as a trust-region method
on an exact penalty function. Each round has three phases:

1. Sweep: solve the power flows after the outages, the likely ones first.
2. Judge: keep the best point, end if nothing more is to be had, and set the move limits.
3. Step: linearise the limits that bind or are broken, and solve the AC model with these as soft constraints.

It departs from the textbook in two ways. The intact grid stays nonlinear in each step, so every point is AC-feasible.
And a step that does not pay is not undone at once, but only if the next one fails too (the watchdog technique).
"""

import logging
from collections import Counter, defaultdict
from typing import Protocol

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.search.controls import Controls
from powerforms.security.active_set import ActiveSet, Constraint
from powerforms.security.assessment import Assessment
from powerforms.security.criterion import TOLERANCE
from powerforms.security.requirement import Requirement
from powerforms.solvers.methods.newton import SoftRows
from powerforms.solvers.program import Result

logger = logging.getLogger("powerforms")


@attrs.frozen(kw_only=True)
class Settings:
    patience: int  # rounds without a gain
    settled: float  # the share of the cost that the error of the linearisation may be worth
    rounds: int = 80
    suspects: int = 40  # outages that are solved first, because they were violated in other topologies
    first_shrink: float = 0.7
    shrink: float = 0.4  # of a step that has not paid, for the next move limits
    widen: float = 2.5  # after a step that has
    damping: float = 0.5  # of the move limit of a variable that swings to and fro
    least_radius: float = 0.02  # if the constraints cannot be met, and must be trusted less far, no point is sought
    finest_radius: float = 1e-6  # the solver needs some room
    gain: float = 2e-5  # the share of the cost by which a round must lower a violation that is paid for
    bends: int = 25  # directions in which the constraints' curvature counts; each costs as much as a constraint
    memory: int = 4  # rounds; after so many, constraints that bind stay beside their renewed ones, so that none swings
    cheap_sweep: float = 0.2  # seconds; a longer sweep of all outages waits until the other work has taken as long
    pause: float = 8.0  # seconds after which a solve that has a plan hands it in, so that Ctrl-C finds one


THOROUGH, QUICK = Settings(patience=7, settled=1e-7), Settings(patience=3, settled=1e-6)


class Subproblem(Protocol):
    """The AC model of the intact grid."""

    requirement: Requirement
    controls: list[Controls]
    suspects: list[Counter[int]]  # by state: how often each outage has been violated
    ranges: Array  # of the variables
    penalty: float  # on a limit that must hold
    clock: Clock

    def with_rows(
        self, start: Result, rows: SoftRows, multipliers: Array, reach: Array, cutoff: float, careful: bool
    ) -> Result: ...


@attrs.frozen(eq=False)
class Iterate:
    result: Result
    sweeps: list[Assessment]  # by state
    merit: float  # its value, and what its broken limits cost
    missed: float  # by how much it breaks limits that must hold

    @property
    def is_complete(self) -> bool:
        return not any(len(sweep.left) for sweep in self.sweeps)


@attrs.define(eq=False)
class Progress:
    """What a solve has learnt, with which another process can go on."""

    active: list[ActiveSet]  # by state
    damping: Array  # per variable: its move limit as a share of the radius
    radius: float = 1.0  # the greatest move of a variable, as a share of its range
    likely: list[set[int]] | None = None  # by state: the outages that have been violated, once all have been solved
    rounds: int = 0
    sweep_seconds: float = 0.0


class SecureDispatch:
    """`best` is the cheapest point that has passed a sweep of all outages, and `progress` is set if it may go on."""

    def __init__(self, model: Subproblem, settings: Settings, progress: Progress | None = None) -> None:
        self._model, self._settings, self._priced = model, settings, bool(model.requirement.violation_cost)
        active = [ActiveSet(model.penalty, model.requirement.violation_cost) for _ in model.controls]
        self.progress = progress or Progress(active, np.ones(len(model.ranges)))
        self.best: Iterate | None = None
        self.estimate = -np.inf  # of the cost, if the solve gave up because it seemed too high
        self.is_paused = False
        self._reference: Iterate | None = None  # the point that the watchdog goes back to
        self._expected = -np.inf  # the merit that the last step promised
        self._move = self._first_move = np.zeros(len(model.ranges))  # the last one, and that from the reference
        self._bent = 0.0  # what the curvature of the constraints added to that
        self._limited = False  # the last step ended at a move limit
        self._failures, self._idle = 0, 0.0  # steps since the reference, and rounds without a gain
        self._since_complete = Clock()
        self.nearest: Iterate | None = None  # of the least merit, whatever it breaks

    def run(self, start: Result, cutoff: float = np.inf, may_pause: bool = False) -> None:
        begun, here = Clock(), self.sweep(start, cutoff)
        while here is not None:
            self.progress.rounds += 1
            self._log(here)
            if (here := self._judge(here, cutoff)) is None:
                break
            if may_pause and self._priced and here is self.best and begun.elapsed > self._settings.pause:
                self.is_paused = True
                return
            result = self._step(here, cutoff)
            here = self.sweep(result, cutoff) if result.x is not None else None
        if self._reference is not None and self._priced:
            self._completed(self._reference, cutoff)

    def binding(self) -> tuple[int, ...]:
        """The outages that the cost depends on, by their numbers in the requirement, the dearest first."""
        total = defaultdict[int, float](float)
        for constraints, first in zip(self._constraints, self._model.requirement.first.tolist(), strict=False):
            for each in constraints:
                if each.pair and not each.base:
                    total[first + each.pair[0]] += each.weight * each.multiplier
        least = 1e-4 * max(total.values(), default=0)
        return tuple(sorted((outage for outage in total if total[outage] > least), key=lambda outage: -total[outage]))

    def sweep(self, result: Result, cutoff: float = np.inf) -> Iterate | None:
        """Phase 1. None if the time ran out."""
        assert result.x is not None
        model, progress, sweeps = self._model, self.progress, []
        for state, criterion in enumerate(model.requirement.criteria):
            sweep, active = (
                Assessment(criterion, criterion.operation(model.controls[state].point(result.x))),
                progress.active[state],
            )
            suspects = [outage for outage, _ in model.suspects[state].most_common(self._settings.suspects)]
            likely = {*active.outages, *suspects, *(progress.likely[state] if progress.likely else ())}
            if not sweep.solve(np.array([*likely], int), active.outages, model.clock):
                return None
            sweeps.append(sweep)
        found = self._scored(result, sweeps)
        if not self._priced:
            return found if any(len(sweep.broken) for sweep in sweeps) else self._completed(found, np.inf)
        since = self._since_complete.elapsed
        waited = since > 1.5 * progress.sweep_seconds or model.clock.left < 2 * (progress.sweep_seconds + since)
        due = progress.likely is None or progress.sweep_seconds < self._settings.cheap_sweep or waited
        if progress.likely is None and any(len(sweep.broken) for sweep in sweeps) and cutoff < np.inf:
            return found
        return self._completed(found, cutoff) if due else found

    def _completed(self, point: Iterate, cutoff: float) -> Iterate | None:
        """With all outages solved, if it may be the best point."""
        if point.is_complete:
            return self._kept(point)
        if self._priced and point.merit >= min(cutoff, self.best.merit if self.best else np.inf):
            return point
        watch, progress = Clock(), self.progress
        for sweep, active in zip(point.sweeps, progress.active, strict=True):
            if not sweep.solve(sweep.left, active.outages, self._model.clock):
                return None
        progress.sweep_seconds, self._since_complete = watch.elapsed, Clock()
        if self._priced:
            progress.likely = [
                {*sweep.broken.outage.tolist()}
                | (progress.likely[state] if progress.likely and progress.rounds > 3 else set())
                for state, sweep in enumerate(point.sweeps)
            ]
        return self._kept(self._scored(point.result, point.sweeps))

    def _kept(self, point: Iterate) -> Iterate:
        if not point.missed and (self.best is None or point.merit < self.best.merit):
            self.best = point
        return point

    def _scored(self, result: Result, sweeps: list[Assessment]) -> Iterate:
        cost = sum(active.cost(sweep) for active, sweep in zip(self.progress.active, sweeps, strict=True))
        if self._priced:
            return Iterate(result, sweeps, result.value + cost, float(sum(len(sweep.diverged) for sweep in sweeps)))
        missed = cost / self._model.penalty or sum(sweep.broken.excess.max(initial=0) for sweep in sweeps)
        return Iterate(result, sweeps, result.value + cost, float(missed))

    def _judge(self, here: Iterate, cutoff: float) -> Iterate | None:
        """Phase 2. The point to go on from, or None at the end."""
        settings, progress, reference = self._settings, self.progress, self._reference
        for active, sweep, suspects in zip(progress.active, here.sweeps, self._model.suspects, strict=True):
            active.grow(sweep)
            suspects.update(active.outages & {*sweep.broken.outage.tolist()})
        here = here if self._priced else self._scored(here.result, here.sweeps)
        if self.nearest is None or here.merit < self.nearest.merit:
            self.nearest = here
        settled = self._is_settled(here) and not sum(active.forget_planes() for active in progress.active)
        if settled or progress.rounds > settings.rounds:
            if here.is_complete or (completed := self._completed(here, cutoff)) is None or completed is here:
                return None
            return self._judge(completed, cutoff) if progress.rounds <= settings.rounds else None
        grown, cannot_meet = any(active.has_grown for active in progress.active), here.result.missed > TOLERANCE
        exploring = grown and (
            here.is_complete if self._priced and progress.rounds <= 3 else not (self._priced or cannot_meet)
        )
        gain = np.inf if reference is None else reference.merit - here.merit
        wanted = settings.gain * abs(here.merit) if self._priced else 0.1 * self._model.penalty * here.missed
        wanted = max(wanted, settings.settled * abs(here.merit))
        promising = settings is THOROUGH and reference is not None and reference.merit - self._expected > 10 * wanted
        self._idle = 0 if exploring or gain > wanted else self._idle + (0.3 if promising and gain < 0 else 1)
        hopeless = not self._priced and cannot_meet and progress.radius < settings.least_radius
        if self._idle > settings.patience or hopeless:
            return None
        if reference is None or gain > 0 or exploring:
            if reference is not None and gain > 0.5 * (reference.merit - self._expected):
                progress.radius = min(1.0, settings.widen * progress.radius)
            elif reference is not None and not exploring and gain < 0.1 * (reference.merit - self._expected):
                self._shrink(self._move, 0.7)
            self._reference, self._failures = here, 0
            return here
        self._failures += 1
        self._shrink(self._move, settings.shrink if self._failures > 1 else settings.first_shrink)
        for active in progress.active:
            active.keeps_planes = True
        self._linearise(here)
        return reference

    def _is_settled(self, here: Iterate) -> bool:
        """The point is what the linearisation promised, and no move limit has kept it from a better one."""
        if self._expected == -np.inf:
            return not any(len(sweep.broken) for sweep in here.sweeps) and not any(
                each.pairs for each in self.progress.active
            )
        if self._limited:
            return False
        if here.missed:  # then the constraints cannot be met
            return not self._priced and abs(here.missed / (here.result.missed + TOLERANCE) - 1) < 0.01
        error = 0.1 * self._bent
        for sweep, constraints in zip(here.sweeps, self._constraints, strict=True):
            states = sweep.states({each.pair[0] for each in constraints if each.pair})
            for each in constraints:
                if each.pair and each.pair[0] in states and not each.base:
                    error += each.weight * each.multiplier * np.clip(-states[each.pair[0]][1][each.pair[1]], 0, 1)
        if self._priced:
            error += abs(here.merit - self._expected)
        return bool(error <= self._settings.settled * (10 if self._priced else 1) * abs(here.merit))

    def _shrink(self, move: Array, factor: float, from_now: bool = True) -> None:
        length = float(abs(move / self.progress.damping).max(initial=0))
        self.progress.radius = max(
            factor * min(length, self.progress.radius if from_now else 1), self._settings.finest_radius
        )

    def _step(self, here: Iterate, cutoff: float) -> Result:
        """Phase 3. Without a point if the solver fails, or if the cost seems to lie above the `cutoff`."""
        model, progress, x = self._model, self.progress, here.result.x
        assert x is not None
        bends = self._linearise(here)
        every = [each for constraints in self._constraints for each in constraints]
        scale = np.array([each.weight for each in every]) / model.penalty
        sides = [each.row() for each in every]
        matrix = np.reshape([slopes for slopes, _ in sides], (len(every), len(model.ranges)))
        limit = np.array([limit for _, limit in sides])
        columns = np.flatnonzero(abs(matrix).max(axis=0, initial=0) > 0)
        bends = _strongest(bends[:, columns], model.ranges[columns], self._settings.bends)
        rows = SoftRows(columns, scale[:, None] * matrix[:, columns], scale * limit, model.penalty, bends, x[columns])
        multipliers = model.penalty * np.array([each.multiplier for each in every])
        reach, result = np.full(len(model.ranges), np.inf), Result()
        for attempt in range(3):
            share = np.maximum(progress.radius * progress.damping[columns], self._settings.finest_radius)
            reach[columns] = np.where(share < 1, share * model.ranges[columns], np.inf)
            careful = self._settings is THOROUGH and attempt == 2
            result = model.with_rows(
                here.result, rows, multipliers, reach, np.inf if (share < 1).any() else cutoff, careful
            )
            if result.x is not None or result.estimate > -np.inf or model.clock.expired or self._settings is QUICK:
                break
            progress.radius *= self._settings.shrink**2
        if result.x is None or result.duals is None:
            self.estimate = result.estimate
            return Result()
        self._learn(result, result.duals[len(result.duals) - len(every) :] / model.penalty)
        self._bent = 0.5 * float(np.sum((bends @ (result.x - x)[columns]) ** 2))
        self._expected += self._bent * self._priced
        move = np.zeros(len(model.ranges))
        move[columns] = (result.x[columns] - x[columns]) / model.ranges[columns]
        self._limited = bool((abs(move) * model.ranges > 0.98 * reach).any())
        self._damp(move)
        return result

    def _linearise(self, here: Iterate) -> Array:
        assert here.result.x is not None
        x, bends = here.result.x[: len(self._model.ranges)], []
        for active, sweep, controls in zip(self.progress.active, here.sweeps, self._model.controls, strict=True):
            bends += active.linearise(sweep, controls.slopes(x).tocsr(), x)
        return np.reshape(bends, (len(bends), len(x)))

    def _learn(self, result: Result, multipliers: Array) -> None:
        self._expected, shares = result.value + self._model.penalty * result.missed, iter(multipliers.tolist())
        for active in self.progress.active:
            active.learn(shares)

    @property
    def _constraints(self) -> list[list[Constraint]]:
        return [active.constraints for active in self.progress.active]

    def _damp(self, move: Array) -> None:
        """A variable that swings to and fro has its optimum in between, which no linear constraint can show."""
        progress, longest = self.progress, abs(move).max(initial=0)
        if progress.rounds > self._settings.memory:
            swings = (
                (move * self._move < 0)
                & (abs(move) > 0.3 * abs(self._move))
                & (abs(move) > 0.01 * longest * progress.damping)
            )
            used = np.minimum(progress.damping, abs(move) / progress.radius)
            progress.damping = np.where(
                swings, self._settings.damping * used, np.minimum(1.4 * progress.damping, 1)
            ).clip(min=1e-3)
        self._move = move

    def _log(self, here: Iterate) -> None:
        if self._settings is THOROUGH:
            logger.debug(
                "Secure dispatch, round %d: cost %.8g, with violations %.8g (expected %.8g), %d limits broken, "
                "%d constraints, radius %.2g, complete %s",
                self.progress.rounds,
                here.result.value,
                here.merit,
                self._expected,
                sum(len(sweep.broken) for sweep in here.sweeps),
                sum(map(len, self._constraints)),
                self.progress.radius,
                here.is_complete,
            )


def _strongest(rows: Array, ranges: Array, most: int) -> Array:
    """Fewer rows with nearly the same sum of outer products."""
    if len(rows) < 2:
        return rows
    values, vectors = np.linalg.eigh((rows * ranges**2) @ rows.T)
    return vectors[:, values > 1e-6 * values[-1]][:, -most:].T @ rows
