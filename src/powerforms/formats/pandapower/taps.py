"""The tap changers and the shunts with steps of a pandapower net, as `runpp` models them at each position."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import some
from powerforms.formats.pandapower.characteristics import (
    TRANSFORMERS,
    listed_steps,
    separate_shared_tables,
    shunt_powers,
    tabulated,
)
from powerforms.formats.pandapower.columns import marked, numbers
from powerforms.formats.pandapower.given import WINDINGS
from powerforms.formats.pandapower.internals import Converted, working_copy
from powerforms.network.given import Id
from powerforms.network.regulation import ADMITTANCES, MOST_STEPS, Regulators, ShuntSteps, TapRange, TapSteps

_NOT_ENERGISED = "it is out of service or cut off from every slack"
_GAPS = "its characteristic table lacks some of its steps"


class _Range(NamedTuple):
    """The whole positions that a tap changer or a shunt can take."""

    lowest: int
    present: int
    highest: int
    is_narrowed: bool = False  # its table ends before the range that the element states


def read_regulators(converted: Converted) -> Regulators:
    """Return the taps and shunts that a plan can move, and for each of the others the reason why it cannot."""
    net = converted.net
    ranges = {table: _tap_ranges(net, table) for table in TRANSFORMERS if len(net[table])}
    by_step = _convert_at_each_step(converted, ranges)
    taps, reasons, narrowed = dict[Id, TapRange | TapSteps](), dict[Id, str](), list[Id]()
    for table, own_ranges in ranges.items():
        rows, index = converted.branch_rows()[table]
        for at, (label, steps) in enumerate(zip(index, own_ranges, strict=True)):
            ids = [f"{table}:{label}{winding}" for winding in (WINDINGS if table == "trafo3w" else ("",))]
            used = converted.in_use[rows][at :: len(index)]
            if not used.any():
                reasons |= dict.fromkeys(ids, _NOT_ENERGISED)
                continue
            ids = [winding for winding, is_used in zip(ids, used, strict=True) if is_used]
            if isinstance(steps, str):
                reasons |= dict.fromkeys(ids, steps)
                continue
            legs = by_step[:, rows][:, at :: len(index), : steps.highest - steps.lowest + 1][:, used]
            moving = _moving_winding(legs)
            if isinstance(moving, str):
                reasons |= dict.fromkeys(ids, moving)
                continue
            own = legs[:, moving]
            taps[ids[moving]] = TapSteps(steps.lowest, steps.present, own[0].real, own[1].real, own[2:])
            if steps.is_narrowed:
                narrowed.append(ids[moving])
    shunts = _shunts(net, converted, reasons)
    return Regulators(taps, shunts, reasons=reasons, notes=_notes_on(narrowed))


def _convert_at_each_step(as_given: Converted, ranges: dict[str, list[_Range | str]]) -> Array:
    """Convert the net once for each position, with all its transformers moved together from their lowest.

    Return the result of `_branches`, with the steps as a further axis.
    """
    widths = [steps.highest - steps.lowest for own in ranges.values() for steps in own if isinstance(steps, _Range)]
    if not widths:
        return _branches(as_given)[:, :, None]
    net, models = working_copy(as_given.net), []
    for step in range(max(widths) + 1):
        for table, own in ranges.items():
            net[table]["tap_pos"] = [
                position if isinstance(steps, str) else float(min(steps.lowest + step, steps.highest))
                for steps, position in zip(own, numbers(net, table, "tap_pos"), strict=True)
            ]
        models.append(_branches(Converted(net, as_given.options)))
    return np.stack(models, axis=2)


def _branches(converted: Converted) -> Array:
    """Return the ratio, the shift and the four admittances of every branch row."""
    found, admittances = np.zeros((6, len(converted.in_use)), complex), converted.admittances()
    found[:2] = converted.tap, converted.shift
    found[2:, converted.in_use] = [admittances[name] for name in ADMITTANCES]
    return found


def _moving_winding(legs: Array) -> int | str:
    """Return the one winding that changes with the position, or else the reason why the tap cannot be used."""
    if not np.isfinite(legs).all() or (legs[3] == 0).any():
        return "at some position its impedance is zero, or no number"
    moving = np.flatnonzero((abs(legs - legs[:, :, :1]) > 1e-12 * abs(legs)).any(axis=(0, 2)))
    if len(moving) > 1:
        return "its tap changes the impedances of several windings"
    if not len(moving):
        return "tap_pos changes nothing in runpp; see tap_changer_type and the step"
    return int(moving[0])


def _tap_ranges(net: Any, table: str) -> list[_Range | str]:
    """Return the positions of each transformer, widened to hold the present one, or the reason why it has none."""
    stated = np.array([numbers(net, table, name) for name in ("tap_min", "tap_pos", "tap_max")]).T
    has_table, listed = tabulated(net, table), listed_steps(net, table)
    characteristics = numbers(net, table, "id_characteristic_table")
    found = list[_Range | str]()
    for row, values in enumerate(stated):
        low, present, high = values
        if not (np.isfinite(values).all() and (values == values.round()).all() and low < high):
            found.append("it needs whole numbers for tap_pos, tap_min and a greater tap_max")
        elif np.ptp(values) > MOST_STEPS:
            found.append(f"it has more than {MOST_STEPS} steps")
        else:
            steps = _Range(int(min(low, present)), int(present), int(max(high, present)))
            found.append(_within_table(steps, listed[characteristics[row]]) if has_table[row] else steps)
    return found


def _within_table(steps: _Range, listed: set[float]) -> _Range | str:
    """Narrow a range to the positions that have a row. They must follow each other without a gap."""
    usable = [step for step in range(steps.lowest, steps.highest + 1) if step in listed]
    if len(usable) < 2 or steps.present not in usable or len(usable) != usable[-1] - usable[0] + 1:
        return _GAPS
    return _Range(usable[0], steps.present, usable[-1], len(usable) <= steps.highest - steps.lowest)


def _shunts(net: Any, converted: Converted, reasons: dict[Id, str]) -> dict[Id, ShuntSteps]:
    """Return the shunts that can be switched, and add a reason for each of the others to `reasons`."""
    found = dict[Id, ShuntSteps]()
    present, most, rated_kv = (numbers(net, "shunt", name) for name in ("step", "max_step", "vn_kv"))
    energised = marked(net.shunt, "in_service") & (converted.position(net.shunt.bus) >= 0)
    has_table, listed = tabulated(net, "shunt"), listed_steps(net, "shunt")
    characteristics = numbers(net, "shunt", "id_characteristic_table")
    for row, (index, bus) in enumerate(net.shunt.bus.items()):
        steps = _shunt_range(present[row], most[row]) if energised[row] else _NOT_ENERGISED
        if has_table[row] and isinstance(steps, _Range):
            steps = _within_table(steps, listed[characteristics[row]])
        if isinstance(steps, str):
            reasons[f"shunt:{index}"] = steps
            continue
        powers = shunt_powers(net, row, np.arange(steps.lowest, steps.highest + 1))
        scale = (net.bus.vn_kv[bus] / rated_kv[row]) ** 2 if rated_kv[row] > 0 else 1.0
        admittances = powers.conj() * scale / net.sn_mva
        found[f"shunt:{index}"] = ShuntSteps(f"bus:{bus}", steps.lowest, steps.present, admittances)
    return found


def _shunt_range(present: float, most: float) -> _Range | str:
    if max(present, most) >= MOST_STEPS:
        return f"it has {MOST_STEPS} steps or more"
    if present not in range(MOST_STEPS) or most not in range(1, MOST_STEPS):
        return "it needs whole numbers for step and max_step"
    return _Range(0, int(present), int(max(present, most)))


def _notes_on(narrowed: list[Id]) -> tuple[str, ...]:
    if not narrowed:
        return ()
    return (
        "These taps move only over the positions that their characteristic table has, which are fewer than "
        f"tap_min to tap_max: {some(narrowed)}.",
    )


def set_positions(net: Any, taps: pd.DataFrame, shunts: pd.DataFrame) -> None:
    """Write a result's tap positions and shunt steps into the net, in such a way that `runpp` reads them correctly."""
    for column, positions in (("tap_pos", taps.position), ("step", shunts.step)):
        for label, position in positions.items():
            table, index = str(label).split(":")[:2]
            net[table].loc[int(index), column] = int(position)
    separate_shared_tables(net)
