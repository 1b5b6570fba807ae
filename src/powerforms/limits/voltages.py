"""The voltage limits of the buses after an outage."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.limits.rows import ANGLE, Rows
from powerforms.powerflow.flows import Batch, OutageFlows, OutageState
from powerforms.powerflow.sensitivities import Partials

VOLTAGE_MARGIN = 0.01  # per unit: how much worse than the baseline "no-worse" may be
MVA_PER_UNIT = 1000.0  # what a voltage beyond its limit counts for in the violation


class VoltageRows(Rows):
    """A row for each bus. With `sign` 1 its `limit` is the greatest voltage, and with -1 the least."""

    emphasis = 10.0

    def __init__(self, limit: Array, sign: int) -> None:
        self.sign = sign
        self.allowed = sign * limit
        self.margin = np.full(len(limit), VOLTAGE_MARGIN)
        self.mva = np.full(len(limit), MVA_PER_UNIT)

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

    def with_busbars(self, parent: Array) -> tuple["VoltageRows", Array]:
        """Give each new busbar the limit of its bus."""
        return VoltageRows(self.sign * self.allowed[parent], self.sign), parent
