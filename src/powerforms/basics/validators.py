"""Validators for the settings of formulations and problems."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from powerforms.errors import InputError

Validator = Callable[[Any, Any, Any], None]


def requiring(holds: Callable[[Any], bool], wanted: str) -> Validator:
    """Return an attrs validator that raises `InputError`, saying what is `wanted`, unless `holds(value)`."""

    def check(_: Any, field: Any, value: Any) -> None:
        if not holds(value):
            raise InputError(f"{field.name} must be {wanted}, not {value!r}")

    return check


def one_of(*choices: object) -> Validator:
    """Return a validator that accepts exactly these choices."""
    return requiring(lambda value: value in choices, f"one of {', '.join(map(repr, choices))}")


def some_of(*choices: object) -> Validator:
    """Return a validator that accepts a collection whose items are all among these choices."""
    return requiring(lambda values: all(value in choices for value in values), f"drawn from {choices}")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


flag = requiring(lambda value: isinstance(value, bool), "True or False")
positive = requiring(lambda value: _is_number(value) and value > 0, "a positive number")
not_negative = requiring(lambda value: _is_number(value) and value >= 0, "a number, zero or more")
share = requiring(lambda value: _is_number(value) and 0 <= value <= 1, "a number from 0 to 1")
one_or_more = requiring(lambda value: _is_number(value) and value >= 1, "a number, one or more")
prices = requiring(
    lambda value: (
        value is None or (isinstance(value, Mapping) and all(_is_number(cost) and cost >= 0 for cost in value.values()))
    ),
    "a dict from branch ids to costs, zero or more",
)
count = requiring(
    lambda value: value is None or (_is_number(value) and value >= 0 and value % 1 == 0), "a whole number, zero or more"
)


def as_tuple(value: Any) -> tuple:
    """Convert a list, tuple or set to a tuple without repeats, and any other value to a tuple of one item."""
    return tuple(dict.fromkeys(value)) if isinstance(value, list | tuple | set) else (value,)


def ids_or_all(value: Iterable[Any] | None) -> Any:
    """Return "all" unchanged, and convert any other value as `ids` does."""
    return value if isinstance(value, str) and value == "all" else ids(value)


def buses_or_all(value: Iterable[Any] | None) -> Any:
    """Convert bus ids to a sorted tuple, and return "all" or None unchanged."""
    if (isinstance(value, str) and value != "all") or not isinstance(value, Iterable | None):
        raise InputError(f"buses are named by a list of bus ids, or by 'all', not by {value!r}")
    return ids_or_all(value)


def ids_or_switches(value: Iterable[Any] | None) -> Any:
    """Return "switches" unchanged, and convert any other value as `ids` does."""
    return value if isinstance(value, str) and value == "switches" else ids(value)


def ids(value: Iterable[Any] | None) -> tuple | None:
    """Convert branch ids to a sorted tuple, since their order does not matter. None stays None."""
    if isinstance(value, str) or not isinstance(value, Iterable | None):
        raise InputError(f"branches are named by a list of branch ids, not by {value!r}")
    return None if value is None else tuple(sorted(value, key=str))
