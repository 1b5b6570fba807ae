"""The limits after the corrective actions, as constraints on the pre-contingency controls.

A contingency's shortfall after its best remedy is a function of those controls, defined by a linear program in the
moves. The multipliers of that program give a supporting plane of the function: a Benders cut, as in Monticelli, Pereira
and Granville's corrective dispatch. The function has a kink wherever a unit reaches the end of its range or another
limit takes over. So the programs are solved again at the end of a step, which needs no power flow, and the step is
repeated with the cuts that it violates.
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
    """The tuning settings of the Benders cuts."""

    new: int = 20  # At most this many contingencies join the active set in one round.
    each: int = 3  # At most this many of them may have the same worst limit.
    # This many contingencies get their own cuts. Where the violation is priced, the cuts of the others are summed.
    most: int = 40
    kept: int = 6  # This many cuts of each contingency are rebuilt in the next round.
    # A new cut's multiplier is guessed as this share of the penalty, in order to weight its curvature.
    first_multiplier: float = 0.003


SETTINGS = Settings()


@attrs.define(eq=False)
class Cut:
    """The constraint sensitivities @ x ≤ limit, which touches the linearised shortfall at `probe`."""

    sensitivities: Array
    limit: float
    probe: Array
    multiplier: float = 0.0  # This is a share of the weight of a shortfall.
    age: int = 0  # The number of linearisations since the cut was last binding.

    def value(self, x: Array) -> float:
        """Return the cut's estimate of the shortfall at `x`."""
        return float(self.sensitivities @ x) - self.limit


@attrs.define(eq=False)
class Shortfall:
    """The shortfall of one contingency, linearised `at` a point. The first of its cuts is the tangent there."""

    limits: LinearLimits
    controls: sp.csr_array
    at: Array
    offset: float  # By how much the AC power flow's shortfall exceeds that of the linear program at this point.
    cuts: list[Cut] = attrs.Factory(list)

    def cut(self, probe: Array, solution: LPSolution | None = None) -> Cut | None:
        """Return the Benders cut at `probe`, or None if the linear program fails. `answer` is its solution if known."""
        if (solution := solution or self.limits.best(self.controls @ (probe - self.at))) is None:
            return None
        sensitivities = solution.shares @ self.limits.sensitivities
        sensitivities[self.limits.control_range.control] += solution.by_range
        sensitivities = sensitivities @ self.controls
        return Cut(sensitivities, float(sensitivities @ probe) - solution.shortfall - self.offset, probe)

    def value(self, x: Array) -> float:
        """Return the highest of the cuts' estimates of the shortfall at `x`."""
        return max(cut.value(x) for cut in self.cuts)

    def renew(self, earlier: Cut) -> None:
        """Rebuild a cut of the previous linearisation at the same probe, and pass on its multiplier.

        If an equal cut exists already, that one receives the multiplier.
        """
        if (cut := self.cut(earlier.probe)) is not None:
            size = 1e-6 * abs(cut.sensitivities).max()
            same = next((each for each in self.cuts if abs(each.sensitivities - cut.sensitivities).max() <= size), None)
            (same or cut).multiplier += earlier.multiplier
            if same is None:
                cut.age = 0 if earlier.multiplier > TOLERANCE else earlier.age + 1
                self.cuts.append(cut)


class CorrectiveSet(ActiveSet):
    """The active set with corrective actions: the short-term limits as ordinary rows, followed by the Benders cuts."""

    def __init__(self, penalty: float, violation_cost: float, base_mva: float) -> None:
        super().__init__(penalty, violation_cost)
        self._weight = violation_cost * base_mva or penalty
        self._is_priced = bool(violation_cost)
        self._worth: dict[int, float] = {}  # The last multiplier of each contingency, as a share of the weight.
        self._shortfalls: dict[int, Shortfall] = {}
        # The sum of the tangents of the contingencies without their own cuts, if there are any.
        self._sum: list[Cut] = []
        # Each contingency seen to fail, with the limit that was worst after its remedy.
        self._failures: set[tuple[int, int]] = set()
        self._misses: dict[int, float] = {}  # By how much each shortfall exceeded its cuts after the last step.
        self._is_after_step = False

    @property
    def outages(self) -> set[int]:
        """The contingencies that have a short-term constraint or a cut."""
        return super().outages | self._worth.keys()

    def cost(self, assessment: Assessment, most: float = np.inf) -> float:
        """Return the cost of the violations, including those that remain after the remedies."""
        found = _corrective(assessment)
        if not self._is_priced:
            return super().cost(assessment, most)
        if most < np.inf:
            return super().cost(assessment, most) + min(self._weight, most) * sum(found.shortfalls.values())
        left = found.remaining
        return float(super().weights(found, left.outage, left.limit) @ left.excess) + self.cost_of_divergence(found)

    def weights(self, assessment: Assessment, outages: Array, limits: Array) -> Array:
        """Return the price of each excess. Under "best-effort", short-term limits weigh more."""
        is_heavier = self._is_priced & _corrective(assessment).is_short_term(outages)
        return super().weights(assessment, outages, limits) * np.where(is_heavier, SHORT_TERM_WEIGHT, 1)

    def missed(self, assessment: Assessment) -> float:
        """Return the total violation. After the remedies too, each limit counts in its worst contingency only."""
        found = _corrective(assessment)
        worst = defaultdict[int, float](float)
        if not self._is_priced:
            for outage, shortfall in found.shortfalls.items():
                limit = _worst_limit(found, outage)
                worst[limit] = max(worst[limit], shortfall)
        return super().missed(assessment) + sum(worst.values())

    def missed_inside(self, assessment: Assessment) -> float:
        """Return the total violation of the constraints and contingencies that are in the set."""
        shortfalls = _corrective(assessment).shortfalls
        return super().missed_inside(assessment) + sum(shortfalls.get(outage, 0) for outage in self._worth)

    def highest_price(self) -> float:
        """Return the largest multiplier of any constraint or contingency."""
        return max(super().highest_price(), self._weight * max(self._worth.values(), default=0))

    def error(self, assessment: Assessment) -> float:
        """Return the complementarity error: the multipliers times the slack that the AC power flows show."""
        error = super().error(assessment)
        for outage, worth in self._worth.items():
            if worth > 1e-9 and (found := _corrective(assessment).safest(outage)) is not None:
                error += self._weight * worth * max(-found.worst, 0)
        return error

    def prices(self) -> list[tuple[int, float]]:
        """Return the multipliers of the constraints and cuts, each with its contingency."""
        return [*super().prices(), *((outage, self._weight * worth) for outage, worth in self._worth.items())]

    def rows(self, caution: float) -> list[tuple[Array, float, float]]:
        """Return the linear constraints, each as its sensitivities, its limit and its multiplier.

        Where a shortfall is being paid for, each further cut counts only for what it adds to the first.
        """
        found = []
        for outage, shortfall in self._shortfalls.items():
            first = shortfall.cuts[0]
            is_paid = self._is_priced and self._worth[outage] >= 0.99
            margin = 0.0 if is_paid else caution * self._misses.get(outage, 0.0)
            for cut in shortfall.cuts:
                sensitivities, limit = cut.sensitivities, cut.limit
                if is_paid and cut is not first:
                    sensitivities = sensitivities - first.sensitivities
                    limit = limit - first.limit
                found.append((sensitivities, limit - margin, cut.multiplier))
        found += [(cut.sensitivities, cut.limit, cut.multiplier) for cut in self._sum]
        weighted = [
            (self._weight * sensitivities, self._weight * limit, share) for sensitivities, limit, share in found
        ]
        return [*super().rows(caution), *weighted]

    def grow(self, assessment: Assessment) -> bool:
        """Add the contingencies with the worst new shortfalls to the set, and return whether the set has grown."""
        found = _corrective(assessment)
        by_limit = Counter[int]()
        grown = super().grow(assessment)
        for outage, _ in sorted(found.shortfalls.items(), key=lambda item: -item[1]):
            limit = _worst_limit(found, outage)
            is_within_quota = by_limit[limit] < SETTINGS.each and by_limit.total() < SETTINGS.new
            if (outage, limit) not in self._failures and (is_within_quota or outage in self._worth):
                self._failures.add((outage, limit))
                if outage not in self._worth:
                    by_limit[limit] += 1
                self._worth.setdefault(outage, 0.0)
                grown = True
        return grown

    def linearise(self, assessment: Assessment, controls: sp.csr_array, at: Array) -> list[Array]:
        """Rebuild the constraints and cuts at a new point, and return the rows of their curvature."""
        found = _corrective(assessment)
        curvature = super().linearise(assessment, controls, at)
        shortfalls = found.shortfalls
        earlier = self._shortfalls
        self._shortfalls = {}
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
        self._sum = []
        if others:
            sensitivities = np.sum([cut.sensitivities for cut in others], axis=0)
            self._sum = [Cut(sensitivities, sum(cut.limit for cut in others), at, 1.0)]
        self._is_after_step = False
        return curvature

    def cut_off(self, x: Array) -> bool:
        """Add the cuts that the end `x` of a step violates, and return whether there were any."""
        added = False
        for shortfall in self._shortfalls.values():
            if (cut := shortfall.cut(x)) is not None and cut.value(x) > max(shortfall.value(x), 0) + TOLERANCE / 2:
                shortfall.cuts.append(cut)
                added = True
        return added

    def learn(self, multipliers: Iterator[float]) -> None:
        """Take the multipliers of a solve, in the order of `rows`."""
        super().learn(multipliers)
        before = self._worth
        self._worth = dict.fromkeys(before, 0.0)
        self._is_after_step = True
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
        """Return a contingency's linearised shortfall with its tangent, and the rows of its curvature, or None."""
        found = assessment.safest(outage)
        worth = self._worth.get(outage, 1.0)
        if found is None or (limits := found.linearised()) is None or (solution := limits.best()) is None:
            return None
        actual = found.shortfall * (solution.shares.sum() if self._is_priced and found.is_secure else 1)
        offset = max(actual - solution.shortfall, 0) if found.worst > -MARGIN / 50 else 0.0
        shortfall = Shortfall(limits, controls, at, offset)
        if (tangent := shortfall.cut(at, solution)) is not None:
            shortfall.cuts.append(tangent)
        guess = 0.0 if found.is_secure else min(SETTINGS.first_multiplier * self._penalty, self._weight)
        prices = (self._weight * worth if worth > TOLERANCE else guess) * solution.shares
        curvature = np.sqrt(prices[prices > 0, None]) * limits.curvature[prices > 0] @ controls
        return shortfall, [row for row in curvature if row.any()]


def _corrective(assessment: Assessment) -> CorrectiveAssessment:
    assert isinstance(assessment, CorrectiveAssessment)
    return assessment


def _worst_limit(assessment: CorrectiveAssessment, outage: int) -> int:
    """Return the limit with the largest excess after a contingency's remedy."""
    found = assessment.remedied[outage]
    return int(found.limit[found.excess.argmax()])
