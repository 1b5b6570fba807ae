"""Where redispatch is the objective, a voltage setpoint moves only if that gains something."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.network.given import looked_up
from powerforms.network.point import Point
from powerforms.powerflow.operation import regulating, single_slack

_MW_A_PER_UNIT = 0.1  # what a move must gain: 1 kW for 0.01 pu
_MOVED = 1e-4  # per unit


def prefer_given_setpoints(model: Model) -> None:
    """Add move ≥ |w - setpoint²| / 2 at each voltage-controlled bus, and add the moves to the model's tie-break."""
    declared = model.declared
    declared.in_formulation, before = True, declared.in_formulation
    for grid in declared.posed_grids:
        units, setpoints = _holders(grid.posed)
        buses, first = np.unique(grid.posed.generators.bus[units], return_index=True)
        if len(buses):
            away = (grid.model.w[buses] - setpoints[first] ** 2) / 2
            move = grid.model.variable("setpoint move", len(buses), upper=2.0, start=0.1)
            grid.model.add("setpoint moves", away <= move, -away <= move)
            model.tie_break += _MW_A_PER_UNIT * cp.sum(move)
    declared.in_formulation = before


def moved_setpoints(network: Network, point: Point) -> tuple[Array, list[Array] | None]:
    """Return the ids of the units whose voltage setpoint moved, and their given and planned voltages.

    The largest move comes first. The voltages are None if no setpoint moved.
    """
    units, setpoints = _holders(network)
    vm = point.vm[network.generators.bus[units]]
    at = np.argsort(-abs(vm - setpoints), kind="stable")[: (abs(vm - setpoints) > _MOVED).sum()]
    return network.generators.id[units[at]], [setpoints[at], vm[at]] if len(at) else None


def _holders(network: Network) -> tuple[Array, Array]:
    """Return the units that control a voltage and their setpoints. Both are empty unless costs measure redispatch."""
    if not network.given.moved_from:
        return np.arange(0), np.zeros(0)
    setpoints = looked_up(network.given.voltage_setpoint, network.generators.id, np.nan)
    units = np.union1d(np.flatnonzero(regulating(network)), single_slack(network))
    units = units[~np.isnan(setpoints[units])]
    return units, setpoints[units]
