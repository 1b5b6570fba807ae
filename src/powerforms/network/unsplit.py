"""Undo `with_couplers`: the grid as it was before any station got a second busbar."""

import attrs
import numpy as np

from powerforms.basics.arrays import labels, reduce_by
from powerforms.network.data import Network


def without_couplers(network: Network) -> Network:
    """Merge each station's busbars again, and drop its coupler and selectors.

    The tables are those of the grid as given. `given` keeps what the busbars have added to it.
    """
    if not (busbars := network.given.busbars):
        return network
    branches, parent = network.branches, np.arange(len(network.buses))
    for each in busbars:
        parent[np.r_[branches.to_bus[each.coupler], branches.from_bus[each.selectors[0]]]] = each.station.at
    count, lines = int(parent.max()) + 1, min(each.coupler for each in busbars)

    ids = network.buses.id[:count].copy()
    positions = dict(zip(network.listing.id.tolist(), np.r_[parent, -1][network.listing.position], strict=True))
    for each in busbars:
        if each.renaming:  # the listing has the ids from after the split
            ids[each.station.at] = next(iter(each.station.nodes))
            positions |= dict.fromkeys(each.station.nodes, each.station.at)
    sums = {name: reduce_by(np.add, parent, getattr(network.buses, name), count, 0) for name in ("load", "shunt")}
    listing = type(network.listing)(
        labels(positions), np.array([*positions.values()]), np.full(len(positions), complex(np.nan, np.nan))
    )
    branches = attrs.evolve(branches, from_bus=parent[branches.from_bus], to_bus=parent[branches.to_bus])
    return attrs.evolve(
        network,
        buses=attrs.evolve(network.buses.rows(np.arange(count)), id=ids, **sums),
        branches=branches.rows(np.arange(lines)),
        generators=attrs.evolve(network.generators, bus=parent[network.generators.bus]),
        listing=listing,
        given=attrs.evolve(network.given, busbars=None),
    )
