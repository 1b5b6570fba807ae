"""What a corrective action may do in one grid, and one such action."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.levers.placed import ControlRange, PlacedLever
from powerforms.levers.redispatch import CorrectiveRedispatch
from powerforms.levers.switching import BranchSwitching, BusSplitting
from powerforms.levers.taps import STEP_EFFORT
from powerforms.model.declarations import Grid, Security
from powerforms.network.actions import Split
from powerforms.network.busbars import Assignment, with_couplers
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.stations import Station, Stations
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation
from powerforms.results.columns import COLUMNS
from powerforms.results.splits import split_of

SHORT_TERM_FACTOR = 1.25


@attrs.frozen(eq=False)
class Remedy:
    """The corrective actions after one outage. The `moves` and `steps` are changes from where the plan has them."""

    moves: Array  # The moves of the levers that change injections, in per unit of power.
    steps: Array  # The steps of the levers that change admittances.
    switched: tuple[int, ...] = ()  # The branches whose status changes.
    splits: tuple[tuple[int, Assignment], ...] = ()  # The position of each split bus, and which of its feeders move.

    @property
    def actions(self) -> int:
        """The number of switching actions."""
        return len(self.switched) + len(self.splits)

    @property
    def moved(self) -> float:
        """The power that is moved, in per unit."""
        return float(abs(self.moves).sum())

    @property
    def effort(self) -> float:
        """The power that is moved, plus a small amount for each step."""
        return self.moved + STEP_EFFORT * float(abs(self.steps).sum())

    @property
    def settings(self) -> Array:
        """The moves, and then the steps."""
        return np.r_[self.moves, self.steps]

    @property
    def is_empty(self) -> bool:
        """Whether it does nothing."""
        return not (self.actions or self.settings.any())

    def with_settings(self, settings: Array) -> "Remedy":
        """Return the same switching actions with other moves and steps."""
        return attrs.evolve(self, moves=settings[: len(self.moves)], steps=settings[len(self.moves) :])


class CorrectiveOptions:
    """The levers that may act after an outage in one network. The corrective search knows them only through this."""

    def __init__(self, network: Network, security: Security, levers: list[PlacedLever]) -> None:
        # The maximum number of switching actions after one contingency.
        self.actions = int(security.corrective_actions or 0)
        self.short_term_factor = security.short_term_factor or SHORT_TERM_FACTOR
        redispatch = CorrectiveRedispatch(security.corrective_ramp or 0.0).place_on(network)
        moving = [lever for lever in [redispatch, *levers] if lever.moves]
        # These are in the order of a remedy's settings.
        self.continuous = sorted(moving, key=lambda lever: lever.changes_grid)
        self.may_open, self.may_close = np.zeros((2, len(network.branches)), bool)
        self.stations: dict[int, Station] = {}  # The stations that may be split, by position.
        for candidates in (lever.candidates for lever in levers):
            self.may_open |= candidates.may_open
            self.may_close |= candidates.may_close
            self.stations |= candidates.stations
        for lever in levers:
            for bus in lever.fixed_buses.tolist():
                self.stations.pop(bus, None)

    @classmethod
    def in_model(cls, grid: Grid, network: Network) -> "CorrectiveOptions | None":
        """Collect the levers of a state. Where the plan has no choice of topology, a remedy may open any branch."""
        declared = grid.model.declared
        if not declared.security.has_remedies:
            return None
        choices = next((status.choices for status in declared.statuses if status.variable is grid.model.z), None)
        stations = network.given.stations
        if declared.security.corrective_actions and declared.split_by_remedies:
            switched_shunts = grid.adjustable.shunt_ids if grid.adjustable else []
            stations = Stations(network, switched_shunts).named(declared.split_by_remedies)
        is_approximate = grid.formulation.kind == "approximation"
        levers = [lever for lever in grid.levers if not (is_approximate and lever.changes_grid)]
        levers += [BranchSwitching(choices).place_on(network), BusSplitting(stations).place_on(network)]
        return cls(network, declared.security, levers)

    @property
    def changes_grid(self) -> bool:
        """Whether a remedy can do more than change injections."""
        return self.actions > 0 or any(lever.changes_grid for lever in self.continuous)

    @property
    def nothing(self) -> Remedy:
        """The remedy that does nothing."""
        steps = sum(lever.moves for lever in self.continuous if lever.changes_grid)
        return Remedy(np.zeros(len(self.whole) - steps), np.zeros(steps))

    @functools.cached_property
    def whole(self) -> Array:
        """Whether each of a remedy's settings must be a whole number."""
        return np.concatenate([np.zeros(0, bool), *(lever.whole for lever in self.continuous)])

    def is_whole(self, remedy: Remedy) -> bool:
        """Return whether the remedy takes whole steps wherever it must."""
        settings = remedy.settings[self.whole]
        return bool((settings == settings.round()).all())

    def control_range(self, flows: OutageFlows, outage: Outage) -> ControlRange:
        """Return how far each of a remedy's settings may move after this outage."""
        return ControlRange.joined([lever.control_range(flows, outage) for lever in self.continuous])

    def apply(self, operation: Operation, remedy: Remedy) -> Operation:
        """Return the setpoints after a remedy's moves and steps."""
        for lever, moves in self._by_lever(remedy):
            if moves.any():
                operation = lever.apply(operation, moves)
        return operation

    def with_splits(self, network: Network, remedy: Remedy) -> tuple[Network, list[Split]]:
        """Split the buses of a remedy. The new busbars follow the buses, in the remedy's order."""
        if not remedy.splits:
            return network, []
        coupled = with_couplers(network, [(self.stations[at], moved) for at, moved in remedy.splits])
        parted = attrs.evolve(coupled, branches=coupled.branches.rows(np.arange(len(network.branches))))
        return parted, [split_of(each) for each in coupled.given.busbars]

    def as_row(self, network: Network, operation: Operation, remedy: Remedy) -> dict[str, Any]:
        """Describe a remedy as in `Solution.remedies`. The `operation` is that before the outage."""
        closed, ids = operation.closed, network.branches.id
        splits = [split.as_row() for split in self.with_splits(network, remedy)[1]]
        row: dict[str, Any] = {
            "open_branches": ids[[at for at in sorted(remedy.switched) if closed[at]]].tolist(),
            "closed_branches": ids[[at for at in sorted(remedy.switched) if not closed[at]]].tolist(),
            "splits": [{key: split[key] for key in COLUMNS["splits"]} for split in splits],
            "taps": [],
            "redispatch": [],
            "levers": [],
        }
        for lever, moves in self._by_lever(remedy):
            for column, entries in lever.describe_moves(operation, moves).items():
                row[column] += entries
        return row

    def _by_lever(self, remedy: Remedy) -> Iterator[tuple[PlacedLever, Array]]:
        """Yield each lever with its part of the remedy's settings."""
        settings = remedy.settings
        first = 0
        for lever in self.continuous:
            yield lever, settings[first : first + lever.moves]
            first += lever.moves
