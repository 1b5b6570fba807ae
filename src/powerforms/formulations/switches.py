"""What no formulation's branch equations cover: switches between buses, and lines that are open at one end.

Both are written on `w` and the status alone, so they serve every formulation, a user's included.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.on_off import between, rotated_cone, switched
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.assemble import VOLTAGE_CEILING
from powerforms.solvers.compilers.linear_rules import value_range

_HUGE = 1e4  # per unit: a larger limit would spoil the scaling of a convex model, and leaving it out only relaxes


def flows_with_switches(model: Model, kind: str, reactive: bool) -> dict[str, cp.Expression]:
    """Add the flows through switches and the charging of open lines, and return the flows that change, by name."""
    branches, flows = model.network.branches, dict[str, cp.Expression]()

    def add(name: str, at: Array, part: cp.Expression) -> None:
        flows[name] = flows.get(name, getattr(model, name)) + selection(at, len(branches)).T @ part

    if len(at := np.flatnonzero(branches.ideal)):
        for name, power in zip("pq", _through(model, at, kind, reactive), strict=False):
            add(f"{name}_from", at, power)
            add(f"{name}_to", at, -power)
    for end, idle, (bus, rating) in zip(("from", "to"), model.network.idle, branches.ends(), strict=True):
        if reactive and len(at := np.flatnonzero(model.switchable & (idle != 0))):
            w = _while_open(model, f"charging w_{end}", at, bus[at], kind)
            add(f"p_{end}", at, cp.multiply(idle[at].real, w))
            add(f"q_{end}", at, cp.multiply(-idle[at].imag, w))
            _limit_charging(model, at, w, rating[at] / abs(idle[at]), bus[at])
    return flows


def _limit_charging(model: Model, at: Array, w: cp.Expression, room: Array, bus: Array) -> None:
    """Add (1 - z) w ≤ (1 - z) room, where room = rating / |y| and is squared if the rating limits current.

    That is the rating of a line that is open at its other end, and so draws |S| = |y| w and |I| = |y| √w.
    """
    ceiling = np.where(model.network.branches.limits_current[at], room**2, room)
    binds = np.flatnonzero(ceiling < model.network.buses.vm_max[bus] ** 2)
    model.add("charging limits", w[binds] <= cp.multiply(ceiling[binds], 1 - model.z[at[binds]]))


def _while_open(model: Model, name: str, at: Array, bus: Array, kind: str) -> cp.Expression:
    """Return an expression for (1 - z) w, the squared voltage at these buses while the branches are open."""
    if kind == "exact":
        return cp.multiply(1 - model.z[at], model.w[bus])
    limits = _squared_range(model, bus, kind)
    return model.w[bus] - switched(model, name, model.w[bus], model.z[at], model.switchable[at], limits, limits)


def _squared_range(model: Model, bus: Array, kind: str) -> tuple[Array, Array]:
    """Return the limits of w at these buses, allowing for an approximation that uses the tangent w = 2 vm - 1."""
    low, high = model.network.buses.vm_min[bus], model.network.buses.vm_max[bus]
    return 2 * low - 1 if kind == "approximation" else low**2, high**2


def _through(model: Model, at: Array, kind: str, reactive: bool) -> list[cp.Expression]:
    """Add the constraints of the ideal switches, and return the variables for the power through them.

    A closed switch has w_i = w_j, θ_i = θ_j and |S| ≤ rating. An open one has S = 0.


    An exact model gets z (w_i - w_j) + (1 - z) q = 0, and the same in θ and p. A convex one gets |S| ≤ z rating and
    |w_i - w_j| ≤ (1 - z) M, and has the angle from the switch's angle limits.
    """
    branches, z = model.network.branches.rows(at), model.z[at]
    i, j, rating = branches.from_bus, branches.to_bus, np.minimum(branches.rating_from, branches.rating_to)
    powers = [model.variable(f"switch {name}", len(at)) for name in "pq"[: 1 + reactive]]
    current = 1.0 * branches.limits_current
    allowed = cp.multiply(current, model.w[i]) + 1 - current

    def limit(most: Array, where: Array, allowed: cp.Expression) -> None:
        """Add p² + q² ≤ most² z allowed for the selected switches."""
        if not len(rows := np.flatnonzero(where)):
            return
        size = np.maximum(most[rows], 1e-9)
        scaled = [cp.multiply(1 / size, power[rows]) for power in powers]
        if kind == "exact":
            model.add("switches", cp.multiply(size, cp.square(scaled[0]) + cp.square(scaled[1]) - allowed[rows]) <= 0)
        elif reactive:
            model.add("switches", rotated_cone(z[rows], allowed[rows], *scaled))
        else:
            model.add("switches", *between(powers[0][rows], (-size, size), z[rows]))

    limit(rating, rating < _HUGE, allowed)
    if kind == "exact":
        angle = cp.multiply(z, model.va[i] - model.va[j]) if hasattr(model, "va") else 0
        model.add(
            "switches",
            angle + cp.multiply(1 - z, powers[0]) == 0,
            cp.multiply(z, model.w[i] - model.w[j]) + cp.multiply(1 - z, powers[1]) == 0,
        )
        limit(rating, np.isfinite(rating) & (rating >= _HUGE) & (rating < _capacity(model)[at]), allowed)
        return powers

    most = _capacity(model)[at]
    if kind == "approximation":  # it proves nothing, and its open switches must carry nothing
        most = np.where(model.switchable[at], np.minimum(most, _HUGE), most)
    limit(most, (most < rating) & (most <= _HUGE), cp.Constant(np.ones(len(at))))
    left_open = np.flatnonzero((np.minimum(most, rating) >= _HUGE) & (model.declared.grids[-1].upper[at] <= 0))
    model.add("switches", *(power[left_open] == 0 for power in powers))
    if reactive:
        near, far = _squared_range(model, i, kind), _squared_range(model, j, kind)
        apart = np.minimum(near[0] - far[1], 0), np.maximum(near[1] - far[0], 0)
        model.add("switches", *between(model.w[i] - model.w[j], apart, 1 - z))
        if hasattr(model, "branch_products"):
            own = model.branch_products
            model.add("switches", own.real[at] == own.w_from[at], own.w_to[at] == own.w_from[at])
    return powers


def _capacity(model: Model) -> Array:
    """Return, for each branch, a bound on the flow that any switch needs to carry in the group of its from bus.

    A group is a set of buses that switches join.

    The powers that enter a group add up to zero. So unless some circulates, no switch carries more than enters at
    all its buses but any one. This is infinite where two of them have injections without a limit.
    """
    network = model.network
    buses, branches, generators = network.buses, network.branches, network.generators
    vm = max(VOLTAGE_CEILING, buses.vm_max.max())
    reach = abs(buses.load) + abs(buses.shunt) * vm**2 + _most(model, model.p_extra) + _most(model, model.q_extra)
    ends = abs(branches.y_ff) + abs(branches.y_ft), abs(branches.y_tt) + abs(branches.y_tf)
    for (bus, rating), admittance, idle in zip(branches.ends(), ends, network.idle, strict=True):
        reach += np.bincount(bus, np.minimum(rating, np.maximum(admittance, abs(idle)) * vm) * vm, len(buses))
    limits = abs(np.array([[generators.p_min, generators.p_max], [generators.q_min, generators.q_max]])).max(axis=1)
    reach += np.bincount(generators.bus, limits.sum(axis=0), len(buses))
    count, group = graph.islands(len(buses), branches.from_bus[branches.ideal], branches.to_bus[branches.ideal])
    order = np.lexsort((reach, group))
    reach[order[np.cumsum(np.bincount(group)) - 1]] = 0  # the largest of each group
    return 1.5 * np.bincount(group, reach, count)[group][branches.from_bus] + 1  # P and Q may peak together: √2


def _most(model: Model, extra: Any) -> Array:
    """Return the largest magnitude that the problem's own injection can have at each bus, by its bounds and rows."""
    if not isinstance(extra, cp.Expression):
        return abs(np.asarray(extra))
    if not extra.is_affine():
        return np.array(np.inf)
    model.meet([extra])
    with np.errstate(invalid="ignore"):
        limits = abs(np.array(value_range(model, extra, model.declared.own_constraints)[:2]))
    return np.where(np.isnan(limits), np.inf, limits).max(axis=0)
