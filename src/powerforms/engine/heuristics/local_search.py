"""What the local searches share. Each runs in short tasks, in whichever worker is free.

All first enumerate, where the choices are few. Where they are not, a subclass makes its own moves.
"""

import enum

import numpy as np

from powerforms.engine.heuristics.ac_model import ACModel, VerifiedPlan
from powerforms.engine.heuristics.enumeration import Enumeration
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.trials import Trials
from powerforms.model.values import Guess
from powerforms.runtime import work
from powerforms.solvers.program import Result


class Phase(enum.Enum):
    """The values are for the log."""

    NEW = "listing the choices"
    ENUMERATION = "the choices are few, so each is solved"
    RECHECK = "solving again, with more care, the choices that seemed dear or infeasible"
    FEASIBILITY = "no plan is known, so switching to reduce the power imbalance"
    DESCENT = "switching the branches to which the cost is most sensitive"
    LOOKAHEAD = "completing each of the best single actions"
    RESTARTS = "perturbing the best plan, area by area"
    EXCHANGES = "exchanging branches along the loops of the radial grid"
    RUNS = "looking for one topology for all periods, and for runs of periods that gain by another"
    TYPICAL_PERIODS = "looking for a topology on a few typical periods, and solving the best for all"
    DIVES = "relaxing the integer variables, and rounding them one by one"
    EXHAUSTED = "a worker has nothing left to try"


_HEURISTICS = {
    Phase.NEW: "enumeration",
    Phase.RECHECK: "second pass of the enumeration",
    Phase.FEASIBILITY: "feasibility search",
    Phase.DESCENT: "first descent",
    Phase.LOOKAHEAD: "lookahead",
    Phase.RESTARTS: "perturbation",
    Phase.EXCHANGES: "branch exchange",
    Phase.RUNS: "runs of periods",
    Phase.TYPICAL_PERIODS: "representative periods",
    Phase.DIVES: "diving",
}


class LocalSearch:
    """Holds only what pickles. The compiled model is passed in.

    It is number `place[0]` of `place[1]` searches. `start` is the solution before any switching, or an empty one.
    """

    def __init__(self, seed: int, start: Result, place: tuple[int, int] = (0, 1)) -> None:
        self.random = np.random.default_rng(seed)
        self.start, self.best, self.place = start, start, place
        self.guesses: list[Guess] = []  # values of the integer variables from a relaxation, whole or not
        self.heuristic = _HEURISTICS[Phase.NEW]  # what its last step belonged to, for the statistics
        self.phases = [Phase.NEW]  # all that it has entered
        self._enumeration = Enumeration([], complete=False)

    @property
    def phase(self) -> Phase:
        return self.phases[-1]

    def step(self, ac: ACModel) -> None:
        """Make one move, of a few solves."""
        work.SEARCH_STEP.charge()
        if self.phase is Phase.NEW:
            self._enumeration = Enumeration.of(ac, self.best if self.start.x is None else self.start, self.place)
            self._enter(Phase.ENUMERATION if self._enumeration.has_next else self._after_enumeration(ac))
        elif self.phase in (Phase.ENUMERATION, Phase.RECHECK):
            self._enumerate(ac)
        elif self.phase is not Phase.EXHAUSTED:
            self._move(ac)

    def adopt(self, plan: VerifiedPlan) -> None:
        """Learn of a plan from elsewhere."""
        if plan.result.value < self.best.value:
            self.best = plan.result

    def _begin(self, ac: ACModel) -> Phase:
        """Prepare for the subclass's own moves, and name their first phase."""
        raise NotImplementedError

    def _move(self, ac: ACModel) -> None:
        raise NotImplementedError

    def _enter(self, phase: Phase) -> None:
        if phase is not self.phase:
            self.phases.append(phase)
            self.heuristic = _HEURISTICS.get(phase, self.heuristic)

    def _enumerate(self, ac: ACModel) -> None:
        enumeration = self._enumeration
        self._record(ac, enumeration.step(ac, self.best, self.random))
        if not enumeration.has_next:
            self._enter(self._after_enumeration(ac))
        elif enumeration.is_rechecking and not ac.model.declared.security.limits_flows:
            self._enter(Phase.RECHECK)  # under limits after outages, those passes still find plans

    def _after_enumeration(self, ac: ACModel) -> Phase:
        return Phase.EXHAUSTED if self._enumeration.complete else self._begin(ac)

    def _reround(self, trials: Trials) -> bool:
        """Now and then, choose the best plan's other integers anew. Returns whether this step went to that."""
        due = trials.switching.others.any() and self.best.x is not None and self.random.random() < SEARCH.reround_chance
        if due:
            self._record(trials.ac, trials.rerounded(trials.of(self.best)))
        return bool(due)

    def _record(self, ac: ACModel, result: Result) -> None:
        def cost(found: Result) -> float:
            return Trials(ac, self.random).of(found).penalised_cost if ac.switching else found.value

        if result.x is not None and (self.best.x is None or cost(result) < cost(self.best)):
            self.best = result
