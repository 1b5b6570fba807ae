"""What `certify` adds to the relaxations keeps every true point: cuts, neighbourhoods and branching on the action."""

import attrs
import numpy as np
import pytest
from grids import certified, cheapest, enumerated, pglib, random_case
from lifted_points import violated_group

import powerforms as pf
from powerforms.engine.bounding import bounding
from powerforms.engine.bounding.narrowing import narrowed, range_targets, ratio_targets, status_targets, widest_bounds
from powerforms.engine.bounding.prober import Prober
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.network import graph
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.studies.sampling import sample


def sometimes_none(random, count, most):
    return random.uniform(0, most, count) * (random.random(count) < 0.6)


@pytest.mark.parametrize("kind", [pf.OPF, pf.OTS])
def test_narrow_injections_and_voltage_ratios_keep_an_ac_point(kind):
    random, groups = np.random.default_rng(0), []
    for _ in range(8):
        network, point = sample(random, switching=kind is pf.OTS)
        branches, p, q = network.branches, point.generation.real, point.generation.imag
        room = [sometimes_none(random, len(p), 0.2) for _ in range(4)]
        limits = {"p_min": p - room[0], "p_max": p + room[1], "q_min": q - room[2], "q_max": q + room[3]}
        network = attrs.evolve(
            network,
            generators=attrs.evolve(network.generators, **limits),
            branches=attrs.evolve(branches, switchable=~point.closed | (random.random(len(branches)) < 0.2)),
        )
        problem = kind(network, ArctangentSDP())
        first = graph.first_parallel(len(network.buses), branches.from_bus, branches.to_bus)
        joined = np.isin(first, first[point.closed])  # the limits of an open pair must not bind
        ratio = np.where(joined, point.vm[branches.from_bus] / point.vm[branches.to_bus], 1)
        bounds = attrs.evolve(
            widest_bounds(problem, problem.build(), np.inf),
            ratio_min=ratio - sometimes_none(random, len(ratio), 0.01),
            ratio_max=ratio + sometimes_none(random, len(ratio), 0.01),
        )
        problem = attrs.evolve(problem, bounds=bounds)
        groups += problem.build().constraints
        assert violated_group(problem, point) is None
    assert min(groups.count("bus currents"), groups.count("voltage ratio")) >= 4


def test_a_ratio_limit_cuts_off_a_point_beyond_it():
    network, point = sample(np.random.default_rng(1), switching=False)
    problem, branches = pf.OPF(network, Arctangent()), network.branches
    ratio, angle = (
        point.vm[branches.from_bus] / point.vm[branches.to_bus],
        point.va[branches.from_bus] - point.va[branches.to_bus],
    )
    bounds = attrs.evolve(widest_bounds(problem, problem.build(), np.inf), angle_min=angle, angle_max=angle + 1e-3)
    assert violated_group(attrs.evolve(problem, bounds=bounds), point) is None
    beyond = attrs.evolve(problem, bounds=attrs.evolve(bounds, ratio_min=ratio + 0.01))
    assert violated_group(beyond, point) == "voltage ratio"


@pytest.mark.parametrize(
    ("formulation", "part"), [(Arctangent(), 60), (Arctangent(), 0), (ArctangentSDP(), 0)], ids=str
)
def test_tightening_at_each_level_keeps_the_plans_below_the_cutoff(formulation, part):
    network, free = pglib("case14_ieee__sad"), [4, 11, 18, 20]
    plans = []
    for opened in ([], [11], [20], [11, 20]):
        closed = ~np.isin(network.branches.id, opened)
        found = pf.OPF(attrs.evolve(network, branches=network.branches.rows(closed))).solve()
        plans += [(found, closed)] if found.ac_feasible else []
    assert len(plans) == 4
    problem = pf.OTS(network, formulation, switchable=free)
    bounds = widest_bounds(problem, problem.build(), 1.000001 * max(found.objective for found, _ in plans))
    for _ in range(2):
        prober = Prober(ModelSpec(problem).varied(bounds=bounds))
        prober.optimum(Clock())
        every = status_targets(bounds) + range_targets(bounds) + ratio_targets(bounds)
        targets = [attrs.evolve(target, part=part) for target in every[:: 1 if part else 3]]
        bounds = narrowed(bounds, targets, np.array([prober.answer(target, Clock()) for target in targets]))
    assert bounds.angle_reduction > 0.05
    assert np.isfinite(bounds.ratio_max).sum() >= 3
    tail, head = network.branches.from_bus, network.branches.to_bus
    for found, closed in plans:
        vm, va = found.bus.vm_pu.to_numpy(), np.radians(found.bus.va_degree.to_numpy())
        assert not (bounds.closed & ~closed | bounds.opened & closed).any()
        for value, low, high, counts in (
            (vm, bounds.vm_min, bounds.vm_max, slice(None)),
            (va[tail] - va[head], bounds.angle_min, bounds.angle_max, closed),
            (vm[tail] / vm[head], bounds.ratio_min, bounds.ratio_max, closed),
        ):
            assert abs(value - value.clip(low, high))[counts].max() < 1e-6


@pytest.mark.parametrize(("name", "optimum"), [("case5_pjm", 17551.90), ("case14_ieee__sad", 2776.79)])
def test_the_bound_of_an_opf_stops_at_the_optimum_that_the_search_may_not_take(name, optimum):
    class Dear(pf.OPF):
        def define(self, model):
            super().define(model)
            if self.formulation.kind == "exact":
                model.restrict("dear", self.formulation.cost(model) >= 1.001 * optimum)

    found = certified(Dear, pglib(name), gap=1e-6, work_limit=0.6)
    assert 0.94 * optimum < found.lower_bound <= optimum < found.objective


@pytest.mark.parametrize("seed", range(4))
def test_branching_on_the_one_action_agrees_with_enumeration(seed, monkeypatch):
    grid, calls, original = random_case(seed), [], bounding.action_by_action
    monkeypatch.setattr(bounding, "action_by_action", lambda *given: calls.append(1) or original(*given))
    best = cheapest(enumerated(grid, pf.ACPolar(), most=1))
    found = certified(pf.OTS, grid, max_open=1, gap=1e-4)
    assert calls
    assert (found.status, found.objective) == ("optimal", pytest.approx(best, rel=1e-4))
    assert found.lower_bound <= best * (1 + 1e-7)


@pytest.mark.parametrize("seed", [2, 9])
def test_the_bound_covers_the_one_action_that_the_search_has_missed(seed):
    """The plan may open nothing, and the bound must still hold for every opening."""

    class Timid(pf.OTS):
        def define(self, model):
            super().define(model)
            model.restrict("timid", model.z == 1)

    grid = random_case(seed)
    best = cheapest(enumerated(grid, pf.ACPolar(), most=1))
    found = certified(Timid, grid, max_open=1, gap=1e-4, work_limit=0.8)
    assert best < 0.9 * found.objective
    assert 0.99 * best < found.lower_bound <= best * (1 + 1e-7)
