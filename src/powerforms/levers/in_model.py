"""The levers of a whole model: placed in each state, linked from period to period, and listed in the result."""

from collections.abc import Mapping
from typing import Any

import attrs
import cvxpy as cp

from powerforms.basics.arrays import Array
from powerforms.basics.notes import Note
from powerforms.errors import InputError, some
from powerforms.levers.base import name_of, place_all
from powerforms.levers.injections import PlacedInjections, corrective_injections, injection_levers
from powerforms.levers.placed import PlacedLever
from powerforms.levers.tap_equations import TRAVEL
from powerforms.levers.taps import TapsAndShunts
from powerforms.model.declarations import Declarations, Grid
from powerforms.network.data import Network


def levers_of_state(state: Any, network: Network) -> list[PlacedLever]:
    """Place the model's levers in a new state. A state after an outage has its own choice of taps, and no others."""
    declared = state.declared
    is_after_outage = "taps" in state.cache
    levers = [] if is_after_outage else place_all(declared.levers, network)
    if declared.as_given:  # then no setting moves after an outage either
        for lever in levers:
            lever.moves = 0
    choice = state.cache.get("taps", declared.taps)
    if choice is not None and not declared.as_given and (taps := TapsAndShunts(choice).place_on(network)):
        levers.append(taps)
    return levers


def note_corrective_levers(declared: Declarations) -> None:
    """Tell the security level whether any lever may act after an outage, and note the levers that have no effect."""
    placed = [lever for grid in declared.posed_grids for lever in grid.levers]
    corrective = dict.fromkeys(lever.name for lever in corrective_injections(placed))
    if corrective and declared.security.limits_flows:
        declared.security = attrs.evolve(declared.security, has_corrective_levers=True)
    elif corrective:
        text = f"The corrective range of {some(corrective)} has no effect, as the security level limits no flows."
        declared.notes.append(Note(text, "no_effect"))
    offering = {lever.name for lever in injection_levers(placed)}
    if idle := [name for name in map(name_of, declared.levers) if name not in offering]:
        declared.notes.append(Note(f"These levers offer no setting in this grid: {some(idle)}.", "no_effect"))
    usable = {lever.name for lever in injection_levers(placed) if lever.settings.preventive} | set(corrective)
    if not declared.as_given and (stuck := sorted(offering - usable)):
        text = f"These levers can never move, as they are not preventive and have no corrective range: {some(stuck)}."
        declared.notes.append(Note(text, "no_effect"))


def link_levers(model: Any, least_gain_of_a_step: float) -> None:
    """Give each lever the period before each state, and add the levers' costs to the objective.

    In the AC model a tap also stays where it is unless a step gains at least `least_gain_of_a_step`.
    """
    declared, costs = model.declared, []
    for grid, previous, hours in _in_order_of_time(declared):
        if previous and (gone := _names(previous) - _names(grid)):
            raise InputError(f"the lever {some(sorted(gone))} must offer the same ids in every period")
        terms = [cost for lever in grid.levers if (cost := lever.link(grid, previous, hours)) is not None]
        if declared.minimises_losses:
            terms += [hours * _injected_mw(lever, grid) for lever in injection_levers(grid.levers)]
        if terms:
            grid.lever_cost = cp.sum(cp.hstack(terms))
            costs.append(grid.lever_cost)
        if grid.formulation.kind == "exact" and TRAVEL in grid.model.variables:
            model.tie_break = model.tie_break + least_gain_of_a_step * cp.sum(grid.model.variables[TRAVEL])
    if costs:
        model.minimize(model.objective + cp.sum(cp.hstack(costs)))


def _injected_mw(lever: PlacedInjections, grid: Grid) -> cp.Expression:
    """Return the active power that a lever injects at all buses together."""
    return grid.posed.base_mva * lever.effect.sum(axis=0).real @ lever.variable(grid)


def _names(grid: Grid) -> set[str]:
    return {lever.name for lever in injection_levers(grid.levers)}


def _in_order_of_time(declared: Declarations) -> list[tuple[Grid, Grid | None, float]]:
    """Return each state with the period before it and its hours. A state that is no period stands alone for an hour."""
    by_state = {id(grid.model): grid for grid in declared.posed_grids}
    schedule = declared.schedule
    periods = [by_state.pop(id(state)) for state in schedule.states] if schedule else []
    hours = schedule.weights.tolist() if schedule else []
    linked = zip(periods, [None, *periods], hours, strict=False)
    return [*linked, *((grid, None, 1.0) for grid in by_state.values())]


def lever_rows(declared: Declarations, variables: Mapping[str, Array]) -> list[dict[str, Any]]:
    """Return the rows of `Solution.levers` for the intact grid, state by state."""
    return [
        row | {"outage": None, "state": grid.name or None}
        for grid in declared.posed_grids
        for lever in grid.levers
        for row in lever.rows(grid, variables)
    ]
