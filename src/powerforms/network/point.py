"""An operating point, and the check of the AC equations and limits that no solver takes part in."""

from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.regulation import Setting
from powerforms.network.shapes import Connected

TOLERANCE = 1e-6  # per unit and radians


@attrs.frozen(eq=False)
class Injected:
    """The part of a point's `extra` that comes from the levers which a corrective action may move further."""

    effect: Any  # a sparse complex matrix, by bus and setting
    values: Array


@attrs.frozen(eq=False, kw_only=True)
class Point:
    """An AC operating point: the voltages, the dispatch and the topology, in per unit and radians."""

    vm: Array
    va: Array
    generation: Array  # complex, per generator
    closed: Array
    extra: Array | float = 0.0  # complex, per bus: what the problem injects besides the generators
    through: Array | float = 0.0  # complex, per branch: what a switch between buses carries from its from end
    setting: Setting | None = None  # of the taps and shunts, where those are not the network's own
    injected: Injected | None = None

    @property
    def voltage(self) -> Array:
        """The complex voltage of each bus."""
        return self.vm * np.exp(1j * self.va)

    def flows(self, network: Network) -> tuple[Array, Array]:
        """Return the complex power that enters each branch at its from end, and at its to end."""
        if self.setting:
            return attrs.evolve(self, setting=None).flows(self.setting.on(network))
        branches = network.branches
        near, far = self.voltage[branches.from_bus], self.voltage[branches.to_bus]
        through, idle = self.through * branches.ideal, network.idle.conj() * abs(np.array([near, far])) ** 2
        return (
            np.where(self.closed, near * (branches.y_ff * near + branches.y_ft * far).conj() + through, idle[0]),
            np.where(self.closed, far * (branches.y_tf * near + branches.y_tt * far).conj() - through, idle[1]),
        )

    def surplus(self, network: Network) -> Array:
        """Return the power mismatch of each bus: the complex power that it takes in and does not pass on."""
        if self.setting:
            return attrs.evolve(self, setting=None).surplus(self.setting.on(network))
        buses, branches = network.buses, network.branches
        places = np.r_[network.generators.bus, branches.from_bus, branches.to_bus]
        powers = np.concatenate([self.generation, *(-flow for flow in self.flows(network))])
        return (
            reduce_by(np.add, places, powers, len(buses), 0) + self.extra - buses.load - buses.shunt.conj() * self.vm**2
        )

    def violations(self, network: Network) -> dict[str, float]:
        """Return the worst violation of each kind of equation or limit, where it is above the tolerance or NaN."""
        if self.setting:
            return attrs.evolve(self, setting=None).violations(self.setting.on(network))
        buses, generators, branches = network.buses, network.generators, network.branches
        tail, head, closed = branches.from_bus, branches.to_bus, self.closed
        p, q = self.generation.real, self.generation.imag
        fixed = ~np.isnan(buses.va_fixed)

        # Behind a near-zero impedance, the last bit of a voltage is worth more than the tolerance.
        admittance = np.bincount(np.r_[tail, head], np.tile(abs(branches.y_ft), 2), len(buses))
        rounding = np.minimum(4 * np.finfo(float).eps * admittance, 10 * TOLERANCE)

        def outside(value: Array, lower: Array, upper: Array) -> Array:
            return np.maximum(lower - value, value - upper)

        excess = {
            "balance": abs(self.surplus(network)) - rounding,
            "voltage": outside(self.vm, buses.vm_min, buses.vm_max),
            "reference angle": abs(self.va - buses.va_fixed)[fixed],
            "active power": outside(p, generators.p_min, generators.p_max),
            "reactive power": outside(q, generators.q_min, generators.q_max),
            "coupling": outside(
                network.couplings.matrix @ np.r_[p, q], network.couplings.lower, network.couplings.upper
            ),
            "rating": np.concatenate(
                [
                    branches.rated(flow, self.vm[bus]) - rating
                    for flow, (bus, rating) in zip(self.flows(network), branches.ends(), strict=True)
                ]
            ),
            "angle": outside(self.va[tail] - self.va[head], branches.angle_min, branches.angle_max)[closed],
            "switch": abs(self.vm[tail] - self.vm[head])[closed & branches.ideal],
            "islands": np.array([not Connected(network).holds(closed)], float),
        }
        worst = {kind: float(values.max(initial=0)) for kind, values in excess.items()}
        return {kind: value for kind, value in worst.items() if not value <= TOLERANCE}


def angles_from_flows(network: Network, vm: Array, flow_from: Array, closed: Array) -> Array:
    """Recover the bus angles along a spanning forest from S_from = conj(y_ff) vm_i² + conj(y_ft) V_i conj(V_j)."""
    buses, branches = network.buses, network.branches.rows(closed)
    tail, head, middle = branches.from_bus, branches.to_bus, (branches.angle_min + branches.angle_max) / 2
    product = (flow_from[closed] - branches.y_ff.conj() * vm[tail] ** 2) * branches.y_ft
    across = np.where(branches.ideal, 0, middle + np.angle(product * np.exp(-1j * middle)))
    island, roots = graph.rooted_islands(tail, head, ~np.isnan(buses.va_fixed))
    return (
        graph.potentials(len(buses), tail, head, across, roots)
        + np.where(np.isnan(buses.va_fixed), buses.va_start, buses.va_fixed)[roots][island]
    )
