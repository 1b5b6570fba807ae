"""One grid of four buses with odd equipment, as each source would state it.

    A ══ B ── D        A-B is a double circuit, and B-D is a transformer with a tap changer. B can be split.
     ╲   │   ╱         A cable from A to D is open at D, and still charged from A where the source can say so.
      ╲─ C ─╱          D has a fixed unit and an empty store. C has a unit with a least power, and a shunt.

The seed varies the impedances, ratings and loads. With every second seed, the unit at D is a second source.
"""

import functools

import attrs
import numpy as np

import powerforms as pf

SOURCES = ("matpower", "pandapower", "pypowsybl")
BUSES = "ABCD"
ENDS = {"AB1": "AB", "AB2": "AB", "BC": "BC", "AC": "AC", "CD": "CD", "BD": "BD", "AD": "AD"}
SPARE = "AD"
KV, OHMS = 110.0, 121.0  # the impedance of 1 pu at 100 MVA
VM_MIN, VM_MAX = 0.94, 1.06
UNITS = {"A": (0, 250, 10), "C": (10, 150, 40), "D": (0, 150, 60)}  # the least and the most MW, and the price
MVAR = 60  # of each of those units, either way
FIXED_MW = 10
CHARGING = {name: 0.15 if name == SPARE else 0.02 for name in ENDS} | {"BD": 0.0}


@attrs.frozen(eq=False)
class Grid:
    """A grid as its source has it, with the source's ids of its elements."""

    source: str
    original: object
    branches: dict  # by the names in ENDS
    units: dict  # the dispatched ones, by bus
    hub: object  # the id of bus B
    sources: str  # the buses that supply a radial grid

    @functools.cached_property
    def network(self):
        return pf.load(self.original)


@attrs.frozen
class _Figures:
    x: dict
    mva: dict
    load: dict
    has_two_sources: bool


@functools.cache
def grid_of(source, seed):
    random = np.random.default_rng([seed, SOURCES.index(source)])

    def varied(values):
        return {name: value * random.uniform(0.85, 1.15) for name, value in values.items()}

    figures = _Figures(
        x=varied({"AB1": 0.2, "AB2": 0.2, "BC": 0.1, "AC": 0.08, "CD": 0.1, "BD": 0.12, "AD": 0.2}),
        mva=varied({"AB1": 110, "AB2": 110, "BC": 80, "AC": 55, "CD": 80, "BD": 90, "AD": 60}),
        load=varied({"B": 45, "C": 50, "D": 50}),
        has_two_sources=(seed + SOURCES.index(source)) % 2 == 1,
    )
    return {"matpower": _matpower, "pandapower": _pandapower, "pypowsybl": _pypowsybl}[source](figures)


def _matpower(figures):
    number = {bus: at for at, bus in enumerate(BUSES, 1)}
    kinds = {"A": 3, "B": 1, "C": 2, "D": 3 if figures.has_two_sources else 2}
    loads = {"A": 0} | figures.load
    buses = [
        [number[bus], kinds[bus], mw, mw / 4, 0, 5 * (bus == "C"), 1, 1, 0, KV, 1, VM_MAX, VM_MIN]
        for bus, mw in loads.items()
    ]
    units = [[number[bus], 40, 0, MVAR, -MVAR, 1, 100, 1, most, least] for bus, (least, most, _) in UNITS.items()]
    units.append([number["D"], FIXED_MW, 0, 0, 0, 1, 100, 1, FIXED_MW, FIXED_MW])
    branches = []
    for name, ends in ENDS.items():
        x, tap = figures.x[name], 1.01 * (name == "BD")
        row = [x / 10, x, CHARGING[name], figures.mva[name], 0, 0, tap, 0, name != SPARE, -30, 30]
        branches.append([*map(number.get, ends), *row])
    case = {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(buses, float),
        "gen": np.pad(np.array(units, float), ((0, 0), (0, 11))),
        "branch": np.array(branches, float),
        "gencost": np.array([[2, 50, 0, 2, price, 30] for price in (*(unit[2] for unit in UNITS.values()), 0)], float),
        "storage": np.array([[number["D"], 0, 0, 0, 20, 10, 10, 0.95, 0.95, 200, -5, 5, 0, 0, 0, 0, 1]], float),
    }
    ids = {name: row for row, name in enumerate(ENDS, 1)}
    units = {bus: f"gen:{row}" for row, bus in enumerate(UNITS, 1)}
    return Grid("matpower", case, ids, units, number["B"], "AD" if figures.has_two_sources else "A")


def _pandapower(figures):
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=100.0)
    bus = {name: pp.create_bus(net, KV, min_vm_pu=VM_MIN, max_vm_pu=VM_MAX) for name in BUSES}
    ids, units = {}, {}
    for name, (tail, head) in ENDS.items():
        x, mva = figures.x[name], figures.mva[name]
        if name == "BD":
            tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0}
            tap |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio", "max_loading_percent": 100}
            at = pp.create_transformer_from_parameters(
                net, bus[tail], bus[head], mva, KV, KV, x * mva / 10, x * mva, 0, 0, **tap
            )
            ids[name] = f"trafo:{at}"
            continue
        nanofarad, kiloampere = CHARGING[name] / OHMS / (100 * np.pi) * 1e9, mva / KV / np.sqrt(3)
        at = pp.create_line_from_parameters(
            net, bus[tail], bus[head], 1, x * OHMS / 10, x * OHMS, nanofarad, kiloampere, max_loading_percent=100
        )
        ids[name] = f"line:{at}"
        if name in (SPARE, "CD"):  # once opened, these stay charged from their other end
            pp.create_switch(net, bus[head], at, "l", closed=name != SPARE)
    for name, (least, most, price) in UNITS.items():
        limits = {"min_p_mw": least, "max_p_mw": most, "min_q_mvar": -MVAR, "max_q_mvar": MVAR, "controllable": True}
        if name == "A" or (name == "D" and figures.has_two_sources):
            table, at = "ext_grid", pp.create_ext_grid(net, bus[name], slack_weight=2, **limits)
        else:
            table, at = "gen", pp.create_gen(net, bus[name], 40, slack_weight=1, **limits)
        pp.create_poly_cost(net, at, table, price, cp0_eur=30)
        units[name] = f"{table}:{at}"
    pp.create_gen(net, bus["D"], FIXED_MW, controllable=False, slack_weight=0.5, min_q_mvar=-5, max_q_mvar=5)
    pp.create_sgen(net, bus["C"], 5)
    store = {"min_p_mw": -10, "max_p_mw": 10, "min_q_mvar": -5, "max_q_mvar": 5, "min_e_mwh": 0, "soc_percent": 0}
    pp.create_storage(net, bus["D"], 0, 20, controllable=True, **store)
    pp.create_shunt(net, bus["C"], -5, step=1, max_step=2)
    for name, mw in figures.load.items():
        pp.create_load(net, bus[name], mw, mw / 4)
    return Grid("pandapower", net, ids, units, f"bus:{bus['B']}", "AD" if figures.has_two_sources else "A")


def _pypowsybl(figures):
    """B is a node-breaker station with two busbars. The source names one slack only, and no prices."""
    import pypowsybl.network as pn

    net = pn.create_empty("sweep")
    net.create_substations(id="S")
    band = {"nominal_v": KV, "low_voltage_limit": VM_MIN * KV, "high_voltage_limit": VM_MAX * KV}
    for name in BUSES:
        kind = "NODE_BREAKER" if name == "B" else "BUS_BREAKER"
        net.create_voltage_levels(id=f"V{name}", substation_id="S", topology_kind=kind, **band)
        if name != "B":
            net.create_buses(id=name, voltage_level_id=f"V{name}")
    pn.create_voltage_level_topology(net, id="VB", aligned_buses_or_busbar_count=2, switch_kinds="")
    first, second = net.get_busbar_sections().index
    pn.create_coupling_device(net, bus_or_busbar_section_id_1=first, bus_or_busbar_section_id_2=second)
    place = {name: first if name == "B" else name for name in BUSES}
    for order, (name, ends) in enumerate(ENDS.items(), 1):
        x, susceptance = figures.x[name] * OHMS, CHARGING[name] / OHMS / 2
        bays = {f"bus_or_busbar_section_id_{side}": place[end] for side, end in enumerate(ends, 1)}
        bays |= {f"position_order_{side}": order for side, end in enumerate(ends, 1) if end == "B"}
        if name == "BD":
            pn.create_2_windings_transformer_bays(
                net, id=name, r=x / 10, x=x, g=0, b=0, rated_u1=KV, rated_u2=KV, **bays
            )
        else:
            pn.create_line_bays(net, id=name, r=x / 10, x=x, g1=0, g2=0, b1=susceptance, b2=susceptance, **bays)
        for side in ("ONE", "TWO"):
            net.create_loading_limits(
                element_id=name,
                side=side,
                name="permanent",
                type="APPARENT_POWER",
                value=figures.mva[name],
                acceptable_duration=-1,
            )
    net.update_lines(id=SPARE, connected2=False)
    _add_steps_in_pypowsybl(net)
    for name, (least, most, _) in (UNITS | {"F": (FIXED_MW, FIXED_MW, 0)}).items():
        at, mvar = ("D", 0) if name == "F" else (name, MVAR)
        net.create_generators(
            id=f"G{name}",
            voltage_level_id=f"V{at}",
            bus_id=at,
            min_p=least,
            max_p=most,
            target_p=min(40, most),
            target_q=0,
            target_v=KV,
            voltage_regulator_on=name != "F",
        )
        net.create_minmax_reactive_limits(id=f"G{name}", min_q=-mvar, max_q=mvar)
    net.create_batteries(id="store", voltage_level_id="VD", bus_id="D", min_p=-10, max_p=0, target_p=0, target_q=0)
    net.create_minmax_reactive_limits(id="store", min_q=-5, max_q=5)
    for name, mw in figures.load.items():
        order = {"position_order": 20} if name == "B" else {}
        pn.create_load_bay(net, id=f"L{name}", p0=mw, q0=mw / 4, bus_or_busbar_section_id=place[name], **order)
    net.create_extensions("slackTerminal", voltage_level_id="VA", element_id="GA")
    return Grid("pypowsybl", net, {name: name for name in ENDS}, {name: f"G{name}" for name in UNITS}, "VB", "A")


def _add_steps_in_pypowsybl(net):
    import pandas as pd

    def table(**columns):
        return pd.DataFrame(columns).set_index("id")

    changer = table(
        id=["BD"], tap=[2], low_tap=[0], oltc=[True], regulating=[False], target_v=[KV], target_deadband=[1.0]
    )
    net.create_ratio_tap_changers(changer, table(id="BD", rho=1 + 0.015 * np.arange(-2, 3), r=0.0, x=0.0, g=0.0, b=0.0))
    shunt = table(id=["bank"], voltage_level_id=["VC"], bus_id=["C"], model_type=["LINEAR"], section_count=[1])
    net.create_shunt_compensators(
        shunt, table(id=["bank"], g_per_section=[0.0], b_per_section=[0.05 / OHMS], max_section_count=[2])
    )
