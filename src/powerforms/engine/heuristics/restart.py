"""What one restart of the iterated local search has found, and how long it continues."""

import attrs
import numpy as np

from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trial


@attrs.define
class Restart:
    """The state of one restart."""

    switching: Switching  # This is restricted to the restart's area, until the restart is widened.
    perturbations: int  # The number of perturbations left.
    tolerance: float = 0.0  # The mean cost increase up to which a local optimum is accepted.
    margin: float = 0.0  # A distant local optimum is explored if it costs at most this much more than the origin.
    in_area: bool = False
    from_guess: bool = False
    origin: Trial | None = None  # The best plan when the restart began.
    accepted: Trial | None = None  # The local optimum that is being perturbed.
    found: Trial | None = None  # The best local optimum other than the origin.
    is_ending: bool = False  # Whether its perturbations are over.
    recombined: bool = False

    def take(self, optimum: Trial, random: np.random.Generator) -> None:
        """Record a local optimum, and accept it for perturbation as in simulated annealing.

        Far from the origin, perturbations succeed many times as often, so there they continue for as long as they gain.
        """
        accepted = self.accepted
        if not accepted or optimum.penalised_cost < accepted.penalised_cost + random.exponential(self.tolerance):
            self.accepted = optimum
        if self.origin and (optimum.closed == self.origin.closed).all():
            return
        has_gained = not self.found or optimum.penalised_cost < self.found.penalised_cost - self.least_gain
        self.found = better_of(self.found, optimum)
        if has_gained and self.origin and self.is_elsewhere and not self.is_ending:
            is_near = optimum.penalised_cost < self.origin.penalised_cost + self.margin
            self.perturbations = SEARCH.basin_patience if is_near else 1

    @property
    def is_elsewhere(self) -> bool:
        """Whether what it has found is more than a variant of its origin."""
        return bool(self.found and self.origin and (self.found.closed != self.origin.closed).sum() >= SEARCH.new_basin)

    @property
    def has_new_optimum(self) -> bool:
        """Whether it has found a local optimum that is distant from its origin, or cheaper."""
        return self.found is not None and (self.is_elsewhere or better_of(self.origin, self.found) is self.found)

    @property
    def least_gain(self) -> float:
        """The smallest estimated saving for which its descents try a flip."""
        return SEARCH.least_flip * self.tolerance


def better_of(first: Trial | None, second: Trial) -> Trial:
    """Return the cheaper of two trials, or the first if they cost the same."""
    return first if first and first.penalised_cost <= second.penalised_cost else second
