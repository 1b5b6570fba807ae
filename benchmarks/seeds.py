"""Run `powerforms ots --gap 0.0001` with five seeds, 60 s each, on the case whose plans vary most.

    python benchmarks/seeds.py FOLDER

FOLDER holds the PGLib v20.07 cases. Every plan is checked without powerforms. Finished runs are kept under
benchmarks/runs, and all go to benchmarks/results/seeds.csv.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import RESULTS, RUNS, find_cases, measures, run_once

import powerforms as pf

CASE, SEEDS, SECONDS = "case118_ieee__api", range(5), 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    path, rows = find_cases(parser.parse_args().folder)[CASE], []
    for seed in SEEDS:
        result = run_once(RUNS / "seeds" / f"{seed}.json", path, SECONDS, "--gap", "0.0001", "--seed", str(seed))
        opened = " ".join(map(str, result["open_branches"]))
        rows.append({"case": CASE, "seed": seed} | measures(path, result) | {"open_branches": opened})
        print(*rows[-1].values(), flush=True)
    pf.write_table(pd.DataFrame(rows).round(3), RESULTS / "seeds.csv")


if __name__ == "__main__":
    main()
