"""Busbar splits, against enumeration on edited cases and against each source's own load flow."""

import copy
import functools
import itertools
import json
from types import SimpleNamespace

import attrs
import networkx as nx
import numpy as np
import pandapower as pp
import pypowsybl
import pytest
from grids import as_file, case, certified, pglib, pypower_cost

import powerforms as pf
from powerforms.cli.main import main
from powerforms.engine.bounding.splits import cone_bound
from powerforms.engine.heuristics.job import solve_first
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.heuristics.splits.ranking import SplitRanking
from powerforms.engine.routing import search_space
from powerforms.formulations.split_soc import SplitSOC
from powerforms.network.stations import Stations
from powerforms.network.switchgear import Switch, Yard
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Batches
from powerforms.solvers.program import Tuning

ENDS = [(1, 2), (1, 2), (2, 3), (2, 4), (3, 4), (4, 5), (5, 1), (3, 5)]  # only bus 2 has four branches


def grid_of(seed):
    random = np.random.default_rng(seed)
    lines = [(i, j, random.uniform(0.05, 0.3), random.uniform(30, 110), 30) for i, j in ENDS]
    grid = case(random.uniform(20, 60, 5), [(1, 400, 10), (3, 200, 40), (4, 200, 60), (5, 100, 30)], lines)
    grid["bus"][1, 5] = 15
    return grid


def edited(grid, rows=(), load=False, shunt=False, opened=()):
    """With these branches, and perhaps the load and the shunt, of bus 2 at a new bus 6."""
    grid = copy.deepcopy(grid)
    grid["branch"][list(opened), 10] = 0
    if rows:
        bus = grid["bus"] = np.vstack([grid["bus"], grid["bus"][1]])
        bus[5, 0], bus[1 if load else 5, 2:4], bus[1 if shunt else 5, 4:6] = 6, 0, 0
        for row in rows:
            grid["branch"][row, :2][grid["branch"][row, :2] == 2] = 6
    return grid


@functools.cache
def enumerated(seed):
    """The cost of each plan with at most a split and an opening, by (split, opened, meshed)."""
    splits = [((), False, False), *itertools.product([(1, 2), (1, 3), (2, 3)], (False, True), (False, True))]
    found = []
    for split, opened in itertools.product(splits, [(), (7,)]):
        grid = edited(grid_of(seed), *split, opened)
        graph = nx.MultiGraph(grid["branch"][grid["branch"][:, 10] > 0, :2].tolist())
        if nx.is_connected(graph) and (cost := pf.OPF(grid).solve().objective) is not None:
            found.append((cost, bool(split[0]), len(opened), not any(nx.bridges(graph))))
    return found


def optimum(seed, actions=2, meshed=False):
    return min(cost for cost, split, opened, whole in enumerated(seed) if split + opened <= actions and whole >= meshed)


def problem_of(seed, **options):
    return pf.OTS(grid_of(seed), **{"splittable": "all", "switchable": [8], "max_open": 1} | options)


@functools.cache
def plan_of(seed):
    return problem_of(seed).solve(workers=1, work_limit=0.5)


SEEDS = [3, 2]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_plan_is_that_of_enumeration(seed):
    plan, unsplit = plan_of(seed), min(cost for cost, split, _, _ in enumerated(seed) if not split)
    assert plan.objective == pytest.approx(optimum(seed), rel=1e-5)
    assert plan.objective < 0.999 * unsplit
    assert plan.all_closed == pytest.approx(optimum(seed, actions=0), rel=1e-6)
    (split,) = plan.to_dict()["splits"]
    assert (split["bus"], split["new_bus"], plan.bus.index.tolist()) == (2, 6, [1, 2, 3, 4, 5, 6])
    assert plan.branch.index.tolist() == list(range(1, 9))
    opened = [row - 1 for row in plan.open_branches]
    by_hand = edited(grid_of(seed), [row - 1 for row in split["branches"]], split["loads"], split["shunts"], opened)
    assert pypower_cost(by_hand) == pytest.approx(plan.objective, rel=1e-5)
    worth = pypower_cost(edited(grid_of(seed), opened=opened)) - plan.objective
    assert plan.actions.query("action == 'split'").worth.item() == pytest.approx(worth, rel=1e-3)


def test_a_split_counts_as_an_action_and_must_leave_the_grid_meshed():
    plan = problem_of(SEEDS[0], max_actions=1, security="meshed").solve(workers=1, work_limit=0.4)
    assert plan.objective == pytest.approx(optimum(SEEDS[0], 1, meshed=True), rel=1e-5)
    assert (len(plan.actions), plan.outages_checked, len(plan.outages_passed_over)) == (1, 8, 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_bound_alone_stays_below_enumeration(seed):
    problem, best, clock = problem_of(seed), optimum(seed), Clock(600)
    search = SimpleNamespace(
        best=SimpleNamespace(value=1.001 * best, binding=()), started=True, suggest=lambda *_, **__: 0
    )
    for method in search_space(ModelSpec(problem), Tuning(), clock).bounding_methods(search, clock, 0.0, 1, None):
        job = Batches(method.steps())
        for _ in range(12):
            if task := job.next_task():
                task.done(task.call[0](*task.call[1:]))
        assert 0.7 * best < method.bound <= best * (1 + 2e-5)


def test_a_convex_solve_chooses_the_assignment_too():
    grid, splits = grid_of(SEEDS[0]), itertools.product([(), (1, 2), (1, 3), (2, 3)], (False, True), (False, True))
    costs = [pf.OPF(edited(grid, *split), pf.DC()).solve().objective for split in splits]
    plan = pf.OTS(grid, pf.DC(), splittable=[2], max_open=0).solve()
    assert plan.objective == pytest.approx(min(filter(None, costs)), rel=2e-4)
    assert plan.objective < 0.999 * costs[0]
    assert len(plan.splits) == 1


def test_a_plan_is_saved_exported_resumed_and_analysed(tmp_path):
    plan, grid = plan_of(SEEDS[0]), grid_of(SEEDS[0])
    plan.save(tmp_path / "plan.json")
    saved = pf.Solution.load(tmp_path / "plan.json")
    assert repr(saved) == repr(plan)
    pf.export(grid, saved, tmp_path / "split.m")
    assert pf.OPF(tmp_path / "split.m").solve().objective == pytest.approx(plan.objective, rel=1e-6)
    again = certified(problem_of(SEEDS[0]), start=saved, gap=0.9)
    assert again.lower_bound <= again.objective <= plan.objective * (1 + 1e-6)
    assert again.splits.equals(plan.splits)
    with pytest.raises(pf.InputError, match="does not fit"):
        certified(pf.OTS(grid), start=saved)
    assert len(pf.contingencies(grid, saved, progress=False, workers=1)) >= 8 - len(plan.open_branches)


def test_a_secure_split_is_no_worse_after_each_outage():
    grid = grid_of(SEEDS[0])
    plan = pf.OTS(grid, splittable=[2], max_open=0, security="no-worse").solve(workers=1, work_limit=1)
    assert len(plan.splits) == 1
    assert plan.saving > 1e-3 * plan.objective
    baseline = pf.OPF(grid).solve()
    before, after = (pf.contingencies(grid, each, progress=False, workers=1) for each in (baseline, plan))
    assert (after.loading_percent <= np.maximum(100, before.loading_percent + 2).loc[after.index] + 1e-3).all()


@attrs.frozen(slots=False, eq=False, kw_only=True)
class DearSplits(pf.Problem):
    price: float

    def define(self, model):
        z = model.branch_status(switchable=[])
        splits = model.bus_splits(z, "all")
        self.formulation.add_power_flow(model, z)
        model.minimize(self.formulation.cost(model) + self.price * splits)


def test_a_problem_of_ones_own_can_price_splits():
    best = min(cost for cost, _, opened, _ in enumerated(SEEDS[0]) if not opened)
    plan = certified(DearSplits(grid_of(SEEDS[0]), price=1.0), gap=0.01, time_limit=None)
    assert plan.lower_bound <= plan.objective == pytest.approx(best + 1, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"splittable": [3]}, "bus 3 cannot be split: it has 3 branches"),
        ({"splittable": [9]}, "no bus 9"),
        ({"splittable": 2}, "list of bus ids"),
        ({"max_splits": 1}, "max_splits needs splittable"),
        ({"splittable": "all", "radial": True}, "radial"),
    ],
)
def test_what_cannot_be_split_is_refused(options, words):
    with pytest.raises(pf.InputError, match=words):
        pf.OTS(grid_of(0), **options).solve(workers=1)


def test_the_command_counts_stations_and_splits_them(tmp_path, capsys):
    command = ["ots", str(as_file(tmp_path, grid_of(SEEDS[0]))), "--max-open", "0", "-f", "ac", "--workers", "1"]
    command += ["--work-limit", "0.3"]
    main(command)
    assert "1 station could be split" in capsys.readouterr().out
    main([*command, "--splittable", "2", "--max-splits", "1", "--json"])
    assert json.loads(capsys.readouterr().out)["splits"][0]["bus"] == 2
    assert Stations(pglib("case14_ieee")).count() == 5


def test_a_ring_of_breakers_parts_only_neighbours():
    yard = Yard([Switch(at, at, (at + 1) % 4, breaker=True) for at in range(4)], dict.fromkeys(range(4), 1))
    assert not yard.allows({1, 3})
    assert sorted(yard.operations({1, 2}).opened) == [0, 2]


def pandapower_net(double_busbar):
    """Bus 1 is the station. With a double busbar, each of its feeders has a bay, and all are at the first busbar."""
    grid, net = grid_of(SEEDS[0]), pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 5, 230, min_vm_pu=0.9, max_vm_pu=1.1)
    second = pp.create_bus(net, 230, min_vm_pu=0.9, max_vm_pu=1.1) if double_busbar else None

    def at(number):
        if number != 2 or not double_busbar:
            return int(number) - 1
        bay = pp.create_bus(net, 230, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_switches(net, [bay, bay], [1, second], "b", closed=[True, False], type="DS")
        return bay

    for i, j, r, x, _, rating in grid["branch"][:, :6]:
        line = {"r_ohm_per_km": 529 * r, "x_ohm_per_km": 529 * x, "c_nf_per_km": 100, "max_i_ka": rating / 398}
        pp.create_line_from_parameters(net, at(i), at(j), 1, **line, max_loading_percent=100)
    for number, _, p, q in grid["bus"][:, :4]:
        pp.create_load(net, at(number), p, q)
    pp.create_shunt(net, at(2), -15)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.05, min_p_mw=0), "ext_grid", 10)
    for bus, price in ((2, 40), (3, 60), (4, 30)):
        limits = {"min_p_mw": 0, "max_p_mw": 200, "min_q_mvar": -200, "max_q_mvar": 200}
        pp.create_poly_cost(net, pp.create_gen(net, bus, 0, **limits, controllable=True), "gen", price)
    if double_busbar:
        pp.create_switch(net, 1, second, "b", type="CB")
    return net


def test_pandapower_gets_a_second_busbar_or_has_its_switches_operated():
    plans = []
    for double_busbar in (False, True):
        net = pandapower_net(double_busbar)
        buses = len(net.bus)
        plans.append(plan := pf.runots(net, pf.ACPolar(), splittable=[1], max_open=0, workers=1, work_limit=0.4))
        flows = net.res_line.p_from_mw.copy()
        assert len(net.bus) == len(net.res_bus) == buses
        pf.apply_plan(net, plan)
        pp.runpp(net, numba=False)
        assert len(net.bus) == buses + (not double_busbar)
        assert bool(plan.splits.close_switches[0]) == double_busbar
        assert net.res_line.p_from_mw.to_numpy() == pytest.approx(flows.to_numpy(), abs=1e-3)
        assert net.res_bus.vm_pu.to_numpy() == pytest.approx(plan.bus.vm_pu.to_numpy(), abs=1e-6)
    assert plans[0].objective == pytest.approx(plans[1].objective, rel=1e-6)
    assert plans[0].saving > 1


def powsybl_net():
    """The second station has two busbars, and no switch is retained."""
    grid, net = grid_of(SEEDS[0]), pypowsybl.network.create_empty()
    for number in range(1, 6):
        kind = "NODE_BREAKER" if number == 2 else "BUS_BREAKER"
        net.create_voltage_levels(id=f"V{number}", nominal_v=230, topology_kind=kind)
        if number != 2:
            net.create_buses(id=f"B{number}", voltage_level_id=f"V{number}")
    net.create_busbar_sections(id=["A", "B"], voltage_level_id=["V2"] * 2, node=[0, 1])
    net.create_switches(id="coupler", voltage_level_id="V2", node1=0, node2=1, kind="BREAKER", open=False)
    nodes = itertools.count(2, 2)

    def at(number, end=""):
        if number != 2:
            return {f"voltage_level{end}_id": f"V{number:.0f}", f"bus{end}_id": f"B{number:.0f}"}
        node = next(nodes)
        for name, other, kind in (("a", 0, "DISCONNECTOR"), ("b", 1, "DISCONNECTOR"), ("q", node + 1, "BREAKER")):
            ends = {"node1": node, "node2": other}
            net.create_switches(id=f"{name}{node}", voltage_level_id="V2", **ends, kind=kind, open=name == "b")
        return {f"voltage_level{end}_id": "V2", f"node{end}": node + 1}

    for row, (i, j, r, x, _, rating) in enumerate(grid["branch"][:, :6]):
        net.create_lines(id=f"L{row}", **at(i, 1), **at(j, 2), r=529 * r, x=529 * x, g1=0, b1=0, g2=0, b2=0)
        limit = {"name": "permanent", "type": "APPARENT_POWER", "acceptable_duration": -1}
        net.create_loading_limits(element_id=f"L{row}", side="ONE", value=rating, **limit)
    for number, _, p, q in grid["bus"][:, :4]:
        net.create_loads(id=f"D{number:.0f}", **at(number), p0=p, q0=q)
    for number in (1, 3, 4, 5):
        held = {"target_p": 50, "target_v": 235, "voltage_regulator_on": True}
        net.create_generators(id=f"G{number}", **at(number), min_p=0, max_p=400, **held)
    return net


def test_a_node_breaker_station_is_split_by_switches_that_are_not_retained(tmp_path):
    net, costs = powsybl_net(), {"G1": 10, "G3": 40, "G4": 60, "G5": 30}
    plan = pf.OTS(net, splittable=["V2"], max_open=0, costs=costs).solve(workers=1, work_limit=0.3)
    (split,) = plan.to_dict()["splits"]
    assert plan.saving > 1
    assert split["open_switches"][-1] == "coupler"
    assert len(split["close_switches"]) == len(split["open_switches"]) - 1 >= 2
    pf.export(net, plan, tmp_path / "split.xiidm")
    pf.apply_plan(net, plan)
    for solved in (net, pypowsybl.network.load(tmp_path / "split.xiidm")):
        assert pypowsybl.loadflow.run_ac(solved)[0].status.name == "CONVERGED"
        assert len(solved.get_buses()) == 6
        assert solved.get_lines().p1.to_numpy() == pytest.approx(plan.branch.p_from_mw.to_numpy(), abs=0.05)
    with pytest.raises(pf.InputError, match="it has 3 branches"):
        pf.OTS(powsybl_net(), splittable=["B1"])


def test_an_outage_that_a_split_has_made_a_bridge_is_not_passed_over():
    plan = plan_of(SEEDS[1])
    table = pf.contingencies(grid_of(SEEDS[1]), plan, progress=False, workers=1)
    assert plan.new_bridges
    assert not table.attrs["outages_passed_over"]


def test_a_split_and_a_tap_are_chosen_together(tmp_path):
    grid = grid_of(SEEDS[0])
    grid["branch"][2, 8] = 1.05  # at the station
    splits = itertools.product([(1, 2), (1, 3), (2, 3)], (False, True), (False, True))
    best = min(pf.OPF(edited(grid, *split), taps="all").solve().objective or np.inf for split in splits)
    problem = pf.OTS(grid, splittable=[2], max_open=0, taps="all")
    plan, bound = (
        problem.solve(workers=1, work_limit=0.7),
        cone_bound(ModelSpec(attrs.evolve(problem, formulation=SplitSOC())), Clock(), None),
    )
    assert 0.9 * best < bound[0] <= plan.objective == pytest.approx(best, rel=1e-5)
    assert plan.all_closed == pytest.approx(pypower_cost(grid), rel=1e-5)
    assert (len(plan.splits), len(plan.taps)) == (1, 1)
    pf.export(grid, plan, tmp_path / "both.m")
    assert pf.OPF(tmp_path / "both.m").solve().objective == pytest.approx(best, rel=1e-5)


def test_the_bound_lets_a_busbar_fall_below_a_pinned_voltage():
    """The cheap unit reaches its low load only from a busbar of its own. There a current takes a wider angle."""
    net = pp.create_empty_network(sn_mva=100)
    station, near = pp.create_buses(net, 2, 230, min_vm_pu=0.9, max_vm_pu=1.1)
    low = pp.create_bus(net, 230, min_vm_pu=0.91, max_vm_pu=0.92)
    for ends, ohms in [((station, near), 50)] * 2 + [((station, low), 100)] * 2 + [((near, low), 5000)]:
        pp.create_line_from_parameters(net, *ends, 1, 0, ohms, 0, 0.2, max_loading_percent=100)
    pp.create_load(net, low, 300)
    pp.create_poly_cost(net, pp.create_ext_grid(net, station, 1.1, min_p_mw=0, max_p_mw=20), "ext_grid", 10)
    for bus, price in ((station, 10), (low, 50)):
        limits = {"min_p_mw": 0, "max_p_mw": 400, "min_q_mvar": -200, "max_q_mvar": 200}
        pp.create_poly_cost(net, pp.create_sgen(net, bus, 0, **limits, controllable=True), "sgen", price)
    bound = cone_bound(ModelSpec(pf.OTS(net, SplitSOC(), splittable=[station], max_open=0)), Clock(), None)[0]
    net.line.loc[[2, 3], "from_bus"] = net.sgen.loc[0, "bus"] = pp.create_bus(net, 230, min_vm_pu=0.9, max_vm_pu=1.1)
    cost = pf.OPF(net).solve(workers=1).objective
    assert 0.99 * cost < bound <= cost + 0.01


def test_a_split_that_no_linear_redispatch_can_bear_is_still_worth_a_solve(monkeypatch):
    network = pglib("case30_ieee")
    given, station = solve_first(compile_ac(ModelSpec(pf.OPF(network)))).plan, Stations(network).named([2])[0]
    monkeypatch.setattr(SplitRanking, "_cost_of", lambda *_: np.inf)
    ranking = SplitRanking(network, *given.values.grids.values())
    best, *_, worst = ranking.ranked(station, station.assignments(np.random.default_rng(0)))
    assert 0 < best.valued() < best.estimate and worst.valued() == -np.inf
