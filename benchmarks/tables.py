"""Reproduce the tables of the three papers, beside the published figures.

    python benchmarks/tables.py FOLDER [--tables ac,opf,nesta,cap,ots]

FOLDER holds PGLib v20.07 and NESTA v0.6.0 cases, at any depth; those that are missing are skipped. Finished rows are
kept under benchmarks/runs, so a second call goes on where the first one stopped. Rows run side by side, so their
seconds are only a guide.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from common import RESULTS, RUNS, faults, find_cases, keep, kept, published

import powerforms as pf

Row = dict[str, Any]


def ac(path: Path, theirs: pd.Series) -> Row:
    solution = pf.OPF(path).solve()
    keep(RUNS / "ac plans" / f"{path.stem}.json", solution.to_dict())
    wrong = faults(path, solution.to_dict())
    met = not wrong and abs(solution.objective / theirs.ac - 1) <= 1e-4
    return {"ac": solution.objective, "ac_published": theirs.ac, "seconds": solution.seconds, "met": met}


def opf(path: Path, theirs: pd.Series) -> Row:
    """Gaps may be 0.05 points wider than published; values 0.01% (extreme points) or 0.02% (cycles) lower."""
    row, met = {}, True
    for name, formulation in (("soc_gap_percent", pf.SOC()), ("qc_gap_percent", pf.QCRecursiveMcCormick())):
        row[name] = 100 * (1 - pf.OPF(path, formulation).solve().lower_bound / theirs.ac)
        row[f"{name}_published"] = theirs[name]
        met &= -1e-4 <= row[name] <= theirs[name] + 0.05
    for name, formulation, slack in (("extreme_point", pf.QCExtremePoint(), 1e-4), ("cycles", pf.QCCycles(), 2e-4)):
        solution = pf.OPF(path, formulation).solve(workers=1)
        row |= {name: solution.lower_bound, f"{name}_published": theirs[name]}
        met &= not solution.lower_bound < theirs[name] * (1 - slack) and solution.lower_bound <= theirs.ac + 0.005
    return row | {"cycles_seconds": solution.seconds, "met": met}


def nesta(path: Path, theirs: pd.Series) -> Row:
    """Gaps may be 0.1 points wider than published."""
    formulations = {
        "qc_core": pf.QCRecursiveMcCormick(current=False, lifted_cuts=False),
        "qc": pf.QCRecursiveMcCormick(lifted_cuts=False),
    }
    formulations |= {"soc": pf.SOC(lifted_cuts=False), "sdp": pf.SDP(lifted_cuts=False)}
    row, met = {}, True
    for name, formulation in formulations.items():
        row[name] = 100 * (1 - pf.OPF(path, formulation).solve().lower_bound / theirs.opf_ac)
        row[f"{name}_published"] = theirs[f"{name}_gap_percent"]
        met &= -0.003 <= row[name] <= row[f"{name}_published"] + 0.1
    return row | {"met": met}


def cap(path: Path, theirs: pd.Series) -> Row | None:
    infeasible = theirs.cap_devices == "infeasible"
    if len(pf.load(path).buses) > 30 and not infeasible:
        return None
    solution = pf.certify(pf.CAP, path, time_limit=60, workers=1)
    if infeasible or not solution.ac_feasible:
        devices = bound = solution.status
        met = solution.status == theirs.cap_devices
    else:
        devices, bound = round(solution.objective), round(solution.lower_bound)
        met = devices <= int(theirs.cap_devices) and bound >= int(theirs.cap_qc_bound)
    return {
        "devices": devices,
        "devices_published": theirs.cap_devices,
        "bound": bound,
        "bound_published": theirs.cap_qc_bound,
        "seconds": solution.seconds,
        "met": met,
    }


def ots(path: Path, theirs: pd.Series) -> Row | None:
    """Their settings: parallel circuits switch together except with McCormick. Bounds may be 0.05% lower."""
    if theirs.buses > 39:
        return None
    row, met = {}, True
    formulations = {
        "mccormick": pf.QCRecursiveMcCormick(),
        "extreme_point": pf.QCExtremePoint(),
        "cycles": pf.QCCycles(),
    }
    for name, formulation in (formulations | {"cycles_obbt": pf.QCCycles()}).items():
        options: Row = {"parallel_together": name != "mccormick"}
        if name == "cycles_obbt":
            options["bounds"] = pf.tighten(
                pf.OTS(path, formulation, **options), cutoff=theirs.best_plan * 1.0001, rounds=5, workers=1
            )
        solution = pf.OTS(path, formulation, **options).solve(solver="clarabel", gap=3e-4, time_limit=900, workers=1)
        bound = solution.restricted_bound if options["parallel_together"] else solution.lower_bound
        row |= {name: bound, f"{name}_published": theirs[name], f"{name}_seconds": solution.seconds}
        met &= theirs[name] * (1 - 5e-4) <= bound <= theirs.best_plan * 1.0001
    return row | {"met": met}


TABLES = {
    "ac": (ac, "opf_pglib"),
    "opf": (opf, "opf_pglib"),
    "nesta": (nesta, "nesta"),
    "cap": (cap, "nesta"),
    "ots": (ots, "ots_pglib"),
}


def row_of(table: str, case: str, path: Path) -> Row | None:
    make, source = TABLES[table]
    if table == "opf" and published("ots_pglib").buses[case] > 300:
        return None
    store = RUNS / table / f"{case}.json"
    if kept(store) is None and (row := make(path, published(source).loc[case])):
        keep(store, {"case": case} | row | {"met": bool(row["met"])})
    return kept(store)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", default=",".join(TABLES))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    paths = find_cases(arguments.folder)
    with ProcessPoolExecutor(arguments.workers) as pool:
        for table in arguments.tables.split(","):
            cases = [case for case in published(TABLES[table][1]).index if case in paths]
            frame = pd.DataFrame(
                filter(None, pool.map(row_of, [table] * len(cases), cases, map(paths.get, cases)))
            ).round(2)
            if len(frame):
                pf.write_table(frame, RESULTS / f"{table}.csv")
                print(
                    f"\n{table}: {frame.met.sum()} of {len(frame)} rows meet the published figures\n",
                    frame.to_string(index=False),
                    flush=True,
                )


if __name__ == "__main__":
    main()
