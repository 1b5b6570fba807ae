"""Storage, as in PowerModels: Geth, Coffrin and Fobes, "A flexible storage model for power network optimization"."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Literal

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError
from powerforms.formulations.base import Formulation
from powerforms.formulations.on_off import rotated_cone
from powerforms.levers.splitting import squared_voltage_of_elements
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.network.storage import Store

FinalSoc = float | Literal["initial"] | None


class Stores(SimpleNamespace):
    """An array for each attribute of a `Store`, with the units' `id`, and their places `at` among the generators."""

    @classmethod
    def of(cls, network: Network, in_snapshot: bool) -> "Stores":
        """Return the network's storage units. With `in_snapshot`, only those whose energy counts without periods."""
        counted = {label: unit for label, unit in network.given.storage.items() if unit.in_snapshot or not in_snapshot}
        at = np.flatnonzero(among(counted, network.generators.id))
        ids = network.generators.id[at]
        for label in ids:
            _check(label, counted[label])
        columns = {
            name: np.array([getattr(counted[label], name) for label in ids]) for name in attrs.fields_dict(Store)
        }
        return cls(id=ids, at=at, **columns)


def add_storage(
    states: Sequence[Model], formulation: Formulation, units: Stores, hours: Array, final_soc: FinalSoc
) -> None:
    """Add the energy balance of each storage unit in each period.

    energy_t = energy_t-1 + hours (η_c charge - discharge / η_d), and at most one of charge and discharge is positive.
    """
    before = units.energy
    count = len(units.id)
    lossless = (units.charge_efficiency == 1) & (units.discharge_efficiency == 1)  # its charge may be negative instead
    for state, length in zip(states, hours, strict=True):
        span = (np.maximum(units.energy_max, units.energy) - np.minimum(units.energy_min, units.energy)) / length
        charge_max, discharge_max = _power_limits(units, state.network)
        most_in = np.minimum(charge_max, span / units.charge_efficiency)
        most_out = np.minimum(discharge_max, span * units.discharge_efficiency)
        charge = state.variable("storage charge", count, -most_out * lossless, most_in)
        discharge = state.variable("storage discharge", count, 0, most_out * ~lossless)
        limits = _at_the_end(units, final_soc if state is states[-1] else None)
        energy = state.variable("storage energy", count, *limits, start=units.energy)
        gained = length * cp.multiply(units.charge_efficiency, charge)
        spent = length * cp.multiply(1 / units.discharge_efficiency, discharge)
        state.add("storage energy", energy == before + gained - spent)
        state.one_at_a_time("storage direction", charge, discharge)
        if formulation.kind != "exact" and len(at := np.flatnonzero(~lossless)):  # they follow from one direction
            room = (before + gained)[at] <= units.energy_max[at]
            state.add("storage room", room, (before - spent)[at] >= np.minimum(units.energy_min, units.energy)[at])
        _converter(state, formulation, units, charge - discharge)
        before = energy


def _power_limits(units: Stores, network: Network) -> tuple[Array, Array]:
    """Return the most that each store may charge and discharge in the period that has this network.

    PowerModels' ratings hold in every period. A pandapower store has only power limits, which a period may widen.
    """
    drawn, given = -network.generators.p_min[units.at], network.generators.p_max[units.at]
    charge_max = np.where(units.in_snapshot, units.charge_max, np.maximum(units.charge_max, drawn))
    discharge_max = np.where(units.in_snapshot, units.discharge_max, np.maximum(units.discharge_max, given))
    return charge_max, discharge_max


def _converter(state: Model, formulation: Formulation, units: Stores, net_charge: cp.Expression) -> None:
    """Add the losses and the rating of the converters.

    p = charge - discharge + p_loss + r i², q = a free part + q_loss + x i², with w i² = p² + q² ≤ rating².
    """
    p = -state.pg[units.at]
    if not formulation.has_reactive_power:
        state.add("storage power", p == net_charge + units.p_loss)
        return
    q = -state.qg[units.at]
    current = np.zeros(len(units.id))
    if len(at := np.flatnonzero((units.r != 0) | (units.x != 0))):
        bus = state.network.generators.bus[units.at[at]]
        exact = formulation.kind == "exact"
        w, w_min, _ = squared_voltage_of_elements(state, "w of a store", bus)
        with np.errstate(all="ignore"):
            most = np.nan_to_num(units.rating[at] ** 2 / w_min, posinf=np.inf)
        squared = state.variable("storage current", len(at), *((-np.inf, np.inf) if exact else (0, most)))
        product = cp.multiply(w, squared) == cp.square(p[at]) + cp.square(q[at])
        state.add("storage current", product if exact else rotated_cone(w, squared, p[at], q[at]))
        current = selection(at, len(units.id)).T @ squared
    state.add("storage power", p == net_charge + units.p_loss + cp.multiply(units.r, current))
    if len(at := _with_reactive_losses(units)):
        may_be_off = among(state.network.given.running_limits, units.id[at])
        least = np.where(may_be_off, np.minimum(units.q_min[at], 0), units.q_min[at])
        most = np.where(may_be_off, np.maximum(units.q_max[at], 0), units.q_max[at])
        free = state.variable("storage reactive power", len(at), least, most)
        state.add("storage reactive power", (q - units.q_loss - cp.multiply(units.x, current))[at] == free)
    if len(at := np.flatnonzero(np.isfinite(units.rating) & (units.rating > 0))):
        squares = cp.multiply(1 / units.rating[at], cp.square(p[at]) + cp.square(q[at]))
        state.add("storage rating", squares <= units.rating[at])


def _with_reactive_losses(units: Stores) -> Array:
    """Return the places of the stores whose free reactive power differs from what they draw."""
    return np.flatnonzero((units.x != 0) | (units.q_loss != 0))


def stop_converters(state: Model, units: Stores, committed: Array) -> None:
    """Tie the free reactive power of the `committed` storage units to their status: on · q_min ≤ q ≤ on · q_max.

    Their power at the bus is already tied to `on`. As in PowerModels, a unit that is off still has its active standby
    loss, which it then takes from its energy.
    """
    if "storage reactive power" not in state.variables:
        return
    lossy = _with_reactive_losses(units)
    rows = np.flatnonzero(np.isin(units.at[lossy], committed))
    for row, store in zip(rows, lossy[rows], strict=True):
        free = state.variables["storage reactive power"][row]
        on = state.variables["on"][np.searchsorted(committed, units.at[store])]
        if np.isfinite(units.q_min[store]):
            state.add("commitment", free >= units.q_min[store] * on)
        if np.isfinite(units.q_max[store]):
            state.add("commitment", free <= units.q_max[store] * on)


def _at_the_end(units: Stores, final_soc: FinalSoc) -> tuple[Array, Array]:
    """Return the bounds on the energy at the end of a period."""
    if final_soc is None:
        return units.energy_min, units.energy_max
    wanted = units.energy if final_soc == "initial" else final_soc * units.energy_max
    for label in units.id[wanted < units.energy_min - 1e-12]:
        raise InputError(f"final_soc={final_soc!r} leaves {label} with less than its least energy")
    return wanted, wanted


def _check(label: str, unit: Store) -> None:
    """Refuse bad storage data. A pandapower net is read without this check, as the data count only with periods."""
    if not 0 <= unit.energy_min <= unit.energy_max < np.inf:
        raise InputError(f"{label}: with periods it needs a finite max_e_mwh, and a min_e_mwh from 0 up to that")
    if not 0 <= unit.energy <= unit.energy_max:
        raise InputError(f"{label}: with periods it needs a soc_percent from 0 to 100, for its energy at the start")
    if not (0 < unit.charge_efficiency <= 1 and 0 < unit.discharge_efficiency <= 1):
        raise InputError(f"{label}: its charge_efficiency and discharge_efficiency must be above 0 and at most 1")
