import functools

import attrs
import numpy as np
import pytest
from grids import RELAXATIONS, RING, case, cheapest, enumerated, name_of, pglib, random_case, topologies

import powerforms as pf
from powerforms.engine.heuristics import enumeration


@functools.cache
def ac_plans(seed):
    return enumerated(random_case(seed), pf.ACPolar())


@functools.cache
def opf_cost(seed, formulation, opened):
    """Return the cost of the OPF with these branches open, or infinity if it has no solution."""
    grid = random_case(seed)
    grid["branch"][[row - 1 for row in opened], 10] = 0
    cost = pf.OPF(grid, formulation).solve().objective
    return np.inf if cost is None else cost


def least_cost(seed, formulation, allowed=lambda opened: True, open_cost=0):
    """Return the least cost over the allowed topologies, by enumeration.

    Each relaxation here contains the constraints of SOC, so a topology that SOC prices too high needs no further solve.
    """
    if formulation is pf.ACPolar:
        return min(
            plan.objective + open_cost * len(opened) for opened, plan in ac_plans(seed).items() if allowed(opened)
        )

    def cost(formulation, opened):
        return opf_cost(seed, formulation, opened) + open_cost * len(opened)

    choices = [tuple(opened) for opened, _ in topologies(random_case(seed)) if allowed(opened)]
    if formulation.kind != "relaxation":
        return min(cost(formulation, opened) for opened in choices)
    best = np.inf
    for floor, opened in sorted((cost(pf.SOC(), opened), opened) for opened in choices):
        if floor < best:
            best = min(best, cost(formulation, opened))
    return best


def solve(grid, formulation=pf.ACPolar, gap=1e-6, **options):
    solver = None if formulation is pf.ACPolar else "clarabel"
    return pf.OTS(grid, formulation, **options).solve(gap=gap, solver=solver, workers=1)


@pytest.mark.parametrize("seed", range(2))
def test_the_ac_search_and_certify_equal_enumeration(seed):
    best = cheapest(ac_plans(seed))
    assert solve(random_case(seed)).objective == pytest.approx(best, rel=1e-5)
    certified = pf.certify(pf.OTS, random_case(seed), workers=1)
    assert certified.status == "optimal"
    assert certified.lower_bound <= best * (1 + 1e-7)
    assert best * (1 - 1e-6) <= certified.objective <= best * 1.001


CONVEX = [
    pf.DC(),
    *RELAXATIONS,
    pf.QCRecursiveMcCormick(on_off="weak"),
    pf.QCRecursiveMcCormick(on_off="strong", current=False),
]


@pytest.mark.parametrize(("formulation", "seed"), [(each, at % 2) for at, each in enumerate(CONVEX)], ids=repr)
def test_ots_equals_the_best_opf_over_all_topologies(formulation, seed):
    solution = solve(random_case(seed), formulation)
    assert solution.objective == pytest.approx(least_cost(seed, formulation), rel=3e-5)
    if formulation.kind == "relaxation":
        assert solution.lower_bound <= cheapest(ac_plans(seed)) * (1 + 1e-7)


def test_the_walk_finds_the_optimum_without_enumerating(monkeypatch):
    monkeypatch.setattr(enumeration, "SEARCH", attrs.evolve(enumeration.SEARCH, most_topologies=0))
    for seed in range(2):
        assert pf.OTS(random_case(seed)).solve(work_limit=0.4).objective == pytest.approx(
            cheapest(ac_plans(seed)), rel=1e-5
        )


@pytest.mark.parametrize(
    ("name", "plan", "bound", "gap"),
    [("case5_pjm", 15174.03, 14998.83, 0.005), ("case14_ieee__sad", 2727.46, 2229.62, 0.05)],
)
def test_published_plans_and_bounds(name, plan, bound, gap):
    solution = pf.certify(pf.OTS, pglib(name), gap=gap, work_limit=60, workers=1)
    assert plan * (1 - gap) <= solution.lower_bound <= plan
    assert solution.objective <= plan * 1.005
    relaxed = solve(pglib(name), pf.QCExtremePoint(), gap=1e-4, parallel_together=True)
    assert relaxed.restricted_bound == pytest.approx(bound, rel=2e-4)


@pytest.mark.parametrize("formulation", [pf.ACPolar, pf.QCExtremePoint()], ids=["ac", "qc"])
def test_options_restrict_the_plan(formulation):
    for options, allowed in (
        ({"max_open": 0}, lambda opened: not opened),
        ({"max_open": 1}, lambda opened: len(opened) <= 1),
        ({"switchable": [2, 6]}, lambda opened: set(opened) <= {2, 6}),
        ({"open_cost": 20}, lambda opened: True),
        ({"parallel_together": True}, lambda opened: (1 in opened) == (6 in opened)),
    ):
        best = least_cost(0, formulation, allowed, options.get("open_cost", 0))
        assert solve(random_case(0), formulation, **options).objective == pytest.approx(best, rel=2e-5)


@pytest.mark.parametrize("formulation", [pf.ACPolar, pf.DC(), pf.SOC()], ids=["ac", "dc", "soc"])
def test_an_opening_that_saves_nothing_is_not_in_the_plan(formulation):
    grid = random_case(0)
    grid["branch"][:, 2], grid["branch"][:, 5], grid["branch"][:, 11:13] = 0, 0, (-60, 60)
    assert solve(grid, formulation).open_branches == []


@pytest.mark.parametrize("formulation", [pf.ACPolar, pf.DC(), *RELAXATIONS], ids=name_of)
def test_a_leaf_that_could_supply_itself_stays_connected(formulation):
    """Its two circuits force it to export dear power, so cutting it off would pay."""
    grid = case([80, 10], [(1, 300, 10), (2, 100, 50)], [(2, 1, 0.1, 0, 30)] * 2)
    grid["branch"][:, 11], grid["bus"][:, 11:13] = 1, (1.01, 0.99)
    assert len(solve(grid, formulation).open_branches) == 1


@pytest.mark.parametrize("enumerating", [True, False])
def test_infeasible_with_all_closed_but_feasible_with_one_open(monkeypatch, enumerating):
    if not enumerating:
        monkeypatch.setattr(enumeration, "SEARCH", attrs.evolve(enumeration.SEARCH, most_topologies=0))
    grid = case([0, 0, 100], [(1, 300, 10)], [(1, 2, 0.1, 200, 30), (2, 3, 0.1, 200, 30), (1, 3, 0.05, 20, 30)])
    assert not pf.OPF(grid).solve().ac_feasible
    for solution in (pf.OTS(grid).solve(work_limit=0.4), pf.certify(pf.OTS, grid, work_limit=0.6)):
        assert (solution.open_branches, solution.ac_feasible, solution.all_closed) == ([3], True, None)


@pytest.mark.parametrize("formulation", [pf.DC(), *RELAXATIONS], ids=name_of)
def test_big_m_allows_the_long_way_round_a_ring(formulation):
    """With the shortcut open, its ends are four tight angle limits apart."""
    ring = [(bus, bus + 1, 0.1, 0, 6) for bus in range(1, 5)]
    grid = case([0, 0, 0, 0, 90], [(1, 300, 10), (5, 300, 50)], [*ring, (1, 5, 0.4, 0, 2)])
    solution = solve(grid, formulation)
    plans = enumerated(grid, formulation)
    assert solution.objective == pytest.approx(plans[(5,)].objective, rel=1e-2)
    assert solution.objective == pytest.approx(cheapest(plans), rel=2e-5)


def test_identical_circuits_open_one_at_a_time():
    grid = case(
        [0, 0, 150],
        [(1, 300, 10), (3, 300, 50)],
        [(1, 2, 0.1, 90, 30), (2, 3, 0.1, 90, 30), *[(1, 3, 0.15, 60, 30)] * 3],
    )
    grid["branch"][2:, 5] = 35
    # The three circuits are identical, so only the number of them that is open matters.
    in_order = [], [3], [3, 4], [3, 4, 5]
    choices = [other for opened, other in topologies(grid) if [row for row in opened if row > 2] in in_order]
    for formulation in (pf.DC(), pf.SDP()):
        best = min(filter(None, (pf.OPF(other, formulation).solve().objective for other in choices)))
        assert solve(grid, formulation).objective == pytest.approx(best, rel=2e-5)


def test_a_dc_plan_is_priced_in_ac():
    solution = solve(RING, pf.DC())
    assert (solution.open_branches, solution.lower_bound) == ([5], None)
    assert solution.ac_objective == pytest.approx(solve(RING).objective, rel=1e-6)
    assert solution.ac_objective > solution.objective


def test_the_spanning_tree_never_bounds_the_unrestricted_problem():
    """The tree keeps the congested branch closed, which is the one to open."""
    optimum, tree = solve(RING).objective, solve(RING, pf.SDP(), spanning_tree=True)
    assert tree.restricted_bound > 1.1 * optimum
    assert tree.lower_bound is None
    assert tree.to_dict()["lower_bound"] is None
    certified = pf.certify(pf.OTS, RING, spanning_tree=True, work_limit=0.4, workers=1)
    assert certified.lower_bound <= optimum < certified.objective
    table = pf.compare(RING, [functools.partial(pf.OTS, spanning_tree=True)], [pf.SDP()], workers=1)
    assert np.isnan(table.lower_bound[0])


class OwnSwitching(pf.Problem):
    """Switching without the OTS class, under another name, beside an unrelated variable called z."""

    def define(self, model):
        model.variable("z", 2, 0, 1)
        status = model.variable("status", 3, [1, 1, 0], 1, integer=True, start=1)
        self.formulation.add_power_flow(model, status)
        model.minimize(self.formulation.cost(model))


def test_a_users_problem_may_bring_its_own_status():
    grid = case([0, 0, 100], [(1, 300, 10)], [(1, 2, 0.1, 200, 30), (2, 3, 0.1, 200, 30), (1, 3, 0.05, 20, 30)])
    assert pf.tighten(OwnSwitching(grid, pf.SDP()), workers=1).branch.status.tolist() == ["closed", "closed", "open"]
    certified = pf.certify(OwnSwitching, grid, work_limit=10, workers=1)
    assert certified.open_branches == [3]
    assert certified.lower_bound <= solve(grid).objective * (1 + 1e-7)
