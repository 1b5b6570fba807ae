"""First-improvement descent by flips, ranked by the sensitivity of the cost to each branch's status.

A flip opens or closes one group of branches. Since each costs an AC solve, the method departs from the textbook in two
ways. Flips that have failed are tried less and less often. And on a large grid, flips that share no bus are tried in
batches, and the duals show which of them saved money.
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
    """The options of one descent."""

    switching: Switching  # The topologies that it may visit.
    noise: float = SEARCH.ranking_noise  # The noise in the ranking of flips.
    afresh: bool = False  # Whether to forget which flips have just failed.
    thorough: bool = False  # Whether to try every flip that has any estimated saving.
    joint: Sequence[Array] = ()  # Sets of groups to flip together, before any single flip.
    held: Sequence[int] = ()  # Groups that may not flip back until no other flip saves anything.
    target: float = np.inf  # The penalised cost that the descent must reach to be useful.
    least: float = 0.0  # Flips with a lower estimated saving are not tried.
    # Whether to abandon the descent, leaving no `current`, when it would return to a known local optimum.
    seeks_new: bool = False


class Descent:
    """A descent that improves `current` by one solve per step. If that is infeasible, it first seeks feasibility."""

    def __init__(self, switching: Switching, random: np.random.Generator) -> None:
        self.current: Trial | None = None
        self.options = DescentOptions(switching)
        self._random = random
        self._held: list[int] = []
        self._joint: list[Array] = []
        self._seen: dict[tuple[bytes, bool], float] = {}  # A lower bound on the penalised cost of each topology tried.
        self._optima: set[tuple[bytes, bool]] = set()  # The topologies at which descents have ended.
        self._failed_estimates = np.zeros(
            len(switching.group)
        )  # For each group, the estimated saving at its last failed flip.
        # How often closing (row 0) and opening (row 1) each group has failed recently.
        self._failures = np.zeros((2, len(switching.group)))
        self._batch: list[int] = []  # The flips that remain of a batch that did not save money as a whole.
        self._repairs = 0  # The number of solves left for reaching feasibility.

    def begin(self, trial: Trial, options: DescentOptions) -> None:
        """Start a descent from a trial. `current` becomes None if the trial has no solution."""
        self.current = trial if trial.result.x is not None else None
        self.options = options
        self._held = list(options.held)
        self._joint = list(options.joint)
        self._batch = []
        if options.afresh:
            self._failed_estimates[:] = 0

    def jump(
        self, trials: Trials, closed: Array, warm: Result, cutoff: float, repairs: int, options: DescentOptions
    ) -> bool:
        """Start a descent at a topology, and return whether that is feasible within the cutoff.

        If it is not, the descent gets `repairs` solves to make it feasible. `current` may end as None.
        """
        self._seen.setdefault(topology_key(closed, False), -np.inf)
        trial = self._try(trials, closed, warm, cutoff) if warm.x is not None else Trial(closed, Result(), 0)
        is_feasible = trial.feasible
        if not is_feasible and repairs:
            if warm.x is not None:
                trial = trials.screen(closed, trials.ac.to_elastic(warm), elastic=True)
            else:
                trial = trials.solve(closed, elastic=True)
            trial = self._if_balanced(trials, trial)
            self._failed_estimates[:] = 0
        self.begin(trial, options)
        self._repairs = repairs
        return is_feasible

    def follow(self, better: Trial) -> None:
        """Continue from another worker's better plan, and first try there the flips that this descent has made."""
        assert self.current is not None
        switching, own = self.options.switching, self.current.closed
        made = np.unique(switching.group[(own != better.closed) & (own != switching.start)]).tolist()
        waiting = [group for group in self._batch if own[group] == better.closed[group]]
        self.current = better
        self._batch = made + waiting

    def end(self) -> None:
        """Record the current topology as a local optimum, and end the descent."""
        assert self.current is not None
        self._optima.add(topology_key(self.current.closed, self.current.elastic))
        self.current = None

    def is_new(self, closed: Array) -> bool:
        """Return whether this topology has not been tried yet."""
        return topology_key(closed, False) not in self._seen

    def step(self, trials: Trials) -> bool:
        """Try the next flip or batch of flips. Return False at a local optimum, or when the repair solves run out."""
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
            self._learn(np.array([self._batch.pop()]), current, estimates, improved=False)
            return True
        chosen = np.array(self._batch or self._next_batch(current, estimates), int)
        self._batch = []
        if not len(chosen):
            released = bool(self._held)
            self._held = []
            return released and not current.elastic
        closed = switching.flipped(current.closed, chosen)
        if self.options.seeks_new and not current.elastic and topology_key(closed, False) in self._optima:
            self.current = None
            return True
        cutoff = current.penalised_cost
        if len(chosen) > 1:
            cutoff += SEARCH.batch_margin * abs(current.penalised_cost)
        trial = self._try(trials, closed, current.result, cutoff, current.elastic)
        if len(chosen) > 1:
            self._evaluate_batch(trials, trial, chosen, estimates)
        else:
            self._learn(chosen, current, estimates, improved=self._accept(trials, trial))
        return True

    def _evaluate_batch(self, trials: Trials, trial: Trial, chosen: Array, estimates: Array) -> None:
        """Accept a batch that saves money. Otherwise keep its promising flips for another try."""
        current = self.current
        assert current is not None
        savings = trials.realised_savings(current, trial)
        saved = np.zeros(len(chosen)) if savings is None else savings[chosen]
        # The duals of a solve that stopped early identify only the worst flips.
        bad = saved < (0 if trial.result.x is not None else SEARCH.blamed_share * min(saved.min(), 0))
        if -saved[bad].sum() <= SEARCH.batch_waste * saved[~bad].sum() and self._accept(trials, trial):
            self._learn(chosen[~bad], current, estimates, improved=True)
            self._failed_estimates[chosen[~bad]] = trials.estimated_savings(trial)[chosen[~bad]].clip(min=0)
            return
        self._learn(chosen[bad], current, estimates, improved=False)
        better_half = chosen[np.argsort(-saved, kind="stable")[: len(chosen) // 2]]
        self._batch = (chosen[~bad] if bad.any() else better_half).tolist()

    def _learn(self, groups: Array, before: Trial, estimates: Array, improved: bool) -> None:
        """Update the failure counts of these flips, and remember the estimates at which they failed."""
        if not before.elastic:
            flips = before.closed[groups].astype(int), groups
            if improved:
                self._failures[flips] *= SEARCH.kept_failures
            else:
                self._failures[flips] += 1
        if not improved:
            self._failed_estimates[groups] = estimates[groups]

    def _next_batch(self, current: Trial, estimates: Array) -> list[int]:
        """Return the most promising flips that share no bus.

        A flip that has just failed needs a higher estimated saving than it had then. One that keeps failing, from
        whichever topology, is tried less and less often.
        """
        options, switching, branches = self.options, self.options.switching, self.options.switching.branches
        is_selective = not (options.thorough or current.elastic)
        groups = np.setdiff1d(switching.free_groups, self._held)
        if switching.is_full(current.closed):
            groups = groups[(current.closed != switching.start)[groups]]
        least = (
            max(SEARCH.target_share * (current.penalised_cost - options.target), options.least) if is_selective else 0.0
        )
        groups = groups[estimates[groups] > np.maximum(SEARCH.retry_growth * self._failed_estimates[groups], least)]
        rank = estimates[groups] / np.where(self._failed_estimates[groups] > 0, SEARCH.retry_discount, 1)
        rank *= self._random.lognormal(0, options.noise, len(groups))
        closed = current.closed
        chosen: list[int] = []
        touched: set[int] = set()
        thinning = SEARCH.thorough_thinning if options.thorough else 1
        most = 1 + len(switching.free_groups) // (SEARCH.groups_per_flip * thinning)
        for group in groups[np.argsort(-rank)]:
            ends = {branches.from_bus[group], branches.to_bus[group]}
            other = switching.flipped(closed, [group])
            if ends & touched:
                continue
            failures = self._failures[int(closed[group]), group]
            is_skipped = is_selective and self._random.random() * failures > SEARCH.free_failures
            if is_skipped or not self._is_worth_trying(other, current):
                self._failed_estimates[group] = estimates[group]
                continue
            closed = other
            touched |= ends
            chosen.append(group)
            if len(chosen) >= most or switching.is_full(closed):
                break
        return chosen

    def _is_worth_trying(self, closed: Array, current: Trial) -> bool:
        """Return whether a topology is allowed, and is not known to cost at least as much as the current one."""
        unseen = self._seen.get(topology_key(closed, current.elastic), -np.inf) < current.penalised_cost
        return unseen and self.options.switching.allows(closed)

    def _try(self, trials: Trials, closed: Array, warm: Result, cutoff: float, elastic: bool = False) -> Trial:
        """Screen a topology, and record what that shows about its cost."""
        trial = trials.screen(closed, warm, cutoff, elastic)
        self._seen[topology_key(closed, elastic)] = cutoff if trial.result.x is None else trial.penalised_cost
        return trial

    def _accept(self, trials: Trials, trial: Trial) -> bool:
        """Move to the trial if it is cheaper than the current one, and return whether it was."""
        assert self.current is not None
        if not trial.penalised_cost < self.current.penalised_cost:
            return False
        self._failed_estimates[around(self.options.switching, trial.closed != self.current.closed, 1)] = 0
        self.current = self._if_balanced(trials, trial)
        return True

    def _if_balanced(self, trials: Trials, trial: Trial) -> Trial:
        """Convert an elastic trial without any imbalance to a feasible one. Return any other trial unchanged."""
        result = trials.ac.from_elastic(trial.result) if trial.elastic else None
        if result is None:
            return trial
        self._failed_estimates[:] = 0
        return trials.of(result)


def topology_key(closed: Array, elastic: bool) -> tuple[bytes, bool]:
    """Return a hashable key for a topology in the ordinary or the elastic model."""
    return np.packbits(closed).tobytes(), elastic
