"""Export a solved, switched case as a MATPOWER file."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
import scipy.io

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike, write_atomically
from powerforms.errors import InputError, some
from powerforms.formats import agreement, read_back
from powerforms.formats.changes import Changes, changes_for, refuse_edit
from powerforms.formats.load import load
from powerforms.formats.matpower.busbars import with_second_busbars
from powerforms.formats.matpower.case import Case
from powerforms.formats.matpower.columns import COLUMNS, INPUT_WIDTH, TAP_RANGE_COLUMNS, TAP_RANGES
from powerforms.formats.matpower.conversion import converted
from powerforms.formats.matpower.periods import set_period, without_stopped
from powerforms.formats.matpower.reader import MatpowerSource, network_from_case
from powerforms.formats.matpower.side_tables import not_written, side_tables
from powerforms.formats.matpower.text import quoted
from powerforms.formats.powsybl.files import ENDINGS
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.network import graph
from powerforms.network.actions import Close, Open
from powerforms.network.data import Network
from powerforms.network.given import Id, among, looked_up
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.rules import Response
from powerforms.powerflow.units import Units
from powerforms.results.actions import splits_in
from powerforms.results.solution import Solution

Tables = dict[str, Array]

_STATUS = {"branch": "BR_STATUS", "switch": "STATE"}


def exportable(network: Any, path: PathLike) -> Case:
    """Return the MATPOWER case that a network was read from, or raise an error if it cannot go to this path."""
    network = load(network)
    if isinstance(network.source, PowsyblSource):
        raise InputError(f"{network.name} was read by pypowsybl, which writes no .m file: use powerforms.export")
    is_pandapower = str(network.buses.id[0]).startswith("bus:")  # such a network seldom keeps its source
    if network.source is None and not is_pandapower:
        raise InputError(f"{network.name} has lost the source that it was read from: load it again")
    if not isinstance(network.source, MatpowerSource):
        raise InputError(
            f"{network.name} is a pandapower net, and MATPOWER's format cannot hold its current limits and "
            "magnetising losses: use apply_plan, then pandapower.to_json"
        )
    if (ending := Path(path).suffix.lower()) in (*ENDINGS, ".json"):
        raise InputError(f"{path}: a MATPOWER case is exported as .m or .mat, not as {ending}")
    return network.source.case


def export_matpower(network: Any, solution: Solution, path: PathLike, *, state: str | None = None) -> None:
    """Write a MATPOWER case with the voltages and dispatch of a solution, and with its actions carried out.

    Rows keep their order, and so their ids. Candidates that are built and second busbars follow as further rows.
    Placed devices are added to the buses' shunts, and what levers inject is taken off their loads. The file states the
    network's present loads and taps, and the source's limits, costs, tap ranges and names. It is then read and solved,
    and a warning says if that does not give the plan. Another warning names the fields and columns that were not read,
    and so are not written.

    Parameters
    ----------
    network : Network, path, str or dict
        The grid that was solved, in any form that `load` accepts. Its source must be a MATPOWER case. For other
        sources, use `export`.
    solution : Solution
        A result with an AC-feasible plan.
    path : str or path
        The file to write, which ends in `.m` or `.mat`.
    state : str, optional
        The period or state to write, for a result that has several.

    Examples
    --------
    >>> import powerforms as pf
    >>> import pathlib, tempfile
    >>> net = pf.load("pglib_opf_case5_pjm")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "solved.m"
    ...     pf.export_matpower(net, pf.OPF(net).solve(), path)
    ...     pf.load(path)
    <Network solved: 5 buses, 6 branches, 5 generators>
    """
    network = load(network)
    case = with_second_busbars(exportable(network, path), splits_in(solution.in_state(state)))
    changes = changes_for(network, solution, state, network_from_case(case)).with_injections_as_load()
    tables = {
        name: table.values[:, : INPUT_WIDTH.get(name)].copy()
        for name, table in case.tables.items()
        if len(table.values)
    }
    _set_buses(tables, changes)
    _set_references(tables, changes)
    _set_dispatch(tables, changes)
    set_period(tables, changes.network, changes.solution)
    _set_admittances(tables, changes)
    for action in changes.actions:
        _ACTIONS[type(action)](tables, action)
    tables = dict.fromkeys(("bus", "gen", "branch"), np.zeros((0, 0))) | tables
    tables |= side_tables(case, tables)
    binary = Path(path).suffix.lower() == ".mat"
    write_atomically(path, _as_mat(tables, changes) if binary else _as_text(tables, changes, path))
    if lost := not_written(case):
        warnings.warn(f"{path} is written, but without the data that was not read: {some(lost, 40)}", stacklevel=2)
    stated = attrs.evolve(changes, network=without_stopped(changes.network, changes.solution))
    read_back.check_file(path, stated, lambda written: _difference_of(written, changes), read_back.LIMITS)


def export_converted(changes: Changes, nominal_kv: Mapping[Id, float], path: PathLike) -> None:
    """Write a grid of another format as a MAT-file, and check the file.

    The exporter of pypowsybl is not used, because it would lose shunts and so not reproduce the plan.
    """
    changes = changes.with_injections_as_load()
    write_atomically(path, _as_mat(converted(changes, nominal_kv), changes))
    read_back.check_file(path, changes, lambda written: _difference_of(written, changes), read_back.ALL_DATA)


def _difference_of(written: Network, changes: Changes) -> str:
    """Describe how the power flow of a written case differs from the plan, or return an empty text if it does not.

    As in MATPOWER it starts from the case's voltages, which must be the plan's, and holds `VG` at buses of type 2 or 3.
    """
    buses, units, given = written.buses, written.generators, written.given
    stored = looked_up(given.voltage, buses.id, 0j)
    supplied = changes.network.listing.position
    if not agreement.found_among(changes.point.voltage[supplied[supplied >= 0]], stored).all():
        return "starts from other voltages than the plan's"
    start, dispatch = stored.copy(), looked_up(given.dispatch, units.id, 0j)
    holding = ~among(given.load_buses, buses.id)[units.bus]
    setpoint = looked_up(given.voltage_setpoint, units.id, abs(stored)[units.bus])
    start[units.bus[holding]] = (setpoint * np.exp(1j * np.angle(stored[units.bus])))[holding]
    stated = Operation(written.closed_as_given, start, dispatch, 0 * stored, np.ones(len(units), bool))
    if (solved := stated.balanced(written, Response())) is None:
        return agreement.NOT_SOLVED
    planned = pd.Series(stored, [f"bus {label}" for label in buses.id])
    voltages = agreement.voltage_difference(planned, solved.voltage, Units.of(written).island)
    extra = written.base_mva * abs((solved.generation - dispatch).real).sum()
    return voltages or agreement.slack_difference(changes, extra)


def _put(tables: Tables, table: str, rows: Any, **columns: Any) -> None:
    for name, values in columns.items() if np.size(rows) else ():
        tables[table][rows, COLUMNS[table].index(name)] = values


def _place(label: Id, plain: str = "branch") -> tuple[str, int]:
    """Return the table and the row of an id such as 7, `switch:2` or `dcline:1:from`."""
    table, number = (plain, label) if not isinstance(label, str) else label.split(":")[:2]
    return table, int(number) - 1


def _set_buses(tables: Tables, changes: Changes) -> None:
    buses, point, base = changes.network.buses, changes.point, changes.network.base_mva
    rows = pd.Index(tables["bus"][:, 0]).get_indexer(buses.id.astype(float))
    load, shunt = (
        base * buses.load,
        base * (buses.shunt + 1j * np.asarray(point.extra).imag / np.maximum(point.vm, 1e-9) ** 2),
    )
    _put(tables, "bus", rows, VM=point.vm, VA=np.degrees(point.va))
    _put(tables, "bus", rows, PD=load.real, QD=load.imag, GS=shunt.real, BS=shunt.imag)
    _put(tables, "bus", np.flatnonzero(np.isin(tables["bus"][:, 0], changes.lost_buses)), BUS_TYPE=4)


def _set_references(tables: Tables, changes: Changes) -> None:
    """Set the bus types so that each island has a reference bus, as MATPOWER requires.

    An edit or an outage may have made a new island. A bus whose units are all off becomes a load bus.
    """
    network, units = changes.network, changes.network.generators
    closed = network.branches.rows(changes.point.closed)
    count, island = graph.islands(len(network.buses), closed.from_bus, closed.to_bus)
    rows = pd.Index(tables["bus"][:, 0]).get_indexer(network.buses.id.astype(float))
    real = np.array([isinstance(label, int) for label in units.id], bool)
    off = among({*changes.solution.units_off}, units.id)
    real &= ~off
    _put(tables, "bus", rows[np.setdiff1d(units.bus[off], units.bus[real])], BUS_TYPE=1)
    for part in np.setdiff1d(range(count), island[tables["bus"][rows, 1] == 3]):
        if len(own := np.flatnonzero((island[units.bus] == part) & real)):
            _put(tables, "bus", rows[units.bus[own[units.p_max[own].argmax()]]], BUS_TYPE=3)


def _set_dispatch(tables: Tables, changes: Changes) -> None:
    units, point = changes.network.generators, changes.point
    powers = changes.network.base_mva * point.generation
    for label, power, vm in zip(units.id.tolist(), powers, point.vm[units.bus], strict=True):
        table, row = _place(label, "gen")
        if table == "gen":
            _put(tables, table, row, PG=power.real, QG=power.imag, VG=vm)
        elif table == "storage":
            _put(tables, table, row, PS=-power.real, QS=-power.imag)
        elif label.endswith(":from"):
            _put(tables, table, row, PF=-power.real, QF=power.imag, VF=vm)
        else:
            _put(tables, table, row, PT=power.real, QT=power.imag, VT=vm)
    for table, row in (_place(label, "gen") for label in changes.lost_units):
        _put(tables, table, row, **{"GEN_STATUS" if table == "gen" else "BR_STATUS": 0})


def _set_admittances(tables: Tables, changes: Changes) -> None:
    """Write the parameters of the edited branches. Refuse one that is no symmetric π behind an ideal transformer."""
    network = changes.network
    edited = network.branches.rows(among(set(changes.other_admittances), network.branches.id))
    series, charging = edited.series, edited.y_tt - edited.series
    mirrored = -series / edited.tap * np.exp(-1j * edited.shift)
    fits = np.isclose([edited.y_ff * edited.tap**2, edited.y_tf], [edited.y_tt, mirrored], 1e-9, 0).all(axis=0)
    fits &= (abs(charging.real) < 1e-9 * abs(series)) & ~edited.ideal
    refuse_edit(network, "other admittances", edited.id[~fits])
    for label, z, y, tap, shift in zip(edited.id, 1 / series, charging, edited.tap, edited.shift, strict=True):
        table, row = _place(label)
        _put(tables, table, row, BR_R=z.real, BR_X=z.imag, BR_B=2 * y.imag, SHIFT=np.degrees(shift))
        if tables[table][row, COLUMNS[table].index("TAP")] != 0 or abs(tap - 1) > 1e-12:  # 0 means no tap changer
            _put(tables, table, row, TAP=tap)


def _open(tables: Tables, action: Open) -> None:
    table, row = _place(action.id)
    _put(tables, table, row, **{_STATUS[table]: 0})


def _close(tables: Tables, action: Close) -> None:
    table, row = _place(action.id)
    if table == "ne_branch":  # a candidate becomes a branch
        old = tables.get("branch", np.zeros((0, 13)))
        tables["branch"] = np.vstack([np.pad(old, ((0, 0), (0, 13 - old.shape[1]))), tables[table][row, :13]])
        _put(tables, table, row, BR_STATUS=0)
    else:
        _put(tables, table, row, **{_STATUS[table]: 1})


_ACTIONS: dict[type, Callable[[Tables, Any], None]] = {Open: _open, Close: _close}


def _as_mat(tables: Tables, changes: Changes) -> bytes:
    content = io.BytesIO()
    scipy.io.savemat(content, {"mpc": {"version": "2", "baseMVA": float(changes.network.base_mva), **tables}})
    return content.getvalue()


def _as_text(tables: Tables, changes: Changes, path: PathLike) -> str:
    name = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII))
    text = [
        f"function mpc = {name}",
        f"% Solved by powerforms. Objective: {changes.solution.objective!r}",
        "mpc.version = '2';",
        f"mpc.baseMVA = {_number(changes.network.base_mva)};",
    ]
    for table, values in tables.items():
        if table == "time_elapsed":
            text += ["", f"mpc.time_elapsed = {_number(values.item(0))};"]
            continue
        if values.dtype == object:
            text += ["", f"mpc.{table} = {{", *(f"\t{quoted(name)};" for name in values[:, 0]), "};"]
            continue
        columns = TAP_RANGE_COLUMNS if table == TAP_RANGES else COLUMNS[table][: values.shape[1]]
        header = "\t".join(["%", *columns])
        if table in ("ne_branch", TAP_RANGES):  # PowerModels reads their columns from this line
            header = "%column_names%" + header[1:].lower()
        text += [
            "",
            header,
            f"mpc.{table} = [",
            *("\t" + "\t".join(map(_number, row)) + ";" for row in values.tolist()),
            "];",
        ]
    return "\n".join(text) + "\n"


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
