"""The least redispatch that clears the N-1 violations of two synthetic grids, without and with three openings.

    python benchmarks/clearing.py FOLDER [opf] [ots]

FOLDER holds MATPOWER's case_ACTIVSg500.m and case_ACTIVSg2000.m. Each run is kept, so that the script goes on where it
was stopped.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
from common import RESULTS, RUNS, run_once

CASES = {"case_ACTIVSg500": ("strict", 60), "case_ACTIVSg2000": ("best-effort", 120)}
JOBS = {"opf": [], "ots": ["--max-open", "3"]}


def measure(folder: Path, case: str, job: str) -> dict[str, Any]:
    level, seconds = CASES[case]
    flags = "--objective", "redispatch", "--security", level, *JOBS[job]
    result = run_once(RUNS / "clearing" / f"{case}-{job}.json", folder / f"{case}.m", seconds, *flags, job=job)
    return {
        "case": case,
        "job": job,
        "security": level,
        "objective": result["objective"],
        "bound": result["lower_bound"],
        "moved_mw": sum(abs(row["move_mw"]) for row in result["redispatch"]),
        "violation_mva": result["violation_mva"],
        "violated_before": result["outages_violated_before"],
        "violated_after": len({row["outage"] for row in result["remaining"]}),
        "opened": " ".join(map(str, result["open_branches"])),
        "seconds": result["wall"],
        "memory_mib": result["memory_mib"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", help="opf or ots (default: both)")
    arguments = parser.parse_args()
    table = pd.DataFrame(
        measure(arguments.folder, case, job) for job in arguments.jobs or JOBS for case in CASES
    ).round(1)
    print(table.to_string(index=False))
    if not arguments.jobs:
        table.to_csv(RESULTS / "clearing.csv", index=False)
