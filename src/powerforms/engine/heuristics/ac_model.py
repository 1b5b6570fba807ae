"""One compiled AC model, solved for many values of its integer variables."""

import contextlib
import copy
import functools
from collections.abc import Iterator, Sequence

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics import directions
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.tap_rounding import Rounding, TapColumns
from powerforms.engine.verify import ContingencyCheck, Faults, VerifiedPlan, verify
from powerforms.formulations.base import ACTIVE_BALANCE, REACTIVE_BALANCE
from powerforms.model.grids import integer_rules
from powerforms.model.model import Model
from powerforms.model.plan import Plan
from powerforms.model.values import Guess
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.solvers.accuracy import cost_error
from powerforms.solvers.compilers.nonlinear import Nonlinear, compile_nonlinear
from powerforms.solvers.local import Local
from powerforms.solvers.methods import newton
from powerforms.solvers.methods.kkt import KKT
from powerforms.solvers.program import Result, Tuning

AFRESH = "afresh"  # the progress of a plan that was found with fewer levers, and is to be improved in short steps
_PENALTY = 20  # on a unit of imbalance, in multiples of the largest marginal cost
_WIDE_LINK = 100  # so many rows between two periods fill the factors more than it costs to solve several times


class ACModel:
    """Each solve fixes the integer columns at `lower`, or relaxes them up to `upper`."""

    def __init__(self, model: Model, tuning: Tuning | None = None) -> None:
        self.model, self.tuning, self.clock = model, tuning, Clock()
        self._use(compile_nonlinear(model))
        self.integers = self.nonlinear.integers
        self.lower, self.upper = self.nonlinear.lower[self.integers], self.nonlinear.upper[self.integers]
        self.switching = Switching.of(model)
        self.spec: ModelSpec | None = None  # that the model was built from
        self.solves = 0
        self.faults: dict[str, float] = {}  # why the last point that a solver found was no plan
        self.is_elastic = False
        self._ignores_contingencies = False
        self._elastic: ACModel | None = None
        self._pairs, self._held = self._exclusive_columns(), np.arange(0)  # the second are held at zero
        self.taps = TapColumns.of(model, self.nonlinear)
        self._fixed = self.taps.fixing(self.taps.free) if self.taps else (np.arange(0), np.zeros(0))
        self._rules = integer_rules(model)[0]
        self._rule_rows = self._rows_of(self._rules.sources)

    def _use(self, nonlinear: Nonlinear) -> None:
        links = [nonlinear.rows[item.id] for item in self.model.declared.links if item.id in nonlinear.rows]
        lazy = np.array([np.r_[rows] for rows in links])
        is_wide = len(links) > 2 and lazy.shape[1] >= _WIDE_LINK
        self.nonlinear, self._local = nonlinear, Local(nonlinear, self.tuning, lazy if is_wide else None)

    @property
    def _kkt(self) -> KKT:
        return self._local.kkt

    def solve(self, lower: Array, upper: Array | None = None, warm: Result | None = None) -> Result:
        """To the last digits, and with Ipopt if need be."""
        self.solves += 1
        omitted = self._omitted_rows(lower, upper)
        return Result() if omitted is None else self._local.solve(self.clock, self._bounds(lower, upper), warm, omitted)

    def screen(
        self, lower: Array, upper: Array | None, warm: Result, cutoff: float = np.inf, best: float | None = None
    ) -> Result:
        """Like `solve` but quick, and without a point if the value seems to lie above `cutoff`.

        Given the `best` value known, it is quicker still, and an answer above that may be rough.
        """
        self.solves += 1
        if (omitted := self._omitted_rows(lower, upper)) is None:
            return Result()
        bounds, convexify = self._bounds(lower, upper), upper is not None
        return newton.solve(
            self._kkt, bounds, warm, self.clock, omitted=omitted, cutoff=cutoff, convexify=convexify, best=best
        )

    def cost_change_by_integer(self, before: Result, after: Result) -> Array:
        """Per integer column: about how much of the rise in value between two optima is due to it.

        It is the trapezoid rule along a path that moves the changed rows, and the limits of the column's own
        variables, from one point to the other. Limits elsewhere that begin or cease to bind make it inexact.
        """
        model, (variables, owners) = self.nonlinear, self._own_variables
        assert before.x is not None and after.x is not None
        moved, shares = after.x - before.x, np.zeros(len(self.integers))
        for here, there in ((before, after), (after, before)):
            assert here.x is not None and here.duals is not None and there.duals is not None
            model.derivatives.values(here.x)
            by_rows = model.derivatives.gradient(np.r_[1, there.duals[: len(model.equal)]]) * moved
            by_limits = model.derivatives.gradient(np.r_[0, here.duals[: len(model.equal)] * ~model.equal]) * moved
            shares += by_rows[self.integers] - np.bincount(owners, by_limits[variables], len(shares))
        return shares / 2

    @functools.cached_property
    def _own_variables(self) -> tuple[Array, Array]:
        """Those that meet just one integer column, in one equation, as a flow meets its status. And that column."""
        model = self.nonlinear
        row, column = model.derivatives.jacobian_at
        place, owner = np.full(len(model.lower), -1), np.full(1 + len(model.equal), -1)
        place[self.integers] = np.arange(len(self.integers))
        np.maximum.at(owner, row, place[column])
        met = np.r_[False, model.equal][row] & (owner[row] >= 0) & (place[column] < 0)
        met &= np.bincount(column[met], minlength=len(place))[column] == 1
        return column[met], owner[row[met]]

    def plan(self, result: Result) -> VerifiedPlan | None:
        """The result as a plan, if it passes the AC check, after it has been refined if need be."""
        if result.x is None:
            return None
        return Rounding(self, self._refined).plan(result) if self.taps else self._refined(result)

    def plan_if_feasible(self, result: Result) -> VerifiedPlan | None:
        return self._checked(result)

    @contextlib.contextmanager
    def holding(self, moves: Array) -> Iterator[None]:
        """The solves inside keep the taps and shunts at these moves, where those are not NaN."""
        assert self.taps is not None
        before, self._fixed = self._fixed, self.taps.fixing(moves)
        try:
            yield
        finally:
            self._fixed = before

    def _refined(self, result: Result) -> VerifiedPlan | None:
        assert result.x is not None
        if not directions.overlap(self._pairs, result).any():
            if plan := self._checked(result):
                return plan
            result = self.solve(result.x[self.integers], warm=result)
        if result.x is not None and directions.overlap(self._pairs, result).any():
            result = directions.one_way(self._pairs, result, self._solve_holding)
        return self._checked(result)

    def _solve_holding(self, columns: Array, warm: Result) -> Result:
        assert warm.x is not None
        self._held = columns
        try:
            return self.solve(warm.x[self.integers], warm=warm)
        finally:
            self._held = np.arange(0)

    def _exclusive_columns(self) -> Array:
        """Two rows, with the columns of which at most one may be positive above each other."""
        columns, declared = self.nonlinear.columns, self.model.declared.exclusive
        pairs = [[columns[first.id].start + at, columns[second.id].start + at] for first, second, at in declared]
        return np.hstack([np.zeros((2, 0), int), *pairs])

    def resume(self, plan: VerifiedPlan) -> VerifiedPlan | None:
        """Go on with the solve that an unfinished plan came from."""
        return None

    @property
    def may_start_at_baseline(self) -> bool:
        """Whether a secure point is known which is not the optimum of the intact grid, as its taps are fixed."""
        return False

    def plan_at_baseline(self) -> VerifiedPlan | None:
        return None

    def plan_at(self, x: Array) -> VerifiedPlan | None:
        """Verify a point without solving anything. Return None if it is no plan."""
        given = Result(x, float(self.nonlinear.derivatives.values(x)[0]))
        if (plan := self._checked(given)) is None:
            return None
        result = attrs.evolve(plan.result, duals=np.zeros(len(self.nonlinear.equal)), reduced=0 * x)
        return attrs.evolve(plan, result=result)

    def plan_near(self, x: Array) -> VerifiedPlan | None:
        """The better of a point that comes without duals and what the solver makes of it, which has prices."""
        given = Result(x, duals=np.zeros(len(self.nonlinear.equal)), reduced=0 * x)
        plan, refined = (
            self._checked(attrs.evolve(given, duals=None)),
            self.plan(self.solve(x[self.integers], warm=given)),
        )
        if self.taps and plan is None:
            kept = Rounding(self, self._refined).plan_at(given)
            return min(filter(None, (refined, kept)), key=lambda found: found.value, default=None)
        if plan is None or (refined and refined.value <= plan.value + 1e-6 * abs(plan.value)):
            return refined
        return attrs.evolve(plan, result=attrs.evolve(given, value=plan.value))

    def vector(self, guess: Guess) -> Array:
        """The starting point, with all that the guess knows put in."""
        x, columns, declared = self.nonlinear.start.copy(), self.nonlinear.columns, self.model.declared
        known = [
            (variable, guess.variables[name])
            for name, variable in self.model.keyed_variables().items()
            if name in guess.variables and variable.id not in declared.of_formulation
        ]
        for grid in declared.posed_grids:
            if grid.name in guess.points:
                known += grid.formulation.lift(grid.model, guess.points[grid.name])
        for item, value in known:
            if isinstance(item, cp.Variable) and item.id in columns and np.size(value) == item.size:
                value = np.ravel(value, order="F")
                x[columns[item.id]] = np.where(np.isfinite(value), value, x[columns[item.id]])
        if self.taps:
            self.taps.put(guess, x)
        return x

    def vector_of(self, plan: Plan) -> Array:
        """Return the starting point for a plan, with its integer variables at values that fit its topology."""
        guess = plan.guess_for(self.model)
        x = self.vector(guess)
        if self.switching:
            closed = self.switching.closed_in(guess.points)
            x[self.integers] = x[self.integers].round().clip(*self.switching.integer_bounds(closed, closed))
        return x

    @contextlib.contextmanager
    def without_contingencies(self) -> Iterator[None]:
        """Let the solves inside ignore all contingencies. They are far quicker, and none is more expensive."""
        before, self._ignores_contingencies = self._ignores_contingencies, True
        try:
            yield
        finally:
            self._ignores_contingencies = before

    def elastic(self) -> "ACModel":
        """The same model with power balance that may be missed at a price, to find a way into feasibility."""
        if self._elastic is None:
            groups = [
                grid.model.constraints.get(name, [])
                for grid in self.model.declared.grids
                for name in (ACTIVE_BALANCE, REACTIVE_BALANCE)
            ]
            rows = self._rows_of([group[0] for group in groups if group])
            elastic = copy.copy(self)
            elastic._use(self.nonlinear.with_slacks(rows, _PENALTY * self._kkt.scale))
            self._elastic, elastic.is_elastic = elastic, True
        self._elastic.clock = self.clock
        self.solves += 1
        return self._elastic

    def to_elastic(self, result: Result) -> Result:
        """The result as a warm start for the elastic model."""
        assert result.x is not None and result.reduced is not None
        none = np.zeros(len(self.elastic().nonlinear.lower) - len(result.x))
        return attrs.evolve(
            result, x=np.r_[result.x, none], reduced=np.r_[result.reduced, none + _PENALTY * self._kkt.scale]
        )

    def from_elastic(self, result: Result) -> Result | None:
        """A result of the elastic model as one of this model, if it misses nothing."""
        size = len(self.nonlinear.lower)
        if result.x is None or result.reduced is None or result.missed or result.x[size:].max(initial=0) > 1e-7:
            return None
        return attrs.evolve(result, x=result.x[:size], reduced=result.reduced[:size])

    @property
    def cost_accuracy(self) -> float:
        """The error of a cost that the solver finds."""
        return cost_error(self._local.scale, len(self.nonlinear.lower))

    def check_contingencies(self, result: Result) -> ContingencyCheck | Faults:
        """Report that no contingency was solved, as this model has no limits after them."""
        return ContingencyCheck(result)

    def _checked(self, result: Result) -> VerifiedPlan | None:
        """Verify the result, and keep its faults if it is no plan."""
        if result.x is None:
            return None
        verdict = verify(self, result)
        if isinstance(verdict, VerifiedPlan):
            self.faults = {}
            return verdict
        self.faults = verdict
        return None

    def _rows_of(self, constraints: Sequence[cp.Constraint]) -> Array:
        return np.r_[(np.arange(0), *(self.nonlinear.rows[item.id] for item in constraints))]

    def _bounds(self, lower: Array, upper: Array | None) -> tuple[Array, Array]:
        low, high = self.nonlinear.lower.copy(), self.nonlinear.upper.copy()
        low[self.integers], high[self.integers] = lower, lower if upper is None else upper
        high[self._held] = 0
        low[self._fixed[0]] = high[self._fixed[0]] = self._fixed[1]
        return low, high

    def _omitted_rows(self, lower: Array, upper: Array | None) -> Array | None:
        """True at the rows in which nothing is left to vary, or None if one of those is broken.

        Their duals could be anything, and would blur the sensitivities of the integer columns.
        """
        omitted = np.zeros(len(self.nonlinear.equal), bool)
        if len(self._rule_rows):
            settled = np.True_ if upper is None else abs(self._rules.matrix) @ (lower < upper) == 0
            if (settled & (self._rules.excess(lower) > 0)).any():
                return None
            omitted[self._rule_rows] = settled
        return omitted
