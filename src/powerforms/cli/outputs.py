"""The files that a command writes: checked before the work, and never at the cost of its result."""

import argparse
import functools
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from powerforms.basics.files import check_writable, write_atomically
from powerforms.errors import InputError, printable
from powerforms.presentation.figure import check_picture
from powerforms.presentation.html import check_report
from powerforms.presentation.tables import as_csv, as_latex, as_markdown, check_table

TABLES = {"csv": as_csv, "markdown": as_markdown, "latex": as_latex}
_CHECKS = {
    "violations": check_table,
    "plot": check_picture,
    "plot_history": check_picture,
    "plot_day": check_picture,
    "report": check_report,
}
_INPUTS = {
    "case": "the case",
    "cases": "the case",
    "plan": "the plan",
    "costs": "the costs",
    "outages": "the list of outages",
}

Writer = Callable[[str], Any]


def check_destinations(arguments: argparse.Namespace) -> None:
    taken: dict[str, str] = {}
    for name, label in _INPUTS.items():
        paths = getattr(arguments, name, None) or []
        taken |= dict.fromkeys(map(os.path.realpath, [paths] if isinstance(paths, str) else paths), label)
    for name in ("output", "export", *TABLES, "resume", *_CHECKS):
        if path := getattr(arguments, name, None):
            _CHECKS.get(name, check_writable)(path)
            flag = f"--{name.replace('_', '-')}"
            if (other := taken.setdefault(os.path.realpath(path), flag)) != flag:
                raise InputError(f"{flag} would overwrite {other}: {path}")


def table_writers(table: pd.DataFrame) -> dict[str, Writer]:
    def write(render: Callable[[pd.DataFrame], str], path: str) -> None:
        write_atomically(path, render(table))

    return {name: functools.partial(write, render) for name, render in TABLES.items()}


def write_all(arguments: argparse.Namespace, writers: Mapping[str, Writer], rescue: Writer, ending: str) -> None:
    """Try every file. If any fails, `rescue` saves the result in the temporary folder, and the error says where."""
    failures = []
    for name, write in writers.items():
        try:
            if path := getattr(arguments, name):
                with warnings.catch_warnings():
                    warnings.showwarning = lambda text, *_: print(
                        f"powerforms: {printable(str(text))}", file=sys.stderr
                    )
                    write(path)
        except InputError as error:
            failures.append(str(error))
    if not failures:
        return
    try:
        spare = Path(tempfile.mkdtemp(prefix="powerforms-")) / f"result{ending}"
        rescue(str(spare))
        failures.append(f"the result is kept in {spare}")
    except (InputError, OSError):
        pass
    raise InputError("; ".join(failures))
