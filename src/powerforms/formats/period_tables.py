"""Periods from a list of load factors, a DataFrame or dict, a CSV file or workbook, or a pandapower net's profiles."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.basics.files import read_bytes
from powerforms.errors import InputError, some
from powerforms.formats.cost_tables import decimal_marks, number_in
from powerforms.formats.load import is_pandapower_net
from powerforms.formats.period_times import names_and_hours
from powerforms.formats.spreadsheet import Row, Sheet, read_sheets
from powerforms.network.periods import Periods

MAX_PERIODS = 10_000
LOAD_FACTOR = "load_factor"
_TIME = re.compile(
    r"(?:(?:date|time|stamp|step|period|snapshot|hour(?:[ _]ending|[ _]beginning)?|start|index|datum|zeit|t|#|utc)"
    r"[ _/-]*)+(?:\(\w+\))?|unnamed: 0|",
    re.IGNORECASE,
)
_FACTOR = re.compile(r"loads?|.*(?:factors?|scaling|scale)", re.IGNORECASE)
_LENGTH = re.compile(r"hours|duration(?:[ _]h| ?\(h\))?", re.IGNORECASE)


def read_periods(value: Any) -> Periods | None:
    if value is None or isinstance(value, Periods):
        return value
    is_path = isinstance(value, str | os.PathLike)
    if is_pandapower_net(value) or (is_path and Path(value).suffix.lower() == ".json"):
        from powerforms.formats.pandapower.profiles import read_profiles

        return _from_frame(read_profiles(Path(value) if is_path else value), "the net's profiles")
    if is_path:
        return _from_file(read_bytes(value), str(value))
    try:
        if isinstance(value, pd.Series):
            value = value.to_frame(value.name if isinstance(value.name, str) else LOAD_FACTOR)
        elif isinstance(value, Sequence | np.ndarray) and np.ndim(value) == 1:
            value = pd.DataFrame({LOAD_FACTOR: list(value)})
        elif isinstance(value, Mapping):
            value = pd.DataFrame(dict(value))
    except ValueError:
        raise InputError("periods needs one number for each period in each of its columns") from None
    if not isinstance(value, pd.DataFrame):
        raise InputError(
            "periods is a list of load factors, a DataFrame, the path of a CSV or .xlsx file, or a pandapower net "
            f"with profiles, not {value!r:.60}"
        )
    return _from_frame(value, "periods")


def _from_frame(frame: pd.DataFrame, source: str) -> Periods:
    heads = [" ".join(map(str, head)) if isinstance(head, tuple) else str(head) for head in frame.columns]
    heads = [head.strip() for head in heads]
    timed = [at for at, head in enumerate(heads) if _TIME.fullmatch(head)]
    index = frame.index.to_frame().to_numpy(object)
    labels = frame.iloc[:, timed].to_numpy(object) if timed else index
    places = [f"{source}, row {row[0]}" for row in index]
    kept = [at for at in range(len(heads)) if at not in timed]
    _check_size(len(frame), source)
    values = frame.iloc[:, kept].apply(pd.to_numeric, errors="coerce")
    if any(kind.kind not in "iuf" for kind in values.dtypes):
        raise InputError(f"{source}: its columns must hold real numbers")
    numbers = values.to_numpy(float, na_value=np.nan)
    for row, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise InputError(f"{places[row]}, column {heads[kept[column]]!r}: {frame.iat[row, kept[column]]} is no number")
    stamps = [_stamp(list(map(str, row)), heads[timed[-1]] if timed else "") for row in labels]
    return _periods(source, stamps, places, [heads[at] for at in kept], numbers, frame.attrs.get("notes", ()))


def _from_file(data: bytes, name: str) -> Periods:
    rows = _table_in(read_sheets(data, name), name)
    if _is_a_list(rows):
        heads, body = [LOAD_FACTOR], [Row(row.line, [cell]) for row in rows for cell in row.cells]
    else:
        heads, body = rows[0].cells, rows[1:]
    _check_size(len(body), name)
    for row in body:
        if len(row.cells) > len(heads):
            raise InputError(f"{name}, line {row.line}: {len(row.cells)} cells stand under {len(heads)} heads")
    used = [at for at, head in enumerate(heads) if head or any(row.cell(at) for row in body)]
    kept = [at for at in used if not _TIME.fullmatch(heads[at])]
    timed = [at for at in used if at not in kept]
    if len(timed) > 1 and not heads[timed[0]]:  # the row numbers that pandas writes
        timed = timed[1:]
    for at in timed:
        if not heads[at] and at != used[0]:
            raise InputError(f"{name}: column {at + 1} has no head")
    marks = decimal_marks([[row.cell(at) for row in body] for at in kept])
    numbers = [
        [_number(row, at, marks, f"{name}, line {row.line}, column {heads[at]!r}") for at in kept] for row in body
    ]
    for row, at in itertools.product(body, kept):
        if row.cell(at).endswith("%") and not _FACTOR.fullmatch(heads[at]):
            raise InputError(
                f"{name}, line {row.line}: a percentage needs a head that ends in 'factor', not {heads[at]!r}"
            )
    if not timed and len(set(steps := np.diff([row.line for row in rows]))) > 1:
        raise InputError(f"{name}, line {rows[steps.argmax()].line + 1}: the row is empty")
    stamps = [
        _stamp(list(map(row.cell, timed)), heads[timed[-1]]) if timed else str(number)
        for number, row in enumerate(body)
    ]
    places = [f"{name}, line {row.line}" for row in body]
    return _periods(name, stamps, places, [heads[at] for at in kept], np.array(numbers, float))


def _stamp(cells: list[str], last_head: str) -> str:
    """A date may have its time of day, or the number of its hour, in a column of its own."""
    *dates, time = cells
    if dates and time.isdecimal() and last_head.lower().startswith("hour"):
        time += ":00"
    return " ".join([*(re.sub(r"(?<=\d)[ T]00:00(?::00)?$", "", date) for date in dates), time])


def _table_in(sheets: list[Sheet], name: str) -> list[Row]:
    """Without the titles above it, which have one cell."""
    tables = [sheet for sheet in sheets if any(_is_figure(cell) for row in sheet.rows for cell in row.cells)]
    if len(tables) != 1:
        found = f"several sheets hold figures ({some(sheet.title for sheet in tables)}): keep one" if tables else ""
        raise InputError(f"{name}: {found or 'it holds no periods'}")
    rows = tables[0].rows
    while (
        len(rows) > 1 and sum(map(bool, rows[0].cells)) == 1 and not any(map(_is_figure, rows[0].cells + rows[1].cells))
    ):
        rows = rows[1:]
    return rows


def _is_a_list(rows: list[Row]) -> bool:
    """Bare load factors, in one row or one column."""
    is_thin = len(rows) == 1 or all(len(row.cells) == 1 for row in rows)
    return is_thin and all(map(_is_figure, rows[0].cells))


def _is_figure(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−(]?[$€£]? ?[\d.,' ]*\d[.,]?(?:[eE][-+]?\d+)? ?[%$€£)]?", cell))


def _number(row: Row, column: int, marks: set[str], where: str) -> float:
    if not (cell := row.cell(column)):
        raise InputError(f"{where}: the cell is empty")
    return number_in(cell[:-1], marks, where) / 100 if cell.endswith("%") else number_in(cell, marks, where)


def _check_size(count: int, source: str) -> None:
    if not count:
        raise InputError(f"{source}: there is no period")
    if count > MAX_PERIODS:
        raise InputError(f"{source}: {count:,} periods are more than the limit of {MAX_PERIODS:,}; take a part of them")


def _periods(
    source: str, stamps: list[str], places: list[str], heads: list[str], values: Array, notes: Sequence[str] = ()
) -> Periods:
    lengths = [at for at, head in enumerate(heads) if _LENGTH.fullmatch(head)]
    stated = values[:, lengths[0]] if lengths else None
    if stated is not None and not (stated > 0).all():
        raise InputError(
            f"{places[np.argmin(stated)]}: {heads[lengths[0]]!r} is a period's length, and must be positive"
        )
    if stated is not None and len(stated) > 3 and (np.diff(stated) == 1).all():
        raise InputError(f"{source}: {heads[lengths[0]]!r} is a period's length; call a column that counts them 'hour'")
    names, hours = names_and_hours(stamps, places, stated)
    kept = [at for at in range(len(heads)) if at not in lengths[:1]]
    return Periods(
        source=source,
        names=names,
        heads=tuple(heads[at] for at in kept),
        values=values[:, kept],
        hours=hours,
        notes=tuple(notes),
    )
