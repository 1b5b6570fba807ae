"""The baseline of the level "no-worse": the AC-OPF solution of the grid as given."""

import attrs
import numpy as np

from powerforms.basics.arrays import reduce_by
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.model import Model
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.nonlinear import compile_nonlinear
from powerforms.solvers.local import Local


def cheapest_point(network: Network, clock: Clock) -> Point | None:
    """The same model, solved in the same way, as by `OPF(network).solve()`."""
    closed = network.closed_as_given
    branches, buses = network.branches, network.buses
    idle = reduce_by(np.add, np.r_[branches.from_bus, branches.to_bus], (~closed * network.idle).ravel(), len(buses), 0)
    as_given = attrs.evolve(
        network, buses=attrs.evolve(buses, shunt=buses.shunt + idle), branches=branches.rows(closed)
    )
    model, formulation = Model(as_given), ACPolar()
    formulation.add_power_flow(model)
    model.minimize(formulation.cost(model))
    nonlinear = compile_nonlinear(model)
    result = Local(nonlinear).solve(clock)
    if result.x is None:
        return None
    model.assign(nonlinear.columns, result.x)
    through = np.zeros(len(closed), complex)
    through[closed] = model.p_from.value + 1j * model.q_from.value
    point = Point(
        vm=model.vm.value,
        va=model.va.value,
        generation=model.pg.value + 1j * model.qg.value,
        closed=closed,
        through=through,
    )
    return None if point.violations(network) else point
