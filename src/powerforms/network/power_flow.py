"""Newton's power flow in polar coordinates, for one topology and for that topology less any one branch."""

import contextlib

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from powerforms.basics.arrays import Array, reduce_by, selection
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.given import among

TOLERANCE = 1e-8  # per unit
_MAX_ITERATIONS = 20


@attrs.frozen(eq=False)
class Roles:
    """Which buses keep their voltage magnitude, and which also keep their angle and take up the losses."""

    held: Array
    slack: Array
    regulating: Array  # per generator: it helps to hold its bus

    @classmethod
    def of(cls, network: Network) -> "Roles":
        """As the source says, if it does. Otherwise a bus is held if it has a generator that can vary its reactive
        power, and an island's slack is a reference bus with a movable generator, or else the bus of the widest one.
        """
        buses, generators, branches, given = network.buses, network.generators, network.branches, network.given
        regulating = generators.q_max > generators.q_min
        if given.regulating is not None:
            regulating = among(given.regulating, generators.id)
        closed = network.closed_as_given
        _, island = graph.islands(len(buses), branches.from_bus[closed], branches.to_bus[closed])
        slack = np.isin(np.arange(len(buses)), generators.bus[among(given.slacks, generators.id)])
        coupled = abs(network.couplings.matrix[:, : len(generators)]).sum(axis=0) > 0
        width = np.where(coupled & np.isinf(generators.p_max), 0, generators.p_max - generators.p_min)
        preferred = among(given.references, buses.id)[generators.bus] & (width > 0)
        candidates = np.r_[generators.bus[np.lexsort((np.where(preferred, 0, -width), ~preferred))], : len(buses)]
        first = candidates[np.unique(island[candidates], return_index=True)[1]]
        slack[first[~np.isin(island[first], island[slack])]] = True
        return cls(slack | np.isin(np.arange(len(buses)), generators.bus[regulating]), slack, regulating)


class PowerFlow:
    """The unknowns are the angles of all buses but the slacks, then the magnitudes of those that are not held.

    `place[0]` and `place[1]` give each bus's two unknowns, and likewise its active and reactive equation. Where there
    is none they hold `size`, one past the end.

    Buses that closed switches join are one `node`, which is the first of them, a slack or a held one if there is any.
    """

    def __init__(self, network: Network, closed: Array, roles: Roles) -> None:
        branches, count, joining = network.branches, len(network.buses), closed & network.branches.ideal
        self.node = np.arange(count)
        if joining.any():
            _, group = graph.islands(count, branches.from_bus[joining], branches.to_bus[joining])
            order = np.lexsort((~roles.held, ~roles.slack))
            self.node = order[np.unique(group[order], return_index=True)[1]][group]
        self.network, self.closed, self.roles, spare = network, closed, roles, self.node != np.arange(count)
        self.ends = self.node[np.array([branches.from_bus, branches.to_bus])]
        two_port = np.array([[branches.y_ff, branches.y_ft], [branches.y_tf, branches.y_tt]])
        self.two_port = np.where(closed, two_port, np.eye(2)[:, :, None] * network.idle)
        keys = np.r_[(self.ends[:, None] * count + self.ends[None]).ravel(), np.arange(count) * (count + 1)]
        unique, entry = np.unique(keys, return_inverse=True)
        self._row, self._column = np.divmod(unique, count)
        self._entry, self._diagonal = entry[:-count].reshape(2, 2, -1), entry[-count:]
        values = reduce_by(
            np.add, entry, np.r_[self.two_port.ravel(), self.by_node(network.buses.shunt)], len(unique), 0j
        )
        starts = np.searchsorted(self._row, np.arange(count + 1))
        self.admittance = sp.csr_array((values, self._column, starts), (count, count))
        self.angles, self.magnitudes = np.flatnonzero(~roles.slack & ~spare), np.flatnonzero(~roles.held & ~spare)
        self.size = len(self.angles) + len(self.magnitudes)
        self.place = np.full((2, count), self.size)
        self.place[0, self.angles], self.place[1, self.magnitudes] = np.split(np.arange(self.size), [len(self.angles)])
        # Behind a near-zero impedance, the last bit of a voltage is worth more than the tolerance.
        self.tolerance = max(TOLERANCE, 4e-15 * abs(values).max())

        rows = np.broadcast_to(self.place[:, None, self._row], (2, 2, len(unique))).ravel()
        columns = np.broadcast_to(self.place[None, :, self._column], (2, 2, len(unique))).ravel()
        kept = np.flatnonzero((rows < self.size) & (columns < self.size))
        self._kept = kept[np.argsort(columns[kept] * self.size + rows[kept])]
        self._layout = rows[self._kept].astype(np.int32), np.searchsorted(columns[self._kept], np.arange(self.size + 1))

    def by_node(self, values: Array) -> Array:
        return reduce_by(np.add, self.node, values, len(values), 0)

    def without(self, branch: int, share: float = 1.0) -> sp.csr_array:
        """The admittance matrix with a share of one branch taken out."""
        matrix = self.admittance.copy()
        np.subtract.at(matrix.data, self._entry[:, :, branch], share * self.two_port[:, :, branch])
        return matrix

    def equations(self, power: Array) -> Array:
        """The parts of the complex powers at the buses that the power flow must meet."""
        return np.concatenate([power.real[self.angles], power.imag[self.magnitudes]])

    def slopes(self, voltage: Array, admittance: sp.csr_array) -> Array:
        """dS_i/dθ_j and dS_i/d|V_j|, at the entries (i, j) of the admittance matrix."""
        terms = voltage[self._row] * (admittance.data * voltage[self._column]).conj()
        total = np.add.reduceat(terms, admittance.indptr[:-1])
        slopes = np.array([-1j * terms, terms / abs(voltage)[self._column]])
        slopes[:, self._diagonal] += np.array([1j * total, total / abs(voltage)])
        return slopes

    def pulled_back(self, slopes: Array, weights: Array) -> Array:
        """The slopes of Re(conj(weights) @ S) in every angle and every magnitude."""
        return np.array([np.bincount(self._column, (weights.conj()[self._row] * part).real) for part in slopes])

    def factorised(self, slopes: Array) -> SuperLU | None:
        """The Jacobian, or None if it is singular."""
        values = np.array([slopes.real, slopes.imag]).ravel()[self._kept]
        try:
            matrix = sp.csc_array((values, *self._layout), (self.size, self.size))
            return splu(matrix, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True})
        except RuntimeError:
            return None

    def solve(self, voltage: Array, injection: Array, admittance: sp.csr_array | None = None) -> Array | None:
        """The voltages, from a start that holds the setpoints. None if 20 iterations do not find them."""
        admittance = self.admittance if admittance is None else admittance
        vm, va, injection = abs(voltage), np.angle(voltage), self.by_node(injection)
        for _ in range(_MAX_ITERATIONS):
            voltage = vm * np.exp(1j * va)
            missed = self.equations(voltage * (admittance @ voltage).conj() - injection)
            worst = abs(missed).max(initial=0)
            if worst < self.tolerance:
                return voltage[self.node]
            if not worst < 1e8 or (jacobian := self.factorised(self.slopes(voltage, admittance))) is None:
                break
            step = jacobian.solve(missed)
            va[self.angles] -= step[: len(self.angles)]
            vm[self.magnitudes] -= step[len(self.angles) :]
        return None


def dc_angles(network: Network, closed: Array, slack: Array, va: Array, injection: Array) -> Array:
    """A start for Newton's method: the angles of a lossless linear flow, with those of the slacks as in `va`."""
    branches, count, free = network.branches, len(slack), np.flatnonzero(~slack)
    incidence = selection(branches.from_bus, count) - selection(branches.to_bus, count)
    weighted = incidence.T @ sp.diags_array(closed * np.where(branches.ideal, 1e6, abs(branches.y_ft)))
    va = np.where(slack, network.buses.va_start + np.angle(np.exp(1j * (va - network.buses.va_start))), 0)
    with contextlib.suppress(RuntimeError):
        right = injection - weighted @ (incidence @ va - branches.shift)
        va[free] = splu((weighted @ incidence)[free][:, free].tocsc()).solve(right[free]) if len(free) else 0
    return va


def solve_within_reactive_limits(
    flow: PowerFlow, voltage: Array, injection: Array, admittance: sp.csr_array
) -> Array | None:
    """Let go of each bus whose generators would pass their limits, and solve again, as `runpp` does.

    `injection` must leave out the reactive power of the regulating generators. A slack has no limits.
    """
    network, roles = flow.network, flow.roles
    generators, buses = network.generators, len(network.buses)
    least, most = (
        np.bincount(flow.node[generators.bus[roles.regulating]], side[roles.regulating], buses)
        for side in (generators.q_min, generators.q_max)
    )
    while (solved := flow.solve(voltage, injection, admittance)) is not None:
        needed = (solved * (admittance @ solved).conj() - flow.by_node(injection)).imag
        beyond = (
            (flow.node == np.arange(buses))
            & roles.held
            & ~roles.slack
            & ((needed < least - 1e-7) | (needed > most + 1e-7))
        )
        if not beyond.any():
            break
        injection = injection + 1j * np.where(beyond, needed.clip(least, most), 0)
        voltage, roles = solved, attrs.evolve(roles, held=roles.held & ~beyond[flow.node])
        flow = PowerFlow(network, flow.closed, roles)
    return solved
