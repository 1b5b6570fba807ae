"""Power transfer and line outage distribution factors (PTDF and LODF) of a linear power flow.

See Wood, Wollenberg and Sheblé, Power Generation, Operation, and Control, on linear sensitivity factors.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from powerforms.basics.arrays import Array, selection
from powerforms.network import graph
from powerforms.network.data import Network

_BRIDGE = 1e-6  # a branch is a bridge if the rest of the grid takes less than this share of a transfer across it


class LinearFlow:
    """A power flow in which each branch carries its `susceptance` times its angle. An open branch has zero.

    One bus of each island takes up whatever the injections there leave over.
    """

    def __init__(self, network: Network, susceptance: Array) -> None:
        buses, branches, closed = len(network.buses), network.branches, susceptance != 0
        self.susceptance = susceptance
        self.roots = graph.rooted_islands(branches.from_bus[closed], branches.to_bus[closed], np.zeros(buses, bool))[1]
        self.incidence = sp.csr_array(selection(branches.from_bus, buses) - selection(branches.to_bus, buses))
        self._weighted = sp.csr_array(sp.diags_array(susceptance) @ self.incidence)
        grounded = self.incidence.T @ self._weighted + sp.diags_array(1.0 * np.isin(np.arange(buses), self.roots))
        self._factors = splu(sp.csc_array(grounded))

    def angles(self, injections: Array) -> Array:
        """Return the angle across each branch, for each column of injections at the buses."""
        return self.incidence @ self._factors.solve(injections)

    def flows(self, injections: Array) -> Array:
        """Return the flow of each branch, for each column of injections. Unit injections give columns of the PTDF."""
        return self.susceptance[:, None] * self.angles(injections)

    def angles_by_shift(self, rows: Array) -> Array:
        """Return the change of each branch's angle, with a column for a phase shift in each of these branches."""
        angles = -self.angles(self._weighted[rows].toarray().T)
        angles[rows, np.arange(len(rows))] += 1
        return angles

    def flows_by_shift(self, rows: Array) -> Array:
        """Return the change of each branch's flow, with a column for a phase shift in each of these branches."""
        return self.susceptance[:, None] * self.angles_by_shift(rows)

    def lodf(self, lost: Array, by_shift: Array | None = None) -> tuple[Array, Array]:
        """Return the LODF with a column for each lost branch, and whether each of those is a bridge.

        Losing a branch is like shifting its phase until it carries nothing. A bridge's column is zero. `by_shift`
        stands in for `flows_by_shift(lost)`, for a caller that has updated that for a change of the grid.
        """
        by_shift = self.flows_by_shift(lost) if by_shift is None else by_shift
        own = by_shift[lost, np.arange(len(lost))]
        is_bridge = abs(own) <= _BRIDGE * abs(self.susceptance[lost])
        return -by_shift / np.where(is_bridge, np.inf, own), is_bridge


def flows_after(before: Array, lodf: Array, lost: Array) -> Array:
    """Return the flows after the outage of each of the `lost` branches, as a column each."""
    return before[:, None] + lodf * before[lost]
