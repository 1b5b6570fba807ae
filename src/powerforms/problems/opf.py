"""Optimal power flow."""

from typing import Literal

import attrs

from powerforms.formulations.model import Model
from powerforms.network.costs import total_injection
from powerforms.network.data import Network
from powerforms.problems.base import Problem
from powerforms.settings import one_of


@attrs.frozen(slots=False, eq=False)
class OPF(Problem):
    """The cheapest dispatch with every branch closed.

    With `objective="losses"` it is the dispatch that loses the least: generation less load, in MW.
    """

    objective: Literal["cost", "losses"] = attrs.field(default="cost", kw_only=True, validator=one_of("cost", "losses"))

    def define(self, model: Model) -> None:
        self.formulation.add_power_flow(model)
        model.minimize(self.formulation.cost(model))

    def posed_network(self) -> Network:
        network, base = self.network, self.network.base_mva
        if self.objective == "cost":
            return network
        return attrs.evolve(
            network, costs=total_injection(len(network.generators), base, -base * network.buses.load.real.sum())
        )
