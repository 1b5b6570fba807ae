"""The inputs from which the second and the third release made the files under `data/second` and `data/third`."""

import functools

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandapower.networks
import pypowsybl as pw
from grids import RING, case

import powerforms as pf


class TwoHours(pf.Problem):
    """A store at the second bus charges at night, and gives it back at noon."""

    def define(self, model):
        moved = model.variable("moved", 1, lower=0, upper=0.2)
        night, noon = model.state("night", model.network.with_load(0.5)), model.state("noon")
        site = 1.0 * (model.network.buses.id == 2)
        self.formulation.add_power_flow(night, p_extra=-site * moved[0])
        self.formulation.add_power_flow(noon, p_extra=site * moved[0])
        model.add("ramp", noon.pg - night.pg <= 0.5)
        model.minimize(cp.sum([self.formulation.cost(night), self.formulation.cost(noon)]))


def ring():
    return RING


def feeder():
    """Five buses in a chain, and a tie from the source to its loaded end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2, 3, 4], [0.5, 1.0, 0.7, 2.0], q_mvar=0.2)
    for at in range(5):
        pp.create_line(net, at, (at + 1) % 5, 3, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_switch(net, at, at, "l", closed=at < 4)
    return net


def derated_case5():
    net = pandapower.networks.case5()
    net.line.loc[0, "max_loading_percent"] = 50
    return net


def congested_ieee14():
    net = pw.network.create_ieee14()
    net.update_generators(id=net.get_generators().index, min_p=5 * [0], max_p=[330, 140, 100, 100, 100])
    for side in ("ONE", "TWO"):
        net.create_loading_limits(
            element_id="L2-4-1", side=side, name="RATEA", type="APPARENT_POWER", value=45, acceptable_duration=-1
        )
    return net


# By the name of the result: what makes its grid, its problem, and the options.
STORED = {
    "secure": (ring, pf.OTS, {"security": "no-worse", "max_open": 1, "emergency_factor": 1.5}),
    "radial": (feeder, pf.OTS, {"radial": True, "objective": "losses"}),
    "states": (ring, TwoHours, {}),
    "redispatch": (derated_case5, pf.OPF, {"objective": "redispatch"}),
    "pandapower": (pandapower.networks.case5, pf.OTS, {"max_open": 1}),
    "powsybl": (congested_ieee14, pf.OTS, {"objective": "redispatch", "max_open": 1}),
}


def ring_study(resume):
    """Three tables that keep their cells in one file, with the options that the second release brought."""
    problems = [
        functools.partial(pf.OPF, objective="losses"),
        functools.partial(pf.OPF, costs={1: 20, 2: (30, 0.01)}),
        functools.partial(pf.OPF, security="strict", outages=[5], emergency_factor=1.5),
        functools.partial(pf.OTS, security="meshed", max_actions=1, open_cost=5),
        functools.partial(pf.OTS, radial=True, objective="losses"),
    ]
    running = {"resume": resume, "workers": 1, "time_limit": 20}
    return [
        pf.compare(RING, problems, [pf.SOC()], **running),
        pf.compare(RING, [pf.OPF], [pf.ACRectangular(), pf.LPAC(), pf.SOCBranchFlow()], **running),
        pf.sweep_load(RING, [0.9, 1.0], gap=0.02, security="meshed", max_open=1, **running),
    ]


def substation():
    """A transformer with a tap changer feeds a cable, at whose end are a load and a capacitor with four steps."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 4, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, 2, 9, q_mvar=3)
    pp.create_shunt(net, 2, q_mvar=-1, step=0, max_step=4)
    return net


def hub():
    """Four lines meet at bus 5, and the weak one among them holds back the cheap generator."""
    spokes = [(5, 1, 0.06, 400, 60), (5, 2, 0.06, 400, 60), (5, 3, 0.06, 40, 60), (5, 4, 0.06, 400, 60)]
    rim = [(one, two, 0.06, 400, 60) for one, two in [(1, 2), (2, 3), (3, 4), (1, 4)]]
    return case([0, 0, 150, 100, 0], [(1, 400, 10), (3, 400, 50)], spokes + rim)


def node_breaker_hub():
    """A grid like `hub`, whose station H has two coupled busbars, and a breaker and two disconnectors for each line."""
    net = pw.network.create_empty("hub")
    for bus in "ABCD":
        net.create_voltage_levels(id=f"V{bus}", topology_kind="BUS_BREAKER", nominal_v=220.0)
        net.create_buses(id=bus, voltage_level_id=f"V{bus}")
    net.create_voltage_levels(id="H", topology_kind="NODE_BREAKER", nominal_v=220.0)
    net.create_busbar_sections(id=["bar0", "bar1"], voltage_level_id=["H", "H"], node=[0, 1])
    net.create_switches(id="coupler", voltage_level_id="H", kind="BREAKER", node1=0, node2=1, retained=True)
    line = {"r": 2.0, "x": 30.0}
    for count, bus in enumerate("ABCD"):
        selector, end = 2 + 2 * count, 3 + 2 * count
        for bar in (0, 1):
            nodes = {"voltage_level_id": "H", "node1": bar, "node2": selector}
            net.create_switches(id=f"{bus}{bar}", kind="DISCONNECTOR", open=bar != count % 2, **nodes)
        net.create_switches(id=f"{bus} breaker", voltage_level_id="H", kind="BREAKER", node1=selector, node2=end)
        ends = {"voltage_level1_id": "H", "node1": end, "voltage_level2_id": f"V{bus}", "bus2_id": bus}
        net.create_lines(id=f"H{bus}", **ends, **line)
    for one, two in ("AB", "BC", "CD", "AD"):
        ends = {"voltage_level1_id": f"V{one}", "bus1_id": one, "voltage_level2_id": f"V{two}", "bus2_id": two}
        net.create_lines(id=one + two, **ends, **line)
    rating = {"side": "ONE", "name": "permanent", "type": "APPARENT_POWER", "acceptable_duration": -1}
    net.create_loading_limits(element_id="HC", value=40.0, **rating)
    for bus in "AB":
        unit = {"min_p": 0.0, "max_p": 400.0, "target_p": 100.0, "target_v": 225.0, "voltage_regulator_on": True}
        net.create_generators(id=f"G{bus}", voltage_level_id=f"V{bus}", bus_id=bus, **unit)
    for bus in "CD":
        net.create_loads(id=f"L{bus}", voltage_level_id=f"V{bus}", bus_id=bus, p0=100.0, q0=30.0)
    return net


def triangle_with_storage():
    """The dear generator has a least power and a start-up cost, and only the peak needs it."""
    lines = [(1, 2, 0.08, 400, 60), (2, 3, 0.12, 400, 60), (1, 3, 0.1, 400, 60)]
    grid = case([0, 100, 50], [(1, 110, 12), (3, 100, 35)], lines)
    grid["gen"][1, 9] = 15
    grid["gencost"][1, 1] = 40
    # PowerModels' columns: 20 MWh at bus 2 that begin empty, with 15 MW and an efficiency of 90% either way.
    grid["storage"] = np.array([[2, 0, 0, 0, 20, 15, 15, 0.9, 0.9, 60, 0, 0, 0, 0, 0, 0, 1]])
    return grid


def substation_with_battery():
    net = substation()
    net.bus["min_vm_pu"] = 0.9
    power = {"min_p_mw": -2, "max_p_mw": 2, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 2, 0, max_e_mwh=3, soc_percent=50, controllable=True, **power)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=50)
    return net


PRICED_HOURS = {"load_factor": [0.5, 1.0], "ext_grid:0 price": [20, 90]}
REMEDIES = {"security": "strict", "outages": [1], "short_term_factor": 2}

# The third release's results, in the same form. That of "steps" was written by `powerforms ots --steps -o`.
STORED_THIRD = {
    "taps": (substation, pf.OPF, {"objective": "losses", "taps": "all", "shunts": "all"}),
    "continuous-taps": (ring, pf.OPF, {"taps": "all"}),
    "split": (hub, pf.OTS, {"splittable": [5], "max_open": 0}),
    "node-breaker": (node_breaker_hub, pf.OTS, {"splittable": ["H"], "max_open": 0, "costs": {"GA": 10, "GB": 50}}),
    "commitment": (triangle_with_storage, pf.OPF, {"periods": [0.5, 1.0], "commitment": True}),
    "battery": (substation_with_battery, pf.OPF, {"periods": PRICED_HOURS, "final_soc": "initial"}),
    "remedy-opening": (ring, pf.OPF, REMEDIES | {"corrective_actions": 1}),
    "remedy-ramp": (ring, pf.OPF, REMEDIES | {"corrective_ramp": 0.1}),
    "steps": (ring, pf.OTS, {"max_open": 1}),
    "best-effort": (ring, pf.OPF, {"security": "best-effort", "outages": [1, 4], "violation_cost": 20}),
}


def rules_study(resume):
    """A table with the rules of security that the third release brought."""
    problems = [
        functools.partial(pf.OPF, security="best-effort", outages=[1], violation_cost=20),
        functools.partial(pf.OPF, security="strict", outages={"tower": [5]}, slack="shared", enforce_q_limits=True),
    ]
    return [pf.compare(RING, problems, [pf.SOC()], resume=resume, workers=1, time_limit=20)]


def levers_study(resume):
    """A table with options that read more of the source than the third release's resume keys covered."""
    problems = [functools.partial(pf.OPF, taps="all"), functools.partial(pf.OPF, periods=[0.8, 1.0], ramp=0.2)]
    return [pf.compare(RING, problems, [pf.SOC()], resume=resume, workers=1, time_limit=20)]
