"""The values of a solved model, in a form that outlives it and travels between processes."""

from collections.abc import Mapping

import attrs
import cvxpy as cp
import numpy as np

from powerforms.arrays import Array
from powerforms.formulations.base import ACTIVE_BALANCE, REACTIVE_BALANCE
from powerforms.formulations.model import Model
from powerforms.network.point import TOLERANCE, Point
from powerforms.solvers.program import Result


@attrs.frozen(eq=False, kw_only=True)
class Snapshot:
    objective: float
    point: Point  # NaN where the formulation has no such quantity
    flows: Array  # [p_from, q_from, p_to, q_to]
    prices: Array  # [active, reactive], per bus and unit
    values: dict[str, Array]  # of the model's variables
    verified: bool = False  # has passed the AC check


def take_snapshot(model: Model, columns: Mapping[int, slice], rows: Mapping[int, slice], result: Result) -> Snapshot:
    """Also leaves the values in the model's variables."""
    assert result.x is not None
    model.assign(columns, result.x)
    buses, generators, branches = (len(getattr(model.network, name)) for name in ("buses", "generators", "branches"))

    def read(name: str, size: int) -> Array:
        item = getattr(model, name, np.nan) if size else np.nan
        return np.broadcast_to(item.value if isinstance(item, cp.Expression) else item, size) + 0.0

    def price(group: str) -> Array:
        if result.duals is None or group not in model.constraints:
            return np.full(buses, np.nan)
        return result.duals[rows[model.constraints[group][0].id]]

    generation = read("pg", generators).astype(complex)
    generation.imag = read("qg", generators)
    point = Point(
        vm=np.sqrt(read("w", buses).clip(min=0)),
        va=read("va", buses),
        generation=generation,
        closed=read("z", branches) > 0.5,
        extra=read("p_extra", buses) + 1j * read("q_extra", buses),
    )
    return Snapshot(
        objective=float(np.sum(model.objective.value)),
        point=point,
        flows=np.array([read(name, branches) for name in ("p_from", "q_from", "p_to", "q_to")]),
        prices=np.array([price(ACTIVE_BALANCE), price(REACTIVE_BALANCE)]),
        values={name: np.array(variable.value) for name, variable in model.variables.items()},
    )


def verified(model: Model, snapshot: Snapshot) -> Snapshot | None:
    """The snapshot as a plan, if it passes the AC check and meets the model's constraints, the user's included.

    The flows are those recomputed from the voltages. The model's variables must still hold the snapshot's values.
    """
    if snapshot.point.violations(model.network):
        return None
    if not all(np.max(constraint.violation()) <= 10 * TOLERANCE for constraint in model.all_constraints()):
        return None
    for name, variable in model.variables.items():
        if model.domain(variable).integer and (snapshot.values[name] != snapshot.values[name].round()).any():
            return None
    near, far = snapshot.point.flows(model.network)
    return attrs.evolve(snapshot, flows=np.array([near.real, near.imag, far.real, far.imag]), verified=True)
