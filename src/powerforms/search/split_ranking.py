"""Rank the splits of an operating point by a linear estimate of what they save, without any solve.

Opening a coupler turns the second busbar by the angle δ at which its branches carry just what its elements inject.
To the rest of the grid that is a phase shift in each of those branches, so the flows change by δ times a sum of
phase-shift distribution factors. The prices then say what that saves: the dual of each branch's angle is the slope.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from powerforms.basics.arrays import Array, selection
from powerforms.modelling.values import GridValues
from powerforms.network import graph
from powerforms.network.busbars import Assignment
from powerforms.network.data import Network
from powerforms.network.stations import Station

_BINDING = 1e-3  # a limit is met within this share of a rating, or so many radians
_RELIEF = 0.3  # of a limit: beyond so much relief, other limits take over
_OVERLOAD_PRICE = 0.5  # of a new overload, in multiples of the spread of prices
_WATCHED = 120  # branches, for each station


class SplitRanking:
    """`values` are a plan's on this network."""

    def __init__(self, network: Network, values: GridValues) -> None:
        self._network, self._point, branches, point = network, values.point, network.branches, values.point
        count, self._closed = len(network.buses), point.closed & ~branches.ideal
        tail, head, prices = branches.from_bus, branches.to_bus, np.nan_to_num(values.prices)
        self._flows = near, far = values.flows[0] + 1j * values.flows[1], values.flows[2] + 1j * values.flows[3]
        turning = 1j * (near - branches.y_ff.conj() * point.vm[tail] ** 2) * self._closed
        returning = -1j * (far - branches.y_tt.conj() * point.vm[head] ** 2) * self._closed
        price = prices[0] - 1j * prices[1]
        self._slope = (price[tail] * turning + price[head] * returning).real  # of the cost, by a branch's angle
        stiffness = np.maximum(abs(turning.real - returning.real) / 2, 0.05 * abs(branches.y_ft))
        self._stiffness = np.where(branches.ideal, 10 * stiffness.max(), stiffness) * point.closed
        self._incidence = sp.csr_array(selection(tail, count) - selection(head, count))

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
        if len(self._binding):  # with them, the slopes at each bus add up to zero
            rows = self._incidence[self._binding]
            normal = (rows @ rows.T).toarray()
            self._duals[self._binding] = np.linalg.lstsq(normal, -rows @ (self._incidence.T @ self._slope))[0]
        self._overload_price = _OVERLOAD_PRICE * (np.ptp(prices[0]) + 0.1 * abs(prices[0]).mean())

        roots = graph.rooted_islands(tail[point.closed], head[point.closed], np.zeros(count, bool))[1]
        self._weighted = sp.csr_array(sp.diags_array(self._stiffness) @ self._incidence)
        grounded = self._incidence.T @ self._weighted + sp.diags_array(1.0 * np.isin(np.arange(count), roots))
        self._factors = splu(sp.csc_array(grounded))

    def promise(self, station: Station) -> float:
        """A measure of how much a split here could change the cost, for choosing where to look."""
        rows = [row for feeder in station.feeders for row in feeder.circuits if self._closed[row]]
        return float(abs(self._slope + self._duals)[rows].sum() * abs(self._angle[rows]).max(initial=0))

    def ranked(self, station: Station, assignments: Array) -> list[tuple[float, Assignment]]:
        """With their estimated savings, the highest first. Those that would cut the grid in two are left out."""
        network, branches, at = self._network, self._network.branches, station.at
        own = [(number, row) for number, feeder in enumerate(station.feeders) for row in feeder.circuits]
        feeder, rows = np.array([pair for pair in own if self._closed[pair[1]]], int).reshape(-1, 2).T
        moved = assignments[:, feeder]
        kept = (moved.sum(axis=1) >= 2) & ((~moved).sum(axis=1) >= 2)
        if not kept.any():
            return []
        assignments, moved, sign = assignments[kept], 1.0 * moved[kept], np.where(branches.from_bus[rows] == at, 1, -1)
        shifts = -self._incidence @ self._factors.solve(self._weighted[rows].toarray().T)
        shifts[rows, np.arange(len(rows))] += 1
        shifts *= sign  # of each branch's angle, as each of these ends is turned
        unit = {
            label: row for row in np.flatnonzero(network.generators.bus == at) for label in [network.generators.id[row]]
        }
        injected = [
            sum(self._point.generation[unit[label]] for label in each.ids("gens") if label in unit)
            - each.load
            - np.conj(each.shunt) * self._point.vm[at] ** 2
            for each in station.feeders
        ]
        surplus = assignments @ np.real(injected) - moved @ np.where(sign > 0, *(f[rows] for f in self._flows)).real
        stiffness = ((moved @ ((sign * self._stiffness[rows])[:, None] * shifts[rows]).T) * moved).sum(axis=1)
        joined = stiffness > 1e-7 * self._stiffness[rows].max()
        turns = moved * (surplus / np.where(joined, stiffness, np.inf))[:, None]

        reach = self._closed * abs(shifts).sum(axis=1) / (np.minimum(self._up, self._down).clip(min=0) + 1e-3)
        watched = np.argsort(-reach)[: min(_WATCHED, int(self._closed.sum()))]
        change = turns @ shifts[watched].T
        beyond = np.maximum(change - self._up[watched], -change - self._down[watched]).clip(min=0)
        overload = beyond @ (self._stiffness * (self._duals == 0))[watched]
        duals, limit = self._duals[self._binding], _RELIEF * self._span[self._binding]
        relief = -np.sign(duals) * (turns @ shifts[self._binding].T)
        saving = np.where(relief > 0, limit * np.tanh(relief / limit), relief) @ abs(duals)
        saving -= turns @ (self._slope @ shifts) + self._overload_price * overload
        order = [place for place in np.argsort(-saving) if joined[place]]
        return [(float(saving[place]), tuple(assignments[place].tolist())) for place in order]
