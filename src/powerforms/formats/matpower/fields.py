"""Which fields of a case are read, which are refused, and which cannot change an optimal power flow."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from powerforms.errors import InputError, some
from powerforms.formats.matpower.columns import COLUMNS
from powerforms.formats.matpower.text import Table

# They describe a case or an earlier solution, and are too common to be worth a note.
_DESCRIPTIVE = re.compile(
    r"version|name|branch_oltc_pst|areas|gentype|genfuel|internal|(?:\w+_)?(?:names?|ids?|geo|coords?|coordinates|xy|latlon|locations?)"
    r"|f|x|et|success|iterations|(?:order|om|mu|var|lin|nln|nle|nli|qdc|raw|cost)(?:\..*)?"
)
# MATPOWER's user constraints, costs and extensions, its three-phase tables, PowerModels' tables, and DC grids.
_NOT_MODELLED = re.compile(
    r"(?:A|l|u|N|Cw|H|fparm|z0|zl|zu|user_constraints|userfcn|reserves|if|softlims|\w+3p|buslink"
    r"|load|shunt|(?:bus|conv|branch)dc|dc(?:bus|conv|branch))(?:\..*)?"
)
# PowerModels adds the named columns of a table such as `branch_data` to the elements. These would change its OPF.
_EXTENDED = re.compile(r"(?:bus|gen|branch|dcline|load|shunt|storage|switch|ne_branch)_data")
_USED_COLUMNS = re.compile(
    r"(?:c_)?rat(?:e|ing)_[abc]|[pqv]m(?:in|ax)[ft]?|ang(?:min|max)|(?:\w+_)?status|br_[rx]|[gb]_(?:fr|to)|tap|shift"
    r"|[pq]d|[gb]s|loss[01]|bus_type|(?:[ft]|gen|load|shunt)_bus|model|n?cost|thermal_rating|state|construction_cost"
    r"|energy(?:_rating)?|(?:dis)?charge_(?:rating|efficiency)|[pq]_loss|storage_bus"
)


def matters(field: str) -> bool:
    """Whether the field's value must be understood."""
    return field.partition(".")[0] in ("baseMVA", *COLUMNS) or bool(_NOT_MODELLED.fullmatch(field))


def passed_over(fields: Mapping[str, Any], columns: Mapping[str, Sequence[str]], name: str) -> list[str]:
    """A note on the fields that are not read. One that would change the problem is refused."""
    unread = []
    for key, value in fields.items():
        if (
            key in ("baseMVA", *COLUMNS)
            or _DESCRIPTIVE.fullmatch(str(key))
            or not _has_content(value, key in columns or matters(str(key)))
        ):
            continue
        used = [column for column in columns.get(key, ()) if _USED_COLUMNS.fullmatch(column)]
        if matters(str(key)) or (used and _EXTENDED.fullmatch(key)):
            at = f", line {value.lines[0]}" if isinstance(value, Table) and value.lines is not None else ""
            what = f"the field {key}" if matters(str(key)) else f"the column {used[0]} of {key}"
            raise InputError(f"{name}{at}: {what} is not modelled; remove it to solve the case without it")
        unread.append(key)
    return [f"Passed over fields that play no part in an optimal power flow: {some(unread)}."] if unread else []


def named_columns(source: str) -> dict[str, list[str]]:
    """By field: what PowerModels' comment `%column_names%` says before it."""
    found = re.findall(r"^[ \t]*%column_names%(.*)\n(?:[ \t]*(?:%.*)?\n){0,20}[ \t]*\w+\.(\w+)", source, re.MULTILINE)
    return {field: names.replace(",", " ").split() for names, field in found}


def row_names(fields: Mapping[str, Any], table: str, rows: int) -> dict[int, str]:
    """From a list such as `gen_name`, if it has a text for each row. Further columns of it are passed over."""
    listed = fields.get(f"{table}_name", fields.get(f"{table}_names"))
    if (
        not isinstance(listed, list | tuple | np.ndarray)
        or np.ndim(np.array(listed, object)) == 0
        or len(listed) != rows
    ):
        return {}
    first = [next(iter(np.array(entry, object).flat), "") for entry in listed]
    return {row: name.strip() for row, name in enumerate(first, 1) if isinstance(name, str) and name.strip()}


def _has_content(value: Any, text_counts: bool = False) -> bool:
    """False for text, lists of names and empty tables."""
    if isinstance(value, Table):
        return value.values.size > 0
    if sp.issparse(value):
        return 0 not in value.shape
    if isinstance(value, Mapping):
        return any(map(_has_content, value.values()))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.size > 0 and value.dtype.kind not in "US"
    if isinstance(value, list | tuple | np.ndarray):
        return (text_counts and len(value) > 0) or any(map(_has_content, value))
    return value is not None and not isinstance(value, str)
