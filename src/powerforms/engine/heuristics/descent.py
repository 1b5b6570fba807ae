"""First-improvement descent by flips, ranked by the sensitivity of the cost to each branch's status.

It departs from the textbook in two ways, since each flip costs an AC solve. Flips that have failed are tried ever more
rarely. And on a large grid, flips that do not touch are tried in batches, and the prices tell which of them paid.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.moves import around
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trial, Trials
from powerforms.solvers.program import Result


@attrs.frozen(eq=False)
class DescentOptions:
    """How one descent is to go."""

    switching: Switching  # the topologies that it may visit
    noise: float = SEARCH.ranking_noise  # in the ranking of flips
    afresh: bool = False  # forget which flips have just failed
    thorough: bool = False  # pass over no flip with any estimated saving
    joint: Sequence[Array] = ()  # sets of groups to try together, before any single flip
    held: Sequence[int] = ()  # groups that may not flip back until nothing else pays
    target: float = np.inf  # the penalised cost that the descent must reach to be of use
    least: float = 0.0  # flips with a lower estimate are not tried
    seeks_new: bool = False  # it is dropped, with no `current`, where it would fall back into a known local optimum


class Descent:
    """Moves `current` downhill, one solve a step. From an infeasible topology it first descends to feasibility."""

    def __init__(self, switching: Switching, random: np.random.Generator) -> None:
        self.current: Trial | None = None
        self.options = DescentOptions(switching)
        self._random = random
        self._held: list[int] = []
        self._joint: list[Array] = []
        self._seen: dict[tuple[bytes, bool], float] = {}  # a floor on the penalised cost of each topology tried
        self._optima: set[tuple[bytes, bool]] = set()  # where descents have ended
        self._refused = np.zeros(len(switching.group))  # per group: the estimate at its last flip that failed
        self._failures = np.zeros((2, len(switching.group)))  # how often closing, and opening, has failed lately
        self._batch: list[int] = []  # what is left of flips that did not pay together
        self._repairs = 0  # solves left for reaching feasibility

    def begin(self, trial: Trial, options: DescentOptions) -> None:
        self.current, self.options = trial if trial.result.x is not None else None, options
        self._held, self._joint, self._batch = list(options.held), list(options.joint), []
        if options.afresh:
            self._refused[:] = 0

    def jump(
        self, trials: Trials, closed: Array, warm: Result, cutoff: float, repairs: int, options: DescentOptions
    ) -> bool:
        """Begin at a topology, and say whether it is feasible within the cutoff.

        If not, allow `repairs` solves to mend it. `current` may end as None.
        """
        self._seen.setdefault(topology_key(closed, False), -np.inf)
        trial = self._try(trials, closed, warm, cutoff) if warm.x is not None else Trial(closed, Result(), 0)
        if not (is_feasible := trial.feasible) and repairs:
            if warm.x is not None:
                trial = trials.screen(closed, trials.ac.to_elastic(warm), elastic=True)
            else:
                trial = trials.solve(closed, elastic=True)
            trial, self._refused[:] = self._if_balanced(trials, trial), 0
        self.begin(trial, options)
        self._repairs = repairs
        return is_feasible

    def follow(self, better: Trial) -> None:
        """Go on from another worker's plan, and try there first the flips that this one has made."""
        assert self.current is not None
        switching, own = self.options.switching, self.current.closed
        made = np.unique(switching.group[(own != better.closed) & (own != switching.start)]).tolist()
        waiting = [group for group in self._batch if own[group] == better.closed[group]]
        self.current, self._batch = better, made + waiting

    def end(self) -> None:
        assert self.current is not None
        self._optima.add(topology_key(self.current.closed, self.current.elastic))
        self.current = None

    def is_new(self, closed: Array) -> bool:
        return topology_key(closed, False) not in self._seen

    def step(self, trials: Trials) -> bool:
        """False at a local optimum."""
        current, switching = self.current, self.options.switching
        assert current is not None
        if current.elastic:
            self._repairs -= 1
            if self._repairs < 0:
                return False
        if self._joint:
            closed = switching.flipped(current.closed, self._joint.pop())
            if self._is_worth_trying(closed, current):
                self._accept(trials, self._try(trials, closed, current.result, current.penalised_cost, current.elastic))
            return True
        estimates = trials.estimated_savings(current)
        if self._batch and not switching.allows(switching.flipped(current.closed, self._batch)):
            self._learn(np.array([self._batch.pop()]), current, estimates, paid=False)
            return True
        chosen, self._batch = np.array(self._batch or self._next_batch(current, estimates), int), []
        if not len(chosen):
            released, self._held = bool(self._held), []
            return released and not current.elastic
        closed = switching.flipped(current.closed, chosen)
        if self.options.seeks_new and not current.elastic and topology_key(closed, False) in self._optima:
            self.current = None
            return True
        cutoff = current.penalised_cost + SEARCH.batch_margin * abs(current.penalised_cost) * (len(chosen) > 1)
        trial = self._try(trials, closed, current.result, cutoff, current.elastic)
        if len(chosen) > 1:
            self._sift(trials, trial, chosen, estimates)
        else:
            self._learn(chosen, current, estimates, paid=self._accept(trials, trial))
        return True

    def _sift(self, trials: Trials, trial: Trial, chosen: Array, estimates: Array) -> None:
        """Take a batch that pays, or keep for another try those of its flips that seem to."""
        current = self.current
        assert current is not None
        savings = trials.realised_savings(current, trial)
        saved = np.zeros(len(chosen)) if savings is None else savings[chosen]
        # A solve that gave up has prices that show the worst flips alone.
        bad = saved < (0 if trial.result.x is not None else SEARCH.blamed_share * min(saved.min(), 0))
        if -saved[bad].sum() <= SEARCH.batch_waste * saved[~bad].sum() and self._accept(trials, trial):
            self._learn(chosen[~bad], current, estimates, paid=True)
            self._refused[chosen[~bad]] = trials.estimated_savings(trial)[chosen[~bad]].clip(min=0)
            return
        self._learn(chosen[bad], current, estimates, paid=False)
        better_half = chosen[np.argsort(-saved, kind="stable")[: len(chosen) // 2]]
        self._batch = (chosen[~bad] if bad.any() else better_half).tolist()

    def _learn(self, groups: Array, before: Trial, estimates: Array, paid: bool) -> None:
        if not before.elastic:
            flips = 1 * before.closed[groups], groups
            self._failures[flips] = SEARCH.kept_failures * self._failures[flips] if paid else self._failures[flips] + 1
        if not paid:
            self._refused[groups] = estimates[groups]

    def _next_batch(self, current: Trial, estimates: Array) -> list[int]:
        """A batch of flips that do not touch.

        One that has just failed needs a higher estimate than it had then. One that keeps failing, from whatever
        topology, is tried ever more rarely.
        """
        options, switching, branches = self.options, self.options.switching, self.options.switching.branches
        choosy = not (options.thorough or current.elastic)
        groups = np.setdiff1d(switching.free_groups, self._held)
        if switching.is_full(current.closed):
            groups = groups[(current.closed != switching.start)[groups]]
        least = max(SEARCH.target_share * (current.penalised_cost - options.target), options.least) if choosy else 0.0
        groups = groups[estimates[groups] > np.maximum(SEARCH.retry_growth * self._refused[groups], least)]
        rank = estimates[groups] / np.where(self._refused[groups] > 0, SEARCH.retry_discount, 1)
        rank *= self._random.lognormal(0, options.noise, len(groups))
        closed, chosen, touched = current.closed, list[int](), set[int]()
        thinning = SEARCH.thorough_thinning if options.thorough else 1
        most = 1 + len(switching.free_groups) // (SEARCH.groups_a_flip * thinning)
        for group in groups[np.argsort(-rank)]:
            ends, other = {branches.from_bus[group], branches.to_bus[group]}, switching.flipped(closed, [group])
            if ends & touched:
                continue
            failures = self._failures[int(closed[group]), group]
            passed_over = choosy and self._random.random() * failures > SEARCH.free_failures
            if passed_over or not self._is_worth_trying(other, current):
                self._refused[group] = estimates[group]
                continue
            closed, touched = other, touched | ends
            chosen.append(group)
            if len(chosen) >= most or switching.is_full(closed):
                break
        return chosen

    def _is_worth_trying(self, closed: Array, current: Trial) -> bool:
        unseen = self._seen.get(topology_key(closed, current.elastic), -np.inf) < current.penalised_cost
        return unseen and self.options.switching.allows(closed)

    def _try(self, trials: Trials, closed: Array, warm: Result, cutoff: float, elastic: bool = False) -> Trial:
        trial = trials.screen(closed, warm, cutoff, elastic)
        self._seen[topology_key(closed, elastic)] = cutoff if trial.result.x is None else trial.penalised_cost
        return trial

    def _accept(self, trials: Trials, trial: Trial) -> bool:
        assert self.current is not None
        if not trial.penalised_cost < self.current.penalised_cost:
            return False
        self._refused[around(self.options.switching, trial.closed != self.current.closed, 1)] = 0
        self.current = self._if_balanced(trials, trial)
        return True

    def _if_balanced(self, trials: Trials, trial: Trial) -> Trial:
        """An elastic trial that misses nothing is a feasible one."""
        result = trials.ac.from_elastic(trial.result) if trial.elastic else None
        if result is None:
            return trial
        self._refused[:] = 0
        return trials.of(result)


def topology_key(closed: Array, elastic: bool) -> tuple[bytes, bool]:
    return np.packbits(closed).tobytes(), elastic
