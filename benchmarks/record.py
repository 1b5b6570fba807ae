"""Run `powerforms ots` against the published AC-OTS record, one case at a time.

    python benchmarks/record.py FOLDER [CASE ...]

FOLDER holds the PGLib v20.07 cases. Every plan is checked without powerforms. Finished cases are kept under
benchmarks/runs, so a second call goes on where the first one stopped. Their rows replace those of
benchmarks/results/record.csv, which lists each plan's opened branches, and of docs/record.md.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
from common import HERE, RESULTS, RUNS, faults, find_cases, published, read_tables, readable, run_once

import powerforms as pf
from powerforms.presentation.tables import as_markdown

MARK = "<!-- benchmarks/record.py writes what follows -->\n"


def row_of(case: str, path: Path, theirs: pd.Series, result: dict[str, Any]) -> dict[str, Any]:
    return {
        "case": case,
        "buses": int(theirs.buses),
        "plan": result["objective"],
        "plan_published": theirs.best_plan,
        "bound": result["lower_bound"],
        "bound_published": theirs.best_bound,
        "gap_percent": None if result["gap"] is None else round(100 * result["gap"], 3),
        "gap_percent_published": theirs.gap_percent,
        "time_limit": result["time_limit"],
        "seconds": round(result["wall"], 1),
        "memory_mib": round(result["memory_mib"]),
        "faults": " ".join(faults(path, result)) if result["objective"] else "no plan",
        "open_branches": " ".join(map(str, result["open_branches"])),
    }


def verified(path: Path, row: dict[str, Any]) -> str:
    """Solve the AC-OPF of a recorded topology from a cold start, and check it."""
    case, opened = read_tables(path), [int(branch) for branch in row["open_branches"].split()]
    case["branch"][[branch - 1 for branch in opened], 10] = 0
    result = pf.OPF(case).solve().to_dict() | {"open_branches": opened}
    if result["objective"] is None:
        return "no dispatch found"
    return f"recorded {row['plan']:.2f}, found {result['objective']:.2f}, faults: {faults(path, result) or 'none'}"


def summary(table: pd.DataFrame) -> pd.DataFrame:
    ratio = table.plan / table.plan_published
    counts = {
        "Cases run": table.buses > 0,
        "Plan passes the independent check, with a bound": (table.faults == "") & table.bound.notna(),
        "Plan no dearer than published (+0.01%)": ratio <= 1.0001,
        "Plan within 1% of published, or cheaper": ratio <= 1.01,
        "Plan cheaper by 0.1% or more": ratio <= 0.999,
        "Gap no wider than published (+0.1 point), or none published": ~(
            table.gap_percent > table.gap_percent_published + 0.1
        )
        & table.gap_percent.notna(),
        "Gap at most 1%": table.gap_percent <= 1,
        "Published gap at most 1%": table.gap_percent_published <= 1,
        "Bound above a known plan": table.bound > table[["plan", "plan_published"]].min(axis=1) + 0.005,
    }
    groups = {
        "3 to 39 buses": table.buses <= 39,
        "3 to 300 buses": table.buses <= 300,
        "500 to 2,312 buses": table.buses > 300,
    }
    return pd.DataFrame(
        [
            {"": name} | {label: int(holds[rows].sum()) for label, rows in groups.items()}
            for name, holds in counts.items()
        ]
    )


def report(table: pd.DataFrame) -> str:
    shown = pd.DataFrame(
        {
            "Case": readable(table.case),
            "Plan": table.plan,
            "Published plan": table.plan_published,
            "Change, %": (100 * (table.plan / table.plan_published - 1)).round(2) + 0.0,
            "Bound": table.bound,
            "Published bound": table.bound_published,
            "Gap, %": table.gap_percent,
            "Published gap, %": table.gap_percent_published,
            "Opened": table.open_branches.str.split().str.len(),
            "Limit, s": table.time_limit.astype(int),
            "Seconds": table.seconds.round().astype(int),
            "MiB": table.memory_mib,
        }
    )
    return f"\n{as_markdown(summary(table))}\n{as_markdown(shown)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="only these")
    parser.add_argument("--seconds", type=float, nargs=2, default=(60, 120), metavar=("UP_TO_300_BUSES", "LARGER"))
    parser.add_argument("--verify", action="store_true", help="only solve and check the recorded topologies again")
    arguments = parser.parse_intermixed_args()
    paths, theirs = find_cases(arguments.folder), published("ots_pglib")
    stored = pd.read_csv(RESULTS / "record.csv", dtype={"faults": str, "open_branches": str})
    rows = {row["case"]: row for row in stored.fillna({"faults": "", "open_branches": ""}).to_dict("records")}
    for case in (case for case in theirs.index if case in paths and case in (arguments.cases or paths)):
        if arguments.verify:
            print(case, verified(paths[case], rows[case]), flush=True)
            continue
        store, seconds = RUNS / "record" / f"{case}.json", arguments.seconds[int(theirs.buses[case] > 300)]
        result = run_once(store, paths[case], seconds, "--gap", "0.0001")
        rows[case] = row_of(case, paths[case], theirs.loc[case], result)
        print(*list(rows[case].values())[:-1], flush=True)
    table, page = pd.DataFrame(rows[case] for case in theirs.index if case in rows), HERE.parent / "docs" / "record.md"
    if not arguments.verify:
        pf.write_table(table.round(3), RESULTS / "record.csv")
        page.write_text(page.read_text().partition(MARK)[0] + MARK + report(table.round(3)))
        print(summary(table).to_string(index=False))


if __name__ == "__main__":
    main()
