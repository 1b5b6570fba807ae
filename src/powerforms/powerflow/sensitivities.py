"""The sensitivities of quantities after an outage to the controls that are set before it, by the adjoint method."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.network.point import TOLERANCE
from powerforms.powerflow.changes import fixed_units_of
from powerforms.powerflow.flows import OutageFlows, OutageState
from powerforms.powerflow.tap_sensitivities import powers_by_move

_BARELY = 0.02  # of a unit's range


@attrs.frozen(eq=False)
class Partials:
    """The partial derivatives of some quantities, before the power flow responds. Each quantity has a column."""

    by_angle: Array  # a row for each bus
    by_magnitude: Array
    by_move: Array  # a row for each setting of the taps and shunts
    by_status: Array  # a row for each branch

    @classmethod
    def zeros(cls, flows: OutageFlows, count: int) -> "Partials":
        """Return arrays to be filled in for `count` quantities."""
        sizes = flows.controls.sizes
        return cls(*(np.zeros((sizes[name], count)) for name in ("va", "w", "taps", "z")))


def sensitivities(flows: OutageFlows, state: OutageState, partials: Partials) -> Array | None:
    """Return the total derivatives, with a row for each quantity and the columns of `flows.controls`.

    With F(x, u) = 0 the power flow and g the quantity, dg/du = ∂g/∂u - λ ∂F/∂u, where λ ∂F/∂x = ∂g/∂x. The result is
    None if the Jacobian is singular.

    A unit that is at a limit in `state` stays there. The exception is a unit whose share of the slack is tiny, such as
    that of a change in losses: it follows its setpoint, as it does after any but the smallest step back.
    """
    network, outage, equations = flows.network, state.outage, flows.equations(state.outage, state.part)
    grid, generators, buses = equations.grid, network.generators, len(network.buses)
    voltage, holding = state.voltage[grid.bus], equations.held & (state.side[grid.bus] == 0)
    shifts = state.shift[grid.bus[[part.reference for part in equations.sharing]]]
    jacobian, moving = grid.jacobian(voltage), equations.moving(shifts)
    factors = equations.factorised(jacobian, holding, moving)
    if factors is None:
        return None

    by_voltage = [partials.by_angle, partials.by_magnitude]
    if grid.size < buses:
        by_voltage = [selection(grid.node, grid.size).T @ part for part in by_voltage]
    direct = np.vstack(by_voltage)
    pinned = np.concatenate([equations.reference, holding])[:, None]
    adjoint = factors.solve(direct * ~pinned, "T")
    by_p, by_q = adjoint.reshape(2, grid.size, -1)
    by_angle, by_magnitude = ((direct - jacobian.T @ adjoint) * pinned).reshape(2, grid.size, -1)

    left_of_unit, left_of_bus, left_of_branch = np.ones(len(generators)), np.ones(buses), flows.part_left(state)
    left_of_unit[list(outage.generators)] = left_of_bus[list(outage.buses)] = 1 - state.part
    follows, power = left_of_unit.copy(), flows.operation.generation.real
    for part, weights, shift in zip(equations.sharing, moving, shifts, strict=True):
        beyond = power - generators.p_max if shift >= 0 else generators.p_min - power
        barely = abs(part.weight * shift) < _BARELY * (generators.p_max - generators.p_min)[part.units]
        follows[part.units] = (weights > 0) | barely | (beyond[part.units] > TOLERANCE)

    across, by_status = voltage[grid.ends], partials.by_status
    carried = left_of_branch * across * ((grid.when_closed - grid.when_open) * across).sum(axis=1).conj()
    for node, sent in zip(grid.ends, carried[:, :, None], strict=True):
        by_status = by_status - (by_p[node] * sent.real + by_q[node] * sent.imag)

    by_move = partials.by_move
    if flows.operation.setting:
        ends, powers = powers_by_move(flows, state, left_of_branch, left_of_bus)
        at_ends = by_p[grid.node[ends]] * powers.real[:, :, None] + by_q[grid.node[ends]] * powers.imag[:, :, None]
        by_move = by_move - at_ends.sum(axis=0)

    to_first_bus = selection(grid.bus, buses).T
    blocks = {
        "pg": by_p[equations.at] * follows[:, None],
        "qg": by_q[equations.at] * (left_of_unit * ~equations.regulating)[:, None],
        "p_extra": by_p[grid.node] * left_of_bus[:, None],
        "q_extra": by_q[grid.node] * left_of_bus[:, None],
        "w": to_first_bus @ (by_magnitude / (2 * abs(voltage)[:, None])),
        "va": to_first_bus @ by_angle,
        "taps": by_move,
        "z": by_status,
    }
    if injected := flows.operation.injected:
        own = slice(injected.effect.shape[0])  # a corrective split adds busbars, at which no lever injects
        by_p, by_q = blocks["p_extra"][own], blocks["q_extra"][own]
        blocks["levers"] = injected.effect.real.T @ by_p + injected.effect.imag.T @ by_q
    return np.vstack(flows.controls.ordered(blocks)).T


def by_injection(flows: OutageFlows, row: Array) -> Array:
    """Pick the sensitivities to the active and to the reactive injection at each bus from a row of `sensitivities`."""
    return np.array([row[flows.controls["p_extra"]], row[flows.controls["q_extra"]]])


def by_rest_of_outage(flows: OutageFlows, state: OutageState, row: Array) -> float:
    """Return the first-order change of a quantity when the rest of a partial outage follows."""
    outage, rest, by = state.outage, 1 - state.part, flows.controls.split(row)
    shares, units = np.array(outage.shares), list(outage.generators)
    generation = flows.operation.generation[units]
    change = by["z"][list(outage.branches)] @ (rest * shares / (1 - state.part * shares))
    change += by["pg"][units] @ generation.real + by["qg"][units] @ generation.imag
    for bus, power in fixed_units_of(flows.network, outage):
        change += rest * by_injection(flows, row)[:, bus] @ [power.real, power.imag]
    return -float(change)
