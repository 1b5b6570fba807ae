"""Conversion of names on the command line to classes and settings."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

import attrs
import cloudpickle

import powerforms
from powerforms.cli.arguments import FORMULATIONS
from powerforms.errors import InputError, one_line
from powerforms.formulations.base import Formulation
from powerforms.problems.base import Problem


def split(names: str) -> list[str]:
    """Split a list at the commas that are outside brackets."""
    return [name.strip() for name in re.split(r",(?![^()]*\))", names) if name.strip()]


def formulation(text: str) -> Formulation:
    """Return the formulation that is written as `name` or `name(key=value,...)`.

    A value is true, false, a number, a word, or several of those joined by +.
    """
    found = re.fullmatch(r"([^()]+)(?:\(([^()]*)\))?", text.strip())
    if not found:
        raise InputError(f"cannot read the formulation {text!r}")
    kind = _find(found[1].strip(), FORMULATIONS, Formulation)
    settings = {
        key.strip(): _value(value.strip()) for key, _, value in (item.partition("=") for item in split(found[2] or ""))
    }
    for key in settings.keys() - attrs.fields_dict(kind).keys():
        raise InputError(
            f"{kind.__name__} has no setting {key!r}; it has: {', '.join(attrs.fields_dict(kind)) or 'none'}"
        )
    try:
        return kind(**settings)
    except TypeError as error:
        raise InputError(f"cannot make {text}: {error}") from None


def problem(name: str) -> type[Problem]:
    """Return the problem class that has this short name, or that is written as `module:Class`."""
    return _find(name, {"opf": "OPF", "ots": "OTS", "cap": "CAP", "tnep": "TNEP"}, Problem)


def _find(name: str, short: dict[str, str], base: type) -> Any:
    module, colon, attribute = name.rpartition(":")
    if colon:
        found = getattr(_import(module), attribute, None)
    else:
        attribute = short.get(name.lower(), name)
        found = getattr(powerforms, attribute, None) if attribute in short.values() else None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{name!r} is no {base.__name__.lower()}: give one of {', '.join(short)}, or module:Class")
    return found


def _import(name: str) -> Any:
    """Import a user's module. Look in the current folder first, as `python -m` does."""
    folder = Path.cwd()
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        module = importlib.import_module(name.removesuffix(".py"))
    except Exception as error:  # a user's module may raise anything
        raise InputError(f"cannot import {name}: {one_line(error)}") from error
    if Path(getattr(module, "__file__", None) or "").parent == folder:
        cloudpickle.register_pickle_by_value(module)  # a cluster's workers do not have the file
    return module


def _value(text: str) -> Any:
    if "+" in text:
        return tuple(map(_value, text.split("+")))
    return scalar(text)


def scalar(text: str) -> Any:
    """Return the integer, number, truth value or word that a text stands for."""
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text.strip("'\""))
