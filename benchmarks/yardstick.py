"""Time PYPOWER's AC-OPF of `case1354_pegase`, which shows how fast the machine is. Run it before and after a benchmark.

    python benchmarks/yardstick.py FOLDER

FOLDER holds the PGLib v20.07 cases.
"""

import argparse
import time
from pathlib import Path

from common import find_cases, read_tables
from pypower.api import ppoption, runopf

CASE = "case1354_pegase"


def yardstick(path: Path) -> float:
    """In seconds, with the reading of the case."""
    begun = time.perf_counter()
    runopf(read_tables(path), ppoption(VERBOSE=0, OUT_ALL=0))
    return time.perf_counter() - begun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    print(f"{yardstick(find_cases(parser.parse_args().folder)[CASE]):.1f} s")


if __name__ == "__main__":
    main()
