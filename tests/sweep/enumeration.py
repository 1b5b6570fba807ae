"""The cheapest plan that solving every allowed topology finds. No bound and no search over topologies takes part."""

import itertools

import numpy as np

from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.heuristics.trials import Trials
from powerforms.engine.routing import search_space
from powerforms.engine.splitting import SplitSpace
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.solvers.program import Tuning


def enumerated_optimum(problem):
    """Infinite if no topology has a plan. All periods share the topology, and heuristic restrictions are left out."""
    space = search_space(ModelSpec(problem, restricted=False), Tuning(), Clock())
    costs = [_cheapest(space.spec)]
    if isinstance(space, SplitSpace):
        (station,) = space.models.stations.values()
        for moved in station.assignments(np.random.default_rng(0)).tolist():
            if station.allows(moved):
                costs.append(_cheapest(space.models.spec_with({station.at: tuple(moved)}), last_is_open=True))
    return min(costs)


def _cheapest(spec, last_is_open=False):
    """The last branch is the coupler, if there is one."""
    ac = compile_ac(spec)
    switching, costs = ac.switching, [np.inf]
    first = switching.parts[0].branches
    status, free = switching.start[first].copy(), ~switching.fixed[first]
    for choice in itertools.product([True, False], repeat=free.sum()):
        status[free] = choice
        closed = np.tile(status, len(switching.parts))
        if (last_is_open and status[-1]) or not switching.allows(closed):
            continue
        if plan := ac.plan(Trials(ac).solve(closed).result):
            costs.append(plan.value)
    return min(costs)
