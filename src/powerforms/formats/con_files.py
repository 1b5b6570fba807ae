"""PSS/E's contingency description files (`.con`), as far as they take elements out of service."""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from powerforms.errors import InputError, printable, some
from powerforms.network.contingency import MOST_OUTAGES, Contingency, Numbered, Skipped

_TOKEN = re.compile(r"""'([^']*)'|"([^"]*)"|(/|!)|([^\s,]+)""")
_SPECIAL = re.compile(r"""['"/!,#]""")
_OPEN = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = r"(?:BUS )?(\d{1,9})"
_CIRCUIT = r"(?: (?:CIRCUIT|CKT) (\S+))?"
_BRANCH = re.compile(rf"{_OPEN} (?:BRANCH|LINE|TRANSFORMER) (?:FROM )?{_BUS} TO {_BUS}(?: TO {_BUS})?{_CIRCUIT}")
_WINDING = re.compile(rf"{_OPEN} THREEWINDING AT {_BUS} TO {_BUS} TO {_BUS}{_CIRCUIT}")
_UNIT = re.compile(rf"{_OPEN} (?:UNIT|MACHINE|GENERATOR) (\S+) (?:FROM|AT) {_BUS}")
_WHOLE_BUS = re.compile(rf"{_OPEN} BUS (\d{{1,9}})")
_SINGLE = re.compile(r"SINGLE (BRANCH|LINE|UNIT|MACHINE|GENERATOR)(?: IN (?:SUB)?SYSTEM (\S+))?")
_TIES = re.compile(r"SINGLE (TIE) FROM (?:SUB)?SYSTEM (\S+)")
_CHANGE = r"(?:SET|INCREASE|RAISE|DECREASE|REDUCE|CHANGE|ALTER|MODIFY|MOVE)"
# The events that PSS/E knows and that are not modelled. The first pattern that fits a record gives the reason.
_NOT_MODELLED = {
    re.compile(rf"{_OPEN} LOAD .+"): "the loss of a fixed load",
    re.compile(rf"{_OPEN} (?:SHUNT|SWSHUNT) .+"): "the loss of a shunt",
    re.compile(rf"(?:BLOCK|{_OPEN}) (?:TWOTERMDC|MULTITERMDC|VSCDC|DCLINE|DC|FACTS) .+"): (
        "the blocking of a DC line or FACTS device"
    ),
    re.compile(rf"{_OPEN} (?:INDUCTION ?MACHINE|INDMACHINE) .+"): "the loss of an induction machine",
    re.compile(rf"{_CHANGE} .+"): "a change of load, generation, shunt or setpoint",
    re.compile(r"(?:CLOSE|RECLOSE|CONNECT|ADD) .+"): "putting an element into service",
}
_DISPATCH = re.compile(r"(.+) DISPATCH")  # the buses that make up for the event follow, up to an END of their own
_OTHER_BLOCK = re.compile(r"SKIP|DEFAULT DISPATCH(?: .+)?")
_MOST_LINES = 8 * MOST_OUTAGES
_LONGEST_LINE = 10_000  # characters


class _Line(NamedTuple):
    number: int
    text: str
    tokens: list[str]
    record: str  # the tokens in upper case, with one blank between them


def is_con(text: str) -> bool:
    """Return whether a text is a PSS/E contingency description, whatever its file is called."""
    return bool(re.search(rf"^[ \t]*(?:{_OPEN} .*\bBUS +\d|SINGLE +(?:BRANCH|LINE|UNIT|MACHINE)\b)", text, re.I | re.M))


def read_con(text: str, name: str) -> tuple[list[Contingency | str], list[str], list[Skipped]]:
    """Return the outages, with "branches" and "generators" for all single ones, the notes, and the outages skipped."""
    found, words, subsystems = dict[str, Contingency | Skipped](), list[str](), dict[str, int]()
    blocks, has_ties = dict[str, list[int]](SKIP=[], DEFAULT=[]), False
    lines = _lines(text, name)
    for line in lines:
        if line.record == "END":
            continue
        if line.tokens[0].upper() == "CONTINGENCY":
            label = " ".join(line.tokens[1:]).strip() or f"line {line.number}"
            label = f"{label} (line {line.number})" if label in found else label
            found[label] = _contingency(label, line, lines, name)
            if len(found) > MOST_OUTAGES:
                raise InputError(f"{name}: more outages than the limit of {MOST_OUTAGES:,}")
        elif single := _SINGLE.fullmatch(line.record) or _TIES.fullmatch(line.record):
            words.append("branches" if single[1] in ("BRANCH", "LINE", "TIE") else "generators")
            has_ties |= single[1] == "TIE"
            if single[2]:
                subsystems.setdefault(single[2], line.number)
            if len(subsystems) > 1:
                raise InputError(
                    f"{name}, line {line.number}: subsystems are not read, and this is a second one; list their outages"
                )
        elif _OTHER_BLOCK.fullmatch(line.record):
            blocks[line.record.split()[0]].append(line.number)
            _pass_over(line, lines, name, f"its {line.record} block")
        else:
            raise _not_understood(line, name, "CONTINGENCY, and SINGLE BRANCH, TIE or UNIT for the whole grid")
    notes = [
        f"{name}, line {number}: the subsystem {system} is taken as the whole grid"
        + (", and its ties as among the grid's branches." if has_ties else ".")
        for system, number in subsystems.items()
    ]
    if blocks["SKIP"]:
        notes.append(f"{name}, line {some(blocks['SKIP'])}: SKIP is not followed, so its branches stay in the list.")
    if blocks["DEFAULT"]:
        notes.append(f"{name}, line {some(blocks['DEFAULT'])}: DEFAULT DISPATCH is not followed.")
    outages = [outage for outage in found.values() if isinstance(outage, Contingency)]
    return [*dict.fromkeys(words), *outages], notes, [each for each in found.values() if isinstance(each, Skipped)]


def _lines(text: str, name: str) -> Iterator[_Line]:
    """Yield the lines that hold a record."""
    if text.count("\n") > _MOST_LINES:
        raise InputError(f"{name}: more lines than the limit of {_MOST_LINES:,}")
    for number, line in enumerate(io.StringIO(text.replace("\x1a", "")), 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{name}, line {number}: longer than the limit of {_LONGEST_LINE:,} characters")
        tokens = _tokens(line)
        if tokens and tokens[0].upper() != "COM":
            record = " ".join("".join(token.split()) or "1" for token in tokens)  # a blank id is PSS/E's default
            yield _Line(number, line, tokens, record.upper())


def _block(start: _Line, lines: Iterator[_Line], name: str, subject: str) -> Iterator[_Line]:
    """Yield the lines up to the next END."""
    for line in lines:
        if line.record == "END":
            return
        if line.tokens[0].upper() in ("CONTINGENCY", "SINGLE"):
            break
        yield line
    raise InputError(f"{name}, line {start.number}: {subject} has no END")


def _pass_over(start: _Line, lines: Iterator[_Line], name: str, subject: str) -> None:
    for _ in _block(start, lines, name, subject):
        continue


def _contingency(label: str, start: _Line, lines: Iterator[_Line], name: str) -> Contingency | Skipped:
    """Read one CONTINGENCY block, and return it as a contingency or as skipped.

    One event that is not modelled makes the whole contingency skipped, since the rest would be a different case.
    """
    members, events = list[Numbered](), list[str]()
    for line in _block(start, lines, name, f"the contingency {label}"):
        if element := _element(line.record, f"{name}, line {line.number}"):
            members.append(element)
            continue
        events.append(_event(line, name))
        if _DISPATCH.fullmatch(line.record):
            _pass_over(line, lines, name, "its DISPATCH block")
    if events:
        return Skipped(label, f"{events[0]} is not modelled")
    if not members:
        raise InputError(f"{name}, line {start.number}: the contingency {label} takes nothing out of service")
    return Contingency(label, members)


def _event(line: _Line, name: str) -> str:
    """Describe a record that takes no branch, unit or bus out of service. Refuse one that may be mistyped."""
    for pattern, event in _NOT_MODELLED.items():
        if pattern.fullmatch(line.record):
            return event
    if (dispatched := _DISPATCH.fullmatch(line.record)) and _element(dispatched[1], ""):
        return "an outage with a dispatch of its own"
    raise _not_understood(line, name, "OPEN BRANCH, OPEN THREEWINDING, REMOVE UNIT and DISCONNECT BUS, by bus numbers")


def _not_understood(line: _Line, name: str, understood: str) -> InputError:
    shown = printable(line.text.strip()[:70])
    return InputError(f"{name}, line {line.number}: cannot read {shown!r}; understood here are {understood}")


def _tokens(line: str) -> list[str]:
    """Split a line into tokens, stopping at a comment."""
    if not _SPECIAL.search(line):
        return line.split()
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
