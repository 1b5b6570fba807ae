"""Run `powerforms ots` at the security levels "meshed" and "no-worse", and at the latter with all levers.

    python benchmarks/security.py FOLDER [CASE ...] [--columns meshed no-worse levers]

FOLDER holds the PGLib v20.07 cases. Those up to 300 buses get 60 s a column, and two large ones 180 s for at most five
actions. Every plan is checked without powerforms. Finished runs are kept under benchmarks/runs, so a second call goes
on where the first one stopped. Their rows replace those of benchmarks/results/security.csv and docs/secure-plans.md.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from common import HERE, RESULTS, RUNS, faults, find_cases, keep, published, readable, run_once
from outage_check import failed_outages

import powerforms as pf
from powerforms.presentation.tables import as_markdown

MARK = "<!-- benchmarks/security.py writes what follows -->\n"
COLUMNS = {
    "meshed": "--security meshed",
    "no-worse": "--security no-worse",
    "levers": "--security no-worse --splittable all --taps all --corrective-ramp 0.1 --max-actions 5",
}
LARGE = ("case1354_pegase", "case2312_goc__api")


def measure(case: str, path: Path, level: str) -> dict[str, Any]:
    store = RUNS / "security" / f"{case}-{level}.json"
    seconds, flags = (180, ["--max-open", "5"]) if case in LARGE else (60, [])
    result = run_once(store, path, seconds, *COLUMNS[level].split(), *flags)
    if "faults" not in result:
        found = ["no plan"] if result["objective"] is None else faults(path, result) + failed_outages(path, result)
        result = keep(store, result | {"faults": " ".join(map(str, found))})
    return {
        "case": case,
        "security": level,
        "actions": len(result["actions"]),
        "plan": result["objective"],
        "bound": result["lower_bound"],
        "saving_percent": None if result["saving"] is None else 100 * result["saving"] / result["all_closed"],
        "gap_percent": None if result["gap"] is None else 100 * result["gap"],
        "splits": len(result["splits"]),
        "taps": len(result["taps"]),
        "remedies": len(result["remedies"]),
        "seconds": round(result["wall"], 1),
        "memory_mib": round(result["memory_mib"]),
        "faults": result["faults"],
        "open_branches": " ".join(map(str, result["open_branches"])),
    }


def report(table: pd.DataFrame) -> str:
    table = table.assign(case=readable(table.case))
    small = table[table.seconds < 120]
    counts = {
        "Cases run": small.seconds > 0,
        "Plan passes the independent checks, with a bound": (small.faults == "") & small.bound.notna(),
        "Saving of 0.1% or more": small.saving_percent >= 0.1,
        "Saving of 1% or more": small.saving_percent >= 1,
        "Gap at most 0.1%": small.gap_percent <= 0.1,
        "Gap at most 1%": small.gap_percent <= 1,
    }
    summary = [
        {"": name} | {level: int(holds[small.security == level].sum()) for level in COLUMNS}
        for name, holds in counts.items()
    ]
    names = {"actions": "actions", "saving_percent": "saving, %", "gap_percent": "gap, %"}
    wide = pd.concat(
        [
            small[small.security == level]
            .set_index("case")[[*names]]
            .round(2)
            .rename(columns={key: f"{level} {name}" for key, name in names.items()})
            for level in COLUMNS
        ],
        axis=1,
    )
    large = table[table.seconds >= 120][["case", "plan", *names, "seconds", "memory_mib"]].round(2)
    large = large.rename(columns=names | {"memory_mib": "MiB"})
    return "".join(f"\n{as_markdown(part)}" for part in (pd.DataFrame(summary), wide.reset_index(), large))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="only these")
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=COLUMNS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    paths, buses, stored = find_cases(arguments.folder), published("ots_pglib").buses, RESULTS / "security.csv"
    runs = [(case, level) for case in buses.index[buses <= 300] for level in COLUMNS] + [
        (case, "no-worse") for case in LARGE
    ]
    known = pd.read_csv(stored, dtype={"faults": str, "open_branches": str}) if stored.exists() else pd.DataFrame()
    rows = {
        (row["case"], row["security"]): row
        for row in known.fillna({"faults": "", "open_branches": ""}).to_dict("records")
    }
    for case, level in runs:
        if case in paths and case in (arguments.cases or paths) and level in arguments.columns:
            rows[case, level] = measure(case, paths[case], level)
            print(*list(rows[case, level].values())[:-1], flush=True)
    table, page = (
        pd.DataFrame(rows[key] for key in runs if key in rows).round(3),
        HERE.parent / "docs" / "secure-plans.md",
    )
    pf.write_table(table, stored)
    page.write_text(page.read_text().partition(MARK)[0] + MARK + report(table))


if __name__ == "__main__":
    main()
