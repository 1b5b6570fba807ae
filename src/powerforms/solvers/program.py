"""An optimisation model as named CVXPY variables and named groups of constraints."""

import numbers
import operator
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import attrs
import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from powerforms.basics.arrays import Array
from powerforms.errors import InputError


@attrs.frozen(eq=False)
class Domain:
    """The bounds, integrality and start of a variable, kept from CVXPY so that changing them needs no compiling."""

    lower: Array
    upper: Array
    integer: bool
    start: Array


def _options(value: Any) -> dict[str, Any]:
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise InputError(f"solver_options is a dict from the solver's own option names to values, not {value!r}")
    return dict(value or {})


@attrs.frozen(eq=False)
class Tuning:
    """What the user asks of the solver."""

    options: dict[str, Any] = attrs.field(default=None, converter=_options)
    verbose: bool = False
    by_name: bool = False  # the solver was named, so that no other may stand in


@attrs.frozen(eq=False)
class Result:
    """What a solver found. `bound` is the dual side: infinite where infeasibility is proven."""

    x: Array | None = None
    value: float = np.inf
    bound: float = -np.inf
    duals: Array | None = None  # of the rows, with the sign of d(value)/d(left side)
    reduced: Array | None = None  # d(value)/dx at the bounds of x
    unbounded: bool = False  # the solver saw the value fall without end
    estimate: float = -np.inf  # of the value, from a solve that gave up because it seemed too high
    last: "Result | None" = None  # where a solve that gave up had got to
    missed: float = 0.0  # by how much x misses rows that it may miss at a price

    @property
    def status(self) -> Literal["infeasible", "solved", "unknown"]:
        """Whether the model is proven infeasible, has a point, or neither."""
        return "infeasible" if self.bound == np.inf else "unknown" if self.x is None else "solved"


class _Declared(cp.Variable):
    """A variable whose domain one program holds."""


class Program:
    """An optimisation model: named variables with their domains, named groups of constraints, and an objective."""

    def __init__(self, borrows: bool = False) -> None:
        """Create an empty program. One that `borrows` accepts the variables of other programs, as free ones."""
        self._borrows = borrows
        self.variables: dict[str, cp.Variable] = {}
        self.constraints: dict[str, list[cp.Constraint]] = {}
        self.objective: cp.Expression = cp.Constant(0.0)
        # A tiny term that a local solver adds, to choose among points that are equally good. It is never reported.
        self.tie_break: cp.Expression = cp.Constant(0.0)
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
        if np.ndim(size):
            raise InputError(
                f"the size of {name!r} is a number of entries, not {size!r}: for a matrix, cp.reshape a vector"
            )
        low, high, first = (_per_entry(name, side, size) for side in (lower, upper, start))
        if integer:
            low, high, first = np.ceil(low - 1e-9) + 0.0, np.floor(high + 1e-9), first.round()
        variable = self.variables[name] = _Declared(int(size), name=name)
        self._domains[variable.id] = Domain(low, high, integer, np.clip(first, low, high))
        return variable

    def add(self, group: str, *constraints: cp.Constraint) -> None:
        """Add constraints to a named group."""
        if not isinstance(group, str) or not all(isinstance(item, cp.Constraint) for item in constraints):
            raise InputError("model.add takes the name of a group, then CVXPY constraints")
        if kept := [constraint for constraint in constraints if all(side.size for side in constraint.args)]:
            self.constraints.setdefault(group, []).extend(kept)

    def minimize(self, objective: cp.Expression) -> None:
        """Set the scalar expression to minimise."""
        if not isinstance(objective, cp.Expression | numbers.Real | np.ndarray) or getattr(objective, "size", 1) != 1:
            raise InputError("model.minimize takes one CVXPY expression with a single entry")
        self.objective = objective if isinstance(objective, cp.Expression) else cp.Constant(objective)

    def domain(self, variable: cp.Variable) -> Domain:
        """Return the domain of a variable. For one made directly with CVXPY, derive it from its attributes."""
        if variable.id in self._domains:
            return self._domains[variable.id]
        if isinstance(variable, _Declared) and not self._borrows:
            raise InputError(
                f"the variable {variable.name()!r} belongs to another model, which holds its bounds; "
                "for several states of a grid in one model, use model.state"
            )
        given = {key: value for key, value in variable.attributes.items() if value is not None and value is not False}
        marks = {key for key, value in given.items() if value is True}
        if given.keys() - (marks & {"nonneg", "nonpos", "boolean", "integer"}):
            raise InputError(f"{variable.name()} has attributes that are not supported: use model.variable")
        lower = np.full(variable.size, 0.0 if marks & {"nonneg", "boolean"} else -np.inf)
        upper = np.full(variable.size, 1.0 if "boolean" in marks else 0.0 if "nonpos" in marks else np.inf)
        self._domains[variable.id] = Domain(lower, upper, bool(marks & {"boolean", "integer"}), np.zeros(variable.size))
        self._loose.append(variable)
        return self._domains[variable.id]

    def narrow_domain(
        self, variable: cp.Variable, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, start: Array | None = None
    ) -> None:
        """Narrow the bounds of a variable, and optionally set its starting value."""
        old = self.domain(variable)
        low, high = np.maximum(old.lower, lower), np.minimum(old.upper, upper)
        first = old.start if start is None else start
        self._domains[variable.id] = Domain(low, high, old.integer, np.clip(first, low, high))

    def all_constraints(self) -> list[cp.Constraint]:
        """Return the constraints of all groups."""
        return [constraint for group in self.constraints.values() for constraint in group]

    def all_variables(self) -> list[cp.Variable]:
        """Return all variables that have entries, including those made directly with CVXPY."""
        self.meet((self.objective, *self.all_constraints()))
        return [variable for variable in self.keyed_variables().values() if variable.size]

    def meet(self, items: Iterable[cp.Expression | cp.Constraint]) -> None:
        """Register the variables in these items that were made directly with CVXPY."""
        for item in items:
            for variable in item.variables():
                self.domain(variable)

    def keyed_variables(self) -> dict[str, cp.Variable]:
        """Return the named variables by name, and the registered ones made directly with CVXPY by their number."""
        return self.variables | {f"#{number}": variable for number, variable in enumerate(self._loose)}

    def integer_variables(self) -> list[cp.Variable]:
        """Return the integer variables in the order of their columns, which is the same in both compiled forms."""
        return [item for item in self.keyed_variables().values() if item.size and self.domain(item).integer]

    def assign(self, columns: Mapping[int, slice], x: Array) -> None:
        """Give the variables their values, so that every expression has one."""
        for variable in self.keyed_variables().values():
            if variable.id in columns or not variable.size:
                variable.save_value(x[columns.get(variable.id, slice(0))].reshape(variable.shape, order="F"))

    def to_cvxpy(self) -> cp.Problem:
        """Return the model as a plain CVXPY problem, with bounds and integrality.

        Solving that problem gives the variables their values.
        """
        constraints = [part for constraint in self.all_constraints() for part in _unbatched(constraint)]
        for variable in self.all_variables():
            if not isinstance(variable, _Declared):
                continue
            domain = self.domain(variable)
            fixed = domain.lower == domain.upper
            below, above = (~fixed & np.isfinite(side) for side in (domain.lower, domain.upper))
            for at, compare, side in (
                (fixed, operator.eq, domain.lower),
                (below, operator.ge, domain.lower),
                (above, operator.le, domain.upper),
            ):
                constraints += [compare(variable[np.flatnonzero(at)], side[at])] if at.any() else []
            if domain.integer and not fixed.all():
                whole = cp.Variable(int((~fixed).sum()), integer=True, name=f"whole {variable.name()}")
                constraints.append(variable[np.flatnonzero(~fixed)] == whole)
        return cp.Problem(cp.Minimize(self.objective), constraints)


def _per_entry(name: str, value: ArrayLike, size: int) -> Array:
    try:
        entries = np.broadcast_to(np.asarray(value), size)
        if not np.iscomplex(entries).any() and not np.isnan(real := entries.real.astype(float)).any():
            return real
    except (ValueError, TypeError):
        pass
    raise InputError(f"the bounds and the start of {name!r} must each be a real number, or {size} of them")


def _unbatched(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Split a batched semidefinite constraint into one for each matrix, as CVXPY's default compiler requires."""
    stack = constraint.args[0]
    if not (isinstance(constraint, cp.PSD) and isinstance(stack, cp.reshape) and stack.ndim == 3):
        return [constraint]
    entries = cp.vec(stack.args[0], order="F")
    at = np.arange(stack.size).reshape(stack.shape, order=stack.order)
    return [cp.PSD(cp.reshape(entries[matrix.ravel()], matrix.shape, order="C")) for matrix in at]
