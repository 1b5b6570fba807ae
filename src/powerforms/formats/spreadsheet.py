"""Tables of text as spreadsheets and people save them."""

import csv
import re

from powerforms.errors import InputError


def spreadsheet_rows(text: str) -> list[tuple[int, list[str]]]:
    """(line, cells), split at whichever mark the text uses. Empty rows, comments and Excel's guards are dropped."""
    lines = text.replace("\x1a", "").replace("\u200b", "").split("\n")
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    kept = [(number, line) for number, line in enumerate(lines, 1) if not line.lstrip().startswith(("#", "%", "```"))][
        bool(stated) :
    ]
    bare = re.sub(r'"[^"]*"', "", "\n".join(line for _, line in kept))
    mark = stated[1] if stated else _separator(bare.split("\n"))
    rows = []
    try:
        reader = csv.reader([line + "\n" for _, line in kept], delimiter=mark, skipinitialspace=True)
        for cells in reader:
            cells = [re.sub(r"""^'|^="(.*)"$""", r"\1", cell.strip()) for cell in cells]
            if any(cells):
                rows.append((kept[reader.line_num - 1][0], cells))
    except csv.Error as error:
        raise InputError(f"the text is no table: {error}") from None
    return rows


def _separator(lines: list[str]) -> str:
    """The least ambiguous mark that most lines have. One that stands in a single cell is part of its text."""
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    return next((mark for mark, count in counts.items() if count > max(counts.values()) / 2), ",")
