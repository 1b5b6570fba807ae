"""The AC model with post-contingency limits, which is a security-constrained OPF (SCOPF).

A whole state for each contingency would multiply the model's size. Here the states stay outside the model:
`SecureDispatch` solves their power flows, and gives the model a linear constraint for each limit that matters.
"""

from collections import Counter

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import AFRESH, ACModel
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.verify import ContingencyCheck, Faults, VerifiedPlan
from powerforms.model.model import Model
from powerforms.model.values import Guess
from powerforms.reductions.spec import ModelSpec
from powerforms.security.baseline import Uninterrupted
from powerforms.security.outcome import Outcome
from powerforms.security.requirement import Requirement
from powerforms.security.scopf.controls import Controls
from powerforms.security.scopf.dispatch import SecureDispatch
from powerforms.security.scopf.move_limits import MoveLimits
from powerforms.security.scopf.settings import QUICK, THOROUGH, Settings
from powerforms.security.scopf.state import Iterate, Method, Progress
from powerforms.solvers.local import Local
from powerforms.solvers.methods import newton
from powerforms.solvers.methods.newton import SoftRows
from powerforms.solvers.program import Result, Tuning

# The price of exceeding a limit by a whole rating or by 1 pu, as a multiple of the largest marginal cost.
_PENALTY = 300
_REMEMBERED = 50  # The number of points whose assessment of all contingencies is cached.


@attrs.frozen(eq=False)
class _Verdict:
    """What the assessment of all contingencies found at one point."""

    outcome: Outcome
    binding: tuple[int, ...]
    progress: Progress | None  # The progress of a solve that has paused.


class SecureACModel(ACModel):
    """An AC model whose solves respect the post-contingency limits.

    Solves with relaxed integers only guide the search, and ignore the contingencies. Under "best-effort", the value of
    a result includes the cost of its violation.
    """

    def __init__(self, model: Model, requirement: Requirement, tuning: Tuning | None = None) -> None:
        super().__init__(model, tuning)
        self.requirement = requirement
        self.controls = [Controls(self.nonlinear, grid) for grid in requirement.grids]
        self.suspects = [Counter[int]() for _ in self.controls]
        self.ranges = np.clip(self.nonlinear.upper - self.nonlinear.lower, 1e-6, 10)
        self.penalty = _PENALTY * self._kkt.scale
        self._is_nonconvex = False  # Whether the quick solver has needed added curvature to succeed.
        self._verdicts: dict[bytes, _Verdict] = {}

    def solve(self, lower: Array, upper: Array | None = None, warm: Result | None = None) -> Result:
        """Solve the intact grid to full accuracy, and then secure the dispatch thoroughly."""
        result = super().solve(lower, upper, warm)
        return result if upper is not None or self._ignores_contingencies else self._secured(result, THOROUGH)

    def screen(
        self, lower: Array, upper: Array | None, warm: Result, cutoff: float = np.inf, best: float | None = None
    ) -> Result:
        """Solve and secure the dispatch quickly. `best` is ignored, as the contingencies need an accurate point."""
        result = super().screen(lower, upper, warm, cutoff)
        return result if upper is not None or self._ignores_contingencies else self._secured(result, QUICK, cutoff)

    def resume(self, plan: VerifiedPlan) -> VerifiedPlan | None:
        """Continue the secure dispatch that an unfinished plan came from, and return the resulting plan or None."""
        violation_cost = self.requirement.violation_cost * plan.values.outcome.violation_mva
        start = attrs.evolve(plan.result, value=plan.result.value - violation_cost)
        is_afresh = plan.progress == AFRESH
        found = self._secured(start, THOROUGH, progress=self._short_steps(start) if is_afresh else plan.progress)
        if not found.value < plan.result.value:
            return attrs.evolve(plan, progress=None)
        return self.plan(found) if self.taps else self._checked(found)

    def _short_steps(self, start: Result) -> Progress:
        """Return the progress for a solve that starts with a small trust region.

        The solve has no linearised constraint yet from which to learn the setpoints' columns, so they are given here.
        """
        assert start.x is not None
        used = sum(abs(controls.jacobian(start.x)).sum(axis=0) for controls in self.controls) > 0
        limits = MoveLimits(self.ranges, SEARCH.first_remedy_radius)
        columns = np.setdiff1d(np.flatnonzero(used), self.integers)
        return attrs.evolve(Progress.of(self, THOROUGH), limits=limits, columns=columns)

    def with_rows(
        self, start: Result, rows: SoftRows, multipliers: Array, reach: Array, cutoff: float, method: Method
    ) -> Result:
        """Solve the linearised subproblem with these soft rows, in which each variable may move by its `reach`."""
        assert start.x is not None and start.duals is not None
        integers = start.x[self.integers]
        at = slice(len(reach))
        lower, upper = self._bounds(integers, None)
        omitted = self._omitted_rows(integers, None)
        assert omitted is not None
        x = start.x.clip(lower, upper)[at]
        lower[at], upper[at] = np.maximum(lower[at], x - reach), np.minimum(upper[at], x + reach)
        warm = attrs.evolve(start, duals=np.r_[start.duals[: len(omitted)], multipliers])
        self.solves += 1
        if method == "ipopt":
            return self._by_ipopt(rows, (lower, upper), omitted, start.x)
        bounds = (lower, upper)
        convexify = method == "convexified" or self._is_nonconvex
        found = newton.solve(
            self._kkt, bounds, warm, self.clock, omitted=omitted, cutoff=cutoff, soft=rows, convexify=convexify
        )
        self._is_nonconvex |= convexify and found.x is not None and len(rows.limit) > 1
        return found

    @property
    def may_start_at_baseline(self) -> bool:
        """Whether a secure baseline is known that differs from the intact grid's optimum, as its taps are fixed."""
        return self.taps is not None and self.spec is not None and self.spec.baseline is not None

    def plan_at_baseline(self) -> VerifiedPlan | None:
        """Verify the baseline dispatch without re-optimising. Return None if it fails the AC check."""
        assert self.spec is not None
        baseline, columns = self.spec.baseline, self.nonlinear.columns
        x = self.vector(Guess(points=baseline.points))
        for name, variable in self.model.keyed_variables().items():
            if variable.id in columns and np.size(value := baseline.variables.get(name, ())) == variable.size:
                x[columns[variable.id]] = np.ravel(value, order="F")
        return self.plan_at(x)

    def plan_at(self, x: Array) -> VerifiedPlan | None:
        """Verify a point without solving anything, and mark its security outcome as not optimised to the end."""
        if (plan := super().plan_at(x)) is None:
            return None
        values = attrs.evolve(plan.values, outcome=attrs.evolve(plan.values.outcome, is_settled=False))
        return attrs.evolve(plan, values=values)

    def _secured(
        self, intact: Result, settings: Settings, cutoff: float = np.inf, progress: Progress | None = None
    ) -> Result:
        """Return the cheapest result that meets the security level, starting from one that ignores contingencies."""
        if intact.x is None:
            return intact
        dispatch = SecureDispatch(self, settings, progress, cutoff)
        may_pause = settings.thorough and not self.is_elastic
        last = dispatch.run(intact, may_pause, is_optimum=progress is None)
        may_start_again = settings.thorough and dispatch.diverged and dispatch.progress.best_cost == np.inf
        if may_start_again and (start := self._unloaded(intact, dispatch.diverged)).x is not None:
            dispatch = SecureDispatch(self, settings, cutoff=cutoff)
            last = dispatch.run(start, may_pause, is_optimum=False)
        if dispatch.best is not None:
            self._remember(dispatch.best, dispatch)
            return attrs.evolve(dispatch.best.result, value=dispatch.best.penalised_cost, missed=0.0)
        if last is None or dispatch.estimate > -np.inf:
            return Result(estimate=dispatch.estimate)
        if self.is_elastic and last.missed:
            return attrs.evolve(last.result, value=last.penalised_cost, missed=last.missed)
        return Result(estimate=last.penalised_cost)

    def _unloaded(self, intact: Result, outages: set[tuple[int, int]]) -> Result:
        """Return the point at which the elements lost in these contingencies carry the least power.

        The post-contingency power flows are most likely to converge there.
        """
        assert intact.x is not None
        parts = [
            controls.carried(intact.x, [criterion.outages[at] for where, at in outages if where == state])
            for state, (controls, criterion) in enumerate(zip(self.controls, self.requirement.criteria, strict=True))
        ]
        values = np.concatenate([part[0] for part in parts])
        sensitivities = np.vstack([part[1] for part in parts])
        columns = np.flatnonzero(abs(sensitivities).max(axis=0, initial=0))
        centre = intact.x[columns] - np.linalg.lstsq(sensitivities[:, columns], values)[0]
        curvature = np.sqrt(self.penalty) * sensitivities[:, columns]
        rows = SoftRows(columns, np.zeros((1, len(columns))), np.ones(1), self.penalty, curvature, centre)
        return self.with_rows(intact, rows, np.zeros(1), np.full(len(self.ranges), np.inf), np.inf, "convexified")

    def _by_ipopt(self, rows: SoftRows, bounds: tuple[Array, Array], omitted: Array, x: Array) -> Result:
        """Solve the linearised subproblem with Ipopt, using a slack variable for each soft row."""
        size, count = len(x), len(rows.limit)
        matrix = np.zeros((count, size))
        matrix[:, rows.columns] = rows.matrix * (bounds[0] < bounds[1])[rows.columns]
        limit = rows.limit - rows.matrix @ x[rows.columns] + matrix @ x
        extended = attrs.evolve(self.nonlinear, lower=bounds[0], upper=bounds[1], start=x)
        ipopt = Local(extended.with_rows(matrix, limit, rows.penalty), self.tuning).ipopt
        found = ipopt.solve(seconds=self.clock.left, omitted=np.r_[omitted, np.zeros(count, bool)])
        if found.x is None or found.reduced is None:
            return Result()
        missed = found.x[size:].sum()
        value = found.value - rows.penalty * missed
        return Result(found.x[:size], value, duals=found.duals, reduced=found.reduced[:size], missed=missed)

    def _key(self, x: Array) -> bytes:
        """Return the setpoints of a point as a key for the cache of verdicts."""
        return b"".join(controls.values(x).tobytes() for controls in self.controls)

    def _remember(self, point: Iterate, dispatch: SecureDispatch) -> _Verdict:
        """Cache and return the verdict on a point that the dispatch has assessed."""
        assert point.result.x is not None
        assessments = {grid.name: each for grid, each in zip(self.requirement.grids, point.assessments, strict=True)}
        before = dispatch.progress.violated_before
        is_settled = not (dispatch.is_paused or dispatch.is_cut_short)
        outcome = attrs.evolve(Outcome.of(assessments), violated_before=before, is_settled=is_settled)
        verdict = _Verdict(outcome, dispatch.binding(), dispatch.progress if dispatch.is_paused else None)
        self._verdicts[self._key(point.result.x)] = verdict
        if len(self._verdicts) > _REMEMBERED:
            del self._verdicts[next(iter(self._verdicts))]
        return verdict

    def check_contingencies(self, result: Result) -> ContingencyCheck | Faults:
        """Solve the power flow after every contingency, unless the secure dispatch has just done so at this point."""
        assert result.x is not None
        verdict = self._verdicts.get(self._key(result.x))
        if verdict is None:
            dispatch = SecureDispatch(self, THOROUGH)
            point = dispatch.assessor.assess(result)
            if point is None or dispatch.best is None:
                return {"the limits after an outage": point.missed} if point else {}
            verdict = self._remember(point, dispatch)
            result = attrs.evolve(result, value=point.penalised_cost)
        cost = self.requirement.violation_cost * verdict.outcome.violation_mva
        return ContingencyCheck(result, verdict.outcome, cost, verdict.binding, verdict.progress)


def compile_ac(spec: ModelSpec, tuning: Tuning | None = None, model: Model | None = None) -> ACModel:
    """Compile the AC model of a specification, with post-contingency limits if the problem has them."""
    model = model or spec.build()
    is_secure = model.declared.security.limits_flows
    ac = SecureACModel(model, Requirement(model, spec.baseline), tuning) if is_secure else ACModel(model, tuning)
    ac.spec = spec
    return ac


def fallback_plan(spec: ModelSpec, model: Model | None = None) -> VerifiedPlan | None:
    """Return the baseline as a verified plan under "best-effort", or None. The check ignores the time limit."""
    baseline = spec.baseline
    if baseline is None or not baseline.is_a_plan:
        return None
    ac = compile_ac(spec, model=model)
    ac.clock = Uninterrupted()
    return ac.plan_at_baseline()
