"""The options of a problem that have no effect, each with a note that says why."""

from typing import Any

import numpy as np

from powerforms.basics.notes import as_notes
from powerforms.network import graph
from powerforms.problems.given_options import GivenOptions, differs

_OF_OUTAGE_FLOWS = ("emergency_factor", "enforce_q_limits", "slack")
_OF_SECURITY = ("outages", *_OF_OUTAGE_FLOWS, "violation_cost", "short_term_factor")
# The built-in `define` states these. The options on periods are left out, as `OPF.build` refuses to drop them.
_OF_DEFINE = (
    *("max_open", "switchable", "open_cost", "parallel_together", "spanning_tree", "closable", "max_actions"),
    *("radial", "splittable", "max_splits", "max_changes", "device_size", "candidates"),
)
_OF_POSED_NETWORK = ("objective", "costs", "vm_min", "vm_max")


def ignored_options(problem: Any) -> list[str]:
    """Return a note for each option that has no effect. An option that a subclass's methods read counts as used."""
    given = GivenOptions(problem)
    notes = [
        f"The option {name} has no effect {reason}."
        for name, reason in _reasons(given).items()
        if name in given and name not in given.read_by_subclass
    ]
    return as_notes(notes + _notes_on_redeclared(given), "no_effect")


def _reasons(given: GivenOptions) -> dict[str, str]:
    """Return, by the name of an option, why it would have no effect if it were given."""
    reasons: dict[str, str] = {}
    if not (given["corrective_actions"] or given["corrective_ramp"] or given["levers"]):
        reasons["short_term_factor"] = "without corrective_actions or corrective_ramp"
    if given["security"] == "meshed":
        reason = "on the plan with security='meshed', which solves no power flow after an outage"
        reasons |= dict.fromkeys(_OF_OUTAGE_FLOWS, reason)
    if "security" not in given:
        reasons |= dict.fromkeys(_OF_SECURITY, "on the plan without the option security")
    if not (given["taps"] or given["shunts"]):
        reasons["tap_cost"] = "while taps and shunts name nothing that may move"
    if "periods" in given and len(given["periods"].names) == 1:
        reasons |= dict.fromkeys(("ramp", "max_changes"), "with a single period")
    if given["closable"] and not given["radial"] and given.network.closed_as_given.all():
        reasons["closable"] = "as no branch is out of service that a plan could close"
    if given["parallel_together"] and not _has_parallel_circuits(given):
        reasons["parallel_together"] = "as the grid has no parallel circuits"
    for method, options in (("define", _OF_DEFINE), ("posed_network", _OF_POSED_NETWORK)):
        if not given.runs_built_in(method):
            reason = f"as {type(given.problem).__name__}.{method} does not call super().{method}"
            reasons |= dict.fromkeys(options, reason)
    return reasons


def _has_parallel_circuits(given: GivenOptions) -> bool:
    branches = given.network.branches
    first = graph.first_parallel(len(given.network.buses), branches.from_bus, branches.to_bus)
    return bool((first != np.arange(len(branches))).any())


def _notes_on_redeclared(given: GivenOptions) -> list[str]:
    """Return a note on the attributes of a subclass that seem to set built-in options, but do not."""
    owner = type(given.problem)
    lost = []
    for name, field in given.built_in.items():
        on_class = getattr(owner, name, field.default)
        if name in given.read_by_subclass:
            continue
        if given.is_hidden(name):
            is_lost = not callable(on_class) and differs(getattr(given.problem, name, None), field.default)
        else:  # the constructor overwrites a plain class attribute with the option's default
            is_plain = isinstance(on_class, str | int | float | list | tuple | dict)
            is_lost = is_plain and differs(on_class, field.default) and name not in given
        if is_lost:
            lost.append(name)
    if not lost:
        return []
    return [
        f"{owner.__name__} declares {', '.join(lost)} itself, which has no effect on a built-in option of the same "
        "name. To set such an option, remove the declaration and pass the value to the constructor."
    ]
