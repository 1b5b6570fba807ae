"""What a user's hooks and terms state is followed, refused, or named in a note."""

import attrs
import cvxpy as cp
import numpy as np
import pytest
from grids import case, triangle

import powerforms as pf
from powerforms.errors import NoEffectWarning

GRID = pf.load(triangle())


def has_note(result, words):
    return any(words in note for note in result.notes)


class OwnStatus(pf.Problem):
    """Bus 3 could supply itself, but both of its branches are out."""

    def define(self, model):
        z = model.variable("in service", 3, 0, 1, integer=True)
        model.add("out", z[1:] == 0)
        self.formulation.add_power_flow(model, z)
        model.minimize(self.formulation.cost(model))


def test_a_proof_on_a_status_of_ones_own_names_the_rule_against_islands():
    result = OwnStatus(GRID, pf.SOC()).solve()
    assert result.status == "infeasible" and has_note(result, "held connected")
    assert not pf.OTS(GRID).build().declared.notes


def test_the_ac_search_says_that_it_does_not_follow_the_connectivity_hook():
    class Apart(pf.ACPolar):
        def constraint_connected(self, model, z):
            pass

    assert has_note(pf.OTS(GRID, Apart()).build().declared, "Apart.constraint_connected")


class Subsidised(pf.ACPolar):
    def cost(self, model):
        return super().cost(model) - 500 * model.pg[0]


class Concave(pf.ACPolar):
    def cost(self, model):
        return super().cost(model) - 500 * cp.square(model.pg[0])


def test_the_bound_is_of_the_cost_that_the_hook_states():
    """The subsidy lowers the price of the cheap unit from 12 to 7, and that unit supplies 100 MW and the losses."""
    result = pf.certify(pf.OPF, GRID, formulation=Subsidised(), gap=0.01, workers=1)
    assert 700 < result.lower_bound <= result.objective < 710


def test_a_cost_hook_that_is_not_convex_has_no_bound():
    result = pf.certify(pf.OPF, GRID, formulation=Concave(), time_limit=20, workers=1)
    assert result.ac_feasible and result.lower_bound is None and has_note(result, "Concave.cost")


def capping(parent, idle_rounds):
    class Capping(parent):
        """After some cuts that change nothing, it holds the cheap unit to 60 MW."""

        def separate(self, model):
            model.cache["round"] = done = model.cache.get("round", 0) + 1
            if model.pg.value[0] < 0.6 + 1e-6:
                return False
            model.add("cap", model.pg[0] <= (0.6 if done > idle_rounds else 5))
            return True

    return Capping()


def test_lazy_constraints_are_added_although_the_value_stands_still():
    result = pf.OPF(GRID, capping(pf.DC, 5)).solve()
    assert result.objective == pytest.approx(60 * 12 + 40 * 35) and not has_note(result, "separate")


def test_a_loop_of_cuts_that_is_given_up_says_so():
    assert has_note(pf.OPF(GRID, capping(pf.SOC, 1000)).solve(), "Capping.separate had run out of cuts")


def test_separate_in_an_exact_formulation_is_named():
    with pytest.warns(NoEffectWarning, match="Capping.separate"):
        assert has_note(pf.OPF(GRID, capping(pf.ACPolar, 0)).solve(workers=1), "Capping.separate")


def test_separate_cannot_add_to_the_integer_variables():
    class Partition(pf.DC):
        def separate(self, model):
            model.add("part", model.pg[0] <= 3 * model.variable("part", 1, 0, 1, integer=True))
            return True

    with pytest.raises(pf.InputError, match="cannot add an integer variable"):
        pf.OTS(GRID, Partition()).solve()


@pytest.mark.parametrize(
    "term", [cp.abs, lambda x: cp.pos(x) + cp.neg(x), lambda x: -cp.minimum(x, -x)], ids=["abs", "pos", "minimum"]
)
def test_the_ac_optimum_may_lie_at_a_kink(term):
    """The first unit stays at its target of 40 MW, as it costs twice as much to move. The other supplies the rest."""

    class Near(pf.OPF):
        def define(self, model):
            super().define(model)
            model.add("near", term(model.pg[0] - 0.4) <= 0.1)
            model.minimize(np.array([2, 1]) @ term(model.pg - np.array([0.4, 0.2])))

    result = Near(GRID).solve(workers=1)
    assert result.ac_feasible and result.gen.p_mw.iloc[0] == pytest.approx(40, abs=1e-3)
    assert result.objective == pytest.approx(0.4, abs=0.01)


def test_a_kink_that_is_to_be_large_is_not_relaxed():
    class Far(pf.OPF):
        def define(self, model):
            super().define(model)
            model.add("far", cp.abs(model.pg[1] + 0.1) >= 0.3)

    assert Far(GRID).solve(workers=1).gen.p_mw.iloc[1] == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize("limits_current", [False, True])
@pytest.mark.parametrize(
    "formulation", [pf.ACPolar(), pf.SOC(), pf.SOCBranchFlow(), pf.QCRecursiveMcCormick(on_off="weak")], ids=repr
)
def test_the_dual_of_a_rating_agrees_with_a_finite_difference(formulation, limits_current):
    grid = pf.load(case([0, 200], [(1, 300, 10), (2, 300, 40)], [(1, 2, 0.05, 150, 30)]))

    def solved(rating):
        ratings = {"rating_from": np.array([rating]), "rating_to": np.array([rating])}
        branches = attrs.evolve(grid.branches, **ratings, limits_current=np.array([limits_current]))
        return pf.OPF(attrs.evolve(grid, branches=branches), formulation).solve(workers=1)

    tight, eased = solved(1.5), solved(1.51)
    assert tight.duals["thermal limits"].sum() == pytest.approx((tight.objective - eased.objective) / 0.01, rel=0.01)


def test_rectangular_angle_limits_need_no_other_hook():
    class NoFlow(pf.ACRectangular):
        def variable_flow(self, model, z):
            model.p_from = model.q_from = model.p_to = model.q_to = model.variable("flow", 3)

    assert "angle limits" in pf.OPF(GRID, NoFlow()).build().constraints


def test_a_hook_that_lacks_the_results_of_another_says_so():
    class NoFlow(pf.SOCBranchFlow):
        def variable_flow(self, model, z):
            model.p_from = model.q_from = model.p_to = model.q_to = model.variable("flow", 3)

    with pytest.raises(pf.InputError, match="must call super"):
        pf.OPF(GRID, NoFlow()).build()


def test_a_variable_is_a_vector():
    with pytest.raises(pf.InputError, match="reshape"):
        pf.OPF(GRID, pf.DC()).build().variable("matrix", (2, 2))


def test_a_solver_that_stops_short_of_the_gap_says_so():
    lines = [(1, 2, 0.1, 80, 30), (2, 3, 0.1, 9, 30), (1, 3, 0.1, 9, 30)]
    grid = case([0, 100, 0], [(1, 200, 10), (2, 200, 40)], lines)
    result = pf.OTS(grid, pf.DC()).solve(solver="highs", solver_options={"time_limit": 0.0})
    assert result.status == "feasible" and has_note(result, "before it reached the gap")
