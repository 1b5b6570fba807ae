"""Find the heads and the entries of a list in a file, and say how it was read."""

import re
from collections.abc import Callable, Iterable

import attrs

from powerforms.errors import InputError, printable, some
from powerforms.formats.spreadsheet import Limits, Row, Sheet, read_sheets
from powerforms.network.contingency import Doubt, Listed

ID = re.compile(r"\d+(?:[.,]0*)?|\w+:[\w:]+")
COUNTER = r"(?:no|nr|n|num|number|index|idx|row|#)"
_UNIT = re.compile(
    r"-+|\[.*\]|\(.*\)|%|p\.?u\.?|deg|°|k[VA]|km|M(?:Wh?|VAr?)|[$€£¥]|EUR|USD|GBP"
    r"|(?:[$€£¥]|[A-Z]{1,4}) ?(?:/|per )[\w²^()·*/ ]+",
    re.IGNORECASE,
)
_KIND = re.compile(
    r"(?:branch|switch|bus)(?:es)?|g"
    r"|(?:line|trafo(?:3w)?|transformer|impedance|dcline|s?gen|generator|unit|machine|ext_grid|storage|load)s?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(?:grand |sub)?totals?:?|sum(?:me)?:?|gesamt|average|mean", re.IGNORECASE)
LONGEST_HEAD = 200  # characters; any more are not looked at
_MOST_COLUMNS = 1000
_MOST_ROWS = 250_000
_LIMITS = Limits(_MOST_ROWS, 3_000_000, f"more rows than the limit of {_MOST_ROWS:,}")
_TITLE_ROWS = 30  # the heads are looked for this far down

Role = Callable[[str], str | None]  # what the column under a head holds, if that is understood


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, in the singular or the plural."""
    return f"{count} {noun}{'s' * (count != 1)}"


def plain_head(head: str) -> str:
    """Return a header in lower case, with spaces between its words, and without its unit."""
    head = re.sub(r"(?<=[a-z])(?=I[Dd]$|N[aou])", " ", re.sub(r"\[.*\]|\(.*\)", "", head[:LONGEST_HEAD]))
    return " ".join(re.findall(r"[^\W_]+|#", head.casefold()))


@attrs.frozen
class Table:
    """A table from a file, divided into its headers, rows, titles and comments."""

    name: str  # of the file, and of the sheet in a workbook
    heads: list[str]  # with their units; empty if there are none
    rows: list[Row]
    titles: list[Row]  # above the heads, and a last row of totals
    comments: list[Row]
    other_sheets: list[str]
    sheet: str = ""

    def where(self, row: Row) -> str:
        """Return the file and line of a row, for a message."""
        return f"{self.name}, line {row.line}"

    def column(self, at: int) -> list[str]:
        """Return the cells of a column."""
        return [row.cell(at) for row in self.rows]

    def holds_ids(self, at: int) -> bool:
        """Return whether a column has entries, all of which look like ids."""
        cells = [cell for cell in self.column(at) if cell]
        return bool(cells) and all(map(ID.fullmatch, cells))

    def counts_rows(self, at: int) -> bool:
        """Return whether a column could be a running number that starts at 0 or 1."""
        cells = [re.sub(r"[.,]0*$", "", cell) for cell in self.column(at)]
        return any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))

    def kind_column(self) -> int | None:
        """Return the column that gives the kind of each element, as in `gen,2`, or None if there is none."""
        found = (at for at in range(len(self.heads)) if any(map(_KIND.fullmatch, self.column(at))))
        heads = r"type|kind|table|element|category|class|^et$"
        return next((at for at in found if re.search(heads, plain_head(self.heads[at]))), None)

    def only(self, columns: list[int], what: str) -> int:
        """Choose among the columns that could hold the ids, and raise an error if the choice is ambiguous.

        The column headed `id` is preferred, unless another holds different ids.
        """
        first, *others = sorted(columns, key=lambda at: (plain_head(self.heads[at]) != "id", not self.holds_ids(at)))
        clear = plain_head(self.heads[first]) == "id" or self.holds_ids(first)
        for other in others:
            if self.column(other) != self.column(first) and (self.holds_ids(other) or not clear):
                raise InputError(
                    f"{self.name}: two columns could hold the {what}, {self.heads[first]!r} and {self.heads[other]!r}: "
                    "rename or remove one"
                )
        return first

    def check_width(self) -> None:
        """Raise an error if the table has too many columns, or a row has more cells than there are headers."""
        if len(self.heads) > _MOST_COLUMNS:
            raise InputError(f"{self.name}: more columns than the limit of {_MOST_COLUMNS:,}")
        for row in self.rows:
            if len(row.cells) > len(self.heads):
                raise InputError(f"{self.where(row)}: there are more cells than heads; is a decimal comma unquoted?")

    def doubts_on(self, ids: int, names: Iterable[int]) -> list[Doubt]:
        """Return the checks that ids which may be running numbers agree with the names beside them."""
        others = [at for at in names if at != ids] if self.counts_rows(ids) else []
        return [Doubt(self.where(row), row.cell(at), row.cell(ids)) for at in others for row in self.rows]

    def doubts_on_places(self, ids: int, labels: Iterable[str], buses: list[int]) -> list[Doubt]:
        """Return the checks that bare numbers agree with the bus numbers beside them.

        Such a number may be a circuit or a running number instead of an id.
        """
        return [
            Doubt(self.where(row), label, buses=tuple(int(row.cell(at)) for at in buses))
            for row, label in zip(self.rows, labels, strict=True)
            if buses and all(re.fullmatch(r"\d{1,18}", row.cell(at)) for at in (ids, *buses))
        ]

    def captions(self) -> list[tuple[int, str]]:
        """Return the sheet's name, the titles and the comments as (line, text), in the order of their lines."""
        return sorted(
            [(0, self.sheet), *((row.line, " ".join(row.cells).strip()) for row in self.titles + self.comments)]
        )

    def listed(self, entries: tuple, what: str, source: str, doubts: Iterable[Doubt] = ()) -> Listed:
        """Return the entries with a note on how the table was read.

        `what` says how many were read, and `source` from which columns.
        """
        note = f"Read {what} from {self.name}, {source}."
        if self.titles:
            texts = (repr(" ".join(row.cells).strip()[:40]) for row in self.titles)
            note += f" Taken as a title or total: {some(texts, 3)}."
        if self.comments:
            note += f" Taken as a comment: line {some((row.line for row in self.comments), 5)}."
        if self.other_sheets:
            note += f" Sheets not read: {some(self.other_sheets)}."
        titles = [Doubt(self.where(row), next(filter(None, row.cells))) for row in self.titles]
        return Listed.of(entries, [printable(note)], [*titles, *doubts])


def read_table(data: bytes, name: str, role: Role, is_value: Callable[[str], object], subject: str) -> Table:
    """Read the table in a text or workbook, and find its headers.

    A row with a cell that `is_value` is not a row of headers. `subject` is a pattern for the name of the right sheet.
    """
    sheets = read_sheets(data, name, _LIMITS) or [Sheet("", [], [])]
    fitting = [sheet for sheet in sheets if re.search(subject, sheet.title, re.IGNORECASE)] or sheets
    if len(fitting) > 1:
        fitting = [
            sheet
            for sheet in fitting
            if any(is_value(cell) for row in sheet.rows for cell in row.cells) or _heads(sheet.rows, role, is_value)
        ] or fitting
    if len(fitting) > 1:
        raise InputError(
            f"{name}: the list could be on any of the sheets {some(repr(sheet.title) for sheet in fitting)}: "
            f"call only the right one {subject.partition('|')[0]}s"
        )
    (sheet,) = fitting
    rows, comments = sheet.rows, sheet.comments
    if not (found := _heads(rows, role, is_value)) and rows:
        above = [row for row in comments if row.line < rows[0].line][-1:]  # heads may be written as a comment
        if above and len(above[0].cells) == len(rows[0].cells) > 1 and not any(map(is_value, above[0].cells)):
            rows, comments = above + rows, [row for row in comments if row not in above]
            found = _heads(rows, role, is_value)
    table = Table(
        f"{name}, sheet {sheet.title!r}" if sheet.title else name,
        [],
        rows,
        [],
        comments,
        [other.title for other in sheets if other is not sheet],
        sheet.title,
    )
    return with_heads(table, rows.index(found), is_value) if found else table


def with_heads(table: Table, at: int, is_value: Callable[[str], object]) -> Table:
    """Return the table with the row `at` as its headers.

    A row of units under the headers becomes part of them. Headers that are repeated further down are dropped.
    """
    heads, rows = table.rows[at], [row for row in table.rows[at + 1 :] if row.cells != table.rows[at].cells]
    texts = heads.cells
    if rows and len(texts) > 1 and _is_units(rows[0], is_value):
        units = [rows[0].cell(column).strip("[]()-") for column in range(len(texts))]
        texts, rows = [f"{head} [{unit}]" if unit else head for head, unit in zip(texts, units, strict=True)], rows[1:]
    totals = [row for row in rows[-1:] if _TOTAL.fullmatch(next(filter(None, row.cells)))]
    titles = table.rows[:at] + totals
    return attrs.evolve(table, heads=texts, rows=rows[: len(rows) - len(totals)], titles=titles)


def _is_units(row: Row, is_value: Callable[[str], object]) -> bool:
    if any(map(is_value, row.cells)):
        return False
    return all(_UNIT.fullmatch(cell) for cell in row.cells if cell) and not row.cells[0].isalpha()


def _heads(rows: list[Row], role: Role, is_value: Callable[[str], object]) -> Row | None:
    """Return the first row with the most recognised headers, or None if no row has any."""

    def understood(row: Row) -> int:
        is_heads = not any(map(is_value, row.cells)) and not (len(row.cells) > 1 and _is_units(row, is_value))
        return sum(role(cell) is not None for cell in row.cells if cell) * is_heads

    top = rows[:_TITLE_ROWS]
    at = max(range(len(top)), key=lambda at: (understood(top[at]), len(top[at].cells)), default=None)
    if at is None or not understood(top[at]):
        return None
    while at + 1 < len(top) and len(top[at].cells) == len(top[at + 1].cells) == understood(top[at + 1]):
        at += 1  # a title such as "Outages" above the head "id"
    return top[at]
