"""From a point with continuous taps to a plan: whole steps, and no move that gains nothing.

The search runs on continuous moves. Each point that is to become a plan is rounded a few taps at a time, with a solve
after each, and then tried one step up and down at each tap. Where the steps between periods have a price, a tap is
also moved in several periods at once.
"""

from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.levers.tap_equations import MOVES, OFF_CURVE
from powerforms.model.model import Model
from powerforms.model.values import Guess
from powerforms.network.adjustable import Table
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.nonlinear import Nonlinear
from powerforms.solvers.program import Result

_UNMOVED = 0.02  # steps
_TRIFLE = 1e-7  # of the cost
_TRIALS, _TRIAL_SHARE = 120, 0.15  # solves for single steps up and down, and their share of the time left


@attrs.frozen(eq=False)
class TapColumns:
    """Where the moves of all states stand in a compiled AC model."""

    moves: Array
    tables: dict[int, tuple[Table, Array]]  # by the place among the moves, with the columns of what is off its curve
    by_state: dict[str, Array]
    periods: int = 1  # how many consecutive states pay for the steps from one to the next

    @classmethod
    def of(cls, model: Model, nonlinear: Nonlinear) -> "TapColumns | None":
        by_state, tables, count = dict[str, Array](), dict[int, tuple[Table, Array]](), 0
        for grid in model.declared.posed_grids:
            if adjustable := grid.adjustable:
                by_state[grid.name] = np.r_[nonlinear.columns[grid.model.variables[MOVES].id]]
                if adjustable.tables:
                    off = np.r_[nonlinear.columns[grid.model.variables[OFF_CURVE].id]].reshape(-1, 8)
                    tables |= enumerate(zip(adjustable.tables, off, strict=True), count + 2 * adjustable.continuous)
                count += len(adjustable)
        if not by_state:
            return None
        is_linked = model.declared.taps and model.declared.taps.tap_cost and len({*map(len, by_state.values())}) == 1
        return cls(np.concatenate([*by_state.values()]), tables, by_state, len(by_state) if is_linked else 1)

    @property
    def free(self) -> Array:
        return np.full(len(self.moves), np.nan)

    @property
    def whole(self) -> Array:
        return np.isin(np.arange(len(self.moves)), [*self.tables])

    def fixing(self, held: Array) -> tuple[Array, Array]:
        """Columns and their values, for moves that are NaN where free."""
        columns, values = [self.moves[~np.isnan(held)]], [held[~np.isnan(held)]]
        for at, (table, off) in self.tables.items():
            columns.append(off)
            values.append(
                np.zeros(8) if np.isnan(move := held[at]) else (table.at(move) - table.on_curve(move)).view(float)
            )
        return np.concatenate(columns), np.concatenate(values)

    def put(self, guess: Guess, x: Array) -> None:
        for name, columns in self.by_state.items():
            if name in guess.points and (setting := guess.points[name].setting) and len(setting.moves) == len(columns):
                x[columns] = setting.moves


class Rounding:
    """`checked` makes a plan of a result, with the moves held that the AC model is told to hold."""

    def __init__(self, ac: Any, checked: Callable[[Result], Any]) -> None:
        self._ac, self._taps, self._checked = ac, ac.taps, checked

    def plan(self, relaxed: Result) -> Any:
        assert relaxed.x is not None
        taps, moves = self._taps, relaxed.x[self._taps.moves]
        held = np.where(abs(moves) < _UNMOVED, 0.0, np.nan)
        if not taps.tables:
            return self._without_trifles(relaxed, held)
        held, result = self._rounded(relaxed, held)
        if result.x is None:
            held = np.where(taps.whole, 0.0, np.nan)
            result = self._solved(held, relaxed)
        if result.x is None:
            return None
        plan = self.plan_holding(held, result)
        other, better = self._improved(held, result)
        plan = plan if better is result else self.plan_holding(other, better) or plan
        return plan and attrs.evolve(plan, result=relaxed, progress=None)

    def plan_at(self, start: Result) -> Any:
        """With every tap where the start has it."""
        assert start.x is not None
        held = np.where(self._taps.whole, start.x[self._taps.moves].round(), start.x[self._taps.moves])
        plan = self.plan_holding(held, self._solved(held, start, careful=True))
        return plan and attrs.evolve(plan, progress=None)

    def plan_holding(self, held: Array, result: Result) -> Any:
        with self._ac.holding(held):
            return None if result.x is None else self._checked(result)

    def _without_trifles(self, relaxed: Result, held: Array) -> Any:
        """The solver leaves a tap that should stay a hair away from where it stands."""
        assert relaxed.x is not None
        plan = self._checked(relaxed)
        if plan is None or plan.unfinished or not plan.result.x[self._taps.moves][held == 0].any():
            return plan
        x = plan.result.x.copy()
        x[self._taps.moves[held == 0]] = 0
        if near := self._ac.plan_if_feasible(attrs.evolve(plan.result, x=x)):
            return near
        other = self.plan_holding(held, self._solved(held, relaxed))
        return other if other and other.value <= plan.value + 10 * _TRIFLE * abs(plan.value) else plan

    def _rounded(self, result: Result, held: Array) -> tuple[Array, Result]:
        """Half of those that are left, the nearest to a step first. If that fails, one alone, to either side."""
        taps = self._taps
        if not (taps.whole & np.isnan(held)).any():
            return held, self._solved(held, result)
        while result.x is not None and len(left := np.flatnonzero(taps.whole & np.isnan(held))):
            moves, before, kept = result.x[taps.moves], result, held
            nearest = moves.round()
            left = left[np.argsort(abs(moves - nearest)[left], kind="stable")]
            batch = left[: max((len(left) + 1) // 2, (abs(moves - nearest)[left] < _UNMOVED).sum())]
            beyond = (nearest + np.sign(moves - nearest)).clip(*self._limits)
            for at, values in [(batch, nearest), *[(left[:1], nearest)] * (len(batch) > 1), (left[:1], beyond)]:
                held = kept.copy()
                held[at] = values[at]
                if (result := self._solved(held, before)).x is not None:
                    break
        return held, result

    def _improved(self, held: Array, result: Result) -> tuple[Array, Result]:
        """Try the neighbouring positions of each tap until none is better.

        A step towards the given position is taken unless it costs more, and a step away from it only if it gains.
        """
        clock, trials, has_changed = Clock(_TRIAL_SHARE * self._ac.clock.left), 0, True
        while has_changed:
            has_changed = False
            for at in sorted(self._taps.tables, key=lambda at: held[at] == 0):
                for other in self._neighbours(held, at):
                    trials += 1
                    if trials > _TRIALS * self._taps.periods or clock.expired:
                        return held, result
                    is_nearer = np.sign(np.nansum(abs(held) - abs(other)))
                    cutoff = result.value + _TRIFLE * abs(result.value) * (is_nearer or -1)
                    assert result.x is not None
                    with self._ac.holding(other):
                        trial = self._ac.screen(result.x[self._ac.integers], None, result, cutoff)
                    if trial.x is not None and trial.value <= cutoff:
                        held, result, has_changed = other, trial, True
                        break
        return held, result

    def _neighbours(self, held: Array, at: int) -> Iterator[Array]:
        """Yield the positions that differ from `held` at one tap, from the period of the move `at` onwards.

        The tap goes one step up, one step down, or back to the given position. If the periods are linked, it may also
        go to its position in another period, and stay there for the rest of its run or of the day.
        """
        (lower, upper), now = self._limits, held[at]
        stride = len(held) // self._taps.periods
        later = np.arange(at, len(held), stride)
        run = later[np.logical_and.accumulate(held[later] == now)]
        targets = {0.0, max(now - 1, lower[at]), min(now + 1, upper[at]), *held[at % stride :: stride].tolist()}
        for length in sorted({1, len(run), len(later)}):
            moved = later[:length]
            for target in sorted(targets, key=abs):
                if (held[moved] != target).any():
                    yield np.where(np.isin(np.arange(len(held)), moved), target, held)

    @property
    def _limits(self) -> tuple[Array, Array]:
        return self._ac.nonlinear.lower[self._taps.moves], self._ac.nonlinear.upper[self._taps.moves]

    def _solved(self, held: Array, warm: Result, careful: bool = False) -> Result:
        assert warm.x is not None
        integers = warm.x[self._ac.integers]
        with self._ac.holding(held):
            found = Result() if careful or warm.duals is None else self._ac.screen(integers, None, warm)
            return found if found.x is not None else self._ac.solve(integers, warm=warm)
