"""What every reader does last: references, the stated assumptions, and starting angles."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.notes import Note, without_code
from powerforms.errors import InputError, some
from powerforms.network import graph
from powerforms.network.data import MAX_BUSES, Network

VOLTAGE_CEILING = 2.0


def check_size(buses: int, name: str) -> None:
    """Raise an error if a grid has more buses than the library accepts."""
    if buses > MAX_BUSES:
        raise InputError(f"{name}: {buses:,} buses are more than the limit of {MAX_BUSES:,}")


def negative_losses(lines: list[str]) -> list[str]:
    """Return a note on the DC lines whose losses, linear in the power sent, can fall below zero, if there are any."""
    return [f"As the data has them, these DC lines can have negative losses, and so make power: {some(lines)}."] * bool(
        lines
    )


def complete(draft: Network) -> Network:
    """Give each island a reference angle, and replace the infinite limits that relaxations cannot take."""
    buses, branches = draft.buses, draft.branches
    notes = without_code(draft.notes, "angle_limits_assumed", "negative_resistance")  # a second pass counts anew
    tail, head = branches.from_bus, branches.to_bus
    island, roots = graph.rooted_islands(tail, head, ~np.isnan(buses.va_fixed))
    va_fixed = buses.va_fixed.copy()
    va_fixed[roots] = np.nan_to_num(va_fixed[roots])
    open_below, open_above = np.isinf(branches.angle_min), np.isinf(branches.angle_max)
    shift = _consistent_shifts(draft, roots)
    va_start = graph.potentials(len(buses), tail, head, shift, roots) + va_fixed[roots][island]
    va_fixed = nearest_turn(va_fixed, va_start)
    below, above = shift - np.pi / 2, shift + np.pi / 2
    below = np.where(below < branches.angle_max, below, branches.angle_max - np.pi)
    above = np.where(above > branches.angle_min, above, branches.angle_min + np.pi)
    assumed = open_below | open_above | branches.angle_assumed
    if assumed.any():
        notes.append(
            Note(
                f"Assumed for {assumed.sum()} branches without angle limits: "
                "a closed branch stays within 90° of its own phase shift.",
                "angle_limits_assumed",
            )
        )
    if len(active := branches.id[_makes_power(draft)]):
        notes.append(
            Note(
                f"These branches have a negative resistance, and so can make power: {some(active)}.",
                "negative_resistance",
            )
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


def _consistent_shifts(network: Network, roots: Array) -> Array:
    """Return the phase shifts, with whole turns added so that the angles add up around every loop.

    A shift is known only up to whole turns, and angle limits determine the turn. So the branches with the narrowest
    limits are settled first, and the others follow as far as their own limits allow.
    """
    buses, branches = len(network.buses), network.branches
    tail, head, low, high = branches.from_bus, branches.to_bus, branches.angle_min, branches.angle_max

    def within_limits(target: Array) -> Array:
        shift = nearest_turn(branches.shift, target)
        other = shift + 2 * np.pi * ((shift < low) * 1 - (shift > high))
        miss = [abs(angle - angle.clip(low, high)) for angle in (shift, other)]
        return np.where(miss[1] < miss[0], other, shift)

    shift = within_limits(np.clip(0, low, high))
    tree = graph.spanning_forest(buses, tail, head, np.isfinite(low) + 1.0 * np.isfinite(high) + 1 / (1 + high - low))
    nominal = graph.potentials(buses, tail[tree], head[tree], shift[tree], roots)
    return np.where(tree, shift, within_limits((nominal[tail] - nominal[head]).clip(low, high)))


def _makes_power(network: Network) -> Array:
    """Return whether each branch can generate power.

    That is so if the Hermitian part of its admittance is not positive semidefinite.
    """
    branches = network.branches
    own, mutual = (branches.y_ff.real, branches.y_tt.real), abs(branches.y_ft + branches.y_tf.conj()) / 2
    return (own[0] + own[1]) / 2 - np.hypot((own[0] - own[1]) / 2, mutual) < -1e-3 * abs(branches.y_ft)


def nearest_turn(angle: Array, target: Array | float) -> Array:
    """Return the angle plus the whole turns that bring it closest to the target."""
    return angle + 2 * np.pi * np.round((target - angle) / (2 * np.pi))
