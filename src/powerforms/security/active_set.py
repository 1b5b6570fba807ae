"""The post-contingency limits that matter in one state, linearised in what is set before the outage."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Literal

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.limits.rows import MVA_PER_UNIT
from powerforms.security.assessment import Assessment
from powerforms.security.criterion import TOLERANCE

_DIVERGED = 5  # the excess that a lacking power flow counts for, besides its distance from one

Pair = tuple[int, int]  # an outage and a limit


@attrs.frozen
class Settings:
    """The tuning numbers of the active set."""

    new: int = 30  # limits that join in one round; those that fail together are mostly mended together
    each: int = 3  # of those, for one outage, and for one quantity
    most: int = 120  # constraints of their own; each costs the solver one more solve in each iteration
    slack: float = 0.05  # a limit that is further off than this, and has no multiplier, needs no constraint at present
    other_end: float = 0.05  # a branch that binds gets a constraint at both ends, if their loadings differ by less
    first_multiplier: float = 0.003  # of the penalty: a guess at what a new limit will be worth, for its curvature
    planes: int = 50  # earlier tangents that stay beside their renewed ones, as cutting planes
    planes_each: int = 6  # of those, for one limit
    age: int = 6  # linearisations after which a cutting plane goes, unless it binds
    sums: int = 20  # constraints that each add up broken limits which have none of their own
    work: int = 150_000  # buses times the broken limits that are differentiated for those sums


SETTINGS = Settings()


@attrs.frozen(eq=False)
class Constraint:
    """excess + sensitivities @ (x - at) ≤ 0, missed at `weight` a unit. Without a `pair`, it is a sum over several.

    A limit may have several, and is then broken by the largest. Where its violation is paid for, each further one
    counts only for what it adds to the first, which is its `base`: max(a, b) = a + max(b - a, 0).
    """

    pair: Pair | None
    sensitivities: Array
    excess: float
    at: Array
    weight: float
    multiplier: float = 0.0  # as a share of the weight
    kind: Literal["tangent", "other end", "earlier", "collapse"] = "tangent"
    base: "Constraint | None" = None
    age: int = 0  # linearisations since it last bound

    def value(self, x: Array) -> float:
        """Return the linearised excess at `x`."""
        return self.excess + float(self.sensitivities @ (x - self.at))

    def row(self) -> tuple[Array, float]:
        """Return the constraint as `sensitivities @ x ≤ limit`."""
        sensitivities, limit = self.base.row() if self.base else (0.0, 0.0)
        return self.sensitivities - sensitivities, float(self.sensitivities @ self.at) - self.excess - limit


class ActiveSet:
    """The limits that have been broken, with their linearisations.

    `violation_cost` is zero where every limit must hold, and `penalty` is the weight of such a limit.
    """

    def __init__(self, penalty: float, violation_cost: float) -> None:
        self.pairs: dict[Pair, float] = {}  # each with its last multiplier
        self.keeps_planes = False  # they slow down a solve that converges without them
        self.constraints: list[Constraint] = []
        self._penalty, self._violation_cost = penalty, violation_cost
        self._tried: set[Pair] = set()  # those that the last step broke
        self._errors: dict[Pair, float] = {}  # by how much each limit exceeded its constraints after that step
        self._diverged: set[int] = set()  # at the last linearisation
        self._has_stepped = False  # since the last linearisation

    @property
    def outages(self) -> set[int]:
        """The outages that have a limit in the set."""
        return {outage for outage, _ in self.pairs}

    def weights(self, assessment: Assessment, outages: Array, limits: Array) -> Array:
        """Return what a unit of excess costs. Under "best-effort" a lacking power flow outweighs any violation."""
        if not self._violation_cost:
            return np.full(len(outages), self._penalty)
        weights = self._violation_cost * assessment.criterion.mva(outages, limits)
        return np.where(np.isin(outages, [*assessment.diverged]), np.maximum(self._penalty, 100 * weights), weights)

    def cost(self, assessment: Assessment, most: float = np.inf) -> float:
        """Return the cost of the broken limits, with each weight capped at `most`."""
        broken, diverged = assessment.broken, self.cost_of_divergence(assessment)
        if not self._violation_cost:
            return min(self._penalty, most) * self.missed(assessment) + diverged
        return float(self.weights(assessment, broken.outage, broken.limit).clip(max=most) @ broken.excess) + diverged

    def highest_price(self) -> float:
        """Return the greatest multiplier of any constraint."""
        return max((each.weight * each.multiplier for each in self.constraints), default=0.0)

    def missed(self, assessment: Assessment) -> float:
        """Return by how much the limits that must hold are broken, each in its worst outage."""
        broken = assessment.broken
        if self._violation_cost:
            broken = broken.rows(np.isin(broken.outage, [*assessment.diverged]))
        return broken.worst_of_each_limit()

    def missed_inside(self, assessment: Assessment) -> float:
        """Return the sum of the excesses of the limits in the set."""
        return float(assessment.broken.excess[self._are_in(assessment)].sum())

    def error(self, assessment: Assessment) -> float:
        """Return the cost of constraints that bind where their true limits do not."""
        binding = [each for each in self.constraints if each.pair and not each.base and each.multiplier > 1e-12]
        states = assessment.states({each.pair[0] for each in binding if each.pair})
        return sum(
            each.weight * each.multiplier * float(np.clip(-states[each.pair[0]][1][each.pair[1]], 0, 1))
            for each in binding
            if each.pair and each.pair[0] in states
        )

    def prices(self) -> list[tuple[int, float]]:
        """Return the outage and the multiplier of each constraint."""
        return [
            (each.pair[0], each.weight * each.multiplier) for each in self.constraints if each.pair and not each.base
        ]

    def rows(self, caution: float) -> list[tuple[Array, float, float]]:
        """Return each weighted constraint as (row, limit, multiplier). `caution` multiplies the last errors."""
        found = []
        for each in self.constraints:
            (sensitivities, limit), margin = each.row(), 0.0
            if each.pair and not self._is_paid(self.pairs[each.pair]):
                margin = caution * self._errors.get(each.pair, 0.0)
            found.append((each.weight * sensitivities, each.weight * (limit - margin), each.multiplier))
        return found

    def cost_of_divergence(self, assessment: Assessment) -> float:
        """Return a cost that makes any power flow better than none, however near that is."""
        return _DIVERGED * max(self._penalty, 100 * self._violation_cost * MVA_PER_UNIT) * len(assessment.diverged)

    def grow(self, assessment: Assessment) -> bool:
        """Take in the worst broken limits, a few of each outage and quantity. Return whether there were any."""
        broken, by_outage, by_limit = assessment.broken.rows(~self._are_in(assessment)), Counter[int](), Counter[int]()
        order = np.argsort(-broken.excess * self.weights(assessment, broken.outage, broken.limit))
        order = order[_places(broken.limit[order]) < 4 * SETTINGS.each]
        for outage, limit in zip(broken.outage[order].tolist(), broken.limit[order].tolist(), strict=True):
            if max(by_outage[outage], by_limit[limit]) < SETTINGS.each:
                self.pairs[outage, limit] = 0.0
                by_outage[outage], by_limit[limit] = by_outage[outage] + 1, by_limit[limit] + 1
                if by_outage.total() == SETTINGS.new:
                    break
        broken = assessment.broken.rows(self._are_in(assessment))
        self._tried = set(zip(broken.outage.tolist(), broken.limit.tolist(), strict=True))
        return bool(by_outage)

    def linearise(self, assessment: Assessment, controls: sp.csr_array, at: Array) -> list[Array]:
        """Renew the constraints, and return rows v with which they add Σ (v @ (x - at))² / 2 to the Lagrangian.

        `controls` holds their derivatives in the variables, whose values are `at`. A loading is the length of a vector
        in P and Q. Its curvature is 1 / loading at right angles to that vector, and this dwarfs all other curvature.
        """
        own = self._worth_a_constraint(assessment)
        summed, groups = self._summed(assessment, own) if self._violation_cost else ({}, {})
        found = _differentiated(
            assessment, [*own, *summed], {pair for pair in own if self.pairs[pair] > TOLERANCE}, controls
        )
        own, constraints = [pair for pair in own if pair in found], list[Constraint]()
        self._note_errors(found, at)
        earlier = self._cutting_planes(found, at) if self.keeps_planes else {}
        prices = {pair: weight for pair, weight in summed.items() if pair in found}
        for pair, weight in zip(
            own, self.weights(assessment, *np.array(own, int).reshape(-1, 2).T).tolist(), strict=True
        ):
            limit, multiplier = found[pair], self.pairs[pair]
            tangent = Constraint(pair, limit.sensitivities, limit.excess, at, weight, min(multiplier, 1))
            further = earlier.get(pair, [])
            if limit.other_end is not None:
                further.append(
                    Constraint(pair, limit.other_end, limit.excess + limit.behind, at, weight, 0.0, "other end")
                )
            base = tangent if self._is_paid(multiplier) else None
            constraints += [tangent, *(attrs.evolve(each, weight=weight, base=base) for each in further)]
            guess = min(SETTINGS.first_multiplier * self._penalty, weight) * (limit.excess > TOLERANCE)
            prices[pair] = weight * multiplier if multiplier > TOLERANCE else guess
        for members, cost in groups.values():
            if members := [pair for pair in members if pair in found]:
                weight = sum(summed[pair] for pair in members)
                mean = np.sum([summed[pair] / weight * found[pair].sensitivities for pair in members], axis=0)
                constraints.append(Constraint(None, mean, cost / weight, at, weight, 1.0))
        curved = [(found[pair].curvature, price) for pair, price in prices.items()]
        self.constraints = constraints + self._collapse_planes(assessment)
        self._diverged = set(assessment.diverged)
        return [np.sqrt(price) * row for row, price in curved if row is not None and price > 0]

    def cut_off(self, x: Array) -> bool:
        """Add cuts that a step to `x` is known to break without a power flow. Return whether there were any."""
        return False

    def learn(self, multipliers: Iterator[float]) -> None:
        """Take the next multiplier for each constraint."""
        self.constraints = [attrs.evolve(each, multiplier=next(multipliers)) for each in self.constraints]
        self.pairs, self._has_stepped = dict.fromkeys(self.pairs, 0.0), True
        for constraint in self.constraints:
            if constraint.pair is not None and constraint.base is None:
                self.pairs[constraint.pair] += constraint.multiplier

    def forget_planes(self) -> bool:
        """Drop the cutting planes, and return whether one of them was binding."""
        planes = [each for each in self.constraints if each.kind in ("earlier", "collapse")]
        self.constraints = [each for each in self.constraints if each not in planes]
        return any(each.multiplier > TOLERANCE for each in planes)

    def _note_errors(self, found: "dict[Pair, _Limit]", x: Array) -> None:
        if self._has_stepped:
            foreseen = defaultdict[Pair, float](lambda: -np.inf)
            for each in self.constraints:
                if each.pair is not None and each.pair in found:
                    foreseen[each.pair] = max(foreseen[each.pair], each.value(x))
            self._errors = {pair: max(found[pair].excess - value, 0) for pair, value in foreseen.items()}
        self._has_stepped = False

    def _collapse_planes(self, assessment: Assessment) -> list[Constraint]:
        """Keep the last constraints of outages that have regained a power flow.

        No limit shows where that power flow ends, so nothing else would keep a step from losing it again.
        """
        regained = self._diverged - assessment.diverged.keys()
        new = [each for each in self.constraints if each.kind == "tangent" and each.pair and each.pair[0] in regained]
        kept = [each for each in self.constraints if each.kind == "collapse"]
        return [*kept, *(attrs.evolve(each, pair=None, kind="collapse") for each in new)][-SETTINGS.sums :]

    def _cutting_planes(self, found: "dict[Pair, _Limit]", x: Array) -> dict[Pair, list[Constraint]]:
        """Keep earlier tangents of the limits that matter.

        They show where a limit is curved, or has a kink because a unit meets a reactive limit. One that exceeds the
        limit's true value here is lowered to as far below it.
        """
        ranked = list[tuple[int, float, int, Pair, Constraint]]()
        for each in self.constraints:
            if each.pair is None or each.pair not in found or each.kind == "other end" or (each.at == x).all():
                continue
            limit, price = found[each.pair], each.weight * self.pairs[each.pair]
            age = 0 if each.kind == "tangent" or each.multiplier > TOLERANCE else each.age + 1
            differs = abs(each.sensitivities - limit.sensitivities).max() > 1e-3 * abs(limit.sensitivities).max()
            if age <= SETTINGS.age and differs and (self.pairs[each.pair] > TOLERANCE or each.pair in self._tried):
                lowered = each.excess + 2 * min(limit.excess - each.value(x), 0)
                plane = attrs.evolve(each, excess=lowered, multiplier=0.0, kind="earlier", age=age)
                ranked.append((age, -price * abs(limit.excess - each.value(x)), len(ranked), each.pair, plane))
        planes = defaultdict[Pair, list[Constraint]](list)
        for *_, pair, plane in sorted(ranked)[: SETTINGS.planes]:
            planes[pair] += [plane] * (len(planes[pair]) < SETTINGS.planes_each)
        return planes

    def _is_paid(self, multiplier: float) -> bool:
        """Return whether it was cheaper to pay for the violation than to remove it."""
        return bool(self._violation_cost) and multiplier >= 0.99

    def _are_in(self, assessment: Assessment) -> Array:
        size, broken = len(assessment.criterion.layout), assessment.broken
        return np.isin(broken.outage * size + broken.limit, [outage * size + limit for outage, limit in self.pairs])

    def _worth_a_constraint(self, assessment: Assessment) -> list[Pair]:
        """Choose the limits that get a constraint of their own: first those that bind, then the broken.

        One that stays broken at its full weight may be summed instead.
        """
        states, ranked = assessment.states(self.outages), []
        for (outage, limit), multiplier in self.pairs.items():
            excess = states[outage][1][limit] if outage in states else -np.inf
            binds = TOLERANCE < multiplier < 0.99
            if np.isfinite(excess) and (
                excess > -SETTINGS.slack or multiplier > TOLERANCE or (outage, limit) in self._tried
            ):
                paid = self._is_paid(multiplier) and excess > 0
                ranked.append((not binds, paid or excess < 0, abs(excess), (outage, limit)))
        return [pair for *_, pair in sorted(ranked)[: SETTINGS.most]]

    def _summed(
        self, assessment: Assessment, own: list[Pair]
    ) -> tuple[dict[Pair, float], dict[int, tuple[list[Pair], float]]]:
        """Sample the other broken limits, each with the weight that it stands for, and group them.

        A group is the sampled members and the cost of all, for one quantity or for all the lesser ones.
        """
        broken, size = assessment.broken, len(assessment.criterion.layout)
        broken = broken.rows(~np.isin(broken.outage * size + broken.limit, [at * size + limit for at, limit in own]))
        weights = self.weights(assessment, broken.outage, broken.limit)
        chief = np.argsort(-np.bincount(broken.limit, weights * broken.excess, size))[: SETTINGS.sums - 1]
        group = np.where(np.isin(broken.limit, chief), broken.limit, -1)
        budget = max(SETTINGS.work // len(assessment.criterion.network.buses), 2 * SETTINGS.sums)
        summed, groups = dict[Pair, float](), dict[int, tuple[list[Pair], float]]()
        for label in np.unique(group).tolist():
            at = np.flatnonzero(group == label)
            at = at[np.lexsort((broken.excess[at], broken.limit[at]))]
            cost, stands_for = float(weights[at] @ broken.excess[at]), weights[at]
            if len(broken) > budget:
                count, total = 1 + int(budget * stands_for.sum() / weights.sum()), stands_for.cumsum()
                picks, times = np.unique(
                    total.searchsorted(total[-1] * (np.arange(count) + 0.5) / count), return_counts=True
                )
                at, stands_for = at[picks], times * total[-1] / count
            members = list(zip(broken.outage[at].tolist(), broken.limit[at].tolist(), strict=True))
            summed |= dict(zip(members, stands_for.tolist(), strict=True))
            groups[label] = members, cost
        return summed, groups


@attrs.frozen(eq=False)
class _Limit:
    excess: float
    sensitivities: Array
    curvature: Array | None = None  # of a loading: its Hessian is the outer product of this with itself
    other_end: Array | None = None  # the sensitivities of the loading there
    behind: float = 0.0  # the loading there, less that at the worse end


def _differentiated(
    assessment: Assessment, pairs: list[Pair], binding: set[Pair], controls: sp.csr_array
) -> dict[Pair, _Limit]:
    """Linearise these limits, except those of an outage whose power flow is lacking or singular."""
    by_outage, found = defaultdict[int, list[int]](list), dict[Pair, _Limit]()
    for outage, limit in pairs:
        by_outage[outage].append(limit)
    for outage, (state, excess) in assessment.states(by_outage).items():
        limits = by_outage[outage]
        within = np.array([SETTINGS.other_end if (outage, limit) in binding else 0.0 for limit in limits])
        by_angle = outage in assessment.by_angle
        linear = assessment.criterion.layout.linearise(assessment.flows, state, np.array(limits), within, by_angle)
        if linear is None:
            continue
        matrix = np.vstack([linear.gradient, linear.curvature, linear.other_side])
        rows = iter(assessment.diverged.get(outage, 1) * matrix @ controls)
        each = [_Limit(float(excess[limit]), next(rows)) for limit in limits]
        for at in linear.curved.tolist():
            each[at] = attrs.evolve(each[at], curvature=next(rows))
        for at, behind in zip(linear.kinked.tolist(), linear.behind.tolist(), strict=True):
            each[at] = attrs.evolve(each[at], other_end=next(rows), behind=behind)
        found |= {(outage, limit): item for limit, item in zip(limits, each, strict=True)}
    return found


def _places(keys: Array) -> Array:
    """Count, for each entry, how many before it have the same key."""
    order = np.argsort(keys, kind="stable")
    places = np.empty(len(keys), int)
    places[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return places
