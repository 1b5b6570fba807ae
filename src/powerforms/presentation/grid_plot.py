"""The grid with its loading, before and after switching."""

from typing import Any

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.errors import import_extra
from powerforms.network.actions import bare
from powerforms.network.data import Network
from powerforms.presentation.figure import drawing
from powerforms.presentation.labels import Label, add_labels
from powerforms.presentation.scene import AT_LIMIT, Scene, View, called
from powerforms.results.solution import Solution
from powerforms.results.wording import number

_NUMBERED = 60  # buses; more numbers than this would hide the grid
_MOST_LABELS = 40
_MOST_VOLTAGES = 6
_BINDING = 1e-4  # pu
_COLOURS = {"open": "crimson", "close": "#0077b6", "split": "darkviolet", "tap": "saddlebrown", "limit": "#b35900"}
_SYMBOLS = {
    "split": ("Split", "D"),
    "tap": ("Tap moved", "h"),
    "shunt": ("Shunt switched", "p"),
    "device": ("Device", "^"),
}


def draw_plan(network: Network, solution: Solution, before: Solution | None, path: PathLike | None) -> Any:
    """Draw the grid with a plan, beside the result `before` if there is one, and return the figure."""
    scene = Scene.of(network, solution)
    marks = scene.marks_of_plan(solution)
    counts = {"opened": len(solution.open_branches), "closed": len(solution.closed_branches)}
    for kind, done in (("split", "split"), ("tap", "retapped"), ("shunt", "shunts switched")):
        counts[done] = sum(mark.kind == kind for mark in marks)
    given = "All closed" if network.closed_as_given.all() else "As given"
    planned = ", ".join(f"{count} {done}" for done, count in counts.items() if count) or given
    views = [(planned, solution, scene.view(solution, True, marks))]
    if before is not None:
        if before.security == "none" and solution.security not in ("none", "meshed"):
            given += ", without security"
        views.insert(0, (given, before, scene.view(before, False)))
    with drawing(path, 1 + 6 * len(views), 6.3) as figure:
        panels = figure.subplots(1, len(views), squeeze=False)[0]
        for panel, (title, result, view) in zip(panels, views, strict=True):
            colours = _draw_branches(panel, scene, view, result)
            _draw_buses(panel, scene, view)
            panel.set_title(f"{title}: {_objective_in_words(result)}")
        figure.colorbar(colours, ax=panels, shrink=0.7, label="Loading (% of the limit); grey: no limit")
        entries = {
            name: handle for panel in panels for handle, name in zip(*panel.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=4 * len(views), frameon=False)
        period = f", period {solution.periods.index[0]}" if len(solution.periods) else ""
        figure.suptitle(network.name + period)
        for panel, (_, _, view) in zip(panels, views, strict=True):
            _label(figure, panel, scene, view)
    return figure


def _objective_in_words(result: Solution) -> str:
    if result.objective is None:
        return "no solution"
    return f"objective {number(result.objective)}" + ("" if result.ac_feasible else " (not AC)")


def _size(scene: Scene) -> float:
    """Return the scale of lines and symbols, which shrinks as the grid grows."""
    return float(np.clip(14 / np.sqrt(len(scene.place)), 0.35, 2.6))


def _draw_branches(panel: Any, scene: Scene, view: View, result: Solution) -> Any:
    """Draw the branches in the colours of their loading, and return the collection for the colour bar."""
    lines = import_extra("matplotlib.collections", "plot").LineCollection
    size = _size(scene)
    points = scene.paths(view.is_planned)
    network, closed = scene.network, view.closed
    paths = np.stack([points.real, points.imag], axis=2)
    opened = network.branch_mask(result.open_branches)
    newly_closed = network.branch_mask(result.closed_branches)
    shades = import_extra("matplotlib", "plot").colormaps["viridis_r"].with_extremes(bad="0.7")
    loading = np.ma.masked_invalid(view.loading[closed])
    colours = lines(paths[closed], array=loading, cmap=shades, clim=(0, 100), linewidths=1.2 * size)
    panel.add_collection(colours)
    halo = {"linewidths": 3 + 2.5 * size, "zorder": 1}
    for label, marked, style in (
        ("At its limit", view.loading > AT_LIMIT, {"colors": "orange", **halo}),
        ("Opened", opened, {"colors": "crimson", "linewidths": max(size, 1.4), "linestyles": (0, (2, 1.2))}),
        ("Left open", ~closed & ~opened, {"colors": "0.6", "linewidths": 0.6 * size, "linestyles": ":"}),
        ("Closed", newly_closed, {"colors": "deepskyblue", **halo}),
    ):
        if marked.any():
            panel.add_collection(lines(paths[marked], label=label, **style))
    bridges = points[network.branch_mask([] if result.radial else result.new_bridges), 1]
    _scatter(panel, bridges, "Islanding risk", s=6 + 9 * size**2, c="magenta", marker="d", zorder=4)
    return colours


def _draw_buses(panel: Any, scene: Scene, view: View) -> None:
    generators, place = scene.network.generators, scene.place
    size = _size(scene)
    shown = _shown(scene, view)
    at = generators.bus[generators.p_max > 0]
    supplying = np.isin(np.arange(len(place)), at if view.is_planned else scene.parent[at])
    _scatter(panel, place[shown & ~supplying], "Bus", s=5 * size**2, c="0.25")
    style = {"c": "white", "marker": "s", "edgecolors": "0.1", "linewidths": min(0.7, size)}
    _scatter(panel, place[supplying], "Generator", s=10 * size**2, **style)
    ring = {"c": "none", "edgecolors": _COLOURS["limit"], "linewidths": min(1.2, 1.5 * size)}
    _scatter(panel, place[_at_voltage_limit(scene, view)], "Voltage at its limit", s=8 + 26 * size**2, **ring)
    for kind, (label, marker) in _SYMBOLS.items():
        places = np.array([_place_of(scene, mark) for mark in view.marks if mark.kind == kind], complex)
        colour = _COLOURS.get(kind, "crimson")
        _scatter(panel, places, label, s=20 + 10 * size**2, c=colour, marker=marker, zorder=4)
    panel.update_datalim(np.c_[place.real, place.imag])
    panel.margins(0.08)
    panel.set_aspect("equal", "datalim")
    panel.set_axis_off()


def _scatter(panel: Any, places: Array, label: str, **style: Any) -> None:
    if len(places):
        panel.scatter(places.real, places.imag, label=label, **{"zorder": 3, "linewidths": 0} | style)


def _shown(scene: Scene, view: View) -> Array:
    """Return a mask of the buses to draw. A new busbar does not exist before the plan."""
    return (scene.parent == np.arange(len(scene.parent))) | view.is_planned


def _at_voltage_limit(scene: Scene, view: View) -> Array:
    """Return the buses at a voltage limit, those at the lower one first. A fixed voltage does not count."""
    buses = scene.network.buses
    free = buses.vm_min < buses.vm_max - 2 * _BINDING
    low, high = view.vm < buses.vm_min + _BINDING, view.vm > buses.vm_max - _BINDING
    return np.r_[np.flatnonzero(free & low), np.flatnonzero(free & high)]


def _place_of(scene: Scene, mark: Any) -> complex:
    return scene.place[mark.bus] if mark.branch is None else scene.paths(True)[mark.branch, 1]


def _label(figure: Any, panel: Any, scene: Scene, view: View) -> None:
    """Label the actions, then the binding limits, and then the buses, as far as there is room."""
    network, place = scene.network, scene.place
    paths = scene.paths(view.is_planned)
    limit = _COLOURS["limit"]
    labels = [Label(mark.text, _place_of(scene, mark), _COLOURS.get(mark.kind, "crimson")) for mark in view.marks]
    labels += [
        Label(f"{called('branch', network.branches.id[row])}: {view.loading[row]:.0f}%", paths[row, 1], limit)
        for row in np.argsort(-view.loading, kind="stable")[: (view.loading > AT_LIMIT).sum()]
    ]
    binding = _at_voltage_limit(scene, view)
    named = binding[: max(0, min(_MOST_VOLTAGES, _MOST_LABELS - len(labels)))]
    labels += [Label(f"{called('bus', network.buses.id[at])}: {view.vm[at]:.3f} pu", place[at], limit) for at in named]
    numbered = np.setdiff1d(np.flatnonzero(_shown(scene, view) & scene.listed & (len(place) <= _NUMBERED)), named)
    numbers = [Label(bare(network.buses.id[at]), place[at], is_minor=True) for at in numbered]
    share = np.linspace(0, 1, 12 if len(paths) < 1000 else 2)[:, None, None]
    crowd = (paths[:, :2] * share + paths[:, 1:] * (1 - share)).ravel()
    without_room = add_labels(figure, panel, labels[:_MOST_LABELS] + numbers, crowd)
    left_out = without_room + len(labels[_MOST_LABELS:]) + len(binding) - len(named)
    if left_out:
        words = f"{left_out} more marked without a label"
        panel.text(0.5, 0, words, transform=panel.transAxes, ha="center", va="top", fontsize=7, color="0.4")
