"""The two ends of `Problem.build`: an empty model with its tightened limits, and the model made ready to solve."""

import contextvars
import hashlib
import pickle
from collections.abc import Callable
from typing import Any, Protocol

import attrs
import cvxpy as cp
import numpy as np

from powerforms.errors import InputError
from powerforms.formulations.base import Formulation
from powerforms.formulations.declarations import Declarations, Security
from powerforms.formulations.grids import ForeignBounds, bring_into_force, integer_rules, register
from powerforms.formulations.model import Model
from powerforms.formulations.radial import add_spanning_forest
from powerforms.modelling.tightened import Bounds
from powerforms.network.data import Network
from powerforms.network.shapes import Connected
from powerforms.security.topology import secure_topologies
from powerforms.solvers.compilers.linear_rules import bounds_of

ADDED = {"added": True}  # marks an option that came after the first release, and so counts only away from its default

# While an engine builds: the problem, and what to declare before its `define`. `build` takes no arguments.
by_engine: contextvars.ContextVar[tuple[Any, dict[str, Any]]] = contextvars.ContextVar("by_engine", default=(None, {}))


class Statement(Protocol):
    """All that an engine asks of a problem. The rest it reads from the model."""

    @property
    def network(self) -> Network: ...

    @property
    def formulation(self) -> Formulation: ...

    @property
    def bounds(self) -> Bounds | None: ...

    def posed_network(self) -> Network: ...

    def define(self, model: Model) -> None: ...

    def build(self) -> Model: ...


def build_model(problem: Statement, security: Security, read_outages: Callable[[Any], Any]) -> Model:
    """An engine settles the model itself, after all that a subclass's `build` may add."""
    bounds, (building, settings) = problem.bounds, by_engine.get()
    declared = Declarations(narrowings=bounds.narrowings() if bounds else (), **settings if building is problem else {})
    declared.security, declared.read_outages = security, read_outages
    model = Model(problem.posed_network(), declared)
    try:
        if bounds is not None and bounds.problem != signature(problem):
            raise ForeignBounds
        problem.define(model)
        if not declared.grids:  # its hooks were called one by one
            if not hasattr(model, "pg"):
                raise InputError(f"{type(problem).__name__}.define must call self.formulation.add_power_flow(model)")
            declared.narrowings = ()
            model.switchable = register(model, problem.formulation).switchable | model.switchable
    except ForeignBounds:
        assert bounds is not None
        held = f"{bounds.problem} on {bounds.network.name}"
        raise InputError(f"the bounds hold for {held} as it was then, not for this problem") from None
    if building is not problem:
        settle(model, bounds)
    return model


def settle(model: Model, bounds: Bounds | None) -> None:
    """Once the problem is stated: bring the tightened limits into force, and work out what the topology must obey."""
    declared = model.declared
    for each in declared.grids:
        bring_into_force(each)
    if bounds is not None:
        for key, ranges in bounds.integers.items():
            model.narrow_domain(model.keyed_variables()[key], *ranges)
        for cycle in bounds.broken_cycles:
            status = cp.hstack([grid.model.z for grid in declared.grids])
            model.add("broken cycles", cp.sum(status[list(cycle)]) <= len(cycle) - 1)
    secure_topologies(model)
    if (grid := declared.switched) is None:
        return
    z = grid.model.z
    if declared.as_given:
        model.narrow_domain(z, grid.posed.closed_as_given, grid.posed.closed_as_given)
    if declared.is_radial and declared.formulation.kind != "exact":
        add_spanning_forest(grid.model)
    declared.shapes = declared.shapes or [Connected(grid.posed)]
    domain = model.domain(z)
    for shape in declared.shapes:
        closed, usable = shape.narrowed(domain.lower > 0.5, domain.upper > 0.5)
        if (closed <= usable).all():
            model.narrow_domain(z, closed, usable)
    _start_as_given(model, z, grid.posed.closed_as_given)


def _start_as_given(model: Model, z: cp.Variable, closed: Any) -> None:
    """Let the status start from the grid as given, and the other integers from what follows from that."""
    model.narrow_domain(z, start=1.0 * closed)
    variables, (rules, place) = model.integer_variables(), integer_rules(model)
    if len(rules.limit) and z.size:
        lower, upper, start = bounds_of(model, variables)
        lower[place[z.id]] = upper[place[z.id]] = start[place[z.id]]
        lower, upper = rules.narrowed(lower, upper)
        for variable in variables if (lower <= upper).all() else ():
            model.narrow_domain(variable, start=start.clip(lower, upper)[place[variable.id]])


def signature(problem: Statement) -> str:
    """The class and the options that shape the AC problem."""
    shown = [
        f"{field.name}={_whole_repr(value)}"
        for field in attrs.fields(type(problem))  # type: ignore[arg-type]
        if field.name not in ("network", "formulation", "bounds")
        for value in [getattr(problem, field.name)]
        if not (field.metadata.get("added") and value == field.default)
    ]
    return f"{type(problem).__name__}({', '.join(shown)})"


def _whole_repr(value: Any) -> str:
    """With a digest where the usual text leaves part of the value out."""
    if isinstance(value, Network):
        return f"{value!r}#{value.fingerprint()}"
    if isinstance(value, list | tuple) and any(isinstance(item, Network) for item in value):
        return f"[{', '.join(map(_whole_repr, value))}]"
    if "..." in (text := repr(value)) and hasattr(value, "shape"):
        return f"{text}#{hashlib.sha256(pickle.dumps(np.asarray(value).tolist())).hexdigest()[:16]}"
    return text
