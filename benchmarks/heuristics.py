"""Add up what each heuristic and each bounding method costs and gains, over cases of the record.

    python benchmarks/heuristics.py FOLDER [CASE ...] [--work-limit W] [--seed N]

FOLDER holds the PGLib v20.07 case files. Each case is certified with one worker, under a work limit. A gain is given
in per cent of the case's cost, and summed over the cases. Finished runs are kept under benchmarks/runs by their source
code, so a second call goes on where the first one stopped.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
from beside_release import digest
from common import RUNS, find_cases, keep, kept

import powerforms as pf

GRIDS = ("case24_ieee_rts", "case30_as", "case39_epri", "case57_ieee", "case73_ieee_rts", "case89_pegase")
GRIDS += ("case118_ieee", "case162_ieee_dtc", "case179_goc", "case240_pserc", "case300_ieee")
CASES = [f"{grid}__{kind}" for kind in ("api", "sad") for grid in GRIDS]


def measure(path: Path, work_limit: float, seed: int) -> dict[str, Any]:
    result = pf.certify(pf.OTS, path, work_limit=work_limit, gap=1e-4, seed=seed, workers=1)
    return {"plan": result.objective, "bound": result.lower_bound, "statistics": result.statistics}


def totals(runs: list[dict[str, Any]], section: str) -> pd.DataFrame:
    rows = [
        tally | {"method": name, "gain": 100 * tally["gain"] / abs(run["plan"]), "cases_with_a_gain": tally["gain"] > 0}
        for run in runs
        if run["plan"]
        for name, tally in run["statistics"][section].items()
    ]
    table = pd.DataFrame(rows).groupby("method").sum().sort_values("gain", ascending=False)
    return table.rename(columns={"gain": "gain, %"}).round({"seconds": 1, "gain, %": 5})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("only", nargs="*", metavar="CASE", help="by default, 22 congested and small-angle cases")
    parser.add_argument("--work-limit", type=float, default=20, metavar="W", help="for each run (default 20)")
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    arguments = parser.parse_intermixed_args()
    paths, cases = find_cases(arguments.folder), arguments.only or CASES
    if missing := [case for case in cases if case not in paths]:
        parser.error(f"{arguments.folder} lacks these cases: {', '.join(missing)}")
    version, runs = digest(*sorted(Path(pf.__file__).parent.rglob("*.py"))), []
    for case in cases:
        store = RUNS / "heuristics" / version / f"{case}-{arguments.work_limit:g}-{arguments.seed}.json"
        runs.append(kept(store) or keep(store, measure(paths[case], arguments.work_limit, arguments.seed)))
        print(case, runs[-1]["plan"], runs[-1]["bound"], flush=True)
    for section in ("heuristics", "bounding"):
        print(f"\n{totals(runs, section).to_string()}")


if __name__ == "__main__":
    main()
