"""The second-order cone relaxation of the branch flow (DistFlow) model."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.base import Formulation, add_thermal_limit, branch_ends
from powerforms.formulations.on_off import rotated_cone, switched
from powerforms.model.model import Model
from powerforms.network.point import Point


class SOCBranchFlow(Formulation):
    """The branch flow (DistFlow) relaxation of Farivar and Low, with taps and line charging.

    Unlike `SOC`, it does not tie parallel circuits together.

    The voltage behind the tap is U. It sends S = p + jq into the series impedance r + jx, with squared current ℓ. Every
    quantity of a branch stands for z times that quantity.

    Examples
    --------
    >>> import powerforms as pf
    >>> round(pf.OPF("pglib_opf_case5_pjm", pf.SOCBranchFlow()).solve().objective, -1)
    15000.0
    """

    kind = "relaxation"

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create `w`, its on/off value at each branch end, and the squared voltage behind each tap."""
        buses, branches = model.network.buses, model.network.branches
        model.w = model.variable("w", len(buses), buses.vm_min**2, buses.vm_max**2)
        for end, (bus, _) in zip(("from", "to"), branches.ends(), strict=True):
            limits = buses.vm_min[bus] ** 2, buses.vm_max[bus] ** 2
            model.cache[f"w_{end}"] = switched(
                model, f"on/off w_{end}", model.w[bus], z, model.switchable, limits, limits
            )
        model.cache["u"] = cp.multiply(1 / branches.tap**2, model.cache["w_from"])

    def variable_series_flow(self, model: Model) -> None:
        """Create the power p + jq into each series impedance, and its squared current ℓ."""
        for key, name in (("p", "series p"), ("q", "series q"), ("current", "squared current")):
            model.cache[key] = model.variable(name, len(model.network.branches))

    def variable_flow(self, model: Model, z: cp.Expression) -> None:
        """Set S_from = S + conj(shunt_from) |U|² and S_to = -(S - (r + jx) ℓ) + conj(shunt_to) w_to.

        If a branch's series admittance differs in the reverse direction, the first term of S_to is scaled by the ratio
        of the two admittances.
        """
        branches, u, w_to = model.network.branches, model.cache["u"], model.cache["w_to"]
        self.variable_series_flow(model)
        p, q, current, r_jx = model.cache["p"], model.cache["q"], model.cache["current"], impedance(model)
        backward = -branches.y_tf * branches.tap * np.exp(1j * branches.shift)
        near, far = (branches.y_ff * branches.tap**2 - branches.series).conj(), (branches.y_tt - backward).conj()
        arriving = p - cp.multiply(r_jx.real, current), q - cp.multiply(r_jx.imag, current)
        p_to, q_to = _times(-(backward * r_jx).conj(), *arriving)
        model.p_from, model.q_from = p + cp.multiply(near.real, u), q + cp.multiply(near.imag, u)
        model.p_to, model.q_to = p_to + cp.multiply(far.real, w_to), q_to + cp.multiply(far.imag, w_to)

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add w_to = |U|² - 2 (r p + x q) + (r² + x²) ℓ and p² + q² ≤ |U|² ℓ (Farivar and Low, Part I)."""
        super().constraint_voltage(model, z)
        (p, q, current, u), r_jx = (model.cache[key] for key in ("p", "q", "current", "u")), impedance(model)
        drop = 2 * _times(r_jx.conj(), p, q)[0] - cp.multiply(abs(r_jx) ** 2, current)
        model.add("voltage drop", model.cache["w_to"] == u - drop)
        model.add("current cone", rotated_cone(u, current, p, q))
        at = np.flatnonzero(model.network.branches.ideal)  # a switch has its own flow
        model.add("current cone", current[at] == 0)

    def constraint_thermal_limits(self, model: Model, z: cp.Expression) -> None:
        """Add p² + q² ≤ z² rating², or ≤ z rating² w where the rating limits current (Hijazi et al., (29))."""
        current = 1.0 * model.network.branches.limits_current
        for (p, q, _, rating), w in zip(branch_ends(model), (model.cache["w_from"], model.cache["w_to"]), strict=True):
            at = np.flatnonzero(np.isfinite(rating))
            scale, other = 1 / np.maximum(rating[at], 1e-6), cp.multiply(current, w) + cp.multiply(1 - current, z)
            if len(at):
                limit = rotated_cone(z[at], other[at], cp.multiply(scale, p[at]), cp.multiply(scale, q[at]))
                harmonic = cp.multiply(z[at], other[at]) / (z[at] + other[at] + 1e-12)
                add_thermal_limit(model, limit, cp.multiply(4 * scale, harmonic))

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Add |W| sin(θ - angle_min) ≥ 0 ≥ |W| sin(θ - angle_max), where U conj(V_to) = |U|² - (r - jx) S."""
        branches = model.network.branches
        real, imag = _times(-impedance(model).conj(), model.cache["p"], model.cache["q"])
        at = np.flatnonzero(branches.angle_max - branches.angle_min <= np.pi + 1e-12)
        for sign, limit in ((1, branches.angle_min), (-1, branches.angle_max)):
            sine = _times(np.exp(1j * (branches.shift - limit)), model.cache["u"] + real, imag)[1]
            model.add("angle limits", sign * sine[at] >= 0)

    def lift(self, model: Model, point: Point) -> list[tuple[cp.Expression, Array]]:
        """Return the expressions and their values at an AC point, including the squared series currents."""
        branches = model.network.branches
        behind_tap = point.voltage[branches.from_bus] / branches.tap * np.exp(-1j * branches.shift)
        current = point.closed * branches.series * (behind_tap - point.voltage[branches.to_bus])
        return [*super().lift(model, point), (model.cache["current"], abs(current) ** 2)]


def impedance(model: Model) -> Array:
    """Return the series impedance r + jx of each branch, or zero where it has no series admittance."""
    series = model.network.branches.series
    return np.divide(1, series, out=0 * series, where=series != 0)


def _times(factor: Array, real: cp.Expression, imag: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
    """Return the real and imaginary parts of factor · (real + j imag)."""
    a, b = factor.real, factor.imag
    return cp.multiply(a, real) - cp.multiply(b, imag), cp.multiply(a, imag) + cp.multiply(b, real)
