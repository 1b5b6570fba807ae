"""Taps, phase shifters and switched shunts, against enumeration with the sources' own solvers."""

import copy
import functools
import itertools
import json

import attrs
import numpy as np
import pandapower as pp
import pytest
from grids import RELAXATIONS, as_file, case, name_of, pglib
from levers.power_flows import losses_at
from pypower.api import ppoption, runopf
from raw_files import line, raw, transformer

import powerforms as pf
from powerforms.cli.main import main
from powerforms.engine.findings import UNSETTLED
from powerforms.engine.heuristics import job
from powerforms.limits.layout import LimitLayout
from powerforms.network.adjustable import Adjustable
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import at_setpoints
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.powerflow.selection import select
from powerforms.security.scopf.dispatch import SecureDispatch
from powerforms.solvers.local import Local
from powerforms.solvers.program import Result


def loop(ratio=1.02, shift=1.0, rating=60):
    """Branch 3 shifts and transforms, and overloads unless it pushes cheap power the long way round."""
    lines = [(1, 2, 0.08, 200, 30), (2, 3, 0.12, 200, 30), (1, 3, 0.1, rating, 30), (2, 4, 0.1, 200, 30)]
    grid = case([0, 40, 130, 10], [(1, 250, 12), (3, 250, 35)], [*lines, (4, 3, 0.1, 200, 30)])
    grid["branch"][2, 8:10] = ratio, shift
    return grid


def by_pypower(grid):
    result = runopf(copy.deepcopy(grid), ppoption(VERBOSE=0, OUT_ALL=0))
    return result["f"] if result["success"] else np.inf


@functools.cache
def loop_plan():
    return pf.OPF(loop(), taps="all").solve()


def test_a_plan_costs_what_pypower_finds_at_its_taps_and_no_taps_nearby_are_cheaper():
    plan = loop_plan()
    ratio, shift = plan.taps.loc[3, ["ratio", "shift_degree"]]
    assert plan.all_closed == pytest.approx(by_pypower(loop()), rel=1e-5)
    assert plan.objective == pytest.approx(by_pypower(loop(ratio, shift)), rel=1e-5)
    assert plan.saving > 500 and any("0.9 to 1.1" in note for note in plan.notes)
    for rise, turn in ((0.01, -0.5), (-0.01, 0.5)):
        assert by_pypower(loop(ratio + rise, shift + turn)) > plan.objective
    assert pf.OPF(loop(), pf.ACRectangular(), taps=[3]).solve().objective == pytest.approx(plan.objective, rel=1e-6)


@pytest.mark.parametrize("formulation", [*RELAXATIONS, pf.SOCBranchFlow()], ids=name_of)
def test_every_relaxation_stays_just_below_the_plan(formulation):
    bound = pf.OPF(loop(), formulation, taps="all").solve().lower_bound
    assert 0.98 * loop_plan().objective < bound <= loop_plan().objective * (1 + 1e-7)


def test_approximations_use_the_phase_shifter():
    direct = pf.OPF(loop(), pf.DC(), taps="all").solve()
    assert direct.objective == pytest.approx(180 * 12) and direct.taps.ratio[3] == 1.02
    assert pf.OPF(loop(shift=direct.taps.shift_degree[3]), pf.DC()).solve().objective == pytest.approx(180 * 12)
    assert pf.OPF(loop(), pf.LPAC(), taps="all").solve().objective == pytest.approx(loop_plan().objective, rel=0.02)


def test_the_result_is_followed_by_json_export_outages_and_start(tmp_path, capsys):
    path, plan = as_file(tmp_path, loop()), loop_plan()
    main(["opf", str(path), "-f", "ac", "--taps", "3", "--json"])
    (row,) = json.loads(capsys.readouterr().out)["taps"]
    assert row["id"] == 3 and row["position"] is None
    assert row["shift_degree"] == pytest.approx(plan.taps.shift_degree[3], abs=1e-3)
    plan.save(tmp_path / "plan.json")
    pf.export(path, pf.Solution.load(tmp_path / "plan.json"), tmp_path / "solved.m")
    assert pf.load(tmp_path / "solved.m").branches.tap[2] == pytest.approx(row["ratio"], abs=1e-4)
    untapped = attrs.evolve(plan, taps=plan.taps[:0])
    found, truth = pf.violations(path, plan), pf.violations(tmp_path / "solved.m", untapped)
    assert len(truth) and np.allclose(found.value, truth.value)
    again = pf.certify(pf.OPF, path, taps="all", start=plan, workers=1, gap=0.02)
    assert again.objective == pytest.approx(plan.objective, rel=1e-6) and again.lower_bound <= again.objective
    with pytest.raises(pf.InputError, match="moves taps"):
        pf.certify(pf.OPF, path, start=plan, workers=1)


def test_powermodels_ranges_hold(tmp_path):
    rows = "; ".join(["0 0 1 1"] * 2 + ["0 2 1.02 1.02"] + ["0 0 1 1"] * 2)
    table = f"%column_names% ta_min ta_max tm_min tm_max\nmpc.branch_oltc_pst = [{rows}];"
    plan = pf.OPF(as_file(tmp_path, loop(), tail=table), taps="all").solve()
    assert plan.objective == pytest.approx(by_pypower(loop(shift=2)), rel=1e-5) and not plan.notes


def test_taps_with_switching_equal_enumeration():
    plan = pf.certify(pf.OTS, loop(rating=20), taps="all", max_open=1, workers=1, gap=0.02)
    each = [
        pf.OPF(pf.load(loop(rating=20)).without(lost), taps="all").solve().objective for lost in ([], [2], [3], [5])
    ]
    best = min(filter(None, each))
    assert plan.objective == pytest.approx(best, rel=1e-6) and plan.lower_bound <= best


def test_a_secure_plan_survives_its_outages_at_its_own_taps():
    options = {"security": "strict", "emergency_factor": 1.2, "outages": [2, 4]}
    fixed, plan = pf.OPF(loop(), **options).solve(), pf.OPF(loop(), taps="all", **options).solve()
    assert loop_plan().objective - 1e-3 < plan.objective < fixed.objective - 100
    tapped = loop(*plan.taps.loc[3, ["ratio", "shift_degree"]])
    assert pf.OPF(tapped, **options).solve().objective == pytest.approx(plan.objective, rel=1e-4)
    assert pf.violations(tapped, attrs.evolve(plan, taps=plan.taps[:0]), outages=[2, 4], emergency_factor=1.2).empty
    assert pf.OPF(loop(), pf.SOC(), taps="all", **options).solve().lower_bound <= plan.objective


def test_each_period_has_its_own_taps():
    day = pf.OPF(loop(), taps="all", periods=[1, 0.5]).solve()
    light = pf.OPF(pf.load(loop()).with_load(0.5), taps="all").solve()
    assert day.objective == pytest.approx(loop_plan().objective + light.objective, rel=1e-6)
    first, second = (day.in_state(name).taps.shift_degree[3] for name in day.states)
    assert first > second + 1


def test_a_problem_of_ones_own_frees_taps():
    class Own(pf.Problem):
        def define(self, model):
            model.free_taps([3])
            self.formulation.add_power_flow(model)
            model.minimize(self.formulation.cost(model))

    assert Own(loop()).solve().objective == pytest.approx(loop_plan().objective, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"taps": [1]}, "branch 1 has no tap to move: its TAP and its SHIFT are 0"),
        ({"taps": [99]}, "no branch 99"),
        ({"shunts": [2]}, "gives its shunts no steps"),
        ({"tap_cost": 1}, "name some with taps"),
        ({"taps": "all", "tap_cost": -1}, "tap_cost"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(pf.InputError, match=words):
        pf.OTS("pglib_opf_case14_ieee", **options).solve(workers=1)


def substation():
    """Two transformers in parallel. One has its tap on the low side, where it changes the impedance too."""
    net = pp.create_empty_network()
    high, low, far = (pp.create_bus(net, kv, min_vm_pu=0.95, max_vm_pu=1.04) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high)
    for side in ("hv", "lv"):
        steps = {"tap_neutral": 0, "tap_pos": 0, "tap_min": -1, "tap_max": 2, "tap_step_percent": 2.5}
        pp.create_transformer_from_parameters(
            net, high, low, 25, 110, 20, 0.4, 12, 14, 0.07, tap_side=side, tap_changer_type="Ratio", **steps
        )
    pp.create_line_from_parameters(net, low, far, 2, 0.16, 0.12, 200, 1)
    pp.create_load(net, far, 18, 7)
    pp.create_shunt(net, far, -2.5, step=0, max_step=3)
    return net


@functools.cache
def losses_by_steps():
    positions = list(itertools.product(range(-1, 3), range(-1, 3), range(4)))
    return dict(zip(positions, losses_at(substation(), positions), strict=True))


@pytest.mark.parametrize("tap_cost", [0, 0.008])
def test_whole_steps_equal_enumeration_and_runpp_gives_the_plan(tap_cost):
    costs = {steps: lost + tap_cost * abs(np.array(steps)).sum() for steps, lost in losses_by_steps().items()}
    best, net = min(costs, key=costs.get), substation()
    options = {"taps": "all", "shunts": "all", "objective": "losses", "tap_cost": tap_cost}
    bound = pf.OPF(net, pf.SOC(), **options).solve().lower_bound
    plan = pf.runopp(net, **options)
    assert plan.objective == pytest.approx(costs[best], abs=1e-6) and 0.9 * costs[best] < bound <= costs[best] + 1e-7
    planned = net.res_trafo.loading_percent.copy()
    pf.apply_plan(net, plan)
    assert (*net.trafo.tap_pos, *net.shunt.step) == best
    pp.runpp(net, numba=False)
    assert np.allclose(net.res_trafo.loading_percent, planned, atol=1e-4)


def test_a_tap_that_gains_nothing_stays():
    net = substation()
    net.trafo[["vkr_percent", "pfe_kw"]], net.line["r_ohm_per_km"] = 0.0, 0.0
    plan = pf.OPF(net, taps="all", shunts="all", objective="losses").solve()
    assert plan.ac_feasible and plan.taps.empty and plan.shunts.empty


@pytest.mark.parametrize("source", [loop, substation])
def test_sensitivities_after_an_outage_equal_differences(source):
    network = pf.load(source())
    network = attrs.evolve(network, branches=attrs.evolve(network.branches, rating_to=np.ones(len(network.branches))))
    adjustable, before = Adjustable.of(network, "all", "all"), at_setpoints(network)
    (outage,) = select(network, [2 if source is loop else "trafo:0"]).outages

    def solved(moves):
        setting = adjustable.setting(moves)
        rules = Response.of(network, None, None), EmergencyLimits.of(network, 1.0)
        flows = OutageFlows(setting.on(network), attrs.evolve(before, setting=setting), *rules)
        return flows, flows.partly(outage, 1.0)

    def quantities(moves):
        flows, state = solved(moves)
        return np.nan_to_num(np.concatenate(flows.measured(state)[::-1]))

    moves, steps = np.full(len(adjustable), 0.4), 1e-3 * np.eye(len(adjustable))
    truth = np.transpose([(quantities(moves + step) - quantities(moves - step)) / 2e-3 for step in steps])
    flows, state = solved(moves)
    found = LimitLayout.of(network, flows.limits).sensitivities(flows, state, np.arange(len(truth)))
    found = found[:, flows.controls["taps"]]
    assert abs(truth).max() > 0.01 and np.allclose(found, truth, atol=1e-4)


def test_pypowsybl_gives_the_plan_at_its_steps():
    library = pytest.importorskip("pypowsybl")
    net = library.network.create_micro_grid_be_network()
    plan = pf.OPF(net, taps="all", shunts="all").solve()
    assert plan.saving > 1 and len(plan.shunts)
    pf.apply_plan(net, plan)
    assert net.get_phase_tap_changers().tap.to_dict().items() <= plan.taps.position.to_dict().items()
    assert pf.OPF(net).solve().objective == pytest.approx(plan.objective, rel=1e-6)


@pytest.mark.filterwarnings("error:.*is written, but")
def test_a_raw_file_gets_the_plans_tap_and_shunt(tmp_path):
    pytest.importorskip("pypowsybl")
    tapped = transformer("1.0,0,0,0,0,0,1,3,1.05,0.95,1.05,0.95,5,0,0,0,0", z="0.02,0.1,100")
    path = raw(tmp_path, transformer=tapped, acline=[line(1, 2)], swshunt=["3,1,0,1,1.05,0.95,0,100,'',0,3,10"])
    plan = pf.OPF(grid := pf.load(path), taps="all", shunts="all").solve()
    assert len(plan.taps) == len(plan.shunts) == 1 and plan.saving > 0.1
    pf.export(grid, plan, tmp_path / "solved.raw")
    written = pf.load(tmp_path / "solved.raw")
    assert written.branches.tap[-1] == pytest.approx(plan.taps.ratio.iloc[0])
    assert written.buses.shunt.sum() == pytest.approx(3 * 0.1j)


@pytest.mark.parametrize("name", ["case179_goc", "case240_pserc__api"])
def test_taps_that_let_a_voltage_level_float_are_solved_without_ipopt(name, monkeypatch):
    monkeypatch.setattr(Local, "ipopt", property(lambda _: pytest.fail("Ipopt took over")))
    plan = pf.OPF(pglib(name), taps="all").solve(workers=1)
    assert plan.objective < (1 - 1e-4) * plan.all_closed


def test_a_secure_plan_with_taps_starts_from_the_baseline_if_the_first_solve_fails(monkeypatch):
    problem = pf.OPF(pglib("case14_ieee"), taps="all", security="no-worse")
    usual = problem.solve(workers=1)
    monkeypatch.setattr(job, "solve_from", lambda *_: (None, Result()))
    plan = problem.solve(workers=1)
    assert plan.objective < usual.all_closed - 0.1
    assert plan.objective == pytest.approx(usual.objective, rel=1e-4)


def test_a_secure_dispatch_that_has_not_settled_says_so(monkeypatch):
    problem = pf.OPF(pglib("case14_ieee__api"), taps="all", security="no-worse")
    assert UNSETTLED not in problem.solve(workers=1).notes
    monkeypatch.setattr(SecureDispatch, "_is_late", lambda _: True)
    assert UNSETTLED in problem.solve(workers=1).notes
