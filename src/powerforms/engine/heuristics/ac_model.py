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

AFRESH = "afresh"  # The progress of a plan that was found with fewer levers, and is to be improved in short steps.
_PENALTY = 20  # The price of a unit of power imbalance, as a multiple of the largest marginal cost.
# With this many rows between two periods, the fill-in of the factors costs more than solving several times without
# them.
_WIDE_LINK = 100


class ACModel:
    """A compiled AC model. Each solve fixes the integer columns at `lower`, or relaxes them up to `upper`."""

    def __init__(self, model: Model, tuning: Tuning | None = None) -> None:
        self.model = model
        self.tuning = tuning
        self.clock = Clock()
        self._use(compile_nonlinear(model))
        self.integers = self.nonlinear.integers
        self.lower, self.upper = self.nonlinear.lower[self.integers], self.nonlinear.upper[self.integers]
        self.switching = Switching.of(model)
        self.spec: ModelSpec | None = None  # The specification that the model was built from.
        self.solves = 0
        self.faults: dict[str, float] = {}  # Why the last point that a solver found failed verification.
        self.is_elastic = False
        self._ignores_contingencies = False
        self._elastic: ACModel | None = None
        self._pairs = self._exclusive_columns()
        self._held = np.arange(0)  # The columns that are held at zero.
        self.taps = TapColumns.of(model, self.nonlinear)
        self._fixed = self.taps.fixing(self.taps.free) if self.taps else (np.arange(0), np.zeros(0))
        self._rules = integer_rules(model)[0]
        self._rule_rows = self._rows_of(self._rules.sources)

    def _use(self, nonlinear: Nonlinear) -> None:
        """Set up the local solver for this compiled model. Wide links between periods are added lazily."""
        links = [nonlinear.rows[item.id] for item in self.model.declared.links if item.id in nonlinear.rows]
        lazy = np.array([np.r_[rows] for rows in links])
        is_wide = len(links) > 2 and lazy.shape[1] >= _WIDE_LINK
        self.nonlinear = nonlinear
        self._local = Local(nonlinear, self.tuning, lazy if is_wide else None)

    @property
    def _kkt(self) -> KKT:
        return self._local.kkt

    def solve(self, lower: Array, upper: Array | None = None, warm: Result | None = None) -> Result:
        """Solve to full accuracy, falling back on Ipopt if the quick solver fails."""
        self.solves += 1
        omitted = self._omitted_rows(lower, upper)
        return Result() if omitted is None else self._local.solve(self.clock, self._bounds(lower, upper), warm, omitted)

    def screen(
        self, lower: Array, upper: Array | None, warm: Result, cutoff: float = np.inf, best: float | None = None
    ) -> Result:
        """Solve with the quick solver only. The result has no point if its cost appears to exceed `cutoff`.

        Given the `best` cost known, the solve is quicker still, and a result above that cost may be inaccurate.
        """
        self.solves += 1
        if (omitted := self._omitted_rows(lower, upper)) is None:
            return Result()
        bounds = self._bounds(lower, upper)
        convexify = upper is not None
        return newton.solve(
            self._kkt, bounds, warm, self.clock, omitted=omitted, cutoff=cutoff, convexify=convexify, best=best
        )

    def cost_change_by_integer(self, before: Result, after: Result) -> Array:
        """Estimate each integer column's contribution to the cost increase between two optima.

        The estimate is the trapezoidal rule along a path that moves the changed rows, and the limits of the column's
        own variables, from one point to the other. It is inexact where other limits start or stop binding.
        """
        model = self.nonlinear
        variables, owners = self._own_variables
        assert before.x is not None and after.x is not None
        moved = after.x - before.x
        shares = np.zeros(len(self.integers))
        for here, there in ((before, after), (after, before)):
            assert here.x is not None and here.duals is not None and there.duals is not None
            model.derivatives.values(here.x)
            by_rows = model.derivatives.gradient(np.r_[1, there.duals[: len(model.equal)]]) * moved
            by_limits = model.derivatives.gradient(np.r_[0, here.duals[: len(model.equal)] * ~model.equal]) * moved
            shares += by_rows[self.integers] - np.bincount(owners, by_limits[variables], len(shares))
        return shares / 2

    @functools.cached_property
    def _own_variables(self) -> tuple[Array, Array]:
        """The variables that belong to one integer column, and that column for each of them.

        A variable belongs to a column if the two share exactly one equation, as a flow does with its branch's status.
        """
        model = self.nonlinear
        row, column = model.derivatives.jacobian_at
        place, owner = np.full(len(model.lower), -1), np.full(1 + len(model.equal), -1)
        place[self.integers] = np.arange(len(self.integers))
        np.maximum.at(owner, row, place[column])
        met = np.r_[False, model.equal][row] & (owner[row] >= 0) & (place[column] < 0)
        met &= np.bincount(column[met], minlength=len(place))[column] == 1
        return column[met], owner[row[met]]

    def plan(self, result: Result) -> VerifiedPlan | None:
        """Return the result as a verified plan, after refining it if necessary, or None if it fails the AC check."""
        if result.x is None:
            return None
        return Rounding(self, self._refined).plan(result) if self.taps else self._refined(result)

    def plan_if_feasible(self, result: Result) -> VerifiedPlan | None:
        """Verify the result as it is, without refining it. Return None if it fails the AC check."""
        return self._checked(result)

    @contextlib.contextmanager
    def holding(self, moves: Array) -> Iterator[None]:
        """Fix the taps and shunts at these moves for the solves within the context. NaN leaves one free."""
        assert self.taps is not None
        before = self._fixed
        self._fixed = self.taps.fixing(moves)
        try:
            yield
        finally:
            self._fixed = before

    def _refined(self, result: Result) -> VerifiedPlan | None:
        """Verify the result, solving again if it is too inaccurate or uses an exclusive pair in both directions."""
        assert result.x is not None
        if not directions.overlap(self._pairs, result).any():
            if plan := self._checked(result):
                return plan
            result = self.solve(result.x[self.integers], warm=result)
        if result.x is not None and directions.overlap(self._pairs, result).any():
            result = directions.one_way(self._pairs, result, self._solve_holding)
        return self._checked(result)

    def _solve_holding(self, columns: Array, warm: Result) -> Result:
        """Solve again from `warm`, with these columns held at zero."""
        assert warm.x is not None
        self._held = columns
        try:
            return self.solve(warm.x[self.integers], warm=warm)
        finally:
            self._held = np.arange(0)

    def _exclusive_columns(self) -> Array:
        """Return the pairs of columns of which at most one may be positive, as an array with two rows."""
        columns, declared = self.nonlinear.columns, self.model.declared.exclusive
        pairs = [[columns[first.id].start + at, columns[second.id].start + at] for first, second, at in declared]
        return np.hstack([np.zeros((2, 0), int), *pairs])

    def resume(self, plan: VerifiedPlan) -> VerifiedPlan | None:
        """Continue the solve that an unfinished plan came from. Without contingencies there is none, so return None."""
        return None

    @property
    def may_start_at_baseline(self) -> bool:
        """Whether a secure baseline is known that differs from the intact grid's optimum, as its taps are fixed."""
        return False

    def plan_at_baseline(self) -> VerifiedPlan | None:
        """Return the baseline as a verified plan. A model without contingencies has no baseline, so return None."""
        return None

    def plan_at(self, x: Array) -> VerifiedPlan | None:
        """Verify a point without solving anything. Return None if it fails the AC check."""
        given = Result(x, float(self.nonlinear.derivatives.values(x)[0]))
        if (plan := self._checked(given)) is None:
            return None
        result = attrs.evolve(plan.result, duals=np.zeros(len(self.nonlinear.equal)), reduced=0 * x)
        return attrs.evolve(plan, result=result)

    def plan_near(self, x: Array) -> VerifiedPlan | None:
        """Return the better of a point without duals and the optimum found from it, which has prices."""
        given = Result(x, duals=np.zeros(len(self.nonlinear.equal)), reduced=0 * x)
        plan = self._checked(attrs.evolve(given, duals=None))
        refined = self.plan(self.solve(x[self.integers], warm=given))
        if self.taps and plan is None:
            kept = Rounding(self, self._refined).plan_at(given)
            return min(filter(None, (refined, kept)), key=lambda found: found.value, default=None)
        if plan is None or (refined and refined.value <= plan.value + 1e-6 * abs(plan.value)):
            return refined
        return attrs.evolve(plan, result=attrs.evolve(given, value=plan.value))

    def vector(self, guess: Guess) -> Array:
        """Return the model's starting point, with every value that the guess provides filled in."""
        x = self.nonlinear.start.copy()
        columns = self.nonlinear.columns
        declared = self.model.declared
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
        """Ignore all contingencies in the solves within the context, which makes them far quicker and no costlier."""
        before = self._ignores_contingencies
        self._ignores_contingencies = True
        try:
            yield
        finally:
            self._ignores_contingencies = before

    def elastic(self) -> "ACModel":
        """Return the elastic model, in which power balance may be violated at a price, to search for feasibility."""
        if self._elastic is None:
            groups = [
                grid.model.constraints.get(name, [])
                for grid in self.model.declared.grids
                for name in (ACTIVE_BALANCE, REACTIVE_BALANCE)
            ]
            rows = self._rows_of([group[0] for group in groups if group])
            elastic = copy.copy(self)
            elastic._use(self.nonlinear.with_slacks(rows, _PENALTY * self._kkt.scale))
            elastic.is_elastic = True
            self._elastic = elastic
        self._elastic.clock = self.clock
        self.solves += 1
        return self._elastic

    def to_elastic(self, result: Result) -> Result:
        """Extend a result with zero slacks, so that it can warm-start the elastic model."""
        assert result.x is not None and result.reduced is not None
        none = np.zeros(len(self.elastic().nonlinear.lower) - len(result.x))
        return attrs.evolve(
            result, x=np.r_[result.x, none], reduced=np.r_[result.reduced, none + _PENALTY * self._kkt.scale]
        )

    def from_elastic(self, result: Result) -> Result | None:
        """Convert a result of the elastic model to one of this model, or return None if it violates anything."""
        size = len(self.nonlinear.lower)
        if result.x is None or result.reduced is None or result.missed or result.x[size:].max(initial=0) > 1e-7:
            return None
        return attrs.evolve(result, x=result.x[:size], reduced=result.reduced[:size])

    @property
    def cost_accuracy(self) -> float:
        """The absolute error of a cost that the solver finds."""
        return cost_error(self._local.scale, len(self.nonlinear.lower))

    def check_contingencies(self, result: Result) -> ContingencyCheck | Faults:
        """Report that no contingency was solved, as this model has no limits after them."""
        return ContingencyCheck(result)

    def _checked(self, result: Result) -> VerifiedPlan | None:
        """Return the result as a verified plan. If it fails, record its faults and return None."""
        if result.x is None:
            return None
        verdict = verify(self, result)
        if isinstance(verdict, VerifiedPlan):
            self.faults = {}
            return verdict
        self.faults = verdict
        return None

    def _rows_of(self, constraints: Sequence[cp.Constraint]) -> Array:
        """Return the rows that these constraints occupy in the compiled model."""
        return np.r_[(np.arange(0), *(self.nonlinear.rows[item.id] for item in constraints))]

    def _bounds(self, lower: Array, upper: Array | None) -> tuple[Array, Array]:
        """Return the bounds of all columns, given those of the integer columns and whatever is currently held."""
        low, high = self.nonlinear.lower.copy(), self.nonlinear.upper.copy()
        low[self.integers] = lower
        high[self.integers] = lower if upper is None else upper
        high[self._held] = 0
        low[self._fixed[0]] = high[self._fixed[0]] = self._fixed[1]
        return low, high

    def _omitted_rows(self, lower: Array, upper: Array | None) -> Array | None:
        """Return a mask of the rows whose variables are all fixed, or None if one of those rows is violated.

        They are left out of the solve because their duals are arbitrary, and would distort the sensitivities of the
        integer columns.
        """
        omitted = np.zeros(len(self.nonlinear.equal), bool)
        if len(self._rule_rows):
            settled = np.True_ if upper is None else abs(self._rules.matrix) @ (lower < upper) == 0
            if (settled & (self._rules.excess(lower) > 0)).any():
                return None
            omitted[self._rule_rows] = settled
        return omitted
