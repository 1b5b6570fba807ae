"""A solution in words, for a terminal and for a notebook."""

import html
from collections.abc import Iterator
from typing import Any

from powerforms.errors import printable
from powerforms.results.security_summary import what_remains, what_was_asked

Fact = tuple[str, str]

_VIOLATIONS, _ACTIONS = 8, 10  # rows shown
_NOTICED = 0.005  # MW


def as_text(solution: Any) -> str:
    facts = list(_facts(solution))
    width = max(len(label) for label, _ in facts)
    return "\n".join(map(printable, [_title(solution), *(f"  {label:{width}}  {text}" for label, text in facts)]))


def as_html(solution: Any) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (
        f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(text))}</tr>" for label, text in _facts(solution)
    )
    return f"<table><caption>{html.escape(_title(solution))}</caption>{''.join(rows)}</table>"


def number(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:.2f}"
    return f"{round(value, 9) + 0.0:.6g}"


def _title(solution: Any) -> str:
    proof = " (proven)" if solution.status == "infeasible" else ""
    return f"{solution.case}: {solution.problem} with {solution.formulation}, {solution.status}{proof}"


def _facts(solution: Any) -> Iterator[Fact]:
    yield from what_was_asked(solution)
    if solution.all_closed is not None:
        whole = solution.branch.closed.sum() + len(solution.open_branches) - len(solution.closed_branches) == len(
            solution.branch
        )
        yield "All lines closed" if whole else "As given", number(solution.all_closed)
    if solution.objective is not None:
        yield from _plan(solution)
    values = {"Its cost in AC": solution.ac_objective, "Lower bound": solution.lower_bound}
    values["Restricted bound"] = solution.restricted_bound
    yield from ((label, number(value)) for label, value in values.items() if value is not None)
    if solution.gap is not None:
        yield "Gap", f"{solution.gap:.3%}"
    yield from _actions(solution)
    moves = solution.redispatch[solution.redispatch.move_mw.abs() >= _NOTICED]
    for place, row in enumerate(moves.head(_ACTIONS).itertuples()):
        yield "" if place else "Redispatch", f"generator {row.Index}: {row.move_mw:+.2f} MW, to {row.p_mw:.2f}"
    yield from _rest(moves, _ACTIONS)
    yield from what_remains(solution)
    for label, row in solution.violations.head(_VIOLATIONS).iterrows():
        name = label if isinstance(label, str) else f"{row.element} {label}"
        change = f" from {row.value:.6g} to {row.needed:.6g} {row.unit}" if row.unit else ""
        yield "Would have to give", f"{name}: {row.limit}{change}"
    yield from _rest(solution.violations, _VIOLATIONS)
    yield "Time", f"{solution.seconds:.1f} s"
    yield from (("Note", note) for note in solution.notes)


def _plan(solution: Any) -> Iterator[Fact]:
    kind = "AC-feasible, verified" if solution.ac_feasible else "of this model; not an AC-feasible point"
    yield "Devices" if len(solution.devices) else "Objective", f"{number(solution.objective)}  ({kind})"
    if solution.open_branches or solution.all_closed is not None:
        yield "Lines to open", ", ".join(map(str, solution.open_branches)) or "none"
    if solution.closed_branches:
        yield "Lines to close", ", ".join(map(str, solution.closed_branches))
    if solution.saving is not None:
        share = f"  ({round(solution.saving / abs(solution.all_closed), 4) + 0.0:.2%})" if solution.all_closed else ""
        yield "Saving", number(solution.saving) + share
    for bus, row in solution.devices.iterrows():
        kind = "capacitors" if row.capacitors else "inductors"
        yield f"At bus {_bare(bus)}", f"{kind}: {row[kind]:.0f}, {row.q_mvar:+.1f} Mvar"


def _actions(solution: Any) -> Iterator[Fact]:
    for place, row in enumerate(solution.actions.head(_ACTIONS).itertuples()):
        name = f" ({row.name})" if isinstance(row.name, str) else ""
        worth = f", worth {number(row.worth)}" if row.worth == row.worth else ""
        buses = f"bus {_bare(row.from_bus)} to {_bare(row.to_bus)}"
        yield "" if place else "Actions", f"{row.action} {row.Index}{name}, {buses}{worth}"
    yield from _rest(solution.actions, _ACTIONS)
    if count := len(solution.new_bridges):
        found = f"{count}, with {number(solution.exposed_mw)} MW of load that one outage would now cut off"
        yield (
            "New bridges",
            f"{found}; --security meshed avoids that" if solution.security == "none" and not solution.radial else found,
        )


def _rest(rows: Any, shown: int) -> Iterator[Fact]:
    if len(rows) > shown:
        yield "", f"and {len(rows) - shown} more"


def _bare(bus: object) -> str:
    return str(bus).removeprefix("bus:")
