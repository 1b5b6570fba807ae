"""A user's limit in the power flows after outages."""

import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError, some
from powerforms.limits.flows import Flows, flows_of_powers
from powerforms.limits.posed import PosedLimit
from powerforms.limits.rows import Rows
from powerforms.powerflow.flows import Batch, OutageFlows, OutageState
from powerforms.powerflow.sensitivities import Partials
from powerforms.powerflow.tap_sensitivities import powers_by_move


class OwnRows(Rows):
    """A row for each finite side of each member of the limit: first the lower sides, negated, and then the upper."""

    def __init__(self, posed: PosedLimit) -> None:
        self.posed = posed
        self.side, self.member = np.nonzero(np.isfinite(posed.after_outage))
        self.sign = 2.0 * self.side - 1
        self.unit, self.ids = posed.limit.unit, posed.ids[self.member]
        self.allowed = self.sign * posed.after_outage[self.side, self.member]
        self.margin = posed.margin[self.side, self.member]
        self.mva_per_unit = posed.mva_per_unit
        self.scale = self.sign * posed.base[self.member]
        branches, used = posed.network.branches, posed.branches_in(self.member)
        if len(switches := branches.id[used & branches.ideal]):
            raise InputError(
                f"the limit {posed.name!r} depends on the flow through a switch between buses, which the power flow "
                f"after an outage does not give: {some(switches)}. State it on the lines and transformers beside that"
            )
        self._branches = np.flatnonzero(used | (posed.terms is None))

    def sides(self, allowed: Array) -> Array:
        """Return [lower, upper] for each member, from what each row allows."""
        sides = np.tile([[-np.inf], [np.inf]], len(self.posed))
        sides[self.side, self.member] = self.sign * allowed
        return sides

    def lost_with(self, buses: tuple[int, ...]) -> Array:
        """Return the members that have no value without these buses. A nonlinear limit sees a voltage of zero there."""
        if self.posed.terms is None:
            return np.zeros(len(self.posed), bool)
        return self.posed.may_depend_on(w=np.isin(np.arange(len(self.posed.network.buses)), buses))

    def values(self, flows: OutageFlows, batch: Batch) -> Array:
        """Evaluate the limit in the outages that have a power flow."""
        values = np.full((len(self.posed), len(batch.outages)), np.nan)
        if len(self) and len(solved := np.flatnonzero(batch.solved)):
            voltage = np.where(np.isnan(batch.vm), 0, batch.voltage)[:, solved]
            left = np.ones((len(flows.network.branches), len(solved)))
            for column, outage in enumerate(batch.outages[at] for at in solved.tolist()):
                left[list(outage.branches), column] -= outage.shares
            values[:, solved] = self.posed.values(self._flows(flows, voltage, left))
            for column, outage in enumerate(batch.outages):
                if outage.buses:
                    values[self.lost_with(outage.buses), column] = np.nan
        return self.sign[:, None] * values[self.member]

    def differentiate(
        self, flows: OutageFlows, state: OutageState, rows: Array, kinds: Array, partials: Partials, columns: Array
    ) -> None:
        """Chain the limit's gradient in the flows with the derivatives of those.

        The power into end e of a branch is S_e = Σ_k T_ek, with T_ek = V_e conj(y_ek V_k). A quantity changes by the
        real part of c_e dS_e, where c_e is its derivative in P_e less j times that in Q_e.
        """
        network, grid, left = flows.network, flows.intact.grid, flows.part_left(state)
        voltage = np.nan_to_num(state.voltage)
        voltage[list(state.outage.buses)] = 0
        gradient = self.posed.gradient(self._flows(flows, voltage, left))

        def by(name: str, size: int) -> Array:
            """Return the derivatives in one quantity, with a column for each of the rows."""
            found = np.zeros((size, len(rows)))
            if name in gradient:
                found[: gradient[name].shape[1]] = gradient[name][self.member[rows]].toarray().T * self.sign[rows]
            return found

        branches, buses = len(network.branches), len(network.buses)
        weights = np.array([by(f"p_{end}", branches) - 1j * by(f"q_{end}", branches) for end in ("from", "to")])
        ends = np.array([network.branches.from_bus, network.branches.to_bus])
        across, vm = voltage[ends], abs(voltage)
        terms = left * across[:, None] * (grid.two_port * across).conj()
        weighted = weights[:, None] * terms[..., None]  # by end e, end k, branch and row
        as_near, as_far = weighted.sum(axis=1), weighted.sum(axis=0)
        to_buses = selection(ends.ravel(), buses).T
        partials.by_angle[:, columns] = to_buses @ (as_far - as_near).imag.reshape(-1, len(rows))
        by_log_vm = to_buses @ (as_near + as_far).real.reshape(-1, len(rows))
        partials.by_magnitude[:, columns] = by_log_vm / vm.clip(min=1e-12)[:, None] + 2 * vm[:, None] * by("w", buses)

        switched = left * across * ((grid.when_closed - grid.when_open) * across).sum(axis=1).conj()
        partials.by_status[:, columns] = (weights * switched[..., None]).real.sum(axis=0)
        if setting := flows.operation.setting:
            powers = powers_by_move(flows, state, left, np.zeros(buses))[1]  # zero for the shunts
            partials.by_move[:, columns] = (weights[:, setting.branch_of] * powers[..., None]).real.sum(axis=0)

    def _flows(self, flows: OutageFlows, voltage: Array, left: Array) -> Flows:
        """Return the flows of the branches that matter, in one power flow or with a column for each of several."""
        at, branches = self._branches, flows.network.branches
        across = voltage[[branches.from_bus[at], branches.to_bus[at]]]
        currents = np.einsum("ekb,kb...->eb...", flows.intact.grid.two_port[:, :, at], across)
        powers = np.zeros((2, *left.shape), complex)
        powers[:, at] = left[at] * across * currents.conj()
        return flows_of_powers(self.posed.network, powers, abs(voltage))
