"""The base class of the local searches. Each runs in short tasks, in whichever worker is free.

Every search first enumerates the choices if they are few. Otherwise a subclass makes its own moves.
"""

import enum

import numpy as np

from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.enumeration import Enumeration
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.trials import Trials
from powerforms.engine.verify import VerifiedPlan
from powerforms.model.values import Guess
from powerforms.runtime import work
from powerforms.solvers.program import Result


class Phase(enum.Enum):
    """The phase of a local search. Its value is the text for the log."""

    NEW = "listing the choices"
    ENUMERATION = "the choices are few, so each is solved"
    RECHECK = "solving again, with more care, the choices that seemed expensive or infeasible"
    FEASIBILITY = "no plan is known, so switching to reduce the power imbalance"
    DESCENT = "switching the branches to which the cost is most sensitive"
    LOOKAHEAD = "completing each of the best single actions"
    RESTARTS = "perturbing the best plan, area by area"
    EXCHANGES = "exchanging branches along the loops of the radial grid"
    RUNS = "looking for one topology for all periods, and for runs of periods that gain from another"
    TYPICAL_PERIODS = "looking for a topology on a few representative periods, and solving the best for all periods"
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
    """The state of one local search. It must pickle, so the compiled model is passed to each step.

    It is number `place[0]` of `place[1]` searches. `start` is the solution before any switching, or an empty result.
    """

    def __init__(self, seed: int, start: Result, place: tuple[int, int] = (0, 1)) -> None:
        self.random = np.random.default_rng(seed)
        self.start = start
        self.best = start
        self.place = place
        self.guesses: list[Guess] = []  # Values of the integer variables from a relaxation, which may be fractional.
        self.heuristic = _HEURISTICS[Phase.NEW]  # The heuristic of the last step, for the statistics.
        self.phases = [Phase.NEW]  # Every phase that it has entered.
        self._enumeration = Enumeration([], complete=False)

    @property
    def phase(self) -> Phase:
        """The current phase."""
        return self.phases[-1]

    def step(self, ac: ACModel) -> None:
        """Make one move, which takes a few solves."""
        work.SEARCH_STEP.charge()
        if self.phase is Phase.NEW:
            self._enumeration = Enumeration.of(ac, self.best if self.start.x is None else self.start, self.place)
            self._enter(Phase.ENUMERATION if self._enumeration.has_next else self._after_enumeration(ac))
        elif self.phase in (Phase.ENUMERATION, Phase.RECHECK):
            self._enumerate(ac)
        elif self.phase is not Phase.EXHAUSTED:
            self._move(ac)

    def adopt(self, plan: VerifiedPlan) -> None:
        """Take a plan that was found elsewhere as the best one, if it is cheaper."""
        if plan.result.value < self.best.value:
            self.best = plan.result

    def _begin(self, ac: ACModel) -> Phase:
        """Prepare for the subclass's own moves, and return their first phase."""
        raise NotImplementedError

    def _move(self, ac: ACModel) -> None:
        """Make one of the subclass's own moves."""
        raise NotImplementedError

    def _enter(self, phase: Phase) -> None:
        if phase is not self.phase:
            self.phases.append(phase)
            self.heuristic = _HEURISTICS.get(phase, self.heuristic)

    def _enumerate(self, ac: ACModel) -> None:
        """Solve the next choice of the enumeration, and change phase when a pass ends."""
        enumeration = self._enumeration
        self._record(ac, enumeration.step(ac, self.best, self.random))
        if not enumeration.has_next:
            self._enter(self._after_enumeration(ac))
        elif enumeration.is_rechecking and not ac.model.declared.security.limits_flows:
            # With post-contingency limits, the later passes still find plans, so they keep their priority.
            self._enter(Phase.RECHECK)

    def _after_enumeration(self, ac: ACModel) -> Phase:
        return Phase.EXHAUSTED if self._enumeration.complete else self._begin(ac)

    def _reround(self, trials: Trials) -> bool:
        """Occasionally round the best plan's other integers again. Return whether this step was used for that."""
        due = trials.switching.others.any() and self.best.x is not None and self.random.random() < SEARCH.reround_chance
        if due:
            self._record(trials.ac, trials.rerounded(trials.of(self.best)))
        return bool(due)

    def _record(self, ac: ACModel, result: Result) -> None:
        """Keep the result as the best one if its cost, with the penalty on actions, is lower."""

        def cost(found: Result) -> float:
            return Trials(ac, self.random).of(found).penalised_cost if ac.switching else found.value

        if result.x is not None and (self.best.x is None or cost(result) < cost(self.best)):
            self.best = result
