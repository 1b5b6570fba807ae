"""Periods from a list of load factors, a DataFrame or dict, a CSV file or workbook, or a pandapower net's profiles.

Each of these becomes a `_Table` of columns, which is then read in one way.
"""

import itertools
import numbers
import os
import re
from collections.abc import Mapping, Sequence, Sized
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.basics.files import read_bytes
from powerforms.errors import InputError, printable, some
from powerforms.formats.cost_tables import number_in
from powerforms.formats.load import is_pandapower_net
from powerforms.formats.period_cells import is_figure, is_missing, marks_of, numbers_in
from powerforms.formats.period_times import TimeColumn, is_skipped_by_the_clocks, read_times
from powerforms.formats.spreadsheet import MAX_CELLS, Limits, Number, Row, Sheet, read_sheets
from powerforms.formats.time_cells import duration_seconds, read_stamps, unit_seconds
from powerforms.formats.time_heads import read_time_head
from powerforms.formats.time_steps import Times
from powerforms.network.period_units import read_unit, split_unit
from powerforms.network.periods import Periods

MAX_PERIODS = 10_000
LOAD_FACTOR = "load_factor"
_TOO_MANY = f"there are more periods than the limit of {MAX_PERIODS:,}; take a part of them"
_LIMITS = Limits(MAX_PERIODS + 1000, MAX_CELLS, _TOO_MANY)  # with room for titles, comments and totals
_MOST_COLUMNS = 100_000
_LONGEST_HEAD = 300  # characters

_FACTOR = re.compile(r"(?:(?:total|system)[ _])?(?:loads?|demand)|.*(?:factors?|scaling|scale)", re.IGNORECASE)
_VALUES = re.compile(r".*(?::|\b(?:load|s?gen)|factor|scal|price|cost|available|mw|mvar).*", re.IGNORECASE)
_REMARKS = re.compile(r"(?:[\w:]+ )?(?:remark|comment|note|description)s?|bemerkung(?:en)?|kommentar", re.IGNORECASE)
_TOTAL = re.compile(
    r"(?:\w+ )?(?:(?:sub)?tota(?:ls?|le|al)|sum|summ?a|somme|\w*summe|(?:ins)?gesamt|Σ)\b.*", re.IGNORECASE
)
_SEASON = re.compile("win|spr|aut|fal", re.IGNORECASE)  # beside these, "sum" is the summer
_SHORT_STEPS = re.compile(r"\d ?-?min|quarter.?hour|half.?hour|viertelstund", re.IGNORECASE)
_MARKET_PERIODS = re.compile(r"(?:settlement|trading).?(?:period|interval)|\bisp\b", re.IGNORECASE)
_BARE_TOTAL = re.compile(r"(?:\w+ )?\w+\W*")
_STATISTIC = re.compile(r"(?:average|avg|mean|mittel(?:wert)?|min(?:imum)?|max(?:imum)?|peak)\.?:?", re.IGNORECASE)
_UNIT_IN_A_TITLE = re.compile(r"(?:\bin |^(?=\S+$)|[(\[]|\bunits?\W+)([^\s()\[\],;]+)", re.IGNORECASE)
# These are units wherever they stand in a title, unless they follow a figure, as in "500 kW plant".
_SCALED_POWER = re.compile(r"(?<![^\W_])(?<!\d[ -])(?:[kg]wh?|kvar|(kilo|giga)watts?)(?![^\W_])", re.IGNORECASE)


@attrs.frozen(eq=False)
class _Column:
    head: str
    cells: Any  # a list of texts, or an array of numbers from a DataFrame
    is_index: bool = False

    def texts(self) -> list[str]:
        return self.cells if isinstance(self.cells, list) else [_as_cell(value) for value in self.cells.tolist()]

    def text(self, row: int) -> str:
        return _as_cell(self.cells[row])

    def rows(self, kept: list[int]) -> "_Column":
        cells = [self.cells[row] for row in kept] if isinstance(self.cells, list) else self.cells[kept]
        return attrs.evolve(self, cells=cells)


@attrs.frozen(eq=False)
class _Table:
    source: str
    columns: list[_Column]
    places: list[str]  # of each row, for messages
    empty_above: Mapping[int, range] = attrs.Factory(dict)  # by row of a file, the empty lines just above it
    captions: Sequence[Row] = ()  # the name of the sheet as line 0, the titles and the comments
    notes: Sequence[str] = ()


def read_periods(value: Any) -> Periods | None:
    """Read periods from load factors, a DataFrame, a dict, a file or a pandapower net. None stays None."""
    if value is None or isinstance(value, Periods):
        return value
    is_path = isinstance(value, str | os.PathLike)
    if is_pandapower_net(value) or (is_path and Path(value).suffix.lower() == ".json"):
        from powerforms.formats.pandapower.profiles import read_profiles

        return _periods(_from_frame(read_profiles(Path(value) if is_path else value), "the net's profiles"))
    if is_path:
        return _periods(_from_file(read_bytes(value), str(value)))
    return _periods(_from_frame(_as_frame(value), "periods"))


def _as_frame(value: Any) -> pd.DataFrame:
    for part in value.values() if isinstance(value, Mapping) else [value]:
        if isinstance(part, Sized) and getattr(part, "ndim", None) != 0 and len(part) > _LIMITS.rows:
            raise InputError(f"periods: {_TOO_MANY}")
    try:
        if isinstance(value, pd.Series):
            value = value.to_frame(value.name if isinstance(value.name, str) else LOAD_FACTOR)
        elif isinstance(value, Sequence | np.ndarray) and np.ndim(value) == 1:
            value = pd.DataFrame({LOAD_FACTOR: list(value)})
        elif isinstance(value, Mapping):
            value = pd.DataFrame(dict(value))
    except (ValueError, TypeError, OverflowError):
        raise InputError("periods needs one number for each period in each of its columns") from None
    if not isinstance(value, pd.DataFrame):
        raise InputError(
            "periods is a list of load factors, a DataFrame, the path of a CSV or .xlsx file, or a pandapower net "
            f"with profiles, not {value!r:.60}"
        )
    return value


def _from_frame(frame: pd.DataFrame, source: str) -> _Table:
    if len(frame) > _LIMITS.rows:
        raise InputError(f"{source}: {_TOO_MANY}")
    columns = []
    for level, name in enumerate(frame.index.names):
        cells = _cells_of(frame.index.get_level_values(level))
        columns.append(_Column("" if name is None else str(name), cells, is_index=True))
    for head, values in frame.items():
        text = " ".join(map(str, head)) if isinstance(head, tuple) else str(head)
        columns.append(_Column(text.strip() or "Unnamed: 0", _cells_of(values)))  # as pandas reads an empty head
    places = [f"{source}, row {label}" for label in frame.index.get_level_values(0)]
    return _Table(source, columns, places, notes=frame.attrs.get("notes", ()))


def _cells_of(values: pd.Series | pd.Index) -> Array | list[str]:
    if values.dtype.kind in "iuf":
        return values.to_numpy(float, na_value=np.nan)
    return [_as_cell(value) for value in values]


def _as_cell(value: Any) -> str:
    """Write a value of a DataFrame as a file would hold it, with all that its type says about time."""
    if isinstance(value, str):
        return value if isinstance(value, Number) else value.strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, np.timedelta64):
        return _as_cell(pd.Timedelta(value))
    if isinstance(value, int) and not isinstance(value, bool):
        return Number(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if np.isnan(float(value)) else Number(repr(float(value)).removesuffix(".0"))
    if isinstance(value, pd.Period) and not value.freqstr.startswith(("M", "Q")):  # these keep names like 2030-01
        return f"{value.start_time} - {(value + 1).start_time}"
    if isinstance(value, pd.Interval) and isinstance(value.left, pd.Timestamp | pd.Timedelta):
        return f"{_as_cell(value.left)} - {_as_cell(value.right)}"
    if isinstance(value, pd.Timestamp) and re.fullmatch(r"[A-Za-z]+/[A-Za-z_/]+", str(value.tz)):
        return f"{value}[{value.tz}]"
    return str(value)


def _from_file(data: bytes, name: str) -> _Table:
    sheet = _sheet_with_figures(read_sheets(data, name, _LIMITS), name)
    start = _first_row_below_titles(sheet.rows)
    titles, rows = sheet.rows[:start], sheet.rows[start:]
    if len(rows) == 1 and all(map(is_figure, rows[0].cells)):  # bare load factors in one row
        if len(rows[0].cells) > MAX_PERIODS:
            raise InputError(f"{name}: {_TOO_MANY}")
        heads, body = [LOAD_FACTOR], [Row(rows[0].line, [cell]) for cell in rows[0].cells]
    elif all(len(row.cells) == 1 for row in rows) and is_figure(rows[0].cells[0]):
        heads, body = [LOAD_FACTOR], rows
    else:
        heads, body = _with_units(rows[0].cells, [row for row in rows[1:] if row.cells != rows[0].cells])
    if len(heads) > _MOST_COLUMNS or len(heads) * len(body) > MAX_CELLS:
        raise InputError(f"{name}: more than the limit of {_MOST_COLUMNS:,} columns or {MAX_CELLS:,} cells")
    for row in body:
        if len(row.cells) > len(heads):
            raise InputError(f"{name}, line {row.line}: {len(row.cells)} cells stand under {len(heads)} heads")
    columns = [_Column(" ".join(head.split()), [row.cell(at) for row in body]) for at, head in enumerate(heads)]
    used = [at for at, column in enumerate(columns) if column.head or any(column.cells)]
    for at in used[1:]:
        if not heads[at] and any(map(is_figure, columns[at].cells)):
            raise InputError(f"{name}: column {at + 1} has no head")
    if used and not heads[used[0]]:  # the index that pandas writes
        columns[used[0]] = attrs.evolve(columns[used[0]], is_index=True)
    notes = []
    if titles:
        notes.append(f"Taken as a title in {name}: {some((repr(' '.join(row.cells)[:40]) for row in titles), 3)}.")
    if sheet.comments:
        notes.append(f"Taken as a comment in {name}: line {some((row.line for row in sheet.comments), 5)}.")
    places = [f"{name}, line {row.line}" for row in body]
    filled = sorted(row.line for row in rows + sheet.comments)
    empty_above = {line: range(before + 1, line) for before, line in itertools.pairwise(filled)}
    by_row = {at: empty_above[row.line] for at, row in enumerate(body) if row.line > rows[0].line}
    return _Table(
        name, [columns[at] for at in used], places, by_row, [Row(0, [sheet.title]), *titles, *sheet.comments], notes
    )


def _sheet_with_figures(sheets: list[Sheet], name: str) -> Sheet:
    tables = [sheet for sheet in sheets if any(is_figure(cell) for row in sheet.rows for cell in row.cells)]
    if len(tables) != 1:
        found = f"several sheets hold figures ({some(sheet.title for sheet in tables)}): keep one" if tables else ""
        raise InputError(f"{name}: {found or 'it holds no periods'}")
    return tables[0]


def _first_row_below_titles(rows: list[Row]) -> int:
    """Return the index of the first row that is not a title.

    A title has a single cell. A single header differs from it in that figures follow.
    """
    for at, row in enumerate(rows[:-1]):
        if sum(map(bool, row.cells)) > 1 or any(map(is_figure, row.cells + rows[at + 1].cells)):
            return at
        if _is_units(rows[at + 1]):
            return at
    return len(rows) - 1


def _is_units(row: Row) -> bool:
    """Return whether a row holds only units. The cell under the times may be anything but a time or a number."""
    first = next(filter(None, row.cells))
    if re.search(r"\d", first) or not any(read_unit(cell.strip("[]() ")) for cell in row.cells):
        return False
    others = [cell.strip("[]() ") for cell in row.cells if cell and cell is not first]
    if others and set(others) == {"-"} and first.isalpha() and not unit_seconds(first):  # a named period without values
        return False
    return all(read_unit(cell) or unit_seconds(cell) or re.fullmatch(r"[A-Za-z/:-]+", cell) for cell in others)


def _with_units(heads: list[str], body: list[Row]) -> tuple[list[str], list[Row]]:
    """Make a row of units under the heads a part of them."""
    if not body or not _is_units(body[0]):
        return heads, body
    units = [body[0].cell(at).strip("[]()- ") for at in range(len(heads))]
    heads = [f"{head} [{unit}]" if head and unit else head for head, unit in zip(heads, units, strict=True)]
    return heads, body[1:]


def _periods(table: _Table) -> Periods:
    if not table.places:
        raise InputError(f"{table.source}: there is no period")
    times, values, remarks = _sorted_columns(table)
    kept, notes = _rows_of_periods(table, times, values, remarks)
    if not kept:
        raise InputError(f"{table.source}: there is no period")
    if len(kept) > MAX_PERIODS:
        raise InputError(f"{table.source}: {_TOO_MANY}")
    places = [table.places[row] for row in kept]
    times, values = [column.rows(kept) for column in times], [column.rows(kept) for column in values]
    figures = [*values, *filter(_is_a_length, times)]
    marks = marks_of([column.cells for column in figures if isinstance(column.cells, list)])
    matrix, units = _numbers(values, marks, places)
    _check_units_elsewhere(table, values, units, remarks)
    if all(map(_is_a_length, times)):
        _check_no_empty_row(table, kept)
    found = read_times([_time_column(column, marks, places) for column in times], table.source, places)
    if found.hours is None and any(_SHORT_STEPS.search(" ".join(row.cells)) for row in table.captions):
        found = Times(found.names, np.full(len(kept), np.nan))  # a title says that the default is wrong
    elif found.hours is None and found.counted_hours in (None, 1) and any(map(_counts_short_steps, times)):
        found = Times(found.names, np.full(len(kept), np.nan))
    notes += _notes_on_thousands(values, marks)
    labels = list(filter(_is_a_label, times)) or [column for column in times if column.is_index]
    is_numbered = any(column.text(0)[:1].isdecimal() for column in labels)
    if found.has_hours and not is_numbered:
        notes += _notes_on_a_last_row_of_sums(found, matrix, places[-1])
    if remarks:
        notes.append(f"These columns are taken as remarks, and not read: {some(repr(each.head) for each in remarks)}.")
    return Periods(
        source=table.source,
        names=found.names,
        heads=tuple(column.head for column in values),
        values=matrix,
        hours=found.hours,
        counted_hours=found.counted_hours,
        timed_by=found.timed_by,
        units=units,
        other_heads=tuple(column.head for column in times + remarks if column.head and not column.is_index),
        notes=tuple(map(printable, [*table.notes, *found.notes, *notes])),
    )


def _counts_short_steps(column: _Column) -> bool:
    """Return whether the head names periods that are usually shorter than an hour."""
    return bool(_SHORT_STEPS.search(column.head) or _MARKET_PERIODS.search(column.head))


def _notes_on_thousands(values: list[_Column], marks: set[str]) -> list[str]:
    """Name a figure such as 12.500, if no other figure of the table shows what its point means."""
    for column in () if marks else values:
        if isinstance(column.cells, list) and not _FACTOR.fullmatch(split_unit(column.head)[0]):
            for cell in column.cells:
                if type(cell) is str and re.match(r"-?[1-9]\d{0,2}\.\d{3}(?![\d.])", cell):
                    return [f"The point in figures such as {cell!r} is read as a decimal point, not as thousands."]
    return []


def _sorted_columns(table: _Table) -> tuple[list[_Column], list[_Column], list[_Column]]:
    """Return the columns of times, of values and of remarks."""
    times, values, remarks = [], [], []
    for column in table.columns:
        if len(column.head) > _LONGEST_HEAD:
            raise InputError(f"{table.source}: the head {column.head[:40]!r} has more than {_LONGEST_HEAD} characters")
        meaning = read_time_head(column.head)
        if column.is_index or (column.head and meaning and not meaning.needs_times):
            times.append(column)
        elif _REMARKS.fullmatch(column.head) or _is_unused(column):
            remarks.append(column)
        elif not isinstance(column.cells, list) or _VALUES.fullmatch(column.head):
            values.append(column)
        elif _holds_times(column.cells):
            times.append(column)
        elif _holds_remarks(column.cells):
            remarks.append(column)
        else:
            values.append(column)
    filled = [column for column in times if any(column.texts()) or _is_a_length(column)]
    if not all(column.is_index or _is_a_length(column) for column in filled):
        remarks += [column for column in times if column not in filled]
        times = filled
    if remarks and not values:
        raise InputError(f"{table.source}: no column holds numbers; {remarks[0].head!r} holds text or nothing")
    return times, values, remarks


def _is_unused(column: _Column) -> bool:
    """Return whether a column is empty throughout, as exports leave some, and its head is no id and no factor."""
    if ":" in column.head or _FACTOR.fullmatch(split_unit(column.head)[0]):
        return False
    return not any(column.cells) if isinstance(column.cells, list) else bool(np.isnan(column.cells).all())


def _is_a_length(column: _Column) -> bool:
    meaning = read_time_head(column.head)
    return meaning is not None and meaning.role == "length" and not column.is_index


def _is_a_label(column: _Column) -> bool:
    return not column.is_index and not _is_a_length(column)


def _holds_times(cells: list[str]) -> bool:
    """Return whether the column begins with times. Those of them that are not are refused later."""
    top = [cell for cell in cells[:3] if not _TOTAL.fullmatch(cell)]
    return bool(top) and all(read_stamps(top)) and not any(map(is_figure, top))


def _holds_remarks(cells: list[str]) -> bool:
    """Return whether there is text, and nothing that could be a value, a time or a formula for one."""
    texts = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    is_value = (is_figure(text) or text.startswith("=") or duration_seconds(text) for text in texts)
    return bool(texts) and not any(is_value) and not any(read_stamps(texts))


def _rows_of_periods(
    table: _Table, times: list[_Column], values: list[_Column], remarks: list[_Column]
) -> tuple[list[int], list[str]]:
    """Return the rows that are periods, and a note for each kind of row that is skipped."""
    count = len(table.places)
    labels = [column.texts() for column in times if not _is_a_length(column)]
    own = list(filter(_is_a_label, times))
    totals = set[int]()
    for row in range(count):
        texts = [column[row] for column in labels]
        if not any(column.text(row) for column in own):  # then a remark is the label of the row
            said = [column.text(row) for column in remarks]  # above the last row, "total outage of PV" is a remark
            texts += [text for text in said if own or row == count - 1 or _BARE_TOTAL.fullmatch(text)]
        if any(_TOTAL.fullmatch(text[:60]) for text in texts):
            totals.add(row)
    if len(totals) == count or any(_SEASON.fullmatch(cell) for column in labels for cell in column):
        totals = {row for row in totals if count > 1 and all(column[row].lower() != "sum" for column in labels)}
    for row in range(count - 1, 0, -1):
        if row not in totals and not _is_a_summary(table, row, labels, values, totals):
            break
        totals.add(row)
    skipped = [
        row
        for row in range(count if values else 0)
        if all(is_missing(column.text(row)) for column in values)
        and any(is_skipped_by_the_clocks(" ".join(cells[row] for cells in part)) for part in _parts(labels))
    ]
    notes = []
    if totals:
        notes.append(
            f"Taken as a total or a footnote, not a period: {some(table.places[row] for row in sorted(totals))}."
        )
    if skipped:
        notes.append(f"Passed over the empty rows of the hour that the clocks skip, from {table.places[skipped[0]]}.")
    return sorted(set(range(count)) - totals - set(skipped)), notes


def _parts(labels: list[list[str]]) -> list[list[list[str]]]:
    """Return each column, and each pair of neighbours, since a date and its time may have a column each."""
    return [labels[at : at + size] for size in (1, 2) for at in range(len(labels) - size + 1)]


def _is_a_summary(table: _Table, row: int, labels: list[list[str]], values: list[_Column], totals: set[int]) -> bool:
    """Return whether a row at the end of the table is a sum, an average or a footnote, though not labelled "total"."""
    cells = [column.text(row) for column in values]
    if any(isinstance(cell, Number) and cell.is_total for cell in cells):
        return True
    for column in labels:
        label, is_timed = column[row], column[0][:1].isdecimal()
        if _STATISTIC.fullmatch(label):
            if is_timed or min(totals, default=row) < row:
                return True
            if row > 1 and re.match("av|me|mit", label.lower()) and _is_the_mean(row, values):
                raise InputError(
                    f"{table.places[row]}: {label!r} may be a period or the mean of those above; rename it"
                )
        if is_timed and label[:1].isalpha() and len(label) > 5 and not any(cells) and values:
            return True
    return False


def _is_the_mean(row: int, values: list[_Column]) -> bool:
    try:
        matrix = np.array([[float(cell.replace(",", ".")) for cell in column.texts()[: row + 1]] for column in values])
    except ValueError:
        return False
    return bool(values) and np.allclose(matrix[:, :-1].mean(axis=1), matrix[:, -1], 1e-3)


def _notes_on_a_last_row_of_sums(times: Times, values: Array, place: str) -> list[str]:
    """Return a note if the last row adds up both the lengths and a column of values, whatever its label."""
    assert times.hours is not None
    if len(values) <= 2 or not np.isclose(times.hours[:-1].sum(), times.hours[-1]):
        return []
    if not (np.isclose(values[:-1].sum(axis=0), values[-1]) & (values[-1] != 0)).any():
        return []
    return [f"{place}: the row is the sum of those above it, and is read as a period. If it is none, label it 'Total'."]


def _check_no_empty_row(table: _Table, kept: list[int]) -> None:
    """Refuse an empty row in a table without times, since it could be a period that lacks its value.

    An empty row after every row is accepted, as some programs write that.
    """
    gaps = [table.empty_above[row] for row in kept if row in table.empty_above]
    if len(set(map(len, gaps))) > 1:
        raise InputError(f"{table.source}, line {max(gaps, key=len)[0]}: the row is empty")


def _time_column(column: _Column, marks: set[str], places: list[str]) -> TimeColumn:
    """Prepare a column for the reader of times. Lengths have the decimal mark of the table's other figures."""
    cells = column.texts()
    if _is_a_length(column):
        cells = [
            _as_cell(number_in(cell, marks, place)) if type(cell) is str and is_figure(cell) else cell
            for cell, place in zip(cells, places, strict=True)
        ]
    return TimeColumn(column.head, cells, column.is_index)


def _numbers(columns: list[_Column], marks: set[str], places: list[str]) -> tuple[Array, dict[str, str]]:
    """Return the values by period and column, and by head the unit that the cells show."""
    matrix, units = np.zeros((len(places), len(columns))), {}
    for at, column in enumerate(columns):
        if not isinstance(column.cells, list):
            for row in np.flatnonzero(~np.isfinite(column.cells))[:1]:
                raise InputError(f"{places[row]}, column {column.head!r}: {column.cells[row]} is no number")
            matrix[:, at] = column.cells
            continue
        matrix[:, at], unit = numbers_in(column.cells, column.head, marks, places)
        if unit == "p.u." and not _FACTOR.fullmatch(split_unit(column.head)[0]):
            raise InputError(f"{places[0]}: a percentage needs a head that ends in 'factor', not {column.head!r}")
        if unit:
            units[column.head] = unit
    return matrix, units


def _check_units_elsewhere(table: _Table, values: list[_Column], units: dict[str, str], remarks: list[_Column]) -> None:
    """Refuse a title, comment or remark that states a unit other than MW, unless each column has its own."""
    bare = [column.head for column in values if column.head not in units and not split_unit(column.head)[1]]
    stated = [(f"line {row.line}" if row.line else "name of the sheet", " ".join(row.cells)) for row in table.captions]
    for column in remarks:
        stated += [(f"column {column.head!r}", f"({text})") for text in dict.fromkeys(column.texts())]
    for place, text in stated:
        words = _UNIT_IN_A_TITLE.findall(text)
        if not place.startswith("column"):
            words += [f"{word[1][0]}W" if word[1] else word[0] for word in _SCALED_POWER.finditer(text)]
        for found in words:
            unit = read_unit(found.rstrip(".:"))
            if unit is None or found == "-" or (unit.scale == 1 and unit.kind not in ("share", "other")):
                continue
            for head in bare:
                if _could_be_in(head, unit.kind, found):
                    raise InputError(
                        f"{table.source}, {place}: it says {found!r}, but the column {head!r} shows no unit; "
                        "put the unit in brackets after each head"
                    )


def _could_be_in(head: str, kind: str, unit: str) -> bool:
    if _FACTOR.fullmatch(head):
        return kind == "percent"
    if re.search("price|cost", head, re.IGNORECASE):
        return kind == "price"
    return kind != "price" and unit.lower() not in ("kv", "ka")
