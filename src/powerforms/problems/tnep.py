"""Transmission network expansion planning."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs

from powerforms.basics import validators
from powerforms.basics.inputs import Number
from powerforms.building.authorship import built_in
from powerforms.errors import InputError
from powerforms.model.model import Model
from powerforms.network.choices import closable_ids, with_choices
from powerforms.network.given import Id, looked_up
from powerforms.problems.option_groups import SecurableProblem
from powerforms.problems.own_options import SubclassMarker


@attrs.frozen(slots=False, eq=False, kw_only=True)
class TNEP(SecurableProblem):
    """Transmission network expansion planning: the cheapest set of new branches with which the grid is feasible.

    Parameters
    ----------
    network, formulation, bounds
        As in `Problem`.
    security, outages, emergency_factor, enforce_q_limits, slack, violation_cost
        The security level and its rules, as in `OPF`.
    corrective_actions, corrective_ramp, short_term_factor, levers, limits
        As in `OPF`.
    candidates : dict, optional
        The construction cost of each candidate, by the id of a branch that is out of service. The default is the
        `ne_branch` table of a MATPOWER file.

    Examples
    --------
    >>> import powerforms as pf
    >>> from pypower.api import case9
    >>> case = case9()
    >>> case["branch"][[1, 8], 10] = 0  # without branches 2 and 9, the generator at bus 1 reaches no load
    >>> case["bus"][:, 2] *= 1.7  # the other two generators cannot carry this load alone
    >>> solution = pf.TNEP(case, pf.DC(), candidates={2: 20.0, 9: 30.0}).solve()
    >>> solution.closed_branches
    [2]
    """

    candidates: Mapping[Any, Number] | None = attrs.field(default=None, validator=validators.prices)

    if TYPE_CHECKING:
        _subclass_marker = SubclassMarker["TNEP"]()

    @built_in("TNEP")
    def define(self, model: Model) -> None:
        """Add a status for each candidate and the power flow, and minimise the cost. See `Problem.define`."""
        costs = self._costs()
        z = model.branch_status(switchable=[], closable=costs)
        self.formulation.add_power_flow(model, z)
        model.minimize(looked_up(costs, model.network.branches.id, 0.0) @ z)

    def __attrs_post_init__(self) -> None:
        if not self._costs():
            raise InputError(f"{self.network.name} has no ne_branch table: name the candidates and their costs")
        object.__setattr__(self, "network", with_choices(self.network, self._costs()))
        super().__attrs_post_init__()

    def _costs(self) -> dict[Id, Number]:
        """Return the construction cost of each candidate, by its id in the network."""
        named = self.network.given.construction_cost if self.candidates is None else self.candidates
        return dict(zip(closable_ids(self.network, list(named)), named.values(), strict=True))
