"""Ramp limits between periods."""

from collections.abc import Sequence
from itertools import pairwise

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.model import Model
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.outages.units import Units


def generating(network: Network) -> Array:
    """True at the generators that are neither storage, nor loads, nor ends of DC lines."""
    units = network.generators
    is_load = (units.sign < 0) | ((units.p_min < 0) & (units.p_max <= 0))
    return ~(is_load | Units.of(network).dc_end | among(network.given.storage, units.id))


@attrs.frozen(eq=False)
class Output:
    """The active power of all units in one period. `on` and `least` are zero at those that cannot be off."""

    power: cp.Expression
    on: cp.Expression | None = None
    least: Array | float = 0.0

    def rise_from(self, other: "Output") -> cp.Expression:
        """power - other's - least (on - other's on), and a term that frees a unit which is off here."""
        if self.on is None:
            return self.power - other.power
        start = cp.multiply(self.least, self.on - other.on)
        return self.power - other.power - start - cp.multiply(np.maximum(self.least - other.least, 0), 1 - self.on)


def limit_ramps(states: Sequence[Model], outputs: Sequence[Output], hours: Array, share: float, ranges: Array) -> None:
    """|power_t - power_t-1| ≤ share · range · the hours between the middles of the two periods.

    A unit that starts or stops moves by its least power besides. One whose range is zero or unlimited has no limit.
    """
    at = np.flatnonzero((ranges > 0) & np.isfinite(ranges))
    if not len(at):
        return
    for state, (before, now), lengths in zip(states[1:], pairwise(outputs), pairwise(hours), strict=True):
        rise, fall, most = now.rise_from(before)[at], before.rise_from(now)[at], share * ranges[at] * sum(lengths) / 2
        if share or np.any(now.least != before.least):
            limits = [rise <= most, fall <= most]
            state.declared.links += limits
        else:
            limits = [rise == 0]
        state.add("ramps", *limits)
