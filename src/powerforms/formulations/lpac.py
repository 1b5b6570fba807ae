"""The cold-start LPAC approximation."""

import cvxpy as cp
import numpy as np

from powerforms.formulations.angles import add_angles
from powerforms.formulations.base import Formulation, branch_ends, branch_flows
from powerforms.formulations.on_off import between, rotated_cone, switched
from powerforms.formulations.pairs import make_pairs
from powerforms.model.model import Model


class LPAC(Formulation):
    """The cold-start LPAC approximation of Coffrin and Van Hentenryck, linearised around 1 pu.

    With vm = 1 + φ, it takes vm² ≈ 1 + 2φ and V_i conj(V_j) ≈ cos + φ_i + φ_j + jθ. A transformer's vector group,
    a whole multiple of 30°, is taken out of θ first.

    The objective is neither a bound nor the cost of an AC-feasible plan.

    Examples
    --------
    >>> import powerforms as pf
    >>> round(pf.OPF("pglib_opf_case5_pjm", pf.LPAC()).solve().objective, -3)
    18000.0
    """

    kind = "approximation"

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create the voltage magnitudes, the angles and the cosines, and set w = 2 vm - 1."""
        buses, branches = model.network.buses, model.network.branches
        model.pairs = make_pairs(model, model.network, z, model.switchable, (branches.angle_min, branches.angle_max))
        model.vm = model.variable("vm", len(buses), buses.vm_min, buses.vm_max)
        model.w = 2 * model.vm - 1
        add_angles(model)
        model.cos = model.variable("cos", len(model.pairs), upper=1)

    def variable_flow(self, model: Model, z: cp.Expression) -> None:
        """Set the flows from the linearised voltage products, with each term multiplied by z."""
        buses, branches, pairs = model.network.buses, model.network.branches, model.pairs
        of, group, one = pairs.of_branch, pairs.direction * _groups(model)[pairs.of_branch], np.ones(len(branches))

        def on_off(name: str, x: cp.Expression, *ranges: tuple) -> cp.Expression:
            return switched(model, f"on/off {name}", x, z, model.switchable, ranges[0], ranges[-1])

        near, far = (
            on_off(name, model.vm[bus], (buses.vm_min[bus], buses.vm_max[bus])) - z
            for name, bus in (("vm_from", branches.from_bus), ("vm_to", branches.to_bus))
        )
        reach = np.maximum(abs(pairs.angle_min), abs(pairs.angle_max))[of]
        angle = on_off(
            "branch angle",
            cp.multiply(pairs.direction, model.angle[of]),
            (branches.angle_min, branches.angle_max),
            (-reach, reach),
        )
        along, across = on_off("cos", model.cos[of], (-one, one)) + near + far, angle - cp.multiply(group, z)
        real = cp.multiply(np.cos(group), along) - cp.multiply(np.sin(group), across)
        imag = cp.multiply(np.sin(group), along) + cp.multiply(np.cos(group), across)
        model.p_from, model.q_from, model.p_to, model.q_to = branch_flows(model, z + 2 * near, z + 2 * far, real, imag)

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add cos m ≤ cos ≤ 1 - θ² (1 - cos m) / m², with m the larger angle limit (Hijazi et al., (14))."""
        super().constraint_voltage(model, z)
        pairs, group = model.pairs, _groups(model)
        widest = np.minimum(np.maximum(abs(pairs.angle_min - group), abs(pairs.angle_max - group)), np.pi)
        angle = cp.multiply(np.sinc(widest / (2 * np.pi)) / np.sqrt(2), model.angle - cp.multiply(group, pairs.status))
        floor = between(model.cos, (np.cos(widest), 1 + 0 * widest), pairs.status)
        model.add("cosine envelope", *floor, rotated_cone(pairs.status, pairs.status - model.cos, angle))

    def constraint_thermal_limits(self, model: Model, z: cp.Expression) -> None:
        """Add p² + q² ≤ z² rating². At 1 pu, a limit on current is the same constraint."""
        for p, q, _, rating in branch_ends(model):
            if len(at := np.flatnonzero(np.isfinite(rating))):
                model.add("thermal limits", cp.SOC(cp.multiply(rating[at], z[at]), cp.vstack([p[at], q[at]]), axis=0))

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Add nothing, because `variable_voltage` has added the angle limits with the angles."""


def _groups(model: Model) -> np.ndarray:
    """Return the angle across each pair at no load, rounded to a multiple of 30°."""
    start = model.network.buses.va_start
    return np.pi / 6 * np.round((start[model.pairs.from_bus] - start[model.pairs.to_bus]) / (np.pi / 6))
