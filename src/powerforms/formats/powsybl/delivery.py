"""`apply_plan` and `export` for grids that pypowsybl has read."""

import copy
from pathlib import Path
from typing import Any

import pandas as pd

from powerforms.basics.files import PathLike, write_atomically
from powerforms.formats import agreement
from powerforms.formats.changes import Changes
from powerforms.formats.powsybl import files, load_flow
from powerforms.formats.powsybl.load_flow import FROM_DC, FROM_FLAT, FROM_STORED
from powerforms.formats.powsybl.psse_writer import patched, with_rating_units
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.formats.powsybl.writer import PlanWriter


def apply(net: Any, source: PowsyblSource, changes: Changes) -> None:
    """The plan is tried on a copy, so that neither a refusal nor the load flow leaves a trace."""
    writer, trial = PlanWriter(source.tables, changes), _copy(net)
    found = _difference(trial, writer, writer.carry_out(trial))
    agreement.require(changes.network, found, lambda: load_flow.solve(_copy(net), FROM_DC) is not None)
    writer.carry_out(net)


def write(source: PowsyblSource, changes: Changes, path: PathLike) -> pd.DataFrame:
    """Returns the planned voltage of each terminal, for `difference_of`."""
    writer, net = PlanWriter(source.tables, changes), source.fresh()
    net.per_unit = False
    planned = writer.carry_out(net)
    if is_patched(source, path):
        content = patched(source, writer, net).encode()
    else:
        _difference(net, writer, planned)  # for the flows and inner voltages that only a load flow sets
        writer.set_state(net, planned)
        content = files.exported(net, path, source.members)
        content = with_rating_units(content, source.tables) if files.format_for(path) == "PSS/E" else content
    write_atomically(path, content)
    return planned


def is_patched(source: PowsyblSource, path: PathLike) -> bool:
    """A PSS/E file that goes back to its own format has its own records changed, and so loses nothing."""
    ending = Path(path).suffix.lower()
    return files.format_for(path) == "PSS/E" and any(name.endswith(ending) for name in source.members)


def difference_of(written: PowsyblSource, planned: pd.DataFrame, changes: Changes) -> str:
    """How the load flow of a written file differs from the plan; empty if it does not."""
    net = written.fresh()
    matches = load_flow.matches_in(net, planned)
    found = load_flow.difference(net, matches, changes, FROM_DC)
    for start, name in ((FROM_STORED, "the file's own voltages"), (FROM_FLAT, "a flat start")) if found else ():
        if not load_flow.difference(written.fresh(), matches, changes, start):
            return f"{found} from a DC start, and gives the plan only from {name}"
    return found


def _difference(net: Any, writer: PlanWriter, planned: pd.DataFrame) -> str:
    """Empty if any start leads to the plan."""
    found = []
    for start in (FROM_DC, FROM_STORED, FROM_FLAT):
        if not (missed := load_flow.difference(net, [planned], writer.changes, start)):
            return ""
        found.append(missed)
        writer.set_state(net, planned)
    return next((missed for missed in found if missed != agreement.NOT_SOLVED), agreement.NOT_SOLVED)


def _copy(net: Any) -> Any:
    with files.refusals(f"{net.id}: pypowsybl cannot copy the network"):
        trial = copy.deepcopy(net)
    trial.per_unit = False
    return trial
