"""Connectivity of a multigraph given as arrays of edge ends."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from powerforms.basics.arrays import Array, reduce_by, with_short_indices

_SMALL = 500  # nodes and edges; below this, plain Python is done before SciPy has checked its input


def islands(nodes: int, tail: Array, head: Array) -> tuple[int, Array]:
    """Return the number of connected components, and the component of each node."""
    if nodes + len(tail) < _SMALL:
        island = Forest(nodes, tail, head).island
        return int(island.max(initial=-1)) + 1, island
    return csgraph.connected_components(sp.coo_array((np.ones(len(tail)), (tail, head)), (nodes, nodes)), False)


def simple_graph(tail: Array, head: Array) -> nx.Graph:
    """Return the graph without parallel edges and self-loops."""
    return nx.Graph((i, j) for i, j in zip(tail.tolist(), head.tolist(), strict=True) if i != j)


def chordal_cliques(tail: Array, head: Array, joined: Iterable[tuple[int, int]] = ()) -> list[list[int]]:
    """Return the maximal cliques of three or more nodes in a chordal extension that also has the edges `joined`."""
    core = nx.k_core(simple_graph(tail, head), 2)
    if not core:
        return []
    core.add_edges_from(joined)
    _, tree = nx.approximation.treewidth_min_degree(core)
    return [sorted(bag) for bag in tree if len(bag) > 2 and not any(bag < other for other in tree[bag])]


def first_parallel(nodes: int, tail: Array, head: Array) -> Array:
    """Return, for each edge, the first edge that joins the same two nodes."""
    key = np.minimum(tail, head) * nodes + np.maximum(tail, head)
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return first[group]


def rooted_islands(tail: Array, head: Array, preferred: Array) -> tuple[Array, Array]:
    """Return the component of each node, and the first node of each component, a `preferred` one if it has any."""
    _, island = islands(len(preferred), tail, head)
    order = np.argsort(~preferred, kind="stable")
    return island, order[np.unique(island[order], return_index=True)[1]]


class Forest:
    """A breadth-first spanning forest. `edge` joins each node to its `parent`; both are -1 at a root."""

    def __init__(self, nodes: int, tail: Array, head: Array, preferred: Array | None = None) -> None:
        links: list[list[tuple[int, int]]] = [[] for _ in range(nodes)]
        for number, (i, j) in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
            links[i].append((j, number))
            links[j].append((i, number))
        island, parent, edge, order, count = [-1] * nodes, [-1] * nodes, [-1] * nodes, list[int](), 0
        for root in (*(() if preferred is None else np.flatnonzero(preferred).tolist()), *range(nodes)):
            if island[root] >= 0:
                continue
            island[root], queue = count, [root]
            for node in queue:
                for other, number in links[node]:
                    if island[other] < 0:
                        island[other], parent[other], edge[other] = count, node, number
                        queue.append(other)
            order += queue
            count += 1
        self.island, self.parent, self.edge, self.order = (
            np.array(part, int) for part in (island, parent, edge, order)
        )

    def gathered(self, values: Array, combine: Callable[[Any, Any], Any] = operator.add) -> Array:
        """Return, for each node, the combined values of its subtree."""
        totals, parent = [*values.tolist(), 0], self.parent.tolist()
        for node in self.order[::-1].tolist():
            totals[parent[node]] = combine(totals[parent[node]], totals[node])
        return np.array(totals[:-1], values.dtype)


def cut_labels(nodes: int, tail: Array, head: Array) -> Array:
    """Return edge labels that are zero at bridges, and equal at two other edges whose joint loss splits an island.

    Each edge outside a spanning forest has 63 random bits, which are added modulo 2 around its cycle. Every cut then
    sums to zero, and any other set of edges does so with a chance of 1e-19. This is the cycle space sampling of
    Pritchard and Thurimella.
    """
    forest, labels = Forest(nodes, tail, head), _random_labels(len(tail)).copy()
    below = np.flatnonzero(forest.edge >= 0)
    labels[forest.edge[below]] = 0
    at_node = reduce_by(np.bitwise_xor, np.r_[tail, head], np.r_[labels, labels], nodes, 0)
    labels[forest.edge[below]] = forest.gathered(at_node, operator.xor)[below]
    return labels


@functools.lru_cache(maxsize=64)
def _random_labels(count: int) -> Array:
    return np.random.default_rng(0).integers(1, 2**63, count)


def bridges(nodes: int, tail: Array, head: Array) -> Array:
    """Return a mask of the edges whose removal would split an island."""
    return cut_labels(nodes, tail, head) == 0


def spanning_forest(nodes: int, tail: Array, head: Array, weight: Array) -> Array:
    """Return a mask of the edges of a maximum-weight spanning forest."""
    order = np.argsort(-weight, kind="stable")
    low, high = np.minimum(tail, head)[order], np.maximum(tail, head)[order]
    _, first = np.unique(low * nodes + high, return_index=True)
    ranks = sp.csr_array((first + 1.0, (low[first], high[first])), (nodes, nodes))
    mask = np.zeros(len(tail), bool)
    mask[order[csgraph.minimum_spanning_tree(with_short_indices(ranks)).data.astype(int) - 1]] = True
    return mask


def potentials(nodes: int, tail: Array, head: Array, drop: Array, roots: Array) -> Array:
    """Return node values with `value[tail] - value[head] == drop` along a breadth-first tree.

    The value is zero at the `roots`, of which each island has one.
    """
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
    """Return every simple cycle of this length, as its nodes and as the first edge from each node to the next."""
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
