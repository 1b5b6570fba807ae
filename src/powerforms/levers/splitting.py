"""The splits of a model: by the couplers that an engine has added to its network, or else by one binary a bus."""

from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError
from powerforms.network.busbars import Busbars
from powerforms.network.data import Network
from powerforms.network.stations import Station, Stations
from powerforms.solvers.program import Program


@attrs.frozen(eq=False)
class Splittable:
    """Stations that may be split, and have no second busbar in the model."""

    stations: list[Station]
    is_split: cp.Variable


class NeedsBusbars(InputError):
    """No one model states every split. An engine that can choose among them takes the `stations` from here."""

    def __init__(self, stations: list[Station] | None = None) -> None:
        super().__init__(
            "splittable works with solve() and certify() alone: no one model holds all splits, so there is none to "
            "build, to tighten or to sweep"
        )
        self.stations = stations or []

    def __reduce__(self) -> tuple:
        return NeedsBusbars, ()


def count_splits(
    model: Program, network: Network, z: cp.Variable, splittable: Any
) -> tuple[cp.Expression, Splittable | None]:
    """The number of splits, and what is left for an engine to decide."""
    if (busbars := network.given.busbars) is not None:
        for each in busbars:
            (_keep_two_branches if each.moved else _select)(model, z, each)
        return len(busbars) - cp.sum(z[[each.coupler for each in busbars]]) if busbars else cp.Constant(0.0), None
    if not (stations := Stations(network).named(splittable)):
        return cp.Constant(0.0), None
    is_split = model.variable("split", len(stations), 0, 1, integer=True)
    return cp.sum(is_split), Splittable(stations, is_split)


def _keep_two_branches(model: Program, z: cp.Variable, busbars: Busbars) -> None:
    """Σ z ≥ 2 (1 - z_coupler) over the branches of each busbar."""
    moved = np.array(busbars.moved)
    sides = [[row for feeder in busbars.station.those(side) for row in feeder.circuits] for side in (moved, ~moved)]
    rows = np.zeros((2, z.size))
    rows[0, sides[0]], rows[1, sides[1]], rows[:, busbars.coupler] = 1, 1, 2
    model.add("two branches a busbar", rows @ z >= 2)


def _select(model: Program, z: cp.Variable, busbars: Busbars) -> None:
    """A feeder is at one busbar, and at the first while the coupler is closed. Each busbar keeps two branches.

    A branch counts at a busbar with y ≤ z and y ≤ its selector's status, and Σ y ≥ 2 (1 - z_coupler).
    """
    (first, second), split = busbars.selectors, 1 - z[busbars.coupler]
    model.add("selectors", z[first] + z[second] == 1, z[second] <= split)
    feeders = busbars.station.feeders
    rows: Array = np.array([row for feeder in feeders[1:] for row in feeder.circuits], int)
    owners = np.repeat(np.arange(len(feeders) - 1), [len(feeder.circuits) for feeder in feeders[1:]])
    staying = selection(np.array(feeders[0].circuits, int), z.size).sum(axis=0) @ z
    for name, selectors, fixed in (("first", first, staying), ("second", second, 0)):
        counted = model.variable(f"at the {name} busbar of {busbars.buses[0]}", len(rows), 0, 1)
        model.add(
            "two branches a busbar",
            counted <= z[rows],
            counted <= z[selectors[owners]],
            fixed + cp.sum(counted) >= 2 * split,
        )
