"""The profiles of a pandapower net, its fixed loads in periods, and the keywords of the drop-in calls."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import two_buses
from pandapower.control import ConstControl
from pandapower.control.run_control import get_controller_order
from pandapower.timeseries import DFData
from pandapower.timeseries.run_time_series import control_time_step

import powerforms as pf

SITE = two_buses(4)


@pytest.fixture
def net():
    return copy.deepcopy(SITE)


def control(net, table, variable, values, index=0, **options):
    source = DFData(pd.DataFrame({"values": values}, dtype=float))
    return ConstControl(net, table, variable, index, "values", source, **options)


def noted(frame, *words):
    return any(all(word in note for word in words) for note in frame.attrs["notes"])


@pytest.mark.parametrize(("table", "create"), [("sgen", pp.create_sgen), ("load", pp.create_load)])
def test_a_profile_does_not_lift_the_limit_of_a_controllable_element(net, table, create):
    index = create(net, 1, 1, controllable=True, min_p_mw=1, max_p_mw=6, scaling=2)
    control(net, table, "p_mw", [0.25, 2, 4], index)
    control(net, table, "q_mvar", [1, 1, 1], index)
    frame, label = pf.read_profiles(net), f"{table}:{index}"
    assert frame[f"{label} max_p_mw"].tolist() == [0.5, 4, 6]
    assert noted(frame, "above their max_p_mw", label)
    assert noted(frame, "below their min_p_mw", label)
    assert noted(frame, "play no part", f"{label} q_mvar")


def test_enforced_limits_hold_the_profile_of_a_fixed_sgen_as_in_runpp(net):
    pp.create_sgen(net, 1, 1, min_p_mw=0, max_p_mw=3, scaling=0.5)
    control(net, "sgen", "p_mw", [2, 5])
    assert pf.read_profiles(net)["sgen:0 p_mw"].tolist() == [1, 2.5]
    day = pf.runopp(net, periods=net, enforce_p_lims=True)
    assert day.in_state(1).loads.p_mw["sgen:0"] == 1.5
    net.sgen["p_mw"] = 5.0
    pp.runpp(net, numba=False, enforce_p_lims=True)
    assert net.res_sgen.p_mw[0] == 1.5


@pytest.mark.parametrize(
    "ranks", [[(0, 3), (0, 1), (0, 2)], [(0, 9), (1, 0), (0, 5)], [([0, 2], 0), (1, 4), (1, 1)]], ids=str
)
def test_the_controller_that_pandapower_runs_last_holds(net, ranks):
    for number, (level, order) in enumerate(ranks):
        control(net, "load", "p_mw", [10 + number], level=level, order=order)
    frame = pf.read_profiles(net)
    control_time_step(get_controller_order(net, net.controller)[1], 0)
    assert frame["load:0 p_mw"].item() == net.load.p_mw[0]
    assert noted(frame, "Several controllers", "load:0")


def test_a_controller_with_code_of_its_own_is_named(net):
    class Doubling(DFData):
        def get_time_step_value(self, *arguments, **options):
            return 2 * super().get_time_step_value(*arguments, **options)

    ConstControl(net, "load", "p_mw", 0, "mw", Doubling(pd.DataFrame({"mw": [1.0]})))
    assert noted(pf.read_profiles(net), "own classes", "controller:0")


FACTORS = np.array([0.2, 0.5, 0.4, 0.9, 0.7, 0.3, 0.6, 0.8])


def with_simbench_profiles(net):
    times = pd.date_range("2016-02-01", periods=8, freq="15min").strftime("%d.%m.%Y %H:%M")
    net["profiles"] = {"load": pd.DataFrame({"time": times, "H0_pload": FACTORS, "H0_qload": FACTORS})}
    net.load["profile"] = "H0"
    return net


def test_controllers_made_from_simbench_profiles_keep_their_quarter_hours(net):
    with_simbench_profiles(net)
    assert pf.read_profiles(net, [2, 3]).index[0] == pd.Timestamp("2016-02-01 00:30")
    assert pf.read_profiles(net, [2]).hours.tolist() == [0.25]
    controller = control(net, "load", "p_mw", 4 * FACTORS)
    assert pf.OPF(net, periods=pf.read_profiles(net, [2, 3])).solve().periods.hours.tolist() == [0.25, 0.25]
    assert pf.read_profiles(net, [0, 4]).hours.tolist() == [1, 1]
    assert noted(pf.read_profiles(net), "stay constant", "load:0 q_mvar")
    year = controller.data_source.df
    controller.data_source.df = year.loc[3:5]
    assert pf.read_profiles(net).hours.tolist() == [0.25] * 3
    controller.data_source.df = year.groupby(year.index // 4).mean()
    hourly = pf.read_profiles(net)
    assert "hours" not in hourly
    assert noted(hourly, "give their length")


def test_a_load_factor_scales_every_kind_of_fixed_load_and_runpp_agrees(net):
    pp.create_motor(net, 1, 1.8, 0.8, efficiency_percent=90)
    pp.create_asymmetric_load(net, 1, 0.5, 1, 1.5, q_a_mvar=0.4)
    pp.create_ward(net, 1, 1, 0.2, 0, 0)
    pp.create_asymmetric_sgen(net, 1, 0.5, 0.25, 0.25)
    day = pf.OPF(net, periods=[0, 0.4]).solve()
    assert day.periods.load_mw.tolist() == pytest.approx([0, 4])
    for state, factor in enumerate([0, 0.4]):
        assert day.in_state(state).gen.p_mw["ext_grid:0"] == pytest.approx(10 * factor - 1, abs=0.01)
        pf.apply_plan(net, day, state=state)
    pp.runpp(net, numba=False)
    assert net.res_motor.loc[0].tolist() == pytest.approx([0.8, 0.6])
    assert net.asymmetric_load.loc[0, ["p_a_mw", "p_c_mw", "q_a_mvar"]].tolist() == pytest.approx([0.2, 0.6, 0.16])
    assert net.res_ward.p_mw[0] == pytest.approx(0.4)
    with pytest.raises(pf.InputError, match="motor:0 cannot draw"):
        pf.runopp(net, periods={"motor:0 q_mvar": [-1]})


def test_keywords_without_effect_give_a_warning_and_a_note(net):
    with pytest.warns(UserWarning, match="no effect") as caught:
        plan = pf.runopp(net, init="pf", PDIPM_MAX_IT=5, distributed_slack=True, flow_limit="power", OPF_FLOW_LIM=2)
    texts = [str(warning.message) for warning in caught if warning.filename == __file__]
    assert [text in plan.notes for text in texts] == [True] * 3
    assert "init, PDIPM_MAX_IT" in texts[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no effect")
        plan = pf.runopp(net, check_connectivity=True, recycle=None, only_v_results=False, trafo_model="pi")
    assert not any("no effect" in note for note in plan.notes)


def test_reading_does_not_write_into_the_arrays_of_the_net(net):
    pp.create_buses(net, 2, 110, in_service=False)
    pp.create_dcline(net, 2, 3, 1, 0, 0, 1, 1)
    pp.create_sgen(net, 1, 2, controllable=True, min_p_mw=0, max_p_mw=3)
    before = copy.deepcopy(net)
    with pd.option_context("mode.copy_on_write", True):  # which makes them read-only, as pandas 3 does
        pf.load(net)
    pf.load(net)
    assert net.keys() == before.keys()
    assert pp.toolbox.nets_equal(net, before, name_selection=["dcline", "sgen", "ext_grid", "bus"])
