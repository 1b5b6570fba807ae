"""Optimal power flow."""

from typing import Literal

import attrs

from powerforms import settings
from powerforms.formats.outage_lists import read_outages
from powerforms.formulations.declarations import LEVELS, Level, Security
from powerforms.formulations.model import Model
from powerforms.modelling.building import ADDED
from powerforms.network.costs import total_injection
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.problems.base import Problem


@attrs.frozen(slots=False, eq=False, kw_only=True)
class OPF(Problem):
    """The cheapest dispatch with every branch closed.

    With `objective="losses"` it is the dispatch that loses the least: generation less load, in MW. `security` says
    what must hold after the loss of any one of the `outages`, with ratings times `emergency_factor`.
    """

    objective: Literal["cost", "losses"] = attrs.field(default="cost", validator=settings.one_of("cost", "losses"))
    security: Level = attrs.field(default="none", validator=settings.one_of(*LEVELS), metadata=ADDED)
    outages: tuple[Id, ...] | None = attrs.field(default=None, converter=read_outages, metadata=ADDED)
    emergency_factor: float = attrs.field(default=1.0, validator=settings.positive, metadata=ADDED)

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

    def _security_option(self) -> Security:
        asked = isinstance(self.security, str) and self.security in LEVELS[1:]  # a subclass may have its own `security`
        return Security(self.security, self.outages, self.emergency_factor) if asked else Security()
