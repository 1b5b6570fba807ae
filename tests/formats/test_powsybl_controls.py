"""Slack terminals and voltage targets that pypowsybl's load flow does not take at face value."""

import numpy as np
import pypowsybl.loadflow as loadflow
import pypowsybl.network as pn
import pytest

import powerforms as pf


def add_unit(net, name, bus, most_mw, kv=220.0, most_mvar=150.0):
    place = {"voltage_level_id": f"V{bus}", "bus_id": bus}
    net.create_generators(
        id=name, **place, target_p=most_mw / 2, min_p=0, max_p=most_mw, target_v=kv, voltage_regulator_on=True
    )
    net.create_minmax_reactive_limits(id=name, min_q=-most_mvar, max_q=most_mvar)


def ring():
    """Return three buses with a large unit and the slack terminal at A, a small unit at B, and the load at C."""
    net = pn.create_empty()
    net.create_substations(id="S")
    for bus in "ABC":
        net.create_voltage_levels(id=f"V{bus}", substation_id="S", topology_kind="BUS_BREAKER", nominal_v=220)
        net.create_buses(id=bus, voltage_level_id=f"V{bus}")
    for one, two in ("AB", "BC", "AC"):
        ends = {"voltage_level1_id": f"V{one}", "bus1_id": one, "voltage_level2_id": f"V{two}", "bus2_id": two}
        net.create_lines(id=one + two, **ends, r=3, x=40, g1=0, b1=0, g2=0, b2=0)
    net.create_loads(id="load", voltage_level_id="VC", bus_id="C", p0=150, q0=30)
    add_unit(net, "large", "A", 290)
    add_unit(net, "small", "B", 10)
    net.create_extensions("slackTerminal", voltage_level_id="VA", element_id="large")
    return net


def test_a_second_slack_terminal_does_not_tie_two_angles_together():
    net = ring()
    expected = pf.OPF(net).solve().objective
    net.create_extensions("slackTerminal", voltage_level_id="VB", element_id="small")
    plan = pf.OPF(net).solve()
    assert plan.objective == pytest.approx(expected)
    assert any("slack buses share an island: A, B" in note for note in plan.notes)
    pf.apply_plan(net, plan)  # it raises an error unless the load flow finds the plan


def test_the_busbars_of_a_slack_bus_may_differ_in_angle_once_their_coupler_opens():
    net = ring()
    net.create_buses(id="A2", voltage_level_id="VA")
    net.create_switches(id="coupler", voltage_level_id="VA", bus1_id="A", bus2_id="A2", kind="BREAKER", open=False)
    net.update_lines(id="AB", bus_breaker_bus1_id="A2")
    network = pf.OTS(net, switchable=["coupler"]).network
    assert np.isfinite(network.buses.va_fixed).sum() == 1
    assert not any("slack buses" in note for note in network.notes)


def test_the_first_voltage_target_of_a_bus_holds_and_odd_regulators_are_named():
    net = ring()
    add_unit(net, "second", "B", 2, kv=231.0)
    with pytest.warns(UserWarning, match="No branch has a rating"):
        table = pf.contingencies(net, outages=["AB"])
    assert any("different targets" in note and "small, second" in note for note in table.attrs["notes"])
    net.update_lines(id="AB", connected1=False, connected2=False)
    loadflow.run_ac(net)
    assert table.vm_min_pu[0] == pytest.approx(net.get_buses().v_mag.min() / 220, abs=1e-4)

    add_unit(net, "narrow", "C", 1, most_mvar=0.3)
    assert any("below 1 Mvar: narrow" in caveat.text for caveat in pf.load(net).given.caveats)
