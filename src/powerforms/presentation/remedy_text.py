"""A table from `remedies` for the terminal: the counts, the worst outages, and what a remedy was allowed."""

import pandas as pd

from powerforms.errors import printable
from powerforms.presentation.outage_text import status_counts
from powerforms.presentation.tables import as_text

_SHOWN = 20  # outages
_HEADS = {"id": "outage", "status": "status", "violation_mva": "MVA beyond", "remaining_mva": "remains"}
_HEADS |= {"redispatch_mw": "MW moved", "remedy": "remedy"}


def remedy_text(case: str, table: pd.DataFrame) -> str:
    count, checked = len(table), table.attrs["outages_checked"]
    title = f"{case}: {count or 'none'} of {checked} outages {'needs' if count < 2 else 'need'} a remedy"
    worst = table.sort_values(["remaining_mva", "violation_mva"], ascending=False, na_position="first").head(_SHOWN)
    rows = f"\n{as_text(worst[[*_HEADS]].round(2).rename(columns=_HEADS))}" if count else ""
    rows += f"and {count - _SHOWN} more\n" * (count > _SHOWN)
    notes = "".join(f"{printable(note)}\n" for note in table.attrs["notes"])
    return printable(title + f": {status_counts(table.status)}" * bool(count)) + f"\n{rows}\n{notes}"
