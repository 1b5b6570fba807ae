"""Corrective redispatch: after an outage, the units move by a share of their range, and the moves add up to zero."""

from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.levers.base import Lever
from powerforms.levers.placed import ControlRange, PlacedLever, Shift
from powerforms.model.declarations import Grid
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.units import Units


@attrs.frozen
class CorrectiveRedispatch(Lever):
    """The lever behind the option `corrective_ramp`."""

    share: float  # of each unit's range

    def place_on(self, network: Network) -> "PlacedRedispatch":
        """Return the corrective range of each unit.

        Storage does not move, nor does a unit that is tied to another unit or to its own reactive power.
        """
        units, couplings = network.generators, network.couplings
        is_tied = abs(couplings.matrix[:, : len(units)]).T @ (couplings.lower == couplings.upper) > 0
        is_still = is_tied | Units.of(network).dc_end | among(network.given.storage, units.id)
        width = np.where(is_still, 0, units.p_max - units.p_min)
        return PlacedRedispatch(network, self.share * width if self.share else np.zeros(len(units)))


class PlacedRedispatch(PlacedLever):
    """One move for each generator of a network."""

    def __init__(self, network: Network, ramp: Array) -> None:
        self.moves, self._network, self._ramp = len(ramp), network, ramp

    def relaxed_moves(self, state: Any, base: Grid, outage: Outage) -> Shift:
        """Add moves m with |m| ≤ ramp, p_min ≤ pg + m ≤ p_max, and Σ m = 0 in each island."""
        units, ramp = base.posed.generators, self._ramp_after(outage)
        at = np.flatnonzero(ramp > 0)
        if not len(at):
            return Shift()
        moves = state.variable("moves", len(at), -ramp[at], ramp[at])
        moved, p_min, p_max = base.model.pg[at] + moves, units.p_min[at], units.p_max[at]
        below, above = np.isfinite(p_min), np.isfinite(p_max)
        state.add("moves", moved[below] >= p_min[below], moved[above] <= p_max[above])
        island = Units.of(base.posed).island[units.bus[at]]
        state.add("moves", 1.0 * (np.unique(island)[:, None] == island) @ moves == 0)
        return Shift(dispatch=selection(at, len(units)).T @ moves)

    def control_range(self, flows: OutageFlows, outage: Outage) -> ControlRange:
        """Return the range of each unit that still runs. The units of an island balance each other."""
        units, power = flows.network.generators, flows.operation.generation.real
        return ControlRange(
            ramp=np.where(flows.operation.running, self._ramp_after(outage), 0),
            below=power - units.p_min,
            above=units.p_max - power,
            group=Units.of(flows.network).island[units.bus],
            control=flows.controls.columns("pg"),
            effort=np.ones(len(units)),
        )

    def apply(self, operation: Operation, moves: Array) -> Operation:
        """Add the moves to the dispatch."""
        return attrs.evolve(operation, generation=operation.generation + moves)

    def describe_moves(self, operation: Operation, moves: Array) -> dict[str, list[dict[str, Any]]]:
        """List the units that move, in the source's own sign, with the largest move first."""
        units = self._network.generators
        in_mw = self._network.base_mva * units.sign * moves
        largest = np.argsort(-abs(in_mw), kind="stable")[: np.count_nonzero(in_mw)]
        return {"redispatch": [{"id": units.id[at], "move_mw": float(in_mw[at])} for at in largest]}

    def _ramp_after(self, outage: Outage) -> Array:
        ramp = self._ramp.copy()
        ramp[list(outage.generators)] = 0
        return ramp
