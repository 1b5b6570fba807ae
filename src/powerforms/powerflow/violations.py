"""A row for every limit that an outage breaks."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, labels
from powerforms.powerflow.flows import Batch, OutageFlows

COLUMNS = ["outage", "element", "limit", "value", "allowed", "before", "unit"]
ROUNDING = 1e-5  # of a rating, and per unit: a plan that sits on a limit may pass it by this
MVA_PER_UNIT = 1000  # what a voltage beyond its limit counts for


def violation_rows(flows: OutageFlows, batch: Batch, tolerance: float = ROUNDING) -> pd.DataFrame:
    """Of the limits passed by more than `tolerance`, and of the outages without a power flow. The index is `batch.at`.

    A rating is that of the worse end, and of the circuits that are left. One on current is in MVA at nominal voltage.
    """
    buses, limits, names = flows.network.buses, flows.limits, labels(outage.id for outage in batch.outages)
    branch, column = np.nonzero(batch.loading > 1 + tolerance)
    parts = [(column, flows.network.branches.id[branch], "rating", *_in_mva(flows, batch, branch, column), "MVA")]
    for name, limit, broken in (
        ("least voltage", limits.vm_min, batch.vm < limits.vm_min[:, None] - tolerance),
        ("greatest voltage", limits.vm_max, batch.vm > limits.vm_max[:, None] + tolerance),
    ):
        bus, column = np.nonzero(broken)
        before = abs(flows.operation.voltage[bus])
        parts.append((column, buses.id[bus], name, batch.vm[bus, column], limit[bus], before, "pu"))
    parts.append((np.flatnonzero(~batch.solved), None, "power flow", np.nan, np.nan, np.nan, None))  # type: ignore[arg-type]
    column, *others = (
        np.concatenate([np.broadcast_to(np.asarray(part[field], kind), len(part[0])) for part in parts])
        for field, kind in enumerate((int, object, object, float, float, float, object))
    )
    return pd.DataFrame(dict(zip(COLUMNS, (names[column], *others), strict=True)), batch.at[column])


def broken_before(flows: OutageFlows, tolerance: float = ROUNDING) -> list[str]:
    """The elements that pass their limits without any outage."""
    (vm, loading), network, limits = flows.before(), flows.network, flows.limits
    outside = np.maximum(limits.vm_min - vm, vm - limits.vm_max) > tolerance
    return [
        label if isinstance(label, str) else f"{kind} {label}"
        for kind, ids in (("branch", network.branches.id[loading > 1 + tolerance]), ("bus", network.buses.id[outside]))
        for label in ids
    ]


def violation_mva(rows: pd.DataFrame) -> Array:
    """By how much each row passes its limit, with voltages in their worth in MVA. Infinite without a power flow."""
    beyond = abs(rows["value"].to_numpy(float) - rows["allowed"].to_numpy(float))
    return np.nan_to_num(beyond * np.where(rows["unit"] == "pu", MVA_PER_UNIT, 1), nan=np.inf)


def worst_first(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The rows of several batches as one table."""
    filled = [part for part in parts if len(part)]
    if not filled:
        return pd.DataFrame(columns=COLUMNS).astype(dict.fromkeys(("value", "allowed", "before"), float))
    rows = pd.concat(filled).sort_index(kind="stable")
    return rows.iloc[np.argsort(-violation_mva(rows), kind="stable")].reset_index(drop=True)


def _in_mva(flows: OutageFlows, batch: Batch, branch: Array, column: Array) -> tuple[Array, Array, Array]:
    """What these branches carry after the outages of these columns, what they may, and what they did before."""
    branches, two_port = flows.network.branches, flows.intact.grid.two_port[:, :, branch]
    ends, ratings = np.array([branches.from_bus[branch], branches.to_bus[branch]]), flows.limits.ratings[:, branch]
    after, before = (
        abs((two_port * voltage).sum(axis=1)) * np.where(branches.limits_current[branch], 1, abs(voltage))
        for voltage in (batch.voltage[ends, column], flows.operation.voltage[ends])
    )
    left = np.ones(len(branch))
    for number, outage in enumerate(batch.outages):
        for lost, share in zip(outage.branches, outage.shares, strict=True):
            if share < 1:
                left[(branch == lost) & (column == number)] = 1 - share
    worse, base = ((after / np.maximum(ratings, 1e-12)).argmax(axis=0), np.arange(len(branch))), flows.network.base_mva
    return base * left * after[worse], base * left * ratings[worse], base * before[worse]
