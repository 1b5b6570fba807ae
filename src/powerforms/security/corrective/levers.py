"""What a remedy may do in one grid, and one remedy."""

from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.declarations import Grid, Security
from powerforms.network.actions import Split
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.outages.units import Units

SHORT_TERM_FACTOR = 1.25


@attrs.frozen(eq=False)
class Remedy:
    moves: Array  # per generator
    switched: tuple[int, ...] = ()  # the branches whose status changes
    splits: tuple[Split, ...] = ()

    @property
    def actions(self) -> int:
        return len(self.switched) + len(self.splits)

    @property
    def moved(self) -> float:
        return float(abs(self.moves).sum())

    @property
    def is_empty(self) -> bool:
        return not (self.actions or self.moves.any())

    def as_row(self, network: Network, closed: Array) -> dict[str, Any]:
        """As in `Solution.remedies`. `closed` is the topology before the outage."""
        ids, moves = network.branches.id, network.base_mva * network.generators.sign * self.moves
        largest = np.argsort(-abs(moves), kind="stable")[: np.count_nonzero(moves)]
        keys = "bus", "new_bus", "branches", "gens", "loads", "shunts"
        return {
            "open_branches": ids[[at for at in sorted(self.switched) if closed[at]]].tolist(),
            "closed_branches": ids[[at for at in sorted(self.switched) if not closed[at]]].tolist(),
            "splits": [{key: split.as_row()[key] for key in keys} for split in self.splits],
            "taps": [],
            "redispatch": [{"id": network.generators.id[at], "move_mw": float(moves[at])} for at in largest],
        }


@attrs.frozen(eq=False)
class Levers:
    actions: int
    ramp: Array  # per generator: how far it can move
    short_term_factor: float
    may_open: Array  # per branch
    may_close: Array

    @classmethod
    def of(cls, network: Network, security: Security, may_open: Array, may_close: Array) -> "Levers":
        """A unit that is tied to another, or to its own reactive power, does not move: the end of a DC line, say."""
        units, couplings = network.generators, network.couplings
        tied = abs(couplings.matrix[:, : len(units)]).T @ (couplings.lower == couplings.upper) > 0
        width = np.where(tied | Units.of(network).dc_end, 0, units.p_max - units.p_min)
        ramp = security.corrective_ramp * width if security.corrective_ramp else np.zeros(len(units))
        factor = security.short_term_factor or SHORT_TERM_FACTOR
        return cls(int(security.corrective_actions or 0), ramp, factor, may_open, may_close)

    @classmethod
    def in_model(cls, grid: Grid) -> "Levers | None":
        """A remedy switches what the plan may switch. Where the plan has no such choice, it may open any branch."""
        declared, network = grid.model.declared, grid.posed
        if not declared.security.has_remedies:
            return None
        may_open, may_close = network.switchable_mask(None), np.zeros(len(network.branches), bool)
        for status in declared.statuses:
            if status.variable is grid.model.z and (choices := status.choices) is not None:
                may_open = network.switchable_mask(choices.switchable)
                spares = among({*choices.closable_in(network)}, network.branches.id)
                may_close = spares | network.closed_as_given
        return cls.of(network, declared.security, may_open, may_close & ~unbuilt(network))

    @property
    def changes_grid(self) -> bool:
        """Whether a remedy can do more than move units."""
        return self.actions > 0

    def ramp_after(self, outage: Outage) -> Array:
        ramp = self.ramp.copy()
        ramp[list(outage.generators)] = 0
        return ramp


def unbuilt(network: Network) -> Array:
    return among(network.given.construction_cost, network.branches.id)
