"""Ramp limits between periods."""

from collections.abc import Sequence
from itertools import pairwise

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


def limit_ramps(
    states: Sequence[Model], outputs: Sequence[cp.Expression], hours: Array, share: float, ranges: Array
) -> None:
    """|output_t - output_t-1| ≤ share · range · the hours between the middles of the two periods.

    A unit whose range is zero or unlimited has no such limit.
    """
    at = np.flatnonzero((ranges > 0) & np.isfinite(ranges))
    for state, (before, now), lengths in zip(states[1:], pairwise(outputs), pairwise(hours), strict=True):
        if len(at):
            move, most = now[at] - before[at], share * ranges[at] * sum(lengths) / 2
            state.add("ramps", *([move <= most, move >= -most] if share else [move == 0]))
