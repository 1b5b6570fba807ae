"""The baseline of the levels "no-worse" and "best-effort": the optimum of the grid as given, without security."""

from collections.abc import Mapping

import attrs
import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.formulations.ac_polar import ACPolar
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.nonlinear import compile_nonlinear
from powerforms.solvers.local import Local


@attrs.frozen(eq=False)
class Baseline:
    """The operating points against which a security level measures a plan."""

    points: Mapping[str, Point]  # by the name of the state
    variables: Mapping[str, Array] = attrs.Factory(dict)  # of the problem's own AC model
    is_a_plan: bool = False  # to fall back on


class Uninterrupted(Clock):
    """A clock for the work without which Ctrl-C would leave no plan. A second Ctrl-C still ends it."""

    @property
    def left(self) -> float:
        """The time that remains, even after Ctrl-C."""
        return max(0.0, self.limit - self.elapsed)


def cheapest_point(network: Network, clock: Clock) -> Point | None:
    """Solve the AC-OPF of the grid as given, as `OPF(network).solve()` does. Return None if that fails."""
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
