"""The light relaxation that `certify` solves thousands of times."""

import cvxpy as cp
import numpy as np

from powerforms.formulations.angles import add_angles
from powerforms.formulations.base import branch_ends
from powerforms.formulations.bus_currents import add_bus_current_limits, neighbours_to_join
from powerforms.formulations.lifted import (
    STRETCH,
    cosine_from,
    magnitude_range,
    sine_from,
    squared_currents,
    squared_range,
)
from powerforms.formulations.loops import add_loop_limits
from powerforms.formulations.pairs import ratio_limits
from powerforms.formulations.sdp import SDP
from powerforms.formulations.soc import SOC
from powerforms.model.model import Model


class Arctangent(SOC):
    """SOC with bus angles, tied to the voltage products directly. It is nearly as tight as QC at a third the size."""

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        super().variable_voltage(model, z)
        add_angles(model)

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        super().constraint_voltage(model, z)
        self.constraint_arctangent(model, z)
        self.constraint_current_secant(model, z)
        self.constraint_voltage_ratio(model, z)
        add_loop_limits(model)

    def constraint_arctangent(self, model: Model, z: cp.Expression) -> None:
        """With Δ ≥ 0 the distance of θ from either limit, u_min sinc(width) Δ ≤ |W| sin Δ ≤ u_max Δ.

        u bounds vm_i vm_j. Both sides are linear in the on/off variables. The left one needs a width below π.
        """
        pairs = model.pairs
        least, greatest = magnitude_range(model, pairs.from_bus, pairs.to_bus)
        width = pairs.angle_max - pairs.angle_min
        at = np.flatnonzero(width < np.pi)
        for sign, limit in ((1, pairs.angle_min), (-1, pairs.angle_max)):
            distance = sign * (model.angle - cp.multiply(limit, pairs.status))
            sine = sign * sine_from(model.pair_products, limit)
            floor = cp.multiply(least * np.sinc(width / np.pi), distance)
            model.add("arctangent envelope", sine <= cp.multiply(greatest, distance), sine[at] >= floor[at])

    def constraint_current_secant(self, model: Model, z: cp.Expression) -> None:
        """|I|² ≤ rating² / w ≤ rating² (w_min + w_max - w) / (w_min w_max), the secant of a convex function."""
        power, own = ~model.network.branches.limits_current, model.branch_products
        ends = zip(branch_ends(model), squared_currents(model), (own.w_from, own.w_to), strict=True)
        for (_, _, bus, rating), (squared, scale), w in ends:
            low, high = squared_range(model, bus)
            at = np.flatnonzero(power & np.isfinite(rating) & (low > 0))
            factor = scale[at] * rating[at] ** 2 / (low * high)[at]
            size = 1 / np.maximum(factor, 1)
            secant = cp.multiply(size * factor, cp.multiply((low + high)[at], z[at]) - w[at])
            model.add("current secant", cp.multiply(size, squared[at]) <= secant)

    def constraint_voltage_ratio(self, model: Model, z: cp.Expression) -> None:
        """(a + b) (wr cos φ + wi sin φ) / cos δ ≥ w_i + a b w_j, where tightening has found a ≤ vm_i / vm_j ≤ b.

        It is (vm_i - a vm_j)(b vm_j - vm_i) ≥ 0, with φ and δ the middle and half width of the angle limits. Voltages
        rise and fall together, so the ratio's range is far narrower than the ranges in the lifted nonlinear cuts.
        """
        pairs, (low, high) = model.pairs, ratio_limits(model)
        middle, half = (pairs.angle_max + pairs.angle_min) / 2, (pairs.angle_max - pairs.angle_min) / 2
        if len(at := np.flatnonzero(np.isfinite(high) & (half < np.pi / 2))):
            own, scale = model.pair_products[at], STRETCH * np.cos(half[at]) / (low + high)[at]
            floor = cp.multiply(scale, own.w_from) + cp.multiply(scale * low[at] * high[at], own.w_to)
            model.add("voltage ratio", STRETCH * cosine_from(own, middle[at]) >= floor)

    def constraint_connected(self, model: Model, z: cp.Expression) -> None:
        """Nothing to write: leaving it out only relaxes, and `certify` closes bridges as it branches."""


class ArctangentSDP(Arctangent, SDP):
    """The strong relaxation, for when the light one stalls."""

    def constraint_semidefinite(self, model: Model, z: cp.Expression) -> None:
        super().constraint_semidefinite(model, z)
        if "gram" in model.cache:
            add_bus_current_limits(model, model.cache["gram"])

    def _also_joined(self, model: Model) -> list[tuple[int, int]]:
        return neighbours_to_join(model)
