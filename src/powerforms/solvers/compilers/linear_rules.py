"""Linear rows over some of a model's variables, for reasoning about their bounds without a solver."""

import functools
from collections.abc import Iterable, Sequence

import attrs
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from powerforms.basics.arrays import Array, reduce_by
from powerforms.solvers.compilers.affine import Reader
from powerforms.solvers.program import Program

_SLACK = 1e-9
_ROUNDS = 20


@attrs.frozen(eq=False, slots=False)
class Rules:
    """The rows `matrix @ x ≤ limit`, with equality where `equal`. x is the chosen variables, concatenated."""

    matrix: sp.csr_array
    limit: Array
    equal: Array
    sources: tuple[cp.Constraint, ...] = attrs.field(default=(), repr=False)

    @classmethod
    def among(cls, variables: Sequence[cp.Variable], constraints: Iterable[cp.Constraint]) -> "Rules":
        """Collect the constraints that are linear and contain only these variables."""
        read, ids = Reader(), {variable.id for variable in variables}
        for variable in variables:
            read(variable)
        kept = [
            item
            for item in constraints
            if isinstance(item, Equality | Inequality)
            and all(variable.id in ids for variable in item.variables())
            and item.expr.is_affine()
        ]
        parts = [read.rows(item.expr) for item in kept]
        return cls(
            sp.vstack([sp.csr_array((0, read.size)), *(matrix for matrix, _ in parts)], format="csr"),
            -np.concatenate([np.zeros(0), *(constant for _, constant in parts)]),
            np.repeat([isinstance(item, Equality) for item in kept], [item.size for item in kept]).astype(bool),
            tuple(kept),
        )

    def __reduce__(self) -> tuple:
        return Rules, (self.matrix, self.limit, self.equal)

    def excess(self, x: Array) -> Array:
        """Return the violation of each row at x, which is positive where x violates it."""
        left = self.matrix @ x - self.limit
        return np.where(self.equal, abs(left), left) - _SLACK

    def narrowed(self, lower: Array, upper: Array, whole: bool = True) -> tuple[Array, Array]:
        """Return the bounds that the rows imply, by interval arithmetic. They cross if no point is left."""
        row, column, value, limit = self._inequalities
        for _ in range(_ROUNDS if len(row) else 0):
            least = value * np.where(value > 0, lower[column], upper[column])
            endless = np.isinf(least)
            least[endless] = 0
            reach = (limit[row] - np.bincount(row, least, len(limit))[row] + least) / value
            usable = np.bincount(row, endless, len(limit))[row] == endless
            above, below = usable & (value > 0), usable & (value < 0)
            high = reduce_by(np.minimum, column[above], reach[above], len(upper), np.inf)
            low = reduce_by(np.maximum, column[below], reach[below], len(lower), -np.inf)
            if whole:
                low, high = np.ceil(low - 1e-6) + 0.0, np.floor(high + 1e-6)
            changed = (low > lower).any() or (high < upper).any()
            lower, upper = np.maximum(lower, low), np.minimum(upper, high)
            if not changed or (lower > upper).any():
                break
        return lower, upper

    @functools.cached_property
    def _inequalities(self) -> tuple[Array, Array, Array, Array]:
        both = sp.vstack([self.matrix, -self.matrix[np.flatnonzero(self.equal)]], format="coo")
        return both.row, both.col, both.data, np.r_[self.limit, -self.limit[self.equal]]


def bounds_of(program: Program, variables: Sequence[cp.Variable]) -> tuple[Array, Array, Array]:
    """Return the lower bounds, the upper bounds and the starting values of the variables, each concatenated."""
    domains = [program.domain(variable) for variable in variables]
    lower, upper, start = (
        np.concatenate([np.zeros(0), *(getattr(domain, side) for domain in domains)])
        for side in ("lower", "upper", "start")
    )
    return lower, upper, start


def value_range(
    program: Program, expression: cp.Expression, constraints: Iterable[cp.Constraint] = ()
) -> tuple[Array, Array, Array]:
    """Return the least, the greatest and the starting value of each entry of an affine expression."""
    read = Reader()
    matrix, constant = read.rows(expression)
    lower, upper, start = bounds_of(program, read.variables)
    lower, upper = Rules.among(read.variables, constraints).narrowed(lower, upper, whole=False)
    rising, falling = matrix.maximum(0), matrix.minimum(0)
    return (
        constant + rising @ lower + falling @ upper,
        constant + rising @ upper + falling @ lower,
        constant + matrix @ start,
    )
