"""One compiled AC model, solved for many values of its integer variables."""

import functools

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.clock import Clock
from powerforms.formulations.base import ACTIVE_BALANCE, REACTIVE_BALANCE
from powerforms.formulations.model import Model
from powerforms.formulations.snapshot import Snapshot, take_snapshot, verified
from powerforms.solvers.ipopt import Ipopt, with_slacks
from powerforms.solvers.newton import Newton
from powerforms.solvers.nonlinear import Nonlinear, compile_nonlinear
from powerforms.solvers.program import Result

_PENALTY = 100  # on a unit of imbalance, in multiples of the largest marginal cost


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
        self._ipopt = Ipopt(self.nonlinear)

    @functools.cached_property
    def _newton(self) -> Newton:
        return Newton(self.nonlinear)

    @functools.cached_property
    def elastic(self) -> "Bench":
        """The same model with power balance that may be missed at a price, to find a way into feasibility."""
        spans = [
            self.nonlinear.rows[self.model.constraints[group][0].id] for group in (ACTIVE_BALANCE, REACTIVE_BALANCE)
        ]
        return Bench(self.model, with_slacks(self.nonlinear, np.r_[spans[0], spans[1]], _PENALTY * self._newton.scale))

    def solve(self, lower: Array, upper: Array | None = None, warm: Result | None = None) -> Result:
        """With Ipopt, for integer variables fixed at `lower` or relaxed up to `upper`."""
        self.solves += 1
        return self._ipopt.solve(self._bounds(lower, upper), warm, self.clock.left)

    def solve_from(self, x: Array) -> Result:
        """With Ipopt, from a point that comes without duals, at its integer values."""
        return self.solve(x[self.integers], warm=Result(x, duals=np.zeros(len(self.nonlinear.equal)), reduced=0 * x))

    def screen(self, lower: Array, upper: Array | None, warm: Result, cutoff: float = np.inf) -> Result:
        """Like `solve` but quick, and without a point if the value seems to lie above `cutoff`."""
        self.solves += 1
        return self._newton.solve(self._bounds(lower, upper), warm, cutoff, self.clock)

    def plan(self, result: Result) -> Plan | None:
        """The result as a plan, if it passes the AC check, after Ipopt has refined it if need be."""
        if result.x is None:
            return None
        return self._checked(result) or self._checked(self.solve(result.x[self.integers], warm=result))

    def _checked(self, result: Result) -> Plan | None:
        if result.x is None:
            return None
        snapshot = verified(self.model, take_snapshot(self.model, self.nonlinear.columns, self.nonlinear.rows, result))
        return snapshot and Plan(snapshot, result, result.x[self.integers])

    def _bounds(self, lower: Array, upper: Array | None) -> tuple[Array, Array]:
        low, high = self.nonlinear.lower.copy(), self.nonlinear.upper.copy()
        low[self.integers], high[self.integers] = lower, lower if upper is None else upper
        return low, high
