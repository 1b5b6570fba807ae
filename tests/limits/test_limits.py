"""The models hold the limits that the AC check holds, and no others."""

import attrs
import numpy as np
import pytest
from bound_alone import Held
from contracts.test_own_problems import with_coupler
from grids import RELAXATIONS, case, certified, name_of, triangle
from lifted_points import violated_group

import powerforms as pf
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.studies.sampling import sample

RELAXED = [*RELAXATIONS, pf.SOCBranchFlow(), Arctangent(), ArctangentSDP()]


def with_cable(rating, limits_current=False):
    """Line 1 hangs on bus 2 when it is opened, and then gives 40 Mvar at 1 pu."""
    grid = triangle()
    grid["branch"][0, 4:6] = 0.4, rating
    network = pf.load(grid)
    lines = attrs.evolve(network.branches, limits_current=np.full(3, limits_current))
    idle = lines.y_tt[0] - lines.y_ft[0] * lines.y_tf[0] / lines.y_ff[0]
    return attrs.evolve(network, branches=lines, given=attrs.evolve(network.given, idle={1: (0j, idle)})), abs(idle)


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.SOC(), pf.SOCBranchFlow()], ids=name_of)
@pytest.mark.parametrize("current", [False, True])
def test_a_line_that_is_open_at_one_end_keeps_to_its_rating(formulation, current):
    network, charging = with_cable(38, current)
    found = Held(network, formulation, closed=np.arange(3) > 0).solve()
    assert found.bus.vm_pu[2] == pytest.approx((0.38 / charging) ** (1 if current else 0.5), abs=1e-4)


def test_the_strong_relaxation_counts_the_charging_of_an_open_line():
    problem = Held(with_cable(400)[0], closed=np.arange(3) > 0)
    optimum = problem.solve().objective
    assert 0.999 * optimum < attrs.evolve(problem, formulation=ArctangentSDP()).solve().lower_bound < 1.00001 * optimum


def behind_a_switch(rating):
    grid = case([0, 0, 10], [(1, 2000, 10)], [(1, 3, 0.1, 20, 30)])
    grid["switch"] = np.array([[1, 2, 0, 0, 1, rating, 1]], float)
    return grid


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.SOC(), pf.SOCBranchFlow(), pf.DC()], ids=name_of)
@pytest.mark.parametrize(("rating", "most"), [(1500, 1500), (0, 1990)])
def test_a_switch_carries_a_users_own_injection_up_to_its_rating(formulation, rating, most):
    class Hosting(pf.Problem):
        def define(self, model):
            added = model.variable("added", 3, 0, [0, np.inf, 0])
            self.formulation.add_power_flow(model, model.branch_status(), -added)
            model.minimize(-100 * added[1])

    assert -Hosting(behind_a_switch(rating), formulation).solve(workers=1).objective == pytest.approx(most, abs=0.5)


@pytest.mark.parametrize("formulation", RELAXED, ids=name_of)
def test_a_relaxation_takes_the_widest_limits(formulation):
    """Those of a state after an outage: any angle, and any voltage up to 2 pu."""
    for seed, problem in enumerate((pf.OPF, pf.OTS)):
        network, point = sample(np.random.default_rng(seed), switching=problem is pf.OTS)
        lines, count = network.branches, len(network.buses)
        lines = attrs.evolve(lines, angle_min=lines.shift - np.pi, angle_max=lines.shift + np.pi)
        buses = attrs.evolve(network.buses, vm_min=np.zeros(count), vm_max=np.full(count, 2.0))
        assert violated_group(problem(attrs.evolve(network, branches=lines, buses=buses), formulation), point) is None


def test_the_losses_of_a_passive_grid_are_bounded_by_zero_without_a_solve():
    assert certified(pf.OPF, triangle(), objective="losses", time_limit=1e-6).lower_bound == 0
    grid = triangle()
    grid["branch"][:, 2] *= -1
    assert certified(pf.OPF, grid, objective="losses", time_limit=1e-6).lower_bound is None


def test_a_grid_that_cannot_be_radial_names_its_coupler():
    net = with_coupler()
    net.gen.max_p_mw, net.line.max_i_ka = 0.0, 0.3
    found = pf.OTS(net, pf.SOC(), radial=True).solve(workers=1)
    assert found.status == "infeasible"
    assert any("switch:0" in note for note in found.notes)
