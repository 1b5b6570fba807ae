"""The tables of a `Solution` as DataFrames and as rows of plain data, by the columns in `results.schema`."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from powerforms.results.schema import TABLES, Column, IfAbsent

COLUMNS = {name: [column.name for column in key.columns] for name, key in TABLES.items()}


def table(name: str, ids: Any = (), columns: Any = None) -> pd.DataFrame:
    """Return the result's table `name`, with these ids and the values of each column. Without them it is empty."""
    if columns is None and not len(ids):
        return _empty_table(name).copy()
    return _new_table(name, ids, columns)


@functools.cache
def _empty_table(name: str) -> pd.DataFrame:
    """Return a table to copy. Most tables are empty, and pandas copies one ten times as fast as it makes one."""
    return _new_table(name, (), None)


def _new_table(name: str, ids: Any, columns: Any) -> pd.DataFrame:
    key = TABLES[name]
    data = None
    if columns is not None:
        data = {
            column.name: np.array(values, object) if column.holds_ids else values
            for column, values in zip(key.columns, columns, strict=True)
        }
    index = None if key.index is None else pd.Index(list(ids), name="id")
    return pd.DataFrame(data, index=index, columns=COLUMNS[name])


def as_rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a dict for each row, with its id if it has one. A missing value becomes None."""
    if frame.index.name:
        frame = frame.reset_index()
    rows = frame.to_dict("records")
    # For a cell that holds a list, `pd.isna` returns an array.
    return [{key: None if pd.isna(value) is True else value for key, value in row.items()} for row in rows]


def from_rows(name: str, rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Return the result's table `name` from its rows, which may lack the columns that have a default."""
    if not rows:
        return table(name)
    key = TABLES[name]
    values = [[_cell(row, column) for row in rows] for column in key.columns]
    ids = () if key.index is None else [row["id"] for row in rows]
    omitted = [column.name for column in key.columns if column.default is IfAbsent.OMIT and column.name not in rows[0]]
    return table(name, ids, values).drop(columns=omitted)


def _cell(row: Mapping[str, Any], column: Column) -> Any:
    """Return the row's value in this column, with NaN for None. Raise KeyError if a required one is absent."""
    if column.name in row or column.default is IfAbsent.REFUSE:
        value = row[column.name]
    elif column.default is IfAbsent.OMIT:
        value = None
    else:
        value = copy.copy(column.default)
    return math.nan if value is None else value
