"""State busbar splits in a model.

On the network as given, each station gets one binary variable, which only the relaxation `SplitSOC` gives a meaning.
On a network with second busbars (`reductions/couplers.py`), a station is split while its coupler is open.

A station has one arrangement of its feeders in all periods. From one period to the next, only its coupler may change.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.basics.notes import Note
from powerforms.errors import InputError, some
from powerforms.levers.base import place_all
from powerforms.levers.changes import count_changes
from powerforms.levers.placed import PlacedLever
from powerforms.model.declarations import Declarations
from powerforms.network.busbars import Busbars, station_switches
from powerforms.network.data import Network
from powerforms.network.stations import Station, Stations
from powerforms.solvers.program import Program

# The groups of constraints that stations add.
SELECTORS, TWO_BRANCHES, SPLIT_CHANGES = "selectors", "two branches a busbar", "split changes"


@attrs.frozen(eq=False)
class Splittable:
    """The stations that may be split, in a model whose network has no second busbars."""

    stations: list[Station]
    named: Any  # the ids of buses that the problem gave, or "all"
    notes: list[str]  # on the buses that "all" leaves out


def count_splits(model: Any, z: cp.Variable, splittable: Any) -> cp.Expression:
    """Let the topology with the status `z` split buses, and return how many it splits."""
    declared, busbars = model.declared, model.network.given.busbars
    is_first = not declared.is_split
    if busbars is None and is_first:
        _find_stations(model, splittable)
    if busbars:
        for each in busbars:
            (_keep_two_branches if each.moved else _select)(model, z, each)
        is_split = 1 - z[[each.coupler for each in busbars]]
    elif declared.splittable:
        if splittable != declared.splittable.named:
            raise InputError("bus_splits needs the same buses for each status")
        is_split = model.variable("split", len(declared.splittable.stations), 0, 1, integer=True)
    else:
        declared.is_split[z.id] = None
        return cp.Constant(0.0)
    declared.is_split[z.id] = is_split
    return cp.sum(is_split)


def _find_stations(model: Any, splittable: Any) -> None:
    """Declare the stations that a problem names, and say which buses are left out."""
    stations, declared = Stations(model.network), model.declared
    found = stations.named(splittable)
    notes = stations.notes() if splittable == "all" or not found else []
    if splittable == "all" and (kept := _lever_buses(place_all(declared.levers, model.network), found)):
        found = [station for station in found if station.at not in kept]
        notes.append(not_split_note(model.network, kept))
    if found:
        declared.splittable = Splittable(found, splittable, notes)
    else:
        declared.notes.append(Note("No station can be split.", "left_out"))
    declared.notes += notes


def _lever_buses(levers: Sequence[PlacedLever], stations: Sequence[Station]) -> list[int]:
    """Return the positions of the stations at which one of the levers injects."""
    return sorted({bus for lever in levers for bus in lever.fixed_buses.tolist()} & {each.at for each in stations})


def not_split_note(network: Network, buses: Sequence[int]) -> Note:
    """Say that "all" leaves out the stations at these positions, which have a lever."""
    ids = some(network.buses.id[list(buses)])
    return Note(f"These buses are not split, because a lever injects power there: {ids}.", "left_out")


def split_refusal(network: Network, buses: Sequence[int]) -> InputError:
    """Return the error for a list of buses to split that names these positions, which have a lever."""
    ids = some(network.buses.id[list(buses)])
    return InputError(f"levers and splittable do not work together at the same bus: leave {ids} out of one of them")


def refuse_splits_at_levers(declared: Declarations) -> None:
    """Refuse a bus that may be split and has a lever, since nothing says which busbar the lever would act on."""
    for grid in declared.posed_grids if declared.levers else ():
        stations = declared.splittable.stations if declared.splittable else []
        if isinstance(declared.split_by_remedies, tuple) and declared.security.corrective_actions:
            stations = Stations(grid.posed).named(declared.split_by_remedies)
        if both := _lever_buses(grid.levers, stations):
            raise split_refusal(grid.posed, both)


def leave_splits_to_remedies(model: Any, splittable: Any) -> None:
    """Declare buses that a corrective action may split, although the plan itself splits none."""
    declared = model.declared
    if splittable == "all" and declared.split_by_remedies is None and model.network.given.busbars is None:
        stations = Stations(model.network)
        declared.notes += stations.notes()
        if declared.levers and (kept := _lever_buses(place_all(declared.levers, model.network), stations.named("all"))):
            declared.notes.append(not_split_note(model.network, kept))
    declared.split_by_remedies = splittable


def count_switchings(model: Any, statuses: Sequence[Any]) -> tuple[cp.Expression, cp.Expression]:
    """Return how often branches are switched from each `Status` to the next, and how often couplers are."""
    in_stations = station_switches(statuses[0].model.network)
    lines = [
        status.variable[np.flatnonzero(~in_stations)] if in_stations.any() else status.variable for status in statuses
    ]
    of_lines = count_changes(model, lines)
    is_split = [model.declared.is_split.get(status.variable.id) for status in statuses]
    if any(each is None for each in is_split):
        return of_lines, cp.Constant(0.0)
    return of_lines, count_changes(model, is_split, SPLIT_CHANGES)


def keep_arrangements(model: Any) -> None:
    """Give each station with selectors one arrangement for all topologies, once the problem is stated.

    The selectors are the same in each. A feeder is at the second busbar only if the coupler opens at some time:
    z_selector ≤ Σ_t (1 - z_coupler,t).
    """
    declared = model.declared
    statuses = [status for status in declared.statuses if status.variable.id in declared.is_split]
    if not statuses:
        return
    first, *later = (status.variable for status in statuses)
    for busbars in statuses[0].model.network.given.busbars or ():
        if busbars.moved is not None:
            continue
        second = busbars.selectors[1]
        times_split = sum(1 - z[busbars.coupler] for z in (first, *later))
        model.add(SELECTORS, first[second] <= times_split, *(z[second] == first[second] for z in later))
        if forbidden := busbars.station.forbidden_assignments():
            # Σ over the feeders of |z_selector - moved| ≥ 1 rules out an assignment that the switches cannot make.
            moved = np.array(forbidden)[:, 1:]
            model.add(SELECTORS, (1.0 - 2 * moved) @ first[second] + moved.sum(axis=1) >= 1)


def _keep_two_branches(model: Program, z: cp.Variable, busbars: Busbars) -> None:
    """Add Σ z ≥ 2 (1 - z_coupler) over the branches of each busbar."""
    moved = np.array(busbars.moved)
    rows = np.zeros((2, z.size))
    for row, side in zip(rows, (moved, ~moved), strict=True):
        row[[circuit for feeder in busbars.station.those(side) for circuit in feeder.circuits]] = 1
        row[busbars.coupler] = 2
    model.add(TWO_BRANCHES, rows @ z >= 2)


def _select(model: Program, z: cp.Variable, busbars: Busbars) -> None:
    """Put each feeder at exactly one busbar, and keep two closed branches at each busbar of a split.

    A branch counts at a busbar with y ≤ z and y ≤ its selector's status, and Σ y ≥ 2 (1 - z_coupler). The same sum
    over the selectors alone follows from that. It is stated too, since a search reads only the rows in integers.
    """
    (first, second), split = busbars.selectors, 1 - z[busbars.coupler]
    model.add(SELECTORS, z[first] + z[second] == 1)
    fixed_feeder, *feeders = busbars.station.feeders
    rows: Array = np.array([row for feeder in feeders for row in feeder.circuits], int)
    owners = np.repeat(np.arange(len(feeders)), [len(feeder.circuits) for feeder in feeders])
    staying = selection(np.array(fixed_feeder.circuits, int), z.size).sum(axis=0) @ z
    for name, selectors, fixed in (("first", first, staying), ("second", second, 0)):
        counted = model.variable(f"at the {name} busbar of {busbars.buses[0]}", len(rows), 0, 1)
        model.add(
            TWO_BRANCHES,
            counted <= z[rows],
            counted <= z[selectors[owners]],
            fixed + cp.sum(counted) >= 2 * split,
            fixed + cp.sum(z[selectors[owners]]) >= 2 * split,
        )


def squared_voltage_of_elements(model: Any, name: str, bus: Array) -> tuple[cp.Expression, Array, Array]:
    """Return the squared voltage of one element at each of these buses, and its least and greatest value.

    That is the bus's own, except in a relaxation of all splits, where an element may stand at either busbar.
    """
    if busbar_voltages := model.cache.get("busbar voltages"):
        return busbar_voltages.of_elements(name, bus)
    buses = model.network.buses
    return model.w[bus], buses.vm_min[bus] ** 2, buses.vm_max[bus] ** 2
