"""From a model's values to the tables of a `Solution`, and back."""

from typing import Any

import numpy as np

from powerforms.errors import InputError
from powerforms.modelling.values import Snapshot
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.solution import Solution, table


def describe(network: Network, snapshot: Snapshot) -> dict[str, Any]:
    """The fields of a `Solution` that a point determines."""
    base, point, branches, generators = network.base_mva, snapshot.point, network.branches, network.generators
    by_bus = np.array([point.vm, np.degrees(point.va), *(snapshot.prices / base)])
    listed = np.where(network.listing.position >= 0, by_bus[:, network.listing.position], np.nan)
    dispatch = [base * generators.sign * part + 0.0 for part in (point.generation.real, point.generation.imag)]
    flows = np.where(point.closed, snapshot.flows, 0 * snapshot.flows) + 0.0
    loading = np.full(len(branches), np.nan)
    for (p, q), bus, rating in (
        (flows[:2], branches.from_bus, branches.rating_from),
        (flows[2:], branches.to_bus, branches.rating_to),
    ):
        limit = rating * np.where(branches.limits_current, point.vm[bus], 1)
        usable = np.isfinite(limit) & (limit > 0)
        loading = np.fmax(loading, 100 * np.hypot(p, np.nan_to_num(q)) / np.where(usable, limit, np.nan))
    return {
        "objective": snapshot.objective,
        "ac_feasible": snapshot.verified,
        "open_branches": branches.id[~point.closed].tolist(),
        "bus": table("bus", network.listing.id, listed),
        "gen": table("gen", generators.id, dispatch),
        "branch": table("branch", branches.id, [point.closed, *(base * flows), loading]),
    }


def point_of(network: Network, solution: Solution) -> Point:
    """The reverse of `describe`. Inner nodes, which no table lists, get their voltages from the flows."""
    base, listing, branches, generators = network.base_mva, network.listing, network.branches, network.generators
    if solution.objective is None or not solution.ac_feasible:
        raise InputError(f"the result for {solution.case} holds no AC-feasible plan")
    for name, ids in (("bus", listing.id), ("gen", generators.id), ("branch", branches.id)):
        if getattr(solution, name).index.tolist() != ids.tolist():
            raise InputError(
                f"the result for {solution.case} does not fit {network.name}: its {name} table has other ids"
            )
    try:
        vm, va = np.full((2, len(network.buses)), np.nan)
        live = listing.position >= 0
        vm[listing.position[live]], degrees = solution.bus[["vm_pu", "va_degree"]].to_numpy(float)[live].T
        va[listing.position[live]] = np.radians(degrees)
        generation = solution.gen.to_numpy(float) @ [1, 1j] * generators.sign / base
        flows = solution.branch[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]].to_numpy(float) / base
        extra = 1j * solution.devices.q_mvar.reindex(network.buses.id, fill_value=0).to_numpy(float) / base
    except (ValueError, TypeError) as error:
        raise InputError(f"the result for {solution.case} holds a value that is not a number: {error}") from None
    ends = (
        (branches.from_bus, branches.to_bus, branches.y_ff, branches.y_ft, flows[:, :2] @ [1, 1j], -branches.shift),
        (branches.to_bus, branches.from_bus, branches.y_tt, branches.y_tf, flows[:, 2:] @ [1, 1j], branches.shift),
    )
    for near, far, own, other, flow, turn in 2 * ends:  # no inner node is more than two branches from a bus
        at = np.flatnonzero((vm[near] > 0) & np.isnan(vm[far]))
        ratio = (flow[at].conj() / vm[near[at]] ** 2 - own[at]) / other[at]
        vm[far[at]], va[far[at]] = (
            vm[near[at]] * abs(ratio),
            va[near[at]] + turn[at] + np.angle(ratio * np.exp(-1j * turn[at])),
        )
    return Point(vm=vm, va=va, generation=generation, closed=~network.branch_mask(solution.open_branches), extra=extra)


def balanced_point(network: Network, solution: Solution) -> Point:
    """The solution's point, provided that it is a power flow of this network."""
    point = point_of(network, solution)
    if "balance" in point.violations(network):
        raise InputError(f"the result for {solution.case} is no power flow of {network.name} as that is now")
    return point
