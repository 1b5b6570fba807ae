"""A table from `contingencies` for the terminal: the counts, the worst outages, and what was checked."""

import math
from typing import Any

import pandas as pd

from powerforms.errors import printable
from powerforms.presentation.tables import as_text

CHANGES = ("cleared", "better", "the same", "worse", "new")
_HEADS = ("outage", "status", "change", "cut off", "limit most at fault", "value", "allowed", "beyond by", "others")
_SHOWN = 20  # outages that are not "ok"


def outage_text(case: str, table: pd.DataFrame) -> str:
    counts = status_counts(table.status)
    lines = [f"{case}: {len(table)} outage{'s' * (len(table) != 1)}{': ' * bool(counts)}{counts}"]
    if "change" in table and len(table):
        lines += [f"  As given       {status_counts(table.given_status)}", f"  With the plan  {change_counts(table)}"]
        if table.given_violation_mva.any() or table.violation_mva.any():
            before, after = table.given_violation_mva.sum(), table.violation_mva.sum()
            lines.append(f"  Violation      {after:,.2f} MVA in all, from {before:,.2f}")
    unsafe, worst = table[~table.status.isin(["ok", "interrupted"])], ""
    if len(unsafe):
        shown = pd.DataFrame([_row(row) for row in _chosen(unsafe).itertuples()]).fillna("")
        shown = shown[[name for name in _HEADS if name in shown]]
        worst = f"\n{as_text(shown)}" + f"and {len(unsafe) - _SHOWN} more\n" * (len(unsafe) > _SHOWN)
    notes = "".join(f"{printable(note)}\n" for note in table.attrs.get("notes", ()))
    return "".join(f"{printable(line)}\n" for line in lines) + worst + "\n" * bool(notes) + notes


def status_counts(statuses: pd.Series) -> str:
    return ", ".join(f"{count} {status}" for status, count in statuses.value_counts().items())


def change_counts(table: pd.DataFrame) -> str:
    return ", ".join(f"{(table.change == change).sum()} {change}" for change in CHANGES)


def _chosen(unsafe: pd.DataFrame) -> pd.DataFrame:
    """The worst first. Half of the places are kept for those that a plan has made worse."""
    unsafe = unsafe.sort_values(["violation_mva", "cut_off_mw"], ascending=False, na_position="first")
    if "change" not in unsafe:
        return unsafe.head(_SHOWN)
    harmed = unsafe.change.isin(["new", "worse"])
    kept = harmed & (harmed.cumsum() <= _SHOWN // 2)
    return unsafe[kept | ((~kept).cumsum() <= _SHOWN - kept.sum())]


def _row(row: Any) -> dict[str, str]:
    cells = {"outage": str(row.id), "status": row.status}
    if hasattr(row, "change"):
        cells["change"] = row.change
    if row.cut_off_mw > 0:
        cells["cut off"] = f"{row.cut_off_mw:.1f} MW"
    if row.limit == "power flow":
        cells["limit most at fault"] = "no power flow"
    elif row.limits_broken:
        beyond, is_rating = abs(row.value - row.allowed), row.limit == "rating"
        digits = max(1 if is_rating else 3, 1 - math.floor(math.log10(beyond)))
        element = row.element if isinstance(row.element, str) else f"{'branch' if is_rating else 'bus'} {row.element}"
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
