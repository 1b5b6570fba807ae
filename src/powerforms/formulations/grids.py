"""What happens around a formulation's hooks: the status is settled, and the tightened limits come into force.

A problem's `define` runs again for each set of tightened limits. It must state the same problem every time, so it
sees the limits as posed, and only the hooks see the others.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formulations.declarations import Grid, Narrowing
from powerforms.formulations.model import Model
from powerforms.network.data import Network
from powerforms.network.shapes import Connected
from powerforms.solvers.compilers.expressions import spans
from powerforms.solvers.compilers.linear_rules import Rules, bounds_of, value_range

_IDLE = 100  # a rating this many times what its branch can carry stands for none


@contextlib.contextmanager
def writing(model: Model, formulation: Any, z: Any) -> Iterator[None]:
    """Register the model's power flow, and show what runs inside the limits in force."""
    declared = model.declared
    if any(grid.model is model for grid in declared.grids):
        raise InputError("the model already has a power flow: give each further one a model.state")
    if declared.grids and formulation.kind != declared.formulation.kind:
        names = [type(item).__name__ for item in (declared.formulation, formulation)]
        raise InputError(f"the states of a model need formulations of one kind, not {names[0]} and {names[1]}")
    if z is None and not model.network.closed_as_given.all():
        z = model.network.closed_as_given
    if z is not None:
        model.z = _as_variable(model, z)
        model.switchable = model.domain(model.z).lower < 1
    grid = register(model, formulation)
    outside = model.network, model.switchable, declared.in_formulation
    model.network, model.switchable, declared.in_formulation = grid.network, grid.switchable, True
    try:
        yield
    finally:
        model.network, model.switchable, declared.in_formulation = outside


def register(model: Model, formulation: Any) -> Grid:
    declared, posed = model.declared, model.network
    network, (lower, upper) = _without_idle_ratings(posed), _status_bounds(model)
    narrowing = None
    if len(declared.grids) < len(declared.narrowings):
        narrowing = declared.narrowings[len(declared.grids)]
        if narrowing.fingerprint and narrowing.fingerprint != posed.fingerprint():
            raise ForeignBounds
        network = _narrowed(network, narrowing)
        lower, upper = np.maximum(lower, narrowing.closed), np.minimum(upper, ~narrowing.opened)
    name = next((name for name, state in declared.states.items() if state is model), "")
    grid = Grid(
        name=name,
        model=model,
        formulation=formulation,
        posed=posed,
        network=network,
        switchable=lower < 1,
        lower=lower,
        upper=upper,
        narrowing=narrowing,
    )
    declared.grids.append(grid)
    return grid


def bring_into_force(grid: Grid) -> None:
    """Once the problem has had its say."""
    model = grid.model
    model.network, model.switchable = grid.network, grid.switchable
    if isinstance(model.z, cp.Variable):
        model.narrow_domain(model.z, grid.lower, grid.upper)


class ForeignBounds(Exception):
    """The tightened limits were found for other data."""


def integer_rules(model: Model) -> tuple[Rules, dict[int, slice]]:
    """The problem's linear rows over integer variables alone, and where each of those stands among them."""
    variables = model.integer_variables()
    return Rules.among(variables, model.declared.own_constraints), spans({item.id: item.size for item in variables})


def _status_bounds(model: Model) -> tuple[Array, Array]:
    """What the problem's rows so far, and the need to stay connected, leave of the status."""
    if not isinstance(model.z, cp.Variable):
        return np.ones(model.z.size), np.ones(model.z.size)
    domain = model.domain(model.z)
    lower, upper = domain.lower.clip(min=0), domain.upper.clip(max=1)
    if not (domain.integer and model.z.size):
        return lower, upper
    variables = list({item.id: item for item in [model.z, *_integers_in(model)]}.values())
    low, high = Rules.among(variables, model.declared.own_constraints).narrowed(*bounds_of(model, variables)[:2])
    if (low <= high).all():
        lower, upper = np.maximum(lower, low[: len(lower)]), np.minimum(upper, high[: len(upper)])
    closed, usable = Connected(model.network).narrowed(lower > 0.5, upper > 0.5)
    return (1.0 * closed, upper) if (closed <= usable).all() else (lower, upper)


def _integers_in(model: Model) -> list[cp.Variable]:
    own = model.declared.own_constraints
    return [item for row in own for item in row.variables() if item.size and model.domain(item).integer]


def _as_variable(model: Model, z: Any) -> cp.Variable:
    """The status as a variable. An expression gets one, tied to it."""
    if isinstance(z, np.ndarray | list | tuple):
        z = cp.Constant(np.asarray(z, float))
    if not isinstance(z, cp.Expression) or z.shape != model.z.shape:
        raise InputError("z is a variable of the model, or an expression in such, with one entry for each branch")
    model.meet([z])
    if isinstance(z, cp.Variable):
        return z
    least, most, _ = value_range(model, z) if z.is_affine() else (0, 1, 1)
    status = model.variable("branch status", z.size, np.clip(least, 0, 1), np.clip(most, 0, 1), integer=True, start=1)
    model.add("branch status", status == z)
    return status


def _narrowed(network: Network, by: Narrowing) -> Network:
    return attrs.evolve(
        network,
        buses=attrs.evolve(network.buses, vm_min=by.vm_min.copy(), vm_max=by.vm_max.copy()),
        branches=attrs.evolve(network.branches, angle_min=by.angle_min.copy(), angle_max=by.angle_max.copy()),
    )


def _without_idle_ratings(network: Network) -> Network:
    """A huge number for "no limit" would spoil the scaling of every row that it enters."""
    branches = network.branches
    admittance = abs(branches.y_ff) + abs(branches.y_ft) + abs(branches.y_tf) + abs(branches.y_tt)
    most = _IDLE * admittance * max(network.buses.vm_max.max(), 1) ** 2
    idle = [np.isfinite(rating) & (rating > most) & (admittance > 0) for _, rating in branches.ends()]
    if not np.any(idle):
        return network
    ratings = np.where(idle, np.inf, [branches.rating_from, branches.rating_to])
    return attrs.evolve(network, branches=attrs.evolve(branches, rating_from=ratings[0], rating_to=ratings[1]))
