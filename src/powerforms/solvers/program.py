"""An optimisation model as named CVXPY variables and named groups of constraints."""

from collections.abc import Mapping
from typing import Literal

import attrs
import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from powerforms.arrays import Array
from powerforms.errors import InputError


@attrs.frozen(eq=False)
class Domain:
    """What CVXPY is not told about a variable, so that solvers can change it without compiling again."""

    lower: Array
    upper: Array
    integer: bool
    start: Array


@attrs.frozen(eq=False)
class Result:
    """What a solver found. `bound` is the dual side: infinite where infeasibility is proven."""

    x: Array | None = None
    value: float = np.inf
    bound: float = -np.inf
    duals: Array | None = None  # of the rows, with the sign of d(value)/d(left side)
    reduced: Array | None = None  # d(value)/dx at the bounds of x

    @property
    def status(self) -> Literal["infeasible", "solved", "unknown"]:
        return "infeasible" if self.bound == np.inf else "unknown" if self.x is None else "solved"


class Program:
    def __init__(self) -> None:
        self.variables: dict[str, cp.Variable] = {}
        self.constraints: dict[str, list[cp.Constraint]] = {}
        self.objective: cp.Expression = cp.Constant(0.0)
        self._domains: dict[int, Domain] = {}
        self._loose: list[cp.Variable] = []  # made directly with CVXPY

    def variable(
        self,
        name: str,
        size: int,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        integer: bool = False,
        start: ArrayLike = 0.0,
    ) -> cp.Variable:
        """Add a vector of variables. `start` is where a local solver begins."""
        if name in self.variables:
            raise InputError(f"the model already has a variable named {name!r}")
        variable = self.variables[name] = cp.Variable(int(size), name=name)
        low, high, first = (np.broadcast_to(np.asarray(side, float), size) for side in (lower, upper, start))
        self._domains[variable.id] = Domain(low, high, integer, np.clip(first, low, high))
        return variable

    def add(self, group: str, *constraints: cp.Constraint) -> None:
        """Add constraints to a named group."""
        if not isinstance(group, str) or not all(isinstance(item, cp.Constraint) for item in constraints):
            raise InputError("model.add takes the name of a group, then CVXPY constraints")
        if kept := [constraint for constraint in constraints if all(side.size for side in constraint.args)]:
            self.constraints.setdefault(group, []).extend(kept)

    def minimize(self, objective: cp.Expression) -> None:
        self.objective = objective if isinstance(objective, cp.Expression) else cp.Constant(objective)

    def domain(self, variable: cp.Variable) -> Domain:
        """Also answers for a variable made directly with CVXPY, from its attributes."""
        if variable.id in self._domains:
            return self._domains[variable.id]
        marks = {key for key, value in variable.attributes.items() if value is not None and value is not False}
        if marks - {"nonneg", "nonpos", "boolean", "integer"}:
            raise InputError(f"{variable.name()} has attributes that are not supported: use model.variable")
        lower = np.full(variable.size, 0.0 if marks & {"nonneg", "boolean"} else -np.inf)
        upper = np.full(variable.size, 1.0 if "boolean" in marks else 0.0 if "nonpos" in marks else np.inf)
        self._domains[variable.id] = Domain(lower, upper, bool(marks & {"boolean", "integer"}), np.zeros(variable.size))
        self._loose.append(variable)
        return self._domains[variable.id]

    def all_constraints(self) -> list[cp.Constraint]:
        return [constraint for group in self.constraints.values() for constraint in group]

    def all_variables(self) -> list[cp.Variable]:
        found = {variable.id: variable for variable in self.variables.values()}
        for item in (self.objective, *self.all_constraints()):
            found |= {variable.id: variable for variable in item.variables()}
        return [variable for variable in found.values() if variable.size]

    def assign(self, columns: Mapping[int, slice], x: Array) -> None:
        """Give the variables their values, so that every expression has one."""
        for variable in (*self.variables.values(), *self._loose):
            if variable.id in columns or not variable.size:
                variable.save_value(x[columns.get(variable.id, slice(0))].reshape(variable.shape, order="F"))
