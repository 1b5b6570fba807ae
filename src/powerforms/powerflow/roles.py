"""What each generator does after an outage. This is the one definition of the response.

The AC power flow (`power_flow.py`) solves for these roles, and the contingency states of a relaxation
(`security/response.py`) are constraints that every power flow with these roles satisfies.
"""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.data import Network
from powerforms.powerflow.rules import Response
from powerforms.powerflow.units import Units


@attrs.frozen(eq=False, kw_only=True)
class Roles:
    """Each array has an entry for each generator. A generator without any role keeps its active and reactive power."""

    slack: Array  # It is the angle reference of its island. With a single slack, it also keeps its angle.
    share: Array  # Its weight in taking up the imbalance of its island.
    p_min: Array  # The active powers at which it stops taking up the imbalance.
    p_max: Array
    regulating: Array  # It varies its reactive power to hold the voltage of its bus.
    unlimited: Array  # It does so beyond its reactive limits, even where those are enforced.

    @classmethod
    def of(
        cls, network: Network, response: Response, running: Array, island: Array, may_share: Array | None = None
    ) -> "Roles":
        """Assign the roles among the `running` generators. `island` numbers the islands after the outage, by bus.

        `may_share` narrows down the running generators that can take part in a shared slack.
        """
        units = Units.of(network)
        slack = units.slacks(running, island)
        regulating = units.regulating & running
        if response.slack == "single":
            endless = np.full(len(running), np.inf)
            return cls(
                slack=slack,
                share=1.0 * slack,
                p_min=-endless,
                p_max=endless,
                regulating=regulating | slack,
                unlimited=slack,
            )
        # Some unit must hold a voltage in each island, so the slack does that where no other can.
        own_island = island[network.generators.bus]
        unlimited = slack & (np.bincount(own_island, regulating)[own_island] == 0)
        return cls(
            slack=slack,
            share=units.shares(running, island, may_share),
            p_min=units.p_min,
            p_max=units.p_max,
            regulating=regulating | unlimited,
            unlimited=unlimited,
        )
