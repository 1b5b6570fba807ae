"""The AC power flows after many single outages, from one factorisation.

An outage changes a 4×4 block of the Jacobian. With Woodbury's formula, the factors of the intact grid serve every
outage, and a batch of outages are the columns of one right-hand side. The Jacobian then stays as it is, and Anderson's
mixing makes up for that. Whatever does not converge so goes to Newton's method proper.
"""

from collections.abc import Iterator

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, reduce_by, selection
from powerforms.network.data import Network
from powerforms.network.given import looked_up
from powerforms.network.point import Point
from powerforms.network.power_flow import PowerFlow, Roles

_BATCH = 60_000  # buses times outages at a time; more would leave the processor's cache
_MAX_STEPS = 25


@attrs.frozen(eq=False)
class Operation:
    """A solved power flow: all that the flows after outages depend on."""

    closed: Array
    voltage: Array
    injection: Array  # complex, per bus

    @classmethod
    def of(cls, network: Network, point: Point) -> "Operation":
        generated = reduce_by(np.add, network.generators.bus, point.generation, len(network.buses), 0j)
        return cls(point.closed, point.voltage, generated + point.extra - network.buses.load)


def emergency_ratings(network: Network, factor: float) -> Array:
    """[from, to] ends by branch. A switch between buses has none: a power flow does not say what it carries."""
    branches, given = network.branches, network.given
    sides = (given.emergency_from, branches.rating_from), (given.emergency_to, branches.rating_to)
    ratings = np.array([looked_up(special, branches.id, usual) for special, usual in sides])
    return np.where(branches.ideal, np.inf, factor * ratings)


class OutageFlows:
    """`ratings` are those at the [from, to] ends that loading is measured against."""

    def __init__(self, network: Network, operation: Operation, roles: Roles, ratings: Array) -> None:
        self.flow = flow = PowerFlow(network, operation.closed, roles)
        self.operation, self.ratings = operation, ratings
        self._jacobian = flow.factorised(flow.slopes(operation.voltage, flow.admittance)) if flow.size else None
        self.rated = at = np.flatnonzero(np.isfinite(ratings).any(axis=0) & operation.closed)
        weights = flow.two_port[:, :, at] / np.maximum(ratings[:, None, at], 1e-12)
        rows = np.broadcast_to(np.arange(2 * len(at)).reshape(2, 1, -1), weights.shape)
        columns = np.broadcast_to(flow.ends[None, :, at], weights.shape)
        self._currents = sp.csr_array(
            (weights.ravel(), (rows.ravel(), columns.ravel())), (2 * len(at), len(roles.held))
        )
        # The bus whose voltage turns a current into what the rating limits; one past the end stands for 1 pu.
        self._turning = np.where(network.branches.limits_current[at], len(roles.held), flow.ends[:, at]).ravel()

    def batches(self, outages: Array) -> Iterator[tuple[Array, Array]]:
        """Some of the outages, none of them a bridge, and a column of voltages for each: NaN if there is no flow."""
        size = max(8, _BATCH // len(self.operation.voltage))
        for first in range(0, len(outages), size):
            lost = outages[first : first + size]
            with np.errstate(all="ignore"):
                voltages = self._by_updates(lost)
                for column in np.flatnonzero(np.isnan(voltages[0])):
                    solved = self.by_newton(lost[column])
                    voltages[:, column] = np.nan if solved is None else solved
            yield lost, voltages[self.flow.node]

    def by_newton(self, branch: int, share: float = 1.0) -> Array | None:
        return self.flow.solve(self.operation.voltage, self.operation.injection, self.flow.without(branch, share))

    def loading(self, lost: Array, voltages: Array) -> Array:
        """Each branch's share of its rating at the worse end, with a column for each outage."""
        vm = np.vstack([abs(voltages), np.ones(len(lost))])
        ends = (abs(self._currents @ voltages) * vm[self._turning]).reshape(2, len(self.rated), len(lost))
        loading = np.zeros((self.ratings.shape[1], len(lost)))
        loading[self.rated] = np.maximum(*ends)
        loading[lost, np.arange(len(lost))] = 0
        return loading

    def _by_updates(self, lost: Array) -> Array:
        flow, start, count = self.flow, self.operation.voltage, len(lost)
        found = np.full((len(start), count), np.nan, complex)
        if self._jacobian is None:
            return found
        ends, two_port = flow.ends[:, lost].T, flow.two_port[:, :, lost].transpose(2, 0, 1)
        local = flow.place[:, ends].transpose(1, 0, 2).reshape(count, 4)  # the block's unknowns, or `size`
        inside, local = local < flow.size, local.clip(max=flow.size - 1)
        needed, which = np.unique(local, return_inverse=True)
        inverse = self._jacobian.solve(selection(needed, flow.size).toarray().T).T  # a row for each needed column
        which = which.reshape(count, 4)
        block = _branch_slopes(two_port, start[ends]) * inside[:, :, None] * inside[:, None]
        loop = np.eye(4) - inverse[which[:, None], local[:, :, None]] @ block
        usable = abs(np.linalg.det(loop)) > 1e-12
        gain = block @ np.linalg.inv(np.where(usable[:, None, None], loop, np.eye(4)))

        live, split, injection = np.arange(count), len(flow.angles), flow.by_node(self.operation.injection)[:, None]
        state = np.tile(np.r_[np.angle(start)[flow.angles], abs(start)[flow.magnitudes]], (count, 1))
        voltages, before, last = np.tile(start[:, None], count), None, np.full(count, np.inf)
        for steps in range(_MAX_STEPS):
            column = np.arange(len(live))
            current = flow.admittance @ voltages
            through = (two_port[live] @ voltages[ends[live], column[:, None], None])[:, :, 0]
            for side in range(2):
                current[ends[live, side], column] -= through[:, side]
            missed = flow.equations(voltages * current.conj() - injection)
            worst = np.maximum(missed.max(axis=0), -missed.min(axis=0))
            done = worst < flow.tolerance
            found[:, live[done]] = voltages[:, done]
            kept = np.flatnonzero(~done & (worst < (3 * last if steps > 2 else np.inf)))
            if not len(kept):
                break
            if len(kept) < len(live):
                live, state, missed = live[kept], state[kept], missed[:, kept]
                before = before and (before[0][kept], before[1][kept])
            last, column = np.minimum(last, worst)[kept] if steps > 1 else worst[kept], np.arange(len(live))
            step = self._jacobian.solve(missed).T
            weights = (gain[live] @ step[column[:, None], local[live], None]).ravel()
            step += (
                sp.csr_array((weights, which[live].ravel(), 4 * np.r_[column, len(live)]), (len(live), len(needed)))
                @ inverse
            )
            target = state - step
            state = target
            if before is not None and steps > 1:
                change = step - before[0]
                mix = np.einsum("ij,ij->i", change, step) / np.einsum("ij,ij->i", change, change)
                state = target - mix[:, None] * (target - before[1])
            before = step, target
            vm, va = np.tile(abs(start)[:, None], len(live)), np.tile(np.angle(start)[:, None], len(live))
            va[flow.angles], vm[flow.magnitudes] = state[:, :split].T, state[:, split:].T
            voltages = np.empty(vm.shape, complex)
            voltages.real, voltages.imag = vm * np.cos(va), vm * np.sin(va)
        return found


def _branch_slopes(two_port: Array, voltage: Array) -> Array:
    """For each branch, d(P_from, P_to, Q_from, Q_to) / d(θ_from, θ_to, |V_from|, |V_to|)."""
    terms = voltage[:, :, None] * (two_port * voltage[:, None]).conj()
    own = terms.sum(axis=2)[:, :, None] * np.eye(2)
    slopes = np.concatenate([1j * (own - terms), (own + terms) / abs(voltage)[:, None]], axis=2)
    return np.concatenate([slopes.real, slopes.imag], axis=1)
