"""Closings, switches, radial grids and expansion in MATPOWER cases, against enumeration."""

import copy
import itertools
import json

import networkx as nx
import numpy as np
import pytest
from grids import RELAXATIONS, RING, as_file, case, certified, enumerated, name_of, pypower_cost, random_case
from outage_flows import excess, meshed_case

import powerforms as pf
from powerforms.cli.main import main

CONVEX = [*RELAXATIONS, pf.SOCBranchFlow(), pf.DC(), pf.LPAC()]


def with_out(grid, *rows):
    grid = copy.deepcopy(grid)
    grid["branch"][:, 10] = [at not in rows for at in range(1, len(grid["branch"]) + 1)]
    return grid


@pytest.fixture(scope="module")
def costs():
    return {frozenset(opened): each.objective for opened, each in enumerated(random_case(2), pf.ACPolar()).items()}


@pytest.mark.parametrize("most", [1, 2, None])
def test_closings_equal_enumeration(costs, most):
    given = {2, 6}
    best = min(cost for out, cost in costs.items() if most is None or len(out ^ given) <= most)
    found = certified(pf.OTS, with_out(random_case(2), *given), closable="all", max_actions=most, gap=0.005)
    assert found.objective == pytest.approx(best, rel=0.005)
    assert found.objective == pytest.approx(costs[frozenset(given ^ {*found.actions.index})], rel=1e-5)
    assert found.lower_bound <= best + 1e-3
    assert found.all_closed == pytest.approx(costs.get(frozenset(given)))
    assert found.actions.index[found.actions.action == "close"].sort_values().tolist() == found.closed_branches
    assert found.closed_branches or most == 1


def test_branches_left_out_of_service_are_noted():
    found = pf.OTS(with_out(random_case(2), 6), pf.DC()).solve(workers=1)
    assert any(note.code == "out_of_service" and "Left 1 branch " in note for note in found.notes)


def test_all_that_takes_a_plan_knows_of_closings(tmp_path):
    grid = with_out(meshed_case(), 8, 5)
    options = {"closable": [5, 8], "switchable": [6], "max_actions": 1}
    found = certified(pf.OTS, grid, gap=0.02, **options)
    assert found.closed_branches == [5]
    pf.export(grid, found, tmp_path / "plan.m")
    assert pf.OPF(tmp_path / "plan.m").solve().objective == pytest.approx(found.objective)
    assert certified(pf.OTS, grid, start=found, gap=0.5, **options).objective == pytest.approx(found.objective)
    assert pf.plot_grid(grid, found) is not None
    assert "splits" not in set(pf.contingencies(grid, found).status)
    swept = pf.sweep_actions(grid, 1, closable="all", switchable=[6], workers=1, gap=0.02)
    assert swept.closed_branches[1] == "5"
    assert pf.sweep_load(grid, [0.9], pf.DC(), closable=[5], workers=1).objective[0] < 0.95 * found.objective


def test_a_closing_that_makes_a_plan_secure():
    found = pf.OTS(with_out(meshed_case(), 8), closable=[8], switchable=[6], security="strict").solve(workers=1)
    assert found.closed_branches == [8]
    assert excess(meshed_case(), found) < 1e-5


def split_busbar(state, rating=0):
    """The ring of `meshed_case`, where the chord from bus 1 starts at a busbar of its own, bus 7."""
    grid = meshed_case()
    grid["bus"] = np.vstack([grid["bus"], [7, 1, 20, 4, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]])
    fused = copy.deepcopy(meshed_case())
    fused["bus"][2, 2:4] += 20, 4
    grid["branch"][5, 1] = 7
    return grid | {"switch": np.array([[3, 7, 0, 0, state, rating, 1]], float)}, grid, fused


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.ACRectangular(), *CONVEX], ids=name_of)
def test_a_switch_is_one_bus_or_two(formulation, tmp_path):
    grid, apart, fused = split_busbar(1)
    for each in (grid, apart, fused):  # so that the chord alone is congested
        each["branch"][6, 5] = 200
    path, near = as_file(tmp_path, grid), 1e-5 if formulation.kind == "exact" else 0.01
    right = [pf.OPF(each, formulation).solve().objective for each in (fused, apart)]
    assert pf.OPF(path, formulation).solve().objective == pytest.approx(right[0], rel=near)
    found = pf.OTS(path, formulation, switchable=["switch:1"]).solve(workers=1)
    assert found.objective == pytest.approx(min(right), rel=near)
    assert found.open_branches == ["switch:1"] or formulation.kind == "relaxation"


def test_a_switch_keeps_to_its_rating(tmp_path):
    grid, _, fused = split_busbar(1, rating=15)
    found = certified(pf.OPF, as_file(tmp_path, grid), gap=0.02)
    assert found.branch.loading_percent["switch:1"] == pytest.approx(100, abs=1e-3)
    assert found.objective > pypower_cost(fused)


def feeders():
    """Seven buses on ten lines. The first six are a long chain, which breaks the voltage limits."""
    random = np.random.default_rng(3)
    ends = [*itertools.pairwise(range(1, 8)), (1, 5), (2, 6), (3, 7), (1, 3)]
    grid = case(
        [0, *random.uniform(4, 14, 6)], [(1, 200, 10)], [(*at, random.uniform(0.1, 0.3), 0, 360) for at in ends]
    )
    grid["branch"][:, 2], grid["branch"][:, 4], grid["bus"][0, 11:13] = grid["branch"][:, 3] / 2, 0, 1
    return grid


@pytest.mark.parametrize("second_unit", [False, True])
def test_radial_equals_enumeration(second_unit):
    grid = feeders()
    if second_unit:  # something to dispatch
        grid["gen"], grid["gencost"] = np.tile(grid["gen"], (2, 1)), np.tile(grid["gencost"], (2, 1))
        grid["gen"][1, [0, 3, 4, 8]] = 4, 2, -2, 5
    trees = [
        out
        for out in itertools.combinations(range(1, 11), 4)
        if nx.is_tree(graph := nx.Graph(np.delete(grid["branch"], np.array(out) - 1, 0)[:, :2].tolist()))
        and len(graph) == 7
        and 7 not in out  # the best trees all use the direct line to the far end, which spares time
        and 10 not in out
    ]
    best = min(filter(None, (pf.OPF(with_out(grid, *out), objective="losses").solve().objective for out in trees)))
    found = certified(pf.OTS, with_out(grid, 7, 8, 9, 10), radial=True, objective="losses")
    assert (found.status, found.branch.closed.sum()) == ("optimal", 6)
    assert found.objective == pytest.approx(best, rel=1e-4)
    assert found.lower_bound <= best * (1 + 1e-6)


def test_radial_from_a_meshed_start_and_in_a_relaxation():
    found = certified(pf.OTS, feeders(), radial=True, objective="losses")
    assert len(found.open_branches) == 4
    assert found.all_closed == pytest.approx(pf.OPF(feeders(), objective="losses").solve().objective)
    assert found.saving < 0
    assert f"{found.all_closed:.4f}"[:5] in pf.plot_grid(feeders(), found).axes[0].get_title()
    relaxed = pf.OTS(feeders(), pf.SOCBranchFlow(), radial=True, objective="losses").solve(workers=1)
    assert relaxed.open_branches == found.open_branches


def candidates():
    """Bus 4 can be reached by candidates alone."""
    built = [(1, 2, 0.1, 60, 30), (2, 3, 0.1, 60, 30)]
    offered = [(1, 2, 0.1, 60, 30), (1, 3, 0.1, 70, 30), (3, 4, 0.1, 50, 30), (1, 4, 0.2, 50, 30)]
    grid = case([0, 45, 40, 25], [(1, 300, 10)], built + offered)
    return with_out(grid, 3, 4, 5, 6), {3: 4.0, 4: 5.0, 5: 2.0, 6: 6.0}


@pytest.mark.parametrize("formulation", [None, pf.ACRectangular(), *CONVEX], ids=name_of)
def test_expansion_equals_enumeration(formulation):
    grid, prices = candidates()
    best = min(
        sum(price for label, price in prices.items() if label not in out)
        for out in enumerated(with_out(grid), pf.DC())
        if set(out) <= prices.keys()
    )
    problem = pf.TNEP(grid, formulation or pf.ACPolar(), candidates=prices)
    found = problem.solve(workers=1) if formulation else certified(problem)
    assert found.objective == pytest.approx(best, rel=1e-4)
    assert sum(prices[label] for label in found.closed_branches) == best
    assert formulation or found.status == "optimal"


def test_candidates_of_a_file(tmp_path, capsys):
    grid, prices = candidates()
    grid["ne_branch"], grid["branch"] = np.c_[with_out(grid)["branch"][2:], [*prices.values()]], grid["branch"][:2]
    assert (
        main(["tnep", str(as_file(tmp_path, grid)), "--json", "--workers", "1", "--export", f"{tmp_path}/new.m"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["closed_branches"] == ["ne_branch:2", "ne_branch:3"]
    assert pf.OPF(tmp_path / "new.m").solve().ac_feasible


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["ots", "--closable", "9"], "no branch 9"),
        (["ots", "--radial", "--switchable", "5"], "cannot be made radial"),
        (["tnep"], "no ne_branch"),
        (["tnep", "--candidates", "2=5"], "no branch 2"),
    ],
)
def test_one_clear_line(arguments, words, capsys):
    assert main([*arguments, str(RING), "--workers", "1"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
