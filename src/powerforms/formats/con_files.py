"""PSS/E's contingency description files (`.con`), as far as they take elements out of service."""

import re

from powerforms.errors import InputError, printable
from powerforms.network.contingency import Contingency, Numbered

_TOKEN = re.compile(r"""'([^']*)'|"([^"]*)"|(/|!)|([^\s,]+)""")
_OPEN = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = r"(?:BUS )?(\d{1,9})"
_CIRCUIT = r"(?: (?:CIRCUIT|CKT) (\S+))?"
_BRANCH = re.compile(rf"{_OPEN} (?:BRANCH|LINE|TRANSFORMER) (?:FROM )?{_BUS} TO {_BUS}(?: TO {_BUS})?{_CIRCUIT}")
_WINDING = re.compile(rf"{_OPEN} THREEWINDING AT {_BUS} TO {_BUS} TO {_BUS}{_CIRCUIT}")
_UNIT = re.compile(rf"{_OPEN} (?:UNIT|MACHINE|GENERATOR) (\S+) (?:FROM|AT) {_BUS}")
_WHOLE_BUS = re.compile(rf"{_OPEN} BUS (\d{{1,9}})")
_SINGLE = re.compile(r"SINGLE (BRANCH|LINE|UNIT|MACHINE|GENERATOR)(?: IN (?:SUB)?SYSTEM (\S+))?")


def is_con(text: str) -> bool:
    """Whatever the file is called."""
    return bool(re.search(rf"^[ \t]*(?:{_OPEN} .*\bBUS +\d|SINGLE +(?:BRANCH|LINE|UNIT|MACHINE)\b)", text, re.I | re.M))


def read_con(text: str, name: str) -> tuple[list[Contingency | str], list[str]]:
    """The outages, with "branches" and "generators" for all single ones, and notes."""
    found, subsystems = dict[str, Contingency](), dict[str, str]()
    words, label, start, members = list[str](), None, 0, list[Numbered]()
    for number, line in enumerate(text.replace("\x1a", "").split("\n"), 1):
        tokens, where = _tokens(line), f"{name}, line {number}"
        if not tokens or tokens[0].upper() == "COM":
            continue
        record = " ".join("".join(token.split()) or "1" for token in tokens).upper()  # a blank id is PSS/E's default
        if record == "END":
            if label is not None:
                if not members:
                    raise InputError(f"{name}, line {start}: the contingency {label} takes nothing out of service")
                label = f"{label} (line {start})" if label in found else label
                found[label] = Contingency(label, members)
            label = None
        elif tokens[0].upper() == "CONTINGENCY":
            if label is not None:
                break
            label, start, members = " ".join(tokens[1:]).strip() or f"line {number}", number, []
        elif label is None and (single := _SINGLE.fullmatch(record)):
            words.append("branches" if single[1] in ("BRANCH", "LINE") else "generators")
            subsystems |= {single[2]: where} if single[2] else {}
            if len(subsystems) > 1:
                raise InputError(f"{where}: subsystems are not read, and this is a second one; list their outages")
        elif label is not None and (element := _element(record, where)):
            members.append(element)
        else:
            understood = (
                "CONTINGENCY, and SINGLE BRANCH or SINGLE UNIT for the whole grid"
                if label is None
                else "OPEN BRANCH, OPEN THREEWINDING, REMOVE UNIT and DISCONNECT BUS, by bus numbers"
            )
            raise InputError(f"{where}: cannot read {printable(line.strip()[:70])!r}; understood here are {understood}")
    if label is not None:
        raise InputError(f"{name}, line {start}: the contingency {label} has no END")
    notes = [f"{where}: the subsystem {system} is taken as the whole grid." for system, where in subsystems.items()]
    return [*words, *found.values()], notes


def _tokens(line: str) -> list[str]:
    """Up to a comment."""
    tokens = list[str]()
    for found in _TOKEN.finditer("" if line.lstrip().startswith(("#", "@!")) else line):
        if found[3]:
            break
        tokens.append(found[found.lastindex or 0])
    return tokens


def _element(record: str, where: str) -> Numbered | None:
    if found := _BRANCH.fullmatch(record) or _WINDING.fullmatch(record):
        buses = tuple(int(bus) for bus in found.groups()[:3] if bus and int(bus))
        return Numbered("branch" if found.re is _BRANCH else "winding", buses, found[4] or "1", where)
    if found := _UNIT.fullmatch(record):
        return Numbered("unit", (int(found[2]),), found[1], where)
    if found := _WHOLE_BUS.fullmatch(record):
        return Numbered("bus", (int(found[1]),), where=where)
    return None
