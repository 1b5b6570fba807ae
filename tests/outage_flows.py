"""The security levels by their definitions, on PYPOWER's power flow."""

import copy

import networkx as nx
import numpy as np
from grids import case
from pypower.api import makeYbus, ppoption, runpf


def meshed_case():
    """A ring of five with three chords, two of them weak. Branch 9 hangs alone."""
    ring = [(1, 2, 0.08, 190), (2, 3, 0.1, 150), (3, 4, 0.09, 150), (4, 5, 0.1, 150), (5, 1, 0.07, 190)]
    others = [(1, 3, 0.05, 55), (1, 4, 0.06, 60), (2, 4, 0.12, 120), (4, 6, 0.05, 50)]
    lines = [(*row, 30) for row in (*ring, *others)]
    return case([0, 45, 80, 55, 35, 12], [(1, 400, 10), (3, 150, 40), (4, 150, 55)], lines)


def is_whole(grid, out):
    graph = nx.Graph([row[:2] for at, row in enumerate(grid["branch"].tolist(), 1) if at not in out])
    return len(graph) == len(grid["bus"]) and nx.is_connected(graph)


def outages_of(grid):
    return [at for at in range(1, len(grid["branch"]) + 1) if is_whole(grid, [at])]


def is_meshed(grid, opened):
    return all(is_whole(grid, [*opened, lost]) for lost in outages_of(grid))


def after(grid, solution, lost):
    """The loading of each branch, as a fraction, and the voltage of each bus."""
    state = copy.deepcopy(grid)
    at = state["gen"][:, 0].astype(int) - 1
    state["bus"][at[1:], 1] = 2
    state["gen"][:, 1], state["gen"][:, 5] = solution.gen.p_mw, solution.bus.vm_pu.to_numpy()[at]
    state["branch"][np.array([*solution.open_branches, lost]) - 1, 10] = 0
    result, solved = runpf(state, ppoption(VERBOSE=0, OUT_ALL=0))
    assert solved
    flows, branch = result["branch"][:, 13:17], grid["branch"]
    rating = np.where(branch[:, 7] > 0, branch[:, 7], branch[:, 5])
    return np.maximum(np.hypot(*flows.T[:2]), np.hypot(*flows.T[2:])) / rating, result["bus"][:, 7]


def limits(grid, baseline, lost, factor=1):
    """On loadings and voltages, widened to the baseline if there is one."""
    most, low, high = factor, grid["bus"][:, 12], grid["bus"][:, 11]
    if baseline is None:
        return most, low, high
    loading, vm = after(grid, baseline, lost)
    return np.maximum(most, loading + 0.02), np.minimum(low, vm - 0.01), np.maximum(high, vm + 0.01)


def excess(grid, solution, baseline=None, factor=1):
    """The most by which any outage breaks a limit."""
    worst = []
    for lost in outages_of(grid):
        (loading, vm), (most, low, high) = after(grid, solution, lost), limits(grid, baseline, lost, factor)
        worst.append(np.r_[loading - most, vm - high, low - vm].max())
    return max(worst)


class Setpoints:
    """The secure dispatch of one topology, as a problem in two powers and three voltages. Costs are in thousands."""

    start, bounds = np.array([0.6, 0.4, 1.05, 1.05, 1.05]), 2 * [(0, 1.5)] + 3 * [(0.9, 1.1)]

    def __init__(self, grid, opened, baseline):
        self.grid, self.outages = grid, [lost for lost in outages_of(grid) if lost not in opened]
        bus, branch = grid["bus"].copy(), grid["branch"].copy()
        bus[:, 0], branch[:, :2] = bus[:, 0] - 1, branch[:, :2] - 1
        self.ends, self.at = branch[:, :2].astype(int).T, grid["gen"][:, 0].astype(int) - 1
        self.admittances, self.limits, self.solved = [], [], {}
        for lost in (None, *self.outages):
            branch[:, 10] = [at not in (*opened, lost) for at in range(1, len(branch) + 1)]
            self.admittances.append([each.toarray() for each in makeYbus(100, bus, branch)])
            self.limits.append(limits(grid, baseline if lost else None, lost))

    def flow(self, x, state):
        y_bus, *y_ends = self.admittances[state]
        power = -(self.grid["bus"][:, 2:4] @ [1, 1j]) / 100
        power[self.at[1:]] += x[:2]
        loose = np.flatnonzero(np.bincount(self.at, minlength=len(power)) == 0)
        vm, va = (part.copy() for part in self.solved.get(state, (np.ones(len(power)), np.zeros(len(power)))))
        vm[self.at] = x[2:]
        for _ in range(30):  # Newton's method, from the last solution of this state
            v = vm * np.exp(1j * va)
            made = v * (y_bus @ v).conj() - power
            mismatch = np.concatenate([made.real[1:], made.imag[loose]])
            if abs(mismatch).max() < 1e-12:
                self.solved[state] = vm, va
                break
            mutual, own = v[:, None] * (y_bus * v).conj(), np.diag(made + power)
            slopes = np.hstack([((own + mutual) / vm)[:, loose], 1j * (own - mutual)[:, 1:]])
            step = np.linalg.solve(np.vstack([slopes.real[1:], slopes.imag[loose]]), mismatch)
            vm[loose] -= step[: len(loose)]
            va[1:] -= step[len(loose) :]
        else:
            raise AssertionError("the power flow does not converge")
        apparent = np.maximum(*(abs(v[at] * (y @ v)) for at, y in zip(self.ends, y_ends, strict=True)))
        return 100 * apparent / self.grid["branch"][:, 5], abs(v), made[self.at]

    def cost(self, x):
        return self.grid["gencost"][:, 5] @ np.r_[self.flow(x, 0)[2][0].real, x[:2]] / 10

    def margins(self, x):
        found = [2 - abs(self.flow(x, 0)[2].imag)]
        for state, (most, low, high) in enumerate(self.limits):
            loading, vm, _ = self.flow(x, state)
            found += [most - loading, vm - low, high - vm]
        return np.concatenate(found)
