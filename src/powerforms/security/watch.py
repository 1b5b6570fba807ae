"""The limits after outages that matter for one topology, followed from one dispatch to the next."""

from collections import Counter

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.security.criterion import TOLERANCE, Criterion, quantities
from powerforms.security.flows import Operation, OutageFlows
from powerforms.security.slopes import quantity_slopes

_NEW = 30  # limits that one look may add
_EACH = 3  # of those, for one outage, and for one quantity
_SUSPECTS = 40  # outages that are looked at first, because they were violated in other topologies
_SLACK = 0.05  # a limit that is further off than this, and has no price, needs no row at present
_PATIENCE = 4  # looks; after so many, rows with a price stay beside their renewed ones, so that nothing swings
_LIFT = 0.02  # per unit: how much higher the weakest voltage is asked to be, where an outage has no power flow


@attrs.define(eq=False)
class _State:
    voltage: Array
    excess: Array
    share: float = 1.0  # of the branch that is lost: less than all where the whole outage has no power flow


@attrs.frozen(eq=False)
class _Row:
    """excess + slopes @ (controls - at) ≤ 0."""

    outage: int
    limit: int
    slopes: Array
    excess: float
    at: Array


class Watch:
    def __init__(self, criterion: Criterion, suspects: Counter[int]) -> None:
        self.missed = 0.0  # the sum of the excesses of the watched limits; zero only if every outage passes
        self.has_grown = False
        self._criterion, self._suspects = criterion, suspects
        self._watched: dict[int, set[int]] = {}  # limits by outage
        self._states: dict[int, _State] = {}
        self._rows: list[_Row] = []
        self._looks = 0
        self._flows: OutageFlows

    def look(self, operation: Operation, clock: Clock) -> bool:
        """Solve the likely outages, and if they pass, all others. False if the time ran out."""
        criterion, self._states, self._looks = self._criterion, {}, self._looks + 1
        self._flows = criterion.flows(operation)
        likely = np.union1d([*self._watched], [outage for outage, _ in self._suspects.most_common(_SUSPECTS)]).astype(
            int
        )
        found: list[tuple[float, int, int]] = []
        for outages in (likely, np.setdiff1d(criterion.outages, likely)):
            for lost, voltages, excess in criterion.excesses(self._flows, outages):
                if clock.expired:
                    return False
                for column in np.flatnonzero((excess.max(axis=0) > TOLERANCE) | np.isin(lost, [*self._watched])):
                    found += self._take(int(lost[column]), _State(voltages[:, column], excess[:, column].copy()))
            if found:
                break
        self._watch(found)
        excesses = [self._states[outage].excess[[*limits]] for outage, limits in self._watched.items()]
        self.missed = float(sum(excess.clip(min=0).sum() for excess in excesses)) if found else 0.0
        return True

    def rows(self, controls: Array, prices: Array, met: bool) -> tuple[Array, Array, Array]:
        """(slopes, room, prices): slopes @ (change in the controls) ≤ room.

        `prices` are those of the last rows, and `met` says that the last solve missed none of them.
        """
        earlier = [(row, price) for row, price in zip(self._rows, prices, strict=False) if price > 1e-6 * prices.max()]
        known = Counter[tuple[int, int]]()
        for row, price in earlier:
            known[row.outage, row.limit] += price
        rows = (
            [(row, 0.0) for row, _ in earlier]
            if self._looks > _PATIENCE and met and self.missed and not self.has_grown
            else []
        )
        for outage, watched in self._watched.items():
            state = self._states[outage]
            limits = np.array([at for at in watched if state.excess[at] > -_SLACK or (outage, at) in known], int)
            limits = limits[np.isfinite(state.excess[limits])]
            slopes = quantity_slopes(self._flows, outage, state.voltage, limits, state.share) if len(limits) else None
            for limit, slope in zip(limits.tolist(), () if slopes is None else slopes, strict=False):
                rows.append((_Row(outage, limit, slope, state.excess[limit], controls), known[outage, limit]))
        self._rows = [row for row, _ in rows]
        room = [-row.excess - row.slopes @ (controls - row.at) for row in self._rows]
        slopes = np.array([row.slopes for row in self._rows]).reshape(len(rows), len(controls))
        return slopes, np.array(room), np.array([price for _, price in rows])

    def error(self, prices: Array) -> float:
        """What it costs that the rows bind where the true limits do not."""
        off = [-self._states[row.outage].excess[row.limit] for row in self._rows]
        return float(prices @ np.clip(off, 0, 1)) if len(prices) == len(off) else 0.0

    def binding(self, prices: Array) -> tuple[int, ...]:
        total = Counter[int]()
        for row, price in zip(self._rows, prices, strict=False):
            total[row.outage] += price
        return tuple(outage for outage, price in total.most_common() if price > 1e-4 * prices.max())

    def broken(self) -> list[tuple[int, int, float]]:
        """(outage, limit, excess) at the last look, the worst first. The limit is -1 where there is no power flow."""
        found = {
            (outage, limit if state.share == 1 else -1): state.excess[limit] if state.share == 1 else np.inf
            for outage, state in self._states.items()
            for limit in np.flatnonzero(state.excess > TOLERANCE).tolist()
        }
        return sorted(((*key, float(excess)) for key, excess in found.items()), key=lambda row: -row[2])

    def _take(self, outage: int, state: _State) -> list[tuple[float, int, int]]:
        if state.excess[-1] == np.inf:
            state = self._on_the_way(outage)
        self._states[outage] = state
        broken = np.flatnonzero(state.excess > TOLERANCE)
        self._suspects[outage] += bool(len(broken))
        worst = broken[np.argsort(-state.excess[broken])][: _EACH + len(self._watched.get(outage, ()))]
        return [(state.excess[limit], outage, limit) for limit in worst.tolist()]

    def _on_the_way(self, outage: int) -> _State:
        """The flow with as much of the branch lost as can be, asked to have a higher voltage where that falls most."""
        share, voltage = 0.0, self._flows.operation.voltage
        for halving in range(1, 5):
            if (solved := self._flows.by_newton(outage, share + 0.5**halving)) is not None:
                share, voltage = share + 0.5**halving, solved
        lost = np.array([outage])
        excess = (quantities(self._flows, lost, voltage[:, None]) - self._criterion.limits(lost))[:, 0]
        weakest = np.argmin(abs(voltage) - abs(self._flows.operation.voltage)) - len(voltage)
        excess[weakest] = max(excess[weakest], _LIFT)
        return _State(voltage, excess, share)

    def _watch(self, found: list[tuple[float, int, int]]) -> None:
        by_outage, by_limit = Counter[int](), Counter[int]()
        for _, outage, limit in sorted(found, reverse=True):
            fresh = limit not in self._watched.get(outage, ())
            if fresh and by_outage.total() < _NEW and max(by_outage[outage], by_limit[limit]) < _EACH:
                self._watched.setdefault(outage, set()).add(limit)
                by_outage[outage], by_limit[limit] = by_outage[outage] + 1, by_limit[limit] + 1
        self.has_grown = bool(by_outage.total())
