"""Digests of everything that shapes a network's optimisation problem."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network import graph

_KEPT_BITS = 40  # of a number's 53: a sum over elements in another order differs in the last few


def fingerprint(network: Any) -> str:
    """The same for the same grid, in whatever order its rows stand."""
    return _digest(_sorted_arrays(network))


def ordered_fingerprint(network: Any) -> str:
    """Changes with the order of the rows too. It guards whatever is kept by row, and is part of stored resume keys."""
    return _digest(_arrays(network))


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
    """Rows go by id, and a column of positions becomes one of ranks by id."""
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
    """Storage and start-up costs, only where they count."""
    if given.linked or given.running_limits or any(unit.in_snapshot for unit in given.storage.values()):
        parts = [sorted(map(repr, part.items())) for part in (given.storage, given.startup_cost, given.running_limits)]
        yield np.array(repr([parts, given.hours]), object)


def _bus_names(network: Any) -> Array:
    """Fused buses go by the least of their ids, since the one that stands for them is just the first."""
    names = [str(label) for label in network.buses.id]
    for label, position in zip(network.listing.id, network.listing.position.tolist(), strict=True):
        if 0 <= position < len(names):
            names[position] = min(names[position], str(label))
    return np.array(names, object)


def _angles_between_references(network: Any) -> Array:
    """An island's only reference is left out: it is often just the first bus, and no flow depends on it."""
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
