"""Prices in a text, a CSV file or a workbook."""

import itertools
import math
import re

import attrs

from powerforms.errors import InputError, some
from powerforms.formats.list_tables import COUNTER, LONGEST_HEAD, Table, counted, plain_head, read_table, with_heads
from powerforms.formats.spreadsheet import Number, Row
from powerforms.network.contingency import Listed

# Searched for in a head and its unit, in this order.
_FIGURES = {
    "other": r"start|shut|no.?load|fixed|const|total|mvar|reactive|co2|capital"
    r"|invest|capex|reserve|ramp|btu|therm\b|(?:/|per) ?(?:[gm]j|t|ton|tonne)\b|\b(?:yr|year|annual)\b(?!.*mwh)"
    r"|(?<!mw)(?<!mw )(?:/|per) ?(?:h|hr|hour)\b|\bc[pq]?0|\bcq\d",
    "quadratic": r"quad|squar|\bcp?2|²|\^2|mwh?2",
    "price": r"price|cost|linear|\bcp?1|\bbids?\b|offer|marginal|preis|kosten|prix|co[uû]t\b|precio|(?:/|per) ?[km]wh",
}
# Matched by a whole head.
_LABELS = {
    "id": rf"id|(?:gen|generator|unit|machine|plant|element)s?(?: ?(?:id|name|{COUNTER}))?",
    "name": "name",
    "counter": COUNTER,
    "other": r"(?:\w+ )?(?:bus|node)(?: \w+)?|[pq] ?(?:min|max|g|mw)?|(?:min|max) p(?: mw)?|mw|capacity|type|kind|et",
}
_TABLES = "s?gen|generator|ext_grid|storage|load|dcline"
_PER_OTHER_ENERGY = re.compile(r"(?:/|per) ?[kg]wh\b", re.IGNORECASE)
_SCALED = re.compile(
    r"(?<![a-z])(?:[kg]w|[km] ?(?:[$€£]|eur|usd|gbp)|ct\b)|cent|thousand|million|1,?000", re.IGNORECASE
)
_NO_PRICE = re.compile(r"^(?!.*(?:/|per)).*(?:%|\b(?:mw|mva|kv|p ?max|rating|output|efficiency)\b)", re.IGNORECASE)
_UNDERSTOOD = "head the columns id, price (per MWh) and, if there is one, quadratic"
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][+-]?\d+)?")


def read_cost_table(data: bytes, name: str) -> Listed:
    """Read a table of prices, and return rows of (id, price per MWh, quadratic term per MW²h)."""
    table = read_table(data, name, _role, _is_figure, "cost|price|bid|offer")
    table = table if len(table.heads) > 1 else _without_known_heads(table)
    if not table.rows:
        raise InputError(f"{table.name}: no row holds a generator's id and its price")
    ids, price, square = _by_heads(table) if table.heads else _by_position(table)
    _check_unit(table, price, square)
    kinds, found = _table_column(table), dict[str, tuple[float, float]]()
    marks = decimal_marks([[row.cell(at) for row in table.rows] for at in (price, square)])
    for row in table.rows:
        label, where = re.sub(r"^(\d+)[.,]0*$", r"\1", row.cell(ids)), table.where(row)
        label = f"{row.cell(kinds)}:{label}" if kinds is not None and label.isdecimal() else label
        if not label or label in found:
            raise InputError(f"{where}: {f'generator {label} is listed twice' if label else 'the id is missing'}")
        found[label] = number_in(row.cell(price), marks, where), number_in(row.cell(square) or "0", marks, where)

    def shown(at: int) -> str:
        return f"column {table.heads[at]!r}" if table.heads else f"column {at + 1}"

    source = f"{shown(price)}, for the ids in {shown(ids)}"
    if square is not None and any(table.column(square)):
        source += f", with the quadratic terms in {shown(square)}"
    names = [at for at, head in enumerate(table.heads) if _role(head) in ("id", "name")]
    prices = tuple(sorted((label, *terms) for label, terms in found.items()))
    buses = [at for at, head in enumerate(table.heads) if re.fullmatch(rf"bus(?: id| {COUNTER})?", plain_head(head))]
    doubts = table.doubts_on(ids, names) + table.doubts_on_places(ids, found, buses[:1])
    return table.listed(prices, counted(len(prices), "price"), source, doubts)


def _check_unit(table: Table, price: int, square: int | None) -> None:
    """Raise an error if the table states its prices in a unit other than a whole currency per MWh.

    Where the header does not say per MWh, the unit may be in a title, a comment, a column or a number format.
    """
    heads = [table.heads[at] for at in (price, square) if table.heads and at is not None]
    if scaled := [head for head in heads if _SCALED.search(head)]:
        raise InputError(f"{table.name}: the column {scaled[0]!r} must be in a whole currency per MWh")
    for row, at in itertools.product(table.rows, (price, square)):
        if isinstance(cell := row.cell(at), Number) and (unit := "%" if cell.is_percentage else cell.unit):
            is_per_other = re.search(r"/|per ", unit) and "mw" not in unit.casefold()
            if is_per_other or _SCALED.search(unit) or _NO_PRICE.search(unit):
                raise InputError(f"{table.where(row)}: the prices must be per MWh, but the cell is shown in {unit!r}")
    if heads and "mwh" in heads[0].casefold():
        return
    for line, text in [*table.captions(), *((row.line, cell) for row in table.rows for cell in row.cells)]:
        if _PER_OTHER_ENERGY.search(text) and "mwh" not in text.casefold():
            raise InputError(f"{table.name}, line {line}: the prices must be per MWh, but it says {text[:40]!r}")
    if heads and "fuel" in heads[0].casefold() and re.search(r"heat.?rate|efficien", " ".join(table.heads), re.I):
        raise InputError(f"{table.name}: the column {heads[0]!r} may be the fuel's own price; give one per MWh made")


def _table_column(table: Table) -> int | None:
    """Return the column that names one of pandapower's tables in every row, or None if there is none.

    A lone "storage" among other words is a unit's technology, and not a table.
    """
    at = table.kind_column()
    return at if at is not None and all(re.fullmatch(_TABLES, cell, re.I) for cell in table.column(at)) else None


def _role(head: str) -> str | None:
    text, plain = head[:LONGEST_HEAD].casefold().replace("_", " "), plain_head(head)
    found = [role for role, pattern in _FIGURES.items() if re.search(pattern, text)]
    found += [role for role, pattern in _LABELS.items() if re.fullmatch(pattern, plain)]
    return found[0] if found else None


def _is_figure(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_cleaned(cell)))


def _without_known_heads(table: Table) -> Table:
    """Separate the headers and titles from the rows of a table in which no header was recognised.

    The row above the first price holds the headers if it is as wide as the table, and is otherwise a title.
    """
    rows = table.rows
    priced = (at for at, row in enumerate(rows) if sum(map(bool, row.cells)) > 1 and any(map(_is_figure, row.cells)))
    start = next(priced, len(rows))
    while 0 < start < len(rows) and re.fullmatch(r"[^\s\d]*\d\S*", next(filter(None, rows[start - 1].cells))):
        start -= 1  # no title, but an id with a bad price
    width = max((len(row.cells) for row in rows[start:]), default=0)
    for at in reversed(range(start if width else 0)):
        if len(rows[at].cells) >= width and sum(map(bool, rows[at].cells)) > 1:
            return with_heads(table, at, _is_figure)
    title = [Row(rows[0].line - 1, table.heads)] if table.heads and rows else []
    return attrs.evolve(table, heads=[], titles=[*table.titles, *title, *rows[:start]], rows=rows[start:])


def _by_position(table: Table) -> tuple[int, int, int | None]:
    first = min(next(at for at, cell in enumerate(row.cells) if cell) for row in table.rows)
    for row in table.rows:
        if len(row.cells) > first + 3:
            raise InputError(f"{table.where(row)}: there are more than three columns; {_UNDERSTOOD}")
    return first, first + 1, first + 2


def _by_heads(table: Table) -> tuple[int, int, int | None]:
    """Return the columns of the id, the price and the quadratic term, found by their headers.

    In a table of two columns, it is enough that one of them is recognised.
    """
    table.check_width()
    heads, kinds = table.heads, table.kind_column()
    roles = {
        at: "other" if at == kinds else _role(head) for at, head in enumerate(heads) if head or any(table.column(at))
    }

    def having(*wanted: str | None) -> list[int]:
        return [at for at, role in roles.items() if role in wanted]

    for role in ("price", "quadratic"):
        if len(twice := having(role)) > 1:
            raise InputError(
                f"{table.name}: two columns could hold the {role}: {heads[twice[0]]!r} and {heads[twice[1]]!r}"
            )
    second = having(None)[-1:] if len(roles) == 2 else []
    prices = having("price") or [at for at in second if not _NO_PRICE.search(heads[at])]
    ids = having("id")
    if not ids:
        rest = [at for at in having(None, "name", "counter") if at not in prices]
        ids = rest if len(rest) == 1 else []
        if not ids and not any(table.holds_ids(at) and not table.counts_rows(at) for at in having(None)):
            ids = having("counter")[:1] if having("name") else []
            ids = ids or having("name")
    if not (prices and ids):
        raise InputError(
            f"{table.name}: cannot tell which of the columns {some(map(repr, heads))} holds the "
            f"{'id' if prices else 'price'}: {_UNDERSTOOD}"
        )
    return table.only(ids, "id"), prices[0], next(iter(having("quadratic")), None)


def _cleaned(cell: str) -> str:
    """Return the cell without its currency, and with plain signs and spaces."""
    cell = (
        re.sub(r"[$€£¥]|\b(?:EUR|USD|GBP)\b", "", cell)
        .translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2019: "'"})
        .strip()
    )
    return re.sub(r"^\((.*)\)$", r"-\1", re.sub(r"^-\s+", "-", cell))


def decimal_marks(columns: list[list[str]]) -> set[str]:
    """Return the decimal marks that the figures show.

    Return both marks if no figure shows one beyond doubt, and a column has figures such as 1.200 beside 950.
    """
    texts = [[_cleaned(cell) for cell in column if not isinstance(cell, Number)] for column in columns]
    shown = {
        found[1]
        for column in texts
        for figure in column
        if (found := re.search(r"([.,])\d*(?:[eE].*)?$", figure)) and not _could_be_grouped(figure)
    }
    for column in () if shown else texts:
        if any(map(_could_be_grouped, column)) and any(re.fullmatch(r"-?\d{3}", figure) for figure in column):
            return {".", ","}
    return shown


def number_in(cell: str, shown: set[str], where: str) -> float:
    """Parse a cell as a number. If its decimal mark is ambiguous, use the one `shown` by the file's other figures."""
    if isinstance(cell, Number) and math.isfinite(float(cell)):
        return float(cell)
    plain = re.sub(r"(?<=\d)[' ](?=\d{3})", "", _cleaned(cell))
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
    if not math.isfinite(value := float(plain.replace(group, "").replace(",", "."))):
        raise InputError(f"{where}: {cell!r} is too large")
    return value


def _could_be_grouped(figure: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", figure))
