"""The admittance matrix of one topology, and the derivatives of the powers that it gives."""

import copy

import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, reduce_by
from powerforms.network import graph
from powerforms.network.data import Network

TOLERANCE = 1e-8  # per unit


class Admittances:
    """Buses that closed switches join are one node. `node` gives that of each bus, and `bus` the first of each node."""

    def __init__(self, network: Network, closed: Array) -> None:
        branches, buses, joining = network.branches, len(network.buses), closed & network.branches.ideal
        self.closed, self.node, self.bus = closed, np.arange(buses), np.arange(buses)
        if joining.any():
            self.node = graph.islands(buses, branches.from_bus[joining], branches.to_bus[joining])[1].astype(int)
            self.bus = np.unique(self.node, return_index=True)[1]
        self.size = size = len(self.bus)
        self.ends = self.node[np.array([branches.from_bus, branches.to_bus])]
        self.island = graph.islands(size, *self.ends[:, closed])[1]
        self.when_closed = np.array([[branches.y_ff, branches.y_ft], [branches.y_tf, branches.y_tt]])
        self.when_open = np.eye(2)[:, :, None] * network.idle
        self.two_port = np.where(closed, self.when_closed, self.when_open)
        keys = np.concatenate([(self.ends[:, None] * size + self.ends[None]).ravel(), np.arange(size) * (size + 1)])
        unique, entry = np.unique(keys, return_inverse=True)
        self.row, self.column = np.divmod(unique, size)
        self._entry, self._diagonal = entry[:-size].reshape(2, 2, -1), entry[-size:]
        parts = np.concatenate([self.two_port.ravel(), self.by_node(network.buses.shunt)])
        values = reduce_by(np.add, entry, parts, len(unique), 0j)
        self.matrix = sp.csr_array((values, self.column, np.searchsorted(self.row, np.arange(size + 1))), (size, size))
        # Behind a near-zero impedance, the last bit of a voltage is worth more than the tolerance.
        self.tolerance = max(TOLERANCE, 4e-15 * abs(values).max())

    def by_node(self, values: Array, at: Array | None = None) -> Array:
        """Add up, for each node, the values that stand at the buses `at`, or at each bus."""
        return reduce_by(np.add, self.node if at is None else self.node[at], values, self.size, 0)

    def less(self, branches: Array, two_ports: Array, shunts: Array) -> "Admittances":
        """Return the same topology, with these admittances taken from some branches and from each bus."""
        other = copy.copy(self)
        other.matrix = self.matrix.copy()
        np.subtract.at(other.matrix.data, self._entry[:, :, branches], two_ports)
        other.matrix.data[self._diagonal] -= self.by_node(shunts)
        return other

    def power(self, voltage: Array) -> Array:
        """Return the complex power that each node sends into the grid."""
        return voltage * (self.matrix @ voltage).conj()

    def derivatives(self, voltage: Array) -> Array:
        """Return dS_i/dθ_j and dS_i/d|V_j| at the entries (i, j) = (`row`, `column`) of the matrix."""
        terms = voltage[self.row] * (self.matrix.data * voltage[self.column]).conj()
        total = np.add.reduceat(terms, self.matrix.indptr[:-1])
        derivatives = np.array([-1j * terms, terms / abs(voltage)[self.column]])
        derivatives[:, self._diagonal] += np.array([1j * total, total / abs(voltage)])
        return derivatives

    def jacobian(self, voltage: Array) -> sp.csc_array:
        """Return d[P, Q] / d[θ, |V|] of all nodes."""
        derivatives, halves = self.derivatives(voltage), np.array([0, self.size])
        values = np.array([derivatives.real, derivatives.imag])
        rows = np.broadcast_to(halves[:, None, None] + self.row, values.shape)
        columns = np.broadcast_to(halves[:, None] + self.column, values.shape)
        return sp.csc_array((values.ravel(), (rows.ravel(), columns.ravel())), (2 * self.size, 2 * self.size))
