"""The ranges of a MATPOWER case's taps and phase shifters."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.formats.matpower.case import Case
from powerforms.formats.matpower.columns import TAP_RANGE_COLUMNS
from powerforms.network.given import Id
from powerforms.network.regulation import Regulators, TapRange, TapSteps

_RATIO, _SHIFT = (0.9, 1.1), (-np.pi / 6, np.pi / 6)
_NO_SHUNT = "a MATPOWER case gives its shunts no steps"
_ASSUMED = (
    "The case has no ranges for its taps. Assumed, without steps: any ratio from 0.9 to 1.1 where a branch has a TAP, "
    "and any shift within 30° where it has a SHIFT, each widened to hold its present value."
)


def stated_ranges(case: Case) -> Array:
    """Return a row for each branch: the least and greatest ratio, then the least and greatest shift in degrees."""
    assert case.tap_ranges is not None
    field, values, headings = case.tap_ranges
    headings = list(headings or TAP_RANGE_COLUMNS)
    if not {*TAP_RANGE_COLUMNS} <= {*headings} or np.shape(values) != (len(case["branch"]), len(headings)):
        raise InputError(f"{case.name}: {field} needs a row for each branch, with {', '.join(TAP_RANGE_COLUMNS)}")
    return values[:, [headings.index(heading) for heading in TAP_RANGE_COLUMNS]]


def read_regulators(case: Case) -> Regulators:
    """Take the ranges from a table of PowerModels' such as `branch_oltc_pst`, or else assume them."""
    taps = dict[Id, TapRange | TapSteps]()
    tap, shift = case.column("branch", "TAP"), case.column("branch", "SHIFT")
    is_transformer = (tap != 0) | (shift != 0)
    has_shunt = (case.column("bus", "GS") != 0) | (case.column("bus", "BS") != 0)
    shunts = dict[Id, str].fromkeys(case.column("bus", "BUS_I")[has_shunt].astype(int).tolist(), _NO_SHUNT)
    if case.tap_ranges is None:
        for row in np.flatnonzero(is_transformer).tolist():
            taps[row + 1] = TapRange(_RATIO if tap[row] else None, _SHIFT if shift[row] else None)
        no_tap = "its TAP and its SHIFT are 0, so it is no transformer"
        return Regulators(taps, {}, no_tap, _NO_SHUNT, notes=(_ASSUMED,), shunt_reasons=shunts)

    field, reasons, outside = case.tap_ranges.field, dict[Id, str](), []
    no_tap = f"its row in {field} leaves it no range"
    for row, (low, high, least, most) in enumerate(stated_ranges(case).tolist()):
        if not (0 < low <= high < np.inf and -180 <= least <= most <= 180):
            raise InputError(f"{case.name}, {field} row {row + 1}: these are no ranges of a ratio and a shift")
        if low < high or least < most:
            shifts = (np.radians(least), np.radians(most)) if least < most else None
            taps[row + 1] = TapRange((low, high) if low < high else None, shifts)
        elif is_transformer[row]:
            reasons[row + 1] = no_tap
        if not (low - 1e-6 <= (tap[row] or 1) <= high + 1e-6 and least - 1e-6 <= shift[row] <= most + 1e-6):
            outside.append(row + 1)
    notes = []
    if outside:
        notes.append(
            f"The TAP or SHIFT of these branches is outside its range in {field}, and a plan may leave it there: "
            f"{some(outside)}."
        )
    return Regulators(taps, {}, no_tap, _NO_SHUNT, reasons, tuple(notes), shunt_reasons=shunts)
