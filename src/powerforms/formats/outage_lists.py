"""Lists of outages: ids, a text or CSV file of ids, or a MATPOWER change table."""

import numbers
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from powerforms.basics.files import read_text
from powerforms.errors import InputError
from powerforms.formats.matpower.contab import read_contab
from powerforms.formats.spreadsheet import spreadsheet_rows
from powerforms.network.contingency import WORDS, Contingency, Listed, Numbered
from powerforms.network.given import Id

_HEADS = re.compile(
    r"(?:branch|outage|line|contingency)?[ _-]?(?:ids?|number|no\.?)?|outages|branches|lines|contingencies",
    re.IGNORECASE,
)
_ID = re.compile(r"\d+(?:[.,]0*)?|\w+:[\w:]+")


def read_outages(value: Any) -> str | tuple | None:
    """None, one of `WORDS`, or a tuple of ids and names, then of groups: tuples of those, and `Contingency` objects."""
    if value is None or isinstance(value, Listed):
        return value
    if isinstance(value, str) and value.strip().lower() in WORDS:
        return value.strip().lower()
    if isinstance(value, str | os.PathLike):
        text = read_text(value)
        value = read_contab(text, str(value)) if Path(value).suffix.lower() == ".m" else _listed(text, str(value))
    entries = _entries(value)
    return entries[0] if len(entries) == 1 and entries[0] in WORDS else entries


def _entries(value: Any) -> tuple:
    if isinstance(value, Mapping):
        value = [Contingency(name, members) for name, members in value.items()]
    elif isinstance(value, Contingency):
        value = [value]
    elif isinstance(value, set | frozenset):
        value = sorted(map(_entry, value), key=repr)
    elif not _is_group(value):
        raise InputError(f"outages is {', '.join(map(repr, WORDS))}, a list or dict of ids, or a file, not {value!r}")
    entries = dict.fromkeys(map(_entry, value))
    single = sorted((entry for entry in entries if isinstance(entry, int | str)), key=str)
    return (*single, *(entry for entry in entries if not isinstance(entry, int | str)))


def _entry(value: Any) -> Any:
    if isinstance(value, Contingency):
        name = int(value.name) if isinstance(value.name, numbers.Integral) else str(value.name).strip()
        return Contingency(name, _members(value.elements, f"the outage {name}"))
    if not _is_group(value):
        return _plain(value)
    members = _members(Contingency("", value).elements, "a group of outages")
    return members if len(members) > 1 else members[0]


def _members(labels: tuple, subject: str) -> tuple:
    if not labels or any(_is_group(label) or isinstance(label, Contingency) for label in labels):
        raise InputError(f"{subject} must hold one or more ids or names, not {labels!r}")
    return tuple(dict.fromkeys(map(_plain, labels)))


def _is_group(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _plain(label: Any) -> Id | Numbered:
    if isinstance(label, Numbered):
        return label
    text = str(label).strip()
    return int(found[1]) if (found := re.fullmatch(r"(\d{1,18})(?:[.,]0*)?", text)) else text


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
