import functools
import itertools

import pandapower.networks as pn
import pytest
from bound_alone import assert_true_bound
from grids import RING, case, certified, pglib, pypower_cost
from outage_flows import Setpoints, after, excess, is_meshed, is_whole, meshed_case, outages_of
from scipy.optimize import minimize

import powerforms as pf

GRID = meshed_case()


def without(opened):
    grid = meshed_case()
    grid["branch"][[at - 1 for at in opened], 10] = 0
    return grid


@functools.cache
def cost_without(opened):
    return pf.OPF(without(opened)).solve().objective


def openings(most):
    return [chosen for count in range(most + 1) for chosen in itertools.combinations(range(1, 9), count)]


def cheapest_secure(opened, baseline):
    """By SLSQP over the setpoints, on power flows alone. None if it finds no secure dispatch."""
    setpoints = Setpoints(GRID, opened, baseline)
    found = minimize(
        setpoints.cost,
        setpoints.start,
        method="SLSQP",
        bounds=setpoints.bounds,
        constraints={"type": "ineq", "fun": setpoints.margins},
    )
    return 1000 * found.fun if setpoints.margins(found.x).min() > -1e-5 else None


def test_the_cheapest_plan_tells_what_it_exposes():
    found = certified(pf.OTS, GRID, gap=0.01)
    exposed = [lost for lost in outages_of(GRID) if not is_whole(GRID, [*found.open_branches, lost])]
    assert found.new_bridges == exposed
    assert found.actions.worth.is_monotonic_decreasing
    for label, action in found.actions.iterrows():
        undone = pf.OPF(without(set(found.open_branches) - {label})).solve().objective
        assert action.worth == pytest.approx(undone - found.objective, abs=0.01)
        assert [action.action, action.from_bus, action.to_bus] == ["open", *GRID["branch"][label - 1, :2]]


def test_a_pair_of_openings_of_which_each_alone_costs_more():
    found = pf.OTS(GRID, switchable=[6, 7]).solve(workers=1)
    assert found.objective == pytest.approx(pypower_cost(without([6, 7])), rel=1e-5)


def test_new_bridges_are_counted_with_their_load():
    class Forced(pf.OTS):
        def define(self, model):
            super().define(model)
            model.add("forced", model.z[3] == 0)

    found = certified(Forced, GRID, max_open=1, gap=0.05)
    assert (found.new_bridges, found.exposed_mw) == ([5], pytest.approx(35))
    assert 'security="meshed"' in repr(found)


def test_meshed_equals_enumeration():
    costs = [cost_without(opened) for opened in openings(3) if is_meshed(GRID, opened)]
    best, found = min(filter(None, costs)), certified(pf.OTS, GRID, security="meshed", gap=0.005)
    assert (found.security, found.new_bridges) == ("meshed", [])
    assert found.objective == pytest.approx(best, rel=1e-3)
    assert 0.99 * best < found.lower_bound <= best + 1e-3


@pytest.mark.parametrize("level", ["no-worse", "strict"])
def test_secure_plans_equal_enumeration(level):
    baseline = pf.OPF(GRID).solve() if level == "no-worse" else None
    options = {"max_open": 2, "switchable": [6, 7], "security": level}
    best = min(filter(None, (cheapest_secure(opened, baseline) for opened in ((), (6,), (7,), (6, 7)))))
    found = pf.OTS(GRID, **options).solve(workers=1, work_limit=1)
    assert excess(GRID, found, baseline) < 1e-5
    assert found.objective == pytest.approx(best, rel=1e-3)
    assert assert_true_bound(pf.OTS(GRID, **options), best, batches=4) > 0
    assert found.objective > 1.1 * cost_without((6, 7))


def test_the_secure_dispatch_of_five_buses():
    found = certified(pf.OPF, pglib("case5_pjm"), security="strict", gap=0.1)
    assert found.objective == pytest.approx(22896.03, abs=0.02)
    assert 17552 < found.lower_bound <= found.objective  # the optimum without security is 17551.89


@functools.cache
def strict_cost(problem):
    options = {"switchable": [6, 7]} if problem is pf.OTS else {}
    return problem(GRID, security="strict", **options).solve(workers=1, work_limit=1).objective


@pytest.mark.parametrize(
    ("problem", "formulation"),
    [
        (pf.OPF, pf.ACRectangular()),
        (pf.OPF, pf.DC()),
        (pf.OPF, pf.QCExtremePoint()),
        (pf.OTS, pf.DC()),
    ],
)
def test_security_composes_with_any_formulation(problem, formulation):
    options = {"switchable": [6, 7]} if problem is pf.OTS else {}
    true = strict_cost(problem)
    plain, secure = (problem(GRID, formulation, security=at, **options).solve(workers=1) for at in ("none", "strict"))
    assert secure.objective > plain.objective * 1.01
    assert (secure.lower_bound or 0) <= true * (1 + 1e-6)
    if formulation.kind != "relaxation":
        assert secure.objective == pytest.approx(true, rel=1e-5 if formulation.kind == "exact" else 0.1)


@pytest.mark.parametrize("problem", [pf.OPF, pf.OTS])
def test_security_raises_the_soc_bound_to_the_true_cost(problem):
    """SOC has no angles, so it can reroute any loop flow. It cannot pass the 60 MVA that are left to the cheap unit."""
    grid = case(
        [0, 70, 30], [(1, 250, 12), (3, 250, 35)], [(1, 2, 0.08, 60, 30), (1, 2, 0.08, 60, 30), (2, 3, 0.1, 400, 30)]
    )
    plain, secure = (problem(grid, pf.SOC(), security=at).solve(workers=1) for at in ("none", "strict"))
    true = pf.OPF(grid, security="strict").solve()
    assert excess(grid, true) == pytest.approx(0, abs=1e-5)
    assert plain.lower_bound == pytest.approx(pypower_cost(grid), rel=0.01)
    assert 1.5 * plain.lower_bound < 0.97 * true.objective < secure.lower_bound <= true.objective * (1 + 1e-6)


def test_fewer_outages_and_higher_ratings_cost_less():
    strict = pf.OPF(GRID, security="strict").solve()
    eased, one = (
        pf.OPF(GRID, security="strict", **each).solve() for each in ({"emergency_factor": 1.2}, {"outages": [6]})
    )
    assert excess(GRID, eased, factor=1.2) == pytest.approx(0, abs=1e-5)
    assert after(GRID, one, 6)[0].max() == pytest.approx(1, abs=1e-5)
    assert max(eased.objective, one.objective) <= strict.objective + 1e-3


def test_a_grid_that_cannot_be_secure_is_told_why():
    grid = meshed_case()
    grid["branch"][3, 7] = 20  # RATE_C: it cannot feed bus 5 alone
    found = certified(pf.OPF, grid, security="strict", work_limit=0.5)
    assert found.objective is None
    assert "no-worse" in " ".join(found.notes)
    assert "5" in found.violations.limit[4]
    assert pf.OPF(grid, security="no-worse").solve().objective == pytest.approx(pf.OPF(grid).solve().objective)


def test_on_a_pandapower_net():
    net = pn.case9()
    net.line["max_loading_percent_nminus1"] = 85.0
    net.bus.min_vm_pu = 0.8
    pf.apply_plan(net, pf.runopp(net, security="strict"))
    table = pf.contingencies(net)
    assert set(table.status) == {"ok"}


def test_the_first_few_actions():
    table = pf.sweep_actions(GRID, 2, security="meshed", workers=1, work_limit=0.4)
    costs = {opened: cost_without(opened) for opened in openings(2) if is_meshed(GRID, opened)}
    for row in table[table["rank"] == 1].itertuples():
        best = min(cost for opened, cost in costs.items() if cost and len(opened) <= row.actions)
        assert (row.objective, row.saving) == pytest.approx((best, costs[()] - best), abs=2e-3 * best)
        assert row.lower_bound <= best + 1e-3
    singles = sorted((cost, str(opened[0])) for opened, cost in costs.items() if len(opened) == 1 and cost < costs[()])
    assert table[table.actions == 1].open_branches.tolist() == [label for _, label in singles]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"security": "n-1"}, "no-worse"), ({"outages": [99]}, "99"), ({"emergency_factor": 0}, "emergency_factor")],
)
def test_bad_options(options, words):
    with pytest.raises(pf.InputError, match=words):
        pf.OPF(RING, **{"security": "strict"} | options).solve()
