"""The public surface as plain data: signatures, and the command line's flags."""

import argparse
import inspect

import attrs

REQUIRED = "required"
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def described(default):
    """A formulation counts by its class, because it may get more settings."""
    if default is inspect.Parameter.empty:
        return REQUIRED
    if isinstance(default, tuple):
        return f"({', '.join(map(described, default))})"
    if inspect.isclass(default):
        return default.__name__
    return f"{type(default).__name__}()" if attrs.has(type(default)) else repr(default)


def parameters(function):
    """Rows of name, kind and default."""
    found = inspect.signature(function).parameters.values()
    return [[item.name, item.kind.name, described(item.default)] for item in found]


def broken_calls(released, today):
    """The ways in which a call that fitted the released parameters would fail today, or mean something else."""
    kinds, defaults = ({row[0]: row[column] for row in today} for column in (1, 2))
    faults = []
    for at, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            faults += [f"{name} is gone"] * (kind not in kinds.values())
        elif name not in kinds or kinds[name] not in (kind, "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is gone, or is passed in another way")
        elif kind in BY_POSITION and list(kinds).index(name) != at:
            faults.append(f"{name} has moved")
        elif default not in (REQUIRED, defaults[name]):
            faults.append(f"{name} defaults to {defaults[name]}, not {default}")
    new = [row for row in today if row[0] not in [name for name, *_ in released] and not row[1].startswith("VAR_")]
    return faults + [f"{name} is new and required" for name, _, default in new if default == REQUIRED]


def flags(parser):
    """By command and by flag: the default, how many values it takes, and any choices. Arguments go by their place."""
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    found = {}
    for name, command in commands.choices.items():
        found[name] = {}
        for action in command._actions:
            place = f"argument {1 + sum(key.startswith('argument') for key in found[name])}"
            for flag in action.option_strings or [place]:
                found[name][flag] = [action.default, action.nargs, action.choices and list(action.choices)]
    return found
