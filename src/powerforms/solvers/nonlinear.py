"""Translate a smooth CVXPY model into CasADi's symbols."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.arrays import Array, selection
from powerforms.errors import InputError
from powerforms.solvers.expressions import MOVES, broadcast_positions, flat, moved_positions, real, spans
from powerforms.solvers.program import Program, Result

_ENDLESS = 1e12  # stands for an infinite constant, as in x ≤ ∞
Symbols = Any  # a CasADi column that holds an expression's entries in column-major order


@attrs.frozen(eq=False)
class Nonlinear:
    """Minimise `f(x)` subject to `g(x) ≤ 0`, with equality where `equal`, and `lower ≤ x ≤ upper`."""

    x: Symbols
    f: Symbols
    g: Symbols
    equal: Array
    lower: Array
    upper: Array
    start: Array
    integers: Array  # columns
    columns: dict[int, slice]  # by id of the CVXPY variable
    rows: dict[int, slice]  # by id of the CVXPY constraint
    translate: Callable[[cp.Expression], Symbols]  # for further expressions in the same variables

    def dual_of(self, constraint: cp.Constraint, result: Result) -> Array:
        """One number for each row or cone. The variables must hold the result's values."""
        assert result.duals is not None
        duals = result.duals[self.rows[constraint.id]]
        if not isinstance(constraint, cp.SOC):
            return duals
        squared, sign = duals.reshape(2, -1)
        return 2 * np.ravel(constraint.args[0].value) * squared + sign


def compile_nonlinear(program: Program) -> Nonlinear:
    variables, constraints = program.all_variables(), program.all_constraints()
    domains = [program.domain(variable) for variable in variables]
    columns = spans({variable.id: variable.size for variable in variables})
    x = ca.MX.sym("x", sum(variable.size for variable in variables))
    known: dict[int, tuple[cp.Expression, Symbols]] = {}

    def translate(node: cp.Expression) -> Symbols:
        if id(node) not in known:
            if node.size == 0:
                symbols = ca.MX(0, 1)
            elif isinstance(node, cp.Variable):
                symbols = x[columns[node.id]]
            elif node.is_constant():
                symbols = ca.DM(flat(node.value).clip(-_ENDLESS, _ENDLESS))
            elif rule := _RULES.get(type(node).__name__):
                symbols = rule(node, translate)
            else:
                raise InputError(f"the AC solver cannot take CVXPY's {type(node).__name__}: use smooth terms")
            known[id(node)] = node, symbols  # holding the node keeps its id from being reused
        return known[id(node)][1]

    sides = [_left_side(constraint, translate) for constraint in constraints]
    equal = [isinstance(item, cp.constraints.Equality | cp.Zero) for item in constraints]
    return Nonlinear(
        x=x,
        f=ca.densify(ca.MX(translate(program.objective))),
        g=ca.densify(ca.MX(ca.vertcat(*sides))),
        equal=np.repeat(equal, [side.numel() for side in sides]),
        lower=np.concatenate([domain.lower for domain in domains]),
        upper=np.concatenate([domain.upper for domain in domains]),
        start=np.concatenate([domain.start for domain in domains]),
        integers=np.flatnonzero(np.concatenate([np.full(len(item.lower), item.integer) for item in domains])),
        columns=columns,
        rows=spans({item.id: side.numel() for item, side in zip(constraints, sides, strict=True)}),
        translate=translate,
    )


class Watched:
    """The values and the slopes of an expression in a compiled model's variables."""

    def __init__(self, model: Nonlinear, expression: cp.Expression) -> None:
        symbols = ca.densify(ca.MX(model.translate(expression)))
        self._size = len(model.lower)
        self._values = ca.Function("values", [model.x], [symbols])
        self._slopes = ca.Function("slopes", [model.x], [ca.jacobian(symbols, model.x)])

    def values(self, x: Array) -> Array:
        return self._values(x[: self._size]).full().ravel()

    def slopes(self, x: Array) -> sp.csc_array:
        return sp.csc_array(self._slopes(x[: self._size]).sparse())


def sparse(matrix: Any) -> Symbols:
    return ca.DM(sp.csc_matrix(matrix, dtype=float))


Translate = Callable[[cp.Expression], Symbols]


def _left_side(constraint: cp.Constraint, translate: Translate) -> Symbols:
    if isinstance(constraint, cp.SOC):
        head, body = constraint.args
        squares = cp.sum(cp.square(body), axis=constraint.axis if body.ndim == 2 else None)
        return ca.vertcat(translate(squares - cp.square(head)), -translate(head))
    if isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality | cp.Zero | cp.NonNeg):
        return (-1 if isinstance(constraint, cp.NonNeg) else 1) * translate(constraint.expr)
    raise InputError(f"the AC solver cannot take a {type(constraint).__name__} constraint")


def _take(symbols: Symbols, positions: Array) -> Symbols:
    return ca.vec(symbols[positions.tolist()])


def _rearrange(node: cp.Expression, translate: Translate) -> Symbols:
    return _take(ca.vertcat(*map(translate, node.args)), moved_positions(node))


def _elementwise(operation: Callable[..., Symbols]) -> Callable[[cp.Expression, Translate], Symbols]:
    def rule(node: cp.Expression, translate: Translate) -> Symbols:
        def broadcast(argument: cp.Expression) -> Symbols:
            if argument.size in (1, node.size):
                return translate(argument)
            return _take(translate(argument), broadcast_positions(argument, node))

        return operation(*map(broadcast, node.args))

    return rule


def _product(node: cp.Expression, translate: Translate) -> Symbols:
    left, right = node.args
    inner = right.shape[0]

    def matrix(side: cp.Expression, shape: tuple[int, int]) -> Symbols:
        if side.is_constant() and sp.issparse(side.value):
            return sparse(real(side.value))
        return ca.reshape(translate(side), *shape)

    if inner == 0:
        return ca.DM.zeros(node.size)
    return ca.vec(ca.mtimes(matrix(left, (left.size // inner, inner)), matrix(right, (inner, right.size // inner))))


def _sum(node: cp.Expression, translate: Translate) -> Symbols:
    (argument,) = node.args
    if node.size == 1:
        return ca.sum1(translate(argument))
    axes = np.atleast_1d(node.axis) % argument.ndim
    kept = [1 if axis in axes else size for axis, size in enumerate(argument.shape)]
    target = np.broadcast_to(np.arange(node.size).reshape(kept, order="F"), argument.shape).ravel(order="F")
    return ca.mtimes(sparse(selection(target, node.size).T), translate(argument))


def _cumulative_sum(node: cp.Expression, translate: Translate) -> Symbols:
    matrix = ca.reshape(translate(node.args[0]), node.shape[0], -1)
    return ca.vec(ca.cumsum(matrix, 1 if node.ndim == 2 and node.axis in (1, -1) else 0))


def _quad_over_lin(node: cp.Expression, translate: Translate) -> Symbols:
    body, divisor = node.args
    return translate(cp.sum(cp.square(body), axis=None if node.size == 1 else node.axis)) / translate(divisor)


def _power(node: cp.Expression, translate: Translate) -> Symbols:
    return translate(node.args[0]) ** float(node.p.value)


_RULES: dict[str, Callable[[cp.Expression, Translate], Symbols]] = {
    **dict.fromkeys(MOVES, _rearrange),
    **{name: _elementwise(getattr(ca, name)) for name in ("sin", "cos", "tan", "exp", "log")},
    "abs": _elementwise(ca.fabs),
    "maximum": _elementwise(lambda *terms: functools.reduce(ca.fmax, terms)),
    "cumsum": _cumulative_sum,
    "AddExpression": _elementwise(lambda *terms: sum(terms[1:], terms[0])),
    "NegExpression": _elementwise(lambda term: -term),
    "multiply": _elementwise(lambda left, right: left * right),
    "DivExpression": _elementwise(lambda left, right: left / right),
    "MulExpression": _product,
    "Sum": _sum,
    "Power": _power,
    "PowerApprox": _power,
    "quad_over_lin": _quad_over_lin,
}
