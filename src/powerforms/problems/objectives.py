"""The objectives "losses" and "redispatch", each stated as a table of generator costs."""

from collections.abc import Collection

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.notes import Note, without_code
from powerforms.errors import InputError
from powerforms.formats.cost_lists import notes_with_objective
from powerforms.network.costs import CostTable, total_injection
from powerforms.network.data import Network
from powerforms.network.given import Id, among, by_id, looked_up
from powerforms.network.point import TOLERANCE
from powerforms.powerflow.operation import at_setpoints
from powerforms.powerflow.rules import Response
from powerforms.powerflow.switching import Stage

_ROUNDING_MW = 0.01
_TIMES_THE_LOSSES = 1.5  # the largest imbalance of a dispatch that ignored or misjudged the losses
NO_POWER_FLOW = Note(
    "There is no power flow at the source's own setpoints, so the redispatch is measured from them as they stand, "
    "and includes their imbalance.",
    "no_power_flow",
)


def pricing_losses(network: Network) -> Network:
    """Return the network with costs that equal its active losses: generation less load, in MW."""
    base = network.base_mva
    costs = total_injection(len(network.generators), base, -base * network.buses.load.real.sum())
    return attrs.evolve(network, costs=costs, notes=notes_with_objective(network))


def pricing_redispatch(network: Network, scheduled: Collection[Id] = (), is_period: bool = False) -> Network:
    """Return the network with costs that equal the redispatch: Σ |p - setpoint|, in MW.

    A DC line counts once. The `scheduled` units have their setpoint from a table of periods.
    """
    generators, base = network.generators, network.base_mva
    notes = tuple(without_code(notes_with_objective(network), "no_power_flow"))
    setpoints = _balanced_setpoints(network, scheduled, is_period)
    if setpoints is None:
        setpoints = looked_up(network.given.dispatch, generators.id, 0j).real
        notes += (NO_POWER_FLOW,)
    follows = np.array(
        [str(label).startswith("dcline:") and str(label).endswith(":to") for label in generators.id], bool
    )
    moves = ~follows & ((generators.p_min < generators.p_max) | (generators.p_min != setpoints))
    table = CostTable(len(generators), base)
    for at in np.flatnonzero(moves).tolist():
        table.add_curve(at, base * setpoints[at] + np.arange(-1, 2), np.array([1.0, 0.0, 1.0]), "")
    given = attrs.evolve(network.given, moved_from=by_id(generators.id, setpoints, moves))
    return attrs.evolve(network, costs=table.costs(), given=given, notes=notes)


def _balanced_setpoints(network: Network, scheduled: Collection[Id], is_period: bool) -> Array | None:
    """Return the setpoints, with each slack unit at its output in the source's own power flow.

    What a file states for a slack unit is the result of an earlier power flow, not a target. Only a schedule overrides
    that, and not for a slack that the source names. But if the setpoints of a snapshot fall short of its load by more
    than the losses explain, closing that gap is part of the redispatch. A surplus never is, since the cheapest way to
    absorb it would be to raise the losses. Return None if there is no power flow.
    """
    ids, given = network.generators.id, network.given
    stated = looked_up(given.dispatch, ids, 0j).real
    is_named = among(given.slacks, ids)
    try:
        # A shared slack would move the scheduled units off their schedule.
        operation = at_setpoints(network, Response.of(network, None, "single" if scheduled else None))
    except InputError:
        if not is_named.any():
            return None
        raise InputError(
            f"{network.name} has no power flow at its own setpoints to measure a redispatch from"
        ) from None
    solved = operation.generation.real
    difference = abs(solved - stated)
    balances = operation.running & (difference > TOLERANCE) & ~among(scheduled, ids)
    losses = solved.sum() - network.buses.load.real.sum()
    if not is_period and (solved - stated)[balances & ~is_named].sum() > _TIMES_THE_LOSSES * abs(losses):
        balances[:] = False
    is_rounding = balances.any() and network.base_mva * difference[balances].max() < _ROUNDING_MW
    if is_rounding and "rating" in Stage(network, operation).point.violations(network):
        balances[:] = False  # units must move anyway, so the moves are stated from the source's own figures
    return np.where(is_named | balances, solved.round(9), stated)
