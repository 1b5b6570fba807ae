"""From a model's values to the tables of a `Solution`."""

from typing import Any

import numpy as np

from powerforms.formulations.snapshot import Snapshot
from powerforms.network.data import Network
from powerforms.solution import table


def describe(network: Network, snapshot: Snapshot) -> dict[str, Any]:
    """The fields of a `Solution` that a point determines."""
    base, point, branches, generators = network.base_mva, snapshot.point, network.branches, network.generators
    by_bus = np.array([point.vm, np.degrees(point.va), *(snapshot.prices / base)])
    listed = np.where(network.listing.position >= 0, by_bus[:, network.listing.position], np.nan)
    dispatch = [base * generators.sign * part + 0.0 for part in (point.generation.real, point.generation.imag)]
    flows = np.where(point.closed, snapshot.flows, 0 * snapshot.flows) + 0.0
    loading = np.full(len(branches), np.nan)
    for (p, q), bus, rating in ((flows[:2], branches.from_bus, branches.rating_from), (flows[2:], branches.to_bus, branches.rating_to)):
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
