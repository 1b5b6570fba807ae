"""What must change in a grid's source for it to be the grid of a plan."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.formats.choices import as_solved
from powerforms.network.actions import Action, Close, Open
from powerforms.network.choices import with_choices
from powerforms.network.data import Network
from powerforms.network.given import Id, among
from powerforms.network.point import TOLERANCE, Point
from powerforms.results.solution import Solution, shown_state
from powerforms.results.tables import balanced_point, by_bus_id, injected_by_levers, point_of, tables_in_order
from powerforms.results.taps import at_taps_of


@attrs.frozen(eq=False, kw_only=True)
class Changes:
    """A plan, and the edits that its network has had since it was read. Arrays follow the rows of `network`."""

    network: Network
    solution: Solution
    point: Point
    actions: list[Action]  # these also open the branches that an edit has taken out
    injected: Array  # by the plan's levers: complex, per unit
    lost_buses: list[Id] = attrs.Factory(list)
    lost_units: list[Id] = attrs.Factory(list)
    added_load: Array | complex = 0j  # complex, per unit
    other_shunts: list[Id] = attrs.Factory(list)  # buses
    other_admittances: list[Id] = attrs.Factory(list)  # branches

    @property
    def injected_by_bus(self) -> pd.Series:
        """The MW + 1j * Mvar that the levers inject, by the id of each bus that has any."""
        return by_bus_id(self.network, self.injected)

    def with_injections_as_load(self, at: Array | bool = True) -> "Changes":
        """Restate the levers' injections as a change of the load, at all buses or at those of a mask."""
        moved = self.injected * at
        if not moved.any():
            return self
        return attrs.evolve(
            self,
            network=with_less_load(self.network, moved),
            point=attrs.evolve(self.point, extra=self.point.extra - moved),
            injected=self.injected - moved,
            added_load=self.added_load - moved,
        )


def with_less_load(network: Network, injected: Array) -> Network:
    """Return the network with these injections, by bus and in per unit, taken off its loads."""
    return attrs.evolve(network, buses=attrs.evolve(network.buses, load=network.buses.load - injected))


def changes_for(network: Network, solution: Solution, state: str | None, as_read: Network | None = None) -> Changes:
    """Return the changes that turn a network's source into the grid of a plan.

    An export passes `as_read`, the unedited network. The changes then include the network's edits and the state's
    loads, or those are refused.
    """
    solution, spare = solution.in_state(state), _open_in(as_read or network)
    hanging = spare.intersection((as_read or network).branches.id)  # open at one end, and so in the network
    moved = {*solution.open_branches, *solution.closed_branches, *solution.fixed_branches}
    network = as_solved(network, solution)
    has_own_loads = as_read is None and len(solution.periods) > 0  # `as_solved` has set those of the period
    if not solution.states and not has_own_loads and (state := shown_state(solution)):
        network = at_loads_of(network, solution, state, follow=as_read is not None)
    point = balanced_point(network, solution)
    actions: list[Action] = [
        Close(label) if closed else Open(label)
        for label, closed in zip(network.branches.id.tolist(), point.closed.tolist(), strict=True)
        if (label in moved if label in hanging else closed == (label in spare))
    ]
    injected = injected_by_levers(network, solution)
    plan = Changes(network=network, solution=solution, point=point, actions=actions, injected=injected)
    if as_read is None:
        return plan
    ids = network.branches.id.tolist()
    return _with_edits(plan, with_choices(as_read, spare.intersection(ids), ids))


def refuse_edit(network: Network, edit: str, ids: Any) -> None:
    """Raise an error if any elements have an edit that the export cannot write."""
    if len(ids):
        raise InputError(
            f"{network.name} has {edit} than its source ({some(ids, 3)}), which this export cannot follow: "
            "make the change in the source, and load that"
        )


def at_loads_of(network: Network, solution: Solution, state: str, follow: bool) -> Network:
    """Return the network with the loads of a state, which are recovered from the result's flows.

    A result holds no loads, but its flows show what each bus draws, provided that they belong to this network. Unless
    `follow` is set, loads that differ from the network's are refused.
    """
    point = point_of(network, solution)
    if "balance" not in point.violations(network):
        return network
    stated = tables_in_order(network, solution).branch[["p_from_mw", "q_from_mvar"]].to_numpy(float) @ [1, 1j]
    if not np.allclose(point.flows(network)[0], stated / network.base_mva, 0, 10 * TOLERANCE):
        raise InputError(f"the state {state!r} has other admittances than {network.name}: give that state's network")
    if not follow:
        raise InputError(f"the state {state!r} has other loads than {network.name}: set them in the net first")
    surplus = point.surplus(network)
    load = network.buses.load + surplus * (abs(surplus) > TOLERANCE)
    return attrs.evolve(network, buses=attrs.evolve(network.buses, load=load))


def _with_edits(plan: Changes, as_read: Network) -> Changes:
    network = plan.network
    if plan.solution.taps.position.notna().all():  # whole steps are written as such, and are no edit
        as_read = at_taps_of(as_read, plan.solution)
    buses, units, branches = network.buses, network.generators, network.branches
    old_buses = as_read.buses.rows(_rows_of(network, "other buses", buses.id, as_read.buses.id))
    old_units = as_read.generators.rows(_rows_of(network, "more generators", units.id, as_read.generators.id))
    old_branches = as_read.branches.rows(_rows_of(network, "more branches", branches.id, as_read.branches.id))
    for new, old, end in (
        (units, old_units, "bus"),
        (branches, old_branches, "from_bus"),
        (branches, old_branches, "to_bus"),
    ):
        moved = buses.id[getattr(new, end)] != as_read.buses.id[getattr(old, end)]
        refuse_edit(network, "elements at other buses", new.id[moved])
    altered = [_differ(getattr(branches, y), getattr(old_branches, y)) for y in ("y_ff", "y_ft", "y_tf", "y_tt")]
    lost = as_read.branches.id[~among({*branches.id}, as_read.branches.id)]
    return attrs.evolve(
        plan,
        actions=[*plan.actions, *map(Open, lost.tolist())],
        lost_buses=as_read.buses.id[~among({*buses.id}, as_read.buses.id)].tolist(),
        lost_units=as_read.generators.id[~among({*units.id}, as_read.generators.id)].tolist(),
        added_load=(buses.load - old_buses.load) * _differ(buses.load, old_buses.load),
        other_shunts=buses.id[_differ(buses.shunt, old_buses.shunt)].tolist(),
        other_admittances=branches.id[np.any(altered, axis=0)].tolist(),
    )


def _rows_of(network: Network, edit: str, ids: Array, old_ids: Array) -> Array:
    rows = pd.Index(old_ids, dtype=object).get_indexer(ids)
    refuse_edit(network, edit, ids[rows < 0])
    return rows


def _differ(new: Array, old: Array) -> Array:
    return ~np.isclose(new, old, rtol=1e-10, atol=1e-12)


def _open_in(network: Network) -> set[Id]:
    return {*network.given.out_of_service, *network.given.construction_cost, *network.given.open_couplers}
