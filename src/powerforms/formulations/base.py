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
    """The base class of all models of power flow, whether exact, relaxed or approximate.

    A subclass sets `kind` and overrides hooks, which `add_power_flow` calls in order. An instance holds settings only.
    Whatever a build creates is stored on the model, as an attribute or in `model.cache`.

    Every hook that takes `z` receives the status of the branches: ones for OPF, and a variable for OTS. All quantities
    are in per unit and radians.

    Attributes
    ----------
    kind : {"exact", "relaxation", "approximation"}
        How the model relates to the AC equations. Only the optimum of a relaxation is reported as a bound.
    has_reactive_power : bool
        Whether the model has `qg`, `q_from`, `q_to` and a reactive power balance.

    Examples
    --------
    >>> import powerforms as pf
    >>> class WithVoltageFloor(pf.SOC):
    ...     def constraint_voltage(self, model, z):
    ...         super().constraint_voltage(model, z)
    ...         model.add("voltage floor", model.w >= 1.0)
    >>> isinstance(WithVoltageFloor(), pf.Formulation), WithVoltageFloor.kind
    (True, 'relaxation')
    """

    kind: ClassVar[Literal["exact", "relaxation", "approximation"]]
    has_reactive_power: ClassVar[bool] = True

    def add_power_flow(self, model: Model, z: Any = None, p_extra: Any = 0.0, q_extra: Any = 0.0) -> None:
        """Add the power flow equations and the limits of the grid to a model.

        A problem needs to call only this method and `cost`.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression or array_like, optional
            The status of each branch: a variable of the model, an expression in such variables, or constants. By
            default all branches are closed.
        p_extra, q_extra : cvxpy.Expression or array_like, default 0
            Further active and reactive power that is injected at each bus, in per unit.

        Examples
        --------
        >>> import powerforms as pf
        >>> class Dispatch(pf.Problem):
        ...     def define(self, model):
        ...         self.formulation.add_power_flow(model)
        ...         model.minimize(self.formulation.cost(model))
        >>> round(Dispatch("pglib_opf_case5_pjm", pf.DC()).solve().objective)
        17480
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
        """Raise `MissingHook` if a hook has not set an attribute that the built-in power balance will read."""
        ours = type(self).constraint_power_balance is Formulation.constraint_power_balance
        if ours and (missing := [name for name in names if not hasattr(model, name)]):
            raise MissingHook(self, f"{hook} so that it sets model.{missing[0]}")

    def variable_generation(self, model: Model) -> None:
        """Create `model.pg` and `model.qg` within their limits.

        The network's couplings are added as lower ≤ C [pg, qg] ≤ upper.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithReserve(pf.DC):
        ...     def variable_generation(self, model):
        ...         super().variable_generation(model)
        ...         model.add("reserve", model.pg <= 0.9 * model.network.generators.p_max)
        >>> pf.OPF("pglib_opf_case5_pjm", WithReserve()).build().pg.shape
        (5,)
        """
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
        """Set `model.w`, the squared voltage magnitudes, and any other voltage variables.

        Every formulation must implement this hook.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression
            The status of each branch: 1 if it is closed, and 0 if it is open.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithMagnitudes(pf.SOC):
        ...     def variable_voltage(self, model, z):
        ...         super().variable_voltage(model, z)
        ...         buses = model.network.buses
        ...         model.vm = model.variable("vm", len(buses), buses.vm_min, buses.vm_max)
        >>> pf.OPF("pglib_opf_case5_pjm", WithMagnitudes()).build().vm.shape
        (5,)
        """
        raise MissingHook(self, "the hook variable_voltage(model, z)")

    def variable_flow(self, model: Model, z: cp.Expression) -> None:
        """Set `model.p_from`, `q_from`, `p_to` and `q_to`, and tie them to the voltages.

        Every formulation must implement this hook. Each flow is the power that enters the branch at that end, and must
        be zero while the branch is open.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression
            The status of each branch: 1 if it is closed, and 0 if it is open.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithLosses(pf.SOC):
        ...     def variable_flow(self, model, z):
        ...         super().variable_flow(model, z)
        ...         model.losses = model.p_from + model.p_to
        >>> pf.OPF("pglib_opf_case5_pjm", WithLosses()).build().losses.shape
        (6,)
        """
        raise MissingHook(self, "the hook variable_flow(model, z)")

    def constraint_power_balance(self, model: Model) -> None:
        """Add load + conj(shunt) w + Σ flows out = Σ generation + extra at each bus.

        The source is Hijazi et al., (46) and (47).

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithAuxiliaryLoad(pf.DC):
        ...     def constraint_power_balance(self, model):
        ...         model.p_extra = model.p_extra - 0.01  # 1 MW at each bus
        ...         super().constraint_power_balance(model)
        >>> pf.OPF("pglib_opf_case5_pjm", WithAuxiliaryLoad()).solve().objective > 17480
        True
        """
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
        """Add |S| ≤ rating at both ends of each branch, or |I| ≤ rating where the rating limits current.

        Every formulation must implement this hook.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression
            The status of each branch: 1 if it is closed, and 0 if it is open.

        Examples
        --------
        >>> import powerforms as pf
        >>> class Unrated(pf.DC):
        ...     def constraint_thermal_limits(self, model, z):
        ...         pass
        >>> round(pf.OPF("pglib_opf_case5_pjm", Unrated()).solve().objective)
        14810
        """
        raise MissingHook(self, "the hook constraint_thermal_limits(model, z)")

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Add angle_min ≤ θ_from - θ_to ≤ angle_max for each closed branch.

        Every formulation must implement this hook.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression
            The status of each branch: 1 if it is closed, and 0 if it is open.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithoutAngleLimits(pf.DC):
        ...     def constraint_angle_limits(self, model, z):
        ...         pass
        >>> round(pf.OPF("pglib_opf_case5_pjm", WithoutAngleLimits()).solve().objective)
        17480
        """
        raise MissingHook(self, "the hook constraint_angle_limits(model, z)")

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add the constraints that tie the voltage variables to each other.

        The base class adds none. Override this hook to add a new valid inequality.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression
            The status of each branch: 1 if it is closed, and 0 if it is open.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithPositiveCosine(pf.SOC):
        ...     def constraint_voltage(self, model, z):
        ...         super().constraint_voltage(model, z)
        ...         model.add("positive cosine", model.wr >= 0)  # valid for angle limits within ±90°
        >>> round(pf.OPF("pglib_opf_case5_pjm", WithPositiveCosine()).solve().objective, -1)
        15000.0
        """

    def constraint_connected(self, model: Model, z: cp.Expression) -> None:
        """Keep each island connected, by a single-commodity flow with |flow| ≤ (n - 1) z.

        One bus of the island sends a unit to every other one. Buses that unswitchable branches join count as one, and
        so do the anchors. An exact formulation adds nothing, because its search visits connected grids only.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression
            The status of each branch: 1 if it is closed, and 0 if it is open.

        Examples
        --------
        >>> import powerforms as pf
        >>> import cvxpy as cp
        >>> class WithEnoughBranches(pf.SOC):
        ...     def constraint_connected(self, model, z):
        ...         super().constraint_connected(model, z)
        ...         model.add("tree size", cp.sum(z) >= len(model.network.buses) - 1)  # for a grid of one island
        >>> pf.OTS("pglib_opf_case5_pjm", WithEnoughBranches()).build().z.shape
        (6,)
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
        """Return the cost of the dispatch per hour.

        Its auxiliary variables are created once, however often this method is called.

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.

        Returns
        -------
        cvxpy.Expression
            The scalar cost, in the currency of the network's cost curves.

        Examples
        --------
        >>> import powerforms as pf
        >>> class InThousands(pf.DC):
        ...     def cost(self, model):
        ...         return super().cost(model) / 1000
        >>> round(pf.OPF("pglib_opf_case5_pjm", InThousands()).solve().objective, 2)
        17.48
        """
        costs = model.network.costs
        known = model.cache.setdefault("dispatch cost", [])
        if not known or known[0] is not costs:
            # An exact formulation's own cost hook also prices the relaxations that bound it.
            kind = model.declared.formulation.kind if model.declared.grids else self.kind
            known[:] = costs, cost.smooth_cost(model) if kind == "exact" else cost.conic_cost(model)
        return known[1]

    def separate(self, model: Model) -> bool:
        """Add cutting planes: valid constraints that the current values of the variables violate.

        A convex model is solved again while this hook adds any. The base class adds none, and the hook is not called
        for an exact formulation.

        Parameters
        ----------
        model : Model
            The model, whose variables hold the latest solution.

        Returns
        -------
        bool
            Whether any constraint was added.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithLazyCosine(pf.SOC):
        ...     def separate(self, model):
        ...         violated = model.wr.value < -1e-6  # wr ≥ 0 is valid for angle limits within ±90°
        ...         if violated.any():
        ...             model.add("positive cosine", model.wr[violated] >= 0)
        ...         return bool(violated.any())
        >>> round(pf.OPF("pglib_opf_case5_pjm", WithLazyCosine()).solve().objective, -1)
        15000.0
        """
        return False

    def lift(self, model: Model, point: Point) -> list[tuple[cp.Expression, Array]]:
        """Return the model's expressions with the values that they take at an AC operating point.

        `check_formulation` fixes the expressions at these values. Variables that no entry fixes may take any value, so
        a subclass need not list its own.

        Parameters
        ----------
        model : Model
            The model that this formulation has built.
        point : Point
            A solution of the AC power flow, with the arrays `vm`, `va`, `voltage`, `generation` and `closed`.

        Returns
        -------
        list of (cvxpy.Expression, numpy.ndarray)
            Each expression and its value.

        Examples
        --------
        >>> import powerforms as pf
        >>> class WithMagnitudes(pf.SOC):
        ...     def variable_voltage(self, model, z):
        ...         super().variable_voltage(model, z)
        ...         model.magnitude = model.variable("magnitude", len(model.network.buses), 0, 2)
        ...
        ...     def lift(self, model, point):
        ...         return [*super().lift(model, point), (model.magnitude, point.vm)]
        >>> bool(pf.check_formulation(WithMagnitudes(), samples=1))
        True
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
    """Return a formulation from an instance or a class. Raise an error if it is neither, or has no valid `kind`."""
    if isinstance(value, type) and issubclass(value, Formulation):
        value = value()
    if not isinstance(value, Formulation):
        raise InputError(f"a formulation is an object such as powerforms.SOC(), not {value!r}")
    if getattr(value, "kind", None) not in ("exact", "relaxation", "approximation"):
        raise MissingHook(value, 'kind as "exact", "relaxation" or "approximation"')
    return value


def separates(formulation: Formulation) -> bool:
    """Return whether the formulation overrides `separate`, and so may add cutting planes."""
    return type(formulation).separate is not Formulation.separate


def branch_flows(
    model: Model, w_from: cp.Expression, w_to: cp.Expression, real: cp.Expression, imag: cp.Expression
) -> list[cp.Expression]:
    """Return p_from, q_from, p_to and q_to, from S_from = conj(y_ff) w_from + conj(y_ft) W and likewise for S_to.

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
    """Return (p, q, bus, rating) for the from ends and then for the to ends."""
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
    """Create and return the bus angles, fixed at the reference buses and within `reach` of those elsewhere."""
    buses = model.network.buses
    fixed = ~np.isnan(buses.va_fixed)
    reach += abs(buses.va_fixed[fixed]).max()
    lower, upper = (np.where(fixed, buses.va_fixed, sign * reach) for sign in (-1, 1))
    return model.variable("va", len(buses), lower, upper, start=buses.va_start)
