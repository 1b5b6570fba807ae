"""The limits that a plan must hold after each outage, and how far a power flow is from them."""

from collections.abc import Iterator

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.declarations import Security
from powerforms.formulations.model import Model
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.network.power_flow import Roles
from powerforms.security.flows import Operation, OutageFlows, emergency_ratings
from powerforms.security.outages import listed_outages

TOLERANCE = 1e-6
LOADING_MARGIN, VOLTAGE_MARGIN = 0.02, 0.01  # how much worse than the baseline: a share of the rating, and per unit


class Criterion:
    """The limited quantities stand in one vector: each branch's loading, each voltage, and each voltage negated.

    With a `baseline`, each limit is widened to the baseline's value after the same outage, plus a margin.
    """

    def __init__(self, network: Network, security: Security, baseline: Point | None) -> None:
        self.network, self.roles = network, Roles.of(network)
        self.outages = listed_outages(network, security.outages)[0]
        self.ratings = emergency_ratings(network, security.emergency_factor)
        buses, branches = network.buses, len(network.branches)
        self.strict = np.r_[np.ones(branches), buses.vm_max, -buses.vm_min]
        self._margin = np.r_[np.full(branches, LOADING_MARGIN), np.full(2 * len(buses), VOLTAGE_MARGIN)]
        self._baseline = self.flows(Operation.of(network, baseline)) if baseline else None
        self._widened: dict[int, tuple[Array, Array] | None] = {}  # which limits, and to what

    @classmethod
    def of(cls, model: Model, baseline: Point | None) -> "Criterion":
        return cls(model.declared.grids[0].posed, model.declared.security, baseline)

    def flows(self, operation: Operation) -> OutageFlows:
        return OutageFlows(self.network, operation, self.roles, self.ratings)

    def limits(self, outages: Array) -> Array:
        """A column for each outage. All are infinite for one that has no power flow in the baseline."""
        limits = np.tile(self.strict[:, None], len(outages))
        if self._baseline is None:
            return limits
        for lost, voltages in self._baseline.batches(np.array([k for k in outages if k not in self._widened], int)):
            allowed = quantities(self._baseline, lost, voltages) + self._margin[:, None]
            for outage, values in zip(lost.tolist(), allowed.T, strict=True):
                at = np.flatnonzero(values > self.strict)
                self._widened[outage] = None if np.isnan(values[-1]) else (at.astype(np.int32), values[at])
        for column, outage in enumerate(outages.tolist()):
            if widened := self._widened[outage]:
                limits[widened[0], column] = widened[1]
            else:
                limits[:, column] = np.inf
        return limits

    def excesses(self, flows: OutageFlows, outages: Array) -> Iterator[tuple[Array, Array, Array]]:
        """In batches: outages, their voltages, and each quantity less its limit. That is ∞ if a flow is lacking."""
        for lost, voltages in flows.batches(outages):
            values = quantities(flows, lost, voltages)
            excess = values - self.strict[:, None]
            doubtful = np.flatnonzero(~(excess.max(axis=0) <= -TOLERANCE))
            excess[:, doubtful] = np.nan_to_num(values[:, doubtful], nan=1e300) - self.limits(lost[doubtful])
            excess[excess > 1e299] = np.inf
            yield lost, voltages, excess

    def violated(self, operation: Operation) -> Array:
        """The outages that break a limit, the worst first."""
        found = [(lost, excess.max(axis=0)) for lost, _, excess in self.excesses(self.flows(operation), self.outages)]
        lost, worst = np.concatenate([np.zeros((2, 0)), *found], axis=1)
        return lost[np.argsort(-worst)][: (worst > TOLERANCE).sum()].astype(int)


def quantities(flows: OutageFlows, lost: Array, voltages: Array) -> Array:
    vm = abs(voltages)
    return np.vstack([flows.loading(lost, voltages), vm, -vm])
