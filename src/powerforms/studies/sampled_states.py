"""Random AC power flows of a given grid, each with an outage, and with the grid's limits moved just around them."""

from collections.abc import Iterator

import attrs
import numpy as np

from powerforms.basics.arrays import selection
from powerforms.errors import InputError
from powerforms.network.contingency import Outage
from powerforms.network.data import Couplings, Network
from powerforms.network.given import by_id
from powerforms.network.point import Point
from powerforms.powerflow.connection import bridges_in, splits
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation, at_setpoints
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.powerflow.selection import select
from powerforms.powerflow.switching import Stage
from powerforms.problems.opf import OPF
from powerforms.results.tables import point_of
from powerforms.studies.sampling import room

RESPONSE = Response(enforce_q_limits=False, slack="single")
_TRIES = 20  # the most attempts to find each sample, and to find an outage for it
_LEAST_MARGIN = 1e-3  # between a sample and the grid's own limits, in per unit or radians


@attrs.frozen(eq=False)
class SampledState:
    """A `point` that is feasible on `network`, and that keeps its emergency limits after the `outage`."""

    network: Network
    point: Point
    outage: Outage | None  # None if the grid survives none
    flows: OutageFlows

    @property
    def is_switched(self) -> bool:
        """Whether a branch is open that is closed as given."""
        return bool((self.point.closed != self.network.closed_as_given).any())


def sampled_states(network: Network, random: np.random.Generator, count: int) -> Iterator[SampledState]:
    """Yield power flows with other loads and setpoints than the grid's own. Every second one has an open branch."""
    start = _operating_point(network)
    for number in range(count):
        for _ in range(_TRIES):
            if (state := _sample(network, start, random, is_switched=number % 2 == 1)) is not None:
                yield state
                break
        else:
            raise InputError(f"{network.name} has no power flow near its operating point to sample")


def _operating_point(network: Network) -> Operation:
    """Return the power flow at the grid's setpoints, or else its AC-OPF."""
    try:
        return at_setpoints(network, RESPONSE)
    except InputError:
        optimum = OPF(network).solve(workers=1)
    if not optimum.ac_feasible:
        raise InputError(f"{network.name} has neither a power flow at its setpoints nor an AC-OPF to sample from")
    return Operation.of(network, point_of(network, optimum))


def _sample(network: Network, start: Operation, random: np.random.Generator, is_switched: bool) -> SampledState | None:
    """Perturb the loads and setpoints, and return the resulting state, or None if it has no power flow.

    If `is_switched` is true, one branch that islands nothing is opened as well.
    """
    buses = network.buses
    level = random.uniform(0.5, 1.0)
    closed = start.closed.copy()
    load = level * buses.load * random.uniform(0.8, 1.2, len(buses))
    network = attrs.evolve(network, buses=attrs.evolve(buses, load=load))
    may_open = closed & network.branches.switchable & ~network.branches.ideal & ~bridges_in(network, closed)
    if is_switched and may_open.any():
        closed[random.choice(np.flatnonzero(may_open))] = False
    moved = attrs.evolve(
        start,
        closed=closed,
        generation=level * start.generation * random.uniform(0.7, 1.3, len(network.generators)),
        setpoint=start.held_at + random.uniform(-0.02, 0.02, len(buses)),
    )
    if (operation := moved.balanced(network, RESPONSE)) is None:
        return None
    point = _with_flows_in_switches(network, Stage(network, operation).point)
    network = _around(network, point, random)
    return _with_an_outage(network, point, random)


def _with_flows_in_switches(network: Network, point: Point) -> Point:
    """Return the point with the flows through closed bus-to-bus switches that balance their buses."""
    branches = network.branches
    through = np.zeros(len(branches), complex)
    if len(at := np.flatnonzero(branches.ideal & point.closed)):
        tail, head = (selection(bus[at], len(network.buses)) for bus in (branches.from_bus, branches.to_bus))
        through[at] = np.linalg.lstsq((tail - head).T.toarray(), point.surplus(network))[0]
    return attrs.evolve(point, through=through)


def _around(network: Network, point: Point, random: np.random.Generator) -> Network:
    """Return the network with new limits that the point satisfies, some of them almost with equality."""
    buses, units, branches = network.buses, network.generators, network.branches
    p, q = point.generation.real, point.generation.imag
    across = point.va[branches.from_bus] - point.va[branches.to_bus]
    ratings = {}
    for name, flow, (bus, _) in zip(("rating_from", "rating_to"), point.flows(network), branches.ends(), strict=True):
        rating = branches.rated(flow, point.vm[bus]) + _LEAST_MARGIN + room(random, len(branches), 1)
        ratings[name] = np.where(branches.ideal, np.inf, rating)
    reach = np.where(branches.ideal, 0, np.maximum(abs(across - branches.shift) + _LEAST_MARGIN, 0.5))
    below, above = (_LEAST_MARGIN + room(random, len(buses), 0.05) for _ in range(2))
    fixed = np.where(np.isnan(buses.va_fixed), np.nan, point.va)
    return attrs.evolve(
        network,
        buses=attrs.evolve(buses, vm_min=point.vm - below, vm_max=point.vm + above, va_fixed=fixed),
        generators=attrs.evolve(units, p_min=p - 1, p_max=p + 1, q_min=q - 1, q_max=q + 1),
        branches=attrs.evolve(branches, **ratings, angle_min=branches.shift - reach, angle_max=branches.shift + reach),
        couplings=Couplings.of([], len(units)),
    )


def _with_an_outage(network: Network, point: Point, random: np.random.Generator) -> SampledState:
    """Choose a random outage that has a power flow, and place the emergency limits just around that flow."""
    buses, branches = network.buses, network.branches
    operation = Operation.of(network, point)
    unit_ratings = EmergencyLimits(np.ones((2, len(branches))), buses.vm_min, buses.vm_max)
    flows = OutageFlows(network, operation, RESPONSE, unit_ratings)
    outages = select(network, "all").outages
    for outage in (outages[at] for at in random.permutation(len(outages))[:_TRIES]):
        if splits(network, point.closed, [outage])[0] or (after := flows.partly(outage, 1.0)) is None:
            continue
        vm, loading = flows.measured(after)
        ratings = by_id(branches.id, loading + _LEAST_MARGIN + room(random, len(branches), 1))
        given = attrs.evolve(
            network.given,
            emergency_from=ratings,
            emergency_to=ratings,
            emergency_vm_min=by_id(buses.id, vm - room(random, len(vm), 0.05)),
            emergency_vm_max=by_id(buses.id, vm + room(random, len(vm), 0.05)),
        )
        network = attrs.evolve(network, given=given)
        return SampledState(
            network, point, outage, OutageFlows(network, operation, RESPONSE, EmergencyLimits.of(network))
        )
    return SampledState(network, point, None, flows)
