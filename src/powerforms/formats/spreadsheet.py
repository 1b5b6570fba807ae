"""Tables as spreadsheets and people save them: text with any separator, or a workbook."""

import csv
import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from powerforms.basics.files import MAX_FILE_BYTES, decoded_lines
from powerforms.errors import InputError, one_line

MAX_CELLS = 10_000_000
_MOST_LINES = 2_000_000  # with the empty ones, of which a spreadsheet may save a million
_MOST_PART_BYTES = 32 * 2**20  # of a workbook's texts or styles, which openpyxl loads whole
_SEPARATORS = "\t;|,"
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z]+[!?]|DIV/0|\s*[,;\t|])|%|```)")  # but no error of Excel's, nor the head #
_NO_SEPARATORS = re.compile(r'"[^"]*"|\b(?:BZN|CTA|CTY)\|')  # quoted text, and ENTSO-E's areas such as BZN|FR
_TOTAL = re.compile(r"=(?:SUM\(|AVERAGE\(|SUBTOTAL\(\d+,)\$?([A-Z]+)\$?\d+:\$?\1\$?(\d+)\)")
# The parts of a number format: quoted text, an escaped character, a currency, and then what shows no text.
_FORMAT_PART = re.compile(
    r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|General|G/\w\w|[eE][+-]|(.)', re.IGNORECASE
)


class Limits(NamedTuple):
    """The size at which a kind of table is refused. It is checked before the cells are parsed."""

    rows: int  # that are not empty, in one sheet
    cells: int
    too_many_rows: str  # the message


class Number(str):
    """A cell that a workbook holds as a number, so that its decimal mark is beyond doubt."""

    unit = ""  # the text that its number format shows beside it
    is_percentage = False  # it is shown multiplied by 100, with a percent sign
    is_total = False  # its formula sums up, or averages, the cells above it


class Row(NamedTuple):
    """The cells of one row of a table, with its line number."""

    line: int
    cells: list[str]  # without the empty ones at the end

    def cell(self, column: int | None) -> str:
        """Return the cell in this column, or an empty text if the row has none there."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


class Sheet(NamedTuple):
    """A sheet of a workbook, or a whole text, as rows and comments."""

    title: str  # empty for a text
    rows: list[Row]
    comments: list[Row]


def is_workbook(data: bytes) -> bool:
    """Return whether the data starts as a workbook does, in the current or the old Office format."""
    return data.startswith((_ZIP, _OLD_OFFICE))


def read_sheets(data: bytes, name: str, limits: Limits) -> list[Sheet]:
    """Read a workbook, or a text as one sheet. Empty rows and sheets are dropped."""
    limits = limits._replace(cells=min(limits.cells, MAX_CELLS))
    if is_workbook(data):
        return _workbook(data, name, limits)
    _check_text_size(data, name, limits)
    return [_text(data, name)]


def _check_text_size(data: bytes, name: str, limits: Limits) -> None:
    """Count rows and cells without keeping any, so that a table far beyond the limits costs little memory."""
    rows = cells = 0
    for number, line in enumerate(decoded_lines(data, name), 1):
        if number > _MOST_LINES:
            raise InputError(f"{name}: more lines than the limit of {_MOST_LINES:,}")
        if filled := line.rstrip(_SEPARATORS + ' "'):
            rows += 1
            cells += 1 + max(map(filled.count, _SEPARATORS))
            _check_size(rows, cells, name, limits)


def _check_size(rows: int, cells: int, name: str, limits: Limits) -> None:
    if rows > limits.rows:
        raise InputError(f"{name}: {limits.too_many_rows}")
    if cells > limits.cells:
        raise InputError(f"{name}: more cells than the limit of {limits.cells:,}")


def _text(data: bytes, name: str) -> Sheet:
    """Read a text as a sheet, splitting its lines at whichever separator it uses."""
    lines = (line.replace("\x1a", "").replace("\u200b", "") for line in decoded_lines(data, name))
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip(_SEPARATORS + " ")]
    stated = re.fullmatch(r'"?sep=(.)"?', numbered[0][1].strip(" "), re.IGNORECASE) if numbered else None
    numbered = numbered[1:] if stated else numbered
    kept = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    comments = [(number, line.lstrip(" \t#%`").replace('"', "")) for number, line in numbered if _COMMENT.match(line)]
    bare = _NO_SEPARATORS.sub("", "\n".join(line for _, line in kept))
    mark = stated[1] if stated else _separator(bare.split("\n"))
    try:
        return Sheet("", list(_split(kept, mark)), list(_split(comments, mark)))
    except (csv.Error, ValueError) as error:
        raise InputError(f"{name}: the text is no table: {error}") from None


def _split(lines: list[tuple[int, str]], mark: str) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for _, line in lines), delimiter=mark, skipinitialspace=True)
    for cells in reader:
        if cells := _trimmed([_unguarded(cell.strip()) for cell in cells]):
            yield Row(lines[reader.line_num - 1][0], cells)


def _unguarded(cell: str) -> str:
    """Remove the marks that keep Excel from converting a text."""
    if cell.startswith('="') and cell[2:].endswith('"'):
        return cell[2:-1]
    return cell.removeprefix("'")


def _separator(lines: list[str]) -> str:
    """Return the least ambiguous separator that most lines have. A mark in a single cell is part of its text."""
    counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
    return next((mark for mark, count in counts.items() if count > max(counts.values()) / 2), ",")


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _workbook(data: bytes, name: str, limits: Limits) -> list[Sheet]:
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
        _check_workbook_size(data, name, limits)
        with warnings.catch_warnings(action="ignore"):  # on styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False).worksheets
                for only in (True, False)
            )
            return list(_sheets(values, formulas, name, limits))
    except InputError:
        raise
    except Exception as error:  # openpyxl reports damage through many types
        raise InputError(f"{name}: not a readable Excel workbook ({one_line(error)}): {advice}") from None


def _check_workbook_size(data: bytes, name: str, limits: Limits) -> None:
    """Count the values in the XML of the sheets, which is far faster than parsing them."""
    cells = 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.infolist():
            if member.filename.endswith(("sharedStrings.xml", "styles.xml")) and member.file_size > _MOST_PART_BYTES:
                raise InputError(f"{name}: its texts or styles exceed the limit of {_MOST_PART_BYTES // 2**20} MiB")
            if "worksheets/" not in member.filename:
                continue
            rows = 0
            with archive.open(member) as sheet:
                while chunk := sheet.read(2**20):
                    counts = [len(re.findall(rb"</[vt]>(?<!></[vt]>)", row)) for row in chunk.split(b"</row>")]
                    rows += sum(map(bool, counts[:-1]))
                    cells += sum(counts)
                    _check_size(rows, cells, name, limits)


def _sheets(values: list[Any], formulas: list[Any], name: str, limits: Limits) -> Iterator[Sheet]:
    room = MAX_CELLS  # for the empty cells too, since they take time
    for sheet, typed in zip(values, formulas, strict=True):
        sheet.reset_dimensions()  # many writers state them wrongly
        typed.reset_dimensions()
        rows = []
        for line, (cells, entered) in enumerate(zip(sheet.iter_rows(), typed.values, strict=True), 1):
            if (room := room - 10 - len(cells)) < 0:
                raise InputError(f"{name}: more cells than the limit of {MAX_CELLS:,}")
            if texts := _trimmed([_cell(*pair) for pair in zip(cells, entered, strict=True)]):
                rows.append(Row(line, texts))
                _check_size(len(rows), 0, name, limits)
        if rows:
            yield Sheet(sheet.title, rows, [])


def _cell(cell: Any, entered: Any) -> str:
    """Return a workbook's cell as text, or as a `Number` if it holds one.

    A formula that was never evaluated is returned as its text, which is then refused wherever it matters.
    """
    value = cell.value
    if value is None:
        return "" if entered is None or cell.data_type == "str" else str(entered)
    if isinstance(value, int | float) and not isinstance(value, bool):
        number = Number(repr(value).removesuffix(".0"))
        unit, is_percentage = _shown_with(cell.number_format or "")
        if unit or is_percentage:
            number.unit, number.is_percentage = unit, is_percentage
        if isinstance(entered, str) and (summed := _TOTAL.fullmatch(entered)) and summed[1] == cell.column_letter:
            number.is_total = int(summed[2]) < cell.row
        return number
    if isinstance(value, datetime.datetime) and value.year == 1904:  # a time of 24:00 or more, in the Mac's date system
        return str(value - datetime.datetime(1904, 1, 1))
    return str(value).strip()


@functools.lru_cache(maxsize=256)
def _shown_with(number_format: str) -> tuple[str, bool]:
    """Return the text that a number format shows beside a positive number, and whether it shows a percentage."""
    text, code = "", ""
    for quoted, escaped, currency, plain in _FORMAT_PART.findall(number_format):
        if plain == ";":
            break
        text += quoted + escaped + currency
        if plain in "0#?.,%@":
            code += plain
        elif plain != "/" or text.strip():  # the bar of a fraction is no text
            text += plain
    text = text.strip(" \xa0+-()'")
    if text and code.rstrip("%").endswith(","):  # the format divides by 1,000, so the value is in another unit
        text = f"thousandths of {text}"
    return text, "%" in code
