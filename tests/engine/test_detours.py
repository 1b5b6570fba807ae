"""With few actions, the angle across an open branch is limited by the detour that the other actions leave."""

import itertools

import attrs
import networkx as nx
import numpy as np
import pytest
from bound_alone import graph_of
from grids import case
from lifted_points import violated_group

import powerforms as pf
from powerforms.engine.bounding import detours
from powerforms.engine.bounding.choice import relaxation_for
from powerforms.engine.bounding.detours import with_detour_limits
from powerforms.engine.bounding.settings import BOUND
from powerforms.formulations.arctangent import ArctangentSDP
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.studies.sampling import sample


def limits_of(problem, regions=None, seconds=None, **known):
    spec = ModelSpec(problem)
    relaxation = relaxation_for(spec, spec.build())
    few, bounds = relaxation.few_actions, attrs.evolve(relaxation.widest, **known)
    regions = regions or [(few.free_groups(bounds), int(few.switching.most_actions))]
    return with_detour_limits(bounds, few, regions, Clock(seconds))


def ring(**options):
    grid = case([10] * 4, [(1, 100, 10)], [(i, i % 4 + 1, 0.1, 0, 10 * i) for i in range(1, 5)])
    return pf.OTS(grid, **options)


@pytest.mark.parametrize("seed", range(4))
def test_the_limits_are_the_longest_detours_over_all_topologies(seed):
    random = np.random.default_rng(seed)
    ends = [(i, i % 6 + 1) for i in range(1, 7)] + [random.choice(6, 2, replace=False) + 1 for _ in range(4)]
    grid = case([10] * 6, [(1, 100, 10)], [(i, j, 0.1, 0, 30) for i, j in ends])
    grid["branch"][:, 11:13] = random.uniform(2, 30, (10, 2)) * [-1, 1]
    region, counts = random.permutation(10) % 2, (2, 1)
    problem = pf.OTS(grid, max_open=3)
    found = limits_of(problem, [(np.flatnonzero(region == at), count) for at, count in enumerate(counts)])
    branches, longest = problem.network.branches, np.full((2, 10), -np.inf)
    for opened in (rows for size in (1, 2, 3) for rows in itertools.combinations(range(10), size)):
        closed = ~np.isin(np.arange(10), opened)
        if (np.bincount(region[~closed], minlength=2) > counts).any():
            continue
        if nx.is_connected(graph_of(problem.network, closed)):
            arcs = nx.MultiDiGraph()
            for i, j, low, high in np.c_[branches.from_bus, branches.to_bus, found.angle_min, found.angle_max][closed]:
                arcs.add_weighted_edges_from([(i, j, high), (j, i, -low)])
            for at in opened:
                i, j = branches.from_bus[at], branches.to_bus[at]
                lengths = nx.dijkstra_path_length(arcs, j, i), nx.dijkstra_path_length(arcs, i, j)
                longest[:, at] = np.maximum(longest[:, at], lengths)
    assert np.array([-found.open_min, found.open_max]) == pytest.approx(longest)


def test_a_second_opening_that_would_split_the_grid_does_not_count():
    assert np.degrees(limits_of(ring(max_open=2)).open_max) == pytest.approx([90, 80, 70, 60])


@pytest.mark.parametrize(("settings", "seconds"), [({"detour_paths": 3}, None), ({"detour_actions": 1}, None), ({}, 0)])
def test_there_is_no_limit_where_it_would_take_too_long_to_find(settings, seconds, monkeypatch):
    monkeypatch.setattr(detours, "BOUND", attrs.evolve(BOUND, **settings))
    found = limits_of(ring(max_open=2), seconds=seconds)
    assert (found.open_min == -np.inf).all()
    assert (found.open_max == np.inf).all()


@pytest.mark.parametrize(("actions", "limited"), [(2, True), (3, False)])
def test_a_spare_lets_the_ring_fall_in_two_only_if_an_action_is_left_to_close_it(actions, limited):
    grid = case([10] * 4, [(1, 100, 10)], [(i, j, 0.1, 0, 10) for i, j in [(1, 2), (2, 3), (3, 4), (4, 1), (1, 3)]])
    grid["branch"][4, 10] = 0
    found = limits_of(pf.OTS(grid, closable="all", max_actions=actions))
    assert np.degrees(found.open_max[:4]) == pytest.approx([30 if limited else np.inf] * 4)


def test_the_limits_keep_every_ac_point_and_cut_off_one_beyond():
    """The closed branches are held at the point's own angles, so that the limits are as tight as they can be."""
    random, cut_off = np.random.default_rng(0), 0
    for _ in range(12):
        network, point = sample(random, switching=True)
        if not 0 < (count := int((~point.closed).sum())) <= BOUND.detour_actions:
            continue
        branches, problem = network.branches, pf.OTS(network, max_open=count)
        angle = point.va[branches.from_bus] - point.va[branches.to_bus]
        low = np.where(point.closed, angle - 1e-6, branches.angle_min)
        high = np.where(point.closed, angle + 1e-6, branches.angle_max)
        regions = [(np.flatnonzero(~point.closed), count)]
        bounds = limits_of(problem, regions, angle_min=low, angle_max=high, closed=point.closed)
        assert np.isfinite(bounds.open_max[~point.closed]).all()
        problem = attrs.evolve(problem, formulation=ArctangentSDP())
        assert violated_group(attrs.evolve(problem, bounds=bounds), point) is None
        beyond = attrs.evolve(bounds, open_min=angle + 0.01)
        cut_off += violated_group(attrs.evolve(problem, bounds=beyond), point) is not None
    assert cut_off >= 2
