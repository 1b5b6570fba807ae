"""Outages in JSON: pypowsybl's contingency lists, or a plain list or object of ids."""

import json
from collections.abc import Iterator
from typing import Any

from powerforms.errors import InputError, one_line, some
from powerforms.network.contingency import Contingency

# By pypowsybl's type: the word that tells an id which is a bare number from a branch's.
_KINDS = {
    **dict.fromkeys(("BRANCH", "LINE", "TIE_LINE", "DANGLING_LINE", "BOUNDARY_LINE", "HVDC_LINE", "SWITCH"), ""),
    **dict.fromkeys(("TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "BUSBAR_SECTION"), ""),
    **dict.fromkeys(("GENERATOR", "BATTERY", "STATIC_VAR_COMPENSATOR"), "gen:"),
    "BUS": "bus:",
}


def read_json_outages(text: str, name: str) -> tuple[Any, list[str]]:
    """The outages as a user would pass them, and notes."""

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
            return content, []
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not JSON: {error.msg}") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"{name}: not a list of outages: {one_line(error)}") from None
    outages = [_contingency(record, text, name) for record in records]
    extended = [record["id"] for record in records if record.get("extensions")]
    return outages, [f"The extensions of these outages are not followed: {some(extended)}."] * bool(extended)


def _records(content: Any, text: str, name: str) -> Iterator[Any]:
    kind = content.get("type", "default") if isinstance(content, dict) else None
    if kind == "list" and isinstance(content.get("contingencyLists"), list):
        for inner in content["contingencyLists"]:
            yield from _records(inner, text, name)
    elif kind == "default" and isinstance(content.get("contingencies"), list):
        yield from content["contingencies"]
    else:
        raise InputError(f"{_where(text, name, kind)}: only lists of type 'default', with 'contingencies', are read")


def _contingency(record: Any, text: str, name: str) -> Contingency:
    label, elements = (record.get(key) if isinstance(record, dict) else None for key in ("id", "elements"))
    if not (isinstance(label, str | int) and isinstance(elements, list) and elements):
        raise InputError(f"{_where(text, name, label)}: a contingency needs an 'id' and one or more 'elements'")
    members = []
    for element in elements:
        if not (isinstance(element, dict) and isinstance(element.get("id"), str | int)):
            raise InputError(f"{_where(text, name, label)}: each element of {label} needs an 'id'")
        member, kind = str(element["id"]), str(element.get("type", "BRANCH"))
        if kind not in _KINDS or element.get("voltageLevelId"):
            what = f"the opening of {member} at one end" if kind in _KINDS else f"the loss of the {kind} {member}"
            raise InputError(f"{_where(text, name, label, element['id'])}: {what} is not modelled")
        members.append(_KINDS[kind] * member.isdecimal() + member)
    return Contingency(label, members)


def _where(text: str, name: str, *values: Any) -> str:
    """The line of the last of these values, each looked for after the one before."""
    at = 0
    for value in values:
        at = max(at, text.find(json.dumps(value, ensure_ascii=False), at))
    return f"{name}, line {1 + text.count(chr(10), 0, at)}"
