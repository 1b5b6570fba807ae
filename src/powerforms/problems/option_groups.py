"""Bases that give the built-in problems a group of options. `OPF` describes them."""

from collections.abc import Sequence
from typing import Any, Literal

import attrs
from attrs.validators import optional

from powerforms.basics import validators
from powerforms.building.build import ADDED
from powerforms.formats.cost_lists import Prices, read_costs
from powerforms.formats.outage_lists import read_outages
from powerforms.levers.base import Lever
from powerforms.limits.base import Limit
from powerforms.model.declarations import LEVELS, Level, Security
from powerforms.powerflow.rules import Slack
from powerforms.problems.base import Problem
from powerforms.problems.conflicts import refuse_conflicts
from powerforms.problems.options import instances_of, later_option


@attrs.frozen(slots=False, eq=False, kw_only=True)
class PricedProblem(Problem):
    """Its options come before those on security. Resume keys depend on that order."""

    objective: Literal["cost", "losses", "redispatch"] = attrs.field(
        default="cost", validator=validators.one_of("cost", "losses", "redispatch")
    )
    costs: Prices | None = attrs.field(default=None, converter=read_costs, metadata=ADDED)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class SecurableProblem(Problem):
    """A security level, with its rules and remedies."""

    security: Level = attrs.field(default="none", validator=validators.one_of(*LEVELS), metadata=ADDED)
    outages: Any = attrs.field(default=None, converter=read_outages, metadata=ADDED)
    emergency_factor: float = attrs.field(default=1.0, validator=validators.positive, metadata=ADDED)
    enforce_q_limits: bool | None = later_option(None, validator=optional(validators.flag))
    slack: Slack | None = later_option(None, validator=optional(validators.one_of("single", "shared")))
    violation_cost: float | None = later_option(None, validator=optional(validators.positive))
    corrective_actions: int | None = later_option(0, validator=validators.count)
    corrective_ramp: float = later_option(0.0, validator=validators.share)
    short_term_factor: float = later_option(1.25, validator=validators.one_or_more)
    levers: Sequence[Lever] = later_option((), converter=instances_of(Lever, "levers"))
    limits: Sequence[Limit] = later_option((), converter=instances_of(Limit, "limits"))

    def __attrs_post_init__(self) -> None:
        refuse_conflicts(self)

    def _security_option(self) -> Security:
        asked = isinstance(self.security, str) and self.security in LEVELS[1:]  # a subclass may have its own `security`
        remedies = {name: self._option(name) for name in ("corrective_actions", "corrective_ramp", "short_term_factor")}
        if not asked:
            return Security(**remedies)
        later = {name: self._option(name) for name in ("enforce_q_limits", "slack", "violation_cost")}
        return Security(self.security, self.outages, self.emergency_factor, **later, **remedies)

    def _listed_option(self, name: str) -> tuple[Any, ...]:
        return self._option(name) or ()

    def _stated_options(self) -> dict[str, Any]:
        stated = {name: self._option(name) for name in ("outages", "emergency_factor")}
        return {name: value for name, value in stated.items() if value is not None}

    def _option(self, name: str) -> Any:
        """None where a subclass has an option of its own by that name."""
        is_ours = attrs.fields_dict(type(self))[name].metadata == ADDED and not hasattr(type(self), name)
        return getattr(self, name) if is_ours else None
