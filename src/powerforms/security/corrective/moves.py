"""Find the moves of the levers after one outage, by a linear program on the sensitivities of its limits."""

import attrs
import highspy
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.levers.placed import ControlRange
from powerforms.runtime import work

MARGIN = 0.05  # of a rating, and per unit: a remedy is not asked to stay further inside its limits
PRICE_OF_MOVE = 1e-5  # per unit of power, against a unit of excess: it only tells equally good remedies apart
_SCALE = 1e5  # of the objective, so that this price is well above the solver's tolerance


@attrs.frozen(eq=False)
class LPSolution:
    moves: Array
    shortfall: float
    shares: Array  # per row: its weight in the shortfall
    by_room: Array  # per move: the derivative of the shortfall through its room to move


@attrs.frozen(eq=False)
class LinearLimits:
    """excess + S @ change + S[:, room.control] @ (moves - self.moves) ≤ 0, where S holds the `sensitivities`.

    `change` is a change of the controls.
    The shortfall is the largest left side. With `weights` and a limit that stays broken, it is their weighted sum.
    """

    excess: Array
    sensitivities: Array  # to the controls of the `ControlLayout`
    limit: Array  # per row, counted from zero: the two ends of a branch are one limit
    weights: Array | None  # per limit
    curvature: Array  # per row: its Hessian is the outer product of this with itself
    moves: Array
    room: ControlRange

    def best(
        self, change: Array | None = None, margin: float = MARGIN, reach: Array | float = np.inf
    ) -> LPSolution | None:
        """The least shortfall, down to `-margin`, by the least moves. Each is within `reach` of the present one.

        The shortfall is convex in `change`, and `shares` and `by_room` give a plane below it (Benders).
        """
        units, rows, weights = len(self.moves), len(self.excess), self.weights
        room = self.room if change is None else self.room.after(change)
        least, most = room.bounds()
        low, high = np.maximum(least, self.moves - reach), np.minimum(most, self.moves + reach)
        at, by_move = np.flatnonzero(most > least), self.sensitivities[:, room.control]
        unmoved = self.excess - by_move @ self.moves + (0 if change is None else self.sensitivities @ change)
        balance = 1.0 * (np.unique(room.group[room.is_balanced])[:, None] == room.group)
        price = PRICE_OF_MOVE * room.effort[at]
        paid = np.zeros(0) if weights is None else weights
        # The columns are the moves up, those down, the excess that all rows share, and that of each limit.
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
        left, shares, prices = unmoved + by_move @ moves, duals[:rows].clip(min=0), duals[rows:]
        if x[2 * len(at)] < 1e-9 - margin and not x[2 * len(at) + 1 :].any():  # no limit holds it back
            shares, prices = 1.0 * (np.arange(rows) == left.argmax()), 0 * prices
        full = shares.sum() if weights is None else (np.bincount(self.limit, shares) / weights).max()
        shares, prices = shares / max(full, 1e-300), prices / max(full, 1e-300)
        gradient = shares @ by_move + prices @ balance
        stopped = np.where(gradient < 0, room.above, room.below) < room.ramp
        return LPSolution(room.fitted(moves), float(shares @ left), shares, -gradient * stopped)


def _solved(
    cost: Array, matrix: Array, sides: tuple[Array, Array], lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """The solution, and the multiplier of each row's upper side."""
    columns, program, solver = sp.csc_array(matrix), highspy.HighsLp(), highspy.Highs()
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
