"""Edits of a network. Each returns a new one, and leaves the source as it is."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.network.shapes import Connected


def with_status(network: Network, closed: Array, usable: Array | None = None) -> Network:
    """With these branches closed as given, and the others open.

    The islands that the `usable` branches leave, by default the closed ones, each get a reference angle and an anchor.
    """
    buses, branches, given = network.buses, network.branches, network.given
    usable, before = closed if usable is None else usable, network.closed_as_given
    if (closed != before).any():
        closings = set(branches.id[closed])
        spare = (*(label for label in given.out_of_service if label not in closings), *branches.id[before & ~closed])
        given = attrs.evolve(given, open=frozenset(branches.id[~closed]), out_of_service=spare)
    if not Connected(network).holds(usable):
        ends, fixed = (branches.from_bus[usable], branches.to_bus[usable]), ~np.isnan(buses.va_fixed)
        island, roots = graph.rooted_islands(*ends, fixed)
        new = roots[~np.isin(island[roots], island[among(given.anchors, buses.id)])]
        given = attrs.evolve(given, anchors=given.anchors | frozenset(buses.id[new]))
        unheld = np.isin(np.arange(len(buses)), new) & ~fixed
        buses = attrs.evolve(buses, va_fixed=np.where(unheld, buses.va_start, buses.va_fixed))
    return network if given is network.given else attrs.evolve(network, buses=buses, given=given)
