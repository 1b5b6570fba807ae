"""The built-in options that a problem was given, told apart from a subclass's own attributes of the same names."""

import functools
import types
from collections.abc import Iterator
from typing import Any

import attrs

from powerforms.building.build import ADDED
from powerforms.model.declarations import LEVELS
from powerforms.network.data import Network
from powerforms.network.stations import Station, Stations

# Options that came after the first release, but are followed even where a subclass declares them again.
_ALWAYS_FOLLOWED = ("security", "outages", "emergency_factor", "closable", "max_actions", "radial")


class GivenOptions:
    """`given[name]` is an option's value, or None. `name in given` says whether it differs from its default."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self.network: Network = problem.network
        self.built_in = {
            field.name: field
            for owner in type(problem).__mro__
            if _is_built_in(owner) and attrs.has(owner)
            for field in attrs.fields(owner)
            if field.name not in ("network", "formulation", "bounds")
        }

    def __getitem__(self, name: str) -> Any:
        if name not in self.built_in:
            return None
        value = getattr(self.problem, name)
        is_own_security = name == "security" and not (isinstance(value, str) and value in LEVELS)
        return self.built_in[name].default if is_own_security or self.is_hidden(name) else value

    def __contains__(self, name: str) -> bool:
        return name in self.built_in and differs(self[name], self.built_in[name].default)

    def has(self, name: str) -> bool:
        """Return whether the problem has this option at all."""
        return name in self.built_in

    def is_hidden(self, name: str) -> bool:
        """Return whether a subclass has an attribute of its own by this name, which the built-in code leaves alone."""
        if self.built_in[name].metadata != ADDED or name in _ALWAYS_FOLLOWED:
            return False
        owner = type(self.problem)
        return attrs.fields_dict(owner)[name].metadata != ADDED or hasattr(owner, name)

    @functools.cached_property
    def stations(self) -> list[Station]:
        """The stations that the plan may split. There are none left in a network that has its second busbars."""
        if "splittable" not in self or 0 in (self["max_splits"], self["max_actions"]):
            return []
        return Stations(self.network).named(self["splittable"]) if self.network.given.busbars is None else []

    @functools.cached_property
    def read_by_subclass(self) -> set[str]:
        """The attribute names in the methods that a user's subclass adds. It may put such an option to its own use."""
        names: set[str] = set()
        for owner in type(self.problem).__mro__:
            if _is_built_in(owner):
                continue
            for member in vars(owner).values():
                function = getattr(member, "fget", None) or getattr(member, "func", member)  # of a property
                code = getattr(getattr(function, "__wrapped__", function), "__code__", None)
                if code is not None and not code.co_filename.startswith("<attrs generated"):
                    names.update(_names_in(code))
        return names


def overrides(problem: Any, *methods: str) -> bool:
    """Return whether a user's subclass has its own version of any of these methods."""
    return any(name in vars(owner) for owner in type(problem).__mro__ if not _is_built_in(owner) for name in methods)


def differs(value: Any, default: Any) -> bool:
    """Compare with an option's default, which is None or a scalar, whatever the type of the value."""
    return value is not default and not (isinstance(value, str | int | float) and value == default)


def _is_built_in(owner: type) -> bool:
    return owner.__module__.startswith("powerforms.")


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
