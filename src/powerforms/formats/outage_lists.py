"""Lists of outages: ids, a text or CSV file of ids, or a MATPOWER change table."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from powerforms.basics.files import read_text
from powerforms.errors import InputError
from powerforms.formats.matpower.contab import read_contab
from powerforms.formats.spreadsheet import spreadsheet_rows
from powerforms.network.given import Id

_HEADS = re.compile(
    r"(?:branch|outage|line|contingency)?[ _-]?(?:ids?|number|no\.?)?|outages|branches|lines|contingencies",
    re.IGNORECASE,
)
_ID = re.compile(r"\d+(?:[.,]0*)?|\w+:[\w:]+")


def read_outages(value: Any) -> tuple[Id, ...] | None:
    """From ids, or from the path of a file."""
    if isinstance(value, str | os.PathLike):
        text = read_text(value)
        value = read_contab(text, str(value)) if Path(value).suffix.lower() == ".m" else _listed(text, str(value))
    if not isinstance(value, Iterable | None):
        raise InputError(f"outages is a list of branch ids, or the path of a file with some, not {value!r}")
    return None if value is None else tuple(sorted({_plain(label) for label in value}, key=str))


def _plain(label: Any) -> Id:
    text = str(label).strip()
    return int(found[1]) if (found := re.fullmatch(r"(\d+)(?:[.,]0*)?", text)) else text


def _listed(text: str, name: str) -> list[str]:
    """One column of a table, if a head names it. Otherwise one row, or one column, of ids."""
    rows = [
        (line, cells[0].split() if len(cells) == 1 and all(map(_ID.fullmatch, cells[0].split())) else cells)
        for line, cells in spreadsheet_rows(text)
    ]
    first = next((at for at, (_, cells) in enumerate(rows) if any(map(_ID.fullmatch, cells))), len(rows))
    for at, (_, cells) in reversed(list(enumerate(rows[: first + 1]))):
        heads = sorted(
            (column for column, cell in enumerate(cells) if cell and _HEADS.fullmatch(cell)),
            key=lambda column: cells[column].lower() != "id",
        )
        if heads:
            rows = [(line, cells[heads[0] : heads[0] + 1]) for line, cells in rows[at + 1 :]]
            break
    else:
        if first < len(rows) and all(_ID.fullmatch(cell) for _, cells in rows[first:] for cell in cells if cell):
            rows = rows[first:] if first == 0 or not _is_a_slip(rows[first - 1][1]) else rows
        wide = [line for line, cells in rows if sum(map(bool, cells)) > 1]
        if wide and len(rows) > 1:
            raise InputError(
                f"{name}, line {wide[0]}: the file has several columns; head the one with the branches 'id'"
            )
    found = [cell for _, cells in rows for cell in cells if cell]
    if not found:
        raise InputError(f"{name}: the file lists no outage")
    return found


def _is_a_slip(cells: list[str]) -> bool:
    """One word with a digit in it is more likely a mistyped id than a title, and must not be dropped in silence."""
    return len(cells) == 1 and bool(re.fullmatch(r"\S*\d\S*", cells[0]))
