"""A bound that holds for every allowed busbar split.

Two models give one bound each. The cone relaxation with one binary per bus serves any grid. It leaves out the
post-contingency flows, which only lowers it. Where there are few feeders, a network with a selector switch for each
states the splits exactly, and branch and reduce bounds it like any other grid with switches.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from powerforms.engine.bounding.bounding import Bounding
from powerforms.engine.bounding.choice import priced_as_posed, relaxation_for
from powerforms.engine.bounding.cutting import CuttingPlanes
from powerforms.engine.bounding.lifting import Lifted, Miss
from powerforms.engine.bounding.method import BoundingMethod, Incumbent
from powerforms.engine.bounding.plan_check import miss_of, with_cuts
from powerforms.engine.heuristics.splits.plans import SplitModels, SplitPlan
from powerforms.errors import InputError
from powerforms.formulations.base import Formulation
from powerforms.formulations.split_soc import SplitSOC
from powerforms.model.model import Model
from powerforms.network.stations import Station
from powerforms.reductions.couplers import RelaxedSelectors
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Steps

_MOST_FEEDERS = 60  # With more feeders, the bound of the exact statement stays below that of the cone relaxation.
_BRANCHING_SHARE = 0.05  # The tree of the cone relaxation gets this fraction of the time.
_BRANCHING_SOLVES = 20  # The tree is started only if this many solves fit in its time.
_HORIZON = 600.0  # A longer time limit counts as this many seconds.
_SELECTOR_WEIGHT = 0.7  # The scheduling weight of the exact statement. The search has weight 1.


def split_bounding_methods(
    models: SplitModels,
    posed: Model,
    incumbent: Incumbent,
    clock: Clock,
    gap: float,
    workers: int,
    chosen: Formulation | None,
    notes: list[str],
) -> list[BoundingMethod]:
    """Set up the cone relaxation, and the exact statement where it is valid and likely to help.

    `posed` is the problem's model as it was declared on the network as given. `notes` receives the methods' caveats.
    """
    methods: list[BoundingMethod] = [ConeBounding(cone_spec(models.spec, notes), clock, gap)]
    selectors = RelaxedSelectors.of(models.stations.values())
    if has_few_feeders(models.stations.values()) or chosen or models.spec.problem.bounds is not None:
        refusal = selectors.refusal(posed)
        if refusal is None:
            spec = models.reduced_by(selectors)
            relaxation = relaxation_for(spec, spec.build(), chosen)
            return [*methods, SelectorBounding(relaxation, incumbent, clock, gap, workers)]
        if chosen:
            raise InputError(
                f"with splittable, {type(chosen).__name__} cannot bound this problem: leave formulation out. "
                f"The reason: {refusal}"
            )
    notes += _notes_on_own_terms(models, posed)
    return methods


def cone_spec(spec: ModelSpec, notes: list[str]) -> ModelSpec:
    """Return the specification of the cone relaxation with one binary for each bus."""
    spec = spec.varied(bounds=None, restricted=False)
    return spec.varied(formulation=priced_as_posed(SplitSOC(), spec, notes))


def has_few_feeders(stations: Iterable[Station]) -> bool:
    """Return whether a model with selectors at these stations is small enough to be useful."""
    return sum(len(station.feeders) for station in stations) <= _MOST_FEEDERS


def _notes_on_own_terms(models: SplitModels, posed: Model) -> list[str]:
    """Return a caveat if the problem's terms count a second busbar, which the cone relaxation does not have."""
    at, station = next(iter(models.stations.items()))
    assignments = map(tuple, station.assignments(np.random.default_rng(0)).tolist())
    one_split = models.couplers({at: next(filter(station.allows, assignments))})
    term = one_split.term_that_differs(posed, may_add_rows=True)
    if term is None:
        return []
    return [
        f"The {term} of this problem would change with a second busbar, but the bound counts each station as one bus. "
        "So it holds only if a second busbar never makes those terms cheaper or easier to meet."
    ]


class ConeBounding:
    """The cone relaxation with one binary for each bus: its root, and a short tree if the time allows."""

    share = 1.0

    def __init__(self, spec: ModelSpec, clock: Clock, gap: float) -> None:
        self.spec = spec
        self.bound = -np.inf
        self._clock = clock
        self._gap = gap

    def steps(self) -> Steps:
        """Solve the root, and then branch."""
        (reply,) = yield [(cone_bound, self.spec, self._clock, None)]
        self.bound, seconds = reply or (-np.inf, np.inf)
        allowed = _BRANCHING_SHARE * min(self._clock.left, _HORIZON)
        if _BRANCHING_SOLVES * seconds < allowed:
            (reply,) = yield [(cone_bound, self.spec, self._clock, allowed, self._gap)]
            self.bound = max(self.bound, reply[0] if reply else -np.inf)

    def miss_of(self, plan: SplitPlan, clock: Clock) -> Miss | None:
        """Lift a plan into the relaxation, and return the constraint that cuts it off, if any does."""
        return _miss_in(self.spec, plan, clock)


class SelectorBounding(Bounding):
    """Branch and reduce on the network that has a selector for each feeder."""

    @property
    def share(self) -> float:
        """The scheduling weight of this method. The search has weight 1."""
        return _SELECTOR_WEIGHT

    def miss_of(self, plan: Any, clock: Clock) -> Miss | None:
        """Lift a plan with splits into the root relaxation, and return the constraint that cuts it off, if any does."""
        return _miss_in(self.root_spec(plan.value), plan, clock)


def _miss_in(spec: ModelSpec, plan: SplitPlan, clock: Clock) -> Miss | None:
    model = with_cuts(spec, clock)
    return miss_of(model, _lifted(model, plan), plan.value, clock)


def _lifted(model: Model, plan: SplitPlan) -> Lifted:
    """Return the plan's values of the quantities that mean the same in every model of the splits.

    These are the dispatch, the status of each branch, the flows of the closed branches, and the voltage of each bus
    that is not split, in each state. Every such model starts with the rows of the grid as given.
    """
    lifted = []
    for grid in model.declared.posed_grids:
        values, added = plan.values_in(grid.name), len(plan.splits)
        point = values.point
        lines = point.closed[: len(point.closed) - added]
        w = point.vm[: len(point.vm) - added] ** 2
        w[list(plan.splits)] = np.nan
        flows = np.where(lines, values.flows[:, : len(lines)], np.nan)
        known = {"pg": point.generation.real, "qg": point.generation.imag, "z": 1.0 * lines, "w": w}
        known |= zip(("p_from", "q_from", "p_to", "q_to"), flows, strict=True)
        for name, entries in known.items():
            item = getattr(grid.model, name)
            lifted.append((item, np.r_[entries, np.full(item.size - len(entries), np.nan)]))
    return lifted


def cone_bound(spec: ModelSpec, clock: Clock, branching: float | None, gap: float = 0.0) -> tuple[float, float]:
    """Return the bound at the root, or after so many seconds of `branching`, and the seconds that it took."""
    planes = CuttingPlanes(spec.build(), Clock(min(clock.left, branching or np.inf)))
    if branching is None:
        return planes.at(np.full(len(planes.start), np.nan)).bound, planes.clock.elapsed
    return planes.solve(planes.at(planes.start), None, gap / 10).bound, planes.clock.elapsed
