"""A row for each outage: its worst loading and voltages, the limit most at fault, and the load that it cuts off."""

import functools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.limits.layout import LimitLayout
from powerforms.limits.posed import PosedLimit
from powerforms.limits.violations import violation_mva, violation_rows, weights_of
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.connection import Dependants, splits
from powerforms.powerflow.flows import Batch, OutageFlows
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.powerflow.units import Units
from powerforms.runtime.clock import Clock

AT_FAULT = ["element", "limit", "value", "allowed", "unit"]
COLUMNS = [
    "id",
    "status",
    "loading_percent",
    "loading_branch",
    "vm_min_pu",
    "vm_min_bus",
    "vm_max_pu",
    "vm_max_bus",
    "cut_off_mw",
    *AT_FAULT,
    "limits_broken",
    "violation_mva",
]


@attrs.frozen(eq=False, slots=False)
class Analysis:
    """The contingency analysis of one operating point. A limit counts as kept within `tolerance`."""

    network: Network
    operation: Operation
    response: Response
    limits: EmergencyLimits
    tolerance: float
    lists_violations: bool
    own_limits: Sequence[PosedLimit] = ()

    @functools.cached_property
    def layout(self) -> LimitLayout:
        """The limits that are checked."""
        return LimitLayout.of(self.network, self.limits, self.own_limits)

    def rows(self, outages: Sequence[Outage], first: int, clock: Clock) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
        """Return a row for each outage that time allows, numbered from `first`, and any violations that are listed.

        An outage that splits the grid has the power flow of the part that keeps its supply.
        """
        parts, violations = [], []
        for batch, split in self.batches(outages):
            batch = attrs.evolve(batch, at=first + batch.at)
            broken = violation_rows(self.layout, self._flows, batch, self.tolerance)
            parts.append(self._summary(batch, broken, split))
            if self.lists_violations:
                violations.append(broken)
            if clock.expired:
                break
        return pd.concat(parts), violations

    def batches(self, outages: Sequence[Outage]) -> Iterator[tuple[Batch, Array]]:
        """Solve the power flows, and return each batch with a mask of the outages that split the grid."""
        splitting = splits(self.network, self.operation.closed, outages)
        whole = [
            self._dependants.with_all_cut_off(outage) if split else outage
            for outage, split in zip(outages, splitting, strict=True)
        ]
        return ((batch, splitting[batch.at]) for batch in self._flows.batches(whole))

    def _summary(self, batch: Batch, broken: pd.DataFrame, split: Array) -> pd.DataFrame:
        network, solved, count = self.network, batch.solved, len(batch.at)
        worst, column = batch.loading.max(axis=0, initial=0), broken.index - batch.at[0]
        size = violation_mva(broken, weights_of(self.layout))
        limits_broken = np.bincount(column, minlength=count) * solved
        found = {
            "status": np.select([split, ~solved, limits_broken > 0], ["splits", "diverged", "violated"], "ok"),
            "loading_percent": np.where(worst > 0, 100 * worst, np.nan),
            "loading_branch": np.where(worst > 0, network.branches.id[batch.loading.argmax(axis=0)], None),
            "cut_off_mw": [network.base_mva * self._gross_load[list(outage.buses)].sum() for outage in batch.outages],
            "limits_broken": limits_broken,
            "violation_mva": np.where(solved, np.bincount(column, size, count), np.nan),
        }
        vm = batch.vm[self._listed]
        for side, sign in (("min", 1), ("max", -1)):
            at = np.where(np.isnan(vm), np.inf, sign * vm).argmin(axis=0)
            found[f"vm_{side}_pu"] = vm[at, np.arange(count)]
            found[f"vm_{side}_bus"] = np.where(solved, network.buses.id[self._listed[at]], None)
        order = np.argsort(-size, kind="stable")
        violating, row = np.unique(column[order], return_index=True)
        for name in AT_FAULT:
            found[name] = values = np.full(count, np.nan) if name in ("value", "allowed") else np.full(count, None)
            values[violating] = broken[name].to_numpy()[order[row]]
        return pd.DataFrame(found, batch.at)

    @functools.cached_property
    def _flows(self) -> OutageFlows:
        return OutageFlows(self.network, self.operation, self.response, self.limits)

    @functools.cached_property
    def _dependants(self) -> Dependants:
        return Dependants(self.network, self.operation.closed)

    @functools.cached_property
    def _listed(self) -> Array:
        """The buses that the source knows, without the inner nodes of its elements."""
        position = self.network.listing.position
        return np.unique(position[position >= 0])

    @functools.cached_property
    def _gross_load(self) -> Array:
        """By bus: the active power of its fixed and flexible loads, not lessened by what its units produce."""
        network, given, load = self.network, self.network.given, self.network.buses.load.real.copy()
        position = {label: row for row, label in enumerate(network.buses.id)}
        for bus, power in given.fixed_units.values():
            if bus in position:
                load[position[bus]] += max(power.real, 0)
        units = Units.of(network)
        drawn = -self.operation.generation.real.clip(max=0) * (~units.dc_end & ~units.named)
        return load.clip(min=0) + np.bincount(network.generators.bus, drawn * (network.generators.p_min < 0), len(load))
