"""The table of violations: a row for every limit that an outage breaks, as the `LimitLayout` judges it."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, labels
from powerforms.limits.layout import LimitLayout
from powerforms.limits.rows import MVA_PER_UNIT, POWER_FLOW
from powerforms.powerflow.flows import Batch, OutageFlows
from powerforms.powerflow.rules import ROUNDING

COLUMNS = ["outage", "element", "limit", "value", "allowed", "before", "unit"]


def violation_rows(layout: LimitLayout, flows: OutageFlows, batch: Batch, tolerance: float = ROUNDING) -> pd.DataFrame:
    """List the limits that are passed by more than `tolerance`, and the outages without a power flow.

    The index is the outage's entry of `batch.at`.
    """
    values = layout.values(flows, batch)
    limits, columns = np.nonzero(layout.excess(values) > tolerance)
    unsolved = np.flatnonzero(~batch.solved)
    numbers = np.full((3, len(limits) + len(unsolved)), np.nan)
    for name, family, places, rows in layout.by_family(limits):
        numbers[:, places] = family.described(flows, batch, values[layout[name]], rows, columns[places])
    no_flow = np.tile(np.array([[None], [POWER_FLOW], [None]], object), len(unsolved))
    element, limit, unit = np.hstack([layout.labels(limits), no_flow])
    columns = np.r_[columns, unsolved]
    outage = labels(outage.id for outage in batch.outages)[columns]
    return pd.DataFrame(dict(zip(COLUMNS, (outage, element, limit, *numbers, unit), strict=True)), batch.at[columns])


def broken_before(layout: LimitLayout, flows: OutageFlows, tolerance: float = ROUNDING) -> list[str]:
    """Name the elements that pass their limits even without an outage."""
    broken = np.flatnonzero(layout.excess(layout.values(flows, flows.intact_batch()))[:, 0] > tolerance)
    named = [
        label if isinstance(label, str) else f"{family.element} {label}"
        for _, family, _, rows in layout.by_family(broken)
        for label in family.ids[rows]
    ]
    return list(dict.fromkeys(named))


def weights_of(layout: LimitLayout) -> dict[str, float]:
    """Return what one unit beyond each of the problem's own limits counts for in the violation."""
    return {name: family.mva_per_unit for name, family in layout.own.items()}


def violation_mva(rows: pd.DataFrame, weights: Mapping[str, float]) -> Array:
    """Return how far each row passes its limit, in MVA or their equivalent. It is infinite without a power flow.

    `weights` are those of `weights_of`.
    """
    weight = np.where(rows["unit"] == "pu", MVA_PER_UNIT, 1.0)
    for name, own in weights.items():
        weight[(rows["limit"] == name).to_numpy()] = own
    beyond = abs(rows["value"].to_numpy(float) - rows["allowed"].to_numpy(float))
    return np.nan_to_num(beyond * weight, nan=np.inf)


def worst_first(parts: Iterable[pd.DataFrame], weights: Mapping[str, float]) -> pd.DataFrame:
    """Join the rows of several batches into one table, with the largest violation first."""
    filled = [part for part in parts if len(part)]
    if not filled:
        return pd.DataFrame(columns=COLUMNS).astype(dict.fromkeys(("value", "allowed", "before"), float))
    rows = pd.concat(filled).sort_index(kind="stable")
    return rows.iloc[np.argsort(-violation_mva(rows, weights), kind="stable")].reset_index(drop=True)
