"""Our calls in the place of pandapower's, which give the right values."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from nets import line, two_buses
from pandapower.control import ConstControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import powerforms as pf


def flow_of(net):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False)
    return net


def test_keywords_are_taken_and_a_misspelt_one_is_refused():
    net = two_buses()
    pf.runopp(net, True, init="pf", delta=1e-9, numba=False, PDIPM_GRADTOL=1e-8, check_connectivity=True)
    assert net.OPF_converged
    with pytest.raises((pf.InputError, TypeError), match="calculate_voltage_angles"):
        pf.runopp(net, calculate_voltage_angels=True)


def test_in_the_loops_of_pandapower():
    net = two_buses()
    ConstControl(net, "load", "p_mw", [0], data_source=DFData(pd.DataFrame({"mw": [5.0, 15.0]})), profile_name=["mw"])
    log = OutputWriter(net, output_path=None, log_variables=[("res_ext_grid", "p_mw")])
    run_timeseries(net, range(2), run=pf.runopp, verbose=False)
    assert log.output["res_ext_grid.p_mw"][0].tolist() == pytest.approx([5, 15], abs=0.05)
    net = two_buses(8)
    run_control(net, run=pf.runopp)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(8, abs=0.05)


def test_rundcopp_is_that_of_pandapower():
    ours = pn.case39()
    theirs = copy.deepcopy(ours)
    pf.rundcopp(ours)
    pp.rundcopp(theirs)
    assert ours.res_cost == pytest.approx(theirs.res_cost, rel=1e-6)
    for table, column in (("res_line", "p_from_mw"), ("res_trafo", "p_hv_mw"), ("res_bus", "va_degree")):
        assert ours[table][column].to_numpy() == pytest.approx(theirs[table][column].to_numpy(), abs=0.02)


def test_a_failure_can_raise_and_names_the_setpoint_at_fault():
    net = two_buses()
    net.ext_grid.vm_pu, net.bus.loc[1, "min_vm_pu"] = 0.95, 1.0
    with pytest.raises(pp.OPFNotConverged, match=r"ext_grid.*vm_pu") as caught:
        pf.runopp(net, raise_on_failure=True)
    assert caught.value.solution.status == "infeasible"
    assert not net.OPF_converged


def test_only_the_first_external_grid_fixes_its_angle():
    net = two_buses(30)
    line(net, 1, pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1))
    pp.create_ext_grid(net, 2)
    net.ext_grid[["min_p_mw", "max_p_mw", "controllable"]] = 0.0, 100.0, True
    pp.create_poly_costs(net, [0, 1], "ext_grid", [60, 20])
    pf.apply_plan(net, pf.runopp(net))
    assert flow_of(net).res_ext_grid.p_mw.tolist() == pytest.approx([0, 30], abs=0.1)


def test_a_curve_flag_without_a_curve_changes_nothing():
    net = two_buses()
    pp.create_sgen(net, 1, 1, controllable=True, min_p_mw=0, max_p_mw=4, min_q_mvar=0, max_q_mvar=1)
    pp.create_poly_cost(net, 0, "ext_grid", 1)
    net.sgen["reactive_capability_curve"] = True
    assert pf.runopp(net).gen.p_mw["sgen:0"] == pytest.approx(4, abs=1e-4)


def test_a_controllable_element_without_limits_is_noted():
    net = two_buses()
    pp.create_sgen(net, 1, 1, controllable=True)
    assert any("sgen:0" in note for note in pf.load(net).notes)


def test_angles_are_reported_within_half_a_turn():
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, [110, 10, 0.4])
    pp.create_ext_grid(net, buses[0], va_degree=-20)
    pp.create_transformer(net, *buses[:2], "40 MVA 110/10 kV")
    pp.create_transformer(net, *buses[1:], "0.63 MVA 10/0.4 kV")
    pp.create_load(net, buses[2], 0.3)
    pf.runopp(net)
    assert net.res_bus.va_degree.to_numpy() == pytest.approx(flow_of(net).res_bus.va_degree.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("option", [{"trafo3w_losses": "mv"}, {"trafo_model": "pi"}, {"trafo_loading": "power"}])
def test_the_options_of_a_net_are_honoured(option):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, [110, 20, 10])
    pp.create_ext_grid(net, buses[0], vm_pu=1.04)
    pp.create_transformer3w(net, *buses, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, buses[1], 18, 6)
    pp.set_user_pf_options(net, **option)
    pf.runopp(net)
    columns = ["p_hv_mw", "q_hv_mvar", "loading_percent"]
    assert np.allclose(net.res_trafo3w[columns], flow_of(net).res_trafo3w[columns], atol=1e-5, rtol=0)
