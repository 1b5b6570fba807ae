"""The hooks that every formulation has, and the constraints that all of them share."""

from typing import Any, ClassVar, Literal

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError, MissingHook
from powerforms.formulations import cost
from powerforms.formulations.switches import flows_with_switches
from powerforms.model.grids import writing
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.point import Point

ACTIVE_BALANCE, REACTIVE_BALANCE = "active balance", "reactive balance"


@attrs.frozen(slots=False, kw_only=True)
class Formulation:
    """How power flow is written. An instance holds settings only; what a build creates lives on the model.

    Every hook that takes `z` gets the status of the branches: ones for OPF, a variable for OTS.
    """

    kind: ClassVar[Literal["exact", "relaxation", "approximation"]]
    has_reactive_power: ClassVar[bool] = True

    def add_power_flow(self, model: Model, z: Any = None, p_extra: Any = 0.0, q_extra: Any = 0.0) -> None:
        """Write the grid's physics and limits: all that a problem needs to call, besides `cost`.

        `z` is the status: a variable of the model, an expression in such, or None for all closed. `p_extra` and
        `q_extra` are injected at the buses.
        """
        model.p_extra, model.q_extra = p_extra, q_extra
        with writing(model, self, z):
            self.variable_generation(model)
            self.variable_voltage(model, model.z)
            self._require(model, "variable_voltage", "w")
            self.variable_flow(model, model.z)
            self._require(model, "variable_flow", "p_from", "p_to", *["q_from", "q_to"] * self.has_reactive_power)
            totals = flows_with_switches(model, self.kind, self.has_reactive_power)
            own = {name: getattr(model, name) for name in totals}  # zero while open, as the other hooks expect
            vars(model).update(totals)
            self.constraint_power_balance(model)
            vars(model).update(own)
            self.constraint_thermal_limits(model, model.z)
            self.constraint_angle_limits(model, model.z)
            self.constraint_voltage(model, model.z)
            self.constraint_connected(model, model.z)
            vars(model).update(totals)

    def _require(self, model: Model, hook: str, *names: str) -> None:
        """Only where our own power balance is about to read them."""
        ours = type(self).constraint_power_balance is Formulation.constraint_power_balance
        if ours and (missing := [name for name in names if not hasattr(model, name)]):
            raise MissingHook(self, f"{hook} so that it sets model.{missing[0]}")

    def variable_generation(self, model: Model) -> None:
        """Set `pg` and `qg` within their limits, with lower ≤ C [pg, qg] ≤ upper for the network's couplings."""
        generators, couplings = model.network.generators, model.network.couplings
        model.pg = model.variable("pg", len(generators), generators.p_min, generators.p_max)
        rows = np.ones(len(couplings), bool)
        if self.has_reactive_power:
            model.qg = model.variable("qg", len(generators), generators.q_min, generators.q_max)
        else:
            rows = abs(couplings.matrix[:, len(generators) :]).sum(axis=1) == 0
        if rows.any():
            injections = cost.injections(model)
            value = couplings.matrix[:, : injections.size] @ injections
            equal = rows & (couplings.lower == couplings.upper)
            below, above = (rows & ~equal & np.isfinite(side) for side in (couplings.lower, couplings.upper))
            model.add(
                "dispatch couplings",
                value[equal] == couplings.lower[equal],
                value[below] >= couplings.lower[below],
                value[above] <= couplings.upper[above],
            )

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Set `w`, and whatever else stands for the voltages."""
        raise MissingHook(self, "the hook variable_voltage(model, z)")

    def variable_flow(self, model: Model, z: cp.Expression) -> None:
        """Set `p_from`, `q_from`, `p_to` and `q_to`, tied to the voltages."""
        raise MissingHook(self, "the hook variable_flow(model, z)")

    def constraint_power_balance(self, model: Model) -> None:
        """load + conj(shunt) w + Σ flows out = Σ generation + extra, at each bus. Hijazi et al., (46) and (47)."""
        network, buses = model.network, model.network.buses
        at_from, at_to, at_generator = (
            selection(index, len(buses)).T
            for index in (network.branches.from_bus, network.branches.to_bus, network.generators.bus)
        )
        drawn = buses.load.real + cp.multiply(buses.shunt.real, model.w) + at_from @ model.p_from + at_to @ model.p_to
        model.add(ACTIVE_BALANCE, drawn - at_generator @ model.pg - model.p_extra == 0)
        if self.has_reactive_power:
            drawn = buses.load.imag - cp.multiply(buses.shunt.imag, model.w)
            drawn += at_from @ model.q_from + at_to @ model.q_to
            model.add(REACTIVE_BALANCE, drawn - at_generator @ model.qg - model.q_extra == 0)

    def constraint_thermal_limits(self, model: Model, z: cp.Expression) -> None:
        """Hold apparent power, or current, within the rating at both ends."""
        raise MissingHook(self, "the hook constraint_thermal_limits(model, z)")

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Hold the angle across each closed branch within its limits."""
        raise MissingHook(self, "the hook constraint_angle_limits(model, z)")

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Tie the voltage variables to each other. This is the place for a new valid inequality."""

    def constraint_connected(self, model: Model, z: cp.Expression) -> None:
        """Keep each island whole: one of its buses sends a unit to every other one, with |flow| ≤ (n - 1) z.

        Buses that unswitchable branches join count as one, and so do the anchors.
        """
        if self.kind == "exact":  # the search visits connected grids only, and the AC check confirms it
            return
        branches, buses, free = model.network.branches, len(model.network.buses), model.switchable
        ties = model.network.ties
        count, part = graph.islands(
            buses, np.r_[branches.from_bus[~free], ties[0]], np.r_[branches.to_bus[~free], ties[1]]
        )
        at = np.flatnonzero(part[branches.from_bus] != part[branches.to_bus])
        if not len(at):
            return
        tail, head = part[branches.from_bus[at]], part[branches.to_bus[at]]
        _, island = graph.islands(count, tail, head)
        others = np.setdiff1d(np.arange(count), np.unique(island, return_index=True)[1])
        flow = model.variable("connection flow", len(at))
        arriving = (selection(head, count) - selection(tail, count)).T @ flow
        model.add("connectivity", arriving[others] == 1 / len(others), flow <= z[at], flow >= -z[at])

    def cost(self, model: Model) -> cp.Expression:
        """The cost of the dispatch, per hour. Its variables are made once, however often it is asked for."""
        costs = model.network.costs
        known = model.cache.setdefault("dispatch cost", [])
        if not known or known[0] is not costs:
            # An exact formulation's own cost hook also prices the relaxations that bound it.
            kind = model.declared.formulation.kind if model.declared.grids else self.kind
            known[:] = costs, cost.smooth_cost(model) if kind == "exact" else cost.conic_cost(model)
        return known[1]

    def separate(self, model: Model) -> bool:
        """Add valid constraints that the variables' present values violate. Return whether there were any."""
        return False

    def lift(self, model: Model, point: Point) -> list[tuple[cp.Expression, Array]]:
        """Expressions with the values that they take at a true AC point, for `check_formulation`.

        Variables that no entry fixes may take any value, so a subclass need not list its own.
        """
        flow_from, flow_to = point.flows(model.network)
        known = {
            "pg": point.generation.real,
            "qg": point.generation.imag,
            "vm": point.vm,
            "va": point.va,
            "w": point.vm**2,
            "p_from": flow_from.real,
            "q_from": flow_from.imag,
            "p_to": flow_to.real,
            "q_to": flow_to.imag,
        }
        sent = flow_from[model.network.branches.ideal]
        switches = [
            (model.variables.get(f"switch {name}"), part) for name, part in (("p", sent.real), ("q", sent.imag))
        ]
        found = [(getattr(model, name, None), value) for name, value in known.items()]
        return [(item, value) for item, value in found + switches if item is not None]


def as_formulation(value: Formulation | type[Formulation]) -> Formulation:
    if isinstance(value, type) and issubclass(value, Formulation):
        value = value()
    if not isinstance(value, Formulation):
        raise InputError(f"a formulation is an object such as powerforms.SOC(), not {value!r}")
    if getattr(value, "kind", None) not in ("exact", "relaxation", "approximation"):
        raise MissingHook(value, 'kind as "exact", "relaxation" or "approximation"')
    return value


def separates(formulation: Formulation) -> bool:
    """Whether its `separate` can add anything."""
    return type(formulation).separate is not Formulation.separate


def branch_flows(
    model: Model, w_from: cp.Expression, w_to: cp.Expression, real: cp.Expression, imag: cp.Expression
) -> list[cp.Expression]:
    """p_from, q_from, p_to and q_to from S_from = conj(y_ff) w_from + conj(y_ft) W and its mirror image.

    W = real + j imag stands for V_from conj(V_to). Hijazi et al., (42) to (45), for any 2×2 admittance.
    """
    branches = model.network.branches
    flows = []
    for own, other, w, sign in ((branches.y_ff, branches.y_ft, w_from, 1), (branches.y_tt, branches.y_tf, w_to, -1)):
        flows += [
            cp.multiply(own.real, w) + cp.multiply(other.real, real) + cp.multiply(sign * other.imag, imag),
            cp.multiply(-own.imag, w) - cp.multiply(other.imag, real) + cp.multiply(sign * other.real, imag),
        ]
    return flows


def branch_ends(model: Model) -> list[tuple[cp.Expression, cp.Expression, Array, Array]]:
    """(p, q, bus, rating) for the from ends, then for the to ends."""
    branches = model.network.branches
    return [
        (model.p_from, model.q_from, branches.from_bus, branches.rating_from),
        (model.p_to, model.q_to, branches.to_bus, branches.rating_to),
    ]


def add_thermal_limit(model: Model, limit: cp.Constraint, dual_factor: Any) -> None:
    """Add a limit that is scaled or squared to suit the solver.

    Its dual times `dual_factor`, an array or an expression, is the shadow price of the rating, which a result reports.
    """
    model.add("thermal limits", limit)
    model.declared.dual_factors[limit.id] = dual_factor


def variable_angles(model: Model, reach: float = np.inf) -> cp.Variable:
    """Bus angles, fixed at the references and within `reach` of them elsewhere."""
    buses = model.network.buses
    fixed = ~np.isnan(buses.va_fixed)
    reach += abs(buses.va_fixed[fixed]).max()
    lower, upper = (np.where(fixed, buses.va_fixed, sign * reach) for sign in (-1, 1))
    return model.variable("va", len(buses), lower, upper, start=buses.va_start)
