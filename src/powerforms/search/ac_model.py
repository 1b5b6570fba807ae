"""One compiled AC model, solved for many values of its integer variables."""

import functools

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.clock import Clock
from powerforms.formulations.base import ACTIVE_BALANCE, REACTIVE_BALANCE
from powerforms.formulations.model import Model
from powerforms.modelling.values import Snapshot, take_snapshot, verified
from powerforms.solvers import newton
from powerforms.solvers.ipopt import Ipopt, with_slacks
from powerforms.solvers.kkt import KKT
from powerforms.solvers.nonlinear import Nonlinear, compile_nonlinear
from powerforms.solvers.program import Result

_PENALTY = 20  # on a unit of imbalance, in multiples of the largest marginal cost


@attrs.frozen(eq=False)
class Plan:
    """A verified point, with what a search needs to go on from it."""

    snapshot: Snapshot
    result: Result
    integers: Array

    @property
    def value(self) -> float:
        return self.snapshot.objective


class Bench:
    def __init__(self, model: Model, nonlinear: Nonlinear | None = None) -> None:
        self.model = model
        self.nonlinear = nonlinear or compile_nonlinear(model)
        self.integers = self.nonlinear.integers
        self.lower, self.upper = self.nonlinear.lower[self.integers], self.nonlinear.upper[self.integers]
        self.clock = Clock()
        self.solves = 0
        self._elastic: Bench | None = None
        self._ipopt = Ipopt(self.nonlinear)

    @functools.cached_property
    def _kkt(self) -> KKT:
        return KKT(self.nonlinear)

    def elastic(self) -> "Bench":
        """The same model with power balance that may be missed at a price, to find a way into feasibility."""
        if self._elastic is None:
            groups = ACTIVE_BALANCE, REACTIVE_BALANCE
            active, reactive = (self.nonlinear.rows[self.model.constraints[group][0].id] for group in groups)
            loose = with_slacks(self.nonlinear, np.r_[active, reactive], _PENALTY * self._kkt.scale)
            self._elastic = Bench(self.model, loose)
        self._elastic.clock = self.clock
        self.solves += 1
        return self._elastic

    def loosened(self, result: Result) -> Result:
        """The result as a warm start for the elastic model."""
        assert result.x is not None and result.reduced is not None
        none = np.zeros(4 * len(self.model.network.buses))
        return attrs.evolve(
            result, x=np.r_[result.x, none], reduced=np.r_[result.reduced, none + _PENALTY * self._kkt.scale]
        )

    def firmed(self, result: Result) -> Result | None:
        """A result of the elastic model as one of this model, if it misses no balance."""
        size = len(self.nonlinear.lower)
        if result.x is None or result.reduced is None or result.x[size:].max() > 1e-7:
            return None
        return attrs.evolve(result, x=result.x[:size], reduced=result.reduced[:size])

    def solve(self, lower: Array, upper: Array | None = None, warm: Result | None = None) -> Result:
        """With Ipopt, for integer variables fixed at `lower` or relaxed up to `upper`."""
        self.solves += 1
        return self._ipopt.solve(self._bounds(lower, upper), warm, self.clock.left)

    def plan_near(self, x: Array) -> Plan | None:
        """The better of a point that comes without duals and what Ipopt makes of it, which has prices."""
        given = Result(x, duals=np.zeros(len(self.nonlinear.equal)), reduced=0 * x)
        plan, refined = self._checked(given), self.plan(self.solve(x[self.integers], warm=given))
        if plan is None or (refined and refined.value <= plan.value + 1e-6 * abs(plan.value)):
            return refined
        snapshot = attrs.evolve(plan.snapshot, prices=np.nan * plan.snapshot.prices)
        return Plan(snapshot, attrs.evolve(given, value=plan.value), plan.integers)

    def screen(self, lower: Array, upper: Array | None, warm: Result, cutoff: float = np.inf) -> Result:
        """Like `solve` but quick, and without a point if the value seems to lie above `cutoff`."""
        self.solves += 1
        return newton.solve(
            self._kkt, self._bounds(lower, upper), warm, cutoff, self.clock, convexify=upper is not None
        )

    def plan(self, result: Result) -> Plan | None:
        """The result as a plan, if it passes the AC check, after Ipopt has refined it if need be."""
        if result.x is None:
            return None
        return self._checked(result) or self._checked(self.solve(result.x[self.integers], warm=result))

    def _checked(self, result: Result) -> Plan | None:
        if result.x is None:
            return None
        snapshot = verified(self.model, take_snapshot(self.model, self.nonlinear.columns, self.nonlinear.rows, result))
        return Plan(snapshot, result, result.x[self.integers]) if snapshot else None

    def _bounds(self, lower: Array, upper: Array | None) -> tuple[Array, Array]:
        low, high = self.nonlinear.lower.copy(), self.nonlinear.upper.copy()
        low[self.integers], high[self.integers] = lower, lower if upper is None else upper
        return low, high
