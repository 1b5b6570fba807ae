"""Make ready a network that has taken in branches which may close."""

import attrs
import numpy as np

from powerforms.errors import InputError, some
from powerforms.network import graph
from powerforms.network.assemble import complete
from powerforms.network.data import Network
from powerforms.network.given import among


def check_unchanged(network: Network, as_read: Network) -> None:
    """Before a source is read again with more branches. Only a change by `with_load` can be made again then."""
    if as_read.with_load(network.given.load_factor).fingerprint() != network.fingerprint():
        raise InputError(f"{network.name} has changed since it was read: make the change in its source, and load that")


def anchored(network: Network, radial: bool) -> Network:
    """Settle which buses keep their angle, and which may each have an island.

    The grid's sources do both. An island without one may stay apart too, unless the grid must be radial, or the
    source's own power flow would leave its load unserved.
    """
    buses, branches, given, generators = network.buses, network.branches, network.given, network.generators
    closed = network.closed_as_given
    angle = np.where(among(given.references, buses.id), buses.va_fixed, np.nan)
    for unit in np.flatnonzero(among(given.slacks, generators.id)):
        angle[generators.bus[unit]] = (given.slacks or {})[generators.id[unit]]
    sources = ~np.isnan(angle)
    island, roots = graph.rooted_islands(branches.from_bus[closed], branches.to_bus[closed], sources)
    whole, _ = graph.rooted_islands(branches.from_bus, branches.to_bus, sources)
    anchors = np.isin(np.arange(len(buses)), roots)
    if radial:
        if len(unfed := buses.id[~np.isin(whole, whole[sources])]):
            raise InputError(f"{network.name} cannot be made radial: no branch leads from a source to {some(unfed)}")
        anchors = sources
    elif given.slacks:
        busy = np.r_[np.flatnonzero(buses.load != 0), generators.bus]
        anchors &= sources | ~np.isin(island, island[busy])
        angle[~anchors] = np.nan
    if not radial and len(roots) == whole.max() + 1:  # no closing joins two islands
        anchors[:] = False
    wide = branches.angle_assumed & (abs(branches.angle_max - branches.angle_min - np.pi) < 1e-9)
    wide &= abs(branches.angle_min + np.pi / 2 - branches.shift) < 1e-9
    draft = attrs.evolve(
        network,
        buses=attrs.evolve(buses, va_fixed=angle if anchors.any() else buses.va_fixed),
        branches=attrs.evolve(
            branches,
            angle_min=np.where(wide, -np.inf, branches.angle_min),
            angle_max=np.where(wide, np.inf, branches.angle_max),
        ),
        given=attrs.evolve(given, anchors=frozenset(buses.id[anchors]), radial=radial),
    )
    return complete(draft)
