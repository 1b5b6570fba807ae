"""Run `powerforms opf --taps all`, 60 s a case.

    python benchmarks/taps.py FOLDER

FOLDER holds the PGLib v20.07 cases. Finished runs are kept under benchmarks/runs, and all go to
benchmarks/results/taps.csv.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import RESULTS, RUNS, find_cases, measures, run_once
from outage_check import failed_outages

import powerforms as pf

SECONDS = 60
CASES = [
    ("case118_ieee__api", "none"),
    ("case162_ieee_dtc", "none"),
    ("case300_ieee", "none"),
    ("case73_ieee_rts__api", "no-worse"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    paths, rows = find_cases(parser.parse_args().folder), []
    for case, level in CASES:
        flags = "--taps", "all", "--security", level
        result = run_once(RUNS / "taps" / f"{case}_{level}.json", paths[case], SECONDS, *flags, job="opf")
        found = {"case": case, "security": level, "as_given": result["all_closed"], "taps_moved": len(result["taps"])}
        failed = " ".join(map(str, failed_outages(paths[case], result)))
        rows.append(found | measures(paths[case], result) | {"failed_outages": failed})
        print(*rows[-1].values(), flush=True)
    pf.write_table(pd.DataFrame(rows).round(3), RESULTS / "taps.csv")


if __name__ == "__main__":
    main()
