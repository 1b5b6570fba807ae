"""SimBench's profiles: factors on the powers of a net's elements, with a clock of their own."""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats.period_times import TimeColumn, read_times

Series = dict[tuple[str, int], dict[str, pd.Series]]  # by table and index, then by column of that table


def simbench_tables(net: Any) -> list[pd.DataFrame]:
    """Return the net's tables of SimBench profiles that have rows."""
    profiles = net.get("profiles")
    return [table for table in profiles.values() if len(table)] if isinstance(profiles, dict) else []


def simbench_series(net: Any, steps: list[int] | None) -> Series:
    """Return the powers at these time steps, by time. The times run on evenly where SimBench's clock changes."""
    series, tables = Series(), simbench_tables(net)
    if not tables:
        return series
    if len({len(table) for table in tables}) > 1:
        raise InputError("the tables of net.profiles have different numbers of time steps")
    try:
        rows = np.arange(len(tables[0]))[slice(None) if steps is None else steps]
    except IndexError:
        raise InputError(f"the profiles have the time steps 0 to {len(tables[0]) - 1}") from None
    first = int(rows[0]) if len(rows) else 0
    start, hours = _clock(tables[0], first)
    times = start + pd.Timedelta(hours=hours) * pd.Index(rows - first)
    factors = {name: values.to_numpy()[rows] for table in tables for name, values in table.items() if name != "time"}
    for table, index, variable, name in simbench_assignments(net):
        if name not in factors:
            raise InputError(f"{table}:{index}: the net has no profile {name}")
        series.setdefault((table, index), {})[variable] = pd.Series(
            net[table].at[index, variable] * factors[name], times
        )
    return series


def simbench_assignments(net: Any) -> list[tuple[str, int, str, str]]:
    """Return the table, the index, the column and the name of the profile for each power that has one."""
    found = []
    for table in ("load", "sgen", "gen", "storage"):
        endings = {"p_mw": "_pload", "q_mvar": "_qload"} if table == "load" else {"p_mw": ""}
        for index, name in net[table].get("profile", pd.Series()).dropna().items():
            found += [(table, index, variable, f"{name}{ending}") for variable, ending in endings.items()]
    return found


def simbench_step_hours(net: Any) -> float:
    """Return the length of one time step of the net's SimBench profiles."""
    return _clock(simbench_tables(net)[0], 0)[1]


def counts_simbench_steps(net: Any, indexes: list[pd.Index], series: Series) -> bool:
    """Return whether the controllers, whose data has these `indexes` and gives these `series`, count SimBench's steps.

    They do if they have one row for each step, as after `simbench.apply_const_controllers`. A part of the year is
    recognised by its values, which tells it apart from data that was resampled and numbered anew.
    """
    tables = simbench_tables(net)
    every_step = pd.RangeIndex(len(tables[0]))
    if any(index.equals(every_step) for index in indexes):
        return True
    factors = {name: table[name] for table in tables for name in table}
    for table, index, variable, name in simbench_assignments(net):
        values = series.get((table, index), {}).get(variable)
        if values is not None and name in factors and values.index.isin(every_step).all():
            own = factors[name].to_numpy(float)[values.index.to_numpy(int)]
            if np.ptp(own) > 0 and _is_multiple(values.to_numpy(), own):
                return True
    return False


def _is_multiple(values: Array, factors: Array) -> bool:
    scale = values @ factors / (factors @ factors)
    return bool(scale != 0 and np.allclose(values, scale * factors, rtol=1e-6, atol=0))


def _clock(table: pd.DataFrame, row: int) -> tuple[pd.Timestamp, float]:
    """Return the time of this row, and the hours between the first two rows."""
    if "time" not in table or len(table) < 2:
        raise InputError("the tables of net.profiles need a column 'time' with at least two rows")
    first, second, own = map(str, table.time.iloc[[0, 1, row]])
    hours = read_times([TimeColumn("time", [first, second])], "net.profiles").hours
    start = pd.to_datetime(
        read_times([TimeColumn("time", [own])], "net.profiles").names[0], errors="coerce", format="ISO8601"
    )
    if hours is None or np.isnan(hours[0]) or pd.isna(start):
        raise InputError(f"the column 'time' of net.profiles needs dates with times of day, not {own!r}")
    return start, float(hours[0])
