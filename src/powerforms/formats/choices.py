"""The network that a result belongs to."""

import pandas as pd

from powerforms.errors import InputError
from powerforms.network.busbars import with_splits
from powerforms.network.choices import closable_ids, with_choices
from powerforms.network.data import Network
from powerforms.network.edits import with_status
from powerforms.network.periods import with_period
from powerforms.results.actions import splits_in
from powerforms.results.solution import Solution
from powerforms.results.taps import at_taps_of


def as_solved(network: Network, solution: Solution) -> Network:
    """Return the network with the branches that the solution chose from, and with its period, taps and splits."""
    table, opened, present = solution.branch, set(solution.open_branches), set(network.branches.id)
    fixed = {label: bool(table.closed[label]) for label in solution.fixed_branches}
    opened |= {label for label, closed in fixed.items() if not closed}
    left_open = [label for label, closed in table.closed.items() if not closed and label not in opened]
    closings = [*solution.closed_branches, *(label for label, closed in fixed.items() if closed)]
    try:
        closable = closable_ids(network, [*left_open, *closings])
    except InputError as error:
        raise InputError(f"the result for {solution.case} does not fit: {error}") from None
    couplers = [label for label in table.index if label in opened or label not in present]
    network = with_period(with_choices(network, closable, couplers), solution.loads, solution.offers)
    network = with_status(network, network.closed_as_given ^ network.branch_mask(fixed)) if fixed else network
    network = at_taps_of(network, solution)
    if not len(solution.splits):
        return network
    return _with_splits_of(network, solution)


def _with_splits_of(network: Network, solution: Solution) -> Network:
    """Return the network with the result's splits, and with its buses listed as the result lists them."""
    splits = splits_in(solution)
    renamed = with_splits(network, splits)
    if network.given.switchgear is None or _lists_buses_of(renamed, solution):
        return renamed
    try:
        return with_splits(network, splits, rename=False)
    except InputError:  # it is no result of an earlier release either
        return renamed


def _lists_buses_of(network: Network, solution: Solution) -> bool:
    """Return whether the result has the network's bus ids, with one voltage for all ids of a bus.

    Earlier releases kept the ids from before a split, also where the source changes them.
    """
    position = pd.Series(network.listing.position, network.listing.id)
    if set(position.index) != set(solution.bus.index):
        return False
    voltages = solution.bus[["vm_pu", "va_degree"]].groupby(position[position >= 0]).nunique(dropna=False)
    return bool((voltages == 1).all(axis=None))
