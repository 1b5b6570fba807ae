"""Run many independent cells in parallel, keep each one's failure as its result, and resume after an interruption."""

import concurrent.futures as cf
import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from powerforms.basics.files import PathLike, check_writable, read_text, write_atomically
from powerforms.errors import InputError, one_line
from powerforms.runtime.clock import interrupted, interruptible
from powerforms.runtime.parallel import Pool
from powerforms.runtime.progress import progress_bar
from powerforms.runtime.scheduling import Call

Row = dict[str, Any]

_FORMAT = 1


def run_cells(
    cells: dict[str, Call], pool: Pool, resume: PathLike | None, progress: bool, earlier: Mapping[str, str]
) -> dict[str, Row]:
    """Run the cells on a pool, and return the table row of each by its key.

    Finished cells are written to the file `resume`, and those already there are not run again. `earlier` maps some
    keys to the key under which an earlier release stored the same cell.
    """
    kept = _read(resume) if resume is not None else {}
    rows = {key: kept[stored] for key in cells for stored in (earlier.get(key), key) if stored in kept}
    waiting = [key for key in cells if key not in rows]
    suspects: list[str] = []  # cells whose worker died, to be retried one at a time
    running: dict[cf.Future, str] = {}
    bar = progress_bar(total=len(cells), initial=len(rows), wanted=progress, unit="cell")
    with interruptible(), pool, bar:
        while (waiting or suspects or running) and not interrupted.is_set():
            alone = not waiting and not running
            while (waiting or (alone and not running)) and len(running) < pool.size:
                key = (waiting or suspects).pop(0)
                running[pool.submit(_guarded, *cells[key])] = key
            for future in cf.wait(running, timeout=0.2, return_when=cf.FIRST_COMPLETED).done:
                key = running.pop(future)
                if (error := future.exception()) and key not in rows:
                    suspects.append(key)  # another cell may have killed the worker
                rows[key] = failed(error) if error else future.result()
                if key not in suspects:
                    bar.update(1)
                if resume is not None and rows[key]["status"] not in ("failed", "interrupted"):
                    kept[key] = rows[key]
                    try:
                        write_atomically(resume, json.dumps({"format": _FORMAT, "cells": kept}))
                    except InputError as refusal:  # the caller still gets the rows
                        warnings.warn(f"{refusal}; the run goes on without it", stacklevel=3)
                        resume = None
    return {key: rows.get(key, {"status": "interrupted"}) for key in cells}


def failed(error: BaseException) -> Row:
    """Return the row of a cell that raised this error."""
    return {"status": "failed", "reason": one_line(error)}


def _guarded(function: Callable[..., Row], *arguments: Any) -> Row:
    """Run one cell, and turn any exception into a failed row."""
    try:
        return function(*arguments)
    except Exception as error:  # a user's formulation may raise anything
        return failed(error)


def _read(path: PathLike) -> dict[str, Row]:
    """Return the cells stored in a resume file, if it exists. Refuse a file of another format."""
    check_writable(path)
    if not Path(path).exists():
        return {}
    try:
        content = json.loads(read_text(path))
        if content["format"] == _FORMAT and all("status" in row for row in content["cells"].values()):
            return content["cells"]
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise InputError(f"{path}: not a resume file that this version reads; it was left as it is")
