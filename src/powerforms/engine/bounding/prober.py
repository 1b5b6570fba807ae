"""The solves of bound tightening and of branching, on one compiled relaxation in a worker."""

import functools
from typing import Literal

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.bounding.cutting import CuttingPlanes
from powerforms.engine.bounding.settings import BOUND
from powerforms.formulations.base import separates
from powerforms.formulations.lifted import magnitude_range
from powerforms.formulations.pairs import ratio_limits
from powerforms.model.grids import integer_rules
from powerforms.model.model import Model
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.shipping import Shared
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.methods.branching import TOLERANCE
from powerforms.solvers.methods.neighbourhood import Neighbourhoods, Part
from powerforms.solvers.program import Result
from powerforms.solvers.workspace import Workspace

_MARGIN = 1e-6  # added to every limit found, so that a range never closes to a point


@attrs.frozen
class Target:
    """A question to the relaxation. Buses and branches are counted through all states of the model.

    "voltage" asks for the greatest value of `sign` times that of a bus. "angle" and "ratio" ask the same across a
    branch while it is closed, the ratio being that of the voltages at a pair's first circuit.
    "open" asks for the least cost with a branch open, and "cycle" with all the given branches closed.
    """

    kind: Literal["voltage", "angle", "ratio", "open", "cycle"]
    index: tuple[int, ...]
    sign: int = 1
    part: int = 0  # solve with about so many columns near it, and not with all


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

    def status_of(self, pair: int) -> Array:
        pairs = self.state.pairs
        return self.status[pairs.status_entry[[pair]]] if pairs.switchable[pair] else np.arange(0)

    def pair_status(self, x: Array) -> Array:
        pairs = self.state.pairs
        status = np.ones(len(pairs))
        status[pairs.switchable] = x[self.status[pairs.status_entry[pairs.switchable]]]
        return status

    def note(self, x: Array) -> None:
        seen, pairs = {"voltage": np.sqrt(abs(x[self.w]))}, self.pairs
        if pairs is not None and len(self.w):
            ratio = seen["voltage"][pairs.from_bus] / seen["voltage"][pairs.to_bus]
            seen["ratio"] = np.where(self.pair_status(x) > 0.9999, ratio, np.nan)
        if pairs is not None and len(self.va):
            angle = x[self.va[pairs.from_bus]] - x[self.va[pairs.to_bus]]
            seen["angle"] = np.where(self.pair_status(x) > 0.9999, angle, np.nan)
        elif pairs is not None and len(self.wr):
            middle = (pairs.angle_min + pairs.angle_max) / 2
            angle = middle + np.angle((x[self.wr] + 1j * x[self.wi]) * np.exp(-1j * middle))
            seen["angle"] = np.where(self.pair_status(x) > 0.9999, angle, np.nan)
        for kind, values in seen.items():
            self.reached[kind] = np.fmax(self.reached.get(kind, np.nan), [-values, values])

    def furthest(self, kind: str, index: int, sign: int) -> float:
        """The greatest value of `sign` times the quantity that has been seen, or NaN."""
        return self.reached[kind][int(sign > 0), index] if kind in self.reached else np.nan

    def can_move(self, kind: str, index: int, sign: int, low: float, high: float) -> bool:
        room = sign * (high if sign > 0 else low) - self.furthest(kind, index, sign)
        return high - low > 20 * _MARGIN and not room <= BOUND.least_move * (high - low)


class Prober:
    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.model = spec, spec.build()
        declared, planes = self.model.declared, CuttingPlanes(self.model, Clock())
        if separates(declared.formulation):
            planes.at(planes.start)
        self.conic: Conic = planes.conic
        self.states = [Columns(grid.model, self.conic) for grid in declared.grids]
        self.solves = 0
        self._optimum: Result | None = None
        self._part: tuple[tuple, Part, Workspace] | None = None
        self._rules, self.place = integer_rules(self.model)
        self._shapes = [
            (self.place[item.status.id], item.shapes) for item in declared.topologies if item.status.id in self.place
        ]

    @functools.cached_property
    def workspace(self) -> Workspace:
        return Workspace(self.conic, TOLERANCE, quick=True)

    def optimum(self, clock: Clock) -> Result:
        if self._optimum is None:
            self._optimum = self.workspace.solve(None, None, clock)
            self._note(self._optimum)
        return self._optimum

    @functools.cached_property
    def _neighbourhoods(self) -> Neighbourhoods | None:
        duals = self._optimum.duals if self._optimum else None
        return None if duals is None else Neighbourhoods(self.conic, duals)

    @property
    def _cutoff(self) -> float:
        return self.spec.problem.bounds.cutoff if self.spec.problem.bounds else np.inf

    @functools.cached_property
    def _capped(self) -> Workspace:
        return Workspace(self.conic.with_cutoff(self._cutoff), 10 * TOLERANCE, quick=True)

    def propagate(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Narrow the bounds of the integer columns by the problem's rows, and by what each topology must be."""
        lower, upper = self._rules.narrowed(lower, upper)
        if not self._shapes or (lower > upper).any():
            return lower, upper
        lower, upper = lower.copy(), upper.copy()
        for columns, shapes in self._shapes:
            closed, usable = lower[columns] > 0.5, upper[columns] > 0.5
            for shape in shapes:
                closed, usable = shape.narrowed(closed, usable)
            lower[columns], upper[columns] = closed, usable
        return self._rules.narrowed(lower, upper)

    def answer(self, target: Target, clock: Clock) -> float:
        """A proven value, or NaN where the solve is not worth making. An infeasible model has -inf as a maximum."""
        places = [self._find("buses" if target.kind == "voltage" else "branches", index) for index in target.index]
        self._target = target, places[0]
        if target.kind in ("voltage", "angle", "ratio"):
            ask = {"voltage": self._voltage, "angle": self._angle, "ratio": self._ratio}[target.kind]
            return ask(*places[0], target.sign, clock)
        lower, upper, integers = self.conic.lower.copy(), self.conic.upper.copy(), self.conic.integers
        (upper if target.kind == "open" else lower)[[columns.z[at] for columns, at in places]] = target.kind == "cycle"
        lower[integers], upper[integers] = self.propagate(lower[integers], upper[integers])
        if (lower > upper).any():
            return np.inf
        if target.part:  # its model has the cutoff as a row, so the answer is what matters: infinite, or not
            return self._least(lower, upper, None, np.inf, clock)
        self.solves += 1
        return self.workspace.solve((lower, upper), None, clock, enough=self._cutoff).bound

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
        greatest = self._greatest(columns.w[[bus]], [sign], np.arange(0), 2 * (buses.vm_max - buses.vm_min)[bus], clock)
        return greatest if np.isinf(greatest) else sign * np.sqrt(max(sign * greatest, 0)) + _MARGIN

    def _angle(self, columns: Columns, branch: int, sign: int, clock: Clock) -> float:
        """Without angle variables: if ψ is the limit, |W| sin(θ - ψ) ≤ -d gives θ ≤ ψ - asin(d / |W|max)."""
        if (pairs := columns.pairs) is None:
            return np.nan
        pair, sign = pairs.of_branch[branch], sign * pairs.direction[branch]
        low, high = pairs.angle_min[pair], pairs.angle_max[pair]
        if not columns.can_move("angle", pair, sign, low, high):
            return np.nan
        closed = columns.status_of(pair)
        if len(columns.va):
            ends = columns.va[[pairs.from_bus[pair], pairs.to_bus[pair]]]
            return self._greatest(ends, [sign, -sign], closed, high - low, clock) + _MARGIN
        if high - low > np.pi + 1e-12 or not len(columns.wr):
            return np.nan
        limit, product = high if sign > 0 else low, np.array([columns.wr[pair], columns.wi[pair]])
        greatest = self._greatest(product, [-sign * np.sin(limit), sign * np.cos(limit)], closed, high - low, clock)
        magnitude = magnitude_range(columns.state, pairs.from_bus[[pair]], pairs.to_bus[[pair]])[1].item()
        return (
            greatest if np.isinf(greatest) else sign * limit - np.arcsin(np.clip(-greatest / magnitude, 0, 1)) + _MARGIN
        )

    def _ratio(self, columns: Columns, branch: int, sign: int, clock: Clock) -> float:
        """For any r, ±(w_i - r w_j) ≤ d gives ±(w_i / w_j - r) ≤ d / w_j. A good guess leaves little to divide."""
        if (pairs := columns.pairs) is None or not len(columns.w):
            return np.nan
        pair, buses = pairs.of_branch[branch], columns.state.network.buses
        tail, head = pairs.from_bus[pair], pairs.to_bus[pair]
        if buses.vm_min[head] <= 0:
            return np.nan
        low, high = (side[pair] for side in ratio_limits(columns.state))
        low, high = (
            max(low, buses.vm_min[tail] / buses.vm_max[head]),
            min(high, buses.vm_max[tail] / buses.vm_min[head]),
        )
        if not columns.can_move("ratio", pair, sign, low, high):
            return np.nan
        seen = np.nan_to_num(sign * columns.furthest("ratio", pair, sign), nan=(low + high) / 2)
        guess = (BOUND.ratio_guess[0] * seen + BOUND.ratio_guess[1] * (high if sign > 0 else low)) ** 2
        ends, width = columns.w[[tail, head]], high - low
        greatest = self._greatest(ends, [sign, -sign * guess], columns.status_of(pair), width, clock)
        if np.isinf(greatest):
            return greatest
        squared = guess + sign * greatest / (buses.vm_min if greatest > 0 else buses.vm_max)[head] ** 2
        return sign * np.sqrt(max(squared, 0)) + _MARGIN

    def _greatest(self, columns: Array, weights: list[float], closed: Array, width: float, clock: Clock) -> float:
        """To within a small share of `width`, the range that is known."""
        lower = self.conic.lower.copy()
        lower[closed] = 1
        precision = BOUND.limit_precision * min(width, BOUND.precise_below)
        objective = -np.bincount(columns, weights, len(lower))
        return -self._least(lower, self.conic.upper, objective, precision, clock)

    def _least(self, lower: Array, upper: Array, objective: Array | None, precision: float, clock: Clock) -> float:
        """Among the points that cost no more than the cutoff."""
        self.solves += 1
        if not self._target[0].part:
            self._note(result := self._capped.solve((lower, upper), objective, clock, precision=precision))
            return result.bound
        if (found := self._nearby()) is None:
            return np.nan
        own, workspace = found[0].columns, found[1]
        if objective is None:
            return workspace.solve((lower[own], upper[own]), None, clock).bound
        return workspace.solve((lower[own], upper[own]), objective[own], clock, precision=precision).bound

    def _nearby(self) -> tuple[Part, Workspace] | None:
        target, (state, at) = self._target
        branches = state.state.network.branches
        buses = [at] if target.kind == "voltage" else [branches.from_bus[at], branches.to_bus[at]]
        if self._neighbourhoods is None or not len(state.w):
            return None
        key = target.part, *state.w[buses]
        if self._part is None or self._part[0] != key:
            centre = [state.w[buses], state.va[buses] if len(state.va) else np.arange(0)]
            if target.kind != "voltage" and len(state.wr):
                pair = state.state.pairs.of_branch[[at]]
                centre += [state.wr[pair], state.wi[pair]]
            part = self._neighbourhoods.around(np.concatenate(centre), target.part)
            self._part = key, part, Workspace(part.conic.with_cutoff(self._cutoff), 10 * TOLERANCE, quick=True)
        return self._part[1:]

    def _note(self, result: Result) -> None:
        if result.x is not None:
            for state in self.states:
                state.note(result.x)


def probe(source: Shared, targets: list[Target], clock: Clock) -> Array:
    """The answers, and the seconds that each took: 0 without a solve, and NaN if the time was up."""
    prober: Prober = source.get()
    found = np.full((2, len(targets)), np.nan)
    if any(target.part for target in targets):
        prober.optimum(clock)
    for at, target in enumerate(targets):
        if not clock.expired:
            solves, stopwatch = prober.solves, Clock()
            found[:, at] = prober.answer(target, clock), stopwatch.elapsed * (prober.solves > solves)
    return found
