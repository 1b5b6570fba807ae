"""The voltage limits of the buses after an outage."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.limits.base import BuiltInLimit
from powerforms.limits.rows import ANGLE, GREATEST_VOLTAGE, LEAST_VOLTAGE, MVA_PER_UNIT, VOLTAGE_MARGIN, Rows
from powerforms.network.data import Network
from powerforms.powerflow.flows import Batch, OutageFlows, OutageState
from powerforms.powerflow.rules import EmergencyLimits
from powerforms.powerflow.sensitivities import Partials


class VoltageLimits(BuiltInLimit):
    """The voltage magnitude of each bus must stay below its greatest value (`sign` 1), or above its least (-1)."""

    unit = "pu"

    def __init__(self, sign: int) -> None:
        super().__init__(GREATEST_VOLTAGE if sign > 0 else LEAST_VOLTAGE)
        self.sign = sign

    def rows(self, network: Network, emergency: EmergencyLimits) -> "VoltageRows":
        """Return the rows of the emergency limits."""
        return VoltageRows(network.buses.id, emergency.vm_max if self.sign > 0 else emergency.vm_min, self.sign)


class VoltageRows(Rows):
    """A row for each bus. With `sign` 1 its `limit` is the greatest voltage, and with -1 the least."""

    unit, mva_per_unit = VoltageLimits.unit, MVA_PER_UNIT
    element = "bus"
    emphasis = 10.0

    def __init__(self, ids: Array, limit: Array, sign: int) -> None:
        self.ids, self.sign = ids, sign
        self.allowed = sign * limit
        self.margin = np.full(len(limit), VOLTAGE_MARGIN)
        self.scale = np.full(len(limit), float(sign))

    def values(self, flows: OutageFlows, batch: Batch) -> Array:
        """Return the voltage magnitudes, times the sign."""
        return batch.vm if self.sign > 0 else -batch.vm

    def differentiate(
        self, flows: OutageFlows, state: OutageState, rows: Array, kinds: Array, partials: Partials, columns: Array
    ) -> None:
        """Add the partial derivatives of the magnitudes, or of the angles where those are asked for."""
        is_angle = kinds == ANGLE
        partials.by_angle[rows[is_angle], columns[is_angle]] = self.sign
        partials.by_magnitude[rows[~is_angle], columns[~is_angle]] = self.sign

    def is_out_of_reach(self, flows: OutageFlows, batch: Batch, allowed: Array) -> Array:
        """Return the buses that hold their voltage, where the limits of the intact grid already keep it inside."""
        buses = flows.network.buses
        is_held = abs(batch.vm[:, 0] - flows.operation.held_at) < 1e-12
        return is_held & (allowed >= (buses.vm_max if self.sign > 0 else -buses.vm_min))

    def with_busbars(self, network: Network, parent: Array) -> tuple["VoltageRows", Array]:
        """Give each new busbar the limit of its bus."""
        return VoltageRows(network.buses.id, self.sign * self.allowed[parent], self.sign), parent
