"""The security-constrained dispatch of one topology, by successive linearisation with constraint generation.

It is the textbook iteration of contingency analysis and optimal power flow (Alsac and Stott), run as a trust-region
method on an exact penalty function. Each round has three phases:

1. Assess: solve the power flows after the outages that are likely to matter, and now and then after all.
2. Judge: take the step or undo it, set the move limits, and end if nothing more is to be had.
3. Step: linearise the limits that bind or are broken, and solve the AC model with these as soft constraints.

It departs from the textbook in three ways. The intact grid stays nonlinear in each step, so every point is
AC-feasible. A step that is undone leaves its tangents behind as cutting planes, as in a bundle method. And steps are
judged with a small penalty, which lets them be long (Maratos); a few short ones then restore the limits.
"""

import logging
from collections import Counter, defaultdict
from typing import Protocol

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.search.controls import Controls
from powerforms.search.move_limits import MoveLimits
from powerforms.security.active_set import ActiveSet
from powerforms.security.assessment import Assessment
from powerforms.security.criterion import TOLERANCE
from powerforms.security.requirement import Requirement
from powerforms.solvers.methods.newton import SoftRows
from powerforms.solvers.program import Result

logger = logging.getLogger("powerforms")


@attrs.frozen(kw_only=True)
class Settings:
    thorough: bool  # or else quick, for one of the many topologies of a search
    patience: int  # rounds without a gain
    settled: float  # the share of the cost that the error of the linearisation may be worth at the end
    gain: float  # the share of the cost that counts as a gain
    rounds: int = 80
    newton_rounds: int = 4  # a solve that goes well is over after so many, and needs no damping and no margins
    suspects: int = 40  # outages that are solved first, because they were violated in other topologies
    shrink: tuple[float, float] = 0.6, 0.35  # the move limits after a step that is undone, and after a further one
    widen: float = 2.5  # after a step that gains what it promised
    overprice: float = 3.0  # steps are judged with so many times the highest multiplier as the penalty
    near: float = 3e-3  # once a step promises less than this share of the cost, it is time for a first secure point
    restoring: float = 0.15  # the move limits of a step that restores the limits, against the step before
    fresh_radius: float = 0.2  # at least, when limits turn up that no step has known of
    least_radius: float = 0.02  # if the constraints cannot be met, and must be trusted less far, no point is sought
    bends: int = 25  # directions in which the constraints' curvature counts; each costs as much as a constraint
    between_sweeps: float = 2.0  # other work between two assessments of all outages, in multiples of one
    pause: float = 10.0  # seconds after which a solve that has a plan hands it in, so that Ctrl-C finds one


THOROUGH = Settings(thorough=True, patience=4, settled=1e-7, gain=1e-5)
QUICK = Settings(thorough=False, patience=2, settled=1e-6, gain=1e-4)


class Subproblem(Protocol):
    """The AC model of the intact grid."""

    requirement: Requirement
    controls: list[Controls]
    suspects: list[Counter[int]]  # by state: how often each outage has been violated
    ranges: Array  # of the variables
    penalty: float  # on a limit that must hold
    clock: Clock

    def with_rows(
        self, start: Result, rows: SoftRows, multipliers: Array, reach: Array, cutoff: float, attempt: int
    ) -> Result: ...


@attrs.frozen(eq=False)
class Iterate:
    result: Result
    assessments: list[Assessment]  # by state
    penalised_cost: float  # its value, and what its broken limits cost
    missed: float  # by how much it breaks limits that must hold

    @property
    def is_complete(self) -> bool:
        return not any(len(each.left) for each in self.assessments)


@attrs.define(eq=False)
class Progress:
    """What a solve has learnt, with which another process can go on."""

    active: list[ActiveSet]  # by state
    likely: list[set[int]]  # by state: the outages that have been violated
    limits: MoveLimits
    rounds: int = 0
    vain_rounds: float = 0.0  # since the last gain
    sweep_seconds: float = 0.0  # of the last assessment of all outages
    penalised_cost: float = np.inf  # of the point that was handed in


@attrs.frozen
class _Step:
    expected: float  # the penalised cost that it promised
    bent: float  # what the curvature of the constraints took off that promise


class SecureDispatch:
    """`best` is the cheapest point that has passed an assessment of all outages."""

    def __init__(self, model: Subproblem, settings: Settings, progress: Progress | None = None) -> None:
        self._model, self._settings, self._priced = model, settings, bool(model.requirement.violation_cost)
        active = [ActiveSet(model.penalty, model.requirement.violation_cost) for _ in model.controls]
        likely = [{outage for outage, _ in each.most_common(settings.suspects)} for each in model.suspects]
        self.progress = progress or Progress(active, likely, MoveLimits(model.ranges))
        self.best: Iterate | None = None
        self.current: Iterate | None = None  # the point that steps start from
        self.estimate = -np.inf  # of the cost, if the solve gave up because it seemed too high
        self.is_paused = False
        self._cutoff, self._undone = np.inf, 0  # steps in a row
        self._since_sweep = Clock()
        self._radius_before: float | None = None  # while the limits are being restored
        self._is_ending, self._round_seconds = False, 0.0
        self.diverged: set[tuple[int, int]] = set()  # (state, outage) of each that has lacked a power flow

    def run(self, start: Result, cutoff: float = np.inf, may_pause: bool = False, is_optimum: bool = True) -> None:
        """`is_optimum` says that the start is the cheapest point of the intact grid."""
        self._is_optimum = is_optimum
        begun, self._cutoff, result, step = Clock(), cutoff, start, None
        first = self.progress.rounds
        while (trial := self.assess(result)) is not None and self._judge(trial, step):
            if may_pause and self.current is self.best and begun.elapsed > self._settings.pause:
                self.is_paused, self.progress.penalised_cost = True, trial.penalised_cost
                return
            self._round_seconds = begun.elapsed / (self.progress.rounds - first)
            result, step = self._step()
            if step is None:
                break
        if self.current is not None and not self.current.missed:
            self._completed(self.current)

    def binding(self) -> tuple[int, ...]:
        """The outages that the cost depends on, by their numbers in the requirement, the dearest first."""
        total = defaultdict[int, float](float)
        for active, first in zip(self.progress.active, self._model.requirement.first.tolist(), strict=False):
            for outage, price in active.prices():
                total[first + outage] += price
        least = 1e-4 * max(total.values(), default=0)
        return tuple(sorted((outage for outage in total if total[outage] > least), key=lambda outage: -total[outage]))

    # Phase 1.

    def assess(self, result: Result) -> Iterate | None:
        """None if the time ran out."""
        assert result.x is not None
        states = zip(self._model.requirement.criteria, self._model.controls, strict=True)
        assessments = [Assessment(each, each.operation(controls.point(result.x))) for each, controls in states]
        point = self._extended(Iterate(result, assessments, np.inf, np.inf), everything=False)
        return self._completed(point) if point is not None and self._is_worth_completing(point) else point

    def _is_worth_completing(self, point: Iterate) -> bool:
        """Only then is it a plan. Until one is near, the other outages are looked at as far as time allows."""
        progress, since = self.progress, self._since_sweep.elapsed
        if point.is_complete or not any(progress.likely):
            return True
        if point.penalised_cost >= min(
            self.best.penalised_cost if self.best else progress.penalised_cost, self._cutoff
        ):
            return False
        if not (point.missed or self._priced or (self.best or progress.penalised_cost < np.inf)):
            return True
        late = self._model.clock.left < 2 * (progress.sweep_seconds + since)
        due = since > self._settings.between_sweeps * progress.sweep_seconds
        return (due or late) if self._settings.thorough else not point.missed

    def _completed(self, point: Iterate) -> Iterate | None:
        if not point.is_complete:
            if point.penalised_cost >= min(
                self.best.penalised_cost if self.best else self.progress.penalised_cost, self._cutoff
            ):
                return point
            watch, found = Clock(), self._extended(point, everything=True)
            if found is None:
                return None
            point, self.progress.sweep_seconds, self._since_sweep = found, watch.elapsed, Clock()
            for likely, assessment in zip(self.progress.likely, point.assessments, strict=True):
                likely.update(assessment.broken.outage.tolist())
        if not point.missed and point.penalised_cost < (self.best.penalised_cost if self.best else np.inf):
            self.best = point
        return point

    def _extended(self, point: Iterate, everything: bool) -> Iterate | None:
        """With the likely outages solved, or all."""
        cost = missed = 0.0
        for assessment, active, likely in zip(
            point.assessments, self.progress.active, self.progress.likely, strict=True
        ):
            outages = assessment.left if everything else np.array([*likely], int)
            if not assessment.solve(outages, active.outages, self._model.clock):
                return None
            cost, missed = cost + active.cost(assessment), missed + active.missed(assessment)
        return Iterate(point.result, point.assessments, point.result.value + cost, missed)

    # Phase 2.

    def _judge(self, trial: Iterate, step: _Step | None) -> bool:
        """Whether to go on."""
        settings, progress, before = self._settings, self.progress, self.current
        progress.rounds += 1
        self._log(trial, step)
        grown = self._learn_from(trial)
        self.diverged |= {(state, at) for state, each in enumerate(trial.assessments) for at in each.diverged}
        if before is None or step is None:
            self.current = trial
            return not self._is_optimum or any(active.pairs for active in progress.active)
        if not before.is_complete:  # so that both have the same outages
            self.current = before = self._extended(before, everything=False) or before
        restoring = self._radius_before is not None
        gain = self._judged(before) - self._judged(trial)
        promise = self._judged(before) - step.expected
        exploring = grown and not self._priced and bool(before.missed) and trial.result.missed <= TOLERANCE
        if gain > 0 or exploring:
            self._take(trial, gain, promise, exploring)
        else:
            self._undo(trial, grown)
        stuck = trial.result.missed > TOLERANCE and not self._priced
        wanted = max(settings.gain * abs(before.penalised_cost), 0.1 * self._model.penalty * trial.missed * stuck)
        hopeful = settings.thorough and gain < 0 and promise > 10 * wanted
        progress.vain_rounds = 0 if exploring or gain > wanted else progress.vain_rounds + (0.4 if hopeful else 1)
        if self._is_hopeless(trial, gain) or progress.rounds > settings.rounds + settings.patience:
            return False
        if restoring:
            return self._go_on_restoring(trial)
        if self._is_settled(trial, step) and not sum(active.forget_planes() for active in progress.active):
            return self._finds_more()
        late = self._model.clock.left < 4 * self._round_seconds + progress.sweep_seconds
        self._is_ending = progress.vain_rounds > settings.patience or progress.rounds > settings.rounds or late
        near = (
            promise < settings.near * abs(before.penalised_cost)
            and progress.rounds >= settings.newton_rounds
            and not grown
        )
        if self._needs_restoring() and not stuck and (self._is_ending or (near and self._lacks_a_near_plan())):
            self._radius_before, progress.vain_rounds = progress.limits.radius, 0
            progress.limits.shrink(settings.restoring)
            return True
        return not self._is_ending or self._finds_more()

    def _judged(self, point: Iterate) -> float:
        """Its cost with the small penalty."""
        if self._radius_before is not None:
            return point.penalised_cost
        active = self.progress.active
        most = max(self._settings.overprice * each.highest_price() for each in active) + 1e-3 * self._model.penalty
        return point.result.value + sum(map(ActiveSet.cost, active, point.assessments, [most] * len(active)))

    def _needs_restoring(self) -> bool:
        point = self.current
        assert point is not None
        return bool(point.missed) or point.penalised_cost - self._judged(point) > self._settings.gain * abs(
            point.penalised_cost
        )

    def _lacks_a_near_plan(self) -> bool:
        assert self.current is not None
        known = self.best.penalised_cost if self.best else self.progress.penalised_cost
        return known - self._judged(self.current) > 3 * self._settings.near * abs(self.current.result.value)

    def _go_on_restoring(self, trial: Iterate) -> bool:
        limits, radius, self._radius_before = self.progress.limits, self._radius_before, None
        assert radius is not None
        if not self._needs_restoring():
            limits.radius = radius
            return not self._is_ending or self._finds_more()
        self._radius_before = radius
        if trial.result.missed > TOLERANCE and not self._priced:
            limits.widen(self._settings.widen)
        elif trial is self.current:
            limits.shrink(2 * self._settings.restoring)
        return self.progress.vain_rounds <= self._settings.patience

    def _learn_from(self, point: Iterate) -> bool:
        """Whether it breaks limits that the active set lacked."""
        grown = False
        for active, assessment, suspects in zip(
            self.progress.active, point.assessments, self._model.suspects, strict=True
        ):
            grown |= active.grow(assessment)
            suspects.update(active.outages & {*assessment.broken.outage.tolist()})
        return grown

    def _take(self, trial: Iterate, gain: float, promise: float, exploring: bool) -> None:
        limits, self.current, self._undone = self.progress.limits, trial, 0
        if self._radius_before is not None:
            return
        if gain > 0.5 * promise:
            limits.widen(self._settings.widen)
        elif exploring and trial.is_complete:
            limits.radius = max(limits.radius, self._settings.fresh_radius)
        elif not exploring and gain < 0.1 * promise:
            limits.shrink(self._settings.shrink[0])

    def _undo(self, trial: Iterate, grown: bool) -> None:
        """A step that failed on limits which it did not know of may be tried again almost as far."""
        self.progress.limits.shrink(self._settings.shrink[self._undone > grown])
        self._undone += 1
        for active in self.progress.active:
            active.keeps_planes = True
        self._linearise(trial)

    def _is_hopeless(self, trial: Iterate, gain: float) -> bool:
        """The limits must hold, and even their tangents cannot be met."""
        if self._priced or not trial.missed or trial.result.missed <= TOLERANCE or self.best:
            return False
        limits = self.progress.limits
        foreseen = sum(
            active.missed_inside(each) for active, each in zip(self.progress.active, trial.assessments, strict=True)
        )
        if not limits.were_met:
            return abs(foreseen / trial.result.missed - 1) < 0.01
        return gain <= 0 and limits.radius < self._settings.least_radius

    def _is_settled(self, trial: Iterate, step: _Step) -> bool:
        """The point is what the linearisation promised, and no move limit has kept it from a better one."""
        if self.progress.limits.were_met or trial.missed:
            return False
        error = 0.1 * step.bent + 0.1 * abs(trial.penalised_cost - step.expected) * self._priced
        error += sum(active.error(each) for active, each in zip(self.progress.active, trial.assessments, strict=True))
        return error <= self._settings.settled * abs(trial.penalised_cost)

    def _finds_more(self) -> bool:
        """At what seems the end: whether the outages that were left out break limits."""
        point = self.current
        if point is None or point.missed or point.is_complete:
            return False
        self.current = found = self._completed(point) or point
        self.progress.vain_rounds = 0
        return found.penalised_cost > point.penalised_cost + self._settings.gain * abs(
            point.penalised_cost
        ) * self._priced and self._learn_from(found)

    # Phase 3.

    def _step(self) -> tuple[Result, _Step | None]:
        """Without a step if the solver fails, or if the cost seems to lie above the cutoff."""
        model, progress, limits, point = self._model, self.progress, self.progress.limits, self.current
        assert point is not None and point.result.x is not None
        rows, multipliers = self._rows(point)
        for attempt in range(3 if self._settings.thorough else 1):
            reach = limits.reach(rows.columns)
            cutoff = self._cutoff if np.isinf(reach).all() else np.inf
            result = model.with_rows(point.result, rows, multipliers, reach, cutoff, attempt)
            if result.x is not None or result.estimate > -np.inf or model.clock.expired:
                break
            limits.shrink(self._settings.shrink[1])
        if result.x is None or result.duals is None:
            self.estimate = result.estimate
            return result, None
        shares = iter((result.duals[len(result.duals) - len(rows.limit) :] / model.penalty).tolist())
        for active in progress.active:
            active.learn(shares)
        move = result.x[rows.columns] - rows.centre
        limits.record(rows.columns, move, damp=progress.rounds > self._settings.newton_rounds)
        bent = 0.5 * float(np.sum((rows.bends @ move) ** 2))
        diverged = sum(
            active.cost_of_divergence(each) for active, each in zip(progress.active, point.assessments, strict=True)
        )
        return result, _Step(result.value + model.penalty * result.missed + bent * self._priced + diverged, bent)

    def _rows(self, point: Iterate) -> tuple[SoftRows, Array]:
        """The constraints, each scaled so that one penalty serves all, and their last multipliers."""
        assert point.result.x is not None
        model, limits, bends = self._model, self.progress.limits, self._linearise(point)
        caution = min(limits.radius / (limits.last_length or 1), 1) * (self._radius_before is not None)
        sides = [side for active in self.progress.active for side in active.rows(caution)]
        matrix = np.reshape([slopes for slopes, _, _ in sides], (len(sides), len(model.ranges))) / model.penalty
        limit, shares = np.reshape([side[1:] for side in sides], (len(sides), 2)).T
        columns = np.flatnonzero(abs(matrix).max(axis=0, initial=0) > 0)
        bends = _strongest(bends[:, columns], model.ranges[columns], self._settings.bends)
        rows = SoftRows(
            columns, matrix[:, columns], limit / model.penalty, model.penalty, bends, point.result.x[columns]
        )
        return rows, model.penalty * shares

    def _linearise(self, point: Iterate) -> Array:
        assert point.result.x is not None
        x, bends = point.result.x[: len(self._model.ranges)], []
        for active, assessment, controls in zip(
            self.progress.active, point.assessments, self._model.controls, strict=True
        ):
            bends += active.linearise(assessment, controls.slopes(x).tocsr(), x)
        return np.reshape(bends, (len(bends), len(x)))

    def _log(self, trial: Iterate, step: _Step | None) -> None:
        if self._settings.thorough:
            logger.debug(
                "Secure dispatch, round %d: a cost of %.8g, and %.8g with %d broken limits (%.8g expected), after %s "
                "outages. %d constraints, radius %.2g.",
                self.progress.rounds,
                trial.result.value,
                trial.penalised_cost,
                sum(len(each.broken) for each in trial.assessments),
                step.expected if step else np.nan,
                "all" if trial.is_complete else "the likely",
                sum(len(active.constraints) for active in self.progress.active),
                self.progress.limits.radius,
            )


def _strongest(rows: Array, ranges: Array, most: int) -> Array:
    """Fewer rows with nearly the same sum of outer products."""
    if len(rows) < 2:
        return rows
    values, vectors = np.linalg.eigh((rows * ranges**2) @ rows.T)
    return vectors[:, values > 1e-6 * values[-1]][:, -most:].T @ rows
