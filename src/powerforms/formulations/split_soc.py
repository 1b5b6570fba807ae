"""A relaxation of all splits at once, with one binary a bus."""

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.lifted import Lifted, squared_range
from powerforms.formulations.on_off import between, replaced, switched
from powerforms.formulations.pairs import Products, branch_angle_limits
from powerforms.model.model import Model
from powerforms.network import graph


@attrs.frozen(slots=False, kw_only=True)
class SplitSOC(Lifted):
    """Each branch end and each shunt of a station has its own w, which is that of the bus unless the bus is split.

    The bus's power balance is the sum of both busbars'. The cone of a branch knows no angle of a bus, and so holds
    whichever busbar the branch is at. Parallel circuits have a product each, since a split may part them.
    """

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        network, stations = model.network, model.declared.splittable.stations
        buses, branches = network.buses, network.branches
        model.w = model.variable("w", len(buses), buses.vm_min**2, buses.vm_max**2)
        low, high, at = buses.vm_min.copy(), buses.vm_max.copy(), [station.at for station in stations]
        low[at], high[at] = [each.vm_min for each in stations], [each.vm_max for each in stations]
        model.is_station = np.isin(np.arange(len(buses)), at)
        model.is_split = selection(np.array(at), len(buses)).T @ model.declared.splittable.is_split
        model.network = attrs.evolve(network, buses=attrs.evolve(buses, vm_min=low, vm_max=high))

        def at_end(name: str, bus: Array) -> cp.Expression:
            limits, own = squared_range(model, bus), _at_a_busbar(model, f"{name} at a busbar", bus)
            return switched(model, f"on/off {name}", own, z, model.switchable, limits, limits)

        angle_min, angle_max = branch_angle_limits(model.network)  # at the lowest voltage of either busbar
        model.branch_products = Products(
            status=z,
            w_from=at_end("w_from", branches.from_bus),
            w_to=at_end("w_to", branches.to_bus),
            real=model.variable("wr", len(branches)),
            imag=model.variable("wi", len(branches)),
            from_bus=branches.from_bus,
            to_bus=branches.to_bus,
            angle_min=angle_min,
            angle_max=angle_max,
        )
        model.shares = [model.branch_products]
        self._move_shunts(model, z)

    def _move_shunts(self, model: Model, z: cp.Expression) -> None:
        """Take a station's shunts, and the lines that hang on it while open, out of the network.

        A shunt draws conj(y) w at its own w. Such a line draws conj(y) u, with 0 ≤ u ≤ (1 - z) w_max.
        """
        network, stations = model.network, model.declared.splittable.stations
        buses, ends = network.buses, np.array([network.branches.from_bus, network.branches.to_bus])
        shunts = [(each.at, feeder.shunt) for each in stations for feeder in each.feeders if feeder.shunt]
        bus, y = np.array([at for at, _ in shunts], int), np.array([y for _, y in shunts], complex)
        parts = [(bus, y, _at_a_busbar(model, "w of a shunt", bus))] if shunts else []
        rest = buses.shunt - selection(bus, len(buses)).T @ y
        side, rows = np.nonzero((network.idle != 0) & model.is_station[ends])
        if len(rows):
            hanging = model.variable("w of an open line", len(rows), 0)
            model.add("busbars", hanging <= cp.multiply(buses.vm_max[ends[side, rows]] ** 2, 1 - z[rows]))
            parts.append((ends[side, rows], network.idle[side, rows], hanging))
        for at, admittance, w in parts:
            model.p_extra = model.p_extra - selection(at, len(buses)).T @ cp.multiply(admittance.real, w)
            model.q_extra = model.q_extra + selection(at, len(buses)).T @ cp.multiply(admittance.imag, w)
        gone = {*network.branches.id[rows]}
        idle = {label: y for label, y in network.given.idle.items() if label not in gone}
        model.network = attrs.evolve(
            network, buses=attrs.evolve(buses, shunt=rest), given=attrs.evolve(network.given, idle=idle)
        )

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        super().constraint_voltage(model, z)
        self.constraint_parallel_circuits(model, z)

    def constraint_parallel_circuits(self, model: Model, z: cp.Expression) -> None:
        """|W_k - W_l| ≤ 2 vm_i vm_j (s_i + s_j + 2 - z_k - z_l), in each part: closed and unsplit, they share W."""
        buses, branches, own = model.network.buses, model.network.branches, model.branch_products
        first = graph.first_parallel(len(buses), branches.from_bus, branches.to_bus)
        if not len(later := np.flatnonzero(first != np.arange(len(branches)))):
            return
        first, i, j = first[later], branches.from_bus[later], branches.to_bus[later]
        most, apart = 2 * buses.vm_max[i] * buses.vm_max[j], model.is_split[i] + model.is_split[j]
        apart, direction = apart + 2 - z[first] - z[later], np.where(branches.from_bus[first] == i, 1, -1)
        for gap in (own.real[later] - own.real[first], own.imag[later] - cp.multiply(direction, own.imag[first])):
            model.add("parallel circuits", *between(gap, (-most, most), apart))


def _at_a_busbar(model: Model, name: str, bus: Array) -> cp.Expression:
    """A w within the station's limits, with |w - w_bus| ≤ (w_max - w_min) s."""
    if not len(at := np.flatnonzero(model.is_station[bus])):
        return model.w[bus]
    low, high = squared_range(model, bus[at])
    own = model.variable(name, len(at), low, high)
    model.add("busbars", *between(own - model.w[bus[at]], (low - high, high - low), model.is_split[bus[at]]))
    return replaced(model.w[bus], at, own)
