"""The bound of `certify` without its search, and small random grids on which enumeration knows the optimum.

A search that finds the optimum first hides a wrong bound, since nothing dearer is looked at. Given a plan that is a
little too dear, a bound that cuts off the optimum rises above it.
"""

import itertools
from types import SimpleNamespace

import attrs
import networkx as nx
import numpy as np
from grids import case

import powerforms as pf
from powerforms.engine.bounding.bounding import Bounding
from powerforms.engine.bounding.choice import relaxation_for
from powerforms.engine.secure import with_baseline
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock

TOO_DEAR = 1e-3


def bound_alone(problem, optimum, batches=40, formulation=None):
    """What is proven after so many batches of solves, given a plan that costs 0.1% more than the optimum."""
    plan = SimpleNamespace(value=optimum + TOO_DEAR * abs(optimum), binding=())
    search = SimpleNamespace(best=plan, started=True, suggest=lambda *_, **__: None)
    spec, clock = ModelSpec(problem), Clock(600)
    model = spec.build()
    spec = with_baseline(spec, model, clock)
    bounding = Bounding(relaxation_for(spec, model, formulation), search, clock, 0.0, 1)
    steps, replies = bounding.steps(), None
    with np.errstate(all="ignore"):
        for _ in range(batches):
            try:
                replies = [function(*arguments) for function, *arguments in steps.send(replies)]
            except StopIteration:
                break
    return bounding.bound


def assert_true_bound(problem, optimum, **options):
    bound = bound_alone(problem, optimum, **options)
    assert bound <= optimum + 2e-5 * abs(optimum)
    return bound


def random_grid(seed, spare=False, one_ended=False, switch=False):
    """Four buses on a ring with a chord or a parallel circuit, whose ratings bind.

    `spare` takes the last line out of service. `one_ended` makes two lines cables that stay energised from one end
    when opened, one of them with a rating near its charging. `switch` puts a fifth bus behind a switch.
    """
    random = np.random.default_rng(seed)
    ends = [(1, 2), (2, 3), (3, 4), (4, 1), [(1, 3), (2, 1), (4, 2)][random.integers(3)]]
    loads, units = [*random.uniform(10, 60, 4)], [(1, 400, 10), (3, 200, 40), (4, 100, 60)]
    if switch:
        ends[1], loads = (5, 3), [*loads, random.uniform(0, 30)]
        units += [(5, random.uniform(10, 200), 20)] * int(random.random() < 0.5)
    angle = random.choice([360, 30, 10])
    grid = case(loads, units, [(i, j, random.uniform(0.05, 0.3), random.uniform(25, 130), angle) for i, j in ends])
    grid["gencost"][:, 4] = random.uniform(0, 0.05, len(units)) * random.integers(2)
    grid["branch"][2, 8:10] = random.uniform(0.96, 1.04), random.uniform(-4, 4)
    grid["branch"][4, 10] = not spare
    cables = random.choice(4, 2, replace=False) if one_ended else []
    for cable in cables:
        grid["branch"][cable, 4] = random.uniform(0.1, 0.4)
    if one_ended:
        grid["branch"][cables[0], 5] = 100 * grid["branch"][cables[0], 4] * random.uniform(0.8, 1.4)
    if switch:
        grid["switch"] = np.array([[2, 5, 0, 0, 1, random.choice([0, 15, 60]), 1]], float)
    network = pf.load(grid)
    lines, idle = network.branches, {}
    for row in cables:
        mutual = lines.y_ft[row] * lines.y_tf[row]
        sides = (lines.y_ff[row] - mutual / lines.y_tt[row], 0j), (0j, lines.y_tt[row] - mutual / lines.y_ff[row])
        idle[lines.id[row]] = sides[random.integers(2)]
    lines = attrs.evolve(lines, limits_current=random.random(len(lines)) < 0.4)
    return attrs.evolve(network, branches=lines, given=attrs.evolve(network.given, idle=idle))


def graph_of(network, closed):
    graph = nx.MultiGraph(np.c_[network.branches.from_bus, network.branches.to_bus][closed].tolist())
    graph.add_nodes_from(range(len(network.buses)))
    return graph


def statuses(network, shape=nx.is_connected):
    """Every status whose graph has the shape."""
    every = map(np.array, itertools.product([True, False], repeat=len(network.branches)))
    return [closed for closed in every if shape(graph_of(network, closed))]


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Held(pf.OPF):
    """The dispatch on one topology."""

    closed: np.ndarray

    def define(self, model):
        self.formulation.add_power_flow(model, 1.0 * self.closed)
        model.minimize(self.formulation.cost(model))


def costs_of(network, topologies, **options):
    """The cost of a verified AC point on each topology, or infinity."""
    found = (Held(network, closed=closed, **options).solve(workers=1) for closed in topologies)
    return np.array([each.objective if each.ac_feasible else np.inf for each in found])
