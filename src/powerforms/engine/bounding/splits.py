"""A bound that holds for every split that is allowed.

Two models give one each. The cone relaxation with one binary a bus serves any grid. It leaves out the flows after
outages, which only lowers it. Where the feeders are few, a network with a selector for each states the splits exactly,
and the usual branch and reduce bounds that as it does any grid with switches.
"""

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
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Steps

_MOST_FEEDERS = 60  # for the exact statement: with more, its tree stays below the other bound
_BRANCHING_SHARE = 0.05  # of the time, for the tree of the cone relaxation
_BRANCHING_SOLVES = 20  # that must fit in that
_HORIZON = 600.0  # seconds that stand for a longer limit
_CLAIM = 0.7  # on the workers, against the search's 1


def split_bounding_methods(
    models: SplitModels,
    incumbent: Incumbent,
    clock: Clock,
    gap: float,
    workers: int,
    chosen: Formulation | None,
    notes: list[str],
) -> list[BoundingMethod]:
    """Set up the cone relaxation, and the exact statement where it is valid and may pay. `notes` gets their caveats."""
    cone = models.spec.varied(formulation=priced_as_posed(SplitSOC(), models.spec, notes), restricted=False)
    methods: list[BoundingMethod] = [ConeBounding(cone, clock, gap)]
    few = sum(len(station.feeders) for station in models.stations.values()) <= _MOST_FEEDERS
    if (few or chosen) and is_ours(models.spec.problem):
        spec = models.on(models.network(dict.fromkeys(models.stations)))
        model = spec.build()
        security = model.declared.security
        if security.level != "best-effort" and not security.corrective_actions:  # they would count each feeder
            return [*methods, SelectorBounding(relaxation_for(spec, model, chosen), incumbent, clock, gap, workers)]
    if chosen:
        raise InputError(f"with splittable, {type(chosen).__name__} cannot bound this problem: leave formulation out")
    return methods


class ConeBounding:
    """The cone relaxation with one binary for each bus: its root, and a short tree if the time allows."""

    share = 1.0

    def __init__(self, spec: ModelSpec, clock: Clock, gap: float) -> None:
        self.spec, self.bound = spec, -np.inf
        self._clock, self._gap = clock, gap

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
        """The scheduling weight, against the search's 1."""
        return _CLAIM

    def miss_of(self, plan: Any, clock: Clock) -> Miss | None:
        """Lift a plan with splits into the root relaxation, and return the constraint that cuts it off, if any does."""
        return _miss_in(self.root_spec(plan.value), plan, clock)


def _miss_in(spec: ModelSpec, plan: SplitPlan, clock: Clock) -> Miss | None:
    model = with_cuts(spec, clock)
    return miss_of(model, _lifted(model, plan), plan.value, clock)


def _lifted(model: Model, plan: SplitPlan) -> Lifted:
    """Return what means the same in every model of the splits, whose first rows are those of the grid as given.

    That is the dispatch, the status of each branch, the flows of the closed ones, and the voltage of each bus that is
    not split.
    """
    point, lines = plan.values.point, plan.lines
    w = point.vm[: len(point.vm) - len(plan.splits)] ** 2
    w[list(plan.splits)] = np.nan
    flows = np.where(lines, plan.values.flows[:, : len(lines)], np.nan)
    known = {"pg": point.generation.real, "qg": point.generation.imag, "z": 1.0 * lines, "w": w}
    known |= zip(("p_from", "q_from", "p_to", "q_to"), flows, strict=True)
    pairs = [(getattr(model, name), values) for name, values in known.items()]
    return [(item, np.r_[values, np.full(item.size - len(values), np.nan)]) for item, values in pairs]


def cone_bound(spec: ModelSpec, clock: Clock, branching: float | None, gap: float = 0.0) -> tuple[float, float]:
    """At the root, or after so many seconds of `branching`. Also the seconds that it took."""
    planes = CuttingPlanes(spec.build(), Clock(min(clock.left, branching or np.inf)))
    if branching is None:
        return planes.at(np.full(len(planes.start), np.nan)).bound, planes.clock.elapsed
    return planes.solve(planes.at(planes.start), None, gap / 10).bound, planes.clock.elapsed


def is_ours(problem: Any) -> bool:
    """A user's terms in the status or the voltages would mean something else on a network with selectors."""
    return all(getattr(type(problem), hook).__module__.startswith("powerforms.") for hook in ("define", "build"))
