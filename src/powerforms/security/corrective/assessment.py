"""The outages of one operating point, before their remedies and after them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.powerflow.flows import Batch, OutageState
from powerforms.powerflow.operation import Operation
from powerforms.runtime.clock import Clock
from powerforms.security.assessment import Assessment, Broken
from powerforms.security.corrective.options import Remedy
from powerforms.security.corrective.search import RemedySearch
from powerforms.security.corrective.state import PostContingency, Remedied
from powerforms.security.criterion import TOLERANCE, Criterion

_LEAST_REACH = 0.01  # per unit: how far each move may change in the first step of a search
SHORT_TERM_WEIGHT = 10  # under "best-effort": what an MVA beyond a short-term limit counts for while steps are judged


class RemedyCache:
    """What earlier points of one state have shown about each outage."""

    def __init__(self) -> None:
        self.active_limits = defaultdict[int, set[int]](set)
        self.gain = defaultdict[int, float](float)  # what its last remedy took off the violation, in MVA
        self._remedies: dict[int, tuple[bytes, Remedy]] = {}
        self._reach: dict[int, Array] = {}
        self._visits = Counter[int]()
        self._latest: Remedy | None = None  # of any outage, secure and without actions

    def remedied(self, aftermath: PostContingency, binds: bool, clock: Clock) -> Remedied:
        """From the last remedy. In one topology, the search for other actions is repeated ever more rarely."""
        number, topology = aftermath.number, aftermath.flows.operation.closed.tobytes()
        before, known = self._remedies.get(number, (topology, None))
        if known is not None and before != topology:
            was, now = np.frombuffer(before, bool), aftermath.flows.operation.closed
            known = attrs.evolve(known, switched=tuple(at for at in known.switched if was[at] == now[at]))
            self._visits[number] = 0
        visits = self._visits[number]
        if known is None and not binds and (borrowed := self._borrowed(aftermath)):
            self._remedies[number] = topology, borrowed.remedy
            return borrowed
        reach = self._reach.get(number, np.full(len(aftermath.room.ramp), np.inf))
        self._reach[number] = reach = np.where(reach < 100, 2 * reach + _LEAST_REACH, np.inf)
        search = RemedySearch(aftermath, "safest" if binds else "any", clock)
        found = search.best(known, not visits & (visits + 1), reach)
        self._visits[number] += binds or not found.is_secure
        self._remedies[number] = topology, found.remedy
        if found.is_secure and not (found.remedy.actions or found.remedy.is_empty):
            self._latest = found.remedy
        if aftermath.is_paid and not aftermath.untouched.is_secure:
            gain = aftermath.untouched.shortfall - max(found.shortfall, 0)
            self.gain[number] = gain * aftermath.flows.network.base_mva
        return found

    def _borrowed(self, aftermath: PostContingency) -> Remedied | None:
        """Many outages break the same limit, and one remedy mends them all."""
        if self._latest is None or aftermath.is_paid:
            return None
        remedy = self._latest.with_settings(aftermath.room.fitted(self._latest.settings))
        if not aftermath.levers.is_whole(remedy):
            return None
        found = aftermath.after(remedy)
        return found if found and found.is_secure else None


class CorrectiveAssessment(Assessment):
    """`broken` and `states` are of the time before the remedy, when only the short-term loadings are limited.

    Under "best-effort" an outage beyond those gets no remedy, and there `broken` has the level's own limits. So
    the violation jumps at a short-term limit. For the steps not to founder on that, an outage that has only just lost
    its remedy is still treated as one that has it. Only `remaining` and `remedies` say otherwise.
    """

    def __init__(self, criterion: Criterion, operation: Operation, experience: RemedyCache) -> None:
        super().__init__(criterion, operation)
        self._experience, self._is_paid = experience, criterion.level == "best-effort"
        self._pending: dict[int, OutageState] = {}  # they break a limit of the level, and may have a remedy
        self._unremedied: set[int] = set()  # they break one, and may have none
        self.just_late: set[int] = set()
        self._binding: dict[int, Remedied] = {}
        self.remedied: dict[int, Remedied] = {}  # of those that need a remedy, though it may be empty

    def solve(self, outages: Array, wanted: Collection[int], clock: Clock) -> bool:
        if not super().solve(outages, wanted, clock):
            return False
        for outage in sorted(self._pending.keys() & {*outages.tolist()} - self.remedied.keys()):
            self.remedied[outage] = self._remedy(outage, self._pending[outage], outage in wanted, clock)
        self._pending = {}
        return not clock.expired

    def safest(self, outage: int) -> Remedied | None:
        """The remedy that stays furthest inside the limits, even if none is needed. None if there may be none."""
        if outage not in self._binding:
            if (found := self.remedied.get(outage)) is not None and not found.is_secure:
                return found
            state = found.aftermath.untouched.state if found else self.states([outage]).get(outage, (None,))[0]
            if state is None or outage in self.diverged or outage in self._unremedied:
                return None
            self._remedy(outage, state, True, Clock())
        return self._binding[outage]

    @property
    def shortfalls(self) -> dict[int, float]:
        """Of the outages that break a limit after their remedy."""
        return {outage: found.shortfall for outage, found in self.remedied.items() if not found.is_secure}

    @property
    def violating(self) -> list[int]:
        return [*super().violating, *self.remedied]

    @property
    def remaining(self) -> Broken:
        parts = [attrs.astuple(self.broken.rows(~np.isin(self.broken.outage, [*self.just_late])))]
        for outage, found in self.remedied.items():
            found = found.aftermath.untouched if outage in self.just_late else found
            at = np.flatnonzero(found.excess > TOLERANCE)
            parts.append((np.full(len(at), outage), found.limit[at], found.excess[at]))
        return Broken(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def remedies(self) -> dict[int, Remedy]:
        found = {outage: each.remedy for outage, each in self.remedied.items() if outage not in self.just_late}
        return {outage: remedy for outage, remedy in found.items() if not remedy.is_empty}

    def own_values(self, name: str) -> Array:
        """Return the values of an own limit's rows, after the remedy where an outage has one."""
        values = super().own_values(name)
        for outage in self.remedies:
            found = self.remedied[outage]
            values[:, outage] = found.layout.families[name].values(found.flows, found.flows.as_batch(found.state))[:, 0]
        return values

    def is_short_term(self, outages: Array) -> Array:
        """Whether the limits of each, in `broken` and `states`, are those until a remedy."""
        return ~np.isin(outages, [*self._unremedied, *self.diverged])

    def _remedy(self, outage: int, state: OutageState, binds: bool, clock: Clock) -> Remedied:
        active_limits = self._experience.active_limits[outage]
        aftermath = PostContingency(self.criterion, self.flows, outage, state, active_limits, self._is_paid)
        found = self._experience.remedied(aftermath, binds, clock)
        if binds:
            self._binding[outage] = found
        return found

    def _excesses(self, outages: Array) -> Iterator[tuple[Array, Batch, Array]]:
        for lost, batch, excess in super()._excesses(outages):
            meanwhile = short_term_excess(self.criterion, lost, excess)
            for column in np.flatnonzero(excess.max(axis=0) > TOLERANCE).tolist():
                if self._is_paid and self._is_too_late(int(lost[column]), meanwhile[:, column]):
                    meanwhile[:, column] = excess[:, column]
                else:
                    self._pending[int(lost[column])] = batch.state(column)
            yield lost, batch, meanwhile

    def _is_too_late(self, outage: int, meanwhile: Array) -> bool:
        if outage not in self.just_late | self._unremedied and len(at := np.flatnonzero(meanwhile > TOLERANCE)):
            beyond = self.criterion.mva(np.full(len(at), outage), at) @ meanwhile[at]
            is_near = SHORT_TERM_WEIGHT * beyond < self._experience.gain[outage]
            (self.just_late if is_near else self._unremedied).add(outage)
        return outage in self._unremedied


def short_term_excess(criterion: Criterion, outages: Array, excess: Array) -> Array:
    """From the excess over the level's limits, with a column for each outage."""
    assert criterion.scope.levers is not None
    limited, meanwhile = criterion.layout.has_short_term, np.full(excess.shape, -np.inf)
    limits = np.nan_to_num(criterion.limits(outages)[limited], posinf=0)
    meanwhile[limited] = excess[limited] - (criterion.scope.levers.short_term_factor - 1) * limits
    return meanwhile
