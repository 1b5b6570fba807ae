"""Carry a plan out in the grid that it was made for, or write that grid to a file."""

import warnings
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.errors import InputError
from powerforms.formats.choices import as_solved
from powerforms.formats.load import is_pandapower_net, load
from powerforms.formats.matpower.writer import export_matpower, exportable
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.formats.powsybl.writer import write_plan
from powerforms.network.data import Network
from powerforms.results.solution import Solution
from powerforms.results.tables import balanced_point


def apply_plan(net: Any, solution: Solution, **options: Any) -> None:
    """Change a pandapower or pypowsybl network so that its own power flow reproduces the solution.

    A branch is opened or closed by its switches, or by `in_service` if it has none. Setpoints are set, and placed
    devices become shunts. A solution that is not AC-feasible, or does not fit this net, is refused before anything
    changes. `options` are any keywords of pandapower's that the solution was found with.
    """
    if is_pandapower_net(net):
        _apply_to_pandapower(net, solution, options)
    elif files.is_powsybl_network(net) and not options:
        network = as_solved(load(net), solution)
        write_plan(net, network.source, network, solution, balanced_point(network, solution))
    else:
        raise InputError(f"expected a pandapower net, or a pypowsybl network without options, not {type(net).__name__}")


def export(network: Any, solution: Solution, path: PathLike) -> None:
    """Write the solved grid. One that pypowsybl has read goes to the format that the name's ending stands for."""
    network = load(network)
    check_export(network, path)
    if not isinstance(network.source, PowsyblSource):
        export_matpower(network, solution, path)
        return
    network, net = as_solved(network.source.network(), solution), network.source.fresh()
    point = balanced_point(network, solution)
    write_plan(net, network.source, network, solution, point)
    files.save(net, path, network.source.members)
    if files.format_for(path) not in ("MATPOWER", "AMPL") and (loss := _lost_in(path, network, point.closed)):
        warnings.warn(f"{path} is written, but {loss}; .xiidm keeps the most", stacklevel=2)


def check_export(network: Network, path: PathLike) -> None:
    if isinstance(network.source, PowsyblSource):
        files.format_for(path)
    else:
        exportable(network)


def _lost_in(path: PathLike, network: Network, closed: Array) -> str:
    """pypowsybl drops what a format cannot hold without a word. Ids may change, so only the values are compared."""

    def features(grid: Network, rows: Array) -> dict[str, Array]:
        buses, units, branches = grid.buses, grid.generators, grid.branches.rows(rows & ~grid.branches.ideal)
        return {
            "impedances": np.sort(abs(branches.y_ft)),
            "shunts": np.array(
                [buses.shunt.sum() + np.sum([branches.y_ff, branches.y_ft, branches.y_tf, branches.y_tt])]
            ),
            "ratings": np.sort(np.minimum(branches.rating_from, branches.rating_to)),
            "loads": buses.load.sum(keepdims=True),
            "voltage limits": np.sort([buses.vm_min, buses.vm_max]),
            "generator limits": np.sort([units.p_min, units.p_max, units.q_min, units.q_max]).clip(-1e3, 1e3),
        }

    try:
        again = load(path, flow_limit=network.source.flow_limit)
    except InputError:
        return "pypowsybl does not read it back"
    before, after = features(network, closed), features(again, again.closed_as_given)
    lost = [
        name
        for name, old in before.items()
        if old.shape != after[name].shape or not np.allclose(old, after[name], 1e-3)
    ]
    return f"it reads back with other {', '.join(lost)}" if lost else ""


def _apply_to_pandapower(net: Any, solution: Solution, options: dict[str, Any]) -> None:
    from powerforms.formats.pandapower import reader, switches, writer
    from powerforms.formats.pandapower.options import split_keywords

    keywords = split_keywords(options, ["OPF_FLOW_LIM"], "apply_plan")[1]
    network, by_switches = as_solved(reader.read_pandapower(net, "current", keywords), solution), True
    try:
        balanced_point(network, solution)
    except InputError:  # the first release opened a line at both ends, whatever its switches
        balanced_point(attrs.evolve(network, given=attrs.evolve(network.given, idle={})), solution)
        by_switches = False
    switches.operate(net, solution.open_branches, solution.closed_branches, by_switches)
    writer.write_setpoints(net, network, solution)
