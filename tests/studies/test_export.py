"""Exports and `apply_plan`. The truth is the power flow of PYPOWER, pandapower or pypowsybl on what was written."""

import functools
import json
import warnings

import attrs
import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pypowsybl.loadflow as lf
import pypowsybl.network as pn
import pytest
import scipy.io
from formats.test_powsybl import let_battery_regulate
from grids import pglib
from pypower.api import ppoption, runpf

import powerforms as pf
from powerforms.formats.matpower import writer as matpower_writer
from powerforms.formats.pandapower import writer as pandapower_writer
from powerforms.formats.powsybl import psse_writer
from powerforms.network.fingerprint import ordered_fingerprint
from powerforms.studies.compare import _key

pytestmark = pytest.mark.filterwarnings("error:.* is written, but")

PLAIN = lf.Parameters(
    distributed_slack=False,
    use_reactive_limits=False,
    voltage_init_mode=lf.VoltageInitMode.DC_VALUES,
    provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9"},
)
PRICES = {"north": 40, "south": 15}


def solved(problem):
    solution = problem.solve(workers=1)
    assert solution.ac_feasible
    return solution


def square(order=1):
    """Four buses in a ring with one diagonal, a unit at two corners, and a load at each of the others."""
    net = pn.create_empty("square")
    net.create_substations(id="site")
    for bus in "NESW"[::order]:
        band = {"low_voltage_limit": 125.0, "high_voltage_limit": 141.0}
        net.create_voltage_levels(
            id=f"V{bus}", substation_id="site", topology_kind="BUS_BREAKER", nominal_v=132.0, **band
        )
        net.create_buses(id=bus, voltage_level_id=f"V{bus}")
    for one, two in ("NE", "ES", "SW", "WN", "EW")[::order]:
        ends = {"voltage_level1_id": f"V{one}", "bus1_id": one, "voltage_level2_id": f"V{two}", "bus2_id": two}
        net.create_lines(id=one + two, **ends, r=2.0, x=14.0, g1=0, b1=2e-5, g2=0, b2=2e-5)
    for unit, bus, p in (("north", "N", 90.0), ("south", "S", 20.0))[::order]:
        targets = {"target_p": p, "target_q": 0.0, "target_v": 133.0, "voltage_regulator_on": True}
        net.create_generators(id=unit, voltage_level_id=f"V{bus}", bus_id=bus, min_p=0.0, max_p=95.0, **targets)
        net.create_minmax_reactive_limits(id=unit, min_q=-70.0, max_q=70.0)
    for bus, p in (("E", 70.0), ("W", 40.0))[::order]:
        net.create_loads(id=f"load {bus}", voltage_level_id=f"V{bus}", bus_id=bus, p0=p, q0=p / 4)
    return net


def square_raw(folder, version=33, regulated=0, switching="", facts="", stations=""):
    late = version == 35
    buses = [f"{k},'BUS{k}',132.0,{kind},1,1,1,1.0,0.0,1.07,0.95,1.1,0.9" for k, kind in enumerate((3, 1, 2, 1), 1)]
    loads = [f"{k},'1',1,1,1,{p},{p / 4},0,0,0,0,1,1,0" for k, p in ((2, 70.0), (4, 40.0))]
    units = [
        f"{k},'1',{p},0,70,-70,1.01,{regulated},{'0,' * late}100,0,1,0,0,1,1,100,95,0,{'0,' * late}1,1"
        for k, p in ((1, 90.0), (3, 20.0))
    ]
    ratings = "'LINE'," + 12 * "0," if late else 3 * "0,"
    lines = [f"{i},{j},'1',0.012,0.08,0.007,{ratings}0,0,0,0,1,1,0,1,1" for i, j in ("12", "23", "34", "41", "24")]
    zone = ["1,'ONLY ZONE'"]
    sections = (
        [[]] * late + [buses, loads, [], units, lines] + [[switching]] * late + [[]] * 7 + [zone, [], [], [facts]]
    )
    text = "".join("".join(f"{row}\n" for row in rows if row) + "0 / END\n" for rows in [*sections, [], [], []])
    (path := folder / "square.raw").write_text(f"0,100.0,{version},0,0,50.0\nA square\nof four\n{text}{stations}Q\n")
    return path


def without(*labels):
    class Without(pf.OPF):
        def define(self, model):
            z = np.array([label not in labels for label in model.network.branches.id], float)
            self.formulation.add_power_flow(model, z)
            model.minimize(self.formulation.cost(model))

    return Without


def assert_load_flow_is(net, plan):
    (result, *_) = lf.run_ac(net, PLAIN)
    assert result.status == lf.ComponentStatus.CONVERGED
    assert abs(result.slack_bus_results[0].active_power_mismatch) < 0.01
    buses = net.get_buses().dropna(subset="v_mag")
    vm = buses.v_mag / buses.voltage_level_id.map(net.get_voltage_levels().nominal_v)
    assert np.unique(vm.round(6)) == pytest.approx(np.unique(plan.bus.vm_pu.dropna().round(6)), abs=3e-5)


def assert_runpf_is(path, plan):
    if path.suffix == ".mat":
        case = scipy.io.loadmat(path, simplify_cells=True)["mpc"]
    else:
        tables = pf.load(path).source.case
        case = {"version": "2", "baseMVA": tables.base_mva} | {name: tables[name] for name in ("bus", "gen", "branch")}
    case["bus"] = np.array(case["bus"], float)
    case["bus"][:, 7:9] = 1, 0
    result, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    assert result["bus"][:, 7] == pytest.approx(plan.bus.vm_pu.to_numpy(), abs=1e-5)
    assert result["gen"][:, 1].sum() == pytest.approx(plan.gen.p_mw.sum(), abs=1e-2)
    return result


def test_the_order_of_rows_does_not_matter():
    one, other = pf.load(square()), pf.load(square(-1))
    assert one.branches.id.tolist() != other.branches.id.tolist()
    assert one.fingerprint() == other.fingerprint() != one.with_load(1 + 1e-9).fingerprint()
    assert ordered_fingerprint(one) != ordered_fingerprint(other)
    moved = square()
    moved.update_loads(id=["load E", "load W"], p0=[40.0, 70.0], q0=[10.0, 17.5])
    assert pf.load(moved).fingerprint() != one.fingerprint()

    plan = solved(pf.OPF(one, costs=PRICES))
    pf.apply_plan(net := square(-1), plan)
    assert net.get_generators().target_p["south"] == pytest.approx(95, abs=1e-3)
    assert_load_flow_is(net, plan)
    again = pf.certify(pf.OPF(other, costs=PRICES), start=plan, gap=0.5, workers=1)
    assert again.objective == pytest.approx(plan.objective)


def test_bounds_do_not_pass_to_rows_in_another_order():
    bounds = pf.tighten(pf.OPF(square(), pf.QCExtremePoint()), rounds=1, workers=1)
    with pytest.raises(pf.InputError):
        pf.OPF(square(-1), pf.QCExtremePoint(), bounds=bounds).solve()


@pytest.mark.parametrize(("version", "regulated"), [(33, 0), (35, 2)])
def test_a_raw_export_is_the_plan_and_keeps_all_else(version, regulated, tmp_path):
    source = square_raw(tmp_path, version, regulated)
    plan = solved(without("L-2-4-1")(grid := pf.load(source), costs={"B1-G1": 40, "B3-G1": 15}))
    pf.export(grid, plan, out := tmp_path / "out.raw")
    net = pn.load(out)
    assert net.get_generators().target_p["B3-G1"] == pytest.approx(95, abs=1e-3)
    assert net.get_lines().connected1.to_dict() == {label: label != "L-2-4-1" for label in plan.branch.index}
    assert_load_flow_is(net, plan)
    old, new = (path.read_text().split("\n") for path in (source, out))
    assert sum(a != b for a, b in zip(old, new, strict=True)) == 4 + 2 + 1  # buses, units and the line


def test_a_raw_export_sets_a_statcom_and_opens_a_switching_device(tmp_path):
    breaker = "1,3,'@1',0.0001," + 12 * "0," + "1,1,1,2,'TIE'"
    statcom = "'STAT',2,0,1,0,0,1.0,30,9999,0.9,1.1,1.0,0,0.05,100,1,0,0,0,0,0,''"
    source = pf.load(square_raw(tmp_path, 35, switching=breaker, facts=statcom))
    plan = solved(without("L-1-3-@1")(source))
    pf.export(source, plan, out := tmp_path / "out.raw")
    assert pf.load(out).given.out_of_service == ("L-1-3-@1",)
    assert plan.gen.q_mvar["FactsDevice-STAT"] > 5
    assert_load_flow_is(pn.load(out), plan)


def test_a_correction_table_means_the_same_in_an_export(tmp_path):
    parts = (source := square_raw(tmp_path)).read_text().split("0 / END\n")
    parts[5] = "1,3,0,'1',1,1,1,0,0,2,'T',1,1,1\n0,0.2,100\n1.02,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,1,0,0,0\n1.0,0\n"
    parts[9] = "1,0.9,0.4,1.1,0.9\n"
    source.write_text("0 / END\n".join(parts))
    pf.export(source, plan := solved(pf.OPF(source)), out := tmp_path / "out.raw")
    assert_load_flow_is(pn.load(out), plan)
    out.write_text(out.read_text().replace("\n1.02,", "\n1.1,"))
    assert abs(1 / pf.load(out).branches.series[-1]) == pytest.approx(0.2 * 0.9)


def test_a_raw_export_opens_the_breaker_of_a_substation(tmp_path):
    nodes = "".join(f"{k},'NODE',2,1,1.0,0.0\n" for k in range(1, 6))
    breakers = "".join(f"1,{k},'1','CB',2,1,1,0,0,0,0\n" for k in range(2, 6))
    terminals = "2,2,'L','1'\n2,3,'B',1,'1'\n2,4,'B',3,'1'\n2,5,'B',4,'1'\n"
    source = square_raw(
        tmp_path, 35, stations=f"1,'EAST',0.0,0.0,0.1\n{nodes}0 /\n{breakers}0 /\n{terminals}0 /\n0 /\n"
    )
    plan = solved(without("L-2-4-1")(grid := pf.load(source)))
    pf.export(grid, plan, out := tmp_path / "out.raw")
    assert pn.load(out).get_switches().query("open").index.tolist() == ["VL2-Sw-1-5-1"]
    assert_load_flow_is(pn.load(out), plan)


def test_a_rawx_export_is_the_plan(tmp_path):
    pf.export(raw := pf.load(square_raw(tmp_path)), solved(pf.OPF(raw)), source := tmp_path / "square.rawx")
    plan = solved(pf.OPF(lighter := pf.load(source).with_load(0.8)))
    pf.export(lighter, plan, out := tmp_path / "out.rawx")
    assert pn.load(out).get_loads().p0.tolist() == pytest.approx([56, 32])
    assert json.loads(out.read_text())["network"].keys() == json.loads(source.read_text())["network"].keys()
    assert_load_flow_is(pn.load(out), plan)


@functools.cache
def after_a_load_flow():
    lf.run_ac(net := square())
    grid = pf.load(net)
    return grid, solved(pf.OPF(grid, costs=PRICES))


@pytest.mark.filterwarnings("ignore:.* is written, but it reads back")
@pytest.mark.parametrize("name", ["out.raw", "out.zip", "out.mat", "out.xiidm"])
def test_an_export_has_the_plan_and_not_an_earlier_load_flow(name, tmp_path):
    grid, plan = after_a_load_flow()
    pf.export(grid, plan, tmp_path / name)
    assert pn.load(tmp_path / name).get_generators().target_p.max() == pytest.approx(95, abs=0.01)
    assert_load_flow_is(pn.load(tmp_path / name), plan)


def test_three_winding_transformers_and_boundary_lines_keep_their_power_flow_in_mat(tmp_path):
    plan = solved(pf.OPF(net := pf.load(pn.create_micro_grid_be_network())))
    pf.export(net, plan, tmp_path / "out.mat")
    case = scipy.io.loadmat(tmp_path / "out.mat", simplify_cells=True)["mpc"]
    case["bus"][:, 7:9] = 1, 0
    result, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    vm = pd.Series(result["bus"][:, 7], case["bus_name"])
    assert success
    assert vm[plan.bus.index].to_numpy() == pytest.approx(plan.bus.vm_pu.to_numpy(), abs=1e-6)


def test_a_winding_without_impedance_is_no_obstacle(tmp_path):
    parts = (source := square_raw(tmp_path)).read_text().split("0 / END\n")
    parts[5] = "2,3,4,'1',1,1,1,0,0,2,'T',1,1,1\n0,0.25,100,0,0.75,100,0,0.5,100,1.0,0.0\n"
    parts[5] += 3 * "1.0,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0\n"
    source.write_text("0 / END\n".join(parts))
    pf.export(grid := pf.load(source), plan := solved(pf.OPF(grid)), tmp_path / "out.raw")
    assert grid.branches.ideal.sum() == 1
    assert_load_flow_is(pn.load(tmp_path / "out.raw"), plan)


def test_an_export_warns_if_its_power_flow_is_another(tmp_path, monkeypatch):
    source, case = pf.load(square_raw(tmp_path)), pglib("case5_pjm")
    plan = solved(pf.OPF(source))
    monkeypatch.setattr(psse_writer, "_set_units", lambda *_: None)
    with pytest.warns(UserWarning, match=r"its power flow is 0\.06\d* pu from the plan's voltage"):
        pf.export(source, plan, tmp_path / "out.raw")
    monkeypatch.setattr(matpower_writer, "_set_dispatch", lambda *_: None)
    with pytest.warns(UserWarning, match="its power flow is .* from the plan's"):
        pf.export(case, solved(pf.OPF(case)), tmp_path / "out.m")
    with pytest.warns(UserWarning, match="is not checked"):
        pf.export(source, plan, tmp_path / "out.ampl.zip")


def test_a_matpower_case_goes_to_mat_and_to_no_other_format(tmp_path):
    plan = solved(without(5)(case := pglib("case5_pjm")))
    pf.export(case, plan, tmp_path / "out.mat")
    assert assert_runpf_is(tmp_path / "out.mat", plan)["branch"][:, 10].tolist() == [1, 1, 1, 1, 0, 1]
    with pytest.raises(pf.InputError, match=r"not as \.raw"):
        pf.export(case, plan, tmp_path / "out.raw")
    assert [path.name for path in tmp_path.iterdir()] == ["out.mat"]


def test_a_matpower_export_follows_edits(tmp_path):
    case = pf.load(pglib("case14_ieee"))
    edited = case.with_load(0.9).without([7, "gen:5"]).with_taps(ratio={8: 1.02}, shift_degree={9: 2.0})
    plan = solved(pf.OPF(edited))
    pf.export_matpower(edited, plan, tmp_path / "out.m")
    result = assert_runpf_is(tmp_path / "out.m", plan)
    assert [result["branch"][6, 10], result["gen"][4, 7], result["branch"][7, 8]] == pytest.approx([0, 0, 1.02])
    with pytest.raises(pf.InputError, match="does not fit"):
        pf.export(case, plan, tmp_path / "other.m")
    split = case.with_load(0.9).with_split(4, branches=[8, 9])
    with pytest.raises(pf.InputError, match="other buses than its source"):
        pf.export(split, solved(pf.OPF(split)), tmp_path / "other.m")


def test_an_edit_is_written_refused_or_warned_of(tmp_path):
    grid = pf.load(square())
    plan = solved(pf.OPF(edited := grid.without(["EW"]).with_load(1.1)))
    pf.export(edited, plan, tmp_path / "out.xiidm")
    assert_load_flow_is(net := pn.load(tmp_path / "out.xiidm"), plan)
    assert (net.get_loads().p0.sum(), net.get_lines().connected2["EW"]) == (pytest.approx(121), False)

    shunted = attrs.evolve(grid, buses=attrs.evolve(grid.buses, shunt=np.array([0, 0.1j, 0, 0])))
    for edited, words in ((shunted, r"other shunts .*\(E\)"), (grid.with_taps(ratio={"NE": 1.02}), "other taps")):
        with pytest.raises(pf.InputError, match=words):
            pf.export(edited, solved(pf.OPF(edited)), tmp_path / "refused.xiidm")
    assert not (tmp_path / "refused.xiidm").exists()

    tighter = attrs.evolve(grid, buses=attrs.evolve(grid.buses, vm_max=np.full(4, 1.03)))
    with pytest.warns(UserWarning, match="other voltage limits"):
        pf.export(tighter, solved(pf.OPF(tighter)), tmp_path / "out.xiidm")


class TwoStates(pf.Problem):
    """By night the load is less, and by day the last branch is out."""

    def define(self, model):
        night, day = model.state("night", model.network.with_load(0.7)), model.state("day")
        self.formulation.add_power_flow(night)
        self.formulation.add_power_flow(day, np.r_[np.ones(len(model.network.branches) - 1), 0])
        model.minimize(self.formulation.cost(night) + self.formulation.cost(day))


def test_each_state_is_exported_with_its_loads_and_topology(tmp_path):
    plan = solved(TwoStates(case := pglib("case14_ieee")))
    for state, load, status in (("night", 0.7 * 259, 1), ("day", 259, 0)):
        pf.export(case, plan, tmp_path / "out.m", state=state)
        result = assert_runpf_is(tmp_path / "out.m", plan.states[state])
        assert (result["bus"][:, 2].sum(), result["branch"][-1, 10]) == (pytest.approx(load, abs=1e-3), status)
        figure = pf.plot_grid(case, plan, state=state)
        (drawn,) = (part.get_array() for part in figure.axes[0].collections if part.get_array() is not None)
        assert drawn.tolist() == pytest.approx(plan.states[state].branch.query("closed").loading_percent.tolist())
    with pytest.raises(pf.InputError, match="no state 'dusk'"):
        pf.export(case, plan, tmp_path / "out.m", state="dusk")


def test_a_state_is_applied_only_to_its_own_loads():
    plan = solved(TwoStates(net := square()))
    with pytest.raises(pf.InputError, match="'night' has other loads"):
        pf.apply_plan(net, plan, state="night")
    pf.apply_plan(net, plan, state="day")
    assert not net.get_lines().connected1["EW"]
    assert_load_flow_is(net, plan.states["day"])


def test_a_regulating_battery_gets_its_target():
    net = square()
    net.create_batteries(
        id="store", voltage_level_id="VE", bus_id="E", min_p=-4.0, max_p=4.0, target_p=0.0, target_q=0.0
    )
    net.create_minmax_reactive_limits(id="store", min_q=-30.0, max_q=30.0)
    let_battery_regulate(net, "store", 130.0)
    pf.apply_plan(net, plan := solved(pf.OPF(net)))
    assert_load_flow_is(net, plan)


def test_a_plan_that_cuts_a_ring_bus_leaves_the_network_as_it_was(tmp_path):
    net = square()
    net.create_voltage_levels(id="ring", substation_id="site", topology_kind="NODE_BREAKER", nominal_v=132.0)
    for node in range(4):
        net.create_switches(id=f"cb{node}", voltage_level_id="ring", kind="BREAKER", node1=node, node2=(node + 1) % 4)
    for node, bus in enumerate("NES"):
        ends = {"voltage_level1_id": f"V{bus}", "bus1_id": bus, "voltage_level2_id": "ring", "node2": node}
        net.create_lines(id=f"from {bus}", **ends, r=1.0, x=9.0, g1=0, b1=0, g2=0, b2=0)
    net.create_loads(id="town", voltage_level_id="ring", node=3, p0=0.001, q0=0.0)
    plan, before = solved(without("from N", "from S")(net)), net.save_to_string()
    with pytest.raises(pf.InputError, match=r"also cut off .*town"):
        pf.apply_plan(net, plan)
    with pytest.raises(pf.InputError, match="also cut off"):
        pf.export(net, plan, tmp_path / "out.xiidm")
    assert (net.save_to_string(), net.get_variant_ids(), list(tmp_path.iterdir())) == (before, ["InitialState"], [])


def tables_of(net):
    return {name: table.to_json() for name, table in net.items() if isinstance(table, pd.DataFrame)}


def test_a_pandapower_net_is_checked_and_its_results_are_left_alone(monkeypatch):
    pandapower.runpp(net := pandapower.networks.case9(), numba=False)
    plan, before = solved(without("line:2")(net)), tables_of(net)
    with monkeypatch.context() as patch:
        patch.setattr(pandapower_writer, "operate", lambda *_: None)
        with pytest.raises(pf.InputError, match=r"left as it was: .* from the plan's voltage"):
            pf.apply_plan(net, plan)
    assert tables_of(net) == before
    with warnings.catch_warnings(action="error", category=UserWarning):
        pf.apply_plan(net, plan)
    assert {name for name, table in tables_of(net).items() if table != before[name]} == {"line", "gen"}
    pandapower.runpp(net, numba=False)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(plan.bus.vm_pu.to_numpy(), abs=1e-6)
    assert net.res_line.p_from_mw[2] == 0


@pytest.mark.parametrize(
    "change",
    [
        {"circuits": {1: 2}},
        {"parts": {"both": (7, 8)}},
        {"off": frozenset([2])},
        {"load_buses": frozenset([3])},
        {"emergency_vm_min": {2: 0.85}},
        {"emergency_vm_max": {2: 1.15}},
        {"shared_slack": True},
        {"enforce_q_limits": True},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_secure_cell_is_not_resumed_with_other_outage_data(change):
    grid = pf.load(pglib("case14_ieee"))
    other = attrs.evolve(grid, given=attrs.evolve(grid.given, **change))
    assert _key(pf.OPF(grid, security="strict")) != _key(pf.OPF(other, security="strict"))
    assert _key(pf.OPF(grid)) == _key(pf.OPF(other))


def test_outage_data_without_effect_keeps_a_secure_cell():
    grid = pf.load(pglib("case14_ieee"))
    idle = {"load_buses": frozenset([4]), "emergency_vm_max": {2: 1.06}, "slack_weights": {1: 3.0}}
    other = attrs.evolve(grid, given=attrs.evolve(grid.given, **idle))
    assert _key(pf.OPF(grid, security="strict")) == _key(pf.OPF(other, security="strict"))
    assert _key(pf.OPF(grid, security="strict", slack="shared")) != _key(
        pf.OPF(other, security="strict", slack="shared")
    )
