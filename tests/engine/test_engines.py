"""The search and the bound on models with several topologies or integers of their own, against enumeration."""

import functools
import itertools
import logging

import attrs
import cvxpy as cp
import numpy as np
import pytest
from grids import case, certified, enumerated, pypower_cost, random_case, triangle

import powerforms as pf
from powerforms.engine.bounding.bounding import Bounding
from powerforms.engine.bounding.choice import relaxation_for
from powerforms.engine.heuristics import enumeration
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.job import Search
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Batches, run_jobs

SEEDS = 9, 1  # on both grids, switching pays


def small_case(seed):
    grid = random_case(seed)
    return grid | {"branch": grid["branch"][:5]}


@functools.cache
def costs(seed, formulation=pf.ACPolar):
    """By the branches that are opened."""
    return {opened: found.objective for opened, found in enumerated(small_case(seed), formulation()).items()}


def least(seed, sizes=range(3)):
    return min(cost for opened, cost in costs(seed).items() if len(opened) in sizes)


def two_grids(formulation=pf.ACPolar, radial=(), actions=None, switchable=None):
    class Two(pf.Problem):
        def define(self, model):
            states = [model.state(f"s{seed}", pf.load(small_case(seed))) for seed in SEEDS]
            for seed, state in zip(SEEDS, states, strict=True):
                z = state.branch_status(switchable)
                if seed in radial:
                    state.keep_radial(z)
                self.formulation.add_power_flow(state, z)
            opened = sum(cp.sum(1 - state.z) for state in states)
            if actions is not None:
                model.add("actions", opened <= actions)
            model.minimize(sum(self.formulation.cost(state) for state in states))

    return Two(small_case(SEEDS[0]), formulation())


def searched(problem, solves):
    ac = ACModel(problem.build())
    search, clock = Search(ac, ac.switching, Clock(), 1, 0), Clock()

    def stop():
        if ac.solves > solves:
            search.wind_up()
        return False

    run_jobs(Pool(workers=1), [search], clock, stop)
    return search


def test_each_topology_is_searched_and_its_actions_are_valued():
    search = searched(two_grids(switchable=[2, 3]), 50)
    assert search.cost == pytest.approx(sum(map(least, SEEDS)), rel=1e-5)
    assert search.as_given.value == pytest.approx(sum(costs(seed)[()] for seed in SEEDS), rel=1e-6)
    worths = {}
    for first, seed in zip((0, 5), SEEDS, strict=True):
        opened = tuple(np.flatnonzero(~search.best.values.grids[f"s{seed}"].point.closed) + 1)
        for line in opened:
            rest = tuple(other for other in opened if other != line)
            worths[first + line - 1] = costs(seed)[rest] - costs(seed)[opened]
    assert min(worths) < 5 <= max(worths)
    assert search.worths == pytest.approx(worths, abs=0.02)


@pytest.mark.parametrize("radial", [SEEDS, SEEDS[1:]], ids=["both", "second"])
def test_branch_exchange_serves_each_radial_topology_and_the_meshed_ones_beside(radial, monkeypatch):
    monkeypatch.setattr(enumeration, "SEARCH", attrs.evolve(enumeration.SEARCH, most_topologies=0))
    best = sum(least(seed, [2] if seed in radial else range(3)) for seed in SEEDS)
    assert searched(two_grids(radial=radial), 150).cost == pytest.approx(best, rel=1e-5)


def test_a_convex_model_values_and_prices_every_topology():
    found, dc = (
        two_grids(pf.DC, switchable=[3]).solve(solver="clarabel", gap=1e-7),
        [costs(seed, pf.DC) for seed in SEEDS],
    )
    assert all(cost[3,] < 0.99 * cost[()] for cost in dc)
    assert found.objective == pytest.approx(sum(cost[3,] for cost in dc), rel=1e-5)
    assert found.ac_objective == pytest.approx(sum(costs(seed)[3,] for seed in SEEDS))
    assert found.actions.worth.tolist() == pytest.approx([cost[()] - cost[3,] for cost in dc], rel=1e-4)


def test_the_bound_covers_one_action_in_either_topology_that_the_search_has_missed(caplog):
    best = min(least(one, [0, 1]) + least(other, [0]) for one, other in (SEEDS, SEEDS[::-1]))
    problem, clock = two_grids(actions=1), Clock(10)
    ac = ACModel(problem.build())
    search = Search(ac, ac.switching, clock, 1, 0)
    search.wind_up()
    bounding = Bounding(relaxation_for(ModelSpec(problem), ac.model), search, clock, 0, 1)
    with caplog.at_level(logging.INFO, "powerforms"):
        run_jobs(
            Pool(workers=1),
            [search, Batches(bounding.steps())],
            clock,
            lambda: "one action" in caplog.text and bounding.bound > 0.999 * best,
        )
    assert "one action" in caplog.text
    assert best < 0.95 * search.cost
    assert 0.999 * best < bounding.bound <= best * (1 + 1e-7)


def test_two_radial_topologies_are_certified():
    best = sum(least(seed, [2]) for seed in SEEDS)
    found = certified(two_grids(radial=SEEDS), gap=0.01)
    assert 0.99 * best <= found.lower_bound <= best * (1 + 1e-7) <= found.objective * (1 + 1e-6)


@pytest.mark.parametrize("switching", [False, True])
def test_a_few_integers_of_the_problem_are_enumerated_and_then_the_search_ends(switching, caplog):
    lines = [(1, 2, 0.1, 200, 30), (2, 3, 0.1, 200, 30), (1, 3, 0.1, 200, 30)]
    grid, fixed = case([0, 60, 60], [(1, 100, 10), (2, 100, 20), (3, 100, 30)], lines), np.array([300, 500, 100])

    class Commit(pf.Problem):
        def define(self, model):
            self.formulation.add_power_flow(model, model.branch_status([3]) if switching else None)
            on = model.variable("on", 3, 0, 1, integer=True, start=1)
            model.add("on", model.pg <= on)
            model.minimize(self.formulation.cost(model) + fixed @ on)

    def cost(on):
        other = {**grid, "gen": grid["gen"].copy()}
        other["gen"][:, 8] *= on
        return pypower_cost(other) + fixed @ on

    best = min(cost(np.array(on)) for on in itertools.product((0, 1), repeat=3) if sum(on) >= 2)
    with caplog.at_level(logging.INFO, "powerforms"):
        found = Commit(grid).solve(workers=1)
    assert found.objective == pytest.approx(best, rel=1e-5)
    assert "nothing was left to try" in caplog.text


@pytest.mark.parametrize("gains", [[3, 2, 1], [3, 2, 0], [3, 0]], ids=["finished", "as it was", "no better"])
def test_an_unfinished_plan_is_resumed_ahead_of_all_else(gains):
    events = []

    class Slow(ACModel):
        def plan(self, result):
            return attrs.evolve(super().plan(result), progress="paused")

        def resume(self, plan):
            events.append("resume")
            values = attrs.evolve(plan.values, objective=plan.value - gains[len(events) - 1])
            return attrs.evolve(plan, values=values, progress="paused" if len(events) < 3 else None)

    def other_job():
        yield [(events.append, "other")]

    search = Search(Slow(pf.OPF(triangle()).build()), None, Clock(), 1, 0)
    run_jobs(Pool(workers=1), [Batches(other_job()), search], Clock(), lambda: False)
    assert events == ["resume"] * len(gains) + ["other"]
    assert search.cost == pytest.approx(pypower_cost(triangle()) - sum(gains), abs=0.01)
    assert search.is_finished
    assert search.best.unfinished == (len(gains) < 3)


@pytest.mark.parametrize(
    ("quantity", "radial", "relaxation"),
    [
        ("w", False, "Arctangent"),
        ("vm", False, "QCRecursiveMcCormick"),
        ("w", True, "RadialBranchFlow"),
        ("va", True, "Arctangent"),
    ],
)
def test_the_relaxation_is_the_lightest_that_has_what_the_problem_uses(quantity, radial, relaxation):
    class Capped(pf.OTS):
        def define(self, model):
            super().define(model)
            model.add("cap", getattr(model, quantity)[1] <= 1.05)

    spec = ModelSpec(Capped(triangle(), radial=radial))
    assert type(relaxation_for(spec, spec.build()).light).__name__ == relaxation


def test_the_log_says_why_there_is_no_plan(caplog):
    with caplog.at_level(logging.INFO, "powerforms"):
        pf.OPF(pf.load(triangle()).with_load(9)).solve()
    assert caplog.messages[0] == "AC solve of the grid as given: no feasible point was found."
