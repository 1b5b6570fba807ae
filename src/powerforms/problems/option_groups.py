"""Base classes that give the built-in problems a group of options. `OPF` documents each option."""

from typing import Any

import attrs
from attrs.validators import optional

from powerforms import compat
from powerforms.basics import validators
from powerforms.building.build import ModelOptions
from powerforms.compat import ADDED, LATER
from powerforms.formats.cost_lists import Prices
from powerforms.levers.base import Lever
from powerforms.limits.base import Limit
from powerforms.model.declarations import LEVELS, Level, Security
from powerforms.model.model import Model
from powerforms.powerflow.rules import Slack
from powerforms.problems import options
from powerforms.problems.base import Problem
from powerforms.problems.conflicts import refuse_conflicts, refuse_conflicts_of_subclass

_RESPONSE_OPTIONS = ("enforce_q_limits", "slack", "violation_cost")
_CORRECTIVE_OPTIONS = ("corrective_actions", "corrective_ramp", "short_term_factor")


@attrs.frozen(slots=False, eq=False, kw_only=True)
class PricedProblem(Problem):
    """A problem with a choice of objective.

    Its options come before those on security, and the keys of resume files depend on that order.
    """

    objective: options.Objective = attrs.field(
        default="cost", validator=validators.one_of("cost", "losses", "redispatch")
    )
    costs: Prices | None = attrs.field(default=None, converter=options.as_prices, metadata=ADDED)


@attrs.frozen(slots=False, eq=False, kw_only=True, field_transformer=compat.give_way)
class SecurableProblem(Problem):
    """A problem with a security level, corrective actions, and a user's levers and limits."""

    security: Level = attrs.field(default="none", validator=validators.one_of(*LEVELS), metadata=ADDED)
    outages: str | tuple[Any, ...] | None = attrs.field(default=None, converter=options.as_outages, metadata=ADDED)
    emergency_factor: float = attrs.field(
        default=1.0, converter=options.as_number, validator=validators.positive, metadata=ADDED
    )
    enforce_q_limits: bool | None = attrs.field(default=None, validator=optional(validators.flag), metadata=LATER)
    slack: Slack | None = attrs.field(
        default=None, validator=optional(validators.one_of("single", "shared")), metadata=LATER
    )
    violation_cost: float | None = attrs.field(
        default=None, converter=options.as_optional_number, validator=optional(validators.positive), metadata=LATER
    )
    corrective_actions: int | None = attrs.field(
        default=0, converter=options.as_count, validator=validators.count, metadata=LATER
    )
    corrective_ramp: float = attrs.field(
        default=0.0, converter=options.as_number, validator=validators.share, metadata=LATER
    )
    short_term_factor: float = attrs.field(
        default=1.25, converter=options.as_number, validator=validators.one_or_more, metadata=LATER
    )
    levers: tuple[Lever, ...] = attrs.field(default=(), converter=options.as_levers, metadata=LATER)
    limits: tuple[Limit, ...] = attrs.field(default=(), converter=options.as_limits, metadata=LATER)

    def __attrs_post_init__(self) -> None:
        refuse_conflicts(self)

    def build(self) -> Model:
        """Build a new model, as `Problem.build` does. A subclass's conflicting options are refused here."""
        refuse_conflicts_of_subclass(self)
        return super().build()

    def _security_option(self) -> Security:
        corrective = {name: self._option(name) for name in _CORRECTIVE_OPTIONS}
        # A subclass may have a `security` of its own, with other values.
        if not (isinstance(self.security, str) and self.security in LEVELS) or self.security == "none":
            return Security(**corrective)
        response = {name: self._option(name) for name in _RESPONSE_OPTIONS}
        return Security(self.security, self.outages, self.emergency_factor, **response, **corrective)

    def _model_options(self) -> ModelOptions:
        levers = self._option("levers") or ()
        limits = self._option("limits") or ()
        return ModelOptions(security=self._security_option(), levers=levers, limits=limits)

    def _option(self, name: str) -> Any:
        """Return the value of a built-in option, or None if a subclass uses its name for an attribute of its own."""
        return None if compat.is_taken_by_subclass(self, name) else getattr(self, name)
