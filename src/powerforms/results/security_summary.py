"""The lines of a summary that speak of outages, and of voltage setpoints."""

from collections.abc import Iterable, Iterator
from typing import Any

from powerforms.errors import some
from powerforms.network.actions import from_row
from powerforms.results.columns import as_rows
from powerforms.results.names import Names
from powerforms.results.state_lines import states_in_words, table_lines

Fact = tuple[str, str]

_SHOWN = 8  # rows


def what_was_asked(solution: Any) -> Iterator[Fact]:
    if solution.security == "none":
        return
    count, passed = solution.outages_checked, len(solution.outages_passed_over)
    if count is None:  # a stored result of an earlier release
        yield "Security", solution.security
    elif count == 0:
        yield "Security", f"{solution.security}, but there is NO outage to check"
    else:
        skipped = f" ({passed:,} passed over)" if passed else ""
        yield "Security", f"{solution.security}, for {_counted(count, 'outage')}{_in_all(solution)}{skipped}"


def _in_all(solution: Any) -> str:
    """Return the words that mark a count as the sum over the periods."""
    count = len(solution.periods)
    return f", summed over {count} periods" if count > 1 else ""


def what_remains(solution: Any) -> Iterator[Fact]:
    names = Names(solution)

    def setpoint(row: Any) -> str:
        return f"{names.of('generator', row.Index)}: from {row.setpoint_pu:.4f} to {row.vm_pu:.4f} pu"

    yield from table_lines(solution, "Voltage setpoints", solution.in_all_states("voltage_setpoints"), setpoint, _SHOWN)
    if solution.short_term_factor is not None and solution.ac_feasible and solution.remedies.empty:
        yield "Remedies", "none is needed" if solution.remaining.empty else "none"
    for place, row in enumerate(as_rows(solution.remedies.head(_SHOWN))):
        state = _where(solution, [row["state"]])
        yield "" if place else "Remedies", f"after the loss of {row['id']}{state}: {remedy_in_words(row, names=names)}"
    yield from _rest(len(solution.remedies), _where(solution, solution.remedies.state[_SHOWN:]))
    broken, unsolved = (
        solution.remaining[(solution.remaining.limit == "power flow") == flow] for flow in (False, True)
    )
    if solution.outages_violated_before and solution.objective is not None and solution.security != "no-worse":
        before, after = solution.outages_violated_before, len(broken.drop_duplicates(["outage", "state"]))
        yield "Violated outages", f"{before:,} without security, {after:,} with this plan{_in_all(solution)}"
    if solution.violation_mva is not None:
        yield "Violation", _violation(solution, broken)
    groups = broken.groupby(["element", "limit"], sort=False)
    for place, (_, rows) in zip(range(_SHOWN), groups, strict=False):
        yield "" if place else "Still broken", _broken_limit(solution, rows, names)
    yield from _rest(groups.ngroups, _where(solution, broken.state[groups.ngroup() >= _SHOWN]))
    if len(unsolved):
        lost, where = some(unsolved.outage.unique(), 5), _where(solution, unsolved.state)
        yield "No power flow", f"after the loss of {lost}{where}, nor in the grid as given"


def _where(solution: Any, states: Iterable[Any]) -> str:
    """Return words such as " in period 3", or nothing for rows that name no state."""
    named = [state for state in states if isinstance(state, str) and state]
    return f" in {states_in_words(solution, named)}" if named else ""


def remedy_in_words(row: dict[str, Any], units: int = 4, names: Names | None = None) -> str:
    """From a row of `remedies`. It names so many `units`."""
    steps = [f"open {label}" for label in row["open_branches"]] + [f"close {label}" for label in row["closed_branches"]]
    steps += [str(from_row({"action": "split", **split})) for split in row["splits"]]
    steps += [str(from_row({"action": "tap", **tap})) for tap in row["taps"]]
    names = names or Names()
    moves = [f"{names.of('generator', move['id'])} {move['move_mw']:+.2f} MW" for move in row["redispatch"]]
    return "; ".join(steps + [some(moves, units)] * bool(moves))


def _violation(solution: Any, broken: Any) -> str:
    if not len(broken):
        lacking = len(solution.remaining)
        unchecked = f"none where there is a power flow; {_counted(lacking, 'outage')} without one"
        return unchecked if lacking else "none: no outage breaks a limit"
    paid = solution.violation_mva * solution.violation_cost
    return (
        f"{solution.violation_mva:.6g} MVA, in {_counted(broken.outage.nunique(), 'outage')}{_in_all(solution)}; "
        f"at {solution.violation_cost:.6g} an MVA, that is {paid:.2f} of the objective"
    )


def _broken_limit(solution: Any, rows: Any, names: Names) -> str:
    """The worst row of one limit, and the outages that break it."""
    worst = next(rows.itertuples())
    kind, digits = ("branch", 2) if worst.limit == "rating" else ("bus", 4)
    name = names.of(kind, worst.element)
    while digits < 7 and round(worst.value, digits) == round(worst.allowed, digits):
        digits += 1
    is_alike = rows.state.fillna("") == (worst.state if isinstance(worst.state, str) else "")
    state, others = _where(solution, [worst.state]), _where(solution, rows.state[~is_alike])
    return (
        f"{name}: {worst.value:.{digits}f} {worst.unit}, {worst.limit} {worst.allowed:.{digits}f}{state}, "
        f"after the loss of {some(rows.outage[is_alike].unique(), 3)}{'; also' if others else ''}{others}"
    )


def _rest(count: int, where: str) -> Iterator[Fact]:
    if count > _SHOWN:
        yield "", f"and {count - _SHOWN} more{where}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
