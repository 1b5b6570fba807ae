"""Lists of outages, from whatever a user passes: a word, ids and names, groups of them, or a file."""

import numbers
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from powerforms.basics.files import PathLike, decoded, read_bytes
from powerforms.errors import InputError, printable, some
from powerforms.formats.con_files import is_con, read_con
from powerforms.formats.json_outages import read_json_outages
from powerforms.formats.list_tables import counted
from powerforms.formats.matpower.contab import read_contab
from powerforms.formats.outage_tables import read_outage_table
from powerforms.formats.spreadsheet import is_workbook
from powerforms.network.contingency import MOST_OUTAGES, WORDS, Contingency, Listed, Numbered, Skipped
from powerforms.network.given import Id

_MOST_BYTES = 64 * 2**20
_MOST_ELEMENTS = 4 * MOST_OUTAGES  # of all the outages of a file together
_WHOLE_NUMBER = re.compile(r"(\d{1,18})(?:[.,]0*)?")


def read_outages(value: Any) -> str | tuple | None:
    """Convert any accepted form of a list of outages to None, one of `WORDS`, or a tuple of entries.

    The tuple has ids and names first, and then groups: tuples of those, and `Contingency` objects.
    """
    if value is None or isinstance(value, Listed):
        return value
    if isinstance(value, str) and value.strip().lower() in WORDS:
        return value.strip().lower()
    if isinstance(value, str | os.PathLike):
        return _from_file(value)
    entries = _entries(value)
    return entries[0] if len(entries) == 1 and entries[0] in WORDS else entries


def _from_file(path: PathLike) -> Listed:
    if isinstance(path, str) and path.isidentifier() and not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"outages {path!r} is no file, nor one of {', '.join(WORDS)}; ids and names come as a list")
    data, name, ending = read_bytes(path), str(path), Path(path).suffix.lower()
    if len(data) > _MOST_BYTES:
        raise InputError(f"{name}: larger than the limit of {_MOST_BYTES // 2**20} MiB for a list of outages")
    text = "" if is_workbook(data) else decoded(data)
    found: Any
    notes, skipped = list[str](), list[Skipped]()
    if text and ending == ".m":
        if max(text.count("\n"), text.count(";")) > MOST_OUTAGES:
            raise InputError(f"{name}: more rows than the limit of {MOST_OUTAGES:,}")
        found = read_contab(text, name)
    elif text and (ending == ".json" or text.lstrip().startswith("{")):
        found, notes, skipped = read_json_outages(text, name)
    elif text and (ending == ".con" or (ending != ".csv" and is_con(text))):
        found, notes, skipped = read_con(text, name)
    else:
        table, found, source, doubts = read_outage_table(data, name)
        entries = _entries(found)
        return table.listed(entries, _tally(found, entries), source, doubts)
    _check_size(found, name)
    entries, unchecked = _entries(found), _notes_on(skipped, name)
    if not entries:
        detail = f" that can be checked. {' '.join(unchecked)}" if skipped else ""
        raise InputError(printable(f"{name}: the file lists no outage{detail}"))
    notes = [f"Read {_tally(found, entries)} from {name}.", *notes, *unchecked]
    return Listed.of(entries, map(printable, notes), skipped=skipped)


def _check_size(found: Any, name: str) -> None:
    """Raise an error if the outages have too many elements in total, which even a few outages may have."""
    count = 0
    for outage in found.values() if isinstance(found, dict) else found if isinstance(found, list) else ():
        if isinstance(outage, dict):  # pandapower's cases
            outage = outage.get("index")
        members = outage.elements if isinstance(outage, Contingency) else outage
        count += len(members) if isinstance(members, list | tuple) else 1
    if count > _MOST_ELEMENTS:
        raise InputError(f"{name}: its outages have more elements than the limit of {_MOST_ELEMENTS:,}")


def _notes_on(skipped: list[Skipped], name: str) -> list[str]:
    by_reason = defaultdict(list)
    for outage in skipped:
        by_reason[outage.reason].append(outage.name)
    return [
        f"Skipped {counted(len(labels), 'outage')} of {name}, because {reason}: {some(labels)}."
        for reason, labels in by_reason.items()
    ]


def _tally(found: Any, entries: tuple) -> str:
    words = [f"the outages {entry!r}" for entry in entries if entry in WORDS]
    listed = [counted(len(entries) - len(words), "outage")] * (len(entries) > len(words))
    repeats = [counted(len(found) - len(entries), "repeat")] * (len(found) > len(entries))
    return " and ".join(words + listed + repeats)


def _entries(value: Any) -> tuple:
    if hasattr(value, "columns"):
        raise InputError("outages takes one column of a table, such as table.id, and not the whole table")
    if isinstance(value, Mapping) and any(isinstance(members, Mapping) for members in value.values()):
        value = _from_pandapower(value)
    elif isinstance(value, Mapping):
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


def _from_pandapower(cases: Mapping) -> list[str]:
    """Return the ids in the `nminus1_cases` of pandapower's `run_contingency`."""
    if not all(isinstance(rows, Mapping) and _is_group(rows.get("index")) for rows in cases.values()):
        raise InputError("a dict of outages maps each name to ids, or each pandapower table to {'index': [...]}")
    return [f"{table}:{index}" for table, rows in cases.items() for index in rows["index"]]


def _entry(value: Any) -> Any:
    if isinstance(value, Contingency):
        name = int(value.name) if isinstance(value.name, numbers.Integral) else str(value.name).strip()
        return Contingency(name, _members(value.elements, f"the outage {name}"))
    if isinstance(value, Mapping):
        raise InputError(f"a dict of outages stands alone, and not in a list: {value!r}")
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
    return int(found[1]) if (found := _WHOLE_NUMBER.fullmatch(text)) else text
