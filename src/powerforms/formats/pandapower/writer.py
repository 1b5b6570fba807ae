"""Write a verified solution into a pandapower net: as results, or as setpoints and switch states."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandapower
import pandas as pd

from powerforms.formats import agreement
from powerforms.formats.changes import Changes
from powerforms.formats.pandapower.injections import add_injections
from powerforms.formats.pandapower.internals import FLEXIBLE, Converted, clear_results
from powerforms.formats.pandapower.options import MODEL
from powerforms.formats.pandapower.periods import write_loads, write_period
from powerforms.formats.pandapower.reader import read_pandapower
from powerforms.formats.pandapower.stations import split_bus
from powerforms.formats.pandapower.switches import operate
from powerforms.formats.pandapower.taps import set_positions
from powerforms.formats.splits import after_splits, checked_splits
from powerforms.network import graph
from powerforms.network.actions import Close, Open
from powerforms.network.data import Network
from powerforms.network.point import TOLERANCE
from powerforms.results.actions import splits_in
from powerforms.results.solution import Solution
from powerforms.results.tables import point_of
from powerforms.results.taps import at_taps_of

_DISPATCHED = {"ext_grid": 1, "gen": 1, **FLEXIBLE}


def write_no_results(net: Any) -> None:
    """Leave nothing that could be mistaken for a power flow."""
    clear_results(net)
    net["res_cost"] = np.nan
    net["OPF_converged"] = net["converged"] = False


def write_results(net: Any, network: Network, solution: Solution, options: dict[str, Any]) -> None:
    """Fill the net's result tables from an AC plan, or else from a DC solution. Of several periods, use the first."""
    if len(solution.periods):
        write_loads(first := copy.deepcopy(net), solution)
        angles = {"va": solution.variables.get(f"{solution.periods.index[0]}/va", np.zeros(0))}
        write_results(first, network, attrs.evolve(solution, periods=solution.periods[:0], variables=angles), options)
        net.update({key: first[key] for key in first if key.startswith("res_")}, OPF_converged=True, converged=False)
        return
    switched = net
    if len(solution.splits):
        write_results(switched := copy.deepcopy(net), *split_buses(switched, network, solution, options), options)
        net.update({key: switched[key] for key in switched if key.startswith("res_")}, OPF_converged=True)
        net.update(res_bus=switched.res_bus.loc[net.bus.index], converged=False)
        return
    if len(solution.taps) or len(solution.shunts):
        set_positions(switched := copy.deepcopy(net), solution.taps, solution.shunts)
        network = at_taps_of(network, solution)
    if solution.ac_feasible:
        if (
            solution.open_branches
            or set(solution.branch.index) != set(network.branches.id)
            or not solution.branch.closed.all()
            or solution.closed_branches
        ):
            operate(switched := copy.deepcopy(switched), solution.open_branches, solution.closed_branches)
            network = read_pandapower(switched, "current", options)
            solution = attrs.evolve(
                solution, branch=solution.branch.loc[network.branches.id], open_branches=[], closed_branches=[]
            )
        point = point_of(network, solution)
        state = point.vm, point.va, *point.flows(network)
    else:
        p = solution.branch.p_from_mw.loc[network.branches.id].to_numpy() / network.base_mva + 0j
        state = np.ones(len(network.buses)), solution.variables["va"], p, -p
    tables = Converted(switched, options).result_tables(*state, ac=solution.ac_feasible)
    bus = tables["res_bus"]
    bus[["lam_p", "lam_q"]] = solution.bus[["lam_p", "lam_q"]].to_numpy()
    for table, sign in _DISPATCHED.items():
        rows = _rows(solution.gen, table)
        tables[f"res_{table}"].loc[rows.index, ["p_mw", "q_mvar"]] = rows
        _draw(bus, net[table].bus, -sign * rows)
    if len(injected := _rows(solution.injections, "bus")):
        bus.loc[injected.index, ["p_mw", "q_mvar"]] -= injected.to_numpy(float) * [1, int(solution.ac_feasible)]
    lines = tables["res_dcline"] = tables["res_dcline"].reindex(net.dcline.index)
    for end in ("from", "to"):
        rows = _rows(solution.gen, "dcline", f":{end}")
        lines[[f"p_{end}_mw", f"q_{end}_mvar"]] = rows.reindex(lines.index, fill_value=0.0).to_numpy()
        lines[[f"vm_{end}_pu", f"va_{end}_degree"]] = bus.loc[
            net.dcline[f"{end}_bus"], ["vm_pu", "va_degree"]
        ].to_numpy()
    lines["pl_mw"] = lines.p_from_mw + lines.p_to_mw
    net.update(tables, res_cost=solution.objective, OPF_converged=True, converged=False)


def split_buses(net: Any, network: Network, solution: Solution, options: dict[str, Any]) -> tuple[Network, Solution]:
    """Make the plan's splits in the net, and return the resulting network and the rest of the plan."""
    solved = checked_splits(network, solution)
    for split in splits_in(solution):
        split_bus(net, split)
    read_again = read_pandapower(net, "current", options)
    return read_again, after_splits(solution, solved, read_again)


def apply(net: Any, changes: Changes, options: dict[str, Any], by_switches: bool) -> None:
    """Carry out a plan in the net, once `runpp` has been checked against it.

    The plan is tried on a copy first, so that neither a refusal nor the power flow changes the net.
    """
    vm, va = (_rows(changes.solution.bus, "bus")[column].reindex(net.bus.index) for column in ("vm_pu", "va_degree"))
    planned = {"init_vm_pu": vm.fillna(1.0).to_numpy(), "init_va_degree": va.fillna(0.0).to_numpy()}
    found = agreement.NOT_SOLVED
    for start in ({}, planned):
        _carry_out(trial := copy.deepcopy(net), changes, by_switches)  # a run that fails spoils its net
        if _solves(trial, options | start) and not (found := _difference(trial, changes)):
            break
    agreement.require(changes.network, found, lambda: _solves(copy.deepcopy(net), options))
    _carry_out(net, changes, by_switches)


def _carry_out(net: Any, changes: Changes, by_switches: bool) -> None:
    for kind, write in _ACTIONS.items():
        write(net, [action for action in changes.actions if type(action) is kind], by_switches)
    write_period(net, changes.solution)
    set_positions(net, changes.solution.taps, changes.solution.shunts)
    write_setpoints(net, changes.network, changes.solution)
    add_injections(net, changes.injected_by_bus)


def _open(net: Any, actions: list[Open], by_switches: bool) -> None:
    operate(net, [action.id for action in actions], (), by_switches)


def _close(net: Any, actions: list[Close], by_switches: bool) -> None:
    operate(net, (), [action.id for action in actions], by_switches)


_ACTIONS: dict[type, Callable[[Any, list, bool], None]] = {Open: _open, Close: _close}


def _solves(net: Any, options: dict[str, Any]) -> bool:
    """Run `runpp` on the net, and return whether it converges.

    This uses Newton's method whatever solver the net asks for, and does without numba, which takes seconds to start.
    """
    net["user_pf_options"] = {key: value for key, value in net.get("user_pf_options", {}).items() if key in MODEL}
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            pandapower.runpp(net, **options, numba=False, max_iteration=30)
    except Exception:  # pandapower reports a failure through many types
        return False
    return bool(net.converged)


def _difference(solved: Any, changes: Changes) -> str:
    """Describe how the results of `runpp` differ from the plan, or return an empty text if they do not.

    A bus that neither draws nor injects power may be de-energised.
    """
    network, point = changes.network, changes.point
    live = network.listing.position >= 0
    ids, position = network.listing.id[live], network.listing.position[live]
    result = solved.res_bus.loc[[int(label.split(":")[1]) for label in ids]]
    voltage = (result.vm_pu * np.exp(1j * np.radians(result.va_degree))).to_numpy()
    drawing = np.flatnonzero(network.buses.load - changes.injected)
    busy = np.r_[drawing, network.generators.bus[abs(point.generation) > TOLERANCE]]
    counts = ~np.isnan(voltage) | np.isin(position, busy)
    closed = network.branches.rows(point.closed)
    island = graph.islands(len(network.buses), closed.from_bus, closed.to_bus)[1][position]
    planned = pd.Series(point.voltage[position], ids)
    extra = 0.0
    for table in ("ext_grid", "gen"):
        wanted = _rows(changes.solution.gen, table).p_mw
        extra += solved[f"res_{table}"].p_mw[wanted.index].sum() - wanted.sum()
    voltages = agreement.voltage_difference(planned[counts], voltage[counts], island[counts])
    return voltages or agreement.slack_difference(changes, extra)


def write_setpoints(net: Any, network: Network, solution: Solution) -> None:
    """Write the plan's power and voltage setpoints into the net, and add its new devices as shunts."""
    vm = _rows(solution.bus, "bus").vm_pu
    for table in _DISPATCHED:
        rows, elements = _rows(solution.gen, table), net[table]
        if table in ("ext_grid", "gen"):
            elements.loc[rows.index, "vm_pu"] = vm[elements.bus[rows.index]].to_numpy()
        if table != "ext_grid":
            unscalable = ~(elements.scaling[rows.index].abs() > 0) & (rows.p_mw.ne(0) | (table != "gen"))
            elements.loc[rows.index[unscalable], "scaling"] = 1.0
            scaled = rows.div(elements.scaling[rows.index], axis=0).dropna()
            columns = ["p_mw"] if table == "gen" else ["p_mw", "q_mvar"]
            elements.loc[scaled.index, columns] = scaled[columns]
    _set_angles(net, network, solution)
    sent = {end: _rows(solution.gen, "dcline", f":{end}").p_mw for end in ("from", "to")}
    index = sent["from"].index
    # runpp reads the direction from the sign, so a line that sends nothing forward must still be above zero.
    net.dcline.loc[index, "p_mw"] = np.where(
        net.dcline.p_mw[index] > 0, sent["from"].clip(lower=1e-12), -sent["to"].clip(lower=0)
    )
    for end in sent:
        net.dcline.loc[index, f"vm_{end}_pu"] = vm[net.dcline[f"{end}_bus"][index]].to_numpy()
    for bus, row in _rows(solution.devices, "bus").iterrows():
        name = f"{row.capacitors:.0f} capacitors" if row.capacitors else f"{row.inductors:.0f} inductors"
        pandapower.create_shunt(net, bus, q_mvar=-row.q_mvar / vm[bus] ** 2, name=f"powerforms: {name}")


def _set_angles(net: Any, network: Network, solution: Solution) -> None:
    """Set the slacks' angles to the plan's.

    `runpp` holds every slack at its own angle, whereas the solution may hold only the first of an island.
    """
    va, generators = _rows(solution.bus, "bus").va_degree, network.generators
    for label, given in (network.given.slacks or {}).items():
        table, index = str(label).split(":")
        angle = va[net[table].bus[int(index)]]
        if label not in generators.id or abs(np.exp(1j * np.radians(angle)) - np.exp(1j * given)) < 1e-10:
            continue
        if table == "ext_grid":
            net.ext_grid.loc[int(index), "va_degree"] = angle
        else:  # a generator has no angle to set
            net.gen.loc[int(index), "slack"] = False


def _rows(results: pd.DataFrame, table: str, suffix: str = "") -> pd.DataFrame:
    """Return the rows of a result that belong to one of the net's tables, under that table's index."""
    own = [label for label in results.index if label.startswith(f"{table}:") and label.endswith(suffix)]
    return results.loc[own].set_axis(pd.Index([int(label.split(":")[1]) for label in own], dtype=int))


def _draw(bus: pd.DataFrame, bus_of: pd.Series, power: pd.DataFrame) -> None:
    total = power.groupby(bus_of[power.index].to_numpy()).sum()
    bus.loc[total.index, ["p_mw", "q_mvar"]] += total
