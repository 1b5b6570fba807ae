"""What the quadratic convex relaxations share: polar variables, and envelopes of the square, sine and cosine."""

from typing import Literal

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.validators import flag, one_of
from powerforms.errors import InputError
from powerforms.formulations import envelopes
from powerforms.formulations.angles import add_angles
from powerforms.formulations.base import branch_ends
from powerforms.formulations.envelopes import COSINE
from powerforms.formulations.lifted import Lifted, magnitude_range, pair_status, squared_currents, voltage_range
from powerforms.formulations.loops import add_loop_limits
from powerforms.formulations.on_off import Range, between, rotated_cone, switched
from powerforms.formulations.pairs import Products
from powerforms.model.model import Model
from powerforms.network.point import Point


@attrs.frozen(slots=False, kw_only=True)
class QC(Lifted):
    """The base class of the quadratic convex (QC) relaxations of Hijazi, Coffrin and Van Hentenryck.

    It adds polar voltage variables, with envelopes of the square, the sine and the cosine. A subclass defines how vm_i
    vm_j cos θ is relaxed, so solve with `QCRecursiveMcCormick`, `QCExtremePoint` or `QCCycles`.

    Parameters
    ----------
    lifted_cuts : bool, default True
        Whether to add the two lifted nonlinear cuts of Bestuzheva et al.
    current : bool, default True
        Whether to add the current constraint. Without it, the model is QC-core.
    quadratic_envelopes : bool, default False
        Whether to add parabolic envelopes where the angle limits are asymmetric.
    on_off : {"hull", "strong", "weak"}, default "hull"
        How the envelopes of a switchable pair are released when it opens. "hull" uses the convex hull of each
        disjunction (Bestuzheva et al.). "strong" uses hulls for the linear envelopes and big-M for the quadratic ones,
        and "weak" uses big-M throughout. The last two are QC-OTS and QC-OTS-Weak of Hijazi et al.

    Examples
    --------
    >>> import powerforms as pf
    >>> core = pf.QCRecursiveMcCormick(current=False)
    >>> isinstance(core, pf.QC), core.on_off
    (True, 'hull')
    """

    current: bool = attrs.field(default=True, validator=flag)
    quadratic_envelopes: bool = attrs.field(default=False, validator=flag)
    on_off: Literal["hull", "strong", "weak"] = attrs.field(default="hull", validator=one_of("hull", "strong", "weak"))

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create the voltage products, the magnitudes and angles, and the cosine and sine of each pair."""
        super().variable_voltage(model, z)
        buses, pairs = model.network.buses, model.pairs
        model.vm = model.variable("vm", len(buses), buses.vm_min, buses.vm_max)
        model.cos, model.sin = model.variable("cos", len(pairs)), model.variable("sin", len(pairs))
        add_angles(model)

        def on_off(name: str, bus: Array) -> cp.Expression:
            limits = voltage_range(model, bus)
            return switched(model, name, model.vm[bus], pairs.status, pairs.switchable, limits, limits)

        model.vm_from, model.vm_to = on_off("on/off vm_from", pairs.from_bus), on_off("on/off vm_to", pairs.to_bus)

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add the lifted constraints, the envelopes, and the current and loop limits that the settings ask for."""
        super().constraint_voltage(model, z)
        self.constraint_square(model, z)
        self.constraint_cosine(model, z)
        self.constraint_sine(model, z)
        self.constraint_trilinear(model, z)
        if self.current:
            self.constraint_current_limit(model, z)
        if self.on_off == "hull":
            add_loop_limits(model)

    def constraint_square(self, model: Model, z: cp.Expression) -> None:
        """Add vm² ≤ w ≤ (vm_min + vm_max) vm - vm_min vm_max (Hijazi et al., (16))."""
        low, high = model.network.buses.vm_min, model.network.buses.vm_max
        secant = cp.multiply(low + high, model.vm) - low * high
        model.add("square envelope", rotated_cone(model.w, np.ones(len(low)), model.vm), model.w <= secant)

    def constraint_cosine(self, model: Model, z: cp.Expression) -> None:
        """Add secant(θ) ≤ cos ≤ 1 - θ² (1 - cos m) / m², with m the larger angle limit (Hijazi et al., (14))."""
        angles = angle_range(model)
        widest = np.maximum(abs(angles[0]), abs(angles[1]))
        curvature = np.sinc(np.minimum(widest / (2 * np.pi), 1)) ** 2 / 2
        self._enclose(model, "cosine envelope", model.cos, COSINE)
        every = np.arange(len(widest))
        self._below_parabola(model, "cosine envelope", model.cos, every, curvature, 0 * widest, 1 + 0 * widest)

    def constraint_sine(self, model: Model, z: cp.Expression) -> None:
        """Add |sin - θ cos(m/2)| ≤ sin(m/2) - (m/2) cos(m/2), with m the larger angle limit (Hijazi et al., (15))."""
        angles = angle_range(model)
        slope = np.cos(np.maximum(abs(angles[0]), abs(angles[1])) / 2)
        self._between_lines(model, "sine envelope", model.sin, np.arange(len(slope)), slope, 0)
        self._enclose(model, "sine envelope", model.sin, 0)

    def constraint_trilinear(self, model: Model, z: cp.Expression) -> None:
        """Relax wr = vm_i vm_j cos and wi = vm_i vm_j sin."""
        raise InputError("QC is a base class: use QCRecursiveMcCormick, QCExtremePoint or QCCycles")

    def constraint_product_cone(self, model: Model, z: cp.Expression) -> None:
        """Add the current constraint p² + q² ≤ w |I|² (Hijazi et al., (21) and (23)), as the equivalent product cone.

        With `current=False`, add only the bounds of the products.
        """
        if self.current:
            super().constraint_product_cone(model, z)
            return
        shares = Products.join(model.shares)
        for part, limits in zip((shares.real, shares.imag), product_ranges(model, shares), strict=True):
            model.add("product bounds", *between(part, limits, shares.status))

    def constraint_current_limit(self, model: Model, z: cp.Expression) -> None:
        """Add |I|² ≤ z (rating / vm_min)² where the rating limits power (Hijazi et al., Proposition 5 and (30))."""
        power = ~model.network.branches.limits_current
        for (_, _, bus, rating), (squared, scale) in zip(branch_ends(model), squared_currents(model), strict=True):
            floor = model.network.buses.vm_min[bus]
            at = np.flatnonzero(power & np.isfinite(rating) & (floor > 0))
            limit = scale[at] * (rating[at] / floor[at]) ** 2
            size = 1 / np.maximum(limit, 1)
            model.add("current limit", cp.multiply(size, squared[at]) <= cp.multiply(size * limit, z[at]))

    def lift(self, model: Model, point: Point) -> list[tuple[cp.Expression, Array]]:
        """Return the expressions and their values at an AC point, including `cos` and `sin`."""
        closed, angle = pair_status(model, point), point.va[model.pairs.from_bus] - point.va[model.pairs.to_bus]
        return [*super().lift(model, point), (model.cos, closed * np.cos(angle)), (model.sin, closed * np.sin(angle))]

    def _apparent_power_limit(
        self, p: cp.Expression, q: cp.Expression, rating: Array, z: cp.Expression
    ) -> cp.Constraint:
        """Return the limit on apparent power, which in the weak form is p² + q² ≤ z rating²."""
        if self.on_off != "weak":
            return super()._apparent_power_limit(p, q, rating, z)
        return rotated_cone(cp.multiply(rating, z), rating, p, q)

    def _apparent_power_dual_factor(self, rating: Array, z: cp.Expression) -> cp.Expression:
        return 4 * z / (z + 1) if self.on_off == "weak" else super()._apparent_power_dual_factor(rating, z)

    def _enclose(self, model: Model, group: str, value: cp.Expression, phase: float) -> None:
        """Bound sin(θ + phase), and on asymmetric limits enclose it by its secant and the parallel tangent.

        With `quadratic_envelopes`, value ≤ secant + k (θ - low)(high - θ) and likewise from below, where the
        function bulges that way. Bestuzheva et al., Theorem 6.
        """
        low, high = angles = angle_range(model)
        model.add(group, *between(value, envelopes.value_range(angles, phase), model.pairs.status))
        skewed = abs(low + high) > 1e-9
        self._between_lines(model, group, value, np.flatnonzero(skewed), envelopes.secant_slope(angles, phase), phase)
        for sign, turned in ((1, phase), (-1, phase + np.pi)) if self.quadratic_envelopes else ():
            k, slope = envelopes.bulge(angles, turned), envelopes.secant_slope(angles, turned)
            constant = np.sin(low + turned) - slope * low - k * low * high
            at = np.flatnonzero(skewed & (k > 0))
            self._below_parabola(model, group, sign * value, at, k, slope + k * (low + high), constant)

    def _between_lines(
        self, model: Model, group: str, value: cp.Expression, at: Array, slope: Array, phase: float
    ) -> None:
        """Add y least ≤ value - slope · θ ≤ y greatest, for value = y sin(θ + phase) (Hijazi et al., (26) and (27))."""
        pairs = model.pairs
        least, greatest = (
            cp.multiply(side, pairs.status) for side in envelopes.intercepts(angle_range(model), slope, phase)
        )
        angle = model.angle
        if self.on_off == "weak":
            angle = model.va[pairs.from_bus] - model.va[pairs.to_bus]
            release = cp.multiply(abs(slope) * np.maximum(-pairs.open_min, pairs.open_max), 1 - pairs.status)
            least, greatest = least - release, greatest + release
        rest = (value - cp.multiply(slope, angle))[at]
        model.add(group, rest >= least[at], rest <= greatest[at])

    def _below_parabola(
        self, model: Model, group: str, value: cp.Expression, at: Array, k: Array, slope: Array, constant: Array
    ) -> None:
        """Add value ≤ constant + slope · θ - k θ², which applies while the pair is closed.

        The hull is the perspective k (yθ)² ≤ y (y constant + slope · yθ - value), whose projection is Theorem 4 of
        Bestuzheva et al. Big-M adds (1 - y) times the worst case of k θ² - slope · θ: Hijazi et al., (28).
        """
        if not len(at):
            return
        pairs = model.pairs
        angle, weight, room = model.angle, pairs.status, cp.multiply(constant, pairs.status) - value
        if self.on_off != "hull":
            angle, weight = model.va[pairs.from_bus] - model.va[pairs.to_bus], cp.Constant(np.ones(len(pairs)))
            worst = np.maximum(*(k * end**2 - slope * end for end in (pairs.open_min, pairs.open_max)))
            room += cp.multiply(worst, 1 - pairs.status)
        room += cp.multiply(slope, angle)
        model.add(group, rotated_cone(weight[at], room[at], cp.multiply(np.sqrt(k), angle)[at]))


def angle_range(model: Model) -> Range:
    """Return the lower and upper angle limits of each closed pair."""
    return model.pairs.angle_min, model.pairs.angle_max


def product_ranges(model: Model, shares: Products) -> list[Range]:
    """Return the limits of the real part and of the imaginary part of V_i conj(V_j)."""
    magnitude, angles = magnitude_range(model, shares.from_bus, shares.to_bus), (shares.angle_min, shares.angle_max)
    return [envelopes.product_range(magnitude, envelopes.value_range(angles, phase)) for phase in (COSINE, 0)]
