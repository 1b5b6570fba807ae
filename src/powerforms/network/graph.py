"""Connectivity of a multigraph given as arrays of edge ends."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from powerforms.arrays import Array


def islands(nodes: int, tail: Array, head: Array) -> tuple[int, Array]:
    """The number of connected components, and each node's component."""
    return csgraph.connected_components(sp.coo_array((np.ones(len(tail)), (tail, head)), (nodes, nodes)), False)


def simple_graph(tail: Array, head: Array) -> nx.Graph:
    """The graph without parallel edges and loops."""
    return nx.Graph((i, j) for i, j in zip(tail.tolist(), head.tolist(), strict=True) if i != j)


def first_parallel(nodes: int, tail: Array, head: Array) -> Array:
    """For each edge, the first edge that joins the same two nodes."""
    key = np.minimum(tail, head) * nodes + np.maximum(tail, head)
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return first[group]


def bridges(nodes: int, tail: Array, head: Array) -> Array:
    """True at each edge whose removal would split an island."""
    blocks = nx.biconnected_components(simple_graph(tail, head))
    cut = [min(block) * nodes + max(block) for block in blocks if len(block) == 2]
    first = first_parallel(nodes, tail, head)
    return np.isin(np.minimum(tail, head) * nodes + np.maximum(tail, head), cut) & (np.bincount(first)[first] == 1)


def spanning_forest(nodes: int, tail: Array, head: Array, weight: Array) -> Array:
    """True at the edges of a spanning forest of the greatest weight."""
    order = np.argsort(-weight, kind="stable")
    low, high = np.minimum(tail, head)[order], np.maximum(tail, head)[order]
    _, first = np.unique(low * nodes + high, return_index=True)
    ranks = sp.csr_array((first + 1.0, (low[first], high[first])), (nodes, nodes))
    mask = np.zeros(len(tail), bool)
    mask[order[csgraph.minimum_spanning_tree(ranks).data.astype(int) - 1]] = True
    return mask


def potentials(nodes: int, tail: Array, head: Array, drop: Array, roots: Array) -> Array:
    """Node values with `value[tail] - value[head] == drop` along a breadth-first tree, zero at one root an island."""
    top = np.full(len(roots), nodes)
    graph = sp.csr_array((np.ones(len(tail) + len(roots)), (np.r_[tail, top], np.r_[head, roots])), (nodes + 1,) * 2)
    order, parent = csgraph.breadth_first_order(graph, nodes, directed=False)
    step = np.zeros(nodes + 1)
    down, up = parent[head] == tail, parent[tail] == head
    step[head[down]], step[tail[up]] = -drop[down], drop[up]
    for node in order[1:].tolist():
        step[node] += step[parent[node]]
    return step[:nodes]


def short_cycles(tail: Array, head: Array, length: int) -> tuple[Array, Array]:
    """Every simple cycle of this length, as its nodes and as the first edge from each node to the next."""
    edge: dict[tuple[int, int], int] = {}
    for number, (i, j) in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
        edge[j, i] = edge.setdefault((i, j), number)
    grid = nx.k_core(simple_graph(tail, head), 2)
    paths = [[start] for start in grid]
    for _ in range(length - 1):  # from the least node of the cycle
        paths = [[*path, node] for path in paths for node in grid[path[-1]] if node > path[0] and node not in path]
    cycles = [path for path in paths if path[1] < path[-1] and (path[-1], path[0]) in edge]
    edges = [[edge[ends] for ends in zip(cycle, [*cycle[1:], cycle[0]], strict=True)] for cycle in cycles]
    return np.array(cycles, int).reshape(-1, length), np.array(edges, int).reshape(-1, length)
