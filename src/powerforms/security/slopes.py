"""How a limited quantity after an outage moves with what is set before it."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.security.flows import OutageFlows


def quantity_slopes(flows: OutageFlows, lost: int, voltage: Array, limits: Array, share: float = 1.0) -> Array | None:
    """A row for each of the criterion's `limits`, over the controls [P, Q, |V|², θ] by bus and then z by branch.

    With F(x, u) = 0 the power flow and g the quantity, dg/du = ∂g/∂u - λ ∂F/∂u, where λ ∂F/∂x = ∂g/∂x. `voltage`
    is the flow with `share` of the branch lost. None where the Jacobian is singular.
    """
    flow, buses, branches = flows.flow, len(voltage), flows.flow.network.branches
    slopes = flow.slopes(voltage, flow.without(lost, share))
    jacobian = flow.factorised(slopes) if flow.size else None
    if flow.size and jacobian is None:
        return None
    near, far = voltage[flow.ends]
    carried = (
        near * (branches.y_ff * near + branches.y_ft * far).conj(),
        far * (branches.y_tf * near + branches.y_tt * far).conj(),
    )
    rows = []
    for limit in limits.tolist():
        direct, by_status = np.zeros((2, buses)), np.zeros(len(branches))
        if limit < len(branches):
            by_status[limit] = _loading_slopes(flows, limit, voltage, direct)
        else:
            direct[1, flow.node[(limit - len(branches)) % buses]] = 1 if limit < len(branches) + buses else -1
        unknowns = np.r_[direct[0, flow.angles], direct[1, flow.magnitudes]]
        adjoint = np.r_[jacobian.solve(unknowns, "T") if jacobian else [], 0][flow.place]
        weights = adjoint[0] + 1j * adjoint[1]
        by_angle, by_magnitude = direct - flow.pulled_back(slopes, weights)
        by_status -= (weights[flow.ends].conj() * carried).real.sum(axis=0)
        by_status[lost] = 0
        held = flow.roles.held * by_magnitude / (2 * abs(voltage))
        rows.append(np.r_[*adjoint[:, flow.node], held, flow.roles.slack * by_angle, by_status])
    return np.array(rows)


def _loading_slopes(flows: OutageFlows, branch: int, voltage: Array, slopes: Array) -> float:
    """Add the slopes in [θ, |V|] of a branch's loading at its worse end, and return that loading."""
    ends = flows.flow.ends[:, branch]
    terms, vm = flows.flow.two_port[:, :, branch] * voltage[ends], abs(voltage[ends])
    limits_power = not flows.flow.network.branches.limits_current[branch]
    loading = abs(terms.sum(axis=1)) * vm**limits_power / np.maximum(flows.ratings[:, branch], 1e-12)
    side = int(loading.argmax())
    if loading[side] > 0:
        shares = loading[side] * terms[side] / terms[side].sum()
        np.add.at(slopes[0], ends, -shares.imag)
        np.add.at(slopes[1], ends, shares.real / vm)
        slopes[1, ends[side]] += limits_power * loading[side] / vm[side]
    return loading[side]
