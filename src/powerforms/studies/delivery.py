"""Carry a plan out in the grid that it was made for, or write that grid to a file."""

from typing import Any

import attrs

from powerforms.errors import InputError
from powerforms.files import PathLike
from powerforms.formats.choices import as_solved
from powerforms.formats.load import is_pandapower_net, load
from powerforms.formats.matpower.writer import export_matpower, exportable
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.formats.powsybl.writer import write_plan
from powerforms.network.data import Network
from powerforms.solution import Solution
from powerforms.solution_tables import balanced_point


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
    write_plan(net, network.source, network, solution, balanced_point(network, solution))
    files.save(net, path)


def check_export(network: Network, path: PathLike) -> None:
    if isinstance(network.source, PowsyblSource):
        files.format_for(path)
    else:
        exportable(network)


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
