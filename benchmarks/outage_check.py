"""Check a plan against every outage with PYPOWER's power flow. No code of powerforms takes part."""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from common import TOLERANCE, read_tables
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption


class Outages:
    def __init__(self, path: Path) -> None:
        case = read_tables(path)
        self.base, self.bus, self.gen, self.branch = (case[key] for key in ("baseMVA", "bus", "gen", "branch"))
        row = {number: at for at, number in enumerate(self.bus[:, 0])}
        for table, column in ((self.gen, 0), (self.branch, 0), (self.branch, 1), (self.bus, 0)):
            table[:, column] = [row[number] for number in table[:, column]]
        online = self.gen[self.gen[:, 7] > 0]
        at, width = online[:, 0].astype(int), online[:, 8] - online[:, 9]
        references = at[(self.bus[at, 1] == 3) & (width > 0)]
        self.slack = references[0] if len(references) else at[width.argmax()]
        self.held = np.setdiff1d(at[online[:, 3] > online[:, 4]], self.slack)
        self.given = self.branch[:, 10] > 0
        self.rows = np.setdiff1d(np.flatnonzero(self.given), self.bridges(self.given))

    def bridges(self, closed: np.ndarray) -> list[int]:
        grid = nx.MultiGraph((*self.branch[row, :2], row) for row in np.flatnonzero(closed))
        return [next(iter(grid[i][j])) for i, j in nx.bridges(grid)]

    def closed(self, result: dict[str, Any]) -> np.ndarray:
        return self.given & ~np.isin(np.arange(len(self.given)) + 1, result["open_branches"])

    def states(self, result: dict[str, Any]) -> np.ndarray:
        """For each outage: the loadings, the voltages, and the voltages negated. NaN where there is no flow."""
        state, units = pd.DataFrame(result["bus"]), pd.DataFrame(result["gen"])
        start = (state.vm_pu * np.exp(1j * np.radians(state.va_degree))).to_numpy()
        power = -(self.bus[:, 2] + 1j * self.bus[:, 3])
        np.add.at(power, self.gen[units.id - 1, 0].astype(int), units.p_mw + 1j * units.q_mvar)
        rating = np.where(self.branch[:, 7] > 0, self.branch[:, 7], self.branch[:, 5]) / self.base
        loose, found = np.setdiff1d(np.arange(len(start)), [self.slack, *self.held]), []
        for row in self.rows:
            branch = self.branch.copy()
            branch[:, 10] = self.closed(result) & (np.arange(len(branch)) != row)
            y_bus, *y_ends = makeYbus(self.base, self.bus, branch)
            settings = ppoption(VERBOSE=0, PF_MAX_IT=20)
            voltage, solved, _ = newtonpf(y_bus, power / self.base, start, [self.slack], self.held, loose, settings)
            ends = [abs(voltage[at] * (y @ voltage)) for at, y in zip(branch[:, :2].astype(int).T, y_ends, strict=True)]
            values = np.r_[np.maximum(*ends) / np.where(rating > 0, rating, np.inf), abs(voltage), -abs(voltage)]
            # A bus without injection balances at 0 V, whatever current flows into it. That is no power flow.
            found.append(values if solved and abs(voltage).min() > TOLERANCE else values * np.nan)
        return np.array(found)

    def failed(self, result: dict[str, Any], baseline: dict[str, Any] | None) -> list[int]:
        """The 1-based rows of the outages that split the plan or, given a baseline, leave it worse."""
        if splitting := sorted(set(self.bridges(self.closed(result))) & set(self.rows)):
            return [int(row) + 1 for row in splitting]
        if baseline is None or not len(self.rows):
            return []
        ones = np.ones(len(self.branch))
        before = self.states(baseline) + np.r_[0.02 * ones, np.full(2 * len(self.bus), 0.01)]
        excess = (self.states(result) - np.maximum(before, np.r_[ones, self.bus[:, 11], -self.bus[:, 12]])).max(axis=1)
        return (self.rows[~(excess <= TOLERANCE) & ~np.isnan(before[:, 0])] + 1).tolist()
