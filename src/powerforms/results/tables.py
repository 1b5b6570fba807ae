"""The conversion of an operating point to the tables of a `Solution` and back."""

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, reduce_by
from powerforms.errors import InputError, some
from powerforms.network.data import Network
from powerforms.network.given import among, looked_up
from powerforms.network.point import Point
from powerforms.results.solution import Solution, StateTables, table

_NO_INJECTION = 1e-7  # per unit, which is far below the tolerance of the AC check


def tables_of(network: Network, point: Point, flows: Array, prices: Array) -> StateTables:
    """Return the tables of buses, units and branches, in the source's ids and units.

    `flows` holds [p_from, q_from, p_to, q_to], and `prices` holds [active, reactive], both in per unit.
    """
    base, branches, generators = network.base_mva, network.branches, network.generators
    by_bus = np.array([point.vm, np.degrees(point.va), *(prices / base)])
    listed = np.where(network.listing.position >= 0, by_bus[:, network.listing.position], np.nan)
    dispatch = [base * generators.sign * part + 0.0 for part in (point.generation.real, point.generation.imag)]
    # An open branch that stays energised from one end still draws its charging power there.
    carries_power = point.closed | np.repeat(network.idle != 0, 2, axis=0)
    flows = np.where(carries_power, flows, 0 * flows) + 0.0  # keeps NaN, and turns -0.0 into 0.0
    loading = np.full(len(branches), np.nan)
    for (p, q), (bus, rating) in zip((flows[:2], flows[2:]), branches.ends(), strict=True):
        used = branches.rated(np.hypot(p, np.nan_to_num(q)), point.vm[bus])
        loading = np.fmax(loading, 100 * used / np.where(np.isfinite(rating) & (rating > 0), rating, np.nan))
    return StateTables(
        table("bus", network.listing.id, listed),
        table("gen", generators.id, dispatch),
        table("branch", branches.id, [point.closed, *(base * flows), loading]),
    )


def moves_of(network: Network, point: Point) -> pd.DataFrame:
    """Return the table `redispatch` of every unit whose moves count, in the source's own sign."""
    generators = network.generators
    at = np.flatnonzero(among(network.given.moved_from, generators.id))
    if not len(at):
        return table("redispatch")
    powers = np.array([looked_up(network.given.moved_from, generators.id[at], 0.0), point.generation.real[at]])
    before, after = network.base_mva * generators.sign[at] * powers
    order = np.argsort(-abs(after - before), kind="stable")
    columns = np.array([before, after, after - before])
    return table("redispatch", generators.id[at][order], columns[:, order])


def tables_in_order(network: Network, solution: Solution, state: str = "") -> StateTables:
    """Return the result's tables with their rows matched to the network's by id."""
    if state and state not in solution.states:
        raise InputError(f"the result for {solution.case} has no state {state!r}")
    tables = solution.states[state] if state else solution
    matched = []
    for name, ids in (("bus", network.listing.id), ("gen", network.generators.id), ("branch", network.branches.id)):
        rows, wanted = getattr(tables, name), ids.tolist()
        if rows.index.tolist() != wanted:
            unmatched = set(rows.index) ^ set(wanted)
            repeated = set(rows.index[rows.index.duplicated()])
            odd = sorted(unmatched | repeated, key=str)
            if odd or len(rows) != len(wanted):
                raise InputError(
                    f"the result for {solution.case} does not fit {network.name}: "
                    f"its {name} table has other ids ({some(odd, 3)})"
                )
            rows = rows.loc[wanted]
        matched.append(rows)
    return StateTables(*matched)


def devices_by_bus(network: Network, solution: Solution) -> pd.DataFrame:
    """Return the table `devices` with a row for each bus. Of buses that are fused, the result may name any."""
    devices, ids = solution.devices, network.buses.id
    if len(devices):
        listed = zip(network.listing.id, network.listing.position, strict=True)
        devices = devices.rename(index={label: ids[at] for label, at in listed if at >= 0}).groupby(level=0).sum()
    return devices.reindex(ids, fill_value=0)


def injections_of(network: Network, point: Point) -> pd.DataFrame:
    """Return the table of what a point injects besides the generators. Fused buses are listed under the first."""
    injected = by_bus_id(network, np.broadcast_to(point.extra, len(network.buses)))
    power = injected.to_numpy()
    return table("injections", injected.index.tolist(), [power.real, power.imag] if len(power) else None)


def by_bus_id(network: Network, injected: Array) -> pd.Series:
    """Convert injections by position and in per unit to MW + 1j * Mvar by id, without the buses that have none."""
    listing = network.listing
    positions, first = np.unique(listing.position, return_index=True)
    listed = np.sort(first[(positions >= 0) & (abs(injected[positions]) > _NO_INJECTION)])
    return pd.Series(network.base_mva * injected[listing.position[listed]], listing.id[listed].tolist(), complex)


def injected_by_levers(network: Network, solution: Solution) -> Array:
    """Return what a plan's levers inject at each bus, in per unit. Placed devices do not count."""
    if solution.injections.empty:
        return np.zeros(len(network.buses), complex)
    devices = devices_by_bus(network, solution).q_mvar.to_numpy(float) / network.base_mva
    injected = _extra_in(network, solution, "") - 1j * devices
    return injected * (abs(injected) > _NO_INJECTION)


def _extra_in(network: Network, solution: Solution, state: str) -> Array:
    """Return what a plan injects at each bus besides the generators, in per unit."""
    injections = (solution.states[state] if state else solution).injections
    if injections.empty:  # or else it includes the devices
        return 1j * devices_by_bus(network, solution).q_mvar.to_numpy(float) / network.base_mva
    powers = injections[["p_mw", "q_mvar"]].to_numpy(float) @ [1, 1j] / network.base_mva
    return reduce_by(np.add, network.bus_positions(injections.index), powers, len(network.buses), 0)


def point_of(network: Network, solution: Solution, state: str = "") -> Point:
    """Return the operating point of a result. This is the reverse of `tables_of`."""
    base, listing, generators = network.base_mva, network.listing, network.generators
    if solution.objective is None or not solution.ac_feasible:
        raise InputError(f"the result for {solution.case} holds no AC-feasible plan")
    tables = tables_in_order(network, solution, state)
    try:
        vm, va = np.full((2, len(network.buses)), np.nan)
        live = listing.position >= 0
        vm[listing.position[live]], degrees = tables.bus[["vm_pu", "va_degree"]].to_numpy(float)[live].T
        va[listing.position[live]] = np.radians(degrees)
        generation = tables.gen.to_numpy(float) @ [1, 1j] * generators.sign / base
        flows = tables.branch[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]].to_numpy(float) / base
        extra = _extra_in(network, solution, state)
    except (ValueError, TypeError) as error:
        raise InputError(f"the result for {solution.case} holds a value that is not a number: {error}") from None
    _fill_inner_voltages(network, flows, vm, va)
    closed = tables.branch.closed.to_numpy(bool)
    if not state:
        closed = network.closed_as_given | network.branch_mask(solution.closed_branches)
        closed &= ~network.branch_mask(solution.open_branches)
    return Point(vm=vm, va=va, generation=generation, closed=closed, extra=extra, through=flows[:, :2] @ [1, 1j])


def _fill_inner_voltages(network: Network, flows: Array, vm: Array, va: Array) -> None:
    """Work out the voltages of the inner nodes, which no table lists, from the flows that lead to them.

    The power into the near end is S = |V|² conj(y_own + y_other V_far / V), which gives the ratio V_far / V.
    """
    branches = network.branches
    ends = (
        (branches.from_bus, branches.to_bus, branches.y_ff, branches.y_ft, flows[:, :2] @ [1, 1j], -branches.shift),
        (branches.to_bus, branches.from_bus, branches.y_tt, branches.y_tf, flows[:, 2:] @ [1, 1j], branches.shift),
    )
    for near, far, y_own, y_other, flow, shift in 2 * ends:  # no inner node is more than two branches from a bus
        at = np.flatnonzero((vm[near] > 0) & np.isnan(vm[far]))
        ideal = branches.ideal[at]  # both ends have the same voltage
        coupling = flow[at].conj() / vm[near[at]] ** 2 - y_own[at]
        ratio = np.where(ideal, 1, coupling / np.where(ideal, 1, y_other[at]))
        vm[far[at]] = vm[near[at]] * abs(ratio)
        va[far[at]] = va[near[at]] + shift[at] + np.angle(ratio * np.exp(-1j * shift[at]))


def balanced_point(network: Network, solution: Solution) -> Point:
    """Return the result's operating point, or raise an error if it is no power flow of this network."""
    point = point_of(network, solution)
    if point.violations(network).keys() & {"balance", "switch"}:
        hint = "; it has several states, of which `state` picks one" if len(solution.states) > 1 else ""
        if len(solution.periods) and not solution.states:
            hint = (
                ". If another period has been applied to it, with other switching, taps or shunts, give each period "
                "a copy of the grid as given"
            )
        raise InputError(f"the result for {solution.case} is no power flow of {network.name} as that is now{hint}")
    return point
