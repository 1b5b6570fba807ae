"""What every reader does last: references, the stated assumptions, and starting angles."""

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.errors import InputError
from powerforms.network import graph
from powerforms.network.data import MAX_BUSES, Network

VOLTAGE_CEILING = 2.0


def check_size(buses: int, name: str) -> None:
    if buses > MAX_BUSES:
        raise InputError(f"{name}: {buses:,} buses are more than the limit of {MAX_BUSES:,}")


def complete(draft: Network) -> Network:
    """Give each island a reference angle, and replace the infinite limits that relaxations cannot take."""
    buses, branches, notes = draft.buses, draft.branches, list(draft.notes)
    tail, head = branches.from_bus, branches.to_bus
    _, island = graph.islands(len(buses), tail, head)
    references_first = np.argsort(np.isnan(buses.va_fixed), kind="stable")
    roots = references_first[np.unique(island[references_first], return_index=True)[1]]
    va_fixed = buses.va_fixed.copy()
    va_fixed[roots] = np.nan_to_num(va_fixed[roots])

    # A shift is known only up to whole turns. Take the one that lets the angles add up around every loop.
    open_below, open_above = np.isinf(branches.angle_min), np.isinf(branches.angle_max)
    shift = _nearest_turn(branches.shift, 0)
    va_start = graph.potentials(len(buses), tail, head, shift, roots) + va_fixed[roots][island]
    va_fixed = _nearest_turn(va_fixed, va_start)
    shift = np.where(open_below & open_above, _nearest_turn(shift, va_start[tail] - va_start[head]), shift)
    below, above = shift - np.pi / 2, shift + np.pi / 2
    below = np.where(below < branches.angle_max, below, branches.angle_max - np.pi)
    above = np.where(above > branches.angle_min, above, branches.angle_min + np.pi)
    assumed = open_below | open_above
    if assumed.any():
        notes.append(
            f"Assumed for {assumed.sum()} branches without angle limits: "
            "a closed branch stays within 90° of its own phase shift."
        )
    uncapped = np.isinf(buses.vm_max)
    if uncapped.any():
        notes.append(f"Assumed for {uncapped.sum()} buses without an upper voltage limit: {VOLTAGE_CEILING:g} pu.")
    return attrs.evolve(
        draft,
        buses=attrs.evolve(
            buses,
            vm_min=np.maximum(buses.vm_min, 0),
            vm_max=np.where(uncapped, np.maximum(VOLTAGE_CEILING, buses.vm_min), buses.vm_max),
            va_fixed=va_fixed,
            va_start=np.where(np.isnan(va_fixed), va_start, va_fixed),
        ),
        branches=attrs.evolve(
            branches,
            shift=shift,
            angle_min=np.where(open_below, below, branches.angle_min),
            angle_max=np.where(open_above, above, branches.angle_max),
            angle_assumed=assumed,
        ),
        notes=tuple(notes),
    )


def _nearest_turn(angle: Array, target: Array | float) -> Array:
    return angle + 2 * np.pi * np.round((target - angle) / (2 * np.pi))
