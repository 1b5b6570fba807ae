"""No bound lies above a true point, and nothing that has one is called infeasible."""

import importlib
import sys

import attrs
import cvxpy as cp
import numpy as np
import pytest
from grids import RELAXATIONS, RING, as_file, case, certified, name_of, pypower_cost, random_case, triangle

import powerforms as pf


def odd_case(seed):
    """Costs of any degree, a unit that absorbs, limits that are huge or infinite, and shifts of any size."""
    random, grid = np.random.default_rng(seed), random_case(seed)
    degree = seed % 7 + 1
    grid["gencost"] = np.c_[np.tile([2, 0, 0, 8], (3, 1)), np.zeros((3, 8))]
    grid["gencost"][:, -2] = 10, 30, 50
    grid["gencost"][[0, 2] if degree % 2 == 0 else [0], -1 - degree] += random.uniform(2, 20) / 60 ** (degree - 1)
    grid["gen"][2, 9] = -random.uniform(10, 60)
    grid["gen"][0, [3, 4, 8]] = random.choice([300, 1e9, np.inf]) * np.array([1, -1, 1])
    grid["branch"][random.integers(1, 5), 5] = random.choice([0, 1e7, 1e12])
    # Turning each bus by its own angle changes no physics.
    turn, ends = np.r_[0, random.uniform(-180, 180, 3)], grid["branch"][:, :2].astype(int) - 1
    across = turn[ends[:, 0]] - turn[ends[:, 1]]
    grid["branch"][:, [9, 11, 12]] += across[:, None]
    unlimited = random.random(6) < 0.3
    grid["branch"][unlimited, 11:13] = -360, 360
    grid["branch"][unlimited, 9] += 360 * random.integers(-1, 2, unlimited.sum())
    return grid


@pytest.mark.parametrize("seed", range(10))
def test_no_bound_exceeds_a_verified_point(seed):
    grid, problem = odd_case(seed), (pf.OPF, pf.OTS)[seed % 2]
    found = certified(problem, grid, work_limit=0.6, gap=0.01)
    assert found.ac_feasible
    assert not any("dropped" in note for note in found.notes)
    formulations = [*RELAXATIONS, pf.SOCBranchFlow()]
    for formulation in formulations if problem is pf.OPF else formulations[seed % 3 :: 3]:  # these take turns
        relaxed = problem(grid, formulation).solve(gap=0.05, workers=1)
        assert relaxed.lower_bound <= found.objective + 1e-6 * abs(found.objective), name_of(formulation)


def test_a_sixth_power_lets_its_unit_absorb():
    grid = triangle()
    grid["gen"][1, 8:10] = 40, -40
    grid["gencost"] = np.array([[2, 0, 0, 7, 0, 0, 0, 0, 0, 12, 0], [2, 0, 0, 7, 2e-7, 0, 0, 0, 0, 30, 0]])
    relaxed = pf.OPF(grid, pf.SOC()).solve()
    assert relaxed.gen.p_mw[2] < -10
    assert 0.99 * pypower_cost(grid) < relaxed.lower_bound <= pypower_cost(grid) * 1.00001


def test_shifts_that_make_a_whole_turn_change_nothing():
    grid = triangle()
    grid["branch"][:, 9], grid["branch"][:2, 11:13] = (160, 160, 320), (130, 190)
    assert certified(pf.OPF, grid).objective == pytest.approx(pypower_cost(triangle()), rel=1e-5)


@pytest.mark.parametrize("huge", [1e9, np.inf])
def test_a_huge_limit_is_none(huge):
    grid = triangle()
    grid["gencost"][:, 4] = 0.2, 0.05
    right = pf.OPF(grid, pf.SOC()).solve().lower_bound
    grid["gen"][:, 8] = huge
    assert pf.OPF(grid, pf.SOC()).solve().lower_bound == pytest.approx(right, rel=1e-4)


def test_a_failing_local_solver_proves_nothing_about_a_budget():
    class Budget(pf.OPF):
        def define(self, model):
            super().define(model)
            model.add("budget", self.formulation.cost(model) <= 20)

    grid = triangle()
    grid["gencost"][:, 5] /= 100  # so that the MW of the optimum exceed the budget, and its cost does not
    assert certified(Budget, grid).objective < 20
    assert certified(Budget, grid, solver_options={"max_iter": 0}, work_limit=0.3).status == "unknown"


def test_twins_are_judged_by_the_posed_network():
    class FirstIsWeak(pf.OTS):
        def posed_network(self):
            ratings = dict.fromkeys(("rating_from", "rating_to"), np.array([0.05, 3.0]))
            return attrs.evolve(self.network, branches=attrs.evolve(self.network.branches, **ratings))

    grid = case([0, 80], [(1, 200, 10), (2, 200, 50)], 2 * [(1, 2, 0.1, 300, 30)])
    relaxed = FirstIsWeak(grid, pf.SOC()).solve(workers=1)
    grid["branch"][0, 10] = 0
    assert relaxed.open_branches == [1]
    assert relaxed.lower_bound == pytest.approx(pypower_cost(grid), rel=1e-3)


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.SOC()], ids=name_of)
def test_what_cannot_be_compiled_is_refused(formulation):
    problem = pf.OPF(triangle(), formulation)
    model = problem.build()
    with pytest.raises(pf.InputError, match="complex"):
        model.add("mine", 1j * model.pg[0] == 0.5j + 1)
        problem.solve(model=model)


def test_a_variable_of_another_model_is_refused():
    problem = pf.OPF(triangle(), pf.SOC())
    first, second = problem.build(), problem.build()
    with pytest.raises(pf.InputError, match="another model"):
        second.add("mine", second.pg[0] <= first.pg[1])
        problem.solve(model=second)


def test_a_reloaded_class_is_solved_anew(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for most in (0.7, 0.25):
        (tmp_path / "reloaded.py").write_text(
            "import powerforms\nclass Held(powerforms.OPF):\n def define(self, model):\n"
            f"  super().define(model)\n  model.add('held', model.pg[0] <= {most})\n"
        )
        importlib.invalidate_caches()
        held = importlib.reload(importlib.import_module("reloaded")).Held
        assert certified(held, triangle()).gen.p_mw[1] == pytest.approx(100 * most, abs=1e-3)


def test_a_dc_line_that_gains_in_reverse_is_noted(tmp_path):
    grid = triangle()
    grid["dcline"] = np.array([[2, 1, 1, 0, 0, 0, 0, 1, 1, -60, 60, -20, 20, -20, 20, 0, 0.05]])
    assert any("dcline" in note or "DC line" in note for note in pf.load(as_file(tmp_path, grid)).notes)


def test_a_bound_above_a_plan_is_dropped_and_told():
    class TooTight(pf.SOC):
        def cost(self, model):
            return super().cost(model) + 500

    found = certified(pf.OPF, triangle(), formulation=TooTight(), work_limit=0.5)
    assert (found.status, found.lower_bound, found.ac_feasible) == ("feasible", None, True)
    assert any("The bound was dropped" in note for note in found.notes)


def test_define_sees_the_limits_as_posed():
    seen = []

    class Reserve(pf.OTS):
        def define(self, model):
            super().define(model)
            buses = model.network.buses
            seen.append(np.r_[buses.vm_min, buses.vm_max, model.network.branches.angle_max, model.switchable])
            model.add("reserve", model.w <= (buses.vm_max - 0.1 * (buses.vm_max - buses.vm_min)) ** 2)

    found = certified(Reserve, RING, gap=1e-5, work_limit=1)
    assert found.bus.vm_pu.max() == pytest.approx(1.048, abs=1e-5)
    assert found.lower_bound <= found.objective
    assert len(seen) > 3
    assert all((each == seen[0]).all() for each in seen)


@pytest.mark.parametrize("problem", [pf.OPF, pf.OTS])
def test_the_better_of_two_local_optima_is_found(problem):
    """The two-bus case of Bukhsh, Grothey, McKinnon and Trodden (2013)."""
    grid = case([0, 350], [(1, 600, 2)], [(1, 2, 0.2, 0, 360)])
    grid["bus"][1, 3], grid["bus"][:, 11:13] = -350, (1.05, 0.95)
    grid["gen"][0, 3:5], grid["branch"][0, [2, 4]] = (400, -400), (0.04, 0)
    found = certified(problem, grid)
    assert found.objective == pytest.approx(877.78, abs=0.01)
    assert found.saving in (None, 0)


def test_two_units_without_reactive_limits_share_a_bus():
    grid = case([0, 70], [(1, 50, 10), (1, 250, 30)], [(1, 2, 0.1, 400, 360)])
    right = pypower_cost(grid)
    grid["gen"][:, 3:5] = np.inf, -np.inf
    assert pf.OPF(grid).solve().objective == pytest.approx(right, rel=1e-5)


def test_an_unbounded_problem_says_so():
    class Bottomless(pf.OPF):
        def define(self, model):
            super().define(model)
            model.minimize(self.formulation.cost(model) - cp.sum(model.variable("gift", 1, 0)))

    for found in (Bottomless(triangle(), pf.SOC()).solve(), certified(Bottomless, triangle(), work_limit=1)):
        assert (found.objective, found.lower_bound) == (None, None)
        assert any("unbounded" in note for note in found.notes)


@pytest.mark.wall_clock
def test_running_out_of_time_is_told():
    found = pf.OPF("pglib_opf_case118_ieee").solve(time_limit=1e-3)
    assert found.status == "unknown"
    assert any("time limit ran out" in note for note in found.notes)


def test_a_formulation_given_to_certify_is_used_or_told():
    assert "The bound is from SOC." in certified(pf.OPF, triangle(), formulation=pf.SOC()).notes
    assert any("did not use DC" in note for note in certified(pf.OPF, triangle(), formulation=pf.DC()).notes)
