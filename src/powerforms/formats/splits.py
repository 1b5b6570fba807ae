"""Once a plan's splits are made in its source, what is left is a plan without splits on the grid as that is then."""

import attrs
import numpy as np
import pandas as pd

from powerforms.formats.choices import as_solved
from powerforms.network.data import Network
from powerforms.results.columns import table
from powerforms.results.solution import Solution
from powerforms.results.tables import balanced_point, injections_of, point_of, tables_in_order


def checked_splits(network: Network, solution: Solution) -> Network:
    """Return the network that a result belongs to. Refuse a result that is no power flow of it."""
    balanced_point(solved := as_solved(network, solution), solution)
    return solved


def after_splits(solution: Solution, solved: Network, read_again: Network) -> Solution:
    """Return the rest of a plan on the network that was read again once its splits had been made.

    A source may number its buses anew, so each bus is known by the branches that end at it.
    """
    rest = attrs.evolve(solution, splits=table("splits"), actions=solution.actions[solution.actions.action != "split"])
    network, old = as_solved(read_again, rest), solved.listing.position
    by_position = tables_in_order(solved, solution).bus.set_axis(old)[old >= 0].groupby(level=0).first()
    rows = pd.Index(solved.branches.id, dtype=object).get_indexer(network.branches.id)
    position = np.full(len(network.buses) + 1, -1)
    for end in ("from_bus", "to_bus"):
        position[getattr(network.branches, end)[rows >= 0]] = getattr(solved.branches, end)[rows[rows >= 0]]
    bus = by_position.reindex(position[network.listing.position])
    rest = attrs.evolve(rest, bus=bus.set_axis(pd.Index(network.listing.id.tolist(), name="id")))
    if solution.injections.empty:
        return rest
    point = point_of(solved, solution)
    extra = np.append(point.extra, 0)[position[:-1]]
    return attrs.evolve(rest, injections=injections_of(network, attrs.evolve(point, extra=extra)))
