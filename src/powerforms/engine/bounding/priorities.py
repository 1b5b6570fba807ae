"""The choice of which limits to tighten next, and on how large a model, by expected domain reduction per second."""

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
    """A target that the queue has chosen, with the model on which to probe it."""

    strong: bool
    target: Target = attrs.field(order=lambda target: (target.part, target.kind == "voltage", target.index))
    seconds: float  # The expected duration.
    place: tuple[int, int]  # The indices of its level and its target in the queue.


class TighteningQueue:
    """The priorities of all targets of bound tightening.

    A target can be probed at several levels: on neighbourhoods of growing size in the light relaxation, on the whole
    light relaxation, or on the strong one. At each level it has an expected reduction, which is the fraction of its
    range that a solve should remove. The expectation follows the last result, and recovers as other limits narrow. A
    target's weight is the relaxation error at its location, weighted by the duals.
    """

    def __init__(self, bounds: Bounds, columns: int, seconds: float) -> None:
        """Set up the queue for a light relaxation with this many `columns`, whose solve takes `seconds`."""
        self._targets = status_targets(bounds) + range_targets(bounds) + ratio_targets(bounds)
        traits = [(_KINDS.index(target.kind), target.index[0], target.sign > 0) for target in self._targets]
        self._kind, self._index, self._side = np.array(traits, int).reshape(-1, 3).T
        self._parts = [*(size for size in BOUND.neighbourhoods if BOUND.neighbourhood_gain * size < columns), 0, 0]
        shares = [BOUND.neighbourhood_cost * size / columns for size in self._parts[:-2]]
        self._seconds = seconds * np.array([*shares, BOUND.probe_cost, BOUND.strong_cost])
        self._expected = np.full((len(self._parts), len(self._targets)), BOUND.first_reduction)
        # The reductions that were achieved, and those that were expected.
        self._record = np.zeros((2, len(self._parts), len(_KINDS)))
        self._error = np.zeros(len(bounds.closed))
        self._weight = np.ones(len(self._targets))

    def choose(self, bounds: Bounds, error: Array | None, seconds: float, strong: bool) -> list[Request]:
        """Return the most useful requests that fit in `seconds`, or none if no limit is expected to move."""
        self._weigh(bounds, error)
        expected = self._expected[: None if strong else -1]
        achieved, predicted = self._record
        overall = (1 + achieved.sum(axis=0)) / (
            1 + predicted.sum(axis=0)
        )  # This is the prior for a level with few results.
        trust = ((overall + achieved) / (1 + predicted))[: len(expected), self._kind]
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
        """Update the expected reductions and durations after a round.

        `seconds` is NaN for a request that did not run.
        """
        old, new = self._limits(before), self._limits(after)
        width = old.sum(axis=0)
        own = (self._side, np.arange(len(self._side)))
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
            at_level = (levels == level) & ~np.isnan(seconds)
            if (solved := seconds[at_level & (seconds > 0)]).size:
                weight = len(solved) / (len(solved) + BOUND.timing_prior)
                self._seconds[level] += (solved.mean() - self._seconds[level]) * weight
            at = asked[at_level]
            repeated = BOUND.repeat_reduction * moved[at]
            self._expected[: level + 1, at] = repeated + recovered
            self._expected[level + 1 :, at] = np.maximum(BOUND.fading * self._expected[level + 1 :, at], repeated)

    def _limits(self, bounds: Bounds) -> Array:
        """Return two rows with a column for each target: minus its lower limit, and its upper limit."""
        free, none = 1.0 * (~bounds.closed & ~bounds.opened), np.zeros(len(bounds.closed))
        tables = (bounds.angle_min, bounds.angle_max), ratio_range(bounds), (bounds.vm_min, bounds.vm_max), (none, free)
        return np.array([[-1], [1]]) * self._gathered([np.array(table) for table in tables])

    def _gathered(self, tables: list[Array]) -> Array:
        """Pick each target's entry from the table of its kind. The tables are in the order of `_KINDS`."""
        firsts = np.cumsum([0, *(table.shape[-1] for table in tables)])
        return np.concatenate(tables, axis=-1)[..., firsts[self._kind] + self._index]

    def _weigh(self, bounds: Bounds, error: Array | None) -> None:
        """Update the weights of the targets from the relaxation error of each branch.

        A branch's error is divided between its angle and its voltage ratio, in proportion to the squares of their
        ranges.
        """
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
    """Return the best level for each target, and the targets to probe within the time budget.

    This is a Lagrangian heuristic for the knapsack problem. Bisection finds the price of time at which the targets with
    a positive net gain just fill the budget.
    """
    high = (gain / cost[:, None]).max(initial=0)
    low = 1e-6 * high
    for _ in range(14):
        price = np.sqrt(low * high)
        net = gain - price * cost[:, None]
        if cost[net.argmax(axis=0)] @ (net.max(axis=0) > 0) > budget:
            low = price
        else:
            high = price
    net = gain - low * cost[:, None]
    level, worthwhile = net.argmax(axis=0), net.max(axis=0) > 0
    yields = gain[level, np.arange(len(level))] / cost[level] * worthwhile
    order = np.argsort(-yields, kind="stable")[: worthwhile.sum()]
    return level, order[: 1 + np.searchsorted(np.cumsum(cost[level[order]]), BOUND.overfill * budget)]
