"""A lever placed on one network: all that the model, the corrective actions and the result ask of any lever."""

from collections.abc import Mapping
from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.model.declarations import Grid
from powerforms.network.contingency import Outage
from powerforms.network.stations import Station
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation

_FAR = 1e3  # per unit: a range that stands for an unlimited one
UNBALANCED = -1  # the group of the moves that need not add up to zero


@attrs.frozen(eq=False)
class ControlRange:
    """How far some controls may move after an outage: -min(ramp, below) ≤ move ≤ min(ramp, above).

    The moves of each balancing `group` add up to zero.
    """

    ramp: Array
    below: Array  # the distance from each control's value to its lower limit
    above: Array
    group: Array
    control: Array  # the position of each control in the `ControlLayout`
    effort: Array  # what a move by 1 counts for, where 1 is a per unit of redispatch

    @classmethod
    def joined(cls, parts: list["ControlRange"]) -> "ControlRange":
        """Return the ranges of several levers as one, in their order."""
        none, no_positions = np.zeros(0), np.arange(0)
        empty = cls(none, none, none, no_positions, no_positions, none)
        return cls(*map(np.concatenate, zip(*(attrs.astuple(part) for part in [empty, *parts]), strict=True)))

    @property
    def is_balanced(self) -> Array:
        """Whether each move belongs to a balancing group."""
        return self.group != UNBALANCED

    @property
    def is_open(self) -> bool:
        """Whether anything can move."""
        (least, most), balanced = self.bounds(), self.is_balanced
        return bool((least[balanced].any() and most[balanced].any()) or (most > least)[~balanced].any())

    def bounds(self) -> tuple[Array, Array]:
        """Return the least and the greatest move of each control."""
        ramp = self.ramp.clip(max=_FAR)
        return -self.below.clip(0, ramp), self.above.clip(0, ramp)

    def after(self, change: Array) -> "ControlRange":
        """Return the range once the controls before the outage have changed by so much."""
        return attrs.evolve(self, below=self.below + change[self.control], above=self.above - change[self.control])

    def fitted(self, moves: Array) -> Array:
        """Cut the moves to their bounds, and then the larger side of each group until the group adds up to zero."""
        moves, group = (moves * (abs(moves) > 1e-9)).clip(*self.bounds()), self.group - UNBALANCED
        up, down = (np.bincount(group, (sign * moves).clip(min=0))[group] for sign in (1, -1))
        kept = np.minimum(up, down) / np.maximum(np.where(moves > 0, up, down), 1e-300)
        return moves * np.where(self.is_balanced, kept, 1)


@attrs.frozen(eq=False)
class Shift:
    """What corrective moves add to the injections of a convex model's state after an outage. None adds nothing."""

    dispatch: cp.Expression | None = None  # per generator
    p: cp.Expression | None = None  # per bus of the intact grid
    q: cp.Expression | None = None


@attrs.frozen(eq=False)
class Candidates:
    """The discrete actions that a lever offers after an outage."""

    may_open: Array | bool = False  # per branch
    may_close: Array | bool = False
    stations: Mapping[int, Station] = attrs.Factory(dict)  # those that may be split, by the position of the bus


class PlacedLever:
    """The arrays of one lever in one network. Each method does nothing unless a subclass overrides it.

    A lever is continuous after an outage if it has `moves`, and discrete if it has `candidates`. The engines take the
    sensitivities of the former from the columns that `control_range` names.
    """

    moves = 0  # how many of its controls a corrective action may move
    changes_grid = False  # whether those moves change admittances. No relaxation has a state for that.
    candidates = Candidates()

    @property
    def fixed_buses(self) -> Array:
        """The positions of the buses that must not be split, as the lever could not tell their busbars apart."""
        return np.arange(0)

    # In a model.

    def before_power_flow(self, grid: Grid) -> None:
        """Add the lever's variables and injections to a state, before the formulation's hooks run."""

    def after_power_flow(self, grid: Grid) -> None:
        """Tie those variables to the voltages and flows that the hooks have made."""

    def link(self, grid: Grid, previous: Grid | None, hours: float) -> cp.Expression | None:
        """Add what ties a state to the period before it, and return the lever's cost in this state, if it has any."""
        return None

    def keep_after_outage(self, after: Grid, before: Grid) -> None:
        """Hold the lever's own variables in the state after an outage at their values in the intact grid."""

    def relaxed_moves(self, state: Any, base: Grid, outage: Outage) -> Shift:
        """Add variables that cover every corrective move to the `state` after an outage, and return their effect."""
        return Shift()

    # In a corrective action.

    @property
    def whole(self) -> Array:
        """Whether each move must be a whole number."""
        return np.zeros(self.moves, bool)

    def control_range(self, flows: OutageFlows, outage: Outage) -> ControlRange:
        """Return how far each control may move after this outage, from the operating point of the `flows`."""
        return ControlRange.joined([])

    def apply(self, operation: Operation, moves: Array) -> Operation:
        """Return the setpoints after these moves."""
        return operation

    def describe_moves(self, operation: Operation, moves: Array) -> dict[str, list[dict[str, Any]]]:
        """Return the entries for these moves from the `operation`, by their column in `Solution.remedies`."""
        return {}

    # In a result.

    def rows(self, grid: Grid, variables: Mapping[str, Array]) -> list[dict[str, Any]]:
        """Return the rows of `Solution.levers` for the settings that a plan changes in the intact grid."""
        return []
