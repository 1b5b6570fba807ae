"""A bound is checked against the verified plan before it is reported, and `check_formulation` looks at every state."""

import cvxpy as cp
import numpy as np
import pytest
from grids import case, certified, triangle

import powerforms as pf


def congested():
    lines = [(1, 2, 0.1, 90, 30), (2, 3, 0.1, 90, 30), (1, 3, 0.1, 90, 30)]
    return case([0, 110, 0], [(1, 200, 10), (2, 200, 50)], lines)


def dropped(result):
    assert result.lower_bound is None and result.status not in ("optimal", "infeasible")
    return next(note for note in result.notes if "bound was dropped" in note)


class LowVoltages(pf.SOC):
    """It cuts off the optimum, and raises the bound so little that it stays below the plan."""

    def constraint_voltage(self, model, z):
        super().constraint_voltage(model, z)
        model.add("ceiling", model.w <= 1.19)


class NoSpareCapacity(pf.SOC):
    """True of a plain OPF. After an outage the units' power is an injection, so that state has no capacity."""

    def constraint_voltage(self, model, z):
        super().constraint_voltage(model, z)
        network = model.network
        losses = cp.sum(model.p_from + model.p_to) + network.buses.shunt.real @ model.w
        model.add("capacity", losses <= network.generators.p_max.sum() - network.buses.load.real.sum())


class TwoVoltages(pf.SOC):
    def constraint_voltage(self, model, z):
        super().constraint_voltage(model, z)
        buses = model.network.buses
        is_high = model.variable("is high", len(buses), 0, 1, integer=True)
        model.add("either limit", model.w == buses.vm_min**2 + cp.multiply(buses.vm_max**2 - buses.vm_min**2, is_high))


class NoInjections(pf.SOC):
    """Its total balance forgets what a problem injects."""

    def constraint_voltage(self, model, z):
        super().constraint_voltage(model, z)
        network = model.network
        if network.generators.p_max.any():
            drawn = network.buses.load.real.sum() + network.buses.shunt.real @ model.w
            model.add("total balance", cp.sum(model.pg) == drawn + cp.sum(model.p_from + model.p_to))


def test_a_bound_below_the_plan_is_dropped_if_its_relaxation_cuts_the_plan_off():
    result = certified(pf.OPF, triangle(), formulation=LowVoltages(), gap=0.05)
    assert "'ceiling'" in dropped(result)
    assert all(bound is None for _, _, bound in result.history)


def test_infeasibility_is_not_reported_beside_a_plan():
    result = pf.OPF(congested(), NoSpareCapacity(), security="strict").solve(workers=1)
    assert "/capacity'" in dropped(result)


def test_the_states_after_outages_are_checked_in_certify():
    result = certified(pf.OPF, congested(), formulation=NoSpareCapacity(), security="strict")
    assert result.ac_feasible and "outage of" in dropped(result)


def test_the_check_of_a_formulation_has_outages_injections_and_whole_integers():
    failures = pf.check_formulation(NoSpareCapacity(), samples=1, seed=1).failures
    assert "OPF with an outage" in [each.problem for each in failures]
    assert "OPF with injections" in [each.problem for each in pf.check_formulation(NoInjections(), samples=1).failures]
    assert {each.group for each in pf.check_formulation(TwoVoltages(), samples=1).failures} == {"either limit"}


def test_a_secure_start_is_checked_even_without_time():
    start = pf.OPF(congested(), security="best-effort").solve(workers=1)
    again = certified(pf.OPF, congested(), security="best-effort", start=start, time_limit=0)
    assert again.objective == pytest.approx(start.objective, rel=1e-5)


def test_a_start_that_is_no_plan_gives_a_warning_and_a_note():
    start = pf.OPF(congested()).solve(workers=1)
    with pytest.warns(UserWarning, match="The start was not used"):
        result = certified(pf.OPF, congested(), security="strict", start=start, time_limit=0)
    assert any("The start was not used" in note for note in result.notes)


def test_a_forced_opening_is_not_the_grid_as_given():
    class Forced(pf.OTS):
        def define(self, model):
            super().define(model)
            model.add("maintenance", model.z[2] == 0)

    plan = Forced(triangle()).solve(workers=1)
    assert plan.open_branches == [3] and plan.all_closed is None and plan.saving is None


def star():
    """Bus 2 has four branches."""
    ends = [(1, 2), (1, 2), (2, 3), (2, 4), (3, 4), (1, 3)]
    return case([0, 20, 60, 50], [(1, 300, 10), (4, 150, 50)], [(*pair, 0.1, 60, 30) for pair in ends])


def test_a_problem_that_may_split_keeps_its_diagnosis():
    grid = star()
    grid["bus"][:, 2] *= 4
    result = certified(pf.OTS, grid, splittable="all", max_open=0)
    assert result.status == "infeasible" and len(result.violations) > 0
    assert any(note.startswith("These buses cannot be split") for note in result.notes)


@pytest.mark.parametrize("outages", ["branches", ["gen:2"]])
def test_a_problem_that_may_split_counts_the_violated_outages(outages):
    rules = {"security": "no-worse", "outages": outages, "max_open": 0}
    plan = pf.OTS(star(), splittable=[2], **rules).solve(workers=1)
    assert plan.outages_violated_before == pf.OTS(star(), **rules).solve(workers=1).outages_violated_before
    assert plan.outages_violated_before is not None and not any("task failed" in note for note in plan.notes)
    assert np.isfinite(plan.objective)


class Subsidised(pf.ACPolar):
    def cost(self, model):
        return super().cost(model) - 500 * model.pg[0]


def test_the_bound_on_splits_has_the_cost_that_the_plan_has():
    result = certified(pf.OTS, star(), formulation=Subsidised(), splittable=[2], max_open=0, gap=0.5)
    assert result.lower_bound is not None and result.lower_bound <= result.objective
