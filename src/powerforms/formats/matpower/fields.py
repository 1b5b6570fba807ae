"""Which fields of a case are read, which are refused, and which cannot change an optimal power flow."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from powerforms.errors import InputError, some
from powerforms.formats.matpower.columns import COLUMNS, SOLVED_WIDTHS, TAP_RANGE_COLUMNS, TAP_RANGES
from powerforms.formats.matpower.text import Table

# They describe a case or an earlier solution, and are too common to be worth a note.
_DESCRIPTIVE = re.compile(
    r"version|name|areas|gentype|genfuel|internal|(?:\w+_)?(?:names?|ids?|geo|coords?|coordinates|xy|latlon|locations?)"
    r"|f|x|et|success|iterations|(?:order|om|mu|var|lin|nln|nle|nli|qdc|raw|cost)(?:\..*)?"
)
# MATPOWER's user constraints, costs and extensions, its three-phase tables, PowerModels' tables, and DC grids.
_NOT_MODELLED = re.compile(
    r"(?:A|l|u|N|Cw|H|fparm|z0|zl|zu|user_constraints|userfcn|reserves|if|softlims|\w+3p|buslink"
    r"|load|shunt|(?:bus|conv|branch)dc|dc(?:bus|conv|branch))(?:\..*)?"
)
# PowerModels adds the named columns of any table such as `branch_limits` to the elements. These would change its OPF.
_EXTENDED = re.compile(r"(?:bus|gen|gencost|branch|dcline|dclinecost|load|shunt|storage|switch|ne_branch)_\w+")
_USED_COLUMNS = re.compile(
    r"(?:c_)?rat(?:e|ing)_[abc]|[pqv]m(?:in|ax)[ft]?|ang(?:min|max)|(?:\w+_)?status|br_[rx]|[gb]_(?:fr|to)|tap|shift"
    r"|[pq]d|[gb]s|loss[01]|bus_type|(?:[ft]|gen|load|shunt)_bus|model|n?cost|thermal_rating|state|construction_cost"
    r"|energy(?:_rating)?|(?:dis)?charge_(?:rating|efficiency)|[pq]_loss|storage_bus"
)
_LABEL_COLUMNS = re.compile(
    r"(?:\w+_)?(?:names?|ids?|type|fuel)|index|[xyz]|lat(?:itude)?|lon(?:g|gitude)?", re.IGNORECASE
)


def matters(field: str) -> bool:
    """Return whether a field affects the problem, so that its value must be understood."""
    return field.partition(".")[0] in ("baseMVA", *COLUMNS) or bool(_NOT_MODELLED.fullmatch(field))


def changes_the_problem(column: str) -> bool:
    """Return whether PowerModels' OPF uses a column of this name."""
    return bool(_USED_COLUMNS.fullmatch(column))


def tap_range_field(fields: Mapping[str, Any], columns: Mapping[str, Sequence[str]]) -> str | None:
    """Return the field that has the ranges of the taps. PowerModels takes them from any table named `branch_*`."""
    if TAP_RANGES in fields:
        return TAP_RANGES
    extensions = (key for key in columns if key in fields and key.startswith("branch_"))
    return next((key for key in extensions if {*TAP_RANGE_COLUMNS} <= {*columns[key]}), None)


def unread_fields(fields: Mapping[str, Any], columns: Mapping[str, Sequence[str]], name: str) -> list[str]:
    """Name the fields that hold data and are not read, each with its columns if they have names.

    Raise `InputError` for one that is known to change the problem.
    """
    unread, tap_ranges = [], tap_range_field(fields, columns)
    for key, value in fields.items():
        field = str(key)
        if field in ("baseMVA", *COLUMNS) or not _has_content(value):
            continue
        at = f", line {value.lines[0]}" if isinstance(value, Table) and value.lines is not None else ""
        if matters(field):
            raise InputError(f"{name}{at}: the field {field} is not modelled; remove it to solve the case without it")
        headings = [str(heading) for heading in (value if isinstance(value, Mapping) else columns.get(field, ()))]
        if _EXTENDED.fullmatch(field) and (used := [heading for heading in headings if changes_the_problem(heading)]):
            raise InputError(
                f"{name}{at}: the column {used[0]} of {field} is not modelled; remove it to solve the case without it"
            )
        if field == tap_ranges:
            headings = [heading for heading in headings if heading not in TAP_RANGE_COLUMNS]
            if not headings:
                continue
        elif _DESCRIPTIVE.fullmatch(field):
            headings = [heading for heading in headings if not _LABEL_COLUMNS.fullmatch(heading)]
            if not (headings and _EXTENDED.fullmatch(field)):
                continue
        unread.append(f"{field} ({some(headings, 6)})" if headings else field)
    return unread


def named_columns(source: str) -> dict[str, list[str]]:
    """Return the headings of each field: those in PowerModels' comment `%column_names%` before it.

    For MATPOWER's own tables the comment on the line above serves too. It counts only if it has a word for each column.
    """
    above = re.findall(rf"^[ \t]*%+([^%\n].*)\n[ \t]*\w+\.({'|'.join(SOLVED_WIDTHS)})[ \t]*=", source, re.MULTILINE)
    found = re.findall(r"^[ \t]*%column_names%(.*)\n(?:[ \t]*(?:%.*)?\n){0,20}[ \t]*\w+\.(\w+)", source, re.MULTILINE)
    return {field: names.replace(",", " ").split() for names, field in (*above, *found)}


def row_names(fields: Mapping[str, Any], table: str, rows: int) -> dict[int, str]:
    """Return the names by row number from a list such as `gen_name`, provided that it has an entry for each row.

    Further columns of the list are ignored.
    """
    listed = fields.get(f"{table}_name", fields.get(f"{table}_names"))
    if (
        not isinstance(listed, list | tuple | np.ndarray)
        or np.ndim(np.array(listed, object)) == 0
        or len(listed) != rows
    ):
        return {}
    first = [next(iter(np.array(entry, object).flat), "") for entry in listed]
    return {row: name.strip() for row, name in enumerate(first, 1) if isinstance(name, str) and name.strip()}


def _has_content(value: Any) -> bool:
    """Return whether a field holds more than one text or an empty table."""
    if isinstance(value, Table):
        return value.values.size > 0
    if sp.issparse(value):
        return 0 not in value.shape
    if isinstance(value, Mapping):
        return any(map(_has_content, value.values()))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.size > (1 if value.dtype.kind in "US" else 0)
    if isinstance(value, list | tuple | np.ndarray):
        return any(isinstance(item, str) or _has_content(item) for item in getattr(value, "flat", value))
    return value is not None and not isinstance(value, str)
