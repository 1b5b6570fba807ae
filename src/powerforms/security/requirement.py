"""A model's security level as the engines see it. To them, an outage of one state is just a number."""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from powerforms.model.model import Model
from powerforms.network.point import Point
from powerforms.security.active_set import ActiveSet
from powerforms.security.assessment import Assessment
from powerforms.security.baseline import Baseline
from powerforms.security.corrective.assessment import CorrectiveAssessment, RemedyCache
from powerforms.security.corrective.cuts import CorrectiveSet
from powerforms.security.criterion import Criterion
from powerforms.security.pricing import violation_cost
from powerforms.security.scope import Scope
from powerforms.security.screening import violated_in_ac, violated_in_dc
from powerforms.security.states import add_outage_state, can_have_a_state, state_name

_NEW_STATES = 3  # at least, in a round


class Requirement:
    """The criteria of all states of a model whose level `limits_flows`. `points` are by the name of the state."""

    def __init__(self, model: Model, baseline: Baseline | None) -> None:
        self._model, self.grids, level = model, model.declared.posed_grids, model.declared.security.level
        points = baseline.points if baseline else {}
        self.criteria = [Criterion(Scope.of(grid), level, points.get(grid.name)) for grid in self.grids]
        self.first = np.cumsum([0, *(len(criterion.outages) for criterion in self.criteria)])  # number, by state
        self.violation_cost = violation_cost(model)
        self.has_remedies = model.declared.security.has_remedies
        self._experience = [RemedyCache() for _ in self.grids]

    def assessment(self, state: int, point: Point) -> Assessment:
        """Begin to assess the outages of one state at a point."""
        criterion = self.criteria[state]
        if criterion.scope.levers is None:
            return Assessment(criterion, criterion.operation(point))
        return CorrectiveAssessment(criterion, criterion.operation(point), self._experience[state])

    def active_set(self, state: int, penalty: float) -> ActiveSet:
        """Return an empty active set for one state."""
        criterion = self.criteria[state]
        if criterion.scope.levers is None:
            return ActiveSet(penalty, self.violation_cost)
        return CorrectiveSet(penalty, self.violation_cost, criterion.network.base_mva)

    def violated(self, points: Mapping[str, Point]) -> list[int]:
        """Return the outages that a relaxed or approximate point does not survive, the worst of each state first."""
        found = []
        for grid, criterion, first in zip(self.grids, self.criteria, self.first.tolist(), strict=False):
            point = points[grid.name]
            shapes = [shape for each in self._model.declared.topologies if grid in each.grids for shape in each.shapes]
            if not all(shape.holds(point.closed) for shape in shapes):
                point = attrs.evolve(point, closed=criterion.network.closed_as_given)
            if not criterion.outages:
                continue
            if grid.formulation.has_reactive_power:
                violated = violated_in_ac(criterion, point)
            else:
                susceptance = grid.model.cache.get("susceptance", -grid.posed.branches.series.imag)
                violated = violated_in_dc(criterion, point, susceptance)
            usable = [at for at in violated.tolist() if can_have_a_state(criterion, at)]
            found += [(rank, first + at) for rank, at in enumerate(usable)]
        return [number for _, number in sorted(found)]

    def add_states(self, outages: Iterable[int]) -> None:
        """Write the states after these outages into the model, where a state is valid."""
        for state, at in map(self._located, outages):
            if can_have_a_state(self.criteria[state], at):
                add_outage_state(self._model, self.grids[state], self.criteria[state], at, self.violation_cost)

    def add_violated_states(self, points: Mapping[str, Point]) -> bool:
        """Give a state to the worst outages that have none yet. Return whether there were any."""
        states = self._model.declared.states
        new = [number for number in self.violated(points) if self._name(number) not in states]
        self.add_states(new[: max(_NEW_STATES, len(states) // 2)])
        return bool(new)

    def _located(self, number: int) -> tuple[int, int]:
        state = int(np.searchsorted(self.first, number, "right")) - 1
        return state, number - int(self.first[state])

    def _name(self, number: int) -> str:
        state, at = self._located(number)
        return state_name(self.grids[state], self.criteria[state].outages[at])
