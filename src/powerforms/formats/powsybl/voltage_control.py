"""Voltage regulation of pypowsybl's equipment in one form, whichever version of the library states it.

Version 1.16 gives a unit one `target_v` and one `target_q`, and keeps a battery's regulation and a compensator's
slope in extensions. Version 1.17 gives all equipment local targets, and besides them a `regulation_value` that applies
at the regulated element in the `regulation_mode`. The rest of this package sees the columns of 1.16, for batteries too.
"""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.formats.powsybl.files import library

UNITS = "generators", "batteries", "static_var_compensators", "vsc_converter_stations"
_VOLTAGE_MODES = "VOLTAGE", "VOLTAGE_PER_REACTIVE_POWER"
_WITH_REACTIVE_MODE = "static_var_compensators", "vsc_converter_stations"  # the load flow ignores it elsewhere
_SINCE_1_17 = ["regulating", "regulation_mode", "regulation_value", "local_target_v", "local_target_q"]


def has_local_targets() -> bool:
    """Return whether the installed library states regulation as version 1.17 does."""
    return "voltageRegulation" not in library().network.get_extensions_names()


def read_with_regulation(net: Any, kind: str, columns: list[str]) -> pd.DataFrame:
    """Return these columns of a table of units or shunts, and those that state its regulation.

    A shunt gets `voltage_regulation_on`. A unit gets `target_v`, `target_q`, `voltage_regulator_on` and
    `regulates_flow`, which is true if its target for reactive power applies at another element.
    """
    get = getattr(net, f"get_{kind}")
    if kind == "shunt_compensators":
        flag = "regulating" if has_local_targets() else "voltage_regulation_on"
        return get(attributes=[*columns, flag]).rename(columns={flag: "voltage_regulation_on"})
    if has_local_targets():
        slope = ["slope"] if kind == "static_var_compensators" else []
        return _from_local_targets(get(attributes=[*columns, *_SINCE_1_17, "regulated_element_id", *slope]), kind)
    if kind == "batteries":
        table = get(attributes=[*columns, "target_q"])
        control = net.get_extensions("voltageRegulation").reindex(table.index)
        return table.assign(
            voltage_regulator_on=control.voltage_regulator_on.eq(True),
            target_v=control.target_v.astype(float),
            regulated_element_id=control.regulated_element_id,
            regulates_flow=False,
        )
    if kind == "static_var_compensators":
        table = get(attributes=[*columns, "target_v", "target_q", "regulating", "regulation_mode"])
        return table.assign(
            voltage_regulator_on=table.regulating.astype(bool) & (table.regulation_mode == "VOLTAGE"),
            slope=net.get_extensions("voltagePerReactivePowerControl").slope.reindex(table.index).astype(float),
            regulates_flow=False,
        )
    return get(attributes=[*columns, "target_v", "target_q", "voltage_regulator_on"]).assign(regulates_flow=False)


def _from_local_targets(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    regulating = table.regulating.astype(bool)
    by_voltage, by_reactive_power = _value_applies(table, kind)
    elsewhere = (table.regulated_element_id != table.index) & (table.regulated_element_id != "")
    return table.assign(
        voltage_regulator_on=regulating & table.regulation_mode.isin(_VOLTAGE_MODES),
        target_v=table.regulation_value.where(by_voltage, table.local_target_v),
        target_q=table.regulation_value.where(by_reactive_power, table.local_target_q),
        regulates_flow=regulating & (table.regulation_mode == "REACTIVE_POWER") & elsewhere,
    )


def _value_applies(table: pd.DataFrame, kind: str) -> tuple[pd.Series, pd.Series]:
    """Return where `regulation_value` takes the place of the local voltage target, and of the local reactive one."""
    stated = table.regulation_value.notna()
    reactive = table.regulating.astype(bool) & (table.regulation_mode == "REACTIVE_POWER")
    return stated & table.regulation_mode.isin(_VOLTAGE_MODES), stated & reactive & (kind in _WITH_REACTIVE_MODE)


def write_targets(net: Any, kind: str, units: pd.DataFrame) -> None:
    """Set the targets of the units of one kind, from rows of `setpoints.unit_targets`."""
    update = getattr(net, f"update_{kind}")
    if kind in ("generators", "batteries"):
        update(units[["p"]].rename(columns={"p": "target_p"}))
    reactive = -units.q if kind == "static_var_compensators" else units.q  # a compensator counts what it draws
    local = units.index[units.made_local]
    own_bus = pd.DataFrame({"regulated_element_id": local}, local)

    if kind == "batteries" and not has_local_targets():
        update(reactive.to_frame("target_q"))
        for columns in (own_bus, units.kv[units.regulating].to_frame("target_v")):
            if len(columns):
                net.update_extensions("voltageRegulation", columns)
        return
    if not has_local_targets():
        if len(own_bus):
            update(own_bus)
        update(pd.DataFrame({"target_q": reactive, "target_v": units.kv}))
        return

    update(pd.DataFrame({"local_target_q": reactive, "local_target_v": units.own_kv}))
    if len(own_bus):
        update(own_bus)
    present = getattr(net, f"get_{kind}")(attributes=_SINCE_1_17).loc[units.index]
    values = pd.Series(np.select(_value_applies(present, kind), [units.kv, reactive], np.nan), units.index).dropna()
    if len(values):
        update(values.to_frame("regulation_value"))
