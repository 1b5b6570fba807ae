"""Take up the plan of an earlier result in a problem whose buses may be split."""

import attrs
import pandas as pd

from powerforms.basics.files import PathLike
from powerforms.errors import InputError
from powerforms.network.busbars import assignments_of
from powerforms.results.actions import splits_in
from powerforms.results.columns import table
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock
from powerforms.search.split_plans import SplitModels, SplitPlan
from powerforms.studies.saved_plan import plan_from


def split_plan_from(models: SplitModels, start: Solution | PathLike, clock: Clock) -> SplitPlan | None:
    """Each of its splits becomes an open coupler."""
    solution = start if isinstance(start, Solution) else Solution.load(start)
    splits = splits_in(solution)
    chosen = {station.at: moved for station, moved in assignments_of(models.recipe.problem.network, splits)}
    if chosen.keys() - models.stations.keys():
        raise InputError("the saved result splits a bus that this problem does not allow to be split")
    network = models.network(chosen)
    couplers = [network.branches.id[each.coupler] for each in network.given.busbars]
    renamed = {split.new_bus: each.buses[1] for split, each in zip(splits, network.given.busbars, strict=True)}
    opened = table("branch", couplers, [[False] * len(couplers), *[[0.0] * len(couplers)] * 5])
    restated = attrs.evolve(
        solution,
        bus=solution.bus.rename(index=renamed),
        branch=pd.concat([solution.branch, opened]) if couplers else solution.branch,
        open_branches=[*solution.open_branches, *couplers],
        splits=table("splits"),
    )
    plan = plan_from(models.on(network), restated, clock)
    return SplitPlan.of(plan, network) if plan else None
