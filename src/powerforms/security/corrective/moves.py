"""Find the moves of the levers after one outage, by a linear program on the sensitivities of its limits."""

import attrs
import highspy
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.levers.placed import ControlRange
from powerforms.runtime import work

MARGIN = 0.05  # A remedy need not stay further inside its limits than this share of a rating, or this many per unit.
# The price per unit of power moved, where a unit of excess costs 1. It only breaks ties between remedies.
PRICE_OF_MOVE = 1e-5
_SCALE = 1e5  # The objective is scaled by this, so that the price of a move is well above the solver's tolerance.


@attrs.frozen(eq=False)
class LPSolution:
    """The best moves according to the linear program, with their shortfall and the multipliers for a Benders cut."""

    moves: Array
    shortfall: float
    shares: Array  # The weight of each row in the shortfall.
    by_range: Array  # For each move, the derivative of the shortfall that comes from a change in its range.


@attrs.frozen(eq=False)
class LinearLimits:
    """The linearised limits after one contingency, as constraints on the corrective moves.

        excess + S @ change + S[:, control_range.control] @ (moves - self.moves) ≤ 0

    S holds the `sensitivities`, and `change` is a change of the pre-contingency controls. The shortfall is the largest
    left-hand side. With `weights`, and if a limit stays violated, it is the weighted sum of the violations.
    """

    excess: Array
    sensitivities: Array  # These are with respect to the controls of the `ControlLayout`.
    limit: Array  # The limit of each row, counted from zero. The two ends of a branch are one limit.
    weights: Array | None  # The weight of each limit.
    curvature: Array  # The Hessian of each row is the outer product of its row here with itself.
    moves: Array
    control_range: ControlRange

    def best(
        self, change: Array | None = None, margin: float = MARGIN, reach: Array | float = np.inf
    ) -> LPSolution | None:
        """Return the smallest moves that minimise the shortfall, down to `-margin`, or None if the solve fails.

        Each move stays within `reach` of its present value. The shortfall is convex in `change`, and `shares` and
        `by_range` give a supporting plane of it (a Benders cut).
        """
        units = len(self.moves)
        rows = len(self.excess)
        weights = self.weights
        control_range = self.control_range if change is None else self.control_range.after(change)
        least, most = control_range.bounds()
        low, high = np.maximum(least, self.moves - reach), np.minimum(most, self.moves + reach)
        at = np.flatnonzero(most > least)
        by_move = self.sensitivities[:, control_range.control]
        unmoved = self.excess - by_move @ self.moves + (0 if change is None else self.sensitivities @ change)
        balance = 1.0 * (np.unique(control_range.group[control_range.is_balanced])[:, None] == control_range.group)
        price = PRICE_OF_MOVE * control_range.effort[at]
        paid = np.zeros(0) if weights is None else weights
        # The columns are the upward moves, the downward moves, the excess that all rows share, and that of each limit.
        both = np.vstack([by_move, balance])[:, at]
        excesses = np.zeros((len(both), 1 + len(paid)))
        excesses[:rows] = -1.0 * np.c_[np.ones(rows), self.limit[:, None] == np.arange(len(paid))]
        found = _solved(
            np.r_[price, price, 1 if weights is None else weights.min() / 2, paid],
            np.hstack([both, -both, excesses]),
            (np.r_[np.full(rows, -np.inf), np.zeros(len(balance))], np.r_[-unmoved, np.zeros(len(balance))]),
            np.r_[low[at].clip(min=0), (-high[at]).clip(min=0), -margin, 0 * paid],
            np.r_[high[at].clip(min=0), (-low[at]).clip(min=0), np.inf if weights is None else 0, paid + np.inf],
        )
        if found is None:
            return None
        x, duals = found
        moves = np.zeros(units)
        moves[at] = x[: len(at)] - x[len(at) : 2 * len(at)]
        left = unmoved + by_move @ moves
        shares, prices = duals[:rows].clip(min=0), duals[rows:]
        if x[2 * len(at)] < 1e-9 - margin and not x[2 * len(at) + 1 :].any():
            # The full margin is reached, so no limit binds. The nearest limit gives the cut.
            shares = (np.arange(rows) == left.argmax()).astype(float)
            prices = 0 * prices
        full = shares.sum() if weights is None else (np.bincount(self.limit, shares) / weights).max()
        shares, prices = shares / max(full, 1e-300), prices / max(full, 1e-300)
        gradient = shares @ by_move + prices @ balance
        stopped = np.where(gradient < 0, control_range.above, control_range.below) < control_range.ramp
        return LPSolution(control_range.fitted(moves), float(shares @ left), shares, -gradient * stopped)


def _solved(
    cost: Array, matrix: Array, sides: tuple[Array, Array], lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Solve a linear program with HiGHS. Return the solution and the multiplier of each row's upper side, or None."""
    columns = sp.csc_array(matrix)
    program = highspy.HighsLp()
    solver = highspy.Highs()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_, program.col_lower_, program.col_upper_ = _SCALE * cost, lower, upper
    program.row_lower_, program.row_upper_ = sides
    program.a_matrix_.start_, program.a_matrix_.index_ = columns.indptr, columns.indices
    program.a_matrix_.value_ = columns.data
    for name, value in (("output_flag", False), ("presolve", "off"), ("primal_feasibility_tolerance", 1e-9)):
        solver.setOptionValue(name, value)
    solver.passModel(program)
    work.LINEAR_PROGRAM.charge(columns.nnz)
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = solver.getSolution()
    return np.array(solution.col_value), -np.array(solution.row_dual) / _SCALE
