"""Why a grid has no secure dispatch: the outages, and the limits that they break even at best."""

import numpy as np
import pandas as pd

from powerforms.errors import some
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.model import Model
from powerforms.modelling.recipe import Recipe
from powerforms.results.solution import table
from powerforms.runtime.clock import Clock
from powerforms.search.ac_model import ACModel
from powerforms.search.secure_model import SecureACModel, compile_ac
from powerforms.security.criterion import Criterion


def insecurities(recipe: Recipe, model: Model, clock: Clock) -> tuple[pd.DataFrame, list[str]]:
    """For the topology as given, at the dispatch that exceeds the limits after outages least. Also notes."""
    if not model.declared.security.limits_flows:
        return table("violations"), []
    ac = compile_ac(recipe.varied(formulation=ACPolar(), bounds=None, restricted=False))
    assert isinstance(ac, SecureACModel)
    ac.clock = clock
    insecure = ACModel.solve(ac, ac.nonlinear.start[ac.integers])
    broken = ac.broken_limits(ac.least_insecure(insecure, np.inf, "thorough"))
    if not broken:
        return table("violations"), []
    ids, *columns = zip(*(_row(ac.criterion, *found) for found in broken), strict=True)
    outages = list(dict.fromkeys(outage for outage, _, _ in broken))
    lost = some(ac.criterion.network.branches.id[outages], 5)
    note = f"The grid has a dispatch, but none was found that survives every outage. The nearest fails on: {lost}."
    if model.declared.security.level == "strict":
        note += ' The security level "no-worse" asks only that a plan be as safe as the grid is now.'
    return table("violations", ids, columns), [note]


def _row(criterion: Criterion, outage: int, limit: int, excess: float) -> tuple:
    network = criterion.network
    branches, buses, after = (
        network.branches,
        network.buses,
        f"after the outage of branch {network.branches.id[outage]}",
    )
    if limit < 0:
        return branches.id[outage], "branch", "its outage has no power flow", np.nan, np.nan, ""
    value = criterion.limits(np.array([outage]))[limit, 0]
    if limit < len(branches):
        rating = network.base_mva * criterion.ratings[:, limit].min()
        return branches.id[limit], "branch", f"rating {after}", value * rating, (value + excess) * rating, "MVA"
    low, bus = divmod(limit - len(branches), len(buses))
    return (
        buses.id[bus],
        "bus",
        f"{'least' if low else 'greatest'} voltage {after}",
        abs(value),
        abs(value + excess),
        "pu",
    )
