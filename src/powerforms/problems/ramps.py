"""Ramp limits between periods."""

from collections.abc import Sequence
from itertools import pairwise

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import some
from powerforms.model.model import Model
from powerforms.network.data import Generators, Network
from powerforms.network.given import among
from powerforms.powerflow.units import Units


def generating(network: Network) -> Array:
    """Return a mask of the generators that are not storage, loads or ends of DC lines."""
    units = network.generators
    is_load = (units.sign < 0) | ((units.p_min < 0) & (units.p_max <= 0))
    return ~(is_load | Units.of(network).dc_end | among(network.given.storage, units.id))


@attrs.frozen(eq=False)
class Output:
    """The active power of all units in one period.

    `on` is the commitment, and `least` the minimum output while on. Both are zero at the units that cannot be off.
    """

    power: cp.Expression
    on: cp.Expression | None = None
    least: Array | float = 0.0
    stays_on: Array | float = 1.0  # 1 at the units that cannot be off, and 0 at the others

    def while_on(self, amounts: Array) -> cp.Expression | Array:
        """Return each unit's amount if the unit is on, and zero if it is off."""
        if self.on is None or not amounts.any():
            return amounts
        return cp.multiply(amounts, self.on + self.stays_on)

    def rise_from(self, other: "Output") -> cp.Expression:
        """Return the rise in output from another period that counts against the ramp limit.

        It is power - other.power - least · (on - other.on), so a unit may start at its minimum output. A last term
        lifts the limit from a unit that is off in this period.
        """
        if self.on is None:
            return self.power - other.power
        start = cp.multiply(self.least, self.on - other.on)
        return self.power - other.power - start - cp.multiply(np.maximum(self.least - other.least, 0), 1 - self.on)


def limit_ramps(
    states: Sequence[Model],
    outputs: Sequence[Output],
    units: Sequence[Generators],
    hours: Array,
    share: float,
    ranges: Array,
) -> list[str]:
    """Add the ramp limits |power_t - power_t-1| ≤ share · range · the hours between the middles of the two periods.

    A unit that starts or stops may also move by its minimum output. One with a zero or infinite range has no limit.
    Where a unit's limits in two periods lie further apart than that, as before and after a planned outage, it may move
    from the one limit to the other. `units` has the limits in each period. Return the notes for the result.
    """
    is_limited = (ranges > 0) & np.isfinite(ranges)
    at = np.flatnonzero(is_limited)
    jumps = np.zeros(len(ranges), bool)
    if not len(at):
        return []
    steps = zip(states[1:], pairwise(outputs), pairwise(units), pairwise(hours), strict=True)
    for state, (before, now), (earlier, later), lengths in steps:
        most = share * np.where(is_limited, ranges, 0) * sum(lengths) / 2
        forced_rise = np.maximum(later.p_min - earlier.p_max - most, 0) * is_limited
        forced_fall = np.maximum(earlier.p_min - later.p_max - most, 0) * is_limited
        is_forced = (forced_rise > 0) | (forced_fall > 0)
        jumps |= is_forced
        rise = (now.rise_from(before) - before.while_on(forced_rise))[at]
        fall = (before.rise_from(now) - now.while_on(forced_fall))[at]
        if share or np.any(now.least != before.least) or is_forced.any():
            limits = [rise <= most[at], fall <= most[at]]
            state.declared.links += limits
        else:
            limits = [rise == 0]
        state.add("ramps", *limits)
    notes = [f"The ramp limit, {100 * share:g}% of a unit's range in an hour, holds for {len(at)} of the units."]
    if jumps.any():
        notes.append(
            "These units move faster than the ramp where their limits change by more, as at a planned outage: "
            f"{some(units[0].id[jumps])}."
        )
    return notes
