"""The tap changers and the shunts with steps of a pandapower net, as `runpp` models them at each position."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.formats.pandapower.checks import numbers
from powerforms.formats.pandapower.given import WINDINGS
from powerforms.formats.pandapower.internals import Converted, marked
from powerforms.network.given import Id
from powerforms.network.regulation import ADMITTANCES, MOST_STEPS, Regulators, ShuntSteps, TapRange, TapSteps


def read_regulators(net: Any, options: dict[str, Any]) -> Regulators:
    """The net is converted once for each position, with all its transformers moved together."""
    net, taps, reasons = copy.deepcopy(net), dict[Id, TapRange | TapSteps](), dict[Id, str]()
    ranges = {table: _positions(net, table) for table in ("trafo", "trafo3w") if len(net[table])}
    models = []
    for step in range(int(max((np.nanmax(high - low, initial=0) for low, _, high in ranges.values()), default=0)) + 1):
        for table, (low, _, high) in ranges.items():
            net[table]["tap_pos"] = np.where(
                np.isnan(low), numbers(net, table, "tap_pos"), np.minimum(low + step, high)
            )
        models.append(_branches(converted := Converted(net, options)))
    by_step = np.stack(models, axis=2)
    for table, (low, present, high) in ranges.items():
        rows, index = converted.branch_rows()[table]
        for at, label in enumerate(index):
            ids = [f"{table}:{label}{winding}" for winding in (WINDINGS if table == "trafo3w" else ("",))]
            if not converted.in_use[rows][at :: len(index)].all():
                continue
            if np.isnan(low[at]):
                reasons |= dict.fromkeys(ids, "it needs whole numbers for tap_pos, tap_min and a greater tap_max")
                continue
            legs = by_step[:, rows][:, at :: len(index), : int(high[at] - low[at]) + 1]
            moving = np.flatnonzero((abs(legs - legs[:, :, :1]) > 1e-12 * abs(legs)).any(axis=(0, 2)))
            if not np.isfinite(legs).all() or (legs[3] == 0).any():
                reasons |= dict.fromkeys(ids, "at some position its impedance is zero, or no number")
            elif len(moving) > 1:
                reasons |= dict.fromkeys(ids, "its tap changes the impedances of several windings")
            elif not len(moving):
                reasons |= dict.fromkeys(ids, "tap_pos changes nothing in runpp; see tap_changer_type and the step")
            else:
                own = legs[:, moving[0]]
                taps[ids[moving[0]]] = TapSteps(int(low[at]), int(present[at]), own[0].real, own[1].real, own[2:])
    return Regulators(taps, _shunts(net, reasons), reasons=reasons)


def _positions(net: Any, table: str) -> Array:
    """The lowest, the present and the highest, or NaN. The range is widened to hold the present one."""
    low, present, high = values = np.array([numbers(net, table, name) for name in ("tap_min", "tap_pos", "tap_max")])
    sound = (values == values.round()).all(axis=0) & (low < high) & (np.ptp(values, axis=0) <= MOST_STEPS)
    return np.where(sound, [np.minimum(low, present), present, np.maximum(high, present)], np.nan)


def _branches(converted: Converted) -> Array:
    """The ratio, the shift and the four admittances of every branch row."""
    found, admittances = np.zeros((6, len(converted.in_use)), complex), converted.admittances()
    found[:2], found[2:, converted.in_use] = [converted.tap, converted.shift], [admittances[y] for y in ADMITTANCES]
    return found


def _shunts(net: Any, reasons: dict[Id, str]) -> dict[Id, ShuntSteps]:
    found = dict[Id, ShuntSteps]()
    columns = [numbers(net, "shunt", name) for name in ("step", "max_step", "vn_kv", "p_mw", "q_mvar")]
    flags = marked(net.shunt, "in_service"), marked(net.shunt, "step_dependency_table")
    for index, step, most, kv, p, q, is_on, has_table in zip(net.shunt.index, *columns, *flags, strict=True):
        label, bus = f"shunt:{index}", net.shunt.bus[index]
        if not is_on:
            continue
        if not (step in range(MOST_STEPS) and most in range(1, MOST_STEPS)):
            reasons[label] = "it needs whole numbers for step and max_step"
            continue
        steps = np.arange(int(max(step, most)) + 1)
        power = (p - 1j * q) * steps
        if has_table:
            table = net.shunt_characteristic_table
            table = table[table.id_characteristic == net.shunt.id_characteristic_table[index]].set_index("step")
            steps = steps[steps >= table.index.min()]
            power = (table.p_mw.astype(float) - 1j * table.q_mvar.astype(float)).reindex(steps).to_numpy()
        if len(steps) < 2 or step not in steps or not np.isfinite(power).all():
            reasons[label] = "its table lacks some of its steps"
            continue
        scale = (net.bus.vn_kv[bus] / kv) ** 2 if kv > 0 else 1.0
        found[label] = ShuntSteps(f"bus:{bus}", int(steps[0]), int(step), power * scale / net.sn_mva)
    return found


def set_positions(net: Any, taps: pd.DataFrame, shunts: pd.DataFrame) -> None:
    """From those tables of a result."""
    for column, positions in (("tap_pos", taps.position), ("step", shunts.step)):
        for label, position in positions.items():
            table, index = str(label).split(":")[:2]
            net[table].loc[int(index), column] = int(position)
