"""The records of a PSS/E file, RAW or RAWX, under the field names of RAWX. They can be changed and written again."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from powerforms.errors import InputError
from powerforms.formats.powsybl.psse_encoding import text_of

VERSIONS = 32, 33, 35

_CELL = re.compile(r"""\s*(?:(/.*)|('(?:[^']|'')*'|"[^"]*"|[^,\s/]+)\s*,?|,)""")
_END = re.compile(r"\s*0\s*,?\s*(/.*)?$")
_QUIT = re.compile(r"\s*Q\s*(/.*)?$")
_SECTIONS = """bus load fixshunt generator acline +sysswd transformer area twotermdc vscdc impcor ntermdc msline zone
iatransfer owner facts swshunt gne indmach"""
_OWNERS = "o1 f1 o2 f2 o3 f3 o4 f4"
_RATES = " ".join(f"{'+' * (k > 3)}{{0}}rate{k}" for k in range(1, 13))
_WINDING = f"windv# nomv# ang# {_RATES.format('wdg#')} cod# cont# +node# rma# rmi# vma# vmi# ntp# tab# cr# cx# cnxa#"
_BRIDGE = "ip# nb# anmx# anmn# rc# xc# ebas# tr# tap# tmx# tmn# stp# ic# +nd# if# it# id# xcap#"
_VSC = "ibus# type# mode# dcset# acset# aloss# bloss# minloss# smax# imax# pwf# maxq# minq# vsreg# +nreg# rmpct#"
# The lines of a record and their fields. Those with a plus came with version 35.
_LAYOUT = {
    "caseid": ["ic sbase rev xfrrat nxfrat basfrq"],
    "bus": ["ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo"],
    "load": ["ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt +dgenp +dgenq +dgenm +loadtype"],
    "fixshunt": ["ibus shntid stat gl bl"],
    "generator": [
        f"ibus machid pg qg qt qb vs ireg +nreg mbase zr zx rt xt gtap stat rmpct pt pb +baslod {_OWNERS} wmod wpf"
    ],
    "acline": [f"ibus jbus ckt rpu xpu bpu +name {_RATES.format('')} gi bi gj bj stat met len {_OWNERS}"],
    "sysswd": [f"ibus jbus ckt xpu {_RATES.format('')} stat nstat met stype name"],
    "transformer": [
        f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} vecgrp +zcod",
        "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
        *(_WINDING.replace("#", k) for k in "123"),
    ],
    "area": ["iarea isw pdes ptol arname"],
    "twotermdc": [
        "name mdc rdc setvl vschd vcmod rcomp delti met dcvmin cccitmx cccacc",
        *(_BRIDGE.replace("#", end) for end in "ri"),
    ],
    "vscdc": [f"name mdc rdc {_OWNERS}", *(_VSC.replace("#", end) for end in "12")],
    "ntermdc": ["name nconv ndcbs ndcln mdc"],
    "msline": ["ibus jbus mslid met " + " ".join(f"dum{k}" for k in range(1, 10))],
    "zone": ["izone zoname"],
    "iatransfer": ["arfrom arto trid ptran"],
    "owner": ["iowner owname"],
    "facts": [
        "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner set1 set2 vsref fcreg +nreg"
        " mname"
    ],
    "swshunt": [
        "ibus +shntid modsw adjm stat vswhi vswlo swreg +nreg rmpct rmidnt binit "
        + " ".join(f"+s{k} n{k} b{k}" for k in range(1, 9))
    ],
    "gne": ["name"],
    "indmach": ["ibus imid stat"],
    "subnode": ["inode name ibus stat vm va"],
    "subswd": ["inode jnode swdid name type stat nstat xpu rate1 rate2 rate3"],
}
# What RAWX has besides: the fields that RAW has on lines of their own, and tables whose fields do not matter.
_RAWX_FIELDS = {
    "caseid": "title1 title2",
    "impcor": "itable tap refact imfact",
    "iatrans": _LAYOUT["iatransfer"][0],
    "sub": "isub name lati long srg",
    "subnode": "isub",
    "subswd": "isub",
    "subterm": "isub inode type eqid ibus jbus kbus",
}
_SOLVER_SETTINGS = "general", "gauss", "newton", "adjust", "tysl", "solver", "rating"
_REFUSED_IN_SERVICE = "ntermdc", "ntermdcconv", "ntermdcbus", "ntermdclink", "gne", "indmach"
_ONE_BY_DEFAULT = """stat ide vm vs cw cz cm wpf gtap vset vmstar mode mode1 mode2 acset1 acset2 windv1 windv2 windv3
trr tri tapr tapi scale modsw s1 s2 s3 s4 s5 s6 s7 s8"""
_DEFAULTS = dict.fromkeys(_ONE_BY_DEFAULT.split(), 1.0) | {"qt": 9999.0, "qb": -9999.0, "pt": 9999.0, "pb": -9999.0}
_DEFAULTS |= {"nvlo": 0.9, "evlo": 0.9} | dict.fromkeys(("rmpct", "rmpct1", "rmpct2"), 100.0)

Line = tuple[int, list[str]]  # its number, and its cells


class Record:
    """A record of a PSS/E file. `record[field]` is a number, or PSS/E's default if the file omits the field."""

    def __init__(self, cells: dict[str, Any]) -> None:
        self.cells, self.lines, self.changed = cells, dict[int, list[str]](), set[str]()

    def __contains__(self, field: str) -> bool:
        return self.cells.get(field) not in (None, "")

    def __getitem__(self, field: str) -> float:
        cell = self.cells.get(field)
        return _DEFAULTS.get(field, 0.0) if cell is None or cell == "" else float(cell)

    def update(self, **values: float) -> None:
        """Set numeric fields, and remember which of them have changed."""
        for field, value in values.items():
            if value != self[field]:
                self.cells[field] = int(value) if float(value).is_integer() else float(value)
                self.changed.add(field)

    def text(self, field: str) -> str:
        """Return a field as text without quotes, or an empty text if the record omits it."""
        return str(self.cells[field]).strip("'\"").strip() if field in self else ""

    @property
    def id_field(self) -> str:
        """The field that tells apart the elements of a kind at the same buses."""
        return next((field for field in ("ckt", "machid", "loadid", "shntid") if field in self.cells), "ckt")

    def buses(self) -> list[int]:
        """Return the numbers of the buses that the record names."""
        return [abs(int(number)) for field in ("ibus", "jbus", "kbus") if (number := self[field])]


class Case:
    """The records of a PSS/E file, by section. As in RAWX, each point of an impedance correction table is one."""

    def __init__(self, text: str, is_json: bool) -> None:
        self._text, self._is_json = text, is_json
        self._sections: dict[str, list[Record]] = defaultdict(list)
        self._added: list[tuple[str, Record]] = []
        self._tables: list[str] = []  # of impedance correction, that are added
        self._comma = ","
        self._ends: dict[str, int] = {}  # the line that ends a section
        self._unread_lines: list[int] = []  # of records after the last section that the version has
        self.ends_early = False  # without a Q, and before the switched shunts
        if is_json:
            self._read_json()
        else:
            self._read_text()

    def __getitem__(self, section: str) -> list[Record]:
        return self._sections[section]

    @property
    def head(self) -> Record:
        """The case identification record."""
        return self["caseid"][0]

    @property
    def version(self) -> int:
        """The version of the PSS/E format that the file states."""
        return int(self.head["rev"])

    def unknown(self) -> list[str]:
        """Name the tables, fields and lines that hold data and are no part of the format as we know it."""
        found = [f"the records from line {at + 1}" for at in self._unread_lines[:1]]
        for section, records in self._sections.items():
            if not records or section in (*_SOLVER_SETTINGS, *_REFUSED_IN_SERVICE):
                continue
            known = " ".join([*_LAYOUT.get(section, ()), _RAWX_FIELDS.get(section, "")]).replace("+", "").split()
            if not known:
                found.append(f"the table {section}")
                continue
            stated = {field for record in records for field in record.cells.keys() - known if record.text(field)}
            if self._is_json:
                found += [f"the field {field} of {section}" for field in sorted(stated)]
            elif stated:
                found.append(f"further fields at the end of {section} records")
        return found

    def add(self, section: str, cells: dict[str, Any]) -> None:
        """Append a new record to a section."""
        self[section].append(record := Record(cells))
        self._added.append((section, record))

    def add_load(self, cells: dict[str, Any], load_id: str) -> None:
        """Add a load record. Every field is spelt out, since not every reader knows their defaults."""
        defaults = {field: int(_DEFAULTS.get(field, 0)) for field in self._fields(_LAYOUT["load"][0])}
        if self.version < 33:
            del defaults["intrpt"]
        texts = {"loadid": load_id, "loadtype": ""}
        quoted = {field: text if self._is_json else f"'{text}'" for field, text in texts.items() if field in defaults}
        self.add("load", defaults | quoted | cells)

    def add_table(self, points: list[tuple[float, complex]]) -> int:
        """Add an impedance correction table with these (tap, factor) points, and return its number."""
        number = 1 + int(max((point["itable"] for point in self["impcor"]), default=0))
        fields = self._fields("tap refact +imfact")
        rows = [dict(zip(fields, (tap, factor.real, factor.imag), strict=False)) for tap, factor in points]
        self["impcor"].extend(Record({"itable": number} | row) for row in rows)
        cells = [str(cell) for row in rows for cell in row.values()]
        lines = [cells]
        if self.version >= 35:  # six points to a line, and one of zeros at the end
            cells += 3 * ["0"]
            lines = [cells[at : at + 18] for at in range(0, len(cells), 18)]
        self._tables.append(str(number) + self._comma + "\n".join(self._comma.join(line) for line in lines))
        return number

    def text(self) -> str:
        """Return the text of the file, with all changes to its records."""
        changed = any(record.changed for records in self._sections.values() for record in records)
        if not (changed or self._added or self._tables):
            return self._text
        return self._as_json() if self._is_json else self._as_text()

    def _read_json(self) -> None:
        for section, table in json.loads(self._text)["network"].items():
            rows = table.get("data") or []
            for row in rows if not rows or isinstance(rows[0], list) else [rows]:
                self[section].append(Record(dict(zip(table["fields"], row, strict=False))))

    def _as_json(self) -> str:
        whole = json.loads(self._text)
        for section in sorted(self._sections):
            records = self[section]
            added = any(to == section for to, _ in self._added) or (section == "impcor" and self._tables)
            if added or any(record.changed for record in records):
                fields = list(dict.fromkeys(field for record in records for field in record.cells))
                rows = [[record.cells.get(field) for field in fields] for record in records]
                whole["network"][section] = {"fields": fields, "data": rows}
        return json.dumps(whole)

    def _fields(self, layout: str) -> list[str]:
        return [field.lstrip("+") for field in layout.split() if field[0] != "+" or self.version >= 35]

    def _read_text(self) -> None:
        lines = [(at, line) for at, line in enumerate(self._text.split("\n")) if not line.startswith("@!")]
        self["caseid"].append(Record(dict(zip(_LAYOUT["caseid"][0].split(), _cells(lines[0][1]), strict=False))))
        self._comma = "," if "," in lines[0][1].split("/")[0] else " "
        if self.version not in VERSIONS:
            return
        parts = list(_parts([(at, line) for at, line in lines if at > lines[0][0] + 2]))  # after two lines of title
        if self.version >= 35 and not (parts[0][1] and parts[0][1][0][1][0].isdigit()):
            del parts[0]  # system-wide data
        sections = self._fields(_SECTIONS)
        if len(parts) <= sections.index("swshunt") + 1 and not _QUIT.match(self._text.split("\n")[parts[-1][0]]):
            self.ends_early = True
            if any(re.match(r"['\"\d]", cells[0]) for _, cells in parts[-1][1]):
                raise InputError(f"it is cut off: the records up to line {parts[-1][1][-1][0] + 1} have no closing 0")
        for section, (end, rows) in zip(sections, parts, strict=False):
            self._ends[section] = end
            if section == "impcor":
                self._read_corrections(rows)
            elif section in _LAYOUT:
                self._read_section(section, rows)
        stations = [rows for _, rows in parts[len(sections) :]]
        if self.version < 35:
            self._unread_lines = [at for rows in stations for at, cells in rows if cells[0][0] in "'\"0123456789"]
            return
        for nodes, switches in zip(stations[::3], stations[1::3], strict=False):
            for section, rows in (("subnode", nodes[1:]), ("subswd", switches)):
                self._read_section(section, rows, isub=nodes[0][1][0] if nodes else 0)

    def _read_section(self, section: str, lines: list[Line], **common: Any) -> None:
        layouts, rest = [self._fields(layout) for layout in _LAYOUT[section]], iter(lines)
        for first in rest:
            record = Record(dict(common))
            for k, fields in enumerate(layouts):
                if k == 4 and not record["kbus"]:
                    break
                at, cells = next(rest) if k else first
                record.lines[at] = fields + [f"{k}:{extra}" for extra in range(len(cells) - len(fields))]
                record.cells.update(zip(record.lines[at], cells, strict=False))
            if section == "ntermdc":
                for _ in range(int(record["nconv"] + record["ndcbs"] + record["ndcln"])):
                    next(rest, None)
            self[section].append(record)

    def _read_corrections(self, lines: list[Line]) -> None:
        """Read the impedance correction tables. From version 35, factors are complex and a table may span lines."""
        fields, table = self._fields("tap refact +imfact"), ""
        for _, cells in lines:
            if len(cells) % len(fields):
                table, *cells = cells
            for point in zip(*[iter(cells)] * len(fields), strict=False):
                self["impcor"].append(Record(dict(zip(fields, point, strict=True), itable=table)))

    def _as_text(self) -> str:
        def line(record: Record, fields: list[str]) -> str:
            last = max(at for at, field in enumerate(fields) if field in record)
            cells = (
                record.cells[field] if field in record.cells else f"{record[field]:g}" for field in fields[: last + 1]
            )
            return self._comma.join(map(str, cells))

        lines = self._text.split("\n")
        for record in (record for records in self._sections.values() for record in records if record.changed):
            for at, fields in record.lines.items():
                if not record.changed.isdisjoint(fields):
                    comments = [comment for comment, _ in _CELL.findall(lines[at]) if comment]
                    lines[at] = " ".join([line(record, fields), *comments])
        for section, record in reversed(self._added):
            at = self._ends[section]
            lines[at] = line(record, self._fields(_LAYOUT[section][0])) + "\n" + lines[at]
        for table in reversed(self._tables):
            lines[self._ends["impcor"]] = table + "\n" + lines[self._ends["impcor"]]
        return "\n".join(lines)


def member_of(members: dict[str, bytes]) -> str | None:
    """Return the name of the PSS/E file among the files of a grid, or None if the grid has another format."""
    return next((name for name in members if name.endswith((".raw", ".rawx"))), None)


def case_of(members: dict[str, bytes], member: str) -> Case:
    """Read the records of a file, in whichever encoding it was saved."""
    return Case(text_of(members[member]), member.endswith("x"))


def _parts(lines: list[tuple[int, str]]) -> Iterator[tuple[int, list[Line]]]:
    """Yield each section as the number of the line that ends it, and its lines."""
    rows: list[Line] = []
    for at, line in lines:
        if _QUIT.match(line) or _END.match(line):
            yield at, rows
            rows = []
            if _QUIT.match(line):
                return
        elif cells := _cells(line):
            rows.append((at, cells))
    yield (lines[-1][0] if lines else 0), rows


def _cells(line: str) -> list[str]:
    """Split a line into cells at commas or blanks, keeping their quotes. A slash starts a comment."""
    return [cell for comment, cell in _CELL.findall(line) if not comment]
