"""The table `Solution.splits`, from the couplers that a plan opens."""

from typing import Any

import attrs
import pandas as pd

from powerforms.network.actions import Split
from powerforms.network.busbars import Busbars
from powerforms.network.data import Network
from powerforms.network.stations import moved_ids
from powerforms.results.columns import COLUMNS, from_rows
from powerforms.results.solution import Solution


def with_splits_for_couplers(solution: Solution, network: Network) -> Solution:
    """From a result on a network with couplers, the result on the grid as given."""
    if solution.objective is None or not (busbars := network.given.busbars):
        return solution
    couplers = {network.branches.id[each.coupler]: each for each in busbars}
    splits = {label: split_of(each) for label, each in couplers.items() if label in solution.open_branches}
    added = [each.buses[1] for label, each in couplers.items() if label not in splits]
    added = [bus for bus in added if not any(bus in each.station.nodes for each in busbars)]
    actions: list[dict[str, Any]] = [
        row | splits[row["id"]].as_row() if row["id"] in splits else row
        for row in solution.actions.reset_index().to_dict("records")
    ]
    rows = [{key: row[key] for key in COLUMNS["splits"]} for row in actions if row["action"] == "split"]
    return attrs.evolve(
        solution,
        splits=pd.DataFrame(rows, columns=COLUMNS["splits"]),
        actions=from_rows("actions", actions),
        bus=solution.bus.drop(added),
        branch=solution.branch.drop(list(couplers)).pipe(_with_plain_index),
        open_branches=[label for label in solution.open_branches if label not in couplers],
        new_bridges=[label for label in solution.new_bridges if label not in couplers],
        variables={
            name: value[: -len(couplers)] if name == "z" else value for name, value in solution.variables.items()
        },
    )


def split_of(busbars: Busbars) -> Split:
    station, moved = busbars.station, busbars.moved or ()
    operations = station.operations(moved)
    ids: dict[str, Any] = {"open_switches": operations.opened, "close_switches": operations.closed}
    ids |= moved_ids(station.those(moved))
    return Split(busbars.buses[0], busbars.buses[1], **ids)


def _with_plain_index(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.Index(frame.index.tolist(), name="id"))
