"""Split MATLAB source into statements, and read its number tables. Nothing is ever executed."""

import re
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError

JOIN = "\x1f"  # stands for a line break after `...`; Python counts it as white space
STRING = "$"  # stands for a string, followed by its text where that is a plain number, as in a version

_SPECIAL = re.compile(r"""[%#'"]|\.\.\.""")
_QUOTED = {"'": re.compile(r"'(?:[^']|'')*+'"), '"': re.compile(r'"(?:[^"]|"")*+"')}
_IN_CELLS = re.compile("|".join([*(each.pattern for each in _QUOTED.values()), r"[%#].*|\.\.\..*\n|[;\n}]"]))
_OUTER = re.compile(r"[\[\](){};,\n]")
_INNER = re.compile(r"[\[\](){}]")
_PLAIN = re.compile(r"[0-9eE+\-.\s,;]*")
_NUMBER = re.compile(r"[+-]?(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?|[Ii]nf|NaN|nan)")
_LOOKALIKES = {0x2212: "-", 0x2018: "'", 0x2019: "'", 0x200B: "", 0x1A: "", ord(JOIN): " "}


@attrs.frozen
class Statement:
    """A MATLAB statement, with the line on which it starts."""

    line: int
    text: str


@attrs.define
class Table:
    """A matrix, and the line of the file on which each row stands (None where it came from no text)."""

    values: Array
    lines: Array | None = None


def statements(source: str, name: str) -> Iterator[Statement]:
    """Yield the statements of a MATLAB source, without comments. Raise an error if its brackets do not match."""
    code = _without_comments(source, name)
    start = position = depth = 0
    line = 1
    while found := (_INNER if depth else _OUTER).search(code, position):
        position = found.end()
        if found[0] in "[({":
            depth += 1
        elif found[0] in "])}":
            depth -= 1
            if depth < 0:
                raise InputError(f"{name}, line {line + _breaks(code[start:position])}: unmatched {found[0]}")
        else:
            if text := code[start : position - 1].strip():
                yield Statement(line, text)
            line += _breaks(code[start:position])
            start = position
    if depth:
        subject = code[start : start + 60].partition("=")[0].strip()
        raise InputError(f"{name}, line {line}: {' '.join(subject.split())} is cut off: its bracket never closes")


def read_table(body: str, line: int, where: Callable[[int], str], evaluate: Callable[[str], float]) -> Table:
    """Read what stands between the brackets of a matrix. `evaluate` takes cells such as `12/sqrt(3)`."""
    plain = bool(_PLAIN.fullmatch(body))
    rows: list[list[float]] = []
    lines = []
    for text in body.replace(",", " ").split("\n"):
        for row in text.split(";"):
            if cells := row.split():
                try:
                    rows.append(_plain_row(cells) if plain else [_number(cell, evaluate) for cell in cells])
                except InputError as error:
                    raise InputError(f"{where(line)}: {error}") from None
                lines.append(line)
            line += row.count(JOIN)
        line += 1
    widths = np.array([len(row) for row in rows], int)
    usual = np.bincount(widths, minlength=1).argmax()
    for odd in np.flatnonzero(widths != usual)[:1]:
        raise InputError(f"{where(lines[odd])}: row {odd + 1} has {widths[odd]} values where the others have {usual}")
    return Table(np.array(rows, float).reshape(len(rows), usual), np.array(lines))


def first_strings(source: str, line: int) -> list[str]:
    """Return the first string of each row of the cell array that opens on this line, or all if it has one row."""
    rows: list[list[str]] = [[]]
    text = source.translate(_LOOKALIKES).split("\n", line - 1)[-1].partition("{")[2]
    for found in _IN_CELLS.finditer(text):
        if found[0] == "}":
            break
        if found[0] in ";\n":
            rows.append([])
        elif (quote := found[0][0]) in _QUOTED:
            rows[-1].append(found[0][1:-1].replace(2 * quote, quote))
    rows = [row for row in rows if row]
    return rows[0] if len(rows) == 1 else [row[0] for row in rows]


def quoted(text: str) -> str:
    """Write a text as a MATLAB string on one line."""
    return "'" + " ".join(text.translate(_LOOKALIKES).splitlines()).replace("'", "''") + "'"


def _plain_row(cells: list[str]) -> list[float]:
    try:
        return list(map(float, cells))
    except ValueError:
        odd = next(column for column, cell in enumerate(cells) if not _NUMBER.fullmatch(cell))
        raise InputError(f"'{cells[odd][:30]}' in column {odd + 1} is not a number") from None


def _number(cell: str, evaluate: Callable[[str], float]) -> float:
    if _NUMBER.fullmatch(cell):
        return float(cell.replace("d", "e").replace("D", "e"))
    try:
        return evaluate(cell)
    except InputError:
        raise InputError(f"{cell[:30]!r} is not a number") from None


def _breaks(text: str) -> int:
    return text.count("\n") + text.count(JOIN)


def _without_comments(source: str, name: str) -> str:
    """Drop comments and the content of strings, keeping one break for each line."""
    kept = []
    depth = opened = 0
    for number, line in enumerate(source.translate(_LOOKALIKES).split("\n"), 1):
        if not depth and not _SPECIAL.search(line):
            kept.append(line + "\n")
            continue
        mark = line.strip()
        if mark in ("%{", "#{"):
            depth, opened = depth + 1, opened if depth else number
        if depth or mark[:1] in "%#":
            depth -= depth > 0 and mark in ("%}", "#}")
            kept.append(JOIN if kept and kept[-1].endswith(JOIN) else "\n")
        else:
            kept.append(_code_of(line, f"{name}, line {number}"))
    if depth:
        raise InputError(f"{name}, line {opened}: the block comment never closes")
    return "".join(kept) + "\n"


def _code_of(line: str, where: str) -> str:
    parts = []
    position = 0
    while found := _SPECIAL.search(line, position):
        parts.append(line[position : found.start()])
        if found[0] not in _QUOTED:
            return "".join(parts) + (JOIN if found[0] == "..." else "\n")
        before = line[found.start() - 1 : found.start()]
        if found[0] == "'" and before and (before.isalnum() or before in "_)]}."):
            parts.append("'")  # a transpose
            position = found.end()
        elif string := _QUOTED[found[0]].match(line, found.start()):
            parts.append(STRING + (string[0][1:-1] if string[0][1:-1].isdigit() else ""))
            position = string.end()
        else:
            raise InputError(f"{where}: a string never closes")
    return "".join(parts) + line[position:] + "\n"
