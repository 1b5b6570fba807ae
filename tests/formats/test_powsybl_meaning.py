"""Limits, extensions and bays of pypowsybl networks, held against its load flow."""

import numpy as np
import pypowsybl.loadflow as lf
import pypowsybl.network as pn
import pytest
from test_powsybl import PLAIN, assert_is_its_load_flow, let_battery_regulate, voltages

import powerforms as pf

AMPERES = 1e5 / np.sqrt(3) / 220  # in one per unit


def triangle():
    net = pn.create_empty("triangle")
    net.create_substations(id="S")
    for bus in "ABC":
        net.create_voltage_levels(id=f"V{bus}", substation_id="S", topology_kind="BUS_BREAKER", nominal_v=220.0)
        net.create_buses(id=bus, voltage_level_id=f"V{bus}")
    for one, two in ("AB", "BC", "AC"):
        connect(net, one + two, one, voltage_level2_id=f"V{two}", bus2_id=two)
    for bus, p, most in (("A", 120.0, 300.0), ("B", 31.0, 200.0)):
        place = {"id": f"G{bus}", "name": f"Unit {bus}", "voltage_level_id": f"V{bus}", "bus_id": bus}
        net.create_generators(
            **place, min_p=0.0, max_p=most, target_p=p, target_q=0.0, target_v=220.0, voltage_regulator_on=True
        )
        net.create_minmax_reactive_limits(id=f"G{bus}", min_q=-150.0, max_q=150.0)
    net.create_loads(id="D", voltage_level_id="VC", bus_id="C", p0=150.0, q0=40.0)
    net.create_extensions("slackTerminal", voltage_level_id="VA", element_id="GA")
    return net


def connect(net, label, bus, **far):
    net.create_lines(id=label, voltage_level1_id=f"V{bus}", bus1_id=bus, **far, r=3.0, x=30.0, g1=0, b1=0, g2=0, b2=0)


def limit(net, kind, permanent, temporary=None, group="DEFAULT"):
    values = [permanent, temporary][: 1 + bool(temporary)]
    same = {key: [value] * len(values) for key, value in {"element_id": "AC", "side": "ONE", "type": kind}.items()}
    more = {"name": ["p", "t"], "acceptable_duration": [-1, 600], "group_name": 2 * [group]}
    net.create_loading_limits(**same, value=values, **{key: value[: len(values)] for key, value in more.items()})


def solve(net, **options):
    return pf.OPF(net, pf.ACPolar(), **options).solve(workers=1)


def assert_same_outage(net):
    """Compare the lowest voltage without line AC, and return the grid as it was read before that outage."""
    limit(net, "CURRENT", 9000)
    grid = pf.load(net)
    ours = pf.contingencies(grid, outages=["AC"], workers=1).vm_min_pu[0]
    net.update_lines(id="AC", connected1=False, connected2=False)
    lf.run_ac(net, PLAIN)
    assert ours == pytest.approx(voltages(net).min(), abs=1e-6)
    return grid


@pytest.mark.parametrize(("amperes", "mva", "mw"), [(9000, 9000, 70), (170, 9000, 9000), (180, 72, 9000)])
def test_limits_of_every_kind_hold(amperes, mva, mw):
    net = triangle()
    for kind, value in (("CURRENT", amperes), ("APPARENT_POWER", mva), ("ACTIVE_POWER", mw)):
        limit(net, kind, value)
    net.update_lines(id="AC", selected_limits_group_1="DEFAULT")
    assert_is_its_load_flow(net, plan := solve(net, costs={"GA": 10, "GB": 50}))
    flow = net.get_lines().loc["AC"]
    assert 0.88 < max(flow.i1 / amperes, np.hypot(flow.p1, flow.q1) / mva, flow.p1 / mw) < 1 + 1e-5
    assert any("active power holds" in note for note in plan.notes) == (mw == 70)


@pytest.mark.parametrize(("selected", "expected"), [("a,b", (200, 280)), ("b", (250, 280)), ("", (100, 100))])
def test_all_selected_groups_of_limits_hold_and_else_all_groups(selected, expected):
    net = triangle()
    for group, values in {"a": (200, 300), "b": (250, 280), "c": (100,)}.items():
        limit(net, "CURRENT", *values, group=group)
    net.update_lines(id="AC", selected_limits_group_1="a")
    text = net.save_to_string().replace('selectedOperationalLimitsGroupIds1="a"', "SELECTED")
    text = text.replace("SELECTED", f'selectedOperationalLimitsGroupIds1="{selected}"' * bool(selected))
    grid = pf.load(pn.load_from_string("grid.xiidm", text))
    assert AMPERES * np.array([grid.branches.rating_from[2], grid.given.emergency_from["AC"]]) == pytest.approx(
        expected
    )
    assert any("none of their groups" in note for note in grid.notes) == (not selected)


@pytest.mark.parametrize("standby", [False, True])
def test_a_compensator_has_its_fixed_part(standby):
    net = triangle()
    place = {"id": "SVC", "voltage_level_id": "VC", "bus_id": "C", "b_min": -2e-4, "b_max": 2e-4}
    net.create_static_var_compensators(
        **place, regulation_mode="VOLTAGE", regulating=True, target_v=220.0, target_q=0.0
    )
    bands = {
        f"{side}_voltage_{kind}": kv
        for side, kv in (("low", 205.0), ("high", 230.0))
        for kind in ("threshold", "setpoint")
    }
    net.create_extensions("standbyAutomaton", id="SVC", b0=5e-4, standby=standby, **bands)
    grid = pf.load(net)
    assert grid.buses.shunt.sum() == pytest.approx(5e-4j * 220**2 / 100)
    assert_is_its_load_flow(net, solve(grid))


def test_a_battery_holds_its_voltage():
    net = triangle()
    net.create_batteries(id="BAT", voltage_level_id="VC", bus_id="C", min_p=-5.0, max_p=5.0, target_p=0.0, target_q=0.0)
    let_battery_regulate(net, "BAT", 218.0)
    given = assert_same_outage(net).given
    assert (given.units, given.unit_names) == ({"GA", "GB", "BAT"}, {"GA": "Unit A", "GB": "Unit B"})


def test_a_unit_that_is_not_started_holds_no_voltage():
    net = triangle()
    net.update_generators(id=["GA", "GB"], target_p=[151.0, 0.0], min_p=[0.0, 50.0])
    assert assert_same_outage(net).given.off == {"GB"}


def test_slack_weights_are_those_of_the_distributed_slack():
    net = triangle()
    assert not pf.load(net).given.slack_weights
    net.create_generators(
        id="GC",
        voltage_level_id="VC",
        bus_id="C",
        min_p=0.0,
        max_p=90.0,
        target_p=9.0,
        target_q=0.0,
        voltage_regulator_on=False,
    )
    net.create_extensions("activePowerControl", id=["GB", "GC"], participate=[True, False], droop=[2.0, 4.0])
    net.update_loads(id="D", p0=200.0)
    weights = np.array(list(pf.load(net).given.slack_weights.values()))
    lf.run_ac(net)
    units = net.get_generators()
    moves = (-units.p - units.target_p).to_numpy()
    assert weights / weights.sum() == pytest.approx(moves / moves.sum(), abs=1e-6)


def test_a_line_commutated_converter_always_draws_reactive_power():
    net = triangle()
    places = {"id": ["R", "I"], "voltage_level_id": ["VA", "VC"], "bus_id": ["A", "C"]}
    net.create_lcc_converter_stations(**places, power_factor=[0.8, -0.8], loss_factor=[0.0, 0.0])
    ends = {
        "converter_station1_id": "R",
        "converter_station2_id": "I",
        "converters_mode": "SIDE_1_RECTIFIER_SIDE_2_INVERTER",
    }
    net.create_hvdc_lines(id="DC", **ends, r=1.0, nominal_v=400.0, max_p=100.0, target_p=30.0)
    assert_same_outage(net)


@pytest.mark.parametrize("setpoint", [20.0, 120.0, 280.0])
def test_a_dented_curve_is_cut_to_a_convex_part_that_keeps_the_setpoint(setpoint):
    net, p, most = triangle(), [0.0, 100.0, 200.0, 300.0], [150.0, 120.0, 125.0, 110.0]
    net.update_generators(id="GA", target_p=setpoint)
    net.create_curve_reactive_limits(id=4 * ["GA"], p=p, min_q=4 * [-150.0], max_q=most)
    grid = pf.load(net)
    rows, at = grid.couplings.matrix.toarray(), np.r_[setpoint, np.linspace(0, 300, 31)]
    allowed = (100 * grid.couplings.upper[:, None] - rows[:, :1] * at).min(axis=0)
    assert (allowed <= np.interp(at, p, most) + 1e-9).all()
    assert allowed[0] == pytest.approx(np.interp(setpoint, p, most))


def station():
    """Two busbars. F1 has a breaker, F2 an open one, and F3 none."""
    net = triangle()
    net.create_voltage_levels(id="N", substation_id="S", topology_kind="NODE_BREAKER", nominal_v=220.0)
    net.create_busbar_sections(id=["bar0", "bar1"], voltage_level_id=["N", "N"], node=[0, 1])
    for label, one, two in (("coupler", 0, 1), ("b1", 0, 11), ("b2", 1, 12)):
        net.create_switches(id=label, voltage_level_id="N", kind="BREAKER", node1=one, node2=two, open=label == "b2")
    net.create_switches(id="d3", voltage_level_id="N", kind="DISCONNECTOR", node1=1, node2=13, open=False)
    for number, bus in enumerate("BAC", 1):
        connect(net, f"F{number}", bus, voltage_level2_id="N", node2=10 + number)
    return net


def test_the_breakers_of_a_bay_say_what_can_be_operated():
    net = station()
    grid = pf.load(net)
    assert grid.given.with_switch == {"AB", "BC", "AC", "F1", "F2"}
    with pytest.raises(pf.InputError, match=r"coupler.*retained"):
        pf.OTS(grid, switchable=["coupler"])
    plan = pf.OTS(grid, closable="all", max_open=0).solve(workers=1, work_limit=0.3)
    assert plan.closed_branches == ["F2"]
    assert_is_its_load_flow(net, plan)


def test_tie_lines_load_in_one_order(tmp_path):
    def node(code, kind):
        return f"{code:<22}0 {kind} {'400.00' if kind else 6 * ' '}" + 4 * f" {0:7.1f}" + "\n"

    crossings = [f"XLINK{k}11" for k in range(6)]
    text = f"##C 2007.05.01\n##N\n##ZFR\n{node('FWEST_11', 3)}##ZBE\n{node('BEAST_11', 2)}##ZXX\n"
    text += "".join(node(code, 0) for code in crossings) + "##L\n"
    text += "".join(
        f"{end} {code} 1 0 1.0000 10.000 0.000000   2000\n" for code in crossings for end in ("FWEST_11", "BEAST_11")
    )
    (tmp_path / "grid.uct").write_text(text)
    orders = {tuple(pf.load(tmp_path / "grid.uct").branches.id) for _ in range(3)}
    assert [len(order) for order in orders] == [6]


def test_a_couplers_limit_that_is_not_checked_is_named():
    net = pn.create_four_substations_node_breaker_network()
    net.add_elements_properties(id="S1VL2_COUPLER", currentLimit="5000")
    assert any("couplers are not checked: S1VL2_COUPLER" in note for note in pf.load(net).notes)
