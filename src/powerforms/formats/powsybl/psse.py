"""What pypowsybl drops from a PSS/E file without a word: voltage limits, third ratings, and whole kinds of device."""

import csv
import json
import re
from collections.abc import Iterator
from typing import Any

import attrs

from powerforms.errors import InputError, some

Record = dict[str, Any]

_END = re.compile(r"^[ \t]*0[ \t]*(?:/.*)?$", re.MULTILINE)
_SECTIONS = """bus load fixshunt generator acline transformer area twotermdc vscdc impcor ntermdc msline zone
iatransfer owner facts swshunt gne indmach"""
_NOT_MODELLED = {"ntermdc": "multi-terminal DC lines", "gne": "GNE devices", "indmach": "induction machines"}


@attrs.frozen
class Supplement:
    voltage_limits: dict[str, tuple[float, float]] = attrs.Factory(dict)  # per unit, by the library's bus id
    third_ratings: dict[str, float] = attrs.Factory(dict)  # MVA, by its branch id without padding
    devices: dict[str, int] = attrs.Factory(dict)  # how many of some kinds the file has
    notes: tuple[str, ...] = ()


def supplement(members: dict[str, bytes], name: str) -> Supplement:
    """Of a file that the library has read, and so found sound."""
    texts = [(member, content) for member, content in members.items() if member.endswith((".raw", ".rawx"))]
    if not texts:
        return Supplement()
    text = texts[0][1].decode(errors="replace")
    try:
        tables = _from_json(text) if texts[0][0].endswith("x") else _from_text(text)
        for kind, label in _NOT_MODELLED.items():
            if tables.get(kind):
                raise InputError(f"{name}: its {label} are not modelled")
        return _supplement(tables)
    except (ValueError, KeyError, IndexError, TypeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{name}: cannot read its voltage limits and ratings ({error})") from None


def _supplement(tables: dict[str, list[Record]]) -> Supplement:
    def number(record: Record, key: str) -> float:
        return float(record.get(key) or 0)

    def branch(prefix: str, record: Record) -> str:
        return f"{prefix}-{abs(int(record['ibus']))}-{abs(int(record['jbus']))}-{str(record.get('ckt') or 1).strip()}"

    ratings = {branch("L", row): number(row, "rate3") for row in tables.get("acline", ())}
    ratings |= {
        branch("T", row): number(row, "wdg1rate3") for row in tables.get("transformer", ()) if not number(row, "kbus")
    }
    varying = [
        row["ibus"] for row in tables.get("load", ()) if any(number(row, key) for key in ("ip", "iq", "yp", "yq"))
    ]
    notes = [f"Assumed for the voltage-dependent loads at these buses: their power at 1 pu. {some(varying)}."] * bool(
        varying
    )
    notes += ["Assumed for the impedance correction tables: whatever pypowsybl makes of them."] * bool(
        tables.get("impcor")
    )
    return Supplement(
        {
            f"B{int(row['ibus'])}": (number(row, "nvlo"), number(row, "nvhi"))
            for row in tables["bus"]
            if number(row, "nvhi")
        },
        {label: rating for label, rating in ratings.items() if rating > 0},
        {kind: len(tables.get(kind, ())) for kind in ("facts", "vscdc")},
        tuple(notes),
    )


def _from_json(text: str) -> dict[str, list[Record]]:
    tables = json.loads(text)["network"]
    return {
        kind: [dict(zip(table["fields"], row, strict=False)) for row in table["data"]]
        for kind, table in tables.items()
        if kind in _SECTIONS.split() and table.get("data")
    }


def _from_text(text: str) -> dict[str, list[Record]]:
    head, _, _, body = re.sub(r"^@!.*\n", "", text, flags=re.MULTILINE).split("\n", 3)
    late = float(next(_rows(head))[2]) >= 35
    kinds, parts = _SECTIONS.split(), _END.split(re.split(r"^[ \t]*Q[ \t]*$", body, flags=re.MULTILINE)[0])
    if late:
        kinds.insert(kinds.index("transformer"), "sysswd")
        parts = parts[not re.match(r"\s*\d", parts[0]) :]  # system-wide data
    sections = dict(zip(kinds, parts, strict=False))
    columns: dict[str, dict[str, int]] = {
        "bus": {"ibus": 0, "nvhi": 9, "nvlo": 10},
        "load": {"ibus": 0, "ip": 7, "iq": 8, "yp": 9, "yq": 10},
        "acline": {"ibus": 0, "jbus": 1, "ckt": 2, "rate3": 8 + late},
    } | {kind: {} for kind in ("facts", "impcor", "vscdc", *_NOT_MODELLED)}
    tables = {
        kind: [{key: row[at] for key, at in wanted.items() if at < len(row)} for row in _rows(sections.get(kind, ""))]
        for kind, wanted in columns.items()
    }
    tables["vscdc"], tables["transformer"] = tables["vscdc"][::3], []
    rows = _rows(sections.get("transformer", ""))
    for first in rows:
        _, winding, *_ = (next(rows, []) for _ in range(3 + bool(int(first[2] or 0))))
        tables["transformer"].append(
            dict(zip(("ibus", "jbus", "kbus", "ckt"), first, strict=False))
            | dict(zip(["wdg1rate3"], winding[5:], strict=False))
        )
    return tables


def _rows(section: str) -> Iterator[list[str]]:
    """Fields are parted by commas or blanks, and a comment starts with a slash."""
    for line in filter(str.strip, section.split("\n")):
        if "/" in line:
            line = re.sub(r"""('[^']*'|"[^"]*")|/.*""", r"\1", line)
        if "," in line:
            yield [cell.strip().strip('"') for cell in next(csv.reader([line], quotechar="'", skipinitialspace=True))]
        else:
            yield [cell.strip("'\"") for cell in re.findall(r"""'[^']*'|"[^"]*"|\S+""", line)]
