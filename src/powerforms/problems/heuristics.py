"""Two restrictions of switching, from Guo, Nagarajan and Bodur. Each may cut off the optimum."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.fingerprint import ordered_fingerprint
from powerforms.runtime.clock import Clock
from powerforms.security.baseline import cheapest_point

_trees: dict[str, Array] = {}  # the latest, by the fingerprint of its network


def switch_parallel_together(model: Model, z: cp.Expression) -> None:
    """z_k = z_l for circuits between the same buses."""
    branches = model.network.branches
    first = graph.first_parallel(len(model.network.buses), branches.from_bus, branches.to_bus)
    followers = np.flatnonzero(first != np.arange(z.size))
    model.restrict("parallel circuits switched together", z[followers] == z[first[followers]])


def keep_spanning_tree(model: Model, z: cp.Expression) -> None:
    """z = 1 on the spanning tree that is loaded most in the AC-OPF solution."""
    if model.declared.restricted:
        key = ordered_fingerprint(model.network)
        tree = _trees[key] if key in _trees else _most_loaded_tree(model.network)
        _trees.clear()
        _trees[key] = tree
        model.restrict("a spanning tree kept closed", z[np.flatnonzero(tree)] == 1)


def _most_loaded_tree(network: Network) -> Array:
    """Branches without a rating come after the others, in the order of their flows."""
    point, branches = cheapest_point(network, Clock()), network.branches
    if point is None:
        raise InputError("the spanning tree heuristic needs an AC-OPF solution, and none was found")
    flows = point.flows(network)
    loading = np.max(
        [
            branches.rated(flow, point.vm[bus]) / rating
            for flow, (bus, rating) in zip(flows, branches.ends(), strict=True)
        ],
        axis=0,
    )
    weight = np.where(loading > 0, loading, -1 / (1 + abs(flows[0].real)))
    return graph.spanning_forest(len(network.buses), branches.from_bus, branches.to_bus, weight)
