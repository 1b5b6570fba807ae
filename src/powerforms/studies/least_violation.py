"""Find the AC operating point that violates the limits least, by making every limit soft."""

from collections.abc import Sequence
from typing import Any

import attrs
import cvxpy as cp
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.base import branch_ends
from powerforms.levers.injections import PlacedInjections
from powerforms.limits.base import POWER_UNITS
from powerforms.limits.constraints import envelope
from powerforms.limits.flows import flows_of_model
from powerforms.limits.posed import PosedLimit
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.problems.base import Problem
from powerforms.results.solution import table
from powerforms.runtime.clock import Clock

# The penalty for exceeding a limit by 1 pu, 1 radian, the whole rating, or a typical load. Load is shed last.
_PENALTIES = {"voltage": 10.0, "angle": 10.0, "rating": 1.0, "dispatch": 1.0, "load": 100.0}
_SMALLEST_REPORTED = 2e-6


@attrs.frozen(eq=False)
class Excess:
    """A vector of slack variables that relaxes the limits of one kind from `value` to `value + sign * variable`."""

    element: str
    limit: str
    ids: Array
    value: Array
    sign: int
    unit: str
    scale: Array  # from per unit to `unit`
    variable: cp.Variable


@attrs.frozen(slots=False, eq=False)
class LeastViolation(Problem):
    """The AC-OPF with soft limits. It minimises the weighted sum of the violations, so few of them are nonzero."""

    free_reactive: bool = False  # whether any bus may inject or absorb reactive power, as with enough compensators
    own_limits: Sequence[PosedLimit] = ()  # the user-defined limits of the diagnosed problem
    kept_branches: Array | None = None  # the positions that this network's branches have in the one of those limits
    levers: Sequence[PlacedInjections] = ()  # the levers of the diagnosed problem, each free within its range

    def posed_network(self) -> Network:
        """Return the network with its hard limits removed or widened, so that only the soft ones bind."""
        network = self.network
        buses, generators, branches = network.buses, network.generators, network.branches
        free, unrated = np.full(len(generators), np.inf), np.full(len(branches), np.inf)
        return attrs.evolve(
            network,
            buses=attrs.evolve(buses, vm_min=np.minimum(buses.vm_min, 0.5), vm_max=np.maximum(buses.vm_max, 1.5)),
            generators=attrs.evolve(generators, p_min=-free, p_max=free, q_min=-free, q_max=free),
            branches=attrs.evolve(
                branches,
                rating_from=unrated,
                rating_to=unrated,
                angle_min=np.minimum(branches.angle_min, branches.shift - np.pi / 2),
                angle_max=np.maximum(branches.angle_max, branches.shift + np.pi / 2),
            ),
        )

    def define(self, model: Model) -> None:
        """Add the power flow, a slack variable for each finite limit and each load, and the sum of their penalties."""
        network, base = self.network, self.network.base_mva
        buses, generators, branches = network.buses, network.generators, network.branches
        excesses = model.cache["excesses"] = []
        terms = []
        typical = abs(buses.load).sum() / max(np.count_nonzero(buses.load), 1) or 1.0

        def excess(kind: str, element: str, limit: str, ids: Array, value: Array, sign: int, unit: str) -> Any:
            """Add penalised slack variables for the finite limits. Return the relaxed limits and their positions."""
            at = np.flatnonzero(np.isfinite(value))
            variable = model.variable(f"excess {len(excesses)}", len(at), lower=0)
            scale = np.full(len(at), {"pu": 1.0, "degrees": 180 / np.pi}.get(unit, base))
            excesses.append(Excess(element, limit, ids[at], value[at], sign, unit, scale, variable))
            size = {"rating": np.minimum(value[at], 10 * typical), "dispatch": typical, "load": typical}.get(kind, 1.0)
            terms.append(np.broadcast_to(_PENALTIES[kind] / size, len(at)) @ variable)
            return value[at] + sign * variable, at

        shed = []
        for name, load_, unit in (("active", buses.load.real, "MW"), ("reactive", buses.load.imag, "Mvar")):
            less, more = (excess("load", "bus", f"{name} load", buses.id, load_, sign, unit)[0] for sign in (-1, 1))
            shed.append(2 * load_ - less - more)
        if self.free_reactive:
            shed[1] += model.variable("free reactive power", len(buses))
        for lever in self.levers:
            change = model.variable(f"lever {lever.name}", len(lever.lower), lever.lower, lever.upper)
            shed = [shed[0] + lever.effect.real @ change, shed[1] + lever.effect.imag @ change]
        self.formulation.add_power_flow(model, None, *shed)

        angle = model.va[branches.from_bus] - model.va[branches.to_bus]
        for kind, element, name, ids, value, low, high, unit in (
            ("voltage", "bus", "voltage", buses.id, model.vm, buses.vm_min, buses.vm_max, "pu"),
            ("angle", "branch", "angle", branches.id, angle, branches.angle_min, branches.angle_max, "degrees"),
            (
                "dispatch",
                "generator",
                "active injection",
                generators.id,
                model.pg,
                generators.p_min,
                generators.p_max,
                "MW",
            ),
            (
                "dispatch",
                "generator",
                "reactive injection",
                generators.id,
                model.qg,
                generators.q_min,
                generators.q_max,
                "Mvar",
            ),
        ):
            for side, limits, sign in (("least", low, -1), ("greatest", high, 1)):
                moved, at = excess(kind, element, f"{side} {name}", ids, limits, sign, unit)
                model.add("moved limits", sign * value[at] <= sign * moved)
        weakest = np.minimum(branches.rating_from, branches.rating_to)
        moved, rated = excess("rating", "branch", "rating", branches.id, weakest, 1, "MVA")
        moved = selection(rated, len(branches)).T @ moved
        for (p, q, bus, _), rating in zip(branch_ends(model), (branches.rating_from, branches.rating_to), strict=True):
            at = np.flatnonzero(np.isfinite(rating))
            current = 1.0 * branches.limits_current[at]
            own = cp.multiply(rating[at] / weakest[at], moved[at])
            allowed = cp.multiply(cp.square(own), cp.multiply(current, model.w[bus[at]]) + 1 - current)
            model.add("moved limits", cp.multiply(1 / rating[at], cp.square(p[at]) + cp.square(q[at]) - allowed) <= 0)
        for posed in self.own_limits:
            least, most = envelope(posed, model, flows_of_model(posed.network, model, True, self.kept_branches))
            kind = "dispatch" if posed.limit.unit in POWER_UNITS else "voltage"
            for side, sign, limits, value in zip(("lower", "upper"), (-1, 1), posed.intact, (most, least), strict=True):
                if value is None:  # a limit need not state a side that it does not use
                    continue
                name = f"{side} side of {posed.name}"
                moved, at = excess(kind, "limit", name, posed.ids, limits, sign, posed.limit.unit)
                excesses[-1] = attrs.evolve(excesses[-1], scale=posed.base[at])
                model.add("moved limits", sign * value[at] <= sign * moved)
        model.minimize(100 * sum(terms))


def least_violations(problem: LeastViolation, clock: Clock) -> pd.DataFrame:
    """Return a table of limits whose relaxation admits an AC operating point with every branch closed.

    The largest violations come first. The table is empty if no such point was found.
    """
    model = problem.build()
    if not problem.solve(model=model, time_limit=clock.left).ac_feasible:
        return table("violations")
    rows = [
        (
            moved,
            item.ids[at],
            item.element,
            item.limit,
            item.scale[at] * item.value[at],
            item.scale[at] * (item.value[at] + item.sign * moved),
            item.unit,
        )
        for item in model.cache["excesses"]
        for at, moved in enumerate(item.variable.value)
        if moved > _SMALLEST_REPORTED
    ]
    rows.sort(key=lambda row: -row[0])
    _, ids, *columns = zip(*rows, strict=True) if rows else [()] * 7
    found = table("violations", ids, columns)
    # Where a device holds the voltage of a bus, the row names that device's setpoint as the limit.
    held = problem.network.given.holders
    named = [label in held and limit.endswith("voltage") for label, limit in zip(ids, found.limit, strict=True)]
    return found.assign(
        limit=[held[label] if pinned else limit for label, limit, pinned in zip(ids, found.limit, named, strict=True)]
    )
