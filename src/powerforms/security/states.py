"""The state after an outage, written into a convex model in the model's own formulation.

Every power flow that the AC check accepts after that outage is a point of the state, so a bound stays valid.
"""

from collections.abc import Sequence

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, labels, selection
from powerforms.levers.placed import PlacedLever
from powerforms.limits.constraints import constrain, greatest_excess, group_of
from powerforms.limits.flows import flows_of_model
from powerforms.limits.rows import GREATEST_VOLTAGE, LEAST_VOLTAGE, MVA_PER_UNIT, RATING
from powerforms.model.declarations import Grid
from powerforms.model.grids import bring_into_force
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.assemble import VOLTAGE_CEILING
from powerforms.network.contingency import Outage
from powerforms.network.costs import total_injection
from powerforms.network.data import Couplings, Generators, Network
from powerforms.network.given import among
from powerforms.powerflow.connection import sources
from powerforms.security.criterion import TOLERANCE, Criterion
from powerforms.security.response import Responders, constraint_held_voltages, imbalance_taken_up


def state_name(grid: Grid, outage: Outage) -> str:
    """Return the name of the state after an outage and any corrective action."""
    return f"{grid.name}/outage of {outage.id}" if grid.name else f"outage of {outage.id}"


def immediate_state_name(grid: Grid, criterion: Criterion, outage: Outage) -> str:
    """Return the name of the state right after the outage, before any corrective action."""
    levers, name = criterion.scope.levers, state_name(grid, outage)
    return name if levers is None or levers.changes_grid else f"{name}, until its remedy"


def can_have_a_state(criterion: Criterion, number: int) -> bool:
    """Return whether every secure plan is sure to be a point of this outage's state.

    An excused outage needs no power flow. The outage of a branch that may stay open is then the intact grid, so it gets
    a state only if the limits after an outage are no narrower than before. Under "best-effort" nothing is sure of an
    outage whose remedy may change the grid.
    """
    if criterion.level == "best-effort" and (levers := criterion.scope.levers) and levers.changes_grid:
        return False
    buses, branches, limits = criterion.network.buses, criterion.network.branches, criterion.scope.limits
    eased = (
        (limits.ratings >= [branches.rating_from, branches.rating_to]).all()
        and (limits.vm_min <= buses.vm_min).all()
        and (limits.vm_max >= buses.vm_max).all()
        and all(posed.is_eased_after_outage for posed in criterion.scope.own_limits)
    )
    return not criterion.excused(np.array([number]))[0] and bool(eased or number not in criterion.scope.closings)


def add_outage_state(model: Model, base: Grid, criterion: Criterion, number: int, violation_cost: float) -> None:
    """Write the states after one outage into the model.

    With remedies, there is one state until the remedy, and one after its moves. No state stands for a remedy that
    changes the grid, so that only the first then binds. Under "best-effort" only the second does.
    """
    levers, limits = criterion.scope.levers, _limits(criterion, number)
    name = state_name(base, criterion.outages[number])
    if levers is None:
        _add_state(model, name, base, criterion, number, limits, violation_cost)
        _add_own_limits(model, criterion, number, violation_cost)
        return
    if not levers.changes_grid:
        _add_state(model, name, base, criterion, number, limits, violation_cost, levers.continuous)
        _add_own_limits(model, criterion, number, violation_cost)
    if not violation_cost:
        short_term = levers.short_term_factor * limits[0], 0 * limits[1], np.inf + limits[2]
        name = immediate_state_name(base, criterion, criterion.outages[number])
        _add_state(model, name, base, criterion, number, short_term, 0.0)


def _add_state(
    model: Model,
    name: str,
    base: Grid,
    criterion: Criterion,
    number: int,
    limits: tuple[Array, Array, Array],
    violation_cost: float,
    corrective: Sequence[PlacedLever] = (),
) -> None:
    """Add a power flow without what is lost, with the injections of before and the response of the remaining units.

    The `corrective` levers may move in it.
    """
    declared, outage, before = model.declared, criterion.outages[number], base.model
    responders = Responders.of(criterion.scope, outage)
    buses, branches = (
        np.delete(np.arange(len(table)), list(lost))
        for table, lost in ((base.posed.buses, outage.buses), (base.posed.branches, outage.opened))
    )
    ratings, vm_min, vm_max = limits
    hard = (np.inf + ratings, 0 * vm_min, np.inf + vm_max) if violation_cost else (ratings, vm_min, vm_max)
    network = _network(criterion.network, outage, responders, hard, buses, branches, base.upper > 0)
    state = model.state(name, network)
    state.cache["taps"] = base.adjustable.within(network) if base.adjustable else None
    declared.in_formulation = True
    try:
        z = _status(state, before, branches)
        reactive = base.formulation.has_reactive_power
        at_bus = selection(base.posed.generators.bus, len(base.posed.buses)).T
        shifts = [lever.relaxed_moves(state, base, outage) for lever in corrective]
        dispatch = sum((shift.dispatch for shift in shifts if shift.dispatch is not None), before.pg)
        p_extra = sum((shift.p for shift in shifts if shift.p is not None), before.p_extra)
        q_extra = sum((shift.q for shift in shifts if shift.q is not None), before.q_extra)
        keeps_injections = p_extra is before.p_extra
        taken_up = imbalance_taken_up(state, base, criterion.scope, responders, dispatch, keeps_injections)
        p = cp.multiply(1.0 * responders.left, dispatch) + taken_up
        p = (at_bus @ p + p_extra)[buses]
        q = (at_bus @ cp.multiply(1.0 * responders.keeps_q, before.qg) + q_extra)[buses] if reactive else 0.0
        base.formulation.add_power_flow(state, z, p, q)
        for lever in declared.grids[-1].levers:
            lever.keep_after_outage(declared.grids[-1], base)
        if reactive:
            constraint_held_voltages(state, before.w[buses], base.posed.buses.rows(buses), responders.rows(buses))
        _constraint_held_angles(state, base, buses, responders.keeps_angle[buses])
        if violation_cost:
            violation = _violation(state, ratings[:, branches], vm_min[buses], vm_max[buses], reactive)
            model.objective += violation_cost * violation
    finally:
        declared.in_formulation = False
    declared.grids[-1].after_outage = True
    bring_into_force(declared.grids[-1])


def _add_own_limits(model: Model, criterion: Criterion, number: int, violation_cost: float) -> None:
    """Add the problem's own limits to the state that was written last. Under "best-effort" an excess is paid for."""
    grid, outage, whole = model.declared.grids[-1], criterion.outages[number], criterion.network
    branches = np.delete(np.arange(len(whole.branches)), outage.opened)
    buses = np.delete(np.arange(len(whole.buses)), list(outage.buses))
    model.declared.in_formulation = True
    try:
        for name, family in criterion.layout.own.items():
            posed, excess = family.posed, None
            sides = family.sides(criterion.limits(np.array([number]))[criterion.layout[name], 0] + TOLERANCE)
            sides[:, family.lost_with(outage.buses)] = [[-np.inf], [np.inf]]
            if violation_cost:
                excess = grid.model.variable(f"{group_of(posed)} excess", len(posed), 0, greatest_excess(posed, sides))
                model.objective += violation_cost * posed.mva_per_unit * (posed.base @ excess)
            flows = flows_of_model(posed.network, grid.model, grid.formulation.kind == "exact", branches, buses)
            constrain(posed, grid, flows, sides, excess)
    finally:
        model.declared.in_formulation = False


def _limits(criterion: Criterion, number: int) -> tuple[Array, Array, Array]:
    """Return the ratings, and the least and the greatest voltages, with the tolerance of the AC check."""
    network, limits = criterion.network, criterion.limits(np.array([number]))[:, 0] + TOLERANCE
    loading, ceiling, floor = (limits[criterion.layout[name]] for name in (RATING, GREATEST_VOLTAGE, LEAST_VOLTAGE))
    return criterion.scope.limits.ratings * loading * _part_left(network, criterion.outages[number]), -floor, ceiling


def _part_left(network: Network, outage: Outage) -> Array:
    """Return the share that is left of each branch that keeps a circuit, and 1 for the others."""
    left = np.ones(len(network.branches))
    left[list(outage.branches)] = [1 - share if share < 1 else 1 for share in outage.shares]
    return left


def _network(
    whole: Network,
    outage: Outage,
    responders: Responders,
    limits: tuple[Array, Array, Array],
    kept_buses: Array,
    kept_branches: Array,
    may_be_closed: Array,
) -> Network:
    """Return the network of a state after an outage.

    Angles have no limits, so they range over a whole turn. One generator stands for the regulating units of a bus.

    The anchors of the intact grid stay anchors. So are the sources, where the outage may part them from each other.
    Only one angle is fixed among the buses that any plan could join.
    """
    ratings, vm_min, vm_max = limits
    place, left, given = np.full(len(whole.buses), -1), _part_left(whole, outage), whole.given
    place[kept_buses] = np.arange(len(kept_buses))
    old, load = whole.branches, whole.buses.load.copy()
    for bus, power in (given.fixed_units[label] for label in outage.fixed_units):
        load[whole.buses.id == bus] += power
    branches = attrs.evolve(
        old,
        from_bus=place[old.from_bus],
        to_bus=place[old.to_bus],
        **{name: left * getattr(old, name) for name in ("y_ff", "y_ft", "y_tf", "y_tt")},
        rating_from=ratings[0],
        rating_to=ratings[1],
        angle_min=np.where(old.ideal, old.angle_min, old.shift - np.pi),
        angle_max=np.where(old.ideal, old.angle_max, old.shift + np.pi),
        angle_assumed=~old.ideal,
    ).rows(kept_branches)
    usable, fed = (may_be_closed | whole.closed_as_given)[kept_branches], sources(whole)[kept_buses]
    _, roots = graph.rooted_islands(branches.from_bus[usable], branches.to_bus[usable], fed)
    anchors = among(given.anchors, whole.buses.id)[kept_buses]
    if fed.sum() > len(roots) and not given.radial:
        anchors |= fed
    vm_min, vm_max = vm_min.clip(0, VOLTAGE_CEILING), vm_max.clip(0, VOLTAGE_CEILING)
    narrow = np.maximum(vm_min, whole.buses.vm_min), np.minimum(vm_max, whole.buses.vm_max)
    held = responders.always_held & (narrow[0] <= narrow[1])
    buses = attrs.evolve(
        whole.buses, load=load, vm_min=np.where(held, narrow[0], vm_min), vm_max=np.where(held, narrow[1], vm_max)
    ).rows(kept_buses)
    buses = attrs.evolve(buses, va_fixed=np.where(np.isin(np.arange(len(buses)), roots), buses.va_start, np.nan))
    own = responders.rows(kept_buses)
    at = np.union1d(np.flatnonzero(own.q_min < own.q_max), roots)
    none = np.zeros(len(at))
    idle = {old.id[row]: tuple(left[row] * whole.idle[:, row]) for row in outage.branches if old.id[row] in given.idle}
    return attrs.evolve(
        whole,
        buses=buses,
        branches=branches,
        generators=Generators(
            id=labels(buses.id[at]),
            bus=at,
            p_min=none,
            p_max=none,
            q_min=own.q_min[at],
            q_max=own.q_max[at],
            sign=none + 1,
        ),
        listing=attrs.evolve(whole.listing, position=np.r_[place, -1][whole.listing.position]),
        costs=total_injection(len(at), whole.base_mva),
        couplings=Couplings.of([], len(at)),
        given=attrs.evolve(given, anchors=frozenset(buses.id[anchors]), idle={**given.idle, **idle}),
    )


def _status(state: Model, before: Model, branches: Array) -> cp.Variable | None:
    """Add z = z_before, and return z. A constant status is the state's topology as given, and gives None."""
    if not isinstance(before.z, cp.Variable):
        return None
    domain = before.domain(before.z)
    z = state.variable("z", len(branches), domain.lower[branches], domain.upper[branches])
    state.add("same topology", z == before.z[branches])
    return z


def _constraint_held_angles(state: Model, base: Grid, buses: Array, slack: Array) -> None:
    """Keep θ_i - θ_j as before, for two slacks that are sure to stay in one island."""
    if not (hasattr(state, "va") and hasattr(base.model, "va")) or slack.sum() < 2:
        return
    branches = state.network.branches
    sure = (
        state.declared.grids[-1].lower >= 1 if base.formulation.kind == "relaxation" else state.network.closed_as_given
    )
    island, roots = graph.rooted_islands(branches.from_bus[sure], branches.to_bus[sure], slack)
    further, turned = np.setdiff1d(np.flatnonzero(slack), roots), state.va - base.model.va[buses]
    state.add("held angles", turned[further] == turned[roots[island[further]]])


def _violation(state: Model, ratings: Array, vm_min: Array, vm_max: Array, reactive: bool) -> cp.Expression:
    """Return an expression that is at most the MVA beyond the ratings and the voltage limits.

    |S| ≤ rating + s. For a limit on current, |S| ≤ rating (1 + w) / 2 + V s, where V is the ceiling of the voltage and
    (1 + w) / 2 ≥ √w. For a voltage, w ≥ (vm_min - s)² ≥ vm_min² - 2 vm_min s, and w ≤ (vm_max + s)² ≤ vm_max² +
    (vm_max + V) s. An overload counts as its share of the branch's lower rating, so s is scaled up at the other end.
    """
    network, branches = state.network, state.network.branches
    rated, ceiling = np.flatnonzero(np.isfinite(ratings).any(axis=0)), network.buses.vm_max
    reach = (abs(branches.y_ff) + abs(branches.y_ft) + abs(branches.y_tf) + abs(branches.y_tt)) * VOLTAGE_CEILING**2
    overload = state.variable("overload", len(rated), 0, reach[rated] * (1 if reactive else np.pi))
    for end, bus, rating in zip(("from", "to"), (branches.from_bus, branches.to_bus), ratings, strict=True):
        if len(own := np.flatnonzero(np.isfinite(rating[rated]))):
            at = rated[own]
            current = 1.0 * (branches.limits_current[at] & reactive)
            allowed = cp.multiply(rating[at], 1 + cp.multiply(current / 2, state.w[bus[at]] - 1))
            stretch = rating[at] / np.maximum(ratings[:, at].min(axis=0), 1e-12)
            allowed += cp.multiply(stretch * np.where(current, ceiling[bus[at]], 1), overload[own])
            flows = [getattr(state, f"{part}_{end}")[at] for part in "pq"[: 1 + reactive]]
            limit = (
                [cp.SOC(allowed, cp.vstack(flows), axis=0)] if reactive else [flows[0] <= allowed, -flows[0] <= allowed]
            )
            state.add("overloads", *limit)
    total = network.base_mva * cp.sum(overload) if len(rated) else cp.Constant(0.0)
    if not reactive:
        return total
    low, high = vm_min.clip(min=0), np.minimum(vm_max, ceiling)
    outside = state.variable("voltage violation", len(low), 0, VOLTAGE_CEILING)
    state.add(
        "voltage violations",
        state.w >= low**2 - cp.multiply(2 * low, outside),
        state.w <= high**2 + cp.multiply(high + ceiling, outside),
    )
    return total + MVA_PER_UNIT * cp.sum(outside)
