"""The lever for tap changers, phase shifters and switched shunts. Its equations are in `tap_equations`."""

from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.levers.base import Lever
from powerforms.levers.placed import UNBALANCED, ControlRange, PlacedLever
from powerforms.levers.tap_equations import MOVES, TRAVEL, inject_changes, tie_changes
from powerforms.model.declarations import Grid
from powerforms.network.adjustable import Adjustable, TapChoice
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation

STEP_EFFORT = 1e-4  # per unit of redispatch that a corrective step of a tap must save


@attrs.frozen
class TapsAndShunts(Lever):
    """The lever behind the options `taps`, `shunts` and `tap_cost`."""

    choice: TapChoice

    def place_on(self, network: Network) -> "PlacedTaps | None":
        """Find the taps and shunts that can move, if there are any."""
        adjustable = Adjustable.of(network, self.choice.taps, self.choice.shunts)
        return PlacedTaps(adjustable, self.choice.tap_cost) if adjustable else None


class PlacedTaps(PlacedLever):
    """One move for each tap and shunt, counted in steps from where the source has it. No remedy moves a shunt."""

    def __init__(self, adjustable: Adjustable, tap_cost: float) -> None:
        self.adjustable, self._tap_cost = adjustable, tap_cost
        self.moves, self.changes_grid = len(adjustable), bool(len(adjustable.rows))
        if not self.changes_grid:
            self.moves = 0

    def before_power_flow(self, grid: Grid) -> None:
        """Add the moves, and let the formulation see what they change as injections."""
        state = grid.model
        state.cache["tap changes"] = (state.p_extra, state.q_extra), inject_changes(state, grid)

    def after_power_flow(self, grid: Grid) -> None:
        """Tie the changes to the voltages, and take them out of the injections again."""
        state = grid.model
        (state.p_extra, state.q_extra), changes = state.cache.pop("tap changes")
        tie_changes(state, grid, changes)

    def link(self, grid: Grid, previous: Grid | None, hours: float) -> cp.Expression | None:
        """Add travel ≥ |move - the move in the period before|, and return it at `tap_cost` for each step.

        Without a price, the AC model measures the travel from the given position instead, to break ties.
        """
        if not (self._tap_cost or grid.formulation.kind == "exact"):
            return None
        state, adjustable = grid.model, self.adjustable
        steps, most = state.variables[MOVES], np.maximum(-adjustable.lower, adjustable.upper)
        if self._tap_cost and previous is not None and previous.adjustable:
            steps, most = steps - self._moves_in(previous), adjustable.upper - adjustable.lower
        state.declared.in_formulation = True
        travel = state.variable(TRAVEL, steps.size, -1, most + 1, start=0.0)
        state.add(TRAVEL, travel >= steps, travel >= -steps)
        state.declared.in_formulation = False
        return self._tap_cost * cp.sum(travel) if self._tap_cost else None

    def keep_after_outage(self, after: Grid, before: Grid) -> None:
        """Add move = the move before the outage, as no tap moves by itself."""
        if before.adjustable:
            after.model.add("same taps", after.model.variables[MOVES] == self._moves_in(before))

    def _moves_in(self, other: Grid) -> cp.Expression:
        """Return the moves of the same taps and shunts in another state, which may have more of them."""
        assert other.adjustable is not None
        place = {name: at for at, name in enumerate(other.adjustable.names)}
        return other.model.variables[MOVES][[place[name] for name in self.adjustable.names]]

    @property
    def whole(self) -> Array:
        """Whether each tap has steps."""
        return self.adjustable.whole

    def control_range(self, flows: OutageFlows, outage: Outage) -> ControlRange:
        """Return the whole range of each tap whose transformer is still in service."""
        setting, count = flows.operation.setting, self.moves
        assert setting is not None
        is_free = (setting.branch_of >= 0) & ~np.isin(setting.branch_of, outage.opened)
        return ControlRange(
            ramp=np.where(is_free, np.inf, 0),
            below=setting.moves - self.adjustable.lower,
            above=self.adjustable.upper - setting.moves,
            group=np.full(count, UNBALANCED),
            control=flows.controls.columns("taps"),
            effort=np.full(count, STEP_EFFORT),
        )

    def apply(self, operation: Operation, moves: Array) -> Operation:
        """Move the taps by so many steps."""
        assert operation.setting is not None
        return attrs.evolve(operation, setting=self.adjustable.setting(operation.setting.moves + moves))

    def describe_moves(self, operation: Operation, moves: Array) -> dict[str, list[dict[str, Any]]]:
        """List the new position, ratio and shift of each tap that moves."""
        if not moves.any():
            return {}
        setting, branches = self.apply(operation, moves).setting, self.adjustable.network.branches
        assert setting is not None
        positions = {table.id: table.position for table in self.adjustable.tables if table.ratio is not None}
        rows = []
        for row in np.unique(setting.branch_of[moves != 0]).tolist():
            label = branches.id[row]
            as_read = positions.get(label), float(branches.tap[row]), float(np.degrees(branches.shift[row]))
            position, ratio, shift = setting.taps.get(label, as_read)  # it lists only those that are not as read
            rows.append({"id": label, "position": position, "ratio": ratio, "shift_degree": shift})
        return {"taps": rows}
