"""MATPOWER files as other tools write them."""

import numpy as np
import pytest
from grids import as_file, pypower_cost, triangle

import powerforms as pf


def cost(source):
    return pf.OPF(source).solve().objective


def curved(*points):
    grid = triangle()
    grid["gencost"] = np.zeros((2, 4 + 2 * len(points)))
    grid["gencost"][0], grid["gencost"][1, :6] = [1, 0, 0, len(points), *np.ravel(points)], [2, 0, 0, 2, 35, 0]
    return grid


def test_a_curve_may_repeat_a_point(tmp_path):
    points = (0, 0), (40, 400), (250, 4600)
    padded = as_file(tmp_path, curved(points[0], *points, points[-1]))
    dispatch = pf.OPF(padded).solve()
    assert dispatch.objective == pytest.approx(400 + 20 * (dispatch.gen.p_mw[1] - 40), rel=1e-6)


def test_a_straight_curve_may_be_rounded_but_not_bent(tmp_path):
    rounded = curved(*((p, round(p * 12.3456, 2)) for p in (0, 7, 19, 33, 250)))
    straight = triangle()
    straight["gencost"][0, 5] = 12.3456
    assert cost(as_file(tmp_path, rounded)) == pytest.approx(pypower_cost(straight), rel=1e-4)
    with pytest.raises(pf.InputError, match="convex"):
        pf.OPF(as_file(tmp_path, curved((0, 0), (40, 800), (250, 2000))), pf.SOC()).solve()


def test_what_changes_nothing_is_passed_over_with_a_note(tmp_path):
    grid = triangle()
    grid["bus"][1, 1] = 0
    solution = pf.OPF(as_file(tmp_path, grid, tail="mpc.owner = 17;")).solve()
    assert solution.objective == pytest.approx(pypower_cost(triangle()), rel=1e-5)
    assert "owner" in " ".join(solution.notes)


def test_what_would_change_the_problem_is_refused_by_name(tmp_path):
    with pytest.raises(pf.InputError, match="shunt"):
        pf.load(as_file(tmp_path, triangle(), tail="mpc.shunt = [1 0 20 1];"))


def test_a_block_counts_only_if_its_condition_holds(tmp_path):
    block = "if pinned\n  k = find(mpc.gen(:, 9) > 0);\n  mpc.gen(k, 10) = mpc.gen(k, 2);\nend"
    assert cost(as_file(tmp_path, triangle(), "pinned = 0;", block)) == pytest.approx(cost(triangle()))
    with pytest.raises(pf.InputError, match="line"):
        pf.load(as_file(tmp_path, triangle(), "pinned = 1;", block))


def test_a_bent_curve_stops_only_what_minimises_it():
    bent = pf.load(curved((0, 0), (40, 800), (250, 2000)))
    losses = [pf.OPF(grid, objective="losses").solve().objective for grid in (bent, triangle())]
    assert losses[0] == pytest.approx(losses[1])
    assert pf.OPF(bent, costs={1: 12}).solve().objective == pytest.approx(pypower_cost(triangle()), rel=1e-5)
    with pytest.raises(pf.InputError, match=r"gencost row 1.*not convex"):
        pf.OPF(bent).solve()


@pytest.mark.parametrize(
    ("statement", "loads"),
    [
        ("mpc.bus(mpc.bus(:,3)<0,[3,4]) = 0;", [0, 70, 30]),
        ("mpc.bus(mpc.bus(:, 3) >= 70, 3) = 5;", [0, 5, 30]),
        ("mpc.bus(mpc.bus(:, 2) == 2 & mpc.bus(:, 3) ~= 70 | mpc.bus(:, 1) < 2, 3) = 5;", [5, 70, 5]),
        ("k = mpc.bus(:, 1) > 0; mpc.bus(k, 3) = mpc.bus(k, 3) * 2;", [0, 140, 60]),
        ("k = mpc.bus(:, 1) > 2; mpc.bus(~k, 3) = 1; mpc.bus(:, 3) = mpc.bus(:, 3) .* (k + k + 1);", [1, 1, 90]),
    ],
)
def test_rows_may_be_picked_by_a_comparison(tmp_path, statement, loads):
    assert 100 * pf.load(as_file(tmp_path, triangle(), tail=statement)).buses.load.real == pytest.approx(loads)
