"""What the bound assumes of every radial topology, against power flows on feeders that also feed back."""

import copy
import functools
import itertools

import networkx as nx
import numpy as np
import pytest
from bound_alone import assert_true_bound
from grids import case
from pypower.api import ppoption, runpf

import powerforms as pf
from powerforms.formulations.feeding import Arcs, voltage_ceiling
from powerforms.formulations.radial import RadialBranchFlow

ENDS = [(1, 2), (2, 3), (3, 4), (4, 5), (2, 6), (6, 7), (5, 8), (7, 4), (6, 3)]  # the last two are ties


def feeder(seed):
    """With negative loads, a capacitor, charging and a transformer off its nominal ratio. Only bus 1 has a unit."""
    random = np.random.default_rng(seed)
    ends = [pair[:: random.choice([1, -1])] for pair in ENDS]
    lines = [(i, j, random.uniform(0.02, 0.12), 0, 360) for i, j in ends]
    grid = case([0, *random.uniform(-12, 15, 7)], [(1, 200, 10)], lines)
    grid["gen"][0, 9], grid["bus"][0, 11:13], grid["bus"][1:, 11:13] = -200, 1, (1.2, 0.8)
    grid["bus"][random.integers(1, 8), 5] = 8
    grid["branch"][:, 2] *= 8
    grid["branch"][random.integers(9), 8], grid["branch"][-2:, 10] = random.uniform(0.96, 1.04), 0
    return grid


@functools.cache
def flows(seed):
    """Return the power flow of every spanning tree of the feeder."""
    grid, solved = feeder(seed), []
    for opened in itertools.combinations(range(len(ENDS)), 2):
        tree = copy.deepcopy(grid)
        tree["branch"][:, 10] = [row not in opened for row in range(len(ENDS))]
        graph = nx.Graph(tree["branch"][tree["branch"][:, 10] > 0, :2].tolist())
        if len(graph) == 8 and nx.is_tree(graph):
            solved.append(runpf(tree, ppoption(VERBOSE=0, OUT_ALL=0))[0])
    return solved


@pytest.mark.parametrize("seed", range(6))
def test_no_tree_rises_above_the_voltage_ceiling(seed):
    grid = feeder(seed)
    model = pf.OTS(grid, RadialBranchFlow(), radial=True).build()
    ceiling = np.sqrt(voltage_ceiling(model, Arcs.of(model.network)))
    highest = np.max([flow["bus"][:, 7] for flow in flows(seed)], axis=0)
    assert (highest <= ceiling + 1e-9).all()
    assert (ceiling - highest).mean() < (1.2 - highest).mean() / 2  # far under the limit as given


@pytest.mark.parametrize("seed", range(2))
def test_the_bound_on_the_losses_of_a_feeder_with_generation_holds_and_closes(seed):
    grid = feeder(seed)
    least = min(flow["gen"][0, 1] - flow["bus"][:, 2].sum() for flow in flows(seed))
    assert assert_true_bound(pf.OTS(grid, radial=True, objective="losses"), least, batches=10) > 0.98 * least
