import copy
import functools
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from grids import RELAXATIONS, name_of
from nets import built_once, everything, line, two_buses

import powerforms as pf

NETS = {
    "everything": everything,
    "multivoltage": built_once(pn.example_multivoltage),
    "oberrhein": pn.mv_oberrhein,
    "cigre hv": built_once(pn.create_cigre_network_hv),
    "cigre mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "cigre lv": pn.create_cigre_network_lv,
    "case14": pn.case14,
}


def inputs(net):
    return {
        name: table.copy()
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_"))
    }


def flexible_load(net, low=2, high=2):
    return pp.create_load(net, 1, 0, controllable=True, min_p_mw=low, max_p_mw=high, min_q_mvar=0, max_q_mvar=0)


@pytest.mark.parametrize(
    ("name", "problem"),
    [(name, "opf") for name in NETS] + [(name, "ots") for name in ("everything", "multivoltage", "cigre hv")],
)
def test_runpp_reproduces_every_result_table(name, problem):
    net = NETS[name]()
    before = inputs(net)
    solution = pf.runopp(net) if problem == "opf" else pf.runots(net, pf.ACPolar(), work_limit=0.3, workers=1)
    assert net.OPF_converged
    assert net.res_cost == solution.objective
    for table, content in before.items():
        pd.testing.assert_frame_equal(net[table], content)
    if problem == "opf":
        grid = pf.load(net)
        for formulation in (pf.SOC(), pf.QCExtremePoint()):
            assert (
                -np.inf
                < pf.OPF(grid, formulation).solve().lower_bound
                <= solution.objective + 1e-7 * abs(solution.objective)
            )
    elif name == "everything":
        assert "line:1" in solution.open_branches

    applied = copy.deepcopy(net)
    pf.apply_plan(applied, solution)
    pp.runpp(applied, numba=False, tolerance_mva=1e-9, max_iteration=30)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(applied.res_bus.vm_pu.to_numpy(), abs=1e-6, nan_ok=True)
    for table in (
        key
        for key in applied
        if key.startswith("res_") and isinstance(applied[key], pd.DataFrame) and len(applied[key])
    ):
        ours, theirs = net[table], applied[table].astype(float)
        assert ours.index.equals(theirs.index)
        assert set(ours) == set(theirs) | ({"lam_p", "lam_q"} if table == "res_bus" else set())
        for column in theirs:
            difference = ours[column].astype(float) - theirs[column]
            difference = (difference + 180) % 360 - 180 if "degree" in column else difference
            assert not (difference.abs() > (1e-2 if "loading" in column else 1e-4)).any(), (table, column)
            assert not (ours[column].isna() & theirs[column].notna()).any(), (table, column)


@pytest.mark.parametrize("name", ["case9", "case14", "case30"])
def test_costs_and_prices_match_runopp(name):
    ours, theirs = getattr(pn, name)(), getattr(pn, name)()
    pf.runopp(ours)
    pp.runopp(theirs, numba=False)
    assert ours.res_cost == pytest.approx(theirs.res_cost, rel=1e-4)
    assert ours.res_bus.lam_p.to_numpy() == pytest.approx(theirs.res_bus.lam_p.to_numpy(), rel=1e-2)
    assert ours.res_bus.lam_q.to_numpy() == pytest.approx(theirs.res_bus.lam_q.to_numpy(), abs=2e-2)


def test_a_quadratic_cost_on_a_load_is_positive():
    net = two_buses()
    pp.create_poly_cost(net, flexible_load(net), "load", 0, cp2_eur_per_mw2=5)
    assert pf.runopp(net).objective == pytest.approx(20)


def test_a_piecewise_cost_on_a_load():
    net = two_buses()
    pp.create_pwl_cost(net, flexible_load(net), "load", [[0, 1, 1], [1, 3, 5]])
    assert pf.runopp(net).objective == pytest.approx(6, abs=1e-5)


def test_a_cost_stays_with_its_element():
    net = two_buses()
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=4, controllable=True)
    free = pf.runopp(net)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 1, in_service=False), "gen", 1000, cp0_eur=7)
    assert pf.runopp(net).objective == pytest.approx(free.objective)
    pp.create_poly_cost(net, 0, "load", 3)
    pp.create_pwl_cost(net, 0, "load", [[0, 4, 1], [4, 20, 2]], check=False)
    assert pf.runopp(net).objective == pytest.approx(free.objective + 30 + 16)
    assert net.res_gen.p_mw.tolist() == pytest.approx([4, 0], abs=1e-4)


@functools.cache
def behind_a_vector_group(shifts):
    """Return the grid, and the MW that pandapower's power flow draws without the shifts."""
    net = two_buses()
    low = pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    for shift in shifts:
        pp.create_transformer_from_parameters(net, 1, low, 40, 110, 20, 0.3, 12, 20, 0.1, shift_degree=shift)
    pp.create_load(net, low, 20, 5)
    plain = copy.deepcopy(net)
    plain.trafo["shift_degree"] = 0.0
    pp.runpp(plain, numba=False)
    return pf.load(net), plain.res_ext_grid.p_mw[0]


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.DC(), *RELAXATIONS], ids=name_of)
@pytest.mark.parametrize("shifts", [(150,), (150, -210)])
def test_a_vector_group_from_a_cold_start(formulation, shifts):
    grid, drawn = behind_a_vector_group(shifts)
    for problem in (pf.OPF, pf.OTS):
        assert problem(grid, formulation).solve(workers=1).objective == pytest.approx(drawn, rel=6e-3)


def test_fused_buses_share_the_intersection_of_their_limits():
    net = two_buses()
    net.ext_grid["controllable"] = True
    pp.create_switch(net, 1, pp.create_bus(net, 110, min_vm_pu=0.8, max_vm_pu=1.03), "b")
    pf.runopp(net)
    assert net.res_bus.vm_pu[[1, 2]].tolist() == pytest.approx([1.03, 1.03], abs=1e-3)
    net.bus.loc[1, "min_vm_pu"] = 1.05
    with pytest.raises(pf.InputError, match=r"bus:1: no voltage meets"):
        pf.runopp(net)


def test_an_open_switch_in_a_net_that_runs_high():
    net = two_buses()
    net.bus["max_vm_pu"], net.ext_grid["vm_pu"] = 1.2, 1.12
    pp.create_switch(net, 1, line(net, 0, 1), "l", closed=False)
    pf.runopp(net)
    assert net.res_line.vm_to_pu[1] > 1.12


def test_limits_and_scaling_stay_with_their_rows():
    net = everything()
    net.gen["min_vm_pu"], net.gen["max_vm_pu"] = np.nan, [1.019, np.nan]
    solution = pf.runopp(net)
    assert net.res_gen.p_mw[1] == pytest.approx(2)
    assert net.res_gen.vm_pu[1] == pytest.approx(1.02)
    assert net.res_gen.vm_pu[4] <= 1.019 + 1e-7
    assert net.res_line.loading_percent[1] == pytest.approx(100, abs=1e-3)
    assert solution.gen.p_mw["ext_grid:5"] == net.res_ext_grid.p_mw[5]
    assert np.isnan(net.res_bus.vm_pu[40])
    assert any("cut off from every slack: bus:40" in note for note in solution.notes)


@pytest.mark.parametrize(("flow_limit", "megawatts"), [("current", 5.25), ("power", 5)])
def test_a_loading_limit_is_on_current_unless_asked(flow_limit, megawatts):
    net = two_buses(max_i_ka=5 / 110 / np.sqrt(3), max_loading_percent=100, c_nf_per_km=0)
    net.ext_grid["vm_pu"] = 1.05
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0, controllable=True), "gen", 50)
    pf.runopp(net, flow_limit=flow_limit)
    assert net.res_line.p_from_mw[0] == pytest.approx(megawatts, abs=1e-3)


def test_an_overloaded_line_is_named():
    net = two_buses(max_i_ka=5 / 110 / np.sqrt(3), max_loading_percent=100)
    pp.runpp(net, numba=False)
    with pytest.warns(UserWarning, match=r"line:0: rating from 5 to 10\.0"):
        solution = pf.runopp(net)
    assert (solution.status, solution.violations.index.tolist()) == ("infeasible", ["line:0"])
    assert not net.OPF_converged
    assert net.res_bus.vm_pu.isna().all()


def test_a_voltage_limit_is_named():
    net = two_buses(load_mw=60, km=100)
    net.bus.loc[1, "min_vm_pu"] = 0.99
    pp.runpp(net, numba=False)
    found = pf.diagnose(net)
    assert found.status == "infeasible"
    assert 0 < len(found.violations) <= 2
    assert set(found.violations.element) == {"bus"}


def test_a_relaxation_is_never_passed_off_as_a_power_flow():
    net = pn.case9()
    pf.runopp(net)
    solution = pf.runopp(net, formulation=pf.SOC())
    assert solution.lower_bound > 5000
    assert not net.OPF_converged
    assert net.res_bus.vm_pu.isna().all()
    with pytest.raises(pf.InputError, match="no AC-feasible plan"):
        pf.apply_plan(net, solution)


def test_a_plan_for_another_net_changes_nothing():
    net = everything()
    solution = pf.runopp(net)
    net.load.loc[0, "p_mw"] += 1
    before = inputs(net)
    with pytest.raises(pf.InputError, match="no power flow"):
        pf.apply_plan(net, solution)
    assert all(net[name].equals(table) for name, table in before.items())


def test_placed_devices_become_shunts():
    net = two_buses(km=80)
    net.load["q_mvar"] = 25.0
    solution = pf.certify(pf.CAP, net, device_size=10, workers=1)
    pf.apply_plan(net, solution)
    pp.runpp(net, numba=False)
    assert solution.objective == 3
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(solution.bus.vm_pu.to_numpy(), abs=1e-6)


def test_a_three_winding_transformer_does_not_switch():
    with pytest.raises(pf.InputError, match="trafo3w:0:hv"):
        pf.OTS(everything(), switchable=["trafo3w:0:hv"])


def setting(table, column, value):
    def change(net):
        net[table][column] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, 1, 1, -10, 1.0, 90), "svc:0"),
        (lambda net: pp.create_ssc(net, 1, 0, 5), "ssc:0"),
        (lambda net: pp.create_tcsc(net, 0, 1, 1, -10, 5, 140), "tcsc:0"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "tdpf"),
        (lambda net: pp.create_gen(net, 1, 0, min_p_mw=5, max_p_mw=1), "gen:0: its least active power"),
        (lambda net: pp.create_gen(net, 0, 0, vm_pu=1.05, controllable=False), "different vm_pu"),
        (lambda net: pp.create_poly_cost(net, 9, "gen", 1), "poly_cost:0: there is no gen 9"),
        (lambda net: pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 1], [2, 3, 1]]), "pwl_cost:0: points"),
        (setting("load", "const_z_p_percent", 40.0), "load:0: voltage-dependent"),
        (setting("load", "p_mw", np.nan), "load:0: p_mw"),
        (setting("load", "bus", 9), "load:0: its bus does not exist"),
        (setting("line", "length_km", 0.0), "line:0: its impedance is zero"),
        (setting("line", "x_ohm_per_km", np.nan), "line:0"),
        (setting("ext_grid", "in_service", False), "no slack"),
    ],
)
def test_refusals_name_the_element(change, message):
    net = two_buses()
    change(net)
    with pytest.raises(pf.InputError, match=message):
        pf.runopp(net)


def test_json_files_and_names(tmp_path):
    pp.to_json(everything(), tmp_path / "net.json")
    (tmp_path / "utf16.json").write_text((tmp_path / "net.json").read_text(), encoding="utf-16")
    expected = pf.OPF(everything()).solve().objective
    for name in ("net.json", "utf16.json"):
        assert pf.OPF(tmp_path / name).solve().objective == pytest.approx(expected, rel=1e-7)
    assert pf.OPF("case30").solve().objective == pytest.approx(578.49, rel=1e-4)


def test_a_json_file_cannot_construct_what_it_likes(tmp_path):
    content = json.loads(pp.to_json(two_buses()))
    content["_object"]["name"] = {"_module": "os", "_class": "mkdir", "_object": str(tmp_path / "made")}
    (tmp_path / "net.json").write_text(json.dumps(content))
    with pytest.raises(pf.InputError, match=r"net\.json"):
        pf.load(tmp_path / "net.json")
    assert not (tmp_path / "made").exists()
