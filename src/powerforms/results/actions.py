"""The conversion of actions to the table `Solution.actions` and back."""

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from powerforms.network.actions import Action, Open, ShuntStep, Split, TapStep, from_row
from powerforms.network.data import Network
from powerforms.results.columns import as_rows, from_rows


def table_of_actions(taken: Iterable[tuple[Action, float, str | None]]) -> pd.DataFrame:
    """Return the table for triples of action, worth and state, the most valuable first and unknown worths last."""
    rows: list[dict[str, Any]] = [action.as_row() | {"worth": worth, "state": state} for action, worth, state in taken]
    rows.sort(key=lambda row: math.inf if math.isnan(row["worth"]) else -row["worth"])
    return from_rows("actions", rows)


def actions_in(solution: Any) -> list[Action]:
    """Return the switching actions of a result, in the order of its table."""
    splits = {split.bus: split for split in splits_in_any_state(solution)}
    return [splits[row["id"]] if row["action"] == "split" else from_row(row) for row in as_rows(solution.actions)]


def every_action(network: Network, solution: Any) -> list[Action]:
    """Return the switching actions of a result, followed by the moves of its taps and shunts."""
    # A result of the first release has no table of actions, only its open branches.
    actions = actions_in(solution) or [Open(label) for label in solution.open_branches]
    for tap in as_rows(solution.taps):
        row = int(network.branch_mask([tap["id"]]).argmax())
        position = None if tap["position"] is None else int(tap["position"])
        actions.append(TapStep.at(network, row, tap["ratio"], tap["shift_degree"], position))
    return actions + [ShuntStep(row["id"], int(row["step"])) for row in as_rows(solution.shunts)]


def splits_in(solution: Any) -> list[Split]:
    """Return the busbar splits of a result."""
    return [Split(**row) for row in as_rows(solution.splits)]


def splits_in_any_state(solution: Any) -> list[Split]:
    """Return each split that a result makes in any of its periods, once."""
    return list(dict.fromkeys(split for tables in (solution, *solution.states.values()) for split in splits_in(tables)))
