"""Outages in a text, a CSV file or a workbook."""

import re
from bisect import bisect
from collections import defaultdict

import attrs

from powerforms.errors import InputError
from powerforms.formats.list_tables import COUNTER, ID, Table, plain_head, read_table
from powerforms.formats.spreadsheet import MAX_CELLS, Row
from powerforms.network.contingency import MOST_OUTAGES, Contingency, Doubt, Numbered

_TAIL = rf"(?: ?(?:ids?|names?|{COUNTER}))?"
_ROLES = {
    "element": rf"ids?|(?:branch(?:es)?|lines?|elements?|equipment|assets?){_TAIL}",
    "gen": rf"(?:gen|generator|unit|machine)s?{_TAIL}",
    "trafo": rf"(?:trafo|transformer)s?{_TAIL}",
    "outage": rf"(?:outages?|contingency|contingencies|ctg|group)(?:{_TAIL}| ?label)",
    "counter": COUNTER,
    "name": "names?",
    "from": r"f(?:rom)? ?bus(?: no| number)?|from",
    "to": r"to? ?bus(?: no| number)?|to",
    "circuit": r"(?:circuit|ckt)(?: id)?",
    "bus": rf"bus(?:es)?{_TAIL}",
    "kind": r"(?:element )?(?:type|kind)|et",
}
# A caption such as "List of generator outages", which says no more than what kind of element follows.
_FILLER = re.compile(r"\b(?:list|of|the|to|be|trip|tripped|lost|loss|outages?|contingenc(?:y|ies)|n 1|ids?|numbers?)\b")
_BRANCHES = re.compile(r"branch(?:es)?|(?:line|trafo|transformer|circuit|cable)s?")
_OTHERS = re.compile(r"(?:s?gen|generator|generation|(?:generating )?unit|machine|plant|busbar|node|load)s?|bus(?:es)?")
_ACTION_HEAD = re.compile(r"(?:action|event|operation)(?: type)?")
_NO_LOSS = re.compile(r"(?:(?:re)?(?:close|connect)|switch on|add|set|change|increase|decrease|move)\b", re.IGNORECASE)
_UNDERSTOOD = "head the one with the outages id, branch, line, transformer, generator, element or name"
_NUMBER = re.compile(r"(\d+)(?:[.,]0*)?")
_LIKE_AN_ID = re.compile(r"[^\s\d]*\d\S*|(?:branch|line|trafo|transformer|gen|generator|unit|bus)\W*\d+", re.IGNORECASE)


def read_outage_table(data: bytes, name: str) -> tuple[Table, list, str, list[Doubt]]:
    """Return a file's table, its entries, the columns that they come from, and the checks that need the grid."""
    table = read_table(data, name, _role, ID.fullmatch, "outage|contingenc|n-1")
    if not table.rows:
        raise InputError(f"{table.name}: the file lists no outage")
    return (table, *_headed(table)) if table.heads else _bare(table)


def _role(head: str) -> str | None:
    plain = plain_head(head)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain)), None)


def _bare(table: Table) -> tuple[Table, list, str, list[Doubt]]:
    """Read the entries of a table without headers, which must be one row or one column.

    Text that stands above nothing but ids is a title, unless it looks like a mistyped id.
    """
    rows = [Row(row.line, _words(row.cells)) for row in table.rows]
    if sum(len(row.cells) for row in rows) > MOST_OUTAGES:  # they may all stand in one row
        raise InputError(f"{table.name}: more entries than the limit of {MOST_OUTAGES:,}")
    first = next((at for at, row in enumerate(rows) if any(map(ID.fullmatch, row.cells))), 0)
    if not all(ID.fullmatch(cell) for row in rows[first:] for cell in row.cells if cell):
        first = 0
    while first and _LIKE_AN_ID.fullmatch(",".join(filter(None, rows[first - 1].cells))):
        first -= 1
    table = attrs.evolve(table, titles=rows[:first], rows=rows[first:])
    wide = [row for row in table.rows if sum(map(bool, row.cells)) > 1]
    if wide and (len(table.rows) > 1 or any(len(row.cells) == len(wide[0].cells) for row in table.titles)):
        raise InputError(f"{table.where(wide[0])}: the file has several columns; {_UNDERSTOOD}")
    entries = [cell for row in table.rows for cell in row.cells if cell]
    _check_captions(table, [(row, cell) for row in table.rows for cell in row.cells])
    return table, entries, f"its only {'row' if wide else 'column'}", []


def _check_captions(table: Table, entries: list[tuple[Row, str]]) -> None:
    """Refuse a bare number under a caption such as "Generators", since it would be read as a branch."""
    words = ((line, text, _FILLER.sub("", plain_head(text)).strip()) for line, text in table.captions())
    captions = [caption for caption in words if _BRANCHES.fullmatch(caption[2]) or _OTHERS.fullmatch(caption[2])]
    lines = [line for line, _, _ in captions]
    for row, label in entries:
        if (
            (above := bisect(lines, row.line))
            and _NUMBER.fullmatch(label)
            and _OTHERS.fullmatch(captions[above - 1][2])
        ):
            raise InputError(
                f"{table.where(row)}: {label} would be a branch, but stands under {captions[above - 1][1]!r}; "
                "head the column generator or bus, or write ids such as gen:2"
            )


def _words(cells: list[str]) -> list[str]:
    """Return the cells of a row, splitting a single cell that holds ids separated by spaces."""
    return cells[0].split() if len(cells) == 1 and all(map(ID.fullmatch, cells[0].split())) else cells


def _headed(table: Table) -> tuple[list, str, list[Doubt]]:
    table.check_width()
    if len(table.heads) * len(table.rows) > MAX_CELLS:  # with those that short rows leave empty
        raise InputError(f"{table.name}: more cells than the limit of {MAX_CELLS:,}")
    _check_actions(table)
    kinds = table.kind_column()
    roles = ["kind" if at == kinds else _role(head) for at, head in enumerate(table.heads)]
    columns = defaultdict[str | None, list[int]](list)
    for at, role in enumerate(roles):
        if any(table.column(at)):
            columns[role].append(at)
    named = [*columns["element"], *columns["gen"], *columns["trafo"]]
    if not named and all(len(columns[role]) == 1 for role in ("from", "to", "circuit")):
        used, doubts = [columns[role][0] for role in ("from", "to", "circuit")], []
        entries: list = [_between(table, row, used) for row in table.rows]
    else:
        ids = table.only(named, "outages") if named else _by_elimination(table, columns)
        used, doubts = [ids] if kinds is None else [kinds, ids], table.doubts_on(ids, named + columns["name"])
        kind = roles[ids] if roles[ids] in ("gen", "trafo", "bus") else ""
        entries = [_label(table, row, ids, row.cell(kinds) or kind or "") for row in table.rows]
        _check_captions(table, list(zip(table.rows, entries, strict=True)))
        ends = columns["from"][:1] + columns["to"][:1]
        doubts += table.doubts_on_places(ids, entries, ends if len(ends) == 2 else columns["bus"][:1])
    source = f"column{'s' * (len(used) > 1)} {', '.join(repr(table.heads[at]) for at in used)}"
    for at in columns["outage"]:
        if at not in used and len(set(table.column(at)) - {""}) < len(entries):  # merged cells leave gaps
            return _grouped(table, at, entries), f"{source}; rows of one {table.heads[at]!r} are lost together", doubts
    return entries, source, doubts


def _check_actions(table: Table) -> None:
    """Refuse a row whose action is no loss, since its element would be lost all the same."""
    for at, head in enumerate(table.heads):
        if _ACTION_HEAD.fullmatch(plain_head(head)):
            for row in table.rows:
                if _NO_LOSS.match(row.cell(at)):
                    raise InputError(
                        f"{table.where(row)}: {row.cell(at)!r} under {head!r} is no outage; "
                        "a table lists only elements that are lost"
                    )


def _by_elimination(table: Table, columns: dict[str | None, list[int]]) -> int:
    """Return the only column that could hold the ids, in a table where no header names the elements."""
    if len(filled := [at for found in columns.values() for at in found]) == 1 and not columns["from"] + columns["to"]:
        return filled[0]
    numbers = columns["outage"] + columns["counter"]
    fitting = [at for at in numbers if columns["kind"] or not table.counts_rows(at)] or columns["name"]
    rivals = [at for at in columns[None] if table.holds_ids(at) and not table.counts_rows(at)]
    if len(fitting) != 1 or (rivals and table.holds_ids(fitting[0])):
        raise InputError(f"{table.name}: the file has several columns; {_UNDERSTOOD}")
    return fitting[0]


def _label(table: Table, row: Row, column: int, kind: str) -> str:
    cell = row.cell(column)
    if not cell:
        raise InputError(f"{table.where(row)}: the cell under {table.heads[column]!r} is empty")
    if cell.isalpha() and _role(cell) in ("element", "gen", "trafo", "bus"):
        raise InputError(f"{table.where(row)}: {cell!r} starts a second list; write one list, with ids such as gen:2")
    number, kind = _NUMBER.fullmatch(cell), re.sub(r"(?<=ch|us)es$|(?<!u)s$", "", kind.lower())
    return f"{kind}:{number[1]}" if number and kind else cell


def _between(table: Table, row: Row, columns: list[int]) -> Numbered:
    *ends, circuit = (row.cell(at) for at in columns)
    if not (circuit and all(re.fullmatch(r"\d{1,18}", end) for end in ends)):
        raise InputError(f"{table.where(row)}: two bus numbers and a circuit are needed")
    return Numbered("branch", tuple(map(int, ends)), circuit.strip("' ").upper(), table.where(row))


def _grouped(table: Table, column: int, entries: list) -> list:
    """Group the entries by the name in this column.

    A group whose name is a number stays unnamed, as the number could be taken for a branch.
    """
    groups = defaultdict(list)
    for row, entry in zip(table.rows, entries, strict=True):
        if not row.cell(column):
            raise InputError(f"{table.where(row)}: the cell under {table.heads[column]!r} is empty")
        groups[row.cell(column)].append(entry)
    return [tuple(members) if name.isdecimal() else Contingency(name, members) for name, members in groups.items()]
