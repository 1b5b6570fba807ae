"""The time series that a pandapower net holds: those of its `ConstControl`s, or SimBench's."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import InputError, some
from powerforms.formats.pandapower.checks import find_net, numbers
from powerforms.formats.pandapower.internals import marked

_TABLES = ("load", "sgen", "gen", "storage", "ext_grid")
_VARIABLES = ("p_mw", "q_mvar", "scaling", "min_p_mw", "max_p_mw")

Series = dict[tuple[str, int], dict[str, pd.Series]]  # by table and index, then by column of that table


def read_profiles(net: Any, steps: Iterable[int] | None = None) -> pd.DataFrame:
    """The profiles of a pandapower net, as a table for `periods`: at these time `steps`, by default at all.

    They are those of its `ConstControl`s, or else SimBench's. The `p_mw` of a controllable sgen or load is what it has
    available. That of another dispatched unit is only a setpoint, from which a redispatch is measured.
    """
    net, name = find_net(Path(net) if isinstance(net, str) else net)
    steps = None if steps is None else list(steps)
    series, others = _of_controllers(net, steps)
    series = series or _of_simbench(net, steps)
    if not series:
        raise InputError(f"{name} has no profiles: neither a ConstControl with a data source, nor SimBench's")
    indexes = [values.index for stated in series.values() for values in stated.values()]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError(f"{name}: its profiles have different time steps; name those to take, as `steps`")
    columns = {head: values for key, stated in series.items() for head, values in _columns(net, *key, stated)}
    frame = pd.DataFrame(columns, indexes[0])
    frame.attrs["notes"] = [f"These controllers are no profiles, and are not run: {some(others)}."] * bool(others)
    return frame


def _of_controllers(net: Any, steps: list[int] | None) -> tuple[Series, list[str]]:
    series, others = Series(), []
    controllers = net.controller[marked(net.controller, "in_service")] if "controller" in net else {"object": {}}
    for label, control in controllers["object"].items():
        if not any(kind.__name__ == "ConstControl" for kind in type(control).__mro__):
            others.append(f"controller:{label}")
        elif control.data_source is not None:
            for key, variable, values in _of_controller(net, f"controller:{label}", control, steps):
                series.setdefault(key, {})[variable] = values
    return series, others


def _of_controller(
    net: Any, where: str, control: Any, steps: list[int] | None
) -> Iterator[tuple[tuple[str, int], str, pd.Series]]:
    table, variable, data = control.element, control.variable, getattr(control.data_source, "df", None)
    is_price = (table, variable) == ("poly_cost", "cp1_eur_per_mw")
    if not is_price and (table not in _TABLES or variable not in _VARIABLES):
        raise InputError(f"{where}: a profile of {table}.{variable} is not modelled; take it out of service")
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{where}: its data source is no DFData")
    elements, names = np.atleast_1d(control.element_index).tolist(), control.profile_name
    names = list(names) if np.ndim(names) else [names]
    try:
        rows = (data if steps is None else data.loc[steps])[names * len(elements) if len(names) == 1 else names]
        rows, targets = rows.astype(float) * control.scale_factor, net[table].loc[elements]
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"{where}: its profile, time step or element is missing or damaged: {error}") from None
    if rows.shape[1] != len(elements):
        raise InputError(f"{where}: it has {rows.shape[1]} profiles for {len(elements)} elements")
    if is_price and targets.reindex(columns=["cp0_eur", "cp2_eur_per_mw2"]).fillna(0).any(axis=None):
        raise InputError(f"{where}: a price by period replaces the whole cost, so cp0 and cp2 must be zero")
    for at, index in enumerate(elements):
        key = (targets.et.iloc[at], int(targets.element.iloc[at])) if is_price else (table, index)
        yield key, "price" if is_price else variable, rows.iloc[:, at]


def _of_simbench(net: Any, steps: list[int] | None) -> Series:
    """Its profiles are factors on the elements' own powers. Its clock has summer time, which we leave out."""
    series, profiles = Series(), net.get("profiles")
    tables = [table for table in (profiles.values() if isinstance(profiles, dict) else ()) if len(table)]
    if not tables:
        return series
    try:
        rows = np.arange(len(tables[0]))[slice(None) if steps is None else steps]
    except IndexError:
        raise InputError(f"the profiles have the time steps 0 to {len(tables[0]) - 1}") from None
    first, second, start = pd.to_datetime(tables[0].time.iloc[[0, 1, rows[0] if len(rows) else 0]], dayfirst=True)
    times = start + (second - first) * pd.Index(rows - rows[:1].sum())
    factors = {name: values.to_numpy()[rows] for table in tables for name, values in table.items() if name != "time"}
    for table in ("load", "sgen", "gen", "storage"):
        ends = {"p_mw": "_pload", "q_mvar": "_qload"} if table == "load" else {"p_mw": ""}
        for index, name in net[table].get("profile", pd.Series()).dropna().items():
            for variable, end in ends.items():
                if f"{name}{end}" not in factors:
                    raise InputError(f"{table}:{index}: the net has no profile {name}{end}")
                values = net[table].at[index, variable] * factors[f"{name}{end}"]
                series.setdefault((table, index), {})[variable] = pd.Series(values, times)
    return series


def _columns(net: Any, table: str, index: int, stated: dict[str, pd.Series]) -> Iterator[tuple[str, pd.Series]]:
    """Limits and prices of an element that is not dispatched play no part, as in runopp."""
    row, label = net[table].index.get_loc(index), f"{table}:{index}"
    is_dispatched = table in ("ext_grid", "dcline") or marked(net[table], "controllable", table == "gen")[row]
    scaling = stated.get("scaling", numbers(net, table, "scaling", 1)[row])
    powers = {
        variable: scaling * stated.get(variable, numbers(net, table, variable, 0)[row])
        for variable in (("p_mw",) if is_dispatched or table == "gen" else ("p_mw", "q_mvar"))
        if variable in stated or "scaling" in stated
    }
    if is_dispatched:
        offer = {name: stated[name] for name in ("min_p_mw", "max_p_mw", "price") if name in stated}
        if powers and table in ("sgen", "load"):
            offer.setdefault("max_p_mw", powers["p_mw"].clip(lower=0))
        powers = offer | ({"setpoint_mw": powers["p_mw"]} if powers else {})
    elif table == "gen" and "price" in stated:
        powers["price"] = stated["price"]
    yield from ((f"{label} {name}", values) for name, values in powers.items())
