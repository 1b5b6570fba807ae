"""The values of a result's keys as plain JSON data and back, by the kind that `results.schema` gives each key."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from powerforms.results.columns import as_rows, from_rows
from powerforms.results.schema import KEYS


def to_json(name: str, value: Any) -> Any:
    """Return the value of the key `name` as plain data. A number that is not finite becomes None."""
    kind = KEYS[name].kind
    if kind == "table":
        return _plain(as_rows(value))
    if kind == "states":
        return {state: tables.to_dict() for state, tables in value.items()}
    return _plain(value)


def from_json(name: str, value: Any) -> Any:
    """Return the attribute for the stored value of the key `name`. The caller converts the states."""
    kind = KEYS[name].kind
    if kind == "table":
        return from_rows(name, list(value))
    if kind == "number":
        return None if value is None else float(value)
    if kind == "list":
        return list(value)
    if kind == "arrays":
        return {label: np.array(entries, float) for label, entries in value.items()}
    return value


def _plain(value: Any) -> Any:
    """Return nested data with Python's own types in place of NumPy's, and None for infinity and NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        return str(value)  # without the code of a note
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    return value
