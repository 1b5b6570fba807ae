"""What one restart of the iterated local search has found, and how long it is to go on."""

import attrs
import numpy as np

from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trial


@attrs.define
class Restart:
    switching: Switching  # narrowed to its area, until it is widened
    perturbations: int  # how many are left
    tolerance: float = 0.0  # how much dearer an accepted local optimum may typically be
    margin: float = 0.0  # how much dearer than the origin a local optimum elsewhere may be, to be explored
    in_area: bool = False
    from_guess: bool = False
    origin: Trial | None = None  # the best plan when it began
    accepted: Trial | None = None  # the local optimum that is perturbed
    found: Trial | None = None  # the best local optimum besides the origin
    is_ending: bool = False  # its perturbations are over
    recombined: bool = False

    def take(self, optimum: Trial, random: np.random.Generator) -> None:
        """Far from the origin, perturbations pay many times as often. There they go on while they gain."""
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
    def has_news(self) -> bool:
        return self.found is not None and (self.is_elsewhere or better_of(self.origin, self.found) is self.found)

    @property
    def least_gain(self) -> float:
        return SEARCH.least_flip * self.tolerance


def better_of(first: Trial | None, second: Trial) -> Trial:
    return first if first and first.penalised_cost <= second.penalised_cost else second
