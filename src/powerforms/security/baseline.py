"""The baseline of the level "no-worse": the AC-OPF solution of the grid as given."""

import attrs

from powerforms.clock import Clock
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.model import Model
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.solvers.ipopt import Ipopt
from powerforms.solvers.nonlinear import compile_nonlinear


def cheapest_point(network: Network, clock: Clock) -> Point | None:
    """The same model, solved in the same way, as by `OPF(network).solve()`."""
    closed = network.closed_as_given
    model, formulation = Model(attrs.evolve(network, branches=network.branches.rows(closed))), ACPolar()
    formulation.add_power_flow(model)
    model.minimize(formulation.cost(model))
    nonlinear = compile_nonlinear(model)
    result = Ipopt(nonlinear).solve(seconds=clock.left)
    if result.x is None:
        return None
    model.assign(nonlinear.columns, result.x)
    point = Point(vm=model.vm.value, va=model.va.value, generation=model.pg.value + 1j * model.qg.value, closed=closed)
    return None if point.violations(network) else point
