"""The commands. Each returns its exit status."""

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
from powerforms.basics.notes import code_of
from powerforms.cli import ignored, names, options, reports
from powerforms.cli.arguments import flag
from powerforms.cli.outputs import Writer, table_writers, write_all
from powerforms.errors import InputError, some
from powerforms.formats.outage_lists import read_outages
from powerforms.presentation.outage_text import outage_text
from powerforms.presentation.remedy_text import remedy_text
from powerforms.presentation.tables import as_text
from powerforms.results.options import recorded
from powerforms.results.solution import FORMAT, as_rows, relative_gap
from powerforms.results.summary import as_text as summary_text
from powerforms.results.wording import number
from powerforms.runtime.clock import (
    Clock,
    check_limit,
    interrupted,
    interruptible,
    limited,
    time_limit_in_force,
)
from powerforms.studies.actions import swept_actions
from powerforms.studies.all_states import states_to_analyse
from powerforms.studies.before_and_after import as_given, beside_given
from powerforms.studies.certify import Progress
from powerforms.studies.contingencies import OutageStudy, plan_in
from powerforms.studies.delivery import check_export
from powerforms.studies.remedies import RemedyStudy, in_words


@contextlib.contextmanager
def _limited(arguments: argparse.Namespace, since_start: Clock) -> Iterator[Clock]:
    """Yield the clock of a command's run. The time limit counts from the start of the process."""
    since_start.limit = check_limit(time_limit_in_force(arguments.time_limit, arguments.work_limit))
    if arguments.work_limit is None:
        yield since_start
    else:
        with limited(since_start.left, arguments.work_limit) as clock:
            yield clock


def solve(arguments: argparse.Namespace, output: TextIO, since_start: Clock) -> int:
    """Run `opf`, `ots`, `cap` or `tnep`."""
    with _limited(arguments, since_start) as clock:
        return _solve(arguments, output, clock, since_start)


def _solve(arguments: argparse.Namespace, output: TextIO, clock: Clock, since_start: Clock) -> int:
    _check_combination(arguments)
    formulation = names.formulation(arguments.formulation or "ac")
    network = _network(arguments)
    if arguments.export:
        check_export(network, arguments.export)
    for name in ("export", "violations"):
        if getattr(arguments, name) and formulation.kind != "exact":
            raise InputError(f"--{name} needs an AC-feasible plan: leave out -f, or give -f ac")
    if arguments.plot_history and formulation.kind != "exact":
        raise InputError("--plot-history needs a run that records one: leave out -f, or give -f ac")
    problem = names.problem(arguments.command)(network, formulation, **_for_the_problem(arguments))
    _check_state(arguments, problem)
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
    if solution.objective is None:
        ignored.warn_of_missing_plan(arguments)
    subjects = [flag(name) for name in ("export", "plot") if getattr(arguments, name)]
    ignored.warn_of_one_state(arguments, solution, subjects)
    notes = list(solution.notes)
    if problem.bounds:
        notes.append(repr(problem.bounds).strip("<>") + ".")
    notes += getattr(arguments, "notes", ())
    solution = _with_rules(arguments, attrs.evolve(solution, seconds=since_start.wall_seconds, notes=notes))
    if arguments.steps and solution.objective is not None:
        solution = reports.with_any_steps(arguments, network, solution)
    writers: dict[str, Writer] = {"output": solution.save}
    if solution.objective is not None:
        writers["export"] = functools.partial(pf.export, network, solution, state=arguments.state)
        writers["violations"] = functools.partial(_write_violations, network, solution, arguments)
        writers["plot"] = functools.partial(pf.plot_grid, network, solution, state=arguments.state)
        writers["plot_history"] = functools.partial(pf.plot_history, solution)
        writers["plot_day"] = functools.partial(pf.plot_day, solution)
    writers["report"] = functools.partial(reports.write_for_plan, arguments, network, solution)
    try:
        not_yet_shown = [note for note in solution.notes if note not in arguments.warned]
        summary = summary_text(attrs.evolve(solution, notes=not_yet_shown), "command line")
        print(json.dumps(solution.to_dict(), allow_nan=False) if arguments.json else summary, file=output, flush=True)
    finally:
        write_all(arguments, writers, solution.save, ".json")
    has_a_bound = formulation.kind == "relaxation" and solution.lower_bound is not None
    return 0 if solution.objective is not None or has_a_bound else 1


def compare(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    """Run `compare`."""
    problems = [names.problem(name) for name in names.split(arguments.problems)]
    formulations = [names.formulation(name) for name in names.split(arguments.formulations)]
    if not problems or not formulations:
        raise InputError("give at least one problem and one formulation")
    cases = arguments.cases if len(arguments.cases) > 1 else pf.load(arguments.cases[0])
    return _tabulate(arguments, arguments.cases, output, pf.plot_gaps, pf.compare, cases, problems, formulations)


def sweep(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    """Run `sweep`."""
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
    """Run `actions`."""
    network = _network(arguments)
    settings = _for_the_problem(arguments) | options.of_running(arguments)
    table, best = swept_actions(
        network, time_limit=arguments.time_limit, work_limit=arguments.work_limit, seed=arguments.seed, **settings
    )
    text = _as_json(network, "plans", table) if arguments.json else _filled(table)
    _deliver(
        arguments,
        output,
        text,
        table,
        pf.plot_actions,
        report=functools.partial(reports.write_for_plan, arguments, network, _with_rules(arguments, best)),
    )
    return int(table.objective.isna().all())


def contingencies(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    """Run `contingencies`, beside the grid as given if there is a plan."""
    network = _network(arguments)
    plan = plan_in(arguments.plan, arguments.state)
    study = OutageStudy(**options.of_outages(arguments))
    has_states = bool(states_to_analyse(plan))
    ignored.warn_of_one_state(arguments, plan, ["the table of outages"])
    with interruptible():
        findings = study.of(network, plan, lists_violations=bool(arguments.violations) and not has_states)
        how = None
        if plan is not None and len(findings.table) and not interrupted.is_set():
            how = as_given(network, plan, findings.response)
            findings = beside_given(study, findings, how)
        table = findings.table
        violations: Writer = functools.partial(pf.write_table, findings.violations)
        if plan is not None and has_states:
            by_state = reports.in_every_state(network, plan, study)
            table.attrs["notes"] = [*table.attrs["notes"], *reports.notes_by_state(plan, by_state)]
            violations = functools.partial(reports.write_violations, by_state)
    checked = _checked(table)
    text = _as_json(network, "outages", table, checked) if arguments.json else outage_text(network.name, table)
    report = functools.partial(reports.write_for_outages, arguments, network, study, findings=findings, how=how)
    _deliver(arguments, output, text, table, pf.plot_contingencies, violations=violations, report=report)
    return int(len(table) > 0 and (table.status == "interrupted").all())


def remedies(arguments: argparse.Namespace, output: TextIO, since_start: Clock) -> int:
    """Run `remedies`."""
    time_limit_in_force(arguments.time_limit, arguments.work_limit)  # refuse a bad limit before reading the grid
    network = _network(arguments)
    plan = plan_in(arguments.plan, arguments.state)
    ignored.warn_of_one_state(arguments, plan, ["the table of remedies"])
    rules = options.of_outages(arguments)
    levers = {name: value for name, value in options.of_problem(arguments).items() if name not in rules}
    with _limited(arguments, since_start) as clock, interruptible():
        study = OutageStudy(**rules)
        found = RemedyStudy(study, **levers).of(network, plan, clock)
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
    """Return the facts about an outage analysis that its JSON holds besides the rows."""
    passed_over = [{"id": label, "reason": why} for label, why in table.attrs["outages_passed_over"].items()]
    return table.attrs | {"outages_passed_over": passed_over}


def check(arguments: argparse.Namespace, output: TextIO, _: Clock) -> int:
    """Run `check`."""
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
    """Make a table cell by cell with a resume file, then print and write it. Return the exit status."""
    digest = hashlib.sha256(repr([arguments.command, cases]).encode()).hexdigest()[:8]
    own = Path(f"powerforms-{digest}.resume.json")
    resume = arguments.resume or (own if os.access(".", os.W_OK) else None)
    table = make(
        *inputs,
        time_limit=arguments.time_limit,
        work_limit=arguments.work_limit,
        resume=resume,
        **options.of_running(arguments),
        **settings,
    )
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
    """Print the text, and write the files that the flags ask for, even if printing fails."""
    writers = table_writers(table) | others
    try:
        print(text, end="", file=output, flush=True)
    finally:
        write_all(arguments, writers | {"plot": functools.partial(plot, table)}, writers["csv"], ".csv")


def _filled(table: pd.DataFrame) -> str:
    """Return the table as text, without the columns that are empty."""
    return as_text(table.loc[:, (table.astype("string").fillna("") != "").any()])


def _as_json(network: pf.Network, key: str, table: pd.DataFrame, facts: dict[str, Any] | None = None) -> str:
    facts = facts or {}
    rows = [
        {name: None if value in (math.inf, -math.inf) else value for name, value in row.items()}
        for row in as_rows(table)
    ]
    notes = [*facts.get("notes", ()), *network.notes]
    facts = facts | {"notes": notes, "note_codes": [code_of(note) for note in notes]}
    return json.dumps({"format": FORMAT, "case": network.name, key: rows, **facts}) + "\n"


def _write_violations(network: pf.Network, solution: pf.Solution, arguments: argparse.Namespace, path: str) -> None:
    study = OutageStudy(**options.of_outages(arguments))
    reports.write_violations(reports.in_every_state(network, solution, study), path)


def _network(arguments: argparse.Namespace) -> pf.Network:
    network = pf.load(arguments.case, flow_limit=arguments.flow_limit)
    ignored.warn_of_flow_limit(arguments, network)
    return network


def _for_the_problem(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the problem's options, without those that only the analysis after the solve uses."""
    later = ignored.for_analysis_only(arguments)
    if later:  # a wrong value is still refused before the work
        OutageStudy(**options.of_outages(arguments))
    if not 1 <= later.get("short_term_factor", 1) < math.inf:
        raise InputError(f"--short-term-factor must be 1 or more, not {later['short_term_factor']}")
    return {name: value for name, value in options.of_problem(arguments).items() if name not in later}


def _with_rules(arguments: argparse.Namespace, solution: pf.Solution) -> pf.Solution:
    """Record the outages and the emergency factor that only the analysis uses, for its steps and for later reports."""
    later = ignored.for_analysis_only(arguments)
    rules: dict[str, Any] = {name: later[name] for name in ("outages", "emergency_factor") if name in later}
    if "outages" in rules:
        rules["outages"] = read_outages(rules["outages"])
    return attrs.evolve(solution, options=solution.options | recorded(rules))


def _check_state(arguments: argparse.Namespace, problem: pf.Problem) -> None:
    """Refuse a `--state` that the result will not have, before the work."""
    if arguments.state is None:
        return
    periods = getattr(problem, "periods", None)
    if periods is None:
        raise InputError("--state picks a period, so it needs --periods")
    if arguments.state not in periods.names:
        raise InputError(f"--state: there is no period {arguments.state!r}; the periods are {some(periods.names)}")


def _tightened(problem: pf.Problem, arguments: argparse.Namespace, clock: Clock) -> pf.Problem:
    """Return the problem with tightened bounds.

    A fifth of the time goes to finding a plan for the cutoff, and half of the rest to tightening.
    """
    cutoff = arguments.cutoff
    where = {"workers": arguments.workers, "executor": arguments.executor}
    if cutoff is None and problem.formulation.kind == "relaxation":
        plan = attrs.evolve(problem, formulation=pf.ACPolar()).solve(time_limit=min(clock.left / 5, 60), **where)
        cutoff = None if plan.objective is None else plan.objective + 1e-6 * abs(plan.objective)
    return attrs.evolve(problem, bounds=pf.tighten(problem, cutoff=cutoff, time_limit=clock.left / 2, **where))


def _check_combination(arguments: argparse.Namespace) -> None:
    """Refuse flags that do not work together."""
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
    """Yield a callback that shows the plan, the bound and the gap on one line, or None if there is no terminal."""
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
