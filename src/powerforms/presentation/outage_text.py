"""A table from `contingencies` for the terminal: the counts, the worst outages, and what was checked."""

import math
from typing import Any

import pandas as pd

from powerforms.errors import printable
from powerforms.presentation.tables import as_text
from powerforms.results.advice import with_advice
from powerforms.results.names import Names

CHANGES = ("cleared", "better", "the same", "worse", "new")
_HEADS = ("outage", "status", "change", "cut off", "limit most at fault", "value", "allowed", "beyond by", "others")
_SHOWN = 20  # outages that are not "ok"


def outage_text(case: str, table: pd.DataFrame) -> str:
    """Return the text that the command `contingencies` prints."""
    lines = [f"{case}: {len(table)} {'outage' if len(table) == 1 else 'outages'}"]
    if len(table):
        lines[0] += f": {status_counts(table.status)}"
    if "change" in table and len(table):
        lines.append(f"  As given       {status_counts(table.given_status)}")
        lines.append(f"  With the plan  {change_counts(table)}")
        if table.given_violation_mva.any() or table.violation_mva.any():
            before, after = table.given_violation_mva.sum(), table.violation_mva.sum()
            lines.append(f"  Violation      {after:,.2f} MVA in all, from {before:,.2f}")
    paragraphs = ["".join(f"{printable(line)}\n" for line in lines)]
    unsafe = table[~table.status.isin(["ok", "interrupted"])]
    if len(unsafe):
        paragraphs.append(_worst_outages(unsafe))
    if notes := table.attrs.get("notes"):
        paragraphs.append("".join(f"{printable(with_advice(note, 'command line'))}\n" for note in notes))
    return "\n".join(paragraphs)


def status_counts(statuses: pd.Series) -> str:
    """Return words such as "12 ok, 3 violated"."""
    return ", ".join(f"{count} {status}" for status, count in statuses.value_counts().items())


def change_counts(table: pd.DataFrame) -> str:
    """Return how many contingencies a plan has cleared, made better, left the same, made worse or caused."""
    return ", ".join(f"{(table.change == change).sum()} {change}" for change in CHANGES)


def _worst_outages(unsafe: pd.DataFrame) -> str:
    shown = pd.DataFrame([_row(row) for row in _chosen(unsafe).itertuples()]).fillna("")
    text = as_text(shown[[name for name in _HEADS if name in shown]])
    if len(unsafe) > _SHOWN:
        text += f"and {len(unsafe) - _SHOWN} more\n"
    return text


def _chosen(unsafe: pd.DataFrame) -> pd.DataFrame:
    """Return the rows to show, the worst first. Up to half of them are kept for those that a plan has made worse."""
    unsafe = unsafe.sort_values(["violation_mva", "cut_off_mw"], ascending=False, na_position="first")
    if "change" not in unsafe:
        return unsafe.head(_SHOWN)
    harmed = unsafe.change.isin(["new", "worse"])
    reserved = harmed & (harmed.cumsum() <= _SHOWN // 2)
    fills_the_rest = (~reserved).cumsum() <= _SHOWN - reserved.sum()
    return unsafe[reserved | fills_the_rest]


def _row(row: Any) -> dict[str, str]:
    cells = {"outage": str(row.id), "status": row.status}
    if hasattr(row, "change"):
        cells["change"] = row.change
    if row.cut_off_mw > 0:
        cells["cut off"] = f"{row.cut_off_mw:.1f} MW"
    if row.limit == "power flow":
        cells["limit most at fault"] = "no power flow"
    elif row.limits_broken:
        beyond = abs(row.value - row.allowed)
        is_rating = row.limit == "rating"
        digits = max(3 if row.unit == "pu" else 1, 1 - math.floor(math.log10(beyond)))
        element = Names().of_limit(row.limit, row.element)
        share = f" ({100 * beyond / row.allowed:.3g}%)" if is_rating and row.allowed else ""
        cells |= {
            "limit most at fault": f"{row.limit} {'of' if is_rating else 'at'} {element}",
            "value": f"{row.value:.{digits}f}",
            "allowed": f"{row.allowed:.{digits}f}",
            "beyond by": f"{beyond:.{digits}f} {row.unit}{share}",
        }
        if row.limits_broken > 1:
            cells["others"] = f"{row.limits_broken - 1:.0f}"
    return cells
