"""Busbar splits with periods, switched shunts and storage, and in the calls that need one model of all splits.

The truth comes from the OPF of sources that were split by hand.
"""

import copy
import functools
import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from bound_alone import TOO_DEAR
from grids import case

import powerforms as pf
from powerforms.engine.routing import search_space
from powerforms.network.busbars import with_couplers, without_couplers
from powerforms.network.stations import Stations
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.solvers.program import Tuning
from powerforms.studies.diagnose import with_diagnosis
from powerforms.studies.saved_plan import plan_from

LINES = [(1, 2, 0.07, 49), (1, 2, 0.25, 77), (2, 3, 0.07, 65), (2, 4, 0.17, 43), (3, 4, 0.23, 39), (4, 1, 0.15, 70)]
# The rows of the branches that move from bus 2 to bus 5, and whether its one other element does.
SPLITS = [((), False), *itertools.product([(1, 2), (1, 3), (2, 3)], (False, True))]
ONLY_SPLITS = {"splittable": [2], "switchable": []}
LOADS = [5, 90]  # at bus 2 in two periods; as given it has none
PERIODS = {"load:2": LOADS, "load:3": [10, 45], "gen:1 price": [50, 10]}


def grid(load=0.0, moved=(), load_moves=False):
    own = case([30, load, 45, 40], [(1, 400, 10), (3, 200, 40), (4, 200, 60)], [(*line, 30) for line in LINES])
    own["bus"][1, 3] = 0
    if moved:
        own["bus"] = np.vstack([own["bus"], own["bus"][1]])
        own["bus"][4, 0], own["bus"][1 if load_moves else 4, 2] = 5, 0
        for row in moved:
            own["branch"][row, :2][own["branch"][row, :2] == 2] = 5
    return own


def cost_of(source, **options):
    return pf.OPF(source, **options).solve(workers=1).objective or np.inf


@functools.cache
def costs_by_period():
    """A row for each of SPLITS."""
    rows = []
    for split in SPLITS:
        early, late = (grid(load, *split) for load in LOADS)
        early["bus"][2, 2:4], early["gencost"][0, 5] = (10, 2), 50
        rows.append([cost_of(early), cost_of(late)])
    return np.array(rows)


@functools.cache
def plan_with_a_change():
    return pf.OTS(grid(), periods=PERIODS, max_changes=1, open_cost=50, **ONLY_SPLITS).solve(workers=1, work_limit=0.3)


def assert_true_bounds(problem, optimum, plan):
    """Each method stays below the optimum without a search, and holds the plan that is read back from the result."""
    incumbent = SimpleNamespace(value=optimum * (1 + TOO_DEAR), binding=())
    run, clock = SimpleNamespace(best=incumbent, started=True, suggest=lambda *_, **__: None), Clock(600)
    space = search_space(ModelSpec(problem), Tuning(), clock)
    start, methods = plan_from(space, plan, clock, []), space.bounding_methods(run, clock, 0.0, 1, None)
    assert start.value == pytest.approx(plan.objective, rel=1e-6)
    assert len(methods) == 2
    for method in methods:
        steps, replies = method.steps(), None
        while method.bound == -np.inf:
            replies = [function(*arguments) for function, *arguments in steps.send(replies)]
        assert 0.5 * optimum < method.bound <= optimum * (1 + 2e-5)
        assert method.miss_of(start, clock) is None


def test_all_periods_share_a_split_and_the_load_moves_with_its_feeder():
    plan = pf.OTS(grid(), periods=PERIODS, **ONLY_SPLITS).solve(workers=1, work_limit=0.2)
    assert plan.objective == pytest.approx(costs_by_period().sum(axis=1).min(), rel=1e-6)
    assert plan.in_all_states("splits").loads.tolist() == [[2], [2]]
    assert plan.actions.state.isna().tolist() == [True]


def test_a_coupler_opens_between_two_periods_as_one_change():
    costs, plan = costs_by_period(), plan_with_a_change()
    optimum = np.minimum(costs, costs[0]).sum(axis=1).min()
    assert plan.objective == pytest.approx(optimum, rel=1e-6)
    assert optimum < costs.sum(axis=1).min() - 0.05
    assert (len(plan.splits), plan.in_all_states("splits").state.tolist()) == (0, ["1"])
    assert [len(state.bus) for state in plan.states.values()] == [4, 5]
    assert "2 in period 1" in repr(plan)
    assert_true_bounds(pf.OTS(grid(), periods=PERIODS, max_changes=1, **ONLY_SPLITS), optimum, plan)
    with pytest.raises(pf.InputError, match="topology that this problem does not allow; check max_changes, or"):
        pf.certify(pf.OTS, grid(), periods=PERIODS, start=plan, workers=1, work_limit=0.1, **ONLY_SPLITS)


def test_each_period_is_saved_exported_and_analysed_with_its_own_splits(tmp_path):
    plan_with_a_change().save(tmp_path / "plan.json")
    plan = pf.Solution.load(tmp_path / "plan.json")
    for state, cost in plan.periods.cost.items():
        pf.export(grid(), plan, tmp_path / "period.m", state=state)
        assert cost_of(tmp_path / "period.m") == pytest.approx(cost, rel=1e-6)
    assert len(pf.contingencies(grid(), plan, state="1", progress=False, workers=1)) == len(LINES)
    assert pf.switching_steps(grid(), plan, state="1").action.tolist() == ["split"]


class Import(pf.Lever):
    def settings(self, network):
        return pf.LeverSettings(ids=["cable"], injections=[{3: 1}], lower=0, upper=4, price_up=20)


def test_a_lever_at_another_bus_acts_beside_a_split():
    optimum = min(cost_of(grid(90, *split), levers=[Import()]) for split in SPLITS)
    problem = pf.OTS(grid(90), levers=[Import()], **ONLY_SPLITS)
    plan = problem.solve(workers=1, work_limit=0.2)
    assert plan.objective == pytest.approx(optimum, rel=1e-6)
    assert (len(plan.splits), plan.levers.value["cable"]) == (1, pytest.approx(4, abs=1e-3))
    assert_true_bounds(problem, optimum, plan)


def with_store(moved=(), store_moves=False):
    own = grid(0, moved)
    own["storage"] = np.array(
        [[5 if store_moves else 2, 0, 0, 60, 80, 60, 60, 0.9, 0.9, 70, -30, 30, 0.2, 0.1, 0, 0, 1]]
    )
    return own


def test_a_store_whose_losses_depend_on_the_voltage_goes_to_either_busbar():
    costs = [cost_of(with_store(*split), periods=[1.0, 2.0]) for split in SPLITS]
    problem = pf.OTS(with_store(), periods=[1.0, 2.0], **ONLY_SPLITS)
    plan = problem.solve(workers=1, work_limit=0.3)
    assert plan.objective == pytest.approx(min(costs), rel=1e-6)
    assert plan.objective < 0.999 * costs[0]
    assert_true_bounds(problem, min(costs), plan)


@functools.cache
def net_with_a_shunt():
    """The shunt at bus 1 is switched off as given, and only it can supply the reactive load at bus 2."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 230, min_vm_pu=0.95, max_vm_pu=1.05)
    for i, j, x, rating in (LINES[3], *LINES[:3], *LINES[4:]):
        pp.create_line_from_parameters(net, i - 1, j - 1, 1, 53 * x, 529 * x, 0, rating / 398, max_loading_percent=100)
    pp.create_loads(net, [2, 3], [90, 40], [30, 8])
    pp.create_shunt(net, 1, -12, step=0, max_step=2)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.05, min_p_mw=0), "ext_grid", 10)
    limits = {"min_p_mw": 0, "max_p_mw": 200, "min_q_mvar": -5, "max_q_mvar": 5}
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0, **limits, controllable=True), "gen", 40)
    return net


def test_a_switched_shunt_is_stepped_at_the_busbar_that_it_moves_to():
    costs = []
    for moved, shunt_moves in SPLITS:
        net = copy.deepcopy(net_with_a_shunt())
        new = pp.create_bus(net, 230, min_vm_pu=0.95, max_vm_pu=1.05) if moved else 1
        net.line.loc[list(moved), ["from_bus", "to_bus"]] = net.line[["from_bus", "to_bus"]].replace(1, new)
        net.shunt["bus"] = new if shunt_moves else 1
        costs.append(cost_of(net, shunts="all"))
    net = copy.deepcopy(net_with_a_shunt())
    problem = pf.OTS(net, shunts="all", splittable=[1], switchable=[])
    plan = problem.solve(workers=1, work_limit=0.3)
    assert plan.objective == pytest.approx(min(costs), rel=1e-6)
    assert (plan.splits.shunts.tolist(), plan.shunts.index.tolist()) == ([["shunt:0"]], ["shunt:0"])
    assert_true_bounds(problem, min(costs), plan)
    pf.apply_plan(net, plan)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(plan.bus.vm_pu.to_numpy(), abs=1e-6)


def test_a_net_goes_from_one_period_to_the_next():
    net = copy.deepcopy(net_with_a_shunt())
    plan = pf.OTS(net, periods=[0.2, 1.0], splittable=[1], switchable=[], max_changes=1).solve(
        workers=1, work_limit=0.2
    )
    for state, buses in (("1", 5), ("0", 4)):
        pf.apply_plan(net, plan, state=state)
        pp.runpp(net, numba=False)
        assert len(net.bus) == buses
        assert net.res_line.p_from_mw.to_numpy() == pytest.approx(plan.states[state].branch.p_from_mw, abs=1e-3)


def test_a_built_model_holds_all_splits_and_takes_further_constraints():
    class Capped(pf.OPF):
        def define(self, model):
            super().define(model)
            model.add("cap", model.pg[0] <= 1.9)

    costs = [Capped(grid(90, *split), pf.DC()).solve().objective or np.inf for split in SPLITS]
    problem = pf.OTS(grid(90), pf.DC(), **ONLY_SPLITS)
    model = problem.build()
    model.add("cap", model.pg[0] <= 1.9)
    plan = problem.solve(model=model)
    assert plan.objective == pytest.approx(min(costs), rel=2e-4)
    assert plan.objective < 0.999 * costs[0]
    assert (plan.bus.index.tolist(), len(plan.branch), plan.actions.action.tolist()) == ([1, 2, 3, 4, 5], 6, ["split"])


def test_tightened_bounds_keep_the_best_split_and_prove_no_more_than_their_cutoff():
    optimum, problem = costs_by_period()[:, 1].min(), pf.OTS(grid(90), pf.SOC(), **ONLY_SPLITS)
    bounds = pf.tighten(problem, cutoff=optimum * (1 + TOO_DEAR), rounds=1, targets=["angle", "status"], workers=1)
    assert bounds.angle_reduction > 0.5
    assert pf.OTS(grid(90), pf.SOC(), bounds=bounds, **ONLY_SPLITS).solve().lower_bound <= optimum
    empty = pf.tighten(problem, cutoff=100, rounds=1, targets="voltage", workers=1)
    assert pf.OTS(grid(90), pf.SOC(), bounds=empty, **ONLY_SPLITS).solve().lower_bound == 100
    with pytest.raises(pf.InputError, match="the bounds hold for"):
        pf.OTS(grid(80), bounds=bounds, **ONLY_SPLITS).solve(workers=1)


def test_a_sweep_counts_a_split_as_an_action():
    table = pf.sweep_actions(grid(90), 1, gap=0.5, work_limit=0.3, progress=False, workers=1, **ONLY_SPLITS)
    late = costs_by_period()[:, 1]
    assert table.objective.tolist() == pytest.approx([late[0], late.min()], rel=1e-6)
    assert table.split_buses.tolist() == ["", "2"]


def test_the_diagnosis_proves_only_what_holds_for_every_split():
    nothing = pf.Solution(case="case", problem="OTS", formulation="ACPolar", status="unknown")
    found = with_diagnosis(ModelSpec(pf.OTS(grid(300), **ONLY_SPLITS)), nothing, Clock())
    assert (found.status, found.violations.empty) == ("infeasible", False)
    needs_a_split = grid(90)
    needs_a_split["gen"][1:, 8] = 20  # as given these two must supply 86 MW, and with the best split 6 MW
    assert with_diagnosis(ModelSpec(pf.OTS(needs_a_split, **ONLY_SPLITS)), nothing, Clock()).status == "unknown"


@pytest.mark.parametrize(
    ("term", "is_exact"),
    [
        (lambda model: None, True),
        (lambda model: model.add("own", model.p_from[2] <= 9, model.w >= 0.5), True),
        (lambda model: model.add("own", cp.sum(model.w) <= 9), False),
        (lambda model: model.add("own", cp.abs(model.p_from) <= 9), False),
        (lambda model: model.minimize(model.objective + cp.sum(1 - model.z)), False),
    ],
)
def test_a_subclass_gets_the_model_of_all_splits_unless_its_terms_count_the_added_parts(term, is_exact):
    class Own(pf.OTS):
        def define(self, model):
            super().define(model)
            term(model)

    problem = Own(grid(90), pf.SOC(), **ONLY_SPLITS)
    if is_exact:
        assert len(problem.build().network.buses) == 9
    else:
        with pytest.raises(pf.InputError, match="of Own would change"):
            problem.build()


def test_states_of_ones_own_are_refused():
    class Scenario(pf.Problem):
        def define(self, model):
            z = model.branch_status()
            model.bus_splits(z, "all")
            state = model.state("peak", model.network.with_load({2: 1.5}))
            self.formulation.add_power_flow(state, z)
            model.minimize(self.formulation.cost(state))

    with pytest.raises(pf.InputError, match="splittable works with periods, but not with states"):
        Scenario(grid(90)).solve(workers=1)


def test_taking_the_selectors_out_again_gives_the_network_as_given():
    network = pf.load(grid(90))
    again = without_couplers(with_couplers(network, [(Stations(network).named([2])[0], None)]))
    for table, column in (("buses", "load"), ("buses", "id"), ("branches", "to_bus"), ("listing", "position")):
        assert getattr(getattr(again, table), column).tolist() == getattr(getattr(network, table), column).tolist()
