"""Placement of capacitors and inductors."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import cvxpy as cp
import numpy as np
import pandas as pd

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.building.authorship import built_in
from powerforms.errors import InputError
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.problems.option_groups import SecurableProblem
from powerforms.problems.options import as_number
from powerforms.problems.own_options import SubclassMarker
from powerforms.results.solution import table


@attrs.frozen(slots=False, eq=False, kw_only=True)
class CAP(SecurableProblem):
    """Capacitor placement: the fewest devices that hold every voltage within a band.

    A capacitor injects, and an inductor draws, any reactive power up to the device's size. The band replaces the buses'
    own voltage limits, except where those fix the voltage. This is (AC-CAP) of Hijazi et al.

    Parameters
    ----------
    network, formulation, bounds
        As in `Problem`. The formulation must model reactive power.
    security, outages, emergency_factor, enforce_q_limits, slack, violation_cost
        The security level and its rules, as in `OPF`.
    corrective_actions, corrective_ramp, short_term_factor, levers, limits
        As in `OPF`.
    vm_min : float, default 0.99
        The lower end of the voltage band, in per unit.
    vm_max : float, default 1.01
        The upper end of the voltage band, in per unit.
    device_size : float, default 0.30
        The reactive power of one device, in per unit of the network's base power.

    Examples
    --------
    >>> import powerforms as pf
    >>> solution = pf.CAP("pglib_opf_case5_pjm", pf.LPAC(), vm_min=0.95, vm_max=1.05).solve()
    >>> len(solution.devices)
    0
    """

    vm_min: float = attrs.field(default=0.99, converter=as_number, validator=validators.positive)
    vm_max: float = attrs.field(default=1.01, converter=as_number, validator=validators.positive)
    device_size: float = attrs.field(default=0.30, converter=as_number, validator=validators.positive)

    if TYPE_CHECKING:
        _subclass_marker = SubclassMarker["CAP"]()

    @built_in("CAP")
    def define(self, model: Model) -> None:
        """Add the devices at each bus and the power flow, and minimise their number. See `Problem.define`."""
        buses = len(model.network.buses)
        most = self._most_devices(model.network)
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
        """Return the grid with the band as its voltage limits. See `Problem.posed_network`."""
        buses = self.network.buses
        banded = self._is_real() & (buses.vm_min < buses.vm_max)
        lower = np.where(banded, self.vm_min, buses.vm_min)
        upper = np.where(banded, self.vm_max, buses.vm_max)
        return attrs.evolve(self.network, buses=attrs.evolve(buses, vm_min=lower, vm_max=upper))

    def _is_real(self) -> Array:
        """Return a mask of the buses, which is False at internal nodes such as a transformer's star point."""
        return np.isin(np.arange(len(self.network.buses)), self.network.listing.position)

    def _most_devices(self, network: Network) -> Array:
        """Return an upper bound on the number of devices at each bus.

        It covers all the reactive power that could flow into the bus and into those that switches join to it.
        """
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
    """Return the result's table of the buses that get a device."""
    capacitors, inductors = (values[name].round().astype(int) for name in ("capacitors", "inductors"))
    at = np.flatnonzero(capacitors + inductors)
    power = network.base_mva * values["device q"][at]
    return table("devices", network.buses.id[at], [capacitors[at], inductors[at], power])
