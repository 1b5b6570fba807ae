"""Unit commitment: a unit that is off produces no active or reactive power, and costs nothing."""

from collections.abc import Sequence

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, reduce_by, selection
from powerforms.errors import InputError, some
from powerforms.formulations.on_off import between
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.network.given import among, looked_up
from powerforms.problems.ramps import Output, generating


def committable(networks: Sequence[Network], priced: bool) -> Array:
    """Return the positions of the generators and storage units that need an on/off decision in any period.

    A unit that can idle at no cost needs none. A slack that the source names stays on, and so do units that cannot be
    dispatched and storage with unlimited power or a reactive standby loss.
    """
    units, given = networks[0].generators, networks[0].given
    wanted = _needing_a_decision(networks, priced)
    unlimited = _unlimited(networks)
    numbered = np.array([isinstance(label, int) for label in units.id], bool)
    is_unit = generating(networks[0]) & ~among(given.slacks, units.id) & (numbered | among(given.units, units.id))
    is_store = among({label for label, store in given.storage.items() if not store.q_loss}, units.id)
    chosen = wanted & (is_unit | (is_store & ~unlimited))
    if len(lacking := units.id[chosen & unlimited]):
        raise InputError(
            f"commitment needs finite limits on active and reactive power, and these lack one: {some(lacking)}"
        )
    if len(paid := units.id[chosen & priced & (looked_up(given.startup_cost, units.id, 0.0) < 0)]):
        raise InputError(f"these units have a negative start-up cost: {some(paid)}")
    couplings = networks[0].couplings
    excludes_zero = (couplings.lower > 0) | (couplings.upper < 0)
    if len(kept := couplings.id[excludes_zero & (abs(couplings.matrix) @ np.tile(chosen, 2) > 0)]):
        raise InputError(f"commitment cannot stop a unit whose curve leaves out zero power: {some(kept)}")
    return np.flatnonzero(chosen)


def notes_on_stores(networks: Sequence[Network], committed: Array, priced: bool) -> list[str]:
    """Return a note that names the storage units which stay on although they cannot idle at no cost."""
    ids = networks[0].generators.id
    kept = _needing_a_decision(networks, priced) & among(networks[0].given.storage, ids)
    kept[committed] = False
    if not kept.any():
        return []
    return [
        f"These stores stay on, since they lack a limit on power or have a reactive standby loss: {some(ids[kept])}."
    ]


def _needing_a_decision(networks: Sequence[Network], priced: bool) -> Array:
    """Return a mask of the dispatched generators that cannot idle at no cost while they are on."""
    ids = networks[0].generators.id
    matters = priced & (looked_up(networks[0].given.startup_cost, ids, 0.0) != 0)
    movable = np.array([isinstance(label, int) for label in ids], bool)
    for network in networks:
        units = network.generators
        matters |= (np.maximum(units.p_min, units.q_min) > 0) | (np.minimum(units.p_max, units.q_max) < 0)
        matters |= priced & (cost_at_zero(network) != 0)
        movable |= units.p_min < units.p_max
    return matters & movable


def _unlimited(networks: Sequence[Network]) -> Array:
    """Return a mask of the generators that lack a limit on active or reactive power in any period."""
    periods = [network.generators for network in networks]
    limits = np.vstack([[units.p_min, units.p_max, units.q_min, units.q_max] for units in periods])
    return np.isinf(limits).sum(axis=0) > 0


def allowing_zero(network: Network, at: Array) -> Network:
    """Return the network with the limits of these units widened to include zero."""
    units = network.generators
    chosen = np.isin(np.arange(len(units)), at)
    limits = {
        name: np.where(chosen, widen(getattr(units, name), 0), getattr(units, name))
        for name, widen in (("p_min", np.minimum), ("q_min", np.minimum), ("p_max", np.maximum), ("q_max", np.maximum))
    }
    running = {units.id[k]: (units.p_min[k], units.p_max[k], units.q_min[k], units.q_max[k]) for k in at}
    given = attrs.evolve(network.given, running_limits=running)
    return attrs.evolve(network, generators=attrs.evolve(units, **limits), given=given)


def commit(state: Model, network: Network, at: Array) -> Output:
    """Add the on/off variables of one period: on · min ≤ power ≤ on · max, with the limits of `network`."""
    units = network.generators
    on = state.variable("on", len(at), 0, 1, integer=True, start=1)
    state.add("commitment", *between(state.pg[at], (units.p_min[at], units.p_max[at]), on))
    if hasattr(state, "qg"):
        state.add("commitment", *between(state.qg[at], (units.q_min[at], units.q_max[at]), on))
    spread = selection(at, len(units)).T
    return Output(state.pg, spread @ on, spread @ units.p_min[at], 1 - spread @ np.ones(len(at)))


def commitment_cost(states: Sequence[Model], hours: Array, at: Array) -> cp.Expression:
    """Return the start-up costs, less the no-load costs of the units that are off.

    The start-up costs are Σ price · started, with started ≥ on_t - on_t-1.
    Before the first period a unit is on, unless the source has it off.
    """
    ids, given = states[0].network.generators.id[at], states[0].network.given
    price = looked_up(given.startup_cost, ids, 0.0)
    before = 1.0 * ~among(given.off, ids)
    terms = []
    for state, length in zip(states, hours, strict=True):
        on = state.variables["on"]
        terms.append(length * cost_at_zero(state.network)[at] @ (on - 1))
        if len(paid := np.flatnonzero(price)):
            started = state.variable("started", len(paid), 0, 1)
            state.add("start-ups", started >= (on - before)[paid])
            terms.append(price[paid] @ started)
        before = on
    return cp.sum(cp.hstack(terms))


def cost_at_zero(network: Network) -> Array:
    """Return the no-load cost of each generator, per hour."""
    costs = network.costs
    curves = reduce_by(np.maximum, costs.piece_entry, costs.piece_intercept, len(costs.polynomial), -np.inf)
    return (costs.polynomial[:, 0] + np.where(np.isfinite(curves), curves, 0)).reshape(2, -1).sum(axis=0)
