"""The limits that one state of a plan must hold after each outage, and how far a power flow is from them."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.limits.layout import LimitLayout
from powerforms.limits.rows import TOLERANCE
from powerforms.model.declarations import Level
from powerforms.network.point import Point
from powerforms.powerflow.flows import Batch, OutageFlows
from powerforms.powerflow.operation import Operation, at_setpoints
from powerforms.security.scope import Scope


class Criterion:
    """What a security level allows after each outage of one state.

    An outage is known by its position in the scope, and a limit by its position in the `layout`. "no-worse" widens each
    limit to the baseline's value after the same outage, plus a margin. There and under "best-effort", an outage that
    has no power flow in the baseline is excused from having one.
    """

    def __init__(self, scope: Scope, level: Level, baseline: Point | None) -> None:
        self.scope, self.network, self.outages, self.level = scope, scope.network, scope.outages, level
        self.layout = LimitLayout.of(self.network, scope.limits, scope.own_limits)
        self._baseline_point = baseline if level != "strict" else None
        self._widened: dict[int, tuple[Array, Array] | None] = {}  # which limits, and to what; None without a flow

    def operation(self, point: Point) -> Operation:
        """Return how the grid is run at a point."""
        return Operation.of(self.network, point, self.scope.running(point))

    def flows(self, operation: Operation) -> OutageFlows:
        """Prepare the power flows after the outages of an operation."""
        network = operation.setting.on(self.network) if operation.setting else self.network
        return OutageFlows(network, operation, self.scope.response, self.scope.limits)

    def limits(self, outages: Array) -> Array:
        """Return what each limit allows, with a column for each outage.

        Under "no-worse", all are infinite for an outage that is excused.
        """
        limits = np.tile(self.layout.allowed[:, None], len(outages))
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
        """Yield, in batches, the outages, their flows, and the excess of each limit, which is -∞ without a value."""
        for batch in flows.batches([self.outages[at] for at in outages.tolist()]):
            lost, values = outages[batch.at], self.layout.values(flows, batch)
            excess = self.layout.excess(values)
            if self.level == "no-worse" and len(doubtful := np.flatnonzero(excess.max(axis=0) > -TOLERANCE)):
                excess[:, doubtful] = self.layout.excess(values[:, doubtful], self.limits(lost[doubtful]))
            yield lost, batch, excess

    def mva(self, outages: Array, limits: Array) -> Array:
        """Return what a unit of excess counts for in the violation, for pairs of an outage and a limit."""
        return self.layout.mva(self.outages, outages, limits)

    def violated(self, operation: Operation) -> Array:
        """Return the outages that break a limit or lack a power flow, the worst first."""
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
                allowed = self.layout.values(self._baseline, batch) + self.layout.margin[:, None]
                for place, solved, values in zip(batch.at, batch.solved, allowed.T, strict=True):
                    at = np.flatnonzero(values > self.layout.allowed)
                    self._widened[unknown[place]] = (at.astype(np.int32), values[at]) if solved else None
        return [self._widened[at] for at in outages.tolist()]
