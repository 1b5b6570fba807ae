"""Remedies against PYPOWER's power flow, and against one model with all states."""

import copy
import itertools
import json

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from bound_alone import assert_true_bound
from grids import as_file, case, pglib, remembered
from outage_flows import limits, meshed_case, outages_of
from pypower.api import ppoption, runpf
from scipy.optimize import brentq

import powerforms as pf
from powerforms.cli.main import main
from powerforms.engine.heuristics.splits import tasks as split_tasks

GRID = meshed_case()
power_flow = remembered(lambda state: runpf(state, ppoption(VERBOSE=0, OUT_ALL=0)))
NOTHING = {"open_branches": [], "closed_branches": [], "splits": [], "taps": [], "redispatch": []}


def after(grid, plan, lost, remedy=NOTHING):
    """The loadings and the voltages of the grid's own buses and then of new busbars. None without a power flow."""
    state = copy.deepcopy(grid)
    bus, gen, branch = state["bus"], state["gen"], state["branch"]
    gen[:, 1], gen[:, 5] = plan.gen.p_mw, plan.bus.vm_pu.to_numpy()[gen[:, 0].astype(int) - 1]
    for move in remedy["redispatch"]:
        gen[move["id"] - 1, 1] += move["move_mw"]
    branch[np.array(plan.open_branches, int) - 1, 10] = 0
    branch[np.array(remedy["closed_branches"], int) - 1, 10] = 1
    branch[np.array([*remedy["open_branches"], lost]) - 1, 10] = 0
    for tap in remedy["taps"]:
        branch[tap["id"] - 1, 8:10] = tap["ratio"], tap["shift_degree"]
    for split in remedy["splits"]:
        old, new = split["bus"], split["new_bus"]
        state["bus"] = bus = np.vstack([bus, [new, 2, *bus[old - 1, 2:]]])
        bus[old - 1 if split["loads"] else -1, 2:4] = 0
        for table, rows in ((branch[:, :2], split["branches"]), (gen[:, :1], split["gens"])):
            for row in rows:
                table[row - 1, table[row - 1] == old] = new
    graph = nx.Graph(branch[branch[:, 10] > 0, :2].tolist())
    if len(graph) < len(bus) or not nx.is_connected(graph):
        return None
    result, solved = power_flow(state)
    flows = result["branch"][:, 13:17].T
    return (
        (np.maximum(np.hypot(*flows[:2]), np.hypot(*flows[2:])) / branch[:, 5], result["bus"][:, 7]) if solved else None
    )


def violation(grid, state):
    loading, vm = state
    return (loading - 1).clip(min=0) @ grid["branch"][:, 5] + 1000 * np.maximum(vm - 1.1, 0.9 - vm).clip(min=0).sum()


def assert_allowed(grid, plan, remedy, ramp, actions):
    moves = np.zeros(len(grid["gen"]))
    for move in remedy["redispatch"]:
        moves[move["id"] - 1] = move["move_mw"]
    most, moved = grid["gen"][:, 8], plan.gen.p_mw.to_numpy() + moves
    assert abs(moves.sum()) < 1e-6 and (abs(moves) <= ramp * most + 1e-6).all()
    assert (moved >= -1e-4).all() and (moved <= most + 1e-4).all()
    assert sum(len(remedy[kind]) for kind in ("open_branches", "closed_branches", "splits")) <= actions


def assert_secure(grid, plan, ramp=0.0, actions=0, factor=1.25, baseline=None):
    """Before each remedy and after it, and no outage has one that it does not need."""
    remedies = {row["id"]: row for row in plan.to_dict()["remedies"]}
    for lost in outages_of(grid):
        (loading, vm), (most, low, high) = after(grid, plan, lost), limits(grid, baseline, lost)
        if lost in remedies:
            assert np.r_[loading - most, vm - high, low - vm].max() > 0
            assert (loading <= factor * most + 1e-5).all()
            assert_allowed(grid, plan, remedies[lost], ramp, actions)
            loading, vm = after(grid, plan, lost, remedies[lost])
        assert np.r_[loading - most, vm[: len(low)] - high, low - vm[: len(low)]].max() < 1e-5


def two_lines():
    """After the loss of one line, the other may carry 100 MVA. Bus 2 draws 190 MW, and its own power is dear."""
    grid = case([0, 190], [(1, 400, 10), (2, 200, 50)], [(1, 2, 0.02, 100, 360)] * 2)
    grid["branch"][:, [2, 4]] = 0
    return grid


def cost_of_importing(mw):
    return 10 * mw + 50 * (190 - mw)


@pytest.mark.parametrize(("ramp", "cost"), [(0.05, 22128.30), (0.1, 21361.39)])
def test_a_ramp_gives_the_optimum_of_one_model_with_all_states(ramp, cost):
    plan = pf.OPF(pglib("case5_pjm"), security="strict", corrective_ramp=ramp).solve(workers=1)
    assert plan.objective == pytest.approx(cost, abs=0.05)
    assert plan.remedies.index.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "imported"),
    [
        ({"corrective_ramp": 0.05}, 110),
        ({"corrective_ramp": 0.5}, 125),
        ({"corrective_ramp": 0.2, "short_term_factor": 2}, 140),
        ({"corrective_ramp": 0.5, "short_term_factor": 1}, 100),
    ],
)
def test_the_ramp_or_the_short_term_limit_binds_in_plan_bound_and_dc(options, imported):
    problem, cost = pf.OPF(two_lines(), security="strict", **options), cost_of_importing(imported)
    plan = problem.solve(workers=1)
    assert plan.objective == pytest.approx(cost, rel=1e-3)
    assert_secure(two_lines(), plan, options["corrective_ramp"], factor=options.get("short_term_factor", 1.25))
    for formulation in (pf.SOC(), pf.DC()):
        convex = pf.OPF(two_lines(), formulation, security="strict", **options).solve(workers=1)
        assert cost - 2 < convex.objective <= plan.objective + 1e-3


def test_best_effort_pays_after_the_remedy_and_has_none_beyond_the_short_term_limit():
    for dear, left in ((80, 10), (60, 30)):
        grid = two_lines()
        grid["gen"][1, 8] = dear
        plan = pf.OPF(grid, security="best-effort", corrective_ramp=0.1).solve(workers=1)
        remedies = {row["id"]: row for row in plan.to_dict()["remedies"]}
        paid = sum(violation(grid, after(grid, plan, lost, remedies.get(lost, NOTHING))) for lost in (1, 2))
        assert plan.violation_mva == pytest.approx(paid, abs=1e-3)
        assert (plan.remaining.value - 100).sum() == pytest.approx(paid, abs=1e-3)
        moved = 0.1 * dear * (left < 25)
        assert len(remedies) == 2 * bool(moved)
        assert plan.objective == pytest.approx(cost_of_importing(100 + left + moved) + 2 * left * 5000, rel=5e-3)


@pytest.mark.parametrize(("options", "work"), [({"corrective_ramp": 0.1}, 1), ({"corrective_actions": 1}, 4)])
def test_remedies_lower_the_cost(options, work):
    plan = pf.OPF(GRID, security="strict", **options).solve(work_limit=work)
    preventive = pf.OPF(GRID, security="strict").solve()
    assert plan.objective < 0.99 * preventive.objective
    assert_secure(GRID, plan, options.get("corrective_ramp", 0), options.get("corrective_actions", 0))


@pytest.mark.parametrize(("actions", "imported"), [(0, 110), (1, 125)])
def test_the_bound_alone_counts_on_the_ramp_and_with_switching_only_on_the_short_term_limit(actions, imported):
    problem = pf.OPF(two_lines(), security="strict", corrective_ramp=0.05, corrective_actions=actions)
    bound = assert_true_bound(problem, problem.solve(workers=1).objective, batches=8)
    assert bound == pytest.approx(cost_of_importing(imported), rel=2e-3)


def test_no_worse_with_an_opening_before_and_remedies_after():
    options = {"security": "no-worse", "corrective_ramp": 0.05, "corrective_actions": 1}
    plan, baseline = pf.OTS(GRID, switchable=[6], **options).solve(workers=1), pf.OPF(GRID).solve()
    assert_secure(GRID, plan, 0.05, 1, baseline=baseline)
    assert plan.objective <= pf.OTS(GRID, switchable=[6], security="no-worse").solve(workers=1).objective + 1e-3


def test_a_plan_without_remedies_comes_first_and_is_then_beaten(caplog):
    with caplog.at_level("INFO", "powerforms"):
        plan = pf.OPF(pglib("case5_pjm"), security="strict", corrective_ramp=0.1).solve(workers=1)
    assert caplog.text.index("22896.0") < caplog.text.index("continuing with corrective actions")
    assert plan.objective == pytest.approx(21361.39, rel=1e-5)


def test_a_plan_of_the_split_search_with_moved_taps_goes_on_with_remedies(monkeypatch):
    gains, with_remedies = [], split_tasks.add_corrective_actions

    def noting(source, plan, clock):
        gains.append(plan.value - (found := with_remedies(source, plan, clock)).value)
        return found

    monkeypatch.setattr(split_tasks, "add_corrective_actions", noting)
    monkeypatch.setattr("powerforms.engine.heuristics.splits.search._PATIENCE", 0)
    options = {"security": "best-effort", "corrective_ramp": 0.2, "taps": "all", "splittable": [4], "max_open": 0}
    plan = pf.OTS(pglib("case14_ieee__api"), outages=[2, 10], **options).solve(workers=1, work_limit=10)
    assert gains[0] > 0.01 * plan.objective
    assert len(plan.remedies)


def test_the_least_redispatch_equals_a_search_on_power_flows():
    grid = two_lines()
    plan = pf.OPF(grid).solve()
    table = pf.remedies(grid, plan, corrective_ramp=0.5, short_term_factor=2)

    def overload(mw):
        moves = [{"id": 1, "move_mw": -mw}, {"id": 2, "move_mw": mw}]
        return after(grid, plan, 1, NOTHING | {"redispatch": moves})[0].max() - 1

    assert table.status.tolist() == ["cleared", "cleared"]
    assert table.redispatch_mw.tolist() == pytest.approx([2 * brentq(overload, 0, 100)] * 2, abs=1e-3)
    short = pf.remedies(grid, plan, corrective_ramp=0.1, short_term_factor=2).iloc[0]
    assert (short.status, short.remaining_mva) == ("remains", pytest.approx(100 * overload(20), abs=1e-3))
    late = pf.remedies(grid, plan, corrective_ramp=0.5).iloc[0]
    assert (late.status, late.redispatch, late.remaining_mva) == ("too late", [], late.violation_mva)


def test_one_opening_or_closing_equals_enumeration():
    grid = meshed_case()
    grid["branch"] = np.vstack([grid["branch"], grid["branch"][1]])
    grid["branch"][-1, [0, 1, 10]] = 1, 3, 0
    plan = pf.OPF(grid).solve()
    ways = [{}, {"closed_branches": [10]}, *({"open_branches": [at]} for at in range(1, 9))]
    for closable, others in (("all", ways), (None, [ways[0], *ways[2:]])):
        table = pf.remedies(grid, plan, corrective_actions=1, closable=closable, short_term_factor=9)
        assert len(table) > 2
        for row in table.to_dict("records"):
            states = (after(grid, plan, row["id"], NOTHING | way) for way in others)
            assert row["remaining_mva"] == pytest.approx(min(violation(grid, s) for s in states if s), abs=0.01)
            assert row["remaining_mva"] == pytest.approx(violation(grid, after(grid, plan, row["id"], row)), abs=0.01)


def test_one_split_equals_enumeration():
    plan, pairs = pf.OPF(GRID).solve(), itertools.combinations([1, 5, 6, 7], 2)
    splits = [{"bus": 1, "new_bus": 7, "branches": pair, "gens": [], "loads": []} for pair in pairs]
    table = pf.remedies(
        GRID, plan, [2, 3, 4, 8], corrective_actions=1, switchable=[], splittable=[1], short_term_factor=9
    )
    assert table.splits.map(len).any()
    for row in table.to_dict("records"):
        states = (after(GRID, plan, row["id"], NOTHING | {"splits": way}) for way in [[], *([s] for s in splits)])
        assert row["remaining_mva"] == pytest.approx(min(violation(GRID, s) for s in states if s), abs=0.01)


def test_a_phase_shifter_is_a_remedy():
    grid = case([0, 190], [(1, 400, 10), (2, 200, 50)], [(1, 2, 0.1, rating, 360) for rating in (80, 200, 200)])
    grid["branch"][1, 9] = 0.1
    grid["branch"][2, 2:4] = 0.005, 0.05
    options = {"security": "strict", "taps": [2], "corrective_ramp": 0.01, "short_term_factor": 1.5}
    problem = pf.OPF(grid, **options, tap_cost=1000)
    plan = problem.solve(workers=1, work_limit=0.6)
    assert plan.taps.empty and plan.objective == pytest.approx(pf.OPF(grid).solve().objective, rel=1e-4)
    assert plan.remedies.taps[3] and not plan.remedies.redispatch[3]
    assert_secure(grid, plan, 0.01, factor=1.5)
    assert pf.remedies(grid, plan, workers=1).status.tolist() == ["cleared"] * len(plan.remedies)
    assert pf.OPF(grid, pf.SOC(), **options, tap_cost=1000).solve(workers=1).lower_bound <= plan.objective + 1e-3


def test_taps_move_by_the_fewest_whole_steps():
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 110), pp.create_bus(net, 20, min_vm_pu=0.97, max_vm_pu=1.05)
    pp.create_ext_grid(net, high)
    pp.create_load(net, low, 20, 14)
    for _ in range(2):
        pp.create_transformer(net, high, low, "40 MVA 110/20 kV")
    with pytest.warns(UserWarning, match="No branch has a rating"):
        row = pf.remedies(net, outages=["trafo:0"], taps="all").iloc[0]
    net.trafo.loc[0, "in_service"] = False
    for position in range(0, -9, -1):
        net.trafo.loc[1, "tap_pos"] = position
        pp.runpp(net, numba=False)
        if net.res_bus.vm_pu[low] >= 0.97:
            break
    assert position < -1
    assert (row.status, [(tap["id"], tap["position"]) for tap in row.taps]) == ("cleared", [("trafo:1", position)])


def test_a_committed_unit_stays_above_its_minimum():
    grid = two_lines()
    grid["gen"][0, 9] = 105
    grid["branch"][:, 5] = 110
    options = {"security": "strict", "corrective_ramp": 0.05, "commitment": True}
    plan = pf.OPF(grid, **options).solve(workers=1, work_limit=0.5)
    assert plan.objective == pytest.approx(cost_of_importing(120), rel=1e-3)
    grid["branch"][:, 5] = 100  # the remedy would take the first unit below its minimum, so it is off
    assert pf.OPF(grid, **options).solve(workers=1).objective == pytest.approx(cost_of_importing(0), rel=1e-3)


def test_pandapower_s_own_flow_confirms_each_remedy():
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_lines_from_parameters(net, [near] * 2, [far] * 2, 10, 0.05, 0.4, 0, 0.5, max_loading_percent=100)
    pp.create_load(net, far, 190)
    pp.create_poly_cost(net, pp.create_ext_grid(net, near), "ext_grid", 10)
    limits = {"min_p_mw": 0, "max_p_mw": 200, "min_q_mvar": -100, "max_q_mvar": 100}
    pp.create_poly_cost(net, pp.create_gen(net, far, 0, controllable=True, **limits), "gen", 50)
    plan = pf.runopp(net, security="strict", corrective_ramp=0.05)
    pf.apply_plan(net, plan)
    moves = {move["id"]: move["move_mw"] for move in plan.remedies.redispatch["line:0"]}
    assert moves == pytest.approx({"gen:0": 10, "ext_grid:0": -10}, abs=0.01)
    net.line.loc[0, "in_service"] = False
    for move, loading in ((0, 110.5), (moves["gen:0"], 100)):
        net.gen.p_mw += move
        pp.runpp(net, numba=False)
        assert net.res_line.loading_percent.max() == pytest.approx(loading, abs=0.5 if loading > 100 else 1e-3)


def test_the_commands_and_a_saved_plan(tmp_path, capsys):
    path, saved, table = str(as_file(tmp_path, two_lines())), str(tmp_path / "plan.json"), tmp_path / "remedies.csv"
    assert main(["opf", path, "-f", "ac", "--security", "strict", "--corrective-ramp", "0.05", "-o", saved]) == 0
    assert "after the loss of 1: generator" in capsys.readouterr().out
    assert main(["remedies", path, "--plan", saved, "--json", "--csv", str(table)]) == 0
    found, plan = json.loads(capsys.readouterr().out), pf.Solution.load(saved)
    assert found["corrective_ramp"] == 0.05 and "generator 2 +10.00 MW" in table.read_text(encoding="utf-8")
    for moves in (found["remedies"][0]["redispatch"], plan.remedies.redispatch[1]):
        assert {move["id"]: move["move_mw"] for move in moves} == pytest.approx({1: -10, 2: 10}, abs=1e-3)


@pytest.mark.parametrize(
    ("formulation", "options", "cause"),
    [
        (pf.ACPolar(), {"corrective_ramp": 0.1}, "need the security level"),
        (pf.ACPolar(), {"security": "meshed", "corrective_actions": 1}, "need the security level"),
        (pf.ACPolar(), {"security": "strict", "corrective_ramp": 10}, "from 0 to 1"),
        (pf.ACPolar(), {"security": "strict", "short_term_factor": 0.9}, "one or more"),
        (pf.DC(), {"security": "strict", "corrective_actions": 1}, "no state for a remedy"),
        (pf.ACPolar(), {"security": "strict", "corrective_actions": 1, "radial": True}, "radial"),
    ],
)
def test_what_does_not_work_is_refused(formulation, options, cause):
    with pytest.raises(pf.InputError, match=cause):
        pf.OTS(GRID, formulation, **options).solve(workers=1)
