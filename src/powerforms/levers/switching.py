"""The discrete levers: opening and closing branches, and splitting buses."""

from collections.abc import Iterable
from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.levers.base import Lever
from powerforms.levers.placed import Candidates, PlacedLever
from powerforms.network.busbars import station_switches
from powerforms.network.choices import Choices
from powerforms.network.data import Network
from powerforms.network.given import Id, among
from powerforms.network.shapes import Connected
from powerforms.network.stations import Station


class DiscreteActions(PlacedLever):
    """The switching actions that a lever offers in one network."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates


@attrs.frozen
class BranchSwitching(Lever):
    """The lever behind the options `switchable` and `closable`. Without `choices`, it may open any branch.

    A corrective action may close the branches that the plan may close, and those that the plan has opened. Where the
    plan is finished already, `opened` names the latter.
    """

    choices: Choices | None = None
    opened: Iterable[Id] | None = None

    def add_status(self, model: Any) -> tuple[cp.Variable, cp.Expression]:
        """Add the integer status of the branches to a model, and return it with the status that the problem sees.

        The latter is a constant at the switches inside stations, which belong to the splits.
        """
        assert self.choices is not None
        network, given = model.network, model.network.closed_as_given
        closed = given & ~network.switchable_mask(self.choices.switchable)
        named = attrs.evolve(self.choices, radial=network.given.radial).closable_in(network)
        usable = given | (self.choices.closable is None or among({*named}, network.branches.id))
        in_stations = station_switches(network)
        closed, usable = closed & ~in_stations, usable | in_stations
        bridges = Connected(network).narrowed(closed, usable)[0] & usable
        z = model.variable("z", len(given), bridges, usable, integer=True, start=given)
        return z, cp.multiply(~in_stations, z) + (given & in_stations) if in_stations.any() else z

    def place_on(self, network: Network) -> DiscreteActions:
        """Find the branches that a corrective action may switch. It builds no line, and leaves stations alone."""
        ids = network.branches.id
        may_open = network.switchable_mask(self.choices.switchable if self.choices else None)
        may_close = np.zeros(len(ids), bool)
        if self.choices is not None:
            opened = network.closed_as_given if self.opened is None else among({*self.opened}, ids)
            may_close = opened | among({*self.choices.closable_in(network)}, ids)
        is_line = ~station_switches(network)
        is_built = ~among(network.given.construction_cost, ids)
        return DiscreteActions(Candidates(may_open & is_line, may_close & is_line & is_built))


@attrs.frozen(eq=False)
class BusSplitting(Lever):
    """The lever behind the option `splittable`, as a corrective action uses it."""

    stations: Iterable[Station]

    def place_on(self, network: Network) -> DiscreteActions:
        """Return the stations that may be split, except those whose coupler the plan itself decides on."""
        coupled = {each.station.at for each in network.given.busbars or ()}
        stations = {station.at: station for station in self.stations if station.at not in coupled}
        return DiscreteActions(Candidates(stations=stations))
