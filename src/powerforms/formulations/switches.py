"""What no formulation's branch equations cover: switches between buses, and lines that are open at one end.

Both are written on `w` and the status alone, so they serve every formulation, a user's included.
"""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.model import Model
from powerforms.formulations.on_off import between, rotated_cone, switched
from powerforms.network import graph
from powerforms.network.assemble import VOLTAGE_CEILING
from powerforms.network.data import Network


def flows_with_switches(model: Model, kind: str, reactive: bool) -> dict[str, cp.Expression]:
    """The branch flows that change, with these parts added."""
    branches, flows = model.network.branches, dict[str, cp.Expression]()

    def add(name: str, at: Array, part: cp.Expression) -> None:
        flows[name] = flows.get(name, getattr(model, name)) + selection(at, len(branches)).T @ part

    if len(at := np.flatnonzero(branches.ideal)):
        for name, power in zip("pq", _through(model, at, kind, reactive), strict=False):
            add(f"{name}_from", at, power)
            add(f"{name}_to", at, -power)
    for end, idle, (bus, _) in zip(("from", "to"), model.network.idle, branches.ends(), strict=True):
        if reactive and len(at := np.flatnonzero(model.switchable & (idle != 0))):
            w = _while_open(model, f"charging w_{end}", at, bus[at], kind)
            add(f"p_{end}", at, cp.multiply(idle[at].real, w))
            add(f"q_{end}", at, cp.multiply(-idle[at].imag, w))
    return flows


def _while_open(model: Model, name: str, at: Array, bus: Array, kind: str) -> cp.Expression:
    """(1 - z) w."""
    if kind == "exact":
        return cp.multiply(1 - model.z[at], model.w[bus])
    limits = _squared_range(model, bus, kind)
    return model.w[bus] - switched(model, name, model.w[bus], model.z[at], model.switchable[at], limits, limits)


def _squared_range(model: Model, bus: Array, kind: str) -> tuple[Array, Array]:
    """An approximation may have the tangent 2 vm - 1 for w."""
    low, high = model.network.buses.vm_min[bus], model.network.buses.vm_max[bus]
    return 2 * low - 1 if kind == "approximation" else low**2, high**2


def _through(model: Model, at: Array, kind: str, reactive: bool) -> list[cp.Expression]:
    """Closed, a switch has w_i = w_j, θ_i = θ_j and |S| ≤ rating. Open, it has S = 0.

    An exact model gets z (w_i - w_j) + (1 - z) q = 0, and the same in θ and p. A convex one gets |S| ≤ z rating and
    |w_i - w_j| ≤ (1 - z) M, and has the angle from the switch's angle limits.
    """
    branches, z = model.network.branches.rows(at), model.z[at]
    i, j, most = branches.from_bus, branches.to_bus, _capacity(model.network)[at]
    rating, current = (
        np.minimum(branches.rating_from, most),
        1.0 * (branches.limits_current & (branches.rating_from < most)),
    )
    powers = [model.variable(f"switch {name}", len(at)) for name in "pq"[: 1 + reactive]]
    scaled, allowed = (
        [cp.multiply(1 / rating, power) for power in powers],
        cp.multiply(current, model.w[i]) + 1 - current,
    )
    if kind == "exact":
        angle = cp.multiply(z, model.va[i] - model.va[j]) if hasattr(model, "va") else 0
        model.add(
            "switches",
            angle + cp.multiply(1 - z, powers[0]) == 0,
            cp.multiply(z, model.w[i] - model.w[j]) + cp.multiply(1 - z, powers[1]) == 0,
            cp.multiply(rating, cp.square(scaled[0]) + cp.square(scaled[1]) - allowed) <= 0,
        )
    elif not reactive:
        model.add("switches", *between(powers[0], (-rating, rating), z))
    else:
        near, far = _squared_range(model, i, kind), _squared_range(model, j, kind)
        apart = np.minimum(near[0] - far[1], 0), np.maximum(near[1] - far[0], 0)
        model.add("switches", rotated_cone(z, allowed, *scaled), *between(model.w[i] - model.w[j], apart, 1 - z))
        if hasattr(model, "branch_products"):
            own = model.branch_products
            model.add("switches", own.real[at] == own.w_from[at], own.w_to[at] == own.w_from[at])
    return powers


def _capacity(network: Network) -> Array:
    """Per branch: all the power that could meet at the buses which switches join with its from end."""
    buses, branches, generators = network.buses, network.branches, network.generators
    reach = abs(buses.load) + abs(buses.shunt) * VOLTAGE_CEILING**2
    for (bus, rating), admittance in zip(branches.ends(), (abs(branches.y_ff), abs(branches.y_tt)), strict=True):
        carried = np.minimum(rating, (admittance + abs(branches.y_ft)) * VOLTAGE_CEILING) * VOLTAGE_CEILING
        reach += np.bincount(bus, carried, len(buses))
    limits = np.nan_to_num([generators.p_min, generators.p_max, generators.q_min, generators.q_max], posinf=0, neginf=0)
    reach += np.bincount(generators.bus, np.minimum(2 * abs(limits).max(axis=0), reach.sum()), len(buses))
    _, group = graph.islands(len(buses), branches.from_bus[branches.ideal], branches.to_bus[branches.ideal])
    return np.bincount(group, reach)[group][branches.from_bus] + abs(buses.load).sum() + 1
