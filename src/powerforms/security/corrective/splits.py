"""A first-order estimate of which busbar splits may help after a contingency.

A split sends the power that the coupler carried out through the branches of one busbar, and takes it from those of the
other. Here each busbar's branches share that power in proportion to their admittances, and the effect on the limits
follows from their flows.
"""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.busbars import Assignment
from powerforms.network.point import Point
from powerforms.network.stations import Station
from powerforms.security.corrective.state import Remedied

# Only this many stations are examined: those whose branches' flows differ most in their effect on the limits.
_STATIONS = 20


def promising_splits(state: Remedied, gradient: Array, count: int) -> list[tuple[int, Assignment]]:
    """Return up to `count` allowed splits, best first. `gradient` has the sensitivities of the quantity to reduce."""
    estimate = _Estimate(state, gradient)
    taken = {*dict(state.remedy.splits), *state.contingency.outage.buses}
    stations = [station for at, station in state.contingency.levers.stations.items() if at not in taken]
    ranked = [each for station in sorted(stations, key=estimate.spread)[-_STATIONS:] for each in estimate.of(station)]
    found = []
    for _, station, moved in sorted(ranked, key=lambda each: each[0]):
        if station.allows(moved):
            found.append((station.at, tuple(moved.tolist())))
            if len(found) == count:
                break
    return found


class _Estimate:
    """The linear estimate of how a split changes a quantity, from its sensitivity to each branch's flow."""

    def __init__(self, state: Remedied, gradient: Array) -> None:
        network, operation, voltage = state.flows.network, state.flows.operation, state.state.voltage
        branches = network.branches
        self._closed = operation.closed.copy()
        self._closed[state.contingency.outage.opened] = False
        point = Point(vm=abs(voltage), va=np.angle(voltage), generation=operation.generation, closed=self._closed)
        self._sent = np.real(point.flows(network))  # The active power into each branch, with a row for each end.
        self._tail = branches.from_bus
        controls = state.contingency.flows.controls
        by_status, by_power = gradient[controls["z"]], gradient[controls["p_extra"]][state.parent]
        across = by_power[branches.to_bus] - by_power[branches.from_bus]
        is_loaded = abs(self._sent[0]) > 1e-3
        self._by_flow = np.where(is_loaded, by_status / np.where(is_loaded, self._sent[0], 1), across)
        self._admittance = abs(branches.y_ft) * self._closed
        power = operation.generation.real.copy()
        power[list(state.contingency.outage.generators)] = 0
        self._power = dict(zip(network.generators.id.tolist(), power.tolist(), strict=True))

    def spread(self, station: Station) -> float:
        """Return the range of the sensitivities to a station's outgoing flows, or -1 if it has too few branches."""
        rows = [row for feeder in station.feeders for row in feeder.circuits if self._closed[row]]
        return float(np.ptp(self._outward(station, rows))) if len(rows) > 3 else -1.0

    def of(self, station: Station) -> list[tuple[float, Station, Array]]:
        """Return the change in the quantity for each assignment that leaves two closed branches on each busbar."""
        by_feeder = []
        for feeder in station.feeders:
            rows = [row for row in feeder.circuits if self._closed[row]]
            sent = self._sent[(self._tail[rows] != station.at).astype(int), rows].sum()
            made = sum(self._power.get(label, 0.0) for label in feeder.ids("gens")) - feeder.load.real
            weights = self._admittance[rows]
            by_feeder.append((len(rows), made - sent, weights.sum(), weights @ self._outward(station, rows)))
        assignments = station.assignments(np.random.default_rng(0))
        moved, kept = assignments @ np.array(by_feeder), ~assignments @ np.array(by_feeder)
        estimates = []
        for assignment, going, staying in zip(assignments, moved, kept, strict=True):
            moved_branches, surplus, moved_admittance, moved_effect = going
            kept_branches, _, kept_admittance, kept_effect = staying
            if min(moved_branches, kept_branches) > 1 and min(moved_admittance, kept_admittance) > 0:
                change = surplus * (moved_effect / moved_admittance - kept_effect / kept_admittance)
                estimates.append((change, station, assignment))
        return estimates

    def _outward(self, station: Station, rows: list[int]) -> Array:
        """Return the sensitivities to the flows that leave the station through these branches."""
        return np.where(self._tail[rows] == station.at, 1, -1) * self._by_flow[rows]
