"""A smooth CVXPY model in the form that the local solvers take."""

import functools

import attrs
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError
from powerforms.runtime import work
from powerforms.solvers.compilers.derivatives import Derivatives
from powerforms.solvers.compilers.epigraphs import Epigraphs
from powerforms.solvers.compilers.expressions import spans
from powerforms.solvers.compilers.tape import Tape, record
from powerforms.solvers.program import Domain, Program, Result


@attrs.frozen(eq=False, slots=False)
class Nonlinear:
    """Minimise f(x) subject to g(x) ≤ 0, with equality where `equal`, and `lower ≤ x ≤ upper`."""

    tape: Tape  # of f, then g
    equal: Array
    lower: Array
    upper: Array
    start: Array
    integers: Array  # columns
    variables: list[cp.Variable]
    columns: dict[int, slice]  # by id of the CVXPY variable
    rows: dict[int, slice]  # by id of the CVXPY constraint

    @functools.cached_property
    def derivatives(self) -> Derivatives:
        """The evaluator of the model's values and derivatives."""
        return Derivatives(self.tape)

    def dual_of(self, constraint: cp.Constraint, result: Result) -> Array:
        """Return a constraint's dual for each row or cone. The variables must hold the result's values."""
        assert result.duals is not None
        duals = result.duals[self.rows[constraint.id]]
        if not isinstance(constraint, cp.SOC):
            return duals
        squared, sign = duals.reshape(2, -1)
        return 2 * np.ravel(constraint.args[0].value) * squared + sign

    def with_slacks(self, rows: Array, penalty: float) -> "Nonlinear":
        """Return the model with slacks on `rows` that cost `penalty` a unit, in both directions for an equation.

        The slacks are the last columns.
        """
        count, size = len(self.equal), len(self.lower)
        signs = sp.vstack([selection(rows[self.equal[rows]], count), -selection(rows, count)]).T
        none = np.zeros(signs.shape[1])
        slacks = sp.vstack([sp.csr_array(none[None] + penalty), signs])
        return attrs.evolve(
            self,
            tape=self.tape.with_linear(sp.hstack([sp.csr_array((1 + count, size)), slacks]), np.zeros(1 + count)),
            lower=np.r_[self.lower, none],
            upper=np.r_[self.upper, none + np.inf],
            start=np.r_[self.start, none],
        )

    def with_rows(self, matrix: Array, limit: Array, penalty: float) -> "Nonlinear":
        """Return the model with `matrix @ x ≤ limit` as its last rows, relaxed as in `with_slacks`."""
        count = len(self.equal)
        added = sp.vstack([sp.csr_array((1 + count, len(self.lower))), sp.csr_array(matrix)])
        tape = self.tape.with_linear(added, np.r_[np.zeros(1 + count), -limit])
        extended = attrs.evolve(self, tape=tape, equal=np.pad(self.equal, (0, len(limit))))
        return extended.with_slacks(count + np.arange(len(limit)), penalty)


def compile_nonlinear(program: Program) -> Nonlinear:
    """Compile a smooth program to a `Nonlinear` model, with epigraphs for absolute values and maxima."""
    variables, constraints = program.all_variables(), program.all_constraints()
    domains = [program.domain(variable) for variable in variables]
    stated = [_left_side(constraint) for constraint in constraints]
    equal = [isinstance(item, cp.constraints.Equality | cp.Zero) for item in constraints]
    epigraphs = Epigraphs()
    objective = epigraphs.smoothed(program.objective)
    sides = [side if is_equal else epigraphs.smoothed(side) for side, is_equal in zip(stated, equal, strict=True)]
    rows = spans({item.id: side.size for item, side in zip(constraints, sides, strict=True)})
    sides += epigraphs.rows
    work.CONSTRAINT_GROUP.charge(sum(side.size for side in sides) / max(len(sides), 1), steps=len(sides))
    equal += [False] * len(epigraphs.rows)
    for variable in epigraphs.variables:
        free = np.full(variable.size, np.inf)
        variables.append(variable)
        domains.append(Domain(-free, free, False, np.zeros(variable.size)))
    return Nonlinear(
        tape=record(variables, [objective + program.tie_break, *sides]),
        equal=np.repeat(equal, [side.size for side in sides]).astype(bool),
        lower=np.concatenate([domain.lower for domain in domains]),
        upper=np.concatenate([domain.upper for domain in domains]),
        start=np.concatenate([domain.start for domain in domains]),
        integers=np.flatnonzero(np.concatenate([np.full(len(item.lower), item.integer) for item in domains])),
        variables=variables,
        columns=spans({variable.id: variable.size for variable in variables}),
        rows=rows,
    )


class CompiledExpression:
    """An evaluator of an expression and its Jacobian, in the variables of a compiled model."""

    def __init__(self, model: Nonlinear, expression: cp.Expression) -> None:
        self._shape = expression.size, len(model.lower)
        self._derivatives = Derivatives(record(model.variables, [expression]))

    def values(self, x: Array) -> Array:
        """Return the entries of the expression at x."""
        return self._derivatives.values(x[: self._shape[1]])

    def jacobian(self, x: Array) -> sp.csc_array:
        """Return the Jacobian of the expression at x."""
        self.values(x)
        return sp.csc_array((self._derivatives.jacobian(), self._derivatives.jacobian_at), self._shape)


def _left_side(constraint: cp.Constraint) -> cp.Expression:
    if isinstance(constraint, cp.SOC):
        head, body = constraint.args
        squares = cp.sum(cp.square(body), axis=constraint.axis if body.ndim == 2 else None)
        return cp.hstack([cp.vec(squares - cp.square(head), order="F"), -cp.vec(head, order="F")])
    if isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality | cp.Zero | cp.NonNeg):
        return -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
    raise InputError(f"the AC solver cannot take a {type(constraint).__name__} constraint")
