"""The security-constrained dispatch of one topology, by successive linearisation with constraint generation.

It is the textbook iteration of contingency analysis and optimal power flow (Alsac and Stott), run as a trust-region
method on an exact penalty function. Each round has three phases:

1. Assess: solve the power flows after the outages that are likely to matter, and now and then after all.
2. Judge: take the step or undo it, set the move limits, and end if nothing more is to be had.
3. Step: linearise the limits that bind or are broken, and solve the AC model with these as soft constraints.

It departs from the textbook in three ways. The intact grid stays nonlinear in each step, so every point is
AC-feasible. A step that is undone leaves its tangents behind as cutting planes, as in a bundle method. And steps are
judged with a small penalty, which lets them be long despite the Maratos effect; a few short ones then restore the
limits.
"""

import logging
from collections import defaultdict

import numpy as np

from powerforms.runtime.clock import Clock
from powerforms.security.criterion import TOLERANCE
from powerforms.security.scopf.assessor import Assessor
from powerforms.security.scopf.move_limits import MoveLimits
from powerforms.security.scopf.settings import Settings
from powerforms.security.scopf.state import IntactModel, Iterate, Progress
from powerforms.security.scopf.step import Step, Stepper
from powerforms.solvers.program import Result

logger = logging.getLogger("powerforms")


class SecureDispatch:
    """One solve of the SCOPF. Points that cost more than `cutoff` are of no interest."""

    def __init__(
        self, model: IntactModel, settings: Settings, progress: Progress | None = None, cutoff: float = np.inf
    ) -> None:
        self.progress = progress or Progress.of(model, settings)
        self.assessor = Assessor(model, settings, self.progress, cutoff)
        self.current: Iterate  # the point that steps start from
        self.estimate = -np.inf  # of the cost, if the solve has found no plan
        self.is_paused = self.is_cut_short = False
        self.diverged: set[tuple[int, int]] = set()  # (state, outage) of each that has lacked a power flow
        self._model, self._settings, self._priced = model, settings, bool(model.requirement.violation_cost)
        self._stepper, self._stopwatch = Stepper(model, settings, self.progress, cutoff), Clock()
        self._first_round, self._undone = self.progress.rounds, 0  # steps in a row
        self._restoring: float | None = None  # while the limits are being restored: the radius to go back to
        self._is_ending, self._cost_when_fresh = False, np.inf

    @property
    def best(self) -> Iterate | None:
        """The cheapest point that has passed all outages."""
        return self.assessor.best

    def run(self, start: Result, may_pause: bool = False, is_optimum: bool = True) -> Iterate | None:
        """Iterate, and return the last point taken. `is_optimum` says that the start is the intact optimum."""
        if (first := self.assessor.assess(start)) is None:
            return None
        self.current = first
        if is_optimum and first.is_complete:
            self.progress.violated_before = sum(len({*each.violating}) for each in first.assessments)
        goes_on = self._learn_from(first) or not is_optimum
        while goes_on:
            step = self._stepper.step(self.current, self._restoring is not None)
            if step.result.x is None or (trial := self.assessor.assess(step.result)) is None:
                self.estimate, self.is_cut_short = step.result.estimate, self._model.clock.expired
                logger.debug("Secure dispatch: %s.", "no step was found" if step.result.x is None else "out of time")
                break
            goes_on = self._judge(trial, step) or self._starts_afresh()
            if goes_on and may_pause and self.current is self.best and self._stopwatch.elapsed > self._settings.pause:
                self.is_paused = True
                return self.current
        if not self.current.missed:
            self.assessor.completed(self.current)
        return self.current

    def binding(self) -> tuple[int, ...]:
        """Return the outages that the cost depends on, by their numbers in the requirement, the costliest first."""
        total = defaultdict[int, float](float)
        for active, first in zip(self.progress.active, self._model.requirement.first.tolist(), strict=False):
            for outage, price in active.prices():
                total[first + outage] += price
        least = 1e-4 * max(total.values(), default=0)
        return tuple(sorted((outage for outage in total if total[outage] > least), key=lambda outage: -total[outage]))

    def _judge(self, trial: Iterate, step: Step) -> bool:
        """Take or undo a step, which is phase 2. Return whether to go on."""
        settings, progress, grown = self._settings, self.progress, self._learn_from(trial)
        self._log(trial, step)
        self.current = before = self.assessor.extended(self.current) or self.current  # both have the same outages now
        gain, promise = self._cost(before) - self._cost(trial), self._cost(before) - step.expected
        stuck = trial.result.missed > TOLERANCE and not self._priced  # even the tangents cannot be met
        exploring = grown and bool(before.missed) and not (self._priced or stuck)  # the limits come up one by one
        if gain > 0 or exploring:
            self._take(trial, gain, promise, exploring)
        else:
            self._undo(trial, grown)
        wanted = max(settings.gain * abs(before.penalised_cost), 0.1 * self._model.penalty * trial.missed * stuck)
        promising = settings.thorough and gain < 0 and promise > 10 * wanted
        progress.stalled_iterations = (
            0 if exploring or gain > wanted else progress.stalled_iterations + (0.4 if promising else 1)
        )

        if (stuck and self._is_hopeless(trial, gain)) or progress.rounds > settings.rounds + settings.patience:
            return False
        if self._restoring is not None:
            return self._goes_on_restoring(trial, stuck)
        if self._is_settled(trial, step) and not sum(active.forget_planes() for active in progress.active):
            return self._finds_more()
        is_done = progress.stalled_iterations > settings.patience or progress.rounds > settings.rounds
        self._is_ending = is_done or self._is_late()
        self.is_cut_short |= self._is_ending and not is_done
        if self._breaks_limits() and not stuck and (self._is_ending or (not grown and self._wants_a_plan(promise))):
            self._restoring, progress.stalled_iterations = progress.limits.radius, 0
            progress.limits.shrink(settings.restoring)
            return True
        return not self._is_ending or self._finds_more()

    def _learn_from(self, point: Iterate) -> bool:
        """Add the point's broken limits to the active sets. Return whether any was new."""
        self.progress.rounds, grown = self.progress.rounds + 1, False
        for state, (active, assessment) in enumerate(self.progress.by_state(point)):
            grown |= active.grow(assessment)
            self._model.suspects[state].update(active.outages & {*assessment.violating})
            self.diverged |= {(state, outage) for outage in assessment.diverged}
        return grown

    def _cost(self, point: Iterate) -> float:
        """Return the cost by which steps are judged."""
        return self._lenient_cost(point) if self._restoring is None else point.penalised_cost

    def _lenient_cost(self, point: Iterate) -> float:
        return self.progress.lenient_cost(point, self._model, self._settings)

    def _take(self, trial: Iterate, gain: float, promise: float, exploring: bool) -> None:
        limits, saving = self.progress.limits, self.current.result.value - trial.result.value
        self.current, self._undone, self.progress.last_saving = trial, 0, max(min(gain, saving), 0)
        if self.best and self._cost(self.best) < self._cost(trial):  # outages that have come into view spoil it
            self.current = self.best
        if self._restoring is not None:
            return
        if gain > 0.5 * promise:
            limits.widen(self._settings.widen)
        elif exploring and trial.is_complete:
            limits.radius = max(limits.radius, self._settings.fresh_radius)
        elif not exploring and gain < 0.1 * promise:
            limits.shrink(self._settings.shrink[0])

    def _undo(self, trial: Iterate, grown: bool) -> None:
        """Reject a step. If it failed on limits that it did not know of, the next may go almost as far."""
        self.progress.limits.shrink(self._settings.shrink[self._undone > grown])
        self._undone += 1
        for active in self.progress.active:
            active.keeps_planes = True
        self._stepper.linearise(trial)
        if self.best and self._cost(self.best) < self._cost(self.current):
            self.current = self.best

    # Restoring the limits.

    def _breaks_limits(self) -> bool:
        """Return whether a limit is broken that must hold, or that would be cheaper to keep."""
        point = self.current
        overpaid = point.penalised_cost - self._lenient_cost(point)
        return bool(point.missed) or overpaid > self._settings.gain * abs(point.penalised_cost)

    def _wants_a_plan(self, promise: float) -> bool:
        """Return whether the optimum is near, and the best plan so far is much more expensive."""
        settings, point = self._settings, self.current
        near = promise < settings.near * abs(point.penalised_cost) and self.progress.rounds >= settings.newton_rounds
        return near and self.progress.best_cost - self._lenient_cost(point) > 3 * settings.near * abs(
            point.result.value
        )

    def _goes_on_restoring(self, trial: Iterate, stuck: bool) -> bool:
        limits = self.progress.limits
        assert self._restoring is not None
        if not self._breaks_limits():
            limits.radius, self._restoring = self._restoring, None
            return not self._is_ending or self._finds_more()
        if stuck:
            limits.widen(self._settings.widen)
        elif trial is self.current:
            limits.shrink(2 * self._settings.restoring)
        return self.progress.stalled_iterations <= self._settings.patience

    # Ending.

    def _is_late(self) -> bool:
        """Return whether there is only just time to restore the limits and to assess all outages."""
        a_round = self._stopwatch.elapsed / (self.progress.rounds - self._first_round)
        return self._model.clock.left < 3 * a_round + self.progress.sweep_seconds

    def _is_hopeless(self, trial: Iterate, gain: float) -> bool:
        """Return whether an infeasible subproblem is final: it is accurate, or its trust region has collapsed."""
        limits = self.progress.limits
        if not trial.missed or self.progress.best_cost < np.inf:
            return False
        if limits.were_met:
            return gain <= 0 and limits.radius < self._settings.least_radius
        missed = sum(active.missed_inside(each) for active, each in self.progress.by_state(trial))
        return abs(missed / trial.result.missed - 1) < 0.01

    def _is_settled(self, trial: Iterate, step: Step) -> bool:
        """Return whether the point is as the linearisation promised, and no move limit has held it back."""
        if self.progress.limits.were_met or trial.missed:
            return False
        error = 0.1 * step.held_back + 0.1 * abs(trial.penalised_cost - step.expected) * self._priced
        error += sum(active.error(each) for active, each in self.progress.by_state(trial))
        return error <= self._settings.settled * abs(trial.penalised_cost)

    def _finds_more(self) -> bool:
        """Solve the outages that were left out, before ending. Return whether they break further limits."""
        point = self.current
        if point.missed or point.is_complete:
            return False
        self.current, self.progress.stalled_iterations = self.assessor.completed(point) or point, 0
        trifle = self._settings.gain * abs(point.penalised_cost) * self._priced
        return self.current.penalised_cost > point.penalised_cost + trifle and self._learn_from(self.current)

    def _starts_afresh(self) -> bool:
        """Reopen the move limits while that pays and is cheap, since kinks can close them too early."""
        settings, progress, best = self._settings, self.progress, self.best
        if not (settings.thorough and best and progress.limits.were_met and self._stopwatch.elapsed < settings.pause):
            return False
        cost = best.penalised_cost
        if progress.rounds > settings.rounds or cost > self._cost_when_fresh - 10 * settings.gain * abs(cost):
            return False
        progress.limits, progress.stalled_iterations = MoveLimits(self._model.ranges, settings.fresh_radius), 0
        self.current, self._cost_when_fresh, self._restoring, self._undone = best, cost, None, 0
        return True

    def _log(self, trial: Iterate, step: Step) -> None:
        if self._settings.thorough:
            logger.debug(
                "Secure dispatch, round %d: a cost of %.8g, and %.8g with %d broken limits (%.8g expected), after %s "
                "outages. %d constraints, radius %.2g.",
                self.progress.rounds,
                trial.result.value,
                trial.penalised_cost,
                sum(len(each.broken) for each in trial.assessments),
                step.expected,
                "all" if trial.is_complete else "the likely",
                sum(len(active.constraints) for active in self.progress.active),
                self.progress.limits.radius,
            )
