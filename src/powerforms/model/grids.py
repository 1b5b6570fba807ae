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
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.levers.in_model import levers_of_state
from powerforms.levers.taps import PlacedTaps
from powerforms.limits.constraints import constrain_intact
from powerforms.model.declarations import Grid, Narrowing
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.network.edits import with_status
from powerforms.network.fingerprint import complete_fingerprint, ordered_fingerprint
from powerforms.network.shapes import Connected
from powerforms.solvers.compilers.affine import Reader
from powerforms.solvers.compilers.expressions import spans
from powerforms.solvers.compilers.linear_rules import Rules, bounds_of

_OUT_OF_REACH = 100  # a rating this many times what its branch can carry stands for none


@contextlib.contextmanager
def writing(model: Model, formulation: Any, z: Any) -> Iterator[None]:
    """Register the model's power flow. Inside the block, the model has the tightened limits."""
    declared = model.declared
    if any(grid.model is model for grid in declared.grids):
        raise InputError("the model already has a power flow: give each further one a model.state")
    if declared.grids and formulation.kind != declared.formulation.kind:
        names = [type(item).__name__ for item in (declared.formulation, formulation)]
        raise InputError(f"the states of a model need formulations of one kind, not {names[0]} and {names[1]}")
    outside = model.network, declared.in_formulation
    given = model.network.closed_as_given
    _set_status(model, given if z is None else z)
    grid = register(model, formulation)
    switchable = model.switchable
    grid.fixed = given != grid.posed.closed_as_given
    model.network, model.switchable = grid.network, grid.switchable
    declared.in_formulation = True
    try:
        for lever in grid.levers:
            lever.before_power_flow(grid)
        yield
        for lever in grid.levers:
            lever.after_power_flow(grid)
    finally:
        model.network, declared.in_formulation = outside
        model.switchable = switchable
    if not declared.in_formulation:  # a state after an outage has other limits
        constrain_intact(grid)


def bounds_fingerprint(model: Model, posed: Network) -> str:
    """Digest the data that tightened bounds depend on, for one power flow of a model.

    Tap changers and shunts are slow to read, so they count only if they may move. The stations that a remedy may split
    follow from the problem's options, and an engine fills them in after the bounds were found.
    """
    return complete_fingerprint(posed, ["stations"] if _moves_taps_or_shunts(model) else ["stations", "regulators"])


def _belongs_to(fingerprint: str, model: Model, posed: Network) -> bool:
    """Tell whether bounds were found for this data.

    Earlier releases digested only the tables of the optimal power flow, which suffices if the problem reads no more.
    """
    if fingerprint == bounds_fingerprint(model, posed):
        return True
    reads_more = _moves_taps_or_shunts(model) or model.declared.security.level != "none" or posed.given.idle
    return not reads_more and fingerprint == ordered_fingerprint(posed)


def _moves_taps_or_shunts(model: Model) -> bool:
    choice = model.cache.get("taps", model.declared.taps)
    return choice is not None and bool(choice.taps or choice.shunts)


def register(model: Model, formulation: Any) -> Grid:
    """Add a power flow to the declarations, with the tightened limits that belong to it, and return it."""
    declared, posed = model.declared, model.network
    network = _without_huge_ratings(posed)
    lower, upper = _status_bounds(model)
    narrowing = None
    levers = levers_of_state(model, posed)
    adjustable = next((lever.adjustable for lever in levers if isinstance(lever, PlacedTaps)), None)
    if adjustable:
        network = adjustable.unlimited(network)
    if len(declared.grids) < len(declared.narrowings):
        narrowing = declared.narrowings[len(declared.grids)]
        if narrowing.fingerprint and not _belongs_to(narrowing.fingerprint, model, posed):
            declared.foreign_bounds, narrowing = True, None
    if narrowing is not None:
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
        adjustable=adjustable,
        levers=levers,
    )
    declared.grids.append(grid)
    return grid


def bring_into_force(grid: Grid) -> None:
    """Give the model the tightened limits for good, after `define` has run."""
    model = grid.model
    model.network, model.switchable = grid.network, grid.switchable
    if isinstance(model.z, cp.Variable):
        model.narrow_domain(model.z, grid.lower, grid.upper)


def integer_rules(model: Model) -> tuple[Rules, dict[int, slice]]:
    """Return the problem's linear constraints on integer variables alone, and the columns of each variable."""
    variables = model.integer_variables()
    return Rules.among(variables, model.declared.own_constraints), spans({item.id: item.size for item in variables})


def _status_bounds(model: Model) -> tuple[Array, Array]:
    """Return the bounds of the status that follow from the problem's constraints so far and from connectivity."""
    if not isinstance(model.z, cp.Variable):
        return model.z.value, model.z.value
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


def _set_status(model: Model, z: Any) -> None:
    """Set the model's status. A constant entry becomes part of the network: it is no action, and may leave islands."""
    if isinstance(z, np.ndarray | list | tuple | pd.Series):
        z = cp.Constant(np.asarray(z, float))
    if not isinstance(z, cp.Expression) or z.shape != model.z.shape:
        raise InputError("z is a variable of the model, or an expression in such, with one entry for each branch")
    if z.variables():
        model.z = model.status_of(z).variable
        model.switchable = model.domain(model.z).lower < 1
        if isinstance(z, cp.Variable) or not z.is_affine():
            return
        matrix, value = Reader().rows(z)
        constant = abs(matrix).sum(axis=1) == 0
    else:
        value, constant = np.asarray(z.value, float), np.ones(z.size, bool)
        model.z, model.switchable = cp.Constant(value), value < 1
    if not np.isin(value[constant], (0, 1)).all():
        raise InputError("a constant status is 1 at a closed branch and 0 at an open one, and nothing else")
    if z.variables() or not (value.all() and model.network.closed_as_given.all()):
        closed = np.where(constant, value == 1, model.network.closed_as_given)
        model.network = with_status(model.network, closed, closed | ~constant)


def _narrowed(network: Network, by: Narrowing) -> Network:
    return attrs.evolve(
        network,
        buses=attrs.evolve(network.buses, vm_min=by.vm_min.copy(), vm_max=by.vm_max.copy()),
        branches=attrs.evolve(network.branches, angle_min=by.angle_min.copy(), angle_max=by.angle_max.copy()),
    )


def _without_huge_ratings(network: Network) -> Network:
    """Return the network without the huge ratings that stand for "no limit", as they would spoil the scaling."""
    branches = network.branches
    admittance = abs(branches.y_ff) + abs(branches.y_ft) + abs(branches.y_tf) + abs(branches.y_tt)
    most = _OUT_OF_REACH * admittance * max(network.buses.vm_max.max(), 1) ** 2
    huge = [np.isfinite(rating) & (rating > most) & (admittance > 0) for _, rating in branches.ends()]
    if not np.any(huge):
        return network
    ratings = np.where(huge, np.inf, [branches.rating_from, branches.rating_to])
    return attrs.evolve(network, branches=attrs.evolve(branches, rating_from=ratings[0], rating_to=ratings[1]))
