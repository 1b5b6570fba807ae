"""The error that bad input raises, and the import of optional packages."""

import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """The error for a file, network or argument that cannot be used.

    Its message is one line and names the cause. It is a subclass of `ValueError`.

    Examples
    --------
    >>> import powerforms as pf
    >>> try:
    ...     pf.load("pglib_opf_case5_pjm").with_load(-1)
    ... except pf.InputError as error:
    ...     print(error)
    a load factor must be zero or more, not -1
    """


class MissingHook(InputError, NotImplementedError):
    """The error for a subclass that does not define a hook or attribute that it needs."""

    def __init__(self, owner: object, hook: str = "") -> None:
        super().__init__(f"{type(owner).__name__} must define {hook}" if hook else owner)  # pickling passes the message


class NoEffectWarning(UserWarning):
    """An option, an argument or a hook was given that has no effect. The result has the same text as a note."""


def warn_of_no_effect(notes: Iterable[str], stacklevel: int) -> None:
    """Warn once for each note. `stacklevel` counts from the caller, as that of `warnings.warn` does."""
    for note in notes:
        warnings.warn(note, NoEffectWarning, stacklevel=stacklevel + 1)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{module.partition('.')[0]} is not installed: run pip install 'powerforms[{extra}]'"
        ) from error


def one_line(error: BaseException) -> str:
    """Return the first line of an error's message, preceded by its type unless it is an `InputError`."""
    text = str(error).strip().partition("\n")[0]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def printable(text: str) -> str:
    """Replace control characters by spaces, so that a name from a file cannot send commands to a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def some(names: Iterable[object], most: int = 10) -> str:
    """Join the first `most` names with commas, and say how many more there are."""
    listed = [str(name) for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")
