"""The grid with its loading, before and after switching."""

from typing import Any

import networkx as nx
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.errors import import_extra
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.presentation.figure import drawing
from powerforms.results.solution import Solution
from powerforms.results.summary import number

_LABELLED = 60  # buses; more labels than this would hide the grid
_AT_LIMIT = 99.9  # per cent


def draw_plan(network: Network, solution: Solution, before: Solution | None, path: PathLike | None) -> Any:
    counts = {"opened": len(solution.open_branches), "closed": len(solution.closed_branches)}
    given = "All closed" if network.closed_as_given.all() else "As given"
    views = [(", ".join(f"{count} {done}" for done, count in counts.items() if count) or given, solution)]
    if before is not None:
        views.insert(0, (given, before))
    with drawing(path, 1 + 6 * len(views), 6.3) as figure:
        place = _layout(network)
        panels = figure.subplots(1, len(views), squeeze=False)[0]
        for panel, (title, view) in zip(panels, views, strict=True):
            colours = _draw(panel, network, view, place)
            value = "no solution" if view.objective is None else f"objective {number(view.objective)}"
            panel.set_title(f"{title}: {value}{'' if view.ac_feasible or view.objective is None else ' (not AC)'}")
        figure.colorbar(colours, ax=panels, shrink=0.7, label="Loading (% of the limit); grey: no limit")
        figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
        figure.suptitle(network.name)
    return figure


def _draw(panel: Any, network: Network, solution: Solution, place: Array) -> Any:
    lines = import_extra("matplotlib.collections", "plot").LineCollection
    branches, size = network.branches, float(np.clip(14 / np.sqrt(len(place)), 0.35, 2.6))
    tail, head = place[branches.from_bus], place[branches.to_bus]
    first = graph.first_parallel(len(place), branches.from_bus, branches.to_bus)
    bend = 0.1j * (head[first] - tail[first]) * (first != np.arange(len(first)))  # parallel circuits bow apart
    points = np.stack([tail, (tail + head) / 2 + bend, head], axis=1)
    paths = np.stack([points.real, points.imag], axis=2)
    loading = solution.branch.loading_percent.reindex(branches.id).to_numpy(float)
    opened, newly = network.branch_mask(solution.open_branches), network.branch_mask(solution.closed_branches)
    closed = (network.closed_as_given | newly) & ~opened
    shades = import_extra("matplotlib", "plot").colormaps["viridis_r"].with_extremes(bad="0.7")
    panel.add_collection(
        lines(paths[loading > _AT_LIMIT], colors="orange", linewidths=3 + 2.5 * size, label="At its limit")
    )
    colours = lines(
        paths[closed], array=np.ma.masked_invalid(loading[closed]), cmap=shades, clim=(0, 100), linewidths=1.2 * size
    )
    panel.add_collection(colours)
    for label, marked, style in (
        ("Opened", opened, {"colors": "crimson", "linewidths": max(size, 1.4), "linestyles": (0, (2, 1.2))}),
        ("Left open", ~closed & ~opened, {"colors": "0.6", "linewidths": 0.6 * size, "linestyles": ":"}),
        ("Closed", newly, {"colors": "deepskyblue", "linewidths": 3 + 2.5 * size, "zorder": 1}),
    ):
        if marked.any():
            panel.add_collection(lines(paths[marked], label=label, **style))
    if solution.new_bridges:
        middle = points[network.branch_mask(solution.new_bridges), 1]
        panel.scatter(
            middle.real, middle.imag, 6 + 9 * size**2, "magenta", marker="D", zorder=4, linewidths=0, label="New bridge"
        )
    supplying = np.isin(np.arange(len(place)), network.generators.bus[network.generators.p_max > 0])
    panel.scatter(
        place[~supplying].real, place[~supplying].imag, 5 * size**2, "0.25", zorder=3, linewidths=0, label="Bus"
    )
    panel.scatter(
        place[supplying].real,
        place[supplying].imag,
        10 * size**2,
        "white",
        marker="s",
        edgecolors="0.1",
        linewidths=0.7,
        zorder=3,
        label="Generator",
    )
    if len(solution.devices):
        placed = place[np.isin(network.buses.id, solution.devices.index)]
        panel.scatter(
            placed.real, placed.imag, 25 * size**2, "crimson", marker="^", zorder=4, linewidths=0, label="Device"
        )
    if len(place) <= _LABELLED:
        for label, at in zip(network.buses.id, place, strict=True):
            text = "" if str(label).startswith("inner") else str(label).removeprefix("bus:")
            panel.annotate(text, (at.real, at.imag), (5, 5), textcoords="offset points", fontsize=8)
    panel.set_aspect("equal", "datalim")
    panel.set_axis_off()
    return colours


def _layout(network: Network) -> Array:
    """x + jy for each bus. One without coordinates goes to the mean of its neighbours."""
    listing, branches, count = network.listing, network.branches, len(network.buses)
    known = (listing.position >= 0) & np.isfinite(listing.coordinates)
    place = np.full(count, np.nan, complex)
    place[listing.position[known]] = listing.coordinates[known]
    near, far = np.r_[branches.from_bus, branches.to_bus], np.r_[branches.to_bus, branches.from_bus]
    if len(np.unique(place[np.isfinite(place)])) > count / 2:
        while (step := np.isnan(place[near]) & np.isfinite(place[far])).any():
            at, group = np.unique(near[step], return_inverse=True)
            known = place[far[step]]
            place[at] = (np.bincount(group, known.real) + 1j * np.bincount(group, known.imag)) / np.bincount(group)
        if np.isfinite(place).all():
            return place
    grid = graph.simple_graph(branches.from_bus, branches.to_bus)
    grid.add_nodes_from(range(count))
    roots = [min(island) for island in nx.connected_components(grid)]
    grid.add_edges_from((roots[0], root) for root in roots[1:])  # only to keep the islands in one picture
    layout = _by_landmarks(grid)
    if 2 < count <= 600:
        layout = nx.kamada_kawai_layout(grid, pos=layout)
    return np.array([complex(*layout[bus]) for bus in range(count)])


def _by_landmarks(grid: nx.Graph) -> dict[int, Array]:
    """The two main directions of the buses' distances from a few far-flung ones. It takes linear time."""
    distances, landmark = [], 0
    for _ in range(max(2, min(30, len(grid)))):
        steps = nx.single_source_shortest_path_length(grid, landmark)
        distances.append([steps[bus] for bus in range(len(grid))])
        landmark = int(np.min(distances, axis=0).argmax())
    squares = np.square(distances, dtype=float)
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    points = squares.T @ np.linalg.eigh(squares @ squares.T)[1][:, -2:]
    points = points / max(abs(points).max(), 1e-9) + np.random.default_rng(0).normal(0, 0.01, points.shape)
    return dict(enumerate(points))
