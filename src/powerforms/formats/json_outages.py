"""Outages in JSON: pypowsybl's contingency lists, or a plain list or object of ids."""

import json
from collections.abc import Iterator
from typing import Any

from powerforms.errors import InputError, one_line, some
from powerforms.network.contingency import MOST_OUTAGES, Contingency, Skipped

# By pypowsybl's type: the word that tells an id which is a bare number from a branch's.
_KINDS = {
    **dict.fromkeys(("BRANCH", "LINE", "TIE_LINE", "DANGLING_LINE", "BOUNDARY_LINE", "HVDC_LINE", "SWITCH"), ""),
    **dict.fromkeys(("TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "BUSBAR_SECTION"), ""),
    **dict.fromkeys(("GENERATOR", "BATTERY", "STATIC_VAR_COMPENSATOR"), "gen:"),
    "BUS": "bus:",
}
_NOT_MODELLED = {
    "LOAD": "a fixed load",
    "SHUNT_COMPENSATOR": "a shunt",
    **dict.fromkeys(("VOLTAGE_SOURCE_CONVERTER", "DC_LINE", "DC_GROUND", "DC_NODE"), "a part of a detailed DC grid"),
}
_MOST_VALUES = 16 * MOST_OUTAGES


def read_json_outages(text: str, name: str) -> tuple[Any, list[str], list[Skipped]]:
    """Return the outages as a user would pass them, the notes, and the outages skipped."""
    if sum(map(text.count, ",[{")) > _MOST_VALUES:  # counted first, since parsing takes far more memory
        raise InputError(f"{name}: more values than the limit of {_MOST_VALUES:,}")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict[str, Any]()
        for key, value in pairs:
            if found.setdefault(key, value) != value:
                raise InputError(f"the key {key!r} stands twice in one object")
        return found

    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
        if isinstance(content, dict) and content.keys() & {"type", "contingencies", "contingencyLists"}:
            records = list(_records(content, text, name))
        elif isinstance(content, list) and any(isinstance(item, dict) for item in content):
            records = content
        else:
            records = None
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not JSON: {error.msg}") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"{name}: not a list of outages: {one_line(error)}") from None
    listed = content if records is None else records
    if isinstance(listed, list | dict) and len(listed) > MOST_OUTAGES:
        raise InputError(f"{name}: more outages than the limit of {MOST_OUTAGES:,}")
    if records is None:
        return content, [], []
    found = [_contingency(record, text, name) for record in records]
    extended = [record["id"] for record in records if record.get("extensions")]
    notes = [f"The extensions of these outages are not followed: {some(extended)}."] if extended else []
    outages = [outage for outage in found if isinstance(outage, Contingency)]
    return outages, notes, [outage for outage in found if isinstance(outage, Skipped)]


def _records(content: Any, text: str, name: str) -> Iterator[Any]:
    kind = content.get("type", "default") if isinstance(content, dict) else None
    if kind == "list" and isinstance(content.get("contingencyLists"), list):
        for inner in content["contingencyLists"]:
            yield from _records(inner, text, name)
    elif kind == "default" and isinstance(content.get("contingencies"), list):
        yield from content["contingencies"]
    else:
        raise InputError(f"{_where(text, name, kind)}: only lists of type 'default', with 'contingencies', are read")


def _contingency(record: Any, text: str, name: str) -> Contingency | Skipped:
    label, elements = (record.get(key) if isinstance(record, dict) else None for key in ("id", "elements"))
    if not (isinstance(label, str | int) and isinstance(elements, list) and elements):
        raise InputError(f"{_where(text, name, label)}: a contingency needs an 'id' and one or more 'elements'")
    members, events = [], []
    for element in elements:
        if not (isinstance(element, dict) and isinstance(element.get("id"), str | int)):
            raise InputError(f"{_where(text, name, label)}: each element of {label} needs an 'id'")
        member, kind = str(element["id"]), str(element.get("type", "BRANCH"))
        if kind in _NOT_MODELLED:
            events.append(f"the loss of {_NOT_MODELLED[kind]}")
        elif kind not in _KINDS:
            raise InputError(f"{_where(text, name, label, element['id'])}: {member} has the unknown type {kind}")
        elif element.get("voltageLevelId"):
            events.append("the opening of a branch at one end")
        else:
            members.append(_KINDS[kind] * member.isdecimal() + member)
    return Skipped(label, f"{events[0]} is not modelled") if events else Contingency(label, members)


def _where(text: str, name: str, *values: Any) -> str:
    """Return the file and line of the last of these values, searching for each after the one before."""
    at = 0
    for value in values:
        at = max(at, text.find(json.dumps(value, ensure_ascii=False), at))
    return f"{name}, line {1 + text.count(chr(10), 0, at)}"
