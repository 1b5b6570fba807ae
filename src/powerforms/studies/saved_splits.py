"""Take up the plan of an earlier result in a problem whose buses may be split."""

import attrs
import pandas as pd

from powerforms.basics.files import PathLike
from powerforms.engine.heuristics.splits.plans import SplitModels, SplitPlan
from powerforms.errors import InputError
from powerforms.network.busbars import assignments_of
from powerforms.results.actions import splits_in
from powerforms.results.columns import table
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock
from powerforms.studies.saved_plan import plan_from


def split_plan_from(
    models: SplitModels, start: Solution | PathLike, clock: Clock, notes: list[str]
) -> SplitPlan | None:
    """Each of its splits becomes an open coupler."""
    solution = start if isinstance(start, Solution) else Solution.load(start)
    splits = splits_in(solution)
    chosen = {station.at: moved for station, moved in assignments_of(models.spec.problem.network, splits)}
    if chosen.keys() - models.stations.keys():
        raise InputError("the saved result splits a bus that this problem does not allow to be split")
    network = models.network(chosen)
    couplers = [network.branches.id[each.coupler] for each in network.given.busbars]
    rows = {}  # by position: the row of the result that has each busbar's voltage
    for split, each in zip(splits, network.given.busbars, strict=True):
        rows[network.branches.from_bus[each.coupler]] = split.bus
        rows[network.branches.to_bus[each.coupler]] = split.new_bus
    ids = network.listing.id.tolist()
    bus = solution.bus.reindex([rows.get(at, label) for label, at in zip(ids, network.listing.position, strict=True)])
    opened = table("branch", couplers, [[False] * len(couplers), *[[0.0] * len(couplers)] * 5])
    restated = attrs.evolve(
        solution,
        bus=bus.set_axis(pd.Index(ids, name="id")) if splits else solution.bus,
        branch=pd.concat([solution.branch, opened]) if couplers else solution.branch,
        open_branches=[*solution.open_branches, *couplers],
        splits=table("splits"),
    )
    plan = plan_from(models.on(network), restated, clock, notes)
    return SplitPlan.of(plan, network) if plan else None
