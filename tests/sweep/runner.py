"""Run the whole sweep, print each fault, and exit with 1 if there is any."""

import argparse
import collections
import json
import multiprocessing
import os
import time
import traceback
import warnings
from pathlib import Path

from sweep import manual
from sweep.checks import verdict_on
from sweep.groups import groups_for
from sweep.settings import BY_NAME
from sweep.sources import SOURCES, grid_of
from sweep.subclasses import faults_of_subclass


def cases_of(source, seed, size):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [(source, seed, names) for names in groups_for(grid_of(source, seed), seed, size)]


def judged(case):
    begun = time.process_time()
    try:
        verdict = verdict_on(*case)
        outcome, faults = verdict.outcome, verdict.faults + faults_of_subclass(*case)
    except Exception:  # this includes a refusal that comes only after the problem was constructed
        outcome, faults = "error", [traceback.format_exc(limit=-3)]
    return {"case": case, "outcome": outcome, "faults": faults, "seconds": round(time.process_time() - begun, 2)}


def clean_rows(path):
    lines = path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
    return {json.dumps(row["case"]): row for row in map(json.loads, lines) if not row["faults"]}


def arguments():
    parser = argparse.ArgumentParser(description="Check every pair of options on a small grid from every source.")
    parser.add_argument("--seed", type=int, default=0, help="varies the grids, and which options share a problem")
    parser.add_argument("--at-once", type=int, default=6, help="the most options in one problem; 2 takes hours")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="the number of processes")
    parser.add_argument("--source", choices=SOURCES, action="append")
    parser.add_argument("--only", nargs="+", choices=BY_NAME, metavar="OPTION", help="check just this one problem")
    parser.add_argument("--resume", type=Path, help="a file of results, whose clean problems are not solved again")
    parser.add_argument("--manual", action="store_true", help="rewrite the manual's table, and solve nothing")
    return parser.parse_args()


def main():
    options = arguments()
    if options.manual:
        manual.PAGE.write_text(manual.page_with(manual.table()), encoding="utf-8")
        return 0
    sources, clean = options.source or SOURCES, clean_rows(options.resume)
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        if options.only:
            cases = [(source, options.seed, options.only) for source in sources]
        else:
            by_source = pool.starmap(cases_of, [(source, options.seed, options.at_once) for source in sources])
            cases = [case for part in by_source for case in part]
        rows = [clean[key] for key in map(json.dumps, cases) if key in clean]
        for row in pool.imap_unordered(judged, [case for case in cases if json.dumps(case) not in clean]):
            rows.append(row)
            for fault in row["faults"]:
                print(f"--source {row['case'][0]} --only {' '.join(row['case'][2])}: {fault}", flush=True)
            if options.resume:
                with options.resume.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(row) + "\n")
    outcomes, faulty = collections.Counter(row["outcome"] for row in rows), sum(bool(row["faults"]) for row in rows)
    print(f"{len(rows)} problems, of which {faulty} have faults. Outcomes: {dict(outcomes)}")
    return 1 if faulty else 0
