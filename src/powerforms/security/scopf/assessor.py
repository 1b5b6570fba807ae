"""Phase 1 of the security-constrained dispatch: which outages to solve at a point."""

import numpy as np

from powerforms.runtime.clock import Clock
from powerforms.security.scopf.settings import Settings
from powerforms.security.scopf.state import IntactModel, Iterate, Progress
from powerforms.solvers.program import Result


class Assessor:
    """Solves the outages at each point. Each method returns None if the time runs out.

    `best` is the cheapest point that has passed all outages.
    """

    def __init__(self, model: IntactModel, settings: Settings, progress: Progress, cutoff: float) -> None:
        self.best: Iterate | None = None
        self._model, self._settings, self._progress, self._cutoff = model, settings, progress, cutoff
        self._since_sweep = Clock()

    def assess(self, result: Result) -> Iterate | None:
        """Solve the likely outages at a point, and all of them if that is due."""
        assert result.x is not None
        points = [controls.point(result.x) for controls in self._model.controls]
        assessments = [self._model.requirement.assessment(state, point) for state, point in enumerate(points)]
        point = self.extended(Iterate(result, assessments, np.inf, np.inf))
        return self.completed(point) if point is not None and self._is_due(point) else point

    def extended(self, point: Iterate, everything: bool = False) -> Iterate | None:
        """Also solve the outages that have become likely since, or all of them."""
        cost = missed = 0.0
        for (active, assessment), likely in zip(self._progress.by_state(point), self._progress.likely, strict=True):
            outages = assessment.left if everything else np.array([*likely], int)
            if not assessment.solve(outages, active.outages, self._model.clock):
                return None
            cost, missed = cost + active.cost(assessment), missed + active.missed(assessment)
        return Iterate(point.result, point.assessments, point.result.value + cost, missed)

    def completed(self, point: Iterate) -> Iterate | None:
        """Solve all outages, unless the point cannot be the best one anyway."""
        progress = self._progress
        if not point.is_complete:
            if point.penalised_cost >= min(progress.best_cost, self._cutoff):
                return point
            stopwatch, found = Clock(), self.extended(point, everything=True)
            if found is None:
                return None
            point, progress.sweep_seconds, self._since_sweep = found, stopwatch.elapsed, Clock()
            for likely, each in zip(progress.likely, point.assessments, strict=True):
                likely.update(each.critical(int(self._settings.critical * len(each.criterion.outages))))
        if not point.missed and point.penalised_cost < progress.best_cost:
            self.best, progress.best_cost = point, point.penalised_cost
        return point

    def _is_due(self, point: Iterate) -> bool:
        """Return whether to solve all outages: at once for a possible first plan, and else as time allows."""
        progress, since = self._progress, self._since_sweep.elapsed
        is_first = not point.missed and progress.best_cost == np.inf
        if point.is_complete or is_first or not any(progress.likely):
            return True
        if not self._settings.thorough:
            return not point.missed
        has_gained = point.penalised_cost < progress.best_cost - self._settings.banked * abs(progress.best_cost)
        if has_gained and not point.missed and self._model.requirement.has_remedies:  # such points are rare there
            return True
        late = self._model.clock.left < 2 * (progress.sweep_seconds + since)
        return late or since > self._settings.between_sweeps * progress.sweep_seconds
