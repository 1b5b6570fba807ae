"""The local searches of one run, one for each worker: which goes next, what they have done, and when they give up."""

import logging

from powerforms.engine.heuristics.ac_model import VerifiedPlan
from powerforms.engine.heuristics.branch_exchange import BranchExchange
from powerforms.engine.heuristics.diving import DivingSearch
from powerforms.engine.heuristics.iterated import IteratedLocalSearch
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.over_time import SearchOverTime
from powerforms.engine.heuristics.representative_periods import RepresentativePeriodSearch
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.model.values import Guess
from powerforms.solvers.program import Result

log = logging.getLogger("powerforms")


class LocalSearches:
    def __init__(self, switching: Switching | None, size: int, seed: int) -> None:
        self.size, self._seed = size, seed
        self.free_integers = 0  # known after the first solve
        self.solves = self.solves_since_progress = 0
        self.solve_seconds = 0.0
        self._has_few_actions = switching is not None and switching.most_actions <= SEARCH.few_actions
        self._kind: type[LocalSearch] = DivingSearch
        if switching and len(switching.free_groups):
            self._kind = BranchExchange if any(part.is_radial for part in switching.parts) else IteratedLocalSearch
            if self._kind is IteratedLocalSearch and switching.periods >= SEARCH.many_periods:
                self._kind = RepresentativePeriodSearch
            self._kind = SearchOverTime if switching.in_sequence else self._kind
        self._phases: list[Phase] = []  # of each search so far, when it last came back
        self._logged = {Phase.NEW, Phase.EXHAUSTED}
        self._waiting: list[LocalSearch] = []
        self._guesses: list[Guess] = []

    @property
    def is_exhausted(self) -> bool:
        return self._phases.count(Phase.EXHAUSTED) == self.size

    @property
    def is_rechecking(self) -> bool:
        return sum(phase in (Phase.RECHECK, Phase.EXHAUSTED) for phase in self._phases) == self.size

    @property
    def has_patience(self) -> bool:
        return self.solves_since_progress <= self._patience

    @property
    def claim(self) -> float:
        """On the workers, against the bound's 1."""
        full = SEARCH.full_claim_solves[self._has_few_actions] * (self.free_integers + SEARCH.least_size)
        return min(1.0, full / (self.solves_since_progress + 1))

    @property
    def _patience(self) -> int:
        return SEARCH.patience * (self.free_integers + SEARCH.least_size)

    def start_over(self) -> None:
        """With new searches, as the costs that these have learnt hold no longer."""
        self._phases, self._waiting, self.solves_since_progress = [], [], 0

    def suggest(self, guess: Guess) -> None:
        if self.free_integers and guess.variables:
            self._guesses = [*self._guesses, guess][-SEARCH.waiting_guesses :]
            revived = self._patience - SEARCH.solves_for_a_guess * self.free_integers
            self.solves_since_progress = min(self.solves_since_progress, revived)

    def next_search(self, as_given: VerifiedPlan | None, best: VerifiedPlan | None) -> LocalSearch | None:
        """The one that has waited longest, with what is new since."""
        if not (self.free_integers and self.has_patience):
            return None
        if (number := len(self._phases)) < self.size:
            start = as_given.result if as_given else Result()
            self._waiting.append(self._kind(self._seed * 1000 + number, start, (number, self.size)))
            self._phases.append(Phase.NEW)
        if not self._waiting:
            return None
        search = self._waiting.pop(0)
        search.guesses, self._guesses = search.guesses + self._guesses, []
        if best:
            search.adopt(best)
        return search

    def take_back(self, search: LocalSearch, solves: int, seconds: float) -> None:
        self.solves += solves
        self.solves_since_progress += solves
        self.solve_seconds = seconds / solves if solves else self.solve_seconds
        self._phases[search.place[0]] = search.phase
        if search.phase is not Phase.EXHAUSTED:
            self._waiting.append(search)
        for phase in search.phases:
            if phase not in self._logged:
                self._logged.add(phase)
                log.info("Search: %s.", phase.value)
