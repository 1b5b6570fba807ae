"""The specification of a model: a problem, and the reductions that an engine has applied to it."""

from typing import Any

import attrs

from powerforms import compat
from powerforms.building.authorship import take_back
from powerforms.building.build import Statement, settle
from powerforms.formulations.ac_polar import ACPolar
from powerforms.model.declarations import BuildSettings
from powerforms.model.model import Model
from powerforms.reductions.base import Reduction
from powerforms.security.requirement import Requirement


@attrs.frozen(eq=False)
class ModelSpec:
    """All that is needed to build one model. Unlike the model, it is small enough to send to a worker."""

    problem: Statement
    restricted: bool = True  # whether the problem's heuristic restrictions apply
    baseline: Any = None  # what the security level is measured against, if anything
    outages: tuple[int, ...] = ()  # those that get a state in the model, by their numbers in the `Requirement`
    reductions: tuple[Reduction, ...] = ()  # those that lead from the problem as posed to this one

    def reduced_by(self, *reductions: Reduction) -> "ModelSpec":
        """Return the specification after these reductions, with a record of them."""
        spec = self
        for reduction in reductions:
            spec = attrs.evolve(reduction.apply(spec), reductions=(*spec.reductions, reduction))
        return spec

    def has(self, *kinds: type[Reduction]) -> bool:
        """Return whether a reduction of any of these classes has been applied."""
        return any(isinstance(reduction, kinds) for reduction in self.reductions)

    def build(self) -> Model:
        """Build the model, ready to be solved."""
        return self.complete(self.declare())

    def declare(self) -> Model:
        """Let the problem state its model. The result shows what the problem asks for, and still needs `complete`."""
        settings = BuildSettings(restricted=self.restricted)
        for reduction in self.reductions:
            settings = reduction.configure(settings)
        model = compat.build_with_settings(self.problem, settings)
        take_back(model)
        return model

    def complete(self, model: Model) -> Model:
        """Make a model from `declare` ready to be solved, and return it."""
        for reduction in self.reductions:
            reduction.modify(model)
        settle(model, self.problem.bounds)
        if self.outages:
            Requirement(model, self.baseline).add_states(self.outages)
        return model

    def varied(self, **changes: Any) -> "ModelSpec":
        """Return a copy with another `network`, `formulation` or `bounds`, or with other fields of its own."""
        stated = {key: changes.pop(key) for key in ("network", "formulation", "bounds") if key in changes}
        problem = attrs.evolve(self.problem, **stated) if stated else self.problem  # type: ignore[misc]
        return attrs.evolve(self, problem=problem, **changes)

    def in_ac(self) -> "ModelSpec":
        """Return the AC problem that this one stands for, without tightened bounds or heuristic restrictions."""
        return self.varied(formulation=ACPolar(), bounds=None, restricted=False)

    def unrestricted(self, model: Model) -> "ModelSpec":
        """Drop the heuristic restrictions that the `model` shows, and the bounds that were tightened under them."""
        return self.varied(restricted=False, bounds=None) if model.declared.restrictions else self
