"""The time series that a pandapower net holds: those of its `ConstControl`s, or SimBench's."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import InputError, some
from powerforms.formats.pandapower import simbench
from powerforms.formats.pandapower.checks import find_net
from powerforms.formats.pandapower.columns import marked, numbers
from powerforms.formats.pandapower.options import model_options
from powerforms.formats.pandapower.simbench import Series

_TABLES = ("load", "sgen", "gen", "storage", "ext_grid")
_VARIABLES = ("p_mw", "q_mvar", "scaling", "min_p_mw", "max_p_mw")
_OFFER = ("min_p_mw", "max_p_mw", "price")

_NOT_RUN = "These controllers are no profiles, and are not run"
_OWN_CODE = "The data of these controllers is taken as it stands, and the code of their own classes is not run"
_OVERWRITTEN = "Several controllers write each of these. As in run_timeseries, the last by level and order holds"
_WITHOUT_CONTROLLER = "The net's controllers are taken in place of its SimBench profiles, so these stay constant"
_NO_PART = "As in runopp, these profiles play no part, given whether their element is controllable"
_CAPPED = "The profiles of these elements rise above their max_p_mw, which still limits them"
_BELOW_MINIMUM = "The profiles of these elements fall below their min_p_mw, which gives way in those periods"

_Remarks = defaultdict[str, list[str]]  # by the text of a note, the ids that it concerns


def read_profiles(net: Any, steps: Iterable[int] | None = None) -> pd.DataFrame:
    """Read the time series of a pandapower net as a table for the option `periods`.

    The profiles are those of the net's `ConstControl` controllers, or else SimBench's. The `p_mw` of a controllable
    sgen or load is its available power, up to its `max_p_mw`. That of another dispatched unit is only a setpoint, from
    which a redispatch is measured.

    Parameters
    ----------
    net : pandapower net, path or str
        The net, or the path of its JSON file.
    steps : iterable of int, optional
        The time steps to read. By default all are read.

    Returns
    -------
    pandas.DataFrame
        A row for each time step, and a column for each element and quantity. A column `hours` is added where SimBench
        knows the length of a step and the index does not show it. Notes on the reading are in ``attrs["notes"]``.

    Examples
    --------
    >>> import powerforms as pf
    >>> import pandapower as pp, pandas as pd
    >>> from pandapower.control import ConstControl
    >>> from pandapower.timeseries import DFData
    >>> net = pp.create_empty_network()
    >>> load = pp.create_load(net, pp.create_bus(net, vn_kv=20), p_mw=1)
    >>> demand = DFData(pd.DataFrame({"demand": [0.8, 1.2]}))
    >>> _ = ConstControl(net, "load", "p_mw", load, profile_name="demand", data_source=demand)
    >>> pf.read_profiles(net)["load:0 p_mw"].tolist()
    [0.8, 1.2]
    """
    return profiles_with_options(net, steps, {})


def profiles_with_options(net: Any, steps: Iterable[int] | None, keywords: Mapping[str, Any]) -> pd.DataFrame:
    """Read profiles as `read_profiles` does, with keywords that override the net's own power flow options."""
    net, name = find_net(Path(net) if isinstance(net, str) else net)
    steps = None if steps is None else list(steps)
    remarks, options = _Remarks(list), model_options(net, keywords)
    controlled = _of_controllers(net, steps, remarks)
    series = controlled or simbench.simbench_series(net, steps)
    if not series:
        raise InputError(f"{name} has no profiles: neither a ConstControl with a data source, nor SimBench's")
    indexes = [values.index for stated in series.values() for values in stated.values()]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError(f"{name}: its profiles have different time steps; name those to take, as `steps`")
    columns = {
        f"{table}:{index} {quantity}": values
        for (table, index), stated in series.items()
        for quantity, values in _Element(net, table, index, options, remarks).columns(stated).items()
    }
    frame, notes = pd.DataFrame(columns, indexes[0]), list[str]()
    if simbench.simbench_tables(net):
        if controlled:
            remarks[_WITHOUT_CONTROLLER] += [
                f"{table}:{index} {variable}"
                for table, index, variable, _ in simbench.simbench_assignments(net)
                if variable not in controlled.get((table, index), {})
            ]
        frame, notes = _with_simbench_hours(net, frame, controlled)
    frame.attrs["notes"] = notes + [f"{text}: {some(ids)}." for text, ids in remarks.items() if ids]
    return frame


def _with_simbench_hours(net: Any, frame: pd.DataFrame, controlled: Series) -> tuple[pd.DataFrame, list[str]]:
    """Add the length of the periods where the index does not show it. Also return a note if it stays unknown."""
    if not controlled:
        return (frame.assign(hours=simbench.simbench_step_hours(net)) if len(frame) == 1 else frame), []
    if frame.index.dtype.kind not in "iu":
        return frame, []
    sources = [control.data_source for _, control in _in_running_order(net) if _inherits_from(control, "ConstControl")]
    indexes = [source.df.index for source in sources if source is not None]
    if not simbench.counts_simbench_steps(net, indexes, controlled):
        return frame, [
            "The controllers' time steps are not those of SimBench's profiles, so give their length as hours."
        ]
    strides = np.unique(np.diff(frame.index)) if len(frame) > 1 else [1]
    if len(strides) > 1 or strides[0] <= 0:  # the reader of periods names the gap or the repeat
        return frame, []
    return frame.assign(hours=strides[0] * simbench.simbench_step_hours(net)), []


def _of_controllers(net: Any, steps: list[int] | None, remarks: _Remarks) -> Series:
    series = Series()
    for label, control in _in_running_order(net):
        if not _inherits_from(control, "ConstControl"):
            remarks[_NOT_RUN].append(label)
        elif control.data_source is not None:
            for key, variable, values in _of_controller(net, label, control, steps):
                stated = series.setdefault(key, {})
                if variable in stated:
                    remarks[_OVERWRITTEN].append(f"{key[0]}:{key[1]} {variable}")
                stated[variable] = values
            methods = type(control).time_step, type(control).control_step, type(control.data_source).get_time_step_value
            if not all(method.__module__.startswith("pandapower.") for method in methods):
                remarks[_OWN_CODE].append(label)
    return series


def _in_running_order(net: Any) -> list[tuple[str, Any]]:
    """Return the controllers in service, with their ids, in the order in which `run_timeseries` last runs each."""
    if "controller" not in net:
        return []
    ranked = []
    rows = net.controller[marked(net.controller, "in_service")]
    for index, control, level, order in rows[["object", "level", "order"]].itertuples():
        try:
            rank = float(np.max(level)), float(order)  # a controller may be in several levels
        except (TypeError, ValueError):
            rank = np.nan, np.nan
        if np.isnan(rank).any():
            raise InputError(f"controller:{index}: its level and its order must be numbers")
        ranked.append((rank, f"controller:{index}", control))
    return [(label, control) for _, label, control in sorted(ranked, key=lambda entry: entry[0])]


def _inherits_from(value: Any, class_name: str) -> bool:
    return any(kind.__name__ == class_name for kind in type(value).__mro__)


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


class _Element:
    """A converter from the time series of one element to columns of a table of periods."""

    def __init__(self, net: Any, table: str, index: int, options: dict[str, Any], remarks: _Remarks) -> None:
        self.net, self.table, self.options, self.remarks = net, table, options, remarks
        self.row, self.label = net[table].index.get_loc(index), f"{table}:{index}"

    def columns(self, stated: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """Return the columns by quantity. Limits and prices count only for what is dispatched, as in runopp."""
        if self.table in ("ext_grid", "dcline") or self._flag("controllable", self.table == "gen"):
            columns, used = self._of_dispatched(stated), {"p_mw", "scaling", *_OFFER}
        else:
            variables = ("p_mw",) if self.table == "gen" else ("p_mw", "q_mvar")
            columns = {name: power for name in variables if (power := self._power(name, stated)) is not None}
            used = {*variables, "scaling"}
            if self._is_held_to_limits("p_mw"):
                used |= {"min_p_mw", "max_p_mw"}
            if self.table == "gen" and "price" in stated:
                columns["price"] = stated["price"]
        self.remarks[_NO_PART] += [f"{self.label} {name}" for name in stated if name not in {*used, *columns}]
        return columns

    def _of_dispatched(self, stated: dict[str, pd.Series]) -> dict[str, pd.Series]:
        columns: dict[str, pd.Series] = {name: stated[name] for name in _OFFER if name in stated}
        if "p_mw" not in stated and "scaling" not in stated:
            return columns
        power = self._power("p_mw", stated)
        assert power is not None
        if self.table in ("sgen", "load") and "max_p_mw" not in stated:
            available, most = power.clip(lower=0), self._number("max_p_mw", np.inf)
            columns["max_p_mw"] = available.clip(upper=most)
            if (available > most).any():
                self.remarks[_CAPPED].append(self.label)
            if "min_p_mw" not in stated and (available < self._number("min_p_mw", -np.inf)).any():
                self.remarks[_BELOW_MINIMUM].append(self.label)
        return columns | {"setpoint_mw": power}

    def _power(self, variable: str, stated: dict[str, pd.Series]) -> pd.Series | None:
        """Return the power after scaling as `runpp` takes it, or None if no profile changes it."""
        is_held, inputs = self._is_held_to_limits(variable), {variable, "scaling"}
        if is_held:
            inputs |= {f"min_{variable}", f"max_{variable}"}
        if is_held and variable == "q_mvar" and self._flag("reactive_capability_curve", False):
            raise InputError(f"{self.label}: a profile together with a reactive capability curve is not modelled")
        if not inputs & stated.keys():
            return None
        power = stated.get(variable, self._number(variable, 0))
        if is_held:
            power = np.maximum(power, stated.get(f"min_{variable}", self._number(f"min_{variable}", -np.inf)))
            power = np.minimum(power, stated.get(f"max_{variable}", self._number(f"max_{variable}", np.inf)))
        return power * stated.get("scaling", self._number("scaling", 1))

    def _is_held_to_limits(self, variable: str) -> bool:
        if variable == "p_mw":
            return bool(self.options["enforce_p_lims"]) and self.table in ("gen", "sgen")
        return bool(self.options["enforce_q_lims"]) and self.table == "sgen"

    def _number(self, column: str, default: float) -> float:
        return float(numbers(self.net, self.table, column, default)[self.row])

    def _flag(self, column: str, default: bool) -> bool:
        return bool(marked(self.net[self.table], column, default)[self.row])
