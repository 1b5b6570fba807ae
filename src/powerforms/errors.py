"""The error that bad input raises, and the import of optional packages."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, network or argument that cannot be used. The message is one line and names the cause."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{module.partition('.')[0]} is not installed: run pip install 'powerforms[{extra}]'"
        ) from error


def one_line(error: BaseException) -> str:
    """Our own message as it is; any other error's type and first line."""
    text = str(error).strip().partition("\n")[0]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def printable(text: str) -> str:
    """Without the control characters through which a name in a file could steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
