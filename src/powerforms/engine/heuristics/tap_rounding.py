"""Turn a point with continuous taps into a plan with whole steps, in which no tap moves without a gain.

The search runs on continuous moves. Each point that is to become a plan is rounded a few taps at a time, with a solve
after each batch, and each tap is then tried one step up and down. Where the steps between periods have a price, a tap
is also moved in several periods at once, and a short branch and bound follows.
"""

from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.tap_tree import TapTree
from powerforms.levers.tap_equations import MOVES, OFF_CURVE
from powerforms.model.model import Model
from powerforms.model.values import Guess
from powerforms.network.adjustable import Table
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.nonlinear import Nonlinear
from powerforms.solvers.program import Result

_UNMOVED = 0.02  # A tap within this many steps of a position counts as being there.
_NEGLIGIBLE_SHARE = 1e-7  # A change of this fraction of the cost is negligible.
# Trying single steps up and down is limited to this many solves per period, and this share of the remaining time.
_TRIALS = 120
_TRIAL_SHARE = 0.15


@attrs.frozen(eq=False)
class TapColumns:
    """The columns of the tap and shunt moves of all states in a compiled AC model."""

    moves: Array
    # For each discrete move, by its position: its table, and the columns of its deviation from the smooth curve.
    tables: dict[int, tuple[Table, Array]]
    by_state: dict[str, Array]
    periods: int = 1  # The number of consecutive states that pay for the steps from one to the next.

    @classmethod
    def of(cls, model: Model, nonlinear: Nonlinear) -> "TapColumns | None":
        """Find the columns of the moves, or return None if the model has no adjustable taps or shunts."""
        by_state: dict[str, Array] = {}
        tables: dict[int, tuple[Table, Array]] = {}
        count = 0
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
        """A vector of held moves that leaves every move free."""
        return np.full(len(self.moves), np.nan)

    @property
    def whole(self) -> Array:
        """A mask of the moves that must be whole steps."""
        return np.isin(np.arange(len(self.moves)), [*self.tables])

    def fixing(self, held: Array) -> tuple[Array, Array]:
        """Return the columns to fix and their values, for held moves that are NaN where they are free."""
        columns, values = [self.moves[~np.isnan(held)]], [held[~np.isnan(held)]]
        for at, (table, off) in self.tables.items():
            columns.append(off)
            values.append(
                np.zeros(8) if np.isnan(move := held[at]) else (table.at(move) - table.on_curve(move)).view(float)
            )
        return np.concatenate(columns), np.concatenate(values)

    def put(self, guess: Guess, x: Array) -> None:
        """Write the moves of the guess into the starting point `x`."""
        for name, columns in self.by_state.items():
            if name in guess.points and (setting := guess.points[name].setting) and len(setting.moves) == len(columns):
                x[columns] = setting.moves


class Rounding:
    """The rounding of one AC model's taps. `checked` verifies a result, at the moves that the model is holding."""

    def __init__(self, ac: Any, checked: Callable[[Result], Any]) -> None:
        self._ac = ac
        self._taps = ac.taps
        self._checked = checked

    def plan(self, relaxed: Result) -> Any:
        """Round the taps of a result, improve them by single steps, and return the verified plan or None."""
        assert relaxed.x is not None
        taps, moves = self._taps, relaxed.x[self._taps.moves]
        held = np.where(abs(moves) < _UNMOVED, 0.0, np.nan)
        if not taps.tables:
            return self._without_negligible_moves(relaxed, held)
        held, result = self._rounded(relaxed, held)
        if result.x is None:
            held = np.where(taps.whole, 0.0, np.nan)
            result = self._solved(held, relaxed)
        if result.x is None:
            return None
        plan = self.plan_holding(held, result)
        other, better = self._improved(held, result)
        if taps.periods > 1:
            clock = Clock(_TRIAL_SHARE * self._ac.clock.left)
            other, better = TapTree(self._ac, other, better, _TRIALS * taps.periods, clock).search(relaxed)
        if better is not result:
            plan = self.plan_holding(other, better) or plan
        return plan and attrs.evolve(plan, result=relaxed, progress=None)

    def plan_at(self, start: Result) -> Any:
        """Return the verified plan with every tap at its position in `start`, or None."""
        assert start.x is not None
        held = np.where(self._taps.whole, start.x[self._taps.moves].round(), start.x[self._taps.moves])
        plan = self.plan_holding(held, self._solved(held, start, careful=True))
        return plan and attrs.evolve(plan, progress=None)

    def plan_holding(self, held: Array, result: Result) -> Any:
        """Verify a result with the taps held at these moves, and return the plan or None."""
        with self._ac.holding(held):
            return None if result.x is None else self._checked(result)

    def _without_negligible_moves(self, relaxed: Result, held: Array) -> Any:
        """Return the verified plan with negligible moves set to zero. The solver leaves such moves on idle taps."""
        assert relaxed.x is not None
        plan = self._checked(relaxed)
        if plan is None or plan.unfinished or not plan.result.x[self._taps.moves][held == 0].any():
            return plan
        x = plan.result.x.copy()
        x[self._taps.moves[held == 0]] = 0
        if near := self._ac.plan_if_feasible(attrs.evolve(plan.result, x=x)):
            return near
        other = self.plan_holding(held, self._solved(held, relaxed))
        return other if other and other.value <= plan.value + 10 * _NEGLIGIBLE_SHARE * abs(plan.value) else plan

    def _rounded(self, result: Result, held: Array) -> tuple[Array, Result]:
        """Round the discrete taps, and return the held moves and the last result.

        Each solve fixes half of the remaining taps, those nearest to a step first. If that fails, it fixes one tap
        alone, at the step on either side.
        """
        taps = self._taps
        if not (taps.whole & np.isnan(held)).any():
            return held, self._solved(held, result)
        while result.x is not None and len(left := np.flatnonzero(taps.whole & np.isnan(held))):
            moves = result.x[taps.moves]
            before, kept = result, held
            nearest = moves.round()
            left = left[np.argsort(abs(moves - nearest)[left], kind="stable")]
            batch = left[: max((len(left) + 1) // 2, (abs(moves - nearest)[left] < _UNMOVED).sum())]
            beyond = (nearest + np.sign(moves - nearest)).clip(*self._limits)
            attempts = [(batch, nearest)]
            if len(batch) > 1:
                attempts.append((left[:1], nearest))
            attempts.append((left[:1], beyond))
            for at, values in attempts:
                held = kept.copy()
                held[at] = values[at]
                if (result := self._solved(held, before)).x is not None:
                    break
        return held, result

    def _improved(self, held: Array, result: Result) -> tuple[Array, Result]:
        """Try the neighbouring positions of each tap until none is better.

        A step towards the given position is taken unless it costs more, and a step away from it only if it gains.
        """
        clock = Clock(_TRIAL_SHARE * self._ac.clock.left)
        trials = 0
        has_changed = True
        while has_changed:
            has_changed = False
            for at in sorted(self._taps.tables, key=lambda at: held[at] == 0):
                for other in self._neighbours(held, at):
                    trials += 1
                    if trials > _TRIALS * self._taps.periods or clock.expired:
                        return held, result
                    is_nearer = np.sign(np.nansum(abs(held) - abs(other)))
                    cutoff = result.value + _NEGLIGIBLE_SHARE * abs(result.value) * (is_nearer or -1)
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
        lower, upper = self._limits
        now = held[at]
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
        """Solve with the taps held at these moves, trying the quick solver first unless `careful` is set."""
        assert warm.x is not None
        integers = warm.x[self._ac.integers]
        with self._ac.holding(held):
            found = Result() if careful or warm.duals is None else self._ac.screen(integers, None, warm)
            return found if found.x is not None else self._ac.solve(integers, warm=warm)
