"""Random problems, each with a true AC point, that use what the engines add to a formulation's plain power flow.

A formulation's hooks also write states with injections of the problem's own, with taps that move, and after outages.
An inequality that holds in a plain OPF can be wrong in any of those.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from powerforms.formulations.base import Formulation
from powerforms.model.model import Model
from powerforms.network.adjustable import Adjustable
from powerforms.network.given import by_id
from powerforms.network.point import Point
from powerforms.network.regulation import OnDemand, Regulators, TapRange
from powerforms.powerflow.connection import splits
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.powerflow.selection import select
from powerforms.problems.base import Problem
from powerforms.problems.opf import OPF
from powerforms.problems.ots import OTS
from powerforms.reductions.spec import ModelSpec
from powerforms.studies.sampling import around, room, sample

Sample = tuple[ModelSpec, Point]
Sampler = Callable[[np.random.Generator, Formulation, bool], Sample]

_MOST_INJECTED = 2.0  # per unit


@attrs.frozen(slots=False, eq=False, kw_only=True)
class _Injecting(Problem):
    """An OPF or OTS with a variable injection at each bus, as storage or a compensator has."""

    switching: bool = False

    def define(self, model: Model) -> None:
        z = model.branch_status() if self.switching else None
        count = len(model.network.buses)
        p, q = (model.variable(f"injected {part}", count, -_MOST_INJECTED, _MOST_INJECTED) for part in "pq")
        self.formulation.add_power_flow(model, z, p, q)
        model.minimize(self.formulation.cost(model))


def plain(random: np.random.Generator, formulation: Formulation, switching: bool) -> Sample:
    """Return a random OPF, or an OTS if `switching` is true, and an AC-feasible point of it."""
    network, point = sample(random, switching)
    return ModelSpec((OTS if switching else OPF)(network, formulation)), point


def with_injections(random: np.random.Generator, formulation: Formulation, switching: bool) -> Sample:
    """Return a random problem with a variable injection at each bus, and an AC-feasible point of it."""
    network, point = sample(random, switching)
    p, q = random.uniform(-_MOST_INJECTED, _MOST_INJECTED, (2, len(network.buses)))
    point = attrs.evolve(point, extra=p + 1j * q)
    return ModelSpec(_Injecting(around(random, network, point), formulation, switching=switching)), point


def with_taps(random: np.random.Generator, formulation: Formulation, switching: bool) -> Sample:
    """Return a random problem in which two branches have variable taps, and a feasible point that moves them.

    Both the ratio and the phase shift of each may move.
    """
    while True:
        network, point = sample(random, switching)
        branches = network.branches
        ranges: dict[Any, Any] = {
            branches.id[row]: TapRange(
                (branches.tap[row] - 0.08, branches.tap[row] + 0.05),
                (branches.shift[row] - 0.05, branches.shift[row] + 0.1),
            )
            for row in random.choice(len(branches), 2, replace=False)
        }
        given = attrs.evolve(network.given, regulators=OnDemand(lambda ranges=ranges: Regulators(ranges)))  # type: ignore[misc]
        network = attrs.evolve(network, given=given)
        adjustable = Adjustable.of(network, "all", None)
        moves = adjustable.lower + room(random, len(adjustable), 1) * (adjustable.upper - adjustable.lower)
        point = attrs.evolve(point, setting=adjustable.setting(moves))
        network = around(random, network, point)
        if not point.violations(network):
            return ModelSpec((OTS if switching else OPF)(network, formulation, taps="all")), point


def with_an_outage(random: np.random.Generator, formulation: Formulation, switching: bool) -> Sample:
    """Return a random problem that is strictly secure against one outage, and a secure point of it.

    The emergency limits are placed just around the point's post-contingency power flow.
    """
    while True:
        network, point = sample(random, switching)
        regulating = frozenset(network.generators.id[random.random(len(network.generators)) < 0.6])
        network = attrs.evolve(network, given=attrs.evolve(network.given, regulating=regulating))
        response = Response(bool(random.integers(2)), "shared" if random.integers(2) else "single")
        outages = select(network, "branches" if random.integers(2) else "generators").outages
        outage = outages[random.integers(len(outages))]
        if splits(network, point.closed, [outage])[0]:
            continue
        count = len(network.branches)
        ids = network.branches.id
        unit_ratings = EmergencyLimits(np.ones((2, count)), network.buses.vm_min, network.buses.vm_max)
        (after,) = OutageFlows(network, Operation.of(network, point), response, unit_ratings).batches([outage])
        if not after.solved[0]:
            continue
        vm = after.vm[:, 0]
        ratings = by_id(ids, after.loading[:, 0] + 1e-3 + room(random, count, 2))
        given = attrs.evolve(
            network.given,
            emergency_from=ratings,
            emergency_to=ratings,
            emergency_vm_min=by_id(network.buses.id, vm - room(random, len(vm), 0.1)),
            emergency_vm_max=by_id(network.buses.id, vm + room(random, len(vm), 0.1)),
        )
        rules: dict[str, Any] = {"slack": response.slack, "enforce_q_limits": response.enforce_q_limits}
        problem = (OTS if switching else OPF)(
            attrs.evolve(network, given=given), formulation, security="strict", outages=[outage.id], **rules
        )
        return ModelSpec(problem, outages=(0,)), point
