"""The AC power flow after one contingency and its corrective actions, and how far it is from the level's limits."""

import copy
import functools

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.limits.layout import LimitLayout
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.powerflow.flows import OutageFlows, OutageState
from powerforms.security.corrective.moves import LinearLimits
from powerforms.security.corrective.options import Remedy
from powerforms.security.criterion import TOLERANCE, Criterion

_NEAR = 0.1  # A limit that is further away than this share of a rating gets no row, unless it has been violated before.
# At most this many limits are linearised, those with the largest excess.
_ROWS = 60


class PostContingency:
    """One contingency at one operating point, on which remedies can be tried.

    If `is_paid`, a remedy is judged by its weighted violation, and otherwise by its worst excess. `active_limits`
    collects the limits that the contingency has violated with any remedy, and is updated in place.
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
        self.criterion = criterion
        self.flows = flows
        self.number = number
        self.levers = criterion.scope.levers
        self.outage = state.outage
        self.active_limits = active_limits
        self.is_paid = is_paid
        self.limits = criterion.limits(np.array([number]))[:, 0]
        self.control_range = self.levers.control_range(flows, state.outage)
        self.untouched = Remedied(self, self.levers.nothing, flows, state, np.arange(len(flows.network.buses)))

    @functools.cached_property
    def weights(self) -> Array:
        """The weight of a unit of each limit's excess in the violation, in per unit of power."""
        every = np.arange(len(self.limits))
        weights = self.criterion.mva(np.full(len(every), self.number), every) / self.flows.network.base_mva
        return np.where(np.isfinite(weights), weights.clip(min=1e-6), 1.0)

    def after(self, remedy: Remedy) -> "Remedied | None":
        """Return the state after a remedy, or None if the remedy islands the grid or leaves it without a power flow."""
        if not (remedy.actions or remedy.steps.any()):
            return self.untouched.with_settings(remedy.settings) if remedy.moves.any() else self.untouched
        network, operation, limits = self.flows.network, self.flows.operation, self.flows.limits
        closed = operation.closed.copy()
        parent = np.array([*self.untouched.parent, *dict(remedy.splits)])
        closed[list(remedy.switched)] ^= True
        operation = self.levers.apply(operation, remedy)
        if operation.setting and remedy.steps.any():
            network = operation.setting.on(network)
        network = self.levers.with_splits(network, remedy)[0]
        if remedy.actions and not self._stays_whole(network, closed, parent):
            return None
        operation = attrs.evolve(
            operation,
            closed=closed,
            voltage=operation.voltage[parent],
            extra=np.r_[operation.extra, np.zeros(len(remedy.splits))],
            setpoint=operation.held_at[parent],
        )
        limits = attrs.evolve(limits, vm_min=limits.vm_min[parent], vm_max=limits.vm_max[parent])
        flows = OutageFlows(network, operation, self.flows.response, limits)
        state = flows.partly(self.outage, 1.0)
        return None if state is None else Remedied(self, remedy, flows, state, parent)

    def _stays_whole(self, network: Network, closed: Array, parent: Array) -> bool:
        """Return whether a remedy creates no new island, and leaves each busbar of a split at least two branches."""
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
    """The state after a corrective action. Its limits are those of the criterion, and those of any new busbars."""

    contingency: PostContingency
    remedy: Remedy
    flows: OutageFlows
    state: OutageState
    parent: Array  # For each bus, the bus of the plan that it belongs to.

    @functools.cached_property
    def _layout_and_origin(self) -> tuple[LimitLayout, Array]:
        layout = self.contingency.criterion.layout
        if self.remedy.splits:
            return layout.with_busbars(self.flows.network, self.parent)
        return layout, np.arange(len(layout))

    @property
    def layout(self) -> LimitLayout:
        """The limits of this state."""
        return self._layout_and_origin[0]

    @property
    def limit(self) -> Array:
        """The position of each of this state's limits among those of the criterion."""
        return self._layout_and_origin[1]

    @functools.cached_property
    def excess(self) -> Array:
        """The excess of each limit. It is -∞ where there is no value, or where no redispatch can break the limit."""
        batch, allowed = self.flows.as_batch(self.state), self.contingency.limits[self.limit]
        excess = self.layout.excess(self.layout.values(self.flows, batch)[:, 0], allowed)
        excess[self.layout.is_out_of_reach(self.flows, batch, allowed) & (excess <= TOLERANCE)] = -np.inf
        self.contingency.active_limits.update(self.limit[excess > TOLERANCE].tolist())
        return excess

    @functools.cached_property
    def worst(self) -> float:
        """The largest excess of any limit, and at least -1."""
        return float(self.excess.max(initial=-1.0))

    @property
    def is_secure(self) -> bool:
        """Whether every limit holds within the tolerance."""
        return self.worst <= TOLERANCE

    @functools.cached_property
    def shortfall(self) -> float:
        """The largest excess, or the weighted sum of the violations if there are any and they are paid for."""
        if self.is_secure or not self.contingency.is_paid:
            return self.worst
        broken = self.excess > TOLERANCE
        return float(self.contingency.weights[self.limit[broken]] @ self.excess[broken])

    def with_settings(self, settings: Array) -> "Remedied | None":
        """Return the state with the same switching actions and other settings, or None if it has no power flow.

        Its `flows` start from this state, and are valid for this one contingency only.
        """
        remedy = self.remedy.with_settings(settings)
        if (remedy.steps != self.remedy.steps).any():
            return self.contingency.after(remedy)
        flows, before = copy.copy(self.flows), self.flows.operation
        without_steps = attrs.evolve(remedy, steps=0 * remedy.steps)  # The flows include the steps already.
        moved = self.contingency.levers.apply(self.contingency.flows.operation, without_steps)
        extra = np.r_[moved.extra, np.zeros(len(remedy.splits))]
        flows.operation = attrs.evolve(
            before, generation=moved.generation, extra=extra, voltage=self.state.voltage, setpoint=before.held_at
        )
        state = flows.partly(self.contingency.outage, 1.0)
        return None if state is None else attrs.evolve(self, remedy=remedy, flows=flows, state=state)

    def linearised(self) -> LinearLimits | None:
        """Return the linearised limits, or None if the Jacobian is singular or no limit is near.

        The result is cached until further limits have been violated.
        """
        known = self.__dict__.get("_linearised")
        if known is None or known[0] != len(self.contingency.active_limits):
            found = self._linear_limits()
            known = self.__dict__["_linearised"] = len(self.contingency.active_limits), found
        return known[1]

    def _linear_limits(self) -> LinearLimits | None:
        """Linearise the limits that are near, worst, or known to have been violated."""
        contingency, excess = self.contingency, self.excess
        near = excess > -_NEAR / self.layout.emphasis
        near |= (np.isin(self.limit, [*contingency.active_limits]) | (excess == excess.max())) & np.isfinite(excess)
        if not len(at := np.flatnonzero(near)):
            return None
        at = np.sort(at[np.argsort(-excess[at], kind="stable")[:_ROWS]])
        if (linear := self.layout.linearise(self.flows, self.state, at)) is None:
            return None
        limit = np.r_[np.arange(len(at)), linear.kinked]
        curvature = np.zeros(linear.gradient.shape)
        curvature[linear.curved] = linear.curvature
        return LinearLimits(
            np.r_[excess[at], excess[at[linear.kinked]] + linear.behind],
            self._in_controls_of_plan(np.vstack([linear.gradient, linear.other_side])),
            limit,
            contingency.weights[self.limit[at]] if contingency.is_paid else None,
            self._in_controls_of_plan(curvature[limit]),
            self.remedy.settings,
            contingency.control_range,
        )

    def _in_controls_of_plan(self, matrix: Array) -> Array:
        """Express sensitivities in the plan's controls, by merging the new busbars into their buses."""
        return self.flows.controls.without_busbars(matrix, self.parent) if self.remedy.splits else matrix
