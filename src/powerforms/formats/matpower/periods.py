"""Set one period of a result in MATPOWER's tables, besides its loads."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formats.matpower.columns import COLUMNS
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.results.solution import Solution


def set_period(tables: dict[str, Array], network: Network, solution: Solution) -> None:
    """Write a period's generator limits, prices and statuses, its length, and the energy stored at its start."""
    gen = COLUMNS["gen"].index
    for label, least, most, price in solution.offers.itertuples():
        if isinstance(label, int):
            for column, limit in (("PMIN", least), ("PMAX", most)):
                if not np.isnan(limit):
                    tables["gen"][label - 1, gen(column)] = limit
            if not np.isnan(price):
                _set_price(tables, label - 1, price)
    tables["gen"][[int(label) - 1 for label in solution.units_off if isinstance(label, int)], gen("GEN_STATUS")] = 0
    for label, energy in solution.storage.start_mwh[~solution.storage.index.duplicated()].items():
        row = tables["storage"][int(str(label).split(":")[1]) - 1]
        row[COLUMNS["storage"].index("ENERGY")] = np.clip(energy, 0, row[COLUMNS["storage"].index("ENERGY_RATING")])
    for store in _stopped_stores(network, solution):
        tables["storage"][int(store.split(":")[1]) - 1, COLUMNS["storage"].index("STATUS")] = 0
    if len(solution.storage) and len(solution.periods):
        tables["time_elapsed"] = np.array([[solution.periods.hours.iloc[0]]], float)


def without_stopped(network: Network, solution: Solution) -> Network:
    """Return the network without the generators that the plan switches off.

    The result serves only to compare limits with the written case, in which these units are out of service.
    """
    stopped = {label for label in solution.units_off if isinstance(label, int)} | _stopped_stores(network, solution)
    return attrs.evolve(network, generators=network.generators.rows(~among(stopped, network.generators.id)))


def _stopped_stores(network: Network, solution: Solution) -> set[str]:
    """Return the stores that are off and could not idle in service, because their reactive range leaves out zero."""
    stores = network.given.storage
    return {
        str(label)
        for label in solution.units_off
        if label in stores and not stores[label].q_min <= 0 <= stores[label].q_max
    }


def _set_price(tables: dict[str, Array], row: int, price: float) -> None:
    """Give a generator a linear cost at this price. If the case has no costs, the others get a price of 1."""
    costs = tables.get("gencost", np.tile([2.0, 0, 0, 2, 1, 0], (len(tables["gen"]), 1)))
    costs = tables["gencost"] = np.pad(costs, ((0, 0), (0, max(6 - costs.shape[1], 0))))
    costs[row, 0], costs[row, 3:] = 2, 0
    costs[row, 3:5] = 2, price
