"""Read the columns of a pandapower net's tables into arrays that are safe to change."""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError

BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


def marked(table: pd.DataFrame, column: str, default: bool = False) -> Array:
    """Return a column of flags, with `default` where it is absent or NaN."""
    if column not in table:
        return np.full(len(table), default)
    values = table[column].to_numpy()
    if values.dtype == bool:
        return values.copy()
    return np.array([default if pd.isna(value) else bool(value) for value in values], bool)


def numbers(net: Any, table: str, column: str, default: float = np.nan) -> Array:
    """Return a column as floats, with `default` where it is absent or NaN."""
    if column not in net[table]:
        return np.full(len(net[table]), default)
    stated = net[table][column]
    values = stated.to_numpy()
    if values.dtype.kind not in "biuf":
        parsed = pd.to_numeric(stated, errors="coerce")
        refuse(table, stated.index, parsed.isna() & stated.notna(), f"{column} is not a number")
        values = parsed.to_numpy(float, na_value=np.nan)
    values = values.astype(float)
    return np.where(np.isnan(values), default, values)


def lenient_numbers(net: Any, table: str, column: str, default: float = 0.0) -> Array:
    """Return a column as `numbers` does, but with `default` also for a cell that is not a number.

    This is for columns that few studies need.
    """
    if column not in net[table]:
        return np.full(len(net[table]), default)
    values = np.asarray(pd.to_numeric(net[table][column].to_numpy(), errors="coerce"), float)
    return np.where(np.isnan(values), default, values)


def in_use(net: Any, table: str) -> Array:
    """Return a mask of the elements that are in service, at buses that are in service."""
    used = marked(net[table], "in_service", True)
    if used.any():
        dead = net.bus.index.to_numpy()[~marked(net.bus, "in_service", True)]
        for column in BUS_COLUMNS:
            if column in net[table]:
                used &= ~np.isin(net[table][column].to_numpy(), dead)
    return used


def refuse(table: str, index: pd.Index, where: Array, cause: str) -> None:
    """Raise an error that names the first element for which `where` is true, if there is one."""
    for row in np.flatnonzero(np.asarray(where, bool))[:1]:
        raise InputError(f"{table}:{index[row]}: {cause}")
