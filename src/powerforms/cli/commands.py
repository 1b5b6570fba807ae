"""What each command does. Each returns its exit status."""

import argparse
import contextlib
import functools
import hashlib
import json
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

import attrs
import pandas as pd

import powerforms as pf
from powerforms.cli import names, options, reports
from powerforms.cli.outputs import Writer, table_writers, write_all
from powerforms.errors import InputError
from powerforms.presentation.outage_text import outage_text
from powerforms.presentation.remedy_text import remedy_text
from powerforms.presentation.tables import as_text
from powerforms.results.solution import FORMAT, as_rows, relative_gap
from powerforms.results.summary import number
from powerforms.runtime.clock import Clock, check_limit, interrupted, interruptible
from powerforms.studies.actions import swept_actions
from powerforms.studies.before_and_after import as_given, beside_given
from powerforms.studies.certify import Progress
from powerforms.studies.contingencies import OutageStudy, plan_in
from powerforms.studies.delivery import check_export
from powerforms.studies.remedies import RemedyStudy, in_words


def solve(arguments: argparse.Namespace, output: TextIO, clock: Clock) -> int:
    clock.limit = check_limit(arguments.time_limit)
    _check_combination(arguments)
    formulation = names.formulation(arguments.formulation or "ac")
    network = pf.load(arguments.case, flow_limit=arguments.flow_limit)
    if arguments.export:
        check_export(network, arguments.export)
    for flag in ("export", "violations"):
        if getattr(arguments, flag) and formulation.kind != "exact":
            raise InputError(f"--{flag} needs an AC-feasible plan: leave out -f, or give -f ac")
    if arguments.plot_history and formulation.kind != "exact":
        raise InputError("--plot-history needs a run that records one: leave out -f, or give -f ac")
    problem = names.problem(arguments.command)(network, formulation, **options.of_problem(arguments))
    running = options.of_running(arguments) | options.of_solver(arguments) | {"seed": arguments.seed}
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
    if arguments.steps and solution.objective is not None:
        solution = reports.with_any_steps(arguments, network, solution)
    writers: dict[str, Writer] = {"output": solution.save}
    if solution.objective is not None:
        writers["export"] = functools.partial(pf.export, network, solution)
        writers["violations"] = functools.partial(_write_violations, network, solution, arguments)
        writers["plot"] = functools.partial(pf.plot_grid, network, solution)
        writers["plot_history"] = functools.partial(pf.plot_history, solution)
        writers["plot_day"] = functools.partial(pf.plot_day, solution)
    writers["report"] = functools.partial(reports.write_for_plan, arguments, network, solution)
    try:
        print(json.dumps(solution.to_dict(), allow_nan=False) if arguments.json else solution, file=output, flush=True)
    finally:
        write_all(arguments, writers, solution.save, ".json")
    return int(solution.objective is None and (formulation.kind != "relaxation" or solution.lower_bound is None))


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
        arguments, [arguments.case], output, pf.plot_load_sweep, pf.sweep_load, *inputs, **options.of_problem(arguments)
    )


def actions(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    network = pf.load(arguments.case, flow_limit=arguments.flow_limit)
    settings = options.of_problem(arguments) | options.of_running(arguments)
    table, best = swept_actions(network, time_limit=arguments.time_limit, seed=arguments.seed, **settings)
    text = _as_json(network, "plans", table) if arguments.json else _filled(table)
    _deliver(
        arguments,
        output,
        text,
        table,
        pf.plot_actions,
        report=functools.partial(reports.write_for_plan, arguments, network, best),
    )
    return int(table.objective.isna().all())


def contingencies(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    network, plan = pf.load(arguments.case, flow_limit=arguments.flow_limit), plan_in(arguments.plan, arguments.state)
    study = OutageStudy(**options.of_outages(arguments))
    with interruptible():
        findings = study.of(network, plan, lists_violations=bool(arguments.violations))
        how = None
        if plan is not None and len(findings.table) and not interrupted.is_set():
            findings = beside_given(study, findings, how := as_given(network, plan, findings.response))
    table = findings.table
    checked = _checked(table)
    text = _as_json(network, "outages", table, checked) if arguments.json else outage_text(network.name, table)
    violations = functools.partial(pf.write_table, findings.violations)
    report = functools.partial(reports.write_for_outages, arguments, network, study, findings=findings, how=how)
    _deliver(arguments, output, text, table, pf.plot_contingencies, violations=violations, report=report)
    return int(len(table) > 0 and (table.status == "interrupted").all())


def remedies(arguments: argparse.Namespace, output: TextIO, clock: Clock) -> int:
    clock.limit = check_limit(arguments.time_limit)
    network, plan = pf.load(arguments.case, flow_limit=arguments.flow_limit), plan_in(arguments.plan, arguments.state)
    rules = options.of_outages(arguments)
    levers = {name: value for name, value in options.of_problem(arguments).items() if name not in rules}
    with interruptible():
        found = RemedyStudy(study := OutageStudy(**rules), **levers).of(network, plan, clock)
    table = found.table
    text = _as_json(network, "remedies", table, _checked(table)) if arguments.json else remedy_text(network.name, table)
    writers = table_writers(in_words(table))
    writers["report"] = functools.partial(reports.write_for_outages, arguments, network, study, remedies=found)
    try:
        print(text, end="", file=output, flush=True)
    finally:
        write_all(arguments, writers, writers["csv"], ".csv")
    return int(len(table) > 0 and (table.status == "interrupted").all())


def _checked(table: pd.DataFrame) -> dict[str, Any]:
    passed_over = [{"id": label, "reason": why} for label, why in table.attrs["outages_passed_over"].items()]
    return table.attrs | {"outages_passed_over": passed_over}


def check(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    result = pf.check_formulation(
        names.formulation(arguments.formulation), samples=arguments.samples, seed=arguments.seed
    )
    print(result, file=output)
    return 0 if result else 1


COMMANDS = dict.fromkeys(("opf", "ots", "cap", "tnep"), solve) | {
    command.__name__: command for command in (compare, sweep, actions, contingencies, remedies, check)
}


def _tabulate(
    arguments: argparse.Namespace,
    cases: list[str],
    output: TextIO,
    plot: Callable[..., Any],
    make: Callable[..., pd.DataFrame],
    *inputs: Any,
    **settings: Any,
) -> int:
    own = Path(f"powerforms-{hashlib.sha256(repr([arguments.command, cases]).encode()).hexdigest()[:8]}.resume.json")
    resume = arguments.resume or (own if os.access(".", os.W_OK) else None)
    table = make(*inputs, time_limit=arguments.time_limit, resume=resume, **options.of_running(arguments), **settings)
    if (table.status == "interrupted").any():
        print(_filled(table), end="", file=output, flush=True)
        print("powerforms: interrupted; run the same command again to go on", file=sys.stderr)
        return 1
    _deliver(arguments, output, _filled(table), table, plot)
    if resume is own:
        own.unlink(missing_ok=True)
    return int((table.objective.isna() & table.lower_bound.isna()).all())


def _deliver(
    arguments: argparse.Namespace,
    output: TextIO,
    text: str,
    table: pd.DataFrame,
    plot: Callable[..., Any],
    **others: Writer,
) -> None:
    writers = table_writers(table) | others
    try:
        print(text, end="", file=output, flush=True)
    finally:
        write_all(arguments, writers | {"plot": functools.partial(plot, table)}, writers["csv"], ".csv")


def _filled(table: pd.DataFrame) -> str:
    """As text, without the columns that are empty."""
    return as_text(table.loc[:, (table.astype("string").fillna("") != "").any()])


def _as_json(network: pf.Network, key: str, table: pd.DataFrame, facts: dict[str, Any] | None = None) -> str:
    facts = facts or {}
    rows = [
        {name: None if value in (math.inf, -math.inf) else value for name, value in row.items()}
        for row in as_rows(table)
    ]
    notes = [*facts.get("notes", ()), *network.notes]
    return json.dumps({"format": FORMAT, "case": network.name, key: rows, **facts, "notes": notes}) + "\n"


def _write_violations(network: pf.Network, solution: pf.Solution, arguments: argparse.Namespace, path: str) -> None:
    pf.write_table(pf.violations(network, solution, **options.of_outages(arguments)), path)


def _tightened(problem: pf.Problem, arguments: argparse.Namespace, clock: Clock) -> pf.Problem:
    """A fifth of the time goes to a plan for the cutoff, and half of the rest to tightening."""
    cutoff, where = arguments.cutoff, {"workers": arguments.workers, "executor": arguments.executor}
    if cutoff is None and problem.formulation.kind == "relaxation":
        plan = attrs.evolve(problem, formulation=pf.ACPolar()).solve(time_limit=min(clock.left / 5, 60), **where)
        cutoff = None if plan.objective is None else plan.objective + 1e-6 * abs(plan.objective)
    return attrs.evolve(problem, bounds=pf.tighten(problem, cutoff=cutoff, time_limit=clock.left / 2, **where))


def _check_combination(arguments: argparse.Namespace) -> None:
    if arguments.formulation is None and (arguments.solver or arguments.tighten):
        raise InputError("--solver and --tighten apply to one model: add -f. Certifying picks its own methods")
    if arguments.formulation is not None and arguments.start:
        raise InputError("--start applies to certifying: leave out -f")
    if arguments.plot_day and not getattr(arguments, "periods", None):
        raise InputError("--plot-day applies to --periods")
    if arguments.cutoff is not None and not arguments.tighten:
        raise InputError("--cutoff applies to --tighten")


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
