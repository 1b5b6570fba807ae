"""The lines of a summary that give a plan's actions in their order."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from powerforms.errors import some
from powerforms.results.columns import as_rows

REDISPATCH_FIRST = (
    "Before the first step, redispatch to the AC-OPF of the grid as given: its own setpoints break a limit."
)
VOLTAGE_ON_THE_WAY = "A voltage is beyond its normal limits just after"
_SHOWN = 20  # steps


def is_on_steps(note: str) -> bool:
    """A tap's steps are something else."""
    return bool(re.search(r"\b(first step|the steps|a step|each step but|that step)\b", note, re.IGNORECASE))


def what_order(solution: Any, number: Callable[[float], str]) -> Iterator[tuple[str, str]]:
    rows = as_rows(solution.steps)
    for row in rows[:_SHOWN]:
        yield "Steps" * (row["step"] == 1), f"{row['step']}. {row['action']} {row['id']}: {_after(row, number)}"
    if len(rows) > _SHOWN:
        yield "", f"and {len(rows) - _SHOWN} more"
    if rows:
        yield "", verdict(rows)


def verdict(rows: list[dict[str, Any]]) -> str:
    if marked := [row["step"] for row in rows if row["breaks_limits"]]:
        subject = f"Steps {some(marked)} break" if len(marked) > 1 else f"Step {marked[0]} breaks"
        return f"{subject} the short-term limits."
    if all(row["loading_percent"] is None for row in rows):
        return "No branch has a rating, so no loading was checked on the way."
    return "No step breaks the short-term limits."


def _after(row: dict[str, Any], number: Callable[[float], str]) -> str:
    forms = {"loading_percent": "loading {:.1f}%", "angle_degree": "{:.1f}° across the breaker"}
    flow = "no power flow" if row["vm_min_pu"] is None else f"{row['vm_min_pu']:.3f} to {row['vm_max_pu']:.3f} pu"
    parts = [flow, *(form.format(row[name]) for name, form in forms.items() if row[name] is not None)]
    objective = "" if row["objective"] is None else f"; objective {number(row['objective'])}"
    return ", ".join(parts) + objective + "; BREAKS THE SHORT-TERM LIMITS" * bool(row["breaks_limits"])
