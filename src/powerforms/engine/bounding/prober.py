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

_MARGIN = 1e-6  # This is added to every limit found, so that a range never shrinks to a point.


@attrs.frozen
class Target:
    """A quantity to bound over the relaxation. Buses and branches are numbered through all states of the model.

    The kind "voltage" maximises `sign` times the voltage of a bus. "angle" and "ratio" do the same across a branch
    while it is closed, where the ratio is that of the two voltages at a bus pair's first circuit. "open" minimises the
    cost with a branch open, and "cycle" with all the given branches closed.
    """

    kind: Literal["voltage", "angle", "ratio", "open", "cycle"]
    index: tuple[int, ...]
    sign: int = 1
    part: int = 0  # If positive, solve on a neighbourhood of about this many columns instead of the whole model.


class Columns:
    """The columns of one state's variables in the compiled model. A variable that the formulation lacks has none."""

    def __init__(self, state: Model, conic: Conic) -> None:
        def of(item: object) -> Array:
            span = conic.columns[item.id] if isinstance(item, cp.Variable) and item.size else slice(0, 0)
            return np.arange(span.start, span.stop)

        self.state = state
        self.pairs = getattr(state, "pairs", None)
        self.z, self.w, self.va, self.wr, self.wi = (
            of(getattr(state, name, None)) for name in ("z", "w", "va", "wr", "wi")
        )
        self.status = np.r_[self.z, of(state.variables.get("pair status"))]
        self.reached: dict[str, Array] = {}  # The extreme values seen so far. No limit can be tightened past them.

    def status_of(self, pair: int) -> Array:
        """Return the column of a bus pair's status, as an array that is empty if the pair is not switchable."""
        pairs = self.state.pairs
        return self.status[pairs.status_entry[[pair]]] if pairs.switchable[pair] else np.arange(0)

    def pair_status(self, x: Array) -> Array:
        """Return the status of each bus pair in the solution `x`."""
        pairs = self.state.pairs
        status = np.ones(len(pairs))
        status[pairs.switchable] = x[self.status[pairs.status_entry[pairs.switchable]]]
        return status

    def record_extremes(self, x: Array) -> None:
        """Record the voltages, ratios and angles of the solution `x`, where they are the most extreme so far."""
        pairs = self.pairs
        seen = {"voltage": np.sqrt(abs(x[self.w]))}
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
        """Return the largest value of `sign` times the quantity that has been seen, or NaN if there is none."""
        return self.reached[kind][int(sign > 0), index] if kind in self.reached else np.nan

    def can_move(self, kind: str, index: int, sign: int, low: float, high: float) -> bool:
        """Return whether a limit is far enough from the values seen so far to be worth a solve."""
        headroom = sign * (high if sign > 0 else low) - self.furthest(kind, index, sign)
        return high - low > 20 * _MARGIN and not headroom <= BOUND.least_move * (high - low)


class Prober:
    """A compiled relaxation that a worker keeps, and solves again with other objectives and variable bounds."""

    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.model = spec, spec.build()
        declared = self.model.declared
        planes = CuttingPlanes(self.model, Clock())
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
        """The solver's workspace for the relaxation with its own objective."""
        return Workspace(self.conic, TOLERANCE, quick=True)

    def optimum(self, clock: Clock) -> Result:
        """Solve the continuous relaxation, or return the result of the earlier solve."""
        if self._optimum is None:
            self._optimum = self.workspace.solve(None, None, clock)
            self._record_extremes(self._optimum)
        return self._optimum

    @functools.cached_property
    def _neighbourhoods(self) -> Neighbourhoods | None:
        duals = self._optimum.duals if self._optimum else None
        return None if duals is None else Neighbourhoods(self.conic, duals)

    @property
    def _cutoff(self) -> float:
        return self.spec.problem.bounds.cutoff if self.spec.problem.bounds else np.inf

    @functools.cached_property
    def _with_cutoff(self) -> Workspace:
        return Workspace(self.conic.with_cutoff(self._cutoff), 10 * TOLERANCE, quick=True)

    def propagate(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Narrow the bounds of the integer columns by the problem's constraints and each topology's required shape."""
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
        """Return a proven bound on the target, or NaN if the solve is not worthwhile.

        The maximum over an infeasible model is minus infinity.
        """
        places = [self._find("buses" if target.kind == "voltage" else "branches", index) for index in target.index]
        self._target = target, places[0]
        if target.kind in ("voltage", "angle", "ratio"):
            ask = {"voltage": self._voltage, "angle": self._angle, "ratio": self._ratio}[target.kind]
            return ask(*places[0], target.sign, clock)
        lower, upper, integers = self.conic.lower.copy(), self.conic.upper.copy(), self.conic.integers
        statuses = [columns.z[at] for columns, at in places]
        if target.kind == "open":
            upper[statuses] = 0
        else:
            lower[statuses] = 1
        lower[integers], upper[integers] = self.propagate(lower[integers], upper[integers])
        if (lower > upper).any():
            return np.inf
        # A neighbourhood has the cutoff as a constraint, so all that matters is whether the result is infinite.
        if target.part:
            return self._minimise(lower, upper, None, np.inf, clock)
        self.solves += 1
        return self.workspace.solve((lower, upper), None, clock, enough=self._cutoff).bound

    def _find(self, table: str, index: int) -> tuple[Columns, int]:
        """Return the state that holds a bus or branch, and the element's index within that state."""
        for columns in self.states:
            if index < (size := len(getattr(columns.state.network, table))):
                break
            index -= size
        return columns, index

    def _voltage(self, columns: Columns, bus: int, sign: int, clock: Clock) -> float:
        """Return an upper bound on `sign` times the voltage magnitude of a bus, or NaN."""
        buses = columns.state.network.buses
        if not len(columns.w) or not columns.can_move("voltage", bus, sign, buses.vm_min[bus], buses.vm_max[bus]):
            return np.nan
        greatest = self._maximise(columns.w[[bus]], [sign], np.arange(0), 2 * (buses.vm_max - buses.vm_min)[bus], clock)
        return greatest if np.isinf(greatest) else sign * np.sqrt(max(sign * greatest, 0)) + _MARGIN

    def _angle(self, columns: Columns, branch: int, sign: int, clock: Clock) -> float:
        """Return an upper bound on `sign` times the angle difference across a closed branch, or NaN.

        Without angle variables it uses the voltage product W. If ψ is the current limit, |W| sin(θ - ψ) ≤ -d gives θ ≤
        ψ - asin(d / |W|max).
        """
        if (pairs := columns.pairs) is None:
            return np.nan
        pair, sign = pairs.of_branch[branch], sign * pairs.direction[branch]
        low, high = pairs.angle_min[pair], pairs.angle_max[pair]
        if not columns.can_move("angle", pair, sign, low, high):
            return np.nan
        closed = columns.status_of(pair)
        if len(columns.va):
            ends = columns.va[[pairs.from_bus[pair], pairs.to_bus[pair]]]
            return self._maximise(ends, [sign, -sign], closed, high - low, clock) + _MARGIN
        if high - low > np.pi + 1e-12 or not len(columns.wr):
            return np.nan
        limit = high if sign > 0 else low
        product = np.array([columns.wr[pair], columns.wi[pair]])
        greatest = self._maximise(product, [-sign * np.sin(limit), sign * np.cos(limit)], closed, high - low, clock)
        magnitude = magnitude_range(columns.state, pairs.from_bus[[pair]], pairs.to_bus[[pair]])[1].item()
        return (
            greatest if np.isinf(greatest) else sign * limit - np.arcsin(np.clip(-greatest / magnitude, 0, 1)) + _MARGIN
        )

    def _ratio(self, columns: Columns, branch: int, sign: int, clock: Clock) -> float:
        """Return an upper bound on `sign` times the voltage ratio across a closed branch, or NaN.

        For any r, ±(w_i - r w_j) ≤ d gives ±(w_i / w_j - r) ≤ d / w_j. A good guess of r makes d small, so that little
        is lost by dividing by a limit of w_j.
        """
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
        greatest = self._maximise(ends, [sign, -sign * guess], columns.status_of(pair), width, clock)
        if np.isinf(greatest):
            return greatest
        squared = guess + sign * greatest / (buses.vm_min if greatest > 0 else buses.vm_max)[head] ** 2
        return sign * np.sqrt(max(squared, 0)) + _MARGIN

    def _maximise(self, columns: Array, weights: list[float], closed: Array, width: float, clock: Clock) -> float:
        """Return an upper bound on a weighted sum of columns, with the status columns `closed` fixed at 1.

        The solve is accurate to a small fraction of `width`, which is the quantity's current range.
        """
        lower = self.conic.lower.copy()
        lower[closed] = 1
        precision = BOUND.limit_precision * min(width, BOUND.precise_below)
        objective = -np.bincount(columns, weights, len(lower))
        return -self._minimise(lower, self.conic.upper, objective, precision, clock)

    def _minimise(self, lower: Array, upper: Array, objective: Array | None, precision: float, clock: Clock) -> float:
        """Return a lower bound on the objective over the points that cost no more than the cutoff."""
        self.solves += 1
        if not self._target[0].part:
            result = self._with_cutoff.solve((lower, upper), objective, clock, precision=precision)
            self._record_extremes(result)
            return result.bound
        if (found := self._nearby()) is None:
            return np.nan
        own, workspace = found[0].columns, found[1]
        if objective is None:
            return workspace.solve((lower[own], upper[own]), None, clock).bound
        return workspace.solve((lower[own], upper[own]), objective[own], clock, precision=precision).bound

    def _nearby(self) -> tuple[Part, Workspace] | None:
        """Return the neighbourhood of the current target with its workspace, or None if none can be built."""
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

    def _record_extremes(self, result: Result) -> None:
        if result.x is not None:
            for state in self.states:
                state.record_extremes(result.x)


def probe(source: Shared, targets: list[Target], clock: Clock) -> Array:
    """Probe the targets, and return two rows: the proven bounds, and the seconds that each took.

    The seconds are 0 for a target that needed no solve, and NaN if the time was up.
    """
    prober: Prober = source.get()
    found = np.full((2, len(targets)), np.nan)
    if any(target.part for target in targets):
        prober.optimum(clock)
    for at, target in enumerate(targets):
        if not clock.expired:
            solves = prober.solves
            stopwatch = Clock()
            answer = prober.answer(target, clock)
            elapsed = stopwatch.elapsed
            found[:, at] = answer, elapsed if prober.solves > solves else 0.0
    return found
