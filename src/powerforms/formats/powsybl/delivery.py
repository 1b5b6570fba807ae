"""`apply_plan` and `export` for grids that pypowsybl has read."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.files import PathLike, write_atomically
from powerforms.formats import agreement, read_back
from powerforms.formats.changes import Changes
from powerforms.formats.powsybl import files, load_flow
from powerforms.formats.powsybl.load_flow import FROM_DC, FROM_FLAT, FROM_STORED
from powerforms.formats.powsybl.psse_writer import patched_file, with_rating_units
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.formats.powsybl.setpoints import has_load
from powerforms.formats.powsybl.writer import PlanWriter


def apply(net: Any, source: PowsyblSource, changes: Changes) -> None:
    """Carry out a plan in a pypowsybl network, after a trial on a copy so that a refusal changes nothing."""
    writer, trial = PlanWriter(source.tables, changes), files.copy_of(net)
    found = _difference(trial, writer, writer.carry_out(trial))
    agreement.require(changes.network, found, lambda: load_flow.solve(files.copy_of(net), FROM_DC) is not None)
    solved_before = _holds_solved_state(net)
    planned = writer.carry_out(net)
    if solved_before:
        _renew_solved_state(net, writer, planned)


def _holds_solved_state(net: Any) -> bool:
    """Return whether an earlier load flow has left tap positions, shunt sections or flows in the network."""
    results = (
        net.get_ratio_tap_changers(attributes=["solved_tap_position"]),
        net.get_phase_tap_changers(attributes=["solved_tap_position"]),
        net.get_shunt_compensators(attributes=["solved_section_count"]),
        net.get_injections(attributes=["q"]),
        net.get_3_windings_transformers(attributes=["q1"]),
    )
    return any(table.notna().any(axis=None) for table in results)


def _renew_solved_state(net: Any, writer: PlanWriter, planned: pd.DataFrame) -> None:
    """Run the load flow to update the network's solved state, and then write the plan's voltages.

    Only a load flow can write solved tap positions and shunt sections. It also sets the flows that a plan lacks.
    """
    per_unit, net.per_unit = net.per_unit, False
    try:
        _difference(net, writer, planned)
    finally:
        net.per_unit = per_unit
    writer.set_state(net, planned)


def export(source: PowsyblSource, changes: Changes, path: PathLike) -> None:
    """Write the grid with the plan carried out, read the file back, and warn if it does not give the plan."""
    if files.format_for(path) in ("PSS/E", "UCTE"):  # these have no room for a load with a name of its own
        changes = changes.with_injections_as_load(has_load(source.tables, changes))
    writer, net = PlanWriter(source.tables, changes), source.fresh()
    net.per_unit = False
    planned = writer.carry_out(net)
    if _is_patched(source, path):
        content = patched_file(source, writer, net)
    else:
        _renew_solved_state(net, writer, planned)
        content = _exported(net, source, path)
    write_atomically(path, content)
    if (kind := files.format_for(path)) == "AMPL":
        warnings.warn(f"{path} is written, but nothing reads AMPL's tables back, so it is not checked", stacklevel=3)
        return
    advice = "" if kind.endswith("IIDM") or _is_patched(source, path) else "; .xiidm keeps the most"
    read_back.check_file(
        path, changes, lambda written: _difference_of(written.source, planned, changes), read_back.ALL_DATA, advice
    )


def _is_patched(source: PowsyblSource, path: PathLike) -> bool:
    """Return whether a PSS/E file is exported to its own format, where editing its records loses nothing."""
    ending = Path(path).suffix.lower()
    return files.format_for(path) == "PSS/E" and any(name.endswith(ending) for name in source.members)


def _difference_of(written: PowsyblSource, planned: pd.DataFrame, changes: Changes) -> str:
    """Describe how the load flow of a written file differs from the plan, or return an empty text if it does not."""
    net = written.fresh()
    matches = load_flow.matches_in(net, planned)
    found = load_flow.difference(net, matches, changes, FROM_DC)
    for start, name in ((FROM_STORED, "the file's own voltages"), (FROM_FLAT, "a flat start")) if found else ():
        if not load_flow.difference(written.fresh(), matches, changes, start):
            return f"{found} from a DC start, and gives the plan only from {name}"
    return found


def _exported(net: Any, source: PowsyblSource, path: PathLike) -> bytes:
    """Return the file's content from the library's exporter, with the data that it would omit restored."""
    buses, stated = source.tables["bus_breaker_view_buses"], source.supplement.voltage_limits
    bands = pd.DataFrame(
        [stated.get(label, (np.nan, np.nan)) for label in buses.index], buses.voltage_level_id, ["low", "high"]
    )
    bands, levels = bands.groupby(level=0).agg({"low": "max", "high": "min"}), source.tables["voltage_levels"]
    kv = bands.mul(levels.nominal_v, axis=0).add_suffix("_voltage_limit")
    kv = levels[kv.columns].fillna(kv).query("low_voltage_limit <= high_voltage_limit")
    for column in kv.columns if len(kv) else ():
        net.update_voltage_levels(kv[[column]])
    content = files.exported(net, path, source.members)
    return with_rating_units(content, source.tables) if files.format_for(path) == "PSS/E" else content


def _difference(net: Any, writer: PlanWriter, planned: pd.DataFrame) -> str:
    """Describe how the load flow differs from the plan, or return an empty text if any start leads to the plan."""
    found = []
    for start in (FROM_DC, FROM_STORED, FROM_FLAT):
        if not (missed := load_flow.difference(net, [planned], writer.changes, start)):
            return ""
        found.append(missed)
        writer.set_state(net, planned)
    return next((missed for missed in found if missed != agreement.NOT_SOLVED), agreement.NOT_SOLVED)
