"""Take into a network the branches that it was read without: those out of service, and switches between buses."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.network import graph
from powerforms.network.assemble import complete
from powerforms.network.data import Network
from powerforms.network.fingerprint import ordered_fingerprint
from powerforms.network.given import Id, among
from powerforms.network.shapes import Radial


@attrs.frozen
class Choices:
    """The switching decisions that a problem allows, in the form of the options of `OTS`."""

    closable: Any = None  # ids, or "all". None is none, or all in a radial grid
    switchable: Any = None  # ids, or "switches"
    radial: bool = False

    def closable_in(self, network: Network) -> list[Id]:
        """Return the ids of the branches that these choices allow a plan to close."""
        wanted = "all" if self.radial and self.closable is None else self.closable
        return closable_ids(network, wanted, self.switchable, reviving=self.radial)


def taken_in(network: Network, choices: Sequence[Choices]) -> Network:
    """Return the network with every branch that any of the choices needs, or the same object if it lacks none."""
    closable = [label for each in choices for label in each.closable_in(network)]
    named = [label for each in choices if not isinstance(each.switchable, str) for label in each.switchable or ()]
    return with_choices(network, closable, named, any(each.radial for each in choices))


def closable_ids(network: Network, closable: Any, switchable: Any = None, reviving: bool = False) -> list[Id]:
    """Return the ids of the named closable branches, or for "all" those of the branches out of service.

    With `reviving`, "all" includes the branches that lead to buses which are now left out.
    """
    given = network.given
    if isinstance(closable, str) and closable == "all":
        allowed = [label for label in given.out_of_service if reviving or label not in given.reviving]
        return [label for label in allowed if switchable != "switches" or label in given.with_switch]
    known = {
        str(label).strip(): label
        for label in (*given.out_of_service, *given.construction_cost, *given.open_couplers, *given.open)
    }
    if unknown := [label for label in closable or () if str(label).strip() not in known]:
        raise InputError(f"{network.name} has no branch {some(unknown)} that is out of service and could be closed")
    return [known[str(label).strip()] for label in closable or ()]


def with_choices(network: Network, closable: Iterable[Id], switchable: Any = None, radial: bool = False) -> Network:
    """Return the network with the `closable` branches added as open, and the `switchable` bus switches as branches."""
    present = set(map(str, network.branches.id))
    wanted = {*closable, *network.given.open}
    named = {str(label).strip() for label in (() if isinstance(switchable, str) else switchable or ())}
    couplers = {str(label) for label in network.given.closed_couplers if str(label).strip() in named}
    fixed = set(map(str, network.branches.id[~network.branches.switchable]))
    if wanted - network.given.open or couplers - (present - fixed):
        if network.source is None:
            raise InputError(f"{network.name} has lost the source that holds its other branches: load it again")
        return anchored(network.source.widened(network, wanted, couplers), radial or network.given.radial)
    return anchored(network, radial) if radial and not network.given.radial else network


def check_radial(network: Network, kept: Array) -> None:
    """Raise an error if the `kept` branches, which must stay closed, form a loop or join two sources."""
    if len(stuck := network.branches.id[Radial(network).on_loops(kept)]):
        raise InputError(
            f"{network.name} cannot be made radial: {some(stuck)} may not open, and form a loop or join two sources"
        )


def fused_couplers(network: Network) -> list[Id]:
    """Return the ids of the closed bus switches that stay closed because `switchable` does not name them."""
    free = network.branches.id[network.branches.switchable]
    return sorted(network.given.closed_couplers - {*free}, key=str)


def check_unchanged(network: Network, as_read: Network) -> None:
    """Raise an error if the network has been edited since it was read, other than by `with_load`.

    This is checked before a source is read again with more branches, since only that edit can be repeated.
    """
    if ordered_fingerprint(as_read.with_load(network.given.load_factor)) != ordered_fingerprint(network):
        raise InputError(f"{network.name} has changed since it was read: make the change in its source, and load that")


def anchored(network: Network, radial: bool) -> Network:
    """Return the network with its reference buses and its anchors, the buses that may each have an island.

    The grid's sources are both. An island without a source may stay apart too, unless the grid must be radial, or the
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
