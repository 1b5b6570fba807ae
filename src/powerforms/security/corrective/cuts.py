"""The limits after the remedies, as constraints on what is set before the outage.

An outage's shortfall after its best remedy is a function of those controls, through a linear program in the moves. The
multipliers of that program give a plane below it: a Benders cut, as in Monticelli, Pereira and Granville's corrective
dispatch. The function has a kink wherever a unit runs out of room or another limit takes over. So the programs are
solved again at the end of a step, which needs no power flow, and the step is repeated with the cuts that it breaks.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.security.active_set import ActiveSet
from powerforms.security.assessment import Assessment
from powerforms.security.corrective.assessment import SHORT_TERM_WEIGHT, CorrectiveAssessment
from powerforms.security.corrective.moves import MARGIN, LinearLimits, LPSolution
from powerforms.security.criterion import TOLERANCE


@attrs.frozen
class Settings:
    new: int = 20  # outages that join in one round
    each: int = 3  # of those, with the same worst limit
    most: int = 40  # outages with cuts of their own; where the violation is paid for, the others are summed
    kept: int = 6  # cuts of one outage that are made again in the next round
    first_multiplier: float = 0.003  # of the penalty: a guess at what a new cut will be worth, for its curvature


SETTINGS = Settings()


@attrs.define(eq=False)
class Cut:
    """sensitivities @ x ≤ limit. It touches the linearised shortfall at `probe`."""

    sensitivities: Array
    limit: float
    probe: Array
    multiplier: float = 0.0  # as a share of the weight
    age: int = 0  # linearisations since it last bound

    def value(self, x: Array) -> float:
        return float(self.sensitivities @ x) - self.limit


@attrs.define(eq=False)
class Shortfall:
    """Of one outage, linearised `at` a point. The first of its cuts is the tangent there."""

    limits: LinearLimits
    controls: sp.csr_array
    at: Array
    offset: float  # what the linear program promises there, and the AC power flow does not keep
    cuts: list[Cut] = attrs.Factory(list)

    def cut(self, probe: Array, answer: LPSolution | None = None) -> Cut | None:
        if (answer := answer or self.limits.best(self.controls @ (probe - self.at))) is None:
            return None
        sensitivities = answer.shares @ self.limits.sensitivities
        sensitivities[self.limits.room.control] += answer.by_room
        sensitivities = sensitivities @ self.controls
        return Cut(sensitivities, float(sensitivities @ probe) - answer.shortfall - self.offset, probe)

    def value(self, x: Array) -> float:
        return max(cut.value(x) for cut in self.cuts)

    def renew(self, earlier: Cut) -> None:
        """Its multiplier passes to the cut at the same probe, which may be one that is there already."""
        if (cut := self.cut(earlier.probe)) is not None:
            size = 1e-6 * abs(cut.sensitivities).max()
            same = next((each for each in self.cuts if abs(each.sensitivities - cut.sensitivities).max() <= size), None)
            (same or cut).multiplier += earlier.multiplier
            if same is None:
                cut.age = 0 if earlier.multiplier > TOLERANCE else earlier.age + 1
                self.cuts.append(cut)


class CorrectiveSet(ActiveSet):
    """The short-term limits are ordinary constraints. The cuts stand behind those."""

    def __init__(self, penalty: float, violation_cost: float, base_mva: float) -> None:
        super().__init__(penalty, violation_cost)
        self._weight, self._is_priced = violation_cost * base_mva or penalty, bool(violation_cost)
        self._worth: dict[int, float] = {}  # by outage: its last multiplier
        self._shortfalls: dict[int, Shortfall] = {}
        self._sum: list[Cut] = []  # of the others' tangents
        self._failures: set[tuple[int, int]] = set()  # each outage with the limit that was worst after its remedy
        self._misses: dict[int, float] = {}  # by how much each shortfall exceeded its cuts after the last step
        self._is_after_step = False

    @property
    def outages(self) -> set[int]:
        return super().outages | self._worth.keys()

    def cost(self, assessment: Assessment, most: float = np.inf) -> float:
        found = _corrective(assessment)
        if not self._is_priced:
            return super().cost(assessment, most)
        if most < np.inf:
            return super().cost(assessment, most) + min(self._weight, most) * sum(found.shortfalls.values())
        left = found.remaining
        return float(super().weights(found, left.outage, left.limit) @ left.excess) + self.cost_of_divergence(found)

    def weights(self, assessment: Assessment, outages: Array, limits: Array) -> Array:
        is_heavier = self._is_priced & _corrective(assessment).is_short_term(outages)
        return super().weights(assessment, outages, limits) * np.where(is_heavier, SHORT_TERM_WEIGHT, 1)

    def missed(self, assessment: Assessment) -> float:
        """After the remedies too, each limit counts in its worst outage."""
        worst, found = defaultdict[int, float](float), _corrective(assessment)
        for outage, shortfall in {} if self._is_priced else found.shortfalls.items():
            limit = _worst_limit(found, outage)
            worst[limit] = max(worst[limit], shortfall)
        return super().missed(assessment) + sum(worst.values())

    def missed_inside(self, assessment: Assessment) -> float:
        shortfalls = _corrective(assessment).shortfalls
        return super().missed_inside(assessment) + sum(shortfalls.get(outage, 0) for outage in self._worth)

    def highest_price(self) -> float:
        return max(super().highest_price(), self._weight * max(self._worth.values(), default=0))

    def error(self, assessment: Assessment) -> float:
        error = super().error(assessment)
        for outage, worth in self._worth.items():
            if worth > 1e-9 and (found := _corrective(assessment).safest(outage)) is not None:
                error += self._weight * worth * max(-found.worst, 0)
        return error

    def prices(self) -> list[tuple[int, float]]:
        return [*super().prices(), *((outage, self._weight * worth) for outage, worth in self._worth.items())]

    def rows(self, caution: float) -> list[tuple[Array, float, float]]:
        """Where a shortfall is paid for, each further cut counts only for what it adds to the first."""
        found = []
        for outage, shortfall in self._shortfalls.items():
            first, is_paid = shortfall.cuts[0], self._is_priced and self._worth[outage] >= 0.99
            margin = 0.0 if is_paid else caution * self._misses.get(outage, 0.0)
            for cut in shortfall.cuts:
                adds = is_paid and cut is not first
                found.append(
                    (
                        cut.sensitivities - adds * first.sensitivities,
                        cut.limit - adds * first.limit - margin,
                        cut.multiplier,
                    )
                )
        found += [(cut.sensitivities, cut.limit, cut.multiplier) for cut in self._sum]
        weighted = [
            (self._weight * sensitivities, self._weight * limit, share) for sensitivities, limit, share in found
        ]
        return [*super().rows(caution), *weighted]

    def grow(self, assessment: Assessment) -> bool:
        found, by_limit, grown = _corrective(assessment), Counter[int](), super().grow(assessment)
        for outage, _ in sorted(found.shortfalls.items(), key=lambda item: -item[1]):
            limit = _worst_limit(found, outage)
            has_room = by_limit[limit] < SETTINGS.each and by_limit.total() < SETTINGS.new
            if (outage, limit) not in self._failures and (has_room or outage in self._worth):
                self._failures.add((outage, limit))
                by_limit[limit] += outage not in self._worth
                self._worth.setdefault(outage, 0.0)
                grown = True
        return grown

    def linearise(self, assessment: Assessment, controls: sp.csr_array, at: Array) -> list[Array]:
        found, curvature = _corrective(assessment), super().linearise(assessment, controls, at)
        earlier, self._shortfalls, shortfalls = self._shortfalls, {}, found.shortfalls
        ranked = sorted(self._worth, key=lambda each: (not 0 < self._worth[each] < 0.99, -shortfalls.get(each, 0)))
        others = []
        for outage in dict.fromkeys([*ranked, *(shortfalls if self._is_priced else ())]):
            is_own = outage in self._worth and len(self._shortfalls) < SETTINGS.most
            if not (is_own or (self._is_priced and outage in shortfalls)):
                continue
            if (linear := self._linearised(found, outage, controls, at)) is None:
                continue
            shortfall, rows = linear
            curvature += rows
            if not is_own:
                others += shortfall.cuts
                continue
            self._shortfalls[outage] = shortfall
            if (before := earlier.get(outage)) is not None:
                if self._is_after_step:
                    self._misses[outage] = max(shortfall.value(at) - before.value(at), 0)
                for cut in sorted(before.cuts, key=lambda cut: (-cut.multiplier, cut.age))[: SETTINGS.kept]:
                    if cut.age < 2 or cut.multiplier > TOLERANCE:
                        shortfall.renew(cut)
        total = np.sum([cut.sensitivities for cut in others], axis=0), sum(cut.limit for cut in others)
        self._sum, self._is_after_step = [Cut(*total, at, 1.0)] * bool(others), False
        return curvature

    def cut_off(self, x: Array) -> bool:
        added = False
        for shortfall in self._shortfalls.values():
            if (cut := shortfall.cut(x)) is not None and cut.value(x) > max(shortfall.value(x), 0) + TOLERANCE / 2:
                shortfall.cuts.append(cut)
                added = True
        return added

    def learn(self, multipliers: Iterator[float]) -> None:
        super().learn(multipliers)
        before, self._worth, self._is_after_step = self._worth, dict.fromkeys(self._worth, 0.0), True
        for outage, shortfall in self._shortfalls.items():
            for cut in shortfall.cuts:
                cut.multiplier = next(multipliers)
            counted = shortfall.cuts[:1] if self._is_priced and before[outage] >= 0.99 else shortfall.cuts
            self._worth[outage] = min(sum(cut.multiplier for cut in counted), 1)
        for cut in self._sum:
            cut.multiplier = next(multipliers)

    def _linearised(
        self, assessment: CorrectiveAssessment, outage: int, controls: sp.csr_array, at: Array
    ) -> tuple[Shortfall, list[Array]] | None:
        """With its tangent, and the curvature of that."""
        found, worth = assessment.safest(outage), self._worth.get(outage, 1.0)
        if found is None or (limits := found.linearised()) is None or (answer := limits.best()) is None:
            return None
        actual = found.shortfall * (answer.shares.sum() if self._is_priced and found.is_secure else 1)
        shortfall = Shortfall(limits, controls, at, max(actual - answer.shortfall, 0) * (found.worst > -MARGIN / 50))
        shortfall.cuts += filter(None, [shortfall.cut(at, answer)])
        guess = min(SETTINGS.first_multiplier * self._penalty, self._weight) * (not found.is_secure)
        prices = (self._weight * worth if worth > TOLERANCE else guess) * answer.shares
        curvature = np.sqrt(prices[prices > 0, None]) * limits.curvature[prices > 0] @ controls
        return shortfall, [row for row in curvature if row.any()]


def _corrective(assessment: Assessment) -> CorrectiveAssessment:
    assert isinstance(assessment, CorrectiveAssessment)
    return assessment


def _worst_limit(assessment: CorrectiveAssessment, outage: int) -> int:
    found = assessment.remedied[outage]
    return int(found.limit[found.excess.argmax()])
