"""Workarounds that keep programs written against earlier releases working.

Nothing here is a pattern for new code. Each item states the released behaviour that needs it. This module imports
only from `basics` and `errors`, so that every other layer may use it.
"""

import copy
import re
import sys
import types
import warnings
from collections.abc import Iterator
from typing import Any

import attrs

from powerforms.errors import NoEffectWarning

# Metadata of a field that came after the first release.
# Released behaviour: resume files identify a problem by its options, and stored results lack the later keys. So such a
# field counts only where it differs from its default.
ADDED = {"added": True}

# Metadata of an option that also gives way to a subclass's own attribute of the same name: see `give_way`.
LATER = {"added": True, "gives way": True}

# The texts of released notes, by the code that they have today. The first match counts.
_RELEASED_NOTES = {
    "steps_redispatch_first": r"^Before the first step, redispatch",
    "steps_voltage": r"^A voltage is beyond its normal limits just after",
    "steps": r"(?i)\b(first step|the steps|a step|each step but|that step)\b",
    "out_of_time": r"^The time limit ran out",
    "no_point_found": r"^The local solver found no feasible point",
    "unbounded": r"^The problem seems to be unbounded",
    "unsettled": r"^The secure dispatch was stopped",
    "task_failed": r"^A task failed",
    "start_rejected": r"^The start was not used",
    "bound_dropped": r"^The bound was dropped",
    "bound_restricted": r"^The bound holds only with",
    "cutoff": r"^No plan is cheaper than the cutoff",
    "model_infeasible": r"^This model is infeasible",
    "no_ac_cost": r"^No AC-feasible dispatch was found for this topology|^The topology was not priced",
    "default_costs": r"^The \w+ has no (gen)?costs?:",
    "angle_limits_assumed": r"^Assumed for \d+ branches without angle limits",
    "negative_resistance": r"^These branches have a negative resistance",
    "no_power_flow": r"^There is no power flow at the source's own setpoints",
    "contingencies_checked": r"^Checked (for )?[\d,]+ outage",
    "no_contingencies": r"^There is no outage to check",
    "contingencies_skipped": r"^Passed over [\d,]+ outage",
    "unrated_branches": r"^No branch has a rating|^Without a rating after an outage",
    "no_baseline": r"^No AC-OPF solution of the grid as given",
}
_RELEASED_NOTE_ON_PERIOD = re.compile(r"The steps are taken in the period (.*), and their objective is for an hour")

_SETTINGS = "_settings_of_this_build"
_PLAIN_VALUES = (str, int, float, list, tuple, dict, type(None))


def is_built_in(owner: type) -> bool:
    """Return whether a class is defined by powerforms, and not by a user.

    Released behaviour: a subclass overrides any hook without declaring it, so only its module tells whose it is.
    """
    return owner.__module__.startswith("powerforms.")


def overrides(instance: object, *methods: str) -> bool:
    """Return whether a user's subclass has its own version of any of these methods.

    Released behaviour: the result has a note where an engine does not follow an overridden hook.
    """
    return any(name in vars(owner) for owner in _users_classes(instance) for name in methods)


def names_used_by_subclass(instance: object) -> set[str]:
    """Return the attribute names that occur in the methods of a user's subclass.

    Released behaviour: a subclass may put a built-in option to its own use, and then gets no warning about it.
    """
    names: set[str] = set()
    for owner in _users_classes(instance):
        for member in vars(owner).values():
            function = getattr(member, "fget", None) or getattr(member, "func", member)  # a property, cached or not
            code = getattr(getattr(function, "__wrapped__", function), "__code__", None)
            if code is not None and not code.co_filename.startswith("<attrs generated"):
                names.update(_names_in(code))
    return names


def called_by_a_user() -> bool:
    """Return whether the calling module was entered from code outside powerforms.

    Released behaviour: a saved result holds the variables and duals that a user's code added, and not the far more
    numerous built-in ones. Both are added through `Model.variable` and `Model.add`, often within one hook that calls
    `super()`, so only the call stack tells them apart.
    """
    frame = sys._getframe(1)
    calling_module = frame.f_globals
    while frame.f_back and frame.f_globals is calling_module:
        frame = frame.f_back
    return not frame.f_globals.get("__name__", "").startswith("powerforms.")


def give_way(owner: type, fields: list[Any]) -> list[Any]:
    """Make the options marked `LATER` give way to a subclass's class attributes. This is a field transformer of attrs.

    Released behaviour: a subclass from before an option existed may use its name for something else, such as
    `hours = 24`. That attribute keeps its value, is not validated, and does not set the option.
    """
    return [_giving_way(field) if field.metadata == LATER and not field.inherited else field for field in fields]


def is_taken_by_subclass(problem: Any, option: str) -> bool:
    """Return whether a subclass has a field or a class attribute of its own with the name of a later option.

    Released behaviour: see `give_way`.
    """
    owner = type(problem)
    return not attrs.fields_dict(owner)[option].metadata.get("added") or hasattr(owner, option)


def build_with_settings(problem: Any, settings: Any) -> Any:
    """Call `build` on a copy of the problem that carries an engine's settings, and return the model.

    Released behaviour: a subclass may override `Problem.build`, which takes no arguments.
    """
    carrier = copy.copy(problem)
    object.__setattr__(carrier, _SETTINGS, settings)
    model = carrier.build()
    replace_network(problem, carrier.network)
    return model


def settings_of_build(problem: Any) -> Any:
    """Return the settings that `build_with_settings` attached, or None if the user called `build`."""
    return getattr(problem, _SETTINGS, None)


def replace_network(problem: Any, network: Any) -> None:
    """Replace the network of a frozen problem by one that also holds the branches that its plans may close.

    Released behaviour: `define` may name branches that were out of service when the grid was read. From then on,
    `problem.network` has the same branches as `model.network`, within `define` and after `build`.
    """
    object.__setattr__(problem, "network", network)


def restore_pickled(instance: Any, state: dict[str, Any]) -> None:
    """Set the fields of an unpickled result, and give those that the pickle lacks their defaults.

    Released behaviour: results can be pickled, as by a cache. Those of a release lack the fields that came later.
    """
    for field in attrs.fields(type(instance)):
        if field.name in state:
            value = state[field.name]
        else:
            value = field.default.factory() if hasattr(field.default, "factory") else field.default
        object.__setattr__(instance, field.name, value)


def code_of_released_note(text: str) -> str:
    """Return the code for a note in a stored result, by its text.

    Released behaviour: notes had no codes. Those that name a flag stay "other", as they hold their own advice.
    """
    return next((code for code, pattern in _RELEASED_NOTES.items() if re.search(pattern, text)), "other")


def period_of_released_steps(notes: list[str]) -> str | None:
    """Return the period in which the steps of a stored result are taken, or None if it names none.

    Released behaviour: only a note recorded that period.
    """
    matches = (_RELEASED_NOTE_ON_PERIOD.match(note) for note in notes)
    return next((match[1] for match in matches if match), None)


def built_in_problem_of_released_result(class_name: str) -> str | None:
    """Return the built-in problem that a stored result solves, or None if it may be a user's own.

    Released behaviour: a result recorded only the name of its problem's class.
    """
    return class_name if class_name in ("OPF", "OTS", "CAP", "TNEP") else None


def _users_classes(instance: object) -> list[type]:
    return [owner for owner in type(instance).__mro__ if not is_built_in(owner)]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _giving_way(option: Any) -> Any:
    """Return the field with a converter and a validator that leave a subclass's class attribute alone."""

    def convert(value: Any, problem: Any) -> Any:
        if not hasattr(type(problem), option.name):
            return option.converter(value) if option.converter else value
        own = getattr(type(problem), option.name)
        if isinstance(own, property):
            return option.default
        if isinstance(own, _PLAIN_VALUES) and repr(value) not in (repr(option.default), repr(own)):
            warnings.warn(
                f"The argument {option.name} has no effect, because {type(problem).__name__} has a class attribute "
                "of that name. Remove or rename the attribute.",
                NoEffectWarning,
                stacklevel=3,
            )
        return getattr(problem, option.name)

    def validate(problem: Any, field: Any, value: Any) -> None:
        if option.validator and not hasattr(type(problem), option.name):
            option.validator(problem, field, value)

    return option.evolve(converter=attrs.Converter(convert, takes_self=True), validator=validate)
