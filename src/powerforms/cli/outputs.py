"""The files that a command writes. They are checked before the solve, and a failure to write loses no result."""

import argparse
import functools
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from powerforms.basics.files import check_writable, write_atomically
from powerforms.cli.arguments import flag
from powerforms.errors import InputError
from powerforms.formats.powsybl.files import is_cgmes_folder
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
    "periods": "the table of periods",
    "start": "the start",
}
_MODULES = ("formulation", "formulations", "problems")  # the flags that may name a module:Class
_OUTPUTS = ("output", "export", *TABLES, "resume", *_CHECKS)

Writer = Callable[[str], Any]


def check_destinations(arguments: argparse.Namespace) -> None:
    """Refuse an output that cannot be written, or that is also an input or another output.

    The one exception is that `--output` may replace the result in `--start`, which improves a plan in place.
    """
    start, output = getattr(arguments, "start", None), getattr(arguments, "output", None)
    is_in_place = start and output and _identity(start) == _identity(output)
    inputs = [(path, label) for path, label in _inputs(arguments) if not (is_in_place and label == _INPUTS["start"])]
    taken = {_identity(path): label for path, label in inputs}
    for name in _OUTPUTS:
        if path := getattr(arguments, name, None):
            if (other := taken.setdefault(_identity(path), flag(name))) != flag(name):
                raise InputError(f"{flag(name)} would overwrite {other}: {path}")
            _CHECKS.get(name, check_writable)(path)


def _inputs(arguments: argparse.Namespace) -> Iterator[tuple[str | Path, str]]:
    """Yield each file that the command may read, and what it is."""
    for name, label in _INPUTS.items():
        paths = getattr(arguments, name, None) or []
        for path in [paths] if isinstance(paths, str) else paths:
            yield path, label
            if is_cgmes_folder(Path(path)):
                files = (file for file in Path(path).iterdir() if file.suffix.lower() in (".xml", ".zip"))
                yield from ((file, f"a file of {label}") for file in files)
    for name in _MODULES:
        for module in re.findall(r"([\w.]+):\w", getattr(arguments, name, None) or ""):
            yield module.removesuffix(".py").replace(".", os.sep) + ".py", f"the module {module}"


def _identity(path: str | Path) -> tuple[int, int] | str:
    """Return a key that is equal for all names of one file, such as links and different spellings."""
    try:
        status = Path(path).stat()
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))


def table_writers(table: pd.DataFrame) -> dict[str, Writer]:
    """Return a function for each format of tables, which writes this table to a path."""

    def write(render: Callable[[pd.DataFrame], str], path: str) -> None:
        write_atomically(path, render(table))

    return {name: functools.partial(write, render) for name, render in TABLES.items()}


def write_all(arguments: argparse.Namespace, writers: Mapping[str, Writer], rescue: Writer, ending: str) -> None:
    """Write every file that the flags ask for.

    If any cannot be written, `rescue` saves the result in the temporary folder, and the error says where.
    """
    failures = []
    for name, write in writers.items():
        try:
            if path := getattr(arguments, name):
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
