"""A digest of everything that shapes a network's optimisation problem."""

import hashlib
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array


def fingerprint(network: Any) -> str:
    digest = hashlib.sha256()
    for array in _arrays(network):
        digest.update(repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
    return digest.hexdigest()[:32]


def _arrays(network: Any) -> Iterator[Array]:
    for table in (network.buses, network.generators, network.branches, network.costs):
        yield from attrs.astuple(table, recurse=False, filter=lambda field, _: field.name != "origin")
    if network.given.open or network.given.anchors:
        yield from (network.closed_as_given, *network.ties)
    matrix = network.couplings.matrix
    yield from (matrix.data, matrix.indices.astype(np.int64), network.couplings.lower, network.couplings.upper)
