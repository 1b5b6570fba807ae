"""Make CVXPY's powers mean in a convex model what they mean in the AC model.

CVXPY gives x³, x⁶ and 1/x the domain x ≥ 0, and enforces it. The local solver just evaluates them. A relaxation that
took the domain on would cut off AC points.
"""

from typing import TypeVar

import cvxpy as cp

from powerforms.errors import InputError
from powerforms.solvers.compilers.linear_rules import value_range
from powerforms.solvers.program import Program

Item = TypeVar("Item", cp.Expression, cp.Constraint)


def without_hidden_domains(program: Program, item: Item) -> Item:
    """Return the expression or constraint without the domains that CVXPY's powers would impose.

    Even powers are taken of |x|. Any other whole power is refused unless the model itself keeps x ≥ 0.
    """
    if not item.args or (isinstance(item, cp.Expression) and item.is_affine()):
        return item
    arguments = [without_hidden_domains(program, argument) for argument in item.args]
    kind = type(item).__name__
    power = float(item.p.value) if kind in ("Power", "PowerApprox") else 0.5
    if power > 2 and power % 2 == 0 and not arguments[0].is_nonneg():
        arguments[0] = cp.abs(arguments[0])
    elif power % 1 == 0 and power not in (0, 1, 2):
        _require_not_negative(program, arguments[0], f"x ** {power:g}")
    elif kind == "quad_over_lin":
        _require_not_negative(program, arguments[1], "quad_over_lin(y, x)")
    return item if all(new is old for new, old in zip(arguments, item.args, strict=True)) else item.copy(arguments)


def _require_not_negative(program: Program, x: cp.Expression, term: str) -> None:
    if x.is_nonneg() or not x.is_affine():
        return
    if (value_range(program, x)[0] < -1e-9).any() and (
        value_range(program, x, program.all_constraints())[0] < -1e-9
    ).any():
        raise InputError(
            f"{term} is convex only where x ≥ 0, and the model lets x be negative: "
            "give x a lower bound of 0, or write cp.pos(x)"
        )
