"""Two restrictions of switching, from Guo, Nagarajan and Bodur. Each may cut off the optimum."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.fingerprint import ordered_fingerprint
from powerforms.runtime import work
from powerforms.runtime.clock import Clock
from powerforms.security.baseline import cheapest_point

_trees: dict[str, Array] = {}  # a cache of the latest tree, by the fingerprint of its network


def switch_parallel_together(model: Model, z: cp.Expression) -> None:
    """Restrict the model to z_k = z_l for all circuits k and l between the same two buses."""
    branches = model.network.branches
    first = graph.first_parallel(len(model.network.buses), branches.from_bus, branches.to_bus)
    followers = np.flatnonzero(first != np.arange(z.size))
    model.restrict("parallel circuits switched together", z[followers] == z[first[followers]])


def keep_spanning_tree(model: Model, z: cp.Expression) -> None:
    """Restrict the model to z = 1 on the spanning tree that is most loaded in the AC-OPF solution."""
    if model.declared.restricted:
        key = ordered_fingerprint(model.network)
        tree = _trees.get(key)
        if tree is None:  # on a meter of its own, or else a run's counted work would depend on the cache
            tree, _ = work.measured(work.Meter(), _most_loaded_tree, model.network)
        _trees.clear()
        _trees[key] = tree
        model.restrict("a spanning tree kept closed", z[np.flatnonzero(tree)] == 1)


def _most_loaded_tree(network: Network) -> Array:
    """Return a mask of the most loaded spanning tree. Unrated branches rank last, in the order of their flows."""
    branches = network.branches
    point = cheapest_point(network, Clock())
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
