"""The lines of a summary on contingencies: what was checked, the corrective actions, and what stays violated."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from powerforms.errors import some
from powerforms.network.actions import from_row
from powerforms.results.columns import as_rows
from powerforms.results.lever_summary import lever_move_in_words
from powerforms.results.names import Names
from powerforms.results.state_lines import states_in_words
from powerforms.results.wording import Fact, counted, labelled, rows_left_out

_ROWS_SHOWN = 8
_MOST_DIGITS = 7


def security_level_facts(solution: Any) -> Iterator[Fact]:
    """State the security level, and how many contingencies were checked and skipped."""
    if solution.security == "none":
        return
    checked = solution.outages_checked
    if checked is None:  # a stored result of an earlier release
        yield "Security", solution.security
    elif checked == 0:
        yield "Security", f"{solution.security}, but there is NO outage to check"
    else:
        text = f"{solution.security}, for {counted(checked, 'outage')}{_summed(solution)}"
        if skipped := len(solution.outages_passed_over):
            text += f" ({skipped:,} skipped)"
        yield "Security", text


def contingency_facts(solution: Any) -> Iterator[Fact]:
    """List the corrective actions, and the limits that are still broken after contingencies."""
    names = Names(solution)
    yield from _remedies(solution, names)
    has_no_power_flow = solution.remaining.limit == "power flow"
    broken = solution.remaining[~has_no_power_flow]
    unsolved = solution.remaining[has_no_power_flow]
    before = solution.outages_violated_before
    if before and solution.objective is not None and solution.security != "no-worse":
        after = len(broken.drop_duplicates(["outage", "state"]))
        yield "Violated outages", f"{before:,} without security, {after:,} with this plan{_summed(solution)}"
    if solution.violation_mva is not None:
        yield "Violation", _violation(solution, broken)
    by_limit = broken.groupby(["element", "limit"], sort=False)
    lines = [_broken_limit(solution, rows, names) for _, rows in itertools.islice(by_limit, _ROWS_SHOWN)]
    yield from labelled("Still broken", lines)
    states_left_out = broken.state[by_limit.ngroup() >= _ROWS_SHOWN]
    yield from rows_left_out(by_limit.ngroups, _ROWS_SHOWN, _where(solution, states_left_out))
    if len(unsolved):
        lost = some(unsolved.outage.unique(), 5)
        yield "No power flow", f"after the loss of {lost}{_where(solution, unsolved.state)}, nor in the grid as given"


def remedy_in_words(row: dict[str, Any], units: int = 4, names: Names | None = None) -> str:
    """Describe a row of the table `remedies`, naming at most so many `units` of its redispatch."""
    names = names or Names()
    actions = [f"open {label}" for label in row["open_branches"]]
    actions += [f"close {label}" for label in row["closed_branches"]]
    actions += [str(from_row({"action": "split", **split})) for split in row["splits"]]
    actions += [str(from_row({"action": "tap", **tap})) for tap in row["taps"]]
    moves = [f"{names.of('generator', move['id'])} {move['move_mw']:+.2f} MW" for move in row["redispatch"]]
    actions += map(lever_move_in_words, row["levers"])
    if moves:
        actions.append(some(moves, units))
    return "; ".join(actions)


def _remedies(solution: Any, names: Names) -> Iterator[Fact]:
    remedies = solution.remedies
    were_allowed = solution.short_term_factor is not None
    if were_allowed and solution.ac_feasible and remedies.empty:
        yield "Remedies", "none is needed" if solution.remaining.empty else "none"
    lines = []
    for row in as_rows(remedies.head(_ROWS_SHOWN)):
        actions = remedy_in_words(row, names=names)
        lines.append(f"after the loss of {row['id']}{_where(solution, [row['state']])}: {actions}")
    yield from labelled("Remedies", lines)
    yield from rows_left_out(len(remedies), _ROWS_SHOWN, _where(solution, remedies.state[_ROWS_SHOWN:]))


def _summed(solution: Any) -> str:
    """Return the words that mark a count as the sum over the periods."""
    count = len(solution.periods)
    return f", summed over {count} periods" if count > 1 else ""


def _where(solution: Any, states: Iterable[Any]) -> str:
    """Return words such as " in period 3", or nothing for rows that name no state."""
    named = [state for state in states if isinstance(state, str) and state]
    return f" in {states_in_words(solution, named)}" if named else ""


def _violation(solution: Any, broken: pd.DataFrame) -> str:
    """State the violation that "best-effort" leaves, and its share of the objective."""
    if solution.remaining.empty:
        return "none: no outage breaks a limit"
    if broken.empty:
        return f"none where there is a power flow; {counted(len(solution.remaining), 'outage')} without one"
    paid = solution.violation_mva * solution.violation_cost
    return (
        f"{solution.violation_mva:.6g} MVA, in {counted(broken.outage.nunique(), 'outage')}{_summed(solution)}; "
        f"at {solution.violation_cost:.6g} per MVA, that is {paid:.2f} of the objective"
    )


def _broken_limit(solution: Any, rows: pd.DataFrame, names: Names) -> str:
    """Describe the worst violation of one limit, and name the contingencies that break it."""
    worst = next(rows.itertuples())
    name = names.of_limit(worst.limit, worst.element)
    digits = 4 if worst.unit == "pu" else 2
    while digits < _MOST_DIGITS and round(worst.value, digits) == round(worst.allowed, digits):
        digits += 1
    in_worst_state = rows.state.fillna("") == (worst.state if isinstance(worst.state, str) else "")
    text = (
        f"{name}: {worst.value:.{digits}f} {worst.unit}, {worst.limit} {worst.allowed:.{digits}f}"
        f"{_where(solution, [worst.state])}, after the loss of {some(rows.outage[in_worst_state].unique(), 3)}"
    )
    if elsewhere := _where(solution, rows.state[~in_worst_state]):
        text += f"; also{elsewhere}"
    return text
