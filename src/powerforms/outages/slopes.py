"""How a limited quantity after an outage moves with what is set before it."""

import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.network.point import TOLERANCE
from powerforms.outages.admittances import Admittances
from powerforms.outages.flows import OutageFlows, OutageState


def slopes(flows: OutageFlows, state: OutageState, quantities: Array) -> Array | None:
    """A row for each quantity, which is an index into [loading of each branch, |V| of each bus, -|V| of each bus].

    The columns are the controls: P and Q of each generator; the extra P, the extra Q, |V|² and θ of each bus; and the
    status of each branch. Whatever is at a limit in `state` stays there. None where the Jacobian is singular.

    With F(x, u) = 0 the power flow and g the quantity, dg/du = ∂g/∂u - λ ∂F/∂u, where λ ∂F/∂x = ∂g/∂x.
    """
    network, outage, equations = flows.network, state.outage, flows.equations(state.outage, state.part)
    grid, generators, buses, branches = equations.grid, network.generators, len(network.buses), len(network.branches)
    voltage, holding = state.voltage[grid.bus], equations.held & (state.side[grid.bus] == 0)
    shifts = state.shift[grid.bus[[part.reference for part in equations.sharing]]]
    jacobian, moving = grid.jacobian(voltage), equations.moving(shifts)
    factors = equations.factorised(jacobian, holding, moving)
    if factors is None:
        return None

    quantities = np.asarray(quantities, int)
    direct, by_status = np.zeros((2, grid.size, len(quantities))), np.zeros((branches, len(quantities)))
    for column, quantity in enumerate(quantities.tolist()):
        if quantity >= branches:
            direct[1, grid.node[(quantity - branches) % buses], column] = 1 if quantity < branches + buses else -1
        elif flows.operation.closed[quantity] and quantity not in outage.opened:
            by_status[quantity, column] = _loading_slopes(flows, grid, quantity, voltage, direct[:, :, column])
    direct = direct.reshape(2 * grid.size, -1)
    pinned = np.concatenate([equations.reference, holding])[:, None]
    adjoint = factors.solve(direct * ~pinned, "T")
    by_p, by_q = adjoint.reshape(2, grid.size, -1)
    by_angle, by_magnitude = ((direct - jacobian.T @ adjoint) * pinned).reshape(2, grid.size, -1)

    left_of_unit, left_of_bus, left_of_branch = np.ones(len(generators)), np.ones(buses), np.ones(branches)
    left_of_unit[list(outage.generators)] = left_of_bus[list(outage.buses)] = 1 - state.part
    left_of_branch[list(outage.branches)] -= state.part * np.array(outage.shares)
    follows, power = left_of_unit.copy(), flows.operation.generation.real
    for part, weights, shift in zip(equations.sharing, moving, shifts, strict=True):
        beyond = power - generators.p_max if shift >= 0 else generators.p_min - power
        follows[part.units] = (weights > 0) | (beyond[part.units] > TOLERANCE)
    across = voltage[grid.ends]
    carried = left_of_branch * across * ((grid.when_closed - grid.when_open) * across).sum(axis=1).conj()
    for node, sent in zip(grid.ends, carried[:, :, None], strict=True):
        by_status -= by_p[node] * sent.real + by_q[node] * sent.imag
    to_first_bus = selection(grid.bus, buses).T
    return np.vstack(
        [
            by_p[equations.at] * follows[:, None],
            by_q[equations.at] * (left_of_unit * ~equations.regulating)[:, None],
            by_p[grid.node] * left_of_bus[:, None],
            by_q[grid.node] * left_of_bus[:, None],
            to_first_bus @ (by_magnitude / (2 * abs(voltage)[:, None])),
            to_first_bus @ by_angle,
            by_status,
        ]
    ).T


def _loading_slopes(flows: OutageFlows, grid: Admittances, branch: int, voltage: Array, found: Array) -> float:
    """Add the slopes in [θ, |V|] of a branch's loading at its worse end, and return that loading."""
    ends = grid.ends[:, branch]
    terms, vm = grid.when_closed[:, :, branch] * voltage[ends], abs(voltage[ends])
    limits_power = not flows.network.branches.limits_current[branch]
    loading = abs(terms.sum(axis=1)) * vm**limits_power / np.maximum(flows.limits.ratings[:, branch], 1e-12)
    side = int(loading.argmax())
    if loading[side] > 0:
        shares = loading[side] * terms[side] / terms[side].sum()
        np.add.at(found[0], ends, -shares.imag)
        np.add.at(found[1], ends, shares.real / vm)
        found[1, ends[side]] += limits_power * loading[side] / vm[side]
    return loading[side]
