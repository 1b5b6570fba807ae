"""A copy of the tables of a pypowsybl network, in its own units, and the refusal of what is not modelled."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from powerforms.errors import InputError, some
from powerforms.formats.powsybl.files import library
from powerforms.formats.powsybl.limits import limits_in_force
from powerforms.formats.powsybl.voltage_control import UNITS, read_with_regulation

Tables = dict[str, pd.DataFrame]

_AT_BUS = "bus_breaker_bus_id connected"
_TWO_ENDS = "name bus_breaker_bus1_id bus_breaker_bus2_id connected1 connected2"
_REGULATING = "regulated_bus_breaker_bus_id min_q max_q"
_LEG = "rated_s{0} rho{0} alpha{0} r{0}_at_current_tap x{0}_at_current_tap g{0}_at_current_tap b{0}_at_current_tap "
_COLUMNS = {
    "voltage_levels": "nominal_v low_voltage_limit high_voltage_limit",
    "bus_breaker_view_buses": "name voltage_level_id bus_id v_mag v_angle fictitious_p0 fictitious_q0",
    "switches": "name open retained bus_breaker_bus1_id bus_breaker_bus2_id",
    "lines": f"r x g1 b1 g2 b2 {_TWO_ENDS}",
    "2_windings_transformers": _LEG.format("") + _TWO_ENDS,
    "3_windings_transformers": "name rated_u0 "
    + "".join(f"{_LEG.format(k)}bus_breaker_bus{k}_id connected{k} " for k in "123"),
    "boundary_lines": f"name r x g b p0 q0 paired {_AT_BUS}",
    "tie_lines": "name boundary_line1_id boundary_line2_id",
    "loads": f"p0 q0 {_AT_BUS}",
    "shunt_compensators": f"g b {_AT_BUS}",
    "generators": f"name condenser fictitious target_p min_p max_p {_REGULATING} {_AT_BUS}",
    "batteries": f"name target_p min_p max_p min_q max_q {_AT_BUS}",
    "static_var_compensators": f"b_min b_max regulated_bus_breaker_bus_id {_AT_BUS}",
    "hvdc_lines": (
        "converters_mode target_p max_p nominal_v r converter_station1_id converter_station2_id connected1 connected2"
    ),
    "vsc_converter_stations": f"loss_factor {_REGULATING} {_AT_BUS}",
    "lcc_converter_stations": f"loss_factor power_factor {_AT_BUS}",
    "busbar_sections": "bus_breaker_bus_id",
    "ratio_tap_changers": "side regulating tap solved_tap_position",
    "phase_tap_changers": "side regulating tap solved_tap_position",
    "areas": "interchange_target",
}
_EXTENSIONS = "activePowerControl", "standbyAutomaton", "coordinatedReactiveControl", "hvdcOperatorActivePowerRange"


def tables_of(net: Any, kinds: Iterable[str]) -> Tables:
    """Return the network's tables of these kinds, with the columns that the reader uses."""
    return {kind: _table(net, kind) for kind in kinds}


def _table(net: Any, kind: str) -> pd.DataFrame:
    if kind in (*UNITS, "shunt_compensators"):
        return read_with_regulation(net, kind, _COLUMNS[kind].split())
    return getattr(net, f"get_{kind}")(attributes=_COLUMNS[kind].split())


def read_tables(net: Any, name: str) -> Tables:
    """Return all tables that the reader needs, in physical units. Refuse equipment that is not modelled."""
    per_unit, net.per_unit = net.per_unit, False
    try:
        tables = tables_of(net, _COLUMNS)
        tables["generation"] = net.get_boundary_lines_generation(all_attributes=True)
        tables["limits"] = limits_in_force(net)
        tables["curves"] = net.get_reactive_capability_curve_points()
        tables["slack"] = net.get_extensions("slackTerminal")
        tables |= {extension: net.get_extensions(extension) for extension in _EXTENSIONS}
        tables["control_zones"] = _control_zones(net)
        tables["overload_management"] = _overload_management(net)
        rated = net.get_elements_properties().query("key == 'currentLimit'")  # as UCTE's couplers come
        tables["rated_switches"] = rated[rated.index.isin(tables["switches"].index)]
        droop, grounds = net.get_extensions("hvdcAngleDroopActivePowerControl"), net.get_grounds()
        refused = {
            "an HVDC line that emulates an AC line": droop.index[droop.enabled.astype(bool)],
            "an earthed bus": grounds.index[grounds.connected.astype(bool)],
            "a detailed DC grid": net.get_dc_nodes().index,
            "a limit on the angle between two buses": net.get_voltage_angle_limits().index,
        }
    finally:
        net.per_unit = per_unit
    for kind, ids in refused.items():
        if len(ids):
            raise InputError(f"{name}: {some(ids, 3)}: {kind} is not modelled")
    return tables


def _control_zones(net: Any) -> pd.DataFrame:
    try:
        return net.get_extensions("secondaryVoltageControl", "zones")
    except library().PyPowsyblError:  # the network has no such extension
        return pd.DataFrame()


def _overload_management(net: Any) -> pd.DataFrame:
    """Return the systems that are enabled. Only version 1.17 of the library shows them."""
    if not hasattr(net, "get_overload_management_systems"):
        return pd.DataFrame()
    systems = net.get_overload_management_systems(attributes=["enabled"])
    return systems[systems.enabled.astype(bool)]


def in_steady_order(tables: Tables, net: Any, members: dict[str, bytes]) -> Tables:
    """Sort by id what the library orders anew at each load: UCTE's tie lines, and the parts of a merged CGMES model."""
    shuffled: list[str] = []
    if any(member.endswith(".uct") for member in members):
        shuffled = ["tie_lines"]
    elif net.source_format == "CGMES" and not any(member.endswith("iidm") for member in members):
        shuffled = [*_COLUMNS, "generation"] if len(net.get_sub_networks()) > 1 else []
    return tables | {kind: tables[kind].sort_index(kind="stable") for kind in shuffled}
