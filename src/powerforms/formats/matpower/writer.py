"""Export a solved, switched case as a MATPOWER file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike, write_atomically
from powerforms.errors import InputError
from powerforms.formats.choices import as_solved
from powerforms.formats.load import load
from powerforms.formats.matpower.branches import ids_of
from powerforms.formats.matpower.case import Case
from powerforms.formats.matpower.columns import COLUMNS
from powerforms.formats.matpower.reader import MatpowerSource
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.network.given import among
from powerforms.results.solution import Solution
from powerforms.results.tables import balanced_point

_INPUT_WIDTH = {"bus": 13, "gen": 21, "branch": 13, "dcline": 17, "switch": 7, "ne_branch": 14}


def exportable(network: Any) -> Case:
    """The MATPOWER tables that a network was read from."""
    network = load(network)
    if isinstance(network.source, PowsyblSource):
        raise InputError(f"{network.name} was read by pypowsybl, which writes no .m file: use powerforms.export")
    if not isinstance(network.source, MatpowerSource):
        raise InputError(
            f"{network.name} is a pandapower net, and MATPOWER's format cannot hold its current limits and "
            "magnetising losses: use apply_plan, then pandapower.to_json"
        )
    return network.source.case


def export_matpower(network: Any, solution: Solution, path: PathLike) -> None:
    """Write the case with the solution's voltages and dispatch, and with its actions carried out.

    Rows keep their order, and so their ids. Candidates that are built follow as further branches.
    Placed devices are added to the buses' shunts. The file states the network's present loads, and the
    source's limits and costs.
    """
    network = as_solved(load(network), solution)
    case, point, base = exportable(network), balanced_point(network, solution), network.base_mva
    tables = {
        name: table.values[:, : _INPUT_WIDTH.get(name)].copy()
        for name, table in case.tables.items()
        if len(table.values)
    }

    def put(table: str, rows: Array, **columns: Array | float) -> None:
        for name, values in columns.items() if len(rows) else ():
            tables[table][rows, COLUMNS[table].index(name)] = values

    buses, generators = network.buses, network.generators
    shunt = base * (buses.shunt.imag + np.imag(point.extra) / np.maximum(point.vm, 1e-9) ** 2)
    put("bus", np.flatnonzero(network.listing.position >= 0), VM=point.vm, VA=np.degrees(point.va))
    put(
        "bus",
        np.flatnonzero(network.listing.position >= 0),
        PD=base * buses.load.real,
        QD=base * buses.load.imag,
        BS=shunt,
    )
    for table, flag in (("branch", "BR_STATUS"), ("switch", "STATE")):
        for state, changed in enumerate((solution.open_branches, solution.closed_branches)):
            put(table, np.flatnonzero(among(set(changed), ids_of(case, table))), **{flag: state})
    if len(built := np.flatnonzero(among(set(solution.closed_branches), ids_of(case, "ne_branch")))):
        old = tables.get("branch", np.zeros((0, 13)))
        tables["branch"] = np.vstack([np.pad(old, ((0, 0), (0, 13 - old.shape[1]))), tables["ne_branch"][built, :13]])
        put("ne_branch", built, BR_STATUS=0)
    real = sum(isinstance(label, int) for label in generators.id)
    power, vm = base * point.generation, point.vm[generators.bus]
    put("gen", generators.id[:real].astype(int) - 1, PG=power.real[:real], QG=power.imag[:real], VG=vm[:real])
    (sent, received), (vm_from, vm_to) = power[real:].reshape(2, -1), vm[real:].reshape(2, -1)
    lines = np.array([int(label.split(":")[1]) - 1 for label in generators.id[real:][: len(sent)]], int)
    put("dcline", lines, PF=-sent.real, PT=received.real, QF=sent.imag, QT=received.imag, VF=vm_from, VT=vm_to)

    name = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII))
    text = [
        f"function mpc = {name}",
        f"% Solved by powerforms. Objective: {solution.objective!r}",
        "mpc.version = '2';",
    ]
    text.append(f"mpc.baseMVA = {_number(base)};")
    for table, values in (dict.fromkeys(("bus", "gen", "branch"), np.zeros((0, 0))) | tables).items():
        header = "\t".join(["%", *COLUMNS[table][: values.shape[1]]])
        if table == "ne_branch":  # PowerModels reads its columns from this line
            header = "%column_names%" + header[1:].lower()
        text += [
            "",
            header,
            f"mpc.{table} = [",
            *("\t" + "\t".join(map(_number, row)) + ";" for row in values.tolist()),
            "];",
        ]
    write_atomically(path, "\n".join(text) + "\n")


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
