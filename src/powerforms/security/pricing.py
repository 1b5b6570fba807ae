"""What "best-effort" pays for each MVA of violation, and what a tap's step must gain."""

import numpy as np

from powerforms.model.model import Model
from powerforms.network.data import Network

_MW_FOR_ONE_MVA = 100  # by default, so much redispatch of the dearest unit is worth one MVA less
_STEP_GAIN = 1e-7  # per unit of power, at the price of the dearest unit


def least_gain_of_a_step(model: Model) -> float:
    """Return what one step of a tap or a shunt must save in order to be taken."""
    network = model.declared.grids[0].posed
    return _STEP_GAIN * network.base_mva * (max(_highest_marginal_cost(network), 0) or 1.0)


def violation_cost(model: Model) -> float:
    """Return the price of one MVA of violation under "best-effort", and zero at the other levels."""
    security = model.declared.security
    if security.level != "best-effort":
        return 0.0
    highest = max(_highest_marginal_cost(grid.posed) for grid in model.declared.posed_grids)
    return security.violation_cost or _MW_FOR_ONE_MVA * (highest if highest > 0 else 1.0)


def _highest_marginal_cost(network: Network) -> float:
    """Return the highest price per MWh at either end of any unit's range.

    A unit without a limit is taken to supply all the load.
    """
    units, costs, load = network.generators, network.costs, abs(network.buses.load.real).sum()
    ends = np.nan_to_num([units.p_min, units.p_max], posinf=load, neginf=-load)
    degree = np.arange(1, costs.polynomial.shape[1])
    marginal = (degree * costs.polynomial[: len(units), 1:] * ends[:, :, None] ** (degree - 1)).sum(axis=2).max(axis=0)
    active, steepest = costs.piece_entry < len(units), np.full(len(units), -np.inf)
    np.maximum.at(steepest, costs.piece_entry[active], costs.piece_slope[active])
    return float((marginal + np.where(np.isinf(steepest), 0, steepest)).max(initial=0)) / network.base_mva
