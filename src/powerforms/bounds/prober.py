"""The solves of bound tightening and of branching, on one compiled relaxation in a worker."""

import functools
from typing import Literal

import attrs
import cvxpy as cp
import numpy as np

from powerforms.arrays import Array
from powerforms.bounds.cutting import Relaxed
from powerforms.clock import Clock
from powerforms.formulations.lifted import magnitude_range
from powerforms.parallel import Shared
from powerforms.problems.base import Problem
from powerforms.solvers.branching import TOLERANCE
from powerforms.solvers.clarabel import Workspace
from powerforms.solvers.conic import Conic

_MARGIN = 1e-6  # added to every limit found, so that a range never closes to a point
_WORTH = 0.02  # the share of its range that a limit must be able to move, to be worth a solve


@attrs.frozen
class Target:
    """A question to the relaxation.

    "voltage" and "angle" ask for the greatest value of `sign` times that of a bus, or of a branch while it is
    closed. "open" asks for the least cost with a branch open, and "cycle" with all the given branches closed.
    """

    kind: Literal["voltage", "angle", "open", "cycle"]
    index: tuple[int, ...]
    sign: int = 1


class Prober:
    """`reduced` allows a model that keeps only one of each set of equally good points."""

    def __init__(self, problem: Problem, reduced: bool) -> None:
        self.problem, self.model = problem, problem._build_reduced() if reduced else problem.build()
        relaxed = Relaxed(self.model, problem.formulation, Clock())
        if problem.formulation._separates:
            relaxed.at(relaxed.start)
        self.conic: Conic = relaxed.conic
        self.workspace = Workspace(self.conic, TOLERANCE)
        self._reached: dict[str, Array] = {}  # the extremes seen so far: no limit can move past them

    @functools.cached_property
    def _capped(self) -> Workspace:
        cutoff = self.problem.bounds.cutoff if self.problem.bounds else np.inf
        return Workspace(self.conic.with_cutoff(cutoff) if cutoff < np.inf else self.conic, 10 * TOLERANCE)

    def columns(self, *names: str) -> Array:
        """Of the named variables, one after another. "z" is the status of the branches, whatever its name."""
        variables = [self.model.z if name == "z" else self.model.variables.get(name) for name in names]
        spans = [self.conic.columns[item.id] for item in variables if isinstance(item, cp.Variable) and item.size]
        return np.concatenate([np.arange(0), *(np.arange(span.start, span.stop) for span in spans)])

    def propagate(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Narrow the bounds of the integer columns by the need to stay connected."""
        if (switching := self.problem._switching) is None:
            return lower, upper
        own = np.isin(self.conic.integers, self.columns("z"))
        lower = lower.copy()
        lower[own] = switching.propagate(lower[own], upper[own])
        return lower, upper

    def answer(self, target: Target, clock: Clock) -> float:
        """A proven value, or NaN where the solve is not worth making. An infeasible model has -inf as a maximum."""
        if target.kind == "voltage":
            return self._voltage(target.index[0], target.sign, clock)
        if target.kind == "angle":
            return self._angle(target.index[0], target.sign, clock)
        lower, upper, integers = self.conic.lower.copy(), self.conic.upper.copy(), self.conic.integers
        (upper if target.kind == "open" else lower)[self.columns("z")[list(target.index)]] = target.kind == "cycle"
        return self.workspace.solve(
            self.conic.bounds_with(*self.propagate(lower[integers], upper[integers])), None, clock
        ).bound

    def pair_status(self, x: Array) -> Array:
        pairs, status = self.model.pairs, np.ones(len(self.model.pairs))
        status[pairs.switchable] = x[self.columns("z", "pair status")[pairs.status_entry[pairs.switchable]]]
        return status

    def _voltage(self, bus: int, sign: int, clock: Clock) -> float:
        buses = self.model.network.buses
        if not self._can_move("voltage", bus, sign, buses.vm_min[bus], buses.vm_max[bus]):
            return np.nan
        greatest = self._greatest(self.columns("w")[[bus]], [sign], np.arange(0), clock)
        return greatest if np.isinf(greatest) else sign * np.sqrt(max(sign * greatest, 0)) + _MARGIN

    def _angle(self, branch: int, sign: int, clock: Clock) -> float:
        """Without angle variables: if ψ is the limit, |W| sin(θ - ψ) ≤ -d gives θ ≤ ψ - asin(d / |W|max)."""
        pairs = self.model.pairs
        pair, sign = pairs.of_branch[branch], sign * pairs.direction[branch]
        low, high = pairs.angle_min[pair], pairs.angle_max[pair]
        if not self._can_move("angle", pair, sign, low, high):
            return np.nan
        closed = (
            self.columns("z", "pair status")[pairs.status_entry[[pair]]] if pairs.switchable[pair] else np.arange(0)
        )
        if "va" in self.model.variables:
            ends = self.columns("va")[[pairs.from_bus[pair], pairs.to_bus[pair]]]
            return self._greatest(ends, [sign, -sign], closed, clock) + _MARGIN
        if high - low > np.pi + 1e-12:
            return np.nan
        limit, product = high if sign > 0 else low, np.array([self.columns("wr")[pair], self.columns("wi")[pair]])
        greatest = self._greatest(product, [-sign * np.sin(limit), sign * np.cos(limit)], closed, clock)
        magnitude = magnitude_range(self.model, pairs.from_bus[[pair]], pairs.to_bus[[pair]])[1].item()
        return (
            greatest if np.isinf(greatest) else sign * limit - np.arcsin(np.clip(-greatest / magnitude, 0, 1)) + _MARGIN
        )

    def _greatest(self, columns: Array, weights: list[float], closed: Array, clock: Clock) -> float:
        lower = self.conic.lower.copy()
        lower[closed] = 1
        result = self._capped.solve((lower, self.conic.upper), -np.bincount(columns, weights, len(lower)), clock)
        if result.x is not None:
            pairs, x = self.model.pairs, result.x
            if "va" in self.model.variables:
                angle = x[self.columns("va")[pairs.from_bus]] - x[self.columns("va")[pairs.to_bus]]
            else:
                middle = (pairs.angle_min + pairs.angle_max) / 2
                angle = middle + np.angle((x[self.columns("wr")] + 1j * x[self.columns("wi")]) * np.exp(-1j * middle))
            seen = {
                "voltage": np.sqrt(abs(x[self.columns("w")])),
                "angle": np.where(self.pair_status(x) > 0.9999, angle, np.nan),
            }
            for kind, values in seen.items():
                self._reached[kind] = np.fmax(self._reached.get(kind, np.nan), [-values, values])
        return -result.bound

    def _can_move(self, kind: str, index: int, sign: int, low: float, high: float) -> bool:
        reached = self._reached[kind][int(sign > 0), index] if kind in self._reached else np.nan
        return high - low > 20 * _MARGIN and not sign * (high if sign > 0 else low) - reached <= _WORTH * (high - low)


def probe(source: Shared, targets: list[Target], clock: Clock) -> Array:
    prober = source.get()
    return np.array([np.nan if clock.expired else prober.answer(target, clock) for target in targets])
