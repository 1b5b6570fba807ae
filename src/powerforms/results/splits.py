"""Convert between a result with a table of splits and a result on a network with couplers."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.network.actions import Split
from powerforms.network.busbars import Busbars, selected_splits, station_switches, with_couplers, without_couplers
from powerforms.network.data import Network
from powerforms.network.stations import moved_ids
from powerforms.results.actions import splits_in, splits_in_any_state
from powerforms.results.columns import as_rows, from_rows, table
from powerforms.results.solution import Solution

_LISTS_OF_BRANCHES = ("open_branches", "closed_branches", "new_bridges")


def with_splits_for_couplers(solution: Solution, network: Network) -> Solution:
    """Restate a result on a network with couplers or selectors as one on the grid as given, with tables of splits."""
    if solution.objective is None or not network.given.busbars:
        return solution
    lines = int((~station_switches(network)).sum())
    variables = {
        name: value[:lines] if name.split("/")[-1] == "z" else value for name, value in solution.variables.items()
    }
    if network.given.busbars[0].moved is None:
        solution, network = _with_couplers_for_selectors(solution, network)
    couplers = {network.branches.id[each.coupler]: each for each in network.given.busbars}
    taken = as_rows(solution.actions)
    splits = {row["id"]: split_of(couplers[row["id"]]).as_row() for row in taken if row["id"] in couplers}

    def restated(tables: Any) -> dict[str, Any]:
        bus = tables.bus
        for label, each in couplers.items():
            bus = _rows_after(bus, each) if label in tables.open_branches else _rows_as_given(bus, each)
        rows = [row for label, row in splits.items() if label in tables.open_branches]
        return {"bus": bus, "splits": from_rows("splits", rows), **_without_branches(tables, list(couplers))}

    actions = from_rows("actions", [row | splits.get(row["id"], {}) for row in taken])
    return attrs.evolve(_in_every_state(solution, restated), actions=actions, variables=variables)


def with_couplers_for_splits(solution: Solution, network: Network) -> Solution:
    """Restate a result on the network that has a coupler for each of `splits_in_any_state`, in that order."""
    if not (busbars := network.given.busbars):
        return solution
    couplers = [network.branches.id[each.coupler] for each in busbars]
    splits, listing = splits_in_any_state(solution), network.listing

    def restated(tables: Any) -> dict[str, Any]:
        made = splits_in(tables)
        rows = {}  # by the position of a busbar: the row of the result that has its voltage
        for split, each in zip(splits, busbars, strict=True):
            ids = (split.bus, split.new_bus) if split in made else (each.ids_before[1],) * 2
            rows[each.station.at], rows[network.branches.to_bus[each.coupler]] = ids
        bus = tables.bus.reindex([rows.get(at, label) for label, at in zip(listing.id, listing.position, strict=True)])
        closed = [split not in made for split in splits]
        added = table("branch", couplers, [closed, *[[0.0] * len(couplers)] * 5])
        return {
            "bus": bus.set_axis(pd.Index(listing.id.tolist(), name="id")),
            "branch": pd.concat([tables.branch, added]),
            "open_branches": [*tables.open_branches, *added.index[~added.closed]],
            "splits": table("splits"),
        }

    return _in_every_state(solution, restated)


def _with_couplers_for_selectors(solution: Solution, network: Network) -> tuple[Solution, Network]:
    """Return the result on the network that has only a coupler for each of its splits, and that network."""
    branch_tables = [solution.branch, *(state.branch for state in solution.states.values())]
    statuses = [branch.closed.to_numpy(bool) for branch in branch_tables]
    target = with_couplers(without_couplers(network), selected_splits(network, statuses))
    old = {each.station.at: each.coupler for each in network.given.busbars}
    source, renamed = np.r_[np.arange(len(target.buses)), -1], {}
    for each in target.given.busbars:
        source[target.branches.to_bus[each.coupler]] = network.branches.to_bus[old[each.station.at]]
        renamed[network.branches.id[old[each.station.at]]] = target.branches.id[each.coupler]
    dropped = [label for label in network.branches.id[station_switches(network)] if label not in renamed]
    listed = network.listing.position

    def restated(tables: Any) -> dict[str, Any]:
        by_position = tables.bus.set_axis(listed)[listed >= 0].groupby(level=0).first()
        bus = by_position.reindex(source[target.listing.position])
        kept = _without_branches(tables, dropped)
        return {
            "bus": bus.set_axis(pd.Index(target.listing.id.tolist(), name="id")),
            "branch": kept["branch"].rename(index=renamed),
            **{name: [renamed.get(label, label) for label in kept[name]] for name in _LISTS_OF_BRANCHES},
        }

    actions = solution.actions[~solution.actions.index.isin(dropped)].rename(index=renamed)
    return attrs.evolve(_in_every_state(solution, restated), actions=actions), target


def _in_every_state(solution: Solution, restated: Callable[[Any], dict[str, Any]]) -> Solution:
    """Replace some of the result's own tables, and the same ones of each of its states."""
    states = {name: attrs.evolve(tables, **restated(tables)) for name, tables in solution.states.items()}
    return attrs.evolve(solution, **restated(solution), states=states)


def _without_branches(tables: Any, ids: list[Any]) -> dict[str, Any]:
    gone = set(ids)
    lists = {name: [label for label in getattr(tables, name) if label not in gone] for name in _LISTS_OF_BRANCHES}
    return {"branch": _with_plain_index(tables.branch.drop(ids)), **lists}


def _rows_after(bus: pd.DataFrame, busbars: Busbars) -> pd.DataFrame:
    """Drop the rows of the buses that a split does away with."""
    renaming = busbars.renaming
    return bus.drop(renaming.vanished) if renaming else bus


def _rows_as_given(bus: pd.DataFrame, busbars: Busbars) -> pd.DataFrame:
    """Restore the rows of a station whose coupler stays closed."""
    station, renaming = busbars.station, busbars.renaming
    if renaming is None:
        return bus if busbars.buses[1] in station.nodes else bus.drop(busbars.buses[1])
    restored = bus.drop(list({*renaming.after.values()} - {*renaming.before}))
    restored.loc[list(renaming.before)] = np.nan
    restored.loc[list(renaming.live_before)] = bus.loc[busbars.buses[0]].to_numpy()
    return restored


def split_of(busbars: Busbars) -> Split:
    """Return the action that separates these two busbars."""
    station, moved = busbars.station, busbars.moved or ()
    operations = station.operations(moved)
    ids: dict[str, Any] = {"open_switches": operations.opened, "close_switches": operations.closed}
    ids |= moved_ids(station.those(moved))
    return Split(busbars.buses[0], busbars.buses[1], **ids)


def _with_plain_index(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.Index(frame.index.tolist(), name="id"))
