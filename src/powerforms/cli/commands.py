"""What each command does. Each returns its exit status."""

import argparse
import contextlib
import hashlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

import attrs
import pandas as pd

import powerforms as pf
from powerforms.cli import names
from powerforms.clock import Clock, check_limit, interruptible
from powerforms.errors import InputError
from powerforms.files import check_writable, write_atomically
from powerforms.formats.matpower.writer import exportable
from powerforms.report.figure import check_picture
from powerforms.report.tables import as_csv, as_latex, as_markdown, as_text
from powerforms.solution import number, relative_gap
from powerforms.studies.certify import Progress

_OPTIONS = [
    "objective",
    "max_open",
    "open_cost",
    "parallel_together",
    "spanning_tree",
    "vm_min",
    "vm_max",
    "device_size",
]
_TABLES = {"csv": as_csv, "markdown": as_markdown, "latex": as_latex}


def solve(arguments: argparse.Namespace, output: TextIO, clock: Clock) -> int:
    clock.limit = check_limit(arguments.time_limit)
    _check_combination(arguments)
    _check_destinations(arguments, [arguments.case], ["output", "export"], ["plot", "plot_history"])
    formulation = names.formulation(arguments.formulation or "ac")
    network = pf.load(arguments.case, flow_limit=arguments.flow_limit)
    if arguments.export:
        exportable(network)
        if formulation.kind != "exact":
            raise InputError("--export needs an AC-feasible plan: leave out -f, or give -f ac")
    if arguments.plot_history and formulation.kind != "exact":
        raise InputError("--plot-history needs a run that records one: leave out -f, or give -f ac")
    problem = names.problem(arguments.command)(network, formulation, **_problem_options(arguments))
    running = _running(arguments) | {"seed": arguments.seed}
    with interruptible():
        if arguments.formulation is None:
            with _progress_line() as progress:
                solution = pf.certify(
                    problem, time_limit=clock.left, start=arguments.start, progress=progress, **running
                )
        else:
            problem = _tightened(problem, arguments, clock) if arguments.tighten else problem
            solution = problem.solve(solver=arguments.solver, time_limit=clock.left, **running)
    notes = [*solution.notes, *([repr(problem.bounds).strip("<>") + "."] if problem.bounds else [])]
    solution = attrs.evolve(solution, seconds=clock.elapsed, notes=notes)
    if arguments.output:
        solution.save(arguments.output)
    print(json.dumps(solution.to_dict(), allow_nan=False) if arguments.json else solution, file=output, flush=True)
    if solution.objective is None:
        return int(formulation.kind != "relaxation" or solution.lower_bound is None)
    if arguments.export:
        pf.export_matpower(network, solution, arguments.export)
    if arguments.plot:
        pf.plot_grid(network, solution, arguments.plot)
    if arguments.plot_history:
        pf.plot_history(solution, arguments.plot_history)
    return 0


def compare(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    problems = [names.problem(name) for name in names.split(arguments.problems)]
    formulations = [names.formulation(name) for name in names.split(arguments.formulations)]
    if not problems or not formulations:
        raise InputError("give at least one problem and one formulation")
    cases = arguments.cases if len(arguments.cases) > 1 else pf.load(arguments.cases[0])
    return _tabulate(arguments, arguments.cases, output, pf.plot_gaps, pf.compare, cases, problems, formulations)


def sweep(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    try:
        factors = [float(factor) for factor in arguments.factors.split(",")]
    except ValueError:
        raise InputError(f"--factors takes numbers with commas between them, not {arguments.factors!r}") from None
    formulation = names.formulation(arguments.formulation) if arguments.formulation else None
    inputs = arguments.case, factors, formulation
    return _tabulate(
        arguments, [arguments.case], output, pf.plot_load_sweep, pf.sweep_load, *inputs, **_problem_options(arguments)
    )


def check(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    result = pf.check_formulation(
        names.formulation(arguments.formulation), samples=arguments.samples, seed=arguments.seed
    )
    print(result, file=output)
    return 0 if result else 1


COMMANDS = {"opf": solve, "ots": solve, "cap": solve, "compare": compare, "sweep": sweep, "check": check}


def _tabulate(
    arguments: argparse.Namespace,
    cases: list[str],
    output: TextIO,
    plot: Callable[..., Any],
    make: Callable[..., pd.DataFrame],
    *inputs: Any,
    **options: Any,
) -> int:
    _check_destinations(arguments, cases, [*_TABLES, "resume"], ["plot"])
    own = Path(f"powerforms-{hashlib.sha256(repr([arguments.command, cases]).encode()).hexdigest()[:8]}.resume.json")
    resume = arguments.resume or (own if os.access(".", os.W_OK) else None)
    table = make(*inputs, time_limit=arguments.time_limit, resume=resume, **_running(arguments), **options)
    print(as_text(table.loc[:, (table.astype("string").fillna("") != "").any()]), end="", file=output, flush=True)
    if (table.status == "interrupted").any():
        print("powerforms: interrupted; run the same command again to go on", file=sys.stderr)
        return 1
    for name, render in _TABLES.items():
        if getattr(arguments, name):
            write_atomically(getattr(arguments, name), render(table))
    if arguments.plot:
        plot(table, arguments.plot)
    if resume is own:
        own.unlink(missing_ok=True)
    return int((table.objective.isna() & table.lower_bound.isna()).all())


def _tightened(problem: pf.Problem, arguments: argparse.Namespace, clock: Clock) -> pf.Problem:
    """A fifth of the time goes to a plan for the cutoff, and half of the rest to tightening."""
    cutoff, where = arguments.cutoff, {"workers": arguments.workers, "executor": arguments.executor}
    if cutoff is None and problem.formulation.kind == "relaxation":
        plan = attrs.evolve(problem, formulation=pf.ACPolar()).solve(time_limit=min(clock.left / 5, 60), **where)
        cutoff = None if plan.objective is None else plan.objective + 1e-6 * abs(plan.objective)
    return attrs.evolve(problem, bounds=pf.tighten(problem, cutoff=cutoff, time_limit=clock.left / 2, **where))


def _problem_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name, None)) is not None}
    listed = getattr(arguments, "switchable", None)
    return options if listed is None else options | {"switchable": names.split(listed)}


def _running(arguments: argparse.Namespace) -> dict[str, Any]:
    gap = {} if arguments.gap is None else {"gap": arguments.gap}
    return {"workers": arguments.workers, "executor": arguments.executor, **gap}


def _check_combination(arguments: argparse.Namespace) -> None:
    if arguments.formulation is None and (arguments.solver or arguments.tighten):
        raise InputError("--solver and --tighten apply to one model: add -f. Certifying picks its own methods")
    if arguments.formulation is not None and arguments.start:
        raise InputError("--start applies to certifying: leave out -f")
    if arguments.cutoff is not None and not arguments.tighten:
        raise InputError("--cutoff applies to --tighten")


def _check_destinations(arguments: argparse.Namespace, cases: list[str], files: list[str], pictures: list[str]) -> None:
    taken = {os.path.realpath(case): "the case" for case in cases}
    for name in (*files, *pictures):
        if path := getattr(arguments, name):
            (check_picture if name in pictures else check_writable)(path)
            flag = f"--{name.replace('_', '-')}"
            if (other := taken.setdefault(os.path.realpath(path), flag)) != flag:
                raise InputError(f"{flag} would overwrite {other}: {path}")


@contextlib.contextmanager
def _progress_line() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return

    def show(seconds: float, cost: float | None, bound: float | None) -> None:
        gap = "-" if cost is None or bound is None else f"{relative_gap(cost, bound):.3%}"
        plan, proven = ("-" if value is None else number(value) for value in (cost, bound))
        print(f"\r{seconds:5.1f} s  plan {plan}  bound {proven}  gap {gap}\x1b[K", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)
