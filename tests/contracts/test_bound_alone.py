"""Given a plan that is 0.1% too dear, the bound stays under the optimum that enumeration finds."""

import functools

import attrs
import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from bound_alone import Held, assert_true_bound, bound_alone, costs_of, graph_of, random_grid, statuses
from grids import case

import powerforms as pf
from powerforms.engine.bounding import regions
from powerforms.engine.bounding.choice import relaxation_for
from powerforms.engine.bounding.context import Context
from powerforms.engine.bounding.settings import BOUND
from powerforms.engine.bounding.subproblem import Subproblem
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock


def switching(seed, **features):
    problem = pf.OTS(random_grid(seed, **features), closable="all")
    return problem, costs_of(problem.network, statuses(problem.network)).min()


def closings(seed):
    return switching(seed, spare=True)


def one_ended_lines(seed):
    return switching(seed, one_ended=True)


def switches(seed):
    return switching(seed, switch=True, one_ended=seed % 2 == 1)


def one_action(seed):
    problem = pf.OTS(random_grid(seed, spare=seed % 2, one_ended=True), closable="all", max_actions=1)
    near = [closed for closed in statuses(problem.network) if (closed != problem.network.closed_as_given).sum() <= 1]
    return problem, costs_of(problem.network, near).min()


def radial(seed):
    grid = random_grid(seed, spare=True, one_ended=seed % 2 == 1, switch=seed % 3 == 0)
    problem = pf.OTS(grid, radial=True)
    return problem, costs_of(problem.network, statuses(problem.network, nx.is_tree)).min()


def meshed(seed):
    problem = pf.OTS(random_grid(seed, spare=seed % 2, one_ended=True), closable="all", security="meshed")
    whole = statuses(problem.network, lambda graph: nx.is_connected(graph) and not any(nx.bridges(graph)))
    return problem, costs_of(problem.network, whole).min()


@attrs.frozen(slots=False, eq=False, kw_only=True)
class DayAndNight(pf.Problem):
    shared: bool

    def define(self, model):
        states = model.state("day"), model.state("night", model.network.with_load(0.6))
        z = model.branch_status() if self.shared else None
        for state in states:
            status = z if self.shared else state.branch_status()
            model.add("one opening", cp.sum(1 - status) <= 1)
            self.formulation.add_power_flow(state, status)
        model.minimize(sum(self.formulation.cost(state) for state in states))


@functools.cache
def _day_and_night(seed):
    grid = random_grid(seed, one_ended=seed % 2 == 1)
    near = [closed for closed in statuses(grid) if (~closed).sum() <= 1]
    return grid, np.array([costs_of(grid.with_load(factor), near) for factor in (1, 0.6)])


def one_topology_for_two_states(seed):
    grid, costs = _day_and_night(seed)
    return DayAndNight(grid, shared=True), costs.sum(axis=0).min()


def two_topologies(seed):
    grid, costs = _day_and_night(seed)
    return DayAndNight(grid, shared=False), costs.min(axis=1).sum()


def constant_status(seed):
    """Two islands, or for an odd seed one."""
    grid = random_grid(seed, one_ended=True, switch=seed % 3 == 0)
    chosen = statuses(grid, lambda graph: nx.number_connected_components(graph) == 2 - seed % 2)
    for at in np.random.default_rng(seed).permutation(len(chosen)):
        if (cost := costs_of(grid, [chosen[at]])[0]) < np.inf:
            assert nx.is_connected(graph_of(grid, chosen[at])) == seed % 2
            return Held(grid, closed=chosen[at]), cost
    return None, np.inf


KINDS = {
    closings: 1,
    one_ended_lines: 1,
    switches: 1,
    one_action: 1,
    radial: 1,
    meshed: 1,
    one_topology_for_two_states: 1,
    two_topologies: 1,
    constant_status: 2,
}


@pytest.mark.parametrize(("kind", "seed"), KINDS.items(), ids=lambda value: getattr(value, "__name__", value))
def test_the_bound_stays_under_the_optimum(kind, seed):
    problem, optimum = kind(seed)
    assert optimum < np.inf
    assert assert_true_bound(problem, optimum, batches=5 if isinstance(problem, DayAndNight) else 10) > 0.9 * optimum


@pytest.mark.parametrize("seed", [0, 3])
def test_branching_on_regions_stays_under_the_optimum(seed, monkeypatch, caplog):
    grid = random_grid(seed, spare=seed % 2, one_ended=True)
    near = [closed for closed in statuses(grid) if (closed != grid.closed_as_given).sum() <= 2]
    optimum, problem = costs_of(grid, near).min(), pf.OTS(grid, closable="all", max_actions=2)
    monkeypatch.setattr(regions, "BOUND", attrs.evolve(BOUND, light_gain=1e9))
    monkeypatch.setattr(regions, "tighten", lambda *_: iter(()))  # it would close the gap on so small a grid
    monkeypatch.setattr("powerforms.engine.bounding.bounding.BOUND", attrs.evolve(BOUND, trial_seconds=()))
    with caplog.at_level("INFO", "powerforms"):
        assert assert_true_bound(problem, optimum, batches=10) > 0.95 * optimum
    assert "each region" in caplog.text


@pytest.mark.parametrize(("degree", "seconds", "fits"), [(3, 60, True), (10, 60, False), (10, 3600, True)])
def test_a_semidefinite_solve_is_not_begun_if_its_cliques_are_too_large_for_the_time(degree, seconds, fits):
    lines = [(i + 1, j + 1, 0.1, 100, 30) for i, j in nx.random_regular_graph(degree, 60, seed=0).edges]
    spec = ModelSpec(pf.OPF(case([1] * 60, [(1, 400, 10)], lines)))
    relaxation = relaxation_for(spec, spec.build())
    context = Context(relaxation, None, Clock(seconds), workers=64, cutoff=np.inf, solve_seconds=0.2)
    assert context.strengthen(Subproblem(relaxation.widest, 0.0), BOUND.strong_root_solves) == fits


def test_a_cut_that_removes_the_optimum_shows():
    class TooTight(pf.SOC):
        def constraint_voltage(self, model, z):
            super().constraint_voltage(model, z)
            model.add("wrong", model.pg[0] <= 0.2)

    grid = random_grid(0)
    optimum = pf.OPF(grid).solve().objective
    assert bound_alone(pf.OPF(grid), optimum, formulation=TooTight()) > 1.0005 * optimum
