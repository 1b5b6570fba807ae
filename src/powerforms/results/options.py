"""The statement of a problem that its result stores, so that a saved plan is judged by its own rules."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from powerforms import compat
from powerforms.errors import InputError
from powerforms.network.contingency import Contingency, Numbered

CUSTOM = "custom"  # `Solution.posed_as` where a user's code has changed the model

# The options from which the steps and the report pose the problem again, with their defaults.
_RESTORED = {
    "objective": "cost",
    "costs": None,
    "open_cost": 0,
    "outages": None,
    "emergency_factor": 1,
    "corrective_actions": 0,
    "corrective_ramp": 0,
    "commitment": False,
    "tap_cost": 0,
}


def recorded(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options as plain data for `Solution.options`. Those that can be restored are left out at their default."""
    plain = {name: _plain(value) for name, value in options.items()}
    return {name: value for name, value in plain.items() if name not in _RESTORED or value != _RESTORED[name]}


def restored(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are needed to pose a stored problem again, as its keywords."""
    try:
        return {name: _from_plain(options.get(name, default)) for name, default in _RESTORED.items()}
    except (TypeError, KeyError, AttributeError):
        raise InputError("the options in this result are not as powerforms writes them") from None


def built_in_problem(solution: Any) -> str | None:
    """Return the name of the built-in problem that a result solves, or None if a user's code posed or changed it."""
    posed_as = solution.posed_as or compat.built_in_problem_of_released_result(solution.problem)
    return None if posed_as == CUSTOM else posed_as


def _plain(value: Any) -> Any:
    """Return the value as JSON data. An object that has no such form becomes its repr."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Contingency):
        return {"name": value.name, "elements": _plain(value.elements)}
    if isinstance(value, Numbered):
        return {"kind": value.kind, "buses": [int(bus) for bus in value.buses], "circuit": value.circuit}
    if isinstance(value, tuple | list):
        return [_plain(entry) for entry in value]
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    return repr(value)


def _from_plain(value: Any) -> Any:
    """Return the value that `_plain` has stored, with tuples for its lists."""
    if isinstance(value, dict) and "elements" in value:
        return Contingency(value["name"], _from_plain(value["elements"]))
    if isinstance(value, dict):
        return Numbered(value["kind"], tuple(value["buses"]), value["circuit"])
    if isinstance(value, list):
        return tuple(_from_plain(entry) for entry in value)
    return value
