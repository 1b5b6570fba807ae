"""Carry a plan out in the grid that it was made for, or write that grid to a file."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any, Unpack

import attrs

from powerforms.basics.files import PathLike, check_writable
from powerforms.errors import InputError
from powerforms.formats.changes import changes_for
from powerforms.formats.choices import as_solved
from powerforms.formats.given_positions import moves_by_state, with_given_positions
from powerforms.formats.load import NetworkSource, is_pandapower_net, load
from powerforms.formats.matpower import writer as matpower
from powerforms.formats.pandapower.keywords import OptimalPowerFlowKeywords
from powerforms.formats.powsybl import delivery as powsybl
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl import injections as powsybl_injections
from powerforms.formats.powsybl import stations as powsybl_stations
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.formats.powsybl.setpoints import nominal_kv
from powerforms.formats.powsybl.stations import split_bus
from powerforms.formats.splits import after_splits, checked_splits
from powerforms.network.data import Network
from powerforms.results.actions import splits_in, splits_in_any_state
from powerforms.results.solution import Solution
from powerforms.results.tables import balanced_point


def apply_plan(
    net: Any, solution: Solution, *, state: str | None = None, **options: Unpack[OptimalPowerFlowKeywords]
) -> None:
    """Change a pandapower or pypowsybl network so that its own power flow reproduces the solution.

    A branch is opened or closed by its switches, or by `in_service` if it has none. A bus is split by its switches, or
    gets a second busbar if it has none. The setpoints are set, and placed devices become shunts. What levers inject
    becomes a static generator or a load at each bus, which replaces that of an earlier call. All this is first tried
    on a copy. If the copy's power flow differs from the plan, an error says how, and the net stays as it was.

    Parameters
    ----------
    net : pandapower net or pypowsybl network
        The grid for which the plan was made. It is changed in place.
    solution : Solution
        An AC-feasible plan.
    state : str, optional
        The period or state to apply, if the plan has several. A period also sets its loads, and moves back the taps and
        shunts that only other periods move.
    **options
        Any keywords of pandapower's with which the solution was found.

    Examples
    --------
    >>> import pandapower.networks
    >>> import powerforms as pf
    >>> net = pandapower.networks.case9()
    >>> pf.apply_plan(net, pf.runopp(net))
    >>> pandapower.runpp(net)
    >>> bool(net.res_line.loading_percent.max() <= 100)
    True
    """
    if is_pandapower_net(net):
        from powerforms.formats.pandapower import injections, stations
        from powerforms.formats.pandapower.periods import restarting

        read = functools.partial(_read_pandapower, options=options)
        apply = functools.partial(_apply_to_pandapower, options=dict(options))
        with restarting(net, solution), _splits_undone(net, solution, stations):
            _replacing_earlier(net, solution, state, injections, read, apply)
    elif files.is_powsybl_network(net) and not options:
        with _splits_undone(net, solution, powsybl_stations):
            _replacing_earlier(net, solution, state, powsybl_injections, load, _apply_to_powsybl)
    else:
        raise InputError(f"expected a pandapower net, or a pypowsybl network without options, not {type(net).__name__}")


def export(network: NetworkSource, solution: Solution, path: PathLike, *, state: str | None = None) -> None:
    """Write the solved grid to a file.

    The file is then read back and solved. A warning says if that does not reproduce the plan, or if data is lost.

    Parameters
    ----------
    network : Network, path, str, pandapower net, pypowsybl network or dict
        The grid, as anything that `powerforms.load` takes.
    solution : Solution
        An AC-feasible plan for that grid.
    path : path
        The file to write. Its ending selects the format.
    state : str, optional
        The period or state to write, if the plan has several.

    Examples
    --------
    >>> import powerforms as pf
    >>> net = pf.load("pglib_opf_case5_pjm")
    >>> pf.export(net, pf.OPF(net).solve(), "solved.m")  # doctest: +SKIP
    """
    network = load(network)
    check_export(network, path)
    if not isinstance(source := network.source, PowsyblSource):
        matpower.export_matpower(network, solution, path, state=state)
        return
    solution, state = _with_splits_in_state(solution, state)
    if len(solution.splits):
        if files.format_for(path) == "PSS/E":
            raise InputError(
                f"{path}: a plan with splits cannot be written in PSS/E's format; .xiidm keeps its switches"
            )
        network, solution = _split_in_powsybl(network, solution)
        source = network.source
    changes = changes_for(network, solution, state, source.network())
    if files.format_for(path) == "MATPOWER":
        matpower.export_converted(changes, nominal_kv(source.tables).to_dict(), path)
    else:
        powsybl.export(source, changes, path)


def _with_splits_in_state(solution: Solution, state: str | None) -> tuple[Solution, str | None]:
    """Return the result and the state to apply, with the state already selected if the plan has splits.

    Splits are made before any other change, so their state must be known first.
    """
    return (solution.in_state(state), None) if splits_in_any_state(solution) else (solution, state)


@contextlib.contextmanager
def _splits_undone(net: Any, solution: Solution, stations: ModuleType) -> Iterator[None]:
    """Undo the splits that an earlier period of the plan has left in the net. After an error, make them again."""
    splits = splits_in_any_state(solution) if len(solution.periods) else []
    made = [split for split in splits if stations.is_split(net, split)]
    for split in made:
        stations.join_bus(net, split)
    try:
        yield
    except BaseException:
        for split in made:
            if not stations.is_split(net, split):
                stations.split_bus(net, split)
        raise


def _replacing_earlier(
    net: Any,
    solution: Solution,
    state: str | None,
    injections: ModuleType,
    read: Callable[[Any], Network],
    apply: Callable[[Any, Solution, str | None], None],
) -> None:
    """Apply a plan in place of the injections, tap positions and shunt steps that earlier calls have left in the net.

    The injections that the net had when the plan was made are part of its grid, and stay. The plan's power balance
    tells which.
    """
    earlier = injections.earlier_injections(net)
    for count in range(len(earlier) + 1) if earlier or moves_by_state(solution) else ():
        outdated = [element for elements in earlier[:count] for element in elements]
        trial = copy.deepcopy(net)
        if outdated:
            injections.remove_injections(trial, outdated)
        if (plan := _fitting_plan(read(trial), solution, state)) is None:
            continue
        if outdated:
            apply(trial, plan, None)  # a refusal must leave the net as it was
            injections.remove_injections(net, outdated)
        apply(net, plan, None)
        return
    apply(net, *_with_splits_in_state(solution, state))


def _fitting_plan(network: Network, solution: Solution, state: str | None) -> Solution | None:
    """Return the state with all the taps and shunts that it must set, or None if it is no power flow of the network."""
    plan = solution.in_state(state)
    try:
        plan = with_given_positions(network, solution, plan)
        balanced_point(as_solved(network, plan), plan)
    except InputError:
        return None
    return plan


def _read_pandapower(net: Any, options: Mapping[str, Any]) -> Network:
    """Read a pandapower net under the keywords that were passed to `apply_plan`."""
    from powerforms.formats.pandapower.options import split_keywords
    from powerforms.formats.pandapower.reader import read_pandapower

    return read_pandapower(net, "current", split_keywords(options, ["OPF_FLOW_LIM"], "apply_plan")[1])


def _apply_to_powsybl(net: Any, solution: Solution, state: str | None) -> None:
    """Write a plan into a pypowsybl network. A plan with splits is first tried on a copy, in case it is refused."""
    network = load(net)
    if splits := splits_in(solution):
        network, solution = _split_in_powsybl(network, solution)
        powsybl.apply(network.source.fresh(), network.source, changes_for(network, solution, state))
    for split in splits:
        split_bus(net, split)
    powsybl.apply(net, network.source, changes_for(network, solution, state))


def _split_in_powsybl(network: Network, solution: Solution) -> tuple[Network, Solution]:
    """Make the plan's splits in a copy of the source, and return that network and the rest of the plan."""

    def operate(net: Any) -> None:
        for split in splits_in(solution):
            split_bus(net, split)

    solved = checked_splits(network, solution)
    read_again = network.source.after(operate).network().with_load(network.given.load_factor)
    return read_again, after_splits(solution, solved, read_again)


def check_export(network: Network, path: PathLike) -> None:
    """Raise an `InputError` if this network cannot be exported to the path."""
    if isinstance(network.source, PowsyblSource):
        files.format_for(path)
    else:
        matpower.exportable(network, path)
    check_writable(path)


def _apply_to_pandapower(net: Any, solution: Solution, state: str | None, options: dict[str, Any]) -> None:
    """Write a plan into a pandapower net. A plan with splits is first tried on a copy, in case it is refused."""
    from powerforms.formats.pandapower import reader, writer
    from powerforms.formats.pandapower.options import split_keywords

    keywords = split_keywords(options, ["OPF_FLOW_LIM"], "apply_plan")[1]
    network = reader.read_pandapower(net, "current", keywords)
    by_switches = True
    if len(solution.splits):
        trial = copy.deepcopy(net)
        rest = writer.split_buses(trial, network, solution, keywords)[1]
        _apply_to_pandapower(trial, rest, state, options)
        network, solution = writer.split_buses(net, network, solution, keywords)
    try:
        changes = changes_for(network, solution, state)
    except InputError:  # the first release opened a line at both ends, whatever its switches
        if state or solution.fixed_branches or len(solution.periods):
            raise
        network = as_solved(network, solution)
        changes = changes_for(attrs.evolve(network, given=attrs.evolve(network.given, idle={})), solution, state)
        by_switches = False
    writer.apply(net, changes, keywords, by_switches)
