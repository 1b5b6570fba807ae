"""Prices of generators, from a file or a dict, in place of a grid's own costs."""

import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.basics.files import read_bytes
from powerforms.basics.notes import without_code
from powerforms.errors import InputError, some
from powerforms.formats.cost_tables import read_cost_table
from powerforms.network.contingency import Listed, notes_of
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.naming import Directory, units_of

Prices = tuple[tuple[str, float, float], ...]  # (id or name, per MWh, per MW²h)


def read_costs(value: Any) -> Prices | None:
    """Read prices from the path of a file, or from a dict of prices or (price, quadratic term) pairs by id."""
    if value is None or isinstance(value, Listed):
        return value
    if isinstance(value, str | os.PathLike):
        return read_cost_table(read_bytes(value), str(value))
    if isinstance(value, Mapping):
        value = tuple((label, *np.r_[price, 0][: max(2, np.size(price))].tolist()) for label, price in value.items())
    if not isinstance(value, tuple) or not all(
        isinstance(row, tuple) and len(row) == 3 and all(map(_is_number, row[1:])) for row in value
    ):
        raise InputError("costs is the path of a CSV or .xlsx file, or a dict from generator ids to prices")
    return tuple(sorted((str(label).strip(), float(price), float(square)) for label, price, square in value))


def with_costs(network: Network, prices: Prices) -> Network:
    """Return the network with these prices as the listed generators' costs of active power. Others keep theirs."""
    generators, costs, base = network.generators, network.costs, network.base_mva
    place, by_unit = {label: at for at, label in enumerate(generators.id)}, _by_unit(network, prices)
    polynomial, origin, listed = costs.polynomial.copy(), costs.origin.copy(), np.zeros(len(costs.origin), bool)
    for label, (price, square) in by_unit.items():
        if (at := place.get(label)) is not None:
            polynomial[at], origin[at], listed[at] = 0, f"the cost of {label}", True
            polynomial[at, 1:3] = price * base * generators.sign[at], square * base**2
    kept = ~listed[costs.piece_entry]
    pieces = {name: getattr(costs, name)[kept] for name in ("piece_entry", "piece_slope", "piece_intercept")}
    notes = notes_with_objective(network)
    cost = "their own costs" if len(notes) == len(network.notes) else "a price of 1"
    notes += notes_of(prices)
    if len(others := generators.id[~listed[: len(generators)] & (generators.p_min < generators.p_max)]):
        notes += (f"The costs do not list these generators, which keep {cost}: {some(others)}.",)
    if unused := [label for label in by_unit if label not in place]:
        notes += (f"These are out of service or not controllable, so their prices play no part: {some(unused)}.",)
    return attrs.evolve(network, costs=attrs.evolve(costs, polynomial=polynomial, origin=origin, **pieces), notes=notes)


def _by_unit(network: Network, prices: Prices) -> dict[Id, tuple[float, float]]:
    directory, found, unknown = Directory(network, units_of(network), "unit"), dict[Id, tuple[float, float]](), []
    directory.settle(prices.doubts if isinstance(prices, Listed) else ())
    for label, price, square in prices:
        if not (unit := directory.find(label)):
            unknown.append(label)
        elif found.setdefault(unit.id, (price, square)) != (price, square):
            raise InputError(f"the costs give generator {unit.id} two prices, one of them as {label!r}")
    if unknown:
        raise InputError(
            f"the costs name generators that {network.name} does not have: {some(unknown)}; "
            f"ids look like {directory.examples()}"
        )
    return found


def notes_with_objective(network: Network) -> tuple[str, ...]:
    """Return the grid's notes without that on default costs, for when something else is minimised."""
    return tuple(without_code(network.notes, "default_costs"))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
