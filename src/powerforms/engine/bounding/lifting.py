"""Lift a true AC point into a relaxation, and find the constraint that cuts it off, if any does.

`check_formulation` does this with sampled points, and every run does it with its verified plan (`plan_check.py`).
"""

import copy
from collections.abc import Mapping, Sequence

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.levers.tap_equations import MOVES
from powerforms.model.declarations import Grid
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.point import Point
from powerforms.powerflow.flows import Batch
from powerforms.runtime.clock import Clock
from powerforms.security.baseline import Baseline
from powerforms.security.requirement import Requirement
from powerforms.security.states import immediate_state_name
from powerforms.solvers.compilers.compile_conic import compile_conic
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.methods.least_miss import least_miss

Lifted = list[tuple[cp.Expression, Array]]  # Expressions with their true values, which are NaN where they are unknown.

_DEFINITIONS = "definitions of the flows and voltages"
_OBJECTIVE = "objective"
_FLOWS = ("p_from", "q_from", "p_to", "q_to")


@attrs.frozen
class Miss:
    """A group of constraints, and by how much a true point violates it."""

    group: str
    violation: float


def lift(model: Model, points: Mapping[str, Point], baseline: Baseline | None = None) -> Lifted:
    """Lift the point of each named state, and its AC power flow after each outage that has a state in the model.

    The states after corrective actions are left free.
    """
    lifted = [pair for grid in model.declared.posed_grids for pair in _lift_state(grid, points[grid.name])]
    states = {grid.name: grid for grid in model.declared.grids if grid.after_outage}
    if not states:
        return lifted
    requirement = Requirement(model, baseline)
    for base, criterion in zip(requirement.grids, requirement.criteria, strict=True):
        names = {outage: immediate_state_name(base, criterion, outage) for outage in criterion.outages}
        outages = [outage for outage, name in names.items() if name in states]
        if not outages:
            continue
        for batch in criterion.flows(criterion.operation(points[base.name])).batches(outages):
            for column in np.flatnonzero(batch.solved).tolist():
                state = states[names[batch.outages[column]]]
                lifted += _lift_after_outage(state, points[base.name], batch, column)
    return lifted


def _lift_state(grid: Grid, point: Point) -> Lifted:
    """Return the true values of one state's expressions at an AC point.

    The angles of an island without a reference bus stay free, because the model may rotate them all together.
    """
    model, network = grid.model, grid.network
    branches = network.branches.rows(point.closed)
    has_reference = ~np.isnan(network.buses.va_fixed)
    island, roots = graph.rooted_islands(branches.from_bus, branches.to_bus, has_reference)
    lifted = [(model.z, 1.0 * point.closed)]
    for expression, value in grid.formulation.lift(model, point):
        is_angle = expression is getattr(model, "va", None)
        lifted.append((expression, np.where(has_reference[roots][island], value, np.nan) if is_angle else value))
    if grid.adjustable and point.setting:
        lifted.append((model.variables[MOVES], point.setting.moves))
    return lifted


def _lift_after_outage(state: Grid, before: Point, batch: Batch, column: int) -> Lifted:
    """Return the true values of a post-contingency state's expressions, from one column of a batch of power flows.

    The state's generators represent groups of units, so their output stays free.
    """
    outage, network = batch.outages[column], state.network
    buses = np.delete(np.arange(len(before.vm)), list(outage.buses))
    voltage = batch.voltage[buses, column]
    closed = np.delete(before.closed, outage.opened)
    va = before.va[buses] + np.angle(voltage / before.voltage[buses])
    branches, fixed = network.branches.rows(closed), network.buses.va_fixed
    island, roots = graph.rooted_islands(branches.from_bus, branches.to_bus, ~np.isnan(fixed))
    point = Point(
        vm=abs(voltage),
        va=va + np.nan_to_num(fixed - va)[roots][island],
        generation=np.full(len(network.generators), complex(np.nan, np.nan)),
        closed=closed,
        through=np.where(network.branches.ideal, complex(np.nan, np.nan), 0),
    )
    # The point has the taps as given, so its flows are wrong where taps have moved. The voltages imply the true ones.
    left_free = [getattr(state.model, name, None) for name in _FLOWS] if state.adjustable else []
    return [pair for pair in _lift_state(state, point) if not any(pair[0] is flow for flow in left_free)]


def cut_off_by(
    model: Model, lifted: Lifted, tolerance: float, clock: Clock, *, cost: float = np.inf, integer: bool = False
) -> Miss | None:
    """Return the group of constraints that excludes the lifted point, or None if the point is feasible in the model.

    All other variables may take any values, which must be integral for integer variables if `integer` is set. A point
    that the model prices above its true `cost` counts as cut off. If the point is feasible, the model's variables are
    left at it. Raises `Undecided` if the time runs out.
    """
    conic, names, group = _compiled(model, lifted)
    known = np.where(conic.lower == conic.upper, conic.lower, np.nan)
    for variable, value in lifted:
        if isinstance(variable, cp.Variable) and variable.size:
            columns = conic.columns[variable.id]
            known[columns] = np.where(np.isnan(value), known[columns], value)
    outside = np.nan_to_num(np.maximum(conic.lower - known, known - conic.upper), nan=0.0, neginf=0.0)
    if outside.max(initial=0) > tolerance:
        return Miss(f"bounds of {_variable_at(model, conic, int(outside.argmax()))}", float(outside.max()))
    if cost < np.inf and np.isfinite(conic.offset):
        scale = max(abs(conic.c).max(), abs(cost)) or 1.0
        group = np.insert(group, conic.cones.zero + conic.cones.nonneg, names.index(_OBJECTIVE))
        conic = conic.with_inequalities(conic.c[None] / scale, np.array([(cost - conic.offset) / scale]))
    verdict = least_miss(conic, known, group, tolerance, clock, integer)
    if verdict.group is not None:
        return Miss(names[verdict.group], verdict.miss)
    assert verdict.x is not None
    model.assign(conic.columns, verdict.x)
    return None


def _compiled(model: Model, lifted: Lifted) -> tuple[Conic, Sequence[str], Array]:
    """Compile the model with an equation for each lifted expression that is not a variable.

    Return the compiled model, the names of the constraint groups, and the index of each row's group.
    """
    definitions = []
    for expression, value in lifted:
        at = np.flatnonzero(~np.isnan(value))
        if len(at) and not isinstance(expression, cp.Variable):
            definitions.append(expression[at] == np.asarray(value)[at])
    extended = copy.copy(model)
    extended.constraints = {_OBJECTIVE: [], _DEFINITIONS: definitions} | model.constraints
    conic = compile_conic(extended)
    # The cones into which CVXPY reduces convex atoms count as part of the objective.
    group = np.zeros(len(conic.b), int)
    for number, constraints in enumerate(extended.constraints.values()):
        for constraint in constraints:
            group[conic.rows.get(constraint.id, slice(0))] = number
    return conic, list(extended.constraints), group


def _variable_at(model: Model, conic: Conic, column: int) -> str:
    """Return the name of the variable that owns a column of the compiled model."""
    spans = {name: conic.columns.get(variable.id, slice(0, 0)) for name, variable in model.keyed_variables().items()}
    return next(name for name, span in spans.items() if span.start <= column < span.stop)
