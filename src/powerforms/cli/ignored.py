"""Warnings on the flags that have no effect. Those that are options of a problem get theirs from the library."""

import argparse
from collections.abc import Iterator
from typing import Any

from powerforms.basics.notes import Note
from powerforms.cli import options
from powerforms.cli.arguments import flag
from powerforms.errors import warn_of_no_effect
from powerforms.formats.matpower.reader import MatpowerSource
from powerforms.network.data import Network
from powerforms.results.solution import Solution, shown_state
from powerforms.results.state_lines import states_in_words

_OF_OUTAGE_FLOWS = ("emergency_factor", "enforce_q_limits", "slack")
_NEED_A_PLAN = ("export", "violations", "plot", "plot_history", "plot_day", "steps")


def warn(arguments: argparse.Namespace, note: str) -> None:
    """Give a warning, and keep its text in `arguments.notes` for the result."""
    vars(arguments).setdefault("notes", []).append(Note(note, "no_effect"))
    warn_of_no_effect([note], stacklevel=2)


def warn_of_flags(arguments: argparse.Namespace) -> None:
    """Warn of the flags that other flags overrule, whatever the grid."""
    for note in (*_repeated(arguments), *_overruled(arguments)):
        warn(arguments, note)


def warn_of_flow_limit(arguments: argparse.Namespace, network: Network) -> None:
    """Warn of `--flow-limit` for a MATPOWER case, all of whose ratings limit apparent power."""
    is_given = "flow_limit" in getattr(arguments, "given", {})
    if is_given and isinstance(network.source, MatpowerSource):
        warn(arguments, f"--flow-limit has no effect, as {network.name} has limits on power, and none on current.")


def warn_of_missing_plan(arguments: argparse.Namespace) -> None:
    """Warn of the outputs that a result without a plan cannot give."""
    if flags := [flag(name) for name in _NEED_A_PLAN if getattr(arguments, name)]:
        warn(arguments, f"There is no plan, so nothing was made for {', '.join(flags)}.")


def warn_of_one_state(arguments: argparse.Namespace, result: Solution | None, subjects: list[str]) -> None:
    """Say which period an output is for, if it can hold only one and `--state` has not picked that."""
    if subjects and result is not None and len(result.states) > 1 and not arguments.state:
        shown = states_in_words(result, [shown_state(result)])
        text = f"Only {shown}, of {len(result.states)}, is in {' and '.join(subjects)}. --state picks another."
        warn_of_no_effect([text], stacklevel=2)


def for_analysis_only(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options that the problem would ignore, but that `--violations`, `--report` or `--steps` use."""
    stated = options.of_problem(arguments)
    used: set[str] = set()
    level = stated.get("security", "none")
    is_analysed = getattr(arguments, "violations", None) or arguments.report
    has_steps = getattr(arguments, "steps", False)
    if is_analysed and level == "none":
        used |= {"outages", *_OF_OUTAGE_FLOWS}
    if has_steps and level == "none":
        used.add("emergency_factor")
    if has_steps and not (stated.get("corrective_actions") or stated.get("corrective_ramp")):
        used.add("short_term_factor")
    return {name: value for name, value in stated.items() if name in used}


def _repeated(arguments: argparse.Namespace) -> Iterator[str]:
    for name, values in getattr(arguments, "given", {}).items():
        if any(value != values[-1] for value in values):
            yield f"{flag(name)} is given more than once. Only its last value has an effect: {values[-1]}."
    keys = [item.partition("=")[0].strip() for item in dict.fromkeys(getattr(arguments, "solver_option", ()))]
    for key in dict.fromkeys(key for key in keys if keys.count(key) > 1):
        yield f"--solver-option sets {key} more than once. Only its last value has an effect."


def _overruled(arguments: argparse.Namespace) -> Iterator[str]:
    given = vars(arguments)
    is_solve = "steps" in given
    if is_solve and given["state"] and not any(given[name] for name in ("export", "plot", "steps", "report")):
        yield "--state has no effect without --export, --plot, --steps or --report."
    if arguments.command == "actions" and given["max_actions"] is not None and given["closable"] is not None:
        yield "--max-actions has no effect with --closable, as each row sets it. --max-open gives the last row's."
    if arguments.command == "remedies":
        names_a_lever = any(given[name] is not None for name in ("corrective_actions", "corrective_ramp", "taps"))
        if names_a_lever and not given["corrective_actions"]:
            for name in ("switchable", "closable", "splittable"):
                if given[name] is not None:
                    yield f"{flag(name)} has no effect, as no switching action is allowed: add --corrective-actions."
