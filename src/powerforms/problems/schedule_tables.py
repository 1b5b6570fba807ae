"""The tables of a result that describe its periods."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.formulations.setpoints import moved_setpoints
from powerforms.model.values import Values
from powerforms.network.data import Network
from powerforms.network.given import among, looked_up
from powerforms.network.periods import loads_of
from powerforms.powerflow.operation import Operation
from powerforms.problems.commitment import cost_at_zero
from powerforms.results.solution import StateTables, table
from powerforms.results.tables import moves_of
from powerforms.security.scope import Scope

Schedule = Any  # the class cannot be imported, because its module imports this one


def described(schedule: Schedule, states: dict[str, StateTables], values: Values) -> dict[str, Any]:
    """Complete the tables of each period in place, and return the result's `periods` and `storage`.

    Each period gets its loads, offers, redispatch and units that are off. Its nodal prices are scaled to one MWh.
    """
    names = schedule.horizon.periods.names if schedule.horizon.periods else ("",)
    grids = {grid.name: grid for grid in schedule.model.declared.posed_grids}
    on = np.array([_variable(values, name, "on") > 0.5 if len(schedule.committed) else [] for name in names], bool)
    for name, (loads, offers), hours, running in zip(names, schedule.settings, schedule.weights, on, strict=True):
        off = _off(schedule, grids[name], values, running)
        bus = states[name].bus
        bus = bus.assign(lam_p=bus.lam_p / hours, lam_q=bus.lam_q / hours)
        states[name] = attrs.evolve(states[name], bus=bus, loads=loads, offers=offers, units_off=off)
        states[name] = attrs.evolve(states[name], **_moves(grids[name].posed, values, name))
    fields = {"storage": _storage(schedule, names, states, values)} if len(schedule.stores.id) else {}
    if schedule.horizon.periods:
        load = [each.base_mva * sum(power.real for _, power in loads_of(each).values()) for each in schedule.networks]
        costs = _costs(schedule, names, values, on) + [values.grids[name].lever_cost for name in names]
        fields["periods"] = table("periods", names, [schedule.hours, load, costs])
    return fields


def _moves(network: Network, values: Values, name: str) -> dict[str, pd.DataFrame]:
    """Return a period's redispatch and its moves of voltage setpoints. Both are empty with another objective."""
    point = values.grids[name].point
    moves = {"redispatch": moves_of(network, point)}
    if values.verified:
        moves["voltage_setpoints"] = table("voltage_setpoints", *moved_setpoints(network, point))
    return moves


def _variable(values: Values, state: str, name: str) -> Array:
    return values.variables[f"{state}/{name}" if state else name]


def _off(schedule: Schedule, grid: Any, values: Values, on: Array) -> list:
    """Return the ids of the generators that are off in one period."""
    point = values.grids[grid.name].point
    off = np.zeros(len(grid.posed.generators), bool)
    if values.verified and grid.model.declared.security.level != "none":
        off = ~Scope.of(grid).running(point)
    elif values.verified and not on.all():
        off = ~Operation.of(grid.posed, point).running
    off[schedule.committed[~on]] = True
    return grid.posed.generators.id[off].tolist()


def _costs(schedule: Schedule, names: tuple[str, ...], values: Values, on: Array) -> Array:
    """Return the generators' part of the objective in each period, including the start-ups at its beginning."""
    at, networks = schedule.committed, schedule.networks
    given = networks[0].given
    powers = [values.grids[name].point.generation for name in names]
    rates = np.array(
        [each.costs(np.nan_to_num(np.r_[s.real, s.imag])) for each, s in zip(networks, powers, strict=True)]
    )
    if schedule.objective != "cost":
        return schedule.hours * rates
    ids = networks[0].generators.id[at]
    no_load_cost = np.array([cost_at_zero(each)[at] for each in networks])
    started = on & ~np.vstack([~among(given.off, ids), on[:-1]])
    running_cost = schedule.hours * (rates - (no_load_cost * ~on).sum(axis=1))
    return running_cost + started @ looked_up(given.startup_cost, ids, 0.0)


def _storage(
    schedule: Schedule, names: tuple[str, ...], states: dict[str, StateTables], values: Values
) -> pd.DataFrame:
    """Return the table of storage, with a row for each unit and period."""
    units, base = schedule.stores, schedule.model.network.base_mva
    charge, discharge, energy = (
        base * np.array([_variable(values, name, f"storage {part}") for name in names])
        for part in ("charge", "discharge", "energy")
    )
    # A lossless unit has one variable for both directions. In a verified plan, simultaneous charging and discharging
    # is only the solver's rounding.
    both = np.minimum(charge, discharge) if values.verified else np.minimum(charge, 0)
    powers = np.vstack([states[name].gen.to_numpy()[units.at] for name in names])
    start = np.vstack([base * units.energy, energy[:-1]])
    share = 100 * energy / np.where(units.energy_max > 0, base * units.energy_max, np.nan)
    columns = [part.ravel() + 0.0 for part in (charge - both, discharge - both, start, energy, share)]
    state = [name or None for name in names for _ in units.id]
    return table("storage", np.tile(units.id, len(names)), [*powers.T, *columns, state])
