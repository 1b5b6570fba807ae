"""Optimal power flow."""

from typing import Any

import attrs
import cvxpy as cp

from powerforms.basics import validators
from powerforms.errors import InputError, some
from powerforms.formats.cost_lists import with_costs
from powerforms.formats.period_tables import read_periods
from powerforms.model.model import Model
from powerforms.network.adjustable import TapChoice
from powerforms.network.data import Network
from powerforms.problems.given_options import overrides
from powerforms.problems.objectives import pricing_losses, pricing_redispatch
from powerforms.problems.option_groups import PricedProblem, SecurableProblem
from powerforms.problems.options import later_option
from powerforms.problems.schedule import Horizon, Schedule, as_hours
from powerforms.problems.storage import FinalSoc


@attrs.frozen(slots=False, eq=False, kw_only=True)
class OPF(SecurableProblem, PricedProblem):
    """The cheapest dispatch with every branch closed.

    `costs` replaces the prices of the generators that it lists. The `objective` may instead be the "losses", or the
    "redispatch" from the source's setpoints, both in MW. `security` says what must hold after the loss of any one of
    the `outages`, with ratings times `emergency_factor`, and with the response that `enforce_q_limits` and `slack`
    describe. The level "best-effort" pays `violation_cost` for each MVA beyond a limit.

    After an outage, a remedy may take up to `corrective_actions` switching actions, and move each unit by
    `corrective_ramp` times its range. Until then, loadings may reach `short_term_factor` times their limits.

    The `taps` and `shunts`, each "all" or a list of ids, may move, at `tap_cost` a step.

    `periods` are load factors, or a table of what varies, each period lasting `hours`. The objective is then the sum
    over that time. A unit may move by `ramp` of its range in an hour, and with `commitment` it may be off. Storage
    ends with `final_soc` of its capacity, or with its "initial" energy.
    """

    taps: Any = later_option(None, converter=validators.ids_or_all)
    shunts: Any = later_option(None, converter=validators.ids_or_all)
    tap_cost: float = later_option(0.0)
    periods: Any = later_option(None, converter=read_periods)
    hours: Any = later_option(None, converter=as_hours)
    ramp: float | None = later_option(None)
    commitment: bool = later_option(False)
    final_soc: FinalSoc = later_option(None)

    def define(self, model: Model) -> None:
        for state in self._states_with_a_flow(model):
            self.formulation.add_power_flow(state)
        model.minimize(self._cost_of_all_states(model))

    def __attrs_post_init__(self) -> None:
        if not overrides(self, "define", "build"):
            Horizon(**self._horizon_options())  # a bad value is named before any conflict that it is part of
        super().__attrs_post_init__()

    def posed_network(self) -> Network:
        priced = self._option("costs") is not None
        if self.objective == "cost":
            return with_costs(self.network, self.costs or ()) if priced else self.network
        if priced:
            raise InputError(f"costs play no part in the objective {self.objective!r}: leave out one of the two")
        return (pricing_losses if self.objective == "losses" else pricing_redispatch)(self.network)

    def _states_with_a_flow(self, model: Model) -> list[Model]:
        """Those that each get a power flow: the periods, or the model itself."""
        stated = self._horizon_options()
        return Schedule(model, Horizon(**stated), self.objective).states if stated else [model]

    def _horizon_options(self) -> dict[str, Any]:
        """The options on periods and commitment that were given."""
        stated = {name: self._option(name) for name in attrs.fields_dict(Horizon)}
        return {name: value for name, value in stated.items() if value is not None and value is not False}

    def _cost_of_all_states(self, model: Model) -> cp.Expression:
        return model.total_cost() if model.declared.schedule else self.formulation.cost(model)

    def build(self) -> Model:
        model, stated = super().build(), self._horizon_options()
        if stated and (model.declared.schedule is None or model.declared.schedule.is_implied):
            raise InputError(
                f"{type(self).__name__}.define does not use {some(stated)}: call super().define, or model.periods"
            )
        return model

    def _tap_option(self) -> TapChoice | None:
        choice = TapChoice(self._option("taps"), self._option("shunts"), self._option("tap_cost") or 0.0)
        if choice.tap_cost and choice.taps is None and choice.shunts is None:
            raise InputError("tap_cost prices the steps of taps and shunts: name some with taps or shunts")
        return choice if choice.taps or choice.shunts else None

    def _stated_options(self) -> dict[str, Any]:
        stated = super()._stated_options() | {name: self._option(name) for name in ("costs", "commitment", "tap_cost")}
        if isinstance(self.objective, str):
            stated["objective"] = self.objective
        if isinstance(open_cost := getattr(self, "open_cost", None), int | float):
            stated["open_cost"] = open_cost
        return {name: value for name, value in stated.items() if value is not None}
