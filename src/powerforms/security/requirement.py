"""A model's security level as the engines see it. To them, an outage of one state is just a number."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.formulations.model import Model
from powerforms.network.point import Point
from powerforms.security.criterion import Criterion
from powerforms.security.screening import violated_by
from powerforms.security.states import add_outage_states, state_name

_NEW_STATES = 3  # at least, in a round


class Requirement:
    """For a model whose level `limits_flows`. `points` are by the name of the state."""

    def __init__(self, model: Model, baseline: Any) -> None:
        self._model, self._criterion = model, Criterion.of(model, baseline)

    def violated(self, points: Mapping[str, Point]) -> list[int]:
        """The outages that a relaxed or approximate point does not survive, the worst first."""
        declared = self._model.declared
        grid = declared.grids[0]
        point = points[grid.name]
        if not all(shape.holds(point.closed) for shape in declared.shapes):
            point = attrs.evolve(point, closed=grid.posed.closed_as_given)
        linear = None
        if not grid.formulation.has_reactive_power:
            linear = grid.model.cache.get("susceptance", -grid.posed.branches.series.imag)
        return violated_by(self._criterion, point, np.real(point.through), linear).tolist()

    def add_states(self, outages: Iterable[int]) -> None:
        add_outage_states(self._model, self._criterion, outages)

    def add_violated_states(self, points: Mapping[str, Point]) -> bool:
        """Give the worst outages that have no state yet one each. True if there are any."""
        states = self._model.declared.states
        new = [outage for outage in self.violated(points) if state_name(self._criterion, outage) not in states]
        self.add_states(new[: max(_NEW_STATES, len(states) // 2)])
        return bool(new)
