"""`Solution.options`: what a problem was asked, as plain data, so that a saved plan is judged by its own rules."""

from collections.abc import Mapping
from typing import Any

from powerforms.errors import InputError
from powerforms.network.contingency import Contingency, Numbered

_DEFAULTS = {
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
    """Those that are not at their default."""
    return {name: _plain(value) for name, value in options.items() if value != _DEFAULTS[name]}


def restored(options: Mapping[str, Any]) -> dict[str, Any]:
    """All of them, as the keywords of a problem."""
    try:
        return {name: _entry(options.get(name, default)) for name, default in _DEFAULTS.items()}
    except (TypeError, KeyError, AttributeError):
        raise InputError("the options in this result are not as powerforms writes them") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Contingency):
        return {"name": value.name, "elements": _plain(value.elements)}
    if isinstance(value, Numbered):
        return {"kind": value.kind, "buses": [int(bus) for bus in value.buses], "circuit": value.circuit}
    if isinstance(value, tuple | list):
        return [_plain(entry) for entry in value]
    return value if isinstance(value, int | str) else float(value)


def _entry(value: Any) -> Any:
    if isinstance(value, dict) and "elements" in value:
        return Contingency(value["name"], _entry(value["elements"]))
    if isinstance(value, dict):
        return Numbered(value["kind"], tuple(value["buses"]), value["circuit"])
    return tuple(map(_entry, value)) if isinstance(value, list) else value
