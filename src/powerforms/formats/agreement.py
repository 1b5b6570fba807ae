"""Compare a power flow with the plan that it should reproduce, and say how they differ."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.formats.changes import Changes
from powerforms.network.data import Network
from powerforms.network.point import TOLERANCE

# Well above what the AC check and a file's rounding leave, and well below what an operator would notice.
VOLTAGE = 1e-4  # per unit
ANGLE = 1e-3  # radians
POWER = 1e-4  # of the grid's load and generation

NOT_SOLVED = "does not converge"


def voltage_difference(planned: pd.Series, found: Array, island: Array) -> str:
    """Describe how the voltages found differ from the planned ones, or return an empty text if they agree.

    The voltages are complex and in per unit, with NaN at a de-energised bus. All angles of an island may be shifted by
    a common amount.
    """
    if len(dead := planned.index[np.isnan(found)]):
        return f"leaves {some(dead.unique(), 3)} without supply"
    if not len(planned):
        return ""
    wanted = planned.to_numpy(complex)
    off = abs(abs(found) - abs(wanted))
    if off.max() > VOLTAGE:
        return f"is {off.max():.2g} pu from the plan's voltage at {planned.index[off.argmax()]}"
    turn = found * wanted.conj()
    _, group = np.unique(island, return_inverse=True)
    mean = np.bincount(group, turn.real) + 1j * np.bincount(group, turn.imag)
    off = abs(np.angle(turn * mean[group].conj()))
    if off.max() > ANGLE:
        return f"is {np.degrees(off.max()):.2g}° from the plan's angle at {planned.index[off.argmax()]}"
    return ""


def found_among(voltages: Array, others: Array) -> Array:
    """Return whether each complex voltage is close to one of the others. This comparison needs no ids."""
    if not len(others) or not len(voltages):
        return np.zeros(len(voltages), bool)
    known, wanted = (np.c_[values.real, values.imag] for values in (others, voltages))
    return KDTree(known).query(wanted)[0] < VOLTAGE


def slack_difference(changes: Changes, extra_mw: float) -> str:
    """Describe the `extra_mw` that the slacks supply beyond the plan, or return an empty text if it is negligible."""
    network = changes.network
    size = (abs(network.buses.load).sum() + abs(changes.point.generation).sum()) / 2
    if abs(extra_mw) <= network.base_mva * (POWER * size + TOLERANCE * len(network.buses)):
        return ""
    return f"has its slack {abs(extra_mw):.3g} MW from the plan's dispatch"


def require(network: Network, difference: str, solves_as_given: Callable[[], bool]) -> None:
    """Refuse a plan whose grid has another power flow. A grid that had none before the plan is only warned of."""
    if difference == NOT_SOLVED and not solves_as_given():
        warnings.warn(
            f"the plan is applied, but the power flow of {network.name} converges neither with it nor without",
            stacklevel=4,
        )
    elif difference:
        raise InputError(f"{network.name} is left as it was: with the plan carried out, its power flow {difference}")
