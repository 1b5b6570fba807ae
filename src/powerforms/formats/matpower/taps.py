"""The ranges of a MATPOWER case's taps and phase shifters."""

import numpy as np

from powerforms.errors import InputError
from powerforms.formats.matpower.case import Case
from powerforms.network.given import Id
from powerforms.network.regulation import Regulators, TapRange, TapSteps

_RATIO, _SHIFT = (0.9, 1.1), (-np.pi / 6, np.pi / 6)
_NO_SHUNT = "a MATPOWER case gives its shunts no steps"
_ASSUMED = (
    "The case has no ranges for its taps. Assumed, without steps: any ratio from 0.9 to 1.1 where a branch has a TAP, "
    "and any shift within 30° where it has a SHIFT, each widened to hold its present value."
)


def read_regulators(case: Case) -> Regulators:
    """From PowerModels' table `branch_oltc_pst`, or else as assumed."""
    taps = dict[Id, TapRange | TapSteps]()
    tap, shift = case.column("branch", "TAP"), case.column("branch", "SHIFT")
    if case.tap_ranges is None:
        for row in np.flatnonzero((tap != 0) | (shift != 0)).tolist():
            taps[row + 1] = TapRange(_RATIO if tap[row] else None, _SHIFT if shift[row] else None)
        return Regulators(taps, {}, "its TAP and its SHIFT are 0, so it is no transformer", _NO_SHUNT, {}, (_ASSUMED,))
    values, heads = case.tap_ranges
    wanted = ["tm_min", "tm_max", "ta_min", "ta_max"]
    heads = list(heads or wanted)
    if not {*wanted} <= {*heads} or np.shape(values) != (len(tap), len(heads)):
        raise InputError(f"{case.name}: branch_oltc_pst needs a row for each branch, with {', '.join(wanted)}")
    for row, (low, high, least, most) in enumerate(values[:, [heads.index(head) for head in wanted]].tolist()):
        if not (0 < low <= high < np.inf and -180 <= least <= most <= 180):
            raise InputError(f"{case.name}, branch_oltc_pst row {row + 1}: these are no ranges of a ratio and a shift")
        if low < high or least < most:
            shifts = (np.radians(least), np.radians(most)) if least < most else None
            taps[row + 1] = TapRange((low, high) if low < high else None, shifts)
    return Regulators(taps, {}, "its row in branch_oltc_pst leaves it no range", _NO_SHUNT)
