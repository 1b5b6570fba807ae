"""What `--steps` and `--report` do."""

import argparse
from typing import Any

import attrs

from powerforms.cli import options
from powerforms.errors import InputError
from powerforms.network.data import Network
from powerforms.results.solution import Solution
from powerforms.studies.contingencies import OutageStudy
from powerforms.studies.report import Reporting, origin_of, study_for
from powerforms.studies.steps import switching_steps


def with_any_steps(arguments: argparse.Namespace, network: Network, solution: Solution) -> Solution:
    """A plan whose steps cannot be worked out is kept all the same, and a note says why."""
    try:
        steps = switching_steps(network, solution, short_term_factor=getattr(arguments, "short_term_factor", None))
    except InputError as error:
        return attrs.evolve(solution, notes=[*solution.notes, f"There are no steps: {error}."])
    notes = steps.attrs["notes"] or ["The plan has no action, and so no steps."]
    return attrs.evolve(solution, steps=steps, notes=[*solution.notes, *notes])


def write_for_plan(arguments: argparse.Namespace, network: Network, solution: Solution, path: str) -> None:
    study = study_for(solution, options.of_outages(arguments))
    Reporting(network, solution, study, None, _origin(arguments, network)).write(path)


def write_for_outages(
    arguments: argparse.Namespace, network: Network, study: OutageStudy, path: str, **known: Any
) -> None:
    """With what is `known`, it shows the very table that the command has printed."""
    result = Solution.load(arguments.plan) if arguments.plan else None
    state = arguments.state or (result.periods.index[0] if result and len(result.periods) else None)
    Reporting(network, result, study, state, _origin(arguments, network), **known).write(path)


def _origin(arguments: argparse.Namespace, network: Network) -> dict[str, str]:
    files = {name: getattr(arguments, name, None) for name in ("plan", "start", "outages", "costs", "periods")}
    return origin_of(arguments.case, network, arguments.typed, **files)
