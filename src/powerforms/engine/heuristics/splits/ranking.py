"""Rank the splits of an operating point by a linear estimate of what they save.

Opening a coupler turns the second busbar by the angle δ at which its branches carry just what its elements inject.
To the rest of the grid that is a phase shift in each of those branches, so the flows change by δ times a sum of
phase-shift distribution factors. The prices then say what that saves: they give the sensitivity to each branch's angle.
That ranks all assignments at once. A small linear program, in which the units are redispatched, then values the best.
"""

import functools
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.splits.outages import LinearGrid, LinearOutages
from powerforms.model.values import GridValues
from powerforms.network.busbars import Assignment
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.network.stations import Station
from powerforms.security.scope import Scope

Choice = tuple[int, Assignment]  # the position of a bus, and what moves

_STATIONS, _FIRST = 30, 3  # that are looked at, and splits that are valued at each before any gets more
_BINDING = 1e-3  # a limit is met within this share of a rating, or so many radians
_RELIEF = 0.3  # of a limit: beyond so much relief, other limits take over
_OVERLOAD_PRICE = 0.5  # of a new overload, in multiples of the spread of prices
_MONITORED = 50  # branches for each station, and as many for the whole grid
_ROUNDS = 4  # of adding the limits after outages that a redispatch breaks
_MOVED = 150  # units that may be redispatched: those nearest to the margin
_DOUBT = 0.03  # of the first estimate, that a split keeps where the linear program finds no use for it
_VOLTAGE_STEP = 0.03  # per unit, that the units can make up for at a busbar which passes a limit


class SplitRanking:
    """Estimates of what each split saves at one operating point.

    `values` are those of a plan on this network. The contingencies of a `scope` count, within the limits that any
    `baseline` allows.
    """

    def __init__(
        self, network: Network, values: GridValues, scope: Scope | None = None, baseline: Point | None = None
    ) -> None:
        self._network, self._point, branches, point = network, values.point, network.branches, values.point
        self._closed, self._grid = point.closed & ~branches.ideal, LinearGrid(network, point)
        self._outages = LinearOutages(self._grid, scope, baseline) if scope and scope.outages else None
        tail, head, prices = branches.from_bus, branches.to_bus, np.nan_to_num(values.prices)
        self._flows = near, far = values.flows[0] + 1j * values.flows[1], values.flows[2] + 1j * values.flows[3]
        turning, returning = self._grid.turning * self._closed, self._grid.returning * self._closed
        price = prices[0] - 1j * prices[1]
        # The derivative of the cost by each branch's angle.
        self._sensitivity = (price[tail] * turning + price[head] * returning).real
        self._stiffness, self._incidence = self._grid.stiffness, self._grid.incidence

        self._angle = point.va[tail] - point.va[head]
        scale = np.where(branches.limits_current, point.vm[[tail, head]], 1)
        ratings = scale * np.array([branches.rating_from, branches.rating_to])
        room = np.sqrt((ratings**2 - np.array([near.imag, far.imag]) ** 2).clip(min=0))
        active, by_angle = np.array([near.real, -far.real]), np.maximum(self._stiffness, 1e-9)
        self._up = np.minimum((room - active).min(axis=0) / by_angle, branches.angle_max - self._angle)
        self._down = np.minimum((room + active).min(axis=0) / by_angle, self._angle - branches.angle_min)
        self._span = np.maximum(self._up + self._down, 1e-6) / 2
        self._binding = np.flatnonzero(self._closed & (np.minimum(self._up, self._down) < _BINDING * self._span))
        self._duals = np.zeros(len(branches))
        if len(self._binding):  # with them, the sensitivities at each bus add up to zero
            rows = self._incidence[self._binding]
            normal = (rows @ rows.T).toarray()
            self._duals[self._binding] = np.linalg.lstsq(normal, -rows @ (self._incidence.T @ self._sensitivity))[0]
        self._overload_price = _OVERLOAD_PRICE * (np.ptp(prices[0]) + 0.1 * abs(prices[0]).mean())

        units, p = network.generators, point.generation.real
        self._room = np.array([units.p_min - p, units.p_max - p]).clip(-1e3, 1e3)
        above = _marginal_costs(network, p) - prices[0][units.bus]
        self._reduced = np.where(self._room[0] > -1e-4, above.clip(min=0), above.clip(max=0) * (self._room[1] < 1e-4))
        if self._outages:  # those hold units off their price too
            self._reduced = above
        movable = np.flatnonzero(units.p_max > units.p_min)
        self._units = movable[np.argsort(abs(self._reduced[movable]))[:_MOVED]]
        self._by_unit = self._grid.by_injection(units.bus[self._units])
        headroom = np.minimum(self._up, self._down) / self._span
        self._loaded = np.argsort(np.where(self._closed, headroom, np.inf))[: min(_MONITORED, int(self._closed.sum()))]

    def promise(self, station: Station) -> float:
        """Return a measure of how much a split here could change the cost, for choosing where to look."""
        rows = [row for feeder in station.feeders for row in feeder.circuits if self._closed[row]]
        return float(abs(self._sensitivity + self._duals)[rows].sum() * abs(self._angle[rows]).max(initial=0))

    def ranked(self, station: Station, assignments: Array) -> list["Candidate"]:
        """Return these splits, the highest estimate first. Leave out those that would island a part of the grid."""
        station = station.at_present(self._network)
        branches, at = self._network.branches, station.at
        own = [(number, row) for number, feeder in enumerate(station.feeders) for row in feeder.circuits]
        feeder, rows = np.array([pair for pair in own if self._closed[pair[1]]], int).reshape(-1, 2).T
        moved = assignments[:, feeder]
        kept = (moved.sum(axis=1) >= 2) & ((~moved).sum(axis=1) >= 2)
        if not kept.any():
            return []
        assignments, moved, sign = assignments[kept], 1.0 * moved[kept], np.where(branches.from_bus[rows] == at, 1, -1)
        shifts = self._grid.angles_by_shift(rows) * sign  # of each branch's angle, as each of these ends is turned
        units, outward = self._units_of(station), sign * self._stiffness[rows]
        drawn = [each.load + np.conj(each.shunt) * self._point.vm[at] ** 2 for each in station.feeders]
        surplus = assignments @ (units @ self._point.generation - drawn)
        surplus -= moved @ np.where(sign > 0, self._flows[0][rows], self._flows[1][rows])
        stiffness = ((moved @ (outward[:, None] * shifts[rows]).T) * moved).sum(axis=1)
        joined = stiffness > 1e-7 * self._stiffness[rows].max()
        turns = moved * (surplus.real / np.where(joined, stiffness, np.inf))[:, None]

        reach = self._closed * abs(shifts).sum(axis=1) / (np.minimum(self._up, self._down).clip(min=0) + 1e-3)
        monitored = np.union1d(np.argsort(-reach)[: len(self._loaded)], self._loaded)
        change = turns @ shifts[monitored].T
        beyond = np.maximum(change - self._up[monitored], -change - self._down[monitored]).clip(min=0)
        overload = beyond @ (self._stiffness * (self._duals == 0))[monitored]
        duals, limit = self._duals[self._binding], _RELIEF * self._span[self._binding]
        relief = -np.sign(duals) * (turns @ shifts[self._binding].T)
        saving = np.where(relief > 0, limit * np.tanh(relief / limit), relief) @ abs(duals)
        losses = self._sensitivity @ shifts
        saving -= turns @ losses + self._overload_price * overload
        voltage = self._voltage_cost(station, assignments, surplus.imag, moved, abs(outward))
        saving -= voltage

        def valued(place: int) -> float:
            balance = (moved[place] * outward) @ self._by_unit[rows] - assignments[place] @ units[:, self._units]
            turned = shifts @ moved[place]
            cost = self._cost_of(turned, np.r_[balance, stiffness[place]], surplus[place].real, monitored)
            # The program holds voltages and reactive flows, which on a congested grid make room for much more.
            least = _DOUBT * saving[place] if saving[place] > 0 and not self._outages else -np.inf
            return max(-cost - voltage[place], least)

        return [
            Candidate(at, tuple(assignments[place].tolist()), float(saving[place]), functools.partial(valued, place))
            for place in np.argsort(-saving)
            if joined[place]
        ]

    def _units_of(self, station: Station) -> Array:
        """Return a mask of the generators for each feeder."""
        generators = self._network.generators
        found = np.zeros((len(station.feeders), len(generators)))
        for row in np.flatnonzero(generators.bus == station.at):
            found[:, row] = [generators.id[row] in feeder.ids("gens") for feeder in station.feeders]
        return found

    def _voltage_cost(self, station: Station, assignments: Array, surplus: Array, moved: Array, ends: Array) -> Array:
        """Estimate what it costs to keep each busbar's voltage, once the coupler passes no reactive power."""
        generators, q, vm = self._network.generators, self._point.generation.imag, self._point.vm[station.at]
        room = self._units_of(station) @ np.array([q - generators.q_min, generators.q_max - q]).clip(0, 1e3).T
        cost = np.zeros(len(surplus))
        for side, branches, left in ((assignments, moved, surplus), (~assignments, 1 - moved, -surplus)):
            down, up = (side @ room).T
            stiffness = branches @ ends / 2
            after = vm + (left - left.clip(-up, down)) / stiffness
            cost += (np.maximum(after - station.vm_max, station.vm_min - after) - _VOLTAGE_STEP).clip(min=0) * stiffness
        return self._overload_price * cost

    def _cost_of(self, turned: Array, balance: Array, surplus: float, monitored: Array) -> float:
        """Return the least rise in cost, over the moves of the units and the angle δ.

        The angles across the branches change by `turned` for each radian. The second busbar's `balance` is a row in
        the same variables, and must take up the `surplus`.
        """
        angles, units = np.c_[self._by_unit[monitored], turned[monitored]], self._units
        cost = np.r_[self._reduced[units], (self._sensitivity + self._duals) @ turned] - self._duals[monitored] @ angles
        rows = [
            LinearConstraint(
                np.vstack([angles * (abs(angles) > 1e-9), balance, np.r_[np.ones(len(units)), 0]]),
                np.r_[-self._down[monitored].clip(min=0), surplus, 0],
                np.r_[self._up[monitored].clip(min=0), surplus, 0],
            )
        ]
        limits = Bounds(np.r_[self._room[0, units].clip(max=0), -1], np.r_[self._room[1, units].clip(min=0), 1])
        factors = self._outages.factors_with(turned, balance[-1]) if self._outages else None
        if self._outages and factors is None:
            return np.inf
        for _ in range(_ROUNDS):
            found = milp(cost, constraints=rows, bounds=limits, options={"presolve": False})
            if not found.success or self._outages is None or factors is None:
                break
            broken = self._outages.broken_rows(factors, np.c_[self._by_unit, turned], found.x, _MONITORED)
            if not len(broken[0]):
                break
            rows.append(LinearConstraint(*broken))
        return float(found.fun) if found.success else np.inf


class Candidate(NamedTuple):
    """A split of the bus at a position, with two estimates of what it saves."""

    at: int
    moved: Assignment
    estimate: float  # of its saving
    valued: Callable[[], float]  # a better one, which is -∞ where no redispatch seems to meet the limits


def _marginal_costs(network: Network, p: Array) -> Array:
    costs, orders = network.costs, np.arange(1, network.costs.polynomial.shape[1])
    slope = (orders * costs.polynomial[: len(p), 1:] * p[:, None] ** (orders - 1)).sum(axis=1)
    pieces, steepest = np.flatnonzero(costs.piece_entry < len(p)), np.zeros(len(p))
    pieces = pieces[
        np.argsort(costs.piece_slope[pieces] * p[costs.piece_entry[pieces]] + costs.piece_intercept[pieces])
    ]
    steepest[costs.piece_entry[pieces]] = costs.piece_slope[pieces]  # the highest line of each comes last
    return slope + np.nan_to_num(steepest)


def proposals(
    ranking: SplitRanking, stations: list[Station], known: Container[Choice], random: np.random.Generator, noise: float
) -> Iterator[tuple[Choice, float]]:
    """Yield the splits that are not `known`, each with its value, in the order in which they are worth valuing.

    Each promising station has a few valued first. Then those get more whose best is highest.
    """
    stations = sorted(stations, key=lambda station: -ranking.promise(station) * random.lognormal(0, noise))

    def valued(station: Station) -> Iterator[tuple[Choice, float]]:
        ranked = ranking.ranked(station, station.assignments(random))
        for each in sorted(ranked, key=lambda each: -each.estimate * random.lognormal(0, noise)):
            if (each.at, each.moved) not in known and station.allows(each.moved):
                yield (each.at, each.moved), each.valued()

    waiting = {valued(station): (0, 0.0) for station in stations[:_STATIONS]}  # how many so far, and the best
    while waiting:
        chosen = max(waiting, key=lambda key: (waiting[key][0] < _FIRST, waiting[key][1] / (waiting[key][0] + _FIRST)))
        count, best = waiting.pop(chosen)
        if found := next(chosen, None):
            waiting[chosen] = count + 1, max(best, found[1])
            yield found
