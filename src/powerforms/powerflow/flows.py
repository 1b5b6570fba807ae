"""The AC power flows after outages."""

import functools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.admittances import Admittances
from powerforms.powerflow.changes import Changes, fixed_units_of, is_small
from powerforms.powerflow.controls import ControlLayout
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.power_flow import Flow, PowerFlow
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.powerflow.selection import leaves_no_slack
from powerforms.powerflow.sweep import Sweep

_BATCH = 120_000  # buses times outages at a time; more would leave the processor's cache


@attrs.frozen(eq=False)
class OutageState:
    """The power flow after an outage, or after a `part` of it."""

    outage: Outage
    part: float
    voltage: Array  # complex, per bus; it means nothing at those that are lost
    side: Array  # per bus: 1 at the upper reactive limit, -1 at the lower, and else 0
    shift: Array  # per bus: with a shared slack, its units move by this times their share, as far as their limits


@attrs.frozen(eq=False)
class Batch:
    """Some outages, with a column for each. Where one has no power flow, its voltages and loadings are NaN."""

    at: Array  # their positions in the list that was asked for
    outages: Sequence[Outage]
    vm: Array  # NaN also at the buses that are lost
    loading: Array  # the share of the rating at the worse end; 0 for a branch that is lost, dead or without one
    solved: Array
    voltage: Array
    side: Array
    shift: Array

    def state(self, column: int) -> OutageState:
        """Return a copy of the power flow of one outage."""
        parts = (values[:, column].copy() for values in (self.voltage, self.side, self.shift))
        return OutageState(self.outages[column], 1.0, *parts)


class OutageFlows:
    """The power flows of one operating point after outages that split nothing.

    A `tolerance`, in per unit of power, gives rougher flows sooner.
    """

    def __init__(
        self,
        network: Network,
        operation: Operation,
        response: Response,
        limits: EmergencyLimits,
        tolerance: float | None = None,
    ) -> None:
        self.network, self.operation, self.response, self.limits = network, operation, response, limits
        self.intact = operation.equations(network, response)
        self._tolerance = max(tolerance or 0, self.intact.grid.tolerance)
        branches, buses = network.branches, len(network.buses)
        two_port = self.intact.grid.two_port
        self._rated = at = np.flatnonzero(np.isfinite(limits.ratings).any(axis=0) & two_port.any(axis=(0, 1)))
        ends = np.array([branches.from_bus[at], branches.to_bus[at]])
        weights = two_port[:, :, at] / np.maximum(limits.ratings[:, None, at], 1e-12)
        layout = np.tile(ends.T.ravel(), 2), np.arange(0, 4 * len(at) + 1, 2)
        self._currents = sp.csr_array((weights.transpose(0, 2, 1).ravel(), *layout), (2 * len(at), buses))
        # The bus whose voltage turns a current into what the rating limits; one past the end stands for 1 pu.
        self._turning = np.where(branches.limits_current[at], buses, ends).ravel()

    @functools.cached_property
    def controls(self) -> ControlLayout:
        """The columns of the sensitivities of these flows."""
        setting, injected = self.operation.setting, self.operation.injected
        taps, levers = len(setting.moves) if setting else 0, len(injected.values) if injected else 0
        return ControlLayout.of(self.network, taps, levers)

    def batches(self, outages: Sequence[Outage]) -> Iterator[Batch]:
        """Solve the outages in batches, in the order of the list."""
        size = min(max(16, _BATCH // len(self.network.buses)), 200)
        for first in range(0, len(outages), size):
            yield self._batch(outages[first : first + size], first)

    def partly(self, outage: Outage, part: float) -> OutageState | None:
        """Solve a part of an outage by Newton's method. Return None if it has no power flow.

        A unit that is partly lost keeps the rest of its output, and no longer responds.
        """
        equations = self.equations(outage, part)
        grid = equations.grid
        stranded = equations.unfed[grid.node] & ~self.intact.unfed[self.intact.grid.node]
        stranded[list(outage.buses)] = False
        if self.network.buses.load[stranded].any() or leaves_no_slack(self.network, outage, self.operation.running):
            return None
        flow = equations.solve(self.operation.voltage[grid.bus])
        if flow is None or not equations.is_regulated(flow):
            return None
        return OutageState(outage, part, *_by_bus(equations, flow))

    def measured(self, state: OutageState) -> tuple[Array, Array]:
        """Return the voltage of each bus and the loading of each branch, as in a batch."""
        vm, loading = self._measured([state.outage], state.voltage[:, None])
        return vm[:, 0], loading[:, 0]

    def as_batch(self, state: OutageState) -> Batch:
        """Return a batch that holds this one state."""
        columns = *self.measured(state), np.array(True), state.voltage, state.side, state.shift
        return Batch(np.arange(1), [state.outage], *(values[..., None] for values in columns))

    def intact_batch(self) -> Batch:
        """Return a batch that holds the state without any outage."""
        none = np.zeros(len(self.network.buses))
        return self.as_batch(OutageState(Outage(""), 1.0, self.operation.voltage, none, none))

    def part_left(self, state: OutageState) -> Array:
        """Return the share of each branch that the state's outage has not taken out."""
        left = np.ones(len(self.network.branches))
        left[list(state.outage.branches)] -= state.part * np.array(state.outage.shares)
        return left

    def before(self) -> tuple[Array, Array]:
        """Return the voltage of each bus and the loading of each branch without any outage."""
        vm, loading = self._measured([Outage("")], self.operation.voltage[:, None])
        return vm[:, 0], loading[:, 0]

    def equations(self, outage: Outage, part: float = 1.0) -> PowerFlow:
        """Set up the power flow equations after a part of an outage."""
        network, operation, grid = self.network, self.operation, self.intact.grid
        branches, buses, units = np.array(outage.branches, int), list(outage.buses), list(outage.generators)
        lost = part * np.array(outage.shares)
        two_ports = grid.two_port[:, :, branches] * lost
        if (lost == 1).any():
            closed = operation.closed.copy()
            closed[branches[lost == 1]] = False
            grid = Admittances(network, closed)
            two_ports = np.where(lost == 1, grid.when_open[:, :, branches], two_ports)
        generation, running = operation.generation.copy(), operation.running.copy()
        generation[units] *= 1 - part
        running[units] = False
        others, shunts = operation.extra - network.buses.load, np.zeros(len(network.buses), complex)
        for bus, power in fixed_units_of(network, outage):
            others[bus] -= part * power
        others[buses] *= 1 - part
        shunts[buses] = part * network.buses.shunt[buses]
        return PowerFlow(
            network,
            grid.less(branches, two_ports, shunts),
            self.response,
            generation=generation,
            others=others,
            running=running,
            setpoint=operation.held_at,
            may_share=operation.may_share,
        )

    def _batch(self, outages: Sequence[Outage], first: int) -> Batch:
        shape = len(self.network.buses), len(outages)
        voltage, side, shift = np.full(shape, np.nan, complex), np.zeros(shape, np.int8), np.zeros(shape)
        small = [column for column, outage in enumerate(outages) if is_small(self.network, self.intact, outage)]
        if small and self._sweep:
            changes = Changes.of(self.network, self.intact, self._sweep.voltage, [outages[column] for column in small])
            found = _by_bus(self.intact, self._sweep.flows(changes, self._tolerance))
            if len(small) == len(outages):
                voltage, side, shift = found
            else:
                voltage[:, small], side[:, small], shift[:, small] = found
        for column in np.flatnonzero(np.isnan(voltage[0])).tolist():
            if state := self.partly(outages[column], 1.0):
                voltage[:, column], side[:, column], shift[:, column] = state.voltage, state.side, state.shift
        solved = ~np.isnan(voltage[0])
        vm, loading = self._measured(outages, voltage)
        loading[:, ~solved] = np.nan
        return Batch(first + np.arange(len(outages)), outages, vm, loading, solved, voltage, side, shift)

    def _measured(self, outages: Sequence[Outage], voltage: Array) -> tuple[Array, Array]:
        """Return voltages and loadings. The circuits left of a branch share its rating as they do its current."""
        vm = np.vstack([abs(voltage), np.ones(len(outages))])
        ends = (abs(self._currents @ voltage) * vm[self._turning]).reshape(2, len(self._rated), len(outages))
        loading = np.zeros((len(self.network.branches), len(outages)))
        loading[self._rated] = np.maximum(*ends)
        for column, outage in enumerate(outages):
            for branch in outage.opened:
                loading[branch, column] = 0
            for bus in outage.buses:
                vm[bus, column] = np.nan
        return vm[:-1], loading

    @functools.cached_property
    def _sweep(self) -> Sweep | None:
        return (
            Sweep.of(self.intact, self.operation.voltage[self.intact.grid.bus]) if len(self.network.branches) else None
        )


def _by_bus(equations: PowerFlow, flow: Flow) -> tuple[Array, Array, Array]:
    """Convert the voltages, sides and shifts of one or several flows from nodes to buses."""
    grid = equations.grid
    by_island = np.zeros((grid.island.max() + 1, *flow.shifts.shape[1:]))
    by_island[grid.island[[part.reference for part in equations.sharing]]] = flow.shifts
    return flow.voltage[grid.node], flow.side[grid.node], by_island[grid.island[grid.node]]
