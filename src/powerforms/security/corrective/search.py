"""The search for one outage's remedy: successive linear programs for the moves, and a beam search for the actions.

Whatever it returns has been through a full AC power flow.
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

# Any remedy that holds the limits; the one that stays furthest inside them; or that with the least redispatch.
Aim = Literal["any", "safest", "least"]


@attrs.frozen
class Settings:
    steps: int = 20  # linear programs for one set of actions
    quick_steps: int = 5  # in the search for a plan, whose next round goes on from there
    screened: int = 40  # openings, and closings, that the sensitivities pass on to an AC power flow
    work: int = 300  # buses times the actions that then get moves of their own
    tried: tuple[int, int] = 3, 12  # the least and the most of those
    beam: int = 3  # sets of actions to which a further one is added
    same_moves: float = 1e-4  # per unit: a further action must save more redispatch
    same_shortfall: float = 1e-5


SETTINGS = Settings()


@attrs.frozen(eq=False)
class RemedySearch:
    """Where no remedy holds the limits, every aim is the least shortfall."""

    aftermath: PostContingency
    aim: Aim
    clock: Clock

    def best(self, known: Remedy | None = None, may_switch: bool = True, reach: Array | None = None) -> Remedied:
        """It begins with a remedy that is `known` from a similar point. Only if it `may_switch` are others tried."""
        aftermath = self.aftermath
        start = known and aftermath.after(known.with_settings(aftermath.room.fitted(known.settings)))
        best = plain = self._with_moves(start or aftermath.untouched, reach)
        if not self._is_done(best) and may_switch and aftermath.levers.actions:
            plain = self._with_moves(aftermath.untouched) if best.remedy.actions else best
            best = self._better(best, self._with_actions(plain))
        return self._better(best, aftermath.untouched) if self.aim == "least" or not best.is_secure else best

    def _is_done(self, found: Remedied) -> bool:
        if self.aim == "least":
            return found.is_secure and found.remedy.actions < 2 and not found.remedy.moves.any()
        return found.is_secure if self.aim == "any" else found.worst < -MARGIN / 5

    def _better(self, first: Remedied, second: Remedied) -> Remedied:
        """The least shortfall, then the least redispatch, and then the fewest actions."""
        if first.is_secure != second.is_secure:
            return first if first.is_secure else second
        alike = first.remedy.actions == second.remedy.actions
        gain, saved = first.shortfall - second.shortfall, first.remedy.effort - second.remedy.effort
        if not (first.is_secure and self.aim == "least") and abs(gain) > (1e-9 if alike else SETTINGS.same_shortfall):
            return second if gain > 0 else first
        if alike or abs(first.remedy.moved - second.remedy.moved) > SETTINGS.same_moves:
            return second if saved > 0 else first
        return min(first, second, key=lambda found: found.remedy.actions)

    def _with_moves(self, start: Remedied, reach: Array | None = None) -> Remedied:
        """Taps move freely at first. Then they go to the nearest whole steps, or the further ones, and stay there."""
        found, levers = self._descended(start, reach), self.aftermath.levers
        if levers.is_whole(found.remedy):
            return found
        settings, best = found.remedy.settings, self.aftermath.untouched
        least, most = self.aftermath.room.bounds()
        nearest, further = settings.round(), np.sign(settings) * np.ceil(abs(settings) - 1e-3)
        for whole in np.unique(np.where(levers.whole, [nearest, further], settings), axis=0):
            whole = np.where(levers.whole, whole.clip(np.ceil(least - 1e-9), np.floor(most + 1e-9)), settings)
            if rounded := found.with_settings(whole):
                best = self._better(best, self._descended(rounded, np.where(levers.whole, 0, np.inf)))
        return self._better(start, best) if levers.is_whole(start.remedy) else best

    def _descended(self, start: Remedied, reach: Array | None) -> Remedied:
        """A unit that turns back has its `reach` cut, in place. So the steps find an optimum that is no vertex."""
        best, current, last = start, start, np.zeros(len(start.remedy.settings))
        reach = np.inf + last if reach is None else reach
        steps = SETTINGS.steps if self.aim == "least" else SETTINGS.quick_steps
        for _ in range(steps * self.aftermath.room.is_open):
            if self.clock.expired or (self.aim == "any" and best.is_secure):
                break
            limits, margin = current.linearised(), 0.0 if self.aim == "least" else MARGIN
            if limits is None or (answer := limits.best(margin=margin, reach=reach)) is None:
                break
            step = answer.moves - current.remedy.settings
            if abs(step).max() < 1e-8 or self._is_settled(current, answer):
                break
            if (trial := current.with_settings(answer.moves)) is None:
                reach[:] = reach.clip(max=abs(step).max() / 2)
                continue
            turned, was_held = (step * last < 0) & (abs(step) > 1e-6), (step * last > 0) & (abs(step) > 0.99 * reach)
            reach[turned], reach[was_held] = np.maximum(abs(step), abs(last))[turned] / 3, 1.5 * reach[was_held]
            current, best, last = trial, self._better(best, trial), np.where(abs(step) > 1e-6, step, last)
        return best

    def _is_settled(self, current: Remedied, answer: LPSolution) -> bool:
        """Near the limit it takes all digits to tell on which side the best remedy is."""
        if self.aim == "least" and current.is_secure:
            return current.remedy.effort - current.remedy.with_settings(answer.moves).effort < 1e-6
        share = 0.2 if current.worst < -1e-3 else 0.01
        if self.aftermath.is_paid and not current.is_secure:
            share = 1e-4 if self.aim == "least" else 2e-3
        foreseen = answer.shortfall / (answer.shares.sum() if current.is_secure else 1)
        return current.shortfall - max(foreseen, -MARGIN) < 1e-7 + share * abs(current.shortfall)

    def _with_actions(self, plain: Remedied) -> Remedied:
        """An action that is no help alone may stay in the beam, as it may be with the next."""
        best, beam, seen = plain, [plain], set[frozenset]()
        count = int(np.clip(SETTINGS.work // len(plain.parent), *SETTINGS.tried))
        for _ in range(self.aftermath.levers.actions):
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
        return 0.0 if self.aim == "least" and found.is_secure else found.shortfall, found.remedy.effort

    def _promising(self, parent: Remedied, count: int, seen: set[frozenset]) -> Iterator[Remedied]:
        """With one more action, the best first. For the least redispatch they are judged without any."""
        if self.aim == "least" and parent.is_secure:
            parent = self.aftermath.after(attrs.evolve(parent.remedy, moves=0 * parent.remedy.moves)) or parent
        scored = [*self._openings(parent), *self._tried([*self._closings(parent), *self._splits(parent, 2 * count)])]
        for _, remedy in sorted(scored, key=lambda each: each[0]):
            key = frozenset((*remedy.switched, *remedy.splits))
            if count and key not in seen and (state := self.aftermath.after(remedy)):
                seen.add(key)
                count -= 1
                yield state

    def _openings(self, parent: Remedied) -> Iterator[tuple[float, Remedy]]:
        """Each is solved as a part of the outage, so that one factorisation serves all."""
        aftermath, outage, left = self.aftermath, self.aftermath.outage, parent.flows.operation.closed.copy()
        left[outage.opened] = False
        chosen = self._screened(parent, left & aftermath.levers.may_open & ~bridges_in(parent.flows.network, left), -1)
        both = [attrs.evolve(outage, branches=(*outage.branches, at), shares=(*outage.shares, 1.0)) for at in chosen]
        flows = parent.flows
        operation = attrs.evolve(flows.operation, voltage=aftermath.flows.operation.voltage[parent.parent])
        flows = OutageFlows(flows.network, operation, flows.response, flows.limits)
        for batch in flows.batches(both):
            excess = parent.layout.excess(parent.layout.values(flows, batch), aftermath.limits[parent.limit, None])
            for column in np.flatnonzero(batch.solved):
                switched = *parent.remedy.switched, chosen[batch.at[column]]
                yield self._score(parent, excess[:, column]), attrs.evolve(parent.remedy, switched=switched)

    def _closings(self, parent: Remedied) -> Iterator[Remedy]:
        for at in self._screened(parent, ~parent.flows.operation.closed & self.aftermath.levers.may_close, 1):
            yield attrs.evolve(parent.remedy, switched=(*parent.remedy.switched, at))

    def _splits(self, parent: Remedied, count: int) -> Iterator[Remedy]:
        if self.aftermath.levers.stations and (pressure := _pressure(parent)) is not None:
            for split in promising_splits(parent, pressure, count):
                yield attrs.evolve(parent.remedy, splits=(*parent.remedy.splits, split))

    def _tried(self, remedies: list[Remedy]) -> Iterator[tuple[float, Remedy]]:
        for remedy in remedies:
            if not self.clock.expired and (state := self.aftermath.after(remedy)):
                yield self._score(state, state.excess), remedy

    def _screened(self, parent: Remedied, allowed: Array, change: int) -> list[int]:
        """The branches at which this change of status does most for the worst limits, to first order."""
        allowed[[*self.aftermath.outage.branches, *parent.remedy.switched]] = False
        at = np.flatnonzero(allowed)
        if len(at) > SETTINGS.screened and (pressure := _pressure(parent)) is not None:
            at = at[np.argsort(change * pressure[self.aftermath.flows.controls["z"]][at], kind="stable")]
        return at[: SETTINGS.screened].tolist()

    def _score(self, like: Remedied, excess: Array) -> float:
        """Return the violation. To tell secure states apart, short-term limits count from a little inside."""
        near = (excess + MARGIN * like.layout.has_short_term).clip(min=0)
        return float(self.aftermath.weights[like.limit] @ (excess.clip(min=0) + 0.1 * near))


def _pressure(state: Remedied) -> Array | None:
    """The sensitivities of the worst limits, each weighted by how far it is broken."""
    limits = state.linearised()
    return None if limits is None else (limits.excess - min(state.worst, 0) + 0.01).clip(min=0) @ limits.sensitivities
