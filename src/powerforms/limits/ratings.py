"""The ratings of the branches after an outage."""

from collections.abc import Sequence

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.limits.base import BuiltInLimit
from powerforms.limits.rows import LOADING_MARGIN, OTHER_SIDE, RATING, SIDEWAYS, Rows
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.flows import Batch, OutageFlows, OutageState
from powerforms.powerflow.rules import EmergencyLimits
from powerforms.powerflow.sensitivities import Partials
from powerforms.powerflow.tap_sensitivities import loading_by_move


class BranchRatings(BuiltInLimit):
    """The apparent power, or the current, at either end of each branch must stay within its rating."""

    name, unit = RATING, "MVA"

    def rows(self, network: Network, emergency: EmergencyLimits) -> "RatingRows":
        """Return the rows of the emergency ratings."""
        return RatingRows(network, emergency.ratings)


class RatingRows(Rows):
    """A row for each branch. Its value is the loading of its worse end, as a share of the rating there."""

    unit, mva_per_unit = BranchRatings.unit, 1.0
    element = "branch"
    has_short_term = True

    def __init__(self, network: Network, ratings: Array) -> None:
        self.ids = network.branches.id
        self.allowed = np.ones(len(network.branches))
        self.margin = np.full(len(network.branches), LOADING_MARGIN)
        self.scale = network.base_mva * ratings.min(axis=0)
        self._has_circuits = bool(network.given.circuits)

    def values(self, flows: OutageFlows, batch: Batch) -> Array:
        """Return the loadings, which the power flow has worked out already."""
        return batch.loading

    def differentiate(
        self, flows: OutageFlows, state: OutageState, rows: Array, kinds: Array, partials: Partials, columns: Array
    ) -> None:
        """Add the partial derivatives of the loadings of the branches that the outage leaves."""
        opened = state.outage.opened
        for branch, kind, column in zip(rows.tolist(), kinds.tolist(), columns.tolist(), strict=True):
            if branch not in opened:
                _differentiate_loading(flows, state, branch, kind, partials, column)

    def magnitudes(self, flows: OutageFlows, state: OutageState, rows: Array) -> Array:
        """Return the loadings at both ends."""
        return np.sort(np.reshape([_ends(flows, state, branch)[0] for branch in rows.tolist()], (-1, 2)))

    def part_left(self, outages: Sequence[Outage], numbers: Array, rows: Array) -> Array:
        """Return less than 1 for a branch that loses a circuit, and with it a part of its rating."""
        left = np.ones(len(rows))
        if self._has_circuits:
            for at, (number, branch) in enumerate(zip(numbers.tolist(), rows.tolist(), strict=True)):
                outage = outages[number]
                if branch in outage.branches:
                    left[at] = 1 - outage.shares[outage.branches.index(branch)]
        return left

    def described(self, flows: OutageFlows, batch: Batch, values: Array, rows: Array, columns: Array) -> Array:
        """Describe the worse end, and the circuits that are left. A current is in MVA at nominal voltage."""
        branches, two_port = flows.network.branches, flows.intact.grid.two_port[:, :, rows]
        ends, ratings = np.array([branches.from_bus[rows], branches.to_bus[rows]]), flows.limits.ratings[:, rows]
        after, before = (
            abs((two_port * voltage).sum(axis=1)) * np.where(branches.limits_current[rows], 1, abs(voltage))
            for voltage in (batch.voltage[ends, columns], flows.operation.voltage[ends])
        )
        worse = (after / np.maximum(ratings, 1e-12)).argmax(axis=0), np.arange(len(rows))
        left, base = self.part_left(batch.outages, columns, rows), flows.network.base_mva
        return np.array([base * left * after[worse], base * left * ratings[worse], base * before[worse]])

    def is_out_of_reach(self, flows: OutageFlows, batch: Batch, allowed: Array) -> Array:
        """Return the branches that are open or have no rating."""
        return batch.loading[:, 0] == 0


def _ends(flows: OutageFlows, state: OutageState, branch: int) -> tuple[Array, Array, Array]:
    """Return, for both ends, the loading, the current due to each end's voltage, and the voltage magnitude."""
    branches, grid = flows.network.branches, flows.intact.grid
    voltage = state.voltage[[branches.from_bus[branch], branches.to_bus[branch]]]
    terms, vm = grid.two_port[:, :, branch] * voltage, abs(voltage)
    rated = abs(terms.sum(axis=1)) * (1 if branches.limits_current[branch] else vm)
    return rated / np.maximum(flows.limits.ratings[:, branch], 1e-12), terms, vm


def _differentiate_loading(
    flows: OutageFlows, state: OutageState, branch: int, kind: int, partials: Partials, column: int
) -> None:
    branches, setting = flows.network.branches, flows.operation.setting
    loading, terms, vm = _ends(flows, state, branch)
    worse = int(loading.argmax())
    end = 1 - worse if kind == OTHER_SIDE else worse
    if loading[end] == 0:
        return
    buses = [branches.from_bus[branch], branches.to_bus[branch]]
    by_angle, by_magnitude = partials.by_angle[:, column], partials.by_magnitude[:, column]
    shares = loading[end] * terms[end] / terms[end].sum()
    if kind == SIDEWAYS:
        np.add.at(by_angle, buses, loading[end] * (np.arange(2) == end) - shares.real)
        np.add.at(by_magnitude, buses, -shares.imag / vm)
    else:
        np.add.at(by_angle, buses, -shares.imag)
        np.add.at(by_magnitude, buses, shares.real / vm)
        if not branches.limits_current[branch]:
            by_magnitude[buses[end]] += loading[end] / vm[end]
        partials.by_status[branch, column] = loading[end] * flows.operation.closed[branch]
    if setting and branch in setting.rows:
        by_move = loading_by_move(flows, state, branch, end, loading[end], terms[end].sum())
        partials.by_move[:, column] = by_move.imag if kind == SIDEWAYS else by_move.real
