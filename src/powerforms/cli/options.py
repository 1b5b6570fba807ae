"""Conversion of flags to the keywords of the Python interface."""

import argparse
import os
import re
from typing import Any

from powerforms.cli import names
from powerforms.errors import InputError

# The flags whose parsed values are already what the Python interface takes.
_AS_THEY_ARE = (
    *("objective", "costs", "tap_cost", "hours", "ramp", "commitment"),
    *("security", "emergency_factor", "slack", "violation_cost", "tolerance"),
    *("corrective_actions", "corrective_ramp", "short_term_factor"),
    *("max_open", "max_splits", "max_actions", "max_changes", "open_cost"),
    *("radial", "parallel_together", "spanning_tree"),
    *("vm_min", "vm_max", "device_size"),
)
# The flags that take a list of ids, each with the word that it takes in place of a list.
_LISTS_OF_IDS = {"switchable": "switches", "closable": "all", "taps": "all", "shunts": "all", "splittable": "all"}


def of_problem(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options of the problem that were given as flags."""
    options = {name: value for name in _AS_THEY_ARE if (value := getattr(arguments, name, None)) is not None}
    if getattr(arguments, "enforce_q_limits", False) or getattr(arguments, "no_enforce_q_limits", False):
        options["enforce_q_limits"] = arguments.enforce_q_limits
    for name, word in _LISTS_OF_IDS.items():
        if (listed := getattr(arguments, name, None)) is not None:
            options[name] = word if listed.strip() == word else names.split(listed)
    if (listed := getattr(arguments, "candidates", None)) is not None:
        pairs = (item.partition("=") for item in names.split(listed))
        options["candidates"] = {label.strip(): names.scalar(cost.strip()) for label, _, cost in pairs}
    if (listed := getattr(arguments, "periods", None)) is not None:
        is_list = re.fullmatch(r"[\d\s.,eE+-]*", listed) and not os.path.exists(listed)  # noqa: PTH110
        options["periods"] = [names.scalar(item.strip()) for item in listed.split(",")] if is_list else listed
    if (share := getattr(arguments, "final_soc", None)) is not None:
        options["final_soc"] = names.scalar(share.strip())
    if (listed := getattr(arguments, "outages", None)) is not None:
        is_file = os.path.exists(listed) or re.search(r"[/\\]|\.[A-Za-z]+$", listed)  # noqa: PTH110
        options["outages"] = listed if is_file else names.split(listed)
    return options


def of_outages(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options of an outage analysis, which may also follow a command that makes a plan."""
    wanted = "outages", "emergency_factor", "enforce_q_limits", "slack", "tolerance", "workers", "executor"
    return {name: value for name, value in (of_problem(arguments) | of_running(arguments)).items() if name in wanted}


def of_running(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the workers, the executor and any gap that was given."""
    gap = {} if getattr(arguments, "gap", None) is None else {"gap": arguments.gap}
    return {"workers": arguments.workers, "executor": arguments.executor, **gap}


def of_solver(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the solver's options, and whether it prints its log."""
    options = {}
    for key, equals, value in (item.partition("=") for item in arguments.solver_option):
        if not (key.strip() and equals):
            raise InputError(f"--solver-option takes KEY=VALUE, not {key!r}")
        options[key.strip()] = names.scalar(value.strip())
    return {"solver_options": options, "verbose": arguments.verbose}
