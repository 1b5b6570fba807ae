"""The built-in options that a problem was given, as distinct from a subclass's own attributes of the same names."""

import functools
from typing import Any

import attrs

from powerforms import compat
from powerforms.model.declarations import LEVELS
from powerforms.network.data import Network
from powerforms.network.stations import Station, Stations

# These options came after the first release, but they apply even where a subclass declares them again.
_ALWAYS_FOLLOWED = ("security", "outages", "emergency_factor", "closable", "max_actions", "radial")


class GivenOptions:
    """A view of a problem's built-in options.

    `given[name]` is the value of an option, or None if the problem has no such option. `name in given` tells whether
    the value differs from the default. Conditions on the grid are tested on `network`, by default the problem's own.
    """

    def __init__(self, problem: Any, network: Network | None = None) -> None:
        self.problem = problem
        self.network: Network = problem.network if network is None else network
        self.built_in = {
            field.name: field
            for owner in type(problem).__mro__
            if compat.is_built_in(owner) and attrs.has(owner)
            for field in attrs.fields(owner)
            if field.name not in ("network", "formulation", "bounds")
        }

    def __getitem__(self, name: str) -> Any:
        if name not in self.built_in:
            return None
        value = getattr(self.problem, name)
        is_own_security = name == "security" and not (isinstance(value, str) and value in LEVELS)
        if is_own_security or self.is_hidden(name):
            return self.built_in[name].default
        return value

    def __contains__(self, name: str) -> bool:
        return name in self.built_in and differs(self[name], self.built_in[name].default)

    def has(self, name: str) -> bool:
        """Return whether the problem has this option at all."""
        return name in self.built_in

    def is_hidden(self, name: str) -> bool:
        """Return whether a subclass has an attribute of its own by this name, which the built-in code ignores."""
        if not self.built_in[name].metadata.get("added") or name in _ALWAYS_FOLLOWED:
            return False
        return compat.is_taken_by_subclass(self.problem, name)

    def runs_built_in(self, method: str) -> bool:
        """Return whether the built-in method runs: a subclass either leaves it alone or calls it through `super()`."""
        return not compat.overrides(self.problem, method) or method in self.read_by_subclass

    @functools.cached_property
    def stations(self) -> list[Station]:
        """The stations that the plan may split. A network that already has its second busbars has none left."""
        if "splittable" not in self or 0 in (self["max_splits"], self["max_actions"]):
            return []
        if self.network.given.busbars is not None:
            return []
        return Stations(self.network).named(self["splittable"])

    @functools.cached_property
    def read_by_subclass(self) -> set[str]:
        """The attribute names in the methods of a user's subclass, which may put such an option to its own use."""
        return compat.names_used_by_subclass(self.problem)


def stated_options(problem: Any) -> dict[str, Any]:
    """Return every option that differs from its default. Those of a user's subclass are under "subclass"."""
    given = GivenOptions(problem)
    built_in = [name for name in given.built_in if not _is_subclass_own(given, name)]
    stated = {name: given[name] for name in built_in if name in given and given[name] is not None}
    if problem.bounds is not None:
        stated["bounds"] = problem.bounds
    own = {
        field.alias: getattr(problem, field.name)
        for field in attrs.fields(type(problem))
        if field.init and field.name not in (*built_in, "network", "formulation", "bounds")
        if not (field.name in given.built_in and hasattr(type(problem), field.name))  # a class attribute is no option
        if differs(getattr(problem, field.name), field.default)
    }
    return stated | {"subclass": own} if own else stated


def _is_subclass_own(given: GivenOptions, name: str) -> bool:
    """Return whether a subclass gives the name of a built-in option a meaning of its own, which no step may follow."""
    value = getattr(given.problem, name)
    if name in ("outages", "emergency_factor"):  # under a security level, the result takes these from the model
        return compat.is_taken_by_subclass(given.problem, name)
    if name == "objective":
        return not isinstance(value, str)
    if name == "security":
        return not (isinstance(value, str) and value in LEVELS)
    return given.is_hidden(name)


def differs(value: Any, default: Any) -> bool:
    """Return whether a value of any type differs from an option's default, which is None, a scalar or `()`."""
    return value is not default and not (isinstance(value, str | int | float) and value == default)
