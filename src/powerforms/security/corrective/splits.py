"""Which splits may help after an outage, to first order.

A split sends what the coupler carried out through the branches of one busbar, and takes it from those of the other.
Here each busbar's branches share that by their admittances, and the limits follow from their flows.
"""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.busbars import Assignment
from powerforms.network.point import Point
from powerforms.network.stations import Station
from powerforms.security.corrective.state import Remedied

_STATIONS = 20  # those whose branches differ most in what their flows do to the limits


def promising_splits(state: Remedied, pressure: Array, count: int) -> list[tuple[int, Assignment]]:
    """The best first. `pressure` holds the sensitivities of a quantity that should fall."""
    estimate, taken = _Estimate(state, pressure), {*dict(state.remedy.splits), *state.aftermath.outage.buses}
    stations = [station for at, station in state.aftermath.levers.stations.items() if at not in taken]
    ranked = [each for station in sorted(stations, key=estimate.spread)[-_STATIONS:] for each in estimate.of(station)]
    found = []
    for _, station, moved in sorted(ranked, key=lambda each: each[0]):
        if station.allows(moved):
            found.append((station.at, tuple(moved.tolist())))
            if len(found) == count:
                break
    return found


class _Estimate:
    def __init__(self, state: Remedied, pressure: Array) -> None:
        network, operation, voltage = state.flows.network, state.flows.operation, state.state.voltage
        branches, self._closed = network.branches, operation.closed.copy()
        self._closed[state.aftermath.outage.opened] = False
        point = Point(vm=abs(voltage), va=np.angle(voltage), generation=operation.generation, closed=self._closed)
        self._sent, self._tail = np.real(point.flows(network)), branches.from_bus  # [from, to] by branch
        controls = state.aftermath.flows.controls
        by_status, by_power = pressure[controls["z"]], pressure[controls["p_extra"]][state.parent]
        across = by_power[branches.to_bus] - by_power[branches.from_bus]
        is_loaded = abs(self._sent[0]) > 1e-3
        self._by_flow = np.where(is_loaded, by_status / np.where(is_loaded, self._sent[0], 1), across)
        self._admittance, power = abs(branches.y_ft) * self._closed, operation.generation.real.copy()
        power[list(state.aftermath.outage.generators)] = 0
        self._power = dict(zip(network.generators.id.tolist(), power.tolist(), strict=True))

    def spread(self, station: Station) -> float:
        rows = [row for feeder in station.feeders for row in feeder.circuits if self._closed[row]]
        return float(np.ptp(self._outward(station, rows))) if len(rows) > 3 else -1.0

    def of(self, station: Station) -> list[tuple[float, Station, Array]]:
        """The change of the quantity by each assignment that leaves two closed branches on either side."""
        by_feeder = []
        for feeder in station.feeders:
            rows = [row for row in feeder.circuits if self._closed[row]]
            sent = self._sent[(self._tail[rows] != station.at).astype(int), rows].sum()
            made = sum(self._power.get(label, 0.0) for label in feeder.ids("gens")) - feeder.load.real
            weights = self._admittance[rows]
            by_feeder.append((len(rows), made - sent, weights.sum(), weights @ self._outward(station, rows)))
        assignments = station.assignments(np.random.default_rng(0))
        moved, kept = assignments @ np.array(by_feeder), ~assignments @ np.array(by_feeder)
        return [
            (going[1] * (going[3] / going[2] - staying[3] / staying[2]), station, assignment)
            for assignment, going, staying in zip(assignments, moved, kept, strict=True)
            if min(going[0], staying[0]) > 1 and min(going[2], staying[2]) > 0
        ]

    def _outward(self, station: Station, rows: list[int]) -> Array:
        """The sensitivities in the flows that leave the station."""
        return np.where(self._tail[rows] == station.at, 1, -1) * self._by_flow[rows]
