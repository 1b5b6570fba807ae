"""The table `Solution.splits`, from the couplers that a plan opens."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.network.actions import Split
from powerforms.network.busbars import Busbars
from powerforms.network.data import Network
from powerforms.network.stations import moved_ids
from powerforms.results.columns import COLUMNS, from_rows
from powerforms.results.solution import Solution


def with_splits_for_couplers(solution: Solution, network: Network) -> Solution:
    """Restate a result on a network with bus couplers as one on the grid as given, with a table of splits."""
    if solution.objective is None or not (busbars := network.given.busbars):
        return solution
    couplers = {network.branches.id[each.coupler]: each for each in busbars}
    splits = {label: split_of(each) for label, each in couplers.items() if label in solution.open_branches}
    bus = solution.bus
    for label, each in couplers.items():
        bus = _rows_after(bus, each) if label in splits else _rows_as_given(bus, each)
    actions: list[dict[str, Any]] = [
        row | splits[row["id"]].as_row() if row["id"] in splits else row
        for row in solution.actions.reset_index().to_dict("records")
    ]
    rows = [{key: row[key] for key in COLUMNS["splits"]} for row in actions if row["action"] == "split"]
    return attrs.evolve(
        solution,
        splits=pd.DataFrame(rows, columns=COLUMNS["splits"]),
        actions=from_rows("actions", actions),
        bus=bus,
        branch=solution.branch.drop(list(couplers)).pipe(_with_plain_index),
        open_branches=[label for label in solution.open_branches if label not in couplers],
        new_bridges=[label for label in solution.new_bridges if label not in couplers],
        variables={
            name: value[: -len(couplers)] if name == "z" else value for name, value in solution.variables.items()
        },
    )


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
