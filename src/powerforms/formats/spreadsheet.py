"""Tables as spreadsheets and people save them: text with any separator, or a workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from powerforms.basics.files import MAX_FILE_BYTES, decoded
from powerforms.errors import InputError, one_line

MAX_CELLS = 10_000_000
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z]+[!?]|DIV/0|\s*[,;\t|])|%|```)")  # but no error of Excel's, nor the head #


class Number(str):
    """A cell that a workbook holds as a number, so that its decimal mark is beyond doubt."""


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


class Sheet(NamedTuple):
    title: str  # empty for a text
    rows: list[Row]
    comments: list[Row]


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def read_sheets(data: bytes, name: str) -> list[Sheet]:
    """Empty rows and sheets are dropped."""
    return _workbook(data, name) if is_workbook(data) else [_text(decoded(data), name)]


def _text(text: str, name: str) -> Sheet:
    """Split at whichever mark the text uses."""
    lines = text.replace("\x1a", "").replace("\u200b", "").split("\n")
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    numbered = list(enumerate(lines, 1))[bool(stated) :]
    kept = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    comments = [(number, line.lstrip(" \t#%`").replace('"', "")) for number, line in numbered if _COMMENT.match(line)]
    bare = re.sub(r'"[^"]*"', "", "\n".join(line for _, line in kept))
    mark = stated[1] if stated else _separator(bare.split("\n"))
    try:
        return Sheet("", list(_split(kept, mark)), list(_split(comments, mark)))
    except (csv.Error, ValueError) as error:
        raise InputError(f"{name}: the text is no table: {error}") from None


def _split(lines: list[tuple[int, str]], mark: str) -> Iterator[Row]:
    reader = csv.reader([line + "\n" for _, line in lines], delimiter=mark, skipinitialspace=True)
    for cells in reader:
        if cells := _trimmed([re.sub(r"""^'|^="(.*)"$""", r"\1", cell.strip()) for cell in cells]):  # Excel's guards
            yield Row(lines[reader.line_num - 1][0], cells)


def _separator(lines: list[str]) -> str:
    """The least ambiguous mark that most lines have. One that stands in a single cell is part of its text."""
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    return next((mark for mark, count in counts.items() if count > max(counts.values()) / 2), ",")


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _workbook(data: bytes, name: str) -> list[Sheet]:
    import openpyxl

    advice = "save it as .xlsx or CSV"
    if data.startswith(_OLD_OFFICE):
        raise InputError(f"{name}: an Excel workbook in the old format (.xls), or with a password: {advice}")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
        if sum(member.file_size for member in members) > MAX_FILE_BYTES:
            raise InputError(f"{name}: unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise InputError(f"{name}: an archive that is packed as no workbook is: {advice}")
        for member, kind in (("content.xml", "an OpenDocument (.ods)"), ("xl/workbook.bin", "a binary Excel (.xlsb)")):
            if any(member == each.filename for each in members):
                raise InputError(f"{name}: {kind} workbook is not read: {advice}")
        with warnings.catch_warnings(action="ignore"):  # on styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False).worksheets
                for only in (True, False)
            )
            return list(_sheets(values, formulas, name))
    except InputError:
        raise
    except Exception as error:  # openpyxl reports damage through many types
        raise InputError(f"{name}: not a readable Excel workbook ({one_line(error)}): {advice}") from None


def _sheets(values: list[Any], formulas: list[Any], name: str) -> Iterator[Sheet]:
    room = MAX_CELLS
    for sheet, typed in zip(values, formulas, strict=True):
        sheet.reset_dimensions()  # many writers state them wrongly
        typed.reset_dimensions()
        rows = []
        for line, (cells, entered) in enumerate(zip(sheet.iter_rows(), typed.values, strict=True), 1):
            if (room := room - 10 - len(cells)) < 0:
                raise InputError(f"{name}: more cells than the limit of {MAX_CELLS:,}")
            if texts := _trimmed([_cell(*pair) for pair in zip(cells, entered, strict=True)]):
                rows.append(Row(line, texts))
        if rows:
            yield Sheet(sheet.title, rows, [])


def _cell(cell: Any, entered: Any) -> str:
    """A formula that was never worked out stands as its text, which is then refused wherever it matters."""
    value = cell.value
    if value is None:
        return "" if entered is None or cell.data_type == "str" else str(entered)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(repr(value).removesuffix(".0"))
    return str(value).strip()
