"""The lines of a summary that give a plan's actions in their order."""

from collections.abc import Iterator
from typing import Any

from powerforms.errors import some
from powerforms.results.columns import as_rows
from powerforms.results.wording import Fact, labelled, number, rows_left_out

STEP_CODES = ("steps", "steps_redispatch_first", "steps_voltage")  # of the notes that belong to a table of steps

_STEPS_SHOWN = 20


def step_facts(solution: Any) -> Iterator[Fact]:
    """List the switching steps, and say whether any breaks the short-term limits."""
    rows = as_rows(solution.steps)
    if not rows:
        return
    lines = [f"{row['step']}. {row['action']} {row['id']}: {_state_after(row)}" for row in rows[:_STEPS_SHOWN]]
    yield from labelled("Steps", lines)
    yield from rows_left_out(len(rows), _STEPS_SHOWN)
    yield "", verdict(rows)


def verdict(rows: list[dict[str, Any]]) -> str:
    """Say in one sentence which of these steps break the short-term limits."""
    if marked := [row["step"] for row in rows if row["breaks_limits"]]:
        subject = f"Steps {some(marked)} break" if len(marked) > 1 else f"Step {marked[0]} breaks"
        return f"{subject} the short-term limits."
    if all(row["loading_percent"] is None for row in rows):
        return "No branch has a rating, so no loading was checked on the way."
    return "No step breaks the short-term limits."


def _state_after(row: dict[str, Any]) -> str:
    """Describe the grid just after one step."""
    text = "no power flow" if row["vm_min_pu"] is None else f"{row['vm_min_pu']:.3f} to {row['vm_max_pu']:.3f} pu"
    if row["loading_percent"] is not None:
        text += f", loading {row['loading_percent']:.1f}%"
    if row["angle_degree"] is not None:
        text += f", {row['angle_degree']:.1f}° across the breaker"
    if row["objective"] is not None:
        text += f"; objective {number(row['objective'])}"
    if row["breaks_limits"]:
        text += "; BREAKS THE SHORT-TERM LIMITS"
    return text
