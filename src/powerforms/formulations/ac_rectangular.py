"""The exact AC equations in rectangular coordinates."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import branch_flows
from powerforms.model.model import Model
from powerforms.network.point import Point


class ACRectangular(ACPolar):
    """The exact AC power flow equations in rectangular coordinates.

    With V = vr + j vi, the equations are quadratic and there is no angle variable. The thermal limits are those of
    `ACPolar`. A solution is a local optimum and proves no bound.

    Examples
    --------
    >>> import powerforms as pf
    >>> round(pf.OPF("pglib_opf_case5_pjm", pf.ACRectangular()).solve().objective)
    17552
    """

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create `vr`, `vi` and `w`, and add vm_min² ≤ w = vr² + vi² ≤ vm_max².

        At a reference bus, V points along its given angle.
        """
        buses = model.network.buses
        start, reach = np.exp(1j * buses.va_start) * np.clip(1, buses.vm_min, buses.vm_max), 1.1 * buses.vm_max
        model.vr = model.variable("vr", len(buses), -reach, reach, start=start.real)
        model.vi = model.variable("vi", len(buses), -reach, reach, start=start.imag)
        model.w = model.variable("w", len(buses), buses.vm_min**2, buses.vm_max**2, start=1.0)
        model.add("voltage magnitude", model.w == cp.square(model.vr) + cp.square(model.vi))
        at = np.flatnonzero(~np.isnan(buses.va_fixed))
        along, across = _turned(model.vr[at], model.vi[at], buses.va_fixed[at])
        model.add("reference angle", across == 0, along >= 0)

    def variable_flow(self, model: Model, z: cp.Expression) -> None:
        """Create the branch flows, and add S = z · S(V) at both ends."""
        i, j, vr, vi = model.network.branches.from_bus, model.network.branches.to_bus, model.vr, model.vi
        product, squared = _voltage_product(model), cp.square(vr) + cp.square(vi)
        flows = [model.variable(name, len(i)) for name in ("p_from", "q_from", "p_to", "q_to")]
        model.p_from, model.q_from, model.p_to, model.q_to = flows
        closed = branch_flows(model, squared[i], squared[j], *product)
        model.add("power flow", *(flow == cp.multiply(z, value) for flow, value in zip(flows, closed, strict=True)))

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Add z |W| sin(θ - angle_min) ≥ 0 ≥ z |W| sin(θ - angle_max).

        This is Hijazi et al., (40), without the tangent. Limits that span more than 180° enclose no such cone, and are
        left to the AC check.
        """
        branches, (real, imag) = model.network.branches, _voltage_product(model)
        at = np.flatnonzero(branches.angle_max - branches.angle_min <= np.pi + 1e-12)
        for sign, limit in ((1, branches.angle_min), (-1, branches.angle_max)):
            sine = sign * _turned(real, imag, limit)[1]
            model.add("angle limits", (cp.multiply(z, sine) + 1 - z)[at] >= 0)

    def lift(self, model: Model, point: Point) -> list[tuple[cp.Expression, Array]]:
        """Return the expressions and their values at an AC point, including `vr` and `vi`."""
        return [*super().lift(model, point), (model.vr, point.voltage.real), (model.vi, point.voltage.imag)]


def _voltage_product(model: Model) -> tuple[cp.Expression, cp.Expression]:
    """Return the parts of V_i conj(V_j) = vr_i vr_j + vi_i vi_j + j (vi_i vr_j - vr_i vi_j), for each branch."""
    if "product" not in model.cache:
        i, j, vr, vi = model.network.branches.from_bus, model.network.branches.to_bus, model.vr, model.vi
        model.cache["product"] = (
            cp.multiply(vr[i], vr[j]) + cp.multiply(vi[i], vi[j]),
            cp.multiply(vi[i], vr[j]) - cp.multiply(vr[i], vi[j]),
        )
    return model.cache["product"]


def _turned(real: cp.Expression, imag: cp.Expression, angle: Array) -> tuple[cp.Expression, cp.Expression]:
    """Return the real and imaginary parts of (real + j imag) exp(-j angle)."""
    cos, sin = np.cos(angle), np.sin(angle)
    return cp.multiply(cos, real) + cp.multiply(sin, imag), cp.multiply(cos, imag) - cp.multiply(sin, real)
