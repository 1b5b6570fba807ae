"""A digest of a user's object, by which stored results and tightened bounds are known to belong to it.

A repr may leave data out, and a pickle differs from one process to the next. So this walks over the object: its
attributes, the code of its class, and the global values that this code reads.
"""

import dis
import functools
import hashlib
import re
import sys
import sysconfig
import types
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def content_digest(value: Any) -> str:
    """Return a digest that is the same in every process, and changes with the object's data or code."""
    return hashlib.sha256(_text(value, ()).encode()).hexdigest()[:16]


def _text(value: Any, inside: tuple[int, ...]) -> str:
    """Write out a value. `inside` has the ids of the objects that hold it, so that a cycle ends."""
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return repr(value)
    if id(value) in inside:
        return "..."
    parts = _parts(value)
    if isinstance(parts, str):
        return parts
    texts = [_text(part, (*inside, id(value))) for part in parts]
    return f"({','.join(sorted(texts) if isinstance(value, Set | Mapping) else texts)})"


def _parts(value: Any) -> list[Any] | str:
    """Return what a value consists of, or else its text."""
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return [value.tolist()]
    if isinstance(value, pd.Series | pd.DataFrame):
        return [*value.axes, value.to_numpy()]
    if sp.issparse(value):
        entries = sp.coo_array(value)
        return [entries.shape, *entries.coords, entries.data]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, Set | list | tuple):
        return list(value)
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type | types.FunctionType):
        return _code_of(value) if _is_users(value) else f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if type(value).__module__.startswith("powerforms.") and hasattr(value, "fingerprint"):
        return value.fingerprint()
    # A subclass of a lever or a limit may come from an installed package, and its repr leaves out its data.
    is_derived_from_ours = any(kind.__module__.startswith("powerforms.") for kind in type(value).__mro__)
    if _is_users(type(value)) or is_derived_from_ours or type(value).__module__.startswith("types"):
        slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()) if name[:2] != "__"]
        return [type(value), getattr(value, "__dict__", {}) | {name: getattr(value, name, None) for name in slots}]
    return _ADDRESS.sub("", repr(value))


def _is_users(item: Any) -> bool:
    """Return whether a class or function comes neither from this package nor from an installed one."""
    module = str(item.__module__)
    if module == "__main__":  # on a worker, that module is the installed one which started the process
        return True
    if module.partition(".")[0] in ("powerforms", *sys.stdlib_module_names):
        return False
    return not str(getattr(sys.modules.get(module), "__file__", "")).startswith(_INSTALLED)


def _code_of(item: Any) -> list[Any]:
    if isinstance(item, type):
        own = {
            name: value
            for name, value in vars(item).items()
            if (name == "__call__" or not name.startswith(("__", "_abc_")))
            and not isinstance(value, types.MemberDescriptorType)
        }
        return [item.__name__, item.__bases__, own]
    read = {name: item.__globals__[name] for name in _names_in(item.__code__) if name in item.__globals__}
    enclosed = [cell.cell_contents for cell in item.__closure__ or ()]
    return [item.__code__, item.__defaults__, item.__kwdefaults__, enclosed, read]


def _names_in(code: types.CodeType) -> set[str]:
    """Return the global names that code reads. An attribute of the same name as a global does not count."""
    found = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return found.union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))
