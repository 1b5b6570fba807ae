"""Plans under unit outages, groups, reactive limits and a shared slack, and the level "best-effort"."""

import functools
import json

import attrs
import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from bound_alone import assert_true_bound
from grids import case, certified, name_of
from outage_flows import meshed_case
from usual_rules import broken_limits, state_after

import powerforms as pf
from powerforms.engine.secure import with_baseline
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock, interrupted
from powerforms.security.requirement import Requirement
from powerforms.solvers import workspace
from powerforms.solvers.compilers.compile_conic import compile_conic

USUAL = {"enforce_q_limits": True, "slack": "shared"}
RULES = [{"enforce_q_limits": limited, "slack": slack} for limited in (False, True) for slack in ("single", "shared")]
EVERY = [*range(1, 9), "gen:1", "gen:2", "gen:3"]


def tight_case(**ratings):
    """Its units meet their reactive limits after outages. `ratings` are by branch, as in `b4=20`."""
    grid = meshed_case()
    grid["gen"][:, 3], grid["gen"][:, 4] = (90, 45, 45), (-40, -10, -10)
    for name, rating in ratings.items():
        grid["branch"][int(name[1:]) - 1, 7] = rating
    return grid


def cost_of(grid, plan):
    return grid["gencost"][:, 5] @ plan.gen.p_mw


@pytest.mark.parametrize("rules", RULES, ids=str)
def test_strict_holds_after_every_branch_and_unit(rules):
    grid = tight_case()
    plan = pf.OPF(grid, security="strict", outages="all", **rules).solve()
    assert not broken_limits(grid, plan, EVERY, **rules)
    assert broken_limits(grid, pf.OPF(grid).solve(), EVERY, **rules)
    assert (plan.outages_checked, list(plan.outages_passed_over.index)) == (11, [9])
    assert (plan.slack, plan.enforce_q_limits) == (rules["slack"], rules["enforce_q_limits"])
    assert plan.slack_units == [1] * (rules["slack"] == "single")
    assert set(pf.contingencies(grid, plan, "all").status) == {"ok"}


def test_a_group_is_survived_and_splits_nothing():
    grid, options = tight_case(), {"security": "strict", "outages": [(1, 6), (3, 7)]}
    plan = pf.OPF(grid, **options).solve()
    assert not broken_limits(grid, plan, options["outages"])
    assert plan.objective != pytest.approx(pf.OPF(grid, security="strict", outages=[1, 6, 3, 7]).solve().objective)

    class Forced(pf.OTS):
        def define(self, model):
            super().define(model)
            model.add("forced", model.z[1] == 0)  # bus 3 is left with branches 3 and 6

    assert Forced(grid, security="meshed", outages=[3, 6], max_open=1).solve(workers=1).open_branches == [2]
    assert Forced(grid, pf.DC(), security="meshed", outages=[(3, 6)], max_open=1).solve().objective is None
    assert certified(Forced, grid, security="meshed", outages=[(3, 6)], max_open=1).status == "infeasible"


@pytest.mark.parametrize("rules", RULES[::3], ids=str)
def test_best_effort_lists_and_prices_what_remains(rules, tmp_path):
    grid = tight_case(b4=20, b7=45)
    plan = pf.OPF(grid, security="best-effort", outages="all", **rules).solve()
    right = broken_limits(grid, plan, EVERY, **rules)
    assert {(row.outage, row.element, row.limit) for row in plan.remaining.itertuples()} == set(right)
    assert (plan.violation_mva, plan.violation_cost) == pytest.approx((sum(right.values()), 5500), abs=0.01)
    assert plan.objective == pytest.approx(cost_of(grid, plan) + 5500 * plan.violation_mva)
    assert plan.remaining.iloc[0, :5].tolist() == [5, 4, "rating", pytest.approx(20 + right[5, 4, "rating"]), 20]
    assert plan.violation_mva < 0.3 * sum(broken_limits(grid, pf.OPF(grid).solve(), EVERY, **rules).values())
    assert "after the loss of 5" in repr(plan)
    plan.save(tmp_path / "plan.json")
    assert repr(pf.Solution.load(tmp_path / "plan.json")) == repr(plan)
    assert json.loads((tmp_path / "plan.json").read_text())["remaining"][0]["outage"] == 5


def test_the_violation_cost_spans_from_no_security_to_strict():
    grid = tight_case()
    plain, strict = (pf.OPF(grid, security=level).solve().objective for level in ("none", "strict"))
    plans = [pf.OPF(grid, security="best-effort", violation_cost=cost).solve() for cost in (1e-4, 20, None)]
    assert [plans[0].objective, plans[2].objective] == pytest.approx([plain, strict], rel=1e-5)
    assert plans[0].violation_mva > plans[1].violation_mva > plans[2].violation_mva == 0
    assert plans[1].objective < min(cost_of(grid, plan) + 20 * plan.violation_mva for plan in plans[::2])
    with pytest.raises(pf.InputError, match="best-effort"):
        pf.OPF(grid, security="strict", violation_cost=5).solve()


def test_best_effort_switching_equals_enumeration():
    grid, options = tight_case(b4=20, b6=25, b7=25), {"security": "best-effort", "outages": EVERY, **USUAL}
    costs = {}
    for opened in ((), (6,), (7,), (6, 7)):
        other = tight_case(b4=20, b6=25, b7=25)
        other["branch"][[row - 1 for row in opened], 10] = 0
        plan = pf.OPF(other, **options).solve(work_limit=0.8)
        costs[opened] = cost_of(other, plan) + 5500 * sum(broken_limits(other, plan, EVERY, **USUAL).values())
    found = pf.OTS(grid, switchable=[6, 7], **options).solve(workers=1, work_limit=3)
    assert found.objective == pytest.approx(min(costs.values()), rel=1e-3)
    assert tuple(found.open_branches) == min(costs, key=costs.get) != ()


@pytest.mark.wall_clock
@pytest.mark.parametrize("how", ["time limit", "Ctrl-C"])
def test_best_effort_has_a_plan_however_soon_it_ends(how):
    grid = tight_case(b4=20)
    if how == "Ctrl-C":
        interrupted.set()
    try:
        plan = certified(pf.OTS, grid, security="best-effort", time_limit=0 if how == "time limit" else 60)
    finally:
        interrupted.clear()
    assert plan.ac_feasible
    assert plan.violation_mva == pytest.approx(sum(broken_limits(grid, plan, range(1, 9)).values()), abs=0.01)


def test_a_failure_of_strict_is_told_by_what_best_effort_leaves():
    grid = tight_case(b4=20)
    failed, nearest = (
        certified(pf.OPF, grid, security="strict", work_limit=2),
        pf.OPF(grid, security="best-effort").solve(),
    )
    assert failed.objective is None
    assert failed.remaining.iloc[:, :3].to_numpy().tolist() == nearest.remaining.iloc[:, :3].to_numpy().tolist()
    assert failed.violations.needed[4] == pytest.approx(nearest.remaining.value[0], rel=1e-3)
    assert "best-effort" in " ".join(failed.notes)


def test_best_effort_in_convex_models():
    grid, options = tight_case(b4=20), {"security": "best-effort", "outages": [5, 6, "gen:2"], **USUAL}
    true, plain = pf.OPF(grid, **options).solve().objective, pf.OPF(grid).solve().objective
    for formulation in (pf.SOC(), pf.QCExtremePoint()):
        assert 10 * plain < pf.OPF(grid, formulation, **options).solve().lower_bound <= true
    assert pf.OPF(grid, pf.DC(), **options).solve().objective == pytest.approx(true, rel=0.15)
    assert pf.OPF(grid, pf.ACRectangular(), **options).solve().objective == pytest.approx(true, rel=1e-3)


def random_problem(seed):
    """Four buses, with a random level, rules and list. A spare line may close, and one line may open."""
    random = np.random.default_rng(seed)
    ends = (1, 2), (2, 3), (3, 4), (4, 1), (1, 3), (2, 4)
    lines = [(i, j, random.uniform(0.05, 0.25), random.uniform(55, 150), random.choice([25, 360])) for i, j in ends]
    grid = case(random.uniform(10, 50, 4), [(1, 250, 10), (3, 160, 40), (4, 120, 60)], lines)
    grid["gen"][:, 3], grid["gen"][:, 4] = random.uniform(18, 50, 3), -random.uniform(0, 20, 3)
    grid["branch"][5, 10], grid["bus"][3, 1] = seed % 2, random.choice([1, 2, 2])
    outages = [int(row) for row in random.choice(6, 2, replace=False) + 1] + [f"gen:{random.integers(1, 4)}"]
    level = ("strict", "no-worse", "best-effort")[seed % 3]
    options = {"security": level, "outages": outages, "emergency_factor": random.choice([1, 1.15])}
    return pf.OTS(grid, switchable=[5], closable="all", **options, **RULES[random.integers(4)])


@functools.cache
def random_plan(seed):
    return random_problem(seed).solve(workers=1, work_limit=0.8)


@pytest.mark.parametrize("formulation", [pf.SOC(), pf.QCExtremePoint(), pf.SOCBranchFlow()], ids=name_of)
@pytest.mark.parametrize("seed", range(6))
def test_a_secure_plan_is_a_point_of_the_outage_states(seed, formulation):
    problem = random_problem(seed)
    plan, spec = random_plan(seed), ModelSpec(problem)
    spec = with_baseline(spec, spec.build(), Clock()).varied(formulation=formulation)
    model = spec.build()
    requirement = Requirement(model, spec.baseline)
    requirement.add_states(range(requirement.first[-1]))
    assert model.declared.states
    near = [(model.pg, plan.gen.p_mw / 100), (model.qg, plan.gen.q_mvar / 100), (model.w, plan.bus.vm_pu**2)]
    model.add("the plan", model.z == 1.0 * plan.branch.closed.to_numpy())
    model.add("the plan", *(sign * (item - value.to_numpy()) <= 1e-5 for item, value in near for sign in (1, -1)))
    assert workspace.solve(compile_conic(model)).bound <= plan.objective * (1 + 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_alone_stays_under_a_secure_plan(seed):
    problem = random_problem(seed)
    assert_true_bound(problem, random_plan(seed).objective, batches=12)


def two_circuits(x, local=1000):
    """400 MW at bus 2, with dear power of its own, behind a strong line and a weak one."""
    grid = case([0, 400], [(1, 1000, 10), (2, local, 100)], [(1, 2, 0.05, 0, 360), (1, 2, x, 0, 360)])
    grid["gen"][:, 3:5] = 1000, -1000
    return grid


def test_an_outage_without_a_power_flow_is_given_one():
    grid = two_circuits(1.0)
    assert state_after(grid, pf.OPF(grid).solve(), [1]) is None
    plan = pf.OPF(grid, security="strict").solve()
    assert state_after(grid, plan, [1]) is not None
    assert 100 < plan.gen.p_mw[1] < 125  # the weak line can deliver 109 MW


@pytest.mark.parametrize("level", ["no-worse", "best-effort"])
def test_an_outage_without_a_power_flow_as_given_is_excused_and_told(level):
    grid = two_circuits(1.0)
    plain, plan = pf.OPF(grid).solve().objective, pf.OPF(grid, security=level).solve()
    assert plan.objective == pytest.approx(plain, rel=1e-6)
    assert plan.remaining[["outage", "limit"]].to_numpy().tolist() == [[1, "power flow"]]
    assert pf.OPF(grid, pf.SOC(), security=level).solve().lower_bound == pytest.approx(plain, rel=1e-3)


def test_an_angle_above_90_degrees_after_an_outage_is_allowed():
    lines = [(1, 2, 0.05, 0, 30), (1, 2, 3.0, 0, 30), (1, 3, 0.4, 0, 30), (3, 2, 0.4, 0, 30)]
    grid = case([0, 400, 0], [(1, 1000, 10), (2, 400, 100), (3, 0, 0)], lines)
    grid["gen"][:, 3:5], grid["branch"][2, 7] = (1000, -1000), 300
    plan = pf.OPF(grid, security="strict").solve()
    assert state_after(grid, plan, [1])[0][1] > 100 * 2**0.5 * 1.1**2 / 3  # what it carries at 90°
    assert pf.OPF(grid, pf.QCExtremePoint(), security="strict").solve().lower_bound <= plan.objective


def test_a_line_that_the_plan_closes_can_fail_too():
    lines = [(1, 2, 0.1, 0, 30), (2, 3, 0.1, 0, 30), (3, 1, 0.1, 0, 30), (2, 4, 0.1, 8, 30), (1, 4, 0.1, 100, 30)]
    grid = case([0, 0, 0, 40], [(1, 300, 10), (4, 300, 90)], lines)
    grid["branch"][4, 10] = 0
    free, meshed = (
        pf.OTS(grid, switchable=[4], closable="all", security=level).solve(workers=1) for level in ("none", "meshed")
    )
    assert (free.open_branches, free.new_bridges) == ([4], [5])
    assert (meshed.closed_branches, meshed.new_bridges, meshed.outages_checked) == ([5], [], 4)
    assert meshed.objective > 1.2 * free.objective


def test_a_level_without_an_outage_says_so():
    plan = pf.OPF(case([0, 50], [(1, 100, 10)], [(1, 2, 0.1, 0, 30)]), security="strict").solve()
    assert (plan.outages_checked, plan.unrated_branches) == (0, 1)
    assert "NO outage to check" in repr(plan)


def test_between_two_external_grids_every_line_is_an_outage():
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    for bus in (0, 1):
        pp.create_ext_grid(net, 2 * bus)
        pp.create_line(net, bus, bus + 1, 10, "149-AL1/24-ST1A 110.0", max_loading_percent=100)
    pp.create_load(net, 1, 130, 10)
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=80, min_q_mvar=-30, max_q_mvar=30)
    pp.create_poly_cost(net, 0, "gen", 50)
    plan = pf.runopp(net, security="strict")
    assert pf.OTS(net, pf.SOC(), security="strict").solve().lower_bound == pytest.approx(plan.objective, rel=0.1)
    pf.apply_plan(net, plan)
    loadings = []
    for line in (0, 1):
        net.line["in_service"] = net.line.index != line
        pp.runpp(net, numba=False)
        loadings.append(net.res_line.loading_percent.max())
    assert (plan.outages_checked, max(loadings)) == (2, pytest.approx(100, abs=1e-3))


def test_each_of_several_states_is_secured():
    class TwoHours(pf.Problem):
        def define(self, model):
            hours = [model.state(f"{load}", model.network.with_load(load)) for load in (0.8, 1)]
            for hour in hours:
                self.formulation.add_power_flow(hour)
            model.minimize(sum(self.formulation.cost(hour) for hour in hours))
            model.secure("best-effort", [5, 6, "gen:2"], violation_cost=300, **USUAL)

    net, options = pf.load(tight_case(b4=30)), {"outages": [5, 6, "gen:2"], "violation_cost": 300, **USUAL}
    hours = [pf.OPF(net.with_load(load), security="best-effort", **options).solve().objective for load in (0.8, 1)]
    found = TwoHours(net).solve()
    assert found.objective == pytest.approx(sum(hours), rel=1e-4)
    assert (found.outages_checked, set(found.remaining.state)) == (6, {"1"})
    assert (
        1.03 * sum(pf.OPF(net.with_load(load)).solve().objective for load in (0.8, 1))
        < TwoHours(net, pf.SOC()).solve().lower_bound
        <= found.objective
    )


def test_a_unit_that_is_off_holds_no_voltage():
    class Commitment(pf.OPF):
        def define(self, model):
            super().define(model)
            units, on = model.network.generators, model.variable("on", 2, 0, 1, integer=True, start=1)
            model.add("on", model.pg <= cp.multiply(units.p_max, on))
            model.add("on", model.qg <= cp.multiply(units.q_max, on), model.qg >= cp.multiply(units.q_min, on))
            model.minimize(self.formulation.cost(model) + 200 * cp.sum(on))

    for x, off in ((0.1, [2]), (0.35, [])):
        grid = case([0, 110], [(1, 300, 10), (2, 100, 50)], 2 * [(1, 2, x, 0, 60)])
        grid["bus"][:, 11:13] = 1.05, 0.95
        plan = Commitment(grid, security="strict").solve(workers=1)
        assert (plan.units_off, plan.variables["on"][1]) == (off, 1 - len(off))
        assert state_after(grid, plan, [1, *(f"gen:{unit}" for unit in off)])[1].min() > 0.95 - 1e-5
        assert Commitment(grid, pf.SOC(), security="strict").solve().lower_bound <= plan.objective


def test_the_baseline_has_the_objective_of_the_problem():
    class Losses(pf.OPF):
        def define(self, model):
            super().define(model)
            model.minimize(100 * (cp.sum(model.pg) - model.network.buses.load.real.sum()))

    grid = tight_case(b3=12, b8=12)
    right = pf.OPF(grid, objective="losses").solve().objective
    assert Losses(grid, security="no-worse").solve().objective == pytest.approx(right, rel=1e-5)


def test_voltage_setpoints_move_only_for_a_gain():
    grid = meshed_case()
    grid["gen"][:, 5], grid["branch"][:, 5] = (1.04, 1.02, 1.01), 300
    net = pf.load(grid)
    pinned = np.isin(np.arange(6), net.generators.bus)
    vm = np.r_[1.04, 0, 1.02, 1.01, 0, 0]
    limits = {name: np.where(pinned, vm, getattr(net.buses, name)) for name in ("vm_min", "vm_max")}
    grid["gen"][:, 1] = pf.OPF(attrs.evolve(net, buses=attrs.evolve(net.buses, **limits))).solve().gen.p_mw
    calm = pf.OPF(grid, objective="redispatch", security="strict").solve()
    assert (calm.objective, len(calm.voltage_setpoints)) == (0, 0)
    assert calm.bus.vm_pu[[1, 3, 4]].to_numpy() == pytest.approx([1.04, 1.02, 1.01], abs=1e-5)
    grid["bus"][3, 12] = 1.02
    raised = pf.OPF(grid, objective="redispatch").solve()
    assert raised.voltage_setpoints.loc[3].tolist() == pytest.approx([1.01, 1.02], abs=1e-4)
    assert "generator 3: from 1.0100 to 1.0200 pu" in repr(raised)


def test_an_option_of_a_subclass_by_the_same_name_stays_its_own():
    @attrs.frozen(slots=False, eq=False, kw_only=True)
    class Own(pf.OPF):
        slack: float = 0.5

    right = pf.OPF(meshed_case(), security="strict").solve().objective
    assert Own(meshed_case(), security="strict").solve().objective == pytest.approx(right)


def with_a_fixed_unit(factor):
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    for ends in ((0, 1), (0, 1), (1, 2)):
        pp.create_line(net, *ends, 10, "149-AL1/24-ST1A 110.0", max_loading_percent=100)
    pp.create_load(net, 2, factor * 120, factor * 10)
    pp.create_sgen(net, 2, factor * 100)
    return net


def test_a_fixed_unit_of_a_scaled_grid_is_lost_with_what_it_then_produces():
    scaled, net = pf.load(with_a_fixed_unit(1)).with_load(0.8), with_a_fixed_unit(0.8)
    table = pf.contingencies(scaled, outages=["sgen:0", "line:2"]).set_index("id")
    net.sgen["in_service"] = False
    pp.runpp(net, numba=False)
    assert table.loading_percent["sgen:0"] == pytest.approx(net.res_line.loading_percent.max(), abs=1e-3)
    assert table.cut_off_mw["line:2"] == pytest.approx(96)
    plan = pf.OPF(scaled, security="best-effort", outages=["sgen:0"]).solve()
    assert plan.remaining.element.tolist() == ["line:2"]


def test_the_bound_prices_an_overload_at_the_end_with_the_higher_rating_as_the_plan_does():
    """Bus 1 feeds a reactive loss, so its end carries much more than that of bus 2."""
    grid = case([0, 100], [(1, 1000, 10)], [(1, 2, 0.4, 0, 360), (1, 2, 0.4, 0, 360)])
    grid["gen"][:, 3:5], grid["bus"][:, 11:13] = (1000, -1000), (1.1, 0.5)
    grid["bus"][:, 3] = 0, 20
    net = pf.load(grid)
    given = attrs.evolve(net.given, emergency_from={1: 0.55, 2: 0.55}, emergency_to={1: 0.5, 2: 0.5})
    net = attrs.evolve(net, given=given)
    plan, relaxed = (pf.OPF(net, each, security="best-effort").solve() for each in (pf.ACPolar(), pf.SOC()))
    assert 0.99 * plan.objective < relaxed.lower_bound <= plan.objective * (1 + 1e-6)


def test_a_unit_at_its_maximum_steps_back_for_a_shared_slack():
    """At its maximum it takes no share of the losses, so the flow after the outage seems not to depend on it."""
    grid = {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[at, kind, p, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for at, kind, p in ((1, 3, 0), (2, 2, 120))]
        ),
        "gen": np.array([[at, 0, 0, 200, -200, 1, 100, 1, most, 0] for at, most in ((1, 60), (2, 100))], float),
        "branch": np.array(2 * [[1, 2, 0.008, 0.08, 0, 50, 0, 0, 0, 0, 1, -360, 360]]),
        "gencost": np.array([[2, 0, 0, 2, price, 0] for price in (10, 20)], float),
    }
    plan = pf.OPF(grid, security="strict", slack="shared").solve(workers=1)
    assert plan.gen.p_mw[1] == pytest.approx(50, abs=0.2)  # what one circuit carries
