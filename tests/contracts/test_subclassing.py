"""A user's problem or formulation, on the public hooks alone, gets the whole engine."""

import attrs
import cvxpy as cp
import numpy as np
import pytest
from grids import RING, certified, cheapest, enumerated, name_of, pglib, pypower_cost, random_case, triangle

import powerforms as pf


class OwnStatus(pf.Problem):
    def define(self, model):
        z = model.variable("mine", len(model.network.branches), 0, 1, integer=True, start=1)
        self.formulation.add_power_flow(model, z)
        model.minimize(self.formulation.cost(model))


class StatusAsExpression(pf.Problem):
    def define(self, model):
        opened = model.variable("opened", len(model.network.branches), 0, 1, integer=True)
        self.formulation.add_power_flow(model, 1 - opened)
        model.minimize(self.formulation.cost(model))


class WithCommitment(pf.OTS):
    """The last unit costs 150 to start."""

    def define(self, model):
        super().define(model)
        on = model.variable("on", 1, 0, 1, integer=True, start=1)
        model.add("commitment", model.pg[-1] <= on[0])
        model.minimize(self.formulation.cost(model) + 150 * on[0])


class TwoHours(pf.Problem):
    def define(self, model):
        hours = [model.state(name, model.network.with_load(load)) for name, load in (("night", 0.5), ("noon", 1))]
        for hour in hours:
            self.formulation.add_power_flow(hour)
        model.add("ramp", hours[1].pg[0] - hours[0].pg[0] <= 0.3)
        model.minimize(sum(self.formulation.cost(hour) for hour in hours))


@pytest.fixture(scope="module")
def best():
    return cheapest(enumerated(random_case(2), pf.ACPolar()))


@pytest.mark.parametrize("problem", [OwnStatus, StatusAsExpression])
def test_a_status_of_the_users_own_is_searched_and_bounded(problem, best, tmp_path):
    found = certified(problem, random_case(2), gap=0.005)
    assert found.objective == pytest.approx(best, rel=0.005)
    assert 0.99 * best < found.lower_bound <= best + 1e-3
    found.save(tmp_path / "plan.json")
    again = certified(problem, random_case(2), start=tmp_path / "plan.json", gap=0.5)
    assert again.objective <= found.objective + 1e-3


def test_further_integer_variables(best):
    right, plans = best + 150, enumerated(random_case(2), pf.ACPolar())
    for opened in sorted(plans, key=lambda opened: plans[opened].objective):
        if plans[opened].objective < right:  # Stopping the unit cannot make a topology cheaper.
            off = random_case(2)
            off["gen"][2, 8], off["branch"][[row - 1 for row in opened], 10] = 0, 0
            right = min(right, pf.OPF(off).solve().objective or np.inf)
    found = certified(WithCommitment, random_case(2), gap=0.005, work_limit=1)
    assert found.objective == pytest.approx(right, rel=0.005)
    assert found.lower_bound <= right + 1e-3


def test_states_are_solved_checked_and_stored_together(tmp_path):
    found = certified(TwoHours, triangle(), gap=0.1)
    night, noon = (found.states[name].gen.p_mw for name in ("night", "noon"))
    assert (found.status, found.ac_feasible) == ("optimal", True)
    assert noon[1] - night[1] == pytest.approx(30, abs=1e-3)
    assert (night.sum(), noon.sum()) == pytest.approx((50, 100), abs=5)
    assert found.duals["ramp"].item() > 0
    found.save(tmp_path / "day.json")
    stored = pf.Solution.load(tmp_path / "day.json")
    assert stored.states["noon"].gen.equals(found.states["noon"].gen)
    assert list(stored.duals) == ["ramp"]
    assert certified(TwoHours, triangle(), start=stored, gap=0.1).objective == pytest.approx(found.objective)


@pytest.mark.parametrize("formulation", [pf.DC(), pf.LPAC(), pf.SOCBranchFlow(), pf.QCCycles(), pf.SDP()], ids=name_of)
def test_states_in_any_formulation(formulation):
    found = TwoHours(triangle(), formulation).solve()
    apart = sum(pf.OPF(pf.load(triangle()).with_load(load), formulation).solve().objective for load in (0.5, 1))
    assert found.states["noon"].gen.p_mw[1] - found.states["night"].gen.p_mw[1] == pytest.approx(30, abs=1e-3)
    assert apart + 100 < found.objective < 1.02 * TwoHours(triangle()).solve().objective


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.SOC(), pf.DC()], ids=name_of)
def test_a_dual_is_the_price_of_its_constraint(formulation):
    @attrs.frozen(slots=False, eq=False, kw_only=True)
    class Held(pf.OPF):
        most: float

        def define(self, model):
            super().define(model)
            share = model.variable("share", 1)
            model.add("share", share == model.pg[0])
            model.add("held", share <= self.most)

    found, looser = (Held(triangle(), formulation, most=most).solve() for most in (0.6, 0.601))
    assert found.variables["share"] == pytest.approx([0.6], abs=1e-6)
    assert found.variables["pg"][0] == pytest.approx(0.6, abs=1e-6)
    assert found.duals["held"].item() == pytest.approx((found.objective - looser.objective) / 0.001, rel=0.01)
    assert list(found.to_dict()["variables"]) == ["share"]


@pytest.mark.parametrize(("problem", "solver"), [(pf.OPF(RING, pf.SOC()), "SCS"), (pf.OTS(RING, pf.DC()), "SCIP")])
def test_any_cvxpy_solver_takes_a_convex_model(problem, solver):
    plain = problem.build().to_cvxpy()
    assert isinstance(plain, cp.Problem)
    assert plain.solve(solver=solver) == pytest.approx(problem.solve(workers=1).objective, rel=2e-3)


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.SOC()], ids=name_of)
def test_options_reach_the_solver(formulation, capfd):
    problem = pf.OPF(RING, formulation)
    assert problem.solve(solver_options={"max_iter": 1}).objective is None
    assert capfd.readouterr() == ("", "")
    assert problem.solve(verbose=True).objective > 0
    assert "iter" in "".join(capfd.readouterr())
    with pytest.raises(pf.InputError, match="max_itr"):
        problem.solve(solver_options={"max_itr": 1})


def test_a_missing_hook_is_named():
    class Empty(pf.Formulation):
        kind = "relaxation"

    with pytest.raises(NotImplementedError, match=r"Empty.*hook \w+"):
        pf.OPF(RING, Empty()).solve()


def test_rectangular_voltages_give_the_polar_results():
    for seed in range(2):
        grid = random_case(seed)
        assert pf.OPF(grid, pf.ACRectangular()).solve().objective == pytest.approx(pypower_cost(grid), rel=1e-4)
    assert pf.OPF(pglib("case300_ieee"), pf.ACRectangular()).solve().objective == pytest.approx(565220, rel=1e-5)
    plan = pf.OTS(pglib("case5_pjm"), pf.ACRectangular()).solve(workers=1)
    assert (plan.open_branches, plan.ac_feasible) == ([5], True)


@pytest.mark.parametrize("seed", range(3))
def test_the_branch_flow_cone_is_the_injection_cone(seed):
    """Subhonmesh, Low and Chandy (2012) prove it, for grids without parallel circuits."""
    grid = random_case(seed)
    grid["branch"] = grid["branch"][:5]
    grid["branch"][:, 5] *= 2
    bounds = [pf.OPF(grid, each).solve().lower_bound for each in (pf.SOCBranchFlow(), pf.SOC())]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-3)


def test_the_branch_flow_cone_holds_every_sampled_point():
    assert pf.check_formulation(pf.SOCBranchFlow(), samples=4)


def test_lpac_comes_near_the_ac_point_and_claims_nothing():
    found, true = (pf.OPF(RING, each).solve() for each in (pf.LPAC(), pf.ACPolar()))
    assert found.objective == pytest.approx(true.objective, rel=0.02)
    assert (found.lower_bound, found.ac_feasible) == (None, False)
    assert np.isfinite(found.gen.q_mvar).all()
    assert pf.OTS(RING, pf.LPAC()).solve(workers=1).open_branches == [5]
