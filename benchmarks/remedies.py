"""Certify plans with remedies, and the same plans without, 60 s a case.

    python benchmarks/remedies.py FOLDER

FOLDER holds the PGLib v20.07 cases. `reference` is from one model with all outage states. Finished runs are kept under
benchmarks/runs, and all go to benchmarks/results/remedies.csv.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import RESULTS, RUNS, find_cases, measures, run_once
from outage_check import failed_outages

import powerforms as pf

SECONDS = 60
ONE_SPLIT = "--security no-worse --splittable all --max-actions 1"
RUNS_AND_REFERENCES = [
    ("case5_pjm", "opf", "--security strict", 22896.03),
    ("case5_pjm", "opf", "--security strict --corrective-ramp 0.05", 22128.30),
    ("case5_pjm", "opf", "--security strict --corrective-ramp 0.1", 21361.39),
    ("case5_pjm", "opf", "--security strict --corrective-actions 1", None),
    ("case24_ieee_rts__api", "ots", ONE_SPLIT, None),
    ("case24_ieee_rts__api", "ots", f"{ONE_SPLIT} --corrective-ramp 0.1", 132522.40),
    ("case39_epri", "opf", "--security best-effort", None),
    ("case39_epri", "opf", "--security best-effort --corrective-ramp 0.1", None),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    paths, rows = find_cases(parser.parse_args().folder), []
    for case, job, flags, reference in RUNS_AND_REFERENCES:
        store = RUNS / "remedies" / f"{case}{flags.replace(' ', '_')}.json"
        result = run_once(store, paths[case], SECONDS, *flags.split(), job=job)
        row = {
            "case": case,
            "flags": flags.replace("--", ""),
            "reference": reference,
            "remedies": len(result["remedies"]),
        }
        failed = " ".join(map(str, failed_outages(paths[case], result)))
        rows.append(row | measures(paths[case], result) | {"failed_outages": failed})
        print(*rows[-1].values(), flush=True)
    pf.write_table(pd.DataFrame(rows).round(2), RESULTS / "remedies.csv")


if __name__ == "__main__":
    main()
