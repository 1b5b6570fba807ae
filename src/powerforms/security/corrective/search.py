"""The search for one contingency's corrective actions.

Successive linear programs find the moves, and a beam search finds the switching actions. Every result has been checked
by a full AC power flow.
"""

from collections.abc import Iterator
from typing import Literal

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.powerflow.connection import bridges_in
from powerforms.powerflow.flows import OutageFlows
from powerforms.runtime.clock import Clock
from powerforms.security.corrective.moves import MARGIN, LPSolution
from powerforms.security.corrective.options import Remedy
from powerforms.security.corrective.splits import promising_splits
from powerforms.security.corrective.state import PostContingency, Remedied

# A search aims at any secure remedy, the one that stays furthest inside the limits, or the least redispatch.
Aim = Literal["any", "safest", "least"]


@attrs.frozen
class Settings:
    """The tuning settings of the search for a remedy."""

    steps: int = 20  # At most this many linear programs are solved for one set of switching actions.
    quick_steps: int = 5  # The search for a plan solves only this many, since its next round continues from there.
    # This many openings, and as many closings, pass from the sensitivity ranking to an AC power flow.
    screened: int = 40
    # This, divided by the number of buses, is how many of those actions then get their moves optimised.
    work: int = 300
    tried: tuple[int, int] = 3, 12  # That number is kept within this range.
    beam: int = 3  # This many sets of actions are extended by a further action.
    same_moves: float = 1e-4  # A further action must save more redispatch than this, in per unit.
    same_shortfall: float = 1e-5  # It also counts if it reduces the shortfall by more than this.


SETTINGS = Settings()


@attrs.frozen(eq=False)
class RemedySearch:
    """The search for one contingency's remedy. If no remedy is secure, every aim becomes the smallest shortfall."""

    contingency: PostContingency
    aim: Aim
    clock: Clock

    def best(self, known: Remedy | None = None, may_switch: bool = True, reach: Array | None = None) -> Remedied:
        """Return the state after the best remedy found.

        The search starts from a remedy that is `known` from a similar point. It tries other switching actions only if
        it `may_switch`.
        """
        contingency = self.contingency
        start = known and contingency.after(known.with_settings(contingency.control_range.fitted(known.settings)))
        best = plain = self._with_moves(start or contingency.untouched, reach)
        if not self._is_done(best) and may_switch and contingency.levers.actions:
            plain = self._with_moves(contingency.untouched) if best.remedy.actions else best
            best = self._better(best, self._with_actions(plain))
        return self._better(best, contingency.untouched) if self.aim == "least" or not best.is_secure else best

    def _is_done(self, found: Remedied) -> bool:
        """Return whether a remedy meets the aim well enough to stop searching."""
        if self.aim == "least":
            return found.is_secure and found.remedy.actions < 2 and not found.remedy.moves.any()
        return found.is_secure if self.aim == "any" else found.worst < -MARGIN / 5

    def _better(self, first: Remedied, second: Remedied) -> Remedied:
        """Return the better remedy: that with the smaller shortfall, then less redispatch, and then fewer actions."""
        if first.is_secure != second.is_secure:
            return first if first.is_secure else second
        alike = first.remedy.actions == second.remedy.actions
        gain = first.shortfall - second.shortfall
        saved = first.remedy.effort - second.remedy.effort
        if not (first.is_secure and self.aim == "least") and abs(gain) > (1e-9 if alike else SETTINGS.same_shortfall):
            return second if gain > 0 else first
        if alike or abs(first.remedy.moved - second.remedy.moved) > SETTINGS.same_moves:
            return second if saved > 0 else first
        return min(first, second, key=lambda found: found.remedy.actions)

    def _with_moves(self, start: Remedied, reach: Array | None = None) -> Remedied:
        """Optimise the moves for fixed switching actions, and return the best state.

        Taps move continuously at first. They are then fixed at the nearest whole steps, or at those further from zero,
        and the other moves are optimised again.
        """
        found = self._descended(start, reach)
        levers = self.contingency.levers
        if levers.is_whole(found.remedy):
            return found
        settings = found.remedy.settings
        best = self.contingency.untouched
        least, most = self.contingency.control_range.bounds()
        nearest, further = settings.round(), np.sign(settings) * np.ceil(abs(settings) - 1e-3)
        for whole in np.unique(np.where(levers.whole, [nearest, further], settings), axis=0):
            whole = np.where(levers.whole, whole.clip(np.ceil(least - 1e-9), np.floor(most + 1e-9)), settings)
            if rounded := found.with_settings(whole):
                best = self._better(best, self._descended(rounded, np.where(levers.whole, 0, np.inf)))
        return self._better(start, best) if levers.is_whole(start.remedy) else best

    def _descended(self, start: Remedied, reach: Array | None) -> Remedied:
        """Improve the moves by successive linear programs, and return the best state.

        `reach` is the trust region of each move, and is updated in place. It shrinks when a move reverses direction,
        which lets the steps converge to an optimum that is not a vertex.
        """
        if not self.contingency.control_range.is_open:
            return start
        best = current = start
        last = np.zeros(len(start.remedy.settings))
        reach = np.inf + last if reach is None else reach
        steps = SETTINGS.steps if self.aim == "least" else SETTINGS.quick_steps
        for _ in range(steps):
            if self.clock.expired or (self.aim == "any" and best.is_secure):
                break
            limits = current.linearised()
            margin = 0.0 if self.aim == "least" else MARGIN
            if limits is None or (solution := limits.best(margin=margin, reach=reach)) is None:
                break
            step = solution.moves - current.remedy.settings
            if abs(step).max() < 1e-8 or self._is_settled(current, solution):
                break
            if (trial := current.with_settings(solution.moves)) is None:
                reach[:] = reach.clip(max=abs(step).max() / 2)
                continue
            turned = (step * last < 0) & (abs(step) > 1e-6)
            was_held = (step * last > 0) & (abs(step) > 0.99 * reach)
            reach[turned] = np.maximum(abs(step), abs(last))[turned] / 3
            reach[was_held] *= 1.5
            current = trial
            best = self._better(best, trial)
            last = np.where(abs(step) > 1e-6, step, last)
        return best

    def _is_settled(self, current: Remedied, solution: LPSolution) -> bool:
        """Return whether the linear program predicts too little gain for another step.

        The test is stricter near the limit, where it takes full accuracy to tell whether the best remedy is secure.
        """
        if self.aim == "least" and current.is_secure:
            return current.remedy.effort - current.remedy.with_settings(solution.moves).effort < 1e-6
        share = 0.2 if current.worst < -1e-3 else 0.01
        if self.contingency.is_paid and not current.is_secure:
            share = 1e-4 if self.aim == "least" else 2e-3
        predicted = solution.shortfall / (solution.shares.sum() if current.is_secure else 1)
        return current.shortfall - max(predicted, -MARGIN) < 1e-7 + share * abs(current.shortfall)

    def _with_actions(self, plain: Remedied) -> Remedied:
        """Add switching actions by beam search, and return the best state.

        An action that does not help alone may stay in the beam, since it may help together with the next one.
        """
        best = plain
        beam = [plain]
        seen: set[frozenset] = set()
        count = int(np.clip(SETTINGS.work // len(plain.parent), *SETTINGS.tried))
        for _ in range(self.contingency.levers.actions):
            found = []
            for parent in beam:
                for start in self._promising(parent, count, seen):
                    found.append(self._with_moves(start))
                    best = self._better(best, found[-1])
                    if self.clock.expired or self._is_done(best):
                        return best
            if self.aim == "least" and best.is_secure and not best.remedy.moves.any():
                break
            beam = sorted(found, key=self._rank)[: SETTINGS.beam]
        return best

    def _rank(self, found: Remedied) -> tuple[float, float]:
        """Return the key by which the beam is sorted."""
        return 0.0 if self.aim == "least" and found.is_secure else found.shortfall, found.remedy.effort

    def _promising(self, parent: Remedied, count: int, seen: set[frozenset]) -> Iterator[Remedied]:
        """Yield up to `count` states with one more switching action, the best first.

        If the aim is the least redispatch, the actions are judged without any redispatch.
        """
        if self.aim == "least" and parent.is_secure:
            parent = self.contingency.after(attrs.evolve(parent.remedy, moves=0 * parent.remedy.moves)) or parent
        scored = [*self._openings(parent), *self._tried([*self._closings(parent), *self._splits(parent, 2 * count)])]
        for _, remedy in sorted(scored, key=lambda each: each[0]):
            key = frozenset((*remedy.switched, *remedy.splits))
            if count and key not in seen and (state := self.contingency.after(remedy)):
                seen.add(key)
                count -= 1
                yield state

    def _openings(self, parent: Remedied) -> Iterator[tuple[float, Remedy]]:
        """Yield each promising opening with its score.

        Each is solved as a part of the contingency, so that one factorisation serves all.
        """
        contingency = self.contingency
        outage = contingency.outage
        left = parent.flows.operation.closed.copy()
        left[outage.opened] = False
        chosen = self._screened(
            parent, left & contingency.levers.may_open & ~bridges_in(parent.flows.network, left), -1
        )
        both = [attrs.evolve(outage, branches=(*outage.branches, at), shares=(*outage.shares, 1.0)) for at in chosen]
        flows = parent.flows
        operation = attrs.evolve(flows.operation, voltage=contingency.flows.operation.voltage[parent.parent])
        flows = OutageFlows(flows.network, operation, flows.response, flows.limits)
        for batch in flows.batches(both):
            excess = parent.layout.excess(parent.layout.values(flows, batch), contingency.limits[parent.limit, None])
            for column in np.flatnonzero(batch.solved):
                switched = *parent.remedy.switched, chosen[batch.at[column]]
                yield self._score(parent, excess[:, column]), attrs.evolve(parent.remedy, switched=switched)

    def _closings(self, parent: Remedied) -> Iterator[Remedy]:
        """Yield the parent's remedy with each promising closing added."""
        for at in self._screened(parent, ~parent.flows.operation.closed & self.contingency.levers.may_close, 1):
            yield attrs.evolve(parent.remedy, switched=(*parent.remedy.switched, at))

    def _splits(self, parent: Remedied, count: int) -> Iterator[Remedy]:
        """Yield the parent's remedy with each promising busbar split added."""
        if self.contingency.levers.stations and (gradient := _violation_gradient(parent)) is not None:
            for split in promising_splits(parent, gradient, count):
                yield attrs.evolve(parent.remedy, splits=(*parent.remedy.splits, split))

    def _tried(self, remedies: list[Remedy]) -> Iterator[tuple[float, Remedy]]:
        """Solve the AC power flow after each remedy, and yield those that have one with their scores."""
        for remedy in remedies:
            if not self.clock.expired and (state := self.contingency.after(remedy)):
                yield self._score(state, state.excess), remedy

    def _screened(self, parent: Remedied, allowed: Array, change: int) -> list[int]:
        """Return the branches at which this change of status relieves the worst limits most, to first order."""
        allowed[[*self.contingency.outage.branches, *parent.remedy.switched]] = False
        at = np.flatnonzero(allowed)
        if len(at) > SETTINGS.screened and (gradient := _violation_gradient(parent)) is not None:
            at = at[np.argsort(change * gradient[self.contingency.flows.controls["z"]][at], kind="stable")]
        return at[: SETTINGS.screened].tolist()

    def _score(self, like: Remedied, excess: Array) -> float:
        """Return the weighted violation. To rank secure states too, short-term limits count from a margin inside."""
        near = (excess + MARGIN * like.layout.has_short_term).clip(min=0)
        return float(self.contingency.weights[like.limit] @ (excess.clip(min=0) + 0.1 * near))


def _violation_gradient(state: Remedied) -> Array | None:
    """Return the sum of the worst limits' sensitivities, each weighted by how far it is violated, or None."""
    limits = state.linearised()
    return None if limits is None else (limits.excess - min(state.worst, 0) + 0.01).clip(min=0) @ limits.sensitivities
