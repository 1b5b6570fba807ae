"""Transmission network expansion planning."""

from collections.abc import Mapping

import attrs

from powerforms.basics import validators
from powerforms.errors import InputError
from powerforms.model.model import Model
from powerforms.network.choices import closable_ids, with_choices
from powerforms.network.given import Id, looked_up
from powerforms.problems.option_groups import SecurableProblem


@attrs.frozen(slots=False, eq=False, kw_only=True)
class TNEP(SecurableProblem):
    """The cheapest set of candidate branches with which the grid has an AC point.

    `candidates` gives the cost of each, by the id of a branch that is out of service. By default they are those of
    the file's `ne_branch` table. The options on security are those of `OPF`.
    """

    candidates: Mapping[Id, float] | None = attrs.field(default=None, validator=validators.prices)

    def define(self, model: Model) -> None:
        costs = self._costs()
        z = model.branch_status(switchable=[], closable=costs)
        self.formulation.add_power_flow(model, z)
        model.minimize(looked_up(costs, model.network.branches.id, 0.0) @ z)

    def __attrs_post_init__(self) -> None:
        if not self._costs():
            raise InputError(f"{self.network.name} has no ne_branch table: name the candidates and their costs")
        object.__setattr__(self, "network", with_choices(self.network, self._costs()))
        super().__attrs_post_init__()

    def _costs(self) -> dict[Id, float]:
        named = self.network.given.construction_cost if self.candidates is None else self.candidates
        return dict(zip(closable_ids(self.network, list(named)), named.values(), strict=True))
