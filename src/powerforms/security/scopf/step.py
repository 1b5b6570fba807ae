"""Phase 3 of the security-constrained dispatch: the AC model with the linearised limits, solved near a point."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.security.scopf.settings import Settings
from powerforms.security.scopf.state import IntactModel, Iterate, Method, Progress
from powerforms.solvers.methods.newton import SoftRows
from powerforms.solvers.program import Result

_METHODS: dict[bool, tuple[Method, ...]] = {
    True: ("convexified", "convexified", "ipopt"),
    False: ("quick", "convexified"),
}


@attrs.frozen(eq=False)
class Step:
    """The solution of one linearised subproblem."""

    result: Result  # without a point if the solver failed, or if the cost seems to lie above the cutoff
    expected: float = np.inf  # the penalised cost that it promises
    held_back: float = 0.0  # what curvature and the proximal term have taken off that promise


class Stepper:
    """Builds and solves the linearised subproblems."""

    def __init__(self, model: IntactModel, settings: Settings, progress: Progress, cutoff: float) -> None:
        self._model, self._settings, self._progress, self._cutoff = model, settings, progress, cutoff

    def step(self, point: Iterate, restoring: bool) -> Step:
        """Solve the subproblem at a point. When `restoring`, keep clear of each limit by its last error."""
        model, progress, limits = self._model, self._progress, self._progress.limits
        curvature = self.linearise(point)
        for left in reversed(range(self._settings.repeats)):
            rows, multipliers = self._rows(point, restoring, curvature)
            result = self._solved(point, rows, multipliers)
            if result.x is None or not left or model.clock.expired:
                break
            if not sum(active.cut_off(result.x[: len(model.ranges)]) for active in progress.active):
                break
        if result.x is None or result.duals is None:
            return Step(Result(estimate=result.estimate))
        shares = iter((result.duals[len(result.duals) - len(rows.limit) :] / model.penalty).tolist())
        for active in progress.active:
            active.learn(shares)
        move = result.x[rows.columns] - rows.centre
        limits.record(rows.columns, move, damp=progress.rounds > self._settings.newton_rounds)
        curved = 0.5 * float(np.sum((rows.curvature_factor @ move) ** 2))
        expected = result.value + model.penalty * result.missed + curved * bool(model.requirement.violation_cost)
        expected += sum(active.cost_of_divergence(each) for active, each in progress.by_state(point))
        return Step(result, expected, curved + float(np.sum(rows.proximal * move**2)))

    def linearise(self, point: Iterate) -> Array:
        """Renew the active sets' constraints, and return the rows of their curvature."""
        assert point.result.x is not None
        x, curvature = point.result.x[: len(self._model.ranges)], []
        for (active, assessment), controls in zip(self._progress.by_state(point), self._model.controls, strict=True):
            curvature += active.linearise(assessment, controls.jacobian(x).tocsr(), x)
        return np.reshape(curvature, (len(curvature), len(x)))

    def _solved(self, point: Iterate, rows: SoftRows, multipliers: Array) -> Result:
        model, limits = self._model, self._progress.limits
        for method in _METHODS[self._settings.thorough]:
            reach = limits.reach(rows.columns)
            cutoff = self._cutoff if np.isinf(reach).all() else np.inf
            result = model.with_rows(point.result, rows, multipliers, reach, cutoff, method)
            if result.x is not None or result.estimate > -np.inf or model.clock.expired:
                break
            if method != "quick":
                limits.shrink(self._settings.shrink[1])
        return result

    def _rows(self, point: Iterate, restoring: bool, curvature: Array) -> tuple[SoftRows, Array]:
        """Return the constraints, each scaled so that one penalty serves all, and their first multipliers.

        Within move limits alone, every variable would run to one for the least gain, and break limits that the step
        knows nothing of. The proximal term makes each move only as far as it is of use.
        """
        assert point.result.x is not None
        model, settings, limits = self._model, self._settings, self._progress.limits
        caution = min(limits.radius / (limits.last_length or 1), 1) * restoring
        sides = [side for active in self._progress.active for side in active.rows(caution)]
        matrix = (
            np.reshape([sensitivities for sensitivities, _, _ in sides], (len(sides), len(model.ranges)))
            / model.penalty
        )
        limit, shares = np.reshape([(limit / model.penalty, share) for _, limit, share in sides], (len(sides), 2)).T
        used = np.flatnonzero(abs(matrix).max(axis=0, initial=0) > 0)
        columns = self._progress.columns = np.union1d(self._progress.columns, used)
        matrix, x, at_stake = matrix[:, columns], point.result.x[columns], self._at_stake(point)
        curvature = _strongest(curvature[:, columns], model.ranges[columns], settings.curved_directions)
        proximal = limits.stiffness(columns, settings.proximal * at_stake)
        rows = SoftRows(columns, matrix, limit, model.penalty, curvature, x, proximal, settings.accuracy * at_stake)
        may_fail = (shares == 0) & (matrix @ x > limit) & bool(model.requirement.violation_cost or limits.radius < 1)
        return rows, model.penalty * np.where(may_fail, settings.first_multiplier, shares)

    def _at_stake(self, point: Iterate) -> float:
        """Estimate what a step can gain."""
        model, settings = self._model, self._settings
        excess = sum(each.remaining.worst_of_each_limit() for each in point.assessments)
        mending = self._progress.lenient_cost(point, model, settings) - point.result.value
        return max(min(mending, settings.least_price * model.penalty * excess), self._progress.last_saving)


def _strongest(rows: Array, ranges: Array, most: int) -> Array:
    """Return fewer rows with nearly the same sum of outer products."""
    if len(rows) < 2:
        return rows
    values, vectors = np.linalg.eigh((rows * ranges**2) @ rows.T)
    return vectors[:, values > 1e-6 * values[-1]][:, -most:].T @ rows
