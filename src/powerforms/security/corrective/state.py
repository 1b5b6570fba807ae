"""The AC power flow after one outage and a remedy, and how far it is from the level's limits."""

import copy
import functools

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.powerflow.flows import OutageFlows, OutageState
from powerforms.powerflow.sensitivities import OTHER_END, SIDEWAYS, WORSE_END, loading_at_both_ends, slopes
from powerforms.powerflow.units import Units
from powerforms.security.corrective.levers import Remedy
from powerforms.security.corrective.moves import ControlRange, LinearLimits
from powerforms.security.criterion import TOLERANCE, Criterion, quantities

_NEAR_RATING, _NEAR_VOLTAGE = 0.1, 0.01  # a limit that is further off gets no row, unless it has been broken
_ROWS = 60


class PostContingency:
    """One outage of one operating point. Where `is_paid`, the violation counts, and else the worst excess.

    `active_limits` are the limits that it has broken, with any remedy. It grows.
    """

    def __init__(
        self,
        criterion: Criterion,
        flows: OutageFlows,
        number: int,
        state: OutageState,
        active_limits: set[int],
        is_paid: bool,
    ) -> None:
        assert criterion.scope.levers is not None
        self.criterion, self.flows, self.number, self.levers = criterion, flows, number, criterion.scope.levers
        self.outage, self.active_limits, self.is_paid = state.outage, active_limits, is_paid
        self.limits = criterion.limits(np.array([number]))[:, 0]
        self.room = self._room()
        self.untouched = Remedied(self, self.levers.nothing, flows, state, np.arange(len(flows.network.buses)))

    @functools.cached_property
    def weights(self) -> Array:
        """Per limit: what a unit of excess counts for in the violation, per unit."""
        every = np.arange(len(self.limits))
        weights = self.criterion.mva(np.full(len(every), self.number), every) / self.flows.network.base_mva
        return np.where(np.isfinite(weights), weights.clip(min=1e-6), 1.0)

    def after(self, remedy: Remedy) -> "Remedied | None":
        """None if the remedy splits the grid, or leaves it without a power flow."""
        if not (remedy.actions or remedy.steps.any()):
            return self.untouched.with_settings(remedy.settings) if remedy.moves.any() else self.untouched
        network, operation, limits = self.flows.network, self.flows.operation, self.flows.limits
        closed, parent = operation.closed.copy(), np.array([*self.untouched.parent, *dict(remedy.splits)])
        closed[list(remedy.switched)] ^= True
        setting = operation.setting
        if setting and self.levers.taps and remedy.steps.any():
            setting = self.levers.taps.setting(setting.moves + remedy.steps)
            network = setting.on(network)
        network = self.levers.with_splits(network, remedy)[0]
        if remedy.actions and not self._stays_whole(network, closed, parent):
            return None
        operation = attrs.evolve(
            operation,
            closed=closed,
            voltage=operation.voltage[parent],
            generation=operation.generation + remedy.moves,
            extra=np.r_[operation.extra, np.zeros(len(remedy.splits))],
            setpoint=operation.held_at[parent],
            setting=setting,
        )
        limits = attrs.evolve(limits, vm_min=limits.vm_min[parent], vm_max=limits.vm_max[parent])
        flows = OutageFlows(network, operation, self.flows.response, limits)
        state = flows.partly(self.outage, 1.0)
        return None if state is None else Remedied(self, remedy, flows, state, parent)

    def _room(self) -> ControlRange:
        network, operation, taps = self.flows.network, self.flows.operation, self.levers.taps
        units, power = network.generators, operation.generation.real
        ramp, island = self.levers.ramp_after(self.outage) * operation.running, Units.of(network).island[units.bus]
        parts = [(ramp, power - units.p_min, units.p_max - power, island, np.arange(len(units)))]
        if taps and (setting := operation.setting):
            is_free = (setting.branch_of >= 0) & ~np.isin(setting.branch_of, self.outage.opened)
            control = 2 * len(units) + 4 * len(network.buses) + np.arange(len(taps))
            below, above = setting.moves - taps.lower, taps.upper - setting.moves
            parts.append((np.where(is_free, np.inf, 0), below, above, np.full(len(taps), -1), control))
        return ControlRange(*map(np.concatenate, zip(*parts, strict=True)))

    def _stays_whole(self, network: Network, closed: Array, parent: Array) -> bool:
        """All that the outage has left together stays so, and each busbar of a split keeps two branches."""
        parts = []
        for grid, status in ((self.flows.network, self.flows.operation.closed), (network, closed)):
            left = status.copy()
            left[self.outage.opened] = False
            ends = grid.branches.from_bus[left], grid.branches.to_bus[left]
            parts.append(graph.islands(len(grid.buses), *ends)[1])
        busbars = np.bincount(parent)[parent] > 1
        enough = (np.bincount(np.concatenate(ends), minlength=len(parent))[busbars] > 1).all()
        return bool(enough) and len({*zip(parts[0][parent], parts[1], strict=True)}) == parts[0].max() + 1


@attrs.frozen(eq=False, slots=False)
class Remedied:
    """Its quantities are those of the criterion, with the voltages of any new busbars after those of the buses."""

    aftermath: PostContingency
    remedy: Remedy
    flows: OutageFlows
    state: OutageState
    parent: Array  # per bus: the bus of the plan that it belongs to

    @functools.cached_property
    def limit(self) -> Array:
        """Per quantity: the criterion's limit on it."""
        branches, buses = len(self.flows.network.branches), len(self.aftermath.flows.network.buses)
        return np.r_[np.arange(branches), branches + self.parent, branches + buses + self.parent]

    @functools.cached_property
    def excess(self) -> Array:
        """-∞ where there is no value, and at a voltage that is held where the limits before an outage keep it."""
        (vm, loading), buses = self.flows.measured(self.state), self.flows.network.buses
        limits, is_held = self.aftermath.limits[self.limit], abs(vm - self.flows.operation.held_at) < 1e-12
        excess = np.fmax(quantities(vm, loading) - limits, -np.inf)
        is_safe = np.r_[
            loading == 0, np.tile(is_held, 2) & (limits[len(loading) :] >= np.r_[buses.vm_max, -buses.vm_min])
        ]
        excess[is_safe & (excess <= TOLERANCE)] = -np.inf
        self.aftermath.active_limits.update(self.limit[excess > TOLERANCE].tolist())
        return excess

    @functools.cached_property
    def worst(self) -> float:
        return float(self.excess.max(initial=-1.0))

    @property
    def is_secure(self) -> bool:
        return self.worst <= TOLERANCE

    @functools.cached_property
    def shortfall(self) -> float:
        """As in `LinearLimits`."""
        if self.is_secure or not self.aftermath.is_paid:
            return self.worst
        broken = self.excess > TOLERANCE
        return float(self.aftermath.weights[self.limit[broken]] @ self.excess[broken])

    def with_settings(self, settings: Array) -> "Remedied | None":
        """With the same actions. Its `flows` start from this state, and serve for this one outage only."""
        remedy = self.remedy.with_settings(settings)
        if (remedy.steps != self.remedy.steps).any():
            return self.aftermath.after(remedy)
        flows, before = copy.copy(self.flows), self.flows.operation
        generation = self.aftermath.flows.operation.generation + remedy.moves
        flows.operation = attrs.evolve(
            before, generation=generation, voltage=self.state.voltage, setpoint=before.held_at
        )
        state = flows.partly(self.aftermath.outage, 1.0)
        return None if state is None else attrs.evolve(self, remedy=remedy, flows=flows, state=state)

    def linearised(self) -> LinearLimits | None:
        """None if the Jacobian is singular. It is made anew once further limits have been broken."""
        known = self.__dict__.get("_linearised")
        if known is None or known[0] != len(self.aftermath.active_limits):
            found = self._linear_limits()
            known = self.__dict__["_linearised"] = len(self.aftermath.active_limits), found
        return known[1]

    def _linear_limits(self) -> LinearLimits | None:
        aftermath, excess, branches = self.aftermath, self.excess, len(self.flows.network.branches)
        near = excess > -np.where(np.arange(len(excess)) < branches, _NEAR_RATING, _NEAR_VOLTAGE)
        near |= (np.isin(self.limit, [*aftermath.active_limits]) | (excess == excess.max())) & np.isfinite(excess)
        if not len(at := np.flatnonzero(near)):
            return None
        at = np.sort(at[np.argsort(-excess[at], kind="stable")[:_ROWS]])
        rated = at[at < branches]
        kinds = np.repeat([WORSE_END, OTHER_END, SIDEWAYS], [len(at), len(rated), len(rated)])
        if (matrix := slopes(self.flows, self.state, np.r_[at, rated, rated], kinds)) is None:
            return None
        matrix, limit = self._in_controls_of_plan(matrix), np.r_[np.arange(len(at)), np.arange(len(rated))]
        ends = np.sort(np.reshape([loading_at_both_ends(self.flows, self.state, each) for each in rated], (-1, 2)))
        bends = np.zeros((len(at), matrix.shape[1]))
        bends[: len(rated)] = matrix[len(limit) :] / np.sqrt(ends[:, 1:].clip(min=1e-3))
        return LinearLimits(
            np.r_[excess[at], excess[rated] + ends[:, 0] - ends[:, 1]],
            matrix[: len(limit)],
            limit,
            aftermath.weights[self.limit[at]] if aftermath.is_paid else None,
            bends[limit],
            self.remedy.settings,
            aftermath.room,
        )

    def _in_controls_of_plan(self, matrix: Array) -> Array:
        """A new busbar has the voltage of its bus, and none of the problem's own injections."""
        if not self.remedy.splits:
            return matrix
        first, size, buses = 2 * len(self.remedy.moves), len(self.parent), len(self.aftermath.flows.network.buses)
        by_bus = matrix[:, first : first + 4 * size].reshape(len(matrix), 4, size).copy()
        for busbar in range(buses, size):
            by_bus[:, 2:, self.parent[busbar]] += by_bus[:, 2:, busbar]
        return np.hstack(
            [matrix[:, :first], by_bus[:, :, :buses].reshape(len(matrix), -1), matrix[:, first + 4 * size :]]
        )
