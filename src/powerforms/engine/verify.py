"""The one check that turns a solver's point into a plan. No solver takes part in it.

A point is a plan if it meets the AC equations and the limits in every state, the problem's own constraints, and the
security level by a full AC power flow of every contingency.
"""

from typing import Any, Protocol

import attrs

from powerforms.basics.arrays import Array
from powerforms.model.model import Model
from powerforms.model.values import Values, as_verified, faults, read_values
from powerforms.reductions.base import Reduction
from powerforms.reductions.spec import ModelSpec
from powerforms.security.outcome import Outcome
from powerforms.solvers.accuracy import is_zero
from powerforms.solvers.compilers.nonlinear import Nonlinear
from powerforms.solvers.program import Result

Faults = dict[str, float]  # The worst violation of each kind of constraint.


@attrs.frozen(eq=False)
class VerifiedPlan:
    """A point that has passed `verify`, with what a search needs to continue from it."""

    values: Values
    result: Result
    integers: Array
    binding: tuple[int, ...] = ()  # The contingencies that its cost depends on, the most expensive first.
    progress: Any = None  # The progress of a solve that has paused, for `ACModel.resume`.
    reductions: tuple[Reduction, ...] = ()  # The reductions of the model in which it was verified.

    @property
    def unfinished(self) -> bool:
        """Whether more work on the same solve may lower its cost."""
        return self.progress is not None

    @property
    def value(self) -> float:
        """The cost of the plan."""
        return self.values.objective


@attrs.frozen(eq=False)
class ContingencyCheck:
    """What the power flows after all contingencies have shown about a point that meets its security level."""

    result: Result  # The point, whose value includes the cost of its violations.
    outcome: Outcome | None = None
    cost: float = 0.0  # The cost of the violations under "best-effort".
    binding: tuple[int, ...] = ()
    progress: Any = None


class CompiledModel(Protocol):
    """What `verify` needs of a compiled AC model."""

    model: Model
    nonlinear: Nonlinear
    spec: ModelSpec | None

    @property
    def cost_accuracy(self) -> float:
        """The absolute error of a cost that the solver finds."""

    def check_contingencies(self, result: Result) -> ContingencyCheck | Faults:
        """Solve the power flow after every contingency, and return the faults if the point fails its level."""


def verify(compiled: CompiledModel, result: Result) -> VerifiedPlan | Faults:
    """Return the result as a plan, or else the constraints that it violates."""
    if result.x is None:
        return {}
    model = compiled.model
    values = read_values(model, compiled.nonlinear, result)
    if violated := faults(model, values):
        return violated
    checked = compiled.check_contingencies(result)
    if not isinstance(checked, ContingencyCheck):
        return checked
    if model.declared.security.limits_flows and checked.outcome is None:
        return {"the limits after an outage, which were not checked": float("nan")}
    objective = 0.0 if is_zero(values.objective, compiled.cost_accuracy) else values.objective
    values = attrs.evolve(as_verified(model, values), objective=objective + checked.cost, outcome=checked.outcome)
    return VerifiedPlan(
        values,
        checked.result,
        result.x[compiled.nonlinear.integers],
        checked.binding,
        checked.progress,
        compiled.spec.reductions if compiled.spec else (),
    )
