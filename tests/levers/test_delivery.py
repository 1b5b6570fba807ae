"""What takes a plan with levers: exports, pandapower's tables, the steps, the report and the diagnosis."""

import copy
import functools

import attrs
import numpy as np
import pandapower as pp
import pandapower.shortcircuit
import pandas as pd
import pypowsybl
import pytest
import raw_files
from grids import case, pypower_cost
from outage_flows import after
from sweep.power_flows import faults_in_power_flow
from sweep.sources import SOURCES, grid_of

import powerforms as pf
from powerforms.formats.powsybl.records import Case
from powerforms.studies.report import Reporting, study_for

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@attrs.frozen
class Relief(pf.Lever):
    """Up to a fifth of the grid's load may be served at one bus, with some reactive power."""

    bus: object
    fields: dict = attrs.Factory(dict)

    def settings(self, network):
        most = 0.2 * network.base_mva * network.buses.load.real.sum()
        stated = {"ids": ["relief"], "injections": [{self.bus: 1 + 0.3j}], "lower": 0, "upper": most}
        return pf.LeverSettings(**stated | self.fields)


@functools.cache
def day(source):
    grid = grid_of(source, 0)
    hub = grid.network.buses.id[grid.network.branches.to_bus[0]]  # in pypowsybl, a bus of a node-breaker level
    return grid, pf.OPF(grid.network, levers=[Relief(hub)], periods=[0.6, 1.0]).solve()


def corridor(load=100):
    lines = [(1, 2, 0.1, 42, 360)] * 2 + [(1, 3, 0.1, 60, 360), (3, 2, 0.1, 90, 360)]
    return case([0, load, 0], [(1, 300, 10), (3, 300, 60)], lines)


@pytest.mark.parametrize("source", SOURCES)
def test_the_source_s_own_power_flow_reproduces_a_period(source):
    grid, plan = day(source)
    period = plan.periods.index[1]
    assert plan.in_state(period).injections.p_mw.sum() > 20
    assert faults_in_power_flow(grid, plan, period) == []


@pytest.mark.parametrize("source", SOURCES[1:])
def test_a_later_period_replaces_the_injections(source):
    grid, plan = day(source)
    net = copy.deepcopy(grid.original)
    for period in plan.periods.index:
        pf.apply_plan(net, plan, state=period)
    added = net.sgen.p_mw.iloc[1:] if source == "pandapower" else -net.get_loads().p0.filter(like="powerforms")
    assert added.tolist() == pytest.approx(plan.in_state(period).injections.p_mw.tolist())


def test_a_plan_keeps_the_injections_that_its_grid_had():
    net = copy.deepcopy(grid_of("pandapower", 0).original)
    first = pf.runopp(net, levers=[Relief(1)])
    results = net.res_bus.copy(), net.res_line.copy()
    pf.apply_plan(net, first)
    pp.runpp(net, numba=False)
    assert np.allclose(net.res_bus[["vm_pu", "p_mw", "q_mvar"]], results[0][["vm_pu", "p_mw", "q_mvar"]], atol=1e-3)
    assert np.allclose(net.res_line.p_from_mw, results[1].p_from_mw, atol=1e-3)
    second = pf.OPF(net, levers=[Relief(2)]).solve()
    for plan, buses in ((second, [1, 2]), (second, [1, 2]), (first, [1])):
        pf.apply_plan(net, plan)
        assert net.sgen.bus.iloc[1:].tolist() == buses


def test_other_static_generators_stay_fixed():
    grid, plan = day("pandapower")
    net = copy.deepcopy(grid.original)
    net.sgen["controllable"] = np.nan  # which runopp takes for False
    pf.apply_plan(net, plan)
    assert not net.sgen.controllable.any()


def test_the_injections_feed_no_short_circuit():
    net = pp.create_empty_network()
    source, sink = pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, source, s_sc_max_mva=1000, rx_max=0.1)
    pp.create_load(net, sink, 30)
    pp.create_line(net, source, sink, 10, "149-AL1/24-ST1A 110.0")
    pandapower.shortcircuit.calc_sc(net)
    before = net.res_bus_sc.ikss_ka.tolist()
    pf.apply_plan(net, pf.OPF(net, levers=[Relief(1)]).solve())
    pandapower.shortcircuit.calc_sc(net)
    assert len(net.sgen) == 1 and net.res_bus_sc.ikss_ka.tolist() == pytest.approx(before)
    assert any("earlier plan" in note and "sgen:0" in note for note in pf.load(net).notes)


def station_without_busbar_section():
    net = pypowsybl.network.create_empty()
    net.create_substations(id="S")
    band = {"substation_id": "S", "nominal_v": 100, "low_voltage_limit": 90, "high_voltage_limit": 110}
    net.create_voltage_levels(id="VA", topology_kind="BUS_BREAKER", **band)
    net.create_voltage_levels(id="VB", topology_kind="NODE_BREAKER", **band)
    net.create_buses(id="A", voltage_level_id="VA")
    for node in (1, 2, 3):
        net.create_switches(id=f"bay{node}", voltage_level_id="VB", node1=0, node2=node, kind="BREAKER", open=False)
    line = {"voltage_level1_id": "VA", "bus1_id": "A", "voltage_level2_id": "VB", "r": 1, "x": 10}
    for node in (1, 2):
        net.create_lines(id=f"line{node}", node2=node, g1=0, g2=0, b1=0, b2=0, **line)
    net.create_loads(id="load", voltage_level_id="VB", node=3, p0=50, q0=5)
    unit = {"min_p": 0, "max_p": 200, "target_p": 50, "target_v": 100, "voltage_regulator_on": True}
    net.create_generators(id="unit", voltage_level_id="VA", bus_id="A", **unit)
    return net


def test_a_load_for_levers_keeps_its_power_in_pypowsybl():
    net = station_without_busbar_section()
    plan = pf.OPF(net, levers=[Relief("VB_0")], periods=[1, 0.5]).solve()
    for variant, earlier, period in (("peak", "InitialState", 0), ("night", "peak", 1)):
        net.clone_variant(earlier, variant)
        net.set_working_variant(variant)
        pf.apply_plan(net, plan, state=period)
    assert any("earlier plan" in note for note in pf.load(net).notes)
    for variant, injected in (("InitialState", 0), ("night", 5), ("peak", 10)):
        net.set_working_variant(variant)
        assert -net.get_loads().p0.filter(like="powerforms").sum() == pytest.approx(injected, abs=1e-3)
    net.update_generators(id="unit", target_p=30)
    shared = pypowsybl.loadflow.Parameters(balance_type=pypowsybl.loadflow.BalanceType.PROPORTIONAL_TO_LOAD)
    for bay in ("bay1", "bay2"):
        net.update_switches(id=bay, open=True)
        pypowsybl.loadflow.run_ac(net, shared)
        assert -net.get_loads().p.filter(like="powerforms").sum() == pytest.approx(10, abs=1e-3)
        net.update_switches(id=bay, open=False)
    assert net.get_switches(all_attributes=True).node1.eq(0).all()  # the new breaker is in no other feeder's bay


def test_a_period_moves_back_a_tap_and_shunts_that_only_another_has_moved():
    net = pp.create_empty_network()
    high, medium, low = (pp.create_bus(net, kv, min_vm_pu=0.98, max_vm_pu=1.02) for kv in (110, 20, 10))
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, medium, low, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w[["tap_min", "tap_max", "tap_step_percent"]] = -1, 1, 6.0
    pp.create_loads(net, [medium, low], [20, 30], [9, 14])
    for mvar in (1, 0.7):
        pp.create_shunt(net, medium, -mvar, step=0, max_step=2)
    plan = pf.OPF(net, periods=[1, 0.001], taps="all", shunts="all").solve(work_limit=0.3)
    pf.apply_plan(net, plan, state=0)
    assert net.trafo3w.tap_pos[0] == -1 and net.shunt.step.all()
    pf.apply_plan(net, plan, state=1)
    assert net.trafo3w.tap_pos[0] == 0 and not net.shunt.step.any()


def test_a_period_moves_back_a_shunt_in_pypowsybl():
    net = station_without_busbar_section()
    net.update_loads(id="load", q0=40)
    net.create_switches(id="bay4", voltage_level_id="VB", node1=0, node2=4, kind="BREAKER", open=False)
    bank = {"voltage_level_id": "VB", "node": 4, "model_type": "LINEAR", "section_count": 0}
    sections = {"g_per_section": 0.0, "b_per_section": 0.002, "max_section_count": 2}
    net.create_shunt_compensators(*(pd.DataFrame(each, pd.Index(["bank"], name="id")) for each in (bank, sections)))
    plan = pf.OPF(net, periods=[1, 0.1], shunts="all").solve(work_limit=0.3)
    for period, count in ((0, 2), (1, 0)):
        pf.apply_plan(net, plan, state=period)
        assert net.get_shunt_compensators().section_count["bank"] == count


def test_matpower_gets_levers_as_load_and_devices_as_shunts(tmp_path):
    grid = corridor()
    grid["bus"][1, 3] = 60
    lever = Relief(2, {"price_up": -0.001, "price_down": 0.001})
    plan = pf.CAP(grid, levers=[lever], vm_min=0.995, vm_max=1.005).solve(work_limit=1)
    pf.export(grid, plan, tmp_path / "plan.m")
    written = pf.load(tmp_path / "plan.m").buses
    assert 100 * written.load[1] == pytest.approx(80 + 54j, abs=1e-2)
    assert 100 * written.shunt[1].imag * plan.bus.vm_pu[2] ** 2 == pytest.approx(plan.devices.q_mvar[2])


@pytest.mark.parametrize(("version", "ending"), [(33, "raw"), (35, "raw"), (33, "xiidm"), (33, "mat")])
def test_a_file_has_the_injections_at_buses_with_and_without_load(tmp_path, version, ending):
    grid = pf.load(raw_files.raw(tmp_path, version))
    plan = pf.OPF(grid, levers=[Relief("B3", {"injections": [{"B3": 1 + 0.3j, "B2": -0.2}]})]).solve()
    pf.export(grid, plan, path := tmp_path / f"plan.{ending}")  # it warns unless its power flow is the plan's
    assert sorted(100 * pf.load(path).buses.load, key=abs) == pytest.approx([0, 6, 120 + 31j], abs=1e-2)


def test_a_new_psse_load_gets_an_id_that_is_free(tmp_path):
    source = raw_files.raw(tmp_path, 33)
    case = Case(source.read_text(), False)
    case.add_load({"ibus": 2, "stat": 0, "pl": 5}, "LV")
    source.write_text(case.text())
    grid = pf.load(source)
    pf.export(grid, pf.OPF(grid, levers=[Relief("B2")]).solve(), path := tmp_path / "plan.raw")
    loads = [load for load in Case(path.read_text(), False)["load"] if load["ibus"] == 2]
    assert [(load.text("loadid"), load["stat"]) for load in loads] == [("LV", 0), ("1", 1)]


def test_the_steps_hold_the_injections():
    lines = [(1, 2, 0.1, 200, 360), (2, 3, 0.1, 200, 360), (1, 3, 0.1, 30, 360), (1, 3, 0.1, 30, 360)]
    grid = case([0, 0, 150], [(1, 300, 10), (3, 300, 60)], lines)
    plan = pf.OTS(grid, levers=[Relief(3, {"price_up": 5})]).solve(work_limit=1)
    steps = pf.switching_steps(grid, plan)
    held = case([0, 0, 120], [(1, 300, 10), (3, 300, 60)], lines[:3])
    held["bus"][2, 3] = grid["bus"][2, 3] - 9
    assert steps.objective.tolist() == pytest.approx([pypower_cost(held), plan.objective], rel=1e-4)
    assert any("held as the plan has them" in note for note in steps.attrs["notes"])


def test_the_report_shows_the_grid_after_a_corrective_move(tmp_path):
    grid, lever = corridor(), Relief(2, {"injections": [{2: 1 + 0.2j}], "upper": 30, "price_up": 45, "corrective": 12})
    plan = pf.OPF(grid, levers=[lever], security="strict", outages=[1]).solve()
    plan.save(tmp_path / "plan.json")
    plan = pf.Solution.load(tmp_path / "plan.json")
    contents = Reporting(pf.load(grid), plan, study_for(plan, {}), None, {}).contents()
    assert "AC-OPF" in contents.as_given
    loading = after(corridor(100 - plan.levers.value.iloc[1]), plan, 1)[0].max()
    assert np.nanmax(contents.after_outage[1].remedied.loading) == pytest.approx(100 * loading, abs=1e-2)


def test_a_move_to_a_bound_is_printed_from_the_plan_s_setting():
    lever = Relief(1, {"injections": [{2: -1}], "upper": 10, "price_up": -100, "price_down": 100, "corrective": 10})
    plan = pf.OPF(corridor(80), levers=[lever], security="strict", outages=[1]).solve(work_limit=1.1)
    assert repr(plan).count("after the loss of 1") == 1
    assert "set Relief relief to 0 MW (from 10)" in repr(plan)


def test_the_diagnosis_counts_the_levers():
    grid = case([0, 150], [(1, 100, 10)], [(1, 2, 0.01, 500, 360)])
    found = pf.certify(pf.OPF, grid, levers=[Relief(2)], work_limit=2)
    row = found.violations.iloc[0]
    assert found.status == "infeasible" and (row.limit, row.needed) == (
        "greatest active injection",
        pytest.approx(120, abs=0.5),
    )
    assert any("levers free within their ranges: Relief" in note for note in found.notes)
    assert pf.certify(pf.OPF, grid, levers=[Relief(2, {"upper": 60})], work_limit=0.2).ac_feasible


def test_remedies_do_not_split_a_bus_with_a_lever():
    grid = case([0, 50, 20], [(1, 300, 10)], [(1, 2, 0.1, 90, 360)] * 2 + [(2, 3, 0.1, 90, 360)] * 2)
    note = "These buses are not split, because a lever injects power there: 2."
    options = {"security": "strict", "corrective_actions": 1, "splittable": "all", "max_splits": 0}
    plan = pf.OTS(grid, levers=[Relief(2)], **options).solve(work_limit=0.2)
    assert note in plan.notes
    assert note in pf.remedies(grid, plan, splittable="all", progress=False).attrs["notes"]
    with pytest.raises(pf.InputError, match="levers and splittable"):
        pf.remedies(grid, plan, splittable=[2], progress=False)
