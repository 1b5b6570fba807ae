"""The AC check and the relaxations must mean the same by the state after an outage."""

import copy

import numpy as np
import pandapower as pp
import pytest
from bound_alone import assert_true_bound
from grids import case

import powerforms as pf


def solved(problem, *arguments, **options):
    return problem(*arguments, **options).solve(workers=1)


def assert_the_relaxation_admits(plan, relaxed):
    assert plan.ac_feasible
    assert relaxed.lower_bound is not None, relaxed.notes
    assert relaxed.lower_bound <= plan.objective * (1 + 1e-5)


def net_of(lines, band=0.1):
    """Buses at 110 kV, with lines of (from, to, km, kA)."""
    net = pp.create_empty_network(sn_mva=100.0)
    pp.create_buses(net, 3, 110.0, min_vm_pu=1 - band, max_vm_pu=1 + band)
    for tail, head, km, ka in lines:
        pp.create_line_from_parameters(net, tail, head, km, 0.06, 0.38, 9, ka, max_loading_percent=100)
    return net


def add_unit(net, table, bus, most, price, **options):
    limits = {"min_p_mw": 0, "max_p_mw": most, "min_q_mvar": -150, "max_q_mvar": 150} | options
    at = pp.create_ext_grid(net, bus, **limits) if table == "ext_grid" else pp.create_gen(net, bus, 0, **limits)
    pp.create_poly_cost(net, at, table, price)


def test_a_radial_grid_keeps_its_source_after_the_loss_of_a_unit():
    lines = [(1, 2, 0.04, 55, 30), (2, 3, 0.04, 0, 30), (3, 4, 0.04, 0, 30), (4, 1, 0.04, 55, 30)]
    grid = case([0, 35, 35, 25], [(1, 300, 30), (3, 90, 10), (4, 90, 55)], lines)
    grid["branch"][3, 10] = 0
    problem = pf.OTS(grid, radial=True, security="strict", outages=["gen:2"])
    assert_true_bound(problem, problem.solve(workers=1).objective, batches=8)


def test_a_unit_that_is_not_dispatched_shares_the_slack_in_the_relaxation_too():
    net = net_of([(0, 1, 15, 0.3), (0, 2, 15, 2)])
    add_unit(net, "ext_grid", 0, 55, 45, slack_weight=1)
    pp.create_gen(net, 1, 15, controllable=False, slack_weight=1)
    add_unit(net, "gen", 2, 100, 12)
    pp.create_load(net, 0, 100, 10)
    rules = {"security": "strict", "outages": ["gen:1"], "slack": "shared"}
    assert_the_relaxation_admits(solved(pf.OPF, net, **rules), solved(pf.OPF, net, pf.SOC(), **rules))


def test_the_slack_holds_the_voltage_in_the_relaxation_too_once_no_unit_regulates():
    grid = case([0, 60, 0], [(1, 200, 10), (3, 200, 40)], [(1, 2, 0.1, 0, 30), (2, 3, 0.1, 0, 30)])
    grid["gen"][1, 3:5] = 0  # the unit that is left has no reactive range
    rules = {"security": "strict", "outages": ["gen:1"], "slack": "shared"}
    assert_the_relaxation_admits(solved(pf.OPF, grid, **rules), solved(pf.OPF, grid, pf.SOC(), **rules))


def test_a_unit_with_nothing_available_takes_no_share():
    net = net_of([(0, 1, 15, 2), (1, 2, 15, 2), (0, 2, 15, 2)])
    for table, bus, most, price in (("ext_grid", 0, 25, 45), ("gen", 1, 110, 70), ("gen", 2, 110, 12)):
        add_unit(net, table, bus, most, price, slack_weight=1)
    pp.create_load(net, 1, 90, 10)
    rules = {"security": "strict", "outages": ["gen:1"], "slack": "shared"}
    assert solved(pf.OPF, net, periods={"gen:0 available": [0]}, **rules).objective is None


def test_a_store_does_not_replace_the_slack_while_a_generator_can():
    lines = [(1, 2, 0.1, 0, 30), (2, 3, 0.1, 0, 30), (1, 3, 0.1, 0, 30)]
    grid = case([0, 80, 0], [(1, 120, 10), (3, 120, 50)], lines)
    grid["storage"] = np.array([[2, 0, 0, 0, 10, 4, 4, 1, 1, 300, -40, 40, 0, 0, 0, 0, 1]], float)
    grid["branch"][1:, 5] = 35  # too little for the unit at bus 3 to carry the load
    table = pf.contingencies(grid, solved(pf.OPF, grid), ["gen:1"], progress=False)
    assert table.status.tolist() == ["violated"]


def with_a_hanging_cable():
    net = net_of([(0, 1, 42, 2), (0, 1, 42, 2), (0, 2, 4, 2), (0, 2, 4, 2)], band=0.05)
    add_unit(net, "ext_grid", 0, 300, 10)
    pp.create_load(net, 1, 20, 45)
    cable = pp.create_line_from_parameters(net, 1, 2, 30, 0.05, 0.1, 360, 1, max_loading_percent=100)
    pp.create_switch(net, 2, cable, "l", closed=False)
    return net


def test_a_cable_that_is_open_at_one_end_can_be_lost():
    net = with_a_hanging_cable()
    row = pf.contingencies(net, progress=False).set_index("id").loc["line:4"]
    after = copy.deepcopy(net)
    after.line.loc[4, "in_service"] = False
    pp.runpp(after, numba=False)
    assert row.vm_min_pu == pytest.approx(after.res_bus.vm_pu.min(), abs=1e-6)
    plans = (
        solved(pf.OPF, net, security="meshed"),
        solved(pf.OTS, net, security="meshed", closable="all", max_actions=0),
    )
    assert [plan.outages_checked for plan in plans] == [5, 5]


def test_best_effort_without_a_baseline_still_needs_a_power_flow_after_each_outage():
    lines = [(1, 2, 0.1, 0, 30), (1, 2, 0.1, 4, 30), (1, 3, 1.3, 0, 30), (3, 2, 1.3, 0, 30)]
    grid = case([0, 140, 0], [(1, 400, 10), (2, 110, 60)], lines)  # the weak circuit is overloaded at any dispatch
    plan = solved(pf.OTS, grid, security="best-effort", switchable=[2])
    assert plan.open_branches == [2]
    assert "diverged" not in pf.contingencies(grid, plan, progress=False).status.tolist()
    assert any("no baseline" in note for note in plan.notes)


def test_a_skipped_outage_that_the_plan_makes_worse_is_named():
    net = net_of([(0, 1, 10, 0.25), (0, 1, 10, 0.25), (1, 2, 10, 1)])
    add_unit(net, "ext_grid", 0, 300, 50, min_p_mw=-300)
    pp.create_load(net, 2, 70, 0)
    pp.create_sgen(net, 1, 50, controllable=True, min_p_mw=0, max_p_mw=200, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, 0, "sgen", 10)
    plan = solved(pf.OPF, net, security="strict")
    assert any("worse with the plan" in note and "line:2" in note for note in plan.notes)
    pf.apply_plan(net, plan)
    net.line.loc[2, "in_service"] = False
    pp.runpp(net, numba=False)
    assert net.res_line.loading_percent.max() > 110


def test_notes_that_differ_between_periods_name_them():
    lines = [(1, 2, 0.1, 0, 30), (2, 3, 0.1, 0, 30), (1, 3, 0.1, 0, 30)]
    grid = case([0, 60, 0], [(1, 200, 10), (2, 200, 30), (3, 50, 5)], lines)
    hours = {"hour": ["dusk", "midday"], "gen:3 available": [0, 50]}
    notes = solved(pf.OPF, grid, periods=hours, security="meshed", outages="all").notes
    first, second = (note for note in notes if note.startswith("Checked"))
    assert "5 outages" in first and "dusk" in first and "6 outages" in second and "midday" in second
