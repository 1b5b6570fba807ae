"""Send work to other processes with the user's code as it is now, not as a worker once imported it."""

import contextlib
import multiprocessing
import os
import secrets
import site
import sys
import sysconfig
import threading
from collections import OrderedDict
from collections.abc import Callable
from types import ModuleType
from typing import Any

import cloudpickle

_KEPT, _KEPT_OF_A_FAMILY = 5, 2  # builds that a worker holds on to
_local = threading.local()
_packing = threading.Lock()


class Shared:
    """A call that many tasks carry. Each worker makes it once, and keeps what it built.

    The builds of one `family` replace each other, and leave the others alone.
    """

    def __init__(self, build: Callable[..., Any], *arguments: Any, family: str = "") -> None:
        self._key = family, secrets.token_hex(16)
        self._call: tuple[Callable[..., Any], tuple] | None = build, arguments
        self._packed: tuple[bytes, list[str]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        self._packed = self._packed or (_pack(self._call), list(map(os.path.abspath, sys.path)))
        return {"_key": self._key, "_call": None, "_packed": self._packed}

    def get(self) -> Any:
        """Return the built object, building it unless this thread has it in its cache."""
        cache = _local.__dict__.setdefault("cache", OrderedDict())
        if self._key not in cache:
            kin = [key for key in cache if key[0] and key[0] == self._key[0]]
            for key in kin[: max(len(kin) + 1 - _KEPT_OF_A_FAMILY, 0)]:
                del cache[key]
            build, arguments = self._call or self._unpack()
            cache[self._key] = build(*arguments)
        cache.move_to_end(self._key)
        if len(cache) > _KEPT:
            cache.popitem(last=False)
        return cache[self._key]

    def _unpack(self) -> Any:
        assert self._packed is not None
        content, folders = self._packed
        if multiprocessing.parent_process():  # a worker may be older than the folder of a user's module
            sys.path += [folder for folder in folders if folder not in sys.path]
        return cloudpickle.loads(content)


def _pack(content: Any) -> bytes:
    """Pickle with the user's modules by value, or by name if they hold something that cannot be pickled."""
    with _packing:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _users_modules() if module.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            with contextlib.suppress(Exception):  # a module's globals may refuse with any error
                return cloudpickle.dumps(content)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        return cloudpickle.dumps(content)


def _users_modules() -> list[ModuleType]:
    """Return the loaded Python modules that are neither installed nor part of this package."""
    folders = [*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), site.getusersitepackages()]
    installed = (*folders, *site.getsitepackages())
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and vars(module).get("__name__") == name
        and name.partition(".")[0] not in ("powerforms", "__main__")
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not file.startswith(installed)
        and "-packages" not in file
    ]
