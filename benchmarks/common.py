"""What the benchmarks share: the published figures, a resumable store, and an independent check of a plan."""

import contextlib
import copy
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import psutil
from pypower.makeYbus import makeYbus

HERE = Path(__file__).parent
RESULTS = HERE / "results"
RUNS = HERE / "runs"  # not under version control
TOLERANCE = 1e-5


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(HERE / "published" / f"{name}.csv", index_col="case")


def find_cases(folder: Path) -> dict[str, Path]:
    """The `.m` files below a folder, by the names that the published tables use."""
    return {path.stem.removeprefix("pglib_opf_"): path for path in sorted(folder.rglob("*.m"))}


def readable(cases: pd.Series) -> pd.Series:
    """`case30_as__api` as "30 as, api"."""
    return cases.str.removeprefix("case").str.replace("_", " ").str.replace("  ", ", ")


def kept(path: Path) -> Any:
    return json.loads(path.read_text()) if path.exists() else None


def keep(path: Path, content: Any) -> Any:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".tmp").write_text(json.dumps(content))
    path.with_suffix(".tmp").replace(path)
    return content


def run(
    path: Path, seconds: float, scratch: Path, *flags: str, job: str = "ots", source: Path | None = None
) -> dict[str, Any]:
    """The result of the command, with the wall clock and the peak memory of all its processes together.

    `source` is the `src` folder of the checkout to run, in place of the installed package.
    """
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    command = [sys.executable, "-m", "powerforms", job, str(path), "--time-limit", str(seconds), *flags]
    scratch.parent.mkdir(parents=True, exist_ok=True)
    start, peak = time.monotonic(), 0
    process = psutil.Popen([*command, "--output", str(scratch)], stdout=subprocess.DEVNULL, env=environment)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(member.memory_info().rss for member in (process, *process.children(recursive=True))))
        time.sleep(0.1)
    if not scratch.exists():
        raise RuntimeError(f"{' '.join(command)} ended with status {process.returncode} and no result")
    result = kept(scratch) | {"time_limit": seconds, "wall": time.monotonic() - start, "memory_mib": peak / 2**20}
    scratch.unlink()
    return result


def run_once(store: Path, path: Path, seconds: float, *flags: str, job: str = "ots") -> dict[str, Any]:
    """Like `run`, unless `store` holds a run with the same time limit."""
    known = kept(store)
    if known and known["time_limit"] == seconds:
        return known
    return keep(store, run(path, seconds, store.with_suffix(".part"), *flags, job=job))


def measures(path: Path, result: dict[str, Any]) -> dict[str, Any]:
    """The plan, its bound and its faults, and what the run took."""
    return {
        "plan": result["objective"],
        "bound": result["lower_bound"],
        "gap_percent": None if result["gap"] is None else 100 * result["gap"],
        "seconds": round(result["wall"], 1),
        "memory_mib": round(result["memory_mib"]),
        "faults": " ".join(faults(path, result)) if result["objective"] else "no plan",
    }


def read_tables(path: Path) -> dict[str, Any]:
    """A PGLib, NESTA or plain MATPOWER file as a PYPOWER dict, read without powerforms."""
    lines = [line.partition("%")[0] for line in path.read_text().splitlines()]
    case: dict[str, Any] = {"version": "2"}
    for at, line in enumerate(lines):
        if found := re.match(r"mpc\.baseMVA\s*=\s*([^;]+)", line):
            case["baseMVA"] = _number(found[1])
        elif found := re.match(r"mpc\.(bus|gen|branch|gencost)\s*=", line):
            end = next(row for row in range(at, len(lines)) if "]" in lines[row])
            rows = [row.replace(";", "") for row in lines[at + 1 : end]]
            case[found[1]] = np.loadtxt(rows, ndmin=2, converters=_number)
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, max(0, 21 - case["gen"].shape[1]))))
    return case


def _number(text: str) -> float:
    """Also 50/3 and 12/sqrt(3)."""
    above, _, below = text.partition("/")
    return float(above) / (float(below[5:-1]) ** 0.5 if below.startswith("sqrt(") else float(below or 1))


def with_actions(case: dict[str, Any], actions: dict[str, Any]) -> dict[str, Any]:
    """A copy of the case after the openings, closings, taps and splits of a plan, or of a remedy."""
    case = copy.deepcopy(case)
    for status, key in enumerate(("open_branches", "closed_branches")):
        case["branch"][np.array(actions.get(key, []), int) - 1, 10] = status
    for tap in actions.get("taps", ()):
        case["branch"][tap["id"] - 1, 8:10] = tap["ratio"], tap["shift_degree"]
    for split in actions.get("splits", ()):
        is_old = case["bus"][:, 0] == split["bus"]
        moved = case["bus"][is_old, 2:6] * np.repeat([bool(split["loads"]), bool(split["shunts"])], 2)
        case["bus"][is_old, 2:6] -= moved
        kind = np.minimum(case["bus"][is_old, 1], 2)  # there is one reference bus
        case["bus"] = np.vstack([case["bus"], np.c_[split["new_bus"], kind, moved, case["bus"][is_old, 6:]]])
        for table, ids in ((case["branch"][:, :2], split["branches"]), (case["gen"][:, :1], split["gens"])):
            rows = np.array(ids, int) - 1
            table[rows] = np.where(table[rows] == split["bus"], split["new_bus"], table[rows])
    return case


def by_position(case: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tables of buses, units and branches, with each bus numbered by its row."""
    bus, gen, branch = (case[key].copy() for key in ("bus", "gen", "branch"))
    row = {number: at for at, number in enumerate(bus[:, 0])}
    for table, column in ((gen, 0), (branch, 0), (branch, 1), (bus, 0)):
        table[:, column] = [row[number] for number in table[:, column]]
    return bus, gen, branch


def faults(path: Path, result: dict[str, Any]) -> list[str]:
    """What is wrong with a result's plan, by PYPOWER's admittance matrices. No code of powerforms takes part."""
    given = read_tables(path)
    before = nx.number_connected_components(nx.Graph(given["branch"][given["branch"][:, 10] > 0, :2].tolist()))
    case = with_actions(given, result)
    base, (bus, gen, branch) = case["baseMVA"], by_position(case)
    branch = branch[branch[:, 10] > 0]
    after = nx.Graph(branch[:, :2].tolist())
    after.add_nodes_from(range(len(bus)))

    state, units = pd.DataFrame(result["bus"]).set_index("id").loc[case["bus"][:, 0]], pd.DataFrame(result["gen"])
    voltage = (state.vm_pu * np.exp(1j * np.radians(state.va_degree))).to_numpy()
    gen, costs = gen[units.id - 1], case["gencost"][units.id - 1]
    injection = -(bus[:, 2] + 1j * bus[:, 3])
    np.add.at(injection, gen[:, 0].astype(int), units.p_mw + 1j * units.q_mvar)
    y_bus, *y_ends = makeYbus(base, bus, branch)
    ends = branch[:, :2].astype(int).T
    flow = np.max([abs(voltage[at] * np.conj(y @ voltage)) for at, y in zip(ends, y_ends, strict=True)], axis=0)
    across = state.va_degree.to_numpy()[ends[0]] - state.va_degree.to_numpy()[ends[1]]
    cost = sum(np.polyval(line[4 : 4 + int(line[3])], power) for line, power in zip(costs, units.p_mw, strict=True))
    cost += (result.get("violation_cost") or 0) * (result.get("violation_mva") or 0)
    excess = {
        "balance": abs(voltage * np.conj(y_bus @ voltage) - injection / base),
        "voltage": abs(state.vm_pu - state.vm_pu.clip(bus[:, 12], bus[:, 11])),
        "active power": abs(units.p_mw - units.p_mw.clip(gen[:, 9], gen[:, 8])) / base,
        "reactive power": abs(units.q_mvar - units.q_mvar.clip(gen[:, 4], gen[:, 3])) / base,
        "rating": np.where(branch[:, 5] > 0, flow - branch[:, 5] / base, 0),
        "angle": np.radians(abs(across - across.clip(branch[:, 11], branch[:, 12]))),
        "islands": nx.number_connected_components(after) - before,
        "cost": abs(cost / result["objective"] - 1),
    }
    return [kind for kind, values in excess.items() if not np.max(values) <= TOLERANCE]
