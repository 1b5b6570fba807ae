"""Digests of a network, which tell whether a stored result or a tightened bound still belongs to it.

The digests walk over the fields of `Network` and `Given`, so a field that is added later is covered by default.
"""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.network import graph

_KEPT_BITS = 40  # of a number's 53: a sum over elements in another order differs in the last few
_TABLES = ("buses", "generators", "branches", "costs", "couplings", "listing")
# The fields of `Network` and `Given` that no result depends on. What is used of the source is in the other fields.
_NOT_DATA = ("name", "notes", "source", "caveats")


def fingerprint(network: Any) -> str:
    """Digest everything that a result can depend on. It is the same in whatever order the rows stand."""
    return _digest([*_sorted_arrays(network), _other_data(network, left_out=())])


def ordered_fingerprint(network: Any) -> str:
    """Digest only the tables of the optimal power flow, row by row.

    Stored resume keys contain this digest, so what it covers must not change.
    """
    return _digest(_arrays(network))


def complete_fingerprint(network: Any, left_out: Collection[str] = ()) -> str:
    """Digest what `fingerprint` does, and the order of the rows too. It guards whatever is kept by row.

    `left_out` names fields of `Given` that the caller knows to have no effect.
    """
    return _digest([*_arrays(network), _other_data(network, left_out)])


def _other_data(network: Any, left_out: Collection[str]) -> Array:
    """Return all that is not in the tables of the optimal power flow, as one text."""
    data = {
        field.name: getattr(owner, field.name)
        for owner in (network, network.given)
        for field in attrs.fields(type(owner))
        if field.name not in (*_TABLES, *_NOT_DATA, "given", *left_out)
    }
    if "regulators" in data:
        try:
            data["regulators"] = data["regulators"]()
        except InputError as refusal:  # only a study that moves taps or shunts is refused for this
            data["regulators"] = str(refusal)
    data["out_of_service"] = frozenset(network.given.out_of_service)
    names, listing = _bus_names(network), network.listing
    data["listing"] = {
        label: names[position] if 0 <= position < len(names) else None
        for label, position in zip(listing.id.tolist(), listing.position.tolist(), strict=True)
    }
    return np.array(_text(data), object)


def _text(value: Any) -> str:
    """Write a value in a form that is the same in every process. Sets, mappings and lists of records are sorted."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int):
        return repr(value)
    if isinstance(value, float):
        return f"{value + 0.0:.12g}"
    if isinstance(value, complex):
        return f"{value.real + 0.0:.12g}{value.imag + 0.0:+.12g}j"
    if isinstance(value, Mapping):
        return "{" + ",".join(sorted(f"{_text(key)}:{_text(item)}" for key, item in value.items())) + "}"
    if isinstance(value, Set | list | tuple):
        items = [_text(item) for item in value]
        has_no_order = isinstance(value, Set) or all(hasattr(item, "_fields") for item in value)
        return "[" + ",".join(sorted(items) if has_no_order else items) + "]"
    if attrs.has(type(value)):
        return type(value).__name__ + _text(attrs.asdict(value, recurse=False))
    if hasattr(value, "__dict__"):
        return type(value).__name__ + _text({name: item for name, item in vars(value).items() if name[0] != "_"})
    return repr(value)


def _digest(arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
    return digest.hexdigest()[:32]


def _arrays(network: Any) -> Iterator[Array]:
    for table in (network.buses, network.generators, network.branches, network.costs):
        yield from attrs.astuple(table, recurse=False, filter=lambda field, _: field.name != "origin")
    if network.given.open or network.given.anchors:
        yield from (network.closed_as_given, *network.ties)
    yield from _over_time(network.given)
    matrix = network.couplings.matrix
    yield from (matrix.data, matrix.indices.astype(np.int64), network.couplings.lower, network.couplings.upper)


def _sorted_arrays(network: Any) -> Iterator[Array]:
    """Yield the network's arrays with their rows sorted by id, and with positions replaced by ranks of ids."""
    buses, generators, branches, costs = network.buses, network.generators, network.branches, network.costs
    names = _bus_names(network)
    bus, unit = _ranks(names), _ranks(generators.id)
    entry = np.r_[unit, unit + len(unit)]
    columns = {"id": names, "va_fixed": _angles_between_references(network), "va_start": bus}
    yield from _rows_sorted(buses, bus, columns)
    yield from _rows_sorted(generators, unit, {"bus": bus[generators.bus]})
    ends = {"from_bus": bus[branches.from_bus], "to_bus": bus[branches.to_bus]}
    yield from _rows_sorted(branches, _ranks(branches.id), ends)
    yield from (_rounded(costs.polynomial[np.argsort(entry)]), _rounded(costs.constant))
    pieces = np.array([entry[costs.piece_entry], costs.piece_slope, costs.piece_intercept], float)
    yield _rounded(pieces[:, np.lexsort(pieces)])
    yield from _over_time(network.given)
    limits, matrix = network.couplings, network.couplings.matrix.tocsr()
    rows = [
        (sorted(zip(entry[matrix.indices[a:b]].tolist(), matrix.data[a:b].tolist(), strict=True)), low, high)
        for a, b, low, high in zip(
            matrix.indptr[:-1], matrix.indptr[1:], limits.lower.tolist(), limits.upper.tolist(), strict=True
        )
    ]
    anchors = [name for name, label in zip(names, buses.id, strict=True) if label in network.given.anchors]
    yield np.array(repr([sorted(rows), sorted(map(str, network.given.open)), sorted(anchors)]), object)


def _over_time(given: Any) -> Iterator[Array]:
    """Yield the storage data and start-up costs, if they can affect a result."""
    if given.linked or given.running_limits or any(unit.in_snapshot for unit in given.storage.values()):
        parts = [sorted(map(repr, part.items())) for part in (given.storage, given.startup_cost, given.running_limits)]
        yield np.array(repr([parts, given.hours]), object)


def _bus_names(network: Any) -> Array:
    """Return a name for each bus that does not depend on the order of the rows.

    Fused buses take the least of their ids, since the one that stands for them is merely the first.
    """
    names = [str(label) for label in network.buses.id]
    for label, position in zip(network.listing.id, network.listing.position.tolist(), strict=True):
        if 0 <= position < len(names):
            names[position] = min(names[position], str(label))
    return np.array(names, object)


def _angles_between_references(network: Any) -> Array:
    """Return the fixed angles in the islands that have several reference buses, and NaN elsewhere.

    An island's only reference is left out: it is often just the first bus, and no flow depends on it.
    """
    angle, fixed = network.buses.va_fixed, ~np.isnan(network.buses.va_fixed)
    count, island = graph.islands(len(angle), network.branches.from_bus, network.branches.to_bus)
    return np.where(np.bincount(island[fixed], minlength=count)[island] > 1, angle, np.nan)


def _ranks(ids: Array) -> Array:
    return np.argsort(np.argsort(ids.astype(str), kind="stable"))


def _rows_sorted(table: Any, rank: Array, replaced: dict[str, Array]) -> Iterator[Array]:
    order = np.argsort(rank)
    columns = attrs.asdict(table, recurse=False, filter=lambda field, _: field.name != "origin")
    for column in (columns | replaced).values():
        yield _rounded(column[order]) if column.dtype.kind in "fc" else column[order]


def _rounded(values: Array) -> Array:
    mantissa, exponent = np.frexp(np.array([np.real(values), np.imag(values)], float))
    rounded = np.ldexp(np.round(mantissa * 2.0**_KEPT_BITS), exponent - _KEPT_BITS) + 0.0
    return np.where(np.isnan(rounded), np.nan, rounded)
