"""How the flows after an outage move with the taps and the shunts, at fixed voltages."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.powerflow.flows import OutageFlows, OutageState


def powers_by_move(
    flows: OutageFlows, state: OutageState, left_of_branch: Array, left_of_bus: Array
) -> tuple[Array, Array]:
    """Return, by end and move, the bus and the derivative of the power that leaves it.

    The derivative is zero at a shunt's second end.
    """
    setting, branches = flows.operation.setting, flows.network.branches
    assert setting is not None
    row, is_shunt = setting.branch_of, setting.branch_of < 0
    buses = np.where(is_shunt, setting.bus_of, [branches.from_bus[row], branches.to_bus[row]])
    left = np.where(is_shunt, left_of_bus[setting.bus_of], (left_of_branch * flows.operation.closed)[row])
    voltage = np.nan_to_num(state.voltage[buses])
    return buses, left * voltage * (setting.derivatives.reshape(2, 2, -1) * voltage).sum(axis=1).conj()


def loading_by_move(
    flows: OutageFlows, state: OutageState, branch: int, end: int, loading: float, current: complex
) -> Array:
    """Differentiate the flow at one end of a branch: real along that flow, and imaginary at right angles to it."""
    setting, branches = flows.operation.setting, flows.network.branches
    assert setting is not None
    voltage = state.voltage[[branches.from_bus[branch], branches.to_bus[branch]]]
    return (
        (setting.branch_of == branch)
        * loading
        * (voltage @ setting.derivatives[2 * end : 2 * end + 2] / current).conj()
    )
