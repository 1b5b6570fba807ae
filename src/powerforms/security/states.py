"""The state after an outage, written into a model in the model's own formulation."""

from collections.abc import Iterable

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, labels, selection
from powerforms.formulations.grids import bring_into_force
from powerforms.formulations.model import Model
from powerforms.network import graph
from powerforms.network.costs import total_injection
from powerforms.network.data import Couplings, Generators, Network
from powerforms.security.criterion import TOLERANCE, Criterion


def injections(model: Model) -> tuple[cp.Expression, cp.Expression | None]:
    """The active and the reactive power that the generators and the problem put into each bus."""
    at_bus = selection(model.network.generators.bus, len(model.network.buses)).T
    return at_bus @ model.pg + model.p_extra, at_bus @ model.qg + model.q_extra if hasattr(model, "qg") else None


def add_outage_states(model: Model, criterion: Criterion, outages: Iterable[int]) -> None:
    """For each outage: a power flow without the branch, with the injections of before, and w = w_before where held.

    Only the slack's active power and the held buses' reactive power may change, and they have no limits.
    """
    declared, base = model.declared, model.declared.grids[0]
    (p, q), held = injections(base.model), np.flatnonzero(criterion.roles.held)
    branches = criterion.network.branches
    island, roots = graph.rooted_islands(branches.from_bus, branches.to_bus, criterion.roles.slack)
    further = np.setdiff1d(np.flatnonzero(criterion.roles.slack), roots)
    for outage in outages:
        state = model.state(state_name(criterion, outage), outage_network(criterion, outage))
        declared.in_formulation = True
        try:
            others = np.flatnonzero(np.arange(base.model.z.size) != outage)
            z = None
            if isinstance(base.model.z, cp.Variable):
                domain = model.domain(base.model.z)
                z = state.variable("z", len(others), domain.lower[others], domain.upper[others])
                state.add("same topology", z == base.model.z[others])
            base.formulation.add_power_flow(state, z, p, 0.0 if q is None else q)
            if q is not None:
                state.add("held voltages", state.w[held] == base.model.w[held])
            if hasattr(state, "va") and hasattr(base.model, "va"):
                turned = state.va - base.model.va
                state.add("held angles", turned[further] == turned[roots[island[further]]])
        finally:
            declared.in_formulation = False
        declared.grids[-1].after_outage = True
        bring_into_force(declared.grids[-1])


def state_name(criterion: Criterion, outage: int) -> str:
    return f"outage of {criterion.network.branches.id[outage]}"


def outage_network(criterion: Criterion, outage: int) -> Network:
    """The grid without the branch, with the criterion's limits, and with one free generator at each held bus."""
    network, roles = criterion.network, criterion.roles
    buses, branches, held = network.buses, network.branches, np.flatnonzero(roles.held)
    limits = criterion.limits(np.array([outage]))[:, 0] + TOLERANCE
    loading, ceiling, floor = np.split(limits, [len(branches), len(branches) + len(buses)])
    ratings = criterion.ratings * loading
    others = np.arange(len(branches)) != outage
    branches = attrs.evolve(
        branches,
        rating_from=ratings[0],
        rating_to=ratings[1],
        angle_min=np.minimum(branches.angle_min, branches.shift - np.pi / 2),
        angle_max=np.maximum(branches.angle_max, branches.shift + np.pi / 2),
        angle_assumed=np.ones(len(branches), bool),
    )
    p, q = np.where(roles.slack[held], np.inf, 0), np.full(len(held), np.inf)
    return attrs.evolve(
        network,
        buses=attrs.evolve(
            buses,
            vm_min=np.where(roles.held, buses.vm_min, np.maximum(-floor, 0)),
            vm_max=np.where(roles.held, buses.vm_max, ceiling),
            va_fixed=_references(network, roles.slack),
        ),
        branches=branches.rows(others),
        generators=Generators(
            id=labels(buses.id[held]), bus=held, p_min=-p, p_max=p, q_min=-q, q_max=q, sign=np.ones(len(held))
        ),
        costs=total_injection(len(held), network.base_mva),
        couplings=Couplings.of([], len(held)),
    )


def _references(network: Network, slack: Array) -> Array:
    """One fixed angle in each island, at a slack."""
    branches = network.branches
    _, roots = graph.rooted_islands(branches.from_bus, branches.to_bus, slack)
    return np.where(np.isin(np.arange(len(slack)), roots), network.buses.va_start, np.nan)
