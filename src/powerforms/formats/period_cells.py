"""Read the cells of a column of periods as numbers, with the unit that they show."""

import re
from collections.abc import Sequence

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats.cost_tables import decimal_marks, number_in
from powerforms.formats.spreadsheet import Number
from powerforms.network.period_units import Unit, read_unit

_FIGURE = re.compile(r"[-+−(]?[\d.,'’\s]*\d[.,]?(?:[eE][-+]?\d+)?\)?")
_AROUND = re.compile(r"(?P<sign>[-−(]?)(?P<before>[^-+−(\d.,]*)(?P<figure>.*\d[.,]?)(?P<after>[^\d)]*)(?P<close>\)?)")
_PLAIN = re.compile(r"-?\d{1,15}(?:\.\d+)?")
_MISSING = re.compile(r"|-+|–|n/?[ae]|nan|none|null|#.*", re.IGNORECASE)
_SHAPE = str.maketrans("23456789", "11111111")
_LONGEST_FIGURE = 60  # characters


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or marks a missing value as "n/a" and "#REF!" do."""
    return bool(_MISSING.fullmatch(cell))


def is_figure(cell: str) -> bool:
    """Return whether the cell is a number, with or without a unit."""
    return len(cell) <= _LONGEST_FIGURE and bool(_FIGURE.fullmatch(_split(cell)[0]))


def marks_of(columns: Sequence[list[str]]) -> set[str]:
    """Return the decimal marks that the figures of a table show. One figure of each shape is enough for that."""
    shapes = [{cell.translate(_SHAPE) for cell in column if not isinstance(cell, Number)} for column in columns]
    return decimal_marks([[_split(shape)[0] for shape in column] for column in shapes])


def numbers_in(cells: list[str], head: str, marks: set[str], places: Sequence[str]) -> tuple[Array, str]:
    """Return the numbers of a column, and the unit that its cells show. Percentages are returned in per unit."""
    numbers, units = np.zeros(len(cells)), dict[Unit | None, tuple[str, int]]()
    for at, cell in enumerate(cells):
        if type(cell) is str and marks <= {"."} and _PLAIN.fullmatch(cell):
            numbers[at] = float(cell)
            units.setdefault(None, ("", at))
            continue
        where = f"{places[at]}, column {head!r}"
        if not cell:
            raise InputError(f"{where}: the cell is empty")
        figure, text = _split(cell)
        numbers[at] = number_in(figure, marks, where)
        if isinstance(cell, Number):
            text = "p.u." if cell.is_percentage else cell.unit
            if text in ("x", "×") and re.search("factor|scal", head, re.IGNORECASE):  # as in 1.2x
                text = ""
        unit = read_unit(text)
        if text and unit is None:
            raise InputError(f"{where}: its number format shows {text!r}, which is no unit that is understood")
        if unit is not None and unit.kind == "percent":
            numbers[at] /= 100
            unit, text = Unit("share"), "p.u."
        units.setdefault(unit, (text, at))
    return numbers, _common_unit(units, head, places)


def _common_unit(units: dict[Unit | None, tuple[str, int]], head: str, places: Sequence[str]) -> str:
    """Return the unit of a column, from the text and first row of each unit in its cells.

    Cells without a unit may stand among the others only where it makes no difference which unit they are in.
    """
    shown = [unit for unit in units if unit is not None]
    if not shown:
        return ""
    is_scaled = shown[0].scale != 1 or (shown[0].kind == "share" and re.search("%|percent|pct", head, re.IGNORECASE))
    if len(shown) > 1 or (None in units and is_scaled):
        at = max(row for _, row in units.values())
        raise InputError(f"{places[at]}, column {head!r}: the cell does not show the same unit as those above it")
    return units[shown[0]][0]


def _split(cell: str) -> tuple[str, str]:
    """Split a cell such as "35 MW" or "-€20" into its figure and its unit."""
    if isinstance(cell, Number) or len(cell) > _LONGEST_FIGURE or _PLAIN.fullmatch(cell):
        return cell, ""
    found = _AROUND.fullmatch(cell)
    unit = (found["before"] + found["after"]).strip() if found else ""
    if found is None or unit == "-" or not read_unit(unit):
        return cell, ""
    return found["sign"] + found["figure"] + found["close"], unit
