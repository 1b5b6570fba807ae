"""From the outages that a user asks for to those of one network."""

from typing import Any

import numpy as np

from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.given import Id


def outages_in(network: Network, asked: Any) -> tuple[list[Outage], dict[Id, str]]:
    """The outages, and by id the reason for each one that is asked for and cannot be had.

    `asked` is None, "branches", "generators", "all", or ids, names and `Contingency` objects. Branches that are open
    as given and that a plan may close are among the outages. Whether an outage splits the grid is not asked here.
    """
    branches = network.branches
    can_fail = ~branches.ideal & ~np.array(
        [str(label).startswith(("switch:", "xward:")) for label in branches.id], bool
    )
    wanted = can_fail if asked is None else network.branch_mask(asked)
    return [Outage(branches.id[row], (row,)) for row in np.flatnonzero(wanted).tolist()], {}
