"""Where each bus stands in a picture."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from powerforms.basics.arrays import Array, reduce_by, with_short_indices
from powerforms.network import graph
from powerforms.network.data import Network

_SCHEMATIC = 300  # buses; up to here all branches are drawn equally long, and every pair of buses counts
_LANDMARKS = 50
_NEIGHBOURS = 30
_SWEEPS = 150
_APART = 0.3  # of its shortest branch: how far a new busbar stands from the old one


def bus_places(network: Network, parent: Array) -> Array:
    """Return x + jy for each bus. `parent` has the bus that each was split from, or else the bus itself."""
    branches = network.branches
    whole = np.flatnonzero(parent == np.arange(len(parent)))
    node = np.searchsorted(whole, parent)
    tail, head = node[branches.from_bus], node[branches.to_bus]
    place = _from_coordinates(network, node, tail, head)
    if place is None:
        place = _by_distances(len(whole), tail, head, _lengths(network))
    place = place[node]
    near, far = _both_ways(branches.from_bus, branches.to_bus)
    for bus in np.flatnonzero(parent != np.arange(len(parent))):
        towards = place[far[near == bus]] - place[bus]
        if len(towards := towards[towards != 0]):
            place[bus] += _APART * abs(towards).min() * np.exp(1j * np.angle((towards / abs(towards)).sum()))
    return place


def _both_ways(tail: Array, head: Array) -> tuple[Array, Array]:
    return np.r_[tail, head], np.r_[head, tail]


def _from_coordinates(network: Network, node: Array, tail: Array, head: Array) -> Array | None:
    """Return the source's coordinates, or None if it has too few. A bus without any goes between its neighbours."""
    listing = network.listing
    near, far = _both_ways(tail, head)
    known = (listing.position >= 0) & np.isfinite(listing.coordinates)
    place = np.full(node.max() + 1, np.nan, complex)
    place[node[listing.position[known]]] = listing.coordinates[known]
    if len(np.unique(place[np.isfinite(place)])) <= len(place) / 2:
        return None
    while (step := np.isnan(place[near]) & np.isfinite(place[far])).any():
        at, group = np.unique(near[step], return_inverse=True)
        place[at] = reduce_by(np.add, group, place[far[step]], len(at), 0j) / np.bincount(group)
    return place if np.isfinite(place).all() else None


def _lengths(network: Network) -> Array:
    """Estimate the relative length of each branch.

    A line's reactance times its charging susceptance grows with the square of its length, at any voltage.
    """
    branches = network.branches
    length = np.sqrt(abs((branches.y_tt - branches.series).imag) / np.maximum(abs(branches.series), 1e-9))
    if len(network.buses) <= _SCHEMATIC or (length > 1e-6).mean() < 0.5:
        return np.ones(len(branches))
    return np.clip(length / np.median(length[length > 1e-6]), 0.35, 12) ** 0.8


def _by_distances(count: int, tail: Array, head: Array, length: Array) -> Array:
    """Place the buses so that distances follow those along the branches, by sparse stress majorisation."""
    if count < 3:
        return np.arange(count).astype(complex)
    roots = graph.rooted_islands(tail, head, np.zeros(count, bool))[1]  # linked only to keep islands in one picture
    tail, head = np.r_[tail, roots[:1].repeat(len(roots) - 1)], np.r_[head, roots[1:]]
    length = np.r_[length, np.full(len(roots) - 1, 3.0)]
    single = np.unique(graph.first_parallel(count, tail, head))  # one of each set of parallel circuits
    links = with_short_indices(sp.csr_array((length[single], (tail[single], head[single])), (count, count)))
    landmarks, rows = [0], list[Array]()
    for _ in range(min(_LANDMARKS, count)):
        rows.append(csgraph.dijkstra(links, directed=False, indices=landmarks[-1]))
        landmarks.append(int(np.min(rows, axis=0).argmax()))
    distances = np.array(rows)
    bus, other, wanted, weight = _pairs(links, np.array(landmarks[:-1]), distances)
    place = _main_directions(distances)
    place *= distances.max() / max(np.ptp(place.real), 1e-9)
    place += np.random.default_rng(0).normal(0, 0.1, (count, 2)) @ [1, 1j]
    averaging = sp.csr_array((weight / np.bincount(bus, weight)[bus], (bus, np.arange(len(bus)))), (count, len(bus)))
    moved = np.zeros(count, complex)
    for _ in range(_SWEEPS):
        anchor = place[other]
        gap = place[bus] - anchor
        moved = 0.8 * moved + averaging @ (anchor + gap * (wanted / np.maximum(abs(gap), 1e-9))) - place
        place = place + 0.8 * moved
    place -= place.mean()
    return place * np.exp(-0.5j * np.angle((place**2).sum()))  # wider than high


def _pairs(links: sp.csr_array, landmarks: Array, distances: Array) -> tuple[Array, Array, Array, Array]:
    """Return the terms of the stress function: two buses, the distance wanted between them, and a weight.

    Each bus is paired with its nearest neighbours, and with the landmarks, which stand for their regions.
    """
    count = distances.shape[1]
    nearest = count if count <= _SCHEMATIC else _NEIGHBOURS
    parts = list[tuple]()
    reach = np.inf if count <= _SCHEMATIC else 8 * np.median(links.data) + links.data.max()
    for rows in np.array_split(np.arange(count), 1 + count // 200):
        found = csgraph.dijkstra(links, directed=False, indices=rows, limit=reach)
        others = np.argpartition(found, nearest - 1, axis=1)[:, :nearest]
        parts.append((rows.repeat(nearest), others.ravel(), np.take_along_axis(found, others, 1).ravel(), 1.0))
    if count > _SCHEMATIC:
        edges = links.tocoo()
        parts.append((*_both_ways(edges.row, edges.col), np.tile(edges.data, 2), 3.0))
        region = np.bincount(distances.argmin(axis=0), minlength=len(landmarks)).repeat(count)
        parts.append(
            (np.tile(np.arange(count), len(landmarks)), landmarks.repeat(count), distances.ravel(), region / 2)
        )
    bus, other, wanted, weight = (
        np.concatenate([np.broadcast_to(part[field], len(part[0])) for part in parts]) for field in range(4)
    )
    kept = (wanted > 0) & np.isfinite(wanted)
    return bus[kept], other[kept], wanted[kept], weight[kept] / wanted[kept] ** 2


def _main_directions(distances: Array) -> Array:
    """Return a first layout as x + jy: the two principal components of the distances from the landmarks."""
    squares = np.square(distances)
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(squares @ squares.T)
    return squares.T @ (vectors[:, -2:] / np.maximum(values[-2:], 1e-9) ** 0.25) @ [1j, 1]
