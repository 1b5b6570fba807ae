"""Record small runs of every feature, to check that a refactoring changes no result.

    python benchmarks/recorded_runs.py record before.json
    python benchmarks/recorded_runs.py record after.json
    python benchmarks/recorded_runs.py compare before.json after.json

Each run has one worker and a work limit, so it repeats exactly, however loaded the machine is. The numbers depend on
the installed libraries, so record both files on the same installation.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import powerforms as pf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from sweep.sources import grid_of

LIMITS: dict[str, Any] = {"work_limit": 1.0, "workers": 1}
DAY = (0.6, 1.0, 0.8)
OUTAGES = {"outages": "all", "emergency_factor": 1.2}


def pglib(name: str) -> pf.Network:
    """Load a case of PGLib-OPF."""
    return pf.load(f"pglib_opf_{name}")


def small(source: str = "matpower") -> pf.Network:
    """Load the tests' grid of four buses, which has a tap changer, a shunt, a store and a spare branch."""
    return grid_of(source, 0).network


def certify(problem: type[pf.Problem], network: pf.Network, **options: Any) -> pf.Solution:
    """Certify within the limits that all runs have."""
    return pf.certify(problem, network, **LIMITS, **options)


def steps_of_a_plan() -> pd.DataFrame:
    """Order the actions of a switching plan."""
    network = pglib("case14_ieee__api")
    return pf.switching_steps(network, pf.OTS(network).solve(**LIMITS), work_limit=LIMITS["work_limit"])


RUNS: dict[str, Callable[[], Any]] = {
    "opf": lambda: certify(pf.OPF, pglib("case5_pjm")),
    "opf by ipopt": lambda: pf.OPF(pglib("case30_ieee"), pf.ACRectangular()).solve(solver="ipopt", **LIMITS),
    "infeasible opf": lambda: certify(pf.OPF, pglib("case5_pjm").with_load(2)),
    "ots": lambda: certify(pf.OTS, pglib("case5_pjm")),
    "ots on 30 buses": lambda: certify(pf.OTS, pglib("case30_as__api"), seed=1),
    "search on 118 buses": lambda: pf.OTS(pglib("case118_ieee")).solve(**LIMITS),
    "one action": lambda: certify(pf.OTS, pglib("case14_ieee__api"), max_open=1, objective="losses"),
    "meshed": lambda: certify(pf.OTS, small(), security="meshed", closable="all"),
    "no-worse": lambda: certify(pf.OTS, pglib("case14_ieee"), security="no-worse"),
    "strict": lambda: certify(pf.OTS, small(), security="strict", slack="shared", enforce_q_limits=True, **OUTAGES),
    "best-effort": lambda: certify(pf.OPF, pglib("case30_ieee"), security="best-effort"),
    "corrective": lambda: certify(
        pf.OTS, small(), security="strict", corrective_actions=1, corrective_ramp=0.2, **OUTAGES
    ),
    "taps and shunts": lambda: certify(pf.OPF, small("pandapower"), taps="all", shunts="all", tap_cost=0.2),
    "redispatch": lambda: certify(pf.OTS, small("pandapower"), objective="redispatch", open_cost=1.0),
    "splits": lambda: certify(pf.OTS, pglib("case14_ieee__api"), splittable="all", max_splits=1),
    "secure splits": lambda: certify(pf.OTS, small("pypowsybl"), splittable="all", security="no-worse"),
    "storage and ramps": lambda: certify(pf.OPF, small(), periods=DAY, ramp=0.25, final_soc=0.25),
    "switching over time": lambda: certify(pf.OTS, small(), periods=DAY, max_changes=2),
    "commitment": lambda: certify(pf.OPF, small(), periods=DAY, commitment=True),
    "radial": lambda: certify(pf.OTS, small(), radial=True, objective="losses"),
    "capacitors": lambda: certify(pf.CAP, pglib("case5_pjm")),
    "sdp": lambda: pf.OPF(pglib("case30_ieee"), pf.SDP()).solve(**LIMITS),
    "qc by clarabel": lambda: pf.OTS(pglib("case14_ieee__sad"), pf.QCCycles()).solve(solver="clarabel", **LIMITS),
    "soc by scip": lambda: pf.OTS(pglib("case14_ieee"), pf.SOC()).solve(solver="scip", **LIMITS),
    "dc by highs": lambda: pf.OTS(pglib("case30_ieee"), pf.DC()).solve(solver="highs", **LIMITS),
    "tighten": lambda: pf.tighten(pf.OTS(pglib("case14_ieee"), pf.QCExtremePoint()), cutoff=2200, **LIMITS),
    "remedies": lambda: pf.remedies(
        pglib("case30_ieee"), pf.OPF(pglib("case30_ieee")).solve(), progress=False, **LIMITS
    ),
    "steps": steps_of_a_plan,
}


def without_times(content: Any) -> Any:
    """Return the content without the keys that hold seconds."""
    if not isinstance(content, dict):
        return content
    return {key: without_times(value) for key, value in content.items() if "seconds" not in key}


def as_record(result: pf.Solution | pf.Bounds | pd.DataFrame) -> dict[str, Any]:
    """Return all of a result except its wall-clock times."""
    if isinstance(result, pd.DataFrame):
        return {"rows": result.to_dict("records"), "notes": result.attrs.get("notes")}
    if isinstance(result, pf.Bounds):
        arrays = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
        return {"summary": repr(result)} | {
            name: value.tolist() for name, value in arrays.items() if isinstance(value, np.ndarray)
        }
    content = without_times(result.to_dict())
    return content | {"history": [entry[1:] for entry in content["history"]]}


def record(path: Path, names: list[str]) -> int:
    """Make the runs and write their results."""
    records = {}
    for name in names:
        begun = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            records[name] = as_record(RUNS[name]())
        print(f"{name:22} {time.process_time() - begun:5.1f} s of CPU  {records[name].get('status', '')}", flush=True)
    path.write_text(json.dumps(records, indent=1, default=str), encoding="utf-8")
    return 0


def differences(before: Any, after: Any, where: str) -> Iterator[str]:
    """Yield a line for each value that is not exactly the same. NaN equals NaN."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from differences(before.get(key, "(absent)"), after.get(key, "(absent)"), f"{where}.{key}")
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for index, pair in enumerate(zip(before, after, strict=True)):
            yield from differences(*pair, f"{where}[{index}]")
    elif repr(before) != repr(after):
        yield f"{where}: {before!r:.100} became {after!r:.100}"


def compare(first: Path, second: Path) -> int:
    """Print the first differences of each run, and return 1 if there are any."""
    before, after = (json.loads(path.read_text(encoding="utf-8")) for path in (first, second))
    changed = 0
    for name in before | after:
        lines = list(differences(before.get(name, "(absent)"), after.get(name, "(absent)"), name))
        changed += bool(lines)
        for line in lines[:5]:
            print(line)
        if len(lines) > 5:
            print(f"{name}: {len(lines) - 5} more differences")
    print(f"{changed} of {len(before | after)} runs differ.")
    return int(changed > 0)


def main() -> int:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record", help="make the runs and write their results")
    recording.add_argument("file", type=Path)
    recording.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS), metavar="NAME")
    commands.add_parser("compare", help="compare two files exactly").add_argument("files", type=Path, nargs=2)
    arguments = parser.parse_args()
    return record(arguments.file, arguments.only) if arguments.command == "record" else compare(*arguments.files)


if __name__ == "__main__":
    sys.exit(main())
