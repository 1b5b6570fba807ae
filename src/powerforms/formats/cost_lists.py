"""Prices of generators, from a CSV file or a dict, in place of a grid's own costs."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.basics.files import read_text
from powerforms.errors import InputError, some
from powerforms.formats.spreadsheet import spreadsheet_rows
from powerforms.network.data import Network

Prices = tuple[tuple[str, float, float], ...]  # (id, per MWh, per MW²h)

_HEADS = {
    "quadratic": r"quad|squar|\bc(?:p)?2|²|\^2",
    "price": r"price|cost|linear|\bc(?:p)?1",
    "id": r"\bid\b|_id\b|^gen|^unit",
}
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][+-]?\d+)?")


def read_costs(value: Any) -> Prices | None:
    """From the path of a file, or from a dict of ids and prices, or (price, quadratic term) pairs."""
    if isinstance(value, str | os.PathLike):
        value = _from_text(read_text(value), str(value))
    if isinstance(value, Mapping):
        value = tuple((label, *np.r_[price, 0][: max(2, np.size(price))].tolist()) for label, price in value.items())
    if value is None:
        return None
    if not isinstance(value, tuple) or not all(
        isinstance(row, tuple) and len(row) == 3 and all(map(_is_number, row[1:])) for row in value
    ):
        raise InputError("costs is the path of a CSV file, or a dict from generator ids to prices")
    return tuple(sorted((str(label).strip(), float(price), float(square)) for label, price, square in value))


def with_costs(network: Network, prices: Prices) -> Network:
    """A listed generator's cost of active power is replaced. The others keep theirs."""
    generators, costs, base = network.generators, network.costs, network.base_mva
    place = {str(label).strip(): at for at, label in enumerate(generators.id)}
    known = {*place, *(str(label).strip() for label in (*network.given.dispatch, *network.given.voltage_setpoint))}
    if unknown := [label for label, _, _ in prices if label not in known]:
        raise InputError(f"the costs name generators that {network.name} does not have: {some(unknown)}")
    polynomial, origin, listed = costs.polynomial.copy(), costs.origin.copy(), np.zeros(len(costs.origin), bool)
    for label, price, square in prices:
        if (at := place.get(label)) is not None:
            polynomial[at], origin[at], listed[at] = 0, f"the cost of {label}", True
            polynomial[at, 1:3] = price * base * generators.sign[at], square * base**2
    kept = ~listed[costs.piece_entry]
    pieces = {name: getattr(costs, name)[kept] for name in ("piece_entry", "piece_slope", "piece_intercept")}
    notes = notes_with_objective(network)
    if len(others := generators.id[~listed[: len(generators)] & (generators.p_min < generators.p_max)]):
        cost = "their own costs" if len(notes) == len(network.notes) else "a price of 1"
        notes += (f"The costs do not list these generators, which keep {cost}: {some(others)}.",)
    return attrs.evolve(network, costs=attrs.evolve(costs, polynomial=polynomial, origin=origin, **pieces), notes=notes)


def notes_with_objective(network: Network) -> tuple[str, ...]:
    """Without the note that the source has no costs, for when something else is minimised."""
    return tuple(note for note in network.notes if not re.match(r"The \w+ has no (?:gen)?costs?:", note))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _from_text(text: str, name: str) -> dict[str, tuple[float, float]]:
    rows = spreadsheet_rows(text)
    start = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{name}: no row holds a generator's id and its price")
    headed = next(((at, heads) for at in reversed(range(start)) if "price" in (heads := _columns(rows[at][1]))), None)
    if headed is None:
        first = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows[start:])
        columns = {"id": first, "price": first + 1, "quadratic": first + 2}
        while start and re.fullmatch(r"\S*\d\S*", "".join(rows[start - 1][1][first : first + 1])):
            start -= 1  # no title, but an id with a bad price
        if wide := [line for line, cells in rows[start:] if any(cells[first + 3 :])]:
            raise InputError(
                f"{name}, line {wide[0]}: there are more than three columns; head them id, price and quadratic"
            )
    else:
        start, columns = headed[0] + 1, headed[1]
        start += not re.search(r"\d", "".join(rows[start][1])) and not any(
            rows[start][1][: columns.get("id", 0) + 1]
        )  # units
        columns.setdefault("id", next(at for at in range(len(rows[headed[0]][1]) + 1) if at not in columns.values()))
        width = len(rows[headed[0]][1])
        if wide := [line for line, cells in rows[start:] if any(cells[width:])]:
            raise InputError(f"{name}, line {wide[0]}: there are more cells than heads; is a decimal comma unquoted?")
    table = [
        (
            line,
            {key: _cleaned(cells[at]) if key != "id" else cells[at] for key, at in columns.items() if at < len(cells)},
        )
        for line, cells in rows[start:]
    ]
    figures = [cell for _, row in table for key, cell in row.items() if key != "id"]
    found: dict[str, tuple[float, float]] = {}
    for line, row in table:
        label, where = re.sub(r"^(\d+)[.,]0*$", r"\1", row.get("id", "")), f"{name}, line {line}"
        if not label or label in found:
            raise InputError(f"{where}: {f'generator {label} is listed twice' if label else 'the id is missing'}")
        found[label] = (
            _number(row.get("price", ""), figures, where),
            _number(row.get("quadratic") or "0", figures, where),
        )
    return found


def _is_data(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and any(_NUMBER.fullmatch(_cleaned(cell)) for cell in cells)


def _columns(heads: list[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for at, head in enumerate(heads):
        if key := next((key for key, pattern in _HEADS.items() if re.search(pattern, head, re.IGNORECASE)), None):
            if key in found and key != "id":
                raise InputError(f"two columns could hold the {key}: {heads[found[key]]!r} and {head!r}")
            if key not in found or head.lower() == "id":
                found[key] = at
    return found


def _cleaned(cell: str) -> str:
    """Without a currency, and with plain signs and spaces."""
    cell = (
        re.sub(r"[$€£¥]|\b(?:EUR|USD|GBP)\b", "", cell)
        .translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2019: "'"})
        .strip()
    )
    return re.sub(r"^\((.*)\)$", r"-\1", re.sub(r"^-\s+", "-", cell))


def _number(cell: str, figures: list[str], where: str) -> float:
    """The decimal mark is the one that the file's other figures show, where this one could be read either way."""
    plain = re.sub(r"(?<=\d)[' ](?=\d{3})", "", cell)
    shown = {
        found[1]
        for figure in figures
        if (found := re.search(r"([.,])\d*(?:[eE].*)?$", figure)) and not _could_be_grouped(figure)
    }
    mark = plain[max(plain.rfind("."), plain.rfind(","), 0) :][:1]
    if _could_be_grouped(plain):
        if len(shown) > 1 or (not shown and mark == ","):
            raise InputError(
                f"{where}: {cell!r} may have a decimal mark or a thousands separator; write it without doubt"
            )
        mark = next(iter(shown), ".")
    group = "." if mark == "," else ","
    if not re.fullmatch(
        rf"[+-]?(?:\d*|\d{{1,3}}(?:\{group}\d{{3}})+)(?:[.,]\d*)?(?:[eE][+-]?\d+)?", plain
    ) or not _NUMBER.fullmatch(plain):
        raise InputError(f"{where}: {cell!r} is not a number")
    return float(plain.replace(group, "").replace(",", "."))


def _could_be_grouped(figure: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", figure))
