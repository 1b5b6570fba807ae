"""Handing over a day whose splits and shunts change between the periods, and continuing from its saved plan."""

import functools
import html
import re

import pandapower as pp
import pytest

import powerforms as pf

LINES = [(1, 3, 17, 43), (1, 2, 7, 65), (0, 1, 7, 49), (0, 1, 25, 77), (2, 3, 23, 39), (3, 0, 15, 70)]


def grid():
    """Four buses of 100 kV. Bus 1 has four lines and a unit, and bus 2 a capacitor that is switched in."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 100, min_vm_pu=0.9, max_vm_pu=1.1)
    for tail, head, ohm, mva in LINES:
        pp.create_line_from_parameters(net, tail, head, 1, ohm / 10, ohm, 0, mva / 173.2, max_loading_percent=100)
    limits = {"min_p_mw": 0, "max_p_mw": 300, "min_q_mvar": -100, "max_q_mvar": 100}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, **limits), "ext_grid", 10)
    for bus, price in ((1, 70), (3, 60)):
        pp.create_poly_cost(net, pp.create_gen(net, bus, 0, **limits), "gen", price)
    pp.create_loads(net, [1, 2, 3], [60, 45, 20], [0, 20, 0])
    pp.create_shunt(net, 2, q_mvar=-20, step=1, max_step=1)
    return net


def with_shunt():
    return pf.OPF(grid(), periods=[0.1, 0.1, 0.6], shunts="all", tap_cost=0.01)


def with_split():
    return pf.OTS(grid(), periods=[0.3, 1], splittable=["bus:1"], switchable=[], max_changes=1)


@functools.cache
def shunt_plan():
    """The capacitor is switched out at light load, and in again for the last period."""
    plan = with_shunt().solve(workers=1)
    assert plan.in_all_states("shunts").state.tolist() == ["0", "1"]
    return plan


@functools.cache
def split_plan():
    plan = with_split().solve(workers=1, work_limit=0.4)
    assert plan.in_all_states("splits").state.tolist() == ["1"]
    return plan


def test_the_summary_lists_the_return_of_a_shunt():
    assert "in period 2: shunt:0: back to where it was as given" in str(shunt_plan())


def test_a_period_may_follow_another_in_one_net():
    in_turn, alone = grid(), grid()
    pf.apply_plan(in_turn, shunt_plan(), state="1")
    stepped = in_turn.shunt.step.tolist()
    for net in (in_turn, alone):
        pf.apply_plan(net, shunt_plan(), state="2")
    assert in_turn.shunt.step.tolist() == alone.shunt.step.tolist() != stepped


@pytest.mark.parametrize(("problem", "plan"), [(with_shunt, shunt_plan), (with_split, split_plan)])
def test_a_start_keeps_its_cost_without_any_time_and_the_missing_bound_is_noted(problem, plan):
    again = pf.certify(problem(), start=plan(), work_limit=1e-6, workers=1)
    assert again.objective == pytest.approx(plan().objective, abs=1e-4)
    assert "limit ran out before a lower bound was proven, so the gap is not known." in again.notes[-1]


def test_the_report_has_each_unit_at_the_busbar_of_its_period(tmp_path):
    pf.report(grid(), split_plan(), path := tmp_path / "plan.html", outages=["line:4"], workers=1)
    words = " ".join(html.unescape(re.sub(r"<[^>]+>", " ", path.read_text())).split())
    for period in "01":
        pf.apply_plan(net := grid(), split_plan(), state=period)
        assert f"{period} gen:0 bus {net.gen.bus[0]} " in words
    assert net.gen.bus[0] == 4


def test_an_action_with_a_row_for_each_period_names_the_period():
    plan = pf.OTS("pglib_opf_case5_pjm", periods=[1, 1.01], switchable=[5], max_changes=1).solve(workers=1)
    assert "in period 0: open" in str(plan)
    assert "in period 1: open" in str(plan)


def test_a_rejected_start_is_described_by_its_own_faults():
    """No dispatch meets the limits after the outage, but the saved point is a sound power flow."""
    net = grid()
    net.gen.max_p_mw = 20
    net.load.p_mw *= 0.7
    start = pf.OPF(net, shunts="all").solve(workers=1)
    net.line["max_loading_percent_nminus1"] = 20
    with pytest.warns(UserWarning, match="The start was not used") as caught:
        pf.certify(
            pf.OPF, net, shunts="all", security="strict", outages=["line:1"], start=start, work_limit=0.1, workers=1
        )
    assert "outage" in str(caught[0].message)
    assert "balance" not in str(caught[0].message)


def test_the_report_states_the_saving_of_a_shunt_that_moves_only_later(tmp_path):
    plan = pf.OPF(grid(), periods=[0.6, 0.1], shunts="all", tap_cost=0.01).solve(workers=1)
    assert plan.in_all_states("shunts").state.tolist() == ["1"]
    pf.report(grid(), plan, path := tmp_path / "plan.html", outages=["line:4"], workers=1)
    assert "over dispatch alone" in path.read_text()
