"""A branch's `tap` and `shift` are the one home of its ratio: when `attrs.evolve` changes them, its admittances follow.

`attrs.evolve` makes a new table from the old one's columns. The column `origin` is how the new one knows what has
changed. For each branch it holds the tap as read, and the tap, shift, y_ff, y_ft and y_tf that belong together.
"""

from typing import Any

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some

_HELD = ("tap", "shift", "y_ff", "y_ft", "y_tf")


def following_taps(branches: Any) -> dict[str, Array]:
    """Return the columns of a new table of branches, updated for any change of its taps and shifts."""
    columns = {name: getattr(branches, name) for name in _HELD}
    as_read = branches.tap
    if branches.origin is not None and len(branches.origin) == len(branches):
        as_read, tap, shift = branches.origin[:, :3].real.T
        if not all(np.array_equal(*pair, equal_nan=True) for pair in ((tap, branches.tap), (shift, branches.shift))):
            columns |= _admittances(branches, tap, shift) | _angles(branches, shift)
            as_read = np.where(_by_hand(branches), as_read * branches.tap / tap, as_read)
    return columns | {"origin": np.array([as_read, *(columns[name] for name in _HELD)], complex).T}


def _admittances(branches: Any, tap: Array, shift: Array) -> dict[str, Array]:
    """Return y_ff, y_ft and y_tf at the new taps, given the `tap` and `shift` that they belonged to.

    With t = tap · exp(j shift), y_ff ∝ 1 / |t|², y_ft ∝ 1 / conj(t), and y_tf ∝ 1 / t.
    """
    if any(np.shape(column) != tap.shape for column in (branches.tap, branches.shift)):
        raise InputError(f"tap and shift need one entry for each of the {len(tap)} branches")
    sound = ((branches.tap > 0) | (branches.tap == tap)) & np.isfinite(branches.tap + branches.shift)
    if len(wrong := branches.id[~sound]):
        raise InputError(f"a ratio must be positive, and a shift finite: not so at {some(wrong)}")
    change = branches.tap / tap * np.exp(1j * (branches.shift - shift))
    moved = abs(change - 1) > 1e-12
    if len(wrong := branches.id[moved & branches.ideal]):
        raise InputError(f"a switch between buses has no ratio or shift: {some(wrong)}")
    own, by_hand = np.array([branches.y_ff, branches.y_ft, branches.y_tf]), _by_hand(branches)
    stale = _misfit(branches, tap, shift) < _misfit(branches, branches.tap, branches.shift)
    if len(wrong := branches.id[moved & by_hand & stale]):
        raise InputError(
            f"the new admittances of {some(wrong)} lack their new tap or shift: change the two one after the other"
        )
    factors = np.where(moved & ~by_hand, [abs(change) ** -2, 1 / change.conj(), 1 / change], 1)
    return dict(zip(_HELD[2:], np.where(factors == 1, own, own * factors), strict=True))


def _by_hand(branches: Any) -> Array:
    """Return a mask of the branches whose admittances the user has changed directly."""
    return (np.array([branches.y_ff, branches.y_ft, branches.y_tf]) != branches.origin[:, 3:].T).any(axis=0)


def _misfit(branches: Any, tap: Array, shift: Array) -> Array:
    """Return how far the admittances are from those of a symmetric branch behind this ratio."""
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.log(abs(branches.y_ff / branches.y_tt) * tap**2)
        return abs(size) + abs(np.angle(branches.y_ft / branches.y_tf * np.exp(-2j * shift)))


def _angles(branches: Any, before: Array) -> dict[str, Array]:
    """Return the shifts and angle limits after a change of the shifts.

    A limit that is only assumed stays 90° from the shift. The limits decide which whole turn the shift is in.
    """
    shift, low, high = branches.shift, branches.angle_min, branches.angle_max
    turned = shift + 2 * np.pi * np.round((before - shift) / (2 * np.pi))
    below, above = (
        branches.angle_assumed & (abs(limit - before - side * np.pi / 2) < 1e-9)
        for limit, side in ((low, -1), (high, 1))
    )
    fits = (low <= turned) & (turned <= high) & ~((low <= shift) & (shift <= high))
    shift = np.where((below & above) | fits, turned, shift)
    step = np.where(abs(shift - before) > 1e-12, shift - before, 0)
    return {
        "shift": shift,
        "angle_min": np.where(below & (step != 0), low + step, low),
        "angle_max": np.where(above & (step != 0), high + step, high),
    }
