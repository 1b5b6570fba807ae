"""The costs that stand for objectives other than the grid's own."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats.cost_lists import notes_with_objective
from powerforms.network.costs import CostTable, total_injection
from powerforms.network.data import Network
from powerforms.network.given import among, by_id, looked_up
from powerforms.outages.operation import at_setpoints


def pricing_losses(network: Network) -> Network:
    """Generation less load, in MW."""
    base = network.base_mva
    costs = total_injection(len(network.generators), base, -base * network.buses.load.real.sum())
    return attrs.evolve(network, costs=costs, notes=notes_with_objective(network))


def pricing_redispatch(network: Network) -> Network:
    """Σ |p - setpoint|, in MW. A DC line counts once."""
    generators, base, setpoints = network.generators, network.base_mva, _setpoints(network)
    follows = np.array(
        [str(label).startswith("dcline:") and str(label).endswith(":to") for label in generators.id], bool
    )
    moves = ~follows & ((generators.p_min < generators.p_max) | (generators.p_min != setpoints))
    table = CostTable(len(generators), base)
    for at in np.flatnonzero(moves).tolist():
        table.add_curve(at, base * setpoints[at] + np.arange(-1, 2), np.array([1.0, 0.0, 1.0]), "")
    given = attrs.evolve(network.given, moved_from=by_id(generators.id, setpoints, moves))
    return attrs.evolve(network, costs=table.costs(), given=given, notes=notes_with_objective(network))


def _setpoints(network: Network) -> Array:
    """A slack without one of its own has what it gives in the source's power flow."""
    generators, given = network.generators, network.given
    setpoints = looked_up(given.dispatch, generators.id, 0j).real
    if (unset := among(given.slacks, generators.id)).any():
        try:
            operation = at_setpoints(network)
        except InputError:
            raise InputError(
                f"{network.name} has no power flow at its own setpoints to measure a redispatch from"
            ) from None
        setpoints[unset] = operation.generation.real[unset].round(9)
    return setpoints
