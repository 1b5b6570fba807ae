"""The solves of bound tightening and of branching, on one compiled relaxation in a worker."""

import functools
from typing import Literal

import attrs
import cvxpy as cp
import numpy as np

from powerforms.arrays import Array
from powerforms.bounds.cutting import CuttingPlanes
from powerforms.clock import Clock
from powerforms.formulations.base import separates
from powerforms.formulations.grids import integer_rules
from powerforms.formulations.lifted import magnitude_range
from powerforms.formulations.model import Model
from powerforms.modelling.recipe import Recipe
from powerforms.shipping import Shared
from powerforms.solvers.branching import TOLERANCE
from powerforms.solvers.clarabel import Workspace
from powerforms.solvers.conic import Conic

_MARGIN = 1e-6  # added to every limit found, so that a range never closes to a point
_WORTH = 0.02  # the share of its range that a limit must be able to move, to be worth a solve


@attrs.frozen
class Target:
    """A question to the relaxation. Buses and branches are counted through all states of the model.

    "voltage" and "angle" ask for the greatest value of `sign` times that of a bus, or of a branch while it is
    closed. "open" asks for the least cost with a branch open, and "cycle" with all the given branches closed.
    """

    kind: Literal["voltage", "angle", "open", "cycle"]
    index: tuple[int, ...]
    sign: int = 1


class Columns:
    """Where one state's variables stand in the compiled model. What the formulation lacks is empty."""

    def __init__(self, state: Model, conic: Conic) -> None:
        def of(item: object) -> Array:
            span = conic.columns[item.id] if isinstance(item, cp.Variable) and item.size else slice(0, 0)
            return np.arange(span.start, span.stop)

        self.state, self.pairs = state, getattr(state, "pairs", None)
        self.z, self.w, self.va, self.wr, self.wi = (
            of(getattr(state, name, None)) for name in ("z", "w", "va", "wr", "wi")
        )
        self.status = np.r_[self.z, of(state.variables.get("pair status"))]
        self.reached: dict[str, Array] = {}  # the extremes seen so far: no limit can move past them

    def pair_status(self, x: Array) -> Array:
        pairs = self.state.pairs
        status = np.ones(len(pairs))
        status[pairs.switchable] = x[self.status[pairs.status_entry[pairs.switchable]]]
        return status

    def note(self, x: Array) -> None:
        seen, pairs = {"voltage": np.sqrt(abs(x[self.w]))}, self.pairs
        if pairs is not None and len(self.va):
            angle = x[self.va[pairs.from_bus]] - x[self.va[pairs.to_bus]]
            seen["angle"] = np.where(self.pair_status(x) > 0.9999, angle, np.nan)
        elif pairs is not None and len(self.wr):
            middle = (pairs.angle_min + pairs.angle_max) / 2
            angle = middle + np.angle((x[self.wr] + 1j * x[self.wi]) * np.exp(-1j * middle))
            seen["angle"] = np.where(self.pair_status(x) > 0.9999, angle, np.nan)
        for kind, values in seen.items():
            self.reached[kind] = np.fmax(self.reached.get(kind, np.nan), [-values, values])

    def can_move(self, kind: str, index: int, sign: int, low: float, high: float) -> bool:
        reached = self.reached[kind][int(sign > 0), index] if kind in self.reached else np.nan
        return high - low > 20 * _MARGIN and not sign * (high if sign > 0 else low) - reached <= _WORTH * (high - low)


class Prober:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.model = recipe, recipe.build()
        declared, planes = self.model.declared, CuttingPlanes(self.model, Clock())
        if separates(declared.formulation):
            planes.at(planes.start)
        self.conic: Conic = planes.conic
        self.workspace = Workspace(self.conic, TOLERANCE)
        self.states = [Columns(grid.model, self.conic) for grid in declared.grids]
        self._rules, self.place = integer_rules(self.model)
        self._switched = self.place.get(declared.switched.model.z.id) if declared.switched else None

    @functools.cached_property
    def _capped(self) -> Workspace:
        cutoff = self.recipe.problem.bounds.cutoff if self.recipe.problem.bounds else np.inf
        return Workspace(self.conic.with_cutoff(cutoff) if cutoff < np.inf else self.conic, 10 * TOLERANCE)

    def propagate(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Narrow the bounds of the integer columns by the problem's rows, and by what the topology must be."""
        lower, upper = self._rules.narrowed(lower, upper)
        if (own := self._switched) is None or (lower > upper).any():
            return lower, upper
        closed, usable = lower[own] > 0.5, upper[own] > 0.5
        for shape in self.model.declared.shapes:
            closed, usable = shape.narrowed(closed, usable)
        lower, upper = lower.copy(), upper.copy()
        lower[own], upper[own] = closed, usable
        return self._rules.narrowed(lower, upper)

    def answer(self, target: Target, clock: Clock) -> float:
        """A proven value, or NaN where the solve is not worth making. An infeasible model has -inf as a maximum."""
        places = [self._find("buses" if target.kind == "voltage" else "branches", index) for index in target.index]
        if target.kind == "voltage":
            return self._voltage(*places[0], target.sign, clock)
        if target.kind == "angle":
            return self._angle(*places[0], target.sign, clock)
        lower, upper, integers = self.conic.lower.copy(), self.conic.upper.copy(), self.conic.integers
        (upper if target.kind == "open" else lower)[[columns.z[at] for columns, at in places]] = target.kind == "cycle"
        lower[integers], upper[integers] = self.propagate(lower[integers], upper[integers])
        return self.workspace.solve((lower, upper), None, clock).bound

    def _find(self, table: str, index: int) -> tuple[Columns, int]:
        for columns in self.states:
            if index < (size := len(getattr(columns.state.network, table))):
                break
            index -= size
        return columns, index

    def _voltage(self, columns: Columns, bus: int, sign: int, clock: Clock) -> float:
        buses = columns.state.network.buses
        if not len(columns.w) or not columns.can_move("voltage", bus, sign, buses.vm_min[bus], buses.vm_max[bus]):
            return np.nan
        greatest = self._greatest(columns.w[[bus]], [sign], np.arange(0), clock)
        return greatest if np.isinf(greatest) else sign * np.sqrt(max(sign * greatest, 0)) + _MARGIN

    def _angle(self, columns: Columns, branch: int, sign: int, clock: Clock) -> float:
        """Without angle variables: if ψ is the limit, |W| sin(θ - ψ) ≤ -d gives θ ≤ ψ - asin(d / |W|max)."""
        if (pairs := columns.pairs) is None:
            return np.nan
        pair, sign = pairs.of_branch[branch], sign * pairs.direction[branch]
        low, high = pairs.angle_min[pair], pairs.angle_max[pair]
        if not columns.can_move("angle", pair, sign, low, high):
            return np.nan
        closed = columns.status[pairs.status_entry[[pair]]] if pairs.switchable[pair] else np.arange(0)
        if len(columns.va):
            ends = columns.va[[pairs.from_bus[pair], pairs.to_bus[pair]]]
            return self._greatest(ends, [sign, -sign], closed, clock) + _MARGIN
        if high - low > np.pi + 1e-12 or not len(columns.wr):
            return np.nan
        limit, product = high if sign > 0 else low, np.array([columns.wr[pair], columns.wi[pair]])
        greatest = self._greatest(product, [-sign * np.sin(limit), sign * np.cos(limit)], closed, clock)
        magnitude = magnitude_range(columns.state, pairs.from_bus[[pair]], pairs.to_bus[[pair]])[1].item()
        return (
            greatest if np.isinf(greatest) else sign * limit - np.arcsin(np.clip(-greatest / magnitude, 0, 1)) + _MARGIN
        )

    def _greatest(self, columns: Array, weights: list[float], closed: Array, clock: Clock) -> float:
        lower = self.conic.lower.copy()
        lower[closed] = 1
        result = self._capped.solve((lower, self.conic.upper), -np.bincount(columns, weights, len(lower)), clock)
        if result.x is not None:
            for state in self.states:
                state.note(result.x)
        return -result.bound


def probe(source: Shared, targets: list[Target], clock: Clock) -> Array:
    prober = source.get()
    return np.array([np.nan if clock.expired else prober.answer(target, clock) for target in targets])
