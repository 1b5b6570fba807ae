"""Time and memory against the number of periods, and one topology for a day beside the hours' own plans.

    python benchmarks/periods.py PGLIB_FOLDER [growth] [large] [topology]

Each run is kept, so that the script goes on where it was stopped.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import RESULTS, RUNS, find_cases, keep, kept, run_once

import powerforms as pf

STORE = RUNS / "periods"
STORAGE_BUSES = 15, 42, 59, 80, 90


def factors(count: int) -> list[float]:
    """Days that fall to 70% of the case's load at 4 h, and reach it at 16 h."""
    return (0.85 - 0.15 * np.cos((np.arange(count) - 4) * np.pi / 12)).round(4).tolist()


def measure(case: Path, count: int, seconds: float, *flags: str, job: str = "opf") -> dict[str, Any]:
    periods = ",".join(map(str, factors(count)))
    result = run_once(
        STORE / f"{case.stem}-{count}{''.join(flags)}.json", case, seconds, "--periods", periods, *flags, job=job
    )
    return {
        "case": case.stem,
        "periods": count,
        "flags": " ".join(flags),
        "objective": result["objective"],
        "bound": result["lower_bound"],
        "seconds": round(result["wall"], 1),
        "memory_mib": round(result["memory_mib"]),
    }


def growth(cases: dict[str, Path]) -> list[dict[str, Any]]:
    """With five stores of 100 MW and 400 MWh."""
    rows = "".join(f"{bus} 0 0 100 400 100 100 0.95 0.95 120 -50 50 0.01 0 0 0 1;\n" for bus in STORAGE_BUSES)
    (case := STORE / "case118_storage.m").write_text(
        f"{cases['case118_ieee'].read_text()}\nmpc.storage = [\n{rows}];\n"
    )
    return [measure(case, count, 600, "-f", "ac", "--ramp", "0.3", "--final-soc", "initial") for count in (24, 240)]


def large(cases: dict[str, Path]) -> list[dict[str, Any]]:
    return [measure(cases["case1354_pegase"], 24, 600, "-f", "ac", *flags) for flags in ([], ["--ramp", "0.3"])]


def topology(cases: dict[str, Path]) -> list[dict[str, Any]]:
    """Each hour's own plan gets 10 s, and is then tried on the whole day."""
    case, path = cases["case73_ieee_rts__api"], STORE / "own_plans.json"
    if (costs := kept(path)) is None:
        network = pf.load(case)
        hours = (pf.OTS(network.with_load(factor), max_open=3).solve(time_limit=10) for factor in set(factors(24)))
        plans = {tuple(hour.open_branches) for hour in hours}
        days = (pf.OPF(network.without(plan), periods=factors(24)).solve(time_limit=30) for plan in plans)
        costs = keep(path, [day.objective for day in days])
    best = min(cost for cost in costs if cost is not None)
    return [measure(case, 24, 120, "--max-open", "3", job="ots") | {"best_of_own_plans": best}]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, large, topology)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (default: all)")
    arguments = parser.parse_args()
    STORE.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(row for name in arguments.parts or parts for row in parts[name](find_cases(arguments.folder)))
    print(table.to_string(index=False))
    if not arguments.parts:
        table.to_csv(RESULTS / "periods.csv", index=False)
