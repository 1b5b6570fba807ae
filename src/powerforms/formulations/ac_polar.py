"""The exact AC equations in polar coordinates."""

import cvxpy as cp
import numpy as np

from powerforms.formulations.base import Formulation, add_thermal_limit, branch_ends, branch_flows, variable_angles
from powerforms.model.model import Model


class ACPolar(Formulation):
    """The exact AC power flow equations in polar coordinates.

    The model is nonconvex, so a solution is a local optimum and proves no bound.

    Examples
    --------
    >>> import powerforms as pf
    >>> round(pf.OPF("pglib_opf_case5_pjm", pf.ACPolar()).solve().objective)
    17552
    """

    kind = "exact"

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create the voltage magnitudes `vm` and angles `va`, and set w = vm²."""
        buses = model.network.buses
        model.vm = model.variable("vm", len(buses), buses.vm_min, buses.vm_max, start=1.0)
        model.va = variable_angles(model)
        model.w = cp.square(model.vm)

    def variable_flow(self, model: Model, z: cp.Expression) -> None:
        """Create the branch flows, and add S = z · S(V) at both ends (Hijazi et al., (AC-OTS)).

        The flows remain variables. If they are substituted out, Ipopt stalls on grids with very low impedances.
        """
        tail, head = model.network.branches.from_bus, model.network.branches.to_bus
        product, angle = cp.multiply(model.vm[tail], model.vm[head]), model.va[tail] - model.va[head]
        real, imag = cp.multiply(product, cp.nlp.cos(angle)), cp.multiply(product, cp.nlp.sin(angle))
        flows = [model.variable(name, len(tail)) for name in ("p_from", "q_from", "p_to", "q_to")]
        model.p_from, model.q_from, model.p_to, model.q_to = flows
        closed = branch_flows(model, model.w[tail], model.w[head], real, imag)
        model.add("power flow", *(flow == cp.multiply(z, value) for flow, value in zip(flows, closed, strict=True)))

    def constraint_thermal_limits(self, model: Model, z: cp.Expression) -> None:
        """Add p² + q² ≤ rating², times w where the rating limits current (Hijazi et al., (8))."""
        current = 1.0 * model.network.branches.limits_current
        for p, q, bus, rating in branch_ends(model):
            at = np.flatnonzero(np.isfinite(rating))
            allowed = cp.multiply(current[at], model.w[bus[at]]) + 1 - current[at]
            # Divided by the rating, the row's residual is a power, whatever the size of the branch.
            squared = cp.multiply(1 / np.maximum(rating[at], 1e-6), cp.square(p[at]) + cp.square(q[at]))
            add_thermal_limit(model, squared <= cp.multiply(rating[at], allowed), 2 * allowed)

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Add |z (θ - middle)| ≤ half the width of the angle limits.

        This is the constraint of Hijazi et al., (AC-OTS), extended to asymmetric limits.
        """
        branches = model.network.branches
        middle, half = (branches.angle_max + branches.angle_min) / 2, (branches.angle_max - branches.angle_min) / 2
        half = np.where(branches.ideal, 1, half)  # a closed switch has an equation instead
        offset = cp.multiply(z, model.va[branches.from_bus] - model.va[branches.to_bus] - middle)
        model.add("angle limits", offset <= half, offset >= -half)
