"""The local searches of one run, one for each worker: which goes next, what they have done, and when they stop."""

import logging

from powerforms.engine.heuristics.branch_exchange import BranchExchange
from powerforms.engine.heuristics.diving import DivingSearch
from powerforms.engine.heuristics.iterated import IteratedLocalSearch
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.over_time import SearchOverTime
from powerforms.engine.heuristics.representative_periods import RepresentativePeriodSearch
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.verify import VerifiedPlan
from powerforms.model.values import Guess
from powerforms.solvers.program import Result

log = logging.getLogger("powerforms")


class LocalSearches:
    """The pool of local searches, whose kind follows from the model's topologies."""

    def __init__(self, switching: Switching | None, size: int, seed: int) -> None:
        self.size = size
        self._seed = seed
        self.free_integers = 0  # This is known after the first solve.
        self.solves = self.solves_since_progress = 0
        self.solve_seconds = 0.0
        self._has_few_actions = switching is not None and switching.most_actions <= SEARCH.few_actions
        self._kind: type[LocalSearch] = DivingSearch
        if switching and len(switching.free_groups):
            self._kind = BranchExchange if any(part.is_radial for part in switching.parts) else IteratedLocalSearch
            if self._kind is IteratedLocalSearch and switching.periods >= SEARCH.many_periods:
                self._kind = RepresentativePeriodSearch
            if switching.in_sequence:
                self._kind = SearchOverTime
        self._phases: list[Phase] = []  # The phase of each search when its last task returned.
        self._logged = {Phase.NEW, Phase.EXHAUSTED}
        self._waiting: list[LocalSearch] = []
        self._guesses: list[Guess] = []

    @property
    def is_exhausted(self) -> bool:
        """Whether every search has run out of things to try."""
        return self._phases.count(Phase.EXHAUSTED) == self.size

    @property
    def is_rechecking(self) -> bool:
        """Whether every search has ended, or is past the first pass of a complete enumeration."""
        return sum(phase in (Phase.RECHECK, Phase.EXHAUSTED) for phase in self._phases) == self.size

    @property
    def has_patience(self) -> bool:
        """Whether the number of solves since the last improvement is still within the limit."""
        return self.solves_since_progress <= self._patience

    @property
    def weight(self) -> float:
        """The scheduling weight of the search, which falls while it makes no progress. The bound has weight 1."""
        usual, with_few_actions = SEARCH.full_weight_solves
        solves_per_unit = with_few_actions if self._has_few_actions else usual
        full = solves_per_unit * (self.free_integers + SEARCH.least_size)
        return min(1.0, full / (self.solves_since_progress + 1))

    @property
    def _patience(self) -> int:
        return SEARCH.patience * (self.free_integers + SEARCH.least_size)

    def start_over(self) -> None:
        """Discard the searches, because the costs that they have learnt no longer hold."""
        self._phases = []
        self._waiting = []
        self.solves_since_progress = 0

    def suggest(self, guess: Guess) -> None:
        """Queue a relaxation's solution as a starting point, and allow enough further solves to descend from it."""
        if self.free_integers and guess.variables:
            self._guesses = [*self._guesses, guess][-SEARCH.waiting_guesses :]
            revived = self._patience - SEARCH.solves_for_a_guess * self.free_integers
            self.solves_since_progress = min(self.solves_since_progress, revived)

    def next_search(self, as_given: VerifiedPlan | None, best: VerifiedPlan | None) -> LocalSearch | None:
        """Return the search that has waited longest, updated with the incumbent and new guesses, or None."""
        if not (self.free_integers and self.has_patience):
            return None
        if (number := len(self._phases)) < self.size:
            start = as_given.result if as_given else Result()
            self._waiting.append(self._kind(self._seed * 1000 + number, start, (number, self.size)))
            self._phases.append(Phase.NEW)
        if not self._waiting:
            return None
        search = self._waiting.pop(0)
        search.guesses = search.guesses + self._guesses
        self._guesses = []
        if best:
            search.adopt(best)
        return search

    def take_back(self, search: LocalSearch, solves: int, seconds: float) -> None:
        """Receive a search back from its task, count its solves, and log any phase that is new."""
        self.solves += solves
        self.solves_since_progress += solves
        if solves:
            self.solve_seconds = seconds / solves
        self._phases[search.place[0]] = search.phase
        if search.phase is not Phase.EXHAUSTED:
            self._waiting.append(search)
        for phase in search.phases:
            if phase not in self._logged:
                self._logged.add(phase)
                log.info("Search: %s.", phase.value)
