"""Check a plan and its remedies against every outage with PYPOWER's power flow.

Only the baseline of "no-worse", the optimum without security, comes from powerforms.
"""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from common import TOLERANCE, by_position, read_tables, with_actions
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption

import powerforms as pf

SHORT_TERM_FACTOR = 1.25
NO_REMEDY: dict[str, Any] = {"splits": [], "redispatch": []}


def failed_outages(path: Path, result: dict[str, Any]) -> list[int]:
    """The 1-based rows of the outages that split the plan or, at "no-worse" and "strict", break its limits."""
    level, given = result["security"], read_tables(path)
    if level == "none":
        return []
    given["at_reference"] = np.isin(given["gen"][:, 0], given["bus"][given["bus"][:, 1] == 3, 0])  # splits move units
    planned = with_actions(given, result)
    rows = np.setdiff1d(np.flatnonzero(given["branch"][:, 10] > 0), _bridges(given))
    failed = set(_bridges(planned)) & set(rows)
    if not failed and level in ("no-worse", "strict"):
        baseline = pf.OPF(path).solve().to_dict() if level == "no-worse" else None
        failed = {row for row in rows if not _survives(given, planned, result, baseline, row)}
    return sorted(int(row) + 1 for row in failed)


def _survives(given: dict, planned: dict, result: dict, baseline: dict | None, row: int) -> bool:
    most, low, high = np.ones(len(given["branch"])), given["bus"][:, 12], given["bus"][:, 11]
    if baseline:
        if (before := _flow(given, baseline, row)) is None:
            return True
        most = np.maximum(most, before[0] + 0.02)
        low, high = np.minimum(low, before[1] - 0.01), np.maximum(high, before[1] + 0.01)
    remedy = next((each for each in result["remedies"] if each["id"] == row + 1), NO_REMEDY)
    state = _flow(planned, result, row)
    if remedy is not NO_REMEDY:
        if state is None or (state[0] > SHORT_TERM_FACTOR * most + TOLERANCE).any():
            return False
        state = _flow(with_actions(planned, remedy), result, row, remedy)
    if state is None:
        return False
    numbers = given["bus"][:, 0].tolist()
    own = [*range(len(numbers)), *(numbers.index(split["bus"]) for split in result["splits"] + remedy["splits"])]
    return np.r_[state[0] - most, low[own] - state[1], state[1] - high[own]].max() <= TOLERANCE


def _flow(case: dict, result: dict, row: int, remedy: dict = NO_REMEDY) -> tuple[np.ndarray, np.ndarray] | None:
    """The loadings and the voltages without that branch, from the result's setpoints."""
    base, (bus, gen, branch) = case["baseMVA"], by_position(case)
    branch[row, 10] = 0
    voltages = {each["id"]: each["vm_pu"] * np.exp(1j * np.radians(each["va_degree"])) for each in result["bus"]}
    voltages |= {split["new_bus"]: voltages[split["bus"]] for split in remedy["splits"]}
    power = -(bus[:, 2] + 1j * bus[:, 3])
    for unit in result["gen"]:
        power[int(gen[unit["id"] - 1, 0])] += unit["p_mw"] + 1j * unit["q_mvar"]
    for move in remedy["redispatch"]:
        power[int(gen[move["id"] - 1, 0])] += move["move_mw"]

    online = gen[:, 7] > 0
    at, width = gen[:, 0].astype(int), (gen[:, 8] - gen[:, 9]) * online
    references = at[case["at_reference"] & (width > 0)]
    slack = references[0] if len(references) else at[width.argmax()]
    held = np.setdiff1d(at[online & (gen[:, 3] > gen[:, 4]) & (bus[at, 1] != 1)], slack)
    loose = np.setdiff1d(np.arange(len(bus)), [slack, *held])
    y_bus, *y_ends = makeYbus(base, bus, branch)
    start, settings = np.array([voltages[number] for number in case["bus"][:, 0]]), ppoption(VERBOSE=0, PF_MAX_IT=20)
    voltage, solved, _ = newtonpf(y_bus, power / base, start, [slack], held, loose, settings)
    # A bus without injection balances at 0 V, whatever current flows into it. That is no power flow.
    if not (solved and abs(voltage).min() > TOLERANCE):
        return None
    ends = [abs(voltage[end] * (y @ voltage)) for end, y in zip(branch[:, :2].astype(int).T, y_ends, strict=True)]
    rating = np.where(branch[:, 7] > 0, branch[:, 7], branch[:, 5]) / base
    return np.maximum(*ends) / np.where(rating > 0, rating, np.inf), abs(voltage)


def _bridges(case: dict[str, Any]) -> list[int]:
    grid = nx.MultiGraph((*case["branch"][row, :2], row) for row in np.flatnonzero(case["branch"][:, 10] > 0))
    return [next(iter(grid[i][j])) for i, j in nx.bridges(grid)]
