"""What the report's script draws from, as plain data."""

import base64
import math
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.presentation.answer import amount, branch_in_words
from powerforms.presentation.contents import Contents, Views
from powerforms.presentation.day import day_charts
from powerforms.presentation.scene import Scene, View, called, violated_element
from powerforms.results.columns import as_rows
from powerforms.results.security_summary import remedy_in_words

_LARGEST, _UNKNOWN = 32767, -32768  # of 16 bits
_MEASURES = ("status", "loading_percent", "vm_min_pu", "violation_mva")


def page_data(contents: Contents) -> dict[str, Any]:
    """Return the grid, its views and the charts as plain data for the page's script."""
    charts = [] if contents.result is None else day_charts(contents.result)
    return {
        "grid": _grid(contents.scene),
        "intact": _views(contents.intact),
        "isPlan": contents.plan is not None and contents.plan.ac_feasible,
        "outages": _outages(contents),
        "day": [attrs.asdict(chart, value_serializer=lambda _, __, value: _plain(value)) for chart in charts],
    }


def _grid(scene: Scene) -> dict[str, Any]:
    network, branches, given = scene.network, scene.network.branches, scene.network.given
    size = max(np.ptp(scene.place.real), np.ptp(scene.place.imag)) or 1

    def points(place: Array) -> list:
        place = (place - scene.place.mean()) / size
        if not len(place):
            return []
        return np.stack([place.real, place.imag], axis=-1).round(6).reshape(len(place), -1).tolist()

    at_bus: list[list[str]] = [[] for _ in scene.place]
    for label, at in zip(network.listing.id, network.listing.position, strict=True):
        if at >= 0:
            at_bus[at].append(_named(called("bus", label), given.bus_names.get(label)))
    units: list[list[str]] = [[] for _ in scene.place]
    for label, at in zip(network.generators.id, network.generators.bus, strict=True):
        units[at].append(_named(called("generator", label), given.unit_names.get(label)))
    ends = np.stack([network.buses.id[branches.from_bus], network.buses.id[branches.to_bus]], axis=1)
    return {
        "places": points(scene.place),
        "parent": scene.parent.tolist(),
        "paths": points(scene.paths(True)),
        "givenPaths": points(scene.paths(False)) if (scene.parent != np.arange(len(scene.parent))).any() else None,
        "buses": [called("bus", label) for label in network.buses.id],
        "busNames": [", ".join(names) for names in at_bus],
        "units": [", ".join(names) for names in units],
        "branches": [called("branch", label) for label in branches.id],
        "branchNames": [
            branch_in_words(label, given.names.get(label), network, *given.terminals.get(label, both))
            for label, both in zip(branches.id, ends, strict=True)
        ],
    }


def _named(label: str, name: str | None) -> str:
    return f"{label} ({name})" if name else label


def _views(views: Views) -> dict[str, Any]:
    return {name: _view(view) for name, view in attrs.asdict(views, recurse=False).items() if view is not None}


def _view(view: View) -> dict[str, Any]:
    """Return one view as plain data. What is beyond a limit is listed, so that no rounding decides it."""
    masks = {"open": ~view.closed, "overloaded": view.overloaded, "outside": view.outside}
    return {
        **{name: np.flatnonzero(mask).tolist() for name, mask in masks.items()},
        **{name: _packed(getattr(view, name)) for name in ("loading", "p_mw", "vm")},
        "isPlanned": view.is_planned,
        "marks": [attrs.asdict(mark) for mark in view.marks],
        "remark": view.remark,
    }


def _packed(values: Array) -> dict[str, Any]:
    """Encode values as 16-bit multiples of a step in Base64, so that 200 states of a large grid take a few MB."""
    known = np.isfinite(values)
    step = float(abs(values[known]).max(initial=0)) / _LARGEST or 1.0
    whole = np.where(known, values / step, _UNKNOWN).round().astype("<i2")
    return {"step": step, "whole": base64.b64encode(whole.tobytes()).decode()}


def _outages(contents: Contents) -> list[dict[str, Any]]:
    if contents.outages is None:
        return []
    remedies = contents.remedies
    rows = []
    for row in as_rows(contents.outages):
        label = row["id"]
        cells = {
            name: _plain(row[name])
            for name in (*_MEASURES, "change", *(f"given_{each}" for each in _MEASURES))
            if name in row
        }
        cells |= {"lost": contents.lost[label], "fault": _fault(row)}
        if label in remedies:
            clears = "in part" if remedies[label].get("status") == "remains" else "yes"
            cells |= {"remedy": remedy_in_words(remedies[label]), "remedied": clears}
        if label in contents.after_outage:
            cells["views"] = _views(contents.after_outage[label])
        rows.append(cells)
    return rows


def _fault(row: dict[str, Any]) -> str:
    """Describe what a contingency does: the load that it cuts off, and its worst violation."""
    parts = [f"{amount(row['cut_off_mw'])} MW cut off"] if row["cut_off_mw"] else []
    if row["limits_broken"]:
        more = f", and {row['limits_broken'] - 1:.0f} more" if row["limits_broken"] > 1 else ""
        parts.append(broken_limit(row) + more)
    return "; ".join(parts)


def broken_limit(row: dict[str, Any]) -> str:
    """Describe a row of violations, such as "branch 3: 120.0 > 100.0 MVA"."""
    value, allowed = row["value"], row["allowed"]
    usual_digits = 3 if row["unit"] == "pu" else 1
    digits_that_differ = -math.floor(math.log10(abs(value - allowed) or 1))
    digits = min(max(usual_digits, digits_that_differ), 6)
    element = violated_element(row["limit"], row["element"])
    return f"{element}: {value:.{digits}f} {'>' if value > allowed else '<'} {allowed:.{digits}f} {row['unit']}"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [_plain(entry) for entry in value.tolist()]
    if isinstance(value, float):
        return round(value, 6) if math.isfinite(value) else None
    return value
