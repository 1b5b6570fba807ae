"""The limits and power flow options that a pandapower net states for the time after an outage."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from nets import line

import powerforms as pf
from powerforms.formats.choices import closable_ids
from powerforms.powerflow.rules import EmergencyLimits, Response


def ring(**limit):
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus in range(4):
        line(net, bus, (bus + 1) % 4, 40, **limit)
        pp.create_load(net, bus, 25, 8)
    pp.create_gen(net, 2, 10, 1.01, min_q_mvar=-8, max_q_mvar=8, min_p_mw=0, max_p_mw=90, controllable=False)
    return net


def test_voltage_limits_after_an_outage_are_the_buses_own():
    net = ring()
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = [np.nan, 0.85, 0.95, np.nan], [1.0, 1.15, np.nan, 1.05]
    pp.create_gen(net, 3, 1, min_vm_pu=0.99, max_vm_pu=1.01)
    limits = EmergencyLimits.of(pf.load(net))
    assert (limits.vm_min.tolist(), limits.vm_max.tolist()) == ([0.9, 0.85, 0.95, 0.9], [1.02, 1.15, 1.1, 1.05])


def test_both_columns_for_the_loading_after_an_outage():
    net = ring(max_loading_percent=100)
    net.line["max_loading_percent_nminus1"] = [120, np.nan, 140, np.nan]
    net.line["max_loading_nminus1_percent"] = [np.nan, 130, 110, np.nan]
    network = pf.load(net)
    assert EmergencyLimits.of(network).ratings[0] / network.branches.rating_from == pytest.approx([1.2, 1.3, 1.1, 1])
    assert not any("max_loading_percent" in note for note in network.notes)
    assert any("4 branches" in note and "max_loading_percent" in note for note in pf.load(ring()).notes)


@pytest.mark.parametrize("option", ["enforce_q_lims", "enforce_p_lims", "distributed_slack"])
def test_the_options_of_the_net_are_followed(option):
    net = ring(max_loading_percent=100)
    net.gen.slack_weight, net.gen.min_p_mw = 3.0, 20.0 * (option == "enforce_p_lims")
    pp.create_sgen(net, 1, 30, 9, max_p_mw=12, max_q_mvar=2)
    pp.set_user_pf_options(net, **{option: True})
    row = pf.contingencies(net, outages=["line:3"], workers=1).iloc[0]
    net.line.loc[3, "in_service"] = False
    pp.runpp(net, numba=False)
    theirs = net.res_bus.vm_pu.min(), net.res_line.loading_percent.max()
    assert (row.vm_min_pu, row.loading_percent) == pytest.approx(theirs, rel=1e-5)


def test_options_for_the_time_after_an_outage_and_those_that_are_refused():
    net = ring()
    net.user_pf_options = {"pf_options_nminus1": {"distributed_slack": True, "trafo_model": "pi"}}
    network = pf.load(net)
    assert Response.of(network, None, None) == Response(False, "shared")
    assert any("not followed: trafo_model" in note for note in network.notes)
    pp.create_xward(net, 1, 1, 0, 0, 0, 1, 40, 1.0, slack_weight=1)
    with pytest.raises(pf.InputError, match=r"xward:0.*distributed_slack"):
        pf.load(net)


def test_no_switch_puts_back_a_line_that_is_out_of_service():
    net = ring()
    for in_service, closed in ((False, True), (False, False), (True, False)):
        pp.create_switch(net, 0, line(net, 0, 2, in_service=in_service), "l", closed=closed)
    network = pf.load(net)
    assert closable_ids(network, "all", "switches") == ["line:6"]
    assert closable_ids(network, "all") == ["line:4", "line:5", "line:6"]


def test_what_feeds_in_does_not_hide_the_load_that_is_cut_off():
    net = ring()
    spur = pp.create_bus(net, 110)
    line(net, 2, spur)
    pp.create_loads(net, [spur, spur], [12, -4])
    pp.create_sgen(net, spur, 15)
    pp.create_storage(net, spur, -3, 10)
    table = pf.contingencies(net, outages=["line:4", "generators"], workers=1).set_index("id")
    assert list(table.index) == ["line:4", "gen:0", "sgen:0", "storage:0"]
    assert table.cut_off_mw["line:4"] == pytest.approx(12)
    net.sgen.in_service = False
    pp.runpp(net, numba=False)
    assert table.vm_min_pu["sgen:0"] == pytest.approx(net.res_bus.vm_pu.min())


def test_units_share_by_their_maxima_where_nobody_has_chosen_weights():
    """The external grid has little room, and by pandapower's default weights it would stand alone."""
    net = pandapower.networks.case9()
    net.ext_grid.max_p_mw, net.gen.max_p_mw, net.gen.p_mw = 200.0, [300.0, 270.0], [100.0, 85.0]
    row = pf.contingencies(net, outages=["gen:0"], slack="shared").iloc[0]
    net.gen.in_service = [False, True]
    net.gen.loc[1, "p_mw"] += (100 + 1) * 270 / 470  # with about 1 MW more of losses
    pp.runpp(net, numba=False)
    assert row.loading_percent == pytest.approx(net.res_line.loading_percent.max(), abs=1)
