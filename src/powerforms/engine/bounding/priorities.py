"""Which limits to tighten next, and with how large a model: by their expected domain reduction a second."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.bounding.narrowing import range_targets, ratio_range, ratio_targets, status_targets
from powerforms.engine.bounding.prober import Target
from powerforms.engine.bounding.settings import BOUND
from powerforms.model.bounds import Bounds

_KINDS = ("angle", "ratio", "voltage", "open")


@attrs.frozen(order=True)
class Request:
    strong: bool
    target: Target = attrs.field(order=lambda target: (target.part, target.kind == "voltage", target.index))
    seconds: float  # expected
    place: tuple[int, int]  # its level and its target in the queue


class TighteningQueue:
    """A target may be put to a part of the light relaxation, to larger ones, to all of it, or to the strong one.

    For each of these levels it has an expected reduction: the share of its range that a solve should remove. That
    follows the last answer, and recovers as other limits narrow. Its weight is the relaxation error there,
    weighted by the duals.
    """

    def __init__(self, bounds: Bounds, columns: int, seconds: float) -> None:
        """`seconds` is for one solve of the light relaxation."""
        self._targets = status_targets(bounds) + range_targets(bounds) + ratio_targets(bounds)
        traits = [(_KINDS.index(target.kind), target.index[0], target.sign > 0) for target in self._targets]
        self._kind, self._index, self._side = np.array(traits, int).reshape(-1, 3).T
        self._parts = [*(size for size in BOUND.neighbourhoods if BOUND.neighbourhood_gain * size < columns), 0, 0]
        shares = [BOUND.neighbourhood_cost * size / columns for size in self._parts[:-2]]
        self._seconds = seconds * np.array([*shares, BOUND.probe_cost, BOUND.strong_cost])
        self._expected = np.full((len(self._parts), len(self._targets)), BOUND.first_reduction)
        self._record = np.zeros((2, len(self._parts), len(_KINDS)))  # what answers gave, and what was expected
        self._error, self._weight = np.zeros(len(bounds.closed)), np.ones(len(self._targets))

    def choose(self, bounds: Bounds, error: Array | None, seconds: float, strong: bool) -> list[Request]:
        """As many as fit the time. None are left when no target is expected to move."""
        self._weigh(bounds, error)
        expected = self._expected[: None if strong else -1]
        gave, foreseen = self._record
        overall = (1 + gave.sum(axis=0)) / (1 + foreseen.sum(axis=0))  # stands in at a level with few answers
        trust = ((overall + gave) / (1 + foreseen))[: len(expected), self._kind]
        gain = self._weight * expected * trust * (expected >= BOUND.least_reduction)
        level, order = _best_within(gain, self._seconds[: len(expected)], seconds)
        return sorted(
            Request(
                bool(level[at] == len(self._parts) - 1),
                attrs.evolve(self._targets[at], part=self._parts[level[at]]),
                self._seconds[level[at]],
                (level[at], at),
            )
            for at in order
        )

    def learn(self, requests: list[Request], seconds: Array, before: Bounds, after: Bounds) -> None:
        """`seconds` is NaN for a request that got no turn."""
        old, new = self._limits(before), self._limits(after)
        width, own = old.sum(axis=0), (self._side, np.arange(len(self._side)))
        moved = np.nan_to_num((old - new)[own] / np.maximum(width, 1e-4), posinf=1).clip(0, 1)
        progress = float(self._weight @ moved / max(self._weight.sum(), 1e-300))
        levels, asked = np.array([request.place for request in requests])[seconds > 0].T
        self._record *= BOUND.record_memory
        for record, shares in zip(self._record, (moved[asked], self._expected[levels, asked]), strict=True):
            np.add.at(record, (levels, self._kind[asked]), BOUND.answer_weight * shares)
        recovered = BOUND.recovery * progress
        self._expected = np.minimum(self._expected + recovered, BOUND.first_reduction)
        levels, asked = np.array([request.place for request in requests]).T
        for level in range(len(self._parts)):
            mine = (levels == level) & ~np.isnan(seconds)
            if (solved := seconds[mine & (seconds > 0)]).size:
                weight = len(solved) / (len(solved) + BOUND.timing_prior)
                self._seconds[level] += (solved.mean() - self._seconds[level]) * weight
            at = asked[mine]
            repeated = BOUND.repeat_reduction * moved[at]
            self._expected[: level + 1, at] = repeated + recovered
            self._expected[level + 1 :, at] = np.maximum(BOUND.fading * self._expected[level + 1 :, at], repeated)

    def _limits(self, bounds: Bounds) -> Array:
        """Per target: minus its lower limit, and its upper one."""
        free, none = 1.0 * (~bounds.closed & ~bounds.opened), np.zeros(len(bounds.closed))
        tables = (bounds.angle_min, bounds.angle_max), ratio_range(bounds), (bounds.vm_min, bounds.vm_max), (none, free)
        return np.array([[-1], [1]]) * self._gathered([np.array(table) for table in tables])

    def _gathered(self, tables: list[Array]) -> Array:
        firsts = np.cumsum([0, *(table.shape[-1] for table in tables)])
        return np.concatenate(tables, axis=-1)[..., firsts[self._kind] + self._index]

    def _weigh(self, bounds: Bounds, error: Array | None) -> None:
        """The error of a branch is shared between its angle and its ratio, as the squares of their ranges."""
        if error is not None and (total := error.clip(min=0).sum()) > 0:
            self._error = BOUND.error_memory * self._error + error.clip(min=0) / total
        tail, head = bounds.network.branches.from_bus, bounds.network.branches.to_bus
        own = self._error + BOUND.error_everywhere * (self._error.sum() or 1) / max(len(tail), 1)
        at_bus = np.bincount(np.r_[tail, head], np.r_[own, own], len(bounds.vm_min))
        at_branch = (own + BOUND.error_nearby * (at_bus[tail] + at_bus[head])) * ~bounds.opened
        angle = (bounds.angle_max - bounds.angle_min) ** 2
        ratio = np.diff(ratio_range(bounds), axis=0)[0].clip(max=1) ** 2
        share = angle / np.maximum(angle + ratio, 1e-300)
        of_ratio, of_voltage, of_status = BOUND.weights
        tables = [
            at_branch * share,
            of_ratio * at_branch * (1 - share),
            of_voltage * at_bus,
            of_status * at_branch * ~bounds.closed,
        ]
        self._weight = self._gathered(tables)


def _best_within(gain: Array, cost: Array, budget: float) -> tuple[Array, Array]:
    """A level for each target, and the targets to ask. Time gets the price at which they just fill the budget."""
    high = (gain / cost[:, None]).max(initial=0)
    low = 1e-6 * high
    for _ in range(14):
        price = np.sqrt(low * high)
        net = gain - price * cost[:, None]
        low, high = (price, high) if cost[net.argmax(axis=0)] @ (net.max(axis=0) > 0) > budget else (low, price)
    net = gain - low * cost[:, None]
    level, worthwhile = net.argmax(axis=0), net.max(axis=0) > 0
    yields = gain[level, np.arange(len(level))] / cost[level] * worthwhile
    order = np.argsort(-yields, kind="stable")[: worthwhile.sum()]
    return level, order[: 1 + np.searchsorted(np.cumsum(cost[level[order]]), BOUND.overfill * budget)]
