"""A small pypowsybl network that has every kind of equipment that powerforms reads, for the audit of its fields."""

import pandas as pd
import pypowsybl.network as pn

HAS_LOCAL_TARGETS = "voltageRegulation" not in pn.get_extensions_names()  # since pypowsybl 1.17


def frame(**columns):
    """Return a table for pypowsybl, indexed by its first column."""
    return pd.DataFrame(columns).set_index(next(iter(columns)))


def at(bus, end=""):
    return {f"voltage_level{end}_id": f"V{bus[0]}", f"bus{end}_id": bus}


def sample():
    net = pn.create_empty("sample")
    _add_buses(net)
    _add_branches(net)
    _add_injections(net)
    _add_direct_current(net)
    net.create_areas(id="area", area_type="ControlArea")
    net.update_buses(id="VA_0", v_mag=221.0, v_angle=1.0)
    return net


def _add_buses(net):
    net.create_substations(id="S")
    limits = {"nominal_v": 220.0, "low_voltage_limit": 200.0, "high_voltage_limit": 240.0}
    for level in "ABC":
        net.create_voltage_levels(id=f"V{level}", substation_id="S", topology_kind="BUS_BREAKER", **limits)
        net.create_buses(id=[level, f"{level}2"], voltage_level_id=2 * [f"V{level}"])
        net.create_switches(
            id=f"link {level}",
            voltage_level_id=f"V{level}",
            bus1_id=level,
            bus2_id=f"{level}2",
            kind="BREAKER",
            open=False,
        )
    net.create_voltage_levels(id="N", substation_id="S", topology_kind="NODE_BREAKER", **limits)
    net.create_busbar_sections(id="bar", voltage_level_id="N", node=0)
    net.create_switches(id="bay", voltage_level_id="N", node1=0, node2=1, kind="BREAKER", open=False)


def _add_branches(net):
    series, magnetising = {"r": 1.0, "x": 20.0}, {"g": 1e-6, "b": 1e-5}
    charging = {"g1": 0.0, "b1": 1e-5, "g2": 0.0, "b2": 1e-5}
    net.create_lines(id="line", **at("A", 1), **at("B", 2), **series, **charging)
    net.create_lines(id="feeder", **at("A", 1), voltage_level2_id="N", node2=1, **series, **charging)
    rated = {"rated_u1": 220.0, "rated_u2": 220.0}
    for label, bus in (("ratio", "A"), ("phase", "B")):
        net.create_2_windings_transformers(id=label, **at(bus, 1), **at("C", 2), **rated, **series, **magnetising)
    legs = {}
    for leg, bus in enumerate("ABC", 1):
        legs |= at(bus, leg) | {f"{name}{leg}": value for name, value in (series | magnetising).items()}
    net.create_3_windings_transformers(id="three", rated_u0=220.0, rated_u3=220.0, **rated, **legs)

    steps = {"r": 0.0, "x": 0.0, "g": 0.0, "b": 0.0, "rho": [1.0, 1.02]}
    changer = {"tap": 0, "low_tap": 0, "regulating": False, "target_deadband": 1.0, "regulated_side": "TWO"}
    net.create_ratio_tap_changers(
        frame(id=["ratio"], oltc=True, target_v=220.0, **changer), frame(id=2 * ["ratio"], **steps)
    )
    net.create_phase_tap_changers(
        frame(id=["phase"], regulation_mode="CURRENT_LIMITER", **changer),
        frame(id=2 * ["phase"], alpha=[0.0, 2.0], **steps),
    )
    net.update_phase_tap_changers(id="phase", regulation_value=500.0)

    for label, bus, key in (("boundary", "C", "alone"), ("half 1", "A", "X"), ("half 2", "B", "X")):
        line = frame(id=[label], **at(bus), **series, **magnetising, p0=5.0, q0=1.0, pairing_key=key)
        generation = {"min_p": 0.0, "max_p": 9.0, "target_p": 2.0, "target_q": 1.0, "target_v": 220.0}
        more = [frame(id=[label], **generation, voltage_regulator_on=True)] if key == "alone" else []
        net.create_boundary_lines(line, *more)
    net.create_tie_lines(id="tie", boundary_line1_id="half 1", boundary_line2_id="half 2")

    ends = [("line", "ONE"), ("line", "TWO"), ("ratio", "ONE"), ("ratio", "TWO"), ("boundary", "NONE")]
    rows = [
        (label, side, f"{duration} s", "CURRENT", amperes, duration, group)
        for label, side in [*ends, ("three", "ONE"), ("three", "TWO"), ("three", "THREE")]
        for group, duration, amperes in (("DEFAULT", -1, 900.0), ("DEFAULT", 600, 990.0), ("summer", -1, 700.0))
    ]
    columns = ["element_id", "side", "name", "type", "value", "acceptable_duration", "group_name"]
    net.create_loading_limits(pd.DataFrame(rows, columns=columns).set_index("element_id"))
    selected = [{f"selected_limits_group_{end}": "DEFAULT" for end in ends} for ends in ("12", "123")]
    net.update_branches(frame(id=["line", "ratio"], **selected[0]))
    net.update_3_windings_transformers(id="three", **selected[1])
    net.update_boundary_lines(id="boundary", selected_limits_group="DEFAULT")


def _add_injections(net):
    targets = {"target_q": 2.0, "target_v": 222.0}
    for label, bus in (("unit", "A"), ("curved", "B"), ("idle", "B")):
        power = {"min_p": 10.0, "max_p": 200.0, "target_p": 0.0 if label == "idle" else 40.0}
        net.create_generators(id=label, **at(bus), **power, **targets, voltage_regulator_on=True)
    net.create_batteries(id="battery", **at("C"), min_p=-5.0, max_p=5.0, target_p=1.0, target_q=1.0)
    net.create_minmax_reactive_limits(id=["unit", "battery"], min_q=[-90.0, -9.0], max_q=[90.0, 9.0])
    net.create_curve_reactive_limits(id=2 * ["curved"], p=[10.0, 200.0], min_q=[-80.0, -50.0], max_q=[80.0, 50.0])
    net.create_loads(id="load", **at("C"), p0=70.0, q0=20.0)
    net.create_grounds(id="earth", **at("C"))
    net.update_grounds(id="earth", connected=False)

    shunt = {"section_count": 1, "target_v": 220.0, "target_deadband": 1.0, **at("C")}
    net.create_shunt_compensators(
        frame(id=["linear", "stepped"], model_type=["LINEAR", "NON_LINEAR"], **shunt),
        frame(id=["linear"], g_per_section=1e-7, b_per_section=1e-5, max_section_count=2),
        frame(id=2 * ["stepped"], g=1e-7, b=[1e-5, 3e-5]),
    )
    for label, bus in (("compensator", "C"), ("waiting", "B")):
        control = {"regulation_mode": "VOLTAGE", "regulating": True, **targets}
        net.create_static_var_compensators(id=label, **at(bus), b_min=-1e-3, b_max=1e-3, **control)

    bands = {"low_voltage_threshold": 205.0, "high_voltage_threshold": 235.0}
    bands |= {"low_voltage_setpoint": 210.0, "high_voltage_setpoint": 230.0}
    net.create_extensions("standbyAutomaton", id="waiting", b0=1e-5, standby=True, **bands)
    net.create_extensions("activePowerControl", id="unit", participate=True, droop=4.0)
    net.create_extensions("slackTerminal", voltage_level_id="VA", element_id="unit")
    if HAS_LOCAL_TARGETS:
        net.update_shunt_compensators(id="linear", regulation_mode="VOLTAGE", target_deadband=1.0)
        net.update_batteries(id="battery", local_target_v=222.0, regulation_mode="VOLTAGE")
        net.update_batteries(id="battery", regulating=True)
    else:
        net.create_extensions("voltageRegulation", id="battery", voltage_regulator_on=True, target_v=222.0)


def _add_direct_current(net):
    for number, bus in enumerate("AB", 1):
        net.create_lcc_converter_stations(id=f"lcc {number}", **at(bus), power_factor=0.9, loss_factor=1.0)
        control = {"target_q": 2.0, "target_v": 222.0, "voltage_regulator_on": True}
        net.create_vsc_converter_stations(id=f"vsc {number}", **at(bus), loss_factor=1.0, **control)
        net.create_minmax_reactive_limits(id=f"vsc {number}", min_q=-20.0, max_q=20.0)
    for kind in ("lcc", "vsc"):
        ends = {"converter_station1_id": f"{kind} 1", "converter_station2_id": f"{kind} 2"}
        line = {"r": 1.0, "nominal_v": 300.0, "max_p": 50.0, "target_p": 10.0}
        net.create_hvdc_lines(id=f"{kind} link", converters_mode="SIDE_1_RECTIFIER_SIDE_2_INVERTER", **ends, **line)
    net.create_extensions("hvdcAngleDroopActivePowerControl", id="vsc link", droop=1.0, p0=1.0, enabled=False)
    net.create_extensions(
        "hvdcOperatorActivePowerRange", id="vsc link", opr_from_cs1_to_cs2=40.0, opr_from_cs2_to_cs1=40.0
    )
