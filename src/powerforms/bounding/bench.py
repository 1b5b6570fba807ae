"""What all ways of raising a bound share: the models of a region, their solves, the cutoff and the time."""

import attrs
import numpy as np

from powerforms.bounding.choice import Relaxation
from powerforms.bounding.prober import Prober
from powerforms.bounding.region import Region, Survey, survey
from powerforms.modelling.recipe import Recipe
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Steps
from powerforms.runtime.shipping import Shared
from powerforms.search.job import Search

HORIZON = 3600  # seconds that stand for no time limit, where shares of the time are dealt out
STRONG_COST = 5  # about how many light solves a semidefinite one takes
STATE_COST = 1.5  # a solve's time grows with this power of the number of states


@attrs.define(eq=False)
class Bench:
    relaxation: Relaxation
    search: Search
    clock: Clock
    workers: int
    cutoff: float  # points dearer than this are discarded throughout
    proven: float = -np.inf  # the most that has been proven at any time, with a cutoff or without
    whole: bool = False  # the objective takes whole values only
    pace: float = 0.0  # seconds a light solve
    momentum: float = 1.0  # halves with each round of tightening that leaves the bound where it was
    _latest: dict[bool, tuple[tuple, Shared]] = attrs.field(factory=dict, init=False)

    @property
    def left(self) -> float:
        return min(self.clock.left, HORIZON)

    def is_open(self, region: Region) -> bool:
        return region.bound < self.cutoff

    def survey(self, region: Region, found: Survey | None = None) -> Steps:
        """Solve the region's relaxation, unless that has been `found` already."""
        while found is None:  # or its worker died
            (found,) = yield [(survey, self.source(region), self.clock)]
        region.survey, region.bound, self.whole = found, max(region.bound, found.bound), found.whole
        if region.bounds is self.relaxation.widest:
            self.proven = max(self.proven, min(found.bound, region.bounds.cutoff))
        self.pace = self.pace if region.strong or region.outages else found.seconds
        if found.guess and not found.has_choices and self.is_open(region):
            self.search.suggest(found.guess, whole=True)

    def can_afford_strong(self, region: Region, solves: float) -> bool:
        seconds = solves * STRONG_COST * self.pace * (1 + len(region.outages)) ** STATE_COST
        return bool(self.relaxation.strong) and not region.strong and seconds < self.workers * self.left

    def strengthen(self, region: Region, solves: float) -> bool:
        """Move to the strong relaxation, if so many solves of it fit the time."""
        affordable = self.can_afford_strong(region, solves) and self.is_open(region)
        region.strong |= affordable
        return affordable

    def source(self, region: Region, strong: bool | None = None) -> Shared:
        """The same object for the same model, so that the workers do not build it again."""
        key, strong = (region.bounds, region.outages), region.strong if strong is None else strong
        if strong not in self._latest or self._latest[strong][0] != key:
            self._latest[strong] = key, Shared(Prober, self.recipe(region, strong), family="relaxation")
        return self._latest[strong][1]

    def recipe(self, region: Region, strong: bool) -> Recipe:
        formulation = self.relaxation.strong if strong else self.relaxation.light
        return self.relaxation.recipe.varied(
            formulation=formulation, bounds=region.bounds, outages=region.outages, reduced=True
        )
