"""The branch flows and voltages in which a limit is stated: as numbers of power flows, or as expressions of a model."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError
from powerforms.network.data import Network
from powerforms.network.given import Id

BRANCH_QUANTITIES = ("p_from", "q_from", "p_to", "q_to")
QUANTITIES = (*BRANCH_QUANTITIES, "w")


@attrs.frozen(eq=False)
class Flows:
    """The state of a grid as a `Limit` sees it, in per unit.

    The quantities are CVXPY expressions in `Limit.quantity` and `Limit.envelope`. In `Limit.values` they are arrays
    with a column for each power flow, and in `Limit.gradient` they are the vectors of one power flow.

    Attributes
    ----------
    network : Network
        The grid before any outage and any busbar split. The quantities have a row for each of its branches or buses.
    p_from, q_from, p_to, q_to
        The active and the reactive power that enter each branch at its from end, and at its to end. They are zero for
        a branch that is lost or open, except for the charging of a line that is open at one end only.
    w
        The squared voltage magnitude of each bus. For a bus that is split, it is that of the first busbar.
    is_exact : bool
        False in a relaxation or an approximation, whose constraints must be convex.

    Examples
    --------
    >>> def quantity(self, flows):
    ...     return flows.at_branches({1: 1, 2: -1}) @ flows.p_from
    """

    network: Network
    p_from: Any
    q_from: Any
    p_to: Any
    q_to: Any
    w: Any
    is_exact: bool = True

    def at_branches(self, ids: Iterable[Id] | Mapping[Id, float]) -> Array:
        """Return a vector with an entry for each branch, which is zero except at those named.

        Parameters
        ----------
        ids : list or dict
            The source's ids of the branches that get a 1, or a weight by id. A branch that is out of service carries
            nothing, and is skipped.

        Returns
        -------
        numpy.ndarray
        """
        network = self.network
        absent = (*network.given.out_of_service, *network.given.construction_cost, *network.given.open_couplers)
        places = dict.fromkeys(absent, -1) | {label: row for row, label in enumerate(network.branches.id.tolist())}
        return _weights(ids, places, len(network.branches), f"{network.name} has no branch")

    def at_buses(self, ids: Iterable[Id] | Mapping[Id, float]) -> Array:
        """Return a vector with an entry for each bus, which is zero except at those named.

        Parameters
        ----------
        ids : list or dict
            The source's ids of the buses that get a 1, or a weight by id. Buses that closed switches join share one
            entry. A bus that is out of service is skipped.

        Returns
        -------
        numpy.ndarray
        """
        network = self.network
        places = {label: row for row, label in enumerate(network.buses.id.tolist())}
        places |= zip(network.listing.id.tolist(), network.listing.position.tolist(), strict=True)
        return _weights(ids, places, len(network.buses), f"{network.name} has no bus")


def _weights(ids: Any, places: Mapping[Id, int], size: int, unknown: str) -> Array:
    """Spread weights by id over the rows of a table. An id may also be given as its text."""
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise InputError(f"ids come as a list or a dict, not as {ids!r}")
    by_text = {str(label).strip(): place for label, place in places.items()}
    weights = np.zeros(size)
    for label in ids:
        place = by_text.get(str(label).strip())
        if place is None:
            raise InputError(f"{unknown} {label}")
        if place >= 0:
            weights[place] = weights[place] + ids[label] if isinstance(ids, Mapping) else 1.0
    return weights


def sizes_in(network: Network) -> dict[str, int]:
    """Return the number of entries of each quantity."""
    return dict.fromkeys(BRANCH_QUANTITIES, len(network.branches)) | {"w": len(network.buses)}


def flows_of_powers(network: Network, powers: Any, vm: Array) -> Flows:
    """Return the flows of `network`, given the complex powers [from, to] and the voltages in it or in a split form."""
    at_from, at_to = (end[: len(network.branches)] for end in powers)
    return Flows(network, at_from.real, at_from.imag, at_to.real, at_to.imag, vm[: len(network.buses)] ** 2)


def flows_of_model(
    network: Network, model: Any, is_exact: bool, branches: Array | None = None, buses: Array | None = None
) -> Flows:
    """Return the flows of `network` as expressions of a model. A quantity that the formulation lacks is None.

    The model may lack elements, and may have the further ones of split stations. `branches` and `buses` then give the
    position in the whole grid of each element that it has.
    """
    found = {}
    for name, size in sizes_in(network).items():
        expression, kept = vars(model).get(name), buses if name == "w" else branches
        if expression is not None:
            expression = cp.Expression.cast_to_const(expression)
            kept = np.arange(expression.size) if kept is None else kept
            if not np.array_equal(kept, np.arange(size)):
                own = np.flatnonzero(kept < size)
                expression = selection(kept[own], size).T @ expression[own]
        found[name] = expression
    return Flows(network, **found, is_exact=is_exact)
