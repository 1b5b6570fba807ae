"""The values of a solved model, in a form that outlives it and travels between processes."""

from collections.abc import Mapping
from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.base import ACTIVE_BALANCE, REACTIVE_BALANCE
from powerforms.levers.injections import corrective_injections, injected_by
from powerforms.levers.tap_equations import MOVES
from powerforms.limits.constraints import limits_in
from powerforms.model.declarations import Grid
from powerforms.model.model import Model
from powerforms.network.point import TOLERANCE, Point, angles_from_flows
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.compilers.nonlinear import Nonlinear
from powerforms.solvers.program import Result


@attrs.frozen(eq=False, kw_only=True)
class GridValues:
    """The values of one power flow."""

    point: Point  # NaN where the formulation has no such quantity
    flows: Array  # [p_from, q_from, p_to, q_to]
    prices: Array  # [active, reactive], per bus and unit
    lever_cost: float = 0.0  # what the levers, and the steps of taps and shunts, add to the objective in this state


@attrs.frozen(eq=False, kw_only=True)
class Values:
    """The values of all variables and duals of a solved model."""

    objective: float
    grids: dict[str, GridValues]  # by the name of the state, without those after outages
    variables: dict[str, Array]
    duals: dict[str, Array]
    verified: bool = False  # has passed the AC check
    outcome: Any = None  # what the outages do to a plan, where the level limits flows

    @property
    def point(self) -> Point:
        """The operating point of the first state."""
        return next(iter(self.grids.values())).point

    def as_guess(self) -> "Guess":
        """Return the values as a starting point for another solve."""
        return Guess(self.variables, {name: grid.point for name, grid in self.grids.items()})


@attrs.frozen(eq=False)
class Guess:
    """A starting point for the local solver. It may come from another formulation, and may lack any part."""

    variables: Mapping[str, Array] = attrs.Factory(dict)
    points: Mapping[str, Point] = attrs.Factory(dict)  # by the name of the state


def read_values(model: Model, compiled: Conic | Nonlinear, result: Result) -> Values:
    """Return the values of a solver's result, and leave them in the model's variables too."""
    assert result.x is not None
    model.assign(compiled.columns, result.x)
    duals = {}
    for name, group in model.constraints.items() if result.duals is not None else ():
        if all(item.id in compiled.rows for item in group):
            duals[name] = np.concatenate([compiled.dual_of(item, result) * _dual_factor(model, item) for item in group])
            if len(group) == 1 and duals[name].size == group[0].size and len(group[0].shape) == 2:
                duals[name] = duals[name].reshape(group[0].shape, order="F")
    return Values(
        objective=float(np.sum(model.objective.value)),
        grids={grid.name: _read_grid(grid, compiled, result) for grid in model.declared.posed_grids},
        variables={name: np.array(variable.value) for name, variable in model.keyed_variables().items()},
        duals=duals,
    )


def _dual_factor(model: Model, constraint: cp.Constraint) -> Any:
    factor = model.declared.dual_factors.get(constraint.id, 1.0)
    return factor.value if isinstance(factor, cp.Expression) else factor


def read_point(grid: Grid) -> Point:
    """Return the operating point that the model's variables hold."""
    buses, generators, branches = (len(getattr(grid.posed, name)) for name in ("buses", "generators", "branches"))
    generation = _read(grid, "pg", generators).astype(complex)
    generation.imag = _read(grid, "qg", generators)
    vm = np.sqrt(_read(grid, "w", buses).clip(min=0))
    va = _read(grid, "va", buses)
    closed = _read(grid, "z", branches) > 0.5
    sent = _read(grid, "p_from", branches) + 0j
    sent.imag = _read(grid, "q_from", branches)
    setting = grid.adjustable.setting(np.asarray(grid.model.variables[MOVES].value)) if grid.adjustable else None
    if grid.formulation.kind == "exact" and np.isnan(va).any():
        va = angles_from_flows(setting.on(grid.posed) if setting else grid.posed, vm, sent, closed)
    extra = _read(grid, "p_extra", buses) + 1j * _read(grid, "q_extra", buses)
    levers = corrective_injections(grid.levers)
    injected = injected_by(levers, [np.array(lever.variable(grid).value) for lever in levers])
    return Point(
        vm=vm,
        va=va,
        generation=generation,
        closed=closed,
        extra=extra,
        through=np.nan_to_num(sent),
        setting=setting,
        injected=injected,
    )


def faults(model: Model, values: Values) -> dict[str, float]:
    """Return what keeps the values from being a plan, each fault with its size.

    Every state gets the AC check, and then the model's own constraints are checked. The model's variables must still
    hold the values.
    """
    declared = model.declared
    found: dict[str, float] = {}
    for grid in declared.posed_grids:
        broken = values.grids[grid.name].point.violations(grid.posed)
        for posed in limits_in(grid) if not broken else ():
            if not (worst := posed.excess_at(values.grids[grid.name].point, grid.posed).max()) <= TOLERANCE:
                broken[f"the limit {posed.name!r}"] = float(worst)
        found |= {f"{grid.name}/{kind}" if grid.name else kind: excess for kind, excess in broken.items()}
        if grid.adjustable and (setting := values.grids[grid.name].point.setting):
            apart = abs(setting.moves - setting.moves.round())[grid.adjustable.whole].max(initial=0)
            found |= {"whole steps": float(apart)} if apart else {}
    for topology in declared.topologies:
        if not all(shape.holds(values.grids[topology.grids[0].name].point.closed) for shape in topology.shapes):
            found["topology"] = 1.0
    if found:
        return found
    excess = {name: np.max([np.max(row.violation()) for row in group]) for name, group in model.constraints.items()}
    for name, variable in model.keyed_variables().items():
        domain, value = model.domain(variable), values.variables[name].ravel(order="F")
        excess[f"the bounds of {name}"] = np.maximum(domain.lower - value, value - domain.upper).max(initial=0)
        if domain.integer and (value != value.round()).any():
            found[f"the integrality of {name}"] = float(abs(value - value.round()).max())
    for first, second, at in declared.exclusive:
        if (both := np.minimum(first.value, second.value)[at].max()) > TOLERANCE:
            found[f"the choice between {first.name()} and {second.name()}"] = float(both)
    return found | {name: float(worst) for name, worst in excess.items() if not worst <= 10 * TOLERANCE}


def as_verified(model: Model, values: Values) -> Values:
    """With the flows recomputed from the voltages."""
    grids = {}
    for grid in model.declared.posed_grids:
        near, far = values.grids[grid.name].point.flows(grid.posed)
        grids[grid.name] = attrs.evolve(
            values.grids[grid.name], flows=np.array([near.real, near.imag, far.real, far.imag])
        )
    return attrs.evolve(values, grids=grids, verified=True)


def _read_grid(grid: Grid, compiled: Conic | Nonlinear, result: Result) -> GridValues:
    def price(group: str) -> Array:
        if result.duals is None or group not in grid.model.constraints:
            return np.full(len(grid.posed.buses), np.nan)
        return result.duals[compiled.rows[grid.model.constraints[group][0].id]]

    flows = [_read(grid, name, len(grid.posed.branches)) for name in ("p_from", "q_from", "p_to", "q_to")]
    return GridValues(
        point=read_point(grid),
        flows=np.array(flows),
        prices=np.array([price(ACTIVE_BALANCE), price(REACTIVE_BALANCE)]),
        lever_cost=0.0 if grid.lever_cost is None else float(np.asarray(grid.lever_cost.value, float)),
    )


def _read(grid: Grid, name: str, size: int) -> Array:
    item = getattr(grid.model, name, np.nan) if size else np.nan
    return np.broadcast_to(item.value if isinstance(item, cp.Expression) else item, size) + 0.0
