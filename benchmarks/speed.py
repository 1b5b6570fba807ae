"""Timings, each against its yardstick in the same run. Run it on an idle machine.

    python benchmarks/speed.py FOLDER [--parts start,read,build,pypower,tighten,engines,bonmin]

FOLDER holds the PGLib v20.07 cases. Finished parts are kept under benchmarks/runs, and their rows replace those of
benchmarks/results/speed.csv.
"""

import argparse
import contextlib
import functools
import itertools
import multiprocessing
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import casadi
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import RESULTS, RUNS, find_cases, keep, kept
from yardstick import yardstick

import powerforms as pf
from powerforms.solvers.compilers.compile_conic import compile_conic
from powerforms.solvers.compilers.nonlinear import compile_nonlinear
from powerforms.solvers.compilers.tape import Tape

Rows = Iterator[tuple[str, float | None]]
BONMIN_SECONDS = 300
BONMIN_OPTIONS = {
    "nlp_failure_behavior": "fathom",  # by default, one failure of Ipopt ends the run
    # With Bonmin's own settings for Ipopt, the root of the largest case does not converge.
    "mu_strategy": "monotone",
    "tol": 1e-6,
    "acceptable_tol": 1e-3,
    "acceptable_iter": 8,
    "max_iter": 300,
}
CONGESTED = "case30_as__api", "case73_ieee_rts__api", "case118_ieee__api"


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        begun = time.perf_counter()
        work()
        times.append(time.perf_counter() - begun)
    return float(np.median(times))


def start(_: dict[str, Path]) -> Rows:
    command = [sys.executable, "-m", "powerforms", "--help"]
    yield "powerforms --help, s", seconds(lambda: subprocess.run(command, capture_output=True, check=True), 9)


def read(_: dict[str, Path]) -> Rows:
    for name in ("case13659_pegase", "case78484_epigrids"):
        yield f"reading {name}, s", seconds(lambda name=name: pf.load(f"pglib_opf_{name}"))


def build(_: dict[str, Path]) -> Rows:
    for name in ("case1354_pegase", "case2869_pegase", "case9241_pegase", "case13659_pegase"):
        network = pf.load(f"pglib_opf_{name}")
        for kind in (pf.OPF, pf.OTS):
            taken = seconds(
                lambda kind=kind, network=network: compile_conic(kind(network, pf.QCExtremePoint()).build())
            )
            yield (
                f"building and compiling QC {kind.__name__} of {name}, ms a branch",
                1000 * taken / len(network.branches),
            )


def pypower(paths: dict[str, Path]) -> Rows:
    path = paths["case1354_pegase"]
    yield "AC-OPF of case1354_pegase with reading and building, s", seconds(lambda: pf.OPF(path).solve())
    yield "the same with PYPOWER, s", yardstick(path)


def tighten(paths: dict[str, Path]) -> Rows:
    """One worker and two take turns. Each turn has a cutoff of its own, so that no worker has the model already."""
    for name, cutoff, rounds in (("case30_ieee", 7579.04, 2), ("case57_ieee", 37559.11, 1)):
        problem, times = pf.OTS(paths[name], pf.QCExtremePoint()), {1: [], 2: []}
        pf.tighten(problem, rounds=1, targets="status", workers=2)  # starts the workers
        for turn, workers in enumerate(5 * [1, 2]):
            work = functools.partial(pf.tighten, problem, cutoff=cutoff + 0.01 * turn, rounds=rounds, workers=workers)
            times[workers].append(seconds(work, 1))
        for workers, taken in times.items():
            yield f"tightening {name} with workers={workers}, s", float(np.median(taken))
        ratios = np.divide(times[1], times[2])
        for word, pick in (("least", np.min), ("median", np.median), ("greatest", np.max)):
            yield f"tightening {name}, one worker against two, {word} of five", float(pick(ratios))


def engines(paths: dict[str, Path]) -> Rows:
    for name in ("case30_ieee", "case24_ieee_rts__api"):
        for solver in ("clarabel", "highs", "scip"):
            solution = pf.OTS(paths[name], pf.QCExtremePoint()).solve(solver=solver, time_limit=10)
            yield f"QC-OTS of {name} on {solver}, at most 10 s: bound", solution.lower_bound
            yield f"QC-OTS of {name} on {solver}, at most 10 s: seconds", solution.seconds


def bonmin(paths: dict[str, Path]) -> Rows:
    """Bonmin can crash, so it runs in a process of its own, and its plans are read from its log.

    After a crash it begins again for the time that is left, with its best plan as the cutoff. If it had found nothing
    new, it also takes the next branching rule.
    """
    log = RUNS / "bonmin.log"
    log.parent.mkdir(parents=True, exist_ok=True)
    for name in CONGESTED:
        yield f"{name}: our plan after 30 s", pf.certify(pf.OTS, paths[name], time_limit=30, gap=1e-4).objective
        rules = itertools.cycle(["strong-branching", "most-fractional", "random"])
        rule, best, crashes, begun = next(rules), np.inf, 0, time.perf_counter()
        while (left := BONMIN_SECONDS - (time.perf_counter() - begun)) > 0:
            options = {"time_limit": left, "variable_selection": rule, "cutoff": min(best, 1e50)}
            process = multiprocessing.get_context("spawn").Process(target=_bonmin, args=(paths[name], options, log))
            process.start()
            process.join()
            found = min(map(float, re.findall(r"Integer solution of (\S+) found", log.read_text())), default=np.inf)
            rule, best = rule if found < best else next(rules), min(best, found)
            if process.exitcode == 0:
                break
            crashes += 1
        yield f"{name}: Bonmin's plan within {BONMIN_SECONDS} s", best if best < np.inf else None
        yield f"{name}: Bonmin's seconds", time.perf_counter() - begun
        yield f"{name}: Bonmin's crashes", crashes


def _bonmin(path: Path, options: dict[str, object], log: Path) -> None:
    """Bonmin's branch and bound on our AC model, from all closed. Its plans are not checked for islands."""
    model = compile_nonlinear(pf.OTS(path).build())
    discrete = np.isin(np.arange(len(model.lower)), model.integers).tolist()
    settings = {"discrete": discrete, "expand": True, "bonmin": BONMIN_OPTIONS | options}
    with log.open("w", buffering=1) as file, contextlib.redirect_stdout(file):
        solver = casadi.nlpsol("ots", "bonmin", _symbolic(model.tape), settings)
        solver(x0=model.start, lbx=model.lower, ubx=model.upper, lbg=np.where(model.equal, 0, -np.inf), ubg=0)


def _symbolic(tape: Tape) -> dict[str, casadi.MX]:
    def times(matrix: sp.csr_array, values: casadi.MX) -> casadi.MX:
        return casadi.DM(sp.csc_matrix(matrix[:, : values.numel()])) @ values

    x = casadi.MX.sym("x", tape.size)
    values = casadi.vertcat(x, 1)
    for stage in tape.stages:
        given, count = times(stage.matrix, values), stage.span.stop - stage.span.start
        for kind, at in stage.functions:
            curved = (
                getattr(casadi, kind.replace("abs", "fabs"))(given[at]) if isinstance(kind, str) else given[at] ** kind
            )
            values = casadi.vertcat(values, curved)
        if stage.products:
            values = casadi.vertcat(values, given[count - stage.products : count] * given[count:])
    outputs = times(tape.outputs, values)
    return {"x": x, "f": outputs[0], "g": outputs[1:]}


PARTS = {part.__name__: part for part in (start, read, build, pypower, tighten, engines, bonmin)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", default=",".join(PARTS))
    arguments = parser.parse_args()
    rows = dict(pd.read_csv(RESULTS / "speed.csv").to_numpy().tolist())
    for name, part in PARTS.items():
        store = RUNS / "speed" / f"{name}.json"
        if kept(store) is None and name in arguments.parts.split(","):
            keep(store, list(part(find_cases(arguments.folder))))
        rows |= dict(kept(store) or [])
    table = pd.DataFrame(rows.items(), columns=["measure", "value"]).round(3)
    pf.write_table(table, RESULTS / "speed.csv")
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
