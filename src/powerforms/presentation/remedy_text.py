"""A table from `remedies` for the terminal: the counts, the worst outages, and what a remedy was allowed."""

import pandas as pd

from powerforms.errors import printable
from powerforms.presentation.outage_text import status_counts
from powerforms.presentation.tables import as_text
from powerforms.results.advice import with_advice

_OUTAGES_SHOWN = 20
_HEADINGS = {
    "id": "outage",
    "status": "status",
    "violation_mva": "MVA beyond",
    "remaining_mva": "remains",
    "redispatch_mw": "MW moved",
    "remedy": "remedy",
}


def remedy_text(case: str, table: pd.DataFrame) -> str:
    """Return the text that the command `remedies` prints."""
    count = len(table)
    verb = "needs" if count < 2 else "need"
    title = f"{case}: {count or 'none'} of {table.attrs['outages_checked']} outages {verb} a remedy"
    rows = ""
    if count:
        title += f": {status_counts(table.status)}"
        worst = table.sort_values(["remaining_mva", "violation_mva"], ascending=False, na_position="first")
        shown = worst.head(_OUTAGES_SHOWN)[list(_HEADINGS)].round(2).rename(columns=_HEADINGS)
        rows = f"\n{as_text(shown)}"
    if count > _OUTAGES_SHOWN:
        rows += f"and {count - _OUTAGES_SHOWN} more\n"
    notes = "".join(f"{printable(with_advice(note, 'command line'))}\n" for note in table.attrs["notes"])
    return f"{printable(title)}\n{rows}\n{notes}"
