"""What takes a plan with levers: exports, pandapower's tables, the steps, the report and the diagnosis."""

import copy
import functools

import attrs
import numpy as np
import pandapower as pp
import pytest
import raw_files
from grids import case, pypower_cost
from outage_flows import after
from sweep.power_flows import faults_in_power_flow
from sweep.sources import SOURCES, grid_of

import powerforms as pf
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
    plan = pf.OPF(corridor(80), levers=[lever], security="strict", outages=[1]).solve()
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
