"""The worst loading and voltages after each outage."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formulations.declarations import Security
from powerforms.network.data import Network
from powerforms.network.given import among, looked_up
from powerforms.network.point import Point
from powerforms.network.power_flow import PowerFlow, Roles, dc_angles, solve_within_reactive_limits
from powerforms.runtime.clock import Clock
from powerforms.security.flows import Operation, OutageFlows, emergency_ratings

_TOLERANCE = 1e-5  # of a rating, and per unit


def operation_of_plan(network: Network, point: Point) -> tuple[Operation, Roles]:
    """The injection leaves out the reactive power of the generators that hold their bus."""
    roles = Roles.of(network)
    generation = np.where(roles.regulating, point.generation.real, point.generation)
    return Operation.of(network, attrs.evolve(point, generation=generation)), roles


def operation_at_setpoints(network: Network) -> tuple[Operation, Roles]:
    """The power flow that the source describes."""
    buses, generators, given, roles = network.buses, network.generators, network.given, Roles.of(network)
    generation = looked_up(given.dispatch, generators.id, 0j)
    earlier = looked_up(given.voltage, buses.id, np.exp(1j * buses.va_start))
    vm, va = abs(earlier), np.where(among(given.voltage, buses.id), np.angle(earlier), buses.va_start)
    setting = roles.held[generators.bus] & among(given.voltage_setpoint, generators.id)
    for unit in np.flatnonzero(setting)[np.argsort(roles.regulating[setting], kind="stable")]:
        vm[generators.bus[unit]] = given.voltage_setpoint[generators.id[unit]]
    for unit in np.flatnonzero(among(given.slacks, generators.id)):
        va[generators.bus[unit]] = (given.slacks or {})[generators.id[unit]]
    point = Point(vm=vm, va=va, generation=generation, closed=network.closed_as_given)
    operation, flow = operation_of_plan(network, point)[0], PowerFlow(network, point.closed, roles)
    flat = np.where(roles.held, vm, 1) * np.exp(
        1j * dc_angles(network, point.closed, roles.slack, va, operation.injection.real)
    )
    for start in (point.voltage, flat)[not given.voltage :]:
        if (voltage := flow.solve(start, operation.injection)) is not None:
            return attrs.evolve(operation, voltage=voltage), roles
    raise InputError(f"{network.name} has no power flow at its own setpoints, even without an outage; give a plan")


class Analysis:
    def __init__(
        self, network: Network, security: Security, operation: Operation, roles: Roles, q_limits: bool
    ) -> None:
        self._network, self._q_limits = network, q_limits
        self._flows = OutageFlows(network, operation, roles, emergency_ratings(network, security.emergency_factor))
        self._listed = np.unique(network.listing.position[network.listing.position >= 0])

    def rows(self, outages: Array, clock: Clock) -> pd.DataFrame:
        """Indexed by the position of the branch."""
        parts = []
        for lost, voltages in self._within_limits(outages) if self._q_limits else self._flows.batches(outages):
            parts.append(self._worst(lost, voltages))
            if clock.expired:
                break
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pd.DataFrame(columns, outages[: len(columns["status"])])

    def _within_limits(self, outages: Array) -> Iterator[tuple[Array, Array]]:
        flow, operation = self._flows.flow, self._flows.operation
        for lost, voltages in self._flows.batches(outages):
            for column, branch in enumerate(lost):
                if not np.isnan(voltages[0, column]):
                    solved = solve_within_reactive_limits(
                        flow, voltages[:, column], operation.injection, flow.without(branch)
                    )
                    voltages[:, column] = np.nan if solved is None else solved
            yield lost, voltages

    def _worst(self, lost: Array, voltages: Array) -> dict[str, Array]:
        buses, branches, solved = self._network.buses, self._network.branches, ~np.isnan(voltages[0])
        vm, loading = abs(voltages), self._flows.loading(lost, voltages)
        beyond = np.maximum(buses.vm_min[:, None] - vm, vm - buses.vm_max[:, None]).max(axis=0)
        worst, listed = loading.max(axis=0), vm if len(self._listed) == len(vm) else vm[self._listed]
        rated = solved & (worst > 0)
        found: dict[str, Any] = {
            "status": np.where(
                solved, np.where(np.maximum(beyond, worst - 1) > _TOLERANCE, "violated", "ok"), "diverged"
            ),
            "loading_percent": np.where(rated, 100 * worst, np.nan),
            "loading_branch": np.where(rated, branches.id[loading.argmax(axis=0)], None),
        }
        for side, at in (("min", listed.argmin(axis=0)), ("max", listed.argmax(axis=0))):
            found[f"vm_{side}_pu"] = listed[at, np.arange(len(lost))]
            found[f"vm_{side}_bus"] = np.where(solved, buses.id[self._listed[at]], None)
        return found
