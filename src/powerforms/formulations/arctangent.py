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
    """The SOC relaxation with bus angles that are tied directly to the voltage products.

    It is nearly as tight as QC, at a third of the size.
    """

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create the voltage products and the bus angles."""
        super().variable_voltage(model, z)
        add_angles(model)

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add the constraints of SOC, the arctangent envelope, and the current, voltage ratio and loop limits."""
        super().constraint_voltage(model, z)
        self.constraint_arctangent(model, z)
        self.constraint_current_secant(model, z)
        self.constraint_voltage_ratio(model, z)
        add_loop_limits(model)

    def constraint_arctangent(self, model: Model, z: cp.Expression) -> None:
        """Add u_min sinc(width) Δ ≤ |W| sin Δ ≤ u_max Δ, where Δ ≥ 0 is the distance of θ from either limit.

        Here u_min and u_max bound vm_i vm_j. Both inequalities are linear in the on/off variables. The left one
        requires angle limits whose width is below π.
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
        """Add |I|² ≤ rating² (w_min + w_max - w) / (w_min w_max) where the rating limits apparent power.

        The rating gives |I|² ≤ rating² / w, and the right side above is the secant of that convex function.
        """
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
        """Add (a + b) (wr cos φ + wi sin φ) / cos δ ≥ w_i + a b w_j, where a ≤ vm_i / vm_j ≤ b.

        Bound tightening finds a and b. The inequality follows from (vm_i - a vm_j)(b vm_j - vm_i) ≥ 0, with φ and δ the
        middle and half width of the angle limits. Voltages rise and fall together, so the ratio's range is far narrower
        than the ranges in the lifted nonlinear cuts.
        """
        pairs, (low, high) = model.pairs, ratio_limits(model)
        middle, half = (pairs.angle_max + pairs.angle_min) / 2, (pairs.angle_max - pairs.angle_min) / 2
        if len(at := np.flatnonzero(np.isfinite(high) & (half < np.pi / 2))):
            own, scale = model.pair_products[at], STRETCH * np.cos(half[at]) / (low + high)[at]
            floor = cp.multiply(scale, own.w_from) + cp.multiply(scale * low[at] * high[at], own.w_to)
            model.add("voltage ratio", STRETCH * cosine_from(own, middle[at]) >= floor)

    def constraint_connected(self, model: Model, z: cp.Expression) -> None:
        """Omit the connectivity constraint, which only relaxes the model: `certify` closes bridges as it branches."""


class ArctangentSDP(Arctangent, SDP):
    """The arctangent relaxation with semidefinite constraints, which is used when the lighter one stalls."""

    def constraint_semidefinite(self, model: Model, z: cp.Expression) -> None:
        """Add the semidefinite constraints, and the bus current limits that their voltage products allow."""
        super().constraint_semidefinite(model, z)
        if "gram" in model.cache:
            add_bus_current_limits(model, model.cache["gram"])

    def _also_joined(self, model: Model) -> list[tuple[int, int]]:
        return neighbours_to_join(model)
