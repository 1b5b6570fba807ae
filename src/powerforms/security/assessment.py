"""The power flows after the outages of one operating point, and the limits that they break."""

from collections.abc import Collection, Iterator

import attrs
import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.limits.rows import ANGLE, LEAST_VOLTAGE, VALUE
from powerforms.powerflow.flows import Batch, OutageState
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.sensitivities import by_injection, by_rest_of_outage
from powerforms.runtime.clock import Clock
from powerforms.security.corrective.options import Remedy
from powerforms.security.criterion import TOLERANCE, Criterion

_KEPT_VOLTAGES = 5_000_000  # in the states that are kept; any other is solved again when it is needed
_NEAR = 0.25  # a share of a rating
_HALVINGS = 6  # in search of the largest part of an outage that has a power flow
_FALL = 0.02  # per unit: with a smaller fall of the voltages, it is the angles that collapse
_MARGIN = 0.01  # per unit of power: how far inside the limit of loadability a step should aim


@attrs.frozen(eq=False)
class Broken:
    """Pairs of an outage and a limit that it breaks."""

    outage: Array
    limit: Array
    excess: Array

    def __len__(self) -> int:
        return len(self.outage)

    def worst_of_each_limit(self) -> float:
        """Add up each limit's greatest excess in any outage."""
        return float(reduce_by(np.maximum, self.limit, self.excess, self.limit.max(initial=0) + 1, 0).sum())

    def rows(self, index: Array) -> "Broken":
        """Return the pairs at `index`."""
        return Broken(self.outage[index], self.limit[index], self.excess[index])


class Assessment:
    """The outages of one operating point, solved as they are asked for.

    An outage that needs a power flow and has none is represented by the largest part of it that has one. That state is
    next to voltage collapse. Its excess is the power, in per unit, that its weakest bus would need in order to keep its
    voltage, or its angle, through the rest of the outage.
    """

    def __init__(self, criterion: Criterion, operation: Operation) -> None:
        self.criterion, self.flows = criterion, criterion.flows(operation)
        self.left = criterion.scope.counted(operation.closed)  # not solved yet
        # Those that have no power flow and need one, each with what turns a voltage into that power.
        self.diverged: dict[int, float] = {}
        self.by_angle: set[int] = set()  # those of them in which an angle gives way, and no voltage
        self.excused: list[int] = []  # they have none, and need none
        self.broken = Broken(np.arange(0), np.arange(0), np.zeros(0))
        # By limit: its greatest excess so far, and in which outage.
        self._nearest = np.full(len(criterion.layout), -np.inf), np.zeros(len(criterion.layout), int)
        self._states: dict[int, tuple[OutageState, Array]] = {}  # with the excess of every limit
        # For each of the problem's own limits: the value of each row after each outage that has been solved.
        self._own_values = {
            name: np.full((len(family), len(criterion.outages)), np.nan)
            for name, family in criterion.layout.own.items()
        }

    def solve(self, outages: Array, wanted: Collection[int], clock: Clock) -> bool:
        """Solve those of the `outages` that are left, and keep the `wanted` states. Return False if out of time."""
        outages, found = np.intersect1d(outages, self.left), [attrs.astuple(self.broken)]
        room = _KEPT_VOLTAGES // len(self.criterion.layout)
        for lost, batch, excess in self._excesses(outages):
            if clock.expired:
                return False
            for column, outage in enumerate(lost.tolist()):
                if not batch.solved[column]:
                    excess[:, column] = self._without_flow(outage)
                elif outage in wanted or (len(self._states) < room and excess[:, column].max() > TOLERANCE):
                    self._states[outage] = batch.state(column), excess[:, column].copy()
            for name, values in self._own_values.items():
                values[:, lost] = self.criterion.layout.families[name].values(self.flows, batch)
            nearer = np.flatnonzero(excess.max(axis=1) > self._nearest[0] + TOLERANCE)
            self._nearest[0][nearer], self._nearest[1][nearer] = (
                excess[nearer].max(axis=1),
                lost[excess[nearer].argmax(axis=1)],
            )
            limits, columns = np.nonzero(excess > TOLERANCE)
            found.append((lost[columns], limits, excess[limits, columns]))
        self.left = np.setdiff1d(self.left, outages)
        self.broken = Broken(*map(np.concatenate, zip(*found, strict=True)))
        return True

    def critical(self, most: int) -> list[int]:
        """Return the outages that break a limit, and up to `most` more, each of which comes nearest to one."""
        excess, outage = self._nearest
        scaled = excess * self.criterion.layout.emphasis
        near = outage[np.argsort(-scaled, kind="stable")[: (scaled > -_NEAR).sum()]]
        return [*self.violating, *[*dict.fromkeys(near.tolist())][:most]]

    def states(self, outages: Collection[int]) -> dict[int, tuple[OutageState, Array]]:
        """Return the power flow of each of these outages that has one, with the excess of every limit."""
        missing = np.array(
            [at for at in outages if at not in self._states and at not in (*self.excused, *self.diverged)], int
        )
        for lost, batch, excess in self._excesses(missing):
            for column in np.flatnonzero(batch.solved).tolist():
                self._states[int(lost[column])] = batch.state(column), excess[:, column].copy()
        return {at: self._states[at] for at in outages if at in self._states}

    def own_values(self, name: str) -> Array:
        """Return the value of each row of an own limit after each outage and its remedy, or NaN if it has none."""
        return self._own_values[name].copy()

    @property
    def violating(self) -> list[int]:
        """The outages that break a limit of the level, before any remedy."""
        return self.broken.outage.tolist()

    @property
    def remaining(self) -> Broken:
        """The limits that are broken after the corrective actions."""
        return self.broken

    @property
    def remedies(self) -> dict[int, Remedy]:
        """The corrective action of each outage that needs one."""
        return {}

    def _excesses(self, outages: Array) -> Iterator[tuple[Array, Batch, Array]]:
        return self.criterion.excesses(self.flows, outages)

    def _without_flow(self, outage: int) -> Array:
        criterion, flows, lost = self.criterion, self.flows, np.array([outage])
        excess = np.full(len(criterion.layout), -np.inf)
        if criterion.excused(lost)[0]:
            self.excused.append(outage)
            return excess
        part, state = 0.0, flows.partly(criterion.outages[outage], 0.0)
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            if (solved := flows.partly(criterion.outages[outage], part + step)) is not None:
                part, state = part + step, solved
        weakest = criterion.layout.position(LEAST_VOLTAGE, len(flows.network.buses) - 1)
        needed, self.diverged[outage] = 1.0, 1.0
        if state is not None:
            vm = flows.measured(state)[0]
            before = flows.operation.voltage
            fall, turn = abs(before) - vm, abs(np.angle(state.voltage / before)) * ~np.isnan(vm)
            if np.nanmax(fall) < _FALL:
                self.by_angle.add(outage)
            gives_way, kind = (turn, ANGLE) if outage in self.by_angle else (fall, VALUE)
            weakest = criterion.layout.position(LEAST_VOLTAGE, int(np.nanargmax(gives_way)))
            rows = criterion.layout.sensitivities(flows, state, np.array([weakest]), kind)
            if rows is not None and (steepest := abs(by_injection(flows, rows[0])).max()) > 0:
                change = by_rest_of_outage(flows, state, rows[0]) / steepest
                needed, self.diverged[outage] = abs(change), np.copysign(1 / steepest, change)
                self._states[outage] = state, excess
        excess[weakest] = needed + _MARGIN
        return excess
