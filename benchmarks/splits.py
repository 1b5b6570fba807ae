"""Run `powerforms ots --splittable all`: 60 s a case, and 180 s for the large ones, beside as many openings.

    python benchmarks/splits.py FOLDER

FOLDER holds the PGLib v20.07 cases. Each plan is checked without powerforms.
Finished runs are kept under benchmarks/runs, and all go to benchmarks/results/splits.csv.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import RESULTS, RUNS, find_cases, measures, run_once

import powerforms as pf

SMALL = [
    "case24_ieee_rts__api",
    "case30_ieee",
    "case73_ieee_rts__api",
    "case118_ieee__api",
    "case118_ieee__sad",
    "case162_ieee_dtc",
]
LARGE = ["case1354_pegase", "case2312_goc__api"]
RUNS_OF = [
    *((case, 60, splits, 0) for case in SMALL for splits in (1, 3)),
    *((case, 180, *actions) for case in LARGE for actions in ((3, 0), (0, 3))),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    paths, rows = find_cases(parser.parse_args().folder), []
    for case, seconds, splits, openings in RUNS_OF:
        store, path = RUNS / "splits" / f"{case}_{splits}_{openings}.json", paths[case]
        flags = ["--max-open", str(openings), *["--splittable", "all", "--max-splits", str(splits)] * bool(splits)]
        result = run_once(store, path, seconds, *flags)
        buses = " ".join(str(split["bus"]) for split in result["splits"])
        rows.append(
            {"case": case, "max_splits": splits, "max_open": openings} | measures(path, result) | {"buses": buses}
        )
        print(*rows[-1].values(), flush=True)
    pf.write_table(pd.DataFrame(rows).round(3), RESULTS / "splits.csv")


if __name__ == "__main__":
    main()
