"""The outputs of `--steps`, `--violations` and `--report`."""

import argparse
import warnings
from typing import Any

import attrs

from powerforms.cli import options
from powerforms.errors import InputError
from powerforms.network.data import Network
from powerforms.presentation.outage_text import status_counts
from powerforms.presentation.tables import write_table
from powerforms.results.solution import Solution
from powerforms.results.state_lines import states_in_words
from powerforms.studies.all_states import findings_by_state, joined_violations, states_to_analyse
from powerforms.studies.contingencies import Findings, OutageStudy
from powerforms.studies.report import Reporting, origin_of, study_for
from powerforms.studies.steps import switching_steps


def with_any_steps(arguments: argparse.Namespace, network: Network, solution: Solution) -> Solution:
    """Return the solution with its switching steps, or with a note if they cannot be worked out."""
    try:
        factor, state = getattr(arguments, "short_term_factor", None), arguments.state
        steps = switching_steps(network, solution, short_term_factor=factor, state=state)
    except InputError as error:
        return attrs.evolve(solution, notes=[*solution.notes, f"There are no steps: {error}."])
    notes = steps.attrs["notes"] or ["The plan has no action, and so no steps."]
    return attrs.evolve(solution, steps=steps, steps_state=steps.attrs["state"], notes=[*solution.notes, *notes])


def in_every_state(network: Network, result: Solution, study: OutageStudy) -> dict[str | None, Findings]:
    """Analyse the outages in each period or state of the plan. A plan without several has the one key None."""
    states = states_to_analyse(result)
    if states:
        found = dict(findings_by_state(study, network, result))
    else:
        found = {None: study.of(network, result, lists_violations=True)}
    if len(found) < len(states) or any((each.table.status == "interrupted").any() for each in found.values()):
        warnings.warn("The analysis was interrupted, so violations may be missing.", stacklevel=2)
    return found


def notes_by_state(result: Solution, found: dict[str | None, Findings]) -> list[str]:
    """Return a sentence for each state with the number of outages of each status."""
    return [
        f"In {states_in_words(result, [state])}: {status_counts(each.table.status) or 'no outage'}."
        for state, each in found.items()
    ]


def write_violations(found: dict[str | None, Findings], path: str) -> None:
    """Write every limit that an outage breaks. If the plan has several states, a column names that of each row."""
    tables = {state: each.warned().violations for state, each in found.items()}
    write_table(tables[None] if list(tables) == [None] else joined_violations(tables), path)


def write_for_plan(arguments: argparse.Namespace, network: Network, solution: Solution, path: str) -> None:
    """Write the HTML report on a plan."""
    study = study_for(solution, options.of_outages(arguments))
    state = getattr(arguments, "state", None)
    Reporting(network, solution, study, state, _origin(arguments, network)).write(path)


def write_for_outages(
    arguments: argparse.Namespace, network: Network, study: OutageStudy, path: str, **known: Any
) -> None:
    """Write the HTML report on an outage analysis. `known` holds the results that the command has printed."""
    result = Solution.load(arguments.plan) if arguments.plan else None
    state = arguments.state or (result.periods.index[0] if result and len(result.periods) else None)
    Reporting(network, result, study, state, _origin(arguments, network), **known).write(path)


def _origin(arguments: argparse.Namespace, network: Network) -> dict[str, str]:
    """Return the command line and the input files, which a report names as its origin."""
    files = {name: getattr(arguments, name, None) for name in ("plan", "start", "outages", "costs", "periods")}
    return origin_of(arguments.case, network, arguments.typed, **files)
