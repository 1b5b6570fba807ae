"""How a limited quantity after an outage moves with what is set before it."""

import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.network.point import TOLERANCE
from powerforms.powerflow.admittances import Admittances
from powerforms.powerflow.changes import fixed_units_of
from powerforms.powerflow.flows import OutageFlows, OutageState
from powerforms.powerflow.tap_sensitivities import loading_by_move, powers_by_move

WORSE_END, OTHER_END, SIDEWAYS, ANGLE = range(4)
_BARELY = 0.02  # of a unit's range


def slopes(flows: OutageFlows, state: OutageState, quantities: Array, kinds: Array | int = WORSE_END) -> Array | None:
    """A row for each quantity, which is an index into [loading of each branch, |V| of each bus, -|V| of each bus].

    The columns are the controls: P and Q of each generator; the extra P, the extra Q, |V|² and θ of each bus; the
    moves of any taps and shunts; and the status of each branch.
    Whatever is at a limit in `state` stays there. But a unit whose share of the slack is tiny, as of a change in
    losses, follows its setpoint, as it does after any but the smallest step back. None where the Jacobian is singular.

    A loading is that at the worse end. `kinds` may ask instead for that at the other end, or for the part of the
    worse end's flow that is at right angles to it in the plane of P and Q.
    For a bus, it may ask for the angle in place of the voltage.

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
    by_voltage, by_status = np.zeros((2, grid.size, len(quantities))), np.zeros((branches, len(quantities)))
    for column, (quantity, kind) in enumerate(np.broadcast(quantities, kinds)):
        if quantity >= branches:
            by_voltage[int(kind != ANGLE), grid.node[(quantity - branches) % buses], column] = (
                1 if quantity < branches + buses else -1
            )
        elif quantity not in outage.opened:
            by_status[quantity, column] = _loading_slopes(flows, quantity, kind, state, grid, by_voltage[:, :, column])
    direct = by_voltage.reshape(2 * grid.size, -1)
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
        barely = abs(part.weight * shift) < _BARELY * (generators.p_max - generators.p_min)[part.units]
        follows[part.units] = (weights > 0) | barely | (beyond[part.units] > TOLERANCE)
    across = voltage[grid.ends]
    carried = left_of_branch * across * ((grid.when_closed - grid.when_open) * across).sum(axis=1).conj()
    for node, sent in zip(grid.ends, carried[:, :, None], strict=True):
        by_status -= by_p[node] * sent.real + by_q[node] * sent.imag
    by_move = np.zeros((0, len(quantities)))
    if flows.operation.setting:
        ends, powers = powers_by_move(flows, state, left_of_branch, left_of_bus)
        by_move = -(by_p[grid.node[ends]] * powers.real[:, :, None] + by_q[grid.node[ends]] * powers.imag[:, :, None])
        by_move = by_move.sum(axis=0)
        for column, (quantity, kind) in enumerate(np.broadcast(quantities, kinds)):
            if quantity in flows.operation.setting.rows and quantity not in outage.opened:
                by_move[:, column] += _own_tap_slopes(flows, state, quantity, kind)
    to_first_bus = selection(grid.bus, buses).T
    return np.vstack(
        [
            by_p[equations.at] * follows[:, None],
            by_q[equations.at] * (left_of_unit * ~equations.regulating)[:, None],
            by_p[grid.node] * left_of_bus[:, None],
            by_q[grid.node] * left_of_bus[:, None],
            to_first_bus @ (by_magnitude / (2 * abs(voltage)[:, None])),
            to_first_bus @ by_angle,
            by_move,
            by_status,
        ]
    ).T


def by_injection(flows: OutageFlows, row: Array) -> Array:
    """From a row of `slopes`: those in the extra P and in the extra Q of each bus."""
    return row[2 * len(flows.network.generators) :][: 2 * len(flows.network.buses)].reshape(2, -1)


def by_rest_of_outage(flows: OutageFlows, state: OutageState, row: Array) -> float:
    """From a row of `slopes` after a part of an outage: the change, to first order, when the rest follows."""
    outage, network, rest = state.outage, flows.network, 1 - state.part
    shares, units = np.array(outage.shares), list(outage.generators)
    by_status = row[len(row) - len(network.branches) :][list(outage.branches)]
    generation, by_power = flows.operation.generation[units], row[: 2 * len(network.generators)].reshape(2, -1)
    change = (
        by_status @ (rest * shares / (1 - state.part * shares))
        + (by_power[:, units] * [generation.real, generation.imag]).sum()
    )
    for bus, power in fixed_units_of(network, outage):
        change += rest * by_injection(flows, row)[:, bus] @ [power.real, power.imag]
    return -float(change)


def loading_at_both_ends(flows: OutageFlows, state: OutageState, branch: int) -> Array:
    return _ends(flows, state, branch)[0]


def _ends(flows: OutageFlows, state: OutageState, branch: int) -> tuple[Array, Array, Array]:
    """By end: the loading, the current due to each end's voltage, and the voltage."""
    branches, grid = flows.network.branches, flows.intact.grid
    voltage = state.voltage[[branches.from_bus[branch], branches.to_bus[branch]]]
    terms, vm = grid.two_port[:, :, branch] * voltage, abs(voltage)
    rated = abs(terms.sum(axis=1)) * (1 if branches.limits_current[branch] else vm)
    return rated / np.maximum(flows.limits.ratings[:, branch], 1e-12), terms, vm


def _own_tap_slopes(flows: OutageFlows, state: OutageState, branch: int, kind: int) -> Array | float:
    loading, terms, _ = _ends(flows, state, branch)
    if loading[end := int(loading.argmax()) ^ (kind == OTHER_END)] == 0:
        return 0.0
    found = loading_by_move(flows, state, branch, end, loading[end], terms[end].sum())
    return found.imag if kind == SIDEWAYS else found.real


def _loading_slopes(
    flows: OutageFlows, branch: int, kind: int, state: OutageState, grid: Admittances, found: Array
) -> float:
    """Add the slopes in [θ, |V|], and return that in the branch's status."""
    (loading, terms, vm), nodes = _ends(flows, state, branch), grid.ends[:, branch]
    end = int(loading.argmax()) ^ (kind == OTHER_END)
    if loading[end] == 0:
        return 0.0
    shares = loading[end] * terms[end] / terms[end].sum()
    if kind == SIDEWAYS:
        np.add.at(found[0], nodes, loading[end] * (np.arange(2) == end) - shares.real)
        np.add.at(found[1], nodes, -shares.imag / vm)
        return 0.0
    np.add.at(found[0], nodes, -shares.imag)
    np.add.at(found[1], nodes, shares.real / vm)
    found[1, nodes[end]] += (not flows.network.branches.limits_current[branch]) * loading[end] / vm[end]
    return loading[end] * flows.operation.closed[branch]
