"""Placement of capacitors and inductors."""

import functools
from collections.abc import Mapping

import attrs
import cvxpy as cp
import numpy as np
import pandas as pd

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.problems.option_groups import SecurableProblem
from powerforms.results.solution import table


@attrs.frozen(slots=False, eq=False, kw_only=True)
class CAP(SecurableProblem):
    """The fewest devices that hold every voltage between `vm_min` and `vm_max`. Hijazi et al., (AC-CAP).

    A capacitor injects, and an inductor draws, any reactive power up to `device_size`, in per unit. The band takes
    the place of the buses' own limits, except where those pin the voltage. The options on security are those of `OPF`.
    """

    vm_min: float = attrs.field(default=0.99, validator=validators.positive)
    vm_max: float = attrs.field(default=1.01, validator=validators.positive)
    device_size: float = attrs.field(default=0.30, validator=validators.positive)

    def define(self, model: Model) -> None:
        buses, most = len(model.network.buses), self._most_devices(model.network)
        capacitors = model.variable("capacitors", buses, 0, most, integer=True)
        inductors = model.variable("inductors", buses, 0, most, integer=True)
        q = model.variable("device q", buses)
        model.add("device capacity", q <= self.device_size * capacitors, q >= -self.device_size * inductors)
        self.formulation.add_power_flow(model, q_extra=q)
        model.minimize(cp.sum(capacitors + inductors))
        model.report("devices", functools.partial(_devices, model.network))

    def __attrs_post_init__(self) -> None:
        if not self.formulation.has_reactive_power:
            raise InputError(f"CAP places reactive power, and {type(self.formulation).__name__} has none")
        if self.vm_min > self.vm_max:
            raise InputError(f"vm_min {self.vm_min} is above vm_max {self.vm_max}")
        super().__attrs_post_init__()

    def posed_network(self) -> Network:
        buses = self.network.buses
        banded = self._is_real() & (buses.vm_min < buses.vm_max)
        lower, upper = np.where(banded, self.vm_min, buses.vm_min), np.where(banded, self.vm_max, buses.vm_max)
        return attrs.evolve(self.network, buses=attrs.evolve(buses, vm_min=lower, vm_max=upper))

    def _is_real(self) -> Array:
        """False at the inner nodes of elements."""
        return np.isin(np.arange(len(self.network.buses)), self.network.listing.position)

    def _most_devices(self, network: Network) -> Array:
        """Enough for all the reactive power that could meet at a bus, and at those that switches join to it."""
        buses, branches, generators = network.buses, network.branches, network.generators
        limits = np.nan_to_num([generators.q_min, generators.q_max], posinf=0, neginf=0)
        admittance = abs(buses.shunt) + np.bincount(
            np.r_[branches.from_bus, branches.to_bus],
            np.r_[abs(branches.y_ff) + abs(branches.y_ft), abs(branches.y_tt) + abs(branches.y_tf)],
            len(buses),
        )
        reach = abs(buses.load) + admittance * buses.vm_max.max() ** 2
        reach += np.bincount(generators.bus, abs(limits).max(axis=0), len(buses))
        group = graph.islands(len(buses), branches.from_bus[branches.ideal], branches.to_bus[branches.ideal])[1]
        return self._is_real() * np.ceil(np.bincount(group, reach)[group] / self.device_size)


def _devices(network: Network, values: Mapping[str, Array]) -> pd.DataFrame:
    capacitors, inductors = (values[name].round().astype(int) for name in ("capacitors", "inductors"))
    at = np.flatnonzero(capacitors + inductors)
    power = network.base_mva * values["device q"][at]
    return table("devices", network.buses.id[at], [capacitors[at], inductors[at], power])
