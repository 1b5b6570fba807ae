"""A table as terminal text, CSV, Markdown or LaTeX. Whatever a user named stays plain text in each."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from powerforms.basics.files import PathLike, check_writable, write_atomically
from powerforms.errors import InputError, printable
from powerforms.results.wording import number

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table as CSV, Markdown or LaTeX.

    Parameters
    ----------
    table : pandas.DataFrame
        Any table. An index that holds ids, as in a result's tables, becomes the first column. An index that only counts
        the rows is left out.
    path : str or path-like
        The file to write. Its ending, `.csv`, `.md` or `.tex`, selects the format.

    Examples
    --------
    >>> import powerforms as pf
    >>> pf.write_table(pf.OPF("pglib_opf_case5_pjm").solve().bus, "buses.csv")  # doctest: +SKIP
    """
    check_table(path)
    write_atomically(path, RENDERERS[Path(path).suffix.lower()](_with_ids(table)))


def _with_ids(table: pd.DataFrame) -> pd.DataFrame:
    if table.index.names == [None]:
        if pd.api.types.is_integer_dtype(table.index) or table.index.empty:
            return table
        table = table.rename_axis("id")
    return table.reset_index(drop=all(name in table.columns for name in table.index.names), allow_duplicates=True)


def check_table(path: PathLike) -> None:
    """Refuse a destination before the work that the table shows."""
    if Path(path).suffix.lower() not in RENDERERS:
        raise InputError(f"{path}: the name of a table ends in {', '.join(RENDERERS)}")
    check_writable(path)


def as_csv(table: pd.DataFrame) -> str:
    """Render CSV with all digits. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(value: Any) -> Any:
        return re.sub(r"^(?=\s*[=+\-@])", "'", printable(value)) if isinstance(value, str) else value

    text = table.astype(object).rename(columns=inert)
    return text.apply(lambda column: pd.Series(map(inert, column), column.index, object)).to_csv(
        index=False, lineterminator="\n"
    )


def as_text(table: pd.DataFrame) -> str:
    """Render aligned columns for a terminal."""
    return "".join("  ".join(row).rstrip() + "\n" for row in _cells(table, str))


def as_markdown(table: pd.DataFrame) -> str:
    """Render a Markdown table, with any markup in its cells escaped."""
    header, *rows = _cells(table, lambda text: re.sub(r"([\\`*_\[\]<>|&~$!#:@])", r"\\\1", text))
    rule = [
        "-" * max(len(name) - 1, 2) + (":" if right else "-")
        for name, right in zip(header, _numeric(table), strict=True)
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def as_latex(table: pd.DataFrame) -> str:
    """Render a LaTeX tabular, with any special characters in its cells escaped."""
    header, *rows = (
        " & ".join(row) + r" \\" for row in _cells(table, lambda text: text.translate(str.maketrans(_LATEX)))
    )
    alignment = "".join("r" if right else "l" for right in _numeric(table))
    return "\n".join(
        [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""]
    )


RENDERERS = {".csv": as_csv, ".md": as_markdown, ".tex": as_latex}


def _numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]


def _shown(column: str, value: Any) -> str:
    """Format one cell. The columns `gap` and `seconds` have formats of their own."""
    if pd.isna(value) is True:
        return ""
    if not isinstance(value, float):
        return printable(str(value))
    if column == "gap":
        return f"{round(value, 5) + 0.0:.3%}"
    if column == "seconds":
        return f"{value:.1f}"
    return number(value)


def _cells(table: pd.DataFrame, escape: Callable[[str], str]) -> list[tuple[str, ...]]:
    """Return the header and the rows as text, padded to equal widths."""
    columns = []
    for (name, values), right in zip(table.items(), _numeric(table), strict=True):
        texts = [escape(text) for text in (printable(str(name)), *(_shown(str(name), value) for value in values))]
        width = max(map(len, texts))
        columns.append([text.rjust(width) if right else text.ljust(width) for text in texts])
    return list(zip(*columns, strict=True))
