"""The table `Solution.actions`, from the actions and back."""

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from powerforms.network.actions import Action, Split, from_row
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


def splits_in(solution: Any) -> list[Split]:
    return [Split(**row) for row in as_rows(solution.splits)]
