"""A relaxation of all splits at once, with one binary a bus."""

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.lifted import Lifted
from powerforms.formulations.on_off import between, replaced, switched
from powerforms.formulations.pairs import Products, branch_angle_limits
from powerforms.model.model import Model
from powerforms.network import graph


@attrs.frozen(slots=False, kw_only=True)
class SplitSOC(Lifted):
    """The SOC relaxation of all busbar splits at once.

    Each branch end and each shunt of a station has its own w, which equals that of the bus unless the bus is split. The
    bus's power balance is the sum of both busbars'. The cone of a branch involves no bus angle, and so holds at either
    busbar. Each parallel circuit has its own product, since a split may separate them.
    """

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add the squared voltage of each bus and of each branch end, and the voltage products of each branch."""
        network, branches = model.network, model.network.branches
        voltages = model.cache["busbar voltages"] = _BusbarVoltages(model, z)
        widest = attrs.evolve(network.buses, vm_min=voltages.vm_min, vm_max=voltages.vm_max)
        model.network = attrs.evolve(network, buses=widest)

        def at_end(name: str, bus: Array) -> cp.Expression:
            own, low, high = voltages.of_elements(f"{name} at a busbar", bus)
            return switched(model, f"on/off {name}", own, z, model.switchable, (low, high), (low, high))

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
        voltages = model.cache["busbar voltages"]
        buses, ends = network.buses, np.array([network.branches.from_bus, network.branches.to_bus])
        shunts = [(each.at, feeder.shunt) for each in stations for feeder in each.feeders if feeder.shunt]
        bus, y = np.array([at for at, _ in shunts], int), np.array([y for _, y in shunts], complex)
        parts = [(bus, y, voltages.of_elements("w of a shunt", bus)[0])] if shunts else []
        rest = buses.shunt - selection(bus, len(buses)).T @ y
        side, rows = np.nonzero((network.idle != 0) & voltages.is_station[ends])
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
        """Add the cone of each branch, and tie parallel circuits together."""
        super().constraint_voltage(model, z)
        self.constraint_parallel_circuits(model, z)

    def constraint_parallel_circuits(self, model: Model, z: cp.Expression) -> None:
        """Add |W_k - W_l| ≤ 2 vm_i vm_j (s_i + s_j + 2 - z_k - z_l), for the real and the imaginary part.

        So two parallel circuits share their product W while both are closed and neither bus is split.
        """
        buses, branches, own = model.network.buses, model.network.branches, model.branch_products
        first = graph.first_parallel(len(buses), branches.from_bus, branches.to_bus)
        if not len(later := np.flatnonzero(first != np.arange(len(branches)))):
            return
        first, i, j = first[later], branches.from_bus[later], branches.to_bus[later]
        is_split = model.cache["busbar voltages"].is_split
        most = 2 * buses.vm_max[i] * buses.vm_max[j]
        apart = is_split[i] + is_split[j] + 2 - z[first] - z[later]
        direction = np.where(branches.from_bus[first] == i, 1, -1)
        for gap in (own.real[later] - own.real[first], own.imag[later] - cp.multiply(direction, own.imag[first])):
            model.add("parallel circuits", *between(gap, (-most, most), apart))


class _BusbarVoltages:
    """The squared voltages of one state. `model.w` is that of each bus's first busbar.

    A busbar may have wider limits than its bus, since a voltage setpoint stays with its unit.
    """

    def __init__(self, model: Model, z: cp.Expression) -> None:
        buses, stations = model.network.buses, model.declared.splittable.stations
        at = np.array([station.at for station in stations])
        self._model = model
        self.vm_min, self.vm_max = buses.vm_min.copy(), buses.vm_max.copy()
        self.vm_min[at] = np.minimum(buses.vm_min[at], [station.vm_min for station in stations])
        self.vm_max[at] = np.maximum(buses.vm_max[at], [station.vm_max for station in stations])
        self.is_station = np.isin(np.arange(len(buses)), at)
        self.is_split = selection(at, len(buses)).T @ model.declared.is_split[z.id]
        model.w = model.variable("w", len(buses), self.vm_min**2, self.vm_max**2)
        below, above = buses.vm_min**2 - self.vm_min**2, self.vm_max**2 - buses.vm_max**2
        if len(wider := np.flatnonzero(below + above)):
            w, is_split = model.w[wider], self.is_split[wider]
            model.add(
                "busbars",
                w >= buses.vm_min[wider] ** 2 - cp.multiply(below[wider], is_split),
                w <= buses.vm_max[wider] ** 2 + cp.multiply(above[wider], is_split),
            )

    def of_elements(self, name: str, bus: Array) -> tuple[cp.Expression, Array, Array]:
        """Return a w for one element at each of these buses, and its limits: |w - w_bus| ≤ (w_max - w_min) s."""
        model, low, high = self._model, self.vm_min[bus] ** 2, self.vm_max[bus] ** 2
        if not len(at := np.flatnonzero(self.is_station[bus])):
            return model.w[bus], low, high
        own, width = model.variable(name, len(at), low[at], high[at]), high[at] - low[at]
        model.add("busbars", *between(own - model.w[bus[at]], (-width, width), self.is_split[bus[at]]))
        return replaced(model.w[bus], at, own), low, high
