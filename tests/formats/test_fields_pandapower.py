"""A field audit of pandapower nets: no table and no column is dropped without a word.

Each field that counts is changed in turn, and the network, its notes or its caveats must change with it. Each of
the others is refused, or is listed here with the reason why it is irrelevant. The lists are checked against
pandapower's own description of a net, so a field that a new version adds fails the audit.
"""

import copy
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.network_structure import get_structure_dict

import powerforms as pf
from powerforms.formats.pandapower import unused
from powerforms.formats.pandapower.columns import BUS_COLUMNS

STRUCTURE = {name: columns for name, columns in get_structure_dict().items() if isinstance(columns, dict)}


class Sample(NamedTuple):
    """One element, whose fields are changed in turn.

    A number is changed by a tenth and a flag is turned over, unless a pair gives the value and the changed one.
    """

    table: str
    fields: dict[str, Any]
    rest: dict[str, Any] | None = None  # further values of the element, which stay
    beside: dict[str, Any] | None = None  # the rows of further tables


def first(fields):
    return {column: value[0] if isinstance(value, tuple) else value for column, value in fields.items()}


def second(value):
    if isinstance(value, tuple):
        return value[1]
    return not value if isinstance(value, bool) else 1.1 * value


NAMED = {"name": ("north", "south")}
PLACED = {"bus": (1, 2), "in_service": True}
ENDS = {"from_bus": (1, 0), "to_bus": (2, 3), "in_service": True}
POWER = {"p_mw": 1.0, "q_mvar": 0.5, "scaling": 1.0}
LIMITS = {"min_p_mw": 0.1, "max_p_mw": 3.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
DISPATCHED = LIMITS | {"controllable": True, "sn_mva": (5.0, 2.0)}
LOADING = {"max_loading_percent": 80.0, "max_loading_percent_nminus1": (99.0, 90.0)}
LOADING |= {"max_loading_nminus1_percent": (99.0, 90.0)}
PHASES = {f"p_{phase}_mw": 0.2 for phase in "abc"} | {f"q_{phase}_mvar": 0.1 for phase in "abc"} | {"scaling": 1.0}
WARD = PLACED | {"ps_mw": 1.0, "qs_mvar": 0.2, "pz_mw": 0.3, "qz_mvar": 0.1}
LINE = {"length_km": 2.0, "r_ohm_per_km": 0.1, "x_ohm_per_km": 0.4, "c_nf_per_km": 9.0, "g_us_per_km": 0.1}
LINE |= {"max_i_ka": 0.5, "df": 0.9, "parallel": (1, 2), "alpha": 0.004, "temperature_degree_celsius": 60.0}
TAP = {"tap_side": ("hv", "lv"), "tap_neutral": (0.0, 2.0), "tap_pos": (1.0, 0.0), "tap_step_percent": 2.0}
TAP |= {"tap_step_degree": 5.0, "tap_changer_type": ("Ratio", None)}
NO_TABLE = {"tap_dependency_table": False, "id_characteristic_table": 0}
TRAFO = {"hv_bus": (1, 0), "lv_bus": (2, 3), "in_service": True, "sn_mva": 10.0, "vn_hv_kv": 20.0, "vn_lv_kv": 20.0}
TRAFO |= {"vk_percent": 8.0, "vkr_percent": 0.5, "pfe_kw": 5.0, "i0_percent": 0.2, "shift_degree": 3.0, "df": 0.9}
TRAFO |= {"parallel": (1, 2), "leakage_resistance_ratio_hv": 0.5, "leakage_reactance_ratio_hv": 0.5}
TRAFO3W = {"hv_bus": (1, 0), "mv_bus": (2, 0), "lv_bus": (3, 0), "in_service": True, "pfe_kw": 5.0, "i0_percent": 0.2}
TRAFO3W |= {"shift_mv_degree": 3.0, "shift_lv_degree": 3.0, "loss_side": ("hv", "lv"), "tap_at_star_point": False}
for side in ("hv", "mv", "lv"):
    TRAFO3W |= {f"sn_{side}_mva": 10.0, f"vn_{side}_kv": 20.0, f"vk_{side}_percent": 8.0, f"vkr_{side}_percent": 0.5}
TAP_ROW = {"id_characteristic": 0, "step": 1, "voltage_ratio": 1.03, "angle_deg": 2.0}
IMPEDANCES = {"vk_percent": 7.0, "vkr_percent": 0.4}
WINDING_IMPEDANCES = {
    f"{name}_{side}_percent": size for name, size in (("vk", 7.0), ("vkr", 0.4)) for side in ("hv", "mv", "lv")
}
TAP_TABLE = [
    TAP_ROW | IMPEDANCES | WINDING_IMPEDANCES | {"id_characteristic": number, "angle_deg": number} for number in (0, 1)
]
TABULATED = {"tap_dependency_table": True, "id_characteristic_table": (0, 1)}
SHUNT = PLACED | {"p_mw": 0.1, "q_mvar": -1.0, "vn_kv": 20.0, "step": (1, 2), "max_step": (2, 3)}
STEP_ROW = {"id_characteristic": 0, "step": 1, "p_mw": 0.2, "q_mvar": -3.0}
TABULATED_SHUNT = {"step_dependency_table": True, "id_characteristic_table": (0, 1)}
GEN = PLACED | {"p_mw": 1.0, "vm_pu": 1.0, "scaling": 1.0, "slack": False, "slack_weight": (0.0, 1.0)}
GEN |= DISPATCHED | {"min_vm_pu": (0.95, 0.96), "max_vm_pu": (1.05, 1.04)}
UNITS = {"gen": [first(GEN)] * 2, "sgen": [first(PLACED | POWER | DISPATCHED)]}
PRICED = {"element": (0, 1), "et": ("gen", "sgen")}
POLYNOMIAL = dict.fromkeys(
    ["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"], 2.0
)
CONSTANT = {f"const_{kind}_{power}_percent": 0.0 for kind in "zi" for power in "pq"}
BUS = {"vn_kv": 20.0, "in_service": True, "min_vm_pu": 0.9, "max_vm_pu": 1.1}
EXT_GRID = {"bus": (0, 1), "vm_pu": 1.0, "va_degree": 5.0, "slack_weight": 2.0, "controllable": False}

SAMPLES = [
    Sample("bus", NAMED | BUS | {"min_vm_nminus1_pu": 0.8, "max_vm_nminus1_pu": 1.2}),
    Sample("ext_grid", NAMED | EXT_GRID | LIMITS | {"bus": (1, 2), "in_service": True}),
    Sample("gen", NAMED | GEN),
    *(Sample(table, NAMED | PLACED | POWER, CONSTANT) for table in ("load", "sgen", "storage")),
    *(Sample(table, DISPATCHED, first(PLACED | POWER) | CONSTANT) for table in ("load", "sgen", "storage")),
    Sample(
        "storage",
        {"soc_percent": 50.0, "min_e_mwh": 1.0, "max_e_mwh": 9.0, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}
        | {"efficiency_percent": (100.0, 95.0), "self-discharge_percent_per_day": (0.0, 0.1)},
        first(PLACED | POWER | DISPATCHED),
    ),
    Sample(
        "motor",
        PLACED
        | {"pn_mech_mw": 1.0, "loading_percent": 80.0, "cos_phi": 0.8, "efficiency_percent": 90.0, "scaling": 1.0},
    ),
    Sample("asymmetric_load", PLACED | PHASES),
    Sample("asymmetric_sgen", NAMED | PLACED | PHASES),
    Sample("ward", WARD),
    Sample("xward", WARD | {"r_ohm": 1.0, "x_ohm": 9.0, "vm_pu": 1.0, "slack_weight": (0.0, 1.0)}),
    Sample("shunt", SHUNT),
    Sample(
        "shunt",
        {"id_characteristic_table": (0, 1)},
        first(SHUNT | TABULATED_SHUNT),
        {"shunt_characteristic_table": [STEP_ROW, STEP_ROW | {"id_characteristic": 1, "q_mvar": 2.0}]},
    ),
    Sample(
        "shunt_characteristic_table",
        {"p_mw": 0.2, "q_mvar": -3.0},
        STEP_ROW,
        {"shunt": [first(SHUNT | TABULATED_SHUNT)]},
    ),
    Sample("line", NAMED | ENDS | LINE | LOADING),
    Sample(
        "impedance",
        NAMED
        | ENDS
        | {"sn_mva": 9.0}
        | {f"{name}_pu": 0.01 for name in ["rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt"]},
    ),
    Sample("trafo", NAMED | TRAFO | TAP | LOADING | {"tap_dependent_impedance": False}, NO_TABLE),
    Sample(
        "trafo",
        {name.replace("tap", "tap2"): value for name, value in TAP.items()}
        | {"tap2_min": (0.0, 1.0), "tap2_max": (1.0, 0.0)},
        first(TRAFO | TAP) | NO_TABLE,
    ),
    Sample("trafo3w", NAMED | TRAFO3W | TAP | LOADING, NO_TABLE),
    *(
        sample
        for table, element in (("trafo", first(TRAFO | TAP)), ("trafo3w", first(TRAFO3W | TAP)))
        for sample in (
            Sample(table, {"tap_min": (np.nan, 0.0)}, element | NO_TABLE | {"tap_max": 1.0}),
            Sample(table, {"tap_max": (np.nan, 1.0)}, element | NO_TABLE | {"tap_min": 0.0}),
            Sample(table, TABULATED, element, {"trafo_characteristic_table": TAP_TABLE}),
            Sample(
                "trafo_characteristic_table",
                IMPEDANCES | {"voltage_ratio": 1.03, "angle_deg": 2.0} if table == "trafo" else WINDING_IMPEDANCES,
                TAP_ROW,
                {table: [element | first(TABULATED)]},
            ),
        )
    ),
    Sample(
        "dcline",
        NAMED
        | ENDS
        | {"p_mw": 1.0, "loss_percent": 2.0, "loss_mw": 0.1, "max_p_mw": 4.0, "min_p_mw": (0.0, 0.5)}
        | {f"vm_{end}_pu": 1.0 for end in ("from", "to")}
        | {f"{limit}_q_{end}_mvar": size for limit, size in (("min", -1.0), ("max", 1.0)) for end in ("from", "to")},
    ),
    Sample(
        "switch",
        NAMED
        | {"bus": (1, 0), "element": (2, 3), "et": ("b", "l"), "type": ("CB", "DS"), "closed": True}
        | {"z_ohm": (0.0, 0.1), "in_ka": (np.nan, 1.0)},
    ),
    Sample("switch", {"z_ohm": (0.0, 0.1)}, {"bus": 1, "element": 0, "et": "l", "closed": True}),
    Sample("poly_cost", PRICED | POLYNOMIAL, beside=UNITS),
    *(
        Sample("poly_cost", {f"redispatch_{way}_eur_per_mw": (np.nan, 9.0)}, first(PRICED), UNITS)
        for way in ("up", "down")
    ),
    Sample("pwl_cost", PRICED | {"power_type": ("p", "q"), "points": ([[0, 3, 5]], [[0, 3, 6]])}, beside=UNITS),
]

# A change of one of these must be refused, with these words.
CURVE = {"reactive_capability_curve": False, "id_q_capability_characteristic": 0}
CURVED = {"reactive_capability_curve": True, "id_q_capability_characteristic": (np.nan, 0)}
REFUSED = [
    (Sample("shunt", {"step_dependency_table": False}, first(SHUNT)), "exactly one row"),  # it has no table
    (Sample("load", dict.fromkeys(CONSTANT, (0.0, 20.0)), first(PLACED | POWER)), "voltage-dependent"),
    *(
        (Sample(table, {column: fields[column]}, UNITS[table][0] | first(fields)), "capability curves")
        for table in ("gen", "sgen")
        for column, fields in (("reactive_capability_curve", CURVE), ("id_q_capability_characteristic", CURVED))
    ),
    *(
        (Sample(table, {"id_characteristic": (0, 5), "step": (1, 5)}, row, beside), "exactly one row")
        for table, row, beside in (
            ("shunt_characteristic_table", STEP_ROW, {"shunt": [first(SHUNT | TABULATED_SHUNT)]}),
            ("trafo_characteristic_table", TAP_ROW | IMPEDANCES, {"trafo": [first(TRAFO | TAP | TABULATED)]}),
        )
    ),
]
REFUSED_TABLES = ["svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc"]

# A controller in service gives a note. Only `read_profiles` reads the rest: see test_pandapower_profiles.py.
OF_PROFILES = {"controller": {"in_service", "object", "level", "order"}}

LABEL = "It only describes the element. No power flow reads it."
COPIED = "The values of a standard type are copied into the other columns when the element is created."
DRAWING = "It only places the element in a drawing."
FAULTS = "Only short-circuit and unbalanced calculations read it."
THERMAL = "Only the temperature-dependent power flow reads it, and the option tdpf is refused."
WITH_CURVE = "It belongs to a reactive capability curve, which is refused where it would limit a dispatch."
NAMEPLATE = "The element is never dispatched, so its rating cannot limit anything."
IRRELEVANT = {
    "bus": {LABEL: "type zone", DRAWING: "geo"},
    "ext_grid": {FAULTS: "s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max"},
    "gen": {
        LABEL: "type",
        WITH_CURVE: "curve_style",
        FAULTS: "vn_kv xdss_pu rdss_ohm cos_phi power_station_trafo pg_percent",
    },
    "sgen": {
        LABEL: "type",
        WITH_CURVE: "curve_style",
        FAULTS: "current_source k rx generator_type lrc_pu max_ik_ka kappa",
    },
    "load": {LABEL: "zone", FAULTS: "type"},
    "storage": {LABEL: "type"},
    "motor": {LABEL: "name", FAULTS: "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx"},
    "asymmetric_load": {LABEL: "name", FAULTS: "type", NAMEPLATE: "sn_mva sn_a_mva sn_b_mva sn_c_mva"},
    "asymmetric_sgen": {FAULTS: "type current_source", NAMEPLATE: "sn_mva sn_a_mva sn_b_mva sn_c_mva"},
    "ward": {LABEL: "name"},
    "xward": {LABEL: "name"},
    "shunt": {LABEL: "name"},
    "line": {
        LABEL: "type",
        COPIED: "std_type",
        DRAWING: "geo",
        FAULTS: "r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree",
        THERMAL: "tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m air_temperature_degree_celsius "
        "reference_temperature_degree_celsius solar_radiation_w_per_sq_m solar_absorptivity emissivity "
        "r_theta_kelvin_per_mw mc_joule_per_m_k",
    },
    "impedance": {FAULTS: "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu"},
    "trafo": {
        COPIED: "std_type",
        FAULTS: "vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial vector_group oltc power_station_unit "
        "xn_ohm pt_percent",
    },
    "trafo3w": {COPIED: "std_type", FAULTS: "vector_group vk0_x vkr0_x"},
    "controller": {"It only tunes pandapower's own control loop.": "initial_run recycle"},
}
IRRELEVANT_ENTRIES = {
    "measurement": "Only state estimation reads it.",
    "group": "A group only collects elements for pandapower's own editing functions.",
    "bus_dc": "It carries nothing without converters and DC lines, which are refused.",
    "std_types": COPIED,
    "name": "It only names the net in messages.",
    "version": "pandapower's loader has already converted an older file.",
    "format_version": "pandapower's loader has already converted an older file.",
    "converged": "It describes an earlier result.",
    "OPF_converged": "It describes an earlier result.",
}


EMPTY = pp.create_empty_network(add_stdtypes=False)
STAR = {
    "bus": [BUS] * 4,
    "ext_grid": [first(EXT_GRID) | {"in_service": True}],
    "line": [first(ENDS | LINE | LOADING) | {"from_bus": 0, "to_bus": bus} for bus in (1, 2, 3)],
}
INDICES_PER_ISLAND = 10
REFERENCES = {*BUS_COLUMNS, "element", "id_characteristic", "id_characteristic_table"}


def island(sample, changes):
    """Return the rows of a star of four buses with the sample's element, which is its last bus or a further row."""
    tables = STAR | (sample.beside or {})
    others = tables.get(sample.table, [])[: 3 if sample.table == "bus" else None]
    return tables | {sample.table: [*others, (sample.rest or {}) | first(sample.fields) | changes]}


def net_of(islands):
    """Return one net with all these islands. The index of an element tells its island."""
    net, rows = copy.copy(EMPTY), defaultdict(dict)
    for number, tables in enumerate(islands):
        offset = number * INDICES_PER_ISLAND
        for table, elements in tables.items():
            blank = {column: False if kind == "bool" else np.nan for column, kind in STRUCTURE.get(table, {}).items()}
            for index, element in enumerate(elements, offset):
                rows[table][index] = blank | element | {key: element[key] + offset for key in REFERENCES & {*element}}
    for table, elements in rows.items():
        net[table] = pd.DataFrame(list(elements.values()), list(elements))
    net["user_pf_options"] = {"consider_line_temperature": True}
    return net


def facts(network):
    """Yield what the fingerprint covers and what the notes say, as texts that each start with the id they concern."""
    buses, units, costs, given = network.buses, network.generators, network.costs, network.given
    names = np.array([label.split(" ")[0] for label in buses.id])  # the numbers of inner nodes depend on other islands
    for table in (buses, units, network.branches):
        columns = attrs.asdict(table, recurse=False, filter=lambda field, _: field.name not in ("origin", "id"))
        columns = {key: names[column] if key.endswith("bus") else column for key, column in columns.items()}
        for label, *row in zip(table.id, *(column.tolist() for column in columns.values()), strict=True):
            yield f"{label} {row}"
    priced = [f"{label} {power}" for power in "pq" for label in units.id]
    yield from (f"{label} {terms}" for label, terms in zip(priced, costs.polynomial.tolist(), strict=True))
    for entry, *line in zip(costs.piece_entry, costs.piece_slope, costs.piece_intercept, strict=True):
        yield f"{priced[entry]} {line}"
    links = network.couplings.matrix.tocoo()
    for row, entry, factor in zip(links.row, links.col, links.data, strict=True):
        yield f"{priced[entry]} {factor} {network.couplings.lower[row]}"
    for owner in (given, given.regulators()):
        for key, value in attrs.asdict(owner, recurse=False).items():
            if isinstance(value, dict):
                yield from (f"{label} {key} {entry}" for label, entry in value.items())
    yield from (f"{record.id} {record}" for record in (*given.switchgear.terminals, *given.switchgear.switches))
    for note in (*network.notes, *(caveat.text for caveat in given.caveats)):
        yield from (f"{label} {note[:40]}" for label in re.findall(r"\w+:\d+", note))


def facts_by_island(islands):
    found = [set() for _ in islands]
    for fact in facts(pf.load(net_of(islands))):
        if index := re.match(r"\w+:(\d+)", fact):
            found[int(index[1]) // INDICES_PER_ISLAND].add(fact)
    return found


def irrelevant_columns(table):
    return [column for columns in IRRELEVANT.get(table, {}).values() for column in columns.split()]


def test_each_field_changes_the_network_or_its_notes_unless_it_is_irrelevant(monkeypatch):
    """Reading a net is slow, so each change has an island of its own, and the net is read only twice."""
    monkeypatch.setattr(unused, "some", ", ".join)  # let a note name all its elements
    used = [(sample, {column: second(value)}) for sample in SAMPLES for column, value in sample.fields.items()]
    irrelevant = [(sample, dict.fromkeys(irrelevant_columns(sample.table), 7.0)) for sample in SAMPLES]
    cases = used + irrelevant
    before = facts_by_island([island(sample, {}) for sample, _ in cases])
    after = facts_by_island([island(sample, changes) for sample, changes in cases])
    wrong = [
        (sample.table, changes)
        for number, (sample, changes) in enumerate(cases)
        if (before[number] != after[number]) != (number < len(used))
    ]
    assert wrong == []


@pytest.mark.parametrize(("sample", "words"), REFUSED, ids=lambda value: getattr(value, "table", ""))
def test_a_field_that_is_not_modelled_is_refused(sample, words):
    for column, value in sample.fields.items():
        with pytest.raises(pf.InputError, match=words):
            pf.load(net_of([island(sample, {column: second(value)})]))


@pytest.mark.parametrize("table", REFUSED_TABLES)
def test_a_table_that_is_not_modelled_is_refused(table):
    with pytest.raises(pf.InputError, match=f"{table}:0: this kind of element is not modelled"):
        pf.load(net_of([STAR | {table: [{"in_service": True}]}]))


def test_each_other_entry_of_the_net_changes_the_fingerprint_or_the_notes_unless_it_is_irrelevant():
    def outcome(**entries):
        net = net_of([STAR])
        net.update(entries)
        network = pf.load(net)
        return network.fingerprint(), network.notes

    before = outcome()
    assert outcome(f_hz=60.0) != before
    assert outcome(sn_mva=7.0) != before
    assert outcome(user_pf_options={}) != before
    assert outcome(res_bus=pd.DataFrame({"vm_pu": [1.01] * 4, "va_degree": 0.0})) != before
    assert outcome(controller=pd.DataFrame({"in_service": [True]})) != before
    assert outcome(controller=pd.DataFrame({"in_service": [False]})) == before
    odd = net_of([{table: [{"vn_kv": 7.0, "in_service": True}] for table in ("measurement", "group", "bus_dc")}])
    assert outcome(**{name: odd[name] if name in STRUCTURE else "odd" for name in IRRELEVANT_ENTRIES}) == before


def test_every_field_that_pandapower_knows_is_audited():
    known = {table: set(columns) for table, columns in STRUCTURE.items() if not table.startswith(("_", "res_"))}
    # The optional columns are only in pandapower's schemas, which cannot be imported without pandera.
    for path in (Path(pp.__file__).parent / "network_schema").glob("*.py"):
        if path.stem in known:
            of_input = re.split(r"\n_?res_", path.read_text(encoding="utf-8"))[0]
            known[path.stem].update(re.findall(r'"(\w+)": pa\.Column', of_input))
    assert "max_loading_percent" in known["line"]
    for sample in [*SAMPLES, *(sample for sample, _ in REFUSED)]:
        known.get(sample.table, set()).difference_update(sample.fields)
    unknown = [
        f"{table}.{column}"
        for table, columns in known.items()
        if table not in (*REFUSED_TABLES, *IRRELEVANT_ENTRIES)
        for column in columns - {*irrelevant_columns(table), *OF_PROFILES.get(table, ())}
    ]
    assert unknown == []
    entries = {name for name in EMPTY if not name.startswith(("_", "res_"))}
    assert entries - {*known, *IRRELEVANT_ENTRIES} == {"f_hz", "sn_mva", "user_pf_options"}
