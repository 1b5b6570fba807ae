"""Every table, column and extension of a pypowsybl network is used, named in a note or a refusal, or listed here.

A field that none of these lists knows fails the test, so a new version of the library cannot add one unnoticed. Reading
the sample once for each field takes minutes, so a test run changes only one of them. For all, run

    POWERFORMS_AUDIT=all pytest tests/formats/test_fields_powsybl.py
"""

import copy
import functools
import os
import re

import pypowsybl.network as pn
import pytest
from powsybl_sample import HAS_LOCAL_TARGETS, frame, sample

import powerforms as pf
from powerforms.network.fingerprint import complete_fingerprint

LABEL = "a label"
RESULT = "a result of an earlier load flow"
DERIVED = "follows from other fields, which are audited"
PLACE = "says where the element stands, which its bus in the bus-breaker view does too"
IDENTITY = "says what the row is, and cannot be changed"
NOT_RUN = "a setting of a regulator; a note says that regulators are not run"
REFUSED = "a network that has any is refused"

IRRELEVANT_TABLES = {
    **dict.fromkeys(("branches", "injections", "terminals", "identifiables", "buses"), "a view of other tables"),
    **dict.fromkeys(("elements", "elements_ids", "extension", "extensions"), "a way to ask for other tables"),
    **dict.fromkeys(("dangling_lines", "dangling_lines_generation", "operational_limits"), "an earlier name"),
    **dict.fromkeys(("bus_breaker_topology", "sub_network", "sub_networks"), "a view of a part of the network"),
    **dict.fromkeys(("areas_boundaries", "areas_voltage_levels"), "they define an interchange, whose target is noted"),
    **dict.fromkeys(("variant_ids", "working_variant_id"), "the working variant is the one that is read"),
    **dict.fromkeys(("dc_buses", "dc_grounds", "dc_lines", "dc_switches"), "they need DC nodes, which are refused"),
    **dict.fromkeys(("voltage_source_converters", "droop_curve_segments"), "they need DC nodes, which are refused"),
    "overload_management_systems_trippings": "a caveat names each system that is enabled",
    "substations": "names, countries and operators",
    "aliases": LABEL,
    **dict.fromkeys(("outage_group", "outage_groups"), "worked out from the switches"),
    "switch_flows": RESULT,
    "validation_level": DERIVED,
}
IRRELEVANT_EXTENSIONS = {
    **dict.fromkeys(("branchObservability", "injectionObservability"), "data for state estimation"),
    **dict.fromkeys(("measurements", "discreteMeasurements"), "data for state estimation"),
    **dict.fromkeys(("busbarSectionPosition", "position", "linePosition", "substationPosition"), "for drawings"),
    **dict.fromkeys(("generatorShortCircuit", "identifiableShortCircuit"), "data for short circuits"),
    **dict.fromkeys(("synchronizedGeneratorProperties", "synchronousGeneratorProperties"), "data for dynamics"),
    **dict.fromkeys(("cgmesMetadataModels", "entsoeArea", "entsoeCategory", "generatorConnectionLevel"), LABEL),
    "twoWindingsTransformerPhaseAngleClock": "the vector group, which the load flow does not apply",
    "threeWindingsTransformerPhaseAngleClock": "the vector group, which the load flow does not apply",
    "detail": "parts a load into a fixed and a variable share; all of it counts",
    "referencePriorities": "picks the bus whose angle is 0, on which no flow depends",
}
# Patterns of "table.column". A field that is among the CHANGES is audited even if it matches.
IRRELEVANT_COLUMNS = {
    r".*\.name": "a label; those of buses, branches and units are shown",
    r".*\.fictitious": "the load flow treats such an element like any other",
    r".*\.([pqi][123]?|boundary_(p|q|i|v_mag|v_angle)|v|angle|solved_\w+|\w*interchange)": RESULT,
    r".*\.(voltage_level[123]?_id|bus[123]?_id|node[123]?|substation_id|hvdc_line_id|tie_line_id)": PLACE,
    r".*\.(\w+_component|\w+_at_(current_tap|p|target_p)|reactive_limits_kind|regulat(ed|ing)_bus\w*_id)": DERIVED,
    r"[23]_windings_transformers\.(rho|alpha)[123]?": DERIVED,
    r"3_windings_transformers\.(ratio|phase)_tap_position[123]": "the same as `tap` in the tables of tap changers",
    r"3_windings_transformers\.rated_s[123]": "noted as that of a two-winding transformer is, if there is no limit",
    r"(ratio|phase)_tap_changers\.(low_tap|high_tap|step_count)": "follows from the steps",
    r"(ratio|phase)_tap_changers?(_steps)?\.side": IDENTITY,
    r"(ratio_tap_changers|phase_tap_changers|shunt_compensators)\.(target_\w+|local_\w+|regulat(ed|ion)_\w+)": NOT_RUN,
    r"shunt_compensators\.(g|b|model_type|max_section_count)": "follows from the sections",
    r"generators\.energy_source|loads\.type|areas\.area_type": LABEL,
    r"generators\.rated_s": "a nameplate figure; the limits of active and reactive power are what holds",
    r"generators\.equivalent_local_target_v": "an estimate of what is worked out from the remote target",
    r"boundary_lines\.(pairing_key|ucte_xnode_code|paired)|tie_lines\.(pairing_key|ucte_xnode_code)": DERIVED,
    r"boundary_lines_generation\.(min_p|max_p)": "the exchange at a boundary stays at its target",
    r"tie_lines\.(boundary|dangling)_line[12]_id|hvdc_lines\.converter_station[12]_id": IDENTITY,
    r"(switches|busbar_sections)\.bus_breaker_bus[12]?_id|busbar_sections\.connected": "follows from the nodes",
    r"voltage_levels\.topology_kind": "says whether the switches stand between nodes or between buses",
    r"grounds\.bus_breaker_bus_id": "a ground that is connected is refused, wherever it stands",
    r"loading_limits\.(element_type|selected)": DERIVED,
    r"elements_properties\.(type|value)": "free text; only the key currentLimit has a meaning, and it is noted",
    r"(dc_nodes|voltage_angle_limits)\..*": REFUSED,
    r"overload_management_systems\.(monitored_\w+|tripping_count)": "a caveat names each system that is enabled",
    r"standbyAutomaton\.(low|high)_voltage_setpoint": "a plan stays within the thresholds, so it is never reached",
    r"hvdcAngleDroopActivePowerControl\.(droop|p0)": "has no effect unless the control is enabled, which is refused",
    r"slackTerminal\.element_id": "counts by its bus",
}

# The row that is changed in each table, and its columns whose numbers are raised and whose flags are turned.
ENDS, INJECTION = "connected1 connected2", "connected"
LEGS = " ".join(f"r{k} x{k} g{k} b{k} rated_u{k} connected{k}" for k in "123")
TARGETS = "local_target_v local_target_q regulating" if HAS_LOCAL_TARGETS else ""
PLAIN_CHANGES = {
    "voltage_levels": ("VA", "nominal_v low_voltage_limit high_voltage_limit"),
    "lines": ("line", f"r x g1 b1 g2 b2 {ENDS}"),
    "2_windings_transformers": ("ratio", f"r x g b rated_u1 rated_u2 {ENDS}"),
    "3_windings_transformers": ("three", f"rated_u0 {LEGS}"),
    "boundary_lines": ("boundary", f"r x g b p0 q0 {INJECTION}"),
    "boundary_lines_generation": ("boundary", "target_p target_q target_v voltage_regulator_on"),
    "tie_lines": ("tie", ENDS),
    "loads": ("load", f"p0 q0 {INJECTION}"),
    "generators": (
        "unit",
        f"target_p min_p max_p min_q max_q target_v target_q voltage_regulator_on {TARGETS} {INJECTION}",
    ),
    "batteries": ("battery", f"target_p target_q min_p max_p min_q max_q {TARGETS} {INJECTION}"),
    "shunt_compensators": ("linear", f"section_count voltage_regulation_on {INJECTION}"),
    "linear_shunt_compensator_sections": ("linear", "g_per_section b_per_section max_section_count"),
    "static_var_compensators": ("compensator", f"b_min b_max target_v target_q regulating {TARGETS} {INJECTION}"),
    "vsc_converter_stations": (
        "vsc 1",
        f"loss_factor min_q max_q target_v target_q voltage_regulator_on {TARGETS} {INJECTION}",
    ),
    "lcc_converter_stations": ("lcc 1", f"loss_factor power_factor {INJECTION}"),
    "hvdc_lines": ("vsc link", f"target_p nominal_v r {ENDS}"),
    "switches": ("bay", "open retained fictitious"),
    "grounds": ("earth", INJECTION),
    "ratio_tap_changers": ("ratio", "tap oltc regulating"),
    "phase_tap_changers": ("phase", "tap oltc regulating"),
    "ratio_tap_changer_steps": (("ratio", 1), "rho r x g b"),
    "phase_tap_changer_steps": (("phase", 1), "rho alpha r x g b"),
    "non_linear_shunt_compensator_sections": (("stepped", 2), "g b"),
    "loading_limits": (("line", "ONE", "CURRENT", -1, "DEFAULT"), "value"),
    "activePowerControl": ("unit", "droop participate"),
    "standbyAutomaton": ("waiting", "standby b0 low_voltage_threshold high_voltage_threshold"),
    "hvdcAngleDroopActivePowerControl": ("vsc link", "enabled"),
}
if not HAS_LOCAL_TARGETS:
    PLAIN_CHANGES["voltageRegulation"] = ("battery", "voltage_regulator_on target_v")


def table_of(net, table):
    if table == "secondaryVoltageControl":
        return frame(name=[], zones=[])
    if table in pn.get_extensions_names():
        return net.get_extensions(table)
    return getattr(net, f"get_{table}")(all_attributes=True)


def write(net, table, rows):
    if table in pn.get_extensions_names():
        net.update_extensions(table, rows)
    else:
        getattr(net, f"update_{table}")(rows)


def nudged(table, row, column):
    def change(net):
        cell = table_of(net, table).loc[[row], [column]]
        kind = cell.dtypes.iloc[0].kind
        write(net, table, ~cell if kind == "b" else cell + 1 if kind == "i" else cell * 1.01 + 1e-6)

    return change


def reconnected(table, row, column):
    """Move an end to the other bus of its voltage level."""
    return lambda net: write(net, table, table_of(net, table).loc[[row], [column]] + "2")


def set_to(table, row, **values):
    return lambda net: write(net, table, frame(id=[row], **values))


def created(extension, **values):
    return lambda net: net.create_extensions(extension, **values)


def in_file(old, new):
    """For a field that the library cannot update, change its own file."""

    def change(net):
        text, count = re.subn(old, new, net.save_to_string(), count=1)
        assert count
        return pn.load_from_string("sample.xiidm", text)

    return change


def both(first, second):
    return lambda net: (first(net), second(net))[1]


def add_overload_management(net):
    tripping = '<iidm:branchTripping key="k" currentLimit="900" openAction="true" branchId="line" side="ONE"/>'
    system = '<iidm:overloadManagementSystem id="guard" enabled="true" monitoredElementId="line" side="ONE">'
    return in_file("</iidm:substation>", rf"{system}{tripping}</iidm:overloadManagementSystem>\g<0>")(net)


def add_control_zone(net):
    zones, units = (
        frame(name=["zone"], target_v=220.0, bus_ids="bar"),
        frame(unit_id=["unit"], participate=True, zone_name="zone"),
    )
    net.create_extensions("secondaryVoltageControl", [zones, units])


CHANGES = {
    f"{table}.{column}": nudged(table, row, column)
    for table, (row, columns) in PLAIN_CHANGES.items()
    for column in columns.split()
}
for table, (row, columns) in PLAIN_CHANGES.items():
    if table not in ("tie_lines", "hvdc_lines", "grounds"):
        for end in re.findall(r"connected(\d?)", columns):
            CHANGES[f"{table}.bus_breaker_bus{end}_id"] = reconnected(table, row, f"bus_breaker_bus{end}_id")
for table, ends in (("lines", "12"), ("2_windings_transformers", "12"), ("3_windings_transformers", "123")):
    for end in ends:
        column = f"selected_limits_group_{end}"
        CHANGES[f"{table}.{column}"] = set_to(table, PLAIN_CHANGES[table][0], **{column: "summer"})
for table in ("generators", "static_var_compensators", "vsc_converter_stations", *["batteries"] * HAS_LOCAL_TARGETS):
    remote = set_to(table, row := PLAIN_CHANGES[table][0], regulated_element_id="curved")
    CHANGES[f"{table}.regulated_element_id"] = remote
    if HAS_LOCAL_TARGETS:
        CHANGES[f"{table}.regulation_value"] = stated = set_to(table, row, regulation_value=225.0)
        CHANGES[f"{table}.regulation_mode"] = both(stated, set_to(table, row, regulation_mode="REACTIVE_POWER"))
CHANGES |= {
    "bus_breaker_view_buses.v_mag": set_to("buses", "VA_0", v_mag=225.0),
    "bus_breaker_view_buses.v_angle": set_to("buses", "VA_0", v_angle=3.0),
    "bus_breaker_view_buses.fictitious_p0": set_to("buses", "N_0", fictitious_p0=3.0),
    "bus_breaker_view_buses.fictitious_q0": set_to("buses", "N_0", fictitious_q0=3.0),
    "switches.kind": in_file(r'(id="bay" kind=)"BREAKER"', r'\1"DISCONNECTOR"'),
    "node_breaker_topology.internal_connections": lambda net: net.create_internal_connections(
        voltage_level_id="N", node1=0, node2=1
    ),
    "2_windings_transformers.rated_s": set_to("2_windings_transformers", "phase", rated_s=100.0),
    "boundary_lines.selected_limits_group": set_to("boundary_lines", "boundary", selected_limits_group="summer"),
    "loading_limits.acceptable_duration": in_file('acceptableDuration="600"', 'acceptableDuration="60"'),
    "loading_limits.type": in_file(r"(?s)currentLimits(.*?)currentLimits", r"apparentPowerLimits\1apparentPowerLimits"),
    "generators.condenser": in_file('id="idle"', 'id="idle" isCondenser="true"'),
    "generators.fictitious": set_to("generators", "idle", fictitious=True),
    "reactive_capability_curve_points.p": in_file('point p="200.0"', 'point p="190.0"'),
    "reactive_capability_curve_points.min_q": in_file('minQ="-50.0"', 'minQ="-55.0"'),
    "reactive_capability_curve_points.max_q": in_file('maxQ="50.0"', 'maxQ="55.0"'),
    "hvdc_lines.converters_mode": set_to("hvdc_lines", "vsc link", converters_mode="SIDE_1_INVERTER_SIDE_2_RECTIFIER"),
    "hvdc_lines.max_p": set_to("hvdc_lines", "lcc link", max_p=5.0),
    "areas.interchange_target": set_to("areas", "area", interchange_target=10.0),
    "elements_properties.key": lambda net: net.add_elements_properties(id="bay", currentLimit="900"),
    "dc_nodes.id": lambda net: net.create_dc_nodes(id="pole", nominal_v=300.0),
    "voltage_angle_limits.id": in_file(
        "<iidm:area |<iidm:extension ",
        '<iidm:voltageAngleLimit id="angle" highLimit="9"><iidm:from id="line" side="ONE"/>'
        r'<iidm:to id="line" side="TWO"/></iidm:voltageAngleLimit>\g<0>',
    ),
    "activePowerControl.participation_factor": set_to("activePowerControl", "unit", participation_factor=2.0),
    "activePowerControl.min_target_p": set_to("activePowerControl", "unit", min_target_p=20.0),
    "activePowerControl.max_target_p": set_to("activePowerControl", "unit", max_target_p=90.0),
    "coordinatedReactiveControl.q_percent": created("coordinatedReactiveControl", generator_id="unit", q_percent=30.0),
    "hvdcOperatorActivePowerRange.opr_from_cs1_to_cs2": set_to(
        "hvdcOperatorActivePowerRange", "vsc link", opr_from_cs1_to_cs2=5.0
    ),
    "secondaryVoltageControl.zones": add_control_zone,
    "slackTerminal.bus_id": both(
        lambda net: net.remove_extensions("slackTerminal", "VA"),
        created("slackTerminal", voltage_level_id="VB", element_id="curved"),
    ),
}
IRRELEVANT_COLUMNS[r"hvdcOperatorActivePowerRange\.opr_from_cs2_to_cs1"] = "noted if the line runs that way beyond it"
if HAS_LOCAL_TARGETS:
    CHANGES |= {
        "shunt_compensators.regulating": nudged("shunt_compensators", "linear", "regulating"),
        "static_var_compensators.slope": set_to("static_var_compensators", "compensator", slope=0.01),
        "overload_management_systems.enabled": add_overload_management,
    }
else:
    CHANGES |= {
        "static_var_compensators.regulation_mode": set_to(
            "static_var_compensators", "compensator", regulation_mode="REACTIVE_POWER"
        ),
        "voltagePerReactivePowerControl.slope": created("voltagePerReactivePowerControl", id="compensator", slope=0.01),
        "voltageRegulation.regulated_element_id": set_to("voltageRegulation", "battery", regulated_element_id="curved"),
    }
QUICK = ["activePowerControl.max_target_p"]


@functools.cache
def unchanged():
    net = sample()
    return net, list(meaning(copy.deepcopy(net)))


def meaning(net):
    """Yield what is read from a network. The positions of taps and shunts take longest, and so come last."""
    grid = pf.load(net)
    yield grid.notes, grid.given.caveats, complete_fingerprint(grid, left_out=["regulators"])
    yield grid.fingerprint()


def test_every_field_is_audited_or_has_a_reason():
    net = sample()
    getters = [name.removeprefix("get_") for name in dir(net) if name.startswith("get_")]
    tables = [name for name in getters if name not in IRRELEVANT_TABLES and not re.search("diagram|_nad_", name)]
    tables.remove("node_breaker_topology")  # its switches and nodes are in other tables
    tables += [name for name in pn.get_extensions_names() if name not in IRRELEVANT_EXTENSIONS]
    fields = {
        f"{table}.{column}"
        for table in tables
        for column in (net.get_elements_properties() if table == "elements_properties" else table_of(net, table))
    }
    unknown = [
        field
        for field in sorted(fields - CHANGES.keys())
        if not any(re.fullmatch(pattern, field) for pattern in IRRELEVANT_COLUMNS)
    ]
    assert not unknown


@pytest.mark.parametrize("field", sorted(CHANGES) if os.environ.get("POWERFORMS_AUDIT") == "all" else QUICK)
def test_a_changed_field_shows(field):
    original, before = unchanged()
    net = copy.deepcopy(original)
    from_file = CHANGES[field](net)
    try:
        after = meaning(from_file if isinstance(from_file, pn.Network) else net)
        assert any(new != old for new, old in zip(after, before, strict=True))
    except pf.InputError as refusal:
        assert "is not modelled" in str(refusal)


def test_a_copy_means_the_same():
    """Otherwise any change would seem to show."""
    original, before = unchanged()
    assert list(meaning(in_file("sample", "sample")(original))) == before
