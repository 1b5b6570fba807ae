"""What an exported case carries over from its source besides the standard tables: names and the ranges of taps."""

import contextlib

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats.matpower.case import Case
from powerforms.formats.matpower.columns import COLUMNS, TAP_RANGES
from powerforms.formats.matpower.taps import stated_ranges
from powerforms.formats.matpower.unused import extra_columns


def side_tables(case: Case, tables: dict[str, Array]) -> dict[str, Array]:
    """Return the further fields for the written `tables`. These may have gained rows, such as a line that is built."""
    found = {}
    for table, names in case.names.items():
        if names:
            rows = range(1, len(tables[table]) + 1)
            found[f"{table}_name"] = np.array([[names.get(row, "")] for row in rows], object)
    if (ranges := _usable_ranges(case)) is not None:
        built = tables["branch"][len(ranges) :]
        tap, shift = (built[:, COLUMNS["branch"].index(name)] for name in ("TAP", "SHIFT"))
        ratio = np.where(tap == 0, 1, tap)
        found[TAP_RANGES] = np.vstack([ranges, np.column_stack([ratio, ratio, shift, shift])])
    return found


def not_written(case: Case) -> list[str]:
    """Name the fields and columns that an export lacks, because they were not read."""
    lost = [*case.unread, *extra_columns(case)]
    if case.tap_ranges is not None and _usable_ranges(case) is None:
        lost.append(case.tap_ranges.field)
    return lost


def _usable_ranges(case: Case) -> Array | None:
    if case.tap_ranges is not None:
        with contextlib.suppress(InputError):
            return stated_ranges(case)
    return None
