"""How a grid is run before an outage: by a plan, or at its source's own setpoints."""

import contextlib

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError
from powerforms.network.data import Network
from powerforms.network.given import among, looked_up
from powerforms.network.point import TOLERANCE, Injected, Point
from powerforms.network.regulation import Setting
from powerforms.powerflow.admittances import Admittances
from powerforms.powerflow.power_flow import PowerFlow
from powerforms.powerflow.rules import Response
from powerforms.powerflow.units import Units


@attrs.frozen(eq=False)
class Operation:
    """A solved power flow: all that the flows after outages depend on."""

    closed: Array
    voltage: Array  # complex, per bus
    generation: Array  # complex, per generator
    extra: Array  # complex, per bus: what is injected besides the generators
    running: Array  # per generator; one that is not holds no voltage, and takes no share
    # The voltage that each bus would hold, where some are away from it at a reactive limit.
    setpoint: Array | None = None
    setting: Setting | None = None  # of a model's taps and shunts, which the network of its flows must have
    may_share: Array | None = None  # per generator, if not all that run can take part in a shared slack
    injected: Injected | None = None  # the levers that are controls of this power flow

    @classmethod
    def of(cls, network: Network, point: Point, running: Array | None = None) -> "Operation":
        """Return the operation at a point.

        By default a unit runs unless the source has it off and the point takes no active power from it.
        """
        if running is None:
            running = Units.of(network).running | (abs(point.generation.real) > TOLERANCE)
        extra = np.zeros(len(network.buses), complex) + point.extra
        return cls(
            point.closed,
            point.voltage,
            point.generation,
            extra,
            running,
            setting=point.setting,
            injected=point.injected,
        )

    @property
    def held_at(self) -> Array:
        """The voltage that each bus holds while it can."""
        return abs(self.voltage) if self.setpoint is None else self.setpoint

    def equations(self, network: Network, response: Response) -> PowerFlow:
        """Set up the power flow equations at these setpoints."""
        return PowerFlow(
            network,
            Admittances(network, self.closed),
            response,
            generation=self.generation,
            others=self.extra - network.buses.load,
            running=self.running,
            setpoint=self.held_at,
            may_share=self.may_share,
        )

    def balanced(self, network: Network, response: Response) -> "Operation | None":
        """Solve the power flow from these setpoints. Return None if there is none.

        The slack and the regulating units get their outputs as solved.
        """
        equations = self.equations(network, response)
        grid, at, generation = equations.grid, equations.at, equations.generation.astype(complex)
        flow = equations.solve(self.voltage[grid.bus])
        if flow is None:
            return None
        lacking = grid.power(flow.voltage) - equations.injection
        for number, part in enumerate(equations.sharing):
            generation[part.units] += part.moves(flow.shifts[[number]])[:, 0]
        slacks, holders = equations.slacks & equations.balancing[at], np.flatnonzero(equations.regulating)
        generation[slacks] += lacking.real[at[slacks]] / np.bincount(at[slacks])[at[slacks]]
        limits = equations.unit_q_min[holders], equations.unit_q_max[holders]
        generation[holders] += 1j * _divided(lacking.imag, *limits, at[holders])
        voltage = flow.voltage[grid.node]
        return attrs.evolve(self, voltage=voltage, generation=generation, setpoint=self.held_at)


def regulating(network: Network, running: Array | None = None) -> Array:
    """Mark the generators that help to hold their bus's voltage. A single slack holds its own besides.

    Here and below, all units run by default, except those that the source has off and that need not produce.
    """
    units = Units.of(network)
    return units.regulating & (units.running if running is None else running)


def single_slack(network: Network, running: Array | None = None) -> Array:
    """Return the positions of the generators that keep their angle, and take up an imbalance that is not shared."""
    units = Units.of(network)
    return np.flatnonzero(units.slacks(units.running if running is None else running))


def at_setpoints(network: Network, response: Response | None = None) -> Operation:
    """Solve the power flow that the source describes, by default with the source's own options."""
    buses, generators, given, units = network.buses, network.generators, network.given, Units.of(network)
    response, closed, running = response or Response.of(network, None, None), network.closed_as_given, ~units.off
    without_setpoint = units.named & ~among(given.dispatch, generators.id)
    if not given.slack_weights and np.isfinite(generators.p_max[without_setpoint]).any():
        response = attrs.evolve(response, slack="single")  # or the others would take a share of all that it supplies
    earlier = looked_up(given.voltage, buses.id, np.exp(1j * buses.va_start))
    generation = looked_up(given.dispatch, generators.id, 0j) * running
    may_share = ~among(given.unloaded, generators.id)
    draft = Operation(closed, earlier, generation, np.zeros(len(buses), complex), running, may_share=may_share)
    equations = draft.equations(network, response)
    grid, at = equations.grid, equations.at
    vm, va = abs(earlier), np.where(among(given.voltage, buses.id), np.angle(earlier), buses.va_start)
    vm, va = vm[grid.bus], va[grid.bus]
    setting = np.flatnonzero(equations.held[at] & among(given.voltage_setpoint, generators.id))
    for unit in setting[np.argsort(equations.regulating[setting], kind="stable")]:
        vm[at[unit]] = given.voltage_setpoint[generators.id[unit]]
    for unit in np.flatnonzero(units.named):
        va[at[unit]] = (given.slacks or {})[generators.id[unit]]
    flat = np.where(equations.held, vm, 1) * np.exp(1j * _dc_angles(network, equations, va))
    for start in (vm * np.exp(1j * va), flat)[not given.voltage :]:
        if solved := attrs.evolve(draft, voltage=start[grid.node]).balanced(network, response):
            return solved
    raise InputError(f"{network.name} has no power flow at its own setpoints, even without an outage; give a plan")


def _dc_angles(network: Network, equations: PowerFlow, va: Array) -> Array:
    """Return a start for Newton's method: the angles of a lossless linear flow, with the references as in `va`."""
    grid, branches, free = equations.grid, network.branches, np.flatnonzero(~equations.reference)
    incidence = selection(grid.ends[0], grid.size) - selection(grid.ends[1], grid.size)
    weighted, at_rest = incidence.T @ sp.diags_array(grid.closed * abs(branches.y_ft)), network.buses.va_start[grid.bus]
    va = np.where(equations.reference, at_rest + np.angle(np.exp(1j * (va - at_rest))), 0)
    injection = equations.injection.real.copy()
    for part in equations.sharing:
        lacking = -injection[grid.island == grid.island[part.reference]].sum()
        np.add.at(injection, equations.at[part.units], part.moves(part.shifts(np.array([lacking])))[:, 0])
    with contextlib.suppress(RuntimeError):
        right = injection - weighted @ (incidence @ va - branches.shift)
        va[free] = splu((weighted @ incidence)[free][:, free].tocsc()).solve(right[free]) if len(free) else 0
    return va


def _divided(reactive: Array, q_min: Array, q_max: Array, at: Array) -> Array:
    """Divide each node's reactive power among its units: all at the same point of their range, or else equally."""
    bounded = np.bincount(at, np.isinf(q_max - q_min))[at] == 0
    least, width = np.where(bounded, q_min, 0), np.where(bounded, q_max - q_min, 1) + 1e-12
    return least + (reactive[at] - np.bincount(at, least)[at]) * width / np.bincount(at, width)[at]
