"""What all phases of the bound share: the models of a subproblem, their solves, the cutoff and the time."""

import logging

import attrs
import numpy as np

from powerforms.engine.bounding.choice import Relaxation
from powerforms.engine.bounding.method import Incumbent
from powerforms.engine.bounding.prober import Prober
from powerforms.engine.bounding.settings import BOUND
from powerforms.engine.bounding.subproblem import RootSolve, Subproblem, solve_root
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.symmetry import OrderedCircuits
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Steps
from powerforms.runtime.shipping import Shared

log = logging.getLogger("powerforms")


@attrs.define(eq=False)
class Context:
    """The state that the phases of the bound share, and the operations that they all need."""

    relaxation: Relaxation
    search: Incumbent
    clock: Clock
    workers: int
    cutoff: float  # Points that cost more than this are discarded throughout.
    proven: float = -np.inf  # The highest bound proven at any time, with or without a cutoff.
    whole_objective: bool = False  # Whether the objective takes integer values only.
    solve_seconds: float = 0.0  # The duration of one solve of the light relaxation.
    # A scheduling weight, which halves with each round of tightening that does not raise the bound.
    tightening_weight: float = 1.0
    # These two record what the models have contained so far, for the check of the bound against the plan.
    outages_used: dict[int, None] = attrs.field(factory=dict, init=False)
    has_used_strong: bool = attrs.field(default=False, init=False)
    _latest: dict[bool, tuple[tuple, Shared]] = attrs.field(factory=dict, init=False)
    _announced: set[str] = attrs.field(factory=set, init=False)

    @property
    def left(self) -> float:
        """The remaining seconds, capped at the planning horizon."""
        return min(self.clock.left, BOUND.horizon)

    def announce(self, phase: str) -> None:
        """Log a phase when it first begins. Each subproblem goes through the same ones again."""
        if phase not in self._announced:
            self._announced.add(phase)
            log.info("Bound%s: %s.", f" at {self.proven:.8g}" if np.isfinite(self.proven) else "", phase)

    def is_open(self, problem: Subproblem) -> bool:
        """Return whether the subproblem may still contain a point below the cutoff."""
        return problem.bound < self.cutoff

    def can_afford(self, seconds: float) -> bool:
        """Return whether this many seconds of work, shared among all workers, fit in the remaining time."""
        return seconds < self.workers * self.left

    def solve_root(self, problem: Subproblem, root: RootSolve | None = None) -> Steps:
        """Solve the subproblem's relaxation, unless `root` is already its solution, and record the bound."""
        while root is None:  # Try again if the worker died.
            (root,) = yield [(solve_root, self.source(problem), self.clock)]
        problem.root = root
        problem.bound = max(problem.bound, root.bound)
        self.whole_objective = root.whole_objective
        if problem.bounds is self.relaxation.widest:
            self.proven = max(self.proven, min(root.bound, problem.bounds.cutoff))
        if not (problem.strong or problem.outages):
            self.solve_seconds = root.seconds
        if root.guess and not root.has_choices and self.is_open(problem):
            self.search.suggest(root.guess, whole=True)

    def can_afford_strong(self, problem: Subproblem, solves: float) -> bool:
        """Return whether the subproblem can move to the strong relaxation and solve it `solves` times in time.

        One solve must fit as well. With large cliques it may outlast the time limit, and neither more workers nor a
        deadline shorten it.
        """
        states = 1 + len(problem.outages)
        seconds = solves * BOUND.strong_cost * self.solve_seconds * states**BOUND.state_power
        if not self.relaxation.strong or problem.strong or not self.can_afford(seconds):
            return False
        return states * self.relaxation.clique_cost * self.solve_seconds < self.left

    def strengthen(self, problem: Subproblem, solves: float) -> bool:
        """Move the subproblem to the strong relaxation if `solves` solves of it fit. Return whether it moved."""
        if not (self.can_afford_strong(problem, solves) and self.is_open(problem)):
            return False
        self.announce("adding the semidefinite constraints")
        problem.strong = True
        return True

    def source(self, problem: Subproblem, strong: bool | None = None) -> Shared:
        """Return the workers' handle on the subproblem's model. An unchanged model keeps it, and is not rebuilt."""
        key = (problem.bounds, problem.outages)
        if strong is None:
            strong = problem.strong
        if strong not in self._latest or self._latest[strong][0] != key:
            self._latest[strong] = key, Shared(Prober, self.spec(problem, strong), family="relaxation")
        return self._latest[strong][1]

    def spec(self, problem: Subproblem, strong: bool) -> ModelSpec:
        """Return the specification of the subproblem's relaxation, and record what it contains."""
        self.outages_used |= dict.fromkeys(problem.outages)
        self.has_used_strong |= strong
        formulation = self.relaxation.strong if strong else self.relaxation.light
        spec = self.relaxation.spec.varied(formulation=formulation, bounds=problem.bounds, outages=problem.outages)
        return spec.reduced_by(OrderedCircuits())
