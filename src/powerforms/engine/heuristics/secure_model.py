"""The AC model with limits after outages.

A whole state for each outage would multiply the model's size. Here the states stay outside: `secure_dispatch` solves
their power flows, and gives the model a linear constraint for each limit that matters.
"""

from collections import Counter

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import AFRESH, ACModel, VerifiedPlan
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.verify import ContingencyCheck, Faults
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

_PENALTY = 300  # on a whole rating or 1 pu too much, in multiples of the largest marginal cost
_REMEMBERED = 50  # points that have passed an assessment of all outages


@attrs.frozen(eq=False)
class _Verdict:
    outcome: Outcome
    binding: tuple[int, ...]
    progress: Progress | None  # of a solve that has paused


class SecureACModel(ACModel):
    """Solves with relaxed integers only guide the search, and take no account of outages.

    Under "best-effort", the value of a result includes what its violation costs.
    """

    def __init__(self, model: Model, requirement: Requirement, tuning: Tuning | None = None) -> None:
        super().__init__(model, tuning)
        self.requirement = requirement
        self.controls = [Controls(self.nonlinear, grid) for grid in requirement.grids]
        self.suspects = [Counter[int]() for _ in self.controls]
        self.ranges = np.clip(self.nonlinear.upper - self.nonlinear.lower, 1e-6, 10)
        self.penalty = _PENALTY * self._kkt.scale
        self._is_nonconvex = False  # so much that the quick solver has failed without added curvature
        self._verdicts: dict[bytes, _Verdict] = {}

    def solve(self, lower: Array, upper: Array | None = None, warm: Result | None = None) -> Result:
        result = super().solve(lower, upper, warm)
        return result if upper is not None or self._ignores_contingencies else self._secured(result, THOROUGH)

    def screen(
        self, lower: Array, upper: Array | None, warm: Result, cutoff: float = np.inf, best: float | None = None
    ) -> Result:
        """Never rough, since the outages are solved from its point."""
        result = super().screen(lower, upper, warm, cutoff)
        return result if upper is not None or self._ignores_contingencies else self._secured(result, QUICK, cutoff)

    def resume(self, plan: VerifiedPlan) -> VerifiedPlan | None:
        paid = self.requirement.violation_cost * plan.values.outcome.violation_mva
        start = attrs.evolve(plan.result, value=plan.result.value - paid)
        is_afresh = plan.progress == AFRESH
        found = self._secured(start, THOROUGH, progress=self._short_steps(start) if is_afresh else plan.progress)
        if not found.value < plan.result.value:
            return attrs.evolve(plan, progress=None)
        return self.plan(found) if self.taps else self._checked(found)

    def _short_steps(self, start: Result) -> Progress:
        """For a solve that has no constraint yet, by which its move limits would know the setpoints."""
        assert start.x is not None
        used = sum(abs(controls.slopes(start.x)).sum(axis=0) for controls in self.controls) > 0
        limits = MoveLimits(self.ranges, SEARCH.first_remedy_radius)
        columns = np.setdiff1d(np.flatnonzero(used), self.integers)
        return attrs.evolve(Progress.of(self, THOROUGH), limits=limits, columns=columns)

    def with_rows(
        self, start: Result, rows: SoftRows, multipliers: Array, reach: Array, cutoff: float, method: Method
    ) -> Result:
        """Each variable may move by its `reach`."""
        assert start.x is not None and start.duals is not None
        integers, at = start.x[self.integers], slice(len(reach))
        (lower, upper), omitted = self._bounds(integers, None), self._omitted_rows(integers, None)
        assert omitted is not None
        x = start.x.clip(lower, upper)[at]
        lower[at], upper[at] = np.maximum(lower[at], x - reach), np.minimum(upper[at], x + reach)
        warm = attrs.evolve(start, duals=np.r_[start.duals[: len(omitted)], multipliers])
        self.solves += 1
        if method == "ipopt":
            return self._by_ipopt(rows, (lower, upper), omitted, start.x)
        bounds, convexify = (lower, upper), method == "convexified" or self._is_nonconvex
        found = newton.solve(
            self._kkt, bounds, warm, self.clock, omitted=omitted, cutoff=cutoff, soft=rows, convexify=convexify
        )
        self._is_nonconvex |= convexify and found.x is not None and len(rows.limit) > 1
        return found

    @property
    def may_start_at_baseline(self) -> bool:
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
        if (plan := super().plan_at(x)) is None:
            return None
        values = attrs.evolve(plan.values, outcome=attrs.evolve(plan.values.outcome, is_settled=False))
        return attrs.evolve(plan, values=values)

    def _secured(
        self, intact: Result, settings: Settings, cutoff: float = np.inf, progress: Progress | None = None
    ) -> Result:
        """From a result that knows of no outage, the cheapest one that meets the level."""
        if intact.x is None:
            return intact
        dispatch, may_pause = (
            SecureDispatch(self, settings, progress, cutoff),
            settings.thorough and not self.is_elastic,
        )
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
        """The point at which what these outages take out carries least, so that they have a power flow if any has."""
        assert intact.x is not None
        parts = [
            controls.carried(intact.x, [criterion.outages[at] for where, at in outages if where == state])
            for state, (controls, criterion) in enumerate(zip(self.controls, self.requirement.criteria, strict=True))
        ]
        values, slopes = np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])
        columns = np.flatnonzero(abs(slopes).max(axis=0, initial=0))
        centre = intact.x[columns] - np.linalg.lstsq(slopes[:, columns], values)[0]
        bends = np.sqrt(self.penalty) * slopes[:, columns]
        rows = SoftRows(columns, np.zeros((1, len(columns))), np.ones(1), self.penalty, bends, centre)
        return self.with_rows(intact, rows, np.zeros(1), np.full(len(self.ranges), np.inf), np.inf, "convexified")

    def _by_ipopt(self, rows: SoftRows, bounds: tuple[Array, Array], omitted: Array, x: Array) -> Result:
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
        return b"".join(controls.values(x).tobytes() for controls in self.controls)

    def _remember(self, point: Iterate, dispatch: SecureDispatch) -> _Verdict:
        assert point.result.x is not None
        assessments = {grid.name: each for grid, each in zip(self.requirement.grids, point.assessments, strict=True)}
        before, is_settled = dispatch.progress.violated_before, not (dispatch.is_paused or dispatch.is_cut_short)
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
    model = model or spec.build()
    is_secure = model.declared.security.limits_flows
    ac = SecureACModel(model, Requirement(model, spec.baseline), tuning) if is_secure else ACModel(model, tuning)
    ac.spec = spec
    return ac


def fallback_plan(spec: ModelSpec, model: Model | None = None) -> VerifiedPlan | None:
    """Under "best-effort" the baseline is a plan, which is worth checking whatever the clock says."""
    baseline = spec.baseline
    if baseline is None or not baseline.is_a_plan:
        return None
    ac = compile_ac(spec, model=model)
    ac.clock = Uninterrupted()
    return ac.plan_at_baseline()
