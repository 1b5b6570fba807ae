"""The table `Solution.actions`, from the actions and back."""

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from powerforms.network.actions import Action, Open, ShuntStep, Split, TapStep, from_row
from powerforms.network.data import Network
from powerforms.results.columns import COLUMNS, as_rows, table


def table_of_actions(taken: Iterable[tuple[Action, float, str | None]]) -> pd.DataFrame:
    """From (action, worth, state). One that cannot be undone, or whose worth is not known, comes after the others."""
    rows: list[dict[str, Any]] = [action.as_row() | {"worth": worth, "state": state} for action, worth, state in taken]
    rows.sort(key=lambda row: math.inf if math.isnan(row["worth"]) else -row["worth"])
    columns = [[math.nan if row[key] is None else row[key] for row in rows] for key in COLUMNS["actions"]]
    return table("actions", [row["id"] for row in rows], columns if rows else None)


def actions_in(solution: Any) -> list[Action]:
    """In the order of the table's rows."""
    splits = {split.bus: split for split in splits_in(solution)}
    return [splits[row["id"]] if row["action"] == "split" else from_row(row) for row in as_rows(solution.actions)]


def every_action(network: Network, solution: Any) -> list[Action]:
    """With the moves of taps and shunts. A result of the first release has no table of actions, but its openings."""
    actions = actions_in(solution) or [Open(label) for label in solution.open_branches]
    for tap in as_rows(solution.taps):
        row, position = int(network.branch_mask([tap["id"]]).argmax()), tap["position"]
        actions.append(
            TapStep.at(network, row, tap["ratio"], tap["shift_degree"], None if position is None else int(position))
        )
    return actions + [ShuntStep(row["id"], int(row["step"])) for row in as_rows(solution.shunts)]


def splits_in(solution: Any) -> list[Split]:
    return [Split(**row) for row in as_rows(solution.splits)]
