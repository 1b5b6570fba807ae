"""A problem together with the way in which an engine wants its model built. It travels to the workers."""

from typing import Any

import attrs

from powerforms.building.build import Statement, settle
from powerforms.model.declarations import BuildSettings, Security
from powerforms.model.model import Model
from powerforms.reductions.base import Reduction
from powerforms.reductions.symmetry import twins
from powerforms.security.requirement import Requirement


@attrs.frozen(eq=False)
class ModelSpec:
    problem: Statement
    restricted: bool = True  # with the problem's heuristic restrictions
    reduced: bool = False  # may leave out points that have an equally good twin
    any_cost: bool = False  # a cost term that is not convex may take any value
    as_given: bool = False  # with the topology as given, whatever shape the problem asks for
    secured: bool = True  # with the security that the problem declares
    remedied: bool = True  # and with its remedies
    baseline: Any = None  # what the security level measures against, if anything
    outages: tuple[int, ...] = ()  # those that get a state in the model, by their numbers in the `Requirement`
    kept_periods: dict[int, float] | None = None  # only these, by position, with the hours that each stands for
    reductions: tuple[Reduction, ...] = ()  # those that lead from the problem as posed to this one

    def reduced_by(self, *reductions: Reduction) -> "ModelSpec":
        """Return the specification after these reductions, with a record of them."""
        spec = self
        for reduction in reductions:
            spec = attrs.evolve(reduction.apply(spec), reductions=(*spec.reductions, reduction))
        return spec

    def build(self) -> Model:
        settings = BuildSettings(
            restricted=self.restricted, any_cost=self.any_cost, as_given=self.as_given, kept_periods=self.kept_periods
        )
        model = self.problem._built_with(settings)
        if not self.secured:
            model.declared.security = Security()
        if not self.remedied:
            model.declared.security = attrs.evolve(model.declared.security, corrective_actions=0, corrective_ramp=0.0)
        if self.reduced and len((alike := twins(model))[0]):
            z = model.declared.topologies[0].status
            model.add("symmetry", z[alike[0]] >= z[alike[1]])  # the later circuit opens first
        settle(model, self.problem.bounds)
        if self.outages:
            Requirement(model, self.baseline).add_states(self.outages)
        return model

    def varied(self, **changes: Any) -> "ModelSpec":
        """With another `network`, `formulation` or `bounds`, or with other settings of its own."""
        stated = {key: changes.pop(key) for key in ("network", "formulation", "bounds") if key in changes}
        problem = attrs.evolve(self.problem, **stated) if stated else self.problem  # type: ignore[misc]
        return attrs.evolve(self, problem=problem, **changes)

    def options(self, model: Model) -> dict[str, Any]:
        """What a result records of the problem."""
        security = model.declared.security
        asked = {"outages": security.outages, "emergency_factor": security.emergency_factor}
        asked |= {name: getattr(security, name) or 0 for name in ("corrective_actions", "corrective_ramp")}
        return self.problem._stated_options() | (asked if security.level != "none" else {})

    def unrestricted(self, model: Model) -> "ModelSpec":
        """Without the restrictions that its `model` shows. Bounds found under them do not hold then."""
        return self.varied(restricted=False, bounds=None) if model.declared.restrictions else self
