"""What a remedy may do in one grid, and one remedy."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.model.declarations import Grid, Security
from powerforms.network.actions import Split
from powerforms.network.adjustable import Adjustable
from powerforms.network.busbars import Assignment, station_switches, with_couplers
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.network.stations import Station, Stations
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.units import Units
from powerforms.results.columns import COLUMNS
from powerforms.results.splits import split_of

SHORT_TERM_FACTOR = 1.25
STEP_EFFORT = 1e-4  # per unit of redispatch that a step of a tap must save


@attrs.frozen(eq=False)
class Remedy:
    moves: Array  # per generator
    steps: Array  # per move of `Levers.taps`, from where the plan has it
    switched: tuple[int, ...] = ()  # the branches whose status changes
    splits: tuple[tuple[int, Assignment], ...] = ()  # the position of a bus, and which of its feeders move

    @property
    def actions(self) -> int:
        return len(self.switched) + len(self.splits)

    @property
    def moved(self) -> float:
        return float(abs(self.moves).sum())

    @property
    def effort(self) -> float:
        """The redispatch, and a trifle for each step."""
        return self.moved + STEP_EFFORT * float(abs(self.steps).sum())

    @property
    def settings(self) -> Array:
        """The moves, and then the steps."""
        return np.r_[self.moves, self.steps]

    @property
    def is_empty(self) -> bool:
        return not (self.actions or self.settings.any())

    def with_settings(self, settings: Array) -> "Remedy":
        return attrs.evolve(self, moves=settings[: len(self.moves)], steps=settings[len(self.moves) :])


@attrs.frozen(eq=False)
class Levers:
    actions: int
    ramp: Array  # per generator: how far it can move
    short_term_factor: float
    may_open: Array  # per branch
    may_close: Array
    stations: dict[int, Station]  # that may be split, by position
    taps: Adjustable | None  # its shunts stay

    @classmethod
    def of(
        cls,
        network: Network,
        security: Security,
        may_open: Array,
        may_close: Array,
        stations: Iterable[Station],
        taps: Adjustable | None,
    ) -> "Levers":
        """Storage does not move, nor does a unit that is tied to another or to its own reactive power."""
        units, couplings, given = network.generators, network.couplings, network.given
        tied = abs(couplings.matrix[:, : len(units)]).T @ (couplings.lower == couplings.upper) > 0
        is_still = tied | Units.of(network).dc_end | among(given.storage, units.id)
        width = np.where(is_still, 0, units.p_max - units.p_min)
        is_ours = station_switches(network)
        coupled = {each.station.at for each in given.busbars or ()}
        return cls(
            int(security.corrective_actions or 0),
            security.corrective_ramp * width if security.corrective_ramp else np.zeros(len(units)),
            security.short_term_factor or SHORT_TERM_FACTOR,
            may_open & ~is_ours,
            may_close & ~is_ours & ~among(given.construction_cost, network.branches.id),
            {station.at: station for station in stations if station.at not in coupled},
            taps,
        )

    @classmethod
    def in_model(cls, grid: Grid, network: Network) -> "Levers | None":
        """A remedy switches what the plan may switch. Where the plan has no such choice, it may open any branch."""
        declared = grid.model.declared
        if not declared.security.has_remedies:
            return None
        may_open, may_close = network.switchable_mask(None), np.zeros(len(network.branches), bool)
        for status in declared.statuses:
            if status.variable is grid.model.z and (choices := status.choices) is not None:
                may_open = network.switchable_mask(choices.switchable)
                spares = among({*choices.closable_in(network)}, network.branches.id)
                may_close = spares | network.closed_as_given
        stations = network.given.stations
        if declared.security.corrective_actions and declared.split_by_remedies:
            stations = Stations(network).named(declared.split_by_remedies)
        taps = None if grid.formulation.kind == "approximation" else grid.adjustable
        return cls.of(network, declared.security, may_open, may_close, stations, taps)

    @property
    def changes_grid(self) -> bool:
        """Whether a remedy can do more than move units."""
        return self.actions > 0 or bool(self.taps and len(self.taps.rows))

    @property
    def nothing(self) -> Remedy:
        return Remedy(np.zeros(len(self.ramp)), np.zeros(len(self.taps or ())))

    def ramp_after(self, outage: Outage) -> Array:
        ramp = self.ramp.copy()
        ramp[list(outage.generators)] = 0
        return ramp

    def with_splits(self, network: Network, remedy: Remedy) -> tuple[Network, list[Split]]:
        """The new busbars follow the buses, in the remedy's order."""
        if not remedy.splits:
            return network, []
        coupled = with_couplers(network, [(self.stations[at], moved) for at, moved in remedy.splits])
        parted = attrs.evolve(coupled, branches=coupled.branches.rows(np.arange(len(network.branches))))
        return parted, [split_of(each) for each in coupled.given.busbars]

    def as_row(self, network: Network, operation: Operation, remedy: Remedy) -> dict[str, Any]:
        """As in `Solution.remedies`. The `operation` is that before the outage."""
        closed = operation.closed
        ids, moves = network.branches.id, network.base_mva * network.generators.sign * remedy.moves
        largest = np.argsort(-abs(moves), kind="stable")[: np.count_nonzero(moves)]
        splits = [split.as_row() for split in self.with_splits(network, remedy)[1]]
        return {
            "open_branches": ids[[at for at in sorted(remedy.switched) if closed[at]]].tolist(),
            "closed_branches": ids[[at for at in sorted(remedy.switched) if not closed[at]]].tolist(),
            "splits": [{key: split[key] for key in COLUMNS["splits"]} for split in splits],
            "taps": self._tap_rows(operation, remedy.steps),
            "redispatch": [{"id": network.generators.id[at], "move_mw": float(moves[at])} for at in largest],
        }

    def _tap_rows(self, operation: Operation, steps: Array) -> list[dict[str, Any]]:
        """A setting lists only the taps that are away from where they were read."""
        if not (self.taps and operation.setting and steps.any()):
            return []
        setting, branches = self.taps.setting(operation.setting.moves + steps), self.taps.network.branches
        positions = {table.id: table.position for table in self.taps.tables if table.ratio is not None}
        rows = []
        for row in np.unique(setting.branch_of[steps != 0]).tolist():
            label = branches.id[row]
            as_read = positions.get(label), float(branches.tap[row]), float(np.degrees(branches.shift[row]))
            rows.append({"id": label, **dict(zip(COLUMNS["taps"], setting.taps.get(label, as_read), strict=True))})
        return rows
