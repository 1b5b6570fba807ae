"""Whatever `OTS` declares, a user's class can. Its states may have topologies of their own, or a constant one."""

import json

import attrs
import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from grids import RELAXATIONS, case, certified, name_of, pglib, pypower_cost, triangle

import powerforms as pf
from powerforms.formats.choices import as_solved
from powerforms.results.tables import point_of


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Mine(pf.Problem):
    switchable: object = None
    closable: object = None
    radial: bool = False
    security: str = "none"
    outages: object = None

    def define(self, model):
        z = model.branch_status(self.switchable, self.closable)
        self.formulation.add_power_flow(model, z)
        if self.radial:
            model.keep_radial(z)
        model.secure(self.security, self.outages)
        model.minimize(self.formulation.cost(model))


def with_spare_line():
    """The weak line 3 holds cheap power back. Line 4 is a stronger one beside it, and is out of service."""
    lines = [(1, 2, 0.1, 200, 30), (2, 3, 0.1, 200, 30), (1, 3, 0.1, 30, 30), (1, 3, 0.1, 200, 30)]
    grid = case([0, 20, 120], [(1, 300, 10), (3, 300, 50)], lines)
    grid["branch"][3, 10] = 0
    return grid


def with_coupler():
    """Line 0 has a switch. The coupler joins a weak and a strong line at the load."""
    net = pp.create_empty_network(sn_mva=100.0)
    pp.create_buses(net, 3, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=300, min_q_mvar=-200, max_q_mvar=200)
    pp.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=300, min_q_mvar=-200, max_q_mvar=200, controllable=True)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "gen", 50)
    pp.create_load(net, 2, 80, 10)
    for bus, most in ((1, 0.1), (2, 1.0)):
        pp.create_line_from_parameters(net, 0, bus, 20, 0.06, 0.4, 9, most, max_loading_percent=100)
    pp.create_switch(net, 1, 2, "b")
    pp.create_switch(net, 0, 0, "l")
    return net


@pytest.mark.parametrize(
    ("grid", "options", "opened", "closed"),
    [
        (with_spare_line, {"switchable": [1, 3]}, [3], []),
        (with_spare_line, {"closable": "all"}, [3], [4]),
        (with_spare_line, {"closable": [4], "switchable": []}, [], [4]),
        (with_spare_line, {"radial": True}, [2, 3], [4]),
        (with_spare_line, {"security": "meshed", "outages": [1, 2, 3]}, [], []),
        (with_coupler, {"switchable": "switches"}, ["line:0"], []),
        (with_coupler, {"switchable": ["switch:0"], "radial": True}, ["switch:0"], []),
    ],
)
def test_a_class_of_ones_own_gives_what_ots_gives(grid, options, opened, closed):
    network = pf.load(grid())
    ours, theirs = (problem(network, **options) for problem in (pf.OTS, Mine))
    right, found = (problem.solve(workers=1) for problem in (ours, theirs))
    assert (found.open_branches, found.closed_branches) == (opened, closed)
    assert theirs.network.fingerprint() == ours.network.fingerprint()
    for field in ("objective", "all_closed"):
        assert getattr(found, field) == pytest.approx(getattr(right, field), rel=1e-6)
    assert (found.radial, found.security, found.notes) == (right.radial, right.security, right.notes)


def test_a_radial_problem_is_bounded_and_may_use_an_expression():
    class Opened(pf.Problem):
        def define(self, model):
            opened = model.variable("opened", len(model.network.branches), 0, 1, integer=True)
            model.keep_radial(1 - opened)
            self.formulation.add_power_flow(model, 1 - opened)
            model.minimize(self.formulation.cost(model))

    grid = triangle()
    found, costs = certified(Opened, grid), []
    for row in range(3):
        grid["branch"][:, 10] = np.arange(3) != row
        costs.append(pypower_cost(grid))
    assert found.objective == pytest.approx(min(costs), rel=1e-5)
    assert 0.998 * min(costs) < found.lower_bound <= found.objective


def test_a_restriction_binds_the_plan_and_not_the_bound():
    class Timid(pf.Problem):
        def define(self, model):
            z = model.branch_status()
            model.restrict("line 3 kept", z[2] == 1)
            self.formulation.add_power_flow(model, z)
            model.minimize(self.formulation.cost(model))

    free, found = pf.OTS(with_spare_line()).solve(workers=1), certified(Timid, with_spare_line(), gap=0.8)
    assert 3 not in found.open_branches
    assert found.lower_bound <= free.objective < 0.9 * found.objective
    relaxed = Timid(with_spare_line(), pf.SOC()).solve(workers=1)
    assert relaxed.lower_bound is None and relaxed.restricted_bound <= found.objective


def test_a_report_fills_its_field_or_is_refused_at_once():
    def reporting(field):
        class Reporting(pf.OPF):
            def define(self, model):
                super().define(model)
                model.report(field, lambda values: 100 * float(values["pg"].sum()))

        return Reporting(triangle())

    found = reporting("exposed_mw").solve()
    assert found.exposed_mw == pytest.approx(found.gen.p_mw.sum())
    for field in ("total", "lower_bound"):
        with pytest.raises(pf.InputError, match=field):
            reporting(field).build()


def test_a_quantity_that_the_formulation_lacks_is_named():
    with pytest.raises(pf.InputError, match="SOC has no `vm`"):
        _ = pf.OPF(triangle(), pf.SOC()).build().vm


class Periods(pf.Problem):
    def define(self, model):
        states = model.state("low", model.network.with_load(0.2)), model.state("high")
        for state in states:
            self.formulation.add_power_flow(state, state.branch_status())
        model.minimize(sum(self.formulation.cost(state) for state in states))


def test_each_topology_is_searched_and_reported(tmp_path):
    grid, low = with_spare_line(), with_spare_line()
    low["bus"][:, 2:4] *= 0.2
    Periods(grid).solve(workers=1).save(tmp_path / "plan.json")
    found, as_given = pf.Solution.load(tmp_path / "plan.json"), pypower_cost(low) + pypower_cost(grid)
    grid["branch"][2, 10] = 0
    assert found.all_closed == pytest.approx(as_given, rel=1e-5)
    assert found.objective == pytest.approx(pypower_cost(low) + pypower_cost(grid), rel=1e-5)
    assert found.actions[["action", "state"]].to_dict("index") == {3: {"action": "open", "state": "high"}}
    assert found.actions.worth[3] == pytest.approx(found.saving, rel=1e-4)
    assert "3 in high" in repr(found)
    high = found.in_state("high")
    assert (high.open_branches, high.new_bridges, high.branch.closed[3]) == ([3], [1, 2], False)
    assert found.in_state("low").actions.empty
    with pytest.raises(pf.InputError, match="low, high"):
        found.in_state("noon")


def test_only_the_topology_that_is_named_is_radial():
    class Mixed(pf.Problem):
        def define(self, model):
            states = model.state("meshed"), model.state("radial")
            for state in states:
                self.formulation.add_power_flow(state, state.branch_status())
            model.keep_radial(states[1].z)
            model.minimize(sum(self.formulation.cost(state) for state in states))

    for formulation in (pf.ACPolar(), pf.SOC()):
        found = Mixed(triangle(), formulation).solve(workers=1)
        assert [len(state.open_branches) for state in found.states.values()] == [0, 1]


def test_a_branch_closes_only_in_the_topology_that_may_close_it():
    class Mixed(pf.Problem):
        def define(self, model):
            states = model.state("before"), model.state("after")
            for state, closable in zip(states, (None, [4]), strict=True):
                self.formulation.add_power_flow(state, state.branch_status([], closable))
            model.minimize(sum(self.formulation.cost(state) for state in states))

    found = Mixed(with_spare_line()).solve(workers=1)
    assert [state.closed_branches for state in found.states.values()] == [[], [4]]


def test_a_constant_entry_of_a_status_is_no_action():
    class Corrective(pf.Problem):
        def define(self, model):
            z, after = model.branch_status(switchable=[]), model.state("after")
            self.formulation.add_power_flow(model, z)
            self.formulation.add_power_flow(after, cp.multiply([0, 1, 1], z))
            model.minimize(self.formulation.cost(model))

    found = Corrective(triangle()).solve(workers=1)
    assert found.actions.empty
    assert (found.states["after"].fixed_branches, found.states["after"].branch.closed[1]) == ([1], False)


class Shedding(pf.Problem):
    """Bus 14 of the 14-bus case is cut off, with its 14.9 MW."""

    def define(self, model):
        load = model.network.buses.load
        shed = model.variable("shed", len(load), 0, load.real > 0)
        z = 1.0 * ~np.isin(np.arange(20), (2, 16, 19))
        self.formulation.add_power_flow(model, z, cp.multiply(load.real, shed), cp.multiply(load.imag, shed))
        model.minimize(100 * load.real @ shed)


EVERY = [pf.ACPolar(), pf.ACRectangular(), *RELAXATIONS, pf.SOCBranchFlow(), pf.LPAC(), pf.DC()]


@pytest.mark.parametrize("formulation", EVERY, ids=name_of)
def test_a_constant_status_may_leave_an_island(formulation):
    problem = Shedding(pglib("case14_ieee"), formulation)
    model = problem.build()
    found = problem.solve(model=model)
    assert model.z.is_constant() and not model.integer_variables()
    assert found.objective == pytest.approx(14.9, abs=1e-2)
    assert (found.open_branches, found.fixed_branches, len(found.actions)) == ([], [3, 17, 20], 0)
    assert any("islands these buses: 14." in note for note in found.notes)
    assert "Lines to open" not in repr(found)


def test_a_result_with_a_constant_status_is_a_power_flow_of_its_network():
    class Outage(pf.Problem):
        def define(self, model):
            self.formulation.add_power_flow(model, [1, 0, 1])
            model.minimize(self.formulation.cost(model))

    grid = triangle()
    found = certified(Outage, grid)
    network = as_solved(pf.load(grid), found)
    assert not point_of(network, found).violations(network)
    grid["branch"][1, 10] = 0
    assert 0.998 * pypower_cost(grid) < found.lower_bound <= found.objective == pytest.approx(pypower_cost(grid))
    assert json.loads(json.dumps(found.to_dict()))["fixed_branches"] == [2]
