"""The contingencies of one operating point, before and after their corrective actions."""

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

_LEAST_REACH = 0.01  # Each move may change by at least this much, in per unit, in the first step of a search.
# Under "best-effort", an MVA beyond a short-term limit has this weight while steps are being judged.
SHORT_TERM_WEIGHT = 10


def _is_power_of_two(number: int) -> bool:
    """Return whether a positive integer is 1, 2, 4, 8 and so on."""
    return number.bit_count() == 1


class RemedyCache:
    """The corrective actions and violated limits that earlier points of one state have shown for each contingency."""

    def __init__(self) -> None:
        self.active_limits = defaultdict[int, set[int]](set)
        # By how many MVA each contingency's last remedy reduced its violation.
        self.gain = defaultdict[int, float](float)
        self._remedies: dict[int, tuple[bytes, Remedy]] = {}
        self._reach: dict[int, Array] = {}
        self._visits = Counter[int]()
        self._latest: Remedy | None = None  # The latest secure remedy without switching, of any contingency.

    def remedied(self, contingency: PostContingency, binds: bool, clock: Clock) -> Remedied:
        """Find a remedy for a contingency, starting from its last one, and return the state after it.

        If the contingency `binds`, the remedy is the safest one and not just any. While the topology stays the same,
        other switching actions are searched for only on the first, second, fourth, eighth visit and so on.
        """
        number = contingency.number
        topology = contingency.flows.operation.closed.tobytes()
        before, known = self._remedies.get(number, (topology, None))
        if known is not None and before != topology:
            was, now = np.frombuffer(before, bool), contingency.flows.operation.closed
            known = attrs.evolve(known, switched=tuple(at for at in known.switched if was[at] == now[at]))
            self._visits[number] = 0
        visits = self._visits[number]
        if known is None and not binds and (borrowed := self._borrowed(contingency)):
            self._remedies[number] = topology, borrowed.remedy
            return borrowed
        reach = self._reach.get(number, np.full(len(contingency.control_range.ramp), np.inf))
        self._reach[number] = reach = np.where(reach < 100, 2 * reach + _LEAST_REACH, np.inf)
        search = RemedySearch(contingency, "safest" if binds else "any", clock)
        found = search.best(known, may_switch=_is_power_of_two(visits + 1), reach=reach)
        if binds or not found.is_secure:
            self._visits[number] += 1
        self._remedies[number] = topology, found.remedy
        if found.is_secure and not (found.remedy.actions or found.remedy.is_empty):
            self._latest = found.remedy
        if contingency.is_paid and not contingency.untouched.is_secure:
            gain = contingency.untouched.shortfall - max(found.shortfall, 0)
            self.gain[number] = gain * contingency.flows.network.base_mva
        return found

    def _borrowed(self, contingency: PostContingency) -> Remedied | None:
        """Try the latest remedy of another contingency, and return the state after it if that is secure.

        Many contingencies violate the same limit, and one remedy often fixes them all.
        """
        if self._latest is None or contingency.is_paid:
            return None
        remedy = self._latest.with_settings(contingency.control_range.fitted(self._latest.settings))
        if not contingency.levers.is_whole(remedy):
            return None
        found = contingency.after(remedy)
        return found if found and found.is_secure else None


class CorrectiveAssessment(Assessment):
    """The assessment of all contingencies where corrective actions are allowed.

    `broken` and `states` describe the time before the remedy, when only the short-term loadings are limited.

    Under "best-effort", a contingency that exceeds a short-term limit gets no remedy, and `broken` then refers to the
    level's own limits. So the violation jumps at a short-term limit. To keep the optimiser's steps from failing at that
    jump, a contingency that has only just lost its remedy is still treated as having one. Only `remaining` and
    `remedies` report it as having none.
    """

    def __init__(self, criterion: Criterion, operation: Operation, cache: RemedyCache) -> None:
        super().__init__(criterion, operation)
        self._cache = cache
        self._is_paid = criterion.level == "best-effort"
        self._pending: dict[int, OutageState] = {}  # These violate a limit of the level, and are allowed a remedy.
        self._unremedied: set[int] = set()  # These violate a limit of the level, and are not allowed a remedy.
        # These have only just lost their remedy, by exceeding a short-term limit.
        self.just_late: set[int] = set()
        self._binding: dict[int, Remedied] = {}
        # The state after the remedy, which may be empty, for each contingency that needs one.
        self.remedied: dict[int, Remedied] = {}

    def solve(self, outages: Array, wanted: Collection[int], clock: Clock) -> bool:
        """Solve these contingencies, and find a remedy for each that needs one. Return False if time ran out."""
        if not super().solve(outages, wanted, clock):
            return False
        for outage in sorted(self._pending.keys() & {*outages.tolist()} - self.remedied.keys()):
            self.remedied[outage] = self._remedy(outage, self._pending[outage], outage in wanted, clock)
        self._pending = {}
        return not clock.expired

    def safest(self, outage: int) -> Remedied | None:
        """Return the state after the remedy that stays furthest inside the limits, even if no remedy is needed.

        Return None if the contingency has no power flow or is not allowed a remedy.
        """
        if outage not in self._binding:
            if (found := self.remedied.get(outage)) is not None and not found.is_secure:
                return found
            state = found.contingency.untouched.state if found else self.states([outage]).get(outage, (None,))[0]
            if state is None or outage in self.diverged or outage in self._unremedied:
                return None
            self._remedy(outage, state, True, Clock())
        return self._binding[outage]

    @property
    def shortfalls(self) -> dict[int, float]:
        """The shortfall of each contingency that still violates a limit after its remedy."""
        return {outage: found.shortfall for outage, found in self.remedied.items() if not found.is_secure}

    @property
    def violating(self) -> list[int]:
        """The contingencies that violate a short-term limit or need a remedy."""
        return [*super().violating, *self.remedied]

    @property
    def remaining(self) -> Broken:
        """The violations that remain after the remedies."""
        parts = [attrs.astuple(self.broken.rows(~np.isin(self.broken.outage, [*self.just_late])))]
        for outage, found in self.remedied.items():
            found = found.contingency.untouched if outage in self.just_late else found
            at = np.flatnonzero(found.excess > TOLERANCE)
            parts.append((np.full(len(at), outage), found.limit[at], found.excess[at]))
        return Broken(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def remedies(self) -> dict[int, Remedy]:
        """The remedy of each contingency that has a nonempty one."""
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
        """Return whether each contingency's limits in `broken` and `states` are the short-term ones."""
        return ~np.isin(outages, [*self._unremedied, *self.diverged])

    def _remedy(self, outage: int, state: OutageState, binds: bool, clock: Clock) -> Remedied:
        """Search for one contingency's remedy, and return the state after it."""
        active_limits = self._cache.active_limits[outage]
        contingency = PostContingency(self.criterion, self.flows, outage, state, active_limits, self._is_paid)
        found = self._cache.remedied(contingency, binds, clock)
        if binds:
            self._binding[outage] = found
        return found

    def _excesses(self, outages: Array) -> Iterator[tuple[Array, Batch, Array]]:
        """Yield the excess over the short-term limits, and queue the contingencies that need a remedy."""
        for lost, batch, excess in super()._excesses(outages):
            short_term = short_term_excess(self.criterion, lost, excess)
            for column in np.flatnonzero(excess.max(axis=0) > TOLERANCE).tolist():
                if self._is_paid and self._is_too_late(int(lost[column]), short_term[:, column]):
                    short_term[:, column] = excess[:, column]
                else:
                    self._pending[int(lost[column])] = batch.state(column)
            yield lost, batch, short_term

    def _is_too_late(self, outage: int, short_term: Array) -> bool:
        """Return whether a contingency exceeds a short-term limit so far that it is treated as having no remedy."""
        if outage not in self.just_late | self._unremedied and len(at := np.flatnonzero(short_term > TOLERANCE)):
            beyond = self.criterion.mva(np.full(len(at), outage), at) @ short_term[at]
            is_near = SHORT_TERM_WEIGHT * beyond < self._cache.gain[outage]
            if is_near:
                self.just_late.add(outage)
            else:
                self._unremedied.add(outage)
        return outage in self._unremedied


def short_term_excess(criterion: Criterion, outages: Array, excess: Array) -> Array:
    """Convert the excess over the level's limits, with a column per contingency, to that over the short-term ones."""
    assert criterion.scope.levers is not None
    limited = criterion.layout.has_short_term
    short_term = np.full(excess.shape, -np.inf)
    limits = np.nan_to_num(criterion.limits(outages)[limited], posinf=0)
    short_term[limited] = excess[limited] - (criterion.scope.levers.short_term_factor - 1) * limits
    return short_term
