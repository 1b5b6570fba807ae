"""The AC model with limits after outages, which enter as they are found to be violated.

A whole state for each outage would multiply the model's size. Here the state stays outside: its power flow is solved,
and each limit that it breaks becomes one linear row in what is set before the outage. The rows are renewed at each
new point until the flows meet the limits.
"""

from collections import Counter

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.model import Model
from powerforms.modelling.recipe import Recipe
from powerforms.network.point import angles_from_flows
from powerforms.runtime.clock import Clock
from powerforms.search.ac_model import ACModel, Plan
from powerforms.security.criterion import TOLERANCE, Criterion
from powerforms.security.flows import Operation
from powerforms.security.states import injections
from powerforms.security.watch import Watch
from powerforms.solvers.compilers.nonlinear import Watched
from powerforms.solvers.local import Local
from powerforms.solvers.methods import newton
from powerforms.solvers.methods.newton import SoftRows
from powerforms.solvers.program import Result, Tuning

_PENALTY = 300  # on a whole rating or 1 pu too much, in multiples of the largest marginal cost
_ROUNDS = 60
_PATIENCE = {"quick": 3, "thorough": 7}  # rounds without a gain
_LEAST_REACH = 0.02  # if the rows cannot be met, and must be trusted less far than this, the search for a point ends
_SETTLED = 1e-7  # the share of the cost that the error of the linear rows may be worth
_REMEMBERED = 200  # points that have passed every outage


class SecureACModel(ACModel):
    """Solves with relaxed integers only guide the search, and take no account of outages."""

    def __init__(self, model: Model, criterion: Criterion, tuning: Tuning | None = None) -> None:
        super().__init__(model, tuning)
        self.criterion = criterion
        self.suspects = Counter[int]()  # how often each outage has been violated
        self._passed: dict[bytes, tuple[int, ...]] = {}  # by point: its binding outages
        grid = model.declared.grids[0].model
        angles = getattr(grid, "va", np.full(len(grid.network.buses), 0.0))
        self._controls = Watched(self.nonlinear, cp.hstack([*injections(grid), grid.w, angles, grid.z]))
        self._flows = None if hasattr(grid, "va") else Watched(self.nonlinear, cp.hstack([grid.p_from, grid.q_from]))
        self._ranges = np.clip(self.nonlinear.upper - self.nonlinear.lower, 1e-6, 10)
        self._penalty = _PENALTY * self._kkt.scale

    def solve(self, lower: Array, upper: Array | None = None, warm: Result | None = None) -> Result:
        result = super().solve(lower, upper, warm)
        return result if upper is not None else self._usable(self.least_insecure(result, np.inf, "thorough"))

    def screen(self, lower: Array, upper: Array | None, warm: Result, cutoff: float = np.inf) -> Result:
        result = super().screen(lower, upper, warm, cutoff)
        return result if upper is not None else self._usable(self.least_insecure(result, cutoff, "quick"))

    def least_insecure(self, result: Result, cutoff: float, care: str) -> Result:
        """From a result that knows of no outage, the cheapest secure one, or else the one that misses least."""
        watch, best, idle_rounds = Watch(self.criterion, self.suspects), Result(), 0
        reach, last, before = 1.0, np.inf, result.x
        for _ in range(_ROUNDS):
            if result.x is None or not watch.look(self._operation(result.x), self.clock):
                break
            prices = np.zeros(0) if result.duals is None else result.duals[len(self.nonlinear.equal) :]
            scored = attrs.evolve(result, value=result.value + self._penalty * watch.missed, missed=watch.missed)
            if not watch.missed:
                self._remember(result.x, watch.binding(prices))
            gained = scored.value < best.value - (0.1 * self._penalty * watch.missed or _SETTLED * abs(scored.value))
            idle_rounds = 0 if gained or (watch.has_grown and result.missed <= TOLERANCE) else idle_rounds + 1
            if best.x is None or (bool(scored.missed), scored.value) < (bool(best.missed), best.value):
                best = scored
            if not watch.missed and reach == 1 and watch.error(prices) <= _SETTLED * abs(result.value):
                break
            at_best = reach < _LEAST_REACH or (
                reach == 1 and abs(watch.missed / (result.missed + TOLERANCE) - 1) < 0.01
            )
            if (at_best and result.missed > TOLERANCE) or idle_rounds > _PATIENCE[care]:
                break
            if watch.missed > 0.9 * last and (result.missed > TOLERANCE or not watch.has_grown):
                reach = 0.4 * min(reach, self._distance(result.x, before))  # the rows were trusted too far
            elif watch.missed < 0.5 * last:
                reach = min(1.0, 3 * reach) if watch.missed else 1.0
            last, before = watch.missed or np.inf, result.x
            result = self._with_rows(result, watch, prices, cutoff if reach == 1 else np.inf, reach, care)
        gave_up = result.x is None and result.estimate > -np.inf and (best.x is None or best.missed)
        return result if gave_up else best

    def broken_limits(self, result: Result) -> list[tuple[int, int, float]]:
        """Those of `Watch.broken`, over all outages."""
        watch = Watch(self.criterion, Counter())
        return watch.broken() if result.x is not None and watch.look(self._operation(result.x), Clock()) else []

    def _usable(self, result: Result) -> Result:
        return result if self.is_elastic or not result.missed else Result(estimate=result.value)

    def _with_rows(self, result: Result, watch: Watch, prices: Array, cutoff: float, reach: float, care: str) -> Result:
        """Each control may move by `reach` times its range."""
        assert result.x is not None and result.duals is not None
        slopes, limit, prices = watch.rows(self._controls.values(result.x), prices, result.missed <= TOLERANCE)
        by_column = self._controls.slopes(result.x)
        columns = np.flatnonzero(np.diff(by_column.indptr))
        matrix = slopes @ by_column[:, columns]
        used = abs(matrix).max(axis=0, initial=0) > 0
        columns, matrix = columns[used], matrix[:, used]
        rows = SoftRows(columns, matrix, limit + matrix @ result.x[columns], self._penalty)
        integers, size = result.x[self.integers], len(self.nonlinear.equal)
        bounds, idle = self._bounds(integers, None), self._idle_rows(integers, None)
        assert idle is not None
        if reach < 1:
            step = reach * self._ranges[columns]
            bounds[0][columns] = np.maximum(bounds[0][columns], result.x[columns] - step)
            bounds[1][columns] = np.minimum(bounds[1][columns], result.x[columns] + step)
        warm = attrs.evolve(result, duals=np.r_[result.duals[:size], prices])
        self.solves += 1
        found = newton.solve(self._kkt, bounds, warm, self.clock, idle=idle, cutoff=cutoff, soft=rows)
        if found.x is None and found.estimate == -np.inf and care == "thorough":
            return self._by_ipopt(rows, bounds, idle, result.x)
        return found

    def _by_ipopt(self, rows: SoftRows, bounds: tuple[Array, Array], idle: Array, x: Array) -> Result:
        size, count = len(x), len(rows.limit)
        matrix = np.zeros((count, size))
        matrix[:, rows.columns] = rows.matrix * (bounds[0] < bounds[1])[rows.columns]
        limit = rows.limit - rows.matrix @ x[rows.columns] + matrix @ x
        extended = attrs.evolve(self.nonlinear, lower=bounds[0], upper=bounds[1], start=x)
        ipopt = Local(extended.with_rows(matrix, limit, rows.penalty), self.tuning).ipopt
        found = ipopt.solve(seconds=self.clock.left, idle=np.r_[idle, np.zeros(count, bool)])
        if found.x is None or found.reduced is None:
            return Result()
        missed = found.x[size:].sum()
        return Result(
            found.x[:size],
            found.value - rows.penalty * missed,
            duals=found.duals,
            reduced=found.reduced[:size],
            missed=missed,
        )

    def _distance(self, x: Array, other: Array | None) -> float:
        """The greatest change of a control, as a share of its range."""
        size = len(self._ranges)
        columns = np.flatnonzero(np.diff(self._controls.slopes(x).indptr))
        return 1.0 if other is None else max(float((abs(x[:size] - other[:size]) / self._ranges)[columns].max()), 1e-4)

    def _operation(self, x: Array) -> Operation:
        network = self.criterion.network
        p, q, w, va, z = np.split(self._controls.values(x), len(network.buses) * np.arange(1, 5))
        if self._flows is not None:
            va = angles_from_flows(network, np.sqrt(w), [1, 1j] @ self._flows.values(x).reshape(2, -1), z > 0.5)
        return Operation(z > 0.5, np.sqrt(w) * np.exp(1j * va), p + 1j * q - network.buses.load)

    def _remember(self, x: Array, binding: tuple[int, ...]) -> None:
        self._passed[self._controls.values(x).tobytes()] = binding
        if len(self._passed) > _REMEMBERED:
            del self._passed[next(iter(self._passed))]

    def _checked(self, result: Result) -> Plan | None:
        """A plan has also passed a full AC flow of every outage."""
        if (plan := super()._checked(result)) is None:
            return None
        assert result.x is not None
        binding = self._passed.get(self._controls.values(result.x).tobytes())
        if binding is None:
            watch = Watch(self.criterion, self.suspects)
            if not watch.look(self._operation(result.x), self.clock) or watch.missed:
                self.faults = {"the limits after an outage": watch.missed} if watch.missed else {}
                return None
        return attrs.evolve(plan, binding=binding or ())


def fallback_plan(recipe: Recipe) -> Plan | None:
    """At the level "best-effort", the baseline is a plan."""
    return None


def compile_ac(recipe: Recipe, tuning: Tuning | None = None, model: Model | None = None) -> ACModel:
    model = model or recipe.build()
    if model.declared.security.limits_flows:
        return SecureACModel(model, Criterion.of(model, recipe.baseline), tuning)
    return ACModel(model, tuning)
