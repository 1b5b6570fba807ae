"""How the grid responds to an outage, and the limits that hold then."""

from typing import Literal

import attrs
import numpy as np

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.network.data import Network
from powerforms.network.given import looked_up

Slack = Literal["single", "shared"]
ROUNDING = 1e-5  # of a rating, and per unit: a plan that sits on a limit may pass it by this in an outage analysis


@attrs.frozen
class Response:
    """Who takes up the imbalance after an outage, and whether a unit at its reactive limit gives up its voltage."""

    enforce_q_limits: bool = attrs.field(default=False, validator=validators.flag)
    slack: Slack = attrs.field(default="single", validator=validators.one_of("single", "shared"))

    @classmethod
    def of(cls, network: Network, enforce_q_limits: bool | None, slack: Slack | None) -> "Response":
        """Return the response with these choices. None leaves a choice to the source's own power flow options."""
        given = network.given
        return cls(
            given.enforce_q_limits if enforce_q_limits is None else enforce_q_limits,
            ("shared" if given.shared_slack else "single") if slack is None else slack,
        )


@attrs.frozen(eq=False)
class EmergencyLimits:
    """The ratings and the voltage limits that hold after an outage."""

    ratings: Array  # [from, to] by branch; infinite where there is none
    vm_min: Array
    vm_max: Array

    @classmethod
    def of(cls, network: Network, factor: float = 1.0) -> "EmergencyLimits":
        """Take the source's emergency limits, or else its usual ones. `factor` multiplies the ratings.

        A switch between buses has no rating, because a power flow does not say what it carries.
        """
        buses, branches, given = network.buses, network.branches, network.given
        sides = (given.emergency_from, branches.rating_from), (given.emergency_to, branches.rating_to)
        ratings = np.array([looked_up(special, branches.id, usual) for special, usual in sides])
        return cls(
            np.where(branches.ideal, np.inf, factor * ratings),
            looked_up(given.emergency_vm_min, buses.id, buses.vm_min),
            looked_up(given.emergency_vm_max, buses.id, buses.vm_max),
        )
