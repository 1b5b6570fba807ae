"""What the phases of the security-constrained dispatch share."""

from collections import Counter
from typing import Literal, Protocol

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.security.active_set import ActiveSet
from powerforms.security.assessment import Assessment
from powerforms.security.requirement import Requirement
from powerforms.security.scopf.controls import Controls
from powerforms.security.scopf.move_limits import MoveLimits
from powerforms.security.scopf.settings import Settings
from powerforms.solvers.methods.newton import SoftRows
from powerforms.solvers.program import Result

Method = Literal["quick", "convexified", "ipopt"]


class IntactModel(Protocol):
    """The AC model of the grid before any outage."""

    requirement: Requirement
    controls: list[Controls]
    suspects: list[Counter[int]]  # by state: how often each outage has been violated
    ranges: Array  # of the variables
    penalty: float  # on a limit that must hold
    clock: Clock

    def with_rows(
        self, start: Result, rows: SoftRows, multipliers: Array, reach: Array, cutoff: float, method: Method
    ) -> Result:
        """Solve the model with these soft rows, with each variable within `reach` of the start."""


@attrs.frozen(eq=False)
class Iterate:
    """A solution of the intact grid, with the outages that have been solved at it."""

    result: Result
    assessments: list[Assessment]  # by state
    penalised_cost: float  # its value, and what its broken limits cost
    missed: float  # by how much it breaks limits that must hold

    @property
    def is_complete(self) -> bool:
        """Whether all outages have been solved."""
        return not any(len(each.left) for each in self.assessments)


@attrs.define(eq=False)
class Progress:
    """What a solve has learnt, with which another process can go on."""

    active: list[ActiveSet]  # by state
    likely: list[set[int]]  # by state: the outages that have broken a limit, or come near to one
    limits: MoveLimits
    columns: Array = attrs.Factory(lambda: np.arange(0))  # the variables that any constraint has had
    best_cost: float = np.inf  # of a point that has passed all outages
    violated_before: int | None = None  # how many outages broke a limit at the optimum of the intact grid
    rounds: int = 0
    stalled_iterations: float = 0.0  # since the last gain
    last_saving: float = 0.0  # of the last step that was taken
    sweep_seconds: float = 0.0  # of the last assessment of all outages

    @classmethod
    def of(cls, model: IntactModel, settings: Settings) -> "Progress":
        """Return the progress of a solve that has not begun."""
        active = [model.requirement.active_set(state, model.penalty) for state in range(len(model.controls))]
        likely = [{outage for outage, _ in each.most_common(settings.suspects)} for each in model.suspects]
        return cls(active, likely, MoveLimits(model.ranges))

    def by_state(self, point: Iterate) -> list[tuple[ActiveSet, Assessment]]:
        """Pair each state's active set with its assessment at a point."""
        return list(zip(self.active, point.assessments, strict=True))

    def lenient_cost(self, point: Iterate, model: IntactModel, settings: Settings) -> float:
        """Return the cost with a small penalty, which is about what it would take to restore the limits."""
        highest = max(active.highest_price() for active in self.active)
        most = settings.overprice * highest + settings.least_price * model.penalty
        return point.result.value + sum(active.cost(each, most) for active, each in self.by_state(point))
