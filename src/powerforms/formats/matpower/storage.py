"""PowerModels' table `storage`. Each unit is dispatched like a generator that counts the power which it draws."""

from collections.abc import Callable

import numpy as np

from powerforms.basics.arrays import Array, labels
from powerforms.formats.matpower.case import Case
from powerforms.network.data import Generators
from powerforms.network.given import Id
from powerforms.network.storage import Store

_POWERS = {
    "energy": "ENERGY",
    "energy_max": "ENERGY_RATING",
    "charge_max": "CHARGE_RATING",
    "discharge_max": "DISCHARGE_RATING",
    "rating": "THERMAL_RATING",
    "p_loss": "P_LOSS",
    "q_loss": "Q_LOSS",
    "q_min": "QMIN",
    "q_max": "QMAX",
}
_PER_UNIT = {
    "charge_efficiency": "CHARGE_EFFICIENCY",
    "discharge_efficiency": "DISCHARGE_EFFICIENCY",
    "r": "R",
    "x": "X",
}


def storage_units(case: Case, locate: Callable[[str, str], Array]) -> Generators:
    """Read the storage units in service as generators whose source counts consumption as positive."""
    bus = locate("storage", "STORAGE_BUS")
    case.require_numbers("storage", np.ones(len(bus), bool), "STATUS")
    on = (case.column("storage", "STATUS") > 0) & (bus >= 0)
    _check(case, on)
    rating, q_min, q_max = (
        case.column("storage", name)[on] / case.base_mva for name in ("THERMAL_RATING", "QMIN", "QMAX")
    )
    return Generators(
        id=labels(f"storage:{row + 1}" for row in np.flatnonzero(on)),
        bus=bus[on],
        p_min=-rating,
        p_max=rating,
        q_min=-np.minimum(q_max, rating),
        q_max=-np.maximum(q_min, -rating),
        sign=-np.ones(on.sum()),
    )


def stores(case: Case) -> dict[Id, Store]:
    """Return the storage model of each unit in service, by its id."""
    columns = {name: case.column("storage", column) / case.base_mva for name, column in _POWERS.items()}
    columns |= {name: case.column("storage", column) for name, column in _PER_UNIT.items()}
    return {
        f"storage:{row + 1}": Store(**{name: values[row].item() for name, values in columns.items()}, in_snapshot=True)
        for row in np.flatnonzero(case.column("storage", "STATUS") > 0).tolist()
    }


def storage_setpoints(case: Case) -> dict[Id, complex]:
    """Return the complex power that each storage unit injects as given, in per unit and by its id."""
    drawn = (case.column("storage", "PS") + 1j * case.column("storage", "QS")) / case.base_mva
    return {f"storage:{row}": -power for row, power in enumerate(drawn.tolist(), 1) if np.isfinite(power)}


def hours_of(case: Case) -> float:
    """Return the length of a period: PowerModels' `time_elapsed` if the case has storage, and by default 1 hour."""
    hours = case.column("time_elapsed", "HOURS")
    if not len(case["storage"]):
        return 1.0
    case.require("time_elapsed", (hours > 0) & np.isfinite(hours), "HOURS", "{value} is not a length of time")
    return float(hours[0]) if len(hours) else 1.0


def _check(case: Case, on: Array) -> None:
    ratings = "ENERGY_RATING CHARGE_RATING DISCHARGE_RATING THERMAL_RATING"
    case.require_numbers("storage", on, "ENERGY ENERGY_RATING R X P_LOSS Q_LOSS", f"{ratings} QMIN QMAX")
    for name in ("ENERGY", *ratings.split()):
        case.require("storage", (case.column("storage", name) >= 0) | ~on, name, "{value} is negative")
    for name in ("CHARGE_EFFICIENCY", "DISCHARGE_EFFICIENCY"):
        share = case.column("storage", name)
        case.require("storage", ((share > 0) & (share <= 1)) | ~on, name, "{value} is not above 0 and at most 1")
    fits = case.column("storage", "ENERGY") <= case.column("storage", "ENERGY_RATING")
    case.require("storage", fits | ~on, "ENERGY", "{value} is above ENERGY_RATING")
    case.require_order("storage", on, "QMIN", "QMAX")
