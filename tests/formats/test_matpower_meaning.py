import numpy as np
import pypower.api
import pytest
from grids import RELAXATIONS, RING, case, name_of, pypower_cost, random_case

import powerforms as pf


def cost(grid, formulation=pf.ACPolar):
    return pf.OPF(grid, formulation).solve().objective


def two_buses(rating=0, angle=0):
    return case([0, 100], [(1, 300, 10), (2, 300, 50)], [(1, 2, 0.2, rating, angle)])


@pytest.mark.parametrize(
    ("name", "published"),
    [("case9", 5296.69), ("case14", 8081.53), ("case30", 576.89), ("case57", 41737.79), ("case118", 129660.69)],
)
def test_standard_cases(name, published):
    assert cost(getattr(pypower.api, name)()) == pytest.approx(published, rel=1e-5)


@pytest.mark.parametrize("name", ["case30pwl", "case9Q"])
def test_piecewise_and_reactive_costs(name):
    grid = getattr(pypower.api, name)()
    solution = pf.OPF(grid).solve()
    power = np.r_[solution.gen.p_mw, solution.gen.q_mvar]
    rows = zip(grid["gencost"], power, strict=False)
    total = sum(np.interp(x, row[4::2], row[5::2]) if row[0] == 1 else np.polyval(row[4:], x) for row, x in rows)
    assert solution.objective == pytest.approx(total, rel=1e-6)
    assert 0.97 * total < cost(grid, pf.SDP()) <= total * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_taps_shifts_and_parallel_circuits_match_pypower(seed):
    grid = random_case(seed)
    grid["branch"][:, 11:13] = -360, 360
    assert cost(grid) == pytest.approx(pypower_cost(grid), rel=1e-5)


@pytest.mark.parametrize("limits", [(0, 0), (-360, 360), (-np.inf, np.inf), None])
def test_absent_angle_limits_get_the_stated_assumption(limits):
    grid = two_buses()
    grid["branch"] = grid["branch"][:, :11] if limits is None else np.c_[grid["branch"][:, :11], [limits]]
    solution = pf.OPF(grid).solve()
    assert solution.gen.p_mw[2] == pytest.approx(0, abs=1e-3)
    assert "within 90°" in solution.notes[0]


def test_a_zero_angle_limit_beside_another_is_a_limit():
    grid = two_buses()
    grid["branch"][0, :2], grid["branch"][0, 11:13] = (2, 1), (0, 30)
    assert pf.OPF(grid).solve().bus.va_degree[2] == pytest.approx(0, abs=1e-4)


@pytest.fixture(scope="module")
def without_limits():
    """A grid with infinite limits, and the cost of its best plan."""
    grid = random_case(0)
    grid["gen"][:, [3, 8]], grid["gen"][:, 4], grid["bus"][1, 11] = np.inf, -np.inf, np.inf
    grid["branch"][:, 5], grid["branch"][:, 11:13] = [0, np.inf] * 3, 0
    return grid, pf.OTS(grid).solve(workers=1).objective


@pytest.mark.parametrize("formulation", RELAXATIONS, ids=name_of)
def test_infinite_limits(without_limits, formulation):
    grid, plan = without_limits
    assert 0.9 * plan < pf.OTS(grid, formulation).solve(solver="clarabel").lower_bound <= plan


def test_rows_out_of_service_keep_the_ids_of_the_others():
    grid = case(
        [0, 50, 20],
        [(1, 100, 1), (1, 100, 10), (1, 100, 20), (3, 100, 1)],
        [(1, 2, 0.1, 0, 30)] * 2 + [(2, 3, 0.1, 0, 30)],
    )
    grid["gen"][0, 7] = grid["branch"][0, 10] = 0
    grid["bus"][2, 1] = 4
    solution = pf.OPF(grid).solve()
    assert solution.gen.index.tolist() == [2, 3]
    assert solution.branch.index.tolist() == [2]
    assert solution.gen.p_mw[2] == pytest.approx(50, abs=0.5)
    assert np.isnan(solution.bus.vm_pu[3])


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.DC(), *RELAXATIONS], ids=name_of)
def test_islands_cost_their_sum(formulation):
    """The first has a reference without a generator, the second no reference, and the third no branch."""
    grid = case(
        [30, 0, 40, 0, 10], [(2, 100, 10), (4, 100, 20), (5, 100, 30)], [(1, 2, 0.1, 0, 30), (3, 4, 0.1, 0, 30)]
    )
    grid["branch"][:, 2] = 0
    for problem in (pf.OPF, pf.OTS):
        assert problem(grid, formulation).solve(workers=1).objective == pytest.approx(300 + 800 + 300, rel=1e-5)


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.DC(), *RELAXATIONS], ids=name_of)
def test_a_single_bus(formulation):
    grid = case([50], [(1, 100, 10)], [])
    for problem in (pf.OPF, pf.OTS):
        assert problem(grid, formulation).solve(workers=1).objective == pytest.approx(500, rel=1e-5)


def test_negative_reactance_load_cost_and_generation():
    grid = case(
        [0, -20, 90],
        [(1, 300, 10), (3, 40, -5), (2, 10, 30)],
        [(1, 2, 0.2, 200, 0), (2, 3, 0.3, 200, 0), (1, 3, 0.4, 200, 0)],
    )
    grid["branch"][1, 3], grid["gen"][2, 9], grid["bus"][:, 9] = -0.05, -25, 0
    assert cost(grid) == pytest.approx(pypower_cost(grid), rel=1e-5)


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.DC(), *RELAXATIONS], ids=name_of)
def test_a_parallel_circuit_in_reverse(formulation):
    reverse, aligned = random_case(1), random_case(1)
    aligned["branch"][5, [0, 1, 11, 12]] = aligned["branch"][0, [0, 1, 11, 12]]
    assert cost(reverse, formulation) == pytest.approx(cost(aligned, formulation), rel=1e-5)


def test_a_dc_line_has_its_limit_losses_and_cost():
    grid = two_buses(rating=20)
    grid["dcline"] = np.array([[1, 2, 1, 0, 0, 0, 0, 1, 1, 0, 40, -9, 9, -9, 9, 1, 0.05]])
    grid["dclinecost"] = np.array([[2, 0, 0, 2, 3, 0]])
    solution = pf.OPF(grid).solve()
    power = solution.gen.p_mw
    assert [power["dcline:1:from"], power["dcline:1:to"]] == pytest.approx([-40, 37], abs=1e-3)
    assert solution.objective == pytest.approx(10 * power[1] + 50 * power[2] + 3 * 40, rel=1e-6)


def test_capability_curves_and_dispatchable_loads():
    grid = case([0, 100], [(1, 300, 10), (2, 0, 90)], [(1, 2, 0.2, 0, 30)])
    grid["gen"][0, 10:16] = 0, 200, -100, 100, -10, 10
    grid["gen"][1, [3, 4, 9]] = 0, -30, -60
    p, q = pf.OPF(grid).solve().gen.to_numpy().T
    assert q[1] == pytest.approx(p[1] / 2, abs=1e-3)
    assert -60 < p[1] < -1
    assert q[0] == pytest.approx(100 - 0.45 * p[0], abs=1e-3)


def test_without_costs_generation_is_minimised():
    grid = two_buses()
    del grid["gencost"]
    solution = pf.OPF(grid).solve()
    assert solution.objective == pytest.approx(100, abs=1e-3)
    assert "no gencost" in solution.notes[0]


@pytest.mark.parametrize("coefficients", [[7], [20, 5], [1e-3, 0, 9, 0], [1e-6, 0, 0.1, 9, 2]])
def test_polynomials_of_any_length(coefficients):
    grid = case([80], [(1, 300, 0)], [])
    grid["gencost"] = np.array([[2, 0, 0, len(coefficients), *coefficients, 99]])
    for formulation in (pf.ACPolar(), pf.SOC()):
        assert cost(grid, formulation) == pytest.approx(np.polyval(coefficients, 80), rel=1e-5)


def test_a_nonconvex_cost_is_refused_where_a_bound_would_be_wrong():
    grid = two_buses()
    grid["gencost"][1, 4] = -0.01
    assert pf.OPF(grid).solve().ac_feasible
    with pytest.raises(pf.InputError, match=r"gencost row 2.*not convex"):
        pf.OPF(grid, pf.SOC()).solve()
    with pytest.raises(pf.InputError, match=r"gencost row 2.*not convex"):
        pf.certify(pf.OPF, grid, workers=1)
    grid["gencost"] = np.array([[1, 0, 0, 3, 0, 0, 100, 5000, 200, 6000]] * 2)
    with pytest.raises(pf.InputError, match=r"gencost row 1.*not convex"):
        pf.OPF(grid).solve()


def test_an_exported_case_reads_back_to_the_same_cost(tmp_path):
    plan = pf.OTS(RING).solve(workers=1)
    pf.export_matpower(RING, plan, tmp_path / "1 switched.m")
    again = pf.load(tmp_path / "1 switched.m")
    assert plan.open_branches == [5]
    assert again.branches.id.tolist() == [1, 2, 3, 4]
    assert cost(again) == pytest.approx(plan.objective, rel=1e-6)
    assert again.source.case.column("bus", "VM") == pytest.approx(plan.bus.vm_pu.to_numpy())
    with pytest.raises(pf.InputError, match="no AC-feasible plan"):
        pf.export_matpower(RING, pf.OPF(RING, pf.SOC()).solve(), tmp_path / "relaxed.m")


def test_an_unbounded_case_gets_no_bound():
    grid = case([50, 10], [(1, np.inf, 10), (1, np.inf, 20)], [(1, 2, 0.1, 0, 30)])
    grid["gen"][:, 9] = -np.inf
    assert pf.OPF(grid, pf.SOC()).solve().lower_bound is None
    grid["gen"][:, 9], grid["gen"][:, 3:5] = 0, (np.inf, -np.inf)
    assert pf.OPF(grid, pf.SOC()).solve().lower_bound == pytest.approx(cost(grid), rel=1e-5)


def test_a_case_that_costs_nothing_has_no_gap():
    grid = random_case(0)
    grid["gencost"][:, 4:] = 0
    solution = pf.certify(pf.OTS, grid, workers=1)
    assert (solution.status, solution.gap, solution.open_branches) == ("optimal", 0, [])


def test_a_near_zero_impedance():
    grid = case([0, 0, 50], [(1, 100, 10)], [(1, 2, 1e-9, 0, 0), (2, 3, 0.1, 0, 0)])
    assert pf.certify(pf.OPF, grid, gap=0.01, workers=1).status == "optimal"
    grid["gen"][0, 8] = 20
    found = pf.diagnose(grid)
    assert (found.status, found.violations.limit.tolist()) == ("infeasible", ["greatest active injection"])
