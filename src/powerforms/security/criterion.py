"""The limits that one state of a plan must hold after each outage, and how far a power flow is from them."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.model.declarations import Level
from powerforms.network.point import Point
from powerforms.powerflow.flows import Batch, OutageFlows
from powerforms.powerflow.operation import Operation, at_setpoints
from powerforms.security.scope import Scope

TOLERANCE = 1e-6  # a share of a rating, and per unit
LOADING_MARGIN, VOLTAGE_MARGIN = 0.02, 0.01  # how much worse than the baseline "no-worse" may be, likewise
MVA_PER_UNIT = 1000.0  # what a voltage beyond its limit counts for in the violation


class Criterion:
    """The limited quantities stand in one vector: each branch's loading, each voltage, and each voltage negated.

    An outage is known by its place in the scope. "no-worse" widens each limit to the baseline's value after the same
    outage, plus a margin. There and under "best-effort", an outage that has no power flow in the baseline is excused
    from having one.
    """

    def __init__(self, scope: Scope, level: Level, baseline: Point | None) -> None:
        self.scope, self.network, self.outages, self.level = scope, scope.network, scope.outages, level
        buses, branches, limits = len(self.network.buses), len(self.network.branches), scope.limits
        self.strict = np.r_[np.ones(branches), limits.vm_max, -limits.vm_min]
        self._margin = np.r_[np.full(branches, LOADING_MARGIN), np.full(2 * buses, VOLTAGE_MARGIN)]
        self._mva = np.r_[self.network.base_mva * limits.ratings.min(axis=0), np.full(2 * buses, MVA_PER_UNIT)]
        self._baseline_point = baseline if level != "strict" else None
        self._widened: dict[int, tuple[Array, Array] | None] = {}  # which limits, and to what; None without a flow

    def operation(self, point: Point) -> Operation:
        return Operation.of(self.network, point, self.scope.running(point))

    def flows(self, operation: Operation) -> OutageFlows:
        network = operation.setting.on(self.network) if operation.setting else self.network
        return OutageFlows(network, operation, self.scope.response, self.scope.limits)

    def limits(self, outages: Array) -> Array:
        """A column for each outage. Under "no-worse", all are infinite for one that is excused."""
        limits = np.tile(self.strict[:, None], len(outages))
        if self.level == "no-worse" and self._baseline_point is not None:
            for column, widened in enumerate(self._in_baseline(outages)):
                if widened is None:
                    limits[:, column] = np.inf
                else:
                    limits[widened[0], column] = widened[1]
        return limits

    def excused(self, outages: Array) -> Array:
        """Return whether each outage may lack a power flow."""
        if self._baseline is None:
            return np.zeros(len(outages), bool)
        return np.array([widened is None for widened in self._in_baseline(outages)], bool)

    def excesses(self, flows: OutageFlows, outages: Array) -> Iterator[tuple[Array, Batch, Array]]:
        """In batches: outages, their flows, and each quantity less its limit, which is -∞ where there is no value."""
        for batch in flows.batches([self.outages[at] for at in outages.tolist()]):
            lost, values = outages[batch.at], quantities(batch.vm, batch.loading)
            values[:, ~batch.solved] = np.nan
            excess = np.fmax(values - self.strict[:, None], -np.inf)
            if self.level == "no-worse" and len(doubtful := np.flatnonzero(excess.max(axis=0) > -TOLERANCE)):
                excess[:, doubtful] = np.fmax(values[:, doubtful] - self.limits(lost[doubtful]), -np.inf)
            yield lost, batch, excess

    def mva(self, outages: Array, limits: Array) -> Array:
        """What a unit of excess counts for in the violation. A branch that loses a circuit has less of a rating."""
        found = self._mva[limits]
        for at in np.flatnonzero(limits < len(self.network.branches)) if self.network.given.circuits else ():
            outage = self.outages[outages[at]]
            if limits[at] in outage.branches:
                found[at] *= 1 - outage.shares[outage.branches.index(limits[at])]
        return found

    def violated(self, operation: Operation) -> Array:
        """The outages that break a limit or lack a power flow, the worst first."""
        worst = np.zeros(len(self.outages))
        for lost, batch, excess in self.excesses(self.flows(operation), self.scope.counted(operation.closed)):
            worst[lost], unsolved = excess.max(axis=0), lost[~batch.solved]
            worst[unsolved[~self.excused(unsolved)]] = np.inf
        return np.argsort(-worst, kind="stable")[: (worst > TOLERANCE).sum()]

    @functools.cached_property
    def _baseline(self) -> OutageFlows | None:
        """The power flows that excuse outages. Under "best-effort", the source's setpoints stand in for a baseline."""
        if self._baseline_point is not None:
            return self.flows(self.operation(self._baseline_point))
        if self.level == "best-effort":
            with contextlib.suppress(InputError):  # the setpoints have no power flow, so they excuse nothing
                return self.flows(at_setpoints(self.network, self.scope.response))
        return None

    def _in_baseline(self, outages: Array) -> list[tuple[Array, Array] | None]:
        if unknown := [at for at in outages.tolist() if at not in self._widened]:
            assert self._baseline is not None
            for batch in self._baseline.batches([self.outages[at] for at in unknown]):
                allowed = quantities(batch.vm, batch.loading) + self._margin[:, None]
                for place, solved, values in zip(batch.at, batch.solved, allowed.T, strict=True):
                    at = np.flatnonzero(values > self.strict)
                    self._widened[unknown[place]] = (at.astype(np.int32), values[at]) if solved else None
        return [self._widened[at] for at in outages.tolist()]


def quantities(vm: Array, loading: Array) -> Array:
    return np.concatenate([loading, vm, -vm])
