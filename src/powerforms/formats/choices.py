"""The network that a result belongs to."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import pandas as pd

from powerforms.errors import InputError
from powerforms.network.actions import Split
from powerforms.network.busbars import assignments_of, with_splits
from powerforms.network.choices import closable_ids, with_choices
from powerforms.network.data import Network
from powerforms.network.edits import with_status
from powerforms.network.given import Id
from powerforms.network.periods import with_period
from powerforms.network.stations import Station, Stations
from powerforms.results.actions import splits_in
from powerforms.results.solution import Solution
from powerforms.results.taps import at_taps_of

_MOST_GUESSES = 256  # of which idle loads and shunts counted as feeders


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
    splits, varying = splits_in(solution), list(solution.loads.index)
    if network.given.switchgear is None:
        return with_splits(network, splits, varying=varying)
    for guess in itertools.islice(_guesses_of_varying(network, splits, varying), _MOST_GUESSES):
        with contextlib.suppress(InputError):
            if _lists_buses_of(renamed := with_splits(network, splits, varying=guess), solution):
                return renamed
    try:
        return with_splits(network, splits, rename=False)
    except InputError:  # it is no result of an earlier release either
        return with_splits(network, splits, varying=varying)


def _guesses_of_varying(network: Network, splits: Sequence[Split], loads: list[Id]) -> Iterator[list[Id]]:
    """Yield the sets of loads and shunts that may have counted as feeders when the plan was made, the likeliest first.

    An element that draws nothing now had a say in which switches to operate if it draws power in another period, or
    was free to switch. The tables of one period do not show that. `loads` are those that the period sets.
    """
    yield loads
    assert network.given.switchgear is not None
    terminals = network.given.switchgear.terminals
    everything = [*loads, *(each.id for each in terminals if each.kind == "shunts")]
    yield everything
    with_idle, idle = Stations(network, everything), list[Id]()
    for station, _ in assignments_of(network, splits):
        if isinstance(whole := with_idle.at(station.at), Station):
            counted = {each.id for feeder in station.feeders for each in feeder.terminals}
            idle += [each.id for feeder in whole.feeders for each in feeder.terminals if each.id not in counted]
    for size in range(len(idle)):
        yield from map(list, itertools.combinations(idle, size))


def _lists_buses_of(network: Network, solution: Solution) -> bool:
    """Return whether the result has the network's bus ids, with one voltage for all ids of a bus.

    Earlier releases kept the ids from before a split, also where the source changes them.
    """
    position = pd.Series(network.listing.position, network.listing.id)
    if set(position.index) != set(solution.bus.index):
        return False
    voltages = solution.bus[["vm_pu", "va_degree"]].groupby(position[position >= 0]).nunique(dropna=False)
    return bool((voltages == 1).all(axis=None))
