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
