"""What a result keeps of a user's limits: their values, and their statement, so that later studies can check them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.limits.base import Limit
from powerforms.limits.constraints import limits_in
from powerforms.limits.flows import Flows, flows_of_powers
from powerforms.limits.posed import SIDES, PosedLimit
from powerforms.model.declarations import Grid
from powerforms.network.data import Network
from powerforms.results.columns import from_rows


class Record(dict[str, Any]):
    """An entry of `Solution.limit_statements`. It is plain data, and in memory it also holds the `limit`."""

    limit: Limit | None = None

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)  # another process may not be able to import the limit's class


class StoredLimit(Limit):
    """A linear limit as a stored result has it: by the ids of the branches and buses in it."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        sides: dict[str, Any] = {side: _side_from(record[side], side) for side in SIDES}
        rules = {name: record[name] for name in ("unit", "violation_mva", "margin")}
        super().__init__(record["name"], **sides, **rules)
        self._ids, self._base, self._constant = (list(record[name]) for name in ("ids", "base", "constant"))
        self._terms = [{name: dict(pairs) for name, pairs in terms.items()} for terms in record["terms"]]

    def ids(self, network: Network) -> list[str]:
        """Return the stored ids."""
        return self._ids

    def base(self, network: Network) -> Array:
        """Return the stored bases."""
        return np.array(self._base, float)

    def quantity(self, flows: Flows) -> list[cp.Expression]:
        """Add up the stored terms of each member."""
        members = []
        for terms, constant in zip(self._terms, self._constant, strict=True):
            member = cp.Constant(constant)
            for name, weights in terms.items():
                member += (flows.at_buses if name == "w" else flows.at_branches)(weights) @ getattr(flows, name)
            members.append(member)
        return members


def limit_fields(grids: Sequence[Grid], values: Any) -> dict[str, Any]:
    """Return the fields `limits` and `limit_statements` of a result, from the `Values` of the states of its model."""
    rows, records = list[dict[str, Any]](), list[Record]()
    for grid in grids:
        for posed in limits_in(grid):
            worst = values.outcome.worst[grid.name][posed.name] if values.outcome else {}
            rows += _rows(posed, grid, values.grids[grid.name], worst)
            record = _record(posed)
            known = next((each for each in records if each | {"states": []} == record), None)
            if known is None:
                records.append(known := record)
            known["states"].append(grid.name)
    return {"limits": from_rows("limits", rows), "limit_statements": records} if records else {}


def recorded_limits(records: Iterable[Mapping[str, Any]], state: str) -> tuple[list[Limit], list[str]]:
    """Return the limits that a result has for one state, and the names of those that it cannot restore."""
    limits, lost = list[Limit](), list[str]()
    try:
        for record in records:
            if state not in record["states"]:
                continue
            if isinstance(record, Record) and record.limit is not None:
                limits.append(record.limit)
            elif record["terms"] is not None:
                limits.append(StoredLimit(record))
            else:
                lost.append(record["name"])
    except (TypeError, KeyError, ValueError, AttributeError):
        raise InputError("the limit_statements in this result are not as powerforms writes them") from None
    return limits, lost


def _rows(
    posed: PosedLimit, grid: Grid, found: Any, worst: Mapping[int, tuple[float, Any]]
) -> Iterator[dict[str, Any]]:
    """Yield a row of the table `limits` for each member. What the formulation cannot express has no value."""
    p_from, q_from, p_to, q_to = np.nan_to_num(found.flows)[:, :, None]
    flows = flows_of_powers(posed.network, [p_from + 1j * q_from, p_to + 1j * q_to], found.point.vm[:, None])
    unknown = posed.needs_reactive_power() & (not grid.formulation.has_reactive_power)
    values = np.full(len(posed), np.nan) if unknown.all() else np.where(unknown, np.nan, posed.values(flows)[:, 0])
    for member, (label, base) in enumerate(zip(posed.ids, posed.base.tolist(), strict=True)):
        lower, upper = np.where(np.isfinite(posed.intact[:, member]), base * posed.intact[:, member], np.nan)
        after, outage = worst.get(member, (np.nan, None))
        yield {
            "id": label,
            "limit": posed.name,
            "value": base * values[member],
            "lower": lower,
            "upper": upper,
            "worst": base * after,
            "worst_outage": outage,
            "unit": posed.limit.unit,
            "state": grid.name or None,
        }


def _record(posed: PosedLimit) -> Record:
    limit, sides = posed.limit, posed.base * np.vstack([posed.intact, posed.after_outage])
    record = Record(name=posed.name, states=[], unit=limit.unit, ids=posed.ids.tolist(), base=posed.base.tolist())
    for side, values in zip(SIDES, sides.tolist(), strict=True):
        record[side] = [value if np.isfinite(value) else None for value in values]
    record.update(violation_mva=limit.violation_mva, margin=limit.margin, terms=None, constant=None)
    if posed.terms is not None:
        record.update(terms=[_terms(posed, member) for member in range(len(posed))], constant=posed.terms[1].tolist())
    record.limit = limit
    return record


def _terms(posed: PosedLimit, member: int) -> dict[str, list[list[Any]]]:
    """Return the pairs of an id and its coefficient in each quantity that one member depends on."""
    assert posed.terms is not None
    terms = {}
    for name, matrix in posed.terms[0].items():
        ids = (posed.network.buses if name == "w" else posed.network.branches).id
        entries = slice(matrix.indptr[member], matrix.indptr[member + 1])
        pairs = zip(ids[matrix.indices[entries]].tolist(), matrix.data[entries].tolist(), strict=True)
        if entries.stop > entries.start:
            terms[name] = [list(pair) for pair in pairs]
    return terms


def _side_from(stored: Sequence[float | None], side: str) -> Array:
    none = -np.inf if side.startswith("lower") else np.inf
    return np.array([none if value is None else value for value in stored], float)
