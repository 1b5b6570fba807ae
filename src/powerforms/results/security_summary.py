"""The lines of a summary that speak of outages, and of voltage setpoints."""

from collections.abc import Iterator
from typing import Any

from powerforms.errors import some
from powerforms.network.actions import from_row
from powerforms.results.columns import as_rows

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
        yield (
            "Security",
            f"{solution.security}, for {_counted(count, 'outage')}" + f" ({passed:,} passed over)" * bool(passed),
        )


def what_remains(solution: Any) -> Iterator[Fact]:
    for place, row in enumerate(solution.voltage_setpoints.head(_SHOWN).itertuples()):
        yield (
            "" if place else "Voltage setpoints",
            f"{unit(row.Index)}: from {row.setpoint_pu:.4f} to {row.vm_pu:.4f} pu",
        )
    yield from _rest(len(solution.voltage_setpoints))
    if solution.short_term_factor is not None and solution.ac_feasible and solution.remedies.empty:
        yield "Remedies", "none is needed" if solution.remaining.empty else "none"
    for place, row in enumerate(as_rows(solution.remedies.head(_SHOWN))):
        state = f" in {row['state']}" if row["state"] else ""
        yield "" if place else "Remedies", f"after the loss of {row['id']}{state}: {remedy_in_words(row)}"
    yield from _rest(len(solution.remedies))
    broken, unsolved = (
        solution.remaining[(solution.remaining.limit == "power flow") == flow] for flow in (False, True)
    )
    if solution.outages_violated_before and solution.objective is not None and solution.security != "no-worse":
        before, after = solution.outages_violated_before, len(broken.drop_duplicates(["outage", "state"]))
        yield "Violated outages", f"{before:,} without security, {after:,} with this plan"
    if solution.violation_mva is not None:
        yield "Violation", _violation(solution, broken)
    groups = broken.groupby(["element", "limit"], sort=False)
    for place, (_, rows) in zip(range(_SHOWN), groups, strict=False):
        yield "" if place else "Still broken", _broken_limit(rows)
    yield from _rest(groups.ngroups)
    if len(unsolved):
        yield "No power flow", f"after the loss of {some(unsolved.outage.unique(), 5)}, nor in the grid as given"


def remedy_in_words(row: dict[str, Any], units: int = 4) -> str:
    """From a row of `remedies`. It names so many `units`."""
    steps = [f"open {label}" for label in row["open_branches"]] + [f"close {label}" for label in row["closed_branches"]]
    steps += [str(from_row({"action": "split", **split})) for split in row["splits"]]
    steps += [str(from_row({"action": "tap", **tap})) for tap in row["taps"]]
    moves = [f"{unit(move['id'])} {move['move_mw']:+.2f} MW" for move in row["redispatch"]]
    return "; ".join(steps + [some(moves, units)] * bool(moves))


def unit(label: Any) -> str:
    """An id that is a number does not say what it is."""
    return label if isinstance(label, str) else f"generator {label}"


def _violation(solution: Any, broken: Any) -> str:
    if not len(broken):
        lacking = len(solution.remaining)
        unchecked = f"none where there is a power flow; {_counted(lacking, 'outage')} without one"
        return unchecked if lacking else "none: no outage breaks a limit"
    paid = solution.violation_mva * solution.violation_cost
    return (
        f"{solution.violation_mva:.6g} MVA, in {_counted(broken.outage.nunique(), 'outage')}; "
        f"at {solution.violation_cost:.6g} an MVA, that is {paid:.2f} of the objective"
    )


def _broken_limit(rows: Any) -> str:
    """The worst row of one limit, and the outages that break it."""
    worst = next(rows.itertuples())
    kind, digits = ("branch", 2) if worst.limit == "rating" else ("bus", 4)
    name = worst.element if isinstance(worst.element, str) else f"{kind} {worst.element}"
    while digits < 7 and round(worst.value, digits) == round(worst.allowed, digits):
        digits += 1
    state = f" in {worst.state}" if isinstance(worst.state, str) else ""
    return (
        f"{name}: {worst.value:.{digits}f} {worst.unit}, {worst.limit} {worst.allowed:.{digits}f}{state}, "
        f"after the loss of {some(rows.outage.unique(), 3)}"
    )


def _rest(count: int) -> Iterator[Fact]:
    if count > _SHOWN:
        yield "", f"and {count - _SHOWN} more"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
